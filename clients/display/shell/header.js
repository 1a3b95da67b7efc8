/**
 * The top of the page. Its first row chooses the radar and the view. Its second row has the status
 * bar, and the tools that act on the whole view. The warnings stand under both. main.js calls
 * `show` on every render.
 */

import { currentToken, radarPath, send } from "../core/api.js";
import { button, menu, segments, setPressed } from "../core/controls.js";
import { h, setAttributes, setText } from "../core/dom.js";
import { words } from "../core/format.js";
import { matrices } from "../core/scope.js";
import { taskButton } from "../core/service.js";
import { canOperate, change, currentRadar, state } from "../core/state.js";
import { recordButton } from "../panels/recordings.js";
import { provenance } from "../save/download.js";
import { savePng } from "../save/png.js";
import { VIEWS } from "./address.js";
import { help, showCalibrated, toggleHold } from "./keys.js";
import { signOut } from "./signin.js";
import { statusBar } from "./status.js";
import { toggleTheme } from "./theme.js";
import { warningsBar } from "./warnings.js";

/** @import { Option } from "../core/controls.js" */

/** Returns the user's name and role, or nothing if the service needs no token. */
function identity() {
  const { session } = state;
  if (!session) return "";
  if (session.relay) return "Relay, read-only";
  if (!currentToken()) return "";
  return `${session.name}, ${session.role === "operator" ? "operator" : "read-only"}`;
}

/** Removes the replaying radar, and turns to another. */
async function closeReplay() {
  const closed = state.radarId;
  await send("DELETE", radarPath());
  change({ radarId: state.radars.find(({ id }) => id !== closed)?.id ?? "" });
}

/** Saves the whole view as a PNG. */
function saveView() {
  // The header stays in sight, and so would be drawn over whatever is scrolled under it.
  const top = scrollY;
  scrollTo(0, 0);
  savePng(state.view, document.body, provenance(matrices.frame));
  scrollTo(0, top);
}

/** Returns the first row: the radar, the view, the user and the theme. */
function navigationRow() {
  const radars = menu("Radar", (radarId) => change({ radarId }));
  const views = segments(
    "View",
    VIEWS.map((view) => [view, words(view)]),
    (view) => change({ view }),
  );
  const user = h("span", { class: "muted name" });
  const leave = button("Sign out", signOut);
  const theme = button("Dark", toggleTheme);
  const keys = button("Keys", () => help.showModal());
  return {
    element: h(
      "div",
      { class: "bar" },
      h("h1", {}, "Sinclair"),
      radars.element,
      h("nav", {}, views.element),
      h("div", { class: "row end" }, user, leave, theme, keys),
    ),
    show() {
      const radar = currentRadar();
      /** @type {Option[]} */
      const options = state.radars.map(({ id, name }) => [id, name]);
      if (!radar) options.push([state.radarId, state.radarId || "No radar", true]);
      radars.show(state.radarId, options);
      views.show(state.view);
      // The last view is the positioner's, which only some radars have.
      views.element.lastElementChild?.toggleAttribute("hidden", !radar?.has_positioner);
      if (radar && !radar.has_positioner && state.view === "positioner") change({ view: "live" });
      setAttributes(leave, { hidden: !state.session || !currentToken() });
      setText(user, identity());
      setText(theme, state.theme === "dark" ? "Light" : "Dark");
    },
  };
}

/** Returns the tools that act on the whole view. */
function viewTools() {
  const form = segments(
    "Matrices",
    [
      ["raw", "Raw"],
      ["calibrated", "Calibrated"],
    ],
    (value) => showCalibrated(value === "calibrated"),
  );
  const record = recordButton();
  const hold = button("Hold", toggleHold);
  const save = button("Save PNG", saveView);
  const close = taskButton("Close replay", closeReplay);
  return {
    element: h("div", { class: "row end" }, form.element, hold, record.element, close, save),
    /** @param {boolean} watching Whether this view shows frames. */
    show(watching) {
      const radar = currentRadar();
      if (radar?.calibration_id) form.show(state.calibrated ? "calibrated" : "raw");
      else form.show("raw", ["raw", "calibrated"]);
      record.show();
      setPressed(hold, state.held);
      for (const tool of [form.element, hold, record.element, save]) {
        setAttributes(tool, { hidden: !watching });
      }
      setAttributes(close, { hidden: !radar?.removable, disabled: !canOperate() });
    },
  };
}

export function pageHeader() {
  const navigation = navigationRow();
  const status = statusBar();
  const tools = viewTools();
  const warnings = warningsBar();
  return {
    element: h(
      "header",
      { class: "top" },
      navigation.element,
      h("div", { class: "bar" }, status.element, tools.element),
      warnings.element,
    ),
    /** @param {boolean} watching Whether this view shows frames. */
    show(watching) {
      navigation.show();
      status.show(watching);
      tools.show(watching);
      warnings.show();
      const radar = currentRadar();
      const title = radar ? `${radar.name} – Sinclair` : "Sinclair";
      if (document.title !== title) document.title = title;
    },
  };
}
