/**
 * The strips under the archive's plot: one small chart for each housekeeping value and for the
 * measured drift, over the same period. panels/archive.js shows them.
 *
 * Each value has a strip of its own, since their units differ. A row of buttons chooses which are
 * drawn. The names are the user's own text, so they only ever go into the page as text.
 */

import { button, setPressed } from "../core/controls.js";
import { changeDetector, fill, h, setAttributes } from "../core/dom.js";
import { change } from "../core/state.js";
import { ELEMENTS } from "../core/units.js";
import { limitsOf, plottable } from "./chart.js";

/** @import { Pair } from "../core/types.js" */
/** @import { Rows } from "../core/archive.js" */
/** @import { ArchivePlot, ExtraLine } from "./archive_plot.js" */
/** @import { Chart } from "./chart.js" */

/** @typedef {{name: string, lines: ExtraLine[]}} Strip */

/** Until the user chooses, this many strips are drawn, which leaves the product most of the room. */
const USUAL_STRIPS = 3;
/** A steady value's axis spans at least this share of the value, so that its ticks stay short. */
const LEAST_SHARE = 0.02;
/** The axis reaches this share higher than the lines, which leaves room for the strip's name. */
const NAME_ROOM = 0.25;
/** The steps that a strip's ticks may have. A chart that is given steps sets its ticks closer. */
export const STRIP_STEPS = Array.from({ length: 24 }, (_, k) => 10 ** (k - 9)).flatMap((power) =>
  [1, 2, 5].map((digit) => Number((digit * power).toPrecision(1))),
);
/** The extras that give each element's drift, with the names of their strips. */
const DRIFTS = { drift_db: "Drift (dB)", drift_deg: "Drift (°)", drift_delay_ns: "Drift (ns)" };

/**
 * Returns the strips that an answer of the archive has. The drift in dB comes first, so that it is
 * among the usual ones.
 * @param {Rows} rows
 * @returns {Strip[]}
 */
function stripsOf({ arrays, axes }) {
  const sensors = arrays.housekeeping ? (axes.sensor.labels ?? []) : [];
  const housekeeping = sensors.map((name, offset) => ({
    name,
    lines: [{ name, tint: "accent", array: arrays.housekeeping, offset }],
  }));
  const drifts = Object.entries(DRIFTS)
    .filter(([extra]) => extra in arrays)
    .map(([extra, name]) => ({
      name,
      lines: ELEMENTS.map((tint, offset) => ({
        name: `${extra}_${tint}`,
        tint,
        array: arrays[extra],
        offset,
      })),
    }));
  return [...drifts.slice(0, 1), ...housekeeping, ...drifts.slice(1)];
}

/**
 * Returns the lines of every strip, for a CSV file.
 * @param {Rows} rows
 */
export function stripLines(rows) {
  return stripsOf(rows).flatMap(({ lines }) => lines);
}

/** The charts of the chosen strips, and the buttons that choose them. */
export class ArchiveStrips {
  buttons = h("div", { class: "strip-choices", role: "group", "aria-label": "Values below" });
  charts = h("div", { class: "strips" });
  /** @type {Map<string, boolean>} The strips that the user has turned on or off, by name. */
  #chosen = new Map();
  /** @type {Map<string, Chart>} */
  #charts = new Map();
  /** @type {ArchivePlot | null} */
  #drawn = null;
  /** @type {Strip[]} */
  #shown = [];
  #buttonsChanged = changeDetector();
  #makeChart;
  /** This rises with each choice, so that the panel knows when to draw again. */
  choices = 0;

  /** @param {(name: string, draw: (plot: uPlot) => void) => Chart} makeChart */
  constructor(makeChart) {
    this.#makeChart = makeChart;
  }

  /** @param {ArchivePlot | null} drawn */
  show(drawn) {
    const strips = drawn ? stripsOf(drawn.rows) : [];
    this.#drawn = drawn;
    this.#shown = strips.filter(({ name }, k) => this.#chosen.get(name) ?? k < USUAL_STRIPS);
    const states = strips.map((strip) => [strip.name, this.#shown.includes(strip)]);
    if (this.#buttonsChanged(JSON.stringify(states))) {
      fill(this.buttons, ...strips.map((strip) => this.#toggle(strip)));
      this.#makeCharts();
    }
    setAttributes(this.charts, { hidden: !this.#shown.length });
    this.charts.style.flexGrow = String(this.#shown.length);
    if (!drawn) return;
    for (const { name, lines } of this.#shown) {
      const y = stripLimits(drawn, lines);
      this.#charts.get(name)?.show({ x: drawn.period_s, xLabel: "", y, yLabel: "" });
    }
  }

  /** @param {Strip} strip */
  #toggle(strip) {
    const isShown = this.#shown.includes(strip);
    const toggle = button(strip.name, () => {
      this.#chosen.set(strip.name, !isShown);
      this.choices++;
      change();
    });
    setPressed(toggle, isShown);
    return toggle;
  }

  /** Replaces the charts by one for each strip that is shown, with its name in its corner. */
  #makeCharts() {
    for (const chart of this.#charts.values()) chart.destroy();
    this.#charts.clear();
    for (const { name } of this.#shown) {
      const chart = this.#makeChart(name, (plot) => {
        const strip = this.#shown.find((one) => one.name === name);
        this.#drawn?.drawExtras(plot, strip?.lines ?? []);
      });
      chart.element.append(h("span", { class: "strip-name" }, name));
      this.#charts.set(name, chart);
    }
    fill(this.charts, ...[...this.#charts.values()].map((chart) => chart.element));
  }
}

/**
 * Returns vertical limits that hold a strip's lines.
 * @param {ArchivePlot} drawn
 * @param {ExtraLine[]} lines
 * @returns {Pair}
 */
function stripLimits(drawn, lines) {
  const values = lines.map((line) =>
    Array.from(drawn.time_s, (_, row) => plottable(drawn.extraValue(line, row))),
  );
  const largest = Math.max(0, ...values.flat().map((value) => Math.abs(value ?? 0)));
  const [low, high] = limitsOf(values, LEAST_SHARE * (largest || 1));
  return [low, high + NAME_ROOM * (high - low)];
}
