/** Light or dark: the system's choice until the user makes one. */

import { change, state } from "../core/state.js";
import { remember, remembered } from "../core/storage.js";

const system = matchMedia("(prefers-color-scheme: dark)");

/** @param {string | null} chosen */
function apply(chosen) {
  const theme = chosen ?? (system.matches ? "dark" : "light");
  document.documentElement.dataset.theme = theme;
  change({ theme });
}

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
