/**
 * Keeps the token and the theme in the browser's storage. A user may have turned storage off, which
 * makes every access throw. The display then works all the same, but forgets both at a reload.
 */

/** @typedef {"localStorage" | "sessionStorage"} Kind */

/**
 * Returns a stored value, or null if there is none.
 * @param {Kind} kind
 * @param {string} name
 */
export function remembered(kind, name) {
  try {
    return window[kind].getItem(`sinclair.${name}`);
  } catch {
    return null;
  }
}

/**
 * Stores a value. Null removes it.
 * @param {Kind} kind
 * @param {string} name
 * @param {string | null} value
 */
export function remember(kind, name, value) {
  try {
    if (value === null) window[kind].removeItem(`sinclair.${name}`);
    else window[kind].setItem(`sinclair.${name}`, value);
  } catch {}
}
