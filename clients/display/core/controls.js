/**
 * Buttons, menus and number boxes, for the panels and the header.
 *
 * A control that has a value returns its `element` and a `show` function. The owner calls `show` on
 * every render, and the control touches the page only if something has changed, so that an open
 * menu or a half-typed number is left alone.
 */

import { changeDetector, h, setAttributes } from "./dom.js";

/** @typedef {[value: string, label: string, disabled?: boolean]} Option */

/**
 * Returns a button. Its `data-key` lets `fill` in dom.js keep the focus on it through a rebuild.
 * @param {string} label
 * @param {(event: Event) => unknown} onclick
 * @param {Record<string, unknown>} [attributes]
 */
export function button(label, onclick, attributes = {}) {
  return h("button", { type: "button", "data-key": label, onclick, ...attributes }, label);
}

/**
 * Shows a toggle button as pressed or released.
 * @param {HTMLElement} element
 * @param {boolean} on
 */
export function setPressed(element, on) {
  setAttributes(element, { "aria-pressed": String(on) });
}

/**
 * Returns a row of buttons, of which one is pressed.
 * @param {string} label
 * @param {Option[]} options
 * @param {(value: string) => void} onChoose
 */
export function segments(label, options, onChoose) {
  const buttons = options.map(([value, text]) => button(text, () => onChoose(value), { value }));
  return {
    element: h("div", { class: "segments", role: "group", "aria-label": label }, ...buttons),
    /**
     * @param {string} value
     * @param {string[]} [disabled]
     */
    show(value, disabled = []) {
      for (const segment of buttons) {
        setPressed(segment, segment.value === value);
        setAttributes(segment, { disabled: disabled.includes(segment.value) });
      }
    },
  };
}

/**
 * Returns a drop-down menu.
 * @param {string} label
 * @param {(value: string) => unknown} onChoose
 */
export function menu(label, onChoose) {
  const element = h("select", { "aria-label": label, onchange: () => choose() });
  const optionsChanged = changeDetector();
  const valueChanged = changeDetector();
  async function choose() {
    await onChoose(element.value);
    // The next `show` sets the value again, which undoes a choice that the service refused.
    valueChanged();
  }
  return {
    element,
    /**
     * @param {string} value
     * @param {Option[]} options
     */
    show(value, options) {
      const rebuilt = optionsChanged(JSON.stringify(options));
      if (rebuilt) {
        element.replaceChildren(
          ...options.map(([value, text, disabled]) => h("option", { value, disabled }, text)),
        );
      }
      if (valueChanged(value) || rebuilt) element.value = value;
    },
  };
}

/**
 * Returns a box for a number. `show` leaves the box alone while the user is typing in it.
 * @param {string} label
 * @param {(value: number) => unknown} onEnter
 * @param {Record<string, unknown>} [attributes]
 */
export function numberBox(label, onEnter, attributes = {}) {
  let typing = false;
  const element = h("input", {
    type: "number",
    step: "any",
    "aria-label": label,
    title: label,
    oninput: () => (typing = true),
    onchange: async () => {
      if (Number.isFinite(element.valueAsNumber)) await onEnter(element.valueAsNumber);
      typing = false;
    },
    onblur: () => (typing = false),
    ...attributes,
  });
  return {
    element,
    /** @param {string} value */
    show(value) {
      if (!typing && element.value !== value) element.value = value;
    },
  };
}
