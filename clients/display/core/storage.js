/** The browser's storage, which a user may have turned off: then nothing outlives the page. */

/** @typedef {"localStorage" | "sessionStorage"} Kind */

/**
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
