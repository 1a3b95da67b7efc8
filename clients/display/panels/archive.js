/**
 * The archive view: one archived series over hours to years, and a list of the events in that
 * period.
 *
 * This module holds the user's choices, fetches the rows, and builds the controls.
 * plots/archive_plot.js draws the rows, and plots/archive_strips.js their housekeeping. Unless the
 * user has zoomed or stepped to a fixed period, the plot follows the newest rows.
 */

import { flagsOf, readArchive, seriesList } from "../core/archive.js";
import { button, menu, segments } from "../core/controls.js";
import { changeDetector, fill, h, setAttributes, setText, table, throttle } from "../core/dom.js";
import { count, duration, fixed, utc } from "../core/format.js";
import { change, state } from "../core/state.js";
import { ELEMENTS } from "../core/units.js";
import { ArchivePlot, seconds } from "../plots/archive_plot.js";
import { ArchiveStrips, STRIP_STEPS, stripLines } from "../plots/archive_strips.js";
import { CALENDAR } from "../plots/calendar.js";
import { Chart, limitsOf, plottable } from "../plots/chart.js";
import { LEVEL_RAMPS, limitsOfAxis } from "../plots/grid.js";
import { drawColourBar } from "../plots/paint.js";
import { eventRow } from "./events.js";
import { swatch } from "./legend.js";
import { makePanel } from "./panel.js";

/** @import { SeriesInfo } from "../core/archive.js" */
/** @import { Option } from "../core/controls.js" */
/** @import { CsvValue, Pair, CsvTable } from "../core/types.js" */

const DAY_S = 86400;
const PERIODS_S = { Hour: 3600, Day: DAY_S, Week: 7 * DAY_S, Month: 31 * DAY_S, Year: 366 * DAY_S };
// The most rows and cells that are fetched: about one for each pixel of the plot.
const POINTS = 1000;
const CELLS = 300;
/** A chosen pause between fetches, when following new rows or after a failure. */
const FOLLOW_S = 5;
/** "All" shows at least this many intervals, so that a young series has a usable axis. */
const FEWEST_INTERVALS = 10;
/** A query's times are cut to milliseconds, so a period starts this early to hold its first row. */
const ROUNDING_S = 0.002;
/** A drag over less time than this is ignored. The time axis has no finer ticks. */
const SHORTEST_PERIOD_S = 1;
// The smallest interval that the vertical axis shows, in decibels and for a linear quantity.
const LEAST_DB = 1;
const LEAST_LINEAR = 1e-6;
const NO_ARCHIVE =
  "This radar keeps no archive. Add [[radars.archive]] to the service's configuration.";

const SERIES_DEFAULTS = { channel: "", pointing: 0 };
const DEFAULTS = {
  name: "",
  period: "All",
  fixed_s: /** @type {Pair | null} */ (null),
  ...SERIES_DEFAULTS,
};
/** What the user has chosen. Without `fixed_s`, the period follows the newest rows. */
const choices = { ...DEFAULTS };

/** @type {ArchivePlot | null} The rows that were last fetched. */
let loaded = null;
let failure = "";
let loading = false;
/** Requests are numbered, so that only the answer to the latest is used. */
let lastRequested = 0;
/** @type {[number, number][]} The azimuth and elevation of each pointing in the series. */
let pointings = [];

/** @param {Partial<typeof choices>} patch */
function choose(patch) {
  Object.assign(choices, patch);
  change();
}

/** Returns the series that the user chose, or else the first that has rows. */
function chosenSeries() {
  const all = seriesList().value ?? [];
  return all.find(({ name }) => name === choices.name) ?? all.find(({ last }) => last) ?? all.at(0);
}

/**
 * Returns the period to show, in seconds since 1970.
 * @param {SeriesInfo} series
 * @returns {Pair}
 */
function periodOf({ first, last, every_s, running }) {
  const now_s = Date.now() / 1000;
  const end_s = last ? seconds(last) + (every_s ?? 1) : now_s;
  // A running series is shown up to the present, so that the user sees if its rows have stopped.
  const stop_s = running && now_s - end_s < PERIODS_S.Month ? Math.max(now_s, end_s) : end_s;
  const start_s = first ? seconds(first) : stop_s;
  const all_s = Math.max(stop_s - start_s, FEWEST_INTERVALS * (every_s ?? 1));
  const length_s = Object.entries(PERIODS_S).find(([name]) => name === choices.period)?.[1];
  return choices.fixed_s ?? [stop_s - (length_s ?? all_s) - ROUNDING_S, stop_s];
}

/**
 * Fetches the chosen period and pointing of a series.
 * @param {SeriesInfo} series
 */
