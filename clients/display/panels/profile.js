/** The level of each element against range. */

import { button, numberBox, segments, setPressed } from "../core/controls.js";
import { changes, h } from "../core/dom.js";
import * as scope from "../core/scope.js";
import { change, state } from "../core/state.js";
import { ELEMENTS, power, scaleOf } from "../core/units.js";
import { Chart, point } from "../plots/chart.js";
import { drawCursor, drawGate } from "../plots/paint.js";
import { elementLegend, isShown, LAYERS, TRACES } from "./legend.js";
import { makePanel } from "./panel.js";
import { drawTargets, targets } from "./targets.js";
import { matrixColumns } from "./traces.js";

/** @import { Pair, Series } from "../core/types.js" */

const { history, matrices } = scope;

/**
 * What a drag along range does, in any plot.
 * @param {Pair | null} range_m
 * @param {boolean} shifted
 */
export function dragRange(range_m, shifted) {
  if (range_m && (state.drag === "gate") !== shifted) scope.setGate(range_m);
  else scope.zoomTo(range_m);
}

export function togglePeakHold() {
  history.peak.fill(0);
  change({ peakHold: !state.peakHold });
}

export function profilePanel() {
  const chart = new Chart({
    label: "The level of each element against range",
    traces: [...TRACES.map((trace) => ({ ...trace, alpha: 0.45 })), ...TRACES],
    gutter: true,
    onPick: scope.setCursor,
    onDrag: dragRange,
    under: drawGate,
    over(plot) {
      drawCursor(plot, true);
      drawTargets(plot);
    },
  });
  const legend = elementLegend();
  const drag = segments(
    "A drag sets the",
    [
      ["zoom", "Zoom"],
      ["gate", "Gate"],
    ],
    (value) => change({ drag: value }),
  );
  const zoom = h(
    "div",
    { class: "segments" },
    button("−", () => scope.zoomBy(2), { "aria-label": "Zoom out" }),
    button("+", () => scope.zoomBy(0.5), { "aria-label": "Zoom in" }),
    button("Full", () => scope.zoomTo(null), { "aria-label": "Full range" }),
  );
  const peakHold = button("Peak hold", togglePeakHold);
  const marking = button("Targets", () => change({ targets: !state.targets }));
  const levels = ["Lowest level (dB)", "Highest level (dB)"].map((label, end) =>
    numberBox(label, (level) => setLevel(end, level), { class: "short" }),
  );
  const auto = button("Auto", scope.autoscale, { "aria-label": "Auto levels" });
  const outdated = changes();

  function draw() {
    legend.show();
    drag.show(state.drag);
    setPressed(peakHold, state.peakHold);
    setPressed(marking, state.targets);
    setPressed(auto, state.autoLevels);
    for (const [end, box] of levels.entries()) box.show(String(state.levels_db[end]));
    const { frame } = matrices;
    const x = scope.rangeInView();
    const { levels_db, cursor_m, gate_m, shown, theme } = state;
    if (
      !outdated(
        frame,
        ...x,
        levels_db,
        cursor_m,
        gate_m,
        shown,
        theme,
        state.peakHold,
        targets.frame,
      )
    )
      return;
    const yLabel = frame ? scaleOf(frame.header).label : "Level";
    chart.show({ x, y: levels_db, xLabel: "Range (m)", yLabel, data: traces() });
    return undefined;
  }

  return makePanel({
    name: "profile",
    title: "Range profile",
    views: ["live", "calibration"],
    tools: [
      h("span", { class: "pair" }, "Drag", drag.element),
      zoom,
      peakHold,
      marking,
      h("span", { class: "pair" }, "Levels", ...levels.map((box) => box.element), auto),
    ],
    body: [chart.element, legend.element],
    feed: () => matrices,
    draw,
    sheet,
  });
}

/**
 * @param {number} end 0 is the lowest. The other end gives way if they would cross.
 * @param {number} level_db
 */
function setLevel(end, level_db) {
  const level = Math.max(-400, Math.min(400, level_db));
  const [low, high] = state.levels_db;
  /** @type {Pair} */
  const levels_db = end
    ? [Math.min(low, level - 0.1), level]
    : [level, Math.max(high, level + 0.1)];
  change({ levels_db, autoLevels: false });
}

/** @returns {[Float64Array, ...Series[]] | undefined} */
function traces() {
  const { frame } = matrices;
  if (!frame) return undefined;
  const { db } = scaleOf(frame.header);
  const [first, last] = scope.cellsInView();
  const x = history.range_m.subarray(first, last + 1);
  /** @type {(on: boolean, powerAt: (cell: number) => number) => Series} */
  const trace = (on, powerAt) => (on ? Array.from(x, (_, k) => point(db(powerAt(first + k)))) : []);
  return [
    x,
    ...LAYERS.map((e) => trace(state.peakHold && isShown(e), (cell) => history.peak[4 * cell + e])),
    ...LAYERS.map((e) => trace(isShown(e), (cell) => power(frame.data, cell, e))),
  ];
}

function sheet() {
  const { frame } = matrices;
  if (!frame) return null;
  const { db, column } = scaleOf(frame.header);
  const { names, values } = matrixColumns(frame.header);
  const held = state.peakHold ? ELEMENTS : [];
  return {
    columns: ["range_m", ...names, ...held.map((name) => `${name}_peak_${column}`)],
    rows: Array.from(history.range_m, (range_m, cell) => [
      range_m,
      ...values(frame.data, cell),
      ...held.map((_, e) => (history.measured[e] ? db(history.peak[4 * cell + e]) : null)),
    ]),
  };
}
