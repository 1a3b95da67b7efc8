"""The TCP server and the common SCPI behaviour of the simulated instruments.

:class:`CommandServer` accepts clients on loopback and passes their commands to a subclass, one at a
time. :class:`ScpiServer` adds what IEEE 488.2 and SCPI give every instrument: ``*IDN?``, the status
register, the error queue and binary blocks. It can also be made to fail once, so that an operator
can rehearse a fault and a test can check the driver's recovery.
"""

from __future__ import annotations

import contextlib
import ipaddress
import logging
import socket
import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from typing import Literal, cast, get_args

from ....core.errors import InputError
from ....core.user_errors import USER_ERRORS
from ..link import VICP_CLEAR, VICP_DATA, VICP_END, VICP_HEADER, VICP_VERSION, split_address

InjectedFault = Literal["timeout", "short_reply", "error", "changed_setting", "power_cycle"]

_POWER_OFF_S = 1.0  # A chosen time, which is long enough for a client to fail to reconnect.
_ACCEPT_POLL_S = 0.2  # The listening thread notices within this chosen time that it was closed.
# These chosen limits bound the memory and the threads that clients can use.
_MOST_COMMAND_BYTES = 4096
_MOST_CLIENTS = 16
_MOST_COMMANDS_KEPT = 10_000
_MOST_QUEUED_ERRORS = 20
# These are bits of IEEE 488.2's Standard Event Status Register, which *ESR? reads and clears.
_POWER_ON_BIT = 0x80
_COMMAND_ERROR_BIT = 0x20
_COMPLEX_DOUBLE_BYTES = 16  # A short reply is a multiple of this, so that only its length is wrong.

# The entries of the error queue have SCPI's standard numbers and texts.
ILLEGAL_PARAMETER = '-224,"Illegal parameter value"'
OUT_OF_RANGE = '-222,"Data out of range"'

_log = logging.getLogger("sinclair.instrument")


class ScpiError(Exception):
    """A command was refused. The text is the entry for the error queue."""


class CommandServer(ABC):
    """A server on loopback that runs one command at a time. It listens as soon as it is made."""

    vicp = False
    """Whether messages have LeCroy's VICP framing, in place of ending in a newline."""

    def __init__(self, address: str | None = None) -> None:
        """Listen at ``address``, or else on a free port."""
        host, port = ("127.0.0.1", 0) if address is None else split_address(address)
        host = "127.0.0.1" if host == "localhost" else host
        if not _is_loopback(host):
            raise InputError(f"a simulated instrument listens on loopback only, not on {host}")
        try:
            self._listener = socket.create_server((host, port))
        except OSError as error:
            raise InputError(f"cannot listen on {address}: {error.strerror}") from error
        self._listener.settimeout(_ACCEPT_POLL_S)
        self.address = f"{host}:{self._listener.getsockname()[1]}"
        self.heard: deque[str] = deque(maxlen=_MOST_COMMANDS_KEPT)
        """The latest commands that were received, for the tests to look at."""
        self.lock = threading.RLock()
        """Held while a command runs. Take it to change the instrument from outside."""
        self._clients: set[socket.socket] = set()
        self._closed = threading.Event()
        self._off_until_s = 0.0
        self._reset()
        threading.Thread(target=self._accept, name="simulated instrument", daemon=True).start()

    def power_cycle(self, off_s: float = _POWER_OFF_S) -> None:
        """Drop every client and reset. For ``off_s``, keep the port but drop new clients too."""
        self._off_until_s = time.monotonic() + off_s
        self._drop_clients()
        with self.lock:
            self._reset()

    def close(self) -> None:
        self._closed.set()
        self._listener.close()
        self._drop_clients()

    def clear_device(self) -> None:
        """Take a device clear, which ends any wait for a trigger."""
        with self.lock:
            self.heard.append("DCL")

    @abstractmethod
    def _reset(self) -> None:
        """Go to the state that the instrument has when it is switched on."""

    @abstractmethod
    def _answer(self, command: str) -> bytes | None:
        """Run one line from a client, and return the reply if it has one."""

    def _drop_clients(self) -> None:
        for client in list(self._clients):
            with contextlib.suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)

    def _accept(self) -> None:
        while not self._closed.is_set():
            with contextlib.suppress(OSError):
                client, _ = self._listener.accept()
                self._clients.add(client)
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client: socket.socket) -> None:
        with contextlib.suppress(OSError), client:
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            is_on = time.monotonic() >= self._off_until_s and not self._closed.is_set()
            if is_on and len(self._clients) <= _MOST_CLIENTS:
                self._answer_commands(client)
        self._clients.discard(client)

    def _answer_commands(self, client: socket.socket) -> None:
        for number, command in self._read_commands(client):
            with self.lock:
                if time.monotonic() < self._off_until_s:
                    return
                self.heard.append(command)
                reply = self._answer(command)
            if reply is None:
                continue
            if self.vicp:
                flags = VICP_DATA | VICP_END
                reply = VICP_HEADER.pack(flags, VICP_VERSION, number, len(reply)) + reply
            client.sendall(reply)

    def _read_commands(self, client: socket.socket) -> Iterator[tuple[int, str]]:
        """Yield each command with its VICP message number, which is 0 on a plain socket."""
        with client.makefile("rb") as stream:
            while True:
                if self.vicp:
                    if len(header := stream.read(VICP_HEADER.size)) < VICP_HEADER.size:
                        return
                    flags, version, number, size = VICP_HEADER.unpack(header)
                    if version != VICP_VERSION or size > _MOST_COMMAND_BYTES:
                        return
                    line = stream.read(size)
                    if flags & VICP_CLEAR:
                        self.clear_device()
                elif line := stream.readline(_MOST_COMMAND_BYTES):
                    number = 0
                else:
                    return
                if command := line.decode("latin-1").strip():
                    yield number, command


