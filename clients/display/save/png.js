/**
 * Saves a part of the page as a PNG, with its provenance as a caption underneath.
 *
 * A browser cannot take a picture of its own page, so this module redraws it on a canvas. It walks
 * the elements, and paints each one's background, text or plot where the layout has put it.
 */

import { colour } from "../plots/colours.js";
import { download, fileName } from "./download.js";

/** @import { CsvValue } from "../core/types.js" */

// The caption's layout.
const LINE_PX = 16;
const MARGIN_PX = 10;
const CAPTION_FONT = "11px system-ui, sans-serif";
/** Plain buttons and the pointer's readout tell the reader of a picture nothing. */
const LEFT_OUT = "button:not([aria-pressed]), .readout, .u-over, .saving";

/**
 * Hands the user a picture of an element.
 * @param {string} what The panel's or the view's name, for the file's name.
 * @param {HTMLElement} element
 * @param {[string, CsvValue][]} notes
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
 * Returns the caption's items packed into lines of this width. An item is never split.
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
 * Paints an element's background, and then its content.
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
  const value = controlValue(element);
  if (element instanceof HTMLCanvasElement) {
    context.drawImage(element, Math.round(left), Math.round(top), width, height);
  } else if (value !== null) {
    context.fillText(value, left + Number.parseFloat(style.paddingLeft), top + height / 2);
  } else {
    paintChildren(context, element);
  }
  context.restore();
}

/**
 * Paints an element's children. A closed `details` shows only its summary.
 * @param {CanvasRenderingContext2D} context
 * @param {Element} element
 */
function paintChildren(context, element) {
  const folded = element instanceof HTMLDetailsElement && !element.open;
  for (const child of [...element.childNodes].slice(0, folded ? 1 : undefined)) {
    if (child instanceof Element) paint(context, child);
    else if (child instanceof Text) paintText(context, child);
  }
}

/**
 * Returns the text that a menu or an input shows, or null for any other element.
 * @param {Element} element
 */
function controlValue(element) {
  if (element instanceof HTMLSelectElement) return element.selectedOptions[0]?.text ?? "";
  if (!(element instanceof HTMLInputElement)) return null;
  if (element.type === "checkbox") return element.checked ? "☑" : "☐";
  return element.value;
}

/**
 * Paints text one word at a time, because the layout may have wrapped it at a space or a hyphen.
 * @param {CanvasRenderingContext2D} context
 * @param {Text} text
 */
function paintText(context, text) {
  const range = document.createRange();
  for (const { 0: word, index } of text.data.matchAll(/[^\s-]*-|[^\s-]+/g)) {
    range.setStart(text, index);
    range.setEnd(text, index + word.length);
    const [box] = range.getClientRects();
    if (box) context.fillText(word, box.left, box.top + box.height / 2, box.width);
  }
}
