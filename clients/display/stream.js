/**
 * Opens a websocket to one of Sinclair's streams, and reconnects by itself with exponential
 * backoff. This module needs only wire.js, so you can copy both into your own display.
 *
 * Binary messages carry the data. Text messages are the notices `hello`, `status`, `error` and
 * `end`, which docs/api.md describes.
 */

import { decode } from "./wire.js";

/**
 * @typedef {object} Link The state of the connection.
 * @property {"open" | "lost" | "refused" | "ended"} state
 * @property {string} detail Why the service refused the stream, if it did.
 */

/**
 * @typedef {object} Listener
 * @property {string | null} [token]
 * @property {(message: import("./wire.js").Message) => void} onMessage
 * @property {(link: Link) => void} [onLink]
 */

// The pause before each attempt doubles from the first value to the second. Both are chosen: a
// brief break should hardly show, and a long one should not load the service.
const FIRST_RETRY_MS = 250;
const LONGEST_RETRY_MS = 3000;
/**
 * The service sends its status each second, so a long silence means a dead link that TCP has not
 * noticed. The value is a chosen margin for a slow link.
 */
const SILENCE_MS = 8000;
/** The service closes a refused socket with 4000 plus the HTTP status. */
const CLOSE_UNAUTHORIZED = 4401;

/**
 * Opens a stream, and returns a function that closes it. The stream reconnects until then, unless
 * its source ends or the token is refused.
 * @param {string | URL} address The address of `/v1/radars/{id}/stream`, with its query.
 * @param {Listener} listener
 * @returns {() => void}
 */
export function openStream(address, { token, onMessage, onLink }) {
  const url = new URL(address, globalThis.location?.href);
  url.protocol = url.protocol.replace("http", "ws");
  url.searchParams.set("status", "true");
  // A browser cannot set a websocket's headers, so the token travels as a subprotocol.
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
      restartSilenceTimer();
      if (typeof data !== "string") return deliver(data);
      const notice = JSON.parse(data);
      if (notice.type === "hello") onLink?.({ state: "open", detail: "" });
      if (notice.type === "error") refusal = notice.message;
      if (notice.type === "end") disconnect({ state: "ended", detail: "" }, false);
    };
    socket.onclose = ({ code }) =>
      disconnect(
        { state: refusal ? "refused" : "lost", detail: refusal },
        code !== CLOSE_UNAUTHORIZED,
      );
    restartSilenceTimer();
  }

  /** @param {ArrayBuffer} bytes */
  function deliver(bytes) {
    let message;
    try {
      message = decode(bytes);
    } catch (error) {
      return disconnect({ state: "refused", detail: String(error) }, true);
    }
    retry_ms = FIRST_RETRY_MS;
    onMessage(message);
  }

  function restartSilenceTimer() {
    clearTimeout(timer);
    timer = setTimeout(() => disconnect({ state: "lost", detail: "" }, true), SILENCE_MS);
  }

  /**
   * Closes the socket, reports why, and schedules the next attempt if there is to be one.
   * @param {Link} link
   * @param {boolean} retry
   */
  function disconnect(link, retry) {
    close();
    if (retry) {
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
