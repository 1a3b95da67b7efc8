/**
 * The "Positioner" panel: where the antenna points, how far its programme has come, and the
 * operator's buttons to start, stop, park and point it. panels/pass.js draws what the last pass
 * measured.
 */

import { Resource, radarPath, send } from "../core/api.js";
import { changeDetector, facts, fill, h, setAttributes } from "../core/dom.js";
import { fixed, utc, words } from "../core/format.js";
import { taskButton } from "../core/service.js";
import { canOperate, currentRadar } from "../core/state.js";
import { makePanel } from "./panel.js";

/** @import { Pair } from "../core/types.js" */

/**
 * @typedef {object} Status The positioner's status, as the service reports it.
 * @property {string} state
 * @property {string} detail
 * @property {boolean} running
 * @property {boolean} simulated
 * @property {Pair | null} pointing_deg
 * @property {Pair | null} goal_deg
 * @property {number | null} step
 * @property {number} steps
 * @property {number | null} frames_left
 * @property {string | null} next_run
 * @property {boolean} looks_down
 */

/** A chosen interval, shorter than the radar's own poll, so that the angles are seen to move. */
const POLL_MS = 400;

export const hasPositioner = () => Boolean(currentRadar()?.has_positioner);

/** @type {Resource<Status>} */
export const status = new Resource();

/** @param {Pair | null} angles */
function pointingText(angles) {
  return angles && `azimuth ${fixed(angles[0], 2)}°, elevation ${fixed(angles[1], 2)}°`;
}

/** @param {Status} status */
function programmeText({ step, steps, frames_left, running }) {
  if (step === null) return running ? "On" : "Off";
  const left = frames_left === null ? "" : `, ${frames_left} frames to go`;
  return `${step + 1} of ${steps}${left}`;
}

/**
 * Returns the status as a list.
 * @param {Status} value
 * @param {Error | null} error The failure of the latest poll, which leaves `value` out of date.
 */
function statusFacts(value, error) {
  const verdict = error || value.state === "fault" ? "verdict bad" : "";
  const simulated = value.simulated ? " (simulated)" : "";
  const condition = error ? "Unknown" : words(value.state) + simulated;
  return facts([
    ["State", h("span", { class: verdict, "data-status": "positioner" }, condition)],
    ["Fault", error?.message ?? value.detail],
    ["Pointing", pointingText(value.pointing_deg)],
    ["Goal", pointingText(value.goal_deg)],
    ["Programme", programmeText(value)],
    ["Next run (UTC)", value.next_run && utc(value.next_run)],
  ]);
}
export function positionerPanel() {
  /** @type {(verb: string, body?: object) => Promise<void>} */
  const command = async (verb, body) =>
    status.set(await send("POST", radarPath(`/positioner/${verb}`), body));
  const angles = ["Azimuth (°)", "Elevation (°)"].map((label) =>
    h("input", {
      type: "number",
      step: "any",
      "aria-label": label,
      placeholder: `${label.slice(0, 2)} (°)`,
    }),
  );
  async function aim() {
    const [azimuth_deg, elevation_deg] = angles.map((box) => box.valueAsNumber);
    if (Number.isNaN(azimuth_deg + elevation_deg)) throw new Error("Type both angles first.");
    await command("point", { azimuth_deg, elevation_deg });
  }
  const commands = ["start", "stop", "park"].map((verb) =>
    taskButton(words(verb), () => command(verb)),
  );
  const pointButton = taskButton("Point", aim);
  const list = h("div");
  const outdated = changeDetector();

  function draw() {
    const { value, error } = status;
    for (const button of [...commands, pointButton])
      setAttributes(button, { disabled: !canOperate() });
    if (outdated(value, error) && value) fill(list, statusFacts(value, error));
    return value ? undefined : error?.message;
  }

  return makePanel({
    name: "positioner",
    title: "Positioner",
    views: ["positioner"],
    body: [
      h("div", { class: "row" }, ...commands),
      list,
      h("div", { class: "row" }, ...angles, pointButton),
    ],
    watch(onScreen) {
      const path = onScreen && hasPositioner() ? radarPath("/positioner") : null;
      status.want(path, Math.floor(performance.now() / POLL_MS));
      return hasPositioner();
    },
    draw,
  });
}
