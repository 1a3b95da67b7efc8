/** The history of the cell under the cursor. */

import { changes, every } from "../core/dom.js";
import { cursorCell, history, matrices, rowsInView, timeSpan } from "../core/scope.js";
import { state } from "../core/state.js";
import { timeAxis } from "../plots/waterfall.js";
import { makePanel } from "./panel.js";
import { ElementTraces, matrixColumns } from "./traces.js";

/** @import { Sheet } from "../core/types.js" */

export function historyPanel() {
  const traces = new ElementTraces("The cell under the cursor against time");
  const [moved, fresh, due] = [changes(), changes(), every(125)];

  function draw() {
    const { cursor_m, theme, shown } = state;
    const urgent = moved(cursor_m, theme, shown, history.epoch, timeSpan(), traces.phases);
    if (!urgent && !(due() && fresh(history.rows.at(-1)))) return;
    const [cell, { span, per_s, label }] = [cursorCell(), timeAxis()];
    const samples = rowsInView().flatMap(({ age_s, data, follows, phaseless }) => {
      const sample = { x: -age_s * per_s, data: phaseless && traces.phases ? null : data, cell };
      return follows ? [sample] : [{ ...sample, data: null }, sample];
    });
    traces.show(matrices.frame?.header, samples, span, label);
    return undefined;
  }

  /** @returns {Sheet} */
  function sheet() {
    const [cell, { names, values }] = [cursorCell(), matrixColumns(matrices.frame?.header)];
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
    feed: () => matrices,
    draw,
    sheet,
  });
}
