"""A relay's application: the read-only API, the streams and the display, for every node."""

from __future__ import annotations

import asyncio
import json
import logging
import time
from collections.abc import AsyncIterator, Iterator

from fastapi import APIRouter, FastAPI, Request, Response, WebSocket
from fastapi.responses import JSONResponse, StreamingResponse
from fastapi.routing import APIRoute
from prometheus_client.core import CounterMetricFamily, Metric
from prometheus_client.registry import Collector
from starlette.exceptions import HTTPException

from ..core.errors import InputError, NotFoundError
from ..http.app import ROUTERS
from ..http.shell import BEARER, make_shell
from ..http.sockets import refuse
from ..live.config import Config, NatsConfig
from .broker import Broker
from .directory import NodeDirectory
from .reads import read
from .streams import RelayStreams

_READ_ONLY = "a relay is read-only: make changes at the radar's own service"
_FRESH_S = 0.5
_MOST_CACHED = 64
_log = logging.getLogger("sinclair.relay")


class Relay(Collector):
    def __init__(self, config: Config, nats: NatsConfig) -> None:
        self._directory = NodeDirectory()
        self._broker = Broker(nats, self._tell)
        self._streams = RelayStreams(self._broker, self._directory, config.limits)
        self._cache: dict[tuple[str, str, str], tuple[float, int, dict[str, str], bytes]] = {}
        self.app = make_shell(
            config.server,
            config.limits,
            self._directory.holder,
            self._streams,
            self._directory.radars,
            linked=lambda: self._broker.connected,
            relay=True,
        )
        self.app.state.registry.register(self)
        self._add_routes(self.app)

    async def run(self) -> None:
        await self._broker.keep(self._session)

    def collect(self) -> Iterator[Metric]:
        meaning = "Messages that nodes made and this relay did not get."
        lost = self._streams.messages_lost
        yield CounterMetricFamily("sinclair_relay_messages_lost", meaning, lost)

    def _tell(self, connected: bool) -> None:
        if connected:
            self._directory.listening_s = time.monotonic()
            _log.info("connected to NATS")
        else:
            _log.warning("NATS is out of reach")

    async def _session(self) -> None:
        client = self._broker.client
        await client.subscribe(self._broker.subject("*", "announce"), cb=self._directory.hear)
        while not client.is_closed:
            self._directory.refresh()
            await asyncio.sleep(1)

    def _add_routes(self, app: FastAPI) -> None:
        methods = ["GET", "POST", "PUT", "PATCH", "DELETE"]
        app.add_api_route("/v1/{rest:path}", self._answer, methods=methods, include_in_schema=False)
        # The route above answers them all. These follow it only to fill the OpenAPI document.
        routes = [route for router in ROUTERS for route in router.routes]
        reads = [r for r in routes if isinstance(r, APIRoute) and "GET" in (r.methods or ())]
        app.include_router(APIRouter(routes=list(reads)), dependencies=BEARER)

        @app.websocket("/v1/radars/{radar_id}/ingest")
        async def ingest(socket: WebSocket) -> None:
            await refuse(socket, 403, _READ_ONLY)

    async def _answer(self, request: Request, rest: str) -> Response:
        if request.method != "GET":
            raise HTTPException(405, _READ_ONLY, {"Allow": "GET"})
        radar = request.query_params.get("radar")
        match rest.split("/"):
            case ["radars"]:
                return JSONResponse([r.model_dump(mode="json") for r in self._directory.radars()])
            case ["radars", radar_id]:
                return JSONResponse(self._streams.status(radar_id))
            case ["radars", radar_id, *_]:
                return await self._forward(self._directory.find(radar_id)[0], request)
            case ["events" | "audit"] if radar is not None:
                return await self._forward(self._directory.find(radar)[0], request)
            case ["events" | "audit" | "recordings"]:
                return await self._gather(request)
            case ["recordings", *_]:
                for node in self._directory.nodes():
                    if (response := await self._forward(node, request)).status_code != 404:
                        return response
                raise NotFoundError("no node within reach has that recording")
        raise NotFoundError("Not Found")

    async def _gather(self, request: Request) -> Response:
        nodes = self._directory.nodes()
        if len(nodes) > 1 and request.query_params.get("after", "0") != "0":
            raise InputError("each node numbers its own entries, so after needs radar too")
        merged = []
        for response in await asyncio.gather(*(self._forward(node, request) for node in nodes)):
            if response.status_code != 200:
                return response
            merged += json.loads(bytes(response.body))
        return JSONResponse(sorted(merged, key=lambda entry: entry.get("time", "")))

    async def _forward(self, node: str, request: Request) -> Response:
        """A moment's cache keeps a crowd of displays from reaching the radar's node."""
        key = (node, request.scope["path"], request.url.query)
        if (cached := self._cache.get(key)) is None or time.monotonic() > cached[0]:
            parts = read(self._broker, *key)
            first = await anext(parts)
            while b"\n" not in first:
                first += await anext(parts)
            line, _, body = first.partition(b"\n")
            status, headers = json.loads(line)
            if "json" not in headers.get("content-type", ""):
                return StreamingResponse(_after(body, parts), status, headers)
            body += b"".join([part async for part in parts])
            cached = (time.monotonic() + _FRESH_S, status, headers, body)
            fresh = [item for item in self._cache.items() if item[1][0] > time.monotonic()]
            self._cache = dict(fresh[-_MOST_CACHED:]) | {key: cached}
        return Response(cached[3], cached[1], cached[2])


async def _after(first: bytes, rest: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    yield first
    async for part in rest:
        yield part