class ControlPort(CommandServer):
    """The second port of a Keysight instrument's socket, on which ``DCL`` is a device clear."""

    def __init__(self, instrument: CommandServer) -> None:
        self._instrument = instrument
        super().__init__()

    def _reset(self) -> None:
        """Do nothing, since the port has no state."""

    def _answer(self, command: str) -> bytes | None:
        if command != "DCL":
            return None
        self._instrument.clear_device()
        return b"DCL\n"


class ScpiServer(CommandServer):
    """A SCPI instrument. A subclass adds a model's own commands in :meth:`_execute`."""

    identity: str
    settings: dict[str, str]
    """The text of each plain setting, by its header."""
    _pending_fault: InjectedFault | None

    def inject_fault(self, kind: InjectedFault) -> None:
        """Go wrong once. A client may ask for that too, as in ``SIM:FAULT power_cycle``."""
        with self.lock:
            if kind == "power_cycle":
                self.power_cycle()
            elif kind == "error":
                self._queue_error('-310,"System error"')
            elif kind == "changed_setting":
                self._change_a_setting()
            else:  # A time-out or a short reply must wait for a query to spoil.
                self._pending_fault = kind

    def _reset(self) -> None:
        self._error_queue: deque[str] = deque(maxlen=_MOST_QUEUED_ERRORS)
        self._event_status = _POWER_ON_BIT
        self._pending_fault = None

    @abstractmethod
    def _change_a_setting(self) -> None:
        """Change a setting, as someone at the front panel might."""

    @abstractmethod
    def _execute(self, header: str, argument: str) -> str | bytes | None:
        """Run one of the model's own commands. Return its reply, or raise :class:`ScpiError`."""

    def _canonical_header(self, header: str) -> str:
        """Return the one spelling of a header that :meth:`_execute` knows."""
        return header

    def _answer(self, command: str) -> bytes | None:
        replies = []
        for part in command.split(";"):
            header, _, argument = part.strip().partition(" ")
            try:
                reply = self._dispatch(header.upper().lstrip(":"), argument.strip())
            except ScpiError as refusal:
                self._queue_error(str(refusal))
            except (ValueError, LookupError, OverflowError):  # The argument could not be parsed.
                self._queue_error(ILLEGAL_PARAMETER)
            else:
                if reply is not None:
                    replies.append(reply.encode() if isinstance(reply, str) else reply)
        return b";".join(replies) + b"\n" if replies else None

    def _dispatch(self, header: str, argument: str) -> str | bytes | None:
        """Run a command that every instrument has, or else pass it to the model."""
        match header:
            case "*IDN?":
                return self.identity
            case "*OPC?":
                return None if self._take_fault("timeout") else "1"
            case "*ESR?":
                status, self._event_status = self._event_status, 0
                return str(status)
            case "*WAI":
                pass  # Every command has ended before the next is read.
            case "*CLS":
                self._error_queue.clear()
                self._event_status = 0
            case "SIM:FAULT":
                if argument.lower() not in get_args(InjectedFault):
                    raise ScpiError(ILLEGAL_PARAMETER)
                self.inject_fault(cast("InjectedFault", argument.lower()))
            case _:
                return self._execute(self._canonical_header(header), argument)
        return None

    @contextlib.contextmanager
    def _simulating(self) -> Iterator[None]:
        """Keep a bug in the simulator from passing for a wrong parameter of the client's."""
        try:
            yield
        except USER_ERRORS:
            raise
        except Exception as error:
            _log.exception("the simulated instrument failed")
            raise ScpiError('-300,"Device-specific error"') from error

    def _access_setting(self, header: str, argument: str) -> str | None:
        """Return a plain setting if the header ends in ``?``, and otherwise set it."""
        if (name := header.removesuffix("?")) not in self.settings:
            raise ScpiError('-113,"Undefined header"')
        if header.endswith("?"):
            return self.settings[name]
        self.settings[name] = {"ON": "1", "OFF": "0"}.get(argument.upper(), argument.upper())
        return None

    def _next_error(self) -> str:
        return self._error_queue.popleft() if self._error_queue else '+0,"No error"'

    def _queue_error(self, entry: str) -> None:
        self._error_queue.append(entry)
        self._event_status |= _COMMAND_ERROR_BIT

    def _take_fault(self, kind: InjectedFault) -> bool:
        """Return whether a fault of this kind is pending, and clear it if so."""
        if self._pending_fault != kind:
            return False
        self._pending_fault = None
        return True

    def _binary_block(self, content: bytes) -> bytes:
        """Return an IEEE 488.2 block. A pending short reply has only about half of the content."""
        if self._take_fault("short_reply"):
            half = len(content) // 2
            content = content[: half - half % _COMPLEX_DOUBLE_BYTES]
        return b"#9%09d" % len(content) + content


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.IPv4Address(host).is_loopback
    except ValueError:
        return False
