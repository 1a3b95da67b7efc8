/** Days and months of an archived product, with what happened in them. */

import { flagsOf, readArchive, seriesList } from "../core/archive.js";
import { button, menu, segments } from "../core/controls.js";
import { changes, every, fill, h, setAttributes, setText, table } from "../core/dom.js";
import { count, duration, fixed, utc } from "../core/format.js";
import { change, state } from "../core/state.js";
import { ELEMENTS } from "../core/units.js";
import { CALENDAR } from "../plots/calendar.js";
import { Chart, limitsOf, point } from "../plots/chart.js";
import { edges, LEVEL_RAMPS } from "../plots/field.js";
import { drawColourBar } from "../plots/paint.js";
import { Season, seconds } from "../plots/season.js";
import { eventRow } from "./events.js";
import { swatch } from "./legend.js";
import { makePanel } from "./panel.js";

/** @import { SeriesInfo } from "../core/archive.js" */
/** @import { Option } from "../core/controls.js" */
/** @import { Cell, Pair, Sheet } from "../core/types.js" */

const DAY_S = 86400;
const SPANS_S = { Hour: 3600, Day: DAY_S, Week: 7 * DAY_S, Month: 31 * DAY_S, Year: 366 * DAY_S };
const [POINTS, CELLS] = [1000, 300];
const FOLLOW_S = 5;
const NO_ARCHIVE =
  "This radar keeps no archive. Add [[radars.archive]] to the service's configuration.";

/** What the user has chosen. Without `fixed_s` the span follows the newest rows. */
const fresh = () => ({ name: "", span: "All", fixed_s: /** @type {Pair | null} */ (null) });
const unpicked = () => ({ channel: "", pointing: 0 });
const view = { ...fresh(), ...unpicked() };

/** @type {Season | null} */
let season = null;
let [fault, loading, asked] = ["", false, 0];
/** @type {[number, number][]} */
let pointings = [];

/** @param {Partial<typeof view>} patch */
function choose(patch) {
  Object.assign(view, patch);
  change();
}

function chosenSeries() {
  const all = seriesList().value ?? [];
  return all.find(({ name }) => name === view.name) ?? all.find(({ last }) => last) ?? all.at(0);
}

/**
 * @param {SeriesInfo} series
 * @returns {Pair}
 */
function spanOf({ first, last, every_s, running }) {
  const now_s = Date.now() / 1000;
  const end_s = last ? seconds(last) + (every_s ?? 1) : now_s;
  // Up to the present, so that rows that have stopped coming are missed.
  const stop_s = running && now_s - end_s < SPANS_S.Month ? Math.max(now_s, end_s) : end_s;
  const all_s = Math.max(stop_s - (first ? seconds(first) : stop_s), 10 * (every_s ?? 1));
  const length_s = Object.entries(SPANS_S).find(([name]) => name === view.span)?.[1];
  return view.fixed_s ?? [stop_s - (length_s ?? all_s) - 0.002, stop_s];
}

/** @param {SeriesInfo} series */
async function load(series) {
  const [turn, span_s] = [++asked, spanOf(series)];
  const [azimuth_deg, elevation_deg] = pointings[view.pointing] ?? [];
  const aim = pointings.length > 1 && { azimuth_deg, elevation_deg };
  loading = true;
  try {
    const query = { start: span_s[0], stop: span_s[1], points: POINTS, cells: CELLS, ...aim };
    const rows = await readArchive(series.name, query);
    if (turn !== asked) return;
    // Rows of different pointings must not share a line.
    const unaimed = !aim && rows.pointings_deg.length > 1;
    pointings = rows.pointings_deg;
    if (unaimed) return load(series);
    [season, fault] = [new Season(rows, span_s, POINTS), ""];
  } catch (error) {
    if (turn !== asked) return;
    [season, fault] = [null, error instanceof Error ? error.message : String(error)];
  }
  loading = false;
  change();
}

/** The channels on show: of an image one, and of lines all the elements of one quantity. */
function channels() {
  const all = season?.channels ?? [];
  const key = season?.along ? "name" : "group";
  const chosen = all.find((one) => one[key] === view.channel) ?? all.at(0);
  const names = [...new Set(all.map((one) => one[key]))];
  return { names, name: chosen?.[key] ?? "", shown: all.filter((c) => c[key] === chosen?.[key]) };
}

/** @param {number} spans */
function move(spans) {
  if (!season) return;
  const [from_s, to_s] = season.span_s;
  const by_s = Math.max(spans * (to_s - from_s), -from_s);
  choose({ fixed_s: [from_s + by_s, to_s + by_s] });
}

