/** The positioner: where it points, an operator's orders, and what the last run measured. */

import { currentToken, Resource, radarPath, send } from "../core/api.js";
import { menu } from "../core/controls.js";
import { changes, facts, fill, h, setAttributes, setText } from "../core/dom.js";
import { fixed, utc, words } from "../core/format.js";
import { taskButton } from "../core/service.js";
import { canOperate, change, currentRadar, state } from "../core/state.js";
import { ELEMENTS } from "../core/units.js";
import { Chart, limitsOf, point } from "../plots/chart.js";
import { provenance } from "../save/download.js";
import { openStream } from "../stream.js";
import { axisValues, row } from "../wire.js";
import { LAYERS, swatch, TRACES } from "./legend.js";
import { makePanel } from "./panel.js";

/** @import { Frame, Pair, Sheet } from "../core/types.js" */

/**
 * @typedef {object} Status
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

const POLL_MS = 400;
const SIGMA0 = "sigma0_incidence";
const BOUNDS = TRACES.map((trace) => ({ ...trace, width: 1, dash: [3, 3], alpha: 0.7 }));

const hasPositioner = () => Boolean(currentRadar()?.has_positioner);

/** @param {Pair | null} angles */
function bearing(angles) {
  return angles && `azimuth ${fixed(angles[0], 2)}°, elevation ${fixed(angles[1], 2)}°`;
}

/** @type {Resource<Status>} */
const status = new Resource();

export function positionerPanel() {
  /** @type {(verb: string, body?: object) => Promise<void>} */
  const order = async (verb, body) =>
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
    await order("point", { azimuth_deg, elevation_deg });
  }
  const buttons = [
    ...["start", "stop", "park"].map((verb) => taskButton(words(verb), () => order(verb))),
    taskButton("Point", aim),
  ];
  const [list, outdated] = [h("div"), changes()];

  function draw() {
    const { value, error } = status;
    for (const one of buttons) setAttributes(one, { disabled: !canOperate() });
    if (outdated(value, error) && value) {
      const { step, steps, frames_left, next_run } = value;
      const left = frames_left === null ? "" : `, ${frames_left} frames to go`;
      const verdict = error || value.state === "fault" ? "verdict bad" : "";
      const condition = error
        ? "Unknown"
        : words(value.state) + (value.simulated ? " (simulated)" : "");
      fill(
        list,
        facts([
          ["State", h("span", { class: verdict, "data-status": "positioner" }, condition)],
          ["Fault", error?.message ?? value.detail],
          ["Pointing", bearing(value.pointing_deg)],
          ["Goal", bearing(value.goal_deg)],
          [
            "Programme",
            step === null ? (value.running ? "On" : "Off") : `${step + 1} of ${steps}${left}`,
          ],
          ["Next run (UTC)", next_run && utc(next_run)],
        ]),
      );
    }
    return value ? undefined : error?.message;
  }

  return makePanel({
    name: "positioner",
    title: "Positioner",
    views: ["positioner"],
    body: [
      h("div", { class: "row" }, ...buttons.slice(0, 3)),
      list,
      h("div", { class: "row" }, ...angles, buttons[3]),
    ],
    watch(onScreen) {
      const path = onScreen && hasPositioner() ? radarPath("/positioner") : null;
      status.want(path, Math.floor(performance.now() / POLL_MS));
      return hasPositioner();
    },
    draw,
  });
}

/**
 * A run as a table, in the order of its pointings, with each element's level and its bounds.
 * @param {Frame} frame
 */
function tabulate({ header, data }) {
  if (header.product === SIGMA0) {
    const levels = ["sigma0_db", "low_db", "high_db"];
    const stride = 4 * header.shape[2];
    return {
      angles: ["incidence_deg"],
      levels,
      rows: Array.from(axisValues(header, "incidence_deg"), (angle, k) => [
        angle,
        ...data.subarray(k * stride, k * stride + 4 * levels.length),
      ]),
    };
  }
  const azimuths = [...axisValues(header, "azimuth_deg")];
  const pointings = [...axisValues(header, "elevation_deg")].flatMap((elevation) =>
    azimuths.map((azimuth) => [azimuth, elevation]),
  );
  return {
    angles: ["azimuth_deg", "elevation_deg"],
    levels: ["rcs_dbsm"],
    rows: pointings.map((pointing, k) => [
      ...pointing,
      ...Array.from(data.subarray(4 * k, 4 * k + 4), (power) => 10 * Math.log10(power)),
    ]),
  };
}

