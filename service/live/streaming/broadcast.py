"""Each product that somebody asks for is made once, in the time that the radar can spare."""

from __future__ import annotations

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Sized
from concurrent.futures import ThreadPoolExecutor
from typing import Literal, Self

from pydantic import Field, model_validator

from ...core.errors import BusyError, ConflictError, InputError, OverrunError
from ...processing import Batch, Chain, Output
from ...processing.products import ProductRequest
from ...store import Principal
from ..config import Limits
from .fair_share import LOCAL, CpuBudget, over_share
from .feed import Feed, Origin
from .ring import Ring, Subscriber

_SPARE_SHARE = 0.5
"""Of a radar's thread. The rest leaves the interpreter free for the sockets."""
_PRESSED_SHARE = 0.1
"""While frames wait to be taken in."""
_TURN_S = 0.001
_LONGEST_STEP_S = 0.25
"""A longer one was compiling, and is not held against the streams."""
_COMPILING_S = 0.005
_OPERATOR_WEIGHT = 4
_log = logging.getLogger("sinclair.broadcast")

Holding = Literal["nobody", "operators", "everybody"]
"""Whose streams may hold the source back: operators' lossless ones, or all of an unpaced replay."""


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
            raise InputError("rate_hz skips frames, so it needs mode=latest")
        if self.mode == "latest" and self.from_sequence is not None:
            raise InputError("from_sequence needs mode=lossless")
        return self

    def check_run(self, run: str) -> None:
        if self.from_sequence is not None and self.run not in (None, run):
            raise OverrunError("cannot resume: the service restarted, and numbers frames afresh")


