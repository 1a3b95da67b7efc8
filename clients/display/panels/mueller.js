/** The Mueller matrix of the cell under the cursor, which a coherent-on-receive radar measures. */

import { h, setText } from "../core/dom.js";
import { affordableRate, Feed } from "../core/feed.js";
import { fixed } from "../core/format.js";
import { cursorCell } from "../core/scope.js";
import { currentRadar } from "../core/state.js";
import { scaleOf } from "../core/units.js";
import { axisValues } from "../wire.js";
import { makePanel } from "./panel.js";
import { LOOKS, needsFit } from "./signature.js";

/** @import { Sheet } from "../core/types.js" */

/** The modified Stokes parameters. */
const STOKES = ["v", "h", "u", "w"];

export function muellerPanel() {
  const feed = new Feed();
  const cells = Array.from({ length: 16 }, () => h("td"));
  const caption = h("caption");
  const rows = STOKES.map((name, k) =>
    h("tr", {}, h("th", { scope: "row" }, name), ...cells.slice(4 * k, 4 * k + 4)),
  );
  const head = h("tr", {}, h("td"), ...STOKES.map((name) => h("th", { scope: "col" }, name)));

  function underCursor() {
    if (!feed.frame) return null;
    const range_m = axisValues(feed.frame.header, "range_m");
    const cell = cursorCell(range_m);
    return { range_m: range_m[cell], values: feed.frame.data.subarray(16 * cell, 16 * cell + 16) };
  }

  function draw() {
    const values = underCursor()?.values ?? [];
    const largest = Math.max(...values.map(Math.abs));
    const { db, units } = scaleOf(feed.frame?.header);
    for (const [k, cell] of cells.entries()) setText(cell, fixed(values[k] / largest, 3));
    setText(caption, `1 is ${fixed(db(largest), 1, units)}`);
    return undefined;
  }

  /** @returns {Sheet | null} */
  function sheet() {
    const found = underCursor();
    if (!found) return null;
    return {
      notes: [
        ["range_m", found.range_m],
        ["units", feed.frame?.header.units ?? ""],
      ],
      columns: ["received", ...STOKES.map((name) => `transmitted_${name}`)],
      rows: STOKES.map((name, k) => [name, ...found.values.subarray(4 * k, 4 * k + 4)]),
    };
  }

  return makePanel({
    name: "mueller",
    title: "Mueller matrix",
    views: ["live"],
    body: [
      h("table", { class: "mueller" }, caption, h("thead", {}, head), h("tbody", {}, ...rows)),
    ],
    feed: () => feed,
    watch(onScreen) {
      const rate_hz = affordableRate(64 * (currentRadar()?.range_m.count ?? 0), 5);
      feed.want(needsFit() ? { product: "mueller", looks: LOOKS, rate_hz } : null, onScreen, LOOKS);
      return needsFit();
    },
    draw,
    sheet,
  });
}
