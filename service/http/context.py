"""The FastAPI dependencies that the routes share: the service, the radar, and the caller's name.

A route asks for one by annotating a parameter, as in ``controller: TheController``. They are all
coroutines, because FastAPI would send a plain function to a worker thread.
"""

from __future__ import annotations

from typing import Annotated

from fastapi import Depends, Path, Request

from ..live.controller import RadarController
from ..live.service import RadarService


async def _service(request: Request) -> RadarService:
    service: RadarService = request.app.state.service
    return service


TheService = Annotated[RadarService, Depends(_service)]
RadarId = Annotated[str, Path(description="The radar's id, as `GET /v1/radars` lists it.")]


async def _controller(service: TheService, radar_id: RadarId) -> RadarController:
    return service.controller(radar_id)


async def _actor(request: Request) -> str:
    return str(request.state.principal.name)


async def _is_operator(request: Request) -> bool:
    return bool(request.state.principal.role == "operator")


IsOperator = Annotated[bool, Depends(_is_operator)]
"""Whether the caller's token is an operator's, and not a viewer's."""
TheController = Annotated[RadarController, Depends(_controller)]
"""The controller of the radar that the path names. An unknown radar gives 404."""
Actor = Annotated[str, Depends(_actor)]
"""The name of the caller's token, for the audit log. The guard has already checked the token."""