/** @returns {Sheet | null} */
function sheet() {
  const drawn = season;
  if (!drawn) return null;
  const [{ rows, along, time_s }, { shown }] = [drawn, channels()];
  const cells = [...(along?.values.keys() ?? [0])];
  const made = (/** @type {number} */ row) => rows.setups[rows.arrays.setup.data[row]];
  return {
    notes: [["values", drawn.label(shown[0])]],
    columns: [
      ...["time", "flags", "calibration_id"],
      ...(along ? [along.dim] : []),
      ...shown.map(({ name }) => name.replaceAll(" ", "_")),
    ],
    rows: [...time_s.keys()]
      .filter((row) => drawn.isShown(row))
      .flatMap((row) =>
        cells.map((cell) => [
          new Date(1000 * time_s[row]).toISOString(),
          flagsOf(rows, row).join(" "),
          made(row).calibration_id ?? "none",
          ...(along ? [along.values[cell]] : []),
          ...shown.map((channel) => drawn.value(channel, row, cell)),
        ]),
      ),
  };
}

/** What a reader of the picture must know. */
function doubts() {
  if (!season) return [];
  const { rows, time_s, setup } = season;
  const hidden = [...time_s.keys()].some((row) => !season?.isShown(row));
  const detail = chosenSeries()?.detail;
  return [
    ...(detail ? [`No rows are being kept: ${detail}`] : []),
    ...(hidden
      ? [`Rows on another scale than “${setup?.scale}” are shaded: zoom in to see them.`]
      : []),
    ...(rows.setups.some(({ simulated }) => simulated) ? ["Simulated data."] : []),
    ...(setup?.scale === "raw" && time_s.length ? ["Uncalibrated."] : []),
    ...rows.warnings,
  ];
}

function caption() {
  if (!season) return "";
  const { rows, time_s, span_s } = season;
  const band = rows.arrays.most && !season.along ? ", over the band of all" : "";
  const some = rows.thinned ? `${count(time_s.length)} of ` : "";
  const span = span_s.map((at_s) => utc(1000 * Math.round(at_s))).join(" to ");
  return `${span} · ${some}${count(rows.rows)} rows${band}`;
}

