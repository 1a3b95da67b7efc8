/** The two rows at the top: which radar and view, then its status and what acts on the whole view. */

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
import { doubtsBar } from "./doubts.js";
import { help, showCalibrated, toggleHold } from "./keys.js";
import { signOut } from "./signin.js";
import { statusBar } from "./status.js";
import { toggleTheme } from "./theme.js";

/** @import { Option } from "../core/controls.js" */

function identity() {
  const { session } = state;
  if (!session) return "";
  if (session.relay) return "Relay, read-only";
  if (!currentToken()) return "";
  return `${session.name}, ${session.role === "operator" ? "operator" : "read-only"}`;
}

async function closeReplay() {
  const closed = state.radarId;
  await send("DELETE", radarPath());
  change({ radarId: state.radars.find(({ id }) => id !== closed)?.id ?? "" });
}

function saveView() {
  // The header stays in sight, and so would be drawn over whatever is scrolled under it.
  const top = scrollY;
  scrollTo(0, 0);
  savePng(state.view, document.body, provenance(matrices.frame));
  scrollTo(0, top);
}

export function pageHeader() {
  const radars = menu("Radar", (radarId) => change({ radarId }));
  const views = segments(
    "View",
    VIEWS.map((view) => [view, words(view)]),
    (view) => change({ view }),
  );
  const form = segments(
    "Matrices",
    [
      ["raw", "Raw"],
      ["calibrated", "Calibrated"],
    ],
    (value) => showCalibrated(value === "calibrated"),
  );
  const [status, doubts, record] = [statusBar(), doubtsBar(), recordButton()];
  const hold = button("Hold", toggleHold);
  const save = button("Save PNG", saveView);
  const close = taskButton("Close replay", closeReplay);
  const who = h("span", { class: "muted name" });
  const leave = button("Sign out", signOut);
  const theme = button("Dark", toggleTheme);
  const keys = button("Keys", () => help.showModal());
  const element = h(
    "header",
    { class: "top" },
    h(
      "div",
      { class: "bar" },
      h("h1", {}, "Sinclair"),
      radars.element,
      h("nav", {}, views.element),
      h("div", { class: "row end" }, who, leave, theme, keys),
    ),
    h(
      "div",
      { class: "bar" },
      status.element,
      h("div", { class: "row end" }, form.element, hold, record.element, close, save),
    ),
    doubts.element,
  );

  return {
    element,
    /** @param {boolean} watching Whether this view shows frames. */
    show(watching) {
      const radar = currentRadar();
      /** @type {Option[]} */
      const options = state.radars.map(({ id, name }) => [id, name]);
      if (!radar) options.push([state.radarId, state.radarId || "No radar", true]);
      radars.show(state.radarId, options);
      views.show(state.view);
      views.element.lastElementChild?.toggleAttribute("hidden", !radar?.has_positioner);
      if (radar && !radar.has_positioner && state.view === "positioner") change({ view: "live" });
      const can = Boolean(radar?.calibration_id);
      form.show(can && state.calibrated ? "calibrated" : "raw", can ? [] : ["raw", "calibrated"]);
      status.show(watching);
      doubts.show();
      record.show();
      setPressed(hold, state.held);
      for (const tool of [form.element, hold, record.element, save]) {
        setAttributes(tool, { hidden: !watching });
      }
      setAttributes(close, { hidden: !radar?.removable, disabled: !canOperate() });
      setAttributes(leave, { hidden: !state.session || !currentToken() });
      setText(who, identity());
      setText(theme, state.theme === "dark" ? "Light" : "Dark");
      const title = radar ? `${radar.name} – Sinclair` : "Sinclair";
      if (document.title !== title) document.title = title;
    },
  };
}
