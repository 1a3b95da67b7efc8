/** One product's stream, open only while it is wanted, and whether its last frame is still live. */

import { openStream } from "../stream.js";
import { row } from "../wire.js";
import { currentToken, radarPath } from "./api.js";
import { changes } from "./dom.js";
import { duration } from "./format.js";
import { change, currentRadar, state } from "./state.js";

/** @import { Link } from "../stream.js" */
/** @import { Message } from "../wire.js" */
/** @import { Condition, Frame, Radar } from "./types.js" */
/** @typedef {{product: string, rate_hz: number} & Record<string, string | number>} Query */

const STALE_S = 2;
const BYTES_PER_S = 4e6;
const RATES_HZ = [40, 20, 10, 5, 2, 1];

/**
 * The fastest rate that the link is trusted with. Displays that choose alike share one stream.
 * @param {number} frameBytes
 * @param {number} most_hz
 */
export function affordableRate(frameBytes, most_hz) {
  return RATES_HZ.find((rate) => rate <= most_hz && rate * frameBytes <= BYTES_PER_S) ?? 0.5;
}

/** @type {Set<Feed>} Those that some panel shows. */
export const openFeeds = new Set();

export class Feed {
  /** @type {Frame | null} */
  frame = null;
  /** @type {Map<string, number>} When each flag was last seen. */
  flagged_ms = new Map();
  #onFrame;
  #other = changes();
  #reopened = changes();
  /** @type {(() => void) | null} */
  #close = null;
  /** @type {Link | null} */
  #link = null;
  #unbroken = false;
  #opened_s = 0;
  #arrived_s = 0;
  #promised_s = 0;
  /** @type {number[]} */
  #intervals_s = [];

  /** @param {(frame: Frame) => void} [onFrame] Hears of every row, drawn or not. */
  constructor(onFrame) {
    this.#onFrame = onFrame;
  }

  /**
   * @param {Query | null} query
   * @param {boolean} onScreen
   * @param {number} [rows] How many of the radar's averages go into one row of this product.
   */
  want(query, onScreen, rows = 1) {
    const radar = currentRadar();
    const fields = Object.entries({ ...query, calibrated: state.calibrated });
    const search = new URLSearchParams(fields.map(([name, value]) => [name, String(value)]));
    const address = query && radar && state.session ? radarPath(`/stream?${search}`) : null;
    const other = this.#other(address, radar?.run);
    if (other) {
      this.frame = null;
      this.flagged_ms.clear();
      this.#intervals_s = [];
    }
    if (query && radar) {
      const declared_s =
        (rows * radar.processing.average) / (radar.description.frame_rate_hz ?? 1e9);
      this.#promised_s = Math.max(1 / query.rate_hz, declared_s);
    }
    if (address && onScreen) openFeeds.add(this);
    else openFeeds.delete(this);
    const wanted = onScreen && !state.held && !document.hidden;
    if (!this.#reopened(wanted, currentToken()) && !other) return;
    this.#close?.();
    this.#link = null;
    this.#unbroken = false;
    this.#close = address && wanted ? this.#open(address) : null;
  }

  /** @param {string} address */
  #open(address) {
    this.#opened_s = performance.now() / 1000;
    return openStream(address, {
      token: currentToken(),
      onMessage: (message) => this.#receive(message),
      onLink: (link) => {
        this.#link = link;
        this.#unbroken = false;
        change();
      },
    });
  }

  /** @param {Message} message */
  #receive(message) {
    const now_s = performance.now() / 1000;
    const interval_s = now_s - this.#arrived_s;
    if (this.#unbroken) this.#intervals_s = [...this.#intervals_s.slice(-4), interval_s];
    const follows = this.#unbroken && interval_s < this.#patience_s;
    for (let k = 0; k < message.header.shape[0]; k++) {
      this.frame = { header: message.header, ...row(message, k), follows: follows || k > 0 };
      for (const flag of this.frame.flags) this.flagged_ms.set(flag, 1000 * now_s);
      this.#onFrame?.(this.frame);
    }
    this.#arrived_s = now_s;
    this.#unbroken = true;
    change();
  }

  /** The usual time between frames. It is a median, so that one stall does not excuse the next. */
  get interval_s() {
    const sorted = this.#intervals_s.toSorted((a, b) => a - b);
    return Math.max(this.#promised_s, sorted.length < 3 ? 0 : sorted[(sorted.length - 1) >> 1]);
  }

  get #patience_s() {
    return Math.max(STALE_S, 2.5 * this.interval_s);
  }

  /** @returns {Condition} */
  get condition() {
    const radar = currentRadar();
    const age_s = performance.now() / 1000 - this.#arrived_s;
    const age = this.frame ? `last frame ${duration(age_s)} ago` : "";
    const link = this.#link?.state;
    if (state.needsToken) return { kind: "offline", title: "Signed out", detail: "" };
    if (state.held) return { kind: "held", title: "Held", detail: age };
    if (link === "lost" || (state.online === false && !this.#unbroken)) {
      return { kind: "offline", title: "Disconnected", detail: age };
    }
    if (!radar && state.online) return { kind: "offline", title: "No such radar", detail: "" };
    if (link === "refused") {
      return { kind: "refused", title: "Unavailable", detail: this.#link?.detail ?? "" };
    }
    if (link === "ended") return { kind: "ended", title: "Ended", detail: "no more frames" };
    if (!this.frame || !radar) {
      return { kind: "waiting", title: "Waiting", detail: radar?.source.detail ?? "" };
    }
    if (!this.#close) return { kind: "held", title: "Paused", detail: age };
    if (!this.#unbroken && performance.now() / 1000 - this.#opened_s < STALE_S) {
      return { kind: "waiting", title: "Resuming", detail: age };
    }
    if (age_s > this.#patience_s || !this.#unbroken) {
      const detail = [age, radar.source.detail].filter(Boolean).join(" · ");
      return { kind: "stale", title: "Stale", detail };
    }
    const behind_s = lag(this.frame, radar);
    if (behind_s > this.#patience_s) {
      return { kind: "stale", title: "Delayed", detail: `${duration(behind_s)} behind the radar` };
    }
    return { kind: "live", title: "Live", detail: age_s > STALE_S ? age : "" };
  }
}

/**
 * Seconds by which a frame trails the radar: on a slow link, old frames can go on arriving.
 * @param {Frame} frame
 * @param {Radar} radar
 */
function lag({ header }, radar) {
  const frames = radar.counters.next_sequence - header.sequence - header.frames;
  return radar.frame_rate_hz > 0 ? frames / radar.frame_rate_hz : 0;
}
