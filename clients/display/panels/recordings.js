/**
 * The recordings view: a table of the recordings of raw frames on the service's disk, with buttons
 * to replay, download, pin and delete each. The header uses the Record button too.
 */

import { currentToken, Resource, radarPath, request, send } from "../core/api.js";
import { button } from "../core/controls.js";
import { changeDetector, fill, h, setAttributes, setText, table } from "../core/dom.js";
import { bytes, count, utc } from "../core/format.js";
import { operatorButton, refresh, taskButton } from "../core/service.js";
import { canOperate, change, currentRadar, state } from "../core/state.js";
import { download } from "../save/download.js";
import { makePanel } from "./panel.js";

/** @import { Recording } from "../core/types.js" */

/**
 * How many rows the table grows by. A season leaves thousands of recordings, and each row has four
 * buttons, so building them all would be slow.
 */
const PAGE = 100;

/**
 * Returns a button that starts or stops the chosen radar's recording.
 * @param {() => string} name This gives the name for a new recording.
 */
export function recordButton(name = () => "") {
  const recording = () => currentRadar()?.recording?.state === "recording";
  const element = taskButton("Record", () =>
    recording()
      ? send("DELETE", radarPath("/recording"))
      : send("POST", radarPath("/recording"), { name: name() }),
  );
  return {
    element,
    show() {
      setText(element, recording() ? "Stop recording" : "Record");
      setAttributes(element, { disabled: !canOperate() || !currentRadar() });
    },
  };
}

/** @param {Recording} recording */
function stateText({ recording, complete, detail }) {
  if (recording) return "Recording";
  if (complete) return "Complete";
  return detail ? `Incomplete: ${detail}` : "Incomplete";
}

/**
 * Returns one recording's row of the table.
 * @param {Recording} recording
 * @param {() => boolean} loop This tells whether a replay should loop.
 */
function recordingRow(recording, loop) {
  const { id, name } = recording;
  const path = `v1/recordings/${encodeURIComponent(id)}`;
  async function replay() {
    const radar = await send("POST", `${path}/replay`, { loop: loop() });
    await refresh();
    change({ radarId: radar.id, view: "live" });
  }
  async function save() {
    // A plain link streams to the disk, but cannot carry a token. A blob passes through memory.
    const address = `${path}/download`;
    download(currentToken() ? await (await request(address)).blob() : address, `${id}.sigmf`);
  }
  const remove = async () => confirm(`Delete “${name || id}” for good?`) && send("DELETE", path);
  const pin = () => send(recording.pinned ? "DELETE" : "PUT", `${path}/pin`);
  const attributes = (/** @type {string} */ verb) => ({
    "data-key": `${verb} ${id}`,
    disabled: recording.recording,
  });

  return h(
    "tr",
    {},
    h("td", { class: "wide" }, name || id),
    h("td", { class: "wraps" }, recording.radar),
    h("td", {}, utc(recording.start)),
    h("td", {}, count(recording.frames)),
    h("td", {}, bytes(recording.bytes)),
    h(
      "td",
      { class: "wraps" },
      [stateText(recording), recording.simulated && "simulated", recording.pinned && "pinned"]
        .filter(Boolean)
        .join(", "),
    ),
    h(
      "td",
      {},
      h(
        "div",
        { class: "row" },
        operatorButton("Replay", replay, attributes("replay")),
        taskButton("Download", save, attributes("download")),
        operatorButton(recording.pinned ? "Unpin" : "Pin", pin, { "data-key": `pin ${id}` }),
        operatorButton("Delete", remove, {
          ...attributes("delete"),
          disabled: recording.recording || recording.pinned,
        }),
      ),
    ),
  );
}

export function recordingsPanel() {
  /** @type {Resource<Recording[]>} */
  const recordings = new Resource();
  const name = h("input", { type: "text", maxlength: 200, placeholder: "optional" });
  const loop = h("input", { type: "checkbox", checked: true });
  const record = recordButton(() => name.value);
  const list = h("div", { class: "scrolls" });
  const outdated = changeDetector();
  let rowLimit = PAGE;
  const more = button("Show more", () => {
    rowLimit += PAGE;
    change();
  });

  function draw() {
    record.show();
    const { value, error } = recordings;
    if (outdated(value, canOperate(), rowLimit)) {
      const newestFirst = (value ?? []).toSorted((a, b) => b.id.localeCompare(a.id));
      const listed = newestFirst.filter(({ pinned }, place) => pinned || place < rowLimit);
      const rows = listed.map((recording) => recordingRow(recording, () => loop.checked));
      const headings = ["Name", "Radar", "Start (UTC)", "Frames", "Size", "State", ""];
      fill(list, table(headings, rows), listed.length < newestFirst.length && more);
    }
    if (!value) return error?.message;
    return value.length ? undefined : "Nothing has been recorded yet.";
  }
  return makePanel({
    name: "recordings",
    title: "Recordings",
    views: ["recordings"],
    tools: [
      h("label", { class: "pair" }, "Name", name),
      record.element,
      h("label", { class: "pair" }, loop, "Loop replays"),
    ],
    body: [list],
    watch(onScreen) {
      recordings.want(onScreen && state.session ? "v1/recordings" : null, state.pollCount);
      return true;
    },
    draw,
  });
}
