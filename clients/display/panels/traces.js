/**
 * A plot of the four elements' levels, or of their phases, along any axis. The cell's history uses
 * it against time, and the gated response against frequency.
 */

import { button, setPressed } from "../core/controls.js";
import { change } from "../core/state.js";
import { ELEMENTS, HH, HV, phase, power, scaleOf, VH, VV } from "../core/units.js";
import { Chart, limitsOf, plottable } from "../plots/chart.js";
import { isShown, LAYERS, TRACES } from "./legend.js";

/** @import { Pair } from "../core/types.js" */
/** @import { Header, Numbers } from "../wire.js" */
/** @typedef {{x: number, data: Numbers | null, cell: number}} Sample Null data make a gap. */

// Chosen limits of the vertical axis. A deep null must not flatten the rest of a trace, and a
// steady trace must not be magnified until its noise fills the plot.
const DEEPEST_DB = 100;
const LEAST_DB = 1;
const LEAST_DEG = 5;

/** The chart, with a `tool` button that switches it between levels and phases. */
export class ElementTraces {
  phases = false;
  tool = button("Phase", () => {
    this.phases = !this.phases;
    this.#limits = undefined;
    change();
  });
  /** @type {Pair | undefined} */
  #limits;

  /** @param {string} label */
  constructor(label) {
    this.chart = new Chart({ label, traces: TRACES });
  }

  /**
   * Plots one matrix at each x.
   * @param {Header | undefined} header
   * @param {Sample[]} samples
   * @param {Pair} x The limits of the horizontal axis.
   * @param {string} xLabel
   */
  show(header, samples, x, xLabel) {
    const { db, label } = scaleOf(header);
    const level = !this.phases;
    // A change of range turns all four phases alike, and fast, so only their differences are shown.
    const against = [HH, VV, HV, VH].find(isShown) ?? HH;
    /** @type {(data: Numbers, cell: number, element: number) => number} */
    const value = (data, cell, element) =>
      level ? db(power(data, cell, element)) : phase(data, cell, element, against);
    const series = LAYERS.map((element) =>
      isShown(element)
        ? samples.map(({ data, cell }) => data && plottable(value(data, cell, element)))
        : [],
    );
    this.#limits = limitsOf(series, level ? LEAST_DB : LEAST_DEG, this.#limits);
    const [low, high] = this.#limits;
    const levelLabel = header ? label : "Level";
    setPressed(this.tool, this.phases);
    this.chart.show({
      x,
      xLabel,
      y: level
        ? [Math.max(low, high - DEEPEST_DB), high]
        : [Math.max(low, -180), Math.min(high, 180)],
      yLabel: level ? levelLabel : `Phase from ${ELEMENTS[against]} (°)`,
      data: samples.length ? [samples.map((sample) => sample.x), ...series] : undefined,
    });
  }
}

/**
 * Returns the names of a matrix's columns in a CSV file, and a function that gives their values.
 * @param {Header | undefined} header
 */
export function matrixColumns(header) {
  const { db, column } = scaleOf(header);
  return {
    names: ELEMENTS.flatMap((name) => [`${name}_${column}`, `${name}_deg`]),
    /** @type {(data: Numbers, cell: number) => number[]} */
    values: (data, cell) =>
      ELEMENTS.flatMap((_, k) => [db(power(data, cell, k)), phase(data, cell, k)]),
  };
}
