/** The theme's colours, and the maps from a level to a pixel. */

import { state } from "../core/state.js";

/** @typedef {[number, number, number]} Rgb */

/** @type {Map<string, string>} */
const known = new Map();

/** @param {string} name A custom property of style/theme.css, without its dashes. */
export function colour(name) {
  const key = `${state.theme} ${name}`;
  const value = known.get(key) ?? getComputedStyle(document.body).getPropertyValue(`--${name}`);
  known.set(key, value);
  return value;
}

/**
 * An opaque pixel, as a little-endian machine holds it in an ImageData.
 * @param {number} red
 * @param {number} green
 * @param {number} blue
 */
export function pixel(red, green, blue) {
  return (0xff000000 | (blue << 16) | (green << 8) | red) >>> 0;
}

/** @param {Rgb[]} stops Evenly spaced. */
function ramp(...stops) {
  return Uint32Array.from({ length: 256 }, (_, k) => {
    const at = (k / 255) * (stops.length - 1);
    const below = Math.min(Math.floor(at), stops.length - 2);
    const [r, g, b] = stops[below].map(
      (from, c) => from + (stops[below + 1][c] - from) * (at - below),
    );
    return pixel(r, g, b);
  });
}

/** Smith and van der Walt's map (CC0). Its lightness rises evenly for any colour vision. */
export const VIRIDIS = ramp(
  [68, 1, 84],
  [71, 45, 123],
  [59, 82, 139],
  [44, 114, 142],
  [33, 145, 140],
  [40, 174, 128],
  [94, 201, 98],
  [173, 220, 48],
  [253, 231, 37],
);

/** @param {Rgb[]} tops The lower half is kept dark, or noise would wash out the echoes. */
function fromBlack(...tops) {
  return tops.map(([r, g, b]) => ramp([0, 0, 0], [r / 4, g / 4, b / 4], [r, g, b]));
}

/** For odd bounce, even bounce and cross-pol, as is usual. */
export const PAULI_RGB = fromBlack([0, 0, 255], [255, 0, 0], [0, 255, 0]);
/** The same three without red against green. They do not mix, so a pixel takes one. */
export const PAULI_STRONGEST = fromBlack([60, 140, 255], [255, 170, 0], [255, 255, 255]);

/**
 * Maps a value to an index of a ramp.
 * @param {[number, number]} limits
 */
export function shader([low, high]) {
  const gain = 255 / (high - low);
  return (/** @type {number} */ value) => Math.max(0, Math.min(255, (value - low) * gain)) | 0;
}
