"""The routes that command a radar's antenna positioner, and rehearse an instrument's faults.

``live/pointing/positioner.py`` carries out the commands. Each returns as soon as the rotator has
accepted it, so a client follows the motion with ``GET .../positioner``.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated

from fastapi import APIRouter, Depends
from pydantic import Field

from ...core.errors import ConflictError, NotFoundError
from ...core.programme import Angle
from ...core.schema import Schema
from ...live.controller import RadarController
from ...live.pointing.positioner import Positioner
from ...live.pointing.status import PositionerStatus
from ...sources.instruments.simulated.server import InjectedFault
from ...sources.instruments.source import InstrumentSource
from ..context import Actor, TheController

router = APIRouter(prefix="/v1/radars/{radar_id}", tags=["instruments"])


class PointRequest(Schema):
    """Where to point the antenna."""

    azimuth_deg: Angle = Field(description="The antenna's azimuth, in degrees.")
    elevation_deg: Angle = Field(
        description="The antenna's elevation above the horizon, in degrees."
    )


class FaultRequest(Schema):
    """A fault for a simulated instrument to have."""

    kind: InjectedFault = Field(description="The way in which the instrument goes wrong, once.")


async def _positioner(controller: TheController) -> Positioner:
    if (positioner := controller.runner.positioner) is None:
        raise NotFoundError(f"radar {controller.id} has no positioner")
    return positioner


ThePositioner = Annotated[Positioner, Depends(_positioner)]


def _run_and_audit(
    controller: RadarController,
    actor: str,
    action: str,
    command: Callable[[], None],
    **detail: float,
) -> None:
    """Run a command, and only then audit it: a full disk must not keep an antenna from stopping."""
    command()
    controller.database.audit(actor, controller.id, action, **detail)


@router.get("/positioner")
async def get_positioner(positioner: ThePositioner) -> PositionerStatus:
    """Get the antenna's pointing, and how far the programme has come."""
    return positioner.status()


@router.post("/positioner/start")
def start_programme(
    controller: TheController, positioner: ThePositioner, actor: Actor
) -> PositionerStatus:
    """Start a pass of the programme now, and further passes on the programme's schedule."""
    if controller.runner.capturing:
        raise ConflictError("a capture is under way on this radar")
    _run_and_audit(controller, actor, "start_programme", positioner.run)
    return positioner.status()


@router.post("/positioner/stop")
def stop_positioner(
    controller: TheController, positioner: ThePositioner, actor: Actor
) -> PositionerStatus:
    """Stop the antenna's motion and the programme."""
    _run_and_audit(controller, actor, "stop_positioner", positioner.halt)
    return positioner.status()


@router.post("/positioner/park")
def park_positioner(
    controller: TheController, positioner: ThePositioner, actor: Actor
) -> PositionerStatus:
    """Stop the programme, and turn the antenna to its parking position."""
    _run_and_audit(controller, actor, "park", positioner.park)
    return positioner.status()


@router.post("/positioner/point")
def point_antenna(
    request: PointRequest, controller: TheController, positioner: ThePositioner, actor: Actor
) -> PositionerStatus:
    """Stop the programme, and turn the antenna to the given angles, such as a target's."""
    goal = request.azimuth_deg, request.elevation_deg
    _run_and_audit(
        controller, actor, "point", lambda: positioner.point(goal), **request.model_dump()
    )
    return positioner.status()


@router.post("/instrument/fault", status_code=204)
def rehearse_fault(request: FaultRequest, controller: TheController, actor: Actor) -> None:
    """Make a simulated analyser or oscilloscope go wrong once."""
    source = controller.runner.source
    if not isinstance(source, InstrumentSource) or source.server is None:
        raise ConflictError(f"radar {controller.id} has no simulated instrument")
    source.server.inject_fault(request.kind)
    controller.database.audit(actor, controller.id, "instrument_fault", kind=request.kind)
