/**
 * The wizard's first page: a form that chooses the calibration method, and describes its targets.
 *
 * The service suggests a target for each step. The operator corrects their kinds and sizes to those
 * at hand, and Start sends the plan. calibration/wizard.js then takes over.
 */

import { radarPath, send } from "../core/api.js";
import { menu } from "../core/controls.js";
import { fill, h, setText } from "../core/dom.js";
import { words } from "../core/format.js";
import { operatorButton } from "../core/service.js";
import { change } from "../core/state.js";
import { procedure } from "./resources.js";

/** @import { Option } from "../core/controls.js" */
/** @import { Method, Step, Target } from "../core/types.js" */

/**
 * The point targets that may stand in for each other, with each one's keys. The sizes are only
 * starting values, for the operator to correct.
 */
const SHAPES = {
  sphere: { diameter_m: 0.3 },
  trihedral: { edge_m: 0.1 },
  dihedral: { width_m: 0.1, height_m: 0.1, roll_deg: 0 },
  cylinder: { diameter_m: 0.02, length_m: 0.2, roll_deg: 0 },
  wire: { rcs_dbsm: 0, roll_deg: 0 },
};
/** @type {Record<string, string>} */
const UNITS = { m: "m", deg: "°", db: "dB", dbsm: "dBsm" };
/**
 * The keys of a target whose value is a word, with the words that each may be.
 * @type {Record<string, string[]>}
 */
const WORD_CHOICES = { faces: ["triangular", "square"], like: ["dihedral", "wire"] };

/**
 * Returns the label for a target's key, such as "Diameter (m)" for `diameter_m`.
 * @param {string} key
 */
function labelOf(key) {
  const [, name, units] = /^(.*?)(?:_(m|deg|db|dbsm))?$/.exec(key) ?? [];
  const special = { rcs: "RCS", sigma0: "σ⁰ in hh", vv: "vv / hh", hv: "hv / hh" }[name];
  return (special ?? words(name)) + (units ? ` (${UNITS[units]})` : "");
}

/**
 * Returns a labelled menu of names.
 * @param {string} label
 * @param {string} value
 * @param {string[]} names
 * @param {(value: string) => void} onChoose
 */
function labelledMenu(label, value, names, onChoose) {
  const control = menu(label, onChoose);
  control.show(
    value,
    names.map((name) => [name, words(name)]),
  );
  control.element.dataset.key = label;
  return h("label", {}, label, control.element);
}

/**
 * Returns a target with its angle as `roll_deg`, so that every target in the form turns the same
 * way. A wire's `angle_deg` has the sense of the roll, and any other target's has the opposite
 * sense.
 * @param {Target} target
 * @returns {Target}
 */
function byRoll({ angle_deg, ...target }) {
  if (typeof angle_deg !== "number" || typeof target.roll_deg === "number") return target;
  const isWire = target.kind === "wire" || target.like === "wire";
  // `0 - angle_deg` avoids the negative zero that a minus sign would make.
  return { ...target, roll_deg: isWire ? angle_deg : 0 - angle_deg };
}

/**
 * Returns the fields of one step's target, or false if it has nothing to edit.
 * @param {Step} step
 * @param {Record<string, Target>} targets The plan's targets by step, which the fields edit in
 *   place.
 */
function targetEditor({ name, target }, targets) {
  const fields = h("div", { class: "fields" });
  /** @param {Target} shown */
  function show(shown) {
    targets[name] = shown;
    const inputs = Object.entries(shown).map(([key, value]) => {
      if (WORD_CHOICES[key])
        return labelledMenu(
          words(key),
          String(value),
          WORD_CHOICES[key],
          (to) => (shown[key] = to),
        );
      if (typeof value !== "number") return null;
      const oninput = () => (shown[key] = box.valueAsNumber);
      const box = h("input", { type: "number", step: "any", required: true, value, oninput });
      return h("label", {}, labelOf(key), box);
    });
    const swap = (/** @type {string} */ kind) =>
      show({ kind, ...SHAPES[/** @type {keyof typeof SHAPES} */ (kind)] });
    fill(
      fields,
      shown.kind in SHAPES && labelledMenu("Kind", shown.kind, Object.keys(SHAPES), swap),
      ...inputs,
    );
  }
  show(byRoll(target));
  return fields.children.length > 0 && h("fieldset", {}, h("legend", {}, words(name)), fields);
}

/**
 * Returns the form.
 * @param {Method[]} methods The methods that suit the radar, with the recommended one first.
 */
export function planForm(methods) {
  let [method] = methods;
  /** @type {Record<string, Target>} */
  let targets = {};
  const summary = h("p", { class: "muted" });
  const editors = h("div", { class: "targets" });
  const chooser = menu("Method", (name) =>
    choose(methods.find((one) => one.name === name) ?? method),
  );
  /** @type {Option[]} */
  const options = methods.map((one) => [
    one.name,
    one.title + (one.recommended ? " (recommended)" : ""),
  ]);
  const name = h("input", { type: "text", maxlength: 200, placeholder: "optional" });
  const range = h("input", {
    type: "number",
    step: "any",
    min: 0,
    placeholder: "as measured",
  });

  const testRange = h("input", {
    type: "number",
    step: "any",
    min: 0,
    placeholder: "1.5 times that",
  });
  const referenceRange = h("input", { type: "number", step: "any", min: 0, placeholder: "none" });

  /** @param {Method} chosen */
  function choose(chosen) {
    method = chosen;
    targets = {};
    chooser.show(method.name, options);
    setText(summary, method.summary);
    fill(editors, ...method.steps.map((step) => targetEditor(step, targets)));
  }

  async function start() {
    if (!form.reportValidity()) return;
    const [range_m, test_range_m, reference_range_m] = [range, testRange, referenceRange].map(
      (box) => (box.value ? box.valueAsNumber : null),
    );
    const ranges = { range_m, test_range_m, reference_range_m };
    const plan = { method: method.name, name: name.value, targets, ...ranges };
    procedure.set(await send("POST", radarPath("/procedure"), plan));
    change({ inspected: null });
  }

  const form = h(
    "form",
    { class: "plan", onsubmit: (/** @type {Event} */ event) => event.preventDefault() },
    h("label", {}, "Method", chooser.element),
    summary,
    h(
      "div",
      { class: "fields" },
      h("label", {}, "Name", name),
      h("label", {}, "Targets' range (m)", range),
      h("label", {}, "Test's range (m)", testRange),
      h("label", {}, "Reference reflector's range (m)", referenceRange),
    ),
    h(
      "div",
      { class: "row" },
      operatorButton("Start", start, { class: "primary", "data-key": "next", type: "submit" }),
    ),
    h("p", { class: "muted" }, "Make these agree with the targets that you have:"),
    editors,
  );
  choose(method);
  return form;
}
