"""The routes for a radar's status, products, health, processing settings, background and scene.

Each route is a thin call to the radar's controller (``live/controller.py``), which checks a change,
stores it, and applies it between two frames.
"""

from __future__ import annotations

from fastapi import APIRouter
from pydantic import Field

from ...core.processing_options import Processing
from ...core.schema import Schema
from ...live.status import RadarStatus
from ...live.supervision.health import Health
from ...processing.products import ProductInfo, catalogue
from ...simulator import Scene
from ..context import Actor, TheController, TheService

router = APIRouter(prefix="/v1/radars", tags=["radars"])


class BackgroundRequest(Schema):
    """How to measure a background."""

    frames: int | None = Field(
        None, ge=1, le=100_000, description="The number of frames to average. Default: 32."
    )


@router.get("")
def list_radars(service: TheService) -> list[RadarStatus]:
    """List every radar, with its status."""
    return [controller.status() for controller in service.controllers.values()]


@router.get("/{radar_id}")
def get_radar(controller: TheController) -> RadarStatus:
    """Get one radar's status."""
    return controller.status()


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
