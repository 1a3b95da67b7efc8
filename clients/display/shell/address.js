/**
 * Keeps the chosen radar and view in the page's address, as `#radar=fmcw&view=live`, so that a link
 * or a reload finds them again. main.js calls both functions.
 */

import { change, state } from "../core/state.js";

/** The views in the order of their buttons and number keys. The first is the default. */
export const VIEWS = ["live", "calibration", "recordings", "events", "archive", "positioner"];

/** Reads the address into the state, at once and whenever the user edits it. */
export function followAddress() {
  function read() {
    const given = new URLSearchParams(location.hash.slice(1));
    const view = VIEWS.find((name) => name === given.get("view")) ?? VIEWS[0];
    change({ view, radarId: given.get("radar") || state.radarId });
  }
  addEventListener("hashchange", read);
  read();
}

/** Writes the state into the address, without adding to the browser's history. */
export function showAddress() {
  const hash = `#${new URLSearchParams({ radar: state.radarId, view: state.view })}`;
  if (state.radarId && location.hash !== hash) history.replaceState(null, "", hash);
}
