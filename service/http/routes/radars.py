"""Routes for a radar's status, products, health, housekeeping, processing, background and scene.

Each route is a thin call to the radar's controller (``live/controller.py``), which checks a change,
stores it, and applies it between two frames.
"""

from __future__ import annotations

from datetime import UTC, datetime
from typing import Annotated

from fastapi import APIRouter, Path
from pydantic import Field, field_validator

from ...core.errors import InputError, NotFoundError
from ...core.housekeeping import MOST_SENSORS, SensorName, SensorValue
from ...core.processing_options import Processing
from ...core.schema import Schema, UtcTime
from ...live.controller import RadarController
from ...live.status import RadarStatus
from ...live.supervision.health import Health
from ...live.supervision.housekeeping import SensorStatus
from ...processing.products import ProductInfo, catalogue
from ...simulator import Scene
from ...sources.instruments.source import InstrumentSource
from ..context import Actor, IsOperator, TheController, TheService

router = APIRouter(prefix="/v1/radars", tags=["radars"])

# A reading outside these chosen dates comes from a clock that was never set, or a wrong unit.
_EARLIEST_READING = datetime(1980, 1, 1, tzinfo=UTC)
_LATEST_READING = datetime(2200, 1, 1, tzinfo=UTC)


class BackgroundRequest(Schema):
    """How to measure a background."""

    frames: int | None = Field(
        None, ge=1, le=100_000, description="The number of frames to average. Default: 32."
    )


class HousekeepingReadings(Schema):
    """Readings of some housekeeping values, such as temperatures."""

    values: dict[SensorName, SensorValue] = Field(
        max_length=MOST_SENSORS,
        description="The values by name. Null says that a sensor has no reading.",
    )
    time: UtcTime | None = Field(
        None, description="When they were read, in ISO 8601 or as Unix seconds. Default: now."
    )

    @field_validator("time")
    @classmethod
    def _check_time(cls, time: datetime | None) -> datetime | None:
        if time is not None and not _EARLIEST_READING < time < _LATEST_READING:
            raise InputError(f"{time:%Y-%m-%d} cannot be the date of a reading: check the clock")
        return time


def _status(controller: RadarController, is_operator: bool) -> RadarStatus:
    """Return a radar's status. Only an operator's has the address of its instrument."""
    status, source = controller.status(), controller.runner.source
    instrument = status.source.instrument
    if not is_operator or instrument is None or not isinstance(source, InstrumentSource):
        return status
    addressed = {"instrument": {"address": source.address, **instrument}}
    return status.model_copy(update={"source": status.source.model_copy(update=addressed)})


@router.get("")
def list_radars(service: TheService, is_operator: IsOperator) -> list[RadarStatus]:
    """List every radar, with its status."""
    return [_status(controller, is_operator) for controller in service.controllers.values()]


@router.get("/{radar_id}")
def get_radar(controller: TheController, is_operator: IsOperator) -> RadarStatus:
    """Get one radar's status."""
    return _status(controller, is_operator)


@router.delete("/{radar_id}", status_code=204)
def remove_replay(service: TheService, controller: TheController, actor: Actor) -> None:
    """Remove a radar that was made to replay a recording. The recording stays."""
    service.remove(controller.id, actor)


@router.get("/{radar_id}/products")
def list_products(controller: TheController) -> list[ProductInfo]:
    """List the products that a stream can ask of this radar, with its present settings."""
    return catalogue(controller.chain)


@router.get("/{radar_id}/health")
def get_calibration_health(controller: TheController) -> Health:
    """Get the active calibration's age, the reference's drift, and the scene's reciprocity."""
    return controller.runner.monitor.report()


@router.get("/{radar_id}/housekeeping")
def get_housekeeping(controller: TheController) -> dict[str, SensorStatus]:
    """Get the latest reading of each housekeeping value, by name."""
    return controller.runner.housekeeping.report()


@router.post("/{radar_id}/housekeeping")
def send_housekeeping(
    readings: HousekeepingReadings, controller: TheController
) -> dict[str, SensorStatus]:
    """Send housekeeping values, which go with the frames that follow until they are stale."""
    time_ns = None if readings.time is None else round(readings.time.timestamp() * 1e9)
    controller.put_housekeeping(readings.values, time_ns)
    return controller.runner.housekeeping.report()


@router.delete("/{radar_id}/housekeeping/{name}", status_code=204)
def delete_housekeeping(
    controller: TheController, name: Annotated[str, Path(description="The value's name.")]
) -> None:
    """Stop giving frames a housekeeping value. What was recorded or archived stays."""
    if not controller.runner.housekeeping.forget(name):
        raise NotFoundError(f"radar {controller.id} has no housekeeping value named {name!r:.60}")


@router.get("/{radar_id}/processing")
def get_processing(controller: TheController) -> Processing:
    """Get the processing settings that are in force."""
    return controller.setup.processing


@router.patch("/{radar_id}/processing")
def change_processing(changes: Processing, controller: TheController, actor: Actor) -> Processing:
    """Change the settings that the body names, between two frames. Averages restart."""
    named = changes.model_dump(mode="json", include=changes.model_fields_set)
    return controller.change_processing(named, actor)


@router.post("/{radar_id}/background")
def measure_background(
    controller: TheController, actor: Actor, request: BackgroundRequest | None = None
) -> RadarStatus:
    """Average the next frames as the background, and subtract that from all later frames.

    The scene should have no target in it meanwhile.
    """
    controller.measure_background((request or BackgroundRequest()).frames, actor)
    return controller.status()


@router.delete("/{radar_id}/background")
def clear_background(controller: TheController, actor: Actor) -> RadarStatus:
    """Forget the background, and stop subtracting it."""
    controller.set_background(None, actor)
    return controller.status()


@router.get("/{radar_id}/scene")
def get_scene(controller: TheController) -> Scene:
    """Get the targets that stand before a simulated radar."""
    return controller.scene()


@router.put("/{radar_id}/scene")
def set_scene(scene: Scene, controller: TheController, actor: Actor) -> Scene:
    """Place targets before a simulated radar, until the service stops."""
    controller.set_scene(scene, actor)
    return controller.scene()
