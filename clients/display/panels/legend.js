/**
 * The colours of the four elements, and the legend whose buttons show and hide their traces. Every
 * plot of elements uses these, so that hh, hv, vh and vv look the same everywhere.
 */

import { button, setPressed } from "../core/controls.js";
import { h, setAttributes } from "../core/dom.js";
import { history } from "../core/scope.js";
import { change, state } from "../core/state.js";
import { ELEMENTS, HH, HV, VH, VV } from "../core/units.js";

/** The order in which the elements are drawn, which leaves cross-pol underneath. */
export const LAYERS = [HV, VH, HH, VV];

/** A chart's traces, in that order. The theme has a colour with each element's name. */
export const TRACES = LAYERS.map((element) => ({ colour: ELEMENTS[element] }));

/**
 * Returns a small patch of one of the theme's colours.
 * @param {string} name
 */
export function swatch(name) {
  return h("i", { class: `swatch ${name}` });
}

/**
 * Tells whether an element has a trace: the radar measures it, and the user has not hidden it.
 * @param {number} element
 */
export function isShown(element) {
  return state.shown[element] && history.measured[element];
}

/** Returns the legend's element, and a `show` to call on every render. */
export function elementLegend() {
  const buttons = ELEMENTS.map((name, element) => {
    const flip = () => change({ shown: state.shown.with(element, !state.shown[element]) });
    const toggle = button(name, flip);
    toggle.prepend(swatch(name));
    return toggle;
  });
  return {
    element: h("div", { class: "legend", role: "group", "aria-label": "Elements" }, ...buttons),
    show() {
      for (const [element, toggle] of buttons.entries()) {
        const measured = history.measured[element];
        const [receive, transmit] = ELEMENTS[element];
        const title = measured ? `Received ${receive}, transmitted ${transmit}` : "Not measured";
        setPressed(toggle, isShown(element));
        setAttributes(toggle, { disabled: !measured, title });
      }
    },
  };
}
