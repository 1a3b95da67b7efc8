"""A stream of one product that survives broken connections, and counts every frame it misses.

``AsyncClient.stream`` returns an AsyncStream, and ``blocking.py`` wraps one for ordinary code. The
service greets a new websocket with ``hello``. It then sends binary messages, and text notices of
the types ``status``, ``end`` and ``error``, as docs/api.md describes.

After a break, a ``lossless`` stream asks to resume at the next frame that it needs. A ``latest``
stream goes on from the present, and the gap shows as the next message's ``dropped``.
"""

from __future__ import annotations

import asyncio
import json
import time
from collections.abc import AsyncIterator
from http import HTTPStatus
from typing import Any, Self

from websockets.asyncio.client import ClientConnection
from websockets.exceptions import ConnectionClosed

from . import wire
from .connection import Connection, DataLossError, route, socket_refusal
from .message import Message

_SILENCE_S = 20.0
"""After this much waiting, a silent connection is taken for broken. The service sends its status
every second, so the value is a chosen margin for a slow link."""
_QUEUED_MESSAGES = 4
"""A chosen, short queue of unread messages, so that the service notices a slow reader soon."""


class AsyncStream:
    """An open stream of one product, which yields a :class:`Message` at each turn of ``async for``.

    The stream ends when the radar's source does. Get one from :meth:`AsyncClient.stream`.

    Parameters
    ----------
    connection : Connection
        The client's address, token and TLS settings.
    radar : str
        The radar's id.
    options : dict
        The stream's query parameters, with ``product`` among them.
    """

    def __init__(self, connection: Connection, radar: str, options: dict[str, Any]) -> None:
        self.status: dict[str, Any] | None = None
        """The radar's status, as of the last message read."""
        self.dropped = 0
        """How many frames were missed. At the end it includes those after the last message."""
        self._connection = connection
        self._path = route("radars", radar, "stream")
        self._options = options | {"encoding": "binary", "status": True}
        self._lossless = options.get("mode") == "lossless"
        # Where the reader is in the radar's frames.
        self._run: str | None = self._options.pop("run", None)
        self._next_sequence: int | None = self._options.pop("from_sequence", None)
        self._resuming = self._next_sequence is not None
        """Whether the next connection asks to start at ``_next_sequence``."""
        self._counting = False
        """Whether the next message's ``dropped`` is counted here, from ``_next_sequence``."""
        self._restarted = False
        """Whether the run has changed since the last message."""
        # The connection is open, being made, broken by an error, or not yet tried.
        self._socket: ClientConnection | None = None
        self._connecting: asyncio.Task[ClientConnection] | None = None
        self._broken: Exception | None = None
        self._silent_s = 0.0
        """How long reads have waited since anything came, summed over the reader's timeouts."""
        self._ended = False
        self._in_with_block = False

    async def receive(self, timeout_s: float | None = None) -> Message | None:
        """Wait for the next message.

        Parameters
        ----------
        timeout_s : float, optional
            The longest wait, in seconds. By default there is no limit.

        Returns
        -------
        Message or None
            None if the radar's source has ended, or the stream was closed.

        Raises
        ------
        TimeoutError
            If nothing came in time. The stream stays usable.
        DataLossError
            If a lossless stream cannot resume. The next read goes on from the present.
        ServiceError
            If the service refuses the stream.
        ConnectionError
            If a broken connection did not come back within the client's ``reconnect_s``.
        """
        async with asyncio.timeout(timeout_s):
            try:
                while not self._ended:
                    if (message := await self._read_one()) is not None:
                        return message
            except DataLossError:
                # The next read starts from the present, and counts the frames between as dropped.
                self._resuming = False
                self._counting = True
                raise
        return None

    async def open(self) -> None:
        """Subscribe at once, instead of at the first read. A failure here is not retried."""
        if self._broken is None and not self._ended:
            await self._connected()

    async def close(self) -> None:
        """End the stream, and discard any messages that are still on their way."""
        self._ended = True
        if self._connecting is not None:
            self._connecting.cancel()
            await asyncio.gather(self._connecting, return_exceptions=True)
        self._abort_socket()

    async def __aenter__(self) -> Self:
        await self.open()
        self._in_with_block = True
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def __aiter__(self) -> AsyncIterator[Message]:
        try:
            while (message := await self.receive()) is not None:
                yield message
        except GeneratorExit:
            if not self._in_with_block:  # after a break, nothing else would close the stream
                await self.close()
            raise

    async def _connect(self) -> ClientConnection:
        """Open the websocket, and learn from its greeting whether the service has restarted."""
        resume = {"from_sequence": self._next_sequence, "run": self._run} if self._resuming else {}
        # Pings are off, as their answers would wait behind the messages of a slow reader.
        socket, hello = await self._connection.open(
            self._path, self._options | resume, ping_interval=None, max_queue=_QUEUED_MESSAGES
        )
        if self._run not in (None, hello["run"]):
            self._restarted = True
            self._counting = False
        if not self._counting:
            self._next_sequence = hello["next_sequence"]
        self._run = hello["run"]
        self._resuming = self._lossless
        self._socket = socket
        self._broken = None
        self._silent_s = 0.0
        return socket

    async def _connected(self) -> ClientConnection:
        """Return the open socket, connecting first if there is none.

        Connecting is a task of its own, so that a reader's short timeout does not cancel it.
        """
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

    async def _read_one(self) -> Message | None:
        """Return the next data message, or None if a notice came or the connection broke."""
        socket = await self._connected()
        started_s = time.monotonic()
        try:
            async with asyncio.timeout(_SILENCE_S - self._silent_s):
                received = await socket.recv()
        except (ConnectionClosed, TimeoutError) as error:
            self._abort_socket(error)
            return None
        finally:
            self._silent_s += time.monotonic() - started_s
        self._silent_s = 0.0
        if isinstance(received, str):
            await self._handle_notice(json.loads(received))
            return None
        header, data = wire.decode(received)
        if self._counting and self._next_sequence is not None:
            header["dropped"] = max(0, header["sequence"] - self._next_sequence)
        message = Message(data, header, self._restarted)
        self._next_sequence = message.sequence + message.frames
        self._counting = True
        self._restarted = False
        self.dropped += message.dropped
        return message

    async def _handle_notice(self, notice: dict[str, Any]) -> None:
        """Act on a text message. After a temporary refusal, the next read reconnects."""
        if notice["type"] == "status":
            self.status = notice["radar"]
        elif notice["type"] == "end":
            self.dropped += notice["dropped"]
            await self.close()
        elif notice["type"] == "error":
            error = socket_refusal(notice)
            self._abort_socket(error)
            if error.status not in (HTTPStatus.TOO_MANY_REQUESTS, HTTPStatus.SERVICE_UNAVAILABLE):
                raise error

    def _abort_socket(self, cause: Exception | None = None) -> None:
        """Drop the socket. With a ``cause``, the next read tries to reconnect."""
        # A closing handshake would have to wait behind every message that is on its way.
        if self._socket is not None:
            self._socket.transport.abort()
        self._socket = None
        self._broken = cause
