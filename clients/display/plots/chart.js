/**
 * Wraps the uPlot library as the one kind of chart that every panel uses. A chart fills its box,
 * follows the theme, shows a readout under the pointer, and reports clicks and drags.
 *
 * A chart with `traces` draws lines. A chart without them draws only the axes and those of a colour
 * bar, and its owner paints an image between them in the `under` or `over` hook. The owner also
 * sets the limits: uPlot never scales by itself.
 */

import { h, setText } from "../core/dom.js";
import { decimals, fixed } from "../core/format.js";
import { colour } from "./colours.js";
import { acceptTouch } from "./touch.js";

/** @import { Pair, Series } from "../core/types.js" */
/** @typedef {{colour: string, width?: number, dash?: number[], alpha?: number}} Trace */

/**
 * @typedef {object} View What a chart shows at one moment.
 * @property {Pair} x
 * @property {Pair} y
 * @property {string} xLabel
 * @property {string} yLabel
 * @property {Pair} [z] The colour bar's limits.
 * @property {string} [zLabel]
 * @property {[ArrayLike<number>, ...Series[]]} [data] x, then one series for each trace.
 */

/**
 * @typedef {object} Options
 * @property {string} label
 * @property {Trace[]} [traces] Without traces, the chart frames an image and a colour bar.
 * @property {boolean} [gutter] Keep a colour bar's room free, to line up with an image.
 * @property {number[]} [steps] The steps between ticks that uPlot may choose from.
 * @property {uPlot.Axis} [xAxis] Changes to the x axis.
 * @property {(x: number) => string} [xText] How the readout writes x.
 * @property {(x: number) => void} [onPick] This is called on a click.
 * @property {(x: Pair | null, shifted: boolean) => void} [onDrag] By default the chart zooms
 *   itself.
 * @property {(plot: uPlot) => void} [under] This paints before the traces.
 * @property {(plot: uPlot) => void} [over] This paints after the traces.
 * @property {(x: number, y: number) => string} [valueAt] An image's value, for the readout.
 */

// The layout, in CSS pixels. The values are chosen to fit this font.
const FONT = "11px system-ui, sans-serif";
const LABEL_PX = 15;
/** The room at the right for a colour bar with its ticks and label. */
const GUTTER_PX = 76;
export const BAR = { gap_px: 8, width_px: 15 };
/** A shorter movement of the pointer counts as a click. */
const DRAG_PX = 5;
/** The readout has enough decimals to tell apart two points that are this far apart. */
const READOUT_PX = 3;
// Automatic limits leave a margin round the data, and are kept until they are much too wide. Both
// factors are chosen so that an axis keeps still while the data jitter.
const LIMITS_MARGIN = 1.15;
const LIMITS_TOO_WIDE = 2.5;
/** One plot. Put its `element` on the page, and call `show` whenever its content changes. */
export class Chart {
  element;
  #options;
  #plot;
  #readout = h("span", { class: "readout", "aria-hidden": "true" });
  /** @type {View} */
  #view = { x: [0, 1], y: [0, 1], xLabel: "", yLabel: "" };
  /** @type {Pair | null} */
  #zoom = null;
  #resizing;

