"""A radar's side: announce, publish what relays ask for, and answer their reads.

It is a client of the radar's rings like any other, so a broker that is down or slow costs the
radar nothing.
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
from .broker import ANNOUNCE_S, BROKEN, LEASE_S, Announcement, Broker, StreamRequest
from .reads import ReadResponder

END = "Sinclair-End"
_RELAYS = Principal("(relays)", "viewer")


@dataclass
class _Lease:
    subscriber: Subscriber
    until_s: float = 0.0
    task: asyncio.Task[None] | None = None
    number: int = 0


async def _next(lease: _Lease) -> EncodedMessage | None:
    """A broker that is too slow costs the relays messages, which they count; not their streams."""
    subscriber = lease.subscriber
    while True:
        try:
            return await subscriber.next()
        except OverrunError:
            head = subscriber.ring.head
            lease.number += head - subscriber.cursor
            subscriber.cursor = head


class NodePublisher:
    def __init__(self, service: RadarService, config: NatsConfig) -> None:
        self.broker = Broker(config, self._tell)
        self._service = service
        self._streams = ServiceStreams(service)
        self._reads = ReadResponder(service, self.broker)
        self._leases: dict[str, _Lease] = {}
        # The name outlives a restart, so that relays see the same node and not a rival.
        state = RadarState(service.database, "")
        self._name = state.get("node") or secrets.token_hex(8)
        state.set("node", self._name)

    async def run(self) -> None:
        await self.broker.keep(self._session)

    def _tell(self, connected: bool) -> None:
        told = "connected to NATS" if connected else "NATS is out of reach, so relays get nothing"
        for radar in self._service.controllers:
            self._service.events.emit(radar, "info" if connected else "warning", "broker", told)

    async def _session(self) -> None:
        broker = self.broker
        await broker.client.subscribe(broker.subject(self._name, "watch"), cb=self._watch)
        await broker.client.subscribe(broker.subject(self._name, "read"), cb=self._reads.answer)
        for number in itertools.count():
            if broker.client.is_closed:
                return
            for lease in self._leases.values():
                if lease.task is not None and time.monotonic() > lease.until_s:
                    lease.task.cancel()
            if broker.connected:
                with contextlib.suppress(*BROKEN):
                    async with asyncio.timeout(LEASE_S):
                        announcement = await asyncio.to_thread(self._announcement)
                        subject = broker.subject(self._name, "announce")
                        await broker.publish(subject, number, announcement)
            await asyncio.sleep(ANNOUNCE_S)

    def _announcement(self) -> bytes:
        said = Announcement(radars=self._streams.radars(), tokens=self._service.tokens.by_digest())
        return said.model_dump_json().encode()

    async def _watch(self, request: Msg) -> None:
        answer: dict[str, object]
        name = "the relay's request"
        try:
            watch = validate(StreamRequest, parse_json(decode(request.data, name), name), name)
            if (lease := self._leases.get(watch.key)) is None:
                lease = _Lease(
                    await self._streams.subscribe(watch.radar, watch.subscription, _RELAYS)
                )
                self._leases[watch.key] = lease
                lease.task = asyncio.create_task(self._pump(watch.key, lease))
            lease.until_s = time.monotonic() + LEASE_S
            answer = {"next_sequence": lease.subscriber.expected or lease.subscriber.joined_at}
        except Exception as error:
            status, message = classify_and_log(error)
            answer = {"status": status, "message": message}
        await self.broker.client.publish(request.reply, json.dumps(answer).encode())

    async def _pump(self, key: str, lease: _Lease) -> None:
        subject = self.broker.subject(self._name, "data", key)
        subscriber = lease.subscriber
        try:
            ending: dict[str, object]
            try:
                while (message := await _next(lease)) is not None:
                    # A number is spent even on what cannot be sent, so relays can count the loss.
                    lease.number += 1
                    if self.broker.connected:
                        with contextlib.suppress(*BROKEN):
                            await self.broker.publish(subject, lease.number, message.binary)
                    await asyncio.sleep(0)
                ending = {"next_sequence": subscriber.ring.end}
            except Exception as error:
                status, told = classify_and_log(error)
                ending = {"status": status, "message": told}
            with contextlib.suppress(*BROKEN):
                payload = json.dumps(ending).encode()
                await self.broker.client.publish(subject, payload, headers={END: "1"})
        finally:
            subscriber.close()
            del self._leases[key]
