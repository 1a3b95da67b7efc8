"""The application of a service that runs radars."""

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

ROUTERS: list[APIRouter] = [
    radars.router,
    calibrations.router,
    procedure.router,
    recordings.router,
    archive.router,
    instruments.router,
    logbook.router,
]
_LOOP_SHARE = 0.4


class ServiceStreams:
    def __init__(self, service: RadarService) -> None:
        self._service = service
        self.duties: Mapping[Role, CpuBudget] = {
            role: CpuBudget(_LOOP_SHARE, burst_s=0.01) for role in get_args(Role)
        }

    async def subscribe(
        self, radar_id: str, subscription: Subscription, who: Principal
    ) -> Subscriber:
        controller = self._service.controller(radar_id)
        subscription.check_run(controller.runner.run)
        await asyncio.to_thread(make_product, subscription.request(), controller.chain)
        return controller.runner.broadcast.subscribe(subscription, who)

    def status(self, radar_id: str) -> dict[str, Any]:
        return self._service.controller(radar_id).status().model_dump(mode="json")

    def radars(self) -> list[RadarStatus]:
        return [controller.status() for controller in self._service.controllers.values()]


def make_app(service: RadarService, linked: Callable[[], bool]) -> FastAPI:
    streams = ServiceStreams(service)
    app = make_shell(
        service.config.server,
        service.config.limits,
        lambda digest: asyncio.to_thread(service.tokens.holder, digest),
        streams,
        streams.radars,
        linked,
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
