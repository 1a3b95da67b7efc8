"""A sender's binary messages, read from the socket straight into their own memory.

The websockets library copies each byte four more times, and holds the GIL meanwhile. It still
gets all else: control frames, text, fragments, and whatever is too large or breaks the protocol.

With 32 chirp frames (786 kB) in a message, the service needs 9 to 24 % more CPU time per frame
without this module. With one frame in a message there is no gain. tests/benchmarks/bench_ingest.py
measures both.

This module relies on the internals of uvicorn and websockets, so ``server.websocket_protocol``
imports it only under the releases that it was tested with.
"""

from __future__ import annotations

import asyncio
from typing import Any

import numpy as np
from numpy.typing import NDArray
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets.frames import Frame, Opcode, apply_mask  # type: ignore[attr-defined]
from websockets.protocol import State

# A frame's first two bytes (RFC 6455, section 5.2).
_FINAL, _CONTROL, _MASKED, _LENGTH = 0x80, 0x08, 0x80, 0x7F
_WHOLE_BINARY = _FINAL | Opcode.BINARY
_LENGTH_BYTES = {126: 2, 127: 8}
_MASK_BYTES = 4
_WORD = 8
# Small messages are read this much at a time, and those of one read are processed as one batch. A
# quarter of it made messages of one frame cost 1.4 times as much.
_AHEAD_BYTES = 256 << 10


class FastIngestProtocol(WebSocketsSansIOProtocol):
    """Uvicorn's protocol, which hands an accepted ingest socket to a direct reader."""

    _reads = 0

    def data_received(self, data: bytes) -> None:
        self._reads += 1
        super().data_received(data)

    async def send(self, message: Any) -> None:
        await super().send(message)
        if message["type"] != "websocket.accept" or not self.scope["path"].endswith("/ingest"):
            return
        # After more than the request, the library may hold half a frame. TLS copies anyway.
        if self._reads == 1 and self.scheme == "ws" and not self.transport.is_closing():
            self.transport.set_protocol(DirectFrameReader(self))


class DirectFrameReader(asyncio.BufferedProtocol):
    def __init__(self, protocol: WebSocketsSansIOProtocol) -> None:
        self._protocol = protocol
        self._ahead = memoryview(bytearray(_AHEAD_BYTES))
        self._held = 0
        """The bytes in it: less than a frame's header, between reads."""
        self._passing = 0
        """The rest of a frame that goes to the library."""
        self._fragmented = False
        self._message: NDArray[np.uint8] | None = None
        self._size = self._filled = 0
        self._mask = b""

    def get_buffer(self, sizehint: int) -> memoryview:
        if self._message is None:
            return self._ahead[self._held :]
        return self._message.data[self._filled : self._size]

    def buffer_updated(self, nbytes: int) -> None:
        if self._message is not None:
            self._filled += nbytes
            if self._filled == self._size:
                self._end(self._message)
            return
        data = self._ahead[: self._held + nbytes]
        while data and (taken := self._take(data)):
            data = data[taken:]
        self._held = len(data)
        self._ahead[: self._held] = data

    def _take(self, data: memoryview) -> int:
        """How many bytes it has used: none if they end within a header."""
        if not self._passing:
            if len(data) < 2:
                return 0
            first, masked, size = data[0], data[1] & _MASKED, data[1] & _LENGTH
            mask_at = 2 + _LENGTH_BYTES.get(size, 0)
            if len(data) < (start := mask_at + _MASK_BYTES * bool(masked)):
                return 0
            size = int.from_bytes(data[2:mask_at]) if mask_at > 2 else size
            if first == _WHOLE_BINARY and masked and self._may_take(size):
                return start + self._begin(size, bytes(data[mask_at:start]), data[start:][:size])
            if not first & _CONTROL:
                self._fragmented = not first & _FINAL
            self._passing = start + size
        some = data[: self._passing]
        self._passing -= len(some)
        if not self._protocol.transport.is_closing():
            self._protocol.data_received(bytes(some))
        return len(some)

    def _may_take(self, size: int) -> bool:
        protocol = self._protocol
        fits = size <= protocol.config.ws_max_size
        return fits and not self._fragmented and protocol.conn.state is State.OPEN

    def _begin(self, size: int, mask: bytes, some: memoryview) -> int:
        if len(some) == size:  # too small to be worth letting go of the GIL
            self._deliver(apply_mask(some, mask))
        else:
            self._size, self._filled, self._mask = size, len(some), mask
            self._message = np.empty(size + -size % _WORD, np.uint8)
            self._message.data[: len(some)] = some
        return len(some)

    def _end(self, message: NDArray[np.uint8]) -> None:
        self._message, words = None, message.view(np.uint64)
        np.bitwise_xor(words, np.frombuffer(2 * self._mask, np.uint64), out=words)
        self._deliver(message.data[: self._size].toreadonly())

    def _deliver(self, message: Any) -> None:
        self._protocol.handle_bytes(Frame(Opcode.BINARY, message))

    def eof_received(self) -> None:
        self._protocol.eof_received()

    def connection_lost(self, exc: Exception | None) -> None:
        self._message = None
        self._protocol.connection_lost(exc)

    def pause_writing(self) -> None:
        self._protocol.pause_writing()

    def resume_writing(self) -> None:
        self._protocol.resume_writing()
