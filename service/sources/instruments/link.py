"""Carries commands to an instrument, and its replies back.

The SCPI drivers and the rotator all talk through a :class:`Link`. There are three transports: a
plain TCP socket, LeCroy's VICP framing on a socket, and PyVISA for everything else.

A reply is a line of text or a binary block of IEEE 488.2. A block is ``#``, one digit N, N digits
that count its bytes, and then those bytes. It must be read by that count, since the bytes may hold
newlines and not every instrument sends one after them. A block that starts with ``#0`` has no
count, so the caller must know its length.

An instrument that waits for a trigger may hold back every later reply, even on a new connection. A
device clear ends that wait, and each transport sends one in its own way.
"""

from __future__ import annotations

import contextlib
import re
import socket
import struct
from abc import ABC, abstractmethod
from typing import Any, Literal

from ...core.errors import InputError

# These numbers are those of LeCroy's VICP protocol, which puts a header before each message.
VICP_PORT = 1861
VICP_VERSION = 1
VICP_DATA, VICP_END = 0x80, 0x01  # The flags for a payload of data, and for a message's last part.
VICP_CLEAR = 0x10  # The flag for a device clear.
VICP_HEADER = struct.Struct(">BBBxI")
"""The flags, the version, the message's number, a spare byte, and the payload's size."""
_VICP_LAST_NUMBER = 255  # Messages are numbered from 1 to this, and then from 1 again.

MOST_REPLY_BYTES = 256 << 20  # A chosen limit on memory, which is also the limit on a burst.
# LeCroy and Tektronix may put a few words before a block's "#". A reply that has none within this
# chosen number of bytes is text.
_LONGEST_BLOCK_PREFIX = 32
_BLOCK_START = re.compile(rb"[^#\n]{0,%d}#" % _LONGEST_BLOCK_PREFIX)
# Each receive on a socket asks for between these chosen amounts: enough to take a whole short reply
# in one call, and not so much that a long one needs a large temporary buffer.
_LEAST_RECEIVE_BYTES = 1 << 16
_MOST_RECEIVE_BYTES = 1 << 20
_CONNECT_TIMEOUT_S = 5  # A chosen time, which is ample on a local network.
# VISA is asked for an exact count of bytes only above this chosen size, which is more than any
# block's header has. Below it, VISA reads up to the end of the line.
_MOST_VISA_LINE_READ = 16
_HIGHEST_PORT = 65535  # A TCP port has 16 bits.

_HOST_AND_PORT = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([^\s:/\[\]]+)):(\d{1,5})", re.ASCII)

FaultCause = Literal["timeout", "short_reply", "bad_reply", "error", "setting", "lost"]


class InstrumentError(InputError):
    """An instrument failed, or cannot be trusted. ``event`` is the kind of the operator's alarm."""

    def __init__(self, cause: FaultCause, message: str) -> None:
        super().__init__(message)
        self.cause = cause
        self.event = f"instrument_{cause}"


def split_address(address: str) -> tuple[str, int]:
    """Return the host and the port of ``HOST:PORT``. An IPv6 host is written in brackets."""
    match = _HOST_AND_PORT.fullmatch(address)
    if match is None or not 0 < int(match[3]) <= _HIGHEST_PORT:
        raise InputError(f'{address!r:.80} is not HOST:PORT, as in "192.0.2.7:5025"')
    return match[1] or match[2], int(match[3])


def is_visa(address: str) -> bool:
    """Return whether an address is a VISA resource's name, such as ``TCPIP::host::INSTR``."""
    return "::" in address and not address.startswith("[")


def connect(address: str, timeout_s: float, vicp: bool = False) -> Link:
    """Open a link by the transport that the address and ``vicp`` call for."""
    try:
        if is_visa(address):
            return VisaLink(address, timeout_s)
        return VicpLink(address, timeout_s) if vicp else SocketLink(address, timeout_s)
    except OSError as error:
        raise InstrumentError("lost", f"cannot connect: {error.strerror or error}") from error


