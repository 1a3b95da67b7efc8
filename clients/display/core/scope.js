/** The stream of matrices that most panels share, and the cursor, gate, zoom and levels on it. */

import { changes } from "./dom.js";
import { affordableRate, Feed } from "./feed.js";
import { decimals } from "./format.js";
import { History } from "./history.js";
import { followPast, pastInterval } from "./past.js";
import { change, currentRadar, state } from "./state.js";
import { nearest, scaleOf, span, stepOf } from "./units.js";

/** @import { Frame, Pair } from "./types.js" */

export const SPANS_S = [15, 60, 600, 3600, 86400];
const FASTEST_HZ = 40;
const GATE_CELLS = 4;
const NOISE_CELLS = 32;
const ECHO_OVER_NOISE = 30;

export const history = new History();
export const matrices = new Feed(take);
const restarted = changes();

/** @param {boolean} onScreen */
export function watchMatrices(onScreen) {
  const cells = currentRadar()?.range_m.count ?? 0;
  matrices.want({ product: "matrices", rate_hz: affordableRate(32 * cells, FASTEST_HZ) }, onScreen);
  if (!matrices.frame) history.clear();
  followPast(history, matrices.frame, timeSpan());
}

/** @param {Frame} frame */
function take(frame) {
  history.add(frame, timeSpan());
  if (state.cursor_m === null) frameEchoes();
  if (restarted(frame.header.radar, frame.header.scale)) state.autoLevels = true;
  if (state.autoLevels) followLevels(frame, history.looks.length === 1);
}

export function timeSpan() {
  return (
    state.span_s ||
    (SPANS_S.find((span_s) => span_s > 20 * Math.max(matrices.interval_s, pastInterval())) ?? 86400)
  );
}

/** The history within the time span, oldest first, with each row's age at the newest frame. */
export function rowsInView() {
  const [now_s, span_s] = [matrices.frame?.time_s ?? 0, timeSpan()];
  const rows = history.rows.filter(({ time_s }) => now_s - time_s <= span_s);
  return rows.map((row) => ({ ...row, age_s: Math.round(1e6 * (now_s - row.time_s)) / 1e6 }));
}

/** The peaks that stand clear of the noise round them, strongest first; at least one. */
function echoes() {
  const data = matrices.frame?.data ?? new Float32Array(0);
  const spans = Float64Array.from({ length: data.length / 8 }, (_, cell) => span(data, cell));
  const reach = NOISE_CELLS * (currentRadar()?.processing.padding ?? 1);
  const peaks = [...spans.keys()]
    // At range zero and before it, there is only the radar's own leakage.
    .filter((k) => k > 0 && history.range_m[k] > 0)
    .filter((k) => spans[k] > 0 && !(spans[k - 1] > spans[k] || spans[k + 1] >= spans[k]))
    .sort((a, b) => spans[b] - spans[a])
    .map((cell) => {
      // A range law makes the noise uneven, so it is taken near each peak.
      const near = spans.slice(Math.max(0, cell - reach), cell + reach).sort();
      return { cell, contrast: spans[cell] / near[near.length >> 2] };
    });
  const clear = peaks.filter(({ contrast }) => contrast > ECHO_OVER_NOISE);
  return clear.length ? clear : peaks.slice(0, 1);
}

/** A radar's first picture: the cursor and the gate on the clearest echo, the rest in view. */
function frameEchoes() {
  const [found, { range_m }] = [echoes(), history];
  if (!found.length) return;
  const clearest = found.reduce((a, b) => (b.contrast > a.contrast ? b : a));
  const last = found.reduce((farthest, { cell }) => Math.max(farthest, 2 * cell), 64);
  const zoom_m = /** @type {Pair} */ ([range_m[0], range_m[last]]);
  change({ cursor_m: range_m[clearest.cell], zoom_m: last < range_m.length / 2 ? zoom_m : null });
  gateCursor();
}

/**
 * The top follows the peak upwards only, so that the picture keeps still.
 * @param {Frame} frame
 * @param {boolean} afresh
 */
function followLevels({ header, data }, afresh) {
  const { db } = scaleOf(header);
  const [first, last] = cellsInView();
  const spans = Float64Array.from({ length: last + 1 - first }, (_, k) => span(data, first + k));
  const peak_db = db(spans.reduce((a, b) => Math.max(a, b)));
  if (!Number.isFinite(peak_db) || (!afresh && peak_db < state.levels_db[1] + 3)) return;
  const top = 10 * Math.ceil(peak_db / 10);
  const sorted = spans.filter((value) => value > 0).sort();
  const floor = 10 * Math.floor(db(sorted[sorted.length >> 3]) / 10) - 10;
  change({ levels_db: [Math.max(top - 140, Math.min(top - 70, floor)), top] });
}

export function autoscale() {
  change({ autoLevels: true });
  if (matrices.frame) followLevels(matrices.frame, true);
}

/** @returns {Pair} */
export function wholeRange() {
  const { first, last } = currentRadar()?.range_m ?? { first: 0, last: 1 };
  return [first, last > first ? last : first + 1];
}

export function rangeInView() {
  return state.zoom_m ?? wholeRange();
}

/** The first and the last, with one to spare at each side. */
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

export function rangeDigits() {
  return decimals(cellSize());
}

/** @param {Pair | null} range_m Moved and cut to lie within the radar's reach. */
export function zoomTo(range_m) {
  const [first, last] = wholeRange();
  const width = range_m ? Math.max(range_m[1] - range_m[0], 4 * cellSize()) : Infinity;
  if (!range_m || width >= last - first) return change({ zoom_m: null });
  const from = Math.max(first, Math.min(last - width, (range_m[0] + range_m[1] - width) / 2));
  change({ zoom_m: [from, from + width] });
}

/** @param {number} factor About the cursor; below 1 zooms in. */
export function zoomBy(factor) {
  const [from, to] = rangeInView();
  const about = Math.max(from, Math.min(to, state.cursor_m ?? from));
  zoomTo([about + (from - about) * factor, about + (to - about) * factor]);
}

/** @param {number} range_m The view follows if it is outside. */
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

/** @param {boolean} next The next weaker echo in view, rather than the strongest. */
export function findPeak(next) {
  const [from, to] = rangeInView();
  const { range_m } = history;
  const cells = echoes()
    .map(({ cell }) => cell)
    .filter((cell) => range_m[cell] >= from && range_m[cell] <= to);
  const here = next ? cells.indexOf(cursorCell()) : -1;
  if (cells.length) setCursor(range_m[cells[(here + 1) % cells.length]]);
}

/** @param {Pair} range_m In either order; widened to hold a cell. */
export function setGate(range_m) {
  const [first, last] = wholeRange();
  const from = Math.max(first, Math.min(...range_m, last - 2 * cellSize()));
  const to = Math.min(last, Math.max(...range_m, from + 2 * cellSize()));
  const digits = rangeDigits();
  change({ gate_m: [Number(from.toFixed(digits)), Number(to.toFixed(digits))] });
}

export function gateCursor() {
  const half = GATE_CELLS * cellSize() * (currentRadar()?.processing.padding ?? 1);
  if (state.cursor_m !== null) setGate([state.cursor_m - half, state.cursor_m + half]);
}
