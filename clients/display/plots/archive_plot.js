/**
 * Draws rows from the archive against time, as lines or as an image, with their gaps and events.
 * panels/archive.js makes one ArchivePlot from each answer of the archive.
 *
 * A product may have any axes, so they are sorted into three kinds. Axes of labels, such as the
 * elements, combine into channels. One numeric axis, which is range if there is one, becomes the
 * vertical axis of an image. Over any other numeric axis, a cell shows the highest value. A product
 * with no numeric axis is drawn as lines.
 */

import { flagsOf, longestStep } from "../core/archive.js";
import { fixed, words } from "../core/format.js";
import { decibels, ELEMENTS, scaleOf, stepOf } from "../core/units.js";
import { colour, shader, VIRIDIS } from "./colours.js";
import { edges } from "./grid.js";
import { Bitmap, within } from "./paint.js";

/** @import { Rows, Setup, Values } from "../core/archive.js" */
/** @import { Pair } from "../core/types.js" */
/** @import { Header } from "../wire.js" */

/**
 * @typedef {object} Channel One combination of labels, which can be drawn as a line or an image.
 * @property {string} name
 * @property {string} group The labels other than the element. One group's lines share a plot.
 * @property {string} trace The element, if the product has elements.
 * @property {string} units
 * @property {number} offset Where the channel starts within a row.
 * @property {{name: string, stride: number}} [extra] The extra that holds the channel, if the
 *   product does not, and that extra's stride along the image's axis.
 */

/**
 * @typedef {object} ExtraLine One number of each row of an extra, such as a housekeeping value.
 * @property {string} name
 * @property {string} tint The name of its colour in the theme.
 * @property {Values} array
 * @property {number} offset Where the number lies within a row of the array.
 */

// These values are chosen for a readable picture. None of them changes a number that is saved.

/** Up to this many pointings are drawn as lines, even if they are evenly spaced. */
const MOST_ANGLE_LINES = 16;
/** Angles count as evenly spaced if each is within this share of a step of its place. */
const EVEN_WITHIN = 0.01;
/** The colour bar's limits come from about this many of the rows, which is quicker than all. */
const SAMPLED_ROWS = 40;
/** The colour bar starts above the lowest value in this many, so that a few nulls do not set it. */
const LOWEST_ONE_IN = 50;
const DEEPEST_DB = 100;
/** With fewer rows than this, each is drawn as a large dot. */
const FEW_ROWS = 150;
/** The extras that can be chosen like a product's own quantities. These are σ⁰'s. */
const QUANTITY_EXTRAS = ["gamma0_db", "echo_range_m", "height_m", "local_incidence_deg"];
/** @type {Record<string, string>} */
const AXES = {
  range_m: "Range (m)",
  frequency_hz: "Frequency (Hz)",
  velocity_m_s: "Velocity (m/s)",
};

/**
 * Returns labels for an axis of angles that should be drawn as lines, or else undefined. A few
 * pointings are clearer as lines, and uneven ones would make a false image.
 * @param {string} dim
 * @param {number[]} values
 */
function angleLabels(dim, values) {
  const step = stepOf(values);
  const even = values.every(
    (at, k) => Math.abs(at - values[0] - k * step) < EVEN_WITHIN * Math.abs(step),
  );
  const suitsImage = even && values.length > MOST_ANGLE_LINES;
  if (!dim.endsWith("_deg") || values.length < 2 || suitsImage) return undefined;
  return values.map((at) => `${dim.replace(/_deg$/, "")} ${fixed(at, 1, "°")}`);
}
/** One answer of the archive, taken apart for drawing. */
export class ArchivePlot {
  /** @type {Channel[]} There is one channel for each combination of labels. */
  channels = [];
  /**
   * The numeric axis that an image has as its vertical one, or null for lines.
   * @type {{dim: string, label: string, values: Float64Array, stride: number} | null}
   */
  imageAxis = null;
  /** The offset of every point on the other numeric axes, over which a cell shows the highest. */
  #mergedOffsets = [0];
  /** How many values one row has. */
  #rowLength = 1;
  /** The width of the bins into which the rows may have been thinned. */
  #bin_s;

