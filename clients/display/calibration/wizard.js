/**
 * The "Guided calibration" panel, or wizard. It first shows the form of calibration/plan.js, and
 * then a list of the steps: capture each target, solve, verify and activate.
 *
 * The service keeps the wizard's place, under the routes of its `procedure`. This panel only draws
 * that status and sends the next request, so a calibration can be carried on from any browser.
 */

import { radarPath, send } from "../core/api.js";
import { changeDetector, facts, fill, h, setAttributes } from "../core/dom.js";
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

/**
 * The attributes of the button that leads on. Its `data-key` hands the focus from each such button
 * to the next, so that Enter alone goes through the wizard.
 */
const NEXT = { class: "primary", "data-key": "next" };

/**
 * Sends one request of the procedure, and shows the answer unless the user has changed radars.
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

/** Puts the cursor back where it was before the wizard, as a simulator's own scene returns then. */
function returnCursor() {
  if (state.homeCursor_m !== null && currentRadar()?.has_scene) setCursor(state.homeCursor_m);
  change({ homeCursor_m: null });
}

/** Ends the procedure, whether it is finished or not. */
async function close() {
  await send("DELETE", radarPath("/procedure"));
  procedure.set(null);
  returnCursor();
}

/**
 * Returns the button that captures a step, and moves the cursor to the echo that was found. On a
 * simulator the button first puts the target in place.
 * @param {Step} step
 * @param {boolean} next Whether this is the step to do next.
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
 * Returns one item of the list: a line with its title, verdict and button, and any text under it.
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
 * Returns a word in the colour, and with the sign, of its kind: "good", "weak" or "bad".
 * @param {string} kind
 * @param {string} text
 */
function verdict(kind, text) {
  return h("span", { class: `verdict ${kind}` }, text);
}

/**
 * Returns a sentence on a capture: its range and SNR if it was good, or else what was wrong.
 * @param {Step["report"]} report
 */
function captureSummary(report) {
  const figures = [
    typeof report?.range_m === "number" && `at ${fixed(report.range_m, 2, "m")}`,
    typeof report?.snr_db === "number" && `signal to noise ${fixed(report.snr_db, 0, "dB")}`,
  ].filter(Boolean);
  return report?.verdict === "good" && figures.length ? words(figures.join(", ")) : report?.detail;
}

/**
 * Returns the verdict on a step: that of its verification if it has one, or else of its capture.
 * @param {Step["report"]} report
 * @param {Procedure["verification"]} check
 */
function stepVerdict(report, check) {
  if (check) return check.passed ? verdict("good", "passed") : verdict("bad", "failed");
  return report && verdict(report.verdict, report.verdict);
}

/**
 * Returns the item of one target. A test target can be captured only once there is a solution.
 * @param {Step} step
 * @param {Procedure} status
 */
function stepItem(step, status) {
  const { report, test } = step;
  const current = step.name === status.next_step;
  const possible = status.stage !== "done" && (!test || status.calibration !== null);
  const check = test ? status.verification : null;
  const summary = !current && !check && captureSummary(report);
  return item(
    (test ? "Verify" : words(step.name)) + (step.optional ? " (optional)" : ""),
    current,
    stepVerdict(report, check),
    possible && captureButton(step, current),
    current && h("p", {}, status.instruction),
    summary && h("p", { class: "muted" }, summary),
    check && verification(check),
    check && !check.passed && h("p", {}, check.detail),
  );
}

/**
 * Returns the test target's error, and its cross-pol level before and after calibration.
 * @param {NonNullable<Procedure["verification"]>} check
 */
function verification({ error_db, error_deg, isolation_before_db, isolation_after_db }) {
  const before = fixed(isolation_before_db, 1, "dB");
  const isolation = `${before} before, ${fixed(isolation_after_db, 1, "dB")} after`;
  return facts([
    ["Error", `${fixed(error_db, 2, "dB")}, ${fixed(error_deg, 1, "°")}`],
    ["Cross-pol", isolation_after_db !== null && isolation],
  ]);
}

/** @param {Procedure} status */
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

/**
 * Returns the last item. Its button says so if the solution is unverified, or has failed its test.
 * @param {Procedure} status
 */
function activateItem({ stage, instruction, calibration, verification: check }) {
  if (stage === "done") {
    const active = calibration?.id === activation.value?.calibration_id;
    const outcome = active ? verdict("good", "active") : verdict("weak", "no longer active");
    return item("Activate", false, outcome, active && rollBackButton());
  }
  const ready = stage === "activate";
  const earlyLabel = check ? "Activate anyway" : "Activate unverified";
  const label = ready ? "Activate" : earlyLabel;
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

/**
 * Returns the page of a calibration that has begun.
 * @param {Procedure} status
 */
function progress(status) {
  const title = [methodTitle(status.method), status.name, `begun by ${status.started_by}`];
  const abandon = async () =>
    confirm("Abandon this calibration, and drop its captures?") && close();
  return [
    h("p", { class: "muted" }, title.filter(Boolean).join(" · ")),
    h(
      "ol",
      { class: "steps" },
      ...status.steps.filter(({ test }) => !test).map((step) => stepItem(step, status)),
      solveItem(status),
      ...status.steps.filter(({ test }) => test).map((step) => stepItem(step, status)),
      activateItem(status),
    ),
    h(
      "div",
      { class: "row" },
      status.stage === "done"
        ? operatorButton("Close", close, NEXT)
        : operatorButton("Abandon", abandon),
    ),
  ];
}

export function wizardPanel() {
  const page = h("fieldset", { class: "scrolls", "aria-live": "polite" });
  const outdated = changeDetector();

  function draw() {
    const status = procedure.value;
    // A 404 means that no calibration has begun. Without that or a status, nothing is known yet.
    const unknown = !status && procedure.error?.status !== 404;
    setAttributes(page, { disabled: unknown || !canOperate() });
    if (unknown) return procedure.error?.message ?? "Loading…";
    if (outdated(status, methods.value, canOperate(), status && activation.value)) {
      fill(page, ...(status ? progress(status) : [methods.value && planForm(methods.value)]));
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