export function runPanel() {
  const chart = new Chart({ label: "The last run", traces: [...BOUNDS, ...BOUNDS, ...TRACES] });
  const caption = h("p", { class: "muted" });
  const [other, outdated] = [changes(), changes()];
  let [chosen, lack] = ["", ""];
  /** @type {Frame | null} */
  let frame = null;
  /** @type {(() => void) | undefined} */
  let close;
  const choice = menu("Result of a run", (value) => {
    chosen = value;
    change();
  });
  /** @type {Map<string, boolean>} Whether a radar's programme looks at the ground. */
  const looksDown = new Map();
  const product = () => chosen || (looksDown.get(state.radarId) ? SIGMA0 : "rcs_angle");

  /** The stream stays open in other views, since a run may take an hour. */
  function watch() {
    if (status.value) looksDown.set(state.radarId, status.value.looks_down);
    const [start_m, stop_m] = (state.gate_m ?? []).map(String);
    const span = product() === SIGMA0 || !state.gate_m ? [] : Object.entries({ start_m, stop_m });
    const query = new URLSearchParams([["product", product()], ...span]);
    const wanted = hasPositioner() && looksDown.has(state.radarId);
    const address = wanted ? radarPath(`/stream?${query}`) : null;
    if (other(address, currentToken(), currentRadar()?.calibration_id)) {
      close?.();
      [frame, lack, close] = [null, "", undefined];
      if (address) {
        close = openStream(address, {
          token: currentToken(),
          onMessage(message) {
            frame = { header: message.header, ...row(message), follows: false };
            change();
          },
          onLink(link) {
            lack = link.state === "refused" ? link.detail : "";
            change();
          },
        });
      }
    }
    return hasPositioner();
  }

  /** @param {Frame} run */
  function plot(run) {
    const { angles, levels, rows } = tabulate(run);
    const [, elevations, azimuths] = run.header.shape;
    const along = angles.length > 1 && elevations > azimuths ? 1 : 0;
    const across = angles.length > 1 ? 1 - along : null;
    const cut = rows
      .filter((values) => across === null || values[across] === rows[0][across])
      .sort((a, b) => a[along] - b[along]);
    const series = [1, 2, 0].flatMap((level) =>
      LAYERS.map((element) =>
        cut.map((values) => point(values[angles.length + 4 * level + element])),
      ),
    );
    const x = cut.map((values) => values[along]);
    const margin = Math.max(0.5, 0.02 * (x[x.length - 1] - x[0]));
    chart.show({
      x: [x[0] - margin, x[x.length - 1] + margin],
      xLabel: `${words(angles[along].replace("_deg", ""))} (°)`,
      y: limitsOf(series, 5),
      yLabel: levels.length > 1 ? "σ⁰ (dB), with its 95 % interval" : "RCS (dBsm)",
      data: [x, ...series],
    });
    const held =
      across !== null && `${words(angles[across].replace("_deg", ""))} ${rows[0][across]}°`;
    const began = `Run of ${utc(new Date(1000 * run.time_s).toISOString())} UTC`;
    const notes = [began, held, ...run.flags.map(words), ...(run.header.warnings ?? [])];
    setText(caption, notes.filter(Boolean).join(" · "));
  }

  function draw() {
    choice.show(product(), [
      [SIGMA0, "σ⁰ against incidence"],
      ["rcs_angle", "RCS against angle"],
    ]);
    if (outdated(frame, state.theme) && frame) plot(frame);
    if (frame) return undefined;
    setText(caption, "");
    if (lack.includes("start_m")) return "Drag a gate over the target, in the Live view.";
    return lack || "The next run is drawn here when it ends.";
  }

  /** @returns {Sheet | null} */
  function sheet() {
    if (!frame) return null;
    const { angles, levels, rows } = tabulate(frame);
    const columns = levels.flatMap((level) => ELEMENTS.map((name) => `${name}_${level}`));
    return { columns: [...angles, ...columns], rows };
  }

  return makePanel({
    name: "run",
    title: "Last run",
    views: ["positioner"],
    tools: [
      choice.element,
      ...ELEMENTS.map((name) => h("span", { class: "pair" }, swatch(name), name)),
    ],
    body: [chart.element, caption],
    notes: () => provenance(frame).slice(2),
    watch,
    draw,
    sheet,
  });
}
