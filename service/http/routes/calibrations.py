"""A radar's calibrations, and which of them is active."""

from __future__ import annotations

import asyncio
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field

from ...core.errors import NotFoundError
from ...core.schema import Schema
from ...io.calibration_file import parse_calibration
from ...live.comparison import Comparison, compare
from ...live.controller import Activated
from ...store import Activation, CalibrationDetail, CalibrationEntry
from ..context import Actor, TheStation
from ..errors import gives

router = APIRouter(prefix="/v1/radars/{radar_id}", tags=["calibrations"])

_FILE = {"content": {"application/json": {"schema": {"type": "object"}}}}
_GIVES_FILE = gives("A calibration's file.", "application/json")


class Revision(Schema):
    revision: int = Field(ge=0, description="The activation's revision, as you last saw it.")


class ActivationRequest(Revision):
    calibration_id: str | None = Field(max_length=64, description="Null: run uncalibrated.")


@router.get("/calibration", **_GIVES_FILE)
def get_active_calibration(controller: TheStation) -> Response:
    """The active calibration's file."""
    if (calibration_id := controller.setup.calibration_id) is None:
        raise NotFoundError(f"radar {controller.id} is uncalibrated")
    return Response(controller.calibrations.document(calibration_id), media_type="application/json")


@router.get("/calibrations")
def list_calibrations(controller: TheStation) -> list[CalibrationEntry]:
    """Every calibration stored for this radar, newest first. None is ever changed or removed."""
    return controller.calibrations.entries()


@router.post(
    "/calibrations", status_code=201, openapi_extra={"requestBody": {"required": True, **_FILE}}
)
async def import_calibration(
    request: Request, controller: TheStation, actor: Actor
) -> CalibrationEntry:
    """Store a calibration file that suits this radar, without activating it."""
    body = await request.body()
    return await asyncio.to_thread(
        lambda: controller.store(parse_calibration(body, "the calibration"), actor)
    )


@router.get("/calibrations/{calibration_id}")
def get_calibration(calibration_id: str, controller: TheStation) -> CalibrationDetail:
    """What a calibration found, and how far it can be trusted."""
    return controller.calibrations.detail(calibration_id)


@router.get("/calibrations/{calibration_id}/file", **_GIVES_FILE)
def export_calibration(calibration_id: str, controller: TheStation) -> Response:
    """A calibration's file, for `sinclair process` or another service."""
    document = controller.calibrations.document(calibration_id)
    name = f'attachment; filename="{controller.id}-{calibration_id}.json"'
    return Response(document, headers={"Content-Disposition": name}, media_type="application/json")


@router.get("/calibrations/{calibration_id}/compare/{other_id}")
def compare_calibrations(calibration_id: str, other_id: str, controller: TheStation) -> Comparison:
    """How calibrated matrices would change on going from one calibration to the other."""
    return compare(
        controller.calibrations.get(calibration_id),
        controller.calibrations.get(other_id),
        controller.chain.processor.frequency_hz,
    )


@router.get("/activation")
def get_activation(controller: TheStation) -> Activation:
    """Which calibration is active, and the revision that a change must quote."""
    return controller.activation()


@router.put("/activation")
def activate(request: ActivationRequest, controller: TheStation, actor: Actor) -> Activated:
    """Switch between two frames. 409 if somebody else has since the quoted revision."""
    return controller.activate(request.calibration_id, request.revision, actor)


@router.post("/activation/rollback")
def roll_back(request: Revision, controller: TheStation, actor: Actor) -> Activated:
    """Undo the last activation. Each further call goes one further back."""
    return controller.roll_back(request.revision, actor)


@router.get("/activation/history")
def get_activation_history(
    controller: TheStation,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    before: Annotated[int | None, Query(ge=0, le=1 << 53, description="A revision.")] = None,
) -> list[Activation]:
    """Activations and roll-backs, newest first."""
    return controller.calibrations.history(limit, before)
