/**
 * The "Gated response" panel: the level or phase of each element against frequency, for what lies
 * inside the user's gate. The service makes the product `response`. The panel also has the boxes in
 * which the gate's ends can be typed.
 */

import { numberBox } from "../core/controls.js";
import { changeDetector, h } from "../core/dom.js";
import { frequencyUnit } from "../core/format.js";
import { setGate } from "../core/scope.js";
import { currentRadar, state } from "../core/state.js";
import { affordableRate, Subscription } from "../core/subscription.js";
import { MATRIX_BYTES } from "../core/units.js";
import { axisValues } from "../wire.js";
import { coherenceButton, showsCoherence } from "./coherence.js";
import { makePanel } from "./panel.js";
import { ElementTraces, matrixColumns } from "./traces.js";

/** @import { CsvTable } from "../core/types.js" */

/** A chosen rate. Each user's gate makes a stream of its own, which costs the service work. */
const FASTEST_HZ = 5;

/**
 * Moves one end of the gate. An end that passes the other takes it along at the same width, so that
 * the two can be typed in either order.
 * @param {boolean} isStop Whether the end is the far one.
 * @param {number} range_m
 */
function moveGateEnd(isStop, range_m) {
  const [from, to] = state.gate_m ?? [range_m, range_m];
  const width = to - from;
  if (isStop) setGate([range_m <= from ? range_m - width : from, range_m]);
  else setGate([range_m, range_m >= to ? range_m + width : to]);
}

export function responsePanel() {
  const subscription = new Subscription();
  const traces = new ElementTraces("The gated echo against frequency");
  const ends = [
    numberBox("Gate start (m)", (range_m) => moveGateEnd(false, range_m)),
    numberBox("Gate stop (m)", (range_m) => moveGateEnd(true, range_m)),
  ];
  const outdated = changeDetector();

  function draw() {
    for (const [end, box] of ends.entries()) box.show(String(state.gate_m?.[end] ?? ""));
    const { frame } = subscription;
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

  /** @returns {CsvTable | null} */
  function csvTable() {
    const { frame } = subscription;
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
    tools: [
      traces.tool,
      coherenceButton(),
      h("span", { class: "pair" }, ...ends.map((box) => box.element), "m"),
    ],
    body: [traces.chart.element],
    subscription: () => subscription,
    watch(onScreen) {
      const [start_m, stop_m] = state.gate_m ?? [0, 0];
      const frequencies = currentRadar()?.frequency_hz.count ?? 0;
      const rate_hz = affordableRate(MATRIX_BYTES * frequencies, FASTEST_HZ);
      subscription.want(
        state.gate_m && { product: "response", start_m, stop_m, rate_hz },
        onScreen && !showsCoherence(),
      );
      return !showsCoherence();
    },
    draw,
    csvTable,
  });
}
