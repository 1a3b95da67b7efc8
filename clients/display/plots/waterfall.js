/** The history as an image of range against time, to which each new frame adds only its row. */

import { changes } from "../core/dom.js";
import { pauli } from "../core/polarimetry.js";
import { cellsInView, history, matrices, timeSpan } from "../core/scope.js";
import { state } from "../core/state.js";
import { ELEMENTS, nearest, power, scaleOf, span } from "../core/units.js";
import { colour, PAULI_RGB, PAULI_STRONGEST, shader, VIRIDIS } from "./colours.js";
import { edges, LEVEL_RAMPS } from "./field.js";
import { Bitmap } from "./paint.js";

/** @import { Row } from "../core/history.js" */
/** @import { Pair } from "../core/types.js" */
/** @import { Numbers } from "../wire.js" */

/** @type {Record<string, Uint32Array[]>} */
export const PAULI_RAMPS = { pauli: PAULI_RGB, strongest: PAULI_STRONGEST };

/**
 * How a colouring ranks the cells that share a pixel, and colours the winner.
 * @param {string} colouring An element, "span", or a key of `PAULI_RAMPS`.
 */
function painter(colouring) {
  const { db } = scaleOf(matrices.frame?.header);
  const [shade, element] = [shader(state.levels_db), ELEMENTS.indexOf(colouring)];
  const ramps = PAULI_RAMPS[colouring];
  /** @type {(data: Numbers, cell: number) => number} */
  const rank = element < 0 ? span : (data, cell) => power(data, cell, element);
  /** @type {(data: Numbers, cell: number) => number} */
  const tint = (data, cell) => {
    if (!ramps) {
      const level = rank(data, cell);
      return Number.isNaN(level) ? 0 : VIRIDIS[shade(db(level))];
    }
    const parts = pauli(data, cell);
    if (Number.isNaN(parts[0] + parts[2])) return 0;
    const part = (/** @type {number} */ k) => ramps[k][shade(db(parts[k]))];
    return ramps === PAULI_RGB
      ? part(0) | part(1) | part(2)
      : part(parts.indexOf(Math.max(...parts)));
  };
  return { rank, tint };
}

export class Waterfall {
  ramps = LEVEL_RAMPS;
  #bitmap = new Bitmap();
  #outdated = changes();
  #painter = painter("hh");
  #grid = { first: 0, last: 0, across: 1, width: 1, slot_s: 1 };
  /** @type {Pair} */
  #edges_m = [0, 1];
  #serial = 0;
  /** @type {number | null} */
  #topSlot = null;

  /**
   * @param {string} colouring
   * @param {number} room_px
   */
  paint(colouring, room_px) {
    if (!history.rows.length) return;
    const [first, last] = cellsInView();
    const across = Math.ceil((last + 1 - first) / room_px);
    const slot_s = timeSpan() / history.capacity;
    if (this.#outdated(history.epoch, first, last, across, slot_s, colouring, ...state.levels_db)) {
      const width = Math.ceil((last + 1 - first) / across);
      this.ramps = PAULI_RAMPS[colouring] ?? LEVEL_RAMPS;
      this.#painter = painter(colouring);
      this.#grid = { first, last, across, width, slot_s };
      this.#edges_m = edges(history.range_m.subarray(first), width * across);
      this.#bitmap.reset(width, history.capacity);
      [this.#serial, this.#topSlot] = [0, null];
    }
    this.#add(history.rows.filter(({ serial }) => serial > this.#serial));
    this.#bitmap.flush();
  }

  /**
   * A row reaches back to the one before it, unless a break lies between: that stays empty.
   * @param {Row[]} rows
   */
  #add(rows) {
    const newest = rows.at(-1);
    if (!newest) return;
    const { pixels } = this.#bitmap;
    const { width, slot_s } = this.#grid;
    const top = Math.floor(newest.time_s / slot_s);
    let previous = this.#topSlot;
    const shift = width * Math.min(history.capacity, top - (previous ?? top));
    pixels.copyWithin(shift, 0).fill(0, 0, shift);
    for (const row of rows) {
      const slot = Math.floor(row.time_s / slot_s);
      const from = row.follows && previous !== null ? Math.min(previous + 1, slot) : slot;
      const [start, stop] = [top - slot, Math.min(top - from + 1, history.capacity)];
      // An archived mean power has no phases, and so no Pauli colours.
      if (start < stop && !(row.phaseless && this.ramps !== LEVEL_RAMPS))
        this.#paintRow(row.data, start * width);
      for (let y = start + 1; y < stop; y++) {
        pixels.copyWithin(y * width, start * width, (start + 1) * width);
      }
      previous = slot;
    }
    [this.#serial, this.#topSlot] = [newest.serial, top];
  }

  /**
   * @param {Numbers} data
   * @param {number} start
   */
  #paintRow(data, start) {
    const { first, last, across, width } = this.#grid;
    const { rank, tint } = this.#painter;
    for (let column = 0; column < width; column++) {
      let best = first + column * across;
      for (let cell = best + 1, end = Math.min(best + across, last + 1); cell < end; cell++) {
        if (rank(data, cell) > rank(data, best)) best = cell;
      }
      this.#bitmap.pixels[start + column] = tint(data, best);
    }
  }

  /** @param {uPlot} plot */
  draw(plot) {
    const newest = history.rows.at(-1);
    if (!newest) return;
    const { span, per_s } = timeAxis();
    this.#bitmap.draw(plot, this.#edges_m, span);
    // Beside the image, a mark for each row that was clipped or otherwise flagged.
    const size = 2 * uPlot.pxRatio;
    plot.ctx.save();
    plot.ctx.fillStyle = colour("alarm");
    for (const { flags, time_s } of history.rows) {
      const y = (time_s - newest.time_s) * per_s;
      if (!flags.length || y < span[0]) continue;
      const left = plot.bbox.left + plot.bbox.width + size / 2;
      plot.ctx.fillRect(left, plot.valToPos(y, "y", true), 2 * size, size);
    }
    plot.ctx.restore();
  }

  /**
   * @param {number} range_m
   * @param {number} time In the units of `timeAxis`.
   */
  valueAt(range_m, time) {
    const time_s = (history.rows.at(-1)?.time_s ?? 0) + time / timeAxis().per_s;
    const row = history.rows.find((kept) => kept.time_s >= time_s);
    if (!row || (!row.follows && row.time_s - time_s > this.#grid.slot_s)) return undefined;
    const level = this.#painter.rank(row.data, nearest(history.range_m, range_m));
    return scaleOf(matrices.frame?.header).db(level);
  }
}

/** Time counts back from the newest frame, in a unit that suits the span. */
export function timeAxis() {
  const span_s = timeSpan();
  const [size_s, units] = span_s > 7200 ? [3600, "h"] : span_s > 120 ? [60, "min"] : [1, "s"];
  const span = /** @type {Pair} */ ([-span_s / size_s, 0]);
  return { span, per_s: 1 / size_s, label: `Time (${units})` };
}