  /**
   * @param {Rows} rows
   * @param {Pair} period_s The period that was asked for.
   * @param {number} points The most rows that were asked for.
   */
  constructor(rows, period_s, points) {
    this.rows = rows;
    this.period_s = period_s;
    this.time_s = rows.arrays.time_s.data;
    this.#bin_s = (period_s[1] - period_s[0]) / points;
    /** @type {Setup | undefined} The newest row's setup, which decides the scale of the plot. */
    this.setup = rows.setups[rows.arrays.setup.data.at(-1) ?? -1];
    const product = rows.arrays[rows.product ?? ""];
    if (product) this.#sortAxes(product.dims.slice(1), product.shape.slice(1));
    for (const name of QUANTITY_EXTRAS) if (rows.arrays[name]) this.#addExtra(name);
  }

  /**
   * Adds the channels of an extra, whose axes are some of the product's.
   * @param {string} name
   */
  #addExtra(name) {
    const { dims, shape, units } = this.rows.arrays[name];
    const own = this.channels;
    const extra = { name, stride: 0 };
    this.channels = [{ name: "", group: "", trace: "", units, offset: 0 }];
    let stride = shape.slice(1).reduce((a, b) => a * b, 1);
    for (const [place, dim] of dims.slice(1).entries()) {
      stride /= shape[place + 1];
      const { values = [], labels = angleLabels(dim, values) } = this.rows.axes[dim];
      if (labels) this.#splitChannels(dim, labels, stride);
      else if (dim === this.imageAxis?.dim) extra.stride = stride;
    }
    const added = this.channels.map((channel) => {
      const group = `${channel.group} ${name}`.trim();
      return { ...channel, group, name: `${group} ${channel.trace}`.trim(), extra };
    });
    this.channels = [...own, ...added];
  }

  /**
   * Sorts the axes of one row into channels, the image's axis, and the others.
   * @param {string[]} dims
   * @param {number[]} shape
   */
  #sortAxes(dims, shape) {
    const { axes, product } = this.rows;
    this.#rowLength = shape.reduce((a, b) => a * b, 1);
    this.channels = [{ name: "", group: "", trace: "", units: this.setup?.units ?? "", offset: 0 }];
    let stride = this.#rowLength;
    for (const [place, dim] of dims.entries()) {
      stride /= shape[place];
      const { values = [] } = axes[dim];
      const labels = axes[dim].labels ?? angleLabels(dim, values);
      // Along any axis that is left out, the first entry is shown: of targets, the strongest.
      if (labels) this.#splitChannels(dim, labels, stride);
      else if (dim !== "target" && values.length > 1) this.#addNumericAxis(dim, values, stride);
    }
    for (const channel of this.channels) {
      channel.name = [channel.group, channel.trace].filter(Boolean).join(" ") || (product ?? "");
    }
  }

  /**
   * Replaces each channel by one for each label of an axis.
   * @param {string} dim
   * @param {string[]} labels
   * @param {number} stride
   */
  #splitChannels(dim, labels, stride) {
    const { units } = this.rows.axes[dim];
    const isElement = dim === "receive" || dim === "transmit";
    this.channels = this.channels.flatMap((channel) =>
      labels.map((label, k) => ({
        name: "",
        group: isElement ? channel.group : `${channel.group} ${label}`.trim(),
        trace: isElement ? channel.trace + label : channel.trace,
        units: Array.isArray(units) ? units[k] : channel.units,
        offset: channel.offset + k * stride,
      })),
    );
  }

  /**
   * Makes an axis the image's own if it is the first numeric one, or is range.
   * @param {string} dim
   * @param {number[]} values
   * @param {number} stride
   */
  #addNumericAxis(dim, values, stride) {
    if (this.imageAxis && dim !== "range_m") return this.#merge(values.length, stride);
    if (this.imageAxis) this.#merge(this.imageAxis.values.length, this.imageAxis.stride);
    const label = AXES[dim] ?? words(dim);
    this.imageAxis = { dim, label, values: Float64Array.from(values), stride };
  }

  /**
   * Adds an axis to those over which a cell shows the highest value.
   * @param {number} count
   * @param {number} stride
   */
  #merge(count, stride) {
    const steps = Array.from({ length: count }, (_, k) => k * stride);
    this.#mergedOffsets = this.#mergedOffsets.flatMap((offset) =>
      steps.map((step) => offset + step),
    );
  }

  /** @param {number} row */
  setupOf(row) {
    return this.rows.setups[this.rows.arrays.setup.data[row]];
  }

  /** Returns the indices of the rows that have the plot's scale. */
  shownRows() {
    return [...this.time_s.keys()].filter((row) => this.isShown(row));
  }

  /** Returns the rows that are drawn. Those taken during a calibration do not show the scene. */
  sceneRows() {
    const { arrays, flag_names } = this.rows;
    return this.shownRows().filter((row) => !(arrays.flags.data[row] & flag_names.calibrating));
  }

  /**
   * Tells whether a row has the newest row's scale. Rows on another scale cannot share its axis.
   * @param {number} row
   */
  isShown(row) {
    const { scale, units } = this.setupOf(row);
    return scale === this.setup?.scale && units === this.setup.units;
  }

  /**
   * Tells whether a row follows the one before it without a gap.
   * @param {number} row
   */
  follows(row) {
    return this.time_s[row] - this.time_s[row - 1] <= longestStep(this.rows, row, this.#bin_s);
  }

  get #scale() {
    return scaleOf(/** @type {Header} */ ({ scale: this.setup?.scale }));
  }

  /**
   * Returns the label of the axis on which a channel's values are drawn.
   * @param {Channel} channel
   */
  label({ group, units }) {
    const { level, product } = this.rows;
    if (level !== "linear") return this.#scale.label;
    return (group || product) + (units && units !== "1" ? ` (${units})` : "");
  }

  /**
   * Returns one value as it is shown: in decibels, unless the product is linear.
   * @param {Channel} channel
   * @param {number} row
   * @param {number} [cell]
   * @param {string | null} [from] The array to read: the product, or a bin's `least` or `most`.
   */
  value(channel, row, cell = 0, from = this.rows.product) {
    if (channel.extra) {
      const { data: values } = this.rows.arrays[channel.extra.name];
      const start = (row * values.length) / this.time_s.length;
      return values[start + channel.offset + cell * channel.extra.stride];
    }
    const { data, dtype } = this.rows.arrays[from ?? ""];
    const { level, product } = this.rows;
    const start = row * this.#rowLength + channel.offset + cell * (this.imageAxis?.stride ?? 0);
    let best = Number.NaN;
    for (const other of this.#mergedOffsets) {
      const k = start + other;
      const magnitude = dtype[1] === "c" ? Math.hypot(data[2 * k], data[2 * k + 1]) : data[k];
      if (magnitude > best || Number.isNaN(best)) best = magnitude;
    }
    if (level === "linear") return best;
    // An RCS already holds the factor of 4π.
    if (product?.startsWith("rcs")) return decibels(best);
    return this.#scale.db(level === "amplitude" ? best * best : best);
  }

  /**
   * Makes the image of one channel. Each row covers its own interval, so a gap stays empty.
   * @param {Channel} channel
   * @param {number} width The bitmap's width, in pixels.
   * @returns {{limits: Pair, draw: (plot: uPlot) => void}}
   */
  image(channel, width) {
    const { time_s, period_s } = this;
    const cells = this.imageAxis?.values ?? new Float64Array(1);
    const shown = this.sceneRows();
    const columns = shown.map((row) =>
      Float32Array.from(cells, (_, k) => this.value(channel, row, k)),
    );
    const limits = colourLimits(columns, this.rows.level === "linear");
    const bitmap = new Bitmap();
    const shade = shader(limits);
    const pixels = bitmap.reset(width, cells.length);
    const x = (/** @type {number} */ at_s) =>
      (width * (at_s - period_s[0])) / (period_s[1] - period_s[0]);
    for (const [k, row] of shown.entries()) {
      const end_s = time_s[row] + this.setupOf(row).every_s;
      const until_s = row + 1 < time_s.length && this.follows(row + 1) ? time_s[row + 1] : end_s;
      const from = Math.max(0, Math.floor(x(time_s[row])));
      const to = Math.min(width, Math.max(from + 1, Math.ceil(x(until_s))));
      for (const [cell, value] of columns[k].entries()) {
        const line = (cells.length - 1 - cell) * width;
        pixels.fill(Number.isNaN(value) ? 0 : VIRIDIS[shade(value)], line + from, line + to);
      }
    }
    bitmap.flush();
    return { limits, draw: (plot) => bitmap.draw(plot, period_s, edges(cells)) };
  }

  /**
   * Draws a line for each channel. Thinned rows also get a band, from each bin's least to its most.
   * @param {uPlot} plot
   * @param {Channel[]} channels
   */
  drawLines(plot, channels) {
    within(plot, (context) => {
      context.lineWidth = uPlot.pxRatio;
      for (const channel of channels) {
        const tint = colour(ELEMENTS.includes(channel.trace) ? channel.trace : "accent");
        context.strokeStyle = tint;
        context.fillStyle = tint;
        this.#drawLine(plot, this.sceneRows(), (row) => this.value(channel, row));
        if (this.rows.arrays.most) this.#drawBand(plot, channel);
      }
    });
  }

  /**
   * @param {ExtraLine} line
   * @param {number} row
   */
  extraValue({ array, offset }, row) {
    return array.data[(row * array.data.length) / this.time_s.length + offset];
  }

  /**
   * Draws lines of extras. They do not depend on a row's scale, so every row is drawn.
   * @param {uPlot} plot
   * @param {ExtraLine[]} lines
   */
  drawExtras(plot, lines) {
    within(plot, (context) => {
      context.lineWidth = uPlot.pxRatio;
      for (const line of lines) {
        context.strokeStyle = colour(line.tint);
        context.fillStyle = colour(line.tint);
        this.#drawLine(plot, this.time_s.keys(), (row) => this.extraValue(line, row));
      }
    });
  }

  /**
   * Draws a dot for each row, and joins those that have no gap between them.
   * @param {uPlot} plot
   * @param {Iterable<number>} rows
   * @param {(row: number) => number} valueAt
   */
  #drawLine(plot, rows, valueAt) {
    const dot = (this.time_s.length < FEW_ROWS ? 3.5 : 1.5) * uPlot.pxRatio;
    const line = new Path2D();
    let lastDrawn = Number.NaN;
    for (const row of rows) {
      const value = valueAt(row);
      if (!Number.isFinite(value)) continue;
      const x = plot.valToPos(this.time_s[row], "x", true);
      const y = plot.valToPos(value, "y", true);
      if (lastDrawn === row - 1 && this.follows(row)) line.lineTo(x, y);
      else line.moveTo(x, y);
      plot.ctx.fillRect(x - dot / 2, y - dot / 2, dot, dot);
      lastDrawn = row;
    }
    plot.ctx.stroke(line);
  }

  /**
   * @param {uPlot} plot
   * @param {Channel} channel
   */
  #drawBand(plot, channel) {
    const width = (plot.bbox.width * this.#bin_s) / (this.period_s[1] - this.period_s[0]);
    const bottom = plot.bbox.top + plot.bbox.height;
    const band = new Path2D();
    for (const row of this.shownRows()) {
      const x = plot.valToPos(this.time_s[row], "x", true);
      const [least, most] = ["least", "most"].map((from) =>
        plot.valToPos(this.value(channel, row, 0, from), "y", true),
      );
      band.rect(x, most, width, Math.min(least, bottom) - most);
    }
    plot.ctx.globalAlpha = 0.25;
    plot.ctx.fill(band);
    plot.ctx.globalAlpha = 1;
  }

  /**
   * Shades the archive's gaps, and the rows that are on another scale.
   * @param {uPlot} plot
   */
  drawAbsences(plot) {
    const { top, height } = plot.bbox;
    within(plot, (context) => {
      /** @type {(from_s: number, to_s: number) => void} */
      const shade = (from_s, to_s) => {
        const [left, right] = [from_s, to_s].map((at_s) => plot.valToPos(at_s, "x", true));
        context.fillRect(Math.floor(left), top, Math.max(Math.ceil(right - left) + 1, 1), height);
      };
      context.fillStyle = colour("grid");
      for (const { kind, time, stop, level } of this.rows.events) {
        if (kind === "archive_gap" && stop && level !== "info") shade(seconds(time), seconds(stop));
      }
      context.fillStyle = colour("warn-back");
      for (const [row, at_s] of this.time_s.entries()) {
        if (!this.isShown(row)) shade(at_s, this.follows(row + 1) ? this.time_s[row + 1] : at_s);
      }
    });
  }

  /**
   * Draws a tick under each flagged row, a dashed line at each change of calibration, and a
   * triangle at each alarm.
   * @param {uPlot} plot
   */
  drawMarks(plot) {
    const { top, height } = plot.bbox;
    const px = uPlot.pxRatio;
    within(plot, (context) => {
      context.fillStyle = colour("warn");
      for (const [row, at_s] of this.time_s.entries()) {
        if (!flagsOf(this.rows, row).length) continue;
        context.fillRect(plot.valToPos(at_s, "x", true), top + height - 6 * px, 2 * px, 6 * px);
      }
      for (const { kind, level, time } of this.rows.events) {
        const x = Math.round(plot.valToPos(seconds(time), "x", true));
        if (kind === "calibration") drawDashedLine(plot, x);
        else if (level === "alarm") drawAlarm(plot, x);
      }
    });
  }
}

