/** How far one cell's matrix can be trusted: its noise, and the calibration's uncertainty. */

import { decibels, ELEMENTS, power } from "./units.js";

/** @import { Frame } from "./types.js" */

/** Noise alone passes this in one cell of 100,000. */
const CLEAR_OF_NOISE = 11.5;

/**
 * @typedef {object} Certainty
 * @property {boolean} buried It cannot be told from noise.
 * @property {number} snr_db NaN until the noise is known.
 * @property {number} error_db At 95 %. NaN if the calibration's part is unknown.
 * @property {number} floor The power under which it is buried.
 */

/**
 * @param {Frame} frame Matrices.
 * @param {Frame | null} noisy The same, a moment ago, with their noise.
 * @param {number} cell
 * @returns {Certainty[]} Of each element.
 */
export function certainty({ header, data }, noisy, cell) {
  const alike =
    noisy?.header.settings_id === header.settings_id &&
    noisy.header.calibration_id === header.calibration_id;
  const rows = /** @type {(number | null)[][][][] | undefined} */ (
    alike ? noisy.header.extras?.noise_db?.values : undefined
  );
  const noise_db = rows?.at(-1)?.[cell]?.flat();
  const sizes = ELEMENTS.map((_, element) => Math.sqrt(power(data, cell, element)));
  const leakage = 10 ** ((header.uncertainty?.leakage_db ?? -Infinity) / 20);
  return sizes.map((size, element) => {
    const noise = 10 ** ((noise_db?.[element] ?? Number.NaN) / 10);
    const snr = size ** 2 / noise - 1;
    // Cross-talk that remains comes from the element's neighbours in its row and its column.
    // One that is not measured leaks all the same: hh is taken to be like vv, and hv like vh.
    const [across, along] = [element ^ 1, element ^ 2].map((k) => sizes[k] || sizes[k ^ 3] || 0);
    const spill = leakage * (across + along);
    const shares = [spill / size, 1.96 / Math.sqrt(2 * snr)];
    const gain_db = header.uncertainty?.interval_db[ELEMENTS[element]] ?? Number.NaN;
    return {
      buried: snr < CLEAR_OF_NOISE - 1,
      snr_db: decibels(snr),
      error_db: Math.hypot(gain_db, ...shares.map((share) => 2 * decibels(1 + share))),
      floor: CLEAR_OF_NOISE * noise,
    };
  });
}
