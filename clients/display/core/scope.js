/**
 * The controls that the live panels share, as on an oscilloscope: the range cursor, the gate, the
 * zoom and the levels. This module also owns the one stream of `matrices` that feeds those panels,
 * and its history.
 *
 * At a radar's first frame, the cursor and the gate go to the clearest echo, and the levels are set
 * to fit. All of this changes only what this user sees, and never the radar's processing.
 */

import { archiveInterval, backfill } from "./backfill.js";
import { changeDetector } from "./dom.js";
import { decimals } from "./format.js";
import { History } from "./history.js";
import { change, currentRadar, state } from "./state.js";
import { affordableRate, Subscription } from "./subscription.js";
import { MATRIX_BYTES, MATRIX_LENGTH, nearest, scaleOf, stepOf, totalPower } from "./units.js";

/** @import { Frame, Pair } from "./types.js" */

// Every value here is chosen for a useful first picture. None of them changes a measured number.

/** The time spans that the waterfall offers. */
export const SPANS_S = [15, 60, 600, 3600, 86400];
/** The automatic time span is the shortest that holds this many rows. */
const FEWEST_ROWS = 20;
/** Faster than this, the eye gains nothing. */
const FASTEST_HZ = 40;
/** The automatic gate reaches this many resolution cells to each side, to hold a main lobe. */
const GATE_CELLS = 4;
/** The noise near a peak is the lower quartile of this many resolution cells to each side. */
const NOISE_CELLS = 32;
/** A peak counts as an echo if its power is this many times that noise, which is 15 dB. */
const ECHO_OVER_NOISE = 30;
/** The first zoom shows twice the range of the farthest echo, and at least this many cells. */
const FIRST_ZOOM_CELLS = 64;
const NARROWEST_ZOOM_CELLS = 4;
const NARROWEST_GATE_CELLS = 2;
/** Automatic levels are multiples of this. */
const LEVEL_STEP_DB = 10;
/** The top level rises only once the peak passes it by this much, so that the axis keeps still. */
const LEVEL_HYSTERESIS_DB = 3;
// The automatic levels reach down past the noise, but cover no less and no more than this.
const LEAST_DEPTH_DB = 70;
const MOST_DEPTH_DB = 140;
export const history = new History();
export const matrices = new Subscription(onFrame);
const scaleChanged = changeDetector();

/**
 * Keeps the stream of matrices and its history up to date. main.js calls this on every render.
 * @param {boolean} onScreen
 */
export function watchMatrices(onScreen) {
  const cells = currentRadar()?.range_m.count ?? 0;
  matrices.want(
    { product: "matrices", rate_hz: affordableRate(MATRIX_BYTES * cells, FASTEST_HZ) },
    onScreen,
  );
  if (!matrices.frame) history.clear();
  backfill(history, matrices.frame, timeSpan());
}

/**
 * Adds a frame to the history, and sets whatever is automatic.
 * @param {Frame} frame
 */
function onFrame(frame) {
  history.add(frame, timeSpan());
  if (state.cursor_m === null) showFirstPicture();
  if (scaleChanged(frame.header.radar, frame.header.scale)) state.autoLevels = true;
  if (state.autoLevels) followLevels(frame, history.looks.length === 1);
}

/** Returns how many seconds the waterfall covers: the user's choice, or one that suits the rate. */
export function timeSpan() {
  if (state.span_s) return state.span_s;
  const interval_s = Math.max(matrices.interval_s, archiveInterval());
  return SPANS_S.find((span_s) => span_s > FEWEST_ROWS * interval_s) ?? Math.max(...SPANS_S);
}

/** Returns the history's rows within the time span, oldest first, with ages to a microsecond. */
export function rowsInView() {
  const now_s = matrices.frame?.time_s ?? 0;
  const span_s = timeSpan();
  const rows = history.rows.filter(({ time_s }) => now_s - time_s <= span_s);
  return rows.map((row) => ({ ...row, age_s: Math.round(1e6 * (now_s - row.time_s)) / 1e6 }));
}

/** Returns the peaks that stand clear of the noise, strongest first, or else the strongest peak. */
function echoes() {
  const data = matrices.frame?.data ?? new Float32Array(0);
  const powers = Float64Array.from({ length: data.length / MATRIX_LENGTH }, (_, cell) =>
    totalPower(data, cell),
  );
  const nearCells = NOISE_CELLS * (currentRadar()?.processing.padding ?? 1);
  const peaks = [...powers.keys()]
    // At range zero and before it, there is only the radar's own leakage.
    .filter((k) => k > 0 && history.range_m[k] > 0)
    .filter((k) => powers[k] > 0 && !(powers[k - 1] > powers[k] || powers[k + 1] >= powers[k]))
    .sort((a, b) => powers[b] - powers[a])
    .map((cell) => {
      // A range law makes the noise uneven, so it is taken near each peak.
      const near = powers.slice(Math.max(0, cell - nearCells), cell + nearCells).sort();
      return { cell, contrast: powers[cell] / near[Math.floor(near.length / 4)] };
    });
  const clear = peaks.filter(({ contrast }) => contrast > ECHO_OVER_NOISE);
  return clear.length ? clear : peaks.slice(0, 1);
}

/** Puts the cursor and the gate on the clearest echo, and zooms in if every echo is near. */
function showFirstPicture() {
  const found = echoes();
  const { range_m } = history;
  if (!found.length) return;
  const clearest = found.reduce((a, b) => (b.contrast > a.contrast ? b : a));
  const last = found.reduce((farthest, { cell }) => Math.max(farthest, 2 * cell), FIRST_ZOOM_CELLS);
  const zoom_m = /** @type {Pair} */ ([range_m[0], range_m[last]]);
  change({ cursor_m: range_m[clearest.cell], zoom_m: last < range_m.length / 2 ? zoom_m : null });
  gateCursor();
}

