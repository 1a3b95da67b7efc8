/** The radar and the view are kept in the page's address, so that a link or a reload finds them. */

import { change, state } from "../core/state.js";

export const VIEWS = ["live", "calibration", "recordings", "events", "archive", "positioner"];

export function followAddress() {
  function read() {
    const given = new URLSearchParams(location.hash.slice(1));
    const view = VIEWS.find((name) => name === given.get("view")) ?? VIEWS[0];
    change({ view, radarId: given.get("radar") || state.radarId });
  }
  addEventListener("hashchange", read);
  read();
}

export function showAddress() {
  const hash = `#${new URLSearchParams({ radar: state.radarId, view: state.view })}`;
  if (state.radarId && location.hash !== hash) history.replaceState(null, "", hash);
}
