/** The frame round each part of the display: its title, saving, and the notice that it is not live. */

import { button } from "../core/controls.js";
import { h, setAttributes, setText } from "../core/dom.js";
import { words } from "../core/format.js";
import { change, state } from "../core/state.js";
import { saveCsv } from "../save/csv.js";
import { provenance } from "../save/download.js";
import { savePng } from "../save/png.js";

/** @import { Child } from "../core/dom.js" */
/** @import { Feed } from "../core/feed.js" */
/** @import { Cell, Sheet } from "../core/types.js" */

/**
 * @typedef {object} Parts
 * @property {string} name
 * @property {string} title
 * @property {string[]} views Those in which it appears.
 * @property {Child[]} [tools]
 * @property {Child[]} body
 * @property {() => Feed} [feed] The stream that it shows.
 * @property {(onScreen: boolean) => boolean | undefined} [watch] Opens or closes its streams;
 *   false takes the panel away.
 * @property {() => string | undefined} draw It returns why there is nothing to show, if so.
 * @property {() => Sheet | null} [sheet]
 * @property {() => [string, Cell][]} [notes] Where its content came from, if not from `feed`.
 */

/** @typedef {ReturnType<typeof makePanel>} Panel */

/** @param {Parts} parts */
export function makePanel(parts) {
  const { name, title, views, feed, sheet } = parts;
  const notes = () => [...provenance(feed?.().frame ?? null), ...(parts.notes?.() ?? [])];
  const csv = button("CSV", saveSheet, { "aria-label": `Save ${title} as CSV` });
  const png = button("PNG", () => savePng(name, element, notes()), {
    "aria-label": `Save ${title} as PNG`,
  });
  const [verdict, reason] = [h("strong"), h("span")];
  const badge = h("p", { class: "badge" }, verdict, reason);
  const element = h(
    "section",
    { class: "panel", id: name, "aria-label": title, hidden: true },
    h(
      "header",
      {},
      h("h2", {}, title),
      h("div", { class: "tools" }, ...(parts.tools ?? [])),
      sheet && h("div", { class: "saving" }, png, csv),
    ),
    h("div", { class: "stage" }, h("div", { class: "body" }, ...parts.body), badge),
  );
  let inSight = false;
  new IntersectionObserver((entries) => {
    inSight = entries[entries.length - 1].isIntersecting;
    change();
  }).observe(element);

  function saveSheet() {
    const table = sheet?.();
    if (table) saveCsv(name, { ...table, notes: [...notes(), ...(table.notes ?? [])] });
  }

  /** @param {string | undefined} lack */
  function announce(lack) {
    const source = feed?.();
    const condition = source?.condition;
    const flags = source?.frame?.flags.map(words).join(", ");
    const dead = condition && condition.kind !== "live" ? condition : null;
    const empty = Boolean(lack) || source?.frame === null;
    const kind = lack ? "empty" : (dead?.kind ?? (flags ? "flagged" : "live"));
    setAttributes(element, { "data-condition": kind, "data-empty": empty });
    setText(verdict, lack ? "" : [dead?.title, flags].filter(Boolean).join(" · "));
    setText(reason, lack ?? dead?.detail ?? "");
    for (const saver of [png, csv]) setAttributes(saver, { disabled: empty });
  }

  return {
    element,
    render() {
      const inView = views.includes(state.view);
      const shown = parts.watch?.(inView && inSight) !== false && inView;
      setAttributes(element, { hidden: !shown });
      if (shown && !document.hidden) announce(parts.draw());
    },
  };
}