/**
 * Fits the levels to the cells in view. The top follows the peak only upwards, so that the picture
 * keeps still.
 * @param {Frame} frame
 * @param {boolean} force Whether to fit the levels even if the peak has not risen.
 */
function followLevels({ header, data }, force) {
  const { db } = scaleOf(header);
  const [first, last] = cellsInView();
  const powers = Float64Array.from({ length: last + 1 - first }, (_, k) =>
    totalPower(data, first + k),
  );
  const peak_db = db(powers.reduce((a, b) => Math.max(a, b)));
  if (!Number.isFinite(peak_db)) return;
  if (!force && peak_db < state.levels_db[1] + LEVEL_HYSTERESIS_DB) return;
  const top = LEVEL_STEP_DB * Math.ceil(peak_db / LEVEL_STEP_DB);
  // The level under which the weakest eighth of the cells lie stands for the noise floor.
  const sorted = powers.filter((value) => value > 0).sort();
  const noise_db = db(sorted[Math.floor(sorted.length / 8)]);
  const floor = LEVEL_STEP_DB * (Math.floor(noise_db / LEVEL_STEP_DB) - 1);
  const bottom = Math.max(top - MOST_DEPTH_DB, Math.min(top - LEAST_DEPTH_DB, floor));
  change({ levels_db: [bottom, top] });
}
/** Turns automatic levels on, and fits them at once. */
export function autoscale() {
  change({ autoLevels: true });
  if (matrices.frame) followLevels(matrices.frame, true);
}

/**
 * Returns the ranges of the radar's first and last cells.
 * @returns {Pair}
 */
export function wholeRange() {
  const { first, last } = currentRadar()?.range_m ?? { first: 0, last: 1 };
  return [first, last > first ? last : first + 1];
}

export function rangeInView() {
  return state.zoom_m ?? wholeRange();
}

/** Returns the first and the last cell in view, with one to spare at each side. */
export function cellsInView(range_m = history.range_m) {
  const [from, to] = rangeInView();
  const step = stepOf(range_m);
  return [nearest(range_m, from - step), nearest(range_m, to + step)];
}

export function cursorCell(range_m = history.range_m) {
  return nearest(range_m, state.cursor_m ?? 0);
}

function cellSize() {
  const [first, last] = wholeRange();
  return (last - first) / Math.max(1, (currentRadar()?.range_m.count ?? 1) - 1);
}

/** Returns how many decimals tell the ranges of neighbouring cells apart. */
export function rangeDigits() {
  return decimals(cellSize());
}

/**
 * Zooms to a span, which is moved to lie within the radar's range. Null shows the whole range.
 * @param {Pair | null} range_m
 */
export function zoomTo(range_m) {
  const [first, last] = wholeRange();
  const width = range_m
    ? Math.max(range_m[1] - range_m[0], NARROWEST_ZOOM_CELLS * cellSize())
    : Infinity;
  if (!range_m || width >= last - first) return change({ zoom_m: null });
  const from = Math.max(first, Math.min(last - width, (range_m[0] + range_m[1] - width) / 2));
  change({ zoom_m: [from, from + width] });
}

/**
 * Zooms about the cursor.
 * @param {number} factor The new width over the old one, so a factor below 1 zooms in.
 */
export function zoomBy(factor) {
  const [from, to] = rangeInView();
  const about = Math.max(from, Math.min(to, state.cursor_m ?? from));
  zoomTo([about + (from - about) * factor, about + (to - about) * factor]);
}

/**
 * Puts the cursor on the nearest cell, and moves the view if that cell is outside it.
 * @param {number} range_m
 */
export function setCursor(range_m) {
  if (!matrices.frame) return;
  const cursor_m = history.range_m[nearest(history.range_m, range_m)];
  const [from, to] = rangeInView();
  const half = (to - from) / 2;
  if (cursor_m < from || cursor_m > to) zoomTo([cursor_m - half, cursor_m + half]);
  change({ cursor_m });
}

/** @param {number} cells */
export function moveCursor(cells) {
  setCursor((state.cursor_m ?? 0) + cells * cellSize());
}

/**
 * Puts the cursor on an echo in view.
 * @param {boolean} next Whether to take the next weaker echo, instead of the strongest.
 */
export function findPeak(next) {
  const [from, to] = rangeInView();
  const { range_m } = history;
  const cells = echoes()
    .map(({ cell }) => cell)
    .filter((cell) => range_m[cell] >= from && range_m[cell] <= to);
  const here = next ? cells.indexOf(cursorCell()) : -1;
  if (cells.length) setCursor(range_m[cells[(here + 1) % cells.length]]);
}

/**
 * Sets the gate, which is widened if it is too narrow to hold a cell.
 * @param {Pair} range_m The gate's two ends, in either order.
 */
export function setGate(range_m) {
  const [first, last] = wholeRange();
  const from = Math.max(first, Math.min(...range_m, last - NARROWEST_GATE_CELLS * cellSize()));
  const to = Math.min(last, Math.max(...range_m, from + NARROWEST_GATE_CELLS * cellSize()));
  const digits = rangeDigits();
  change({ gate_m: [Number(from.toFixed(digits)), Number(to.toFixed(digits))] });
}

/** Puts the gate round the cursor. */
export function gateCursor() {
  const half = GATE_CELLS * cellSize() * (currentRadar()?.processing.padding ?? 1);
  if (state.cursor_m !== null) setGate([state.cursor_m - half, state.cursor_m + half]);
}
