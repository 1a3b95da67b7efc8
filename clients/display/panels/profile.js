/**
 * The "Range profile" panel: each element's level against range, from the shared stream of
 * matrices. It also has the controls of the zoom, the levels and the peak hold, which core/scope.js
 * shares with the other panels.
 */

import { button, numberBox, segments, setPressed } from "../core/controls.js";
import { changeDetector, h } from "../core/dom.js";
import * as scope from "../core/scope.js";
import { change, state } from "../core/state.js";
import { ELEMENTS, power, scaleOf } from "../core/units.js";
import { Chart, plottable } from "../plots/chart.js";
import { drawCursor, drawGate } from "../plots/paint.js";
import { elementLegend, isShown, LAYERS, TRACES } from "./legend.js";
import { makePanel } from "./panel.js";
import { drawTargets, targets } from "./targets.js";
import { matrixColumns } from "./traces.js";

/** @import { Pair, Series } from "../core/types.js" */

const { history, matrices } = scope;

// Typed levels are kept within these chosen bounds, so that the axis can always be drawn.
const FARTHEST_LEVEL_DB = 400;
const LEAST_SPAN_DB = 0.1;

/**
 * Acts on a drag along range, in any plot. It zooms or sets the gate, and Shift swaps the two.
 * @param {Pair | null} range_m Null, from a double click, undoes the zoom.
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

/** Returns the controls of the drag, the zoom, the peak hold, the targets and the levels. */
function profileTools() {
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
  return {
    elements: [
      h("span", { class: "pair" }, "Drag", drag.element),
      zoom,
      peakHold,
      marking,
      h("span", { class: "pair" }, "Levels", ...levels.map((box) => box.element), auto),
    ],
    show() {
      drag.show(state.drag);
      setPressed(peakHold, state.peakHold);
      setPressed(marking, state.targets);
      setPressed(auto, state.autoLevels);
      for (const [end, box] of levels.entries()) box.show(String(state.levels_db[end]));
    },
  };
}

export function profilePanel() {
  const chart = new Chart({
    label: "The level of each element against range",
    // The faint traces of the peak hold lie under the live ones.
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
  const tools = profileTools();
  const outdated = changeDetector();

  function draw() {
    legend.show();
    tools.show();
    const { frame } = matrices;
    const x = scope.rangeInView();
    const { levels_db, cursor_m, gate_m, shown, theme, peakHold } = state;
    const view = [...x, levels_db, cursor_m, gate_m, shown, theme, peakHold];
    if (outdated(frame, targets.frame, ...view)) {
      const yLabel = frame ? scaleOf(frame.header).label : "Level";
      chart.show({ x, y: levels_db, xLabel: "Range (m)", yLabel, data: traces() });
    }
    return undefined;
  }

  return makePanel({
    name: "profile",
    title: "Range profile",
    views: ["live", "calibration"],
    tools: tools.elements,
    body: [chart.element, legend.element],
    subscription: () => matrices,
    draw,
    csvTable,
  });
}

/**
 * Sets one end of the levels by hand. The other end gives way if the two would cross.
 * @param {number} end 0 for the lowest level, and 1 for the highest.
 * @param {number} level_db
 */
function setLevel(end, level_db) {
  const level = Math.max(-FARTHEST_LEVEL_DB, Math.min(FARTHEST_LEVEL_DB, level_db));
  const [low, high] = state.levels_db;
  /** @type {Pair} */
  const levels_db = end
    ? [Math.min(low, level - LEAST_SPAN_DB), level]
    : [level, Math.max(high, level + LEAST_SPAN_DB)];
  change({ levels_db, autoLevels: false });
}

/**
 * Returns the chart's data for the cells in view: the ranges, the peak hold, and the live levels.
 * @returns {[Float64Array, ...Series[]] | undefined}
 */
function traces() {
  const { frame } = matrices;
  if (!frame) return undefined;
  const { db } = scaleOf(frame.header);
  const [first, last] = scope.cellsInView();
  const x = history.range_m.subarray(first, last + 1);
  /** @type {(on: boolean, powerAt: (cell: number) => number) => Series} */
  const trace = (on, powerAt) =>
    on ? Array.from(x, (_, k) => plottable(db(powerAt(first + k)))) : [];
  return [
    x,
    ...LAYERS.map((e) => trace(state.peakHold && isShown(e), (cell) => history.peak[4 * cell + e])),
    ...LAYERS.map((e) => trace(isShown(e), (cell) => power(frame.data, cell, e))),
  ];
}

function csvTable() {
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
