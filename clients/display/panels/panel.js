/**
 * The box round every panel: its title, its tools, the buttons that save it, and the badge that
 * says when it is not live.
 *
 * A panel's module passes its `Parts` to `makePanel`, and main.js calls the result's `render`
 * whenever anything changes. `render` first calls `watch`, so that the panel can open or close its
 * streams, and then `draw` if the panel is shown. style/panels.css greys a panel by its
 * `data-condition`.
 */

import { button } from "../core/controls.js";
import { h, setAttributes, setText } from "../core/dom.js";
import { words } from "../core/format.js";
import { change, state } from "../core/state.js";
import { saveCsv } from "../save/csv.js";
import { provenance } from "../save/download.js";
import { savePng } from "../save/png.js";

/** @import { Child } from "../core/dom.js" */
/** @import { Subscription } from "../core/subscription.js" */
/** @import { CsvValue, CsvTable } from "../core/types.js" */

/**
 * @typedef {object} Parts
 * @property {string} name The element's id, which also names saved files.
 * @property {string} title
 * @property {string[]} views The views in which the panel appears.
 * @property {Child[]} [tools]
 * @property {Child[]} body
 * @property {() => Subscription} [subscription] The stream whose condition the badge shows.
 * @property {(onScreen: boolean) => boolean | undefined} [watch] This opens or closes the panel's
 *   streams. If it returns false, the panel is hidden.
 * @property {() => string | undefined} draw This returns a sentence if there is nothing to show.
 * @property {() => CsvTable | null} [csvTable] What the CSV button saves.
 * @property {() => [string, CsvValue][]} [notes] Provenance to add to that of the stream.
 */

/** @typedef {ReturnType<typeof makePanel>} Panel */

/**
 * Returns a panel's element, and the function that renders it.
 * @param {Parts} parts
 */
export function makePanel(parts) {
  const { name, title, views, subscription, csvTable } = parts;
  const notes = () => [...provenance(subscription?.().frame ?? null), ...(parts.notes?.() ?? [])];
  const csv = button("CSV", saveTable, { "aria-label": `Save ${title} as CSV` });
  const png = button("PNG", () => savePng(name, element, notes()), {
    "aria-label": `Save ${title} as PNG`,
  });
  const headline = h("strong");
  const reason = h("span");
  const badge = h("p", { class: "badge" }, headline, reason);
  const element = h(
    "section",
    { class: "panel", id: name, "aria-label": title, hidden: true },
    h(
      "header",
      {},
      h("h2", {}, title),
      h("div", { class: "tools" }, ...(parts.tools ?? [])),
      csvTable && h("div", { class: "saving" }, png, csv),
    ),
    h("div", { class: "stage" }, h("div", { class: "body" }, ...parts.body), badge),
  );
  let inSight = false;
  new IntersectionObserver((entries) => {
    inSight = entries[entries.length - 1].isIntersecting;
    change();
  }).observe(element);

  function saveTable() {
    const table = csvTable?.();
    if (table) saveCsv(name, { ...table, notes: [...notes(), ...(table.notes ?? [])] });
  }

  /**
   * Shows on the badge why the panel is empty, not live or flagged.
   * @param {string | undefined} whyEmpty
   */
  function showBadge(whyEmpty) {
    const source = subscription?.();
    const condition = source?.condition;
    const flags = source?.frame?.flags.map(words).join(", ");
    const notLive = condition && condition.kind !== "live" ? condition : null;
    const empty = Boolean(whyEmpty) || source?.frame === null;
    const kind = whyEmpty ? "empty" : (notLive?.kind ?? (flags ? "flagged" : "live"));
    setAttributes(element, { "data-condition": kind, "data-empty": empty });
    setText(headline, whyEmpty ? "" : [notLive?.title, flags].filter(Boolean).join(" · "));
    setText(reason, whyEmpty ?? notLive?.detail ?? "");
    for (const saver of [png, csv]) setAttributes(saver, { disabled: empty });
  }

  return {
    element,
    render() {
      const inView = views.includes(state.view);
      const shown = parts.watch?.(inView && inSight) !== false && inView;
      setAttributes(element, { hidden: !shown });
      if (shown && !document.hidden) showBadge(parts.draw());
    },
  };
}
