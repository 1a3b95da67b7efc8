/** Levels in decibels, named for what the calibration really supports. */

/** @import { Header, Numbers } from "../wire.js" */

/** Row-major: the first letter is received, the second transmitted. */
export const ELEMENTS = ["hh", "hv", "vh", "vv"];

const FOUR_PI_DB = 10 * Math.log10(4 * Math.PI);
const SCALES = {
  target: { units: "dBsm", label: "RCS (dBsm)", column: "dbsm", offset_db: FOUR_PI_DB },
  area: { units: "dB m²/m²", label: "σ⁰ (dB m²/m²)", column: "db_m2_m2", offset_db: FOUR_PI_DB },
  relative: { units: "dB rel.", label: "Level (dB, relative)", column: "db_rel", offset_db: 0 },
  raw: { units: "dB raw", label: "Level (dB, raw)", column: "db_raw", offset_db: 0 },
};

/**
 * The names of a header's levels, and `db`, which gives the level of a power |S|².
 * @param {Header | undefined} header
 */
export function scaleOf(header) {
  const scale = SCALES[header?.scale ?? "raw"] ?? SCALES.raw;
  return { ...scale, db: (/** @type {number} */ power) => decibels(power) + scale.offset_db };
}

/** @param {number} power */
export function decibels(power) {
  return 10 * Math.log10(power);
}

/**
 * @param {Numbers} matrices Complex `[cell, receive, transmit]`.
 * @param {number} cell
 * @param {number} element
 */
export function power(matrices, cell, element) {
  const at = 8 * cell + 2 * element;
  return matrices[at] * matrices[at] + matrices[at + 1] * matrices[at + 1];
}

/**
 * The total power of the elements that were measured.
 * @param {Numbers} matrices
 * @param {number} cell
 */
export function span(matrices, cell) {
  let sum = 0;
  for (let element = 0; element < 4; element++) sum += power(matrices, cell, element) || 0;
  return sum;
}

/**
 * @param {Numbers} matrices
 * @param {number} cell
 * @param {number} element
 * @param {number} [against] The element whose phase counts as zero.
 * @returns {number} Degrees; NaN for a zero, which has no phase.
 */
export function phase(matrices, cell, element, against) {
  const [a, b] = [matrices[8 * cell + 2 * element], matrices[8 * cell + 2 * element + 1]];
  const at = 8 * cell + 2 * (against ?? 0);
  const [c, d] = against === undefined ? [1, 0] : [matrices[at], matrices[at + 1]];
  const [re, im] = [a * c + b * d, b * c - a * d];
  return re === 0 && im === 0 ? Number.NaN : (Math.atan2(im, re) * 180) / Math.PI;
}

/**
 * The index of the nearest of evenly spaced values.
 * @param {ArrayLike<number>} axis
 * @param {number} value
 */
export function nearest(axis, value) {
  const index = Math.round((value - axis[0]) / stepOf(axis));
  return Math.max(0, Math.min(axis.length - 1, index));
}

/** @param {ArrayLike<number>} axis */
export function stepOf(axis) {
  return (axis[axis.length - 1] - axis[0]) / (axis.length - 1) || 1;
}
