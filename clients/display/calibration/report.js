/**
 * The "Report" panel: what a calibration found against frequency, how well it knows that, and how
 * it differs from the active calibration. Its warnings, uncertainty and notes are listed
 * underneath.
 *
 * calibration/resources.js decides which calibration is inspected, and calibration/figures.js turns
 * its report into figures.
 */

import { Resource, radarPath } from "../core/api.js";
import { segments } from "../core/controls.js";
import { changeDetector, fill, h, setText } from "../core/dom.js";
import { fixed, frequencyUnit } from "../core/format.js";
import { change, currentRadar, state } from "../core/state.js";
import { swatch } from "../panels/legend.js";
import { makePanel } from "../panels/panel.js";
import { Chart, limitsOf } from "../plots/chart.js";
import { changeFigures, distortionFigures, errorFigures } from "./figures.js";
import { calibrationName, inspectedId } from "./resources.js";

/** @import { Budget, CalibrationDetail, Comparison, Report, Series } from "../core/types.js" */
/** @import { Figure } from "./figures.js" */

/**
 * Returns a sentence on the uncertainty of the worst element, in total and for each term.
 * @param {Report["uncertainty"]} budget
 */
function budgetItem(budget) {
  if (!budget) return null;
  const most = (/** @type {Budget} */ { interval_db }) =>
    fixed(Math.max(...Object.values(interval_db).map(Number)), 2, "dB");
  const terms = budget.terms.map((term) => `${term.label} ${most(term)}`);
  return h("li", {}, `Uncertainty at 95 %: up to ${most(budget)} (${terms.join("; ")}).`);
}

/**
 * Returns the items under the figures, with the warnings first.
 * @param {CalibrationDetail | null | undefined} calibration
 */
function remarks(calibration) {
  const { warnings = [], report } = calibration ?? {};
  const { ambiguities = [], residuals = [], details = [], tests = [], notes = [] } = report ?? {};
  const middle = details.map(
    ({ label, units, values }) =>
      `${label} ${fixed(values[Math.floor(values.length / 2)], 1, units)}`,
  );
  const fits = residuals.filter(({ db }) => db !== null);
  const listed = fits.map(
    ({ name, db, outlier }) => `${name} ${fixed(db, 0, "dB")}${outlier ? " (outlier)" : ""}`,
  );
  return [
    ...warnings.map((warning) => h("li", { class: "verdict weak" }, warning)),
    budgetItem(report?.uncertainty),
    ...tests
      .filter(({ passed }) => passed)
      .map(({ detail }) => h("li", {}, `Test passed. ${detail}`)),
    ...notes.map((note) => h("li", {}, `Note: ${note}`)),
    fits.length > 0 && h("li", {}, `Residuals: ${listed.join("; ")}.`),
    middle.length > 0 && h("li", {}, `At mid band: ${middle.join("; ")}.`),
    ...ambiguities.map(({ message, hint }) => h("li", {}, `${message} ${hint}`)),
  ];
}

/**
 * Returns a series of this length. A single value stands for the whole band.
 * @param {Series} values
 * @param {number} length
 */
function spread(values, length) {
  return values.length === 1 ? Array(length).fill(values[0]) : values;
}

/** @type {Resource<CalibrationDetail>} */
const detail = new Resource();
/** @type {Resource<Comparison>} */
const comparison = new Resource();
/** The set of figures that the user chose. */
let chosen = "distortion";

/** Tells whether there is an active calibration other than the inspected one. */
function comparable() {
  const active = currentRadar()?.calibration_id;
  return Boolean(active && active !== inspectedId());
}

/** Returns the set of figures to show: the chosen one, unless there is nothing to compare with. */
function mode() {
  return chosen === "change" && !comparable() ? "distortion" : chosen;
}

function watch() {
  const id = state.view === "calibration" ? inspectedId() : null;
  const compared = radarPath(`/calibrations/${currentRadar()?.calibration_id}/compare/${id}`);
  detail.want(id && radarPath(`/calibrations/${id}`));
  comparison.want(id && mode() === "change" ? compared : null);
  return true;
}

/**
 * Returns the figures with their frequencies. Values that have none are drawn across the band.
 * @returns {{frequency_hz: number[], figures: Figure[]}}
 */
