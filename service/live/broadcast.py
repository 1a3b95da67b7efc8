"""Each product that somebody asks for is made once, and fanned out from its ring."""

from __future__ import annotations

import logging
import math
import threading
import time
from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from ..errors import BusyError, ConflictError, InputError, OverrunError
from ..pipeline import Batch, Chain, Output
from ..products import Product, ProductRequest, make_product
from .messages import describe_axes, encode
from .ring import Ring, Subscriber

_log = logging.getLogger("sinclair.broadcast")


class Subscription(ProductRequest):
    """A stream's query parameters: the product, and how it is delivered."""

    mode: Literal["latest", "lossless"] = "latest"
    rate_hz: float | None = Field(None, ge=0.001, le=1000, description="Most messages a second.")
    encoding: Literal["binary", "json"] = "binary"
    from_sequence: int | None = Field(None, ge=0, lt=1 << 62, description="Where to resume.")
    run: str | None = Field(None, max_length=40, description="The run that is being resumed.")
    status: bool = Field(False, description="Also send the radar's status once a second.")

    @model_validator(mode="after")
    def _suits_mode(self) -> Self:
        if self.mode == "lossless" and self.rate_hz is not None:
            raise ValueError("rate_hz skips frames, so it needs mode=latest")
        if self.mode == "latest" and self.from_sequence is not None:
            raise ValueError("from_sequence needs mode=lossless")
        return self

    def request(self) -> ProductRequest:
        return ProductRequest(**self.model_dump(include=set(ProductRequest.model_fields)))

    def check_run(self, run: str) -> None:
        if self.from_sequence is not None and self.run not in (None, run):
            raise OverrunError("cannot resume: the service restarted, and numbers frames afresh")


class Feed:
    """One product at one rate. Only the radar's processing thread calls :meth:`publish`."""

    def __init__(self, request: ProductRequest, rate_hz: float | None, ring: Ring) -> None:
        self.ring = ring
        self._request = request
        self._period_s = 1 / rate_hz if rate_hz else 0.0
        self._due_s = self._rested_s = -math.inf
        self._product: Product | None = None
        self._previous_end: int | None = None
        self._axes: tuple[object, dict[str, Any]] = (None, {})

    def publish(self, batch: Batch, origin: Mapping[str, Any], pressed: bool) -> None:
        """While the radar is ``pressed``, a feed that may skip rests three times what it worked."""
        started_s = time.monotonic()
        if not pressed or self.ring.retaining or started_s >= self._rested_s:
            self._publish(batch, origin)
            self._rested_s = started_s + 4 * (time.monotonic() - started_s)
        else:
            self.ring.whole_from = batch.raw.end

    def _publish(self, batch: Batch, origin: Mapping[str, Any]) -> None:
        if self._product is None or self._product.chain is not batch.chain:
            self.flush(origin)
            self._product = make_product(self._request, batch.chain)
        if self._product.framewise:
            if not (self.ring.retaining or self.ring.hungry):
                self.ring.skip_to(batch.raw.end)
                return
            if self._period_s:
                if not self._take_turn():
                    return
                batch = batch.last()
        for output in self._product.feed(batch):
            if self._product.framewise or self._take_turn():
                self._send(output, origin)

    def flush(self, origin: Mapping[str, Any]) -> None:
        product, self._product = self._product, None
        for output in [] if product is None else product.flush():
            self._send(output, origin)

    def _take_turn(self) -> bool:
        now_s = time.monotonic()
        if now_s < self._due_s:
            return False
        # A late turn does not delay the next, or jitter would eat into the rate.
        self._due_s = max(self._due_s, now_s - self._period_s) + self._period_s
        return True

    def _send(self, output: Output, origin: Mapping[str, Any]) -> None:
        if self._axes[0] is not output.axes:
            self._axes = (output.axes, describe_axes(output.axes))
        for message in encode(output, {**origin, "axes": self._axes[1]}, self._previous_end):
            self.ring.append(message)
            self._previous_end = message.end


class Broadcast:
    """One radar's feeds. With none, a batch costs nothing."""

    def __init__(self, chain: Chain, most_feeds: int, buffer_bytes: int) -> None:
        self.chain = chain
        """The newest chain; batches on their way may still have an older one."""
        self.next_sequence = 0
        self._most_feeds = most_feeds
        self._buffer_bytes = buffer_bytes
        self._feeds: dict[tuple[ProductRequest, float | None], Feed] = {}
        self._ended = False
        self._lock = threading.Lock()

    @property
    def clients(self) -> int:
        return sum(len(feed.ring.subscribers) for feed in tuple(self._feeds.values()))

    @property
    def hungry(self) -> bool:
        return any(feed.ring.hungry for feed in tuple(self._feeds.values()))

    def subscribe(self, subscription: Subscription) -> Subscriber:
        """Call on the event loop, with a request that :func:`make_product` accepts."""
        key = (subscription.request(), subscription.rate_hz)
        with self._lock:
            if (feed := self._feeds.get(key)) is None:
                self._make_room()
                feed = Feed(*key, Ring(self.next_sequence, self._buffer_bytes))
                if self._ended:
                    feed.ring.finish(self.next_sequence)
            subscriber = feed.ring.join(subscription.mode == "lossless", subscription.from_sequence)
            self._feeds[key] = feed
            return subscriber

    def _make_room(self) -> None:
        if len(self._feeds) < self._most_feeds:
            return
        idle = [key for key, feed in self._feeds.items() if not feed.ring.subscribers]
        if not idle:
            raise BusyError(
                f"this radar already makes {self._most_feeds} different streams, its limit; "
                "clients that ask for the same product, span and rate share one"
            )
        del self._feeds[min(idle, key=lambda key: self._feeds[key].ring.retaining)]

    def publish(self, batch: Batch, origin: Mapping[str, Any], behind: bool) -> None:
        """``behind``: frames are piling up, so one viewer's dear product must not cost the rest."""
        with self._lock:
            self._feeds = {key: feed for key, feed in self._feeds.items() if feed.ring.wanted}
            feeds = dict(self._feeds)
            self.next_sequence = batch.raw.end
        share = self._buffer_bytes // max(1, sum(feed.ring.retaining for feed in feeds.values()))
        for key, feed in feeds.items():
            feed.ring.budget_bytes = share
            try:
                feed.publish(batch, origin, behind and len(feeds) > 1)
            except Exception as error:
                if not isinstance(error, InputError):
                    _log.exception("the product %s failed", key[0].product)
                elif batch.chain is not self.chain:
                    continue  # asked for under settings that these frames predate
                with self._lock:
                    self._feeds.pop(key, None)
                stopped = ConflictError(f"{key[0].product} can no longer be made: {error}")
                feed.ring.finish(batch.raw.sequence, stopped)

    def finish(self, origin: Mapping[str, Any]) -> None:
        """The source has ended: let every client drain, then tell it so."""
        with self._lock:
            self._ended = True
            feeds = tuple(self._feeds.values())
        for feed in feeds:
            try:
                feed.flush(origin)
            finally:
                feed.ring.finish(self.next_sequence)

    def close(self, reason: InputError) -> None:
        """The radar is gone."""
        with self._lock:
            feeds, self._feeds, self._ended = tuple(self._feeds.values()), {}, True
        for feed in feeds:
            feed.ring.finish(self.next_sequence, reason)
