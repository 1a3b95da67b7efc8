/**
 * The "Targets" panel: a table of the service's CFAR detections, and their numbered markers on the
 * range profile and the range-Doppler image.
 *
 * The product `targets` is `[target, quantity]`, strongest first. Its unused lines are NaN.
 */

import { button } from "../core/controls.js";
import { changeDetector, fill, h, table, throttle } from "../core/dom.js";
import { fixed, NONE } from "../core/format.js";
import { rangeDigits, setCursor } from "../core/scope.js";
import { state } from "../core/state.js";
import { Subscription } from "../core/subscription.js";
import { decibels, ELEMENTS, HH, phase, scaleOf, totalPower, VV } from "../core/units.js";
import { colour } from "../plots/colours.js";
import { within } from "../plots/paint.js";
import { makePanel } from "./panel.js";

/** @import { Pair } from "../core/types.js" */

// Chosen rates: the markers follow a moving target, and the table is slow enough to read.
const RATE_HZ = 5;
const REDRAW_MS = 400;
/** An element is listed only if it is this far over the noise, as noise is about 3 times in 10⁶. */
const CLEAR_OF_NOISE_DB = 11;

export const targets = new Subscription();

/**
 * Returns each target's quantities by name, strongest target first.
 * @returns {Record<string, number>[]}
 */
function detected() {
  const { frame } = targets;
  const labels = frame?.header.axes.quantity.labels ?? [];
  return Array.from({ length: frame?.header.shape[1] ?? 0 }, (_, k) =>
    Object.fromEntries(labels.map((name, q) => [name, frame?.data[k * labels.length + q] ?? 0])),
  ).filter(({ range_m }) => !Number.isNaN(range_m));
}

/**
 * Returns the velocity at which a target's echo appears, after aliasing into this interval.
 * @param {number} velocity_m_s
 * @param {Pair} interval
 */
function aliased(velocity_m_s, [low, high]) {
  const width = high - low;
  return velocity_m_s - width * Math.floor((velocity_m_s - low) / width);
}

/**
 * Draws a marker for each target, numbered as in the table.
 * @param {uPlot} plot A plot whose x is range.
 * @param {Pair} [velocities] The limits of y, if it is velocity. Otherwise markers stand at the
 *   top.
 */
export function drawTargets(plot, velocities) {
  if (!["live", "held"].includes(targets.condition.kind)) return;
  const size = 8 * uPlot.pxRatio;
  within(plot, (context) => {
    context.font = `${size * 1.3}px sans-serif`;
    context.textAlign = "left";
    context.textBaseline = "middle";
    context.lineWidth = 1.5 * uPlot.pxRatio;
    context.strokeStyle = context.fillStyle = velocities ? "#fff" : colour("text");
    for (const [k, { range_m, velocity_m_s }] of detected().entries()) {
      const x = plot.valToPos(range_m, "x", true);
      const y = velocities
        ? plot.valToPos(aliased(velocity_m_s, velocities), "y", true)
        : plot.bbox.top + size;
      context.beginPath();
      context.arc(x, y, velocities ? size : size / 3, 0, 2 * Math.PI);
      context.stroke();
      context.fillText(String(k + 1), x + (velocities ? 1.3 : 0.6) * size, y);
    }
  });
}

/**
 * Returns one target's row of the table.
 * @param {Record<string, number>} target
 */
function targetRow(target, place = 0) {
  const { db } = scaleOf(targets.frame?.header);
  const parts = ELEMENTS.map((name) => [target[`${name}_real`], target[`${name}_imag`]]);
  const powers = parts.map(([re, im]) => re * re + im * im);
  const matrix = Float64Array.from(parts.flat());
  // The target's own SNR gives the noise, and so tells which of its elements are only noise.
  const noise_db = decibels(totalPower(matrix, 0)) - target.snr_db;
  const clear = powers.map((one) => decibels(one) > noise_db + CLEAR_OF_NOISE_DB);
  const range = fixed(target.range_m, rangeDigits());
  const cells = [
    String(place + 1),
    button(range, () => setCursor(target.range_m), { "data-key": place, title: "Go there" }),
    fixed(target.velocity_m_s, 3),
    fixed(target.snr_db, 0),
    ...powers.map((one, k) => (clear[k] ? fixed(db(one), 1) : NONE)),
    clear[HH] && clear[VV] ? fixed(phase(matrix, 0, VV, HH), 0, "°") : NONE,
  ];
  return h("tr", {}, ...cells.map((cell) => h("td", {}, cell)));
}

export function targetsPanel() {
  const list = h("div", { class: "scrolls" });
  const outdated = changeDetector();
  const due = throttle(REDRAW_MS);

  function draw() {
    const { frame } = targets;
    if ((state.held || !frame || due()) && outdated(frame)) {
      const { units } = scaleOf(frame?.header);
      const levels = ELEMENTS.map((name, k) => (k ? name : `${name} (${units})`));
      const headings = ["#", "Range (m)", "Away (m/s)", "SNR (dB)", ...levels, "∠ vv / hh"];
      fill(list, table(headings, detected().map(targetRow)));
    }
    return frame && !detected().length ? "Nothing stands clear of the noise." : undefined;
  }

  function csvTable() {
    const columns = targets.frame?.header.axes.quantity.labels;
    return columns ? { columns, rows: detected().map(Object.values) } : null;
  }

  return makePanel({
    name: "targets",
    title: "Targets",
    views: ["live"],
    body: [list],
    subscription: () => targets,
    watch() {
      // The markers are wanted even while the table is scrolled out of sight.
      const wanted = state.targets && ["live", "calibration"].includes(state.view);
      targets.want(state.targets ? { product: "targets", rate_hz: RATE_HZ } : null, wanted);
      return state.targets;
    },
    draw,
    csvTable,
  });
}
