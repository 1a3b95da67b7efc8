/** What the radar detects, as a table and as markers on the plots. */

import { button } from "../core/controls.js";
import { changes, every, fill, h, table } from "../core/dom.js";
import { Feed } from "../core/feed.js";
import { fixed, NONE } from "../core/format.js";
import { rangeDigits, setCursor } from "../core/scope.js";
import { state } from "../core/state.js";
import { decibels, ELEMENTS, scaleOf } from "../core/units.js";
import { colour } from "../plots/colours.js";
import { within } from "../plots/paint.js";
import { makePanel } from "./panel.js";

/** @import { Pair } from "../core/types.js" */

export const targets = new Feed();

/** @returns {Record<string, number>[]} Each target's quantities by name, strongest first. */
function detected() {
  const { frame } = targets;
  const labels = frame?.header.axes.quantity.labels ?? [];
  return Array.from({ length: frame?.header.shape[1] ?? 0 }, (_, k) =>
    Object.fromEntries(labels.map((name, q) => [name, frame?.data[k * labels.length + q] ?? 0])),
  ).filter(({ range_m }) => !Number.isNaN(range_m));
}

/**
 * Numbered as in the table.
 * @param {uPlot} plot Its x is range.
 * @param {Pair} [velocities] The span of its y, into which a faster target folds as its echo does.
 *   Without it, the markers stand along the top.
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
      let y = plot.bbox.top + size;
      if (velocities) {
        const [low, width] = [velocities[0], velocities[1] - velocities[0]];
        y = plot.valToPos(
          velocity_m_s - width * Math.floor((velocity_m_s - low) / width),
          "y",
          true,
        );
      }
      context.beginPath();
      context.arc(x, y, velocities ? size : size / 3, 0, 2 * Math.PI);
      context.stroke();
      context.fillText(String(k + 1), x + (velocities ? 1.3 : 0.6) * size, y);
    }
  });
}

/** @param {Record<string, number>} target */
function row(target, place = 0) {
  const { db } = scaleOf(targets.frame?.header);
  const parts = ELEMENTS.map((name) => [target[`${name}_real`], target[`${name}_imag`]]);
  const powers = parts.map(([re, im]) => re * re + im * im);
  const [[a, b], , , [c, d]] = parts;
  const turn_deg = (Math.atan2(d * a - c * b, c * a + d * b) * 180) / Math.PI;
  // The target's own signal to noise tells which of its elements are only noise.
  const least_db = decibels(powers.reduce((sum, one) => sum + (one || 0), 0)) - target.snr_db + 11;
  const clear = powers.map((one) => decibels(one) > least_db);
  const range = fixed(target.range_m, rangeDigits());
  const cells = [
    String(place + 1),
    button(range, () => setCursor(target.range_m), { "data-key": place, title: "Go there" }),
    fixed(target.velocity_m_s, 3),
    fixed(target.snr_db, 0),
    ...powers.map((one, k) => (clear[k] ? fixed(db(one), 1) : NONE)),
    clear[0] && clear[3] ? fixed(turn_deg, 0, "°") : NONE,
  ];
  return h("tr", {}, ...cells.map((cell) => h("td", {}, cell)));
}

export function targetsPanel() {
  const list = h("div", { class: "scrolls" });
  const [outdated, due] = [changes(), every(400)];

  function draw() {
    const { frame } = targets;
    if ((state.held || !frame || due()) && outdated(frame)) {
      const { units } = scaleOf(frame?.header);
      const levels = ELEMENTS.map((name, k) => (k ? name : `${name} (${units})`));
      const headings = ["#", "Range (m)", "Away (m/s)", "SNR (dB)", ...levels, "∠ vv / hh"];
      fill(list, table(headings, detected().map(row)));
    }
    return frame && !detected().length ? "Nothing stands clear of the noise." : undefined;
  }

  function sheet() {
    const columns = targets.frame?.header.axes.quantity.labels;
    return columns ? { columns, rows: detected().map(Object.values) } : null;
  }

  return makePanel({
    name: "targets",
    title: "Targets",
    views: ["live"],
    body: [list],
    feed: () => targets,
    watch() {
      // The markers are wanted even while the table is scrolled out of sight.
      const wanted = state.targets && ["live", "calibration"].includes(state.view);
      targets.want(state.targets ? { product: "targets", rate_hz: 5 } : null, wanted);
      return state.targets;
    },
    draw,
    sheet,
  });
}
