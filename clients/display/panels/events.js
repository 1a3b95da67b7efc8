/** The radar's faults, gaps and alarms, newest first. */

import { Resource } from "../core/api.js";
import { changes, fill, h, table } from "../core/dom.js";
import { utc, words } from "../core/format.js";
import { currentRadar, state } from "../core/state.js";
import { makePanel } from "./panel.js";

/** @import { RadarEvent } from "../core/types.js" */

/** @type {Record<string, string>} */
const LEVELS = { warning: "verdict weak", alarm: "verdict bad" };

/** @param {RadarEvent} event */
export function eventRow({ time, level, kind, message }) {
  return h(
    "tr",
    {},
    h("td", {}, utc(time)),
    h("td", {}, h("span", { class: LEVELS[level] }, words(level))),
    h("td", {}, words(kind)),
    h("td", { class: "wide" }, message),
  );
}

export function eventsPanel() {
  /** @type {Resource<RadarEvent[]>} */
  const events = new Resource();
  const list = h("div", { class: "scrolls" });
  const outdated = changes();
  return makePanel({
    name: "events",
    title: "Events",
    views: ["events"],
    body: [list],
    watch(onScreen) {
      const query = new URLSearchParams({ radar: state.radarId, limit: "200" });
      events.want(onScreen && currentRadar() ? `v1/events?${query}` : null, state.beat);
      return true;
    },
    draw() {
      const { value, error } = events;
      if (outdated(value)) {
        const rows = (value ?? []).toReversed().map(eventRow);
        fill(list, table(["Time (UTC)", "Level", "Kind", "Message"], rows));
      }
      return value?.length === 0 ? "Nothing has happened yet." : value ? undefined : error?.message;
    },
  });
}
