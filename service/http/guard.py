"""The gate before every route. It refuses by default, so a new route cannot forget to."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import re
import time
from collections.abc import Iterator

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

_EARLY = frozenset(["/", "/startup"])
_PUBLIC = frozenset([*_EARLY, "/health", "/docs", "/openapi.json"])
_PUBLIC_FOLDERS = ("/display/", "/static-offline-docs/")
_SOCKET = re.compile(r"/v1/radars/[^/]+/(stream|ingest)")
_RECHECK_S = 2.0
_PLAIN_BODY_BYTES = 1 << 20
"""Only a calibration is larger. Other bodies are parsed whole, on the event loop."""
_log = logging.getLogger("sinclair.http")


class _ClientSlot:
    """An open stream's place under ``limits.clients``."""

    def __init__(self, who: Principal) -> None:
        self.who = who
        self.taken_away = asyncio.Event()


class Guard:
    """Until ``started`` is set, all but the display's own files wait."""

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
        self._places: dict[Role, list[_ClientSlot]] = {"viewer": [], "operator": []}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            await self._http(scope, receive, send)
        elif scope["type"] == "websocket":
            await self._websocket(WebSocket(scope, receive, send), receive, send)
        else:
            await self._app(scope, receive, send)

    async def _admit(self, connection: HTTPConnection, changes: bool) -> None:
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
            # Behind a proxy all share one address, and a viewer must not use up a sender's turns.
            self._rate.check((address, principal, changes))
            if changes and principal.role != "operator":
                raise HTTPException(403, "this needs an operator's token, and yours is a viewer's")
        if path not in _EARLY and not path.startswith(_PUBLIC_FOLDERS):
            await self._started.wait()

    async def _http(self, scope: Scope, receive: Receive, send: Send) -> None:
        connection, most = HTTPConnection(scope), self._limits.body_bytes
        if not scope["path"].endswith("/calibrations"):
            most = min(most, _PLAIN_BODY_BYTES)
        too_large = HTTPException(413, f"a body may have at most {most} bytes")
        changes = scope["method"] not in ("GET", "HEAD")
        started_s, received = time.monotonic(), 0

        async def counted_receive() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > most:
                raise too_large
            return message

        async def logged_send(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers["X-Content-Type-Options"] = "nosniff"
                headers["X-Frame-Options"] = "DENY"
                headers.setdefault("Cache-Control", "no-cache")
                self._note(connection, message["status"], changes, started_s)
            await send(message)

        try:
            self._access.check_site(connection)
            await self._admit(connection, changes)
            if int(connection.headers.get("content-length", 0)) > most:
                raise too_large
        except HTTPException as refusal:
            await error_response(refusal.status_code, refusal.detail)(scope, receive, logged_send)
            return
        await self._app(scope, counted_receive, logged_send)

    def _note(
        self, connection: HTTPConnection, status: int, changes: bool, started_s: float
    ) -> None:
        self._requests.labels(str(status)).inc()
        principal = getattr(connection.state, "principal", None)
        worth_telling = status != 429 and (changes or status in (401, 403))
        # Neither headers nor the query are logged: either might hold a token.
        _log.log(
            logging.INFO if worth_telling else logging.DEBUG,
            "request",
            extra={
                "method": connection.scope["method"],
                "path": connection.scope["path"][:200],
                "status": status,
                "actor": principal and principal.name,
                "address": connection.client and connection.client.host,
                "duration_ms": round(1e3 * (time.monotonic() - started_s), 1),
            },
        )

    async def _websocket(self, socket: WebSocket, receive: Receive, send: Send) -> None:
        try:
            self._access.check_site(socket)
        except HTTPException as refusal:
            await socket.send_denial_response(error_response(refusal.status_code, refusal.detail))
            return
        try:
            if (route := _SOCKET.fullmatch(socket.scope["path"])) is None:
                raise HTTPException(404, "the websockets are /v1/radars/{id}/stream and /ingest")
            await self._admit(socket, changes=route[1] == "ingest")
            place = _ClientSlot(socket.state.principal)
            # A radar has one sender, so that needs no place, and no crowd can keep it out.
            with self._holding(place) if route[1] == "stream" else contextlib.nullcontext():
                if place.who is LOCAL:
                    await self._app(socket.scope, receive, send)
                else:
                    serving = self._serve(socket.scope, receive, send)
                    await first_of(serving, self._recheck(socket, place))
        except HTTPException as refusal:
            await refuse(socket, refusal.status_code, refusal.detail)

    @contextlib.contextmanager
    def _holding(self, place: _ClientSlot) -> Iterator[None]:
        """Operators and viewers each have the limit to themselves."""
        places = self._places[place.who.role]
        if len(places) >= self._limits.clients:
            greedy = over_share((other.who for other in places), place.who)
            if greedy is None or greedy is LOCAL:
                raise HTTPException(429, f"{self._limits.clients} clients are the limit")
            places.remove(newest := next(p for p in reversed(places) if p.who == greedy))
            newest.taken_away.set()
        places.append(place)
        try:
            yield
        finally:
            if not place.taken_away.is_set():
                places.remove(place)

    async def _serve(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def noted_send(message: Message) -> None:
            if message["type"] == "websocket.accept":
                scope["state"]["accepted"] = True
            await send(message)

        await self._app(scope, receive, noted_send)

    async def _recheck(self, socket: WebSocket, place: _ClientSlot) -> None:
        """Revoking a token also ends the streams that it opened."""
        while True:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(place.taken_away.wait(), _RECHECK_S)
            if socket.scope["state"].get("accepted"):
                socket.application_state = WebSocketState.CONNECTED
            if place.taken_away.is_set():
                raise HTTPException(429, "the service is full, and your token is over its share")
            await self._access.identify(socket)
