/**
 * What the CSV and PNG savers share: handing the user a file, naming it, and the provenance that
 * says where its content came from.
 */

import { h } from "../core/dom.js";
import { currentRadar, state } from "../core/state.js";

/** @import { CsvValue, Frame } from "../core/types.js" */

/** The browser does not say when it has read a blob, so the blob is kept for this chosen time. */
const KEEP_MS = 60_000;

/**
 * Makes the browser save a file under this name.
 * @param {Blob | string} content The file's content, or its address.
 * @param {string} name
 */
export function download(content, name) {
  const href = typeof content === "string" ? content : URL.createObjectURL(content);
  h("a", { href, download: name }).click();
  if (content instanceof Blob) setTimeout(() => URL.revokeObjectURL(href), KEEP_MS);
}

/**
 * Returns a name such as `fmcw-profile-20240101T120000Z.csv`.
 * @param {string} what
 * @param {string} extension
 */
export function fileName(what, extension) {
  const time = new Date().toISOString().replace(/[-:]|\.\d+/g, "");
  return `${`${state.radarId}-${what}-${time}`.replace(/[^\w-]+/g, "-")}.${extension}`;
}

/**
 * Returns names and values that describe the radar, and the frame if there is one.
 * @param {Frame | null} frame
 * @returns {[string, CsvValue][]}
 */
export function provenance(frame) {
  return [
    ["radar", state.radarId],
    ["name", currentRadar()?.name ?? ""],
    ...(frame ? frameProvenance(frame) : []),
  ];
}

/**
 * Returns names and values that say how a frame was made, and how far it can be trusted.
 * @param {Frame} frame
 * @returns {[string, CsvValue][]}
 */
export function frameProvenance(frame) {
  const { header } = frame;
  return [
    ["data", header.simulated ? "simulated" : "real"],
    ["source", header.source],
    ["calibration", header.calibration_id ?? "none"],
    ["scale", header.scale],
    ["settings", header.settings_id],
    ["time", new Date(frame.time_s * 1000).toISOString()],
    ["frame", frame.sequence],
    ["flags", frame.flags.join(" ") || "none"],
    ...(header.warnings ?? []).map((text) => /** @type {[string, CsvValue]} */ (["warning", text])),
    [
      "uncertainty_db",
      header.uncertainty ? JSON.stringify(header.uncertainty.interval_db) : "unknown",
    ],
    ...(header.pointing_rad?.at(-1) ?? []).map(
      (angle_rad, k) =>
        /** @type {[string, CsvValue]} */ ([
          k ? "elevation_deg" : "azimuth_deg",
          Number(((angle_rad * 180) / Math.PI).toFixed(3)),
        ]),
    ),
  ];
}
