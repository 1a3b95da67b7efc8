/**
 * Reads the 95 % intervals that the service sends beside a product, and words them.
 *
 * The display works out no interval of its own, so it shows the same numbers as a file or a client.
 */

import { fixed } from "./format.js";
import { ELEMENTS } from "./units.js";

/** @import { Frame } from "./types.js" */

/** The service puts a low end 100 dB under its level if there is none. Half of that tells it. */
const NO_LOWER_LIMIT_DB = 50;
/** Two sides are shown as one ± if they differ by under this chosen share of their mean. */
const ALIKE_SHARE = 0.15;
/** The ends come rounded to hundredths, which alone makes the sides of so narrow a bar differ. */
const ROUNDED_DB = 0.1;

/**
 * Returns the latest row of an extra as a flat list. It is empty if the message lacks that extra.
 * @param {Frame} frame
 * @param {string} name
 * @returns {number[]}
 */
export function extra({ header }, name) {
  const latest = header.extras?.[name]?.values.at(-1) ?? [];
  return [latest].flat(Infinity).map((value) => Number(value ?? Number.NaN));
}

/**
 * Returns an extra's four elements at one place, such as a cell. What is missing is NaN.
 * @param {Frame} frame
 * @param {string} name
 * @param {number} place
 */
export function extraAt(frame, name, place) {
  const values = extra(frame, name);
  return ELEMENTS.map((_, element) => values[ELEMENTS.length * place + element] ?? Number.NaN);
}

/**
 * Returns whether an interval's low end sets any limit.
 * @param {number} low_db
 * @param {number} level_db
 */
export function hasLowerLimit(low_db, level_db) {
  return level_db - low_db < NO_LOWER_LIMIT_DB;
}

/**
 * Returns an interval as its distances from the level, such as "± 0.42 dB" or "+2.1 −3.0 dB".
 * @param {number} level_db
 * @param {number} low_db
 * @param {number} high_db
 */
export function intervalText(level_db, low_db, high_db) {
  if (Number.isNaN(high_db)) return "± unknown";
  const [below, above] = [level_db - low_db, high_db - level_db];
  const text = (/** @type {number} */ size) => fixed(Math.max(size, 0), size < 1 ? 2 : 1);
  if (!hasLowerLimit(low_db, level_db)) return `+${text(above)} −∞ dB`;
  const mean = (below + above) / 2;
  const alike = Math.abs(above - below) <= ALIKE_SHARE * mean || mean < ROUNDED_DB;
  return alike ? `± ${text(mean)} dB` : `+${text(above)} −${text(below)} dB`;
}
