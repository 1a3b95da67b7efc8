/** The four elements' colours, and the buttons that show and hide their traces. */

import { button, setPressed } from "../core/controls.js";
import { h, setAttributes } from "../core/dom.js";
import { history } from "../core/scope.js";
import { change, state } from "../core/state.js";
import { ELEMENTS } from "../core/units.js";

/** The order of drawing, which leaves cross-pol underneath. */
export const LAYERS = [1, 2, 0, 3];

export const TRACES = LAYERS.map((element) => ({ colour: ELEMENTS[element] }));

/** @param {string} name Of a colour of the theme. */
export function swatch(name) {
  return h("i", { class: `swatch ${name}` });
}

/** @param {number} element */
export function isShown(element) {
  return state.shown[element] && history.measured[element];
}

export function elementLegend() {
  const buttons = ELEMENTS.map((name, element) => {
    const flip = () => change({ shown: state.shown.with(element, !state.shown[element]) });
    const one = button(name, flip);
    one.prepend(swatch(name));
    return one;
  });
  return {
    element: h("div", { class: "legend", role: "group", "aria-label": "Elements" }, ...buttons),
    show() {
      for (const [element, one] of buttons.entries()) {
        const measured = history.measured[element];
        const [receive, transmit] = ELEMENTS[element];
        const title = measured ? `Received ${receive}, transmitted ${transmit}` : "Not measured";
        setPressed(one, isShown(element));
        setAttributes(one, { disabled: !measured, title });
      }
    },
  };
}
