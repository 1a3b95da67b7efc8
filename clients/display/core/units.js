/**
 * Reads levels and phases from a row of scattering matrices, for every panel that shows them.
 *
 * A row is a flat array of `[cell, receive, transmit, (real, imaginary)]`. An element that the
 * radar does not measure is NaN. The name and the unit of a level depend on the header's `scale`,
 * so that the display claims no more than the calibration supports: an RCS is 4π|S|², while a
 * relative or raw level is just |S|².
 */

/** @import { Header, Numbers } from "../wire.js" */

/**
 * The elements in the order of the data. The first letter is received, and the second transmitted.
 */
export const ELEMENTS = ["hh", "hv", "vh", "vv"];

/** The index of each element. */
export const [HH, HV, VH, VV] = ELEMENTS.keys();
/** How many numbers one complex matrix takes. */
export const MATRIX_LENGTH = 8;
export const MATRIX_BYTES = MATRIX_LENGTH * Float32Array.BYTES_PER_ELEMENT;

const FOUR_PI_DB = 10 * Math.log10(4 * Math.PI);
const SCALES = {
  target: { units: "dBsm", label: "RCS (dBsm)", column: "dbsm", offset_db: FOUR_PI_DB },
  area: { units: "dB m²/m²", label: "σ⁰ (dB m²/m²)", column: "db_m2_m2", offset_db: FOUR_PI_DB },
  relative: { units: "dB rel.", label: "Level (dB, relative)", column: "db_rel", offset_db: 0 },
  raw: { units: "dB raw", label: "Level (dB, raw)", column: "db_raw", offset_db: 0 },
};

/**
 * Returns the names for a header's levels, and `db`, which turns a power |S|² into such a level.
 * @param {Header | undefined} header
 */
export function scaleOf(header) {
  const scale = SCALES[header?.scale ?? "raw"] ?? SCALES.raw;
  return { ...scale, db: (/** @type {number} */ power) => decibels(power) + scale.offset_db };
}

/**
 * Returns the index of an element's real part in a row. Its imaginary part follows.
 * @param {number} cell
 */
export function offsetOf(cell, element = 0) {
  return MATRIX_LENGTH * cell + 2 * element;
}

/** @param {number} power */
export function decibels(power) {
  return 10 * Math.log10(power);
}

/**
 * Returns |S|² of one element in one cell.
 * @param {Numbers} matrices Complex `[cell, receive, transmit]`.
 * @param {number} cell
 * @param {number} element
 */
export function power(matrices, cell, element) {
  const at = offsetOf(cell, element);
  return matrices[at] * matrices[at] + matrices[at + 1] * matrices[at + 1];
}

/**
 * Returns the total power of the elements that were measured in one cell.
 * @param {Numbers} matrices
 * @param {number} cell
 */
export function totalPower(matrices, cell) {
  let sum = 0;
  for (let element = 0; element < 4; element++) sum += power(matrices, cell, element) || 0;
  return sum;
}

/**
 * Returns the phase of one element in one cell.
 * @param {Numbers} matrices
 * @param {number} cell
 * @param {number} element
 * @param {number} [against] The element whose phase counts as zero.
 * @returns {number} The phase in degrees, or NaN for a zero, which has none.
 */
export function phase(matrices, cell, element, against) {
  const at = offsetOf(cell, element);
  const zero = offsetOf(cell, against);
  const [a, b] = [matrices[at], matrices[at + 1]];
  const [c, d] = against === undefined ? [1, 0] : [matrices[zero], matrices[zero + 1]];
  const [re, im] = [a * c + b * d, b * c - a * d]; // (a + jb) times the conjugate of (c + jd)
  return re === 0 && im === 0 ? Number.NaN : (Math.atan2(im, re) * 180) / Math.PI;
}

/**
 * Returns the index of the value on an evenly spaced axis that is nearest to this one.
 * @param {ArrayLike<number>} axis
 * @param {number} value
 */
export function nearest(axis, value) {
  const index = Math.round((value - axis[0]) / stepOf(axis));
  return Math.max(0, Math.min(axis.length - 1, index));
}

/**
 * Returns the spacing of an even axis, or 1 if the axis has a single value.
 * @param {ArrayLike<number>} axis
 */
export function stepOf(axis) {
  return (axis[axis.length - 1] - axis[0]) / (axis.length - 1) || 1;
}
