/**
 * What the four calibration panels share: the answers that they read from the service, and the
 * activation and roll-back that several of them offer. main.js calls `watchCalibrations` on every
 * render, and the answers are fetched only in the calibration view.
 */

import { Resource, radarPath, send } from "../core/api.js";
import { words } from "../core/format.js";
import { operatorButton } from "../core/service.js";
import { change, currentRadar, state } from "../core/state.js";

/** @import { Activation, CalibrationEntry, Method, Procedure } from "../core/types.js" */

/** A chosen length for the history of activations. */
const MOST_ACTIVATIONS = 20;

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

/** Keeps the answers up to date, so that another operator's changes show within a poll. */
export function watchCalibrations() {
  const radar = currentRadar();
  const path = (/** @type {string} */ tail) =>
    radar && state.view === "calibration" ? radarPath(tail) : null;
  activation.want(path("/activation"), state.pollCount);
  entries.want(path("/calibrations"), state.pollCount);
  procedure.want(path("/procedure"), state.pollCount);
  activations.want(path(`/activation/history?limit=${MOST_ACTIVATIONS}`), activation.value);
  // The methods are kept in other views, or the wizard's form would be rebuilt and lose its input.
  if (path("/methods")) methods.want(path("/methods"), radar?.run);
}

/**
 * Returns the revision of the activation on screen. A change quotes it, and the service refuses the
 * change if another operator has made one since.
 */
export function revision() {
  return activation.value?.revision ?? 0;
}

/**
 * Activates a stored calibration. Null makes the radar uncalibrated.
 * @param {string | null} calibration_id
 */
export async function activate(calibration_id) {
  activation.set(
    await send("PUT", radarPath("/activation"), { calibration_id, revision: revision() }),
  );
  change({ inspected: null });
}

/** Returns a button that undoes the last activation, and is disabled if there is none to undo. */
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

/**
 * Returns the id of the calibration to report on: the user's choice, the wizard's new solution, or
 * else the active one.
 */
export function inspectedId() {
  const solved = procedure.value?.stage === "done" ? null : procedure.value?.calibration?.id;
  return state.inspected ?? solved ?? currentRadar()?.calibration_id ?? null;
}
