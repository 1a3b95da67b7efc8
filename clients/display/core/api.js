/** The service's public HTTP API, and the token that goes with each request. */

import { changes } from "./dom.js";
import { change, state } from "./state.js";
import { remember, remembered } from "./storage.js";

const READ_TIMEOUT_MS = 5000;

let token = remembered("sessionStorage", "token");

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

/** @param {string | null} value Kept for this tab only. */
export function setToken(value) {
  token = value;
  remember("sessionStorage", "token", value);
}

/** The path of something of the chosen radar's. Paths are relative, to work behind a proxy. */
export function radarPath(tail = "") {
  return `v1/radars/${encodeURIComponent(state.radarId)}${tail}`;
}

/**
 * @param {string} path
 * @param {RequestInit} [options]
 */
export async function request(path, options = {}) {
  const sent = token;
  const headers = new Headers(options.body ? { "Content-Type": "application/json" } : {});
  if (sent) headers.set("Authorization", `Bearer ${sent}`);
  const response = await fetch(path, { ...options, headers }).catch(() => {
    throw new ApiError(0, "The service does not answer.");
  });
  if (response.ok) return response;
  if (response.status === 401 && sent === token) change({ session: null, needsToken: true });
  const body = await response.json().catch(() => null);
  throw new ApiError(response.status, body?.error?.message ?? `HTTP status ${response.status}`);
}

/** @param {string} path */
export async function get(path) {
  return (await request(path, { signal: AbortSignal.timeout(READ_TIMEOUT_MS) })).json();
}

/**
 * A change. It has no time limit, as a capture takes as long as the radar needs.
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
 * The answer to a GET, kept up to date. `value` stays the same object until its content changes.
 * @template T
 */
export class Resource {
  /** @type {T | null} */
  value = null;
  /** @type {ApiError | null} */
  error = null;
  #moved = changes();
  #outdated = changes();
  #asked = 0;
  #taken = 0;

  /**
   * @param {string | null} path
   * @param {...unknown} causes It is fetched again when one of these changes.
   */
  want(path, ...causes) {
    if (this.#moved(path)) {
      this.#taken = ++this.#asked;
      this.value = null;
      this.error = null;
    }
    const retry = this.error !== null && this.error.status !== 404 && state.beat;
    if (this.#outdated(path, retry, ...causes) && path) this.#fetch(path);
    return this.value;
  }

  /** @param {T | null} value What a change answered, which is newer than any GET under way. */
  set(value) {
    this.#take(++this.#asked, value, null);
  }

  /** @param {string} path */
  async #fetch(path) {
    const turn = ++this.#asked;
    try {
      this.#take(turn, await get(path), null);
    } catch (error) {
      const failure = error instanceof ApiError ? error : new ApiError(0, String(error));
      this.#take(turn, failure.status === 404 ? null : this.value, failure);
    }
  }

  /**
   * @param {number} turn
   * @param {T | null} value
   * @param {ApiError | null} error
   */
  #take(turn, value, error) {
    if (turn < this.#taken) return;
    this.#taken = turn;
    if (JSON.stringify(value) !== JSON.stringify(this.value)) this.value = value;
    this.error = error;
    change();
  }
}
