/**
 * Helpers that build and update the page's elements, in place of a framework. Every panel uses
 * them.
 *
 * A string only ever becomes a text node, so a name that comes from the service can never be read
 * as markup. The whole page is rendered up to once in each of the screen's frames, so the helpers
 * here also let a panel skip work when nothing has changed.
 */

/** @typedef {Node | string | null | undefined | false} Child */

/**
 * Returns a new element. Attributes that are false or null, and children that are empty, are left
 * out.
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, unknown>} [attributes] A function under a name such as `onclick` is a
 *   listener.
 * @param {...Child} children
 */
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") {
      element.addEventListener(name.slice(2), /** @type {EventListener} */ (value));
    } else if (value !== false && value !== null && value !== undefined) {
      element.setAttribute(name, value === true ? "" : String(value));
    }
  }
  element.append(...nonEmpty(children));
  return element;
}

/** @param {Child[]} children */
function nonEmpty(children) {
  return /** @type {(Node | string)[]} */ (children.filter(Boolean));
}

/**
 * Replaces an element's content. The focus goes to the new control with the same `data-key`.
 * @param {HTMLElement} element
 * @param {...Child} children
 */
export function fill(element, ...children) {
  const focused = document.activeElement;
  const key = element.contains(focused) && focused?.getAttribute("data-key");
  element.replaceChildren(...nonEmpty(children));
  const successor = key && element.querySelector(`[data-key="${CSS.escape(key)}"]`);
  if (successor instanceof HTMLElement) successor.focus();
}

/**
 * Sets an element's text if it differs. Any write costs a layout, and makes a screen reader speak.
 * @param {Element} element
 * @param {string} text
 */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/**
 * Sets the attributes that differ. A boolean adds or removes its attribute.
 * @param {Element} element
 * @param {Record<string, string | boolean>} attributes
 */
export function setAttributes(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "boolean") element.toggleAttribute(name, value);
    else if (element.getAttribute(name) !== value) element.setAttribute(name, value);
  }
}

/**
 * Returns a function that tells whether any of its arguments differs from those of its last call.
 * Objects are compared by identity, and the first call gives true.
 */
export function changeDetector() {
  /** @type {unknown[] | undefined} */
  let last;
  return (/** @type {unknown[]} */ ...now) => {
    const same = last?.length === now.length && last.every((old, k) => Object.is(old, now[k]));
    last = now;
    return !same;
  };
}

/**
 * Returns a function that gives true at most once in each period. Panels use it to update digits
 * slowly enough to be read.
 * @param {number} period_ms
 */
export function throttle(period_ms) {
  let due_ms = 0;
  return () => {
    if (performance.now() < due_ms) return false;
    due_ms = performance.now() + period_ms;
    return true;
  };
}

/**
 * Returns a table with a row of headings.
 * @param {string[]} headings
 * @param {HTMLTableRowElement[]} rows
 */
export function table(headings, rows) {
  const head = h("tr", {}, ...headings.map((heading) => h("th", { scope: "col" }, heading)));
  return h("table", { class: "list" }, h("thead", {}, head), h("tbody", {}, ...rows));
}

/**
 * Returns a list of names and values. A pair without a value is left out.
 * @param {[string, Child][]} pairs
 */
export function facts(pairs) {
  const items = pairs.filter(([, value]) => value);
  const parts = items.flatMap(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]);
  return h("dl", { class: "facts" }, ...parts);
}
