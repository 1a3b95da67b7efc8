/** Recordings of raw samples: making, replaying, fetching and deleting them. */

import { currentToken, Resource, radarPath, request, send } from "../core/api.js";
import { button } from "../core/controls.js";
import { changes, fill, h, setAttributes, setText, table } from "../core/dom.js";
import { bytes, count, utc } from "../core/format.js";
import { operatorButton, refresh, taskButton } from "../core/service.js";
import { canOperate, change, currentRadar, state } from "../core/state.js";
import { download } from "../save/download.js";
import { makePanel } from "./panel.js";

/** @import { Recording } from "../core/types.js" */

/** A season of rotation leaves thousands, and each row has four buttons. */
const PAGE = 100;

/** @param {() => string} name */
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

/**
 * @param {Recording} recording
 * @param {() => boolean} loop
 */
function recordingRow(recording, loop) {
  const { id, name } = recording;
  const path = `v1/recordings/${encodeURIComponent(id)}`;
  async function replay() {
    const radar = await send("POST", `${path}/replay`, { loop: loop() });
    await refresh();
    change({ radarId: radar.id, view: "live" });
  }
  async function fetchArchive() {
    // A link goes straight to the disk, but cannot carry a token.
    const address = `${path}/download`;
    download(currentToken() ? await (await request(address)).blob() : address, `${id}.sigmf`);
  }
  const remove = async () => confirm(`Delete “${name || id}” for good?`) && send("DELETE", path);
  const pin = () => send(recording.pinned ? "DELETE" : "PUT", `${path}/pin`);
  const own = (/** @type {string} */ verb) => ({
    "data-key": `${verb} ${id}`,
    disabled: recording.recording,
  });
  const fault = `Incomplete${recording.detail && `: ${recording.detail}`}`;
  const standing = recording.recording ? "Recording" : recording.complete ? "Complete" : fault;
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
      [standing, recording.simulated && "simulated", recording.pinned && "pinned"]
        .filter(Boolean)
        .join(", "),
    ),
    h(
      "td",
      {},
      h(
        "div",
        { class: "row" },
        operatorButton("Replay", replay, own("replay")),
        taskButton("Download", fetchArchive, own("download")),
        operatorButton(recording.pinned ? "Unpin" : "Pin", pin, { "data-key": `pin ${id}` }),
        operatorButton("Delete", remove, {
          ...own("delete"),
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
  const outdated = changes();
  let most = PAGE;
  const more = button("Show more", () => {
    most += PAGE;
    change();
  });

  function draw() {
    record.show();
    const { value, error } = recordings;
    if (outdated(value, canOperate(), most)) {
      const newestFirst = (value ?? []).toSorted((a, b) => b.id.localeCompare(a.id));
      const listed = newestFirst.filter(({ pinned }, place) => pinned || place < most);
      const rows = listed.map((recording) => recordingRow(recording, () => loop.checked));
      const headings = ["Name", "Radar", "Start (UTC)", "Frames", "Size", "State", ""];
      fill(list, table(headings, rows), listed.length < newestFirst.length && more);
    }
    return value?.length === 0
      ? "Nothing has been recorded yet."
      : value
        ? undefined
        : error?.message;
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
      recordings.want(onScreen && state.session ? "v1/recordings" : null, state.beat);
      return true;
    },
    draw,
  });
}
