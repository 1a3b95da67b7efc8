"""The ASGI middleware that every request and websocket passes before it reaches a route.

It checks the Host and Origin, the token, the caller's role and rate, the size of the body, and the
number of open streams. A path needs a token unless it is listed here as public. Every method but
GET and HEAD needs an operator, and so does the ingest socket. So a new route cannot forget its
checks.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import re
import time
from collections.abc import Iterator
from http import HTTPStatus

from prometheus_client import Counter
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocket, WebSocketState

from ..live.config import Limits
from ..live.streaming.fair_share import LOCAL, over_share
from ..store import Principal, Role
from .access import Access, RateLimit
from .errors import error_response
from .sockets import first_of, refuse

_SERVED_WHILE_STARTING = frozenset(["/", "/startup"])
# These paths need no token, and neither do the files under these folders.
_PUBLIC = frozenset([*_SERVED_WHILE_STARTING, "/health", "/docs", "/openapi.json"])
_PUBLIC_FOLDERS = ("/display/", "/static-offline-docs/")
_SOCKET = re.compile(r"/v1/radars/[^/]+/(stream|ingest)")
# How often an open websocket's token is looked up again. A revoked token's streams end within this
# time, which the manual states. It is a chosen balance against a look-up for every socket.
_RECHECK_S = 2.0
# The limit on any body but a calibration file. Other bodies are parsed whole on the event loop, so
# this chosen size bounds the time for which one request can block the loop.
_PLAIN_BODY_BYTES = 1 << 20
# The log keeps this much of a path, a chosen length that exceeds any real route's.
_LOGGED_PATH_CHARACTERS = 200
_log = logging.getLogger("sinclair.http")


class _ClientSlot:
    """An open stream's place under ``limits.clients``."""

    def __init__(self, principal: Principal) -> None:
        self.principal = principal
        self.evicted = asyncio.Event()
        """Set when the slot is given to another token, which ends this stream."""


