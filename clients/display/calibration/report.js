/** What a calibration found against frequency, how well, and how it differs from the active one. */

import { Resource, radarPath } from "../core/api.js";
import { segments } from "../core/controls.js";
import { changes, fill, h, setText } from "../core/dom.js";
import { fixed, frequencyUnit } from "../core/format.js";
import { change, currentRadar, state } from "../core/state.js";
import { swatch } from "../panels/legend.js";
import { makePanel } from "../panels/panel.js";
import { Chart, limitsOf } from "../plots/chart.js";
import { changeFigures, distortionFigures, errorFigures } from "./figures.js";
import { calibrationName, inspectedId } from "./resources.js";

/** @import { Budget, CalibrationDetail, Comparison, Report, Series } from "../core/types.js" */
/** @import { Figure } from "./figures.js" */

/** @param {Report["uncertainty"]} budget */
function budgetItem(budget) {
  if (!budget) return null;
  const most = (/** @type {Budget} */ { interval_db }) =>
    fixed(Math.max(...Object.values(interval_db).map(Number)), 2, "dB");
  const terms = budget.terms.map((term) => `${term.label} ${most(term)}`);
  return h("li", {}, `Uncertainty at 95 %: up to ${most(budget)} (${terms.join("; ")}).`);
}

/** @param {CalibrationDetail | null | undefined} calibration */
function remarks(calibration) {
  const { warnings = [], report } = calibration ?? {};
  const { ambiguities = [], residuals = [], details = [], tests = [], notes = [] } = report ?? {};
  const middle = details.map(
    ({ label, units, values }) => `${label} ${fixed(values[values.length >> 1], 1, units)}`,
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
 * One value stands for the whole band.
 * @param {Series} values
 * @param {number} length
 */
function spread(values, length) {
  return values.length === 1 ? Array(length).fill(values[0]) : values;
}

export function reportPanel() {
  /** @type {Resource<CalibrationDetail>} */
  const detail = new Resource();
  /** @type {Resource<Comparison>} */
  const comparison = new Resource();
  let chosen = "distortion";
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
  const [row, notes] = [h("div", { class: "figures" }), h("ul", { class: "remarks scrolls" })];
  const outdated = changes();
  /** @type {Chart[]} */
  let charts = [];

  function comparable() {
    const active = currentRadar()?.calibration_id;
    return Boolean(active && active !== inspectedId());
  }

  const mode = () => (chosen === "change" && !comparable() ? "distortion" : chosen);

  function watch() {
    const id = state.view === "calibration" ? inspectedId() : null;
    const compared = radarPath(`/calibrations/${currentRadar()?.calibration_id}/compare/${id}`);
    detail.want(id && radarPath(`/calibrations/${id}`));
    comparison.want(id && mode() === "change" ? compared : null);
    return true;
  }

  /** @returns {{frequency_hz: number[], figures: Figure[]}} */
  function content() {
    const { first = 0, last = 1 } = currentRadar()?.frequency_hz ?? {};
    const report = detail.value?.report ?? {};
    if (mode() === "change") {
      const { value } = comparison;
      return {
        frequency_hz: value?.frequency_hz ?? [first, last],
        figures: value ? changeFigures(value) : [],
      };
    }
    const figures = (mode() === "errors" ? errorFigures : distortionFigures)(report);
    const own = report.frequency_hz ?? [];
    return { frequency_hz: own.length > 1 ? own : [first, last], figures };
  }

  function plot() {
    const { frequency_hz, figures } = content();
    const unit = frequencyUnit(frequency_hz[frequency_hz.length - 1]);
    const x = frequency_hz.map((f) => f / unit.hz);
    for (const chart of charts) chart.destroy();
    charts = [];
    const elements = figures.map(({ label, least, fromZero, lines }) => {
      const traces = lines.map(({ colour, dash }) => ({ colour, dash, width: 1.5 }));
      const chart = new Chart({ label: `${label} against frequency`, traces });
      const series = lines.map(({ values }) => spread(values, x.length));
      const [xLabel, y] = [unit.label, limitsOf(series, least)];
      if (fromZero) y.splice(0, 2, 0, Math.max(y[1], least));
      chart.show({ x: [x[0], x[x.length - 1]], y, xLabel, yLabel: label, data: [x, ...series] });
      charts.push(chart);
      const key = lines.map((line) => h("span", {}, swatch(line.colour), line.label));
      return h("figure", {}, chart.element, h("figcaption", { class: "key" }, ...key));
    });
    fill(row, ...elements);
    const differences = comparison.value?.notes.map((note) => h("li", {}, `Note: ${note}.`));
    fill(notes, ...(differences ?? remarks(detail.value)));
  }

  function draw() {
    const id = inspectedId();
    choice.show(mode(), comparable() ? [] : ["change"]);
    const role = id === currentRadar()?.calibration_id ? "active" : "not active";
    setText(subject, id ? `${calibrationName(id)} (${role})` : "");
    if (outdated(detail.value, comparison.value, mode(), state.theme)) plot();
    if (!id) return "There is no calibration to report on.";
    const source = mode() === "change" ? comparison : detail;
    if (!source.value) return source.error?.message ?? "Loading…";
    return charts.length ? undefined : "This calibration came without these figures.";
  }

  function sheet() {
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
    sheet,
  });
}
