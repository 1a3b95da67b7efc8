"""A relay's streams, each of which fills one ring from one NATS subscription.

The first client of a stream makes the relay ask the radar's node to publish it. Later clients share
the same ring. The relay renews its lease with the node while any client wants the stream. Clients
count dropped frames from the frames' numbers, so whatever NATS loses shows there.

Everything here runs on the relay's event loop, except that a worker thread reads ``messages_lost``
for the metrics.
"""

from __future__ import annotations

import asyncio
import contextlib
import json
import logging
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any, NamedTuple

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
from .broker import BROKER_ERRORS, LEASE_S, Broker, MessageAssembler, StreamRequest
from .directory import NodeDirectory
from .node import END_HEADER
from .reads import request_reply, requiring_broker

# The exception for each status with which a node refuses a stream. Any other is an InputError.
_REFUSALS = {404: NotFoundError, 409: ConflictError, 410: OverrunError, 429: BusyError}
# The NATS client holds this much of a stream while the event loop is busy, and drops what comes
# beyond it. It is a chosen bound on memory, of at least 32 messages of the usual largest size.
_PENDING_BYTES = 32 << 20
# A lease is renewed five times in its length, so that a few failed renewals do not end it.
_RENEW_S = LEASE_S / 5
_log = logging.getLogger("sinclair.relay")


class _Listener(NamedTuple):
    """A NATS subscription, and the client that it was made on."""

    client: Client
    subscription: NatsSubscription


class _RelayedStream:
    """One stream from one run of a radar. A restart of the radar's node ends it."""

    def __init__(self, request: StreamRequest, node: str, run: str, ring: Ring) -> None:
        self.request = request
        self.node = node
        self.run = run
        self.ring = ring
        self.parts = MessageAssembler()
        self.listener: _Listener | None = None
        self.opened = asyncio.Event()
        """Set once the node has granted the stream, or the attempt has failed."""
        self.task: asyncio.Task[None] | None = None

    async def on_message(self, message: Msg) -> None:
        """Take one NATS message: a part of a stream message, or the end of the stream."""
        if END_HEADER in (message.headers or {}):
            try:
                self.ring.finish(_next_sequence_in(message.data))
            except (InputError, HTTPException) as error:
                self.ring.finish(0, error)
        elif (whole := self.parts.add(message)) is not None and self.ring.end is None:
            parsed, run = EncodedMessage.parse(whole)
            if run == self.run:
                self.ring.append(parsed)
            else:
                self.end_for_restart()

    def end_for_restart(self) -> None:
        self.ring.finish(0, UnavailableError("the radar's node restarted; connect again"))


