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
def list_radars(site: TheSite) -> list[RadarStatus]:
    """Every radar, with its state."""
    return [station.status() for station in site.stations.values()]


@router.get("/{radar_id}")
def get_radar(station: TheStation) -> RadarStatus:
    """One radar's state."""
    return station.status()


@router.delete("/{radar_id}", status_code=204)
def remove_replay(site: TheSite, station: TheStation, actor: Actor) -> None:
    """Remove a radar that was made to replay a recording. The recording stays."""
    site.remove(station.id, actor)


@router.get("/{radar_id}/products")
def list_products(station: TheStation) -> list[ProductInfo]:
    """What a stream client can ask of this radar, as it is set now."""
    return catalogue(station.chain)


@router.get("/{radar_id}/health")
def get_calibration_health(station: TheStation) -> Health:
    """The active calibration's age, the reference's drift, and the scene's reciprocity."""
    return station.runner.monitor.report()


@router.get("/{radar_id}/processing")
def get_processing(station: TheStation) -> Processing:
    """How samples are being processed."""
    return station.setup.processing


@router.patch("/{radar_id}/processing")
def change_processing(changes: Processing, station: TheStation, actor: Actor) -> Processing:
    """Change the settings that the body names, between two frames. Averages restart."""
    named = changes.model_dump(mode="json", include=changes.model_fields_set)
    return station.change_processing(named, actor)


@router.post("/{radar_id}/background")
def measure_background(
    station: TheStation, actor: Actor, request: BackgroundRequest | None = None
) -> RadarStatus:
    """Average the next frames, of the empty scene, and subtract that from now on."""
    station.measure_background((request or BackgroundRequest()).frames, actor)
    return station.status()


@router.delete("/{radar_id}/background")
def clear_background(station: TheStation, actor: Actor) -> RadarStatus:
    """Forget the background."""
    station.set_background(None, actor)
    return station.status()


@router.get("/{radar_id}/scene")
def get_scene(station: TheStation) -> Scene:
    """The targets before a simulated radar."""
    return station.scene()


@router.put("/{radar_id}/scene")
def set_scene(scene: Scene, station: TheStation, actor: Actor) -> Scene:
    """Place targets before a simulated radar, until the service stops."""
    station.set_scene(scene, actor)
    return station.scene()
