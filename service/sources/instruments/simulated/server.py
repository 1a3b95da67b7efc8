"""What the simulated instruments share: a socket, an error queue, and faults to rehearse."""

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
from typing import Literal, get_args

from ....core.errors import InputError
from ....core.user_errors import USER_ERRORS
from ..link import VICP_DATA, VICP_END, VICP_HEADER, split_address

InjectedFault = Literal["timeout", "short_reply", "error", "changed_setting", "power_cycle"]

_OFF_S = 1.0
_MOST_COMMAND_BYTES = 4096
_MOST_CLIENTS = 16
ILLEGAL_PARAMETER = '-224,"Illegal parameter value"'
_log = logging.getLogger("sinclair.instrument")


class ScpiError(Exception):
    """An entry for the error queue."""


class CommandServer(ABC):
    """It answers from the moment that it is made. It obeys one command at a time."""

    vicp = False

    def __init__(self, address: str | None = None) -> None:
        host, port = ("127.0.0.1", 0) if address is None else split_address(address)
        host = "127.0.0.1" if host == "localhost" else host
        if not _is_loopback(host):
            raise InputError(f"a simulated instrument listens on loopback only, not on {host}")
        try:
            self._listener = socket.create_server((host, port))
        except OSError as error:
            raise InputError(f"cannot listen on {address}: {error.strerror}") from error
        self._listener.settimeout(0.2)
        self.address = f"{host}:{self._listener.getsockname()[1]}"
        self.heard: deque[str] = deque(maxlen=10_000)
        """The latest commands."""
        self.lock = threading.RLock()
        self._clients: set[socket.socket] = set()
        self._closed = threading.Event()
        self._off_until_s = 0.0
        self._reset()
        threading.Thread(target=self._accept, name="simulated instrument", daemon=True).start()

    def power_cycle(self, off_s: float = _OFF_S) -> None:
        """While it is off it keeps its port, and hangs up on every caller."""
        self._off_until_s = time.monotonic() + off_s
        self._hang_up()
        with self.lock:
            self._reset()

    def close(self) -> None:
        self._closed.set()
        self._listener.close()
        self._hang_up()

    @abstractmethod
    def _reset(self) -> None:
        """As when it is switched on."""

    @abstractmethod
    def _answer(self, command: str) -> bytes | None: ...

    def _hang_up(self) -> None:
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
                for number, command in self._commands(client):
                    with self.lock:
                        if time.monotonic() < self._off_until_s:
                            break
                        self.heard.append(command)
                        reply = self._answer(command)
                    if reply is not None:
                        header = VICP_HEADER.pack(VICP_DATA | VICP_END, 1, number, len(reply))
                        client.sendall(header * self.vicp + reply)
        self._clients.discard(client)

    def _commands(self, client: socket.socket) -> Iterator[tuple[int, str]]:
        with client.makefile("rb") as stream:
            while True:
                if self.vicp:
                    if len(header := stream.read(VICP_HEADER.size)) < VICP_HEADER.size:
                        return
                    _, version, number, size = VICP_HEADER.unpack(header)
                    if version != 1 or size > _MOST_COMMAND_BYTES:
                        return
                    line = stream.read(size)
                elif line := stream.readline(_MOST_COMMAND_BYTES):
                    number = 0
                else:
                    return
                if command := line.decode("latin-1").strip():
                    yield number, command


class ScpiServer(CommandServer):
    """Its settings are a table of texts, by header."""

    identity: str
    settings: dict[str, str]
    _due: InjectedFault | None

    def inject_fault(self, kind: InjectedFault) -> None:
        """Go wrong once. A client may ask for that too, as in ``SIM:FAULT power_cycle``."""
        with self.lock:
            if kind == "power_cycle":
                self.power_cycle()
            elif kind == "error":
                self._refuse('-310,"System error"')
            elif kind == "changed_setting":
                self._meddle()
            else:
                self._due = kind

    def _reset(self) -> None:
        self._queue: deque[str] = deque(maxlen=20)
        self._status = 0x80
        self._due = None

    @abstractmethod
    def _meddle(self) -> None:
        """Change a setting, as someone at the front panel might."""

    @abstractmethod
    def _obey(self, header: str, argument: str) -> str | bytes | None:
        """Raises :class:`ScpiError`."""

    def _header(self, typed: str) -> str:
        return typed.upper().lstrip(":")

    def _answer(self, command: str) -> bytes | None:
        replies = []
        for part in command.split(";"):
            typed, _, argument = part.strip().partition(" ")
            try:
                reply = self._common(typed.upper().lstrip(":"), argument.strip())
            except ScpiError as refusal:
                self._refuse(str(refusal))
            except (ValueError, LookupError, OverflowError):  # from parsing the argument
                self._refuse(ILLEGAL_PARAMETER)
            else:
                if reply is not None:
                    replies.append(reply.encode() if isinstance(reply, str) else reply)
        return b";".join(replies) + b"\n" if replies else None

    def _common(self, typed: str, argument: str) -> str | bytes | None:
        match typed:
            case "*IDN?":
                return self.identity
            case "*OPC?":
                return None if self._is_due("timeout") else "1"
            case "*ESR?":
                status, self._status = self._status, 0
                return str(status)
            case "*CLS":
                self._queue.clear()
                self._status = 0
            case "SIM:FAULT":
                self.inject_fault(
                    {kind: kind for kind in get_args(InjectedFault)}[argument.lower()]
                )
            case _:
                return self._obey(self._header(typed), argument)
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

    def _setting(self, header: str, argument: str) -> str | None:
        if (name := header.removesuffix("?")) not in self.settings:
            raise ScpiError('-113,"Undefined header"')
        if name != header:
            return self.settings[name]
        self.settings[name] = {"ON": "1", "OFF": "0"}.get(argument.upper(), argument.upper())
        return None

    def _next_error(self) -> str:
        return self._queue.popleft() if self._queue else '+0,"No error"'

    def _refuse(self, entry: str) -> None:
        self._queue.append(entry)
        self._status |= 0x20

    def _is_due(self, kind: InjectedFault) -> bool:
        due = self._due == kind
        self._due = None if due else self._due
        return due

    def _block(self, content: bytes) -> bytes:
        if self._is_due("short_reply"):
            content = content[: len(content) // 32 * 16]
        return b"#9%09d" % len(content) + content


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.IPv4Address(host).is_loopback
    except ValueError:
        return False
