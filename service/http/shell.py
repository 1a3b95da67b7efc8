"""What a radar's own service and a relay have in common: guard, docs, display and streams."""

from __future__ import annotations

import asyncio
import importlib.metadata
import mimetypes
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Literal

from fastapi import Depends, FastAPI, Query, Request, Response, WebSocket
from fastapi.middleware.cors import CORSMiddleware
from fastapi.responses import FileResponse
from fastapi.security import HTTPBearer
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from prometheus_client import CollectorRegistry, Counter, ProcessCollector, generate_latest
from pydantic import Field

from ... import clients
from ..core.schema import Schema
from ..live.config import Limits, ServerConfig
from ..live.status import RadarStatus
from ..live.streaming.broadcast import Subscription
from ..store import Role
from .access import Access, TokenTable
from .errors import RESPONSES, gives, handle_errors
from .guard import Guard
from .metrics import RadarCollector
from .stream import StreamProvider, next_message, serve_stream

_DISPLAY = Path(clients.__file__).parent / "display"
_PAGE_POLICY = "default-src 'self'; img-src 'self' data: blob:; frame-ancestors 'none'"
_METRICS = "text/plain; version=0.0.4"
# Windows takes these from its registry, which often calls a script plain text.
_MEDIA_TYPES = {
    ".js": "text/javascript",
    ".css": "text/css",
    ".html": "text/html",
    ".svg": "image/svg+xml",
}

# The guard checks tokens; this only tells OpenAPI of them.
BEARER = [Depends(HTTPBearer(auto_error=False, description="From `sinclair token create`."))]

_ABOUT = """Calibration state and control of polarimetric radars. Any change needs an operator.

Two websockets carry the data. A binary message is a little-endian `uint32` length, that many bytes
of JSON header, then one little-endian array in C order.

* `/v1/radars/{radar_id}/stream` sends a product. Its query parameters are those of
  `GET /v1/radars/{radar_id}/next`.
* `/v1/radars/{radar_id}/ingest` takes raw frames, and acknowledges each message.
"""


class Liveness(Schema):
    status: Literal["ok", "degraded"] = Field(
        description="Degraded: an alarm stands, or a source, a recording or the broker has failed."
    )
    version: str


class Session(Schema):
    name: str
    role: Role
    tokens_required: bool
    relay: bool = Field(description="A relay is read-only, whatever the token.")


def make_shell(
    server: ServerConfig,
    limits: Limits,
    tokens: TokenTable,
    streams: StreamProvider,
    radars: Callable[[], list[RadarStatus]],
    linked: Callable[[], bool],
    relay: bool,
    progress: Callable[[], str] = str,
) -> FastAPI:
    """``linked`` tells whether the broker, if there is one, is within reach.

    Requests wait until ``app.state.started`` is set, and ``progress`` says what for.
    """
    version = importlib.metadata.version("sinclair")
    app = FastAPIOffline(
        title="Sinclair",
        version=version,
        description=_ABOUT,
        redoc_url=None,
        responses=RESPONSES,
        swagger_ui_parameters={"validatorUrl": None},
        generate_unique_id_function=lambda route: route.name,
    )
    access = Access(server, tokens)
    app.state.registry = registry = CollectorRegistry()
    registry.register(RadarCollector(radars))
    ProcessCollector(registry=registry)
    requests = Counter("sinclair_http_requests", "By status.", ["status"], registry=registry)
    handle_errors(app)
    app.state.started = started = asyncio.Event()
    app.add_middleware(Guard, access, limits, requests, started)
    if server.allowed_origins:
        origins = [origin.lower().rstrip("/") for origin in server.allowed_origins]
        app.add_middleware(CORSMiddleware, origins, allow_methods=["*"], allow_headers=["*"])

    @app.get("/health", tags=["service"])
    def get_health() -> Liveness:
        """200 while the service runs. It needs no token."""
        sound = linked() and not any(radar.troubled for radar in radars())
        return Liveness(status="ok" if sound else "degraded", version=version)

    @app.get("/startup", include_in_schema=False)
    async def get_startup() -> dict[str, object]:
        return {"ready": started.is_set(), "detail": "" if started.is_set() else progress()}

    @app.get("/metrics", tags=["service"], dependencies=BEARER, **gives("Metrics.", _METRICS))
    def get_metrics() -> Response:
        """For Prometheus."""
        return Response(generate_latest(registry), media_type=_METRICS)

    @app.get("/v1/session", tags=["service"], dependencies=BEARER)
    async def get_session(request: Request) -> Session:
        """Who the service takes you for. 401 if it needs a token."""
        who = request.state.principal
        role = "viewer" if relay else who.role
        return Session(name=who.name, role=role, tokens_required=access.needs_tokens, relay=relay)

    @app.get(
        "/v1/radars/{radar_id}/next",
        tags=["radars"],
        dependencies=BEARER,
        **gives("A message.", "application/octet-stream", "application/json"),
    )
    async def get_next_message(
        request: Request, radar_id: str, query: Annotated[Subscription, Query()]
    ) -> Response:
        """The next message of a stream, for clients without websockets. It takes the same query."""
        return await next_message(streams, radar_id, query, request.state.principal)

    @app.websocket("/v1/radars/{radar_id}/stream")
    async def stream(socket: WebSocket, radar_id: str) -> None:
        await serve_stream(socket, streams, radar_id)

    @app.get("/", include_in_schema=False)
    async def display() -> FileResponse:
        return FileResponse(
            _DISPLAY / "index.html", headers={"Content-Security-Policy": _PAGE_POLICY}
        )

    for suffix, media_type in _MEDIA_TYPES.items():
        mimetypes.add_type(media_type, suffix)
    app.mount("/display", StaticFiles(directory=_DISPLAY))
    return app
