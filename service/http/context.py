"""What the routes are given: the site, the radar in the path, and who is asking."""

from __future__ import annotations

from typing import Annotated

from fastapi import Depends, Path, Request

from ..live.controller import RadarController
from ..live.service import RadarService


async def _service(request: Request) -> RadarService:
    service: RadarService = request.app.state.service
    return service


TheSite = Annotated[RadarService, Depends(_service)]


async def _controller(
    service: TheSite, radar_id: Annotated[str, Path(description="From the list of radars.")]
) -> RadarController:
    return service.controller(radar_id)


async def _actor(request: Request) -> str:
    return str(request.state.principal.name)


TheStation = Annotated[RadarController, Depends(_controller)]
Actor = Annotated[str, Depends(_actor)]
