/**
 * The display's one store of state: what the user has chosen, and what the service last said.
 *
 * Any module may read `state`. To alter it, call `change`, which also schedules one render for the
 * screen's next frame. Panels then draw themselves from the state.
 */

/** @import { Pair, Radar, Session } from "./types.js" */

/** Returns the defaults of the choices that belong to one radar, and are reset with the next. */
function radarDefaults() {
  return {
    /** Whether the user has frozen the picture, which also closes its streams. */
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
    /** The kind of image that the user chose. If it is empty, the radar's best kind is shown. */
    image: "",
    /** The calibration whose report is open, if not the active one. */
    inspected: /** @type {string | null} */ (null),
  };
}

export const state = {
  /** Who the service takes the user for. It is null until the service has let the user in. */
  session: /** @type {Session | null} */ (null),
  needsToken: false,
  /** Whether the last poll was answered. It is null until the first one has ended. */
  online: /** @type {boolean | null} */ (null),
  /** How many polls were answered. A Resource that depends on it is fetched again at each poll. */
  pollCount: 0,
  radars: /** @type {Radar[]} */ ([]),
  radarId: "",
  view: "live",
  theme: "light",
  calibrated: true,
  /** How far back the waterfall and the history go. With 0, the frame rate decides. */
  span_s: 0,
  /** Whether each element has a trace. */
  shown: [true, true, true, true],
  peakHold: false,
  /** What a drag along range sets: "zoom" or "gate". */
  drag: "zoom",
  /** What the image shows: an element, "span" for the total power, "pauli" or "strongest". */
  colouring: "hh",
  ...radarDefaults(),
};

let render = () => {};
let requested = false;

/**
 * Sets the function that renders the page. It is called at most once in each of the screen's
 * frames.
 * @param {() => void} draw
 */
export function onChange(draw) {
  render = draw;
}

/**
 * Alters the state, and schedules a render. Call it with no patch just to render again.
 * @param {Partial<typeof state>} [patch]
 */
export function change(patch = {}) {
  const otherRadar = patch.radarId !== undefined && patch.radarId !== state.radarId;
  Object.assign(state, otherRadar && radarDefaults(), patch);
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
