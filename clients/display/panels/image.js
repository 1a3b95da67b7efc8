/**
 * The "Image" panel, which lines up under the range profile. It shows one of two kinds of image.
 *
 * The waterfall is drawn here in the browser, from the shared stream of matrices. The range-Doppler
 * and scan images are products that the service makes: panels/products.js says how each is
 * requested and read, and this panel opens a stream of its own for the one on show.
 */

import { menu } from "../core/controls.js";
import { changeDetector, h, setAttributes } from "../core/dom.js";
import { duration, fixed } from "../core/format.js";
import { pauli } from "../core/polarimetry.js";
import * as scope from "../core/scope.js";
import { change, currentRadar, state } from "../core/state.js";
import { Subscription } from "../core/subscription.js";
import { ELEMENTS, power, scaleOf, totalPower } from "../core/units.js";
import { Chart } from "../plots/chart.js";
import { edges, GridImage, limitsOfAxis } from "../plots/grid.js";
import { drawColourBar, drawCursor } from "../plots/paint.js";
import { PAULI_RAMPS, timeAxis, Waterfall } from "../plots/waterfall.js";
import { swatch } from "./legend.js";
import { makePanel } from "./panel.js";
import { IMAGE_PRODUCTS } from "./products.js";
import { dragRange } from "./profile.js";
import { drawTargets, targets } from "./targets.js";

/** @import { Option } from "../core/controls.js" */
/** @import { Pair, CsvTable } from "../core/types.js" */
/** @import { ImageProduct } from "./products.js" */

const { history, matrices } = scope;
/** The names of the Pauli powers, in the order in which `pauli` returns them. */
const MECHANISMS = ["odd", "even", "cross"];

const productStream = new Subscription();
const productImage = new GridImage();
const waterfall = new Waterfall();

/** Returns the kind of image to show: the user's choice if the radar has it, or else its best. */
function kind() {
  const radar = currentRadar();
  if (!radar || state.image === "waterfall") return "waterfall";
  if (IMAGE_PRODUCTS[state.image]?.suits(radar)) return state.image;
  if (radar.description.scan) return "scan";
  return radar.processing.doppler ? "doppler" : "waterfall";
}

/**
 * Returns what this image can be coloured by. Pauli colours need all four complex elements.
 * @returns {Option[]}
 */
function colourings() {
  if (kind() === "doppler") return [["span", "Total power"]];
  const noPauli = kind() !== "waterfall" || history.measured.includes(false);
  return [
    ["span", "Total power"],
    ...ELEMENTS.map((name, k) => /** @type {Option} */ ([name, name, !history.measured[k]])),
    ["pauli", "Pauli colours", noPauli],
    ["strongest", "Pauli, strongest part", noPauli],
  ];
}

/** Returns the user's colouring if this image has it, or else the total power. */
function colouring() {
  const possible = colourings().some(([name, , disabled]) => name === state.colouring && !disabled);
  return possible ? state.colouring : "span";
}

/** Returns the service's product for this kind of image, or undefined for the waterfall. */
function product() {
  return /** @type {ImageProduct | undefined} */ (IMAGE_PRODUCTS[kind()]);
}

const source = () => (product() ? productStream : matrices);
const layer = () => (product() ? productImage : waterfall);
/** Only the azimuth-elevation image has no range axis. */
const alongRange = () => kind() !== "face";

function imageChart() {
  return new Chart({
    label: "The level as an image",
    onPick: (x) => alongRange() && scope.setCursor(x),
    onDrag: (x, shifted) => alongRange() && dragRange(x, shifted),
    under: (plot) => layer().draw(plot),
    over(plot) {
      drawColourBar(plot, layer().ramps);
      if (alongRange()) drawCursor(plot, false);
      const velocities = kind() === "doppler" && productImage.grid?.y;
      if (velocities) drawTargets(plot, edges(velocities));
    },
    valueAt: (x, y) => fixed(layer().valueAt(x, y), 1, scaleOf(source().frame?.header).units),
  });
}

/**
 * Returns the menus of the image, its colouring and its time span, and the key to Pauli colours.
 */
