/**
 * Keyboard shortcuts for what a mouse does on the plots, and the dialog that lists them. One table,
 * `KEYS`, defines both.
 */

import { facts, h } from "../core/dom.js";
import * as scope from "../core/scope.js";
import { change, state } from "../core/state.js";
import { togglePeakHold } from "../panels/profile.js";
import { VIEWS } from "./address.js";

/**
 * Switches between calibrated and raw. It ends a hold, as a held frame exists in only one form.
 * @param {boolean} calibrated
 */
export function showCalibrated(calibrated) {
  if (calibrated !== state.calibrated) change({ calibrated, held: false });
}

export function toggleHold() {
  change({ held: !state.held });
}

/**
 * Each entry has its keys, how the dialog writes them, what they do, and the action. The action is
 * told which of the keys was pressed, and whether Shift was held.
 * @type {[keys: string[], shown: string, does: string, act: (k: number, shift: boolean) => void][]}
 */
const KEYS = [
  [
    ["arrowleft", "arrowright"],
    "← →",
    "Move the cursor by a cell; with Shift, by ten",
    (k, shift) => scope.moveCursor((k ? 1 : -1) * (shift ? 10 : 1)),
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

/** The dialog that lists the keys and the gestures. */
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

/** Listens for the shortcuts, except while the user is typing or a dialog is open. */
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
