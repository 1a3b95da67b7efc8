"""The radars, their settings and their health."""

from __future__ import annotations

from fastapi import APIRouter
from pydantic import Field

from ...core.processing_options import Processing
from ...core.schema import Schema
from ...live.status import RadarStatus
from ...live.supervision.health import Health
from ...processing.products import ProductInfo, catalogue
from ...simulator import Scene
from ..context import Actor, TheSite, TheStation

router = APIRouter(prefix="/v1/radars", tags=["radars"])


class BackgroundRequest(Schema):
    frames: int | None = Field(None, ge=1, le=100_000, description="To average; default 32.")


@router.get("")
def list_radars(service: TheSite) -> list[RadarStatus]:
    """Every radar, with its state."""
    return [controller.status() for controller in service.controllers.values()]


@router.get("/{radar_id}")
def get_radar(controller: TheStation) -> RadarStatus:
    """One radar's state."""
    return controller.status()


@router.delete("/{radar_id}", status_code=204)
def remove_replay(service: TheSite, controller: TheStation, actor: Actor) -> None:
    """Remove a radar that was made to replay a recording. The recording stays."""
    service.remove(controller.id, actor)


@router.get("/{radar_id}/products")
def list_products(controller: TheStation) -> list[ProductInfo]:
    """What a stream client can ask of this radar, as it is set now."""
    return catalogue(controller.chain)


@router.get("/{radar_id}/health")
def get_calibration_health(controller: TheStation) -> Health:
    """The active calibration's age, the reference's drift, and the scene's reciprocity."""
    return controller.runner.monitor.report()


@router.get("/{radar_id}/processing")
def get_processing(controller: TheStation) -> Processing:
    """How samples are being processed."""
    return controller.setup.processing


@router.patch("/{radar_id}/processing")
def change_processing(changes: Processing, controller: TheStation, actor: Actor) -> Processing:
    """Change the settings that the body names, between two frames. Averages restart."""
    named = changes.model_dump(mode="json", include=changes.model_fields_set)
    return controller.change_processing(named, actor)


@router.post("/{radar_id}/background")
def measure_background(
    controller: TheStation, actor: Actor, request: BackgroundRequest | None = None
) -> RadarStatus:
    """Average the next frames, of the empty scene, and subtract that from now on."""
    controller.measure_background((request or BackgroundRequest()).frames, actor)
    return controller.status()


@router.delete("/{radar_id}/background")
def clear_background(controller: TheStation, actor: Actor) -> RadarStatus:
    """Forget the background."""
    controller.set_background(None, actor)
    return controller.status()


@router.get("/{radar_id}/scene")
def get_scene(controller: TheStation) -> Scene:
    """The targets before a simulated radar."""
    return controller.scene()


@router.put("/{radar_id}/scene")
def set_scene(scene: Scene, controller: TheStation, actor: Actor) -> Scene:
    """Place targets before a simulated radar, until the service stops."""
    controller.set_scene(scene, actor)
    return controller.scene()
