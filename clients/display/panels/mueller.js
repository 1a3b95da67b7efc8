/**
 * The "Mueller matrix" panel: that of the cell under the cursor, divided by its largest entry. It
 * appears only for a coherent-on-receive radar, whose natural measurement this is. The service
 * makes the product `mueller`, as `[cell, received, transmitted]`.
 */

import { h, setText } from "../core/dom.js";
import { fixed } from "../core/format.js";
import { LOOKS } from "../core/history.js";
import { cursorCell } from "../core/scope.js";
import { currentRadar } from "../core/state.js";
import { affordableRate, Subscription } from "../core/subscription.js";
import { scaleOf } from "../core/units.js";
import { axisValues } from "../wire.js";
import { makePanel } from "./panel.js";
import { needsFit } from "./signature.js";

/** @import { CsvTable } from "../core/types.js" */

/** The modified Stokes parameters. */
const STOKES = ["v", "h", "u", "w"];
const ENTRIES = STOKES.length ** 2;
/** A chosen rate, slow enough for the digits to be read. */
const FASTEST_HZ = 5;

export function muellerPanel() {
  const subscription = new Subscription();
  const cells = Array.from({ length: ENTRIES }, () => h("td"));
  const caption = h("caption");
  const rows = STOKES.map((name, k) =>
    h("tr", {}, h("th", { scope: "row" }, name), ...cells.slice(4 * k, 4 * k + 4)),
  );
  const head = h("tr", {}, h("td"), ...STOKES.map((name) => h("th", { scope: "col" }, name)));

  function underCursor() {
    if (!subscription.frame) return null;
    const range_m = axisValues(subscription.frame.header, "range_m");
    const cell = cursorCell(range_m);
    const values = subscription.frame.data.subarray(ENTRIES * cell, ENTRIES * (cell + 1));
    return { range_m: range_m[cell], values };
  }

  function draw() {
    const values = underCursor()?.values ?? [];
    const largest = Math.max(...values.map(Math.abs));
    const { db, units } = scaleOf(subscription.frame?.header);
    for (const [k, cell] of cells.entries()) setText(cell, fixed(values[k] / largest, 3));
    setText(caption, `1 is ${fixed(db(largest), 1, units)}`);
    return undefined;
  }

  /** @returns {CsvTable | null} */
  function csvTable() {
    const found = underCursor();
    if (!found) return null;
    return {
      notes: [
        ["range_m", found.range_m],
        ["units", subscription.frame?.header.units ?? ""],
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
    subscription: () => subscription,
    watch(onScreen) {
      const values = ENTRIES * (currentRadar()?.range_m.count ?? 0);
      const rate_hz = affordableRate(values * Float32Array.BYTES_PER_ELEMENT, FASTEST_HZ);
      subscription.want(
        needsFit() ? { product: "mueller", looks: LOOKS, rate_hz } : null,
        onScreen,
        LOOKS,
      );
      return needsFit();
    },
    draw,
    csvTable,
  });
}
