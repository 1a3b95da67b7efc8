/**
 * Fills the waterfall and the cell's history from the archive, for the time before the page opened.
 *
 * core/scope.js calls `backfill` on every render. Only archived rows with the live frame's
 * calibration and settings are used, because levels that were made differently must not share a
 * picture.
 */

import { flagsOf, longestStep, readArchive, seriesList } from "./archive.js";
import { changeDetector } from "./dom.js";
import { change } from "./state.js";
import { ELEMENTS, MATRIX_LENGTH, nearest, offsetOf, stepOf } from "./units.js";

/** @import { Numbers } from "../wire.js" */
/** @import { Rows } from "./archive.js" */
/** @import { History, Row } from "./history.js" */
/** @import { Frame } from "./types.js" */

/** The products from which a waterfall can be drawn. */
const PRODUCTS = ["matrices", "power"];
/** Asking for more cells than any radar has gets them all, and leaves out the extras. */
const ALL_CELLS = 1 << 20;
/** A live cell takes an archived one within half a cell. The excess allows for rounding. */
const HALF_CELL = 0.501;
const SETUP_KEYS = /** @type {const} */ (["calibration_id", "settings_id", "scale", "simulated"]);

const inputsChanged = changeDetector();
let lastRequested = 0;

/** Returns the most frequent series of profiles that the radar is archiving, if there is one. */
function profileSeries() {
  const found = (seriesList().value ?? []).filter(
    ({ product, running }) => running && PRODUCTS.includes(product ?? ""),
  );
  return found.toSorted((a, b) => (a.every_s ?? 0) - (b.every_s ?? 0)).at(0);
}

/** Returns the time from one archived profile to the next, or 0 if none are archived. */
export function archiveInterval() {
  return profileSeries()?.every_s ?? 0;
}

/**
 * Fetches the past for the history, if it has restarted or the time span has changed.
 * @param {History} history
 * @param {Frame | null} frame The newest live frame.
 * @param {number} span_s
 */
export async function backfill(history, frame, span_s) {
  const series = frame ? profileSeries() : undefined;
  if (!inputsChanged(history.restarts, series?.name, span_s)) return;
  const requestNumber = ++lastRequested;
  if (!frame || !series) return;
  const start = Math.max(0, frame.time_s - span_s);
  const points = history.capacity;
  const query = { start, stop: frame.time_s, points, cells: ALL_CELLS };
  // After a failure the waterfall just has no past. The archive view reports what is wrong.
  const rows = await readArchive(series.name, query).catch(() => null);
  if (!rows || requestNumber !== lastRequested) return;
  history.backfill(
    matchingRows(rows, frame, history.range_m, span_s / points),
    span_s,
    series.every_s,
  );
  change();
}

/**
 * Returns the archived rows that have the live frame's setup, as rows of the history.
 * @param {Rows} rows
 * @param {Frame} frame
 * @param {Float64Array} range_m The ranges of the live cells.
 * @param {number} bin_s The width of the bins into which the rows may have been thinned.
 * @returns {Row[]}
 */
function matchingRows(rows, { header }, range_m, bin_s) {
  const { time_s, sequence, setup, [rows.product ?? ""]: product } = rows.arrays;
  if (!product || !PRODUCTS.includes(rows.product ?? "")) return [];
  const cells = archivedCells(rows.axes.range_m.values ?? [], range_m);
  const phaseless = rows.product === "power";
  const matches = (/** @type {number} */ row) =>
    SETUP_KEYS.every((key) => rows.setups[setup.data[row]][key] === header[key]);
  const rowLength = product.data.length / time_s.data.length;
  return [...time_s.data.keys()].filter(matches).map((row) => {
    const values = product.data.subarray(row * rowLength, (row + 1) * rowLength);
    const since_s = time_s.data[row] - time_s.data[row - 1];
    return {
      time_s: time_s.data[row],
      sequence: sequence.data[row],
      serial: 0,
      data: onLiveCells(values, cells, phaseless),
      flags: flagsOf(rows, row),
      follows: since_s <= longestStep(rows, row, bin_s) && matches(row - 1),
      phaseless,
      archived: true,
    };
  });
}

/**
 * Returns the index of the archived cell that covers each live cell, or -1 where none does.
 * @param {number[]} archived_m
 * @param {Float64Array} live_m
 */
function archivedCells(archived_m, live_m) {
  const half_m = HALF_CELL * Math.abs(stepOf(archived_m.length > 1 ? archived_m : live_m));
  return Array.from(live_m, (range_m) => {
    const cell = nearest(archived_m, range_m);
    return Math.abs(archived_m[cell] - range_m) <= half_m ? cell : -1;
  });
}

/**
 * Returns one archived row as complex matrices on the live cells, with NaN where it has none.
 * @param {Numbers} values
 * @param {number[]} cells
 * @param {boolean} phaseless Whether the values are powers, whose roots become real amplitudes.
 */
function onLiveCells(values, cells, phaseless) {
  const data = new Float32Array(MATRIX_LENGTH * cells.length).fill(Number.NaN);
  for (const [to, from] of cells.entries()) {
    if (from < 0) continue;
    for (const element of ELEMENTS.keys()) {
      const at = offsetOf(to, element);
      const k = ELEMENTS.length * from + element;
      data[at] = phaseless ? Math.sqrt(values[k]) : values[2 * k];
      data[at + 1] = phaseless ? 0 : values[2 * k + 1];
    }
  }
  return data;
}
