/**
 * Turns numbers, times and identifiers into the text that the display shows. Every panel formats
 * through these functions, so that an unknown value always looks the same.
 */

/** What stands in for a value that is unknown. */
export const NONE = "—";

/**
 * Formats a number with this many decimals, a true minus sign and its unit. It never gives "−0".
 * @param {number | null | undefined} value
 * @param {number} digits
 */
export function fixed(value, digits, units = "") {
  if (typeof value !== "number" || Number.isNaN(value)) return NONE;
  const size = Number.isFinite(value) ? Math.abs(value).toFixed(digits) : "∞";
  const text = value < 0 && Number(size) !== 0 ? `−${size}` : size;
  return units && units !== "°" ? `${text} ${units}` : text + units;
}

/**
 * Returns how many decimals tell apart two values that are one step apart, with one to spare.
 * @param {number} step
 */
export function decimals(step) {
  return Math.min(9, Math.max(0, Math.ceil(-Math.log10(Math.abs(step) || 1)) + 1));
}

/**
 * Formats a whole number with thousands separators.
 * @param {number} value
 */
export function count(value) {
  return value.toLocaleString("en-US");
}

/**
 * Formats a time in the smallest unit that needs only two digits, but in days from 48 hours on.
 * @param {number} seconds
 */
export function duration(seconds) {
  if (seconds < 99.5) return `${Math.max(0, Math.round(seconds))} s`;
  if (seconds < 99.5 * 60) return `${Math.round(seconds / 60)} min`;
  if (seconds < 48 * 3600) return `${Number((seconds / 3600).toFixed(1))} h`;
  return `${Math.round(seconds / 86400)} days`;
}

/**
 * Formats a size in decimal units, from B to TB.
 * @param {number} size
 */
export function bytes(size) {
  const power = Math.min(4, Math.floor(Math.log10(size || 1) / 3));
  return fixed(size / 1000 ** power, power ? 1 : 0, ["B", "kB", "MB", "GB", "TB"][power]);
}

/**
 * Formats a date and time in UTC, because an operator is often in another zone than the radar.
 * @param {string | number | null} time ISO 8601, or milliseconds since 1970.
 */
export function utc(time) {
  return time === null ? NONE : new Date(time).toISOString().slice(0, 19).replace("T", " ");
}

/**
 * Turns an identifier such as `isolated_antenna` into "Isolated antenna".
 * @param {string} name
 */
export function words(name) {
  return name.charAt(0).toUpperCase() + name.slice(1).replaceAll("_", " ");
}

/**
 * Returns the unit for a frequency axis that reaches this high: its size in hertz, and its label.
 * @param {number} highest_hz
 */
export function frequencyUnit(highest_hz) {
  const power = Math.min(3, Math.max(0, Math.floor(Math.log10(Math.abs(highest_hz) || 1) / 3)));
  return { hz: 1000 ** power, label: `Frequency (${["Hz", "kHz", "MHz", "GHz"][power]})` };
}
