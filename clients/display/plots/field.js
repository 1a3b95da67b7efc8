/** Values on an even grid, as an image. */

import { nearest, stepOf } from "../core/units.js";
import { shader, VIRIDIS } from "./colours.js";
import { Bitmap } from "./paint.js";

/** @import { Pair } from "../core/types.js" */
/** @typedef {{x: Float64Array, y: Float64Array, at: (column: number, row: number) => number}} Field */

/** @type {Uint32Array[]} */
export const LEVEL_RAMPS = [VIRIDIS];

/**
 * The outer edges of cells whose middles are these.
 * @param {Float64Array} axis
 * @returns {Pair}
 */
export function edges(axis, cells = axis.length) {
  const step = stepOf(axis);
  return [axis[0] - step / 2, axis[0] + (cells - 0.5) * step];
}

export class FieldImage {
  ramps = LEVEL_RAMPS;
  /** @type {Field | null} */
  field = null;
  #bitmap = new Bitmap();
  /** @type {[Pair, Pair] | null} */
  #edges = null;

  /**
   * Where cells are finer than pixels, a pixel takes their highest, so that no echo is lost.
   * @param {Field | null} field
   * @param {Pair} limits
   * @param {{width: number, height: number}} room
   */
  paint(field, limits, room) {
    this.field = field;
    this.#edges = null;
    if (!field) return;
    const { x, y, at } = field;
    const [across, up] = [Math.ceil(x.length / room.width), Math.ceil(y.length / room.height)];
    const [width, height] = [Math.ceil(x.length / across), Math.ceil(y.length / up)];
    const highest = new Float32Array(width * height).fill(Number.NaN);
    for (let row = 0; row < y.length; row++) {
      const start = (height - 1 - Math.floor(row / up)) * width;
      for (let column = 0; column < x.length; column++) {
        const [value, k] = [at(column, row), start + Math.floor(column / across)];
        if (value > highest[k] || Number.isNaN(highest[k])) highest[k] = value;
      }
    }
    const [pixels, shade] = [this.#bitmap.reset(width, height), shader(limits)];
    for (let k = 0; k < pixels.length; k++) {
      if (!Number.isNaN(highest[k])) pixels[k] = VIRIDIS[shade(highest[k])];
    }
    this.#bitmap.flush();
    this.#edges = [edges(x, width * across), edges(y, height * up)];
  }

  /** @param {uPlot} plot */
  draw(plot) {
    if (this.#edges) this.#bitmap.draw(plot, ...this.#edges);
  }

  /**
   * @param {number} x
   * @param {number} y
   */
  valueAt(x, y) {
    return this.field?.at(nearest(this.field.x, x), nearest(this.field.y, y));
  }

  /** Each cell's x, y and value. */
  *cells() {
    const { field } = this;
    if (!field) return;
    for (const [row, y] of field.y.entries()) {
      for (const [column, x] of field.x.entries()) yield [x, y, field.at(column, row)];
    }
  }
}
