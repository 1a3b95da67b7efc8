"""The gate before every route. It refuses by default, so a new route cannot forget to."""

from __future__ import annotations

import asyncio
import logging
import re
import time

from prometheus_client import Counter
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocket, WebSocketState

from ..config import Limits
from .access import LOCAL, Access, RateLimit
from .errors import error_response
from .sockets import first_of, refuse

_PUBLIC = frozenset(["/", "/health", "/docs", "/openapi.json"])
_PUBLIC_FOLDERS = ("/display/", "/static-offline-docs/")
_SOCKET = re.compile(r"/v1/radars/[^/]+/(stream|ingest)")
_RECHECK_S = 2.0
_log = logging.getLogger("sinclair.http")


class Guard:
    def __init__(self, app: ASGIApp, access: Access, limits: Limits, requests: Counter) -> None:
        self._app = app
        self._access = access
        self._limits = limits
        self._requests = requests
        self._rate = RateLimit(limits.requests_per_s)
        self._sockets = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            await self._http(scope, receive, send)
        elif scope["type"] == "websocket":
            await self._websocket(WebSocket(scope, receive, send), receive, send)
        else:
            await self._app(scope, receive, send)

    async def _admit(self, connection: HTTPConnection, changes: bool) -> None:
        self._rate.check(connection.client.host if connection.client else "")
        path = connection.scope["path"]
        if not changes and (path in _PUBLIC or path.startswith(_PUBLIC_FOLDERS)):
            return
        connection.state.principal = principal = await self._access.identify(connection)
        if changes and principal.role != "operator":
            raise HTTPException(403, "this needs an operator's token, and yours is a viewer's")

    async def _http(self, scope: Scope, receive: Receive, send: Send) -> None:
        connection, most = HTTPConnection(scope), self._limits.body_bytes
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
        self._sockets += 1
        try:
            if (route := _SOCKET.fullmatch(socket.scope["path"])) is None:
                raise HTTPException(404, "the websockets are /v1/radars/{id}/stream and /ingest")
            await self._admit(socket, changes=route[1] == "ingest")
            if self._sockets > self._limits.clients:
                raise HTTPException(429, f"{self._limits.clients} clients are the limit")
            if socket.state.principal is LOCAL:
                await self._app(socket.scope, receive, send)
            else:
                await first_of(self._serve(socket.scope, receive, send), self._recheck(socket))
        except HTTPException as refusal:
            await refuse(socket, refusal.status_code, refusal.detail)
        finally:
            self._sockets -= 1

    async def _serve(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._app(scope, receive, send)

    async def _recheck(self, socket: WebSocket) -> None:
        """Revoking a token also ends the streams that it opened."""
        while True:
            await asyncio.sleep(_RECHECK_S)
            socket.application_state = WebSocketState.CONNECTED  # the route has accepted it
            await self._access.identify(socket)
