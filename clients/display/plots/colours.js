/**
 * Colours for the canvases: the theme's named colours, and the colour maps of the images.
 *
 * A colour map, or ramp, is a table of 256 pixels. `shader` turns a level into an index of a ramp.
 */

import { state } from "../core/state.js";

/** @typedef {[number, number, number]} Rgb */

/** @type {Map<string, string>} The colours read so far, because getComputedStyle is slow. */
const cache = new Map();
/** The last index of a ramp. */
export const RAMP_TOP = 255;

/**
 * Returns one of the present theme's colours.
 * @param {string} name A custom property of style/theme.css, without its dashes.
 */
export function colour(name) {
  const key = `${state.theme} ${name}`;
  const value = cache.get(key) ?? getComputedStyle(document.body).getPropertyValue(`--${name}`);
  cache.set(key, value);
  return value;
}

/**
 * Returns an opaque pixel, as a little-endian machine holds it in an ImageData.
 * @param {number} red
 * @param {number} green
 * @param {number} blue
 */
export function pixel(red, green, blue) {
  return (0xff000000 | (blue << 16) | (green << 8) | red) >>> 0;
}

/**
 * Returns a ramp that runs linearly through evenly spaced colours.
 * @param {Rgb[]} stops
 */
function ramp(...stops) {
  return Uint32Array.from({ length: RAMP_TOP + 1 }, (_, k) => {
    const at = (k / RAMP_TOP) * (stops.length - 1);
    const below = Math.min(Math.floor(at), stops.length - 2);
    const [r, g, b] = stops[below].map(
      (from, c) => from + (stops[below + 1][c] - from) * (at - below),
    );
    return pixel(r, g, b);
  });
}

/**
 * Nine samples of viridis, by Smith and van der Walt (CC0). Its lightness rises evenly for any
 * colour vision.
 */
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

/**
 * Returns a ramp from black to each colour. The middle has only a quarter of the brightness, or
 * noise would wash out the echoes.
 * @param {Rgb[]} tops
 */
function fromBlack(...tops) {
  return tops.map(([r, g, b]) => ramp([0, 0, 0], [r / 4, g / 4, b / 4], [r, g, b]));
}

/** The usual Pauli colours: blue for odd bounce, red for even bounce and green for cross-pol. */
export const PAULI_RGB = fromBlack([0, 0, 255], [255, 0, 0], [0, 255, 0]);
/**
 * Pauli colours without red against green. They do not mix, so a pixel takes its strongest part.
 */
export const PAULI_STRONGEST = fromBlack([60, 140, 255], [255, 170, 0], [255, 255, 255]);

/**
 * Returns a function that maps a value between these limits to an index of a ramp. NaN gives 0.
 * @param {[number, number]} limits
 */
export function shader([low, high]) {
  const gain = RAMP_TOP / (high - low);
  return (/** @type {number} */ value) => Math.max(0, Math.min(RAMP_TOP, (value - low) * gain)) | 0;
}
