/**
 * The "Last run" panel of the positioner view: what the latest pass of the programme measured.
 *
 * The service sends one row at the end of each pass. For a programme that looks at the ground, the
 * panel plots σ⁰ against incidence. Otherwise it plots the RCS inside the user's gate against
 * angle. Either comes with the 95 % interval that the service gives.
 */

import { currentToken, radarPath } from "../core/api.js";
import { menu } from "../core/controls.js";
import { changeDetector, h, setText } from "../core/dom.js";
import { fixed, utc, words } from "../core/format.js";
import { extra, hasLowerLimit } from "../core/intervals.js";
import { change, currentRadar, state } from "../core/state.js";
import { decibels, ELEMENTS } from "../core/units.js";
import { Chart, limitsOf, plottable } from "../plots/chart.js";
import { frameProvenance } from "../save/download.js";
import { openStream } from "../stream.js";
import { axisValues, row } from "../wire.js";
import { LAYERS, swatch, TRACES } from "./legend.js";
import { makePanel } from "./panel.js";
import { hasPositioner, status } from "./positioner.js";

/** @import { Frame, CsvTable } from "../core/types.js" */

const SIGMA0 = "sigma0_incidence";
const RCS = "rcs_angle";
/** The dashed traces of an interval's bounds. */
const BOUNDS = TRACES.map((trace) => ({ ...trace, width: 1, dash: [3, 3], alpha: 0.7 }));
/** The levels in the order of the chart's traces: low, high, and on top the value itself. */
const LEVEL_LAYERS = [1, 2, 0];
// Chosen margins of the plot: at each end of the angles, and the least height of the levels.
const MARGIN_SHARE = 0.02;
const LEAST_MARGIN_DEG = 0.5;
const LEAST_DB = 5;

/**
 * Returns what a pass says of σ⁰'s footprint at each incidence, by the name of its column.
 * @param {Frame} pass
 * @returns {[string, number[]][]}
 */
function footprintColumns(pass) {
  if (pass.header.product !== SIGMA0) return [];
  const gamma0_db = extra(pass, "gamma0_db");
  const ofElement = (/** @type {number} */ place) =>
    gamma0_db.filter((_, k) => k % ELEMENTS.length === place);
  /** @type {[string, number[]][]} */
  const levels = ELEMENTS.map((element, place) => [`${element}_gamma0_db`, ofElement(place)]);
  return [
    ...levels,
    ["echo_range_m", extra(pass, "echo_range_m")],
    ["height_m", extra(pass, "height_m")],
  ];
}

/**
 * Returns the heights that a pass's echoes imply, in words.
 * @param {Frame} pass
 */
function heightNote(pass) {
  if (pass.header.product !== SIGMA0) return "";
  const known = extra(pass, "height_m").filter(Number.isFinite);
  if (!known.length) return "";
  return `height ${fixed(Math.min(...known), 2)} to ${fixed(Math.max(...known), 2, "m")}`;
}

/**
 * Returns a pass as a table, with a line for each pointing. A line holds the `angles`, and then the
 * four elements of each of the `levels`.
 * @param {Frame} frame
 */
function tabulate(frame) {
  const { header, data } = frame;
  const elements = ELEMENTS.length;
  if (header.product === SIGMA0) {
    // The data are [incidence, quantity, receive, transmit], and these quantities come first.
    const levels = ["sigma0_db", "low_db", "high_db"];
    const stride = elements * header.shape[2];
    return {
      angles: ["incidence_deg"],
      levels,
      rows: Array.from(axisValues(header, "incidence_deg"), (angle, k) => [
        angle,
        ...data.subarray(k * stride, k * stride + elements * levels.length),
      ]),
    };
  }
  // The data are [elevation, azimuth, receive, transmit], in square metres.
  const azimuths = [...axisValues(header, "azimuth_deg")];
  const pointings = [...axisValues(header, "elevation_deg")].flatMap((elevation) =>
    azimuths.map((azimuth) => [azimuth, elevation]),
  );
  const levels = [Array.from(data, decibels), extra(frame, "low_db"), extra(frame, "high_db")];
  return {
    angles: ["azimuth_deg", "elevation_deg"],
    levels: ["rcs_dbsm", "low_db", "high_db"],
    rows: pointings.map((pointing, k) => [
      ...pointing,
      ...levels.flatMap((level) => level.slice(elements * k, elements * (k + 1))),
    ]),
  };
}

/**
 * Returns one of a pointing's levels for the chart. A low end that sets no limit is left out.
 * @param {number[]} levels The four elements of the value, of its low end and of its high end.
 * @param {number} level
 * @param {number} element
 */
function drawn(levels, level, element) {
  const level_db = levels[ELEMENTS.length * level + element];
  const unlimited = level === LEVEL_LAYERS[0] && !hasLowerLimit(level_db, levels[element]);
  return plottable(unlimited ? Number.NaN : level_db);
}

/**
 * Plots a pass, and returns its caption. A grid of pointings is cut along the angle that has more
 * values, at the first value of the other angle.
 * @param {Chart} chart
 * @param {Frame} pass
 */
