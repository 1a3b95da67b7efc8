/**
 * The "Active calibration" panel: which calibration is in force, and the service's health checks on
 * it, each beside its limit. An operator can roll the calibration back, or deactivate it.
 */

import { changeDetector, facts, fill, h } from "../core/dom.js";
import { duration, fixed, utc } from "../core/format.js";
import { operatorButton } from "../core/service.js";
import { canOperate, currentRadar, state } from "../core/state.js";
import { makePanel } from "../panels/panel.js";
import { activate, activation, entries, methodTitle, rollBackButton } from "./resources.js";

/** @import { Health } from "../core/types.js" */

/**
 * What a calibration of each scale makes of the levels.
 * @type {Record<string, string>}
 */
const SCALES = {
  target: "Absolute, per target (dBsm)",
  area: "Absolute, per unit area",
  relative: "Relative: the channels are balanced",
};

/**
 * Returns the age, the drift and the reciprocity as a list, and marks those that are past their
 * limits.
 * @param {Health} health
 */
function healthFacts({ concerns, thresholds, age_h, drift_db, drift_deg, reciprocity_db }) {
  /** @type {(concern: string, value: string | null, limit: string) => Node} */
  const withLimit = (concern, value, limit) => {
    if (value === null) return h("span", { class: "muted" }, "not measurable");
    const exceeded = concerns.includes(concern);
    const figure = h("span", { class: exceeded && "verdict weak" }, value);
    return h("span", {}, figure, h("span", { class: "muted" }, ` (limit ${limit})`));
  };
  /** @type {(db: number, deg: number) => string} */
  const drift = (db, deg) =>
    fixed(db, 2, "dB") + (drift_deg === null ? "" : `, ${fixed(deg, 1, "°")}`);
  const age = age_h === null ? null : duration(3600 * age_h);
  const drifted = drift_db === null ? null : drift(drift_db, drift_deg ?? 0);
  const reciprocity = reciprocity_db === null ? null : fixed(reciprocity_db, 0, "dB");
  return facts([
    ["Age", withLimit("age", age, duration(3600 * thresholds.age_h))],
    ["Drift", withLimit("drift", drifted, drift(thresholds.drift_db, thresholds.drift_deg))],
    [
      "Reciprocity",
      withLimit("reciprocity", reciprocity, fixed(thresholds.reciprocity_db, 0, "dB")),
    ],
  ]);
}

export function activePanel() {
  const about = h("div");
  const health = h("div");
  const actions = h("div", { class: "row" });
  const newCalibration = changeDetector();
  const newHealth = changeDetector();

  function draw() {
    const radar = currentRadar();
    if (!radar) return "No radar.";
    const id = radar.calibration_id;
    const entry = entries.value?.find((stored) => stored.id === id);
    if (newCalibration(id, entry, radar.scale, activation.value, canOperate())) {
      const listed = facts([
        ["Name", entry?.name],
        ["Id", h("code", {}, id)],
        ["Method", entry && methodTitle(entry.method) + (entry.simulated ? ", simulated" : "")],
        ["Made (UTC)", entry?.created && utc(entry.created)],
        ["Scale", SCALES[radar.scale]],
      ]);
      fill(about, id ? listed : h("p", {}, "This radar is uncalibrated: its levels are raw."));
      const none = operatorButton("Deactivate", () => activate(null), { disabled: !id });
      fill(actions, rollBackButton(), none);
    }
    if (newHealth(radar, state.online)) {
      fill(health, id !== null && state.online && healthFacts(radar.health));
    }
    return undefined;
  }

  return makePanel({
    name: "active",
    title: "Active calibration",
    views: ["calibration"],
    tools: [actions],
    body: [about, health],
    draw,
  });
}
