"""A relay's streams: one NATS subscription fills one ring, for any number of clients.

Clients count dropped frames from the sequence numbers, so whatever NATS loses shows there.
"""

from __future__ import annotations

import asyncio
import contextlib
import json
import logging
from collections.abc import Mapping
from typing import Any

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.aio.subscription import Subscription as NatsSubscription
from starlette.exceptions import HTTPException

from ..core.errors import (
    BusyError,
    ConflictError,
    InputError,
    NotFoundError,
    OverrunError,
    UnavailableError,
)
from ..live.config import Limits
from ..live.streaming.broadcast import Subscription
from ..live.streaming.fair_share import CpuBudget, over_share
from ..live.streaming.messages import EncodedMessage
from ..live.streaming.ring import Ring, Subscriber
from ..store import Principal, Role
from .broker import BROKEN, LEASE_S, Broker, MessageAssembler, StreamRequest
from .directory import NodeDirectory
from .node import END
from .reads import ask, reaching

_REFUSALS = {404: NotFoundError, 409: ConflictError, 410: OverrunError, 429: BusyError}
_PENDING_BYTES = 32 << 20
_log = logging.getLogger("sinclair.relay")


class _RelayedStream:
    """One stream of one run of one radar."""

    def __init__(self, watch: StreamRequest, node: str, run: str, ring: Ring) -> None:
        self.watch = watch
        self.node = node
        self.run = run
        self.ring = ring
        self.parts = MessageAssembler()
        self.heard: tuple[Client, NatsSubscription] | None = None
        self.opened = asyncio.Event()
        self.task: asyncio.Task[None] | None = None

    async def hear(self, message: Msg) -> None:
        if END in (message.headers or {}):
            try:
                self.ring.finish(_answered(message.data))
            except (InputError, HTTPException) as error:
                self.ring.finish(0, error)
        elif (whole := self.parts.add(message)) is not None and self.ring.end is None:
            parsed, run = EncodedMessage.parse(whole)
            if run == self.run:
                self.ring.append(parsed)
            else:
                self.restarted()

    def restarted(self) -> None:
        self.ring.finish(0, UnavailableError("the radar's node restarted; connect again"))


class RelayStreams:
    def __init__(self, broker: Broker, directory: NodeDirectory, limits: Limits) -> None:
        self._broker = broker
        self._directory = directory
        self._limits = limits
        self._taps: dict[str, _RelayedStream] = {}
        self._lost_before = 0
        self.duties: Mapping[Role, CpuBudget] = {}

    @property
    def messages_lost(self) -> int:
        """Between the nodes and this relay."""
        return self._lost_before + sum(tap.parts.lost for tap in tuple(self._taps.values()))

    def status(self, radar_id: str) -> dict[str, Any]:
        return self._directory.find(radar_id)[1].model_dump(mode="json")

    async def subscribe(
        self, radar_id: str, subscription: Subscription, who: Principal
    ) -> Subscriber:
        node, status = self._directory.find(radar_id)
        subscription.check_run(status.run)
        shared = subscription.model_dump(exclude={"encoding", "from_sequence", "run", "status"})
        watch = StreamRequest(radar=radar_id, subscription=Subscription(**shared))
        tap = self._taps.get(watch.key)
        if tap is None or tap.ring.end is not None:
            tap = self._open(watch, node, status.run, who)
        lossless = subscription.mode == "lossless"
        # Join before the node answers, or its first messages would pass this client by.
        subscriber = tap.ring.join(lossless, None, who)
        try:
            await tap.opened.wait()
            if tap.ring.error is not None:
                raise tap.ring.error
            if subscription.from_sequence is None:
                subscriber.joined_at = max(subscriber.joined_at, tap.ring.whole_from)
                return subscriber
            resumed = tap.ring.join(lossless, subscription.from_sequence, who)
        except BaseException:
            subscriber.close()
            raise
        subscriber.close()
        return resumed

    def _open(self, watch: StreamRequest, node: str, run: str, who: Principal) -> _RelayedStream:
        most = self._limits.streams_per_radar
        if len(taps := self._of_radar(watch.radar)) >= most:
            full = BusyError(f"this relay already carries {most} different streams of that radar")
            greedy = over_share((holder for tap in taps for holder in tap.ring.holders[:1]), who)
            if not (spare := [tap for tap in taps if tap.ring.holders == (greedy,)]):
                raise full
            spare[-1].ring.finish(0, full)
        tap = self._taps[watch.key] = _RelayedStream(
            watch, node, run, Ring(0, self._limits.buffer_bytes)
        )
        tap.task = asyncio.create_task(self._keep(tap))
        return tap

    def _of_radar(self, radar_id: str) -> list[_RelayedStream]:
        taps = self._taps.values()
        return [tap for tap in taps if tap.watch.radar == radar_id and tap.ring.end is None]

    async def _keep(self, tap: _RelayedStream) -> None:
        try:
            await self._listen(tap)
            tap.ring.whole_from = await self._ask_for(tap)
            tap.opened.set()
            told = 0
            while True:
                await asyncio.sleep(LEASE_S / 5)
                if tap.ring.end is not None or not tap.ring.wanted:
                    break
                if tap.parts.lost > told:
                    _log.warning("%d messages of %s lost", tap.parts.lost - told, tap.watch.radar)
                    told = tap.parts.lost
                await self._renew(tap)
        except Exception as error:  # each client's socket or request reports it, and logs a bug
            tap.ring.finish(0, error)
        finally:
            tap.opened.set()
            self._lost_before += tap.parts.lost
            if self._taps.get(tap.watch.key) is tap:
                del self._taps[tap.watch.key]
            if tap.heard is not None:
                with contextlib.suppress(*BROKEN):
                    await tap.heard[1].unsubscribe()

    async def _listen(self, tap: _RelayedStream) -> None:
        """A connection that the broker closed for good takes its subscriptions with it."""
        client = self._broker.client
        if tap.heard is not None and tap.heard[0] is client:
            return
        subject = self._broker.subject(tap.node, "data", tap.watch.key)
        with reaching(self._broker):
            heard = await client.subscribe(subject, cb=tap.hear, pending_bytes_limit=_PENDING_BYTES)
        tap.heard = (client, heard)

    async def _renew(self, tap: _RelayedStream) -> None:
        retaining = sum(other.ring.retaining for other in self._of_radar(tap.watch.radar))
        tap.ring.budget_bytes = self._limits.buffer_bytes // max(1, retaining)
        node, status = self._directory.find(tap.watch.radar)
        if (node, status.run) != (tap.node, tap.run):
            tap.restarted()
            return
        with contextlib.suppress(UnavailableError):  # the status tells clients of that
            await self._listen(tap)
            await self._ask_for(tap)

    async def _ask_for(self, tap: _RelayedStream) -> int:
        payload = tap.watch.model_dump_json(exclude_defaults=True).encode()
        answer = await ask(self._broker, self._broker.subject(tap.node, "watch"), payload)
        return _answered(answer.data)


def _answered(payload: bytes) -> int:
    answer = json.loads(payload)
    if answer.get("status") == 500:
        raise HTTPException(500, "an internal error, which the log of the radar's service has")
    if "status" in answer:
        raise _REFUSALS.get(answer["status"], InputError)(answer["message"])
    return int(answer["next_sequence"])
