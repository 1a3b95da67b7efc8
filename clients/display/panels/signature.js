/** The polarization signature of the cell under the cursor. */

import { changes, every, h, setText } from "../core/dom.js";
import { affordableRate, Feed } from "../core/feed.js";
import { fixed } from "../core/format.js";
import { covariance, ELLIPTICITY_DEG, ORIENTATION_DEG, signature } from "../core/polarimetry.js";
import { cursorCell, history, matrices } from "../core/scope.js";
import { currentRadar, state } from "../core/state.js";
import { Chart } from "../plots/chart.js";
import { FieldImage } from "../plots/field.js";
import { drawColourBar } from "../plots/paint.js";
import { axisValues } from "../wire.js";
import { makePanel } from "./panel.js";

/** @import { Sheet } from "../core/types.js" */

export const LOOKS = 8;
const [x, y] = [ORIENTATION_DEG, ELLIPTICITY_DEG];

/** Such a radar's matrices are in doubt if a target moves between states; its moments are not. */
export function needsFit() {
  return currentRadar()?.kind === "coherent_on_receive";
}

export function signaturePanel() {
  const fitted = new Feed();
  const source = () => (needsFit() ? fitted : matrices);
  const halves = ["Co-pol", "Cross-pol"].map((name) => {
    const image = new FieldImage();
    const chart = new Chart({
      label: `${name} power against orientation and ellipticity`,
      steps: [45, 90],
      under: (plot) => image.draw(plot),
      over: (plot) => drawColourBar(plot, image.ramps),
      valueAt: (at, up) => fixed(image.valueAt(at, up), 2),
    });
    return { name, image, chart };
  });
  const looks = h("span", { class: "muted" });
  const [moved, fresh, due] = [changes(), changes(), every(250)];
  /** @type {string | undefined} */
  let lack;

  function moments() {
    const { frame } = source();
    if (!frame) return null;
    if (!needsFit()) {
      const clean = history.looks.filter(({ flags }) => !flags.length);
      const used = (clean.length ? clean : history.looks).map(({ data }) => data);
      return { count: used.length, values: covariance(used, cursorCell()) };
    }
    const cell = cursorCell(axisValues(frame.header, "range_m"));
    const values = frame.data.subarray(32 * cell, 32 * cell + 32);
    return { count: Number(frame.header.attributes.looks), values };
  }

  function draw() {
    const { frame } = source();
    const urgent = moved(state.cursor_m, state.theme, history.epoch, frame === null);
    if (!urgent && !(due() && fresh(frame))) return lack;
    const found = moments();
    const powers = found && signature(found.values);
    const peak = Math.max(...(powers ?? []).map((half) => Math.max(...half)));
    lack = Number.isNaN(peak) ? "A signature needs all four elements." : undefined;
    setText(looks, found ? `${found.count} looks` : "");
    for (const [k, { name, image, chart }] of halves.entries()) {
      /** @type {(column: number, row: number) => number} */
      const at = (column, row) => (powers?.[k][row * x.length + column] ?? Number.NaN) / peak;
      image.paint({ x, y, at }, [0, 1], { width: x.length, height: y.length });
      const labels = {
        xLabel: k ? "Orientation (°)" : "",
        yLabel: "Ellipticity (°)",
        zLabel: name,
      };
      chart.show({ x: [-90, 90], y: [-45, 45], z: [0, 1], ...labels });
    }
    return lack;
  }

  /** @returns {Sheet} */
  function sheet() {
    const crosspol = [...halves[1].image.cells()];
    return {
      notes: [["range_m", history.range_m[cursorCell()]]],
      columns: ["orientation_deg", "ellipticity_deg", "copol_over_peak", "crosspol_over_peak"],
      rows: Array.from(halves[0].image.cells(), (copol, k) => [...copol, crosspol[k][2]]),
    };
  }

  return makePanel({
    name: "signature",
    title: "Polarization signature",
    views: ["live"],
    tools: [looks],
    body: halves.map(({ chart }) => chart.element),
    feed: source,
    watch(onScreen) {
      const rate_hz = affordableRate(128 * (currentRadar()?.range_m.count ?? 0), 5);
      const query = { product: "covariance", looks: LOOKS, rate_hz };
      fitted.want(needsFit() ? query : null, onScreen, LOOKS);
      return true;
    },
    draw,
    sheet,
  });
}
