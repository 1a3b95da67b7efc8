/** What the calibration panels read from the service, and the changes that several of them make. */

import { Resource, radarPath, send } from "../core/api.js";
import { words } from "../core/format.js";
import { operatorButton } from "../core/service.js";
import { change, currentRadar, state } from "../core/state.js";

/** @import { Activation, CalibrationEntry, Method, Procedure } from "../core/types.js" */

/** @type {Resource<Activation>} */
export const activation = new Resource();
/** @type {Resource<CalibrationEntry[]>} */
export const entries = new Resource();
/** @type {Resource<Activation[]>} */
export const activations = new Resource();
/** @type {Resource<Method[]>} */
export const methods = new Resource();
/** @type {Resource<Procedure>} */
export const procedure = new Resource();

export function watchCalibrations() {
  const radar = currentRadar();
  const path = (/** @type {string} */ tail) =>
    radar && state.view === "calibration" ? radarPath(tail) : null;
  activation.want(path("/activation"), state.beat);
  entries.want(path("/calibrations"), state.beat);
  procedure.want(path("/procedure"), state.beat);
  activations.want(path("/activation/history?limit=20"), activation.value);
  // Kept through other views, or the wizard's form would be made anew and lose what was typed.
  if (path("/methods")) methods.want(path("/methods"), radar?.run);
}

/** The one that is on screen, so that the service refuses a change made on old news. */
export function revision() {
  return activation.value?.revision ?? 0;
}

/** @param {string | null} calibration_id */
export async function activate(calibration_id) {
  activation.set(
    await send("PUT", radarPath("/activation"), { calibration_id, revision: revision() }),
  );
  change({ inspected: null });
}

export function rollBackButton() {
  const now = activation.value;
  const possible = now && now.revision > 0 && (now.undo_to > 0 || now.calibration_id !== null);
  async function rollBack() {
    activation.set(await send("POST", radarPath("/activation/rollback"), { revision: revision() }));
    change({ inspected: null });
  }
  return operatorButton("Roll back", rollBack, { disabled: !possible });
}

/** @param {string} name */
export function methodTitle(name) {
  return methods.value?.find((method) => method.name === name)?.title ?? words(name);
}

/** @param {string | null} id */
export function calibrationName(id) {
  if (id === null) return "no calibration";
  return entries.value?.find((entry) => entry.id === id)?.name || id;
}

/** The calibration whose report is shown: the user's choice, a new solution, or the active one. */
export function inspectedId() {
  const solved = procedure.value?.stage === "done" ? null : procedure.value?.calibration?.id;
  return state.inspected ?? solved ?? currentRadar()?.calibration_id ?? null;
}