function plot(chart, pass) {
  const { angles, rows } = tabulate(pass);
  const names = angles.map((angle) => words(angle.replace("_deg", "")));
  const [, elevations, azimuths] = pass.header.shape;
  const along = angles.length > 1 && elevations > azimuths ? 1 : 0;
  const across = angles.length > 1 ? 1 - along : null;
  const cut = rows
    .filter((values) => across === null || values[across] === rows[0][across])
    .sort((a, b) => a[along] - b[along]);
  const series = LEVEL_LAYERS.flatMap((level) =>
    LAYERS.map((element) =>
      cut.map((values) => drawn(values.slice(angles.length), level, element)),
    ),
  );
  const x = cut.map((values) => values[along]);
  const margin = Math.max(LEAST_MARGIN_DEG, MARGIN_SHARE * (x[x.length - 1] - x[0]));
  chart.show({
    x: [x[0] - margin, x[x.length - 1] + margin],
    xLabel: `${names[along]} (°)`,
    y: limitsOf(series, LEAST_DB),
    yLabel: `${pass.header.product === SIGMA0 ? "σ⁰ (dB)" : "RCS (dBsm)"}, with its 95 % interval`,
    data: [x, ...series],
  });
  const fixedAngle = across !== null && `${names[across]} ${rows[0][across]}°`;
  const began = `Run of ${utc(1000 * pass.time_s)} UTC`;
  const doubts = [...pass.flags.map(words), ...(pass.header.warnings ?? [])];
  const notes = [began, fixedAngle, heightNote(pass), ...doubts];
  return notes.filter(Boolean).join(" · ");
}

/**
 * @param {Frame} pass
 * @returns {CsvTable}
 */
function csvTable(pass) {
  const { angles, levels, rows } = tabulate(pass);
  const columns = levels.flatMap((level) => ELEMENTS.map((name) => `${name}_${level}`));
  const more = footprintColumns(pass);
  return {
    columns: [...angles, ...columns, ...more.map(([name]) => name)],
    rows: rows.map((values, k) => [...values, ...more.map(([, column]) => column[k])]),
  };
}

/**
 * The stream of passes. Unlike a Subscription it stays open off screen: a pass may take an hour.
 */
class PassStream {
  /** @type {Frame | null} */
  frame = null;
  /** Why the service refused the stream, if it did. */
  refusal = "";
  /** @type {(() => void) | undefined} */
  #close;
  #changed = changeDetector();

  /**
   * Opens, closes or changes the stream as needed. Call this on every render.
   * @param {string | null} address
   */
  want(address) {
    if (!this.#changed(address, currentToken(), currentRadar()?.calibration_id)) return;
    this.#close?.();
    this.#close = undefined;
    this.frame = null;
    this.refusal = "";
    if (!address) return;
    this.#close = openStream(address, {
      token: currentToken(),
      onMessage: (message) => {
        this.frame = { header: message.header, ...row(message), follows: false };
        change();
      },
      onLink: (link) => {
        this.refusal = link.state === "refused" ? link.detail : "";
        change();
      },
    });
  }
}

export function lastPassPanel() {
  const chart = new Chart({ label: "The last run", traces: [...BOUNDS, ...BOUNDS, ...TRACES] });
  const caption = h("p", { class: "muted" });
  const passes = new PassStream();
  const outdated = changeDetector();
  let chosen = "";
  const choice = menu("Result of a run", (value) => {
    chosen = value;
    change();
  });
  /** @type {Map<string, boolean>} Whether each radar's programme looks at the ground. */
  const looksDown = new Map();
  const product = () => chosen || (looksDown.get(state.radarId) ? SIGMA0 : RCS);

  function watch() {
    if (status.value) looksDown.set(state.radarId, status.value.looks_down);
    const [start_m, stop_m] = (state.gate_m ?? []).map(String);
    const span = product() === SIGMA0 || !state.gate_m ? [] : Object.entries({ start_m, stop_m });
    const query = new URLSearchParams([["product", product()], ...span]);
    const wanted = hasPositioner() && looksDown.has(state.radarId);
    passes.want(wanted ? radarPath(`/stream?${query}`) : null);
    return hasPositioner();
  }

  function draw() {
    const { frame, refusal } = passes;
    choice.show(product(), [
      [SIGMA0, "σ⁰ against incidence"],
      [RCS, "RCS against angle"],
    ]);
    if (outdated(frame, state.theme) && frame) setText(caption, plot(chart, frame));
    if (frame) return undefined;
    setText(caption, "");
    if (refusal.includes("start_m")) return "Drag a gate over the target, in the Live view.";
    return refusal || "The next run is drawn here when it ends.";
  }

  return makePanel({
    name: "run",
    title: "Last run",
    views: ["positioner"],
    tools: [
      choice.element,
      ...ELEMENTS.map((name) => h("span", { class: "pair" }, swatch(name), name)),
    ],
    body: [chart.element, caption],
    notes: () => (passes.frame ? frameProvenance(passes.frame) : []),
    watch,
    draw,
    csvTable: () => passes.frame && csvTable(passes.frame),
  });
}
