/**
 * A panel's subscription to one product of the chosen radar. The stream is open only while the
 * panel is on screen, so the service makes nothing that nobody sees.
 *
 * A subscription keeps the newest row, and judges whether that row is still live. panels/panel.js
 * and the status bar show that condition, so that an old picture never passes for a present one.
 */

import { openStream } from "../stream.js";
import { row } from "../wire.js";
import { currentToken, radarPath } from "./api.js";
import { changeDetector } from "./dom.js";
import { duration } from "./format.js";
import { change, currentRadar, state } from "./state.js";

/** @import { Link } from "../stream.js" */
/** @import { Message } from "../wire.js" */
/** @import { Condition, Frame, Radar } from "./types.js" */
/** @typedef {{product: string, rate_hz: number} & Record<string, string | number>} Query */

// A picture is stale after STALE_S without a frame, or after STALE_INTERVALS usual intervals if
// that is longer. Both are chosen, to report a stall soon but to forgive one missed frame.
const STALE_S = 2;
const STALE_INTERVALS = 2.5;
// The usual interval is the median of the last few, once there are enough to outvote one stall.
const INTERVALS_KEPT = 5;
const FEWEST_INTERVALS = 3;
/** A chosen budget for each stream: a third of a 100 Mbit/s link. */
const BYTES_PER_S = 4e6;
/** There are few rates to choose from, because displays that choose alike share the work. */
const RATES_HZ = [40, 20, 10, 5, 2, 1];
const SLOWEST_HZ = 0.5;

/**
 * Returns the fastest of the usual rates at which a stream stays within its budget of bytes.
 * @param {number} frameBytes
 * @param {number} most_hz
 */
export function affordableRate(frameBytes, most_hz) {
  const fits = (/** @type {number} */ rate) => rate <= most_hz && rate * frameBytes <= BYTES_PER_S;
  return RATES_HZ.find(fits) ?? SLOWEST_HZ;
}
/** @type {Set<Subscription>} The subscriptions that some panel is showing. */
export const openSubscriptions = new Set();

/** One product's stream, with its newest row. */
export class Subscription {
  /** @type {Frame | null} */
  frame = null;
  /** @type {Map<string, number>} When each flag was last seen. */
  flagged_ms = new Map();
  #onFrame;
  #streamChanged = changeDetector();
  #needChanged = changeDetector();
  /** @type {(() => void) | null} */
  #close = null;
  /** @type {Link | null} */
  #link = null;
  /** Whether a message has come since the link last opened or broke. */
  #receiving = false;
  #opened_s = 0;
  #arrived_s = 0;
  /** The interval that the requested rate and the radar's stated frame rate lead us to expect. */
  #expected_s = 0;
  /** @type {number[]} */
  #intervals_s = [];

  /** @param {(frame: Frame) => void} [onFrame] This is called for every row, drawn or not. */
  constructor(onFrame) {
    this.#onFrame = onFrame;
  }

