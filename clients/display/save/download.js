/** Hands the user a file, and says where its content came from. */

import { h } from "../core/dom.js";
import { currentRadar, state } from "../core/state.js";

/** @import { Cell, Frame } from "../core/types.js" */

const KEEP_MS = 60_000;

/**
 * @param {Blob | string} content Or its address.
 * @param {string} name
 */
export function download(content, name) {
  const href = typeof content === "string" ? content : URL.createObjectURL(content);
  h("a", { href, download: name }).click();
  if (content instanceof Blob) setTimeout(() => URL.revokeObjectURL(href), KEEP_MS);
}

/**
 * @param {string} what
 * @param {string} extension
 */
export function fileName(what, extension) {
  const time = new Date().toISOString().replace(/[-:]|\.\d+/g, "");
  return `${`${state.radarId}-${what}-${time}`.replace(/[^\w-]+/g, "-")}.${extension}`;
}

/**
 * @param {Frame | null} frame
 * @returns {[string, Cell][]}
 */
export function provenance(frame) {
  /** @type {[string, Cell][]} */
  const radar = [
    ["radar", state.radarId],
    ["name", currentRadar()?.name ?? ""],
  ];
  if (!frame) return radar;
  const { header } = frame;
  return [
    ...radar,
    ["data", header.simulated ? "simulated" : "real"],
    ["source", header.source],
    ["calibration", header.calibration_id ?? "none"],
    ["scale", header.scale],
    ["settings", header.settings_id],
    ["time", new Date(frame.time_s * 1000).toISOString()],
    ["frame", frame.sequence],
    ["flags", frame.flags.join(" ") || "none"],
    ...(header.warnings ?? []).map((text) => /** @type {[string, Cell]} */ (["warning", text])),
    [
      "uncertainty_db",
      header.uncertainty ? JSON.stringify(header.uncertainty.interval_db) : "unknown",
    ],
    ...(header.pointing_rad?.at(-1) ?? []).map(
      (angle_rad, k) =>
        /** @type {[string, Cell]} */ ([
          k ? "elevation_deg" : "azimuth_deg",
          Number(((angle_rad * 180) / Math.PI).toFixed(3)),
        ]),
    ),
  ];
}