function content() {
  const { first = 0, last = 1 } = currentRadar()?.frequency_hz ?? {};
  if (mode() === "change") {
    const { value } = comparison;
    return {
      frequency_hz: value?.frequency_hz ?? [first, last],
      figures: value ? changeFigures(value) : [],
    };
  }
  const report = detail.value?.report ?? {};
  const figures = mode() === "errors" ? errorFigures(report) : distortionFigures(report);
  const reported_hz = report.frequency_hz ?? [];
  return { frequency_hz: reported_hz.length > 1 ? reported_hz : [first, last], figures };
}

/**
 * Draws one figure, and returns its chart and its element.
 * @param {Figure} figure
 * @param {number[]} frequency_hz
 */
function drawFigure({ label, least, fromZero, lines }, frequency_hz) {
  const unit = frequencyUnit(frequency_hz[frequency_hz.length - 1]);
  const x = frequency_hz.map((f) => f / unit.hz);
  const traces = lines.map(({ colour, dash }) => ({ colour, dash, width: 1.5 }));
  const chart = new Chart({ label: `${label} against frequency`, traces });
  const series = lines.map(({ values }) => spread(values, x.length));
  const [low, high] = limitsOf(series, least);
  chart.show({
    x: [x[0], x[x.length - 1]],
    y: fromZero ? [0, Math.max(high, least)] : [low, high],
    xLabel: unit.label,
    yLabel: label,
    data: [x, ...series],
  });
  const key = lines.map((line) => h("span", {}, swatch(line.colour), line.label));
  const element = h("figure", {}, chart.element, h("figcaption", { class: "key" }, ...key));
  return { chart, element };
}

/**
 * Returns why there is nothing to draw, if that is so.
 * @param {boolean} hasFigures
 */
function whyEmpty(hasFigures) {
  if (!inspectedId()) return "There is no calibration to report on.";
  const source = mode() === "change" ? comparison : detail;
  if (!source.value) return source.error?.message ?? "Loading…";
  return hasFigures ? undefined : "This calibration came without these figures.";
}

function csvTable() {
  const { frequency_hz, figures } = content();
  const lines = figures.flatMap((figure) => figure.lines.map((line) => ({ figure, ...line })));
  const series = lines.map(({ values }) => spread(values, frequency_hz.length));
  return {
    columns: [
      "frequency_hz",
      ...lines.map(({ figure, label }) => `${label}: ${figure.label.replace("°", "deg")}`),
    ],
    rows: frequency_hz.map((f, k) => [Math.round(f), ...series.map((values) => values[k])]),
  };
}

export function reportPanel() {
  const choice = segments(
    "Figures",
    [
      ["distortion", "Distortion"],
      ["errors", "Errors"],
      ["change", "Change from active"],
    ],
    (value) => {
      chosen = value;
      change();
    },
  );
  const subject = h("span", { class: "muted name" });
  const row = h("div", { class: "figures" });
  const notes = h("ul", { class: "remarks scrolls" });
  const outdated = changeDetector();
  /** @type {ReturnType<typeof drawFigure>[]} */
  let drawn = [];

  function plot() {
    const { frequency_hz, figures } = content();
    for (const { chart } of drawn) chart.destroy();
    drawn = figures.map((figure) => drawFigure(figure, frequency_hz));
    fill(row, ...drawn.map(({ element }) => element));
    const differences = comparison.value?.notes.map((note) => h("li", {}, `Note: ${note}.`));
    fill(notes, ...(differences ?? remarks(detail.value)));
  }

  function draw() {
    const id = inspectedId();
    choice.show(mode(), comparable() ? [] : ["change"]);
    const role = id === currentRadar()?.calibration_id ? "active" : "not active";
    setText(subject, id ? `${calibrationName(id)} (${role})` : "");
    if (outdated(detail.value, comparison.value, mode(), state.theme)) plot();
    return whyEmpty(drawn.length > 0);
  }
  return makePanel({
    name: "report",
    title: "Report",
    views: ["calibration"],
    tools: [choice.element, subject],
    body: [row, notes],
    notes: () => [
      ["calibration", inspectedId()],
      ["data", detail.value?.simulated ? "simulated" : "real"],
    ],
    watch,
    draw,
    csvTable,
  });
}
