"""A subscription that outlives its connections, and accounts for every frame."""

from __future__ import annotations

import asyncio
import json
import time
from collections.abc import AsyncIterator
from typing import Any, Self

from websockets.asyncio.client import ClientConnection
from websockets.exceptions import ConnectionClosed

from . import wire
from .connection import Connection, DataLossError, route, socket_refusal
from .message import Message

_SILENCE_S = 20.0  # the service sends its status every second


class AsyncStream:
    """Iterate over it for messages. It ends when the radar's source does."""

    def __init__(self, connection: Connection, radar: str, options: dict[str, Any]) -> None:
        self.status: dict[str, Any] | None = None
        """The radar's status, as of the last message read."""
        self.dropped = 0
        """All the frames missed so far; at the end, those after the last message too."""
        self._connection, self._path = connection, route("radars", radar, "stream")
        self._options = options | {"encoding": "binary", "status": True}
        self._run: str | None = self._options.pop("run", None)
        self._next: int | None = self._options.pop("from_sequence", None)
        self._lossless = options.get("mode") == "lossless"
        self._resuming = self._next is not None
        self._socket: ClientConnection | None = None
        self._broken: Exception | None = None
        self._connecting: asyncio.Task[ClientConnection] | None = None
        self._silent_s = 0.0
        self._counting = self._restarted = self._ended = self._entered = False

    async def receive(self, timeout_s: float | None = None) -> Message | None:
        """The next message, or None at the end. ``TimeoutError`` leaves the stream usable."""
        async with asyncio.timeout(timeout_s):
            try:
                while not self._ended:
                    if (message := await self._step()) is not None:
                        return message
            except DataLossError:
                self._resuming, self._counting = False, True
                raise
        return None

    async def open(self) -> None:
        """Subscribe now, rather than at the first read. A failure here is not retried."""
        if self._broken is None and not self._ended:
            await self._connected()

    async def close(self) -> None:
        self._ended = True
        if self._connecting is not None:
            self._connecting.cancel()
            await asyncio.gather(self._connecting, return_exceptions=True)
        self._drop()

    async def __aenter__(self) -> Self:
        await self.open()
        self._entered = True
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def __aiter__(self) -> AsyncIterator[Message]:
        try:
            while (message := await self.receive()) is not None:
                yield message
        except GeneratorExit:
            if not self._entered:  # a loop that was left by break has nobody else to close it
                await self.close()
            raise

    async def _connect(self) -> ClientConnection:
        resume = {"from_sequence": self._next, "run": self._run} if self._resuming else {}
        # No pings: they would go unanswered behind the messages that a slow reader has left.
        socket, hello = await self._connection.open(
            self._path, self._options | resume, ping_interval=None, max_queue=4
        )
        if self._run not in (None, hello["run"]):
            self._restarted, self._counting = True, False
        if not self._counting:
            self._next = hello["next_sequence"]
        self._run, self._resuming = hello["run"], self._lossless
        self._socket, self._broken, self._silent_s = socket, None, 0.0
        return socket

    async def _connected(self) -> ClientConnection:
        """Connecting goes on past a reader's timeout, which may be shorter than it takes."""
        if self._connecting is None:
            if self._socket is not None:
                return self._socket
            self._connecting = asyncio.create_task(
                self._connect()
                if self._broken is None
                else self._connection.reopen(self._connect, self._broken)
            )
        connecting = self._connecting
        await asyncio.wait([connecting])
        self._connecting = None
        return connecting.result()

    async def _step(self) -> Message | None:
        socket, started_s = await self._connected(), time.monotonic()
        try:
            async with asyncio.timeout(_SILENCE_S - self._silent_s):
                received = await socket.recv()
        except (ConnectionClosed, TimeoutError) as error:
            self._drop(error)
            return None
        finally:
            self._silent_s += time.monotonic() - started_s
        self._silent_s = 0.0
        if isinstance(received, str):
            await self._heed(json.loads(received))
            return None
        header, data = wire.decode(received)
        if self._counting and self._next is not None:
            header["dropped"] = max(0, header["sequence"] - self._next)
        message = Message(data, header, self._restarted)
        self._next, self._counting, self._restarted = message.sequence + message.frames, True, False
        self.dropped += message.dropped
        return message

    async def _heed(self, notice: dict[str, Any]) -> None:
        if notice["type"] == "status":
            self.status = notice["radar"]
        elif notice["type"] == "end":
            self.dropped += notice["dropped"]
            await self.close()
        elif notice["type"] == "error":
            error = socket_refusal(notice)
            self._drop(error)
            if error.status not in (429, 503):
                raise error

    def _drop(self, cause: Exception | None = None) -> None:
        # A closing handshake would have to wait behind every message that is on its way.
        if self._socket is not None:
            self._socket.transport.abort()
        self._socket, self._broken = None, cause
