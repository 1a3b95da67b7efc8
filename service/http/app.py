"""Builds the FastAPI application of a service that runs radars.

``cli/serving.py`` calls :func:`make_app` and hands the result to uvicorn. The application is the
shell that a relay has too (``shell.py``), with the routes in ``routes/`` and the ingest websocket.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Mapping
from typing import Any, get_args

from fastapi import APIRouter, FastAPI, WebSocket

from ..live.service import RadarService
from ..live.status import RadarStatus
from ..live.streaming.broadcast import Subscription
from ..live.streaming.fair_share import CpuBudget
from ..live.streaming.ring import Subscriber
from ..processing.products import make_product
from ..store import Principal, Role
from .ingest import SenderState, serve_ingest
from .routes import archive, calibrations, instruments, logbook, procedure, radars, recordings
from .shell import BEARER, make_shell

# Relays use this list too, to answer and to document the same GET routes.
ROUTERS: list[APIRouter] = [
    radars.router,
    calibrations.router,
    procedure.router,
    recordings.router,
    archive.router,
    instruments.router,
    logbook.router,
]
# Viewers' streams may take this share of the event loop's time, and operators' as much again. The
# value is chosen: it leaves a fifth of the loop for ingest, for requests, and for operators'
# lossless streams, which have no limit.
_LOOP_SHARE = 0.4
# The unused time that a role may save up, chosen small so that its sends never hog the loop.
_LOOP_BURST_S = 0.01


class ServiceStreams:
    """The ``StreamProvider`` of the service's own radars. It subscribes on the event loop."""

    def __init__(self, service: RadarService) -> None:
        self._service = service
        self.loop_budgets: Mapping[Role, CpuBudget] = {
            role: CpuBudget(_LOOP_SHARE, _LOOP_BURST_S) for role in get_args(Role)
        }

    async def subscribe(
        self, radar_id: str, subscription: Subscription, principal: Principal
    ) -> Subscriber:
        controller = self._service.controller(radar_id)
        subscription.check_run(controller.runner.run)
        # The product is made here only to refuse a bad request before it gets a feed.
        await asyncio.to_thread(make_product, subscription.request(), controller.chain)
        return controller.runner.broadcast.subscribe(subscription, principal)

    def status(self, radar_id: str) -> dict[str, Any]:
        return self._service.controller(radar_id).status().model_dump(mode="json")

    def radars(self) -> list[RadarStatus]:
        return [controller.status() for controller in self._service.controllers.values()]


def make_app(service: RadarService, broker_connected: Callable[[], bool]) -> FastAPI:
    """Return the application. ``broker_connected`` returns False while NATS is out of reach."""
    streams = ServiceStreams(service)
    app = make_shell(
        service.config.server,
        service.config.limits,
        lambda digest: asyncio.to_thread(service.tokens.holder, digest),
        streams,
        streams.radars,
        broker_connected,
        relay=False,
        progress=lambda: service.progress,
    )
    app.state.service = service
    for router in ROUTERS:
        app.include_router(router, dependencies=BEARER)
    senders: dict[str, SenderState] = {}

    @app.websocket("/v1/radars/{radar_id}/ingest")
    async def ingest(socket: WebSocket, radar_id: str) -> None:
        await serve_ingest(socket, service, senders, radar_id)

    return app
