"""All the streams of one radar. Each is made once, however many clients ask for it.

Websockets subscribe here, and clients that ask for the same product, options and rate share one
feed. The radar's runner publishes every batch here. The feeds that may hold the source back are
made at once. The others queue the batch, and are made in the time that the radar can spare.
"""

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
"""Whose streams may hold the source back.

That is nobody's if the source cannot wait, operators' lossless streams if it can, and everybody's
for a replay that has no clock to follow.
"""


class Subscription(ProductRequest):
    """A stream's query parameters: the product, and how it is delivered."""

    mode: Literal["latest", "lossless"] = Field(
        "latest",
        description=(
            "With `latest`, a client that falls behind skips to the present. With `lossless`, it "
            "gets every message."
        ),
    )
    rate_hz: float | None = Field(
        None,
        ge=0.001,
        le=1000,
        description="The most messages a second, for `latest` only. Default: all of them.",
    )
    encoding: Literal["binary", "json"] = Field(
        "binary", description="Whether messages are binary, or JSON text."
    )
    from_sequence: int | None = Field(
        None,
        ge=0,
        lt=1 << 62,
        description="The number of the frame to resume from, for `lossless` only.",
    )
    run: str | None = Field(
        None,
        max_length=40,
        description="The `run` of the stream that is resumed, so that a restart is noticed.",
    )
    status: bool = Field(
        False, description="Whether a websocket also sends the radar's status once a second."
    )

    @model_validator(mode="after")
    def _check_mode(self) -> Self:
        if self.mode == "lossless" and self.rate_hz is not None:
            raise InputError("rate_hz skips frames, so it needs mode=latest")
        if self.mode == "latest" and self.from_sequence is not None:
            raise InputError("from_sequence needs mode=lossless")
        return self

    def check_run(self, run: str) -> None:
        """Refuse to resume a stream from another run than the radar's present one."""
        if self.from_sequence is not None and self.run not in (None, run):
            raise OverrunError("cannot resume: the service restarted, and numbers frames afresh")


class Broadcast:
    """One radar's feeds. With none, a batch costs nothing.

    The event loop subscribes. The radar's processing thread publishes, works and finishes. A thread
    of the broadcast's own compiles kernels, so that the radar never waits for a compiler.

    ``_lock`` protects changes to the table of feeds, ``next_sequence`` and ``_ended``, so that a
    new feed starts at a definite frame and is never dropped while a client joins it.
    """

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
        """The number of the first frame that has not been published."""
        self._most_feeds = limits.streams_per_radar
        self._buffer_bytes = limits.buffer_bytes
        self._sender, self._on_result = sender, on_result
        self._feeds: dict[tuple[ProductRequest, float | None], Feed] = {}
        """By request and rate. It is replaced whole at each change, so any thread may read it."""
        self._ended = False
        self._lock = threading.Lock()
        self._scheduler = FeedScheduler(lambda feed: self._step(feed, briefly=True))
        self._compiler = ThreadPoolExecutor(1, "compiler")

    @property
    def clients(self) -> int:
        return sum(len(feed.ring.subscribers) for feed in self._feeds.values())

    @property
    def has_active_client(self) -> bool:
        """Whether any client is keeping up with its stream."""
        return any(feed.ring.has_active_client for feed in self._feeds.values())

    @property
    def requests(self) -> list[ProductRequest]:
        return [feed.request for feed in self._feeds.values()]

    def subscribe(self, subscription: Subscription, principal: Principal = LOCAL) -> Subscriber:
        """Join the feed for a subscription, and make that feed if there is none.

        Call this on the event loop, with a request that ``make_product`` is known to accept.
        """
        key = (subscription.request(), subscription.rate_hz)
        lossless = subscription.mode == "lossless"
        with self._lock:
            existing = self._feeds.get(key)
            feed = existing or Feed(
                *key,
                Ring(self.next_sequence, self._buffer_bytes),
                principal,
                MessageEncoder(self._sender),
                self._on_result,
            )
            subscriber = feed.ring.join(lossless, subscription.from_sequence, principal)
            if existing is None:
                self._make_room(principal)
                self._feeds = {**self._feeds, key: feed}
                if self._ended:
                    feed.ring.finish(self.next_sequence)
            return subscriber

    def _make_room(self, principal: Principal) -> None:
        """Drop a feed if the role of ``principal`` is at its limit, or raise ``BusyError``.

        Operators and viewers each have the limit to themselves. A feed with no clients goes first,
        and among those one that nobody may resume. Otherwise a token that is over its fair share
        loses the newest feed that only it uses.
        """
        peers = [feed for feed in self._feeds.values() if feed.owner.role == principal.role]
        if len(peers) < self._most_feeds:
            return
        refusal = BusyError(
            f"this radar already makes {self._most_feeds} different streams, its limit; "
            "clients that ask for the same product, span and rate share one"
        )
        idle = [feed for feed in peers if not feed.ring.subscribers]
        over = over_share((feed.owner for feed in peers), principal)
        evictable = sorted(idle, key=lambda feed: feed.ring.retaining) or [
            feed for feed in reversed(peers) if feed.ring.holders == (over,)
        ]
        if not evictable:
            raise refusal
        self._drop(evictable[0], self.next_sequence, refusal)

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
        # The rings that keep messages for lossless clients share the radar's buffer equally.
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
        """Make what is still waiting, and end every stream, because the source has ended."""
        with self._lock:
            self._ended = True
        for feed in self._feeds.values():
            try:
                self._drain(feed)
                feed.flush()
            finally:
                feed.ring.finish(self.next_sequence, feed.ring.error)

    def close(self, reason: InputError) -> None:
        """End every stream with an error, because the radar has been removed."""
        with self._lock:
            feeds, self._feeds, self._ended = self._feeds.values(), {}, True
        for feed in feeds:
            feed.ring.finish(self.next_sequence, reason)

    def _drain(self, feed: Feed) -> None:
        while feed.waiting:
            self._step(feed, briefly=False)

    def _step(self, feed: Feed, briefly: bool) -> None:
        """Let a feed take one step. If its product fails, end that stream and no other."""
        batch, product = feed.waiting[0].batch, feed.request.product
        try:
            feed.step(briefly)
        except USER_ERRORS as error:
            # A batch with an older chain is only skipped. The client may have asked for a product
            # that needs the newer settings.
            if batch.chain is self.chain:
                self._fail(feed, batch, ConflictError(f"{product} can no longer be made: {error}"))
        except Exception as error:
            _log.exception("the product %s failed", product)
            self._fail(feed, batch, error)

    def _fail(self, feed: Feed, batch: Batch, reason: Exception) -> None:
        feed.waiting.clear()
        with self._lock:
            self._drop(feed, batch.raw.sequence, reason)

    def _drop(self, feed: Feed, end: int, reason: Exception) -> None:
        """Remove a feed, and end its stream with an error. The caller holds the lock."""
        self._feeds = {key: kept for key, kept in self._feeds.items() if kept is not feed}
        feed.ring.finish(end, reason)


def _compile_kernels(feed: Feed, batch: Batch) -> None:
    """Warm a feed up, on the compiler's thread."""
    try:
        feed.compile_kernels(batch)
    except USER_ERRORS:
        pass  # the feed's first step meets the same refusal, and tells the clients
    except Exception:
        _log.exception("the warm-up of the product %s failed", feed.request.product)
