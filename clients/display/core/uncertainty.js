/**
 * The 95 % error bars of one cell's scattering matrix, for the panel in panels/cell.js.
 *
 * Three independent errors add in quadrature, in dB. The first is the calibration's interval on the
 * element's gain. The other two are relative errors x of the amplitude, each worth 20 log10(1 + x):
 * the cross-talk that the calibration leaves, and the noise, for which x = 1.96 / sqrt(2 SNR).
 */

import { decibels, ELEMENTS, power } from "./units.js";

/** @import { Frame } from "./types.js" */

/** Noise power is exponential, so it passes ln(100,000) times its mean in one cell of 100,000. */
const CLEAR_OF_NOISE = 11.5;
/** The half-width of a normal distribution's 95 % interval, in standard deviations. */
const SIGMAS_95 = 1.96;

/**
 * @typedef {object} Uncertainty
 * @property {boolean} buried Whether the element cannot be told from noise.
 * @property {number} snr_db This is NaN until the noise floor is known.
 * @property {number} error_db The 95 % half-width, or NaN if the calibration's part is unknown.
 * @property {number} floor The power under which the element counts as buried.
 */

/**
 * Returns the uncertainty of each element in one cell.
 * @param {Frame} frame A row of `matrices`.
 * @param {Frame | null} withNoise A recent row of `matrices` that has the extra `noise_db`.
 * @param {number} cell
 * @returns {Uncertainty[]}
 */
export function uncertainties({ header, data }, withNoise, cell) {
  const sameSetup =
    withNoise?.header.settings_id === header.settings_id &&
    withNoise.header.calibration_id === header.calibration_id;
  const rows = /** @type {(number | null)[][][][] | undefined} */ (
    sameSetup ? withNoise.header.extras?.noise_db?.values : undefined
  );
  const noise_db = rows?.at(-1)?.[cell]?.flat();
  const amplitudes = ELEMENTS.map((_, element) => Math.sqrt(power(data, cell, element)));
  const leakage = 10 ** ((header.uncertainty?.leakage_db ?? -Infinity) / 20);
  return amplitudes.map((amplitude, element) => {
    const noise = 10 ** ((noise_db?.[element] ?? Number.NaN) / 10);
    const snr = amplitude ** 2 / noise - 1;
    const crosstalk = leakage * neighbours(amplitudes, element);
    const relativeErrors = [crosstalk / amplitude, SIGMAS_95 / Math.sqrt(2 * snr)];
    const gain_db = header.uncertainty?.interval_db[ELEMENTS[element]] ?? Number.NaN;
    return {
      buried: snr < CLEAR_OF_NOISE - 1,
      snr_db: decibels(snr),
      error_db: Math.hypot(gain_db, ...relativeErrors.map((x) => 2 * decibels(1 + x))),
      floor: CLEAR_OF_NOISE * noise,
    };
  });
}

/**
 * Returns the summed amplitude of the two elements that leak into this one: hv and vh into a co-pol
 * element, and hh and vv into a cross-pol one. An element that is not measured still leaks, and is
 * taken to be as strong as the other of its pair.
 * @param {number[]} amplitudes
 * @param {number} element
 */
function neighbours([hh, hv, vh, vv], element) {
  const [a, b] = ["hh", "vv"].includes(ELEMENTS[element]) ? [hv, vh] : [hh, vv];
  return (a || b || 0) + (b || a || 0);
}