function imageTools() {
  const kinds = menu("Image", (image) => change({ image }));
  const colours = menu("Colour by", (value) => change({ colouring: value }));
  const spans = menu("Time span", (value) => change({ span_s: Number(value) }));
  const key = h("span", { class: "key" }, ...MECHANISMS.map((m) => h("span", {}, swatch(m), m)));
  return {
    elements: [kinds.element, colours.element, spans.element, key],
    show() {
      const radar = currentRadar();
      const offered = Object.entries(IMAGE_PRODUCTS).filter(([, one]) => radar && one.suits(radar));
      kinds.show(kind(), [
        ["waterfall", "Waterfall"],
        ...offered.map(([name, { title }]) => /** @type {Option} */ ([name, title])),
      ]);
      colours.show(colouring(), colourings());
      spans.show(
        String(scope.timeSpan()),
        scope.SPANS_S.map((span_s) => [String(span_s), `Last ${duration(span_s)}`]),
      );
      setAttributes(spans.element, { hidden: Boolean(product()) });
      setAttributes(key, { hidden: !PAULI_RAMPS[colouring()], "data-colouring": colouring() });
    },
  };
}

/**
 * Brings the bitmap of the image on show up to date.
 * @param {Chart["size"]} room
 */
function paint(room) {
  const shown = product();
  if (!shown) return waterfall.paint(colouring(), room.width);
  const { frame } = productStream;
  productImage.paint(frame && shown.grid(frame, colouring()), state.levels_db, room);
}

/** Returns the limits and the labels of the image's three axes. */
function axes() {
  const shown = product();
  const { frame } = source();
  const { grid } = productImage;
  /** @type {(axis?: Float64Array) => Pair} */
  const limits = (axis) => (axis ? limitsOfAxis(axis) : [0, 1]);
  const [xLabel, yLabel] = shown?.labels ?? ["Range (m)", timeAxis().label];
  return {
    x: alongRange() ? scope.rangeInView() : limits(grid?.x),
    y: shown ? limits(grid?.y) : timeAxis().limits,
    z: state.levels_db,
    xLabel,
    yLabel,
    zLabel: frame ? scaleOf(frame.header).label : "",
  };
}

/** @returns {CsvTable} */
function csvTable() {
  const { column, db } = scaleOf(source().frame?.header);
  const shown = product();
  const name = colouring();
  if (shown)
    return { columns: [...shown.columns, `${name}_${column}`], rows: productImage.cells() };
  const names = PAULI_RAMPS[name] ? MECHANISMS : [name];
  const columns = ["time_s", "frame", "flags", "range_m", ...names.map((n) => `${n}_${column}`)];
  return { columns, rows: waterfallRows(name, db) };
}

export function imagePanel() {
  const chart = imageChart();
  const tools = imageTools();
  const imageChanged = changeDetector();
  const marksChanged = changeDetector();
  /** @type {string | undefined} */
  let whyEmpty;

  /** @param {boolean} onScreen */
  function watch(onScreen) {
    const radar = currentRadar();
    const query = radar && product()?.query(radar);
    whyEmpty = typeof query === "string" ? query : undefined;
    const rows = radar && product()?.rows?.(radar);
    productStream.want(typeof query === "object" ? query : null, onScreen, rows);
    return true;
  }

  function draw() {
    tools.show();
    const room = chart.size;
    const newest = product() ? productStream.frame : history.rows.at(-1);
    const view = [kind(), colouring(), state.levels_db, ...scope.rangeInView(), scope.timeSpan()];
    const repaint = imageChanged(newest, room.width, room.height, ...view);
    if (repaint) paint(room);
    if (marksChanged(state.theme, state.cursor_m, targets.frame) || repaint) chart.show(axes());
    return whyEmpty;
  }

  return makePanel({
    name: "image",
    title: "Image",
    views: ["live"],
    tools: tools.elements,
    body: [chart.element],
    subscription: source,
    watch,
    draw,
    csvTable,
  });
}

/**
 * Yields a line of the CSV file for each cell of each row in view.
 * @param {string} name A colouring.
 * @param {(power: number) => number} db
 */
function* waterfallRows(name, db) {
  const [first, last] = scope.cellsInView();
  const element = ELEMENTS.indexOf(name);
  for (const { data, sequence, flags, age_s } of scope.rowsInView()) {
    for (let cell = first; cell <= last; cell++) {
      const single = element < 0 ? totalPower(data, cell) : power(data, cell, element);
      const powers = PAULI_RAMPS[name] ? pauli(data, cell) : [single];
      yield [-age_s, sequence, flags.join(" "), history.range_m[cell], ...powers.map(db)];
    }
  }
}
