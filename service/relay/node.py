"""The NATS side of a node, which is a service that runs radars and publishes them for relays.

The node announces its radars and tokens each second, publishes the streams that relays ask for, and
answers their GET requests. ``broker.py`` lists the subjects. A relay must keep asking for a stream,
since each request only renews a lease on it.

The publisher reads the radars' rings as any other client does, so a broker that is down or slow
costs a radar nothing. It runs on the service's event loop, and needs no locks.
"""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import json
import secrets
import time
from dataclasses import dataclass

from nats.aio.msg import Msg

from ..core.errors import OverrunError
from ..core.schema import validate
from ..core.support.text import decode, parse_json
from ..http.app import ServiceStreams
from ..http.errors import classify_and_log
from ..live.config import NatsConfig
from ..live.service import RadarService
from ..live.streaming.messages import EncodedMessage
from ..live.streaming.ring import Subscriber
from ..store import Principal, RadarState
from .broker import ANNOUNCE_S, BROKER_ERRORS, LEASE_S, Announcement, Broker, StreamRequest
from .reads import ReadResponder

# This header marks a stream's last message, whose JSON gives the next frame's number or an error.
END_HEADER = "Sinclair-End"
# All relays together get one viewer's share of a radar's time.
_RELAYS = Principal("(relays)", "viewer")


@dataclass
class _Lease:
    """One stream that is published for as long as relays keep asking for it."""

    subscriber: Subscriber
    until_s: float = 0.0
    """When the lease ends unless it is renewed, on the monotonic clock."""
    task: asyncio.Task[None] | None = None
    number: int = 0
    """The number of the last message, by which relays count the messages that they miss."""


async def _next_message(lease: _Lease) -> EncodedMessage | None:
    """Return the stream's next message, or None at its end.

    If a slow broker has let the ring overrun, skip to the present. The relays then lose messages,
    which they count, but keep their streams.
    """
    subscriber = lease.subscriber
    while True:
        try:
            return await subscriber.next()
        except OverrunError:
            head = subscriber.ring.head
            lease.number += head - subscriber.cursor
            subscriber.cursor = head


class NodePublisher:
    """Publishes one service's radars to the broker, for as long as :meth:`run` is awaited."""

    def __init__(self, service: RadarService, config: NatsConfig) -> None:
        self.broker = Broker(config, self._report_connection)
        self._service = service
        self._streams = ServiceStreams(service)
        self._reads = ReadResponder(service, self.broker)
        self._leases: dict[str, _Lease] = {}
        # The name outlives a restart, so that relays see the same node and not a rival.
        state = RadarState(service.database, "")
        self._name = state.get("node") or secrets.token_hex(8)
        state.set("node", self._name)

    async def run(self) -> None:
        await self.broker.stay_connected(self._session)

    def _report_connection(self, connected: bool) -> None:
        events = self._service.events
        for radar in self._service.controllers:
            if connected:
                events.emit(radar, "info", "broker", "connected to NATS")
            else:
                message = "NATS is out of reach, so relays get nothing"
                events.emit(radar, "warning", "broker", message)

    async def _session(self) -> None:
        """Take relays' requests, announce the node and end old leases, until the client closes."""
        broker = self.broker
        await broker.client.subscribe(broker.subject(self._name, "watch"), cb=self._grant_lease)
        await broker.client.subscribe(broker.subject(self._name, "read"), cb=self._reads.answer)
        for number in itertools.count():
            if broker.client.is_closed:
                return
            for lease in self._leases.values():
                if lease.task is not None and time.monotonic() > lease.until_s:
                    lease.task.cancel()
            if broker.connected:
                with contextlib.suppress(*BROKER_ERRORS):
                    async with asyncio.timeout(LEASE_S):
                        announcement = await asyncio.to_thread(self._announcement)
                        subject = broker.subject(self._name, "announce")
                        await broker.publish(subject, number, announcement)
            await asyncio.sleep(ANNOUNCE_S)

    def _announcement(self) -> bytes:
        announcement = Announcement(
            radars=self._streams.radars(), tokens=self._service.tokens.by_digest()
        )
        return announcement.model_dump_json().encode()

    async def _grant_lease(self, request: Msg) -> None:
        """Start or renew the stream that a relay asks for.

        The reply gives the number of the stream's next frame, or the status and message of a
        refusal.
        """
        answer: dict[str, object]
        name = "the relay's request"
        try:
            wanted = validate(StreamRequest, parse_json(decode(request.data, name), name), name)
            if (lease := self._leases.get(wanted.key)) is None:
                lease = _Lease(
                    await self._streams.subscribe(wanted.radar, wanted.subscription, _RELAYS)
                )
                self._leases[wanted.key] = lease
                lease.task = asyncio.create_task(self._publish_stream(wanted.key, lease))
            lease.until_s = time.monotonic() + LEASE_S
            answer = {"next_sequence": lease.subscriber.expected or lease.subscriber.joined_at}
        except Exception as error:
            status, message = classify_and_log(error)
            answer = {"status": status, "message": message}
        await self.broker.client.publish(request.reply, json.dumps(answer).encode())

    async def _publish_stream(self, key: str, lease: _Lease) -> None:
        """Publish a stream's messages until the stream ends, or its lease does."""
        subject = self.broker.subject(self._name, "data", key)
        subscriber = lease.subscriber
        try:
            ending: dict[str, object]
            try:
                while (message := await _next_message(lease)) is not None:
                    # A number is spent even on what cannot be sent, so relays can count the loss.
                    lease.number += 1
                    if self.broker.connected:
                        with contextlib.suppress(*BROKER_ERRORS):
                            await self.broker.publish(subject, lease.number, message.binary)
                    await asyncio.sleep(0)  # lets other tasks run while this one catches up
                ending = {"next_sequence": subscriber.ring.end}
            except Exception as error:
                status, reason = classify_and_log(error)
                ending = {"status": status, "message": reason}
            with contextlib.suppress(*BROKER_ERRORS):
                payload = json.dumps(ending).encode()
                await self.broker.client.publish(subject, payload, headers={END_HEADER: "1"})
        finally:
            subscriber.close()
            del self._leases[key]