class Link(ABC):
    """A connection to an instrument. Subclasses move the bytes, and this class parses them.

    Close it after an :class:`InstrumentError`, since a late reply could answer the wrong query.
    """

    needs_control_port = False
    """Whether a device clear must go to a second port, which the instrument has to name."""

    def __init__(self, timeout_s: float) -> None:
        self.timeout_s = timeout_s
        self._buffer = bytearray()
        """The bytes that were received and are not yet parsed."""
        self._last_command = ""

    def write(self, command: str) -> None:
        self._last_command = command
        try:
            self._send(command.encode() + b"\n")
        except OSError as error:
            raise _connection_lost() from error

    def ask(self, query: str, timeout_s: float | None = None) -> str:
        """Send a query, and return the line of text that answers it."""
        self.write(query)
        return self.read_line(timeout_s)

    def read_line(self, timeout_s: float | None = None) -> str:
        """Return the next line that is not empty."""
        self._await_reply(timeout_s)
        searched = 0
        while (end := self._buffer.find(b"\n", searched)) < 0:
            searched = len(self._buffer)
            self._fill_buffer(1, timeout_s)
        return self._take(end + 1).decode("latin-1").strip()

    def fetch(self, query: str, expected_bytes: int = 0) -> bytes | str:
        """Send a query. Return the content of the binary block that answers it, or else a line."""
        self.write(query)
        self._await_reply(None)
        while (start := _BLOCK_START.match(self._buffer)) is None:
            if b"\n" in self._buffer or len(self._buffer) > _LONGEST_BLOCK_PREFIX:
                return self.read_line()
            self._fill_buffer(1)
        self._take(start.end())
        parts = [self._read_block(expected_bytes)]
        # Some Tektronix models send each segment as a block of its own.
        while sum(map(len, parts)) < expected_bytes and self._another_block_starts():
            parts.append(self._read_block(0))
        return b"".join(parts)

    def clear_device(self, control_port: int | None) -> None:
        """Make the instrument give up what it waits for, if this link can. It never raises."""
        with contextlib.suppress(OSError):
            self._send_device_clear(control_port)

    @abstractmethod
    def _send_device_clear(self, control_port: int | None) -> None: ...

    @abstractmethod
    def close(self) -> None:
        """Close the connection. Any thread may call this, to end a wait for a reply."""

    @abstractmethod
    def _send(self, data: bytes) -> None: ...

    @abstractmethod
    def _receive(self, wanted: int, timeout_s: float) -> bytes:
        """Return at least one byte, or raise ``OSError``. At least ``wanted`` bytes are due."""

    def _read_block(self, expected_bytes: int) -> bytes:
        """Return the content of a block whose ``#`` has been taken."""
        digits = self._take(1)
        if digits == b"0" and expected_bytes:
            size = expected_bytes
        elif digits.isdigit() and (count := self._take(int(digits))).isdigit():
            size = int(count)
        else:
            raise InstrumentError(
                "bad_reply", f"the reply to {self._last_command} is no binary block"
            )
        if size > MOST_REPLY_BYTES:
            raise InstrumentError(
                "bad_reply",
                f"the reply to {self._last_command} has {size:,} bytes; "
                f"the limit is {MOST_REPLY_BYTES:,}",
            )
        return self._take(size)

    def _another_block_starts(self) -> bool:
        """Take the separator and the ``#`` of a further block, and return whether they came."""
        try:
            return self._take(1) in b";," and self._take(1) == b"#"
        except InstrumentError:
            return False

    def _await_reply(self, timeout_s: float | None) -> None:
        """Wait for a reply's first byte, past any newline that followed the last block."""
        while not self._buffer or self._buffer[0] in b"\r\n":
            if self._buffer:
                del self._buffer[0]
            else:
                self._fill_buffer(1, timeout_s, reply_has_begun=False)

    def _take(self, count: int) -> bytes:
        while len(self._buffer) < count:
            self._fill_buffer(count - len(self._buffer))
        taken = bytes(memoryview(self._buffer)[:count])
        del self._buffer[:count]
        return taken

    def _fill_buffer(
        self, wanted: int, timeout_s: float | None = None, reply_has_begun: bool = True
    ) -> None:
        """Receive at least one more byte, or raise an error that says how the reply failed."""
        timeout_s, query = timeout_s or self.timeout_s, self._last_command
        if len(self._buffer) > MOST_REPLY_BYTES:
            raise InstrumentError("bad_reply", f"the reply to {query} does not end")
        try:
            self._buffer += self._receive(wanted, timeout_s)
        except TimeoutError:
            if reply_has_begun:
                message = f"a short reply: that to {query} stopped before its end"
                raise InstrumentError("short_reply", message) from None
            message = f"a time-out: no reply to {query} in {timeout_s:.3g} s"
            raise InstrumentError("timeout", message) from None
        except OSError as error:
            raise _connection_lost() from error


def _connection_lost() -> InstrumentError:
    return InstrumentError("lost", "the connection was lost, as at a power cycle or a pulled cable")


def _without_address(text: str, address: str) -> str:
    """Blank a VISA resource's name and its host out of a library's message, which viewers see."""
    host = address.split("::")[1]
    return re.sub(
        rf"\S*::\S*|(?<![\w.]){re.escape(host)}(?!\w)" if host else r"\S*::\S*", "…", text
    )


