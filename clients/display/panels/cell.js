/**
 * The "Scattering matrix" panel: the level, phase and 95 % error bar of each element in the cell
 * under the cursor, with three ratios, and the buttons that move the cursor.
 *
 * The values come from the shared stream of matrices in core/scope.js. core/uncertainty.js gives
 * the error bars. An element that cannot be told from noise is shown only as an upper bound.
 */

import { button, numberBox } from "../core/controls.js";
import { changeDetector, h, setAttributes, setText, throttle } from "../core/dom.js";
import { fixed, NONE } from "../core/format.js";
import * as scope from "../core/scope.js";
import { state } from "../core/state.js";
import { Subscription } from "../core/subscription.js";
import { uncertainties } from "../core/uncertainty.js";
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
/** @import { Uncertainty } from "../core/uncertainty.js" */
/** @import { Numbers } from "../wire.js" */

const { history, matrices } = scope;

/** The digits change at most this often, a pace chosen so that they can be read. */
const REDRAW_MS = 200;
/** Hundredths of a decibel are shown only above this SNR, at which noise is 0.06 dB rms. */
const FINE_SNR_DB = 40;
/** The noise floor changes slowly and is costly to send, so it has a slow stream of its own. */
const NOISE_RATE_HZ = 1;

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

/** @param {Uncertainty} uncertainty */
function errorText({ error_db, snr_db }) {
  const error = Number.isNaN(error_db) ? "unknown" : fixed(error_db, error_db < 1 ? 2 : 1, "dB");
  return `± ${error} · SNR ${fixed(snr_db, 0, "dB")}`;
}

/**
 * Returns the four texts in one element's box.
 * @param {Frame | null} frame
 * @param {number} cell
 * @param {number} element
 * @param {Uncertainty} uncertainty
 */
function reading(frame, cell, element, uncertainty) {
  if (!frame || !history.measured[element]) {
    return { level: NONE, units: frame ? "not measured" : "", angle: "", error: "" };
  }
  const { db, units } = scaleOf(frame.header);
  if (uncertainty.buried) {
    const level = `< ${fixed(db(uncertainty.floor), 0)}`;
    return { level, units, angle: "", error: "under the noise" };
  }
  return {
    level: fixed(db(power(frame.data, cell, element)), uncertainty.snr_db > FINE_SNR_DB ? 2 : 1),
    units,
    angle: fixed(phase(frame.data, cell, element), 1, "°"),
    error: errorText(uncertainty),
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
 * @param {Frame | null} withNoise
 * @returns {CsvTable | null}
 */
function csvTable(withNoise) {
  const { frame } = matrices;
  if (!frame) return null;
  const cell = scope.cursorCell();
  const errors = uncertainties(frame, withNoise, cell);
  const { db, column } = scaleOf(frame.header);
  const values = [`level_${column}`, "phase_deg", "real", "imaginary", "snr_db", "error_db"];
  return {
    columns: ["range_m", "element", ...values],
    rows: ELEMENTS.map((name, k) => [
      history.range_m[cell],
      name,
      db(power(frame.data, cell, k)),
      phase(frame.data, cell, k),
      ...frame.data.subarray(offsetOf(cell, k), offsetOf(cell, k + 1)),
      errors[k].snr_db,
      errors[k].error_db,
    ]),
  };
}

export function cellPanel() {
  const range = numberBox("Cursor range (m)", scope.setCursor);
  const boxes = ELEMENTS.map(elementBox);
  const ratios = RATIOS.map((ratio) => ({ ...ratio, value: h("dd") }));
  const withNoise = new Subscription();
  const viewChanged = changeDetector();
  const due = throttle(REDRAW_MS);

  function draw() {
    const { frame, condition } = matrices;
    const cell = scope.cursorCell();
    range.show(frame ? history.range_m[cell].toFixed(scope.rangeDigits()) : "");
    if (!viewChanged(state.cursor_m, history.epoch, condition.kind) && !due()) return;
    const errors = frame ? uncertainties(frame, withNoise.frame, cell) : [];
    for (const [element, box] of boxes.entries()) {
      box.show(reading(frame, cell, element, errors[element]), errors[element]?.buried);
    }
    for (const { text, value, needs } of ratios) {
      const clear = frame && needs.every((element) => !errors[element].buried);
      setText(value, clear ? text(frame.data, cell) : NONE);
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
      withNoise.want({ product: "matrices", snr: "true", rate_hz: NOISE_RATE_HZ }, onScreen);
      return true;
    },
    draw,
    csvTable: () => csvTable(withNoise.frame),
  });
}
