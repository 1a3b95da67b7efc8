"""One product at one rate: the batches that wait for it, and the ring of messages that it fills.

All the clients that ask for the same product, options and rate share one feed. The radar's
processing thread offers it every batch, and the scheduler later has it make them into messages.
"""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

from ...core.request import ProductRequest
from ...core.result import Result
from ...processing import Batch
from ...processing.batch import NO_PLAN, Plan
from ...processing.monitoring.coherence_history import CoherenceHistory
from ...processing.products import Product, make_product
from ...store import Principal
from .messages import MessageEncoder
from .ring import LATEST_LAG, Ring

# A feed with no lossless client skips to the newest batch once it is this far behind. It is a
# chosen value, which trades a display's delay against gaps in its averages.
_STALE_S = 0.5
# The most batches that may wait, however small they are. It is a chosen bound, as each batch costs
# some memory beyond its samples.
_MOST_WAITING = 1 << 14
# A brief step takes about this long, so that other feeds and the intake soon get their turn. It is
# a chosen value: shorter steps respond sooner, but each has a fixed cost.
_STEP_S = 0.02


class _Waiting(NamedTuple):
    """A batch in a feed's queue, and when it joined the queue on the monotonic clock."""

    batch: Batch
    since_s: float


class Feed:
    """The work and the buffer that all the clients of one stream share.

    Only the radar's processing thread may offer batches and take steps, so a feed has no lock.
    ``rate_hz`` is the most messages a second, or None for all of them. ``on_result`` is given every
    result, even one that the rate does not let through.
    """

    def __init__(
        self,
        request: ProductRequest,
        rate_hz: float | None,
        ring: Ring,
        opened_by: Principal,
        encoder: MessageEncoder,
        on_result: Callable[[Result], None],
    ) -> None:
        self.ring = ring
        self.request = request
        self.turn_s = 0.0
        """The scheduler's virtual time. Of the feeds that have work, the lowest goes next."""
        self.warm_up: Future[None] | None = None
        """The compiling of its kernels, which must end before the feed takes a step."""
        self.warmed_for = ""
        """The ``settings_id`` that the latest warm-up was for."""
        self.waiting: deque[_Waiting] = deque()
        self._opened_by, self._encoder, self._on_result = opened_by, encoder, on_result
        self._period_s = 1 / rate_hz if rate_hz else 0.0
        self._due_s = -math.inf
        """When the rate next allows a message, on the monotonic clock."""
        self._waiting_bytes = 0
        self._frame_s = 0.0
        """How long one frame took in the last step."""
        self._product: Product | None = None
        self._history = CoherenceHistory()

    @property
    def owner(self) -> Principal:
        """The token whose share of the radar's time this feed counts against."""
        holders = self.ring.holders
        return min(
            holders, key=lambda principal: principal.role != "operator", default=self._opened_by
        )

    @property
    def privileged(self) -> bool:
        """Whether an operator wants every frame of this feed, or may come back for them."""
        return self.ring.retaining_for_operator

    @property
    def ready(self) -> bool:
        """Whether the product's kernels are compiled."""
        return self.warm_up is not None and self.warm_up.done()

    def plan_for(self, batch: Batch) -> Plan:
        """Return what this feed will need of the batch's frames, if it takes all of them."""
        product = self._product
        if product is None or product.made_for is not batch.chain:
            return NO_PLAN
        return NO_PLAN if self._takes_newest_row and len(batch) > 1 else product.plan

    def offer(self, batch: Batch, most_bytes: int) -> None:
        """Queue a batch. A feed that is too far behind first drops all that was waiting.

        Its clients see the dropped frames in the next message's header.
        """
        now_s, waiting = time.monotonic(), self.waiting
        if waiting and self._is_behind(now_s, most_bytes):
            waiting.clear()
            self._waiting_bytes = 0
            if not self.ring.retaining:
                self.ring.complete_from = batch.raw.sequence
        elif len(waiting) > 1:
            # Queue a copy, or a long queue would keep alive every stage that other feeds compute.
            batch = batch.with_plan(NO_PLAN)
        waiting.append(_Waiting(batch, now_s))
        self._waiting_bytes += batch.raw.samples.nbytes

    def compile_kernels(self, batch: Batch) -> None:
        """Compile the product's kernels, by making one row and discarding it, on any thread."""
        product = make_product(self.request, batch.chain)
        list(product.feed(Batch(batch.raw.cut(0, batch.average), batch.chain)))
        product.flush()

    def step(self, briefly: bool) -> None:
        """Publish the oldest waiting batch, or with ``briefly`` only about ``_STEP_S`` of it."""
        started_s = time.monotonic()
        batch, since_s = self.waiting.popleft()
        # A batch is cut only if it would take over two steps, and only between whole averages.
        if briefly and not self._period_s and self._frame_s * len(batch.raw) > 2 * _STEP_S:
            frames = batch.average * math.ceil(_STEP_S / self._frame_s / batch.average)
            if frames < len(batch.raw):
                self.waiting.appendleft(_Waiting(batch.cut(frames), since_s))
                batch = batch.cut(0, frames)
        self._waiting_bytes -= batch.raw.samples.nbytes
        self._publish(batch)
        self._frame_s = (time.monotonic() - started_s) / len(batch.raw)

    def flush(self) -> None:
        """Send the row that is still open. The next batch gets a new product."""
        product, self._product = self._product, None
        if product is not None:
            for result in product.flush():
                self._send(result)

    @property
    def _takes_newest_row(self) -> bool:
        """Whether the feed has a rate and a framewise product, so that it may skip older rows."""
        return bool(self._period_s) and self._product is not None and self._product.framewise

    def _is_behind(self, now_s: float, most_bytes: int) -> bool:
        """Return whether the waiting batches should be dropped.

        A feed that has a lossless client drops them only when they take too much memory.
        """
        waiting = self.waiting
        if self._waiting_bytes > most_bytes or len(waiting) >= _MOST_WAITING:
            return True
        stale = len(waiting) > LATEST_LAG and now_s - waiting[0].since_s > _STALE_S
        return (stale or self._takes_newest_row) and not self.ring.retaining

    def _publish(self, batch: Batch) -> None:
        """Make the product from a batch, and send as much as the feed's rate allows."""
        if self._product is None or self._product.made_for is not batch.chain:
            self.flush()
            self._product = make_product(self.request, batch.chain)
            self._product.use_history(self._history)
        if self._product.framewise and not (self.ring.retaining or self.ring.has_active_client):
            # Nobody would read these rows, and a framewise product can do without the frames.
            self.ring.skip_to(batch.raw.end)
            return
        if self._takes_newest_row:
            if not self._rate_allows_message():
                return
            batch = batch.last()
        for result in self._product.feed(batch):
            self._on_result(result)
            if self._product.framewise or self._rate_allows_message():
                self._send(result)

    def _rate_allows_message(self) -> bool:
        """Return whether the rate allows a message now, and count it if so."""
        now_s = time.monotonic()
        if now_s < self._due_s:
            return False
        # A late message does not delay the next, or jitter would lower the rate.
        self._due_s = max(self._due_s, now_s - self._period_s) + self._period_s
        return True

    def _send(self, result: Result) -> None:
        for message in self._encoder.encode(result):
            self.ring.append(message)
