/**
 * The "Cell history" panel: the levels or phases of the cell under the cursor, against time. It
 * draws the rows that core/history.js keeps, over the same time span as the waterfall.
 */

import { changeDetector, throttle } from "../core/dom.js";
import { cursorCell, history, matrices, rowsInView, timeSpan } from "../core/scope.js";
import { state } from "../core/state.js";
import { timeAxis } from "../plots/waterfall.js";
import { makePanel } from "./panel.js";
import { ElementTraces, matrixColumns } from "./traces.js";

/** @import { CsvTable } from "../core/types.js" */

/** New rows are drawn at most this often, to save work. A change by the user is drawn at once. */
const REDRAW_MS = 125;

export function historyPanel() {
  const traces = new ElementTraces("The cell under the cursor against time");
  const viewChanged = changeDetector();
  const rowChanged = changeDetector();
  const due = throttle(REDRAW_MS);

  function draw() {
    const { cursor_m, theme, shown } = state;
    const urgent = viewChanged(cursor_m, theme, shown, history.epoch, timeSpan(), traces.phases);
    if (!urgent && !(due() && rowChanged(history.rows.at(-1)))) return;
    const cell = cursorCell();
    const { limits, per_s, label } = timeAxis();
    const samples = rowsInView().flatMap(({ age_s, data, follows, phaseless }) => {
      const sample = { x: -age_s * per_s, data: phaseless && traces.phases ? null : data, cell };
      // A sample without data breaks the line.
      return follows ? [sample] : [{ ...sample, data: null }, sample];
    });
    traces.show(matrices.frame?.header, samples, limits, label);
    return undefined;
  }

  /** @returns {CsvTable} */
  function csvTable() {
    const cell = cursorCell();
    const { names, values } = matrixColumns(matrices.frame?.header);
    return {
      notes: [["range_m", history.range_m[cell]]],
      columns: ["time_s", "frame", "flags", ...names],
      rows: rowsInView().map(({ age_s, sequence, flags, data, phaseless }) => [
        -age_s,
        sequence,
        flags.join(" "),
        ...values(data, cell).map((value, k) =>
          phaseless && names[k].endsWith("_deg") ? null : value,
        ),
      ]),
    };
  }

  return makePanel({
    name: "history",
    title: "Cell history",
    views: ["live"],
    tools: [traces.tool],
    body: [traces.chart.element],
    subscription: () => matrices,
    draw,
    csvTable,
  });
}