export function archivePanel() {
  /** @type {ReturnType<Season["image"]> | null} */
  let image = null;
  /** @param {boolean} lines */
  const makeChart = (lines) =>
    new Chart({
      label: `The archived product against time, as ${lines ? "lines" : "an image"}`,
      traces: lines ? [{ colour: "text" }] : undefined,
      xAxis: CALENDAR,
      xText: (time_s) => utc(1000 * time_s),
      onDrag: (fixed_s) => (!fixed_s || fixed_s[1] - fixed_s[0] >= 1) && choose({ fixed_s }),
      under: (plot) => season?.drawAbsences(plot),
      over(plot) {
        if (lines) season?.drawLines(plot, channels().shown);
        else {
          image?.draw(plot);
          drawColourBar(plot, LEVEL_RAMPS);
        }
        season?.drawMarks(plot);
      },
    });
  const [lineChart, imageChart] = [makeChart(true), makeChart(false)];
  const seriesMenu = menu("Series", (name) => choose({ name, ...unpicked() }));
  const channelMenu = menu("Quantity", (channel) => choose({ channel }));
  const pointingMenu = menu("Pointing", (place) => choose({ pointing: Number(place) }));
  const spans = segments(
    "Span of time",
    [...Object.keys(SPANS_S), "All"].map((name) => [name, name]),
    (span) => choose({ span, fixed_s: null }),
  );
  const steps = h(
    "div",
    { class: "segments" },
    button("‹", () => move(-1), { "aria-label": "Earlier" }),
    button("›", () => move(1), { "aria-label": "Later" }),
  );
  const mark = (/** @type {string} */ name, /** @type {string} */ text) =>
    h("span", {}, h("i", { class: `mark ${name}` }), text);
  const elements = h("span", { class: "key" }, ...ELEMENTS.map((e) => h("span", {}, swatch(e), e)));
  const said = h("span", { class: "caption" });
  const marks = [
    ["change", "calibration"],
    ["alarm", "alarm"],
    ["gap", "gap"],
    ["flag", "flagged"],
  ];
  const key = h(
    "div",
    { class: "keys" },
    said,
    elements,
    h("span", { class: "key" }, ...marks.map(([a, b]) => mark(a, b))),
  );
  const warnings = h("ul", { class: "cautions", "aria-label": "Warnings" });
  const [otherRadar, otherSeries, otherSpan] = [changes(), changes(), changes()];
  const retry = every(1000 * FOLLOW_S);
  const [outdated, reworded] = [changes(), changes()];

  /** @param {boolean} onScreen */
  function watch(onScreen) {
    if (otherRadar(state.radarId)) Object.assign(view, fresh(), unpicked());
    const series = state.view === "archive" ? chosenSeries() : undefined;
    if (otherSeries(state.radarId, series?.name)) [season, fault, pointings] = [null, "", []];
    const moved = otherSpan(state.radarId, series?.name, view.span, view.fixed_s, view.pointing);
    if (!series) asked++;
    // A year need not be fetched again for each new row, but only for each new pixel.
    const [from_s, to_s] = season?.span_s ?? [0, Infinity];
    const grown = series && spanOf(series)[1] - to_s > Math.max((to_s - from_s) / POINTS, FOLLOW_S);
    const due = !loading && onScreen && !state.held && (grown || (fault && retry()));
    if (series && (moved || due)) load(series);
    return true;
  }

  function drawChart() {
    setAttributes(key, { hidden: !season });
    for (const { element } of [lineChart, imageChart]) setAttributes(element, { hidden: true });
    if (!season) return;
    const [drawn, { shown }] = [season, channels()];
    const { along, span_s, time_s } = drawn;
    setAttributes(lineChart.element, { hidden: Boolean(along) });
    setAttributes(imageChart.element, { hidden: !along });
    setAttributes(elements, { hidden: shown.length < 2 });
    const frame = { x: span_s, xLabel: "Time (UTC)" };
    const label = shown.length && time_s.length ? drawn.label(shown[0]) : "";
    if (along) {
      image = drawn.image(shown[0], POINTS);
      const y = /** @type {Pair} */ (edges(along.values).sort((a, b) => a - b));
      return imageChart.show({ ...frame, y, yLabel: along.label, z: image.limits, zLabel: label });
    }
    const rows = [...time_s.keys()].filter((row) => drawn.isShown(row));
    const arrays = [drawn.rows.product, ...(drawn.rows.arrays.most ? ["least", "most"] : [])];
    const values = shown.flatMap((channel) =>
      arrays.map((from) => rows.map((row) => point(drawn.value(channel, row, 0, from)))),
    );
    lineChart.show({ ...frame, y: limitsOf(values, /dB/.test(label) ? 1 : 1e-6), yLabel: label });
  }

  function draw() {
    const [listing, series, { names, name }] = [seriesList(), chosenSeries(), channels()];
    const titled = (/** @type {SeriesInfo} */ { name, every_s }) =>
      /** @type {Option} */ ([
        name,
        every_s ? `${name}, every ${every_s < 1 ? `${every_s} s` : duration(every_s)}` : name,
      ]);
    seriesMenu.show(series?.name ?? "", (listing.value ?? []).map(titled));
    channelMenu.show(
      name,
      names.map((one) => [one, one]),
    );
    pointingMenu.show(
      String(view.pointing),
      pointings.map(([azimuth, elevation], k) => [
        String(k),
        `Azimuth ${fixed(azimuth, 1, "°")}, incidence ${fixed(90 + elevation, 1, "°")}`,
      ]),
    );
    setAttributes(channelMenu.element, { hidden: names.length < 2 });
    setAttributes(pointingMenu.element, { hidden: pointings.length < 2 });
    setAttributes(seriesMenu.element, { hidden: !series });
    spans.show(view.fixed_s ? "" : view.span);
    setText(said, caption());
    const sentences = doubts();
    if (reworded(sentences.join())) fill(warnings, ...sentences.map((text) => h("li", {}, text)));
    if (outdated(season, name, state.theme)) drawChart();
    if (!series) return listing.value ? NO_ARCHIVE : (listing.error?.message ?? "Loading…");
    if (!season) return fault || "Loading…";
    return season.time_s.length ? undefined : "There are no rows in this span.";
  }

  return makePanel({
    name: "archive",
    title: "Archive",
    views: ["archive"],
    tools: [seriesMenu.element, channelMenu.element, pointingMenu.element, spans.element, steps],
    body: [lineChart.element, imageChart.element, key, warnings],
    watch,
    draw,
    sheet,
    notes: () => [
      ["series", season?.rows.name ?? ""],
      ["span", caption()],
      ...doubts().map((text) => /** @type {[string, Cell]} */ (["warning", text])),
    ],
  });
}

export function archiveEventsPanel() {
  const [list, outdated] = [h("div", { class: "scrolls" }), changes()];
  return makePanel({
    name: "archive-events",
    title: "In this span",
    views: ["archive"],
    body: [list],
    draw() {
      const { events = [], events_left_out = 0 } = season?.rows ?? {};
      if (outdated(JSON.stringify(events))) {
        const rows = events.toReversed().map(eventRow);
        const more = events_left_out > 0 && `Zoom in for ${count(events_left_out)} more.`;
        fill(list, more, table(["Time (UTC)", "Level", "Kind", "Message"], rows));
      }
      return events.length || !season ? undefined : "No gaps, alarms or changes.";
    },
  });
}
