"""The guided calibration. Every answer says what to do next."""

from __future__ import annotations

from typing import Annotated

from fastapi import APIRouter, Depends
from pydantic import Field

from ...campaign import MethodInfo, methods
from ...core.schema import Schema
from ...live.calibration_wizard import CalibrationWizard, ProcedureRequest, ProcedureStatus
from ..context import Actor, TheSite, TheStation
from .calibrations import Revision

router = APIRouter(prefix="/v1/radars/{radar_id}", tags=["guided calibration"])


async def _procedure(service: TheSite, controller: TheStation) -> CalibrationWizard:
    return service.procedure(controller)


TheProcedure = Annotated[CalibrationWizard, Depends(_procedure)]


class CaptureRequest(Schema):
    frames: int | None = Field(None, ge=2, le=100_000, description="Default: the step's own.")


class FinishRequest(Revision):
    force: bool = Field(False, description="Activate even though verification failed.")


@router.get("/methods")
def list_methods(controller: TheStation) -> list[MethodInfo]:
    """The calibration methods that suit this radar, and the targets that each needs."""
    return methods(controller.description)


@router.post("/procedure", status_code=201)
def start_procedure(
    request: ProcedureRequest, procedure: TheProcedure, actor: Actor
) -> ProcedureStatus:
    """Begin a calibration. It survives a restart of the service."""
    procedure.start(request, actor)
    return procedure.status()


@router.get("/procedure")
def get_procedure(procedure: TheProcedure) -> ProcedureStatus:
    """How far the calibration has got, and which target is needed next."""
    return procedure.status()


@router.delete("/procedure", status_code=204)
def abandon_procedure(procedure: TheProcedure, actor: Actor) -> None:
    """Drop the captures. A calibration that was solved stays in the list."""
    procedure.abandon(actor)


@router.post("/procedure/steps/{step}/place")
def place_target(step: str, procedure: TheProcedure, actor: Actor) -> ProcedureStatus:
    """Put the step's target before a simulated radar. Its own scene returns at the end."""
    procedure.place(step, actor)
    return procedure.status()


@router.post("/procedure/steps/{step}/capture")
def capture_step(
    step: str, procedure: TheProcedure, actor: Actor, request: CaptureRequest | None = None
) -> ProcedureStatus:
    """Measure the step's target from the live stream. Again, to redo it."""
    procedure.capture(step, request.frames if request else None, actor)
    return procedure.status()


@router.post("/procedure/solve")
def solve_procedure(procedure: TheProcedure, actor: Actor) -> ProcedureStatus:
    """Find the distortion, and store it as a calibration that is not yet active."""
    procedure.solve(actor)
    return procedure.status()


@router.post("/procedure/verify")
def verify_procedure(
    procedure: TheProcedure, actor: Actor, request: CaptureRequest | None = None
) -> ProcedureStatus:
    """Capture the test target, and judge the solution. It is stored anew, with the outcome."""
    procedure.verify(request.frames if request else None, actor)
    return procedure.status()


@router.post("/procedure/activate")
def finish_procedure(
    request: FinishRequest, procedure: TheProcedure, actor: Actor
) -> ProcedureStatus:
    """Activate the solution, which ends the procedure."""
    procedure.activate(request.revision, request.force, actor)
    return procedure.status()
