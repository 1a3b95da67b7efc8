/**
 * What the display works out for itself, so that it follows the cursor at once, in a held picture
 * too. The conventions are those of `sinclair.calib.polarimetry`.
 */

/** @import { Numbers } from "../wire.js" */

export const ORIENTATION_DEG = Float64Array.from({ length: 73 }, (_, k) => 2.5 * k - 90);
export const ELLIPTICITY_DEG = Float64Array.from({ length: 37 }, (_, k) => 2.5 * k - 45);

/**
 * The powers of odd bounce, even bounce and cross-pol.
 * @param {Numbers} matrices Complex `[cell, receive, transmit]`.
 * @param {number} cell
 */
export function pauli(matrices, cell) {
  const half = (/** @type {number} */ a, /** @type {number} */ b, /** @type {number} */ sign) => {
    const re = matrices[8 * cell + 2 * a] + sign * matrices[8 * cell + 2 * b];
    const im = matrices[8 * cell + 2 * a + 1] + sign * matrices[8 * cell + 2 * b + 1];
    return (re * re + im * im) / 2;
  };
  return [half(0, 3, 1), half(0, 3, -1), half(1, 2, 1)];
}

/**
 * The mean of vec S times its conjugate: complex `[element, element]`.
 * @param {Numbers[]} looks Each is complex `[cell, receive, transmit]`.
 * @param {number} cell
 */
export function covariance(looks, cell) {
  const mean = new Float64Array(32);
  for (const look of looks) {
    const s = look.subarray(8 * cell, 8 * cell + 8);
    for (let i = 0; i < 8; i += 2) {
      for (let j = 0; j < 8; j += 2) {
        mean[4 * i + j] += (s[i] * s[j] + s[i + 1] * s[j + 1]) / looks.length;
        mean[4 * i + j + 1] += (s[i + 1] * s[j] - s[i] * s[j + 1]) / looks.length;
      }
    }
  }
  return mean;
}

/**
 * The unit field (h, v), complex. Orientation is from h; ellipticity +45° is (1, j)/√2.
 * @param {number} orientation_deg
 * @param {number} ellipticity_deg
 */
function jones(orientation_deg, ellipticity_deg) {
  const [turn, shape] = [orientation_deg, ellipticity_deg].map((deg) => (deg * Math.PI) / 180);
  const [cos, sin, major, minor] = [
    Math.cos(turn),
    Math.sin(turn),
    Math.cos(shape),
    Math.sin(shape),
  ];
  return [cos * major, -sin * minor, sin * major, cos * minor];
}

/**
 * For each antenna pair, the complex weights of vec S in `receiveᵀ S transmit`.
 * @param {boolean} crossed
 */
function weights(crossed) {
  return [...ELLIPTICITY_DEG].flatMap((shape) =>
    [...ORIENTATION_DEG].map((turn) => {
      const t = jones(turn, shape);
      const r = crossed ? jones(turn + 90, -shape) : t;
      return [0, 2].flatMap((i) =>
        [0, 2].flatMap((j) => [
          r[i] * t[j] - r[i + 1] * t[j + 1],
          r[i] * t[j + 1] + r[i + 1] * t[j],
        ]),
      );
    }),
  );
}

const WEIGHTS = [weights(false), weights(true)];

/**
 * Co-polarized and cross-polarized power, each `[ellipticity, orientation]`.
 * @param {Numbers} moments A covariance.
 */
export function signature(moments) {
  return WEIGHTS.map((pairs) =>
    Float32Array.from(pairs, (w) => {
      let sum = 0;
      for (let i = 0; i < 8; i += 2) {
        for (let j = 0; j < 8; j += 2) {
          sum += (w[i] * w[j] + w[i + 1] * w[j + 1]) * moments[4 * i + j];
          sum -= (w[i + 1] * w[j] - w[i] * w[j + 1]) * moments[4 * i + j + 1];
        }
      }
      return Math.max(sum, 0);
    }),
  );
}
