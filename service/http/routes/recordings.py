"""Recording raw samples, and what has been recorded. Ids stand in for paths."""

from __future__ import annotations

from fastapi import APIRouter
from fastapi.responses import StreamingResponse
from pydantic import Field

from ...core.errors import NotFoundError
from ...core.schema import Schema
from ...live.recording.library import RecordingInfo
from ...live.recording.recorder import RecorderStatus
from ...live.status import RadarStatus
from ..context import Actor, TheSite, TheStation
from ..errors import gives

router = APIRouter(prefix="/v1", tags=["recordings"])


class RecordingRequest(Schema):
    name: str = Field("", max_length=200, description="Only a label; never a file's name.")


class ReplayRequest(Schema):
    speed: float = Field(1, ge=0, le=1e6, description="0: as fast as the fastest client reads.")
    loop: bool = False


@router.post("/radars/{radar_id}/recording", status_code=201)
def start_recording(
    controller: TheStation, actor: Actor, request: RecordingRequest | None = None
) -> RecorderStatus:
    """Record raw samples until told to stop. After a restart it goes on, in a new recording."""
    return controller.start_recording((request or RecordingRequest()).name, actor)


@router.get("/radars/{radar_id}/recording")
def get_recorder(controller: TheStation) -> RecorderStatus:
    """The present recording, or the last one since the service started."""
    if (status := controller.recording()) is None:
        raise NotFoundError(f"radar {controller.id} has not recorded since the service started")
    return status


@router.delete("/radars/{radar_id}/recording")
def stop_recording(controller: TheStation, actor: Actor) -> RecorderStatus:
    """Stop. The answer comes once every frame is on the disk."""
    return controller.stop_recording(actor)


@router.get("/recordings")
def list_recordings(service: TheSite) -> list[RecordingInfo]:
    """Every recording in the data folder."""
    return service.library.list()


@router.get("/recordings/{recording_id}")
def get_recording(recording_id: str, service: TheSite) -> RecordingInfo:
    """One recording."""
    return service.library.get(recording_id)


@router.delete("/recordings/{recording_id}", status_code=204)
def delete_recording(recording_id: str, service: TheSite, actor: Actor) -> None:
    """Delete a recording for good, unless it is pinned."""
    service.delete_recording(recording_id, actor)


@router.put("/recordings/{recording_id}/pin")
def pin_recording(recording_id: str, service: TheSite, actor: Actor) -> RecordingInfo:
    """Keep it from retention, and from deletion."""
    info = service.library.pin(recording_id, True)
    service.database.audit(actor, info.radar or None, "pin_recording", id=recording_id)
    return info


@router.delete("/recordings/{recording_id}/pin")
def unpin_recording(recording_id: str, service: TheSite, actor: Actor) -> RecordingInfo:
    """Let it be removed again."""
    service.library.path(recording_id)
    service.database.audit(actor, None, "unpin_recording", id=recording_id)
    return service.library.pin(recording_id, False)


@router.get("/recordings/{recording_id}/download", **gives("A SigMF archive.", "application/x-tar"))
def download_recording(recording_id: str, service: TheSite) -> StreamingResponse:
    """The recording as one `.sigmf` file, with its settings and calibrations."""
    archive = service.library.archive(recording_id)
    headers = {
        "Content-Disposition": f'attachment; filename="{archive.filename}"',
        "Content-Length": str(archive.size),
    }
    return StreamingResponse(iter(archive), headers=headers, media_type="application/x-tar")


@router.post("/recordings/{recording_id}/replay", status_code=201)
def replay_recording(
    recording_id: str, service: TheSite, actor: Actor, request: ReplayRequest | None = None
) -> RadarStatus:
    """Make a radar that replays it as it was processed live. It starts at its first client."""
    request = request or ReplayRequest()
    return service.replay(recording_id, request.speed, request.loop, actor).status()
