"""The routes that start and stop a raw recording, and list, pin, download and replay recordings.

A client names a recording only by the id that the service gave it, and never by a path. The work is
done in ``live/recording/``.
"""

from __future__ import annotations

from typing import Annotated

from fastapi import APIRouter, Path
from fastapi.responses import StreamingResponse
from pydantic import Field

from ...core.errors import NotFoundError
from ...core.schema import Schema
from ...live.recording.library import RecordingInfo
from ...live.recording.recorder import RecorderStatus
from ...live.status import RadarStatus
from ..context import Actor, TheController, TheService
from ..errors import raw_response

router = APIRouter(prefix="/v1", tags=["recordings"])

_RecordingId = Annotated[str, Path(description="The recording's id, from the list of recordings.")]


class RecordingRequest(Schema):
    """How to label a new recording."""

    name: str = Field(
        "",
        max_length=200,
        description="A label for the recording. It is never used as a file's name.",
    )


class ReplayRequest(Schema):
    """How to play a recording."""

    speed: float = Field(
        1,
        ge=0,
        le=1e6,
        description=(
            "The speed as a multiple of real time. At 0, the replay goes as fast as its fastest "
            "client reads."
        ),
    )
    loop: bool = Field(False, description="Whether to start again at the end of the recording.")


@router.post("/radars/{radar_id}/recording", status_code=201)
def start_recording(
    controller: TheController, actor: Actor, request: RecordingRequest | None = None
) -> RecorderStatus:
    """Start to record raw frames. After a restart, recording goes on under a new id."""
    return controller.start_recording((request or RecordingRequest()).name, actor)


@router.get("/radars/{radar_id}/recording")
def get_recorder(controller: TheController) -> RecorderStatus:
    """Get the status of the present recording, or of the last one since the service started."""
    if (status := controller.recording()) is None:
        raise NotFoundError(f"radar {controller.id} has not recorded since the service started")
    return status


@router.delete("/radars/{radar_id}/recording")
def stop_recording(controller: TheController, actor: Actor) -> RecorderStatus:
    """Stop recording. The answer comes once every frame is on the disk."""
    return controller.stop_recording(actor)


@router.get("/recordings")
def list_recordings(service: TheService) -> list[RecordingInfo]:
    """List the recordings in the data folder, newest first."""
    return service.library.list()


@router.get("/recordings/{recording_id}")
def get_recording(recording_id: _RecordingId, service: TheService) -> RecordingInfo:
    """Get the details of one recording."""
    return service.library.get(recording_id)


@router.delete("/recordings/{recording_id}", status_code=204)
def delete_recording(recording_id: _RecordingId, service: TheService, actor: Actor) -> None:
    """Delete a recording for good, unless it is pinned."""
    service.delete_recording(recording_id, actor)


@router.put("/recordings/{recording_id}/pin")
def pin_recording(recording_id: _RecordingId, service: TheService, actor: Actor) -> RecordingInfo:
    """Pin a recording, so that neither retention nor a request can delete it."""
    info = service.library.pin(recording_id, True)
    service.database.audit(actor, info.radar or None, "pin_recording", id=recording_id)
    return info


@router.delete("/recordings/{recording_id}/pin")
def unpin_recording(recording_id: _RecordingId, service: TheService, actor: Actor) -> RecordingInfo:
    """Unpin a recording, so that it can be deleted again."""
    service.library.path(recording_id)  # refuses an unknown id before anything is audited
    service.database.audit(actor, None, "unpin_recording", id=recording_id)
    return service.library.pin(recording_id, False)


@router.get(
    "/recordings/{recording_id}/download", **raw_response("A SigMF archive.", "application/x-tar")
)
def download_recording(recording_id: _RecordingId, service: TheService) -> StreamingResponse:
    """Download the recording as one `.sigmf` file, with its settings and calibrations."""
    archive = service.library.archive(recording_id)
    headers = {
        "Content-Disposition": f'attachment; filename="{archive.filename}"',
        "Content-Length": str(archive.size),
    }
    return StreamingResponse(iter(archive), headers=headers, media_type="application/x-tar")


@router.post("/recordings/{recording_id}/replay", status_code=201)
def replay_recording(
    recording_id: _RecordingId,
    service: TheService,
    actor: Actor,
    request: ReplayRequest | None = None,
) -> RadarStatus:
    """Make a radar that replays the recording, with the setups that it had when it was live.

    The replay starts when its first client connects.
    """
    request = request or ReplayRequest()
    return service.replay(recording_id, request.speed, request.loop, actor).status()
