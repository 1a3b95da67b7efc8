/**
 * The "Processing" panel: the radar's own settings, such as the window, averaging and background.
 *
 * Unlike the cursor and the zoom, these settings live in the service, and change the results of
 * every client. Each control sends a PATCH, and then shows whatever the next poll reports. A viewer
 * sees the controls disabled.
 */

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
/** @typedef {{element: HTMLElement, show: (radar: Radar) => void}} Setting */

// The usual windows, and examples of those that take a parameter.
const WINDOWS = ["rectangular", "hann", "hamming", "blackman", "blackmanharris"];
const TAPERS = ["kaiser 6", "kaiser 10", "taylor 35", "chebyshev 80", "tukey 0.25"];
// A dwell of under 4 frames has too few velocity bins to be useful, so turning Doppler on then
// sets a dwell of 16. Both are chosen values.
const SHORTEST_DWELL = 4;
const USUAL_DWELL = 16;

/**
 * Sends changed settings to the service, and shows the error if it refuses them.
 * @param {Partial<Processing>} settings
 */
function patch(settings) {
  return attempt(() => send("PATCH", radarPath("/processing"), settings));
}

/**
 * Returns a labelled menu for one setting.
 * @param {string} label
 * @param {(radar: Radar) => [string, Option[]] | null} offer The value and the options. Null hides
 *   it.
 * @param {(value: string) => Partial<Processing>} settings The settings that a chosen value stands
 *   for.
 * @returns {Setting}
 */
function choice(label, offer, settings) {
  const control = menu(label, (value) => patch(settings(value)));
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
 * Returns a value with the options for its menu.
 * @param {string} value It is offered even if it is not a usual one, as another client may set any.
 * @param {string[]} usual
 * @returns {[string, Option[]]}
 */
function among(value, usual, text = words) {
  return [value, [...new Set([...usual, value])].map((name) => [name, text(name)])];
}

/** @returns {Setting} */
function averageBox() {
  const label = "Average (frames)";
  const box = numberBox(label, (frames) => patch({ average: frames }), { min: 1, step: 1 });
  const element = h("label", {}, label, box.element);
  return { element, show: ({ processing }) => box.show(String(processing.average)) };
}

/**
 * Returns the buttons that measure and clear the background.
 * @returns {Setting}
 */
function backgroundButtons() {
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

/**
 * Returns the menu that makes the user's own gate apply to every client, or takes it off.
 * @returns {Setting}
 */
function gateMenu() {
  const spanText = (/** @type {number[]} */ [start, stop]) => `${start}–${stop} m`;
  /** @type {(mode: string) => string} */
  const verb = (mode) => (mode === "pass" ? "Keep" : "Remove");
  return choice(
    "Gate for all",
    ({ processing: { gate: set } }) => {
      /** @type {Option[]} */
      const options = [["off", "Off"]];
      if (set) options.push(["set", `${verb(set.mode)} ${spanText([set.start_m, set.stop_m])}`]);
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
 * Returns the settings for a Doppler mode. A dwell is `average` frames, and only a polarizer's
 * frame holds enough sweeps to be a dwell by itself.
 * @param {string} mode
 */
function dopplerChanges(mode) {
  const radar = currentRadar();
  const doppler = mode !== "off";
  const short =
    doppler && radar && !radar.description.polarizer && radar.processing.average < SHORTEST_DWELL;
  return {
    doppler,
    suppress_fixed: mode === "moving_only",
    ...(short && { average: USUAL_DWELL }),
  };
}

/**
 * Returns the name of the Doppler mode that these settings make.
 * @param {Processing} processing
 */
function dopplerMode({ doppler, suppress_fixed }) {
  if (!doppler) return "off";
  return suppress_fixed ? "moving_only" : "on";
}

/** Returns the panel's controls, in their order on the page. */
function allFields() {
  return [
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
    averageBox(),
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
      (radar) =>
        keepsPhase(radar)
          ? among(dopplerMode(radar.processing), ["off", "on", "moving_only"])
          : null,
      dopplerChanges,
    ),
    gateMenu(),
    backgroundButtons(),
    choice(
      "Use background",
      ({ has_background, processing }) =>
        has_background
          ? among(processing.subtract_background ? "subtract" : "ignore", ["subtract", "ignore"])
          : null,
      (use) => ({ subtract_background: use === "subtract" }),
    ),
  ];
}

export function processingPanel() {
  const fields = allFields();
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
