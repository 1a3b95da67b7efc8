/** What the user has chosen, and what the service last said. Panels draw themselves from it. */

/** @import { Pair, Radar, Session } from "./types.js" */

/** What belongs to one radar, and starts afresh with the next. */
function marks() {
  return {
    held: false,
    zoom_m: /** @type {Pair | null} */ (null),
    cursor_m: /** @type {number | null} */ (null),
    /** Where the cursor was before it followed a calibration's targets. */
    homeCursor_m: /** @type {number | null} */ (null),
    gate_m: /** @type {Pair | null} */ (null),
    levels_db: /** @type {Pair} */ ([-80, 0]),
    autoLevels: true,
    /** Whether detections are listed and marked. */
    targets: false,
    /** Empty: whichever suits the radar. */
    image: "",
    /** The calibration whose report is open, if not the active one. */
    inspected: /** @type {string | null} */ (null),
  };
}

export const state = {
  /** Null until the service has let us in. */
  session: /** @type {Session | null} */ (null),
  needsToken: false,
  /** Null until the first answer, or the first failure. */
  online: /** @type {boolean | null} */ (null),
  /** Rises at each answer about the radars, so what depends on it is fetched again. */
  beat: 0,
  radars: /** @type {Radar[]} */ ([]),
  radarId: "",
  view: "live",
  theme: "light",
  calibrated: true,
  /** How far back the waterfall and the history go; 0 suits it to the frame rate. */
  span_s: 0,
  /** Whether each element has a trace. */
  shown: [true, true, true, true],
  peakHold: false,
  drag: "zoom",
  colouring: "hh",
  ...marks(),
};

let render = () => {};
let requested = false;

/** @param {() => void} draw Called at most once in each of the screen's frames. */
export function onChange(draw) {
  render = draw;
}

/** @param {Partial<typeof state>} [patch] Nothing, to have the page drawn again. */
export function change(patch = {}) {
  const otherRadar = patch.radarId !== undefined && patch.radarId !== state.radarId;
  Object.assign(state, otherRadar && marks(), patch);
  if (requested) return;
  requested = true;
  requestAnimationFrame(() => {
    requested = false;
    render();
  });
}

export function currentRadar() {
  return state.radars.find(({ id }) => id === state.radarId);
}

export function canOperate() {
  return state.session?.role === "operator";
}
