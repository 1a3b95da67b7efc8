"""Builds the part of the FastAPI application that a radar's own service and a relay share.

That is the guard, the error handlers, the API's documentation, ``/health``, ``/metrics``, the
stream routes and the display's files. ``http/app.py`` and ``relay/app.py`` each add their own
routes to it.
"""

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
from .context import RadarId
from .errors import RESPONSES, handle_errors, raw_response
from .guard import Guard
from .metrics import RadarCollector
from .stream import StreamProvider, next_message, serve_stream

_DISPLAY = Path(clients.__file__).parent / "display"
# The display's Content-Security-Policy: it loads only our own files, and no page may frame it.
_PAGE_POLICY = "default-src 'self'; img-src 'self' data: blob:; frame-ancestors 'none'"
# The media type of Prometheus's text format.
_METRICS_MEDIA_TYPE = "text/plain; version=0.0.4"
# On Windows, Python takes media types from the registry, which often calls a script plain text.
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
    """Whether the service is in good order."""

    status: Literal["ok", "degraded"] = Field(
        description=(
            "It is `degraded` while an alarm stands, or while a source, a recording or the broker "
            "has failed."
        )
    )
    version: str = Field(description="The release of Sinclair that is running.")


class Session(Schema):
    """Who the service takes the caller to be."""

    name: str = Field(description="The name of the caller's token, or `local` if it gave none.")
    role: Role = Field(description="A viewer can only read. An operator can also make changes.")
    tokens_required: bool = Field(
        description="Whether this service refuses callers that have no token."
    )
    relay: bool = Field(description="Whether this is a relay, which is read-only for every token.")


def make_shell(
    server: ServerConfig,
    limits: Limits,
    tokens: TokenTable,
    streams: StreamProvider,
    radars: Callable[[], list[RadarStatus]],
    broker_connected: Callable[[], bool],
    relay: bool,
    progress: Callable[[], str] = str,
) -> FastAPI:
    """Return an application that has the shared routes.

    ``radars`` returns every radar's status, and ``broker_connected`` returns False while a
    configured NATS broker is out of reach. Requests wait until the caller sets
    ``app.state.started``. Until then, ``progress`` returns the sentence that the display shows.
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
        """Say whether the service is degraded. The status is 200 either way; no token is needed."""
        healthy = broker_connected() and not any(radar.degraded for radar in radars())
        return Liveness(status="ok" if healthy else "degraded", version=version)

    @app.get("/startup", include_in_schema=False)
    async def get_startup() -> dict[str, object]:
        return {"ready": started.is_set(), "detail": "" if started.is_set() else progress()}

    @app.get(
        "/metrics",
        tags=["service"],
        dependencies=BEARER,
        **raw_response("Metrics.", _METRICS_MEDIA_TYPE),
    )
    def get_metrics() -> Response:
        """Get the metrics of the radars and of the process, in Prometheus's text format."""
        return Response(generate_latest(registry), media_type=_METRICS_MEDIA_TYPE)

    @app.get("/v1/session", tags=["service"], dependencies=BEARER)
    async def get_session(request: Request) -> Session:
        """Get your own name and role. The status is 401 if you need a token and gave none."""
        principal = request.state.principal
        role = "viewer" if relay else principal.role
        return Session(
            name=principal.name, role=role, tokens_required=access.needs_tokens, relay=relay
        )

    @app.get(
        "/v1/radars/{radar_id}/next",
        tags=["radars"],
        dependencies=BEARER,
        **raw_response("A message.", "application/octet-stream", "application/json"),
    )
    async def get_next_message(
        request: Request, radar_id: RadarId, query: Annotated[Subscription, Query()]
    ) -> Response:
        """Get the next message of a stream, for clients without websockets.

        The query is that of the stream websocket. The status is 409 if no message comes within 8 s.
        """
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
