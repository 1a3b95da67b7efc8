/**
 * The "Polarization signature" panel: the co-pol and cross-pol power of the cell under the cursor,
 * against orientation and ellipticity, divided by the highest power.
 *
 * core/polarimetry.js computes the signature from a covariance. That covariance comes from the last
 * few frames of the shared stream, or for a coherent-on-receive radar from the service.
 */

import { changeDetector, h, setText, throttle } from "../core/dom.js";
import { fixed } from "../core/format.js";
import { LOOKS } from "../core/history.js";
import { covariance, ELLIPTICITY_DEG, ORIENTATION_DEG, signature } from "../core/polarimetry.js";
import { cursorCell, history, matrices } from "../core/scope.js";
import { currentRadar, state } from "../core/state.js";
import { affordableRate, Subscription } from "../core/subscription.js";
import { MATRIX_LENGTH } from "../core/units.js";
import { Chart } from "../plots/chart.js";
import { GridImage } from "../plots/grid.js";
import { drawColourBar } from "../plots/paint.js";
import { axisValues } from "../wire.js";
import { makePanel } from "./panel.js";

/** @import { Frame, CsvTable } from "../core/types.js" */

/** How many numbers one cell's complex 4 by 4 covariance takes. */
const COVARIANCE_LENGTH = 4 * MATRIX_LENGTH;
// Chosen rates. A signature takes thousands of quadratic forms, so it is not made for every frame.
// Rows come a little faster than the redraws, so that each redraw has a new one.
const REDRAW_MS = 250;
const FASTEST_HZ = 5;
const [x, y] = [ORIENTATION_DEG, ELLIPTICITY_DEG];

/**
 * Tells whether the service has to fit the moments. A coherent-on-receive radar's matrices are
 * wrong if a target moves between its transmit states, but its fitted moments are not.
 */
export function needsFit() {
  return currentRadar()?.kind === "coherent_on_receive";
}

/**
 * Returns the covariance of the cell under the cursor, and how many looks it has. Flagged frames
 * are left out, unless there are no others.
 * @param {Frame} frame The newest row of the panel's stream.
 */
function moments(frame) {
  if (!needsFit()) {
    const clean = history.looks.filter(({ flags }) => !flags.length);
    const used = (clean.length ? clean : history.looks).map(({ data }) => data);
    return { count: used.length, values: covariance(used, cursorCell()) };
  }
  const start = COVARIANCE_LENGTH * cursorCell(axisValues(frame.header, "range_m"));
  const values = frame.data.subarray(start, start + COVARIANCE_LENGTH);
  return { count: Number(frame.header.attributes.looks), values };
}

/**
 * Returns the plot of one half of the signature.
 * @param {string} name
 * @param {string} xLabel
 */
function signaturePlot(name, xLabel) {
  const image = new GridImage();
  const chart = new Chart({
    label: `${name} power against orientation and ellipticity`,
    steps: [45, 90],
    under: (plot) => image.draw(plot),
    over: (plot) => drawColourBar(plot, image.ramps),
    valueAt: (at, up) => fixed(image.valueAt(at, up), 2),
  });
  /**
   * @param {Float32Array | undefined} powers
   * @param {number} peak
   */
  function show(powers, peak) {
    /** @type {(column: number, row: number) => number} */
    const at = (column, row) => (powers?.[row * x.length + column] ?? Number.NaN) / peak;
    image.paint({ x, y, at }, [0, 1], { width: x.length, height: y.length });
    const labels = { xLabel, yLabel: "Ellipticity (°)", zLabel: name };
    chart.show({ x: [-90, 90], y: [-45, 45], z: [0, 1], ...labels });
  }
  return { image, chart, show };
}

export function signaturePanel() {
  const fitted = new Subscription();
  const source = () => (needsFit() ? fitted : matrices);
  const halves = [signaturePlot("Co-pol", ""), signaturePlot("Cross-pol", "Orientation (°)")];
  const looks = h("span", { class: "muted" });
  const viewChanged = changeDetector();
  const frameChanged = changeDetector();
  const due = throttle(REDRAW_MS);
  /** @type {string | undefined} */
  let whyEmpty;

  function draw() {
    const { frame } = source();
    const urgent = viewChanged(state.cursor_m, state.theme, history.epoch, frame === null);
    if (!urgent && !(due() && frameChanged(frame))) return whyEmpty;
    const found = frame && moments(frame);
    const powers = found && signature(found.values);
    const peak = Math.max(...(powers ?? []).map((half) => Math.max(...half)));
    whyEmpty = Number.isNaN(peak) ? "A signature needs all four elements." : undefined;
    setText(looks, found ? `${found.count} looks` : "");
    for (const [k, half] of halves.entries()) half.show(powers?.[k], peak);
    return whyEmpty;
  }

  /** @returns {CsvTable} */
  function csvTable() {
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
    subscription: source,
    watch(onScreen) {
      const values = COVARIANCE_LENGTH * (currentRadar()?.range_m.count ?? 0);
      const rate_hz = affordableRate(values * Float32Array.BYTES_PER_ELEMENT, FASTEST_HZ);
      const query = { product: "covariance", looks: LOOKS, rate_hz };
      fitted.want(needsFit() ? query : null, onScreen, LOOKS);
      return true;
    },
    draw,
    csvTable,
  });
}
