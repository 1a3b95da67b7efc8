/**
 * Saves a panel's table as a CSV file, for the CSV button that panels/panel.js adds. The file
 * starts with lines of provenance that begin with #, and then has the columns' names and the rows.
 */

import { download, fileName } from "./download.js";

/** @import { CsvValue, CsvTable } from "../core/types.js" */

/** Nine significant digits are enough to give back any 32-bit float exactly. */
const DIGITS = 9;

/** @param {number | null} value */
function numberField(value) {
  if (value === null || Number.isNaN(value)) return "";
  if (!Number.isFinite(value)) return value < 0 ? "-inf" : "inf";
  return Number.isInteger(value) ? String(value) : String(Number(value.toPrecision(DIGITS)));
}

/** @param {string} value */
function textField(value) {
  // Line breaks become spaces, so that a comment stays on its one line.
  const oneLine = value.replace(/[\p{Cc}\p{Zl}\p{Zp}]/gu, " ");
  // An apostrophe keeps a spreadsheet from running text as a formula. Where the comma is the
  // decimal sign, a spreadsheet starts a new cell at each semicolon, so one is needed there too.
  const text = oneLine.replace(/(^|;)(?=[\s"]*[=+\-@])/g, "$1'");
  return /[",;#]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

/** @param {CsvValue} value */
function field(value) {
  return typeof value === "string" ? textField(value) : numberField(value);
}

/**
 * Hands the user a CSV file.
 * @param {string} what The panel's name, for the file's name.
 * @param {CsvTable} table
 */
export function saveCsv(what, { columns, rows, notes = [] }) {
  const line = (/** @type {CsvValue[]} */ cells) => `${cells.map(field).join(",")}\r\n`;
  const lines = [
    ...notes.map((note) => `# ${line(note)}`),
    line(columns),
    ...Array.from(rows, line),
  ];
  download(new Blob([lines.join("")], { type: "text/csv;charset=utf-8" }), fileName(what, "csv"));
}
