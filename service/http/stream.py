"""The stream websocket, as a radar's own service and a relay both serve it."""

from __future__ import annotations

import asyncio
import contextlib
from typing import Any, Protocol

from starlette.responses import Response
from starlette.websockets import WebSocket

from ..errors import ConflictError, InputError
from ..live.broadcast import Subscription
from ..live.messages import as_json
from ..live.ring import Subscriber
from ..schema import validate
from .errors import classify
from .sockets import GONE, accept, first_of, refuse, tell

NEXT_S = 8


class Streams(Protocol):
    async def subscribe(self, radar_id: str, subscription: Subscription) -> Subscriber: ...

    def status(self, radar_id: str) -> dict[str, Any]:
        """As ``GET /v1/radars/{id}`` gives it."""


async def serve_stream(socket: WebSocket, streams: Streams, radar_id: str) -> None:
    try:
        subscription = validate(Subscription, dict(socket.query_params), "the query")
        subscriber = await streams.subscribe(radar_id, subscription)
        with contextlib.closing(subscriber), contextlib.suppress(*GONE):
            await accept(socket)
            if subscription.status:
                run = streams.status(radar_id)["run"]
                await tell(socket, "hello", run=run, next_sequence=subscriber.joined_at)
            work = [_listen(socket), _send(socket, subscriber, subscription)]
            if subscription.status:
                work.append(_report(socket, streams, radar_id))
            await first_of(*work)
    except InputError as error:
        await refuse(socket, *classify(error))


async def next_message(streams: Streams, radar_id: str, subscription: Subscription) -> Response:
    """One message of a stream, for clients that have no websockets."""
    with contextlib.closing(await streams.subscribe(radar_id, subscription)) as subscriber:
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
    while (await socket.receive())["type"] != "websocket.disconnect":  # noqa: ASYNC110
        await asyncio.sleep(0.01)  # nothing is expected, so a flood is read slowly


async def _send(socket: WebSocket, subscriber: Subscriber, subscription: Subscription) -> None:
    while (message := await subscriber.next()) is not None:
        if subscription.encoding == "json":
            await socket.send_text(await asyncio.to_thread(as_json, message))
        else:
            await socket.send_bytes(message.binary)
        if subscriber.cursor < subscriber.ring.head:
            await asyncio.sleep(0)  # a client that is catching up must not hog the loop
    await tell(socket, "end", dropped=subscriber.missed_at_end)
    await socket.close(1000, "the source has ended")


async def _report(socket: WebSocket, streams: Streams, radar_id: str) -> None:
    while True:
        await tell(socket, "status", radar=streams.status(radar_id))
        await asyncio.sleep(1)
