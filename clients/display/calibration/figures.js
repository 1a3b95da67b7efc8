/** A calibration's report, or a comparison of two, as a list of figures against frequency. */

import { ELEMENTS } from "../core/units.js";

/** @import { Comparison, Parameter, Report, Series } from "../core/types.js" */
/** @typedef {{label: string, values: Series, colour: string, dash?: number[]}} Line */

/**
 * @typedef {object} Figure
 * @property {string} label
 * @property {number} least The smallest span of its vertical axis.
 * @property {boolean} [fromZero]
 * @property {Line[]} lines
 */

const COLOURS = ["hh", "vv", "hv", "vh"];

/**
 * @param {Report} report
 * @param {Parameter["kind"][]} kinds
 * @param {(parameter: Parameter) => Series} pick
 * @returns {Line[]}
 */
function lines(report, kinds, pick) {
  const chosen = (report.parameters ?? []).filter(({ kind }) => kinds.includes(kind));
  return chosen.map((one, k) => ({ label: one.label, values: pick(one), colour: COLOURS[k % 4] }));
}

/** @param {Figure[]} figures */
function drawable(figures) {
  return figures
    .map((figure) => ({
      ...figure,
      lines: figure.lines.filter(({ values }) => values.some((value) => value !== null)),
    }))
    .filter((figure) => figure.lines.length);
}

/**
 * What the calibration found wrong with the radar.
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
 * How well it knows that: half of the 95 % interval if the report gives one, or else one sigma.
 * @param {Report} report
 */
export function errorFigures(report) {
  const factor = report.coverage_factor ?? 1;
  const sign = report.coverage_factor ? "95 % error" : "Standard error";
  const widen = (/** @type {Series} */ sigma) => sigma.map((value) => value && value * factor);
  /** @type {Parameter["kind"][]} */
  const kinds = ["gain", "imbalance", "plate"];
  const isolation = { label: "Isolation", values: report.isolation_db ?? [], colour: "text" };
  return drawable([
    {
      label: `${sign} (dB)`,
      least: 0.01,
      fromZero: true,
      lines: lines(report, kinds, (p) => widen(p.db_error)),
    },
    {
      label: `${sign} (°)`,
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

/** @param {Comparison} comparison */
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