/**
 * Returns the limits of an image's colour bar.
 * @param {Float32Array[]} columns
 * @param {boolean} linear Whether the values are linear, and not in decibels.
 * @returns {Pair}
 */
function colourLimits(columns, linear) {
  const stride = Math.ceil(columns.length / SAMPLED_ROWS);
  const sample = columns.filter((_, k) => k % stride === 0).flatMap((column) => [...column]);
  const sorted = Float32Array.from(sample).filter(Number.isFinite).sort();
  const low = sorted[Math.floor(sorted.length / LOWEST_ONE_IN)] ?? 0;
  const high = sorted.at(-1) ?? 1;
  const floor = linear ? low : Math.max(low, high - DEEPEST_DB);
  return [floor, high > floor ? high : floor + 1];
}

/**
 * Draws a vertical line in two colours by turns, so that it shows on any image.
 * @param {uPlot} plot
 * @param {number} x
 */
function drawDashedLine({ ctx, bbox }, x) {
  const px = uPlot.pxRatio;
  const dash = 5 * px;
  for (let y = 0; y < bbox.height; y += dash) {
    ctx.fillStyle = colour(Math.round(y / dash) % 2 ? "panel" : "text");
    ctx.fillRect(x - px, bbox.top + y, 2 * px, dash);
  }
}

/**
 * Draws a triangle that points down from the top of the plot.
 * @param {uPlot} plot
 * @param {number} x
 */
function drawAlarm({ ctx, bbox }, x) {
  const size = 12 * uPlot.pxRatio;
  const triangle = new Path2D(`M${x - size / 2} ${bbox.top}h${size}l${-size / 2} ${size}z`);
  ctx.fillStyle = colour("alarm");
  ctx.strokeStyle = colour("panel");
  ctx.stroke(triangle);
  ctx.fill(triangle);
}

/**
 * Returns an ISO 8601 time as seconds since 1970.
 * @param {string} time
 */
export function seconds(time) {
  return Date.parse(time) / 1000;
}
