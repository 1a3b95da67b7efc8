/**
 * Turns a calibration's report, or a comparison of two calibrations, into figures against
 * frequency. A figure is plain data: calibration/report.js draws it, or saves it as CSV.
 *
 * Each figure's `least` is a chosen height for its vertical axis, so that a flat line looks flat.
 */

import { ELEMENTS } from "../core/units.js";

/** @import { Comparison, Parameter, Report, Series } from "../core/types.js" */
/** @typedef {{label: string, values: Series, colour: string, dash?: number[]}} Line */

/**
 * @typedef {object} Figure
 * @property {string} label
 * @property {number} least The smallest interval that the vertical axis shows.
 * @property {boolean} [fromZero]
 * @property {Line[]} lines
 */

/** The lines borrow the elements' colours, in this order, whatever they show. */
const COLOURS = ["hh", "vv", "hv", "vh"];

/**
 * Returns a line for each of the report's parameters of these kinds.
 * @param {Report} report
 * @param {Parameter["kind"][]} kinds
 * @param {(parameter: Parameter) => Series} pick
 * @returns {Line[]}
 */
function lines(report, kinds, pick) {
  const chosen = (report.parameters ?? []).filter(({ kind }) => kinds.includes(kind));
  return chosen.map((one, k) => ({
    label: one.label,
    values: pick(one),
    colour: COLOURS[k % COLOURS.length],
  }));
}

/**
 * Leaves out the lines that have no values, and the figures that then have no lines.
 * @param {Figure[]} figures
 */
function drawable(figures) {
  return figures
    .map((figure) => ({
      ...figure,
      lines: figure.lines.filter(({ values }) => values.some((value) => value !== null)),
    }))
    .filter((figure) => figure.lines.length);
}

/**
 * Returns the figures of the radar's distortion: gain, imbalance and cross-talk.
 * @param {Report} report
 */
export function distortionFigures(report) {
  return drawable([
    { label: "Gain (dB)", least: 1, lines: lines(report, ["gain"], (p) => p.db) },
    {
      label: "Imbalance (dB)",
      least: 1,
      lines: lines(report, ["imbalance", "plate"], (p) => p.db),
    },
    { label: "Phase (°)", least: 5, lines: lines(report, ["imbalance", "plate"], (p) => p.deg) },
    { label: "Cross-talk (dB)", least: 6, lines: lines(report, ["crosstalk"], (p) => p.db) },
  ]);
}

/**
 * Returns the figures of the distortion's errors. They show half of the 95 % interval if the report
 * has a coverage factor, and otherwise one standard error.
 * @param {Report} report
 */
export function errorFigures(report) {
  const factor = report.coverage_factor ?? 1;
  const measure = report.coverage_factor ? "95 % error" : "Standard error";
  const widen = (/** @type {Series} */ sigma) => sigma.map((value) => value && value * factor);
  /** @type {Parameter["kind"][]} */
  const kinds = ["gain", "imbalance", "plate"];
  const isolation = { label: "Isolation", values: report.isolation_db ?? [], colour: "text" };
  return drawable([
    {
      label: `${measure} (dB)`,
      least: 0.01,
      fromZero: true,
      lines: lines(report, kinds, (p) => widen(p.db_error)),
    },
    {
      label: `${measure} (°)`,
      least: 0.1,
      fromZero: true,
      lines: lines(report, kinds, (p) => widen(p.deg_error)),
    },
    {
      label: "Cross-talk error (dB)",
      least: 6,
      lines: [...lines(report, ["crosstalk"], (p) => p.error_db), { ...isolation, dash: [4, 3] }],
    },
  ]);
}

/**
 * Returns the figures of how calibrated matrices would change between two calibrations.
 * @param {Comparison} comparison
 */
export function changeFigures({ elements, leakage_db }) {
  /** @type {(part: "gain_db" | "phase_deg") => Line[]} */
  const each = (part) =>
    ELEMENTS.map((name) => ({ label: name, values: elements[name][part], colour: name }));
  const leakage = { label: "Worst leakage", values: leakage_db, colour: "text" };
  return drawable([
    { label: "Change in level (dB)", least: 0.1, lines: each("gain_db") },
    { label: "Change in phase (°)", least: 1, lines: each("phase_deg") },
    { label: "Change in cross-talk (dB)", least: 6, lines: [leakage] },
  ]);
}
