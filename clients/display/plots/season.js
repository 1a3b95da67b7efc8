/** An archive's rows as lines or as an image against time, with its events marked. */

import { flagsOf, reach } from "../core/archive.js";
import { fixed, words } from "../core/format.js";
import { decibels, ELEMENTS, scaleOf, stepOf } from "../core/units.js";
import { colour, shader, VIRIDIS } from "./colours.js";
import { edges } from "./field.js";
import { Bitmap, within } from "./paint.js";

/** @import { Rows, Setup } from "../core/archive.js" */
/** @import { Pair } from "../core/types.js" */
/** @import { Header } from "../wire.js" */
/** @typedef {{name: string, group: string, trace: string, units: string, offset: number}} Channel */

/** @type {Record<string, string>} */
const AXES = {
  range_m: "Range (m)",
  frequency_hz: "Frequency (Hz)",
  velocity_m_s: "Velocity (m/s)",
};

/**
 * A few pointings are clearer as lines, and uneven ones would make a false image.
 * @param {string} dim
 * @param {number[]} values
 */
function angleLabels(dim, values) {
  const step = stepOf(values);
  const even = values.every((at, k) => Math.abs(at - values[0] - k * step) < Math.abs(step) / 100);
  if (!dim.endsWith("_deg") || values.length < 2 || (even && values.length > 16)) return undefined;
  return values.map((at) => `${dim.slice(0, -4)} ${fixed(at, 1, "°")}`);
}

/** One answer of the archive, taken apart for drawing. */
export class Season {
  /** @type {Channel[]} One for each combination of labels. */
  channels = [];
  /** @type {{dim: string, label: string, values: Float64Array, stride: number} | null} */
  along = null;
  /** Of every point of the other numeric axes, of which a cell shows the highest. */
  #others = [0];
  #size = 1;
  #step_s;

  /**
   * @param {Rows} rows
   * @param {Pair} span_s
   * @param {number} points As many as were asked for.
   */
  constructor(rows, span_s, points) {
    this.rows = rows;
    this.span_s = span_s;
    this.time_s = rows.arrays.time_s.data;
    this.#step_s = (span_s[1] - span_s[0]) / points;
    /** @type {Setup | undefined} The newest row's. Rows on another scale cannot share its axis. */
    this.setup = rows.setups[rows.arrays.setup.data.at(-1) ?? -1];
    const product = rows.arrays[rows.product ?? ""];
    if (product) this.#takeApart(product.dims.slice(1), product.shape.slice(1));
  }

