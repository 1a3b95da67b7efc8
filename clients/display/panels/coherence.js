/**
 * The "Coherence" panel: the displacement or the coherence of what lies inside the user's gate,
 * against time. The service makes the product `coherence`. The panel takes the place of the gated
 * response while the user has chosen it.
 */

import { button, segments, setPressed } from "../core/controls.js";
import { changeDetector } from "../core/dom.js";
import { change, currentRadar, state } from "../core/state.js";
import { Subscription } from "../core/subscription.js";
import { ELEMENTS } from "../core/units.js";
import { Chart, limitsOf, plottable } from "../plots/chart.js";
import { isShown, LAYERS, TRACES } from "./legend.js";
import { makePanel } from "./panel.js";

/** @import { CsvTable, Frame, Radar } from "../core/types.js" */

// These values are chosen. The plot holds the latest rows, and spans at least SHORTEST_S.
const RATE_HZ = 5;
const MOST_ROWS = 1500;
const SHORTEST_S = 10;
/** Frames are stacked to give about this many rows a second, which bounds the service's work. */
const ROWS_PER_S = 10;
/** Rows within this chosen angle (0.25°) of the newest are drawn with it. */
const SAME_POINTING_RAD = 0.0044;
/** What can be drawn: its axis's label, its factor, and the smallest interval worth showing. */
const QUANTITIES = {
  displacement_m: { name: "Δr", label: "Displacement away (mm)", factor: 1000, least: 0.01 },
  coherence: { name: "|γ|", label: "Coherence", factor: 1, least: 0.01 },
};

const choices = { open: false, quantity: "displacement_m", pinned: false };

/** @param {Partial<typeof choices>} patch */
function choose(patch) {
  Object.assign(choices, patch);
  change();
}

/** Tells whether this panel has taken the place of the gated response. */
export function showsCoherence() {
  return choices.open;
}

/** Returns the button with which the gated response gives way to this panel. */
export function coherenceButton() {
  return button("Coherence", () => choose({ open: true }));
}

/**
 * Returns how many frames to stack into a row. It is a power of two, and is chosen once for each
 * run, since a change would start the stream afresh.
 * @param {Radar | undefined} radar
 */
function stackFor(radar) {
  return 2 ** Math.max(0, Math.round(Math.log2((radar?.frame_rate_hz || 1) / ROWS_PER_S)));
}

/**
 * Returns one of a row's values.
 * @param {Frame} frame
 * @param {string} quantity
 * @param {number} element
 */
function valueIn({ header, data }, quantity, element) {
  const place = header.axes.quantity.labels?.indexOf(quantity) ?? 0;
  return data[ELEMENTS.length * place + element];
}

/**
 * Returns the rows that have the newest row's pointing, since each has its own displacement.
 * @param {Frame[]} rows
 */
function atNewestPointing(rows) {
  const aim = (/** @type {Frame} */ { header, sequence }) =>
    header.pointing_rad?.[Math.round((sequence - header.sequence) / header.step)] ?? [0, 0];
  const newest = rows.length ? aim(rows[rows.length - 1]) : [];
  return rows.filter((row) =>
    aim(row).every((angle, k) => Math.cos(angle - newest[k]) > Math.cos(SAME_POINTING_RAD)),
  );
}

/**
 * Draws the chosen quantity of each element. A row taken during a calibration makes a gap.
 * @param {Chart} chart
 * @param {Frame[]} rows
 */
function drawRows(chart, rows) {
  const quantity = /** @type {keyof typeof QUANTITIES} */ (choices.quantity);
  const { label, factor, least } = QUANTITIES[quantity];
  const ages_s = rows.map(({ time_s }) => time_s - rows[rows.length - 1].time_s);
  const series = LAYERS.map((element) =>
    rows.map((row) =>
      isShown(element) && !row.flags.includes("calibrating")
        ? plottable(factor * valueIn(row, quantity, element))
        : null,
    ),
  );
  const [low, high] = limitsOf(series, least);
  chart.show({
    x: [Math.min(ages_s[0] ?? 0, -SHORTEST_S), 0],
    xLabel: "Time (s)",
    y: quantity === "coherence" ? [Math.max(low, 0), Math.min(high, 1.001)] : [low, high],
    yLabel: label,
    data: rows.length ? [ages_s, ...series] : undefined,
  });
}

/**
 * @param {Frame[]} rows
 * @returns {CsvTable}
 */
function csvTable(rows) {
  const quantities = rows[0]?.header.axes.quantity.labels ?? [];
  const names = quantities.flatMap((name) => ELEMENTS.map((element) => `${name}_${element}`));
  return {
    columns: ["time", "frame", "flags", ...names],
    rows: rows.map(({ time_s, sequence, flags, data }) => [
      new Date(1000 * time_s).toISOString(),
      sequence,
      flags.join(" "),
      ...data,
    ]),
  };
}

export function coherencePanel() {
  /** @type {Frame[]} */
  let rows = [];
  let stack = 1;
  const subscription = new Subscription((frame) => {
    rows = [...rows.slice(1 - MOST_ROWS), frame];
  });
  const chart = new Chart({ label: "The gated echo's coherence against time", traces: TRACES });
  const quantities = segments(
    "Coherence quantity",
    Object.entries(QUANTITIES).map(([key, { name }]) => [key, name]),
    (quantity) => choose({ quantity }),
  );
  const pin = button("Pin", () => choose({ pinned: !choices.pinned }), {
    title: "Compare with the first row, and not with the previous one",
  });
  const outdated = changeDetector();
  const restarted = changeDetector();

  return makePanel({
    name: "coherence",
    title: "Gated coherence",
    views: ["live"],
    tools: [quantities.element, pin, button("Response", () => choose({ open: false }))],
    body: [chart.element],
    subscription: () => subscription,
    watch(onScreen) {
      const radar = currentRadar();
      if (restarted(radar?.run, choices.open, Boolean(radar?.frame_rate_hz)))
        stack = stackFor(radar);
      const [start_m, stop_m] = state.gate_m ?? [0, 0];
      const against = choices.pinned ? "pinned" : "previous";
      const query = { product: "coherence", start_m, stop_m, stack, against, rate_hz: RATE_HZ };
      const averages = Math.ceil(stack / (radar?.processing.average ?? 1));
      subscription.want(choices.open && state.gate_m ? query : null, onScreen, averages);
      // A stream that has been closed may sum from zero again, so its rows are not carried over.
      if (!subscription.frame || !onScreen) rows = [];
      return choices.open;
    },
    draw() {
      quantities.show(choices.quantity);
      setPressed(pin, choices.pinned);
      if (outdated(rows, choices.quantity, state.theme, state.shown)) {
        drawRows(chart, atNewestPointing(rows));
      }
      return state.gate_m ? undefined : "Drag a gate over the range profile.";
    },
    csvTable: () => csvTable(atNewestPointing(rows)),
  });
}
