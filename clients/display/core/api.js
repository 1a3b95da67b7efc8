/**
 * Requests to the service's public HTTP API, with the user's token.
 *
 * Panels make changes with `send`. They read through a `Resource`, which turns an asynchronous GET
 * into a value that can be looked at on every render. Paths are relative, so that the display also
 * works behind a proxy that adds a prefix.
 */

import { changeDetector } from "./dom.js";
import { change, state } from "./state.js";
import { remember, remembered } from "./storage.js";

/** A chosen wait, after which a GET counts as unanswered and the display shows it is offline. */
const READ_TIMEOUT_MS = 5000;

let token = remembered("sessionStorage", "token");

/** The service refused a request, or did not answer. */
export class ApiError extends Error {
  /**
   * @param {number} status 0 if the service did not answer.
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export function currentToken() {
  return token;
}

/**
 * Sets the token, and keeps it for this tab only.
 * @param {string | null} value
 */
export function setToken(value) {
  token = value;
  remember("sessionStorage", "token", value);
}

/** Returns the path of a route under the chosen radar. */
export function radarPath(tail = "") {
  return `v1/radars/${encodeURIComponent(state.radarId)}${tail}`;
}

/**
 * Returns a successful response, or throws an ApiError. A 401 opens the sign-in dialog.
 * @param {string} path
 * @param {RequestInit} [options]
 */
export async function request(path, options = {}) {
  const sentToken = token;
  const headers = new Headers(options.body ? { "Content-Type": "application/json" } : {});
  if (sentToken) headers.set("Authorization", `Bearer ${sentToken}`);
  const response = await fetch(path, { ...options, headers }).catch(() => {
    throw new ApiError(0, "The service does not answer.");
  });
  if (response.ok) return response;
  // The refusal of a token that has since been replaced says nothing about the new one.
  if (response.status === 401 && sentToken === token) change({ session: null, needsToken: true });
  const body = await response.json().catch(() => null);
  throw new ApiError(response.status, body?.error?.message ?? `HTTP status ${response.status}`);
}

/**
 * Returns the JSON answer to a GET.
 * @param {string} path
 */
export async function get(path) {
  return (await request(path, { signal: AbortSignal.timeout(READ_TIMEOUT_MS) })).json();
}

/**
 * Makes a change, and returns the JSON answer. There is no time limit, because a capture takes as
 * long as the radar needs.
 * @param {"POST" | "PUT" | "PATCH" | "DELETE"} method
 * @param {string} path
 * @param {object} [body]
 */
export async function send(method, path, body) {
  const encoded = body instanceof Blob ? body : JSON.stringify(body);
  const response = await request(path, { method, body: encoded });
  return response.status === 204 ? null : response.json();
}

/**
 * The answer to a GET, kept up to date. `value` stays the same object until its content changes, so
 * a panel can tell by identity whether to redraw.
 * @template T
 */
export class Resource {
  /** @type {T | null} */
  value = null;
  /** @type {ApiError | null} */
  error = null;
  #pathChanged = changeDetector();
  #outdated = changeDetector();
  /** Requests are numbered, so that a late answer cannot replace a newer one. */
  #lastRequested = 0;
  #lastAccepted = 0;

  /**
   * Returns the latest value, and starts a GET if it is out of date. Call this on every render.
   * @param {string | null} path Null drops the value.
   * @param {...unknown} causes The value is fetched again when any of these changes.
   */
  want(path, ...causes) {
    if (this.#pathChanged(path)) {
      this.#lastAccepted = ++this.#lastRequested;
      this.value = null;
      this.error = null;
    }
    // A failed request is repeated at each poll of the service. A 404 is an answer, and is not.
    const failed = this.error !== null && this.error.status !== 404;
    const retry = failed && state.pollCount;
    if (this.#outdated(path, retry, ...causes) && path) this.#fetch(path);
    return this.value;
  }

  /**
   * Takes the answer to a change, which is newer than any GET that is under way.
   * @param {T | null} value
   */
  set(value) {
    this.#accept(++this.#lastRequested, value, null);
  }

  /** @param {string} path */
  async #fetch(path) {
    const requestNumber = ++this.#lastRequested;
    try {
      this.#accept(requestNumber, await get(path), null);
    } catch (error) {
      const failure = error instanceof ApiError ? error : new ApiError(0, String(error));
      this.#accept(requestNumber, failure.status === 404 ? null : this.value, failure);
    }
  }

  /**
   * Stores the outcome of a request, unless that of a later request has come first.
   * @param {number} requestNumber
   * @param {T | null} value
   * @param {ApiError | null} error
   */
  #accept(requestNumber, value, error) {
    if (requestNumber < this.#lastAccepted) return;
    this.#lastAccepted = requestNumber;
    if (JSON.stringify(value) !== JSON.stringify(this.value)) this.value = value;
    this.error = error;
    change();
  }
}
