/**
 * The recent scattering matrices of every cell, which the waterfall and the cell's history draw.
 *
 * The time span on screen is cut into `capacity` equal slots, and the first frame in each slot is
 * kept as a row. The memory therefore has a fixed size, whatever the frame rate. core/scope.js adds
 * each live frame, and core/backfill.js puts rows from the archive before them.
 */

import { axisValues } from "../wire.js";
import { changeDetector } from "./dom.js";
import { power } from "./units.js";

/** @import { Frame } from "./types.js" */
/**
 * @typedef {object} RowOrigin
 * @property {number} serial Each new row has a higher one.
 * @property {boolean} [archived] Whether the row came from the archive.
 * @property {boolean} [phaseless] Whether the row is an archived mean power, so that only the
 *   magnitudes of its data have a meaning.
 */
/** @typedef {Omit<Frame, "header"> & RowOrigin} Row */
// Chosen limits. 512 rows are about one for each pixel of the waterfall's height. A radar with very
// many cells gets fewer rows, so that the tab's memory stays bounded.
const MOST_ROWS = 512;
const FEWEST_ROWS = 8;
const MOST_BYTES = 48 << 20;
/** How many frames the polarization signature averages. More would be smoother, but slower. */
export const LOOKS = 8;
/** A frame that is this much older than the last one means that time restarted, as in a replay. */
const REWIND_S = 1;
/** The kept rows, the last few frames and the peak hold, all from one radar and one setup. */
export class History {
  /** This rises whenever the rows are replaced, so that a picture of them has to be redrawn. */
  epoch = 0;
  /**
   * This rises at each first frame. Unlike `epoch`, it does not rise when the past is filled in.
   */
  restarts = 0;
  range_m = new Float64Array(0);
  /** Whether the radar measures each element. */
  measured = [true, true, true, true];
  /** @type {Row[]} The rows, oldest first, with at most one in each slot of time. */
  rows = [];
  capacity = MOST_ROWS;
  /** @type {Frame[]} The last few frames, with none left out. */
  looks = [];
  /** The highest power so far, `[cell, element]`, of the frames that had no flag. */
  peak = new Float32Array(0);
  #setupChanged = changeDetector();
  #serial = 0;
  /** Whether every frame since the last kept row followed the one before without a break. */
  #unbroken = false;
  /** @type {Set<string>} The flags of the frames that were skipped since the last kept row. */
  #skippedFlags = new Set();

  /**
   * Takes a live frame. The history restarts if the radar, its run or its setup has changed.
   * @param {Frame} frame
   * @param {number} span_s
   */
  add(frame, span_s) {
    const { header, data } = frame;
    const rewound = frame.time_s < (this.looks.at(-1)?.time_s ?? 0) - REWIND_S;
    // Numbers that were made in different ways must not share a picture.
    const { radar, run, scale, calibration_id, settings_id } = header;
    if (
      this.#setupChanged(radar, run, scale, calibration_id, settings_id, data.length) ||
      rewound
    ) {
      this.clear();
    }
    if (!this.looks.length) this.#begin(frame);
    this.looks = [...this.looks.slice(1 - LOOKS), frame];
    if (!frame.flags.length) this.#holdPeaks(data);
    this.#keepRow(frame, span_s / this.capacity);
  }

  /**
   * Puts rows from the archive before the live ones, in place of any that were put there earlier.
   * @param {Row[]} past
   * @param {number} span_s
   * @param {number | null} every_s The interval between the archive's rows.
   */
  backfill(past, span_s, every_s) {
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
    this.#skippedFlags.clear();
  }

  /**
   * Sizes the history for the radar that this first frame comes from.
   * @param {Frame} frame
   */
  #begin({ header, data }) {
    this.epoch++;
    this.restarts++;
    this.range_m = axisValues(header, "range_m");
    this.capacity = Math.max(
      FEWEST_ROWS,
      Math.min(MOST_ROWS, Math.floor(MOST_BYTES / data.byteLength)),
    );
    this.peak = new Float32Array(data.length / 2);
    this.#unbroken = false;
  }

  /**
   * Raises the peak hold, and notes which elements the radar measures.
   * @param {Frame["data"]} data
   */
  #holdPeaks(data) {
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
   * Keeps a frame as a row if it is the first in its slot. The row also carries the flags of the
   * frames that were skipped before it, and any break among them.
   * @param {Frame} frame
   * @param {number} slot_s
   */
  #keepRow(frame, slot_s) {
    this.#unbroken &&= frame.follows;
    for (const flag of frame.flags) this.#skippedFlags.add(flag);
    const last = this.rows.at(-1);
    if (last && Math.floor(frame.time_s / slot_s) <= Math.floor(last.time_s / slot_s)) return;
    // Once the history is full, the oldest row's array is reused.
    const spare = this.rows.length < this.capacity ? undefined : this.rows.shift();
    const data = spare?.data ?? new Float32Array(frame.data.length);
    data.set(frame.data);
    const { time_s, sequence } = frame;
    const flags = [...this.#skippedFlags];
    const follows = this.#unbroken;
    this.rows.push({ data, time_s, sequence, flags, follows, serial: ++this.#serial });
    this.#unbroken = true;
    this.#skippedFlags.clear();
  }
}