async function load(series) {
  const requestNumber = ++lastRequested;
  const period_s = periodOf(series);
  const [azimuth_deg, elevation_deg] = pointings[choices.pointing] ?? [];
  const aim = pointings.length > 1 && { azimuth_deg, elevation_deg };
  loading = true;
  try {
    const query = { start: period_s[0], stop: period_s[1], points: POINTS, cells: CELLS, ...aim };
    const rows = await readArchive(series.name, query);
    if (requestNumber !== lastRequested) return;
    // Rows of different pointings must not share a line, so a mixed answer is fetched again.
    const mixed = !aim && rows.pointings_deg.length > 1;
    pointings = rows.pointings_deg;
    if (mixed) return load(series);
    loaded = new ArchivePlot(rows, period_s, POINTS);
    failure = "";
  } catch (error) {
    if (requestNumber !== lastRequested) return;
    loaded = null;
    failure = error instanceof Error ? error.message : String(error);
  }
  loading = false;
  change();
}

/** Returns the panel's `watch`, which fetches rows when a choice changes or new rows are due. */
function archiveWatcher() {
  const radarChanged = changeDetector();
  const seriesChanged = changeDetector();
  const queryChanged = changeDetector();
  const retryDue = throttle(1000 * FOLLOW_S);
  /** @param {SeriesInfo} series */
  const isDue = (series) =>
    !loading && !state.held && (hasGrown(series) || (failure && retryDue()));
  return (/** @type {boolean} */ onScreen) => {
    if (radarChanged(state.radarId)) Object.assign(choices, DEFAULTS);
    const series = state.view === "archive" ? chosenSeries() : undefined;
    if (seriesChanged(state.radarId, series?.name)) {
      loaded = null;
      failure = "";
      pointings = [];
    }
    const { period, fixed_s, pointing } = choices;
    const isNewQuery = queryChanged(state.radarId, series?.name, period, fixed_s, pointing);
    // With no series, an answer that is still on its way has to be dropped.
    if (!series) lastRequested++;
    else if (isNewQuery || (onScreen && isDue(series))) load(series);
    return true;
  };
}

/**
 * Tells whether the period's end has moved on by a pixel. A year is not fetched for each new row.
 * @param {SeriesInfo} series
 */
function hasGrown(series) {
  if (!loaded) return false;
  const [from_s, to_s] = loaded.period_s;
  return periodOf(series)[1] - to_s > Math.max((to_s - from_s) / POINTS, FOLLOW_S);
}

/**
 * Returns the quantities that can be chosen, the chosen one, and its channels. An image shows one
 * channel, and lines show all the elements of one quantity.
 */
function channels() {
  const all = loaded?.channels ?? [];
  const key = loaded?.imageAxis ? "name" : "group";
  const chosen = all.find((channel) => channel[key] === choices.channel) ?? all.at(0);
  const names = [...new Set(all.map((channel) => channel[key]))];
  return { names, name: chosen?.[key] ?? "", shown: all.filter((c) => c[key] === chosen?.[key]) };
}

/**
 * Moves the plot by this many of its own widths, but not to before 1970.
 * @param {number} widths
 */
function move(widths) {
  if (!loaded) return;
  const [from_s, to_s] = loaded.period_s;
  const by_s = Math.max(widths * (to_s - from_s), -from_s);
  choose({ fixed_s: [from_s + by_s, to_s + by_s] });
}

/** @returns {CsvTable | null} */
function csvTable() {
  const drawn = loaded;
  if (!drawn) return null;
  const { rows, imageAxis, time_s } = drawn;
  const { shown } = channels();
  const extras = stripLines(rows);
  const cells = [...(imageAxis?.values.keys() ?? [0])];
  return {
    notes: [["values", drawn.label(shown[0])]],
    columns: [
      ...["time", "flags", "calibration_id"],
      ...(imageAxis ? [imageAxis.dim] : []),
      ...shown.map(({ name }) => name.replaceAll(" ", "_")),
      ...extras.map(({ name, array }) =>
        array.dims[1] === "sensor" ? `housekeeping_${name}` : name,
      ),
    ],
    rows: drawn
      .shownRows()
      .flatMap((row) =>
        cells.map((cell) => [
          new Date(1000 * time_s[row]).toISOString(),
          flagsOf(rows, row).join(" "),
          drawn.setupOf(row).calibration_id ?? "none",
          ...(imageAxis ? [imageAxis.values[cell]] : []),
          ...shown.map((channel) => drawn.value(channel, row, cell)),
          ...extras.map((line) => drawn.extraValue(line, row)),
        ]),
      ),
  };
}