  /** @param {Options} options */
  constructor(options) {
    this.#options = options;
    this.element = h("div", { class: "chart", role: "img", "aria-label": options.label });
    this.#plot = new uPlot(this.#configure(), this.#blank(), this.element);
    this.#plot.over.append(this.#readout);
    this.#listen(this.#plot.over);
    this.#resizing = new ResizeObserver(([{ contentRect: box }]) => {
      const [width, height] = [Math.floor(box.width), Math.floor(box.height)];
      if (width && height) this.#plot.setSize({ width, height });
    });
    this.#resizing.observe(this.element);
  }

  /** The size of the plotting area, in the screen's own pixels. */
  get size() {
    const { width, height } = this.#plot.bbox;
    return { width: Math.max(1, Math.round(width)), height: Math.max(1, Math.round(height)) };
  }

  /**
   * Redraws the chart. The user's zoom lasts until the view's own x limits change.
   * @param {View} view
   */
  show(view) {
    if (String(view.x) !== String(this.#view.x)) this.#zoom = null;
    this.#view = view;
    const plot = this.#plot;
    const scales = { x: this.#zoom ?? view.x, y: view.y, z: view.z };
    plot.batch(() => {
      plot.setData(/** @type {uPlot.AlignedData} */ (view.data ?? this.#blank()), false);
      for (const [key, limits] of Object.entries(scales)) {
        if (limits) plot.setScale(key, { min: limits[0], max: limits[1] });
      }
    });
  }

  destroy() {
    this.#resizing.disconnect();
    this.#plot.destroy();
  }

  /**
   * Returns data that draw nothing. uPlot needs at least one series.
   * @returns {uPlot.AlignedData}
   */
  #blank() {
    return [this.#view.x, ...(this.#options.traces ?? [null]).map(() => [null, null])];
  }

  /**
   * Returns uPlot's options. Colours and labels are functions, so that they can change later.
   * @returns {uPlot.Options}
   */
  #configure() {
    const { traces, gutter, steps, under, over } = this.#options;
    /** @type {(key: "x" | "y" | "z", own: uPlot.Axis) => uPlot.Axis} */
    const axis = (key, overrides) => ({
      scale: key,
      label: () => this.#view[`${key}Label`] ?? "",
      values: (_plot, ticks, _axis, _space, step) => ticks.map((tick) => tickText(tick, step)),
      font: FONT,
      labelFont: FONT,
      labelSize: LABEL_PX,
      gap: 2,
      space: 26,
      stroke: () => colour("muted"),
      grid: { show: Boolean(traces), width: 1, stroke: () => colour("grid") },
      ticks: { size: 4, width: 1, stroke: () => colour("line") },
      ...(key !== "z" && steps && { incrs: steps }),
      ...overrides,
    });
    const bar = { side: 1, size: GUTTER_PX - LABEL_PX, gap: BAR.gap_px + BAR.width_px + 4 };
    const asGiven = { auto: false, range: /** @type {uPlot.Range.Function} */ (_, a, b) => [a, b] };
    const besideTraces_px = gutter ? GUTTER_PX : 16;
    return {
      // The ResizeObserver sets the true size.
      width: 400,
      height: 200,
      padding: [8, traces ? besideTraces_px : 0, 0, 0],
      legend: { show: false },
      cursor: {
        points: { show: false },
        drag: { x: true, y: false, setScale: false, dist: DRAG_PX },
        bind: { dblclick: () => null },
      },
      scales: { x: { ...asGiven, time: false }, y: asGiven, z: asGiven },
      axes: [
        axis("x", { size: 20, space: steps ? 36 : 58, ...this.#options.xAxis }),
        axis("y", { size: 42, space: steps ? 16 : 26 }),
        ...(traces ? [] : [axis("z", { ...bar, ticks: { show: false } })]),
      ],
      series: [
        {},
        ...(traces ?? [{ colour: "text" }]).map(({ colour: name, ...line }) => ({
          stroke: () => colour(name),
          points: { show: false },
          pxAlign: 0,
          ...line,
        })),
      ],
      hooks: {
        drawClear: under ? [under] : [],
        draw: over ? [over] : [],
        setCursor: [() => this.#showReadout()],
        setSelect: [() => this.#onDragEnd()],
      },
    };
  }

  /**
   * Listens for clicks and touches on uPlot's layer for the pointer.
   * @param {HTMLElement} over
   */
  #listen(over) {
    let from_px = 0;
    over.addEventListener("mousedown", (event) => (from_px = event.clientX));
    over.addEventListener("click", ({ clientX }) => {
      const x = this.#plot.posToVal(clientX - over.getBoundingClientRect().left, "x");
      if (Math.abs(clientX - from_px) < DRAG_PX) this.#options.onPick?.(x);
    });
    over.addEventListener("dblclick", () => this.#select(null, false));
    acceptTouch(over, () => this.#deselect());
  }

  #onDragEnd() {
    const plot = this.#plot;
    const { left, width } = plot.select;
    this.#deselect();
    if (width < DRAG_PX) return;
    const shifted = plot.cursor.event?.shiftKey ?? false;
    this.#select([plot.posToVal(left, "x"), plot.posToVal(left + width, "x")], shifted);
  }

  #deselect() {
    this.#plot.setSelect({ left: 0, top: 0, width: 0, height: 0 }, false);
  }

  /**
   * Acts on a dragged interval of x, or on a double click, which gives null.
   * @param {Pair | null} x
   * @param {boolean} shifted
   */
  #select(x, shifted) {
    if (this.#options.onDrag) return this.#options.onDrag(x, shifted);
    this.#zoom = x;
    this.show(this.#view);
  }

  /** Writes the values under the pointer into the readout. */
  #showReadout() {
    const { left = -1, top = -1 } = this.#plot.cursor;
    if (left < 0 || top < 0) return setText(this.#readout, "");
    const [x, y] = [this.#plot.posToVal(left, "x"), this.#plot.posToVal(top, "y")];
    const perPixel = [
      this.#plot.posToVal(left + READOUT_PX, "x") - x,
      this.#plot.posToVal(top + READOUT_PX, "y") - y,
    ];
    const parts = [
      this.#options.xText?.(x) ?? fixed(x, decimals(perPixel[0]), unitsOf(this.#view.xLabel)),
      fixed(y, decimals(perPixel[1]), unitsOf(this.#view.yLabel)),
      this.#options.valueAt?.(x, y),
    ];
    setText(this.#readout, parts.filter(Boolean).join(" · "));
  }
}

/**
 * Formats a tick with as many decimals as its step has.
 * @param {number} tick
 * @param {number} step
 */
function tickText(tick, step) {
  return fixed(tick, (step.toFixed(9).replace(/0+$/, "").split(".")[1] ?? "").length);
}

/**
 * Returns the unit from an axis's label.
 * @param {string} label A label such as "Range (m)".
 */
function unitsOf(label) {
  return /\((.*)\)/.exec(label)?.[1] ?? "";
}

/**
 * Returns a value as uPlot needs it, with null for a gap in place of NaN or infinity.
 * @param {number} value
 */
export function plottable(value) {
  return Number.isFinite(value) ? value : null;
}

/**
 * Returns round limits that hold every series, or the old limits while those still suit.
 * @param {Series[]} series
 * @param {number} least The smallest interval that is worth showing.
 * @param {Pair} [old]
 * @returns {Pair}
 */
export function limitsOf(series, least, old) {
  let [low, high] = [Infinity, -Infinity];
  for (const values of series) {
    for (const value of values) {
      if (value !== null) [low, high] = [Math.min(low, value), Math.max(high, value)];
    }
  }
  if (low > high) return old ?? [0, least];
  const needed = Math.max(LIMITS_MARGIN * (high - low), least);
  if (old && old[0] <= low && old[1] >= high && old[1] - old[0] < LIMITS_TOO_WIDE * needed)
    return old;
  const middle = (low + high) / 2;
  const step = 10 ** Math.floor(Math.log10(needed / 2));
  const [from, to] = [middle - needed / 2, middle + needed / 2];
  return [step * Math.floor(from / step), step * Math.ceil(to / step)];
}
