/**
 * Chooses the light or the dark theme. The system's preference applies until the user makes a
 * choice, which the browser then remembers. style/theme.css holds the colours.
 */

import { change, state } from "../core/state.js";
import { remember, remembered } from "../core/storage.js";

const system = matchMedia("(prefers-color-scheme: dark)");

/**
 * Applies the user's choice, or the system's if there is none.
 * @param {string | null} chosen
 */
function apply(chosen) {
  const theme = chosen ?? (system.matches ? "dark" : "light");
  document.documentElement.dataset.theme = theme;
  change({ theme });
}

/** Applies the theme, at once and whenever the system's preference changes. */
export function followTheme() {
  const update = () => apply(remembered("localStorage", "theme"));
  system.addEventListener("change", update);
  update();
}

export function toggleTheme() {
  const theme = state.theme === "dark" ? "light" : "dark";
  remember("localStorage", "theme", theme);
  apply(theme);
}
