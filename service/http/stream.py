"""The stream websocket, which sends one product's messages to one client.

A radar's own service and a relay both serve it, each through its own :class:`StreamProvider`. The
messages are already encoded, in a ring that all the stream's clients share, so the work here is
only to send them. It runs on the event loop, apart from the slow conversion to JSON.
"""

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
from .sockets import accept, first_of, refusing_on_error, send_json, while_open

# How long ``GET .../next`` waits for a message. It is a chosen wait, which the manual states: a
# longer one would serve slower products, but would hold a request to a silent radar for longer.
_NEXT_TIMEOUT_S = 8
# The most CPU time that one send is charged, a chosen limit. A send that seems to take longer was
# waiting for its client, while the event loop did other work on the same thread.
_LONGEST_SEND_S = 0.002
# A client has nothing to send us, so a flood from one is read at only 100 messages a second.
_RECEIVE_PAUSE_S = 0.01
# The manual promises a status message once a second.
_STATUS_EVERY_S = 1
_NORMAL_CLOSURE = 1000  # RFC 6455, section 7.4.1


class StreamProvider(Protocol):
    """Where streams come from: the service's own radars, or the nodes that a relay hears."""

    loop_budgets: Mapping[Role, CpuBudget]
    """The share of the event loop that each role's streams may take, where radars need the rest."""

    async def subscribe(
        self, radar_id: str, subscription: Subscription, principal: Principal
    ) -> Subscriber:
        """Join the stream that the subscription asks for. The caller must close the subscriber."""

    def status(self, radar_id: str) -> dict[str, Any]:
        """Return the radar's status, as ``GET /v1/radars/{id}`` gives it."""


async def serve_stream(socket: WebSocket, streams: StreamProvider, radar_id: str) -> None:
    """Send the stream that the socket's query asks for, until the client or the source ends."""
    async with refusing_on_error(socket):
        subscription = validate(Subscription, dict(socket.query_params), "the query")
        principal = socket.state.principal
        subscriber = await streams.subscribe(radar_id, subscription, principal)
        privileged = principal.role == "operator" and subscriber.lossless
        budget = None if privileged else streams.loop_budgets.get(principal.role)
        with contextlib.closing(subscriber):
            await accept(socket)
            if subscription.status:
                run = streams.status(radar_id)["run"]
                await send_json(socket, "hello", run=run, next_sequence=subscriber.joined_at)
            work = [
                _receive_until_closed(socket),
                _send_messages(socket, subscriber, subscription, budget),
            ]
            if subscription.status:
                work.append(_send_statuses(socket, streams, radar_id))
            await first_of(*work)


async def next_message(
    streams: StreamProvider, radar_id: str, subscription: Subscription, principal: Principal
) -> Response:
    """Return one message of a stream as an HTTP response, for clients without websockets."""
    with contextlib.closing(
        await streams.subscribe(radar_id, subscription, principal)
    ) as subscriber:
        try:
            message = await asyncio.wait_for(subscriber.next(), _NEXT_TIMEOUT_S)
        except TimeoutError:
            raise ConflictError(f"the radar gave no result within {_NEXT_TIMEOUT_S} s") from None
    if message is None:
        raise ConflictError("the source has ended")
    if subscription.encoding == "json":
        return Response(await asyncio.to_thread(as_json, message), media_type="application/json")
    return Response(message.binary, media_type="application/octet-stream")


async def _receive_until_closed(socket: WebSocket) -> None:
    """Discard what the client sends. Uvicorn reads pongs and closes only while we receive."""
    while (await while_open(socket.receive()))["type"] != "websocket.disconnect":  # noqa: ASYNC110
        await asyncio.sleep(_RECEIVE_PAUSE_S)


async def _send_messages(
    socket: WebSocket, subscriber: Subscriber, subscription: Subscription, budget: CpuBudget | None
) -> None:
    """Send the subscriber's messages, and then ``end`` once the source has ended.

    The CPU time of each message is charged to ``budget``, and the stream pauses while that is
    overdrawn. An operator's lossless stream has no budget, and neither has a relay's stream.
    """
    while (message := await subscriber.next()) is not None:
        if subscription.encoding == "json":
            text, spent_s = await asyncio.to_thread(_timed_json, message)
            sending = while_open(socket.send_text(text))
        else:
            sending, spent_s = while_open(socket.send_bytes(message.binary)), 0.0
        wait_s = 0.0
        if budget is None:
            await sending
        else:
            began_s = time.thread_time()
            await sending
            budget.charge(spent_s + min(time.thread_time() - began_s, _LONGEST_SEND_S))
            wait_s = budget.wait_s
        if wait_s or subscriber.cursor < subscriber.ring.head:
            # Even a sleep of zero lets other tasks run while this client catches up.
            await asyncio.sleep(wait_s)
    await send_json(socket, "end", dropped=subscriber.missed_at_end)
    await while_open(socket.close(_NORMAL_CLOSURE, "the source has ended"))


def _timed_json(message: EncodedMessage) -> tuple[str, float]:
    """Return the message as JSON, and the CPU seconds that the conversion took."""
    began_s = time.thread_time()
    return as_json(message), time.thread_time() - began_s


async def _send_statuses(socket: WebSocket, streams: StreamProvider, radar_id: str) -> None:
    while True:
        await send_json(socket, "status", radar=streams.status(radar_id))
        await asyncio.sleep(_STATUS_EVERY_S)