class SocketLink(Link):
    """A plain TCP socket.

    PyVISA has one too, but it leaves Nagle's algorithm on, which delays a query by about 40 ms.
    """

    needs_control_port = True

    def __init__(self, address: str, timeout_s: float) -> None:
        super().__init__(timeout_s)
        connect_timeout_s = min(timeout_s, _CONNECT_TIMEOUT_S)
        self._socket = socket.create_connection(split_address(address), connect_timeout_s)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()

    def _send_device_clear(self, control_port: int | None) -> None:
        """Send Keysight's ``DCL`` to the instrument's control port, which echoes it when done."""
        if control_port is None or not 0 < control_port <= _HIGHEST_PORT:
            return
        host = self._socket.getpeername()[0]
        timeout_s = min(self.timeout_s, _CONNECT_TIMEOUT_S)
        with socket.create_connection((host, control_port), timeout_s) as control:
            control.sendall(b"DCL\n")
            control.recv(_LEAST_RECEIVE_BYTES)

    def _send(self, data: bytes) -> None:
        self._socket.settimeout(self.timeout_s)
        self._socket.sendall(data)

    def _receive(self, wanted: int, timeout_s: float) -> bytes:
        most_bytes = min(max(wanted, _LEAST_RECEIVE_BYTES), _MOST_RECEIVE_BYTES)
        return self._receive_up_to(most_bytes, timeout_s)

    def _receive_up_to(self, most_bytes: int, timeout_s: float) -> bytes:
        self._socket.settimeout(timeout_s)
        if not (data := self._socket.recv(most_bytes)):
            raise ConnectionResetError
        return data


class VicpLink(SocketLink):
    """A socket with LeCroy's VICP framing. Payloads that are not data are passed over."""

    needs_control_port = False

    def __init__(self, address: str, timeout_s: float) -> None:
        super().__init__(address, timeout_s)
        self._message_number = 0
        self._partial_header = b""
        self._payload_flags = 0
        self._payload_bytes_left = 0

    def _send_device_clear(self, control_port: int | None) -> None:
        self._send_message(VICP_CLEAR, b"")

    def _send(self, data: bytes) -> None:
        self._send_message(VICP_DATA | VICP_END, data)

    def _send_message(self, flags: int, data: bytes) -> None:
        self._message_number = number = self._message_number % _VICP_LAST_NUMBER + 1
        header = VICP_HEADER.pack(flags, VICP_VERSION, number, len(data))
        super()._send(header + data)

    def _receive(self, wanted: int, timeout_s: float) -> bytes:
        while True:
            if not self._payload_bytes_left:
                self._receive_header(timeout_s)
                continue
            most_bytes = min(self._payload_bytes_left, _MOST_RECEIVE_BYTES)
            data = self._receive_up_to(most_bytes, timeout_s)
            self._payload_bytes_left -= len(data)
            if self._payload_flags & VICP_DATA:
                return data

    def _receive_header(self, timeout_s: float) -> None:
        while missing := VICP_HEADER.size - len(self._partial_header):
            self._partial_header += self._receive_up_to(missing, timeout_s)
        header, self._partial_header = self._partial_header, b""
        self._payload_flags, version, _, self._payload_bytes_left = VICP_HEADER.unpack(header)
        if version != VICP_VERSION:
            raise InstrumentError("bad_reply", "it does not speak VICP: set vicp = false")


class VisaLink(Link):
    """VXI-11, HiSLIP, USB, GPIB or a serial line, through PyVISA.

    Only the named resource is opened. The network is never searched for instruments.
    """

    def __init__(self, address: str, timeout_s: float) -> None:
        import pyvisa

        super().__init__(timeout_s)
        self._visa_error = pyvisa.errors.Error
        try:
            manager: Any = pyvisa.ResourceManager()
            self._resource = manager.open_resource(address, open_timeout=1000 * _CONNECT_TIMEOUT_S)
            self._resource.read_termination = "\n"
        except Exception as error:  # PyVISA's back ends raise plain Exception too.
            raise OSError(_without_address(" ".join(str(error).split()), address)) from error

    def close(self) -> None:
        with contextlib.suppress(self._visa_error, OSError):
            self._resource.close()

    def _send_device_clear(self, control_port: int | None) -> None:
        try:
            self._resource.clear()
        except (self._visa_error, NotImplementedError) as error:
            raise OSError(str(error)) from error

    def _send(self, data: bytes) -> None:
        try:
            self._resource.write_raw(data)
        except self._visa_error as error:
            raise OSError(str(error)) from error

    def _receive(self, wanted: int, timeout_s: float) -> bytes:
        try:
            self._resource.timeout = 1000 * timeout_s
            if wanted > _MOST_VISA_LINE_READ:
                return bytes(self._resource.read_bytes(wanted))
            return bytes(self._resource.read_raw())
        except self._visa_error as error:
            if getattr(error, "abbreviation", "") == "VI_ERROR_TMO":
                raise TimeoutError(str(error)) from error
            raise OSError(str(error)) from error
