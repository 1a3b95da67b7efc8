/** Reads the radar's archive. */

import { Resource, radarPath, request } from "./api.js";
import { currentRadar, state } from "./state.js";

/** @import { Axis, Header, Numbers } from "../wire.js" */

/**
 * @typedef {object} SeriesInfo
 * @property {string} name
 * @property {string | null} product
 * @property {number | null} every_s
 * @property {boolean} running
 * @property {string} detail
 * @property {string | null} first
 * @property {string | null} last
 */

/**
 * @typedef {object} Setup
 * @property {string | null} calibration_id
 * @property {string} settings_id
 * @property {Header["scale"]} scale
 * @property {string} units
 * @property {boolean} simulated
 * @property {number} every_s
 */

/**
 * @typedef {{time: string, stop: string | null, level: string, kind: string, message: string}} Entry
 * @typedef {{dims: string[], units: string, dtype: string, shape: number[], offset: number}} Placed
 * @typedef {Placed & {data: Numbers}} Values Complex data alternate real and imaginary.
 */

/**
 * @typedef {object} Rows
 * @property {string} name
 * @property {string | null} product
 * @property {"amplitude" | "power" | "linear" | null} level
 * @property {Record<string, Axis>} axes
 * @property {number} rows In the span, before thinning.
 * @property {boolean} thinned
 * @property {Record<string, number>} flag_names
 * @property {Setup[]} setups
 * @property {[number, number][]} pointings_deg
 * @property {string[]} warnings
 * @property {Entry[]} events
 * @property {number} events_left_out
 * @property {Record<string, Values>} arrays
 */

/** @type {Record<string, import("../wire.js").NumbersType>} */
const TYPES = {
  "|u1": Uint8Array,
  "<i4": Int32Array,
  "<f4": Float32Array,
  "<f8": Float64Array,
  "<c8": Float32Array,
};
const READ_TIMEOUT_MS = 60_000;
const LISTED_EVERY = 5;

/** @type {Resource<SeriesInfo[]>} */
const listing = new Resource();

/** Only the archive's own view hears of new rows. */
export function seriesList() {
  const following = state.view === "archive";
  const path = currentRadar() && state.session ? radarPath("/archive") : null;
  listing.want(path, currentRadar()?.run, following && Math.floor(state.beat / LISTED_EVERY));
  return listing;
}

/**
 * @param {string} name
 * @param {Record<string, number>} query Times are in seconds since 1970.
 * @returns {Promise<Rows>}
 */
export async function readArchive(name, query) {
  const search = new URLSearchParams({ encoding: "binary" });
  for (const [key, value] of Object.entries(query)) {
    const timed = key === "start" || key === "stop";
    search.set(key, timed ? new Date(1000 * value).toISOString() : String(value));
  }
  const path = radarPath(`/archive/${encodeURIComponent(name)}?${search}`);
  const response = await request(path, { signal: AbortSignal.timeout(READ_TIMEOUT_MS) });
  const buffer = await response.arrayBuffer();
  const length = new DataView(buffer).getUint32(0, true);
  /** @type {Rows} */
  const rows = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, length)));
  for (const array of Object.values(rows.arrays)) {
    const count = array.shape.reduce((a, b) => a * b, array.dtype[1] === "c" ? 2 : 1);
    array.data = new TYPES[array.dtype](buffer, 4 + length + array.offset, count);
  }
  return rows;
}

/**
 * The names of a row's flags, and of those of the rows that it stands for.
 * @param {Rows} rows
 * @param {number} row
 */
export function flagsOf({ arrays, flag_names }, row) {
  const bits = (arrays.flags_seen ?? arrays.flags).data[row];
  return Object.keys(flag_names).filter((name) => bits & flag_names[name]);
}

/**
 * The longest time that may lie between a row and the next without a gap.
 * @param {Rows} rows
 * @param {number} row
 * @param {number} step_s The span that each stands for, if they were thinned.
 */
export function reach(rows, row, step_s) {
  const { every_s } = rows.setups[rows.arrays.setup.data[row]];
  return 1.75 * every_s + (rows.thinned ? 2 * step_s : 0);
}