/** Returns the sentences that a reader of the plot must know. */
function warnings() {
  if (!loaded) return [];
  const { rows, time_s, setup } = loaded;
  const detail = chosenSeries()?.detail;
  const sentences = [];
  if (detail) sentences.push(`No rows are being kept: ${detail}`);
  if (loaded.shownRows().length < time_s.length) {
    sentences.push(`Rows on another scale than “${setup?.scale}” are shaded: zoom in to see them.`);
  }
  if (rows.setups.some(({ simulated }) => simulated)) sentences.push("Simulated data.");
  if (setup?.scale === "raw" && time_s.length) sentences.push("Uncalibrated.");
  return [...sentences, ...rows.warnings];
}

/** Returns the period, and how many of its rows are drawn. */
function caption() {
  if (!loaded) return "";
  const { rows, time_s, period_s } = loaded;
  const band = rows.arrays.most && !loaded.imageAxis ? ", over the band of all" : "";
  const some = rows.thinned ? `${count(time_s.length)} of ` : "";
  const period = period_s.map((at_s) => utc(1000 * Math.round(at_s))).join(" to ");
  return `${period} · ${some}${count(rows.rows)} rows${band}`;
}

/** Returns why there is nothing to draw, if that is so. */
function whyEmpty() {
  const listing = seriesList();
  if (!chosenSeries()) return listing.value ? NO_ARCHIVE : (listing.error?.message ?? "Loading…");
  if (!loaded) return failure || "Loading…";
  return loaded.time_s.length ? undefined : "There are no rows in this span.";
}

/**
 * @param {SeriesInfo} series
 * @returns {Option}
 */
function seriesOption({ name, every_s }) {
  if (!every_s) return [name, name];
  return [name, `${name}, every ${every_s < 1 ? `${every_s} s` : duration(every_s)}`];
}

/** Returns the menus and buttons that choose the series, quantity, pointing and period. */
function archiveTools() {
  const seriesMenu = menu("Series", (name) => choose({ name, ...SERIES_DEFAULTS }));
  const channelMenu = menu("Quantity", (channel) => choose({ channel }));
  const pointingMenu = menu("Pointing", (place) => choose({ pointing: Number(place) }));
  const periods = segments(
    "Span of time",
    [...Object.keys(PERIODS_S), "All"].map((name) => [name, name]),
    (period) => choose({ period, fixed_s: null }),
  );
  const steps = h(
    "div",
    { class: "segments" },
    button("‹", () => move(-1), { "aria-label": "Earlier" }),
    button("›", () => move(1), { "aria-label": "Later" }),
  );
  return {
    elements: [
      seriesMenu.element,
      channelMenu.element,
      pointingMenu.element,
      periods.element,
      steps,
    ],
    show() {
      const series = chosenSeries();
      const { names, name } = channels();
      seriesMenu.show(series?.name ?? "", (seriesList().value ?? []).map(seriesOption));
      channelMenu.show(
        name,
        names.map((quantity) => [quantity, quantity]),
      );
      pointingMenu.show(
        String(choices.pointing),
        pointings.map(([azimuth, elevation], k) => [
          String(k),
          `Azimuth ${fixed(azimuth, 1, "°")}, incidence ${fixed(90 + elevation, 1, "°")}`,
        ]),
      );
      setAttributes(channelMenu.element, { hidden: names.length < 2 });
      setAttributes(pointingMenu.element, { hidden: pointings.length < 2 });
      setAttributes(seriesMenu.element, { hidden: !series });
      periods.show(choices.fixed_s ? "" : choices.period);
    },
  };
}

/**
 * Returns a chart against time, which zooms by fetching the dragged period.
 * @param {boolean} lines Whether it is for lines, and not for an image.
 * @param {(plot: uPlot) => void} drawRows
 * @param {string} [strip] The name of a strip, which has no time axis of its own and no marks.
 */
function timeChart(lines, drawRows, strip) {
  return new Chart({
    label: `${strip ?? "The archived product"} against time, as ${lines ? "lines" : "an image"}`,
    traces: lines ? [{ colour: "text" }] : undefined,
    gutter: true,
    steps: strip ? STRIP_STEPS : undefined,
    xAxis: strip ? { ...CALENDAR, size: 4, labelSize: 0, values: () => [] } : CALENDAR,
    xText: (time_s) => utc(1000 * time_s),
    onDrag(fixed_s) {
      if (!fixed_s || fixed_s[1] - fixed_s[0] >= SHORTEST_PERIOD_S) choose({ fixed_s });
    },
    under: (plot) => loaded?.drawAbsences(plot),
    over(plot) {
      drawRows(plot);
      if (!strip) loaded?.drawMarks(plot);
    },
  });
}

/**
 * Returns vertical limits that hold these channels' lines, and their bands if they have any.
 * @param {ArchivePlot} drawn
 * @param {ArchivePlot["channels"]} shown
 * @param {string} label
 */
