/** The images that the service makes: how each is asked for, and read as a field. */

import { affordableRate } from "../core/feed.js";
import { cellsInView, rangeInView } from "../core/scope.js";
import { state } from "../core/state.js";
import { ELEMENTS, scaleOf } from "../core/units.js";
import { axisValues } from "../wire.js";

/** @import { Query } from "../core/feed.js" */
/** @import { Frame, Radar, Scan } from "../core/types.js" */
/** @import { Field } from "../plots/field.js" */

/**
 * @typedef {object} ImageProduct
 * @property {string} title
 * @property {[string, string]} columns Its x and y, as a CSV file names them.
 * @property {[string, string]} labels
 * @property {(radar: Radar) => boolean} suits
 * @property {(radar: Radar) => Query | string} query Or why there can be none.
 * @property {(radar: Radar) => number} [rows] The averages in one of its rows.
 * @property {(frame: Frame, colouring: string) => Field} field
 */

const MOST_SCAN_VALUES = 1 << 19;

/** @param {Radar} radar Whether it has a Doppler mode. */
export function keepsPhase({ description }) {
  return !description.states;
}

/** @param {Radar} radar */
function scanOf(radar) {
  return /** @type {Scan} */ (radar.description.scan);
}

/** @param {Radar} radar */
function scanRows(radar) {
  const { azimuth_steps, elevation_steps, frames_per_step } = scanOf(radar);
  return (azimuth_steps * elevation_steps * frames_per_step) / radar.processing.average;
}

/**
 * The zoomed span as a query's, and the cells in it.
 * @param {Radar} radar
 */
function spanInView({ range_m: { first, last, count } }) {
  const [from, to] = rangeInView();
  const step = (last - first) / Math.max(1, count - 1);
  const span = { start_m: (from - step).toPrecision(7), stop_m: (to + step).toPrecision(7) };
  return { span: state.zoom_m ? span : null, cells: Math.ceil((to - from) / (step || 1)) + 3 };
}

/**
 * The power of a scan at `[pointing and cell]`.
 * @param {Frame} frame
 * @param {string} colouring An element, or else the span.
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
      const bins = 4 * (radar.description.polarizer?.sweeps_per_period ?? 1) * average;
      const { span, cells } = spanInView(radar);
      return {
        product: "doppler_spectrum",
        rate_hz: affordableRate(4 * bins * cells, 20),
        ...span,
      };
    },
    field({ header, data }) {
      const [range_m, y] = [axisValues(header, "range_m"), axisValues(header, "velocity_m_s")];
      const [[first, last], { db }] = [cellsInView(range_m), scaleOf(header)];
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
      const values = 4 * scanOf(radar).azimuth_steps * scanOf(radar).elevation_steps * cells;
      const range_looks = Math.min(cells, Math.ceil(values / MOST_SCAN_VALUES));
      return { product: "scan", rate_hz: 2, range_looks, ...span };
    },
    rows: scanRows,
    field(frame, colouring) {
      const [x, y] = ["range_m", "azimuth_deg"].map((dim) => axisValues(frame.header, dim));
      const [power, { db }] = [scanPower(frame, colouring), scaleOf(frame.header)];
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
      return { product: "scan", rate_hz: 2, range_looks: radar.range_m.count, start_m, stop_m };
    },
    rows: scanRows,
    field(frame, colouring) {
      const [x, y] = ["azimuth_deg", "elevation_deg"].map((dim) => axisValues(frame.header, dim));
      const [power, { db }] = [scanPower(frame, colouring), scaleOf(frame.header)];
      return { x, y, at: (azimuth, elevation) => db(power(elevation * x.length + azimuth)) };
    },
  },
};
