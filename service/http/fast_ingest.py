"""Reads a sender's binary websocket messages from the socket straight into their own memory.

This is a faster path under the ingest websocket. The websockets library copies each byte four more
times, and holds the GIL meanwhile. The library still gets everything else: control frames, text,
fragments, and whatever is too large or breaks the protocol.

With 32 chirp frames (786 kB) in a message, the service needs 9 to 24 % more CPU time per frame
without this module. With one frame in a message there is no gain. tests/benchmarks/bench_ingest.py
measures both.

In the rest of this file, a "frame" is a websocket frame (RFC 6455, section 5.2), laid out as::

    byte 0      the FIN bit (last fragment), three reserved bits, and the opcode
    byte 1      the MASK bit, and the payload's length; 126 or 127 means that the length follows
    0, 2 or 8   bytes of that longer length, big-endian
    0 or 4      bytes of mask, which a client must send
    the payload, XORed with the repeated mask

This module relies on the internals of uvicorn and websockets, so ``server.websocket_protocol``
imports it only under the releases that it was tested with. It all runs on the event loop.
"""

from __future__ import annotations

import asyncio
from typing import Any

import numpy as np
from numpy.typing import NDArray
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets.frames import Frame, Opcode, apply_mask  # type: ignore[attr-defined]
from websockets.protocol import State

# The bits of a frame's first two bytes. Every control frame's opcode has the bit _CONTROL.
_FINAL, _CONTROL, _MASKED, _LENGTH = 0x80, 0x08, 0x80, 0x7F
_WHOLE_BINARY = _FINAL | Opcode.BINARY
_LENGTH_BYTES = {126: 2, 127: 8}
_FIXED_HEADER_BYTES = 2
_MASK_BYTES = 4
# A large payload is unmasked as 64-bit words, each of which takes the mask twice.
_WORD_BYTES = 8
# Small messages are read this much at a time, and those of one read are processed as one batch. A
# quarter of it made messages of one frame cost 1.4 times as much.
_AHEAD_BYTES = 256 << 10


class FastIngestProtocol(WebSocketsSansIOProtocol):
    """Uvicorn's protocol, which hands an accepted ingest socket to a direct reader."""

    _reads = 0
    """How often data has come from the socket. The handshake's request is the first time."""

    def data_received(self, data: bytes) -> None:
        self._reads += 1
        super().data_received(data)

    async def send(self, message: Any) -> None:
        await super().send(message)
        if message["type"] != "websocket.accept" or not self.scope["path"].endswith("/ingest"):
            return
        # If more than the request has been read, the library may hold half a frame, and must keep
        # the socket. Under TLS there is nothing to gain, since decryption copies the bytes anyway.
        if self._reads == 1 and self.scheme == "ws" and not self.transport.is_closing():
            self.transport.set_protocol(DirectFrameReader(self))


class DirectFrameReader(asyncio.BufferedProtocol):
    """Parses the frames on an ingest socket, in place of uvicorn's protocol.

    Reads normally go to a read-ahead buffer, where small messages are unmasked whole. When a binary
    message does not end in that buffer, it gets an array of its own, and further reads go straight
    into that array. The bytes of any other frame are forwarded to uvicorn's protocol.
    """

    def __init__(self, protocol: WebSocketsSansIOProtocol) -> None:
        self._protocol = protocol
        self._ahead = memoryview(bytearray(_AHEAD_BYTES))
        self._header_bytes_held = 0
        """The bytes of an incomplete header that the last read left at the start of ``_ahead``."""
        self._bytes_to_forward = 0
        """The bytes still to come of a frame that goes to the library."""
        self._fragmented = False
        """Whether the library is in the middle of a fragmented message."""
        self._message: NDArray[np.uint8] | None = None
        """The large message that is being read. It has ``_filled`` of its ``_size`` bytes."""
        self._size = self._filled = 0
        self._mask = b""

    def get_buffer(self, sizehint: int) -> memoryview:
        if self._message is None:
            return self._ahead[self._header_bytes_held :]
        return self._message.data[self._filled : self._size]

    def buffer_updated(self, nbytes: int) -> None:
        if self._message is not None:
            self._filled += nbytes
            if self._filled == self._size:
                self._end_message(self._message)
            return
        data = self._ahead[: self._header_bytes_held + nbytes]
        while data and (used := self._consume(data)):
            data = data[used:]
        self._header_bytes_held = len(data)
        self._ahead[: self._header_bytes_held] = data

    def _consume(self, data: memoryview) -> int:
        """Handle at most one frame from the start of ``data``, and return the bytes that it used.

        The result is 0 if the data end within a header.
        """
        if not self._bytes_to_forward:
            if len(data) < _FIXED_HEADER_BYTES:
                return 0
            first, masked, size = data[0], data[1] & _MASKED, data[1] & _LENGTH
            mask_at = _FIXED_HEADER_BYTES + _LENGTH_BYTES.get(size, 0)
            start = mask_at + _MASK_BYTES if masked else mask_at
            if len(data) < start:
                return 0
            if mask_at > _FIXED_HEADER_BYTES:
                size = int.from_bytes(data[_FIXED_HEADER_BYTES:mask_at])
            if first == _WHOLE_BINARY and masked and self._can_read_directly(size):
                mask = bytes(data[mask_at:start])
                return start + self._begin_message(size, mask, data[start:][:size])
            if not first & _CONTROL:
                self._fragmented = not first & _FINAL
            self._bytes_to_forward = start + size
        part = data[: self._bytes_to_forward]
        self._bytes_to_forward -= len(part)
        if not self._protocol.transport.is_closing():
            self._protocol.data_received(bytes(part))
        return len(part)

    def _can_read_directly(self, size: int) -> bool:
        """Return whether a binary message of this size is one that the library would accept."""
        protocol = self._protocol
        fits = size <= protocol.config.ws_max_size
        return fits and not self._fragmented and protocol.conn.state is State.OPEN

    def _begin_message(self, size: int, mask: bytes, part: memoryview) -> int:
        """Take the first ``part`` of a payload of ``size`` bytes, and return the part's length."""
        if len(part) == size:
            # NumPy would release the GIL, which costs more than unmasking so small a message.
            self._deliver(apply_mask(part, mask))
        else:
            self._size, self._filled, self._mask = size, len(part), mask
            padding = -size % _WORD_BYTES  # up to a whole number of words
            self._message = np.empty(size + padding, np.uint8)
            self._message.data[: len(part)] = part
        return len(part)

    def _end_message(self, message: NDArray[np.uint8]) -> None:
        """Unmask a complete large message in place, and deliver it."""
        self._message = None
        words = message.view(np.uint64)
        np.bitwise_xor(words, np.frombuffer(2 * self._mask, np.uint64), out=words)
        self._deliver(message.data[: self._size].toreadonly())

    def _deliver(self, message: Any) -> None:
        """Hand an unmasked payload to uvicorn, as the library does with a frame that it parsed."""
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
