/** A part of the page as a PNG: its boxes, text and plots where they stand, over a caption. */

import { colour } from "../plots/colours.js";
import { download, fileName } from "./download.js";

/** @import { Cell } from "../core/types.js" */

const LINE_PX = 16;
const MARGIN_PX = 10;
const CAPTION_FONT = "11px system-ui, sans-serif";
/** Buttons that only do something say nothing in a picture. */
const LEFT_OUT = "button:not([aria-pressed]), .readout, .u-over, .saving";

/**
 * @param {string} what
 * @param {HTMLElement} element
 * @param {[string, Cell][]} notes
 */
export function savePng(what, element, notes) {
  const box = element.getBoundingClientRect();
  const canvas = document.createElement("canvas");
  const context = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
  context.font = CAPTION_FONT;
  const items = notes.map(([name, value]) => `${name}: ${value}`);
  const lines = wrap(context, items, box.width - 2 * MARGIN_PX);
  const ratio = devicePixelRatio;
  canvas.width = Math.round(box.width * ratio);
  canvas.height = Math.round((box.height + lines.length * LINE_PX + MARGIN_PX) * ratio);
  context.fillStyle = colour("page");
  context.fillRect(0, 0, canvas.width, canvas.height);
  context.scale(ratio, ratio);
  context.textBaseline = "middle";
  context.font = CAPTION_FONT;
  context.fillStyle = colour("text");
  for (const [k, line] of lines.entries()) {
    const y = box.height + MARGIN_PX / 2 + (k + 0.5) * LINE_PX;
    context.fillText(line, MARGIN_PX, y, box.width - 2 * MARGIN_PX);
  }
  context.translate(-Math.round(box.left), -Math.round(box.top));
  paint(context, element);
  canvas.toBlob((blob) => blob && download(blob, fileName(what, "png")));
}

/**
 * @param {CanvasRenderingContext2D} context
 * @param {string[]} items
 * @param {number} width
 */
function wrap(context, items, width) {
  /** @type {string[]} */
  const lines = [];
  for (const item of items) {
    const longer = `${lines.at(-1)}    ${item}`;
    if (lines.length && context.measureText(longer).width <= width)
      lines[lines.length - 1] = longer;
    else lines.push(item);
  }
  return lines;
}

/**
 * @param {CanvasRenderingContext2D} context
 * @param {Element} element
 */
function paint(context, element) {
  const style = getComputedStyle(element);
  if (style.display === "none" || element.matches(LEFT_OUT)) return;
  const { left, top, width, height } = element.getBoundingClientRect();
  context.save();
  context.globalAlpha *= Number(style.opacity);
  if (style.filter !== "none") context.filter = style.filter;
  context.beginPath();
  context.roundRect(left, top, width, height, Number.parseFloat(style.borderTopLeftRadius));
  context.fillStyle = style.backgroundColor;
  context.fill();
  if (style.overflow !== "visible") context.clip();
  context.font = `${style.fontWeight} ${style.fontSize} ${style.fontFamily}`;
  context.fillStyle = style.color;
  const entry = entryOf(element);
  if (element instanceof HTMLCanvasElement) {
    context.drawImage(element, Math.round(left), Math.round(top), width, height);
  } else if (entry !== null) {
    context.fillText(entry, left + Number.parseFloat(style.paddingLeft), top + height / 2);
  } else {
    const folded = element instanceof HTMLDetailsElement && !element.open;
    for (const child of [...element.childNodes].slice(0, folded ? 1 : undefined)) {
      if (child instanceof Element) paint(context, child);
      else if (child instanceof Text) write(context, child);
    }
  }
  context.restore();
}

/** @param {Element} element */
function entryOf(element) {
  if (element instanceof HTMLSelectElement) return element.selectedOptions[0]?.text ?? "";
  if (!(element instanceof HTMLInputElement)) return null;
  if (element.type === "checkbox") return element.checked ? "☑" : "☐";
  return element.value;
}

/**
 * Word by word, as the text may wrap.
 * @param {CanvasRenderingContext2D} context
 * @param {Text} text
 */
function write(context, text) {
  const range = document.createRange();
  for (const { 0: word, index } of text.data.matchAll(/[^\s-]*-|[^\s-]+/g)) {
    range.setStart(text, index);
    range.setEnd(text, index + word.length);
    const [box] = range.getClientRects();
    if (box) context.fillText(word, box.left, box.top + box.height / 2, box.width);
  }
}
