/** Fills the waterfall and the cell's history from the archive, for the time before they began. */

import { flagsOf, reach, readArchive, seriesList } from "./archive.js";
import { changes } from "./dom.js";
import { change } from "./state.js";
import { nearest, stepOf } from "./units.js";

/** @import { Rows } from "./archive.js" */
/** @import { History, Row } from "./history.js" */
/** @import { Frame } from "./types.js" */

const PRODUCTS = ["matrices", "power"];
const ALL_CELLS = 1 << 20;

const other = changes();
let asked = 0;

/** The most frequent series of profiles, if the radar keeps any. */
function profiles() {
  const found = (seriesList().value ?? []).filter(
    ({ product, running }) => running && PRODUCTS.includes(product ?? ""),
  );
  return found.toSorted((a, b) => (a.every_s ?? 0) - (b.every_s ?? 0)).at(0);
}

/** The time from one archived profile to the next, which the time span should suit; or 0. */
export function pastInterval() {
  return profiles()?.every_s ?? 0;
}

/**
 * @param {History} history
 * @param {Frame | null} frame The newest.
 * @param {number} span_s
 */
export async function followPast(history, frame, span_s) {
  const series = frame ? profiles() : undefined;
  if (!other(history.begun, series?.name, span_s)) return;
  const turn = ++asked;
  if (!frame || !series) return;
  const [start, points] = [Math.max(0, frame.time_s - span_s), history.capacity];
  const query = { start, stop: frame.time_s, points, cells: ALL_CELLS };
  // The live picture does without. The archive's own view says what is wrong.
  const rows = await readArchive(series.name, query).catch(() => null);
  if (!rows || turn !== asked) return;
  history.precede(madeAlike(rows, frame, history.range_m, span_s / points), span_s, series.every_s);
  change();
}

/**
 * The rows with this frame's calibration and settings, on its cells.
 * @param {Rows} rows
 * @param {Frame} frame
 * @param {Float64Array} range_m
 * @param {number} step_s
 * @returns {Row[]}
 */
function madeAlike(rows, { header }, range_m, step_s) {
  const { time_s, sequence, setup, [rows.product ?? ""]: product } = rows.arrays;
  if (!product || !PRODUCTS.includes(rows.product ?? "")) return [];
  const own_m = rows.axes.range_m.values ?? [];
  const half_m = 0.501 * Math.abs(own_m.length > 1 ? stepOf(own_m) : stepOf(range_m));
  const cells = Array.from(range_m, (at) => {
    const cell = nearest(own_m, at);
    return Math.abs(own_m[cell] - at) <= half_m ? cell : -1;
  });
  const phaseless = rows.product === "power";
  const alike = (/** @type {number} */ row) => {
    const made = rows.setups[setup.data[row]];
    const keys = /** @type {const} */ (["calibration_id", "settings_id", "scale", "simulated"]);
    return keys.every((key) => made[key] === header[key]);
  };
  return [...time_s.data.keys()].filter(alike).map((row) => {
    const data = new Float32Array(8 * range_m.length).fill(Number.NaN);
    for (const [to, from] of cells.entries()) {
      for (let element = 0; element < 4 && from >= 0; element++) {
        const [at, k] = [8 * to + 2 * element, 4 * (row * own_m.length + from) + element];
        data[at] = phaseless ? Math.sqrt(product.data[k]) : product.data[2 * k];
        data[at + 1] = phaseless ? 0 : product.data[2 * k + 1];
      }
    }
    const since_s = time_s.data[row] - time_s.data[row - 1];
    const follows = since_s <= reach(rows, row, step_s) && alike(row - 1);
    const place = { time_s: time_s.data[row], sequence: sequence.data[row], serial: 0 };
    return { ...place, data, flags: flagsOf(rows, row), follows, phaseless, archived: true };
  });
}
