"""The connection to the NATS broker, and the messages that nodes and relays exchange through it.

A node is a service that runs radars, and a relay is a read-only server for their viewers. Each has
one :class:`Broker`, which lives on its event loop. The subjects start with the configured prefix
and the node's name::

    PREFIX.NODE.announce    the node's Announcement, once a second
    PREFIX.NODE.watch       a relay's StreamRequest, which the node answers
    PREFIX.NODE.data.KEY    the messages of the stream that has that key
    PREFIX.NODE.read        a relay's GET request, which the node answers

NATS limits the size of a payload, so announcements and stream messages travel in parts. Each part
has the header ``Sinclair-Part: NUMBER INDEX COUNT``: the message's number on its subject, the
part's index from 0, and the count of parts. :class:`MessageAssembler` joins them again.
"""

from __future__ import annotations

import asyncio
import contextlib
import hashlib
import logging
import math
import ssl
import time
from collections.abc import Awaitable, Callable, Iterator
from typing import Any
from urllib.parse import unquote

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.errors import Error as NatsError
from pydantic import Field

from ..core.errors import InputError
from ..core.schema import Schema
from ..live.config import NatsConfig
from ..live.status import RadarStatus
from ..live.streaming.broadcast import Subscription
from ..store import Principal

BROKER_ERRORS = (NatsError, OSError)
"""What a call raises when the broker, or the node behind it, is away or too slow."""

# How often a node announces itself. This matches the status that a stream client gets each second.
ANNOUNCE_S = 1.0
# A node stops publishing a stream this long after the last relay asked for it. The value is chosen:
# a longer lease outlasts more missed renewals, but publishes for longer to nobody.
LEASE_S = 10.0

_PART_HEADER = "Sinclair-Part"
# Headers count against the payload limit. Ours take under 100 bytes, so this is a wide margin.
_HEADER_BYTES = 512
# A stream's key is this many hex digits of a SHA-256. With 80 bits, two keys never collide by
# chance.
_KEY_DIGITS = 20
# These times are chosen. They trade how soon a lost broker is noticed and regained against traffic.
_RECONNECT_S = 1
_PING_S = 5
# Closing waits only this chosen time, so that a stalled broker cannot hold up a shutdown.
_CLOSE_S = 1
# An outage fails at every attempt, so errors are logged only once in this chosen time.
_LOG_QUIET_S = 30
_log = logging.getLogger("sinclair.nats")


class Announcement(Schema):
    """What a node publishes about itself each second. A newer node's extra keys are ignored."""

    model_config = Schema.model_config | {"extra": "ignore"}

    version: int = Field(1, description="The version of this message's layout.")
    radars: list[RadarStatus] = Field(description="The status of each of the node's radars.")
    tokens: dict[str, Principal] = Field(
        description="Each token's holder, by the token's digest. No token itself is ever sent."
    )


class StreamRequest(Schema):
    """A relay's request for a stream. Relays that want the same one share its subject."""

    radar: str = Field(description="The radar's id.")
    subscription: Subscription = Field(description="The product, and how it is delivered.")

    @property
    def key(self) -> str:
        """The last word of the stream's subject, which is the same for equal requests."""
        request = self.model_dump_json(exclude_defaults=True).encode()
        return hashlib.sha256(request).hexdigest()[:_KEY_DIGITS]


