/** Small controls. Each has a `show` that makes it agree with the state. */

import { changes, h, setAttributes } from "./dom.js";

/** @typedef {[value: string, label: string, disabled?: boolean]} Option */

/**
 * @param {string} label
 * @param {(event: Event) => unknown} onclick
 * @param {Record<string, unknown>} [attributes]
 */
export function button(label, onclick, attributes = {}) {
  return h("button", { type: "button", "data-key": label, onclick, ...attributes }, label);
}

/**
 * @param {HTMLElement} element
 * @param {boolean} on
 */
export function setPressed(element, on) {
  setAttributes(element, { "aria-pressed": String(on) });
}

/**
 * Buttons side by side, of which one is pressed.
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
      for (const one of buttons) {
        setPressed(one, one.value === value);
        setAttributes(one, { disabled: disabled.includes(one.value) });
      }
    },
  };
}

/**
 * @param {string} label
 * @param {(value: string) => unknown} onChoose
 */
export function menu(label, onChoose) {
  const element = h("select", { "aria-label": label, onchange: () => choose() });
  const [newOptions, newValue] = [changes(), changes()];
  async function choose() {
    await onChoose(element.value);
    newValue();
  }
  return {
    element,
    /**
     * @param {string} value
     * @param {Option[]} options
     */
    show(value, options) {
      const rebuilt = newOptions(JSON.stringify(options));
      if (rebuilt) {
        element.replaceChildren(
          ...options.map(([value, text, disabled]) => h("option", { value, disabled }, text)),
        );
      }
      if (newValue(value) || rebuilt) element.value = value;
    },
  };
}

/**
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
