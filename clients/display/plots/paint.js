/** What is painted between uPlot's axes: bitmaps, colour bars, the cursor and the gate. */

import { state } from "../core/state.js";
import { BAR } from "./chart.js";
import { colour } from "./colours.js";

/** @import { Pair } from "../core/types.js" */

export class Bitmap {
  canvas = document.createElement("canvas");
  #context = /** @type {CanvasRenderingContext2D} */ (this.canvas.getContext("2d"));
  #image = new ImageData(1, 1);
  /** Row by row, from the top. Zero is transparent. */
  pixels = new Uint32Array(this.#image.data.buffer);

  /**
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

  /** Makes the pixels appear. */
  flush() {
    this.#context.putImageData(this.#image, 0, 0);
  }

  /**
   * @param {uPlot} plot
   * @param {Pair} x The values at its left and right edges.
   * @param {Pair} y At its bottom and top.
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
 * @param {uPlot} plot
 * @param {(context: CanvasRenderingContext2D) => void} paint Clipped to the plotting area.
 */
export function within({ ctx, bbox }, paint) {
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
  ctx.clip();
  paint(ctx);
  ctx.restore();
}

/** @type {WeakMap<Uint32Array[], Bitmap>} */
const bars = new WeakMap();

/**
 * @param {uPlot} plot
 * @param {Uint32Array[]} ramps Side by side.
 */
export function drawColourBar({ ctx, bbox }, ramps) {
  let bar = bars.get(ramps);
  if (!bar) {
    bar = new Bitmap();
    const pixels = bar.reset(ramps.length, 256);
    pixels.set(pixels.map((_, k) => ramps[k % ramps.length][255 - Math.floor(k / ramps.length)]));
    bar.flush();
    bars.set(ramps, bar);
  }
  const left = bbox.left + bbox.width + BAR.gap_px * uPlot.pxRatio;
  ctx.save();
  ctx.imageSmoothingEnabled = false;
  ctx.drawImage(bar.canvas, left, bbox.top, BAR.width_px * uPlot.pxRatio, bbox.height);
  ctx.restore();
}

/** @param {uPlot} plot Its x is range. */
export function drawGate(plot) {
  if (!state.gate_m) return;
  const [left, right] = state.gate_m.map((range_m) => plot.valToPos(range_m, "x", true));
  within(plot, (context) => {
    context.fillStyle = colour("gate");
    context.fillRect(left, plot.bbox.top, right - left, plot.bbox.height);
  });
}

/**
 * @param {uPlot} plot Its x is range.
 * @param {boolean} line False draws only the pointers, which hide nothing of an image.
 */
export function drawCursor(plot, line) {
  if (state.cursor_m === null) return;
  const x = Math.round(plot.valToPos(state.cursor_m, "x", true));
  const { top, left, width, height } = plot.bbox;
  if (x < left || x > left + width) return;
  const [context, size] = [plot.ctx, 5 * uPlot.pxRatio];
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
