/** Follows the service: who we are to it, which radars it has, and what an action came to. */

import { ApiError, get } from "./api.js";
import { button } from "./controls.js";
import { fill, h } from "./dom.js";
import { canOperate, change, state } from "./state.js";

const POLL_MS = 1000;

export const notice = h("div", { class: "notice", role: "alert" });

let asked = 0;
let taken = 0;

export async function refresh() {
  const turn = ++asked;
  /** @type {Partial<typeof state>} */
  let patch;
  try {
    // A service that was away may have come back with other rules.
    const session = (state.online && state.session) || (await get("v1/session"));
    const radars = await get("v1/radars");
    patch = { session, radars, online: true, needsToken: false, beat: state.beat + 1 };
  } catch (error) {
    patch = { online: error instanceof ApiError && error.status === 401 };
  }
  if (turn < taken) return;
  taken = turn;
  // A radar that goes away stays chosen, and says so: another's picture must not take its place.
  change({ ...patch, radarId: state.radarId || patch.radars?.[0]?.id || "" });
}

/** A service that is compiling its kernels answers nothing else, so say what it is doing. */
export async function started() {
  for (;;) {
    const { ready = true, detail = "" } = await get("startup").catch(() => ({}));
    fill(notice, !ready && h("span", { "data-startup": true }, detail));
    if (ready) return;
    await new Promise((done) => setTimeout(done, POLL_MS / 2));
  }
}

export async function follow() {
  if (!document.hidden && !state.needsToken) await refresh();
  setTimeout(follow, POLL_MS);
}

/**
 * Does something for the user, and shows why if it fails.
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
 * A button whose work takes a while. It ignores presses meanwhile, but keeps the focus.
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
 * The same for a change, which a viewer cannot make.
 * @param {string} label
 * @param {() => Promise<unknown>} work
 * @param {Record<string, unknown>} [attributes]
 */
export function operatorButton(label, work, attributes = {}) {
  const refused = canOperate() ? {} : { disabled: true, title: "This needs an operator's token." };
  return taskButton(label, work, { ...attributes, ...refused });
}
