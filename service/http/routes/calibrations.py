"""The routes that list, import, export and compare a radar's calibrations, and activate one.

A stored calibration never changes. What changes is the activation, which names the calibration in
use. Each change must quote the activation's revision, so that two operators cannot unknowingly undo
each other's work. ``live/controller.py`` makes the changes.
"""

from __future__ import annotations

import asyncio
from typing import Annotated

from fastapi import APIRouter, Path, Query, Request, Response
from pydantic import Field

from ...core.errors import NotFoundError
from ...core.schema import Schema
from ...io.calibration_file import parse_calibration
from ...live.comparison import Comparison, compare
from ...live.controller import Activated
from ...store import Activation, CalibrationDetail, CalibrationEntry
from ..context import Actor, TheController
from ..errors import raw_response

router = APIRouter(prefix="/v1/radars/{radar_id}", tags=["calibrations"])

_FILE_BODY = {"content": {"application/json": {"schema": {"type": "object"}}}}
_FILE_RESPONSE = raw_response("A calibration's file.", "application/json")
# The chosen limit on the length of one answer, and the largest integer that JavaScript holds
# exactly.
_MOST_ENTRIES = 1000
_LARGEST_REVISION = 1 << 53

_CalibrationId = Annotated[str, Path(description="The id of one of this radar's calibrations.")]
_OtherId = Annotated[str, Path(description="The id of the calibration to compare it with.")]
_Limit = Annotated[int, Query(ge=1, le=_MOST_ENTRIES, description="The most entries to return.")]
_Before = Annotated[
    int | None,
    Query(ge=0, le=_LARGEST_REVISION, description="Return only the revisions below this one."),
]


class Revision(Schema):
    """The state of the activation that a change is based on."""

    revision: int = Field(
        ge=0,
        description=(
            "The activation's revision, as you last saw it. If it has changed since, the request "
            "is refused with 409."
        ),
    )


class ActivationRequest(Revision):
    """A request to make a stored calibration the active one."""

    calibration_id: str | None = Field(
        max_length=64, description="The calibration to activate, or null to run uncalibrated."
    )


@router.get("/calibration", **_FILE_RESPONSE)
def get_active_calibration(controller: TheController) -> Response:
    """Get the active calibration's file. The status is 404 if the radar is uncalibrated."""
    if (calibration_id := controller.setup.calibration_id) is None:
        raise NotFoundError(f"radar {controller.id} is uncalibrated")
    return Response(controller.calibrations.document(calibration_id), media_type="application/json")


@router.get("/calibrations")
def list_calibrations(controller: TheController) -> list[CalibrationEntry]:
    """List this radar's stored calibrations, newest first. None is ever changed or removed."""
    return controller.calibrations.entries()


@router.post(
    "/calibrations",
    status_code=201,
    openapi_extra={"requestBody": {"required": True, **_FILE_BODY}},
)
async def import_calibration(
    request: Request, controller: TheController, actor: Actor
) -> CalibrationEntry:
    """Store a calibration file that suits this radar, without activating it."""
    body = await request.body()
    return await asyncio.to_thread(
        lambda: controller.store(parse_calibration(body, "the calibration"), actor)
    )


@router.get("/calibrations/{calibration_id}")
def get_calibration(calibration_id: _CalibrationId, controller: TheController) -> CalibrationDetail:
    """Get what a calibration found, and how far it can be trusted."""
    return controller.calibrations.detail(calibration_id)


@router.get("/calibrations/{calibration_id}/file", **_FILE_RESPONSE)
def export_calibration(calibration_id: _CalibrationId, controller: TheController) -> Response:
    """Download a calibration's file, for `sinclair process` or another service."""
    document = controller.calibrations.document(calibration_id)
    name = f'attachment; filename="{controller.id}-{calibration_id}.json"'
    return Response(document, headers={"Content-Disposition": name}, media_type="application/json")


@router.get("/calibrations/{calibration_id}/compare/{other_id}")
def compare_calibrations(
    calibration_id: _CalibrationId, other_id: _OtherId, controller: TheController
) -> Comparison:
    """Show how calibrated matrices would change on going from one calibration to the other."""
    return compare(
        controller.calibrations.get(calibration_id),
        controller.calibrations.get(other_id),
        controller.chain.processor.frequency_hz,
    )


@router.get("/activation")
def get_activation(controller: TheController) -> Activation:
    """Get the id of the active calibration, and the revision that a change must quote."""
    return controller.activation()


@router.put("/activation")
def activate(request: ActivationRequest, controller: TheController, actor: Actor) -> Activated:
    """Activate a calibration, between two frames.

    The status is 409 if somebody else has changed the activation since the quoted revision.
    """
    return controller.activate(request.calibration_id, request.revision, actor)


@router.post("/activation/rollback")
def roll_back(request: Revision, controller: TheController, actor: Actor) -> Activated:
    """Undo the last activation. Each further call goes one activation further back."""
    return controller.roll_back(request.revision, actor)


@router.get("/activation/history")
def get_activation_history(
    controller: TheController,
    limit: _Limit = 100,
    before: _Before = None,
) -> list[Activation]:
    """List the radar's activations and roll-backs, newest first."""
    return controller.calibrations.history(limit, before)
