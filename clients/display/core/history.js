/** The recent matrices of every cell, in memory of a fixed size. */

import { axisValues } from "../wire.js";
import { changes } from "./dom.js";
import { power } from "./units.js";

/** @import { Frame } from "./types.js" */
/**
 * @typedef {Omit<Frame, "header" | "extras"> & {serial: number, archived?: boolean, phaseless?: boolean}} Row
 *   A phaseless one is a mean power from the archive: only the size of its data means anything.
 */

const MOST_ROWS = 512;
const MOST_BYTES = 48 << 20;
const LOOKS = 8;

export class History {
  /** Rises whenever it starts afresh. */
  epoch = 0;
  /** Rises when it has a first frame again, but not when its past is filled in. */
  begun = 0;
  range_m = new Float64Array(0);
  /** Whether the radar measures each element. */
  measured = [true, true, true, true];
  /** @type {Row[]} Oldest first; at most one in each of the `capacity` slots of the span. */
  rows = [];
  capacity = MOST_ROWS;
  /** @type {Frame[]} The last few, unthinned. */
  looks = [];
  /** The highest power so far, `[cell, element]`, of the frames that had no flag. */
  peak = new Float32Array(0);
  #other = changes();
  #serial = 0;
  #unbroken = false;
  /** @type {Set<string>} */
  #flags = new Set();

  /**
   * @param {Frame} frame
   * @param {number} span_s
   */
  add(frame, span_s) {
    const { header, data } = frame;
    const rewound = frame.time_s < (this.looks.at(-1)?.time_s ?? 0) - 1;
    // Numbers that were made in different ways must not share a picture.
    const { radar, run, scale, calibration_id, settings_id } = header;
    if (this.#other(radar, run, scale, calibration_id, settings_id, data.length) || rewound) {
      this.clear();
    }
    if (!this.looks.length) this.#begin(frame);
    this.looks = [...this.looks.slice(1 - LOOKS), frame];
    if (!frame.flags.length) this.#hold(data);
    this.#keep(frame, span_s / this.capacity);
  }

  /**
   * Puts rows from the archive ahead of the live ones, in place of any that came from it before.
   * @param {Row[]} past
   * @param {number} span_s
   * @param {number | null} every_s From one of them to the next.
   */
  precede(past, span_s, every_s) {
    const live = this.rows.filter(({ archived }) => !archived);
    const earlier = past.filter(({ time_s }) => time_s < live[0]?.time_s);
    const last = earlier.at(-1);
    if (!last) return;
    const slot_s = span_s / this.capacity;
    live[0].follows = live[0].time_s - last.time_s <= 2 * ((every_s ?? 0) + slot_s);
    this.rows = [];
    for (const row of [...earlier, ...live]) {
      const kept = this.rows.at(-1);
      if (kept && Math.floor(row.time_s / slot_s) <= Math.floor(kept.time_s / slot_s)) {
        kept.flags = [...new Set([...kept.flags, ...row.flags])];
      } else this.rows.push({ ...row, serial: ++this.#serial });
    }
    this.rows = this.rows.slice(-this.capacity);
    this.epoch++;
  }

  clear() {
    if (!this.looks.length) return;
    this.epoch++;
    this.rows = [];
    this.looks = [];
    this.measured = [true, true, true, true];
    this.#flags.clear();
  }

  /** @param {Frame} frame */
  #begin({ header, data }) {
    this.epoch++;
    this.begun++;
    this.range_m = axisValues(header, "range_m");
    this.capacity = Math.max(8, Math.min(MOST_ROWS, Math.floor(MOST_BYTES / data.byteLength)));
    this.peak = new Float32Array(data.length / 2);
    this.#unbroken = false;
  }

  /** @param {Frame["data"]} data */
  #hold(data) {
    const { peak } = this;
    for (let k = 0; k < peak.length; k++) {
      const now = data[2 * k] * data[2 * k] + data[2 * k + 1] * data[2 * k + 1];
      if (now > peak[k]) peak[k] = now;
    }
    this.measured = this.measured.map((_, element) =>
      this.range_m.some((_, cell) => !Number.isNaN(power(data, cell, element))),
    );
  }

  /**
   * A row answers for the frames that were passed over before it: their flags, and any break.
   * @param {Frame} frame
   * @param {number} slot_s
   */
  #keep(frame, slot_s) {
    this.#unbroken &&= frame.follows;
    for (const flag of frame.flags) this.#flags.add(flag);
    const last = this.rows.at(-1);
    if (last && Math.floor(frame.time_s / slot_s) <= Math.floor(last.time_s / slot_s)) return;
    const spare = this.rows.length < this.capacity ? undefined : this.rows.shift();
    const data = spare?.data ?? new Float32Array(frame.data.length);
    data.set(frame.data);
    const { time_s, sequence } = frame;
    const [flags, follows] = [[...this.#flags], this.#unbroken];
    this.rows.push({ data, time_s, sequence, flags, follows, serial: ++this.#serial });
    this.#unbroken = true;
    this.#flags.clear();
  }
}
