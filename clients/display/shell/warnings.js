/**
 * The list under the status bar: the radar's alarms, and every warning that came with a product on
 * screen. shell/header.js places it. The list is hidden while it is empty.
 */

import { radarPath, send } from "../core/api.js";
import { changeDetector, fill, h, setAttributes } from "../core/dom.js";
import { operatorButton } from "../core/service.js";
import { canOperate, currentRadar, state } from "../core/state.js";
import { openSubscriptions } from "../core/subscription.js";

/** @import { RadarEvent } from "../core/types.js" */

/**
 * A warning that comes and goes with single frames stays for this chosen time, so it can be read.
 */
const LATCH_MS = 10_000;

/**
 * Returns an alarm's line, with a button with which an operator can clear it.
 * @param {RadarEvent} alarm
 */
function alarmItem({ kind, message }) {
  const clear = () => send("DELETE", radarPath(`/alarms/${encodeURIComponent(kind)}`));
  return h(
    "li",
    { class: "verdict bad" },
    message,
    canOperate() && operatorButton("Clear", clear, { "aria-label": `Clear alarm ${kind}` }),
  );
}

/** Returns the list's element, and a `show` to call on every render. */
export function warningsBar() {
  const element = h("ul", { class: "warnings-bar", "aria-label": "Warnings", hidden: true });
  const outdated = changeDetector();
  const setupChanged = changeDetector();
  /** @type {Map<string, number>} When each warning was last seen. */
  const seen_ms = new Map();

  function show() {
    const radar = currentRadar();
    if (setupChanged(radar?.id, radar?.calibration_id, radar?.settings_id, state.calibrated)) {
      seen_ms.clear();
    }
    const streamed = [...openSubscriptions].flatMap(({ frame }) => frame?.header.warnings ?? []);
    const now_ms = performance.now();
    for (const warning of [...(radar?.warnings ?? []), ...streamed]) seen_ms.set(warning, now_ms);
    for (const [warning, at_ms] of seen_ms) {
      if (now_ms - at_ms > LATCH_MS && !state.held) seen_ms.delete(warning);
    }
    const alarms = radar?.alarms ?? [];
    const warnings = [...seen_ms.keys()];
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
