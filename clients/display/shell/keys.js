/** Keys for what a mouse does on the plots, and the page that lists them. */

import { facts, h } from "../core/dom.js";
import * as scope from "../core/scope.js";
import { change, state } from "../core/state.js";
import { togglePeakHold } from "../panels/profile.js";
import { VIEWS } from "./address.js";

/** @param {boolean} calibrated It also ends a hold, as the held frame has only one form. */
export function showCalibrated(calibrated) {
  if (calibrated !== state.calibrated) change({ calibrated, held: false });
}

export function toggleHold() {
  change({ held: !state.held });
}

/** @type {[keys: string[], shown: string, does: string, act: (k: number, far: boolean) => void][]} */
const KEYS = [
  [
    ["arrowleft", "arrowright"],
    "← →",
    "Move the cursor by a cell; with Shift, by ten",
    (k, far) => scope.moveCursor((k ? 1 : -1) * (far ? 10 : 1)),
  ],
  [
    ["p", "n"],
    "P N",
    "Cursor to the strongest echo in view, or the next",
    (k) => scope.findPeak(k > 0),
  ],
  [["-", "+", "="], "+ −", "Zoom about the cursor", (k) => scope.zoomBy(k ? 0.5 : 2)],
  [["f"], "F", "Full range", () => scope.zoomTo(null)],
  [["g"], "G", "Gate round the cursor", scope.gateCursor],
  [["a"], "A", "Auto levels", scope.autoscale],
  [["m"], "M", "Peak hold", togglePeakHold],
  [["c"], "C", "Raw or calibrated", () => showCalibrated(!state.calibrated)],
  [["h"], "H", "Hold the picture, or let it run", toggleHold],
  [["1", "2", "3", "4", "5"], "1–5", "Change the view", (k) => change({ view: VIEWS[k] })],
  [["?"], "?", "This page", () => help.showModal()],
];

export const help = h(
  "dialog",
  { "aria-label": "Keys" },
  h(
    "form",
    { method: "dialog" },
    h("h2", {}, "Keys"),
    facts(KEYS.map(([, shown, does]) => [shown, does])),
    h("h2", {}, "Mouse or finger"),
    facts([
      ["Click", "Put the cursor there"],
      ["Drag", "Zoom; with Shift, or with Gate chosen, set the gate"],
      ["Double-click", "Undo the zoom"],
    ]),
    h("div", { class: "row" }, h("button", {}, "Close")),
  ),
);

export function followKeys() {
  addEventListener("keydown", (event) => {
    const typing = event.target instanceof Element && event.target.closest("input, select, dialog");
    if (typing || event.ctrlKey || event.metaKey || event.altKey) return;
    for (const [keys, , , act] of KEYS) {
      const which = keys.indexOf(event.key.toLowerCase());
      if (which < 0) continue;
      event.preventDefault();
      act(which, event.shiftKey);
    }
  });
}