class Broadcast:
    """One radar's feeds. With none, a batch costs nothing."""

    def __init__(self, chain: Chain, limits: Limits, on_output: Callable[[Output], None]) -> None:
        self.chain = chain
        """The newest chain; batches on their way may still have an older one."""
        self.next_sequence = 0
        self._most_feeds = limits.streams_per_radar
        self._buffer_bytes = limits.buffer_bytes
        self._on_output = on_output
        self._feeds: dict[tuple[ProductRequest, float | None], Feed] = {}
        """Replaced whole at each change, so that any thread may read it."""
        self._ended = False
        self._lock = threading.Lock()
        self._spare = CpuBudget(_SPARE_SHARE, burst_s=0.5)
        self._pressed = CpuBudget(_PRESSED_SHARE, burst_s=0)
        self._turn_s = 0.0
        self._compiler = ThreadPoolExecutor(1, "compiler")  # so that the radar never waits for one

    @property
    def clients(self) -> int:
        return sum(len(feed.ring.subscribers) for feed in self._feeds.values())

    @property
    def hungry(self) -> bool:
        return any(feed.ring.hungry for feed in self._feeds.values())

    @property
    def requests(self) -> list[ProductRequest]:
        return [feed.request for feed in self._feeds.values()]

    def subscribe(self, subscription: Subscription, who: Principal = LOCAL) -> Subscriber:
        """Call on the event loop, with a request that :func:`make_product` accepts."""
        key = (subscription.request(), subscription.rate_hz)
        lossless = subscription.mode == "lossless"
        with self._lock:
            known = self._feeds.get(key)
            feed = known or Feed(
                *key, Ring(self.next_sequence, self._buffer_bytes), who, self._on_output
            )
            subscriber = feed.ring.join(lossless, subscription.from_sequence, who)
            feed.privileged |= lossless and who.role == "operator"
            if known is None:
                self._make_room(who)
                self._feeds = {**self._feeds, key: feed}
                if self._ended:
                    feed.ring.finish(self.next_sequence)
            return subscriber

    def _make_room(self, who: Principal) -> None:
        """Operators and viewers each have the limit to themselves."""
        peers = [feed for feed in self._feeds.values() if feed.owner.role == who.role]
        if len(peers) < self._most_feeds:
            return
        full = BusyError(
            f"this radar already makes {self._most_feeds} different streams, its limit; "
            "clients that ask for the same product, span and rate share one"
        )
        idle = [feed for feed in peers if not feed.ring.subscribers]
        greedy = over_share((feed.owner for feed in peers), who)
        spare = sorted(idle, key=lambda feed: feed.ring.retaining) or [
            feed for feed in reversed(peers) if feed.ring.holders == (greedy,)
        ]
        if not spare:
            raise full
        self._drop(spare[0], self.next_sequence, full)

    def publish(self, batch: Batch, origin: Origin, holding: Holding) -> None:
        """Feeds that hold the source back are made now. The others wait for :meth:`work`."""
        with self._lock:
            if not all(feed.ring.wanted for feed in self._feeds.values()):
                self._feeds = {key: feed for key, feed in self._feeds.items() if feed.ring.wanted}
            feeds = self._feeds.values()
            self.next_sequence = batch.raw.end
        share = self._buffer_bytes // max(1, sum(feed.ring.retaining for feed in feeds))
        for feed in feeds:
            feed.ring.budget_bytes = share
            feed.offer(batch, origin, self._buffer_bytes)
            if holding == "everybody" or (holding == "operators" and feed.privileged):
                self._drain(feed)
            elif feed.rehearsed != batch.chain.setup.settings_id:
                feed.rehearsed = batch.chain.setup.settings_id
                feed.rehearsal = self._compiler.submit(feed.rehearse, batch)

    def work(self, queue: Sized) -> float | None:
        """Make waiting products while ``queue`` is empty, and for a small share when it is not.

        Returns how long until there is more to do; None if nothing waits.
        """
        if not (feeds := [feed for feed in self._feeds.values() if feed.waiting]):
            return None
        if len(queue) and (wait_s := self._pressed.wait_s):
            return wait_s
        waiting, feeds = feeds, [feed for feed in feeds if feed.rehearsal and feed.rehearsal.done()]
        idle_s = _COMPILING_S if len(feeds) < len(waiting) else None
        owners = {feed: feed.owner for feed in feeds}
        held = Counter(owners.values())
        began_s = now_s = time.monotonic()
        while feeds and now_s < began_s + (_TURN_S if len(queue) else _LONGEST_STEP_S):
            resting = self._spare.wait_s
            allowed = [feed for feed in feeds if feed.privileged] if resting else feeds
            if not allowed:
                break
            feed = min(allowed, key=lambda feed: feed.turn_s)
            self._step(feed, briefly=True)
            spent_s = min(time.monotonic() - now_s, _LONGEST_STEP_S)
            if not feed.privileged:
                self._spare.charge(spent_s)
            # Each token has an equal share, however many streams it opens.
            weight = _OPERATOR_WEIGHT if owners[feed].role == "operator" else 1
            self._turn_s = max(self._turn_s, feed.turn_s)
            feed.turn_s = self._turn_s + spent_s * held[owners[feed]] / weight
            if not feed.waiting:
                feeds.remove(feed)
            now_s = time.monotonic()
        if len(queue):
            self._pressed.charge(min(now_s - began_s, _LONGEST_STEP_S))
        if not feeds:
            return idle_s
        return 0.0 if any(feed.privileged for feed in feeds) else self._spare.wait_s

    def finish(self, origin: Origin) -> None:
        """The source has ended: let every client drain, then tell it so."""
        with self._lock:
            self._ended = True
        for feed in self._feeds.values():
            try:
                self._drain(feed)
                feed.flush(origin)
            finally:
                feed.ring.finish(self.next_sequence, feed.ring.error)

    def close(self, reason: InputError) -> None:
        """The radar is gone."""
        with self._lock:
            feeds, self._feeds, self._ended = self._feeds.values(), {}, True
        for feed in feeds:
            feed.ring.finish(self.next_sequence, reason)

    def _drain(self, feed: Feed) -> None:
        while feed.waiting:
            self._step(feed, briefly=False)

    def _step(self, feed: Feed, briefly: bool) -> None:
        batch, product = feed.waiting[0].batch, feed.request.product
        try:
            feed.step(briefly)
        except Exception as error:
            if not isinstance(error, InputError):
                _log.exception("the product %s failed", product)
            elif batch.chain is not self.chain:
                return  # asked for under settings that these frames predate
            feed.waiting.clear()
            with self._lock:
                stopped = ConflictError(f"{product} can no longer be made: {error}")
                self._drop(feed, batch.raw.sequence, stopped)

    def _drop(self, feed: Feed, end: int, reason: InputError) -> None:
        self._feeds = {key: kept for key, kept in self._feeds.items() if kept is not feed}
        feed.ring.finish(end, reason)
