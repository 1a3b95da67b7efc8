/**
 * The "Calibrations" panel: a table of the radar's stored calibrations, or of the history of their
 * activation. From here a calibration is inspected, activated, exported or imported.
 */

import { radarPath, request, send } from "../core/api.js";
import { button, segments } from "../core/controls.js";
import { changeDetector, fill, h, setAttributes, table } from "../core/dom.js";
import { utc } from "../core/format.js";
import { attempt, operatorButton, taskButton } from "../core/service.js";
import { canOperate, change, currentRadar, state } from "../core/state.js";
import { makePanel } from "../panels/panel.js";
import { download } from "../save/download.js";
import * as calibrations from "./resources.js";

/** @import { Activation, CalibrationEntry } from "../core/types.js" */

/**
 * Returns a stored calibration's row. Its name is a button that opens its report.
 * @param {CalibrationEntry} entry
 */
function entryRow({ id, name, method, created }) {
  const active = id === currentRadar()?.calibration_id;
  const inspect = button(
    name || calibrations.methodTitle(method),
    () => change({ inspected: id }),
    {
      class: "link",
      title: `Show the report of ${id}`,
      "data-key": `inspect ${id}`,
    },
  );
  async function save() {
    const response = await request(radarPath(`/calibrations/${id}/file`));
    download(await response.blob(), `${state.radarId}-${id}.json`);
  }
  const actions = [
    operatorButton(active ? "Active" : "Activate", () => calibrations.activate(id), {
      "data-key": `activate ${id}`,
      "aria-pressed": active && "true",
    }),
    taskButton("Export", save, { "data-key": `export ${id}` }),
  ];
  return h(
    "tr",
    { "aria-current": id === calibrations.inspectedId() && "true" },
    h("td", { class: "wide" }, inspect),
    h("td", {}, utc(created)),
    h("td", {}, h("div", { class: "row" }, ...actions)),
  );
}

/** @param {Activation} activation */
function activationRow({ time, actor, action, calibration_id }) {
  const verb = action === "rollback" ? "Rolled back to" : "Activated";
  const description = `${verb} ${calibrations.calibrationName(calibration_id)}`;
  return h(
    "tr",
    {},
    h("td", { class: "wide" }, description),
    h("td", {}, actor),
    h("td", {}, utc(time)),
  );
}

export function storedPanel() {
  let shown = "stored";
  const choice = segments(
    "List",
    [
      ["stored", "Stored"],
      ["history", "History"],
    ],
    (value) => {
      shown = value;
      change();
    },
  );
  const file = h("input", { type: "file", accept: ".json", hidden: true, onchange: upload });
  const importer = button("Import…", () => file.click());
  const list = h("div", { class: "scrolls" });
  const outdated = changeDetector();

  /** Stores the file that the user picked, and opens its report. */
  async function upload() {
    const [chosen] = file.files ?? [];
    if (!chosen) return;
    await attempt(async () => {
      change({ inspected: (await send("POST", radarPath("/calibrations"), chosen)).id });
    });
    file.value = "";
  }

  function draw() {
    choice.show(shown);
    setAttributes(importer, { disabled: !canOperate() });
    const entries = calibrations.entries.value;
    const history = calibrations.activations.value;
    const highlights = [currentRadar()?.calibration_id, calibrations.inspectedId(), canOperate()];
    if (outdated(shown, entries, history, calibrations.methods.value, ...highlights)) {
      fill(
        list,
        shown === "stored"
          ? table(["Name", "Made (UTC)", ""], (entries ?? []).map(entryRow))
          : table(["Change", "By", "Time (UTC)"], (history ?? []).map(activationRow)),
      );
    }
    return entries?.length === 0 ? "No calibration is stored yet." : undefined;
  }

  return makePanel({
    name: "stored",
    title: "Calibrations",
    views: ["calibration"],
    tools: [choice.element, importer, file],
    body: [list],
    draw,
  });
}
