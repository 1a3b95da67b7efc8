/**
 * Draws values on an even grid as an image, for the range-Doppler and scan images and the
 * polarization signature. The owner calls `paint` when the values change, and `draw` from its
 * chart's hook.
 */

import { nearest, stepOf } from "../core/units.js";
import { shader, VIRIDIS } from "./colours.js";
import { Bitmap } from "./paint.js";

/** @import { Pair } from "../core/types.js" */

/**
 * @typedef {object} Grid
 * @property {Float64Array} x The centres of the columns.
 * @property {Float64Array} y The centres of the rows.
 * @property {(column: number, row: number) => number} at
 */
/** @type {Uint32Array[]} The colour bar of an image of levels. */
export const LEVEL_RAMPS = [VIRIDIS];

/**
 * Returns the outer edges of the first `cells` cells, whose centres lie on this axis.
 * @param {Float64Array} axis
 * @returns {Pair}
 */
export function edges(axis, cells = axis.length) {
  const step = stepOf(axis);
  return [axis[0] - step / 2, axis[0] + (cells - 0.5) * step];
}

/**
 * Returns an axis's outer edges in rising order, as a chart's limits.
 * @param {Float64Array} axis
 */
export function limitsOfAxis(axis) {
  return /** @type {Pair} */ (edges(axis).sort((a, b) => a - b));
}

/** A grid of values, and the bitmap that shows it. */
export class GridImage {
  ramps = LEVEL_RAMPS;
  /** @type {Grid | null} */
  grid = null;
  #bitmap = new Bitmap();
  /** @type {[Pair, Pair] | null} */
  #edges = null;

  /**
   * Makes the bitmap. Where cells are finer than pixels, a pixel takes the highest of its cells, so
   * that no echo is lost.
   * @param {Grid | null} grid
   * @param {Pair} limits The values at the two ends of the colour bar.
   * @param {{width: number, height: number}} room The size of the plotting area, in pixels.
   */
  paint(grid, limits, room) {
    this.grid = grid;
    this.#edges = null;
    if (!grid) return;
    const { x, y, at } = grid;
    const columnsPerPixel = Math.ceil(x.length / room.width);
    const rowsPerPixel = Math.ceil(y.length / room.height);
    const [width, height] = [
      Math.ceil(x.length / columnsPerPixel),
      Math.ceil(y.length / rowsPerPixel),
    ];
    const highest = new Float32Array(width * height).fill(Number.NaN);
    for (let row = 0; row < y.length; row++) {
      const start = (height - 1 - Math.floor(row / rowsPerPixel)) * width;
      for (let column = 0; column < x.length; column++) {
        const value = at(column, row);
        const k = start + Math.floor(column / columnsPerPixel);
        if (value > highest[k] || Number.isNaN(highest[k])) highest[k] = value;
      }
    }
    const pixels = this.#bitmap.reset(width, height);
    const shade = shader(limits);
    for (let k = 0; k < pixels.length; k++) {
      if (!Number.isNaN(highest[k])) pixels[k] = VIRIDIS[shade(highest[k])];
    }
    this.#bitmap.flush();
    this.#edges = [edges(x, width * columnsPerPixel), edges(y, height * rowsPerPixel)];
  }

  /** @param {uPlot} plot */
  draw(plot) {
    if (this.#edges) this.#bitmap.draw(plot, ...this.#edges);
  }

  /**
   * Returns the value of the cell nearest to a point.
   * @param {number} x
   * @param {number} y
   */
  valueAt(x, y) {
    return this.grid?.at(nearest(this.grid.x, x), nearest(this.grid.y, y));
  }

  /** Yields each cell's x, y and value, for a CSV file. */
  *cells() {
    const { grid } = this;
    if (!grid) return;
    for (const [row, y] of grid.y.entries()) {
      for (const [column, x] of grid.x.entries()) yield [x, y, grid.at(column, row)];
    }
  }
}