class RelayStreams:
    """The ``StreamProvider`` of a relay."""

    def __init__(self, broker: Broker, directory: NodeDirectory, limits: Limits) -> None:
        self._broker = broker
        self._directory = directory
        self._limits = limits
        self._streams: dict[str, _RelayedStream] = {}
        self._lost_by_closed_streams = 0
        self.loop_budgets: Mapping[Role, CpuBudget] = {}
        """Empty, because a relay has no radars that need the event loop's time."""

    @property
    def messages_lost(self) -> int:
        """How many messages have been lost between the nodes and this relay."""
        return self._lost_by_closed_streams + sum(
            stream.parts.lost for stream in tuple(self._streams.values())
        )

    def status(self, radar_id: str) -> dict[str, Any]:
        return self._directory.find(radar_id)[1].model_dump(mode="json")

    async def subscribe(
        self, radar_id: str, subscription: Subscription, principal: Principal
    ) -> Subscriber:
        """Join a stream, and first ask the radar's node for it if no other client has."""
        node, status = self._directory.find(radar_id)
        subscription.check_run(status.run)
        # Clients that differ only in these fields can share a stream.
        shared = subscription.model_dump(exclude={"encoding", "from_sequence", "run", "status"})
        request = StreamRequest(radar=radar_id, subscription=Subscription(**shared))
        stream = self._streams.get(request.key)
        if stream is None or stream.ring.end is not None:
            stream = self._open(request, node, status.run, principal)
        lossless = subscription.mode == "lossless"
        # Join before the node answers, or its first messages would pass this client by.
        subscriber = stream.ring.join(lossless, None, principal)
        try:
            await stream.opened.wait()
            if stream.ring.error is not None:
                raise stream.ring.error
            if subscription.from_sequence is None:
                subscriber.joined_at = max(subscriber.joined_at, stream.ring.complete_from)
                return subscriber
            resumed = stream.ring.join(lossless, subscription.from_sequence, principal)
        except BaseException:
            subscriber.close()
            raise
        subscriber.close()
        return resumed

    def _open(
        self, request: StreamRequest, node: str, run: str, principal: Principal
    ) -> _RelayedStream:
        """Start a stream. At the radar's limit, a token that is over its share loses its newest."""
        most = self._limits.streams_per_radar
        if len(streams := self._open_streams_of(request.radar)) >= most:
            refusal = BusyError(
                f"this relay already carries {most} different streams of that radar"
            )
            over = over_share(
                (holder for stream in streams for holder in stream.ring.holders[:1]), principal
            )
            if not (evictable := [stream for stream in streams if stream.ring.holders == (over,)]):
                raise refusal
            evictable[-1].ring.finish(0, refusal)
        stream = self._streams[request.key] = _RelayedStream(
            request, node, run, Ring(0, self._limits.buffer_bytes)
        )
        stream.task = asyncio.create_task(self._maintain(stream))
        return stream

    def _open_streams_of(self, radar_id: str) -> list[_RelayedStream]:
        streams = self._streams.values()
        return [
            stream
            for stream in streams
            if stream.request.radar == radar_id and stream.ring.end is None
        ]

    async def _maintain(self, stream: _RelayedStream) -> None:
        """Open the stream and renew its lease, until the stream ends or no client wants it."""
        try:
            await self._listen(stream)
            stream.ring.complete_from = await self._request_lease(stream)
            stream.opened.set()
            logged = 0
            while True:
                await asyncio.sleep(_RENEW_S)
                if stream.ring.end is not None or not stream.ring.wanted:
                    break
                if stream.parts.lost > logged:
                    _log.warning(
                        "%d messages of %s lost", stream.parts.lost - logged, stream.request.radar
                    )
                    logged = stream.parts.lost
                await self._renew(stream)
        except Exception as error:  # each client's socket or request reports it, and logs a bug
            stream.ring.finish(0, error)
        finally:
            stream.opened.set()
            self._lost_by_closed_streams += stream.parts.lost
            if self._streams.get(stream.request.key) is stream:
                del self._streams[stream.request.key]
            if stream.listener is not None:
                with contextlib.suppress(*BROKER_ERRORS):
                    await stream.listener.subscription.unsubscribe()

    async def _listen(self, stream: _RelayedStream) -> None:
        """Subscribe to the stream's subject, unless the broker's present client already has.

        A client that the broker closed for good has taken its subscriptions with it.
        """
        client = self._broker.client
        if stream.listener is not None and stream.listener.client is client:
            return
        subject = self._broker.subject(stream.node, "data", stream.request.key)
        with requiring_broker(self._broker):
            subscription = await client.subscribe(
                subject, cb=stream.on_message, pending_bytes_limit=_PENDING_BYTES
            )
        stream.listener = _Listener(client, subscription)

    async def _renew(self, stream: _RelayedStream) -> None:
        """Renew the lease, and share the radar's buffer among its lossless streams again."""
        retaining = sum(
            other.ring.retaining for other in self._open_streams_of(stream.request.radar)
        )
        stream.ring.budget_bytes = self._limits.buffer_bytes // max(1, retaining)
        node, status = self._directory.find(stream.request.radar)
        if (node, status.run) != (stream.node, stream.run):
            stream.end_for_restart()
            return
        with contextlib.suppress(UnavailableError):  # clients see an outage in the status
            await self._listen(stream)
            await self._request_lease(stream)

    async def _request_lease(self, stream: _RelayedStream) -> int:
        """Ask the node to publish the stream, and return the number of the stream's next frame."""
        payload = stream.request.model_dump_json(exclude_defaults=True).encode()
        answer = await request_reply(
            self._broker, self._broker.subject(stream.node, "watch"), payload
        )
        return _next_sequence_in(answer.data)


def _next_sequence_in(payload: bytes) -> int:
    """Return the next frame's number from a node's JSON, or raise the refusal that it holds."""
    answer = json.loads(payload)
    if answer.get("status") == HTTPStatus.INTERNAL_SERVER_ERROR:
        raise HTTPException(500, "an internal error, which the log of the radar's service has")
    if "status" in answer:
        raise _REFUSALS.get(answer["status"], InputError)(answer["message"])
    return int(answer["next_sequence"])
