/**
 * The images that the service makes: range-Doppler, and two cuts through a scan. For each,
 * `IMAGE_PRODUCTS` says which radars have it, how to request its stream, and how to read a row as a
 * grid of levels. panels/image.js draws the grid.
 *
 * A Doppler spectrum is `[cell, velocity]`, and a scan is `[elevation, azimuth, cell, receive,
 * transmit]`. Both hold powers.
 */

import { cellsInView, rangeInView } from "../core/scope.js";
import { state } from "../core/state.js";
import { affordableRate } from "../core/subscription.js";
import { ELEMENTS, scaleOf } from "../core/units.js";
import { axisValues } from "../wire.js";

/** @import { Query } from "../core/subscription.js" */
/** @import { Frame, Radar, Scan } from "../core/types.js" */
/** @import { Grid } from "../plots/grid.js" */

/**
 * @typedef {object} ImageProduct
 * @property {string} title
 * @property {[string, string]} columns The image's x and y, as a CSV file names them.
 * @property {[string, string]} labels
 * @property {(radar: Radar) => boolean} suits
 * @property {(radar: Radar) => Query | string} query The stream's query, or why there is none.
 * @property {(radar: Radar) => number} [rows] How many averages go into one image.
 * @property {(frame: Frame, colouring: string) => Grid} grid
 */

/** Cells are merged to keep a scan to this many values. At 2 Hz that is about 4 MB a second. */
const MOST_SCAN_VALUES = 1 << 19;
// Chosen rates: a Doppler image should move smoothly, while a scan takes long to make anyway.
const DOPPLER_HZ = 20;
const SCAN_HZ = 2;
/** The velocity bins to allow for each sweep of a dwell, in estimating a spectrum's size. */
const BINS_PER_SWEEP = 4;

/**
 * Tells whether a radar has a Doppler mode. A coherent-on-receive radar, which has `states`, has
 * none.
 * @param {Radar} radar
 */
export function keepsPhase({ description }) {
  return !description.states;
}

/** @param {Radar} radar */
function scanOf(radar) {
  return /** @type {Scan} */ (radar.description.scan);
}

/**
 * Returns how many of the radar's averages one whole scan takes.
 * @param {Radar} radar
 */
function scanRows(radar) {
  const { azimuth_steps, elevation_steps, frames_per_step } = scanOf(radar);
  return (azimuth_steps * elevation_steps * frames_per_step) / radar.processing.average;
}

/**
 * Returns the zoomed span as a query's parameters, with a cell to spare at each end, and how many
 * cells it has. Without a zoom the span is null.
 * @param {Radar} radar
 */
function spanInView({ range_m: { first, last, count } }) {
  const [from, to] = rangeInView();
  const step = (last - first) / Math.max(1, count - 1);
  const span = { start_m: (from - step).toPrecision(7), stop_m: (to + step).toPrecision(7) };
  return { span: state.zoom_m ? span : null, cells: Math.ceil((to - from) / (step || 1)) + 3 };
}

/**
 * Returns a function that gives a scan's power at an index over pointings and cells.
 * @param {Frame} frame
 * @param {string} colouring An element. Any other value gives the total power.
 * @returns {(index: number) => number}
 */
function scanPower({ data }, colouring) {
  const element = ELEMENTS.indexOf(colouring);
  if (element >= 0) return (index) => data[4 * index + element];
  return (index) => {
    const measured = [...data.subarray(4 * index, 4 * index + 4)].filter((p) => !Number.isNaN(p));
    return measured.length ? measured.reduce((a, b) => a + b) : Number.NaN;
  };
}

/** @type {Record<string, ImageProduct>} */
export const IMAGE_PRODUCTS = {
  doppler: {
    title: "Range–Doppler",
    columns: ["range_m", "velocity_m_s"],
    labels: ["Range (m)", "Velocity away (m/s)"],
    suits: keepsPhase,
    query(radar) {
      const { doppler, average } = radar.processing;
      if (!doppler) return "This needs Doppler mode: turn it on under Processing.";
      const bins = BINS_PER_SWEEP * (radar.description.polarizer?.sweeps_per_period ?? 1) * average;
      const { span, cells } = spanInView(radar);
      return {
        product: "doppler_spectrum",
        rate_hz: affordableRate(Float32Array.BYTES_PER_ELEMENT * bins * cells, DOPPLER_HZ),
        ...span,
      };
    },
    grid({ header, data }) {
      const range_m = axisValues(header, "range_m");
      const y = axisValues(header, "velocity_m_s");
      const [first, last] = cellsInView(range_m);
      const { db } = scaleOf(header);
      const x = range_m.subarray(first, last + 1);
      return { x, y, at: (cell, bin) => db(data[(first + cell) * y.length + bin]) };
    },
  },
  scan: {
    title: "Scan: range–azimuth",
    columns: ["range_m", "azimuth_deg"],
    labels: ["Range (m)", "Azimuth (°)"],
    suits: ({ description }) => Boolean(description.scan),
    query(radar) {
      const { span, cells } = spanInView(radar);
      const { azimuth_steps, elevation_steps } = scanOf(radar);
      const values = ELEMENTS.length * azimuth_steps * elevation_steps * cells;
      const range_looks = Math.min(cells, Math.ceil(values / MOST_SCAN_VALUES));
      return { product: "scan", rate_hz: SCAN_HZ, range_looks, ...span };
    },
    rows: scanRows,
    grid(frame, colouring) {
      const [x, y] = ["range_m", "azimuth_deg"].map((dim) => axisValues(frame.header, dim));
      const power = scanPower(frame, colouring);
      const { db } = scaleOf(frame.header);
      const elevations = [...Array(frame.header.shape[1]).keys()];
      /** @type {(cell: number, azimuth: number) => number} */
      const highest = (cell, azimuth) =>
        elevations.reduce((best, elevation) => {
          const here = power((elevation * y.length + azimuth) * x.length + cell);
          return here > best || Number.isNaN(best) ? here : best;
        }, Number.NaN);
      return { x, y, at: (cell, azimuth) => db(highest(cell, azimuth)) };
    },
  },
  face: {
    title: "Scan: azimuth–elevation, in the gate",
    columns: ["azimuth_deg", "elevation_deg"],
    labels: ["Azimuth (°)", "Elevation (°)"],
    suits: ({ description }) => (description.scan?.elevation_steps ?? 1) > 1,
    query(radar) {
      if (!state.gate_m) return "Drag a gate over the range profile.";
      const [start_m, stop_m] = state.gate_m;
      return {
        product: "scan",
        rate_hz: SCAN_HZ,
        range_looks: radar.range_m.count,
        start_m,
        stop_m,
      };
    },
    rows: scanRows,
    grid(frame, colouring) {
      const [x, y] = ["azimuth_deg", "elevation_deg"].map((dim) => axisValues(frame.header, dim));
      const power = scanPower(frame, colouring);
      const { db } = scaleOf(frame.header);
      return { x, y, at: (azimuth, elevation) => db(power(elevation * x.length + azimuth)) };
    },
  },
};
