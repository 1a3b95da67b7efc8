"""The stream websocket, as a radar's own service and a relay both serve it."""

from __future__ import annotations

import asyncio
import contextlib
import time
from collections.abc import Mapping
from typing import Any, Protocol

from starlette.responses import Response
from starlette.websockets import WebSocket

from ..core.errors import ConflictError
from ..core.schema import validate
from ..live.streaming.broadcast import Subscription
from ..live.streaming.fair_share import CpuBudget
from ..live.streaming.messages import EncodedMessage, as_json
from ..live.streaming.ring import Subscriber
from ..store import Principal, Role
from .sockets import accept, first_of, refusing_on_error, tell, while_open

NEXT_S = 8
_LONGEST_SEND_S = 0.002
"""A longer one was waiting for its client, while the loop did other work."""


class StreamProvider(Protocol):
    duties: Mapping[Role, CpuBudget]
    """The share of the event loop that each role's streams may take, where radars need the rest."""

    async def subscribe(
        self, radar_id: str, subscription: Subscription, who: Principal
    ) -> Subscriber: ...

    def status(self, radar_id: str) -> dict[str, Any]:
        """As ``GET /v1/radars/{id}`` gives it."""


async def serve_stream(socket: WebSocket, streams: StreamProvider, radar_id: str) -> None:
    async with refusing_on_error(socket):
        subscription = validate(Subscription, dict(socket.query_params), "the query")
        who = socket.state.principal
        subscriber = await streams.subscribe(radar_id, subscription, who)
        privileged = who.role == "operator" and subscriber.lossless
        duty = None if privileged else streams.duties.get(who.role)
        with contextlib.closing(subscriber):
            await accept(socket)
            if subscription.status:
                run = streams.status(radar_id)["run"]
                await tell(socket, "hello", run=run, next_sequence=subscriber.joined_at)
            work = [_listen(socket), _send(socket, subscriber, subscription, duty)]
            if subscription.status:
                work.append(_report(socket, streams, radar_id))
            await first_of(*work)


async def next_message(
    streams: StreamProvider, radar_id: str, subscription: Subscription, who: Principal
) -> Response:
    """One message of a stream, for clients that have no websockets."""
    with contextlib.closing(await streams.subscribe(radar_id, subscription, who)) as subscriber:
        try:
            message = await asyncio.wait_for(subscriber.next(), NEXT_S)
        except TimeoutError:
            raise ConflictError(f"the radar gave no result within {NEXT_S} s") from None
    if message is None:
        raise ConflictError("the source has ended")
    if subscription.encoding == "json":
        return Response(await asyncio.to_thread(as_json, message), media_type="application/json")
    return Response(message.binary, media_type="application/octet-stream")


async def _listen(socket: WebSocket) -> None:
    """The server reads pongs and closes only while somebody is receiving."""
    while (await while_open(socket.receive()))["type"] != "websocket.disconnect":  # noqa: ASYNC110
        await asyncio.sleep(0.01)  # nothing is expected, so a flood is read slowly


async def _send(
    socket: WebSocket, subscriber: Subscriber, subscription: Subscription, duty: CpuBudget | None
) -> None:
    while (message := await subscriber.next()) is not None:
        if subscription.encoding == "json":
            text, spent_s = await asyncio.to_thread(_timed_json, message)
            sending = while_open(socket.send_text(text))
        else:
            sending, spent_s = while_open(socket.send_bytes(message.binary)), 0.0
        wait_s = 0.0
        if duty is None:
            await sending
        else:
            began_s = time.thread_time()
            await sending
            duty.charge(spent_s + min(time.thread_time() - began_s, _LONGEST_SEND_S))
            wait_s = duty.wait_s
        if wait_s or subscriber.cursor < subscriber.ring.head:
            await asyncio.sleep(wait_s)  # even none lets others pass a client that is catching up
    await tell(socket, "end", dropped=subscriber.missed_at_end)
    await while_open(socket.close(1000, "the source has ended"))


def _timed_json(message: EncodedMessage) -> tuple[str, float]:
    began_s = time.thread_time()
    return as_json(message), time.thread_time() - began_s


async def _report(socket: WebSocket, streams: StreamProvider, radar_id: str) -> None:
    while True:
        await tell(socket, "status", radar=streams.status(radar_id))
        await asyncio.sleep(1)