class Guard:
    """Admits or refuses each connection. It runs only on the event loop, so it has no locks.

    Until ``started`` is set, every request waits, except those for the display's files and for
    ``/startup``. ``requests`` counts the responses by status, for the metrics.
    """

    def __init__(
        self,
        app: ASGIApp,
        access: Access,
        limits: Limits,
        requests: Counter,
        started: asyncio.Event,
    ) -> None:
        self._app = app
        self._access = access
        self._limits = limits
        self._requests = requests
        self._started = started
        self._rate = RateLimit(limits.requests_per_s)
        self._slots: dict[Role, list[_ClientSlot]] = {"viewer": [], "operator": []}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            await self._http(scope, receive, send)
        elif scope["type"] == "websocket":
            await self._websocket(WebSocket(scope, receive, send), receive, send)
        else:
            await self._app(scope, receive, send)

    async def _admit(self, connection: HTTPConnection, changes: bool) -> None:
        """Check the caller's token, rate and role, and then wait until the radars have started.

        ``changes`` says whether the request can change anything. The caller is left in
        ``connection.state.principal`` for the routes.
        """
        address = connection.client.host if connection.client else ""
        path = connection.scope["path"]
        if not changes and (path in _PUBLIC or path.startswith(_PUBLIC_FOLDERS)):
            self._rate.check(address)
        else:
            try:
                principal = await self._access.identify(connection)
            except HTTPException:
                self._rate.check(address)
                raise
            connection.state.principal = principal
            # Behind a proxy all callers share one address. Each token has its own buckets, for
            # reads and for changes, so that a viewer cannot use up a sender's requests.
            self._rate.check((address, principal, changes))
            if changes and principal.role != "operator":
                raise HTTPException(403, "this needs an operator's token, and yours is a viewer's")
        if path not in _SERVED_WHILE_STARTING and not path.startswith(_PUBLIC_FOLDERS):
            await self._started.wait()

    async def _http(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Serve one HTTP request, with a limit on its body and safe headers on its response."""
        connection, most_bytes = HTTPConnection(scope), self._limits.body_bytes
        if not scope["path"].endswith("/calibrations"):
            most_bytes = min(most_bytes, _PLAIN_BODY_BYTES)
        too_large = HTTPException(413, f"a body may have at most {most_bytes} bytes")
        changes = scope["method"] not in ("GET", "HEAD")
        started_s, received = time.monotonic(), 0

        async def counted_receive() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > most_bytes:
                raise too_large
            return message

        async def logged_send(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers["X-Content-Type-Options"] = "nosniff"
                headers["X-Frame-Options"] = "DENY"
                headers.setdefault("Cache-Control", "no-cache")
                self._log_request(connection, message["status"], changes, started_s)
            await send(message)

        try:
            self._access.check_site(connection)
            await self._admit(connection, changes)
            if int(connection.headers.get("content-length", 0)) > most_bytes:
                raise too_large
        except HTTPException as refusal:
            await error_response(refusal.status_code, refusal.detail)(scope, receive, logged_send)
            return
        await self._app(scope, counted_receive, logged_send)

    def _log_request(
        self, connection: HTTPConnection, status: int, changes: bool, started_s: float
    ) -> None:
        """Count a response and log it. Changes and denials are logged at the level INFO."""
        self._requests.labels(str(status)).inc()
        principal = getattr(connection.state, "principal", None)
        denied = status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)
        notable = status != HTTPStatus.TOO_MANY_REQUESTS and (changes or denied)
        # Neither headers nor the query are logged: either might hold a token.
        _log.log(
            logging.INFO if notable else logging.DEBUG,
            "request",
            extra={
                "method": connection.scope["method"],
                "path": connection.scope["path"][:_LOGGED_PATH_CHARACTERS],
                "status": status,
                "actor": principal and principal.name,
                "address": connection.client and connection.client.host,
                "duration_ms": round(1e3 * (time.monotonic() - started_s), 1),
            },
        )

    async def _websocket(self, socket: WebSocket, receive: Receive, send: Send) -> None:
        """Serve one websocket, for as long as its token stays valid and it keeps its slot."""
        try:
            self._access.check_site(socket)
        except HTTPException as refusal:
            await socket.send_denial_response(error_response(refusal.status_code, refusal.detail))
            return
        try:
            if (route := _SOCKET.fullmatch(socket.scope["path"])) is None:
                raise HTTPException(404, "the websockets are /v1/radars/{id}/stream and /ingest")
            await self._admit(socket, changes=route[1] == "ingest")
            slot = _ClientSlot(socket.state.principal)
            # A radar has only one sender. That takes no slot, so no crowd of clients keeps it out.
            with self._holding_slot(slot) if route[1] == "stream" else contextlib.nullcontext():
                if slot.principal is LOCAL:
                    await self._app(socket.scope, receive, send)
                else:
                    serving = self._serve(socket.scope, receive, send)
                    await first_of(serving, self._recheck(socket, slot))
        except HTTPException as refusal:
            await refuse(socket, refusal.status_code, refusal.detail)

    @contextlib.contextmanager
    def _holding_slot(self, slot: _ClientSlot) -> Iterator[None]:
        """Hold one of the ``limits.clients`` slots. Operators and viewers each have that many.

        When all are taken, a token that is over its fair share loses its newest stream. If no token
        is, the newcomer is refused with 429.
        """
        slots = self._slots[slot.principal.role]
        if len(slots) >= self._limits.clients:
            over = over_share((other.principal for other in slots), slot.principal)
            if over is None or over is LOCAL:
                raise HTTPException(429, f"{self._limits.clients} clients are the limit")
            newest = next(other for other in reversed(slots) if other.principal == over)
            slots.remove(newest)
            newest.evicted.set()
        slots.append(slot)
        try:
            yield
        finally:
            if not slot.evicted.is_set():
                slots.remove(slot)

    async def _serve(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Run the socket's route, and note in the scope when the route accepts the socket."""

        async def watched_send(message: Message) -> None:
            if message["type"] == "websocket.accept":
                scope["state"]["accepted"] = True
            await send(message)

        await self._app(scope, receive, watched_send)

    async def _recheck(self, socket: WebSocket, slot: _ClientSlot) -> None:
        """Raise ``HTTPException`` once the socket's token is revoked, or its slot is taken away."""
        while True:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(slot.evicted.wait(), _RECHECK_S)
            # The route accepts through its own WebSocket object. This one must know of that, or a
            # refusal would accept the socket a second time.
            if socket.scope["state"].get("accepted"):
                socket.application_state = WebSocketState.CONNECTED
            if slot.evicted.is_set():
                raise HTTPException(429, "the service is full, and your token is over its share")
            await self._access.identify(socket)
