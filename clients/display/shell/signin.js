/**
 * The sign-in dialog. It opens whenever the service answers 401, which core/api.js notes as
 * `state.needsToken`. A token is tried on `/v1/session` before the display goes on with it.
 */

import { ApiError, currentToken, get, setToken } from "../core/api.js";
import { h, setText } from "../core/dom.js";
import { refresh } from "../core/service.js";
import { change, state } from "../core/state.js";

/** Forgets the token and the radars, which brings the dialog back. */
export function signOut() {
  setToken(null);
  change({ session: null, radars: [], needsToken: true });
}

/** Returns the dialog's element, and a `show` that opens or closes it to suit the state. */
export function signInDialog() {
  const token = h("input", { type: "password", autocomplete: "off", required: true });
  const problem = h("p", { class: "verdict bad", role: "alert" });
  const element = h(
    "dialog",
    { "aria-label": "Sign in" },
    h(
      "form",
      { onsubmit: submit },
      h("h2", {}, "Sign in"),
      h(
        "p",
        { class: "muted" },
        "This service needs a token, from ",
        h("code", {}, "sinclair token create"),
        ".",
      ),
      h("label", {}, "Token", token),
      problem,
      h("div", { class: "row" }, h("button", { class: "primary" }, "Sign in")),
    ),
  );

  /** @param {Event} event */
  async function submit(event) {
    event.preventDefault();
    const typed = token.value.trim();
    try {
      // Other characters could not go in an HTTP header, or in a websocket's subprotocol.
      if (!/^[\w.~+-]+$/.test(typed)) throw new ApiError(401, "that is not a token");
      setToken(typed);
      change({ session: await get("v1/session"), needsToken: false });
      token.value = "";
      await refresh();
    } catch (error) {
      setToken(null);
      setText(problem, `Not signed in: ${error instanceof Error ? error.message : error}`);
    }
  }

  return {
    element,
    show() {
      if (state.needsToken && !element.open) {
        setText(problem, currentToken() ? "Your token is no longer accepted." : "");
        element.showModal();
      }
      if (!state.needsToken && element.open) element.close();
    },
  };
}