function lineLimits(drawn, shown, label) {
  const rows = drawn.sceneRows();
  const arrays = [drawn.rows.product, ...(drawn.rows.arrays.most ? ["least", "most"] : [])];
  const values = shown.flatMap((channel) =>
    arrays.map((from) => rows.map((row) => plottable(drawn.value(channel, row, 0, from)))),
  );
  return limitsOf(values, label.includes("dB") ? LEAST_DB : LEAST_LINEAR);
}

/** Returns a chart for lines and one for an image. `show` draws the one that suits the product. */
function archiveCharts() {
  /** @type {ReturnType<ArchivePlot["image"]> | null} */
  let image = null;
  const lineChart = timeChart(true, (plot) => loaded?.drawLines(plot, channels().shown));
  const imageChart = timeChart(false, (plot) => {
    image?.draw(plot);
    drawColourBar(plot, LEVEL_RAMPS);
  });
  return {
    elements: [lineChart.element, imageChart.element],
    show() {
      setAttributes(lineChart.element, { hidden: !loaded || Boolean(loaded.imageAxis) });
      setAttributes(imageChart.element, { hidden: !loaded?.imageAxis });
      if (!loaded) return;
      const { shown } = channels();
      const { imageAxis, period_s, time_s } = loaded;
      const time = { x: period_s, xLabel: "Time (UTC)" };
      const label = shown.length && time_s.length ? loaded.label(shown[0]) : "";
      if (imageAxis) {
        image = loaded.image(shown[0], POINTS);
        const y = limitsOfAxis(imageAxis.values);
        imageChart.show({ ...time, y, yLabel: imageAxis.label, z: image.limits, zLabel: label });
      } else {
        lineChart.show({ ...time, y: lineLimits(loaded, shown, label), yLabel: label });
      }
    },
  };
}

/** Returns the line under the plot: the caption, and the keys to the colours and the marks. */
function archiveKey() {
  const text = h("span", { class: "caption" });
  const colours = h("span", { class: "key" }, ...ELEMENTS.map((e) => h("span", {}, swatch(e), e)));
  const meanings = { change: "calibration", alarm: "alarm", gap: "gap", flag: "flagged" };
  const marks = Object.entries(meanings).map(([name, meaning]) =>
    h("span", {}, h("i", { class: `mark ${name}` }), meaning),
  );
  const element = h("div", { class: "keys" }, text, colours, h("span", { class: "key" }, ...marks));
  return {
    element,
    show() {
      setText(text, caption());
      setAttributes(element, { hidden: !loaded });
      if (!loaded) return;
      const hasElements = channels().shown.length > 1 || "drift_db" in loaded.rows.arrays;
      setAttributes(colours, { hidden: !hasElements });
    },
  };
}

export function archivePanel() {
  const tools = archiveTools();
  const charts = archiveCharts();
  const strips = new ArchiveStrips((name, drawRows) => timeChart(true, drawRows, name));
  const key = archiveKey();
  const list = h("ul", { class: "cautions", "aria-label": "Warnings" });
  const outdated = changeDetector();
  const warningsChanged = changeDetector();

  function draw() {
    tools.show();
    key.show();
    const sentences = warnings();
    if (warningsChanged(sentences.join())) {
      fill(list, ...sentences.map((text) => h("li", {}, text)));
    }
    if (outdated(loaded, channels().name, state.theme, strips.choices)) {
      charts.show();
      strips.show(loaded);
    }
    return whyEmpty();
  }

  return makePanel({
    name: "archive",
    title: "Archive",
    views: ["archive"],
    tools: tools.elements,
    body: [...charts.elements, strips.charts, strips.buttons, key.element, list],
    watch: archiveWatcher(),
    draw,
    csvTable,
    notes: () => [
      ["series", loaded?.rows.name ?? ""],
      ["span", caption()],
      ...warnings().map((text) => /** @type {[string, CsvValue]} */ (["warning", text])),
    ],
  });
}

/** Returns the panel that lists the events of the period in the plot, newest first. */
export function archiveEventsPanel() {
  const list = h("div", { class: "scrolls" });
  const outdated = changeDetector();
  return makePanel({
    name: "archive-events",
    title: "In this span",
    views: ["archive"],
    body: [list],
    draw() {
      const { events = [], events_left_out = 0 } = loaded?.rows ?? {};
      if (outdated(JSON.stringify(events))) {
        const rows = events.toReversed().map(eventRow);
        const more = events_left_out > 0 && `Zoom in for ${count(events_left_out)} more.`;
        fill(list, more, table(["Time (UTC)", "Level", "Kind", "Message"], rows));
      }
      return events.length || !loaded ? undefined : "No gaps, alarms or changes.";
    },
  });
}
