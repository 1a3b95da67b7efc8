/**
 * The polarimetry that the display computes for itself, so that it follows the cursor at once, even
 * in a held picture. The conventions are those of `sinclair.calib.polarimetry`, and a test holds
 * the two to the same numbers.
 *
 * With k = (hh, hv, vh, vv), the covariance is C = <k kᴴ>. An antenna pair receives the voltage rᵀ
 * S t = w · k, where w = r ⊗ t, so its mean power is wᵀ C w*. The polarization signature is that
 * power against the orientation and ellipticity of t, with r = t for co-pol and r orthogonal to t
 * for cross-pol.
 *
 * A complex array alternates real and imaginary parts, so the loops here step by 2.
 */

import { HH, HV, MATRIX_LENGTH, offsetOf, VH, VV } from "./units.js";

/** @import { Numbers } from "../wire.js" */

// The signature's grid covers ±90° and ±45°, in chosen steps of 2.5°.
export const ORIENTATION_DEG = Float64Array.from({ length: 73 }, (_, k) => 2.5 * k - 90);
export const ELLIPTICITY_DEG = Float64Array.from({ length: 37 }, (_, k) => 2.5 * k - 45);

/**
 * Returns the Pauli powers of one cell: |hh + vv|² / 2 for odd bounce, |hh - vv|² / 2 for even
 * bounce, and |hv + vh|² / 2 for cross-pol.
 * @param {Numbers} matrices Complex `[cell, receive, transmit]`.
 * @param {number} cell
 */
export function pauli(matrices, cell) {
  const halfPower = (
    /** @type {number} */ a,
    /** @type {number} */ b,
    /** @type {number} */ sign,
  ) => {
    const re = matrices[offsetOf(cell, a)] + sign * matrices[offsetOf(cell, b)];
    const im = matrices[offsetOf(cell, a) + 1] + sign * matrices[offsetOf(cell, b) + 1];
    return (re * re + im * im) / 2;
  };
  return [halfPower(HH, VV, 1), halfPower(HH, VV, -1), halfPower(HV, VH, 1)];
}

/**
 * Returns one cell's covariance over some looks, as complex `[element, element]`.
 * @param {Numbers[]} looks Each is complex `[cell, receive, transmit]`.
 * @param {number} cell
 */
export function covariance(looks, cell) {
  const mean = new Float64Array(4 * MATRIX_LENGTH);
  for (const look of looks) {
    const s = look.subarray(offsetOf(cell), offsetOf(cell + 1));
    for (let i = 0; i < MATRIX_LENGTH; i += 2) {
      for (let j = 0; j < MATRIX_LENGTH; j += 2) {
        mean[4 * i + j] += (s[i] * s[j] + s[i + 1] * s[j + 1]) / looks.length;
        mean[4 * i + j + 1] += (s[i + 1] * s[j] - s[i] * s[j + 1]) / looks.length;
      }
    }
  }
  return mean;
}

/**
 * Returns a unit Jones vector (h, v). Orientation is from h, and an ellipticity of +45° is (1,
 * j)/√2.
 * @param {number} orientation_deg
 * @param {number} ellipticity_deg
 */
function jones(orientation_deg, ellipticity_deg) {
  const [orientation, ellipticity] = [orientation_deg, ellipticity_deg].map(
    (deg) => (deg * Math.PI) / 180,
  );
  const cos = Math.cos(orientation);
  const sin = Math.sin(orientation);
  const major = Math.cos(ellipticity);
  const minor = Math.sin(ellipticity);
  return [cos * major, -sin * minor, sin * major, cos * minor];
}

/**
 * Returns the weights w = r ⊗ t for each point of the grid, as `[ellipticity, orientation]`.
 * @param {boolean} crossed Whether the receiver is orthogonal to the transmitter.
 */
function weights(crossed) {
  return [...ELLIPTICITY_DEG].flatMap((ellipticity) =>
    [...ORIENTATION_DEG].map((orientation) => {
      const t = jones(orientation, ellipticity);
      const r = crossed ? jones(orientation + 90, -ellipticity) : t;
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
 * Returns the co-pol and the cross-pol power, each as `[ellipticity, orientation]`.
 * @param {Numbers} moments A covariance.
 */
export function signature(moments) {
  return WEIGHTS.map((pairs) =>
    Float32Array.from(pairs, (w) => {
      let sum = 0;
      for (let i = 0; i < MATRIX_LENGTH; i += 2) {
        for (let j = 0; j < MATRIX_LENGTH; j += 2) {
          sum += (w[i] * w[j] + w[i + 1] * w[j + 1]) * moments[4 * i + j];
          sum -= (w[i + 1] * w[j] - w[i] * w[j + 1]) * moments[4 * i + j + 1];
        }
      }
      return Math.max(sum, 0);
    }),
  );
}
