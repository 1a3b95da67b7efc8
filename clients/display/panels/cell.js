/**
 * The "Scattering matrix" panel: the level, phase and 95 % error bar of each element in the cell
 * under the cursor, with three ratios, and the buttons that move the cursor.
 *
 * The panel has a stream of its own for the cells around the cursor, which carries the service's
 * intervals. Until that stream has a row, the values come from the shared stream in core/scope.js,
 * without error bars. An element that cannot be told from noise is shown only as an upper bound.
 */

import { button, numberBox } from "../core/controls.js";
import { changeDetector, h, setAttributes, setText, throttle } from "../core/dom.js";
import { fixed, NONE } from "../core/format.js";
import { extraAt, intervalText } from "../core/intervals.js";
import * as scope from "../core/scope.js";
import { state } from "../core/state.js";
import { Subscription } from "../core/subscription.js";
import {
  decibels,
  ELEMENTS,
  HH,
  HV,
  offsetOf,
  phase,
  power,
  scaleOf,
  VH,
  VV,
} from "../core/units.js";
import { swatch } from "./legend.js";
import { makePanel } from "./panel.js";

/** @import { CsvTable, Frame } from "../core/types.js" */
/** @import { Numbers } from "../wire.js" */

const { history, matrices } = scope;

/** The digits change at most this often, a pace chosen so that they can be read. */
const REDRAW_MS = 200;
/** Hundredths of a decibel are shown only above this SNR, at which noise is 0.06 dB rms. */
const FINE_SNR_DB = 40;
/** Intervals are costly to send, so the panel asks for a chosen block of this many cells. */
const BLOCK_CELLS = 64;
/** Noise power is exponential, so it passes ln(100,000) times its mean in one cell of 100,000. */
const CLEAR_OF_NOISE_DB = decibels(Math.log(1e5));

/**
 * What is known of one element. The levels are 10 log10 of |S|², and are NaN if they are not known.
 * @typedef {object} Level
 * @property {number} level_db
 * @property {number} low_db
 * @property {number} high_db
 * @property {number} snr_db
 * @property {number} noise_db
 * @property {boolean} buried Whether the element cannot be told from noise.
 */

/**
 * The row that the panel shows, the place of the cursor's cell in it, and that cell's elements.
 * @typedef {{frame: Frame, cell: number, levels: Level[]}} Shown
 */

/**
 * The ratios under the matrix. Each is shown only if the elements that it needs are clear of noise.
 * @type {{name: string, needs: number[], text: (data: Numbers, cell: number) => string}[]}
 */
const RATIOS = [
  {
    name: "cross / co",
    needs: [HV, VH],
    text(data, cell) {
      const [hh, hv, vh, vv] = ELEMENTS.map((_, element) => power(data, cell, element));
      return fixed(decibels(meanOfMeasured(hv, vh) / meanOfMeasured(hh, vv)), 1, "dB");
    },
  },
  {
    name: "vv / hh",
    needs: [HH, VV],
    text: (data, cell) => fixed(decibels(power(data, cell, VV) / power(data, cell, HH)), 2, "dB"),
  },
  {
    name: "∠ vv / hh",
    needs: [HH, VV],
    text: (data, cell) => fixed(phase(data, cell, VV, HH), 1, "°"),
  },
];

/**
 * Returns the mean of two powers, or one of them if the other was not measured.
 * @param {number} a
 * @param {number} b
 */
function meanOfMeasured(a, b) {
  if (Number.isNaN(a)) return b;
  return Number.isNaN(b) ? a : (a + b) / 2;
}

/** Returns the first cell of the block that holds the cursor. */
function blockStart() {
  return BLOCK_CELLS * Math.floor(scope.cursorCell() / BLOCK_CELLS);
}

/**
 * Returns the request for the intervals in the block of cells that starts at `first`.
 * @param {number} first
 */
function blockQuery(first) {
  const { range_m } = history;
  const last = Math.min(first + BLOCK_CELLS, range_m.length) - 1;
  const query = { product: "matrices", interval: "true", rate_hz: 1000 / REDRAW_MS };
  // Each end lies halfway to the next cell, so that rounding cannot lose a cell.
  return {
    ...query,
    ...(first > 0 && { start_m: (range_m[first - 1] + range_m[first]) / 2 }),
    ...(last + 1 < range_m.length && { stop_m: (range_m[last] + range_m[last + 1]) / 2 }),
  };
}

/**
 * Returns what to show: the panel's own row if it has the cursor's cell, or else the shared row.
 * @param {Frame | null} own
 * @param {number} first The cell at which `own` starts.
 * @returns {Shown | null}
 */
function shownRow(own, first) {
  const shared = matrices.frame;
  if (!shared) return null;
  const usable =
    own?.header.settings_id === shared.header.settings_id &&
    own.header.calibration_id === shared.header.calibration_id &&
    first === blockStart();
  const [frame, cell] = usable ? [own, scope.cursorCell() - first] : [shared, scope.cursorCell()];
  const [low, high, snr, noise] = ["low_db", "high_db", "snr_db", "noise_db"].map((name) =>
    extraAt(frame, name, cell),
  );
  const levels = ELEMENTS.map((_, k) => ({
    level_db: decibels(power(frame.data, cell, k)),
    low_db: low[k],
    high_db: high[k],
    snr_db: snr[k],
    noise_db: noise[k],
    buried: Number.isNaN(snr[k]) && !Number.isNaN(noise[k]),
  }));
  return { frame, cell, levels };
}

