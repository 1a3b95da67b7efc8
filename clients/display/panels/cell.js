/** The scattering matrix of the cell under the cursor. */

import { certainty } from "../core/certainty.js";
import { button, numberBox } from "../core/controls.js";
import { changes, every, h, setAttributes, setText } from "../core/dom.js";
import { Feed } from "../core/feed.js";
import { fixed, NONE } from "../core/format.js";
import * as scope from "../core/scope.js";
import { state } from "../core/state.js";
import { decibels, ELEMENTS, phase, power, scaleOf } from "../core/units.js";
import { swatch } from "./legend.js";
import { makePanel } from "./panel.js";

/** @import { Numbers } from "../wire.js" */

const { history, matrices } = scope;

/** @type {Record<string, (data: Numbers, cell: number) => string>} */
const RATIOS = {
  "cross / co": (data, cell) => {
    const [hh, hv, vh, vv] = ELEMENTS.map((_, element) => power(data, cell, element));
    return fixed(decibels(mean(hv, vh) / mean(hh, vv)), 1, "dB");
  },
  "vv / hh": (data, cell) => fixed(decibels(power(data, cell, 3) / power(data, cell, 0)), 2, "dB"),
  "∠ vv / hh": (data, cell) => fixed(phase(data, cell, 3, 0), 1, "°"),
};

/**
 * Of those that were measured.
 * @param {number} a
 * @param {number} b
 */
function mean(a, b) {
  return Number.isNaN(a) ? b : Number.isNaN(b) ? a : (a + b) / 2;
}

/**
 * @param {number} error_db
 * @param {number} snr_db
 */
function doubtText(error_db, snr_db) {
  const error = Number.isNaN(error_db)
    ? "± unknown"
    : `± ${fixed(error_db, error_db < 1 ? 2 : 1, "dB")}`;
  return `${error} · SNR ${fixed(snr_db, 0, "dB")}`;
}

export function cellPanel() {
  const range = numberBox("Cursor range (m)", scope.setCursor);
  const boxes = ELEMENTS.map(() => ({
    level: h("b"),
    units: h("small"),
    angle: h("span"),
    doubt: h("small"),
  }));
  const matrix = boxes.map(({ level, units, angle, doubt }, element) => {
    const name = ELEMENTS[element];
    const head = h("div", {}, h("span", {}, swatch(name), name), angle);
    return h("div", { "data-element": name }, head, h("div", {}, level, units), doubt);
  });
  const ratios = Object.entries(RATIOS).map(([name, text]) => ({
    name,
    text,
    needs: name.startsWith("cross") ? [1, 2] : [0, 3],
    value: h("dd"),
  }));
  // Noise changes slowly, and is costly to send with every frame.
  const noisy = new Feed();
  const [moved, due] = [changes(), every(200)];

  function draw() {
    const { frame, condition } = matrices;
    const cell = scope.cursorCell();
    range.show(frame ? history.range_m[cell].toFixed(scope.rangeDigits()) : "");
    if (!moved(state.cursor_m, history.epoch, condition.kind) && !due()) return;
    const { db, units } = scaleOf(frame?.header);
    const trust = frame ? certainty(frame, noisy.frame, cell) : [];
    for (const [element, box] of boxes.entries()) {
      const known = frame && history.measured[element];
      const { buried, floor, snr_db, error_db } = trust[element] ?? {};
      const level = known ? db(power(frame.data, cell, element)) : null;
      // Hundredths of a decibel are noise themselves below 40 dB.
      const reading = buried ? `< ${fixed(db(floor), 0)}` : fixed(level, snr_db > 40 ? 2 : 1);
      setText(box.level, known ? reading : NONE);
      setText(box.units, known ? units : frame ? "not measured" : "");
      setText(box.angle, known && !buried ? fixed(phase(frame.data, cell, element), 1, "°") : "");
      setText(box.doubt, !known ? "" : buried ? "under the noise" : doubtText(error_db, snr_db));
      setAttributes(box.level, { class: buried ? "muted" : "" });
    }
    for (const { text, value, needs } of ratios) {
      const clear = frame && needs.every((element) => !trust[element].buried);
      setText(value, clear ? text(frame.data, cell) : NONE);
    }
    return undefined;
  }

  function sheet() {
    const [{ frame }, cell] = [matrices, scope.cursorCell()];
    if (!frame) return null;
    const trust = certainty(frame, noisy.frame, cell);
    const { db, column } = scaleOf(frame.header);
    return {
      columns: [
        "range_m",
        "element",
        `level_${column}`,
        "phase_deg",
        "real",
        "imaginary",
        "snr_db",
        "error_db",
      ],
      rows: ELEMENTS.map((name, k) => [
        history.range_m[cell],
        name,
        db(power(frame.data, cell, k)),
        phase(frame.data, cell, k),
        ...frame.data.subarray(8 * cell + 2 * k, 8 * cell + 2 * k + 2),
        trust[k].snr_db,
        trust[k].error_db,
      ]),
    };
  }

  const steps = h(
    "div",
    { class: "segments" },
    button("‹", () => scope.moveCursor(-1), { "aria-label": "Nearer cell" }),
    button("›", () => scope.moveCursor(1), { "aria-label": "Farther cell" }),
    button("Peak", () => scope.findPeak(false), { "aria-label": "Strongest echo" }),
    button("Next", () => scope.findPeak(true), { "aria-label": "Next echo" }),
  );
  const listed = ratios.map(({ name, value }) => h("div", {}, h("dt", {}, name), value));
  return makePanel({
    name: "cell",
    title: "Scattering matrix",
    views: ["live", "calibration"],
    body: [
      h(
        "div",
        { class: "row" },
        h("label", { class: "pair" }, "Cursor", range.element, "m"),
        steps,
      ),
      h("div", { class: "matrix" }, ...matrix),
      h("dl", { class: "ratios" }, ...listed),
    ],
    feed: () => matrices,
    watch(onScreen) {
      noisy.want({ product: "matrices", snr: "true", rate_hz: 1 }, onScreen);
      return true;
    },
    draw,
    sheet,
  });
}
