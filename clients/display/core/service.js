/**
 * Keeps the display in touch with the service, and runs the user's actions on it.
 *
 * `pollService` fetches the session and every radar's status into the state, once a second.
 * `attempt` and the task buttons run an action, show any error in the `notice`, and then poll at
 * once, so that the page shows the outcome.
 */

import { ApiError, get } from "./api.js";
import { button } from "./controls.js";
import { fill, h } from "./dom.js";
import { canOperate, change, state } from "./state.js";

/** A chosen interval, which matches the rate of the status messages on a stream. */
const POLL_MS = 1000;

/** The strip in which an action's error, or the progress of the service's start, appears. */
export const notice = h("div", { class: "notice", role: "alert" });

// Polls are numbered, so that a late answer cannot replace a newer one.
let lastRequested = 0;
let lastAccepted = 0;

/** Polls the service once. A 401 still shows that the service is online. */
export async function refresh() {
  const requestNumber = ++lastRequested;
  /** @type {Partial<typeof state>} */
  let patch;
  try {
    // A service that was away may have come back with other tokens, so the session is read again.
    const session = (state.online && state.session) || (await get("v1/session"));
    const radars = await get("v1/radars");
    patch = { session, radars, online: true, needsToken: false, pollCount: state.pollCount + 1 };
  } catch (error) {
    patch = { online: error instanceof ApiError && error.status === 401 };
  }
  if (requestNumber < lastAccepted) return;
  lastAccepted = requestNumber;
  // A radar that goes away stays chosen, so that another radar's picture cannot pass for its own.
  change({ ...patch, radarId: state.radarId || patch.radars?.[0]?.id || "" });
}

/**
 * Waits until the service is ready, and shows its progress. A service that is compiling its kernels
 * answers no other route.
 */
export async function waitForStartup() {
  for (;;) {
    const { ready = true, detail = "" } = await get("startup").catch(() => ({}));
    fill(notice, !ready && h("span", { "data-startup": true }, detail));
    if (ready) return;
    await new Promise((done) => setTimeout(done, POLL_MS / 2));
  }
}

/** Polls the service for as long as the page is open, except while it is hidden or signed out. */
export async function pollService() {
  if (!document.hidden && !state.needsToken) await refresh();
  setTimeout(pollService, POLL_MS);
}

/**
 * Runs an action for the user, and shows the error if it fails.
 * @param {() => Promise<unknown>} work
 */
export async function attempt(work) {
  fill(notice);
  try {
    await work();
  } catch (error) {
    const message = error instanceof Error ? error.message : String(error);
    fill(
      notice,
      h("span", {}, message),
      button("Dismiss", () => fill(notice)),
    );
  }
  await refresh();
}

/**
 * Returns a button for a slow action. It ignores presses while it is busy, but keeps the focus.
 * @param {string} label
 * @param {() => Promise<unknown>} work
 * @param {Record<string, unknown>} [attributes]
 */
export function taskButton(label, work, attributes = {}) {
  const element = button(label, press, attributes);
  async function press() {
    if (element.hasAttribute("aria-busy")) return;
    element.setAttribute("aria-busy", "true");
    await attempt(work);
    element.removeAttribute("aria-busy");
  }
  return element;
}

/**
 * Returns a task button that is disabled unless the user is an operator.
 * @param {string} label
 * @param {() => Promise<unknown>} work
 * @param {Record<string, unknown>} [attributes]
 */
export function operatorButton(label, work, attributes = {}) {
  const refused = canOperate() ? {} : { disabled: true, title: "This needs an operator's token." };
  return taskButton(label, work, { ...attributes, ...refused });
}
