/** A plot of the four elements' levels, or of their phases, along some axis. */

import { button, setPressed } from "../core/controls.js";
import { change } from "../core/state.js";
import { ELEMENTS, phase, power, scaleOf } from "../core/units.js";
import { Chart, limitsOf, point } from "../plots/chart.js";
import { isShown, LAYERS, TRACES } from "./legend.js";

/** @import { Pair } from "../core/types.js" */
/** @import { Header, Numbers } from "../wire.js" */
/** @typedef {{x: number, data: Numbers | null, cell: number}} Sample Without data, a gap. */

const DEEPEST_DB = 100;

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
   * @param {Header | undefined} header
   * @param {Sample[]} samples
   * @param {Pair} x
   * @param {string} xLabel
   */
  show(header, samples, x, xLabel) {
    const { db, label } = scaleOf(header);
    const level = !this.phases;
    // Range turns all four phases alike, and fast: only their differences can be read.
    const against = [0, 3, 1, 2].find(isShown) ?? 0;
    /** @type {(data: Numbers, cell: number, element: number) => number} */
    const value = (data, cell, element) =>
      level ? db(power(data, cell, element)) : phase(data, cell, element, against);
    const series = LAYERS.map((element) =>
      isShown(element)
        ? samples.map(({ data, cell }) => data && point(value(data, cell, element)))
        : [],
    );
    this.#limits = limitsOf(series, level ? 1 : 5, this.#limits);
    const [low, high] = this.#limits;
    setPressed(this.tool, this.phases);
    this.chart.show({
      x,
      xLabel,
      y: level
        ? [Math.max(low, high - DEEPEST_DB), high]
        : [Math.max(low, -180), Math.min(high, 180)],
      yLabel: level ? (header ? label : "Level") : `Phase from ${ELEMENTS[against]} (°)`,
      data: samples.length ? [samples.map((sample) => sample.x), ...series] : undefined,
    });
  }
}

/**
 * The columns of a matrix in a CSV file, and how to fill them.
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
