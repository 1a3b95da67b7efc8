"""Helpers for opening, using and closing a websocket, shared by the stream and ingest sockets.

A browser cannot see why a handshake was refused. So a refusal accepts the socket first, sends an
``error`` message, and closes with a code and a reason that a page can read. Everything here runs on
the event loop.
"""

from __future__ import annotations

import asyncio
import contextlib
import json
from collections.abc import AsyncIterator, Awaitable, Coroutine
from typing import Any, TypeVar

from starlette.websockets import WebSocket, WebSocketDisconnect, WebSocketState

from .errors import classify_and_log, problem

SUBPROTOCOL = "sinclair.v1"
# How long a refusal may take to send. It is a chosen wait: enough for a slow link, while a peer
# that has stalled does not keep its socket for long.
_CLOSE_S = 5.0
# RFC 6455, section 7.4, leaves the close codes from 4000 to applications. A refusal closes with
# 4000 plus its HTTP status, except that all invalid input (422) gives 4400, and a bug (500) gives
# the RFC's own code for an internal error.
_FIRST_PRIVATE_CODE = 4000
_SPECIAL_CODES = {422: 4400, 500: 1011}
# A close frame holds 125 bytes, two of which are the code (RFC 6455, section 5.5).
_MOST_REASON_BYTES = 120

T = TypeVar("T")


async def while_open(call: Awaitable[T]) -> T:
    """Await one call on a websocket, and raise ``WebSocketDisconnect`` if the socket has closed.

    After the peer or a missed ping has closed a socket, the server raises ``OSError`` or
    ``RuntimeError``. Only here can those be told from a fault in our own code.
    """
    try:
        return await call
    except (OSError, RuntimeError) as error:
        raise WebSocketDisconnect from error


async def accept(socket: WebSocket) -> None:
    """Accept the socket, and agree to Sinclair's subprotocol if the client offered it."""
    offered = SUBPROTOCOL in socket.scope["subprotocols"]
    await while_open(socket.accept(SUBPROTOCOL if offered else None))


async def send_json(socket: WebSocket, kind: str, **fields: Any) -> None:
    """Send a text message that holds the fields, with ``kind`` as its ``type``."""
    await while_open(socket.send_text(json.dumps({"type": kind, **fields})))


async def refuse(socket: WebSocket, status: int, message: str) -> None:
    """Send an ``error`` message, and close the socket with the code for that HTTP status."""
    code = _SPECIAL_CODES.get(status, _FIRST_PRIVATE_CODE + status)
    with contextlib.suppress(WebSocketDisconnect, TimeoutError):
        async with asyncio.timeout(_CLOSE_S):
            if socket.application_state is WebSocketState.CONNECTING:
                await accept(socket)
            await send_json(socket, "error", **problem(status, message))
            reason = message.encode(errors="replace")[:_MOST_REASON_BYTES].decode(errors="ignore")
            await while_open(socket.close(code, reason))


@contextlib.asynccontextmanager
async def refusing_on_error(socket: WebSocket) -> AsyncIterator[None]:
    """Close the socket with the reason if its work fails, and log a bug with its traceback."""
    try:
        yield
    except WebSocketDisconnect:
        pass
    except Exception as error:
        await refuse(socket, *classify_and_log(error))


async def first_of(*work: Coroutine[Any, Any, None]) -> None:
    """Run the coroutines until one ends. Then cancel the others, and raise what it raised."""
    tasks = [asyncio.create_task(part) for part in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    done.pop().result()
