/** The radar's processing, which is the same for everyone who watches it. */

import { radarPath, send } from "../core/api.js";
import { menu, numberBox } from "../core/controls.js";
import { h, setAttributes } from "../core/dom.js";
import { words } from "../core/format.js";
import { attempt, taskButton } from "../core/service.js";
import { canOperate, currentRadar, state } from "../core/state.js";
import { makePanel } from "./panel.js";
import { keepsPhase } from "./products.js";

/** @import { Option } from "../core/controls.js" */
/** @import { Processing, Radar } from "../core/types.js" */
/** @typedef {{element: HTMLElement, show: (radar: Radar) => void}} Field */

const WINDOWS = ["rectangular", "hann", "hamming", "blackman", "blackmanharris"];
const TAPERS = ["kaiser 6", "kaiser 10", "taylor 35", "chebyshev 80", "tukey 0.25"];

/** @param {Partial<Processing>} changes */
function patch(changes) {
  return attempt(() => send("PATCH", radarPath("/processing"), changes));
}

/**
 * @param {string} label
 * @param {(radar: Radar) => [string, Option[]] | null} offer The value and the options, if any.
 * @param {(value: string) => Partial<Processing>} changes
 * @returns {Field}
 */
function choice(label, offer, changes) {
  const control = menu(label, (value) => patch(changes(value)));
  const element = h("label", {}, label, control.element);
  return {
    element,
    show(radar) {
      const offered = offer(radar);
      setAttributes(element, { hidden: !offered });
      if (offered) control.show(...offered);
    },
  };
}

/**
 * @param {string} value It is offered even if it was set elsewhere, and is none of the usual ones.
 * @param {string[]} usual
 * @returns {[string, Option[]]}
 */
function among(value, usual, text = words) {
  return [value, [...new Set([...usual, value])].map((name) => [name, text(name)])];
}

/** @returns {Field} */
function average() {
  const label = "Average (frames)";
  const box = numberBox(label, (frames) => patch({ average: frames }), { min: 1, step: 1 });
  const element = h("label", {}, label, box.element);
  return { element, show: ({ processing }) => box.show(String(processing.average)) };
}

/** @returns {Field} */
function background() {
  const path = () => radarPath("/background");
  const measure = taskButton("Measure", () => send("POST", path(), {}), {
    "aria-label": "Measure background",
    title: "Average the scene as it is now, and subtract that from here on",
  });
  const clear = taskButton("Clear", () => send("DELETE", path()), {
    "aria-label": "Clear background",
  });
  return {
    element: h("div", {}, "Background", h("div", { class: "segments" }, measure, clear)),
    show: (radar) => setAttributes(clear, { disabled: !radar.has_background }),
  };
}

/** @returns {Field} */
function gate() {
  const span = (/** @type {number[]} */ [start, stop]) => `${start}–${stop} m`;
  /** @type {(mode: string) => string} */
  const verb = (mode) => (mode === "pass" ? "Keep" : "Remove");
  return choice(
    "Gate for all",
    ({ processing: { gate: set } }) => {
      /** @type {Option[]} */
      const options = [["off", "Off"]];
      if (set) options.push(["set", `${verb(set.mode)} ${span([set.start_m, set.stop_m])}`]);
      for (const mode of ["pass", "stop"]) {
        options.push([mode, `${verb(mode)} my gate`, !state.gate_m]);
      }
      return [set ? "set" : "off", options];
    },
    (mode) => {
      const [start_m, stop_m] = state.gate_m ?? [0, 0];
      return mode === "set" ? {} : { gate: mode === "off" ? null : { start_m, stop_m, mode } };
    },
  );
}

/**
 * A dwell is `average` frames, and only a polarizer's frame holds enough sweeps by itself.
 * @param {string} mode
 */
function dopplerChanges(mode) {
  const [radar, doppler] = [currentRadar(), mode !== "off"];
  const short = doppler && radar && !radar.description.polarizer && radar.processing.average < 4;
  return { doppler, suppress_fixed: mode === "moving_only", ...(short && { average: 16 }) };
}

export function processingPanel() {
  const fields = [
    choice(
      "Window",
      ({ processing }) => among(processing.window, [...WINDOWS, ...TAPERS]),
      (window) => ({ window }),
    ),
    choice(
      "Padding",
      ({ processing }) => among(String(processing.padding), ["1", "2", "4", "8"], (n) => `× ${n}`),
      (padding) => ({ padding: Number(padding) }),
    ),
    average(),
    choice(
      "Range law",
      ({ processing }) =>
        among(processing.range_law ?? "as_calibrated", [
          "as_calibrated",
          "off",
          "inverse",
          "inverse_square",
        ]),
      (law) => ({ range_law: law === "as_calibrated" ? null : law }),
    ),
    choice(
      "Compression",
      ({ kind, processing }) =>
        kind === "chirp" ? among(processing.compression, ["division", "matched"]) : null,
      (compression) => ({ compression }),
    ),
    choice(
      "Doppler",
      (radar) => {
        const { doppler, suppress_fixed } = radar.processing;
        const mode = doppler ? (suppress_fixed ? "moving_only" : "on") : "off";
        return keepsPhase(radar) ? among(mode, ["off", "on", "moving_only"]) : null;
      },
      dopplerChanges,
    ),
    gate(),
    background(),
    choice(
      "Use background",
      ({ has_background, processing }) =>
        has_background
          ? among(processing.subtract_background ? "subtract" : "ignore", ["subtract", "ignore"])
          : null,
      (use) => ({ subtract_background: use === "subtract" }),
    ),
  ];
  const form = h("fieldset", { class: "fields" }, ...fields.map((field) => field.element));
  const readOnly = h("span", { class: "muted" }, "read-only");

  return makePanel({
    name: "processing",
    title: "Processing",
    views: ["live"],
    tools: [readOnly],
    body: [form],
    draw() {
      const radar = currentRadar();
      setAttributes(form, { disabled: !canOperate() });
      setAttributes(readOnly, { hidden: canOperate() });
      if (!radar) return "No radar.";
      for (const field of fields) field.show(radar);
      return undefined;
    },
  });
}
