"""The routes of the wizard, which guides an operator through the calibration of a live radar.

The routes call the wizard the ``procedure``. The operator starts it, captures each step's target,
solves, verifies and activates. Every answer says what to do next. ``live/calibration_wizard.py``
does the work.
"""

from __future__ import annotations

from typing import Annotated

from fastapi import APIRouter, Depends, Path
from pydantic import Field

from ...campaign import MethodInfo, methods
from ...core.schema import Schema
from ...live.calibration_wizard import CalibrationWizard, ProcedureRequest, ProcedureStatus
from ..context import Actor, TheController, TheService
from .calibrations import Revision

router = APIRouter(prefix="/v1/radars/{radar_id}", tags=["guided calibration"])


async def _wizard(service: TheService, controller: TheController) -> CalibrationWizard:
    return service.wizard(controller)


TheWizard = Annotated[CalibrationWizard, Depends(_wizard)]
_StepName = Annotated[str, Path(description="The step's name, from the procedure's `steps`.")]


class CaptureRequest(Schema):
    """How much of a target to capture."""

    frames: int | None = Field(
        None,
        ge=2,
        le=100_000,
        description="The number of frames to capture. Default: the step's own `frames`.",
    )


class FinishRequest(Revision):
    """A request to activate the calibration that the procedure has solved."""

    force: bool = Field(False, description="Activate even though verification failed.")


@router.get("/methods")
def list_methods(controller: TheController) -> list[MethodInfo]:
    """List the calibration methods that suit this radar, and the targets that each needs."""
    return methods(controller.description)


@router.post("/procedure", status_code=201)
def start_procedure(request: ProcedureRequest, wizard: TheWizard, actor: Actor) -> ProcedureStatus:
    """Begin a guided calibration. Its progress survives a restart of the service."""
    wizard.start(request, actor)
    return wizard.status()


@router.get("/procedure")
def get_procedure(wizard: TheWizard) -> ProcedureStatus:
    """Get the progress of the guided calibration, and the target that is needed next."""
    return wizard.status()


@router.delete("/procedure", status_code=204)
def abandon_procedure(wizard: TheWizard, actor: Actor) -> None:
    """Abandon the guided calibration and its captures. A solved calibration stays stored."""
    wizard.abandon(actor)


@router.post("/procedure/steps/{step}/place")
def place_target(step: _StepName, wizard: TheWizard, actor: Actor) -> ProcedureStatus:
    """Put the step's target before a simulated radar.

    The radar's own scene returns when the procedure is activated or abandoned.
    """
    wizard.place(step, actor)
    return wizard.status()


@router.post("/procedure/steps/{step}/capture")
def capture_step(
    step: _StepName, wizard: TheWizard, actor: Actor, request: CaptureRequest | None = None
) -> ProcedureStatus:
    """Measure the step's target from the radar's next frames. Call it again to redo the step."""
    wizard.capture(step, request.frames if request else None, actor)
    return wizard.status()


@router.post("/procedure/solve")
def solve_procedure(wizard: TheWizard, actor: Actor) -> ProcedureStatus:
    """Find the distortion, and store it as a calibration that is not yet active."""
    wizard.solve(actor)
    return wizard.status()


@router.post("/procedure/verify")
def verify_procedure(
    wizard: TheWizard, actor: Actor, request: CaptureRequest | None = None
) -> ProcedureStatus:
    """Capture the test target, and check the solution against it.

    The calibration is stored again with the outcome, under a new id.
    """
    wizard.verify(request.frames if request else None, actor)
    return wizard.status()


@router.post("/procedure/activate")
def finish_procedure(request: FinishRequest, wizard: TheWizard, actor: Actor) -> ProcedureStatus:
    """Activate the solution, which ends the procedure."""
    wizard.activate(request.revision, request.force, actor)
    return wizard.status()
