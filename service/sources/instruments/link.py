"""Commands and replies: on a plain socket, in LeCroy's VICP frames, or through PyVISA."""

from __future__ import annotations

import contextlib
import re
import socket
import struct
from abc import ABC, abstractmethod
from typing import Any, Literal

from ...core.errors import InputError

VICP_PORT = 1861
VICP_HEADER = struct.Struct(">BBBxI")
"""Flags, version, the message's number and the count of bytes."""
VICP_DATA, VICP_END = 0x80, 0x01
MOST_REPLY_BYTES = 256 << 20

FaultCause = Literal["timeout", "short_reply", "bad_reply", "error", "setting", "lost"]

_HOST_AND_PORT = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([^\s:/\[\]]+)):(\d{1,5})", re.ASCII)
_BLOCK_START = re.compile(rb"[^#\n]{0,32}#")  # LeCroy puts a word before it
_PIECE_BYTES = 1 << 20


class InstrumentError(InputError):
    """An instrument did not do its part. ``event`` is the kind of event that it makes."""

    def __init__(self, cause: FaultCause, message: str) -> None:
        super().__init__(message)
        self.cause = cause
        self.event = f"instrument_{cause}"


def split_address(address: str) -> tuple[str, int]:
    found = _HOST_AND_PORT.fullmatch(address)
    if found is None or not 0 < int(found[3]) < 1 << 16:
        raise InputError(f'{address!r:.80} is not HOST:PORT, as in "192.0.2.7:5025"')
    return found[1] or found[2], int(found[3])


def is_visa(address: str) -> bool:
    return "::" in address and not address.startswith("[")


def connect(address: str, timeout_s: float, vicp: bool = False) -> Link:
    try:
        if is_visa(address):
            return VisaLink(address, timeout_s)
        return (VicpLink if vicp else SocketLink)(address, timeout_s)
    except OSError as error:
        raise InstrumentError("lost", f"cannot connect: {error.strerror or error}") from error


class Link(ABC):
    """A connection to an instrument.

    Close it after an :class:`InstrumentError`, since a late reply could answer the wrong question.
    """

    def __init__(self, timeout_s: float) -> None:
        self.timeout_s = timeout_s
        self._held = bytearray()
        self._asked = ""

    def write(self, command: str) -> None:
        self._asked = command
        try:
            self._send(command.encode() + b"\n")
        except OSError as error:
            raise self._lost() from error

    def ask(self, query: str, timeout_s: float | None = None) -> str:
        self.write(query)
        return self.line(timeout_s)

    def line(self, timeout_s: float | None = None) -> str:
        """The next line that has anything on it."""
        self._begin(timeout_s)
        searched = 0
        while (end := self._held.find(b"\n", searched)) < 0:
            searched = len(self._held)
            self._more(1, timeout_s)
        return self._take(end + 1).decode("latin-1").strip()

    def fetch(self, query: str, expected_bytes: int = 0) -> bytes | str:
        """The content of a binary block, or else the line of text that came."""
        self.write(query)
        self._begin(None)
        while (start := _BLOCK_START.match(self._held)) is None:
            if b"\n" in self._held or len(self._held) > 32:
                return self.line()
            self._more(1)
        self._take(start.end())
        parts = [self._block(expected_bytes)]
        # Some Tektronix models send each segment as a block of its own.
        while sum(map(len, parts)) < expected_bytes and self._goes_on():
            parts.append(self._block(0))
        return b"".join(parts)

    @abstractmethod
    def close(self) -> None:
        """Any thread may, to end a wait."""

    @abstractmethod
    def _send(self, data: bytes) -> None: ...

    @abstractmethod
    def _receive(self, wanted: int, timeout_s: float) -> bytes:
        """At least a byte, of the ``wanted`` that are due. Raises ``OSError`` if none comes."""

    def _block(self, expected_bytes: int) -> bytes:
        digits = self._take(1)
        count = self._take(int(digits)) if digits.isdigit() else b"?"
        # "#0" has no count.
        size = int(count) if count.isdigit() else 0 if count else expected_bytes
        if not size and not count.isdigit():
            raise InstrumentError("bad_reply", f"the reply to {self._asked} is no binary block")
        if size > MOST_REPLY_BYTES:
            raise InstrumentError(
                "bad_reply",
                f"the reply to {self._asked} has {size:,} bytes; the limit is {MOST_REPLY_BYTES:,}",
            )
        return self._take(size)

    def _goes_on(self) -> bool:
        try:
            return self._take(1) in b";," and self._take(1) == b"#"
        except InstrumentError:
            return False

    def _begin(self, timeout_s: float | None) -> None:
        """Pass over the newline that may, or may not, have followed a block."""
        while not self._held or self._held[0] in b"\r\n":
            if self._held:
                del self._held[0]
            else:
                self._more(1, timeout_s, begun=False)

    def _take(self, count: int) -> bytes:
        while len(self._held) < count:
            self._more(count - len(self._held))
        taken = bytes(memoryview(self._held)[:count])
        del self._held[:count]
        return taken

    def _more(self, wanted: int, timeout_s: float | None = None, begun: bool = True) -> None:
        timeout_s = timeout_s or self.timeout_s
        if len(self._held) > MOST_REPLY_BYTES:
            raise InstrumentError("bad_reply", f"the reply to {self._asked} does not end")
        try:
            self._held += self._receive(wanted, timeout_s)
        except TimeoutError:
            if begun:
                told = f"a short reply: that to {self._asked} stopped before its end"
                raise InstrumentError("short_reply", told) from None
            told = f"a time-out: no reply to {self._asked} in {timeout_s:.3g} s"
            raise InstrumentError("timeout", told) from None
        except OSError as error:
            raise self._lost() from error

    def _lost(self) -> InstrumentError:
        return InstrumentError(
            "lost", "the connection was lost, as at a power cycle or a pulled cable"
        )


