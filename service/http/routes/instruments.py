"""A radar's positioner, and faults to rehearse on a simulated instrument."""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated

from fastapi import APIRouter, Depends

from ...core.errors import ConflictError, NotFoundError
from ...core.programme import Angle
from ...core.schema import Schema
from ...live.controller import RadarController
from ...live.pointing.positioner import Positioner, PositionerStatus
from ...sources.instruments.simulated.server import InjectedFault
from ...sources.instruments.source import InstrumentSource
from ..context import Actor, TheStation

router = APIRouter(prefix="/v1/radars/{radar_id}", tags=["instruments"])


class PointRequest(Schema):
    azimuth_deg: Angle
    elevation_deg: Angle


class FaultRequest(Schema):
    kind: InjectedFault


async def _positioner(controller: TheStation) -> Positioner:
    if (positioner := controller.runner.positioner) is None:
        raise NotFoundError(f"radar {controller.id} has no positioner")
    return positioner


ThePositioner = Annotated[Positioner, Depends(_positioner)]


def _order(
    controller: RadarController, actor: str, action: str, order: Callable[[], None], **detail: float
) -> None:
    """The order comes first: a full disk must not keep an antenna from stopping."""
    order()
    controller.database.audit(actor, controller.id, action, **detail)


@router.get("/positioner")
async def get_positioner(positioner: ThePositioner) -> PositionerStatus:
    """Where the antenna points, and how far the programme has come."""
    return positioner.status()


@router.post("/positioner/start")
def start_programme(controller: TheStation, it: ThePositioner, actor: Actor) -> PositionerStatus:
    """Run the programme now, and then on its schedule."""
    if controller.runner.capturing:
        raise ConflictError("a capture is under way on this radar")
    _order(controller, actor, "start_programme", it.run)
    return it.status()


@router.post("/positioner/stop")
def stop_positioner(controller: TheStation, it: ThePositioner, actor: Actor) -> PositionerStatus:
    """Stop the motion and the programme."""
    _order(controller, actor, "stop_positioner", it.halt)
    return it.status()


@router.post("/positioner/park")
def park_positioner(controller: TheStation, it: ThePositioner, actor: Actor) -> PositionerStatus:
    """Stop the programme, and go to the parking place."""
    _order(controller, actor, "park", it.park)
    return it.status()


@router.post("/positioner/point")
def point_antenna(
    request: PointRequest, controller: TheStation, it: ThePositioner, actor: Actor
) -> PositionerStatus:
    """Stop the programme, and point there, as at a calibration target."""
    goal = request.azimuth_deg, request.elevation_deg
    _order(controller, actor, "point", lambda: it.point(goal), **request.model_dump())
    return it.status()


@router.post("/instrument/fault", status_code=204)
def rehearse_fault(request: FaultRequest, controller: TheStation, actor: Actor) -> None:
    """Make a simulated analyser or oscilloscope go wrong once."""
    source = controller.runner.source
    if not isinstance(source, InstrumentSource) or source.server is None:
        raise ConflictError(f"radar {controller.id} has no simulated instrument")
    source.server.inject_fault(request.kind)
    controller.database.audit(actor, controller.id, "instrument_fault", kind=request.kind)
