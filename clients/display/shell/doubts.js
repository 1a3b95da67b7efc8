/** Under the status bar: the radar's alarms, and every warning that came with what is on screen. */

import { radarPath, send } from "../core/api.js";
import { changes, fill, h, setAttributes } from "../core/dom.js";
import { openFeeds } from "../core/feed.js";
import { operatorButton } from "../core/service.js";
import { canOperate, currentRadar, state } from "../core/state.js";

/** @import { RadarEvent } from "../core/types.js" */

/** A warning that comes and goes with single frames stays this long, so that it can be read. */
const LATCH_MS = 10_000;

/** @param {RadarEvent} alarm */
function alarmItem({ kind, message }) {
  const clear = () => send("DELETE", radarPath(`/alarms/${encodeURIComponent(kind)}`));
  return h(
    "li",
    { class: "verdict bad" },
    message,
    canOperate() && operatorButton("Clear", clear, { "aria-label": `Clear alarm ${kind}` }),
  );
}

export function doubtsBar() {
  const element = h("ul", { class: "doubts", "aria-label": "Warnings", hidden: true });
  const [outdated, afresh] = [changes(), changes()];
  /** @type {Map<string, number>} */
  const seen_ms = new Map();

  function show() {
    const radar = currentRadar();
    if (afresh(radar?.id, radar?.calibration_id, radar?.settings_id, state.calibrated)) {
      seen_ms.clear();
    }
    const streamed = [...openFeeds].flatMap(({ frame }) => frame?.header.warnings ?? []);
    const now_ms = performance.now();
    for (const warning of [...(radar?.warnings ?? []), ...streamed]) seen_ms.set(warning, now_ms);
    for (const [warning, at_ms] of seen_ms) {
      if (now_ms - at_ms > LATCH_MS && !state.held) seen_ms.delete(warning);
    }
    const [alarms, warnings] = [radar?.alarms ?? [], [...seen_ms.keys()]];
    if (!outdated(JSON.stringify([alarms, warnings]), canOperate())) return;
    setAttributes(element, { hidden: alarms.length + warnings.length === 0 });
    fill(
      element,
      ...alarms.map(alarmItem),
      ...warnings.map((warning) => h("li", { class: "verdict weak" }, warning)),
    );
  }

  return { element, show };
}