class Broker:
    """A connection to NATS that keeps trying to connect, and to reconnect, until it is cancelled.

    ``on_change`` is called on the event loop, with True at each connection and False at each loss.
    """

    def __init__(self, config: NatsConfig, on_change: Callable[[bool], None]) -> None:
        self.client = Client()
        """The present client. A new one replaces it if the broker closes it for good."""
        self.prefix = config.prefix
        self._urls = [url.strip() for url in config.url.get_secret_value().split(",")]
        self._credentials = _decoded_credentials(self._urls)
        self._on_change = on_change
        self._quiet_until_s = {False: 0.0, True: 0.0}
        """When the next error may be logged, by whether the error is a bug. The two are kept apart
        so that an outage cannot keep a bug out of the log."""
        self._closing = False
        certificate = config.ca_certificate
        self._tls = None if certificate is None else ssl.create_default_context(cafile=certificate)

    @property
    def connected(self) -> bool:
        return self.client.is_connected

    @property
    def part_bytes(self) -> int:
        """The most bytes of payload that fit in one NATS message."""
        return max(1, self.client.max_payload - _HEADER_BYTES)

    def subject(self, node: str, *rest: str) -> str:
        return ".".join((self.prefix, node, *rest))

    async def stay_connected(self, session: Callable[[], Awaitable[None]]) -> None:
        """Connect, and run ``session`` on each new client, until this task is cancelled.

        ``session`` makes the subscriptions, and must return once the client has closed.
        """
        try:
            while True:
                try:
                    await self._connect()
                    _raise_if_cancelled()
                    await session()
                except BROKER_ERRORS as error:
                    await self._log_error(error)
                await self._close()
                self.client = Client()
                await asyncio.sleep(_RECONNECT_S)
        finally:
            self._closing = True
            await self._close()

    async def _connect(self) -> None:
        await self.client.connect(
            self._urls,
            **self._credentials,
            name="sinclair",
            tls=self._tls,
            max_reconnect_attempts=-1,  # no limit
            reconnect_time_wait=_RECONNECT_S,
            ping_interval=_PING_S,
            error_cb=self._log_error,
            disconnected_cb=self._report_connection,
            reconnected_cb=self._report_connection,
        )
        await self._report_connection()

    async def _close(self) -> None:
        with contextlib.suppress(Exception):
            async with asyncio.timeout(_CLOSE_S):
                await self.client.close()

    async def publish(self, subject: str, number: int, payload: bytes) -> None:
        """Publish message ``number`` of a subject, in as many parts as the broker's limit needs."""
        for label, part in _parts(number, payload, self.part_bytes):
            await self.client.publish(subject, part, headers={_PART_HEADER: label})

    async def _report_connection(self) -> None:
        if not self._closing:
            self._on_change(self.connected)

    async def _log_error(self, error: Exception) -> None:
        _raise_if_cancelled()
        # The client also comes here with whatever our own callbacks raise. That is a bug.
        is_bug = not isinstance(error, (*BROKER_ERRORS, EOFError))
        if time.monotonic() >= self._quiet_until_s[is_bug]:
            self._quiet_until_s[is_bug] = time.monotonic() + _LOG_QUIET_S
            cause = str(error) or type(error).__name__
            _log.warning("NATS: %s", cause, exc_info=error if is_bug else None)


def _raise_if_cancelled() -> None:
    """Raise a cancellation that the NATS client swallowed while it was connecting.

    Without this, the service would never stop.
    """
    if (task := asyncio.current_task()) is not None and task.cancelling():
        raise asyncio.CancelledError


def _decoded_credentials(urls: list[str]) -> dict[str, Any]:
    """Return the options of ``connect`` for credentials that are percent-encoded in the URLs.

    The client would send a URL's user and password with their percent signs still in. A user
    without a password is a NATS token.
    """
    credentials = {url.split("://")[-1].rpartition("@")[0] for url in urls} - {""}
    if all(unquote(text) == text for text in credentials):
        return {}
    if len(credentials) > 1:
        raise InputError("the NATS URLs must share one user and password if those hold a % code")
    user, colon, password = credentials.pop().partition(":")
    if not colon:
        return {"token": unquote(user)}
    return {"user": unquote(user), "password": unquote(password)}


def _parts(number: int, payload: bytes, part_bytes: int) -> Iterator[tuple[str, bytes]]:
    """Yield the header's value and the bytes of each part. An empty payload has one part."""
    count = max(1, math.ceil(len(payload) / part_bytes))
    for index in range(count):
        yield f"{number} {index} {count}", payload[index * part_bytes : (index + 1) * part_bytes]


class MessageAssembler:
    """Puts one subject's parts together. A message with a part missing is lost whole."""

    def __init__(self) -> None:
        self.lost = 0
        """How many messages never came whole, judged by the jumps in their numbers."""
        self._last_complete: int | None = None
        self._number = -1
        """The number of the message whose parts are being collected, or -1 for none."""
        self._parts: list[bytes] = []

    def add(self, message: Msg) -> bytes | None:
        """Take one part, and return the whole message if the part completes it."""
        number, index, count = map(int, (message.headers or {})[_PART_HEADER].split())
        if index == 0:
            self._number, self._parts = number, []
        if (number, index) != (self._number, len(self._parts)):
            return None
        self._parts.append(message.data)
        if len(self._parts) < count:
            return None
        if self._last_complete is not None:
            self.lost += max(0, number - self._last_complete - 1)
        whole = b"".join(self._parts)
        self._last_complete = number
        self._number, self._parts = -1, []
        return whole
