/** The frequency response of what lies within the gate. */

import { numberBox } from "../core/controls.js";
import { changes, h } from "../core/dom.js";
import { affordableRate, Feed } from "../core/feed.js";
import { frequencyUnit } from "../core/format.js";
import { setGate } from "../core/scope.js";
import { currentRadar, state } from "../core/state.js";
import { axisValues } from "../wire.js";
import { makePanel } from "./panel.js";
import { ElementTraces, matrixColumns } from "./traces.js";

/** @import { Sheet } from "../core/types.js" */

export function responsePanel() {
  const feed = new Feed();
  const traces = new ElementTraces("The gated echo against frequency");
  const ends = ["Gate start (m)", "Gate stop (m)"].map((label, end) =>
    numberBox(label, (range_m) => {
      const [from, to] = state.gate_m ?? [range_m, range_m];
      // An end that passes the other takes it along, so that the two can be typed in any order.
      const passed = end ? range_m <= from : range_m >= to;
      const other = passed ? range_m + (end ? from - to : to - from) : end ? from : to;
      setGate([range_m, other]);
    }),
  );
  const outdated = changes();

  function draw() {
    for (const [end, box] of ends.entries()) box.show(String(state.gate_m?.[end] ?? ""));
    const { frame } = feed;
    const { first = 0, last = 1 } = currentRadar()?.frequency_hz ?? {};
    if (outdated(frame, first, last, state.theme, state.shown, traces.phases)) {
      const { hz, label } = frequencyUnit(last);
      const frequency_hz = frame ? [...axisValues(frame.header, "frequency_hz")] : [];
      const samples = frequency_hz.map((f, cell) => ({
        x: f / hz,
        data: frame?.data ?? null,
        cell,
      }));
      traces.show(frame?.header, samples, [first / hz, last / hz], label);
    }
    return state.gate_m ? undefined : "Drag a gate over the range profile.";
  }

  /** @returns {Sheet | null} */
  function sheet() {
    const { frame } = feed;
    if (!frame) return null;
    const { names, values } = matrixColumns(frame.header);
    return {
      notes: [
        ["gate_start_m", state.gate_m?.[0] ?? null],
        ["gate_stop_m", state.gate_m?.[1] ?? null],
      ],
      columns: ["frequency_hz", ...names],
      rows: Array.from(axisValues(frame.header, "frequency_hz"), (frequency_hz, k) => [
        Math.round(frequency_hz),
        ...values(frame.data, k),
      ]),
    };
  }

  return makePanel({
    name: "response",
    title: "Gated response",
    views: ["live"],
    tools: [traces.tool, h("span", { class: "pair" }, ...ends.map((box) => box.element), "m")],
    body: [traces.chart.element],
    feed: () => feed,
    watch(onScreen) {
      const [start_m, stop_m] = state.gate_m ?? [0, 0];
      const rate_hz = affordableRate(32 * (currentRadar()?.frequency_hz.count ?? 0), 5);
      feed.want(state.gate_m && { product: "response", start_m, stop_m, rate_hz }, onScreen);
      return true;
    },
    draw,
    sheet,
  });
}
