/** The waterfall, or a range-Doppler or scan image, lined up under the range profile. */

import { menu } from "../core/controls.js";
import { changes, h, setAttributes } from "../core/dom.js";
import { Feed } from "../core/feed.js";
import { duration, fixed } from "../core/format.js";
import { pauli } from "../core/polarimetry.js";
import * as scope from "../core/scope.js";
import { change, currentRadar, state } from "../core/state.js";
import { ELEMENTS, power, scaleOf, span } from "../core/units.js";
import { Chart } from "../plots/chart.js";
import { edges, FieldImage } from "../plots/field.js";
import { drawColourBar, drawCursor } from "../plots/paint.js";
import { PAULI_RAMPS, timeAxis, Waterfall } from "../plots/waterfall.js";
import { swatch } from "./legend.js";
import { makePanel } from "./panel.js";
import { IMAGE_PRODUCTS } from "./products.js";
import { dragRange } from "./profile.js";
import { drawTargets, targets } from "./targets.js";

/** @import { Option } from "../core/controls.js" */
/** @import { Pair, Sheet } from "../core/types.js" */

const { history, matrices } = scope;
const MECHANISMS = ["odd", "even", "cross"];

/** The chosen image if the radar has it, or else the one that it is best at. */
function kind() {
  const radar = currentRadar();
  if (!radar || state.image === "waterfall") return "waterfall";
  if (IMAGE_PRODUCTS[state.image]?.suits(radar)) return state.image;
  return radar.description.scan ? "scan" : radar.processing.doppler ? "doppler" : "waterfall";
}

/** @returns {Option[]} */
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

function colouring() {
  const possible = colourings().some(([name, , off]) => name === state.colouring && !off);
  return possible ? state.colouring : "span";
}

export function imagePanel() {
  const [feed, waterfall, picture] = [new Feed(), new Waterfall(), new FieldImage()];
  const product = () => IMAGE_PRODUCTS[kind()];
  const source = () => (product() ? feed : matrices);
  const layer = () => (product() ? picture : waterfall);
  const alongRange = () => kind() !== "face";
  const chart = new Chart({
    label: "The level as an image",
    onPick: (x) => alongRange() && scope.setCursor(x),
    onDrag: (x, shifted) => alongRange() && dragRange(x, shifted),
    under: (plot) => layer().draw(plot),
    over(plot) {
      drawColourBar(plot, layer().ramps);
      if (alongRange()) drawCursor(plot, false);
      const velocities = kind() === "doppler" && picture.field?.y;
      if (velocities) drawTargets(plot, edges(velocities));
    },
    valueAt: (x, y) => fixed(layer().valueAt(x, y), 1, scaleOf(source().frame?.header).units),
  });
  const kinds = menu("Image", (image) => change({ image }));
  const colours = menu("Colour by", (value) => change({ colouring: value }));
  const spans = menu("Time span", (value) => change({ span_s: Number(value) }));
  const key = h("span", { class: "key" }, ...MECHANISMS.map((m) => h("span", {}, swatch(m), m)));
  const [outdated, repaint] = [changes(), changes()];
  /** @type {string | undefined} */
  let lack;

  /** @param {boolean} onScreen */
  function watch(onScreen) {
    const radar = currentRadar();
    const query = radar && product()?.query(radar);
    lack = typeof query === "string" ? query : undefined;
    feed.want(
      typeof query === "object" ? query : null,
      onScreen,
      radar && product()?.rows?.(radar),
    );
    return true;
  }

  function showTools() {
    const radar = currentRadar();
    const others = Object.entries(IMAGE_PRODUCTS).filter(([, one]) => radar && one.suits(radar));
    kinds.show(kind(), [
      ["waterfall", "Waterfall"],
      ...others.map(([name, { title }]) => /** @type {Option} */ ([name, title])),
    ]);
    colours.show(colouring(), colourings());
    spans.show(
      String(scope.timeSpan()),
      scope.SPANS_S.map((span_s) => [String(span_s), `Last ${duration(span_s)}`]),
    );
    setAttributes(spans.element, { hidden: Boolean(product()) });
    setAttributes(key, { hidden: !PAULI_RAMPS[colouring()], "data-colouring": colouring() });
  }

  function draw() {
    showTools();
    const [{ frame }, made, room] = [source(), product(), chart.size];
    const [z, range_m] = [state.levels_db, scope.rangeInView()];
    const look = [kind(), colouring(), z, ...range_m, room.width, room.height, scope.timeSpan()];
    const stale = repaint(made ? frame : history.rows.at(-1), ...look);
    if (stale && made) picture.paint(frame && made.field(frame, colouring()), z, room);
    if (stale && !made) waterfall.paint(colouring(), room.width);
    if (outdated(state.theme, state.cursor_m, targets.frame) || stale) {
      const { field } = picture;
      /** @type {(axis?: Float64Array) => Pair} */
      const ascending = (axis) =>
        axis ? /** @type {Pair} */ (edges(axis).sort((a, b) => a - b)) : [0, 1];
      const [xLabel, yLabel] = made?.labels ?? ["Range (m)", timeAxis().label];
      const x = alongRange() ? range_m : ascending(field?.x);
      const y = made ? ascending(field?.y) : timeAxis().span;
      chart.show({ x, y, z, xLabel, yLabel, zLabel: frame ? scaleOf(frame.header).label : "" });
    }
    return lack;
  }

  /** @returns {Sheet} */
  function sheet() {
    const { column, db } = scaleOf(source().frame?.header);
    const [made, name] = [product(), colouring()];
    if (made) return { columns: [...made.columns, `${name}_${column}`], rows: picture.cells() };
    const names = PAULI_RAMPS[name] ? MECHANISMS : [name];
    const columns = ["time_s", "frame", "flags", "range_m", ...names.map((n) => `${n}_${column}`)];
    return { columns, rows: waterfallRows(name, db) };
  }

  return makePanel({
    name: "image",
    title: "Image",
    views: ["live"],
    tools: [kinds.element, colours.element, spans.element, key],
    body: [chart.element],
    feed: source,
    watch,
    draw,
    sheet,
  });
}

/**
 * @param {string} name A colouring.
 * @param {(power: number) => number} db
 */
function* waterfallRows(name, db) {
  const [[first, last], element] = [scope.cellsInView(), ELEMENTS.indexOf(name)];
  for (const { data, sequence, flags, age_s } of scope.rowsInView()) {
    for (let cell = first; cell <= last; cell++) {
      const own = element < 0 ? span(data, cell) : power(data, cell, element);
      const powers = PAULI_RAMPS[name] ? pauli(data, cell) : [own];
      yield [-age_s, sequence, flags.join(" "), history.range_m[cell], ...powers.map(db)];
    }
  }
}
