/** A stream that reconnects by itself. It needs only wire.js, so other displays may use it too. */

import { decode } from "./wire.js";

/**
 * @typedef {object} Link
 * @property {"open" | "lost" | "refused" | "ended"} state
 * @property {string} detail Why it was refused.
 */

/**
 * @typedef {object} Listener
 * @property {string | null} [token]
 * @property {(message: import("./wire.js").Message) => void} onMessage
 * @property {(link: Link) => void} [onLink]
 */

const FIRST_RETRY_MS = 250;
const LONGEST_RETRY_MS = 3000;
// The service sends its status each second, so silence means a dead link that TCP has not noticed.
const SILENCE_MS = 8000;
const CLOSE_UNAUTHORIZED = 4401;

/**
 * Keeps trying until the source ends, the token is refused, or the returned function is called.
 * @param {string | URL} address Of `/v1/radars/{id}/stream`, with its query.
 * @param {Listener} listener
 * @returns {() => void}
 */
export function openStream(address, { token, onMessage, onLink }) {
  const url = new URL(address, globalThis.location?.href);
  url.protocol = url.protocol.replace("http", "ws");
  url.searchParams.set("status", "true");
  const protocols = token ? ["sinclair.v1", `bearer.${token}`] : ["sinclair.v1"];
  let retry_ms = FIRST_RETRY_MS;
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  let timer;
  /** @type {WebSocket} */
  let socket;

  function connect() {
    let refusal = "";
    socket = new WebSocket(url, protocols);
    socket.binaryType = "arraybuffer";
    socket.onmessage = ({ data }) => {
      watch();
      if (typeof data !== "string") return deliver(data);
      const control = JSON.parse(data);
      if (control.type === "hello") onLink?.({ state: "open", detail: "" });
      if (control.type === "error") refusal = control.message;
      if (control.type === "end") leave({ state: "ended", detail: "" }, false);
    };
    socket.onclose = ({ code }) =>
      leave({ state: refusal ? "refused" : "lost", detail: refusal }, code !== CLOSE_UNAUTHORIZED);
    watch();
  }

  /** @param {ArrayBuffer} bytes */
  function deliver(bytes) {
    let message;
    try {
      message = decode(bytes);
    } catch (error) {
      return leave({ state: "refused", detail: String(error) }, true);
    }
    retry_ms = FIRST_RETRY_MS;
    onMessage(message);
  }

  function watch() {
    clearTimeout(timer);
    timer = setTimeout(() => leave({ state: "lost", detail: "" }, true), SILENCE_MS);
  }

  /**
   * @param {Link} link
   * @param {boolean} again
   */
  function leave(link, again) {
    close();
    if (again) {
      // Jitter keeps many displays from returning at the same instant.
      timer = setTimeout(connect, retry_ms * (0.5 + Math.random() / 2));
      retry_ms = Math.min(2 * retry_ms, LONGEST_RETRY_MS);
    }
    onLink?.(link);
  }

  function close() {
    clearTimeout(timer);
    socket.onmessage = null;
    socket.onclose = null;
    socket.close();
  }

  connect();
  return close;
}