class SocketLink(Link):
    """Ours and not PyVISA's, which leaves Nagle's algorithm on and so waits 40 ms a query."""

    def __init__(self, address: str, timeout_s: float) -> None:
        super().__init__(timeout_s)
        self._socket = socket.create_connection(split_address(address), min(timeout_s, 5))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()

    def _send(self, data: bytes) -> None:
        self._socket.settimeout(self.timeout_s)
        self._socket.sendall(data)

    def _receive(self, wanted: int, timeout_s: float) -> bytes:
        return self._some(min(max(wanted, 1 << 16), _PIECE_BYTES), timeout_s)

    def _some(self, most: int, timeout_s: float) -> bytes:
        self._socket.settimeout(timeout_s)
        if not (data := self._socket.recv(most)):
            raise ConnectionResetError
        return data


class VicpLink(SocketLink):
    def __init__(self, address: str, timeout_s: float) -> None:
        super().__init__(address, timeout_s)
        self._number = self._left = self._flags = 0
        self._header = b""

    def _send(self, data: bytes) -> None:
        self._number = self._number % 255 + 1
        super()._send(VICP_HEADER.pack(VICP_DATA | VICP_END, 1, self._number, len(data)) + data)

    def _receive(self, wanted: int, timeout_s: float) -> bytes:
        while True:
            if self._left:
                data = self._some(min(self._left, _PIECE_BYTES), timeout_s)
                self._left -= len(data)
                if self._flags & VICP_DATA:
                    return data
                continue
            self._header += self._some(VICP_HEADER.size - len(self._header), timeout_s)
            if len(self._header) == VICP_HEADER.size:
                self._flags, version, _, self._left = VICP_HEADER.unpack(self._header)
                self._header = b""
                if version != 1:
                    raise InstrumentError("bad_reply", "it does not speak VICP: set vicp = false")


class VisaLink(Link):
    """VXI-11, HiSLIP, USB, GPIB or a serial line. Only the named resource is opened."""

    def __init__(self, address: str, timeout_s: float) -> None:
        import pyvisa

        super().__init__(timeout_s)
        self._errors = pyvisa.errors
        try:
            manager: Any = pyvisa.ResourceManager()
            self._resource = manager.open_resource(address, open_timeout=5000)
            self._resource.read_termination = "\n"
        except Exception as error:  # its back ends raise plain Exception too
            raise OSError(" ".join(str(error).split())) from error

    def close(self) -> None:
        with contextlib.suppress(self._errors.Error, OSError):
            self._resource.close()

    def _send(self, data: bytes) -> None:
        try:
            self._resource.write_raw(data)
        except self._errors.Error as error:
            raise OSError(str(error)) from error

    def _receive(self, wanted: int, timeout_s: float) -> bytes:
        try:
            self._resource.timeout = 1000 * timeout_s
            resource = self._resource
            return bytes(resource.read_bytes(wanted) if wanted > 16 else resource.read_raw())
        except self._errors.Error as error:
            late = getattr(error, "abbreviation", "") == "VI_ERROR_TMO"
            raise (TimeoutError if late else OSError)(str(error)) from error
