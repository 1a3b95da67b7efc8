/** The guided calibration. The service keeps its place, so it can be carried on from any browser. */

import { radarPath, send } from "../core/api.js";
import { changes, facts, fill, h, setAttributes } from "../core/dom.js";
import { fixed, words } from "../core/format.js";
import { setCursor } from "../core/scope.js";
import { operatorButton } from "../core/service.js";
import { canOperate, change, currentRadar, state } from "../core/state.js";
import { makePanel } from "../panels/panel.js";
import { planForm } from "./plan.js";
import {
  activation,
  methods,
  methodTitle,
  procedure,
  revision,
  rollBackButton,
} from "./resources.js";

/** @import { Child } from "../core/dom.js" */
/** @import { Procedure, Step } from "../core/types.js" */

/** The button that leads on. It inherits the focus, so that Enter alone goes through. */
const NEXT = { class: "primary", "data-key": "next" };

/**
 * @param {string} tail
 * @param {object} [body]
 */
async function advance(tail, body) {
  const radarId = state.radarId;
  const answer = await send("POST", radarPath(`/procedure${tail}`), body);
  if (state.radarId !== radarId) return;
  procedure.set(answer);
  change({ inspected: null });
}

/** A simulator's own scene returns at the end, so the cursor goes back to where it was in it. */
function returnCursor() {
  if (state.homeCursor_m !== null && currentRadar()?.has_scene) setCursor(state.homeCursor_m);
  change({ homeCursor_m: null });
}

async function close() {
  await send("DELETE", radarPath("/procedure"));
  procedure.set(null);
  returnCursor();
}

/**
 * On a simulator the service does the operator's part too, and puts the target in place.
 * @param {Step} step
 * @param {boolean} next
 */
function captureButton({ name, report }, next) {
  const path = `/steps/${encodeURIComponent(name)}`;
  const placing = currentRadar()?.has_scene;
  async function capture() {
    if (placing) await send("POST", radarPath(`/procedure${path}/place`));
    await advance(`${path}/capture`);
    const found_m = procedure.value?.steps.find((step) => step.name === name)?.report?.range_m;
    if (typeof found_m !== "number") return;
    change({ homeCursor_m: state.homeCursor_m ?? state.cursor_m });
    setCursor(found_m);
  }
  if (next) return operatorButton(placing ? "Place and capture" : "Capture", capture, NEXT);
  const label = report ? "Redo" : "Capture";
  return operatorButton(label, capture, { "data-key": name, "aria-label": `${label} ${name}` });
}

/**
 * @param {string} title
 * @param {boolean} current
 * @param {Child} verdict
 * @param {Child} action
 * @param {...Child} rest
 */
function item(title, current, verdict, action, ...rest) {
  const head = h("div", { class: "row" }, h("strong", {}, title), verdict, action);
  return h("li", { "aria-current": current && "step" }, head, ...rest);
}

/**
 * @param {string} kind
 * @param {string} text
 */
function verdict(kind, text) {
  return h("span", { class: `verdict ${kind}` }, text);
}

/**
 * @param {Step} step
 * @param {Procedure} now
 */
function stepItem(step, now) {
  const { report, test } = step;
  const current = step.name === now.next_step;
  const possible = now.stage !== "done" && (!test || now.calibration !== null);
  const check = test ? now.verification : null;
  const figures = [
    typeof report?.range_m === "number" && `at ${fixed(report.range_m, 2, "m")}`,
    typeof report?.snr_db === "number" && `signal to noise ${fixed(report.snr_db, 0, "dB")}`,
  ].filter(Boolean);
  const said =
    report?.verdict === "good" && figures.length ? words(figures.join(", ")) : report?.detail;
  return item(
    (test ? "Verify" : words(step.name)) + (step.optional ? " (optional)" : ""),
    current,
    check
      ? verdict(check.passed ? "good" : "bad", check.passed ? "passed" : "failed")
      : report && verdict(report.verdict, report.verdict),
    possible && captureButton(step, current),
    current ? h("p", {}, now.instruction) : !check && said && h("p", { class: "muted" }, said),
    check && verification(check),
    check && !check.passed && h("p", {}, check.detail),
  );
}

/** @param {NonNullable<Procedure["verification"]>} check */
function verification({ error_db, error_deg, isolation_before_db, isolation_after_db }) {
  const isolation = `${fixed(isolation_before_db, 1, "dB")} before, ${fixed(isolation_after_db, 1, "dB")} after`;
  return facts([
    ["Error", `${fixed(error_db, 2, "dB")}, ${fixed(error_deg, 1, "°")}`],
    ["Cross-pol", isolation_after_db !== null && isolation],
  ]);
}

/** @param {Procedure} now */
function solveItem({ stage, instruction, calibration }) {
  const warnings = calibration?.warnings.length;
  return item(
    "Solve",
    stage === "solve",
    calibration && verdict(warnings ? "weak" : "good", warnings ? "see its warnings" : "solved"),
    stage === "solve" && operatorButton("Solve", () => advance("/solve"), NEXT),
    stage === "solve" && h("p", {}, instruction),
  );
}

/** @param {Procedure} now */
function activateItem({ stage, instruction, calibration, verification: check }) {
  if (stage === "done") {
    const active = calibration?.id === activation.value?.calibration_id;
    const outcome = active ? verdict("good", "active") : verdict("weak", "no longer active");
    return item("Activate", false, outcome, active && rollBackButton());
  }
  const ready = stage === "activate";
  const label = ready ? "Activate" : check ? "Activate anyway" : "Activate unverified";
  async function finish() {
    await advance("/activate", { revision: revision(), force: check?.passed === false });
    change({ calibrated: true, held: false });
    returnCursor();
  }
  return item(
    "Activate",
    ready,
    null,
    calibration && operatorButton(label, finish, ready ? NEXT : {}),
    ready && h("p", {}, instruction),
  );
}

/** @param {Procedure} now */
function progress(now) {
  const title = [methodTitle(now.method), now.name, `begun by ${now.started_by}`];
  const abandon = async () =>
    confirm("Abandon this calibration, and drop its captures?") && close();
  return [
    h("p", { class: "muted" }, title.filter(Boolean).join(" · ")),
    h(
      "ol",
      { class: "steps" },
      ...now.steps.filter(({ test }) => !test).map((step) => stepItem(step, now)),
      solveItem(now),
      ...now.steps.filter(({ test }) => test).map((step) => stepItem(step, now)),
      activateItem(now),
    ),
    h(
      "div",
      { class: "row" },
      now.stage === "done"
        ? operatorButton("Close", close, NEXT)
        : operatorButton("Abandon", abandon),
    ),
  ];
}

export function wizardPanel() {
  const page = h("fieldset", { class: "scrolls", "aria-live": "polite" });
  const outdated = changes();

  function draw() {
    const now = procedure.value;
    const unknown = !now && procedure.error?.status !== 404;
    setAttributes(page, { disabled: unknown || !canOperate() });
    if (unknown) return procedure.error?.message ?? "Loading…";
    if (outdated(now, methods.value, canOperate(), now && activation.value)) {
      fill(page, ...(now ? progress(now) : [methods.value && planForm(methods.value)]));
    }
    return undefined;
  }

  return makePanel({
    name: "wizard",
    title: "Guided calibration",
    views: ["calibration"],
    body: [page],
    draw,
  });
}
