"""One product at one rate: the frames that wait for it, and the ring that it fills."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Any, NamedTuple

from ...processing import Batch, Output
from ...processing.products import Product, ProductRequest, make_product
from ...store import Principal
from .messages import describe_axes, encode
from .ring import LATEST_LAG, Ring

Origin = Mapping[str, Any]
"""The fields of a header that say where its frames came from."""

_STALE_S = 0.5
_MOST_WAITING = 1 << 14
_STEP_S = 0.02


class _Waiting(NamedTuple):
    batch: Batch
    origin: Origin
    since_s: float


class Feed:
    """Only the radar's processing thread offers frames and takes steps."""

    def __init__(
        self,
        request: ProductRequest,
        rate_hz: float | None,
        ring: Ring,
        maker: Principal,
        on_output: Callable[[Output], None],
    ) -> None:
        self.ring = ring
        self.request = request
        self.privileged = False
        """An operator wants every frame of it, or may come back for them."""
        self.turn_s = 0.0
        """Of the feeds that have work, the one with the lowest goes next."""
        self.rehearsal: Future[None] | None = None
        self.rehearsed = ""
        """The settings of that rehearsal."""
        self.waiting: deque[_Waiting] = deque()
        self._maker, self._on_output = maker, on_output
        self._period_s = 1 / rate_hz if rate_hz else 0.0
        self._due_s = -math.inf
        self._waiting_bytes = 0
        self._frame_s = 0.0
        self._product: Product | None = None
        self._previous_end: int | None = None
        self._axes: tuple[object, dict[str, Any]] = (None, {})

    @property
    def owner(self) -> Principal:
        """Whose share it counts against."""
        return min(self.ring.holders, key=lambda who: who.role != "operator", default=self._maker)

    def offer(self, batch: Batch, origin: Origin, most_bytes: int) -> None:
        """A feed that is too far behind skips to this batch; its clients see that as dropped."""
        now_s, waiting = time.monotonic(), self.waiting
        retaining = self.ring.retaining
        self.privileged &= retaining
        if waiting:
            behind = self._waiting_bytes > most_bytes or len(waiting) >= _MOST_WAITING
            if not retaining:
                stale = len(waiting) > LATEST_LAG and now_s - waiting[0].since_s > _STALE_S
                sampled = self._period_s and self._product and self._product.framewise
                behind |= stale or bool(sampled)
            if behind:
                waiting.clear()
                self._waiting_bytes = 0
                if not retaining:
                    self.ring.whole_from = batch.raw.sequence
            elif len(waiting) > 1:
                # A copy, or it would keep alive all that other feeds make of it.
                batch = Batch(batch.raw, batch.chain, batch.before)
        waiting.append(_Waiting(batch, origin, now_s))
        self._waiting_bytes += batch.raw.samples.nbytes

    def rehearse(self, batch: Batch) -> None:
        """Make one row, on any thread, and throw it away: its kernels are then compiled."""
        product = make_product(self.request, batch.chain)
        list(
            product.feed(Batch(batch.raw.cut(0, batch.chain.setup.processing.average), batch.chain))
        )
        product.flush()

    def step(self, briefly: bool) -> None:
        """Publish the oldest waiting batch; ``briefly``, only as much as takes a moment."""
        started_s = time.monotonic()
        first = self.waiting.popleft()
        batch = first.batch
        average = batch.chain.setup.processing.average
        if briefly and not self._period_s and self._frame_s * len(batch.raw) > 2 * _STEP_S:
            frames = average * math.ceil(_STEP_S / self._frame_s / average)
            if frames < len(batch.raw):
                self.waiting.appendleft(first._replace(batch=batch.cut(frames)))
                batch = batch.cut(0, frames)
        self._waiting_bytes -= batch.raw.samples.nbytes
        self._publish(batch, first.origin)
        self._frame_s = (time.monotonic() - started_s) / len(batch.raw)

    def _publish(self, batch: Batch, origin: Origin) -> None:
        if self._product is None or self._product.chain is not batch.chain:
            self.flush(origin)
            self._product = make_product(self.request, batch.chain)
        if self._product.framewise:
            if not (self.ring.retaining or self.ring.hungry):
                self.ring.skip_to(batch.raw.end)
                return
            if self._period_s:
                if not self._take_turn():
                    return
                batch = batch.last()
        for output in self._product.feed(batch):
            self._on_output(output)
            if self._product.framewise or self._take_turn():
                self._send(output, origin)

    def flush(self, origin: Origin) -> None:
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

    def _send(self, output: Output, origin: Origin) -> None:
        if self._axes[0] is not output.axes:
            self._axes = (output.axes, describe_axes(output.axes))
        for message in encode(output, {**origin, "axes": self._axes[1]}, self._previous_end):
            self.ring.append(message)
            self._previous_end = message.end
