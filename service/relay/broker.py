"""The connection to NATS, its subjects, and messages larger than its payload limit."""

from __future__ import annotations

import asyncio
import contextlib
import hashlib
import logging
import ssl
import time
from collections.abc import Awaitable, Callable, Iterator
from typing import Any
from urllib.parse import unquote

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.errors import Error as NatsError

from ..core.errors import InputError
from ..core.schema import Schema
from ..live.config import NatsConfig
from ..live.status import RadarStatus
from ..live.streaming.broadcast import Subscription
from ..store import Principal

BROKEN = (NatsError, OSError)
"""What a call raises when the broker, or the node behind it, is away or too slow."""

ANNOUNCE_S = 1.0
LEASE_S = 10.0
"""A node stops publishing a stream this long after the last relay asked for it."""

PART = "Sinclair-Part"
_HEADER_ROOM = 512
_log = logging.getLogger("sinclair.nats")


class Announcement(Schema):
    """What a node says of itself each second. Unknown keys are a newer node's."""

    model_config = Schema.model_config | {"extra": "ignore"}

    version: int = 1
    radars: list[RadarStatus]
    tokens: dict[str, Principal]
    """By digest; the tokens themselves never leave their holders."""


class StreamRequest(Schema):
    """A relay's request for a stream. Relays that want the same one share its subject."""

    radar: str
    subscription: Subscription

    @property
    def key(self) -> str:
        return hashlib.sha256(self.model_dump_json(exclude_defaults=True).encode()).hexdigest()[:20]


class Broker:
    """It keeps trying to connect, and to reconnect, for as long as it is open."""

    def __init__(self, config: NatsConfig, on_change: Callable[[bool], None]) -> None:
        self.client = Client()
        self.prefix = config.prefix
        self._urls = [url.strip() for url in config.url.get_secret_value().split(",")]
        self._credentials = _decoded_credentials(self._urls)
        self._on_change = on_change
        self._quiet_until_s = {False: 0.0, True: 0.0}
        """By whether an error is a bug, so that an outage cannot keep a bug out of the log."""
        self._closing = False
        certificate = config.ca_certificate
        self._tls = None if certificate is None else ssl.create_default_context(cafile=certificate)

    @property
    def connected(self) -> bool:
        return self.client.is_connected

    @property
    def room(self) -> int:
        """The bytes that fit in one NATS message."""
        return max(1, self.client.max_payload - _HEADER_ROOM)

    def subject(self, node: str, *rest: str) -> str:
        return ".".join((self.prefix, node, *rest))

    async def keep(self, session: Callable[[], Awaitable[None]]) -> None:
        """Run ``session`` on each new connection, until cancelled. It must end if that closes."""
        try:
            while True:
                try:
                    await self._connect()
                    _heed_cancellation()
                    await session()
                except BROKEN as error:
                    await self._failed(error)
                await self._close()
                self.client = Client()
                await asyncio.sleep(1)
        finally:
            self._closing = True
            await self._close()

    async def _connect(self) -> None:
        await self.client.connect(
            self._urls,
            **self._credentials,
            name="sinclair",
            tls=self._tls,
            max_reconnect_attempts=-1,
            reconnect_time_wait=1,
            ping_interval=5,
            error_cb=self._failed,
            disconnected_cb=self._changed,
            reconnected_cb=self._changed,
        )
        await self._changed()

    async def _close(self) -> None:
        # A broker that has stalled, or never answered, must not hold up a shutdown.
        with contextlib.suppress(Exception):
            async with asyncio.timeout(1):
                await self.client.close()

    async def publish(self, subject: str, number: int, payload: bytes) -> None:
        """Message ``number`` of its subject, in as many parts as the broker's limit needs."""
        for label, part in _parts(number, payload, self.room):
            await self.client.publish(subject, part, headers={PART: label})

    async def _changed(self) -> None:
        if not self._closing:
            self._on_change(self.connected)

    async def _failed(self, error: Exception) -> None:
        _heed_cancellation()
        # The client also comes here with whatever our own callbacks raise. That is a bug.
        is_bug = not isinstance(error, (*BROKEN, EOFError))
        if time.monotonic() >= self._quiet_until_s[is_bug]:
            self._quiet_until_s[is_bug] = time.monotonic() + 30
            cause = str(error) or type(error).__name__
            _log.warning("NATS: %s", cause, exc_info=error if is_bug else None)


def _heed_cancellation() -> None:
    """The client can swallow one while it connects, and the service would then never stop."""
    if (task := asyncio.current_task()) is not None and task.cancelling():
        raise asyncio.CancelledError


def _decoded_credentials(urls: list[str]) -> dict[str, Any]:
    """The client would send a URL's user and password with their percent signs still in."""
    given = {url.split("://")[-1].rpartition("@")[0] for url in urls} - {""}
    if all(unquote(text) == text for text in given):
        return {}
    if len(given) > 1:
        raise InputError("the NATS URLs must share one user and password if those hold a % code")
    user, colon, password = given.pop().partition(":")
    return (
        {"user": unquote(user), "password": unquote(password)}
        if colon
        else {"token": unquote(user)}
    )


def _parts(number: int, payload: bytes, room: int) -> Iterator[tuple[str, bytes]]:
    count = max(1, -(-len(payload) // room))
    for index in range(count):
        yield f"{number} {index} {count}", payload[index * room : (index + 1) * room]


class MessageAssembler:
    """Puts one subject's parts together. A message with a part missing is lost whole."""

    def __init__(self) -> None:
        self.lost = 0
        self._whole: int | None = None
        self._number = -1
        self._parts: list[bytes] = []

    def add(self, message: Msg) -> bytes | None:
        number, index, count = map(int, (message.headers or {})[PART].split())
        if index == 0:
            self._number, self._parts = number, []
        if (number, index) != (self._number, len(self._parts)):
            return None
        self._parts.append(message.data)
        if len(self._parts) < count:
            return None
        if self._whole is not None:
            self.lost += max(0, number - self._whole - 1)
        parts, self._parts, self._whole, self._number = self._parts, [], number, -1
        return b"".join(parts)
