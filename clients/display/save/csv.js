/** A table as CSV. Lines that start with # say where it came from. */

import { download, fileName } from "./download.js";

/** @import { Cell, Sheet } from "../core/types.js" */

/** @param {Cell} value */
function field(value) {
  if (typeof value !== "string") {
    if (value === null || Number.isNaN(value)) return "";
    if (!Number.isFinite(value)) return value < 0 ? "-inf" : "inf";
    return Number.isInteger(value) ? String(value) : String(Number(value.toPrecision(9)));
  }
  // One line, so that a comment stays one. A spreadsheet runs text that starts as a formula does,
  // and where commas are decimal it starts a new cell at each semicolon.
  const text = value
    .replace(/[\p{Cc}\p{Zl}\p{Zp}]/gu, " ")
    .replace(/(^|;)(?=[\s"]*[=+\-@])/g, "$1'");
  return /[",;#]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

/**
 * @param {string} what
 * @param {Sheet} sheet
 */
export function saveCsv(what, { columns, rows, notes = [] }) {
  const line = (/** @type {Cell[]} */ cells) => `${cells.map(field).join(",")}\r\n`;
  const lines = [
    ...notes.map((note) => `# ${line(note)}`),
    line(columns),
    ...Array.from(rows, line),
  ];
  download(new Blob([lines.join("")], { type: "text/csv;charset=utf-8" }), fileName(what, "csv"));
}
