"""The application of a relay: a read-only server for the radars of every node that it hears.

A node is a service that runs radars and publishes them through NATS. ``sinclair relay`` serves
:attr:`Relay.app`, and runs :meth:`Relay.run` beside it on the same event loop. The relay answers
for the radars' status from the nodes' announcements, forwards every other GET to a node, and
refuses all changes.
"""

from __future__ import annotations

import asyncio
import json
import logging
import time
from collections.abc import AsyncIterator, Iterator
from http import HTTPStatus
from typing import NamedTuple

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
# A node's JSON answer is reused for this long, and about this many answers are kept. Both values
# are chosen: they trade the age of an answer, and memory, against the load on the node.
_FRESH_S = 0.5
_MOST_CACHED = 64
# Nodes announce themselves once a second, so silent ones are looked for as often.
_REFRESH_S = 1
_log = logging.getLogger("sinclair.relay")


class _CachedAnswer(NamedTuple):
    """A node's JSON response, which may be reused until a time on the monotonic clock."""

    fresh_until_s: float
    status: int
    headers: dict[str, str]
    body: bytes


class Relay(Collector):
    """A relay's application, and its connection to the broker. It lives on the event loop.

    It is also the Prometheus collector of the relay's own metric, which a worker thread reads.
    """

    def __init__(self, config: Config, nats: NatsConfig) -> None:
        self._directory = NodeDirectory()
        self._broker = Broker(nats, self._report_connection)
        self._streams = RelayStreams(self._broker, self._directory, config.limits)
        self._cache: dict[tuple[str, str, str], _CachedAnswer] = {}
        """Recent answers, by their node, path and query."""
        self.app = make_shell(
            config.server,
            config.limits,
            self._directory.holder,
            self._streams,
            self._directory.radars,
            broker_connected=lambda: self._broker.connected,
            relay=True,
        )
        self.app.state.registry.register(self)
        self._add_routes(self.app)

    async def run(self) -> None:
        """Stay connected to the broker, until this task is cancelled."""
        await self._broker.stay_connected(self._session)

    def collect(self) -> Iterator[Metric]:
        meaning = "Messages that nodes made and this relay did not get."
        lost = self._streams.messages_lost
        yield CounterMetricFamily("sinclair_relay_messages_lost", meaning, lost)

    def _report_connection(self, connected: bool) -> None:
        if connected:
            self._directory.listening_since_s = time.monotonic()
            _log.info("connected to NATS")
        else:
            _log.warning("NATS is out of reach")

    async def _session(self) -> None:
        """Listen to every node's announcements, until the broker's client closes."""
        client = self._broker.client
        await client.subscribe(
            self._broker.subject("*", "announce"), cb=self._directory.on_announcement
        )
        while not client.is_closed:
            self._directory.refresh()
            await asyncio.sleep(_REFRESH_S)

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
        """Answer a request for ``/v1/{rest}``, from the directory or from the right nodes."""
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
                return await self._merge_from_all_nodes(request)
            case ["recordings", *_]:
                for node in self._directory.nodes():
                    response = await self._forward(node, request)
                    if response.status_code != HTTPStatus.NOT_FOUND:
                        return response
                raise NotFoundError("no node within reach has that recording")
        raise NotFoundError("Not Found")

    async def _merge_from_all_nodes(self, request: Request) -> Response:
        """Ask every node for a list, and return the entries together, in order of any ``time``."""
        nodes = self._directory.nodes()
        if len(nodes) > 1 and request.query_params.get("after", "0") != "0":
            raise InputError("each node numbers its own entries, so after needs radar too")
        merged = []
        for response in await asyncio.gather(*(self._forward(node, request) for node in nodes)):
            if response.status_code != HTTPStatus.OK:
                return response
            merged += json.loads(bytes(response.body))
        return JSONResponse(sorted(merged, key=lambda entry: entry.get("time", "")))

    async def _forward(self, node: str, request: Request) -> Response:
        """Return one node's response to the request.

        JSON is cached for a moment, so that a crowd of displays does not reach the node. Anything
        else, such as a download, is passed on as it arrives.
        """
        key = (node, request.scope["path"], request.url.query)
        cached = self._cache.get(key)
        if cached is None or time.monotonic() > cached.fresh_until_s:
            parts = read(self._broker, *key)
            # The answer's first line holds its status and headers, and the body follows.
            first = await anext(parts)
            while b"\n" not in first:
                first += await anext(parts)
            line, _, body = first.partition(b"\n")
            status, headers = json.loads(line)
            if "json" not in headers.get("content-type", ""):
                return StreamingResponse(_prepended(body, parts), status, headers)
            body += b"".join([part async for part in parts])
            now_s = time.monotonic()
            cached = _CachedAnswer(now_s + _FRESH_S, status, headers, body)
            fresh = [
                (k, answer) for k, answer in self._cache.items() if answer.fresh_until_s > now_s
            ]
            self._cache = dict(fresh[-_MOST_CACHED:]) | {key: cached}
        return Response(cached.body, cached.status, cached.headers)


async def _prepended(first: bytes, rest: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    yield first
    async for part in rest:
        yield part
