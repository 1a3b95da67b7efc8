/**
 * Paints between a chart's axes what uPlot does not: bitmaps, colour bars, the range cursor and the
 * gate. Panels call these functions from a chart's `under` and `over` hooks. Coordinates are the
 * canvas's own pixels, of which `uPlot.pxRatio` make one CSS pixel.
 */

import { state } from "../core/state.js";
import { BAR } from "./chart.js";
import { colour, RAMP_TOP } from "./colours.js";

/** @import { Pair } from "../core/types.js" */

/** An image off screen, whose pixels are written directly and then stretched over a plot. */
export class Bitmap {
  canvas = document.createElement("canvas");
  #context = /** @type {CanvasRenderingContext2D} */ (this.canvas.getContext("2d"));
  #image = new ImageData(1, 1);
  /** The pixels, row by row from the top. Zero is transparent. */
  pixels = new Uint32Array(this.#image.data.buffer);

  /**
   * Makes the bitmap transparent and of this size, and returns its pixels.
   * @param {number} width
   * @param {number} height
   */
  reset(width, height) {
    if (width === this.canvas.width && height === this.canvas.height) return this.pixels.fill(0);
    Object.assign(this.canvas, { width, height });
    this.#image = new ImageData(width, height);
    this.pixels = new Uint32Array(this.#image.data.buffer);
    return this.pixels;
  }

  /** Copies the pixels to the canvas, which `draw` uses. */
  flush() {
    this.#context.putImageData(this.#image, 0, 0);
  }

  /**
   * Stretches the bitmap over a plot, without smoothing.
   * @param {uPlot} plot
   * @param {Pair} x The values at the bitmap's left and right edges.
   * @param {Pair} y The values at its bottom and top edges.
   */
  draw(plot, x, y) {
    const [left, right] = x.map((value) => plot.valToPos(value, "x", true));
    const [bottom, top] = y.map((value) => plot.valToPos(value, "y", true));
    within(plot, (context) => {
      context.imageSmoothingEnabled = false;
      context.transform(right - left, 0, 0, bottom - top, left, top);
      context.drawImage(this.canvas, 0, 0, 1, 1);
    });
  }
}

/**
 * Runs some painting, clipped to the plotting area.
 * @param {uPlot} plot
 * @param {(context: CanvasRenderingContext2D) => void} paint
 */
export function within({ ctx, bbox }, paint) {
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
  ctx.clip();
  paint(ctx);
  ctx.restore();
}

/** @type {WeakMap<Uint32Array[], Bitmap>} Each colour bar is made only once. */
const bars = new WeakMap();

/**
 * Draws a colour bar to the right of the plot, with its ramps side by side.
 * @param {uPlot} plot
 * @param {Uint32Array[]} ramps
 */
export function drawColourBar({ ctx, bbox }, ramps) {
  let bar = bars.get(ramps);
  if (!bar) {
    bar = new Bitmap();
    const pixels = bar.reset(ramps.length, RAMP_TOP + 1);
    pixels.set(
      pixels.map((_, k) => ramps[k % ramps.length][RAMP_TOP - Math.floor(k / ramps.length)]),
    );
    bar.flush();
    bars.set(ramps, bar);
  }
  const left = bbox.left + bbox.width + BAR.gap_px * uPlot.pxRatio;
  ctx.save();
  ctx.imageSmoothingEnabled = false;
  ctx.drawImage(bar.canvas, left, bbox.top, BAR.width_px * uPlot.pxRatio, bbox.height);
  ctx.restore();
}

/**
 * Shades the gate on a plot whose x is range.
 * @param {uPlot} plot
 */
export function drawGate(plot) {
  if (!state.gate_m) return;
  const [left, right] = state.gate_m.map((range_m) => plot.valToPos(range_m, "x", true));
  within(plot, (context) => {
    context.fillStyle = colour("gate");
    context.fillRect(left, plot.bbox.top, right - left, plot.bbox.height);
  });
}

/**
 * Marks the cursor with a small triangle above a plot whose x is range.
 * @param {uPlot} plot
 * @param {boolean} line Whether to draw a line too. On an image, the line would hide the cell.
 */
export function drawCursor(plot, line) {
  if (state.cursor_m === null) return;
  const x = Math.round(plot.valToPos(state.cursor_m, "x", true));
  const { top, left, width, height } = plot.bbox;
  if (x < left || x > left + width) return;
  const context = plot.ctx;
  const size = 5 * uPlot.pxRatio;
  context.save();
  context.fillStyle = colour("text");
  context.beginPath();
  context.moveTo(x - size, top - 1.4 * size);
  context.lineTo(x + size, top - 1.4 * size);
  context.lineTo(x, top);
  context.fill();
  context.globalAlpha = 0.35;
  if (line) context.fillRect(x - uPlot.pxRatio / 2, top, uPlot.pxRatio, height);
  context.restore();
}
