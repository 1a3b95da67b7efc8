/** Numbers, times and names as people read them. */

export const NONE = "—";

/**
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
 * The decimals that tell apart values a step apart.
 * @param {number} step
 */
export function decimals(step) {
  return Math.min(9, Math.max(0, Math.ceil(-Math.log10(Math.abs(step) || 1)) + 1));
}

/** @param {number} value */
export function count(value) {
  return value.toLocaleString("en-US");
}

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 99.5) return `${Math.max(0, Math.round(seconds))} s`;
  if (seconds < 99.5 * 60) return `${Math.round(seconds / 60)} min`;
  if (seconds < 48 * 3600) return `${Number((seconds / 3600).toFixed(1))} h`;
  return `${Math.round(seconds / 86400)} days`;
}

/** @param {number} size */
export function bytes(size) {
  const power = Math.min(4, Math.floor(Math.log10(size || 1) / 3));
  return fixed(size / 1000 ** power, power ? 1 : 0, ["B", "kB", "MB", "GB", "TB"][power]);
}

/**
 * In UTC, as an operator is often far from the radar.
 * @param {string | number | null} time ISO 8601, or milliseconds.
 */
export function utc(time) {
  return time === null ? NONE : new Date(time).toISOString().slice(0, 19).replace("T", " ");
}

/**
 * An identifier such as `isolated_antenna` as words.
 * @param {string} name
 */
export function words(name) {
  return name.charAt(0).toUpperCase() + name.slice(1).replaceAll("_", " ");
}

/**
 * The unit in which to show frequencies up to this one.
 * @param {number} highest_hz
 */
export function frequencyUnit(highest_hz) {
  const power = Math.min(3, Math.max(0, Math.floor(Math.log10(Math.abs(highest_hz) || 1) / 3)));
  return { hz: 1000 ** power, label: `Frequency (${["Hz", "kHz", "MHz", "GHz"][power]})` };
}
