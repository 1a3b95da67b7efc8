"""Opening and closing a websocket, with a reason that a browser can read."""

from __future__ import annotations

import asyncio
import contextlib
import json
from collections.abc import Coroutine
from typing import Any

from starlette.websockets import WebSocket, WebSocketDisconnect, WebSocketState

from .errors import problem

SUBPROTOCOL = "sinclair.v1"
_CLOSE_S = 5.0

# What the server raises when a socket is used after the peer, or a missed ping, closed it.
GONE = (WebSocketDisconnect, OSError, RuntimeError)


async def accept(socket: WebSocket) -> None:
    await socket.accept(SUBPROTOCOL if SUBPROTOCOL in socket.scope["subprotocols"] else None)


async def tell(socket: WebSocket, kind: str, **fields: Any) -> None:
    await socket.send_text(json.dumps({"type": kind, **fields}))


async def refuse(socket: WebSocket, status: int, message: str) -> None:
    """Say why, then close with 4000 plus the HTTP status. A stalled peer is not waited for."""
    with contextlib.suppress(*GONE):  # a timeout is an OSError
        async with asyncio.timeout(_CLOSE_S):
            if socket.application_state is WebSocketState.CONNECTING:
                await accept(socket)
            await tell(socket, "error", **problem(status, message))
            reason = message.encode(errors="replace")[:120].decode(errors="ignore")
            await socket.close(4000 + (400 if status == 422 else status), reason)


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
