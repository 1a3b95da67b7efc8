"""Each product that somebody asks for is made once, in the time that the radar can spare."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Mapping, Sized
from concurrent.futures import ThreadPoolExecutor
from typing import Literal, Self

from pydantic import Field, model_validator

from ...core.errors import BusyError, ConflictError, InputError, OverrunError
from ...core.result import Result
from ...core.user_errors import USER_ERRORS
from ...processing import Batch, Chain
from ...processing.batch import Plan
from ...processing.products import ProductRequest
from ...store import Principal
from ..config import Limits
from .fair_share import LOCAL, over_share
from .feed import Feed
from .messages import MessageEncoder
from .ring import Ring, Subscriber
from .scheduler import FeedScheduler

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

    def __init__(
        self,
        chain: Chain,
        limits: Limits,
        sender: Mapping[str, str],
        on_result: Callable[[Result], None],
    ) -> None:
        """``sender`` holds the fields that every header has: the radar, the run and the source."""
        self.chain = chain
        """The newest chain; batches on their way may still have an older one."""
        self.next_sequence = 0
        self._most_feeds = limits.streams_per_radar
        self._buffer_bytes = limits.buffer_bytes
        self._sender, self._on_result = sender, on_result
        self._feeds: dict[tuple[ProductRequest, float | None], Feed] = {}
        """Replaced whole at each change, so that any thread may read it."""
        self._ended = False
        self._lock = threading.Lock()
        self._scheduler = FeedScheduler(lambda feed: self._step(feed, briefly=True))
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
                *key,
                Ring(self.next_sequence, self._buffer_bytes),
                who,
                MessageEncoder(self._sender),
                self._on_result,
            )
            subscriber = feed.ring.join(lossless, subscription.from_sequence, who)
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

    def plans_for(self, batch: Batch) -> list[Plan]:
        """Return what each feed will need of this batch."""
        return [feed.plan_for(batch) for feed in self._feeds.values()]

    def publish(self, batch: Batch, holding: Holding) -> None:
        """Offer a batch to every feed. Those that hold the source back are made at once."""
        with self._lock:
            if not all(feed.ring.wanted for feed in self._feeds.values()):
                self._feeds = {key: feed for key, feed in self._feeds.items() if feed.ring.wanted}
            feeds = self._feeds.values()
            self.next_sequence = batch.raw.end
        share = self._buffer_bytes // max(1, sum(feed.ring.retaining for feed in feeds))
        for feed in feeds:
            feed.ring.budget_bytes = share
            feed.offer(batch, self._buffer_bytes)
            if holding == "everybody" or (holding == "operators" and feed.privileged):
                self._drain(feed)
            elif feed.warmed_for != batch.chain.setup.settings_id:
                feed.warmed_for = batch.chain.setup.settings_id
                feed.warm_up = self._compiler.submit(_compile_kernels, feed, batch)

    def work(self, queue: Sized) -> float | None:
        """Make the other feeds' products in spare time. See :meth:`FeedScheduler.work`."""
        return self._scheduler.work(self._feeds.values(), queue)

    def finish(self) -> None:
        """The source has ended: let every client drain, then tell it so."""
        with self._lock:
            self._ended = True
        for feed in self._feeds.values():
            try:
                self._drain(feed)
                feed.flush()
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
        except USER_ERRORS as error:
            if batch.chain is self.chain:  # else it was asked for under later settings than these
                self._fail(feed, batch, ConflictError(f"{product} can no longer be made: {error}"))
        except Exception as error:
            _log.exception("the product %s failed", product)
            self._fail(feed, batch, error)

    def _fail(self, feed: Feed, batch: Batch, reason: Exception) -> None:
        feed.waiting.clear()
        with self._lock:
            self._drop(feed, batch.raw.sequence, reason)

    def _drop(self, feed: Feed, end: int, reason: Exception) -> None:
        self._feeds = {key: kept for key, kept in self._feeds.items() if kept is not feed}
        feed.ring.finish(end, reason)


def _compile_kernels(feed: Feed, batch: Batch) -> None:
    try:
        feed.compile_kernels(batch)
    except USER_ERRORS:
        pass  # the feed's first step meets the same refusal, and tells the clients
    except Exception:
        _log.exception("the warm-up of the product %s failed", feed.request.product)
