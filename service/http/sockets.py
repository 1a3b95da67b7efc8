"""Opening and closing a websocket, with a reason that a browser can read."""

from __future__ import annotations

import asyncio
import contextlib
import json
from collections.abc import AsyncIterator, Awaitable, Coroutine
from typing import Any, TypeVar

from starlette.websockets import WebSocket, WebSocketDisconnect, WebSocketState

from .errors import classify_and_log, problem

SUBPROTOCOL = "sinclair.v1"
_CLOSE_S = 5.0
_INTERNAL_ERROR = 1011  # RFC 6455, section 7.4.1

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
    offered = SUBPROTOCOL in socket.scope["subprotocols"]
    await while_open(socket.accept(SUBPROTOCOL if offered else None))


async def tell(socket: WebSocket, kind: str, **fields: Any) -> None:
    await while_open(socket.send_text(json.dumps({"type": kind, **fields})))


async def refuse(socket: WebSocket, status: int, message: str) -> None:
    """Say why, then close with 4000 plus the HTTP status, or with 1011 for an internal error.

    A stalled peer is not waited for.
    """
    code = {422: 4400, 500: _INTERNAL_ERROR}.get(status, 4000 + status)
    with contextlib.suppress(WebSocketDisconnect, TimeoutError):
        async with asyncio.timeout(_CLOSE_S):
            if socket.application_state is WebSocketState.CONNECTING:
                await accept(socket)
            await tell(socket, "error", **problem(status, message))
            reason = message.encode(errors="replace")[:120].decode(errors="ignore")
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
    """Run all until one ends, then cancel the rest and raise what that one raised."""
    tasks = [asyncio.create_task(part) for part in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    done.pop().result()
