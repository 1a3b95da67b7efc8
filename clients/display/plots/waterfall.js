/**
 * Draws the history of core/history.js as a waterfall: range across, and time running down from the
 * newest frame. panels/image.js shows it.
 *
 * The bitmap has one line for each of the history's slots of time. A new frame shifts the bitmap
 * down and paints only its own line. Everything is repainted only when the zoom, the levels, the
 * colouring or the history itself changes.
 */

import { changeDetector } from "../core/dom.js";
import { pauli } from "../core/polarimetry.js";
import { cellsInView, history, matrices, timeSpan } from "../core/scope.js";
import { state } from "../core/state.js";
import { ELEMENTS, nearest, power, scaleOf, totalPower } from "../core/units.js";
import { colour, PAULI_RGB, PAULI_STRONGEST, shader, VIRIDIS } from "./colours.js";
import { edges, LEVEL_RAMPS } from "./grid.js";
import { Bitmap } from "./paint.js";

/** @import { Row } from "../core/history.js" */
/** @import { Pair } from "../core/types.js" */
/** @import { Numbers } from "../wire.js" */

/**
 * The three ramps of each Pauli colouring.
 * @type {Record<string, Uint32Array[]>}
 */
export const PAULI_RAMPS = { pauli: PAULI_RGB, strongest: PAULI_STRONGEST };

const SECONDS = { size_s: 1, units: "s" };
const TIME_UNITS = [{ size_s: 3600, units: "h" }, { size_s: 60, units: "min" }, SECONDS];

/**
 * Returns two functions for a colouring. `rank` gives the power by which the cells that share a
 * pixel compete, and `tint` gives the winner's pixel.
 * @param {string} colouring An element, "span" for the total power, or a key of `PAULI_RAMPS`.
 */
function painter(colouring) {
  const { db } = scaleOf(matrices.frame?.header);
  const shade = shader(state.levels_db);
  const element = ELEMENTS.indexOf(colouring);
  const ramps = PAULI_RAMPS[colouring];
  /** @type {(data: Numbers, cell: number) => number} */
  const rank = element < 0 ? totalPower : (data, cell) => power(data, cell, element);
  /** @type {(data: Numbers, cell: number) => number} */
  const tint = (data, cell) => {
    if (!ramps) {
      const level = rank(data, cell);
      return Number.isNaN(level) ? 0 : VIRIDIS[shade(db(level))];
    }
    const parts = pauli(data, cell);
    if (Number.isNaN(parts[0] + parts[2])) return 0;
    const part = (/** @type {number} */ k) => ramps[k][shade(db(parts[k]))];
    // Each RGB ramp lights a channel of its own, so a bitwise OR mixes the three.
    return ramps === PAULI_RGB
      ? part(0) | part(1) | part(2)
      : part(parts.indexOf(Math.max(...parts)));
  };
  return { rank, tint };
}

/** The waterfall's bitmap, and how much of the history it already shows. */
export class Waterfall {
  ramps = LEVEL_RAMPS;
  #bitmap = new Bitmap();
  #outdated = changeDetector();
  #painter = painter("hh");
  /** The first and last cell in view, the cells in a pixel, the width, and each line's time. */
  #grid = { first: 0, last: 0, cellsPerPixel: 1, width: 1, slot_s: 1 };
  /** @type {Pair} */
  #edges_m = [0, 1];
  /** The serial number of the newest row that has been painted. */
  #serial = 0;
  /** @type {number | null} The slot of time that the top line shows. */
  #topSlot = null;

