/**
 * A uPlot axis of UTC dates and times, for the archive's plots. Its values are seconds since 1970.
 * uPlot picks one of `STEPS_S` to suit the width, and the functions here place and label the ticks.
 */

import { utc } from "../core/format.js";

const HOUR_S = 3600;
const DAY_S = 86400;
/** The mean month, 365.25 / 12 days. It only names a step: the ticks fall on true month starts. */
const MONTH_S = 30.44 * DAY_S;
/** A bound on the work, far above the ticks that fit on any screen. */
const MOST_TICKS = 200;
const STEPS_S = [
  ...[1, 2, 5, 15, 30, 60, 120, 300, 900, 1800],
  ...[1, 2, 3, 6, 12].map((hours) => hours * HOUR_S),
  ...[1, 2, 7, 14].map((days) => days * DAY_S),
  ...[1, 2, 3, 6, 12, 24, 60, 120].map((months) => months * MONTH_S),
];
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");

/**
 * Returns the multiples of a step within a period. Steps of months follow the calendar.
 * @param {number} from_s
 * @param {number} to_s
 * @param {number} step_s
 */
function ticks(from_s, to_s, step_s) {
  const months = Math.round(step_s / MONTH_S);
  const first = Math.floor(from_s / step_s);
  const count = Math.min(MOST_TICKS, Math.ceil((to_s - from_s) / step_s) + 3);
  const at = (/** @type {number} */ k) =>
    months ? Date.UTC(1970, (first + k) * months) / 1000 : (first + k) * step_s;
  return Array.from({ length: count }, (_, k) => at(k)).filter((s) => s >= from_s && s <= to_s);
}

/**
 * Returns a tick's text: the month, the day at midnight, or else the time.
 * @param {number} time_s
 * @param {number} step_s
 */
function label(time_s, step_s) {
  const date = new Date(1000 * time_s);
  const month = MONTHS[date.getUTCMonth()];
  if (step_s >= MONTH_S) return `${month} ${date.getUTCFullYear()}`;
  if (time_s % DAY_S === 0) return `${date.getUTCDate()} ${month}`;
  const clock = utc(1000 * time_s).split(" ")[1];
  return step_s < 60 ? clock : clock.slice(0, "hh:mm".length);
}

/** @type {uPlot.Axis} */
export const CALENDAR = {
  space: 70,
  incrs: STEPS_S,
  splits: (_plot, _axis, from_s, to_s, step_s) => ticks(from_s, to_s, step_s),
  values: (_plot, at, _axis, _space, step_s) => at.map((time_s) => label(time_s, step_s)),
};
