/**
 * The status bar, which is always in sight. Its lamps say whether the picture is live, real,
 * calibrated, complete and unclipped. docs/display.md explains each lamp to the user.
 *
 * One function gives each lamp's reading: a tone, which sets the colour, and a text. A null reading
 * hides the lamp.
 */

import { h, setAttributes, setText } from "../core/dom.js";
import { bytes, count, fixed, NONE, words } from "../core/format.js";
import { matrices } from "../core/scope.js";
import { currentRadar, state } from "../core/state.js";

/** @import { Frame, Radar } from "../core/types.js" */
/** @import { Header } from "../wire.js" */
/** @typedef {[tone: "good" | "plain" | "warn" | "alarm", text: string]} Reading */

/** A passing fault stays lit for this chosen time, so that it is seen. */
const LATCH_MS = 4000;

/**
 * The tone of each condition of the link. Any other condition is an alarm.
 * @type {Record<string, Reading[0]>}
 */
const TONES = { live: "good", waiting: "warn", held: "warn", ended: "warn" };

/**
 * Reads whether frames are arriving, or in a view without frames, whether the source is running.
 * @param {Radar | undefined} radar
 * @param {boolean} watching Whether this view shows frames at all.
 * @returns {Reading}
 */
function link(radar, watching) {
  if (watching || !state.online || !radar || state.needsToken) {
    const { kind, title, detail } = matrices.condition;
    const text = detail && kind !== "refused" ? `${title}: ${detail.split(" · ")[0]}` : title;
    return [TONES[kind] ?? "alarm", text];
  }
  const { state: source } = radar.source;
  return source === "streaming" ? ["good", "Connected"] : ["warn", `Source ${source}`];
}

/**
 * Reads whether the data are real, simulated or replayed.
 * @param {Radar | undefined} radar
 * @param {Header | undefined} header
 * @returns {Reading | null}
 */
function origin(radar, header) {
  if (!radar && !header) return null;
  const simulated = header?.simulated ?? radar?.simulated;
  const replay = (header?.source ?? radar?.source.kind) === "replay";
  if (simulated) return ["warn", replay ? "Simulated replay" : "Simulated"];
  return replay ? ["warn", "Replay of real data"] : ["plain", "Real data"];
}

/**
 * Reads the calibration of the frame on screen, which may be older than the radar's active one.
 * @param {Radar | undefined} radar
 * @param {Header | undefined} header
 * @returns {Reading | null}
 */
function calibration(radar, header) {
  const shown = header ?? radar;
  if (!shown) return null;
  if (!shown.calibration_id) {
    return [
      "warn",
      radar?.calibration_id && !state.calibrated ? "Calibration off" : "Uncalibrated",
    ];
  }
  if (radar?.health.state === "doubtful") {
    return ["warn", `Calibration in doubt: ${radar.health.concerns.join(", ")}`];
  }
  if (radar?.warnings.length) return ["warn", "Calibrated, with warnings"];
  const qualifier = { target: "", area: " per area", relative: ", relative", raw: "" }[shown.scale];
  return ["good", `Calibrated${qualifier}`];
}

/**
 * Reads the recorder, whose lamp shows only while it is recording or after it has failed.
 * @param {Radar | undefined} radar
 * @returns {Reading | null}
 */
function recorder(radar) {
  const recording = radar?.recording;
  if (recording?.state === "failed") return ["alarm", "Recording failed"];
  if (recording?.state !== "recording") return null;
  const lost = recording.dropped ? `, ${count(recording.dropped)} dropped` : "";
  return [lost ? "alarm" : "warn", `Recording ${bytes(recording.bytes)}${lost}`];
}

/** Returns a function that tells whether a radar's counter has risen within LATCH_MS. */
function latch() {
  let last = { radar: "", value: 0, at_ms: -Infinity };
  return (/** @type {string} */ radar, /** @type {number} */ value) => {
    if (last.radar !== radar) last = { radar, value, at_ms: -Infinity };
    if (value > last.value) last.at_ms = performance.now();
    last.value = value;
    return performance.now() - last.at_ms < LATCH_MS;
  };
}

/** Returns the bar's element, and a `show` to call on every render. */
export function statusBar() {
  const names = ["link", "origin", "calibration", "rate", "drops", "clipping", "recorder"];
  const chips = names.map((name) => h("li", { class: "chip", "data-status": name }));
  const spoken = h("span", { class: "unseen", role: "status" });
  const lostLately = latch();
  const clippedLately = latch();

  /**
   * Reads the frames that the radar lost or had no time for. Frames that the display skips on
   * purpose do not count.
   * @param {Radar | undefined} radar
   * @returns {Reading}
   */
  function drops(radar) {
    if (!radar) return ["plain", `${NONE} dropped`];
    const frames = radar.counters.lost + radar.counters.overrun;
    return [lostLately(radar.id, frames) ? "alarm" : "plain", `${count(frames)} dropped`];
  }

  /**
   * Reads the recent flags. The radar's own counter adds clipping in frames that the display
   * skipped.
   * @param {Radar | undefined} radar
   * @param {Frame | null} frame
   * @returns {Reading}
   */
  function clipping(radar, frame) {
    if (!radar && !frame) return ["plain", `Clipping ${NONE}`];
    const recent = [...matrices.flagged_ms].filter(
      ([, at_ms]) => performance.now() - at_ms < LATCH_MS,
    );
    const flags = new Set([...(frame?.flags ?? []), ...recent.map(([flag]) => flag)]);
    if (radar && clippedLately(radar.id, radar.counters.clipped)) flags.add("clipped");
    return flags.size ? ["alarm", [...flags].map(words).join(", ")] : ["plain", "No clipping"];
  }

  return {
    element: h("div", { class: "status" }, h("ul", { "aria-label": "Status" }, ...chips), spoken),
    /** @param {boolean} watching */
    show(watching) {
      const radar = currentRadar();
      const current = state.online && state.session ? radar : undefined;
      const frame = watching ? matrices.frame : null;
      const rate_hz = current?.frame_rate_hz;
      /** @type {(Reading | null)[]} */
      const readings = [
        link(radar, watching),
        origin(radar, frame?.header),
        calibration(radar, frame?.header),
        ["plain", `${fixed(rate_hz, rate_hz && rate_hz < 1 ? 2 : 1)} frames/s`],
        drops(current),
        clipping(current, frame),
        recorder(current),
      ];
      for (const [k, reading] of readings.entries()) {
        setAttributes(chips[k], { hidden: !reading, "data-tone": reading?.[0] ?? "plain" });
        setText(chips[k], reading?.[1] ?? "");
      }
      // A screen reader hears the link's state, but not the age after it, which keeps changing.
      setText(spoken, readings[0]?.[1].split(":")[0] ?? "");
    },
  };
}
