/** The wizard's first page: which method, and with which targets. */

import { radarPath, send } from "../core/api.js";
import { menu } from "../core/controls.js";
import { fill, h, setText } from "../core/dom.js";
import { words } from "../core/format.js";
import { operatorButton } from "../core/service.js";
import { change } from "../core/state.js";
import { procedure } from "./resources.js";

/** @import { Option } from "../core/controls.js" */
/** @import { Method, Step, Target } from "../core/types.js" */

/** The point targets that may stand in for each other, with the sizes that each one needs. */
const SHAPES = {
  sphere: { diameter_m: 0.3 },
  trihedral: { edge_m: 0.1 },
  dihedral: { width_m: 0.1, height_m: 0.1, roll_deg: 0 },
  cylinder: { diameter_m: 0.02, length_m: 0.2, roll_deg: 0 },
  wire: { rcs_dbsm: 0, roll_deg: 0 },
};
/** @type {Record<string, string>} */
const UNITS = { m: "m", deg: "°", db: "dB", dbsm: "dBsm" };
/** @type {Record<string, string[]>} */
const WORDED = { faces: ["triangular", "square"], like: ["dihedral", "wire"] };

/** @param {string} key Such as `diameter_m`. */
function labelOf(key) {
  const [, name, units] = /^(.*?)(?:_(m|deg|db|dbsm))?$/.exec(key) ?? [];
  const spelt = { rcs: "RCS", sigma0: "σ⁰ in hh", vv: "vv / hh", hv: "hv / hh" }[name];
  return (spelt ?? words(name)) + (units ? ` (${UNITS[units]})` : "");
}

/**
 * @param {string} label
 * @param {string} value
 * @param {string[]} names
 * @param {(value: string) => void} onChoose
 */
function pick(label, value, names, onChoose) {
  const control = menu(label, onChoose);
  control.show(
    value,
    names.map((name) => [name, words(name)]),
  );
  control.element.dataset.key = label;
  return h("label", {}, label, control.element);
}

/**
 * A target with one sense of turn, whichever key the plan has it under.
 * @param {Target} target
 * @returns {Target}
 */
function byRoll({ angle_deg, ...target }) {
  if (typeof angle_deg !== "number" || typeof target.roll_deg === "number") return target;
  const wiry = target.kind === "wire" || target.like === "wire";
  return { ...target, roll_deg: wiry ? angle_deg : 0 - angle_deg };
}

/**
 * @param {Step} step
 * @param {Record<string, Target>} targets Edited in place.
 */
function targetEditor({ name, target }, targets) {
  const fields = h("div", { class: "fields" });
  /** @param {Target} shown */
  function show(shown) {
    targets[name] = shown;
    const inputs = Object.entries(shown).map(([key, value]) => {
      if (WORDED[key])
        return pick(words(key), String(value), WORDED[key], (to) => (shown[key] = to));
      if (typeof value !== "number") return null;
      const oninput = () => (shown[key] = box.valueAsNumber);
      const box = h("input", { type: "number", step: "any", required: true, value, oninput });
      return h("label", {}, labelOf(key), box);
    });
    const swap = (/** @type {string} */ kind) =>
      show({ kind, ...SHAPES[/** @type {keyof typeof SHAPES} */ (kind)] });
    fill(
      fields,
      shown.kind in SHAPES && pick("Kind", shown.kind, Object.keys(SHAPES), swap),
      ...inputs,
    );
  }
  show(byRoll(target));
  return fields.children.length > 0 && h("fieldset", {}, h("legend", {}, words(name)), fields);
}

/** @param {Method[]} methods The recommended one first. */
export function planForm(methods) {
  let [method] = methods;
  /** @type {Record<string, Target>} */
  let targets = {};
  const [summary, editors] = [h("p", { class: "muted" }), h("div", { class: "targets" })];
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

  /** @param {Method} chosen */
  function choose(chosen) {
    [method, targets] = [chosen, {}];
    chooser.show(method.name, options);
    setText(summary, method.summary);
    fill(editors, ...method.steps.map((step) => targetEditor(step, targets)));
  }

  async function start() {
    if (!form.reportValidity()) return;
    const [range_m, test_range_m] = [range, testRange].map((box) =>
      box.value ? box.valueAsNumber : null,
    );
    const plan = { method: method.name, name: name.value, targets, range_m, test_range_m };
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
