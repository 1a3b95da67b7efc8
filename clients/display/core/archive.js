/**
 * Reads the chosen radar's archive, for the archive view and for filling in the waterfall's past.
 *
 * The service answers in the binary form of clients/history.py: a uint32 length, a JSON header, and
 * then several arrays at the offsets that the header gives. Each array's first axis is the row. A
 * row's `setup` is an index into the header's `setups`.
 */

import { Resource, radarPath, request } from "./api.js";
import { currentRadar, state } from "./state.js";

/** @import { Axis, Header, Numbers } from "../wire.js" */
/** @import { RadarEvent } from "./types.js" */

/**
 * @typedef {object} SeriesInfo One series of the archive.
 * @property {string} name
 * @property {string | null} product
 * @property {number | null} every_s
 * @property {boolean} running
 * @property {string} detail
 * @property {string | null} first
 * @property {string | null} last
 */

/**
 * @typedef {object} Setup The calibration and the settings that made some rows.
 * @property {string | null} calibration_id
 * @property {string} settings_id
 * @property {Header["scale"]} scale
 * @property {string} units
 * @property {boolean} simulated
 * @property {number} every_s
 */

/**
 * @typedef {RadarEvent & {stop: string | null}} Entry An event. A gap also has an end.
 * @typedef {{dims: string[], units: string, dtype: string, shape: number[], offset: number}} Placed
 * @typedef {Placed & {data: Numbers}} Values Complex data alternate real and imaginary.
 */

/**
 * @typedef {object} Rows One answer of the archive.
 * @property {string} name
 * @property {string | null} product
 * @property {"amplitude" | "power" | "linear" | null} level
 * @property {Record<string, Axis>} axes
 * @property {number} rows How many rows the period has, before thinning.
 * @property {boolean} thinned
 * @property {Record<string, number>} flag_names
 * @property {Setup[]} setups
 * @property {[number, number][]} pointings_deg
 * @property {string[]} warnings
 * @property {Entry[]} events
 * @property {number} events_left_out
 * @property {Record<string, Values>} arrays
 */

/**
 * The array that holds each type in an answer. A complex number takes two entries.
 * @type {Record<string, import("../wire.js").NumbersType>}
 */
const TYPES = {
  "|u1": Uint8Array,
  "<u2": Uint16Array,
  "<i4": Int32Array,
  "<f4": Float32Array,
  "<f8": Float64Array,
  "<c8": Float32Array,
};
/** A chosen wait, which is long because a year of rows means reading many files. */
const READ_TIMEOUT_MS = 60_000;
/** The archive view lists the series again after this many polls. It is a chosen, light load. */
const POLLS_PER_LISTING = 5;
/** The size of the uint32 that starts an answer. */
const LENGTH_BYTES = 4;
/**
 * Rows that are further apart than this many intervals have a gap between. One lost row gives 2.
 */
const GAP_INTERVALS = 1.75;
/** @type {Resource<SeriesInfo[]>} */
const listing = new Resource();

/** Returns the list of the radar's series. The list is refreshed only in the archive view. */
export function seriesList() {
  const following = state.view === "archive";
  const path = currentRadar() && state.session ? radarPath("/archive") : null;
  listing.want(
    path,
    currentRadar()?.run,
    following && Math.floor(state.pollCount / POLLS_PER_LISTING),
  );
  return listing;
}

/**
 * Fetches rows of the series with this name.
 * @param {string} name
 * @param {Record<string, number>} query The route's parameters, with times in seconds since 1970.
 * @returns {Promise<Rows>}
 */
export async function readArchive(name, query) {
  const search = new URLSearchParams({ encoding: "binary" });
  for (const [key, value] of Object.entries(query)) {
    const isTime = key === "start" || key === "stop";
    search.set(key, isTime ? new Date(1000 * value).toISOString() : String(value));
  }
  const path = radarPath(`/archive/${encodeURIComponent(name)}?${search}`);
  const response = await request(path, { signal: AbortSignal.timeout(READ_TIMEOUT_MS) });
  const buffer = await response.arrayBuffer();
  const length = new DataView(buffer).getUint32(0, true);
  /** @type {Rows} */
  const rows = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, LENGTH_BYTES, length)));
  for (const array of Object.values(rows.arrays)) {
    const count = array.shape.reduce((a, b) => a * b, array.dtype[1] === "c" ? 2 : 1);
    array.data = new TYPES[array.dtype](buffer, LENGTH_BYTES + length + array.offset, count);
  }
  return rows;
}

/**
 * Returns the names of a row's flags, with those of the rows that thinning left out for it.
 * @param {Rows} rows
 * @param {number} row
 */
export function flagsOf({ arrays, flag_names }, row) {
  const bits = (arrays.flags_seen ?? arrays.flags).data[row];
  return Object.keys(flag_names).filter((name) => bits & flag_names[name]);
}

/**
 * Returns the longest time from a row to its neighbour that does not count as a gap. After
 * thinning, the rows of neighbouring bins may be up to two bins apart.
 * @param {Rows} rows
 * @param {number} row
 * @param {number} bin_s The width of a bin, if the rows were thinned.
 */
export function longestStep(rows, row, bin_s) {
  const { every_s } = rows.setups[rows.arrays.setup.data[row]];
  return GAP_INTERVALS * every_s + (rows.thinned ? 2 * bin_s : 0);
}