  /**
   * Opens, closes or changes the stream as needed. Call this on every render.
   * @param {Query | null} query The stream's parameters, or null for no stream.
   * @param {boolean} onScreen
   * @param {number} [rows] How many of the radar's averages go into one row of this product.
   */
  want(query, onScreen, rows = 1) {
    const radar = currentRadar();
    const fields = Object.entries({ ...query, calibrated: state.calibrated });
    const search = new URLSearchParams(fields.map(([name, value]) => [name, String(value)]));
    const address = query && radar && state.session ? radarPath(`/stream?${search}`) : null;
    const isNewStream = this.#streamChanged(address, radar?.run);
    if (isNewStream) {
      this.frame = null;
      this.flagged_ms.clear();
      this.#intervals_s = [];
    }
    if (query && radar) {
      const declared_s =
        (rows * radar.processing.average) / (radar.description.frame_rate_hz ?? Infinity);
      this.#expected_s = Math.max(1 / query.rate_hz, declared_s);
    }
    if (address && onScreen) openSubscriptions.add(this);
    else openSubscriptions.delete(this);
    const wanted = onScreen && !state.held && !document.hidden;
    if (!this.#needChanged(wanted, currentToken()) && !isNewStream) return;
    this.#close?.();
    this.#link = null;
    this.#receiving = false;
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
        this.#receiving = false;
        change();
      },
    });
  }

  /**
   * Takes each row of a message, and notes when the message came.
   * @param {Message} message
   */
  #receive(message) {
    const now_s = performance.now() / 1000;
    const interval_s = now_s - this.#arrived_s;
    if (this.#receiving)
      this.#intervals_s = [...this.#intervals_s.slice(1 - INTERVALS_KEPT), interval_s];
    const follows = this.#receiving && interval_s < this.#staleAfter_s;
    for (let k = 0; k < message.header.shape[0]; k++) {
      this.frame = { header: message.header, ...row(message, k), follows: follows || k > 0 };
      for (const flag of this.frame.flags) this.flagged_ms.set(flag, 1000 * now_s);
      this.#onFrame?.(this.frame);
    }
    this.#arrived_s = now_s;
    this.#receiving = true;
    change();
  }

  /** The usual time between frames. It is a median, so that one stall does not excuse the next. */
  get interval_s() {
    const sorted = this.#intervals_s.toSorted((a, b) => a - b);
    const median_s = sorted[Math.floor((sorted.length - 1) / 2)];
    return Math.max(this.#expected_s, sorted.length < FEWEST_INTERVALS ? 0 : median_s);
  }

  get #staleAfter_s() {
    return Math.max(STALE_S, STALE_INTERVALS * this.interval_s);
  }

  /**
   * Whether the picture is live, and if not, why. The first cause that applies is given.
   * @returns {Condition}
   */
  get condition() {
    const radar = currentRadar();
    const age_s = performance.now() / 1000 - this.#arrived_s;
    const age = this.frame ? `last frame ${duration(age_s)} ago` : "";
    const interruption = this.#interruption(radar, age);
    if (interruption) return interruption;
    if (!this.frame || !radar) {
      return { kind: "waiting", title: "Waiting", detail: radar?.source.detail ?? "" };
    }
    if (!this.#close) return { kind: "held", title: "Paused", detail: age };
    if (!this.#receiving && performance.now() / 1000 - this.#opened_s < STALE_S) {
      return { kind: "waiting", title: "Resuming", detail: age };
    }
    if (age_s > this.#staleAfter_s || !this.#receiving) {
      const detail = [age, radar.source.detail].filter(Boolean).join(" · ");
      return { kind: "stale", title: "Stale", detail };
    }
    const behind_s = lag(this.frame, radar);
    if (behind_s > this.#staleAfter_s) {
      return { kind: "stale", title: "Delayed", detail: `${duration(behind_s)} behind the radar` };
    }
    return { kind: "live", title: "Live", detail: age_s > STALE_S ? age : "" };
  }

  /**
   * Returns what keeps frames from coming at all, or null if nothing does.
   * @param {Radar | undefined} radar
   * @param {string} age The age of the last frame, in words.
   * @returns {Condition | null}
   */
  #interruption(radar, age) {
    const link = this.#link?.state;
    if (state.needsToken) return { kind: "offline", title: "Signed out", detail: "" };
    if (state.held) return { kind: "held", title: "Held", detail: age };
    if (link === "lost" || (state.online === false && !this.#receiving)) {
      return { kind: "offline", title: "Disconnected", detail: age };
    }
    if (!radar && state.online) return { kind: "offline", title: "No such radar", detail: "" };
    if (link === "refused") {
      return { kind: "refused", title: "Unavailable", detail: this.#link?.detail ?? "" };
    }
    if (link === "ended") return { kind: "ended", title: "Ended", detail: "no more frames" };
    return null;
  }
}

/**
 * Returns the seconds by which a frame trails the radar. On a slow link, old frames go on arriving.
 * @param {Frame} frame
 * @param {Radar} radar
 */
function lag({ header }, radar) {
  const frames = radar.counters.next_sequence - header.sequence - header.frames;
  return radar.frame_rate_hz > 0 ? frames / radar.frame_rate_hz : 0;
}