  /**
   * @param {string[]} dims
   * @param {number[]} shape
   */
  #takeApart(dims, shape) {
    const { axes, product } = this.rows;
    this.#size = shape.reduce((a, b) => a * b, 1);
    this.channels = [{ name: "", group: "", trace: "", units: this.setup?.units ?? "", offset: 0 }];
    let stride = this.#size;
    for (const [place, dim] of dims.entries()) {
      stride /= shape[place];
      const { values = [], units } = axes[dim];
      const labels = axes[dim].labels ?? angleLabels(dim, values);
      const step = stride;
      if (labels) {
        this.channels = this.channels.flatMap((one) =>
          labels.map((label, k) => ({
            ...one,
            [dim === "receive" || dim === "transmit" ? "trace" : "group"]:
              dim === "receive" || dim === "transmit"
                ? one.trace + label
                : `${one.group} ${label}`.trim(),
            units: Array.isArray(units) ? units[k] : one.units,
            offset: one.offset + k * step,
          })),
        );
      } else if (dim === "target" || values.length < 2) {
        // Of targets, the strongest.
      } else if (!this.along || dim === "range_m") {
        if (this.along) this.#merge(this.along.values.length, this.along.stride);
        const label = AXES[dim] ?? words(dim);
        this.along = { dim, label, values: Float64Array.from(values), stride };
      } else this.#merge(values.length, stride);
    }
    for (const one of this.channels) {
      one.name = [one.group, one.trace].filter(Boolean).join(" ") || (product ?? "");
    }
  }

  /**
   * @param {number} count
   * @param {number} stride
   */
  #merge(count, stride) {
    const steps = Array.from({ length: count }, (_, k) => k * stride);
    this.#others = this.#others.flatMap((offset) => steps.map((step) => offset + step));
  }

  /** @param {number} row */
  isShown(row) {
    const { scale, units } = this.rows.setups[this.rows.arrays.setup.data[row]];
    return scale === this.setup?.scale && units === this.setup.units;
  }

  /** @param {number} row */
  follows(row) {
    return this.time_s[row] - this.time_s[row - 1] <= reach(this.rows, row, this.#step_s);
  }

  get #scale() {
    return scaleOf(/** @type {Header} */ ({ scale: this.setup?.scale }));
  }

  /** @param {Channel} channel */
  label({ group, units }) {
    const { level, product } = this.rows;
    if (level === "linear")
      return (group || product) + (units && units !== "1" ? ` (${units})` : "");
    return this.#scale.label;
  }

  /**
   * As people read it: in decibels, unless the product is linear.
   * @param {Channel} channel
   * @param {number} row
   * @param {number} [cell]
   * @param {string | null} [from] The array: the product, `least` or `most`.
   */
  value(channel, row, cell = 0, from = this.rows.product) {
    const { data, dtype } = this.rows.arrays[from ?? ""];
    const { level, product } = this.rows;
    const start = row * this.#size + channel.offset + cell * (this.along?.stride ?? 0);
    let best = Number.NaN;
    for (const other of this.#others) {
      const k = start + other;
      const one = dtype[1] === "c" ? Math.hypot(data[2 * k], data[2 * k + 1]) : data[k];
      if (one > best || Number.isNaN(best)) best = one;
    }
    if (level === "linear") return best;
    if (product?.startsWith("rcs")) return decibels(best);
    return this.#scale.db(level === "amplitude" ? best * best : best);
  }

  /**
   * Each row covers its own interval, and no more: a gap stays empty.
   * @param {Channel} channel
   * @param {number} width
   * @returns {{limits: Pair, draw: (plot: uPlot) => void}}
   */
  image(channel, width) {
    const { time_s, span_s } = this;
    const cells = this.along?.values ?? new Float64Array(1);
    const shown = [...time_s.keys()].filter((row) => this.isShown(row));
    const columns = shown.map((row) =>
      Float32Array.from(cells, (_, k) => this.value(channel, row, k)),
    );
    const stride = Math.ceil(columns.length / 40);
    const sample = columns.filter((_, k) => k % stride === 0).flatMap((column) => [...column]);
    const sorted = Float32Array.from(sample).filter(Number.isFinite).sort();
    const [low, high] = [sorted[Math.floor(sorted.length / 50)] ?? 0, sorted.at(-1) ?? 1];
    const floor = this.rows.level === "linear" ? low : Math.max(low, high - 100);
    /** @type {Pair} */
    const limits = [floor, high > floor ? high : floor + 1];
    const [bitmap, shade] = [new Bitmap(), shader(limits)];
    const pixels = bitmap.reset(width, cells.length);
    const x = (/** @type {number} */ at_s) =>
      (width * (at_s - span_s[0])) / (span_s[1] - span_s[0]);
    for (const [k, row] of shown.entries()) {
      const own_s = time_s[row] + this.rows.setups[this.rows.arrays.setup.data[row]].every_s;
      const until_s = row + 1 < time_s.length && this.follows(row + 1) ? time_s[row + 1] : own_s;
      const from = Math.max(0, Math.floor(x(time_s[row])));
      const to = Math.min(width, Math.max(from + 1, Math.ceil(x(until_s))));
      for (const [cell, value] of columns[k].entries()) {
        const line = (cells.length - 1 - cell) * width;
        pixels.fill(Number.isNaN(value) ? 0 : VIRIDIS[shade(value)], line + from, line + to);
      }
    }
    bitmap.flush();
    return { limits, draw: (plot) => bitmap.draw(plot, span_s, edges(cells)) };
  }

  /**
   * Lines through the rows, over the band from the least to the most that each stands for.
   * @param {uPlot} plot
   * @param {Channel[]} channels
   */
  drawLines(plot, channels) {
    const { time_s } = this;
    const y = (/** @type {number} */ value) => plot.valToPos(value, "y", true);
    const [dot, banded] = [
      (time_s.length < 150 ? 3.5 : 1.5) * uPlot.pxRatio,
      this.rows.arrays.most,
    ];
    const width = (plot.bbox.width * this.#step_s) / (this.span_s[1] - this.span_s[0]);
    within(plot, (context) => {
      context.lineWidth = uPlot.pxRatio;
      for (const channel of channels) {
        const tint = colour(ELEMENTS.includes(channel.trace) ? channel.trace : "accent");
        [context.strokeStyle, context.fillStyle] = [tint, tint];
        const [line, band] = [new Path2D(), new Path2D()];
        let joined = false;
        for (const [row, at_s] of time_s.entries()) {
          const [x, value] = [plot.valToPos(at_s, "x", true), this.value(channel, row)];
          const known = Number.isFinite(value) && this.isShown(row);
          if (known && joined && this.follows(row)) line.lineTo(x, y(value));
          else if (known) line.moveTo(x, y(value));
          joined = known;
          if (known) context.fillRect(x - dot / 2, y(value) - dot / 2, dot, dot);
          if (!banded || !this.isShown(row)) continue;
          const [least, most] = ["least", "most"].map((from) =>
            y(this.value(channel, row, 0, from)),
          );
          band.rect(x, most, width, Math.min(least, plot.bbox.top + plot.bbox.height) - most);
        }
        context.stroke(line);
        context.globalAlpha = 0.25;
        context.fill(band);
        context.globalAlpha = 1;
      }
    });
  }

  /**
   * Gaps, and rows on another scale, as shading.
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
   * A dashed line at each change of calibration, a pointer at each alarm, a tick under flags.
   * @param {uPlot} plot
   */
  drawMarks(plot) {
    const [{ top, height }, px] = [plot.bbox, uPlot.pxRatio];
    within(plot, (context) => {
      context.fillStyle = colour("warn");
      for (const [row, at_s] of this.time_s.entries()) {
        if (!flagsOf(this.rows, row).length) continue;
        context.fillRect(plot.valToPos(at_s, "x", true), top + height - 6 * px, 2 * px, 6 * px);
      }
      for (const { kind, level, time } of this.rows.events) {
        const x = Math.round(plot.valToPos(seconds(time), "x", true));
        if (kind === "calibration") {
          for (let y = 0; y < height; y += 5 * px) {
            context.fillStyle = colour(Math.round(y / (5 * px)) % 2 ? "panel" : "text");
            context.fillRect(x - px, top + y, 2 * px, 5 * px);
          }
        } else if (level === "alarm") {
          [context.fillStyle, context.strokeStyle] = [colour("alarm"), colour("panel")];
          const pointer = new Path2D(`M${x - 6 * px} ${top}h${12 * px}l${-6 * px} ${12 * px}z`);
          context.stroke(pointer);
          context.fill(pointer);
        }
      }
    });
  }
}

/** @param {string} time ISO 8601. */
export function seconds(time) {
  return Date.parse(time) / 1000;
}
