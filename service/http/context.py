"""What the routes are given: the site, the radar in the path, and who is asking."""

from __future__ import annotations

from typing import Annotated

from fastapi import Depends, Path, Request

from ..live.controller import RadarController
from ..live.service import RadarService


async def _site(request: Request) -> RadarService:
    site: RadarService = request.app.state.site
    return site


TheSite = Annotated[RadarService, Depends(_site)]


async def _station(
    site: TheSite, radar_id: Annotated[str, Path(description="From the list of radars.")]
) -> RadarController:
    return site.station(radar_id)


async def _actor(request: Request) -> str:
    return str(request.state.principal.name)


TheStation = Annotated[RadarController, Depends(_station)]
Actor = Annotated[str, Depends(_actor)]
