/**
 * The events view: a table of the chosen radar's latest faults, gaps and alarms, newest first. The
 * archive view lists its events with the same rows.
 */

import { Resource } from "../core/api.js";
import { changeDetector, fill, h, table } from "../core/dom.js";
import { utc, words } from "../core/format.js";
import { currentRadar, state } from "../core/state.js";
import { makePanel } from "./panel.js";

/** @import { RadarEvent } from "../core/types.js" */

/** A chosen length for the table, which is fetched again at every poll. */
const MOST_EVENTS = 200;
/** @type {Record<string, string>} The CSS class of each level that needs attention. */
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
  const outdated = changeDetector();
  return makePanel({
    name: "events",
    title: "Events",
    views: ["events"],
    body: [list],
    watch(onScreen) {
      const query = new URLSearchParams({ radar: state.radarId, limit: String(MOST_EVENTS) });
      events.want(onScreen && currentRadar() ? `v1/events?${query}` : null, state.pollCount);
      return true;
    },
    draw() {
      const { value, error } = events;
      if (outdated(value)) {
        const rows = (value ?? []).toReversed().map(eventRow);
        fill(list, table(["Time (UTC)", "Level", "Kind", "Message"], rows));
      }
      if (!value) return error?.message;
      return value.length ? undefined : "Nothing has happened yet.";
    },
  });
}