/**
 * Returns a level on the panel's scale, which is dBsm under a calibration per target.
 * @param {Frame} frame
 * @param {number} level_db
 */
function onScale({ header }, level_db) {
  return scaleOf(header).db(10 ** (level_db / 10));
}

/**
 * Returns the four texts in one element's box.
 * @param {Shown | null} shown
 * @param {number} element
 */
function reading(shown, element) {
  if (!shown || !history.measured[element]) {
    return { level: NONE, units: shown ? "not measured" : "", angle: "", error: "" };
  }
  const { frame, cell, levels } = shown;
  const { level_db, low_db, high_db, snr_db, noise_db, buried } = levels[element];
  const { units } = scaleOf(frame.header);
  if (buried) {
    const most_db = Number.isNaN(high_db) ? noise_db + CLEAR_OF_NOISE_DB : high_db;
    const level = `< ${fixed(onScale(frame, most_db), 0)}`;
    return { level, units, angle: "", error: "under the noise" };
  }
  return {
    level: fixed(onScale(frame, level_db), snr_db > FINE_SNR_DB ? 2 : 1),
    units,
    angle: fixed(phase(frame.data, cell, element), 1, "°"),
    error: `${intervalText(level_db, low_db, high_db)} · SNR ${fixed(snr_db, 0, "dB")}`,
  };
}

/**
 * Returns the box of one element of the matrix.
 * @param {string} name
 */
function elementBox(name) {
  const level = h("b");
  const units = h("small");
  const angle = h("span");
  const error = h("small");
  const head = h("div", {}, h("span", {}, swatch(name), name), angle);
  return {
    element: h("div", { "data-element": name }, head, h("div", {}, level, units), error),
    /**
     * @param {ReturnType<typeof reading>} texts
     * @param {boolean} buried
     */
    show(texts, buried) {
      setText(level, texts.level);
      setText(units, texts.units);
      setText(angle, texts.angle);
      setText(error, texts.error);
      setAttributes(level, { class: buried ? "muted" : "" });
    },
  };
}

/** @param {HTMLElement} rangeBox */
function cursorControls(rangeBox) {
  const steps = h(
    "div",
    { class: "segments" },
    button("‹", () => scope.moveCursor(-1), { "aria-label": "Nearer cell" }),
    button("›", () => scope.moveCursor(1), { "aria-label": "Farther cell" }),
    button("Peak", () => scope.findPeak(false), { "aria-label": "Strongest echo" }),
    button("Next", () => scope.findPeak(true), { "aria-label": "Next echo" }),
  );
  return h("div", { class: "row" }, h("label", { class: "pair" }, "Cursor", rangeBox, "m"), steps);
}

/**
 * @param {Shown | null} shown
 * @returns {CsvTable | null}
 */
function csvTable(shown) {
  if (!shown) return null;
  const { frame, cell, levels } = shown;
  const { column } = scaleOf(frame.header);
  const values = [`level_${column}`, "phase_deg", "real", "imaginary", "snr_db", "error_db"];
  return {
    columns: ["range_m", "element", ...values, `low_${column}`, `high_${column}`],
    rows: levels.map(({ level_db, low_db, high_db, snr_db }, k) => [
      history.range_m[scope.cursorCell()],
      ELEMENTS[k],
      onScale(frame, level_db),
      phase(frame.data, cell, k),
      ...frame.data.subarray(offsetOf(cell, k), offsetOf(cell, k + 1)),
      snr_db,
      high_db - level_db,
      onScale(frame, low_db),
      onScale(frame, high_db),
    ]),
  };
}

export function cellPanel() {
  const range = numberBox("Cursor range (m)", scope.setCursor);
  const boxes = ELEMENTS.map(elementBox);
  const ratios = RATIOS.map((ratio) => ({ ...ratio, value: h("dd") }));
  const withIntervals = new Subscription();
  /** The cell at which the block of `withIntervals` starts. */
  let firstCell = 0;
  const viewChanged = changeDetector();
  const due = throttle(REDRAW_MS);

  function draw() {
    const { frame, condition } = matrices;
    const cell = scope.cursorCell();
    range.show(frame ? history.range_m[cell].toFixed(scope.rangeDigits()) : "");
    if (!viewChanged(state.cursor_m, history.epoch, condition.kind) && !due()) return;
    const shown = shownRow(withIntervals.frame, firstCell);
    for (const [element, box] of boxes.entries()) {
      box.show(reading(shown, element), shown?.levels[element].buried ?? false);
    }
    for (const { text, value, needs } of ratios) {
      const clear = shown && needs.every((element) => !shown.levels[element].buried);
      setText(value, clear ? text(shown.frame.data, shown.cell) : NONE);
    }
    return undefined;
  }

  const listed = ratios.map(({ name, value }) => h("div", {}, h("dt", {}, name), value));
  return makePanel({
    name: "cell",
    title: "Scattering matrix",
    views: ["live", "calibration"],
    body: [
      cursorControls(range.element),
      h("div", { class: "matrix" }, ...boxes.map((box) => box.element)),
      h("dl", { class: "ratios" }, ...listed),
    ],
    subscription: () => matrices,
    watch(onScreen) {
      // A held display opens no stream, so it keeps the block that it has.
      if (!state.held) firstCell = blockStart();
      withIntervals.want(history.range_m.length ? blockQuery(firstCell) : null, onScreen);
      return true;
    },
    draw,
    csvTable: () => csvTable(shownRow(withIntervals.frame, firstCell)),
  });
}