  /**
   * Brings the bitmap up to date.
   * @param {string} colouring
   * @param {number} room_px The width of the plotting area.
   */
  paint(colouring, room_px) {
    if (!history.rows.length) return;
    const [first, last] = cellsInView();
    const cellsPerPixel = Math.ceil((last + 1 - first) / room_px);
    const slot_s = timeSpan() / history.capacity;
    if (
      this.#outdated(
        history.epoch,
        first,
        last,
        cellsPerPixel,
        slot_s,
        colouring,
        ...state.levels_db,
      )
    ) {
      const width = Math.ceil((last + 1 - first) / cellsPerPixel);
      this.ramps = PAULI_RAMPS[colouring] ?? LEVEL_RAMPS;
      this.#painter = painter(colouring);
      this.#grid = { first, last, cellsPerPixel, width, slot_s };
      this.#edges_m = edges(history.range_m.subarray(first), width * cellsPerPixel);
      this.#bitmap.reset(width, history.capacity);
      this.#serial = 0;
      this.#topSlot = null;
    }
    this.#add(history.rows.filter(({ serial }) => serial > this.#serial));
    this.#bitmap.flush();
  }

  /**
   * Scrolls the bitmap, and paints new rows. A row also fills the empty slots since the row before
   * it, unless a break lies between them.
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
      const paintable = !row.phaseless || this.ramps === LEVEL_RAMPS;
      if (start < stop && paintable) this.#paintRow(row.data, start * width);
      for (let y = start + 1; y < stop; y++) {
        pixels.copyWithin(y * width, start * width, (start + 1) * width);
      }
      previous = slot;
    }
    this.#serial = newest.serial;
    this.#topSlot = top;
  }

  /**
   * Paints one line, in which each pixel shows the strongest of its cells.
   * @param {Numbers} data
   * @param {number} start The index of the line's first pixel.
   */
  #paintRow(data, start) {
    const { first, last, cellsPerPixel, width } = this.#grid;
    const { rank, tint } = this.#painter;
    for (let column = 0; column < width; column++) {
      let best = first + column * cellsPerPixel;
      for (
        let cell = best + 1, end = Math.min(best + cellsPerPixel, last + 1);
        cell < end;
        cell++
      ) {
        if (rank(data, cell) > rank(data, best)) best = cell;
      }
      this.#bitmap.pixels[start + column] = tint(data, best);
    }
  }

  /**
   * Draws the bitmap, with a mark beside each row that was clipped or otherwise flagged.
   * @param {uPlot} plot
   */
  draw(plot) {
    const newest = history.rows.at(-1);
    if (!newest) return;
    const { limits, per_s } = timeAxis();
    this.#bitmap.draw(plot, this.#edges_m, limits);

    const size = 2 * uPlot.pxRatio;
    plot.ctx.save();
    plot.ctx.fillStyle = colour("alarm");
    for (const { flags, time_s } of history.rows) {
      const y = (time_s - newest.time_s) * per_s;
      if (!flags.length || y < limits[0]) continue;
      const left = plot.bbox.left + plot.bbox.width + size / 2;
      plot.ctx.fillRect(left, plot.valToPos(y, "y", true), 2 * size, size);
    }
    plot.ctx.restore();
  }

  /**
   * Returns the level at a point in dB, or undefined in a gap.
   * @param {number} range_m
   * @param {number} time The time before the newest row, in the units of `timeAxis`.
   */
  valueAt(range_m, time) {
    const time_s = (history.rows.at(-1)?.time_s ?? 0) + time / timeAxis().per_s;
    const row = history.rows.find((kept) => kept.time_s >= time_s);
    if (!row || (!row.follows && row.time_s - time_s > this.#grid.slot_s)) return undefined;
    const level = this.#painter.rank(row.data, nearest(history.range_m, range_m));
    return scaleOf(matrices.frame?.header).db(level);
  }
}

/**
 * Returns the time axis, which counts back from the newest frame. Its unit is the largest of which
 * the span holds more than two, and `per_s` turns seconds into that unit.
 */
export function timeAxis() {
  const span_s = timeSpan();
  const { size_s, units } = TIME_UNITS.find((unit) => span_s > 2 * unit.size_s) ?? SECONDS;
  const limits = /** @type {Pair} */ ([-span_s / size_s, 0]);
  return { limits, per_s: 1 / size_s, label: `Time (${units})` };
}
