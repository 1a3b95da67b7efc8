"""The recordings in the data folder, known by ids that the service chooses."""

from __future__ import annotations

import functools
import re
import secrets
from datetime import UTC, datetime
from pathlib import Path

from pydantic import Field

from ..atomic import sync_path
from ..errors import ConflictError, InputError, NotFoundError
from ..formats.sigmf import Archive
from ..formats.sigmf.files import DATA, FRAMES, JOURNAL, META, sibling
from ..formats.sigmf.stored import open_own
from ..schema import Schema
from .recorder import is_being_written

_ID = re.compile(r"\d{8}-\d{6}-[0-9a-f]{6}", re.ASCII)


class RecordingInfo(Schema):
    id: str
    radar: str = ""
    name: str = Field("", description="The operator's label: only text.")
    start: datetime | None = None
    frames: int = 0
    bytes: int = 0
    simulated: bool = False
    complete: bool = Field(False, description="It was stopped, rather than cut off.")
    recording: bool = Field(False, description="It is being written now.")
    detail: str = Field("", description="Why it is not complete.")


class RecordingLibrary:
    def __init__(self, folder: Path) -> None:
        self._folder = Path(folder)
        self._folder.mkdir(parents=True, exist_ok=True)
        sync_path(self._folder.resolve().parent)

    def new_path(self) -> Path:
        """Where a new recording goes. Its id sorts by time."""
        return self._folder / f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{secrets.token_hex(3)}{META}"

    def path(self, recording_id: str) -> Path:
        """The metadata file. Only an id of our own making is ever joined to the folder."""
        if _ID.fullmatch(recording_id):
            path = self._folder / f"{recording_id}{META}"
            if path.is_file():
                return path
        raise NotFoundError(f"no recording has the id {recording_id!r:.70}")

    def get(self, recording_id: str) -> RecordingInfo:
        return _describe(self.path(recording_id))

    def list(self) -> list[RecordingInfo]:
        """Newest first."""
        paths = [path for path in self._folder.glob(f"*{META}") if _ID.fullmatch(path.stem)]
        found = [_describe(path) for path in paths]
        return sorted(found, key=lambda info: (info.id[:15], str(info.start)), reverse=True)

    def delete(self, recording_id: str) -> None:
        path = self.path(recording_id)
        if is_being_written(path):
            raise ConflictError(f"recording {recording_id} is being written: stop it first")
        # The metadata goes last, so that what a crash leaves is still listed and can be deleted.
        for suffix in (DATA, FRAMES, JOURNAL, META):
            sibling(path, suffix).unlink(missing_ok=True)
        sync_path(self._folder)

    def archive(self, recording_id: str) -> Archive:
        """The recording as one ``.sigmf`` file; of one that is being written, the frames so far."""
        return Archive(self.path(recording_id))


def _describe(path: Path) -> RecordingInfo:
    """A damaged recording is listed too, with the cause."""
    try:
        active = is_being_written(path)
        meta, data = path.stat(), sibling(path, DATA).stat()
        return _read(path, active, (meta.st_mtime_ns, meta.st_size, data.st_size))
    except (InputError, OSError) as error:
        cause = error.strerror if isinstance(error, OSError) else str(error)
        return RecordingInfo(
            id=path.stem, detail=f"damaged: {cause}".replace(f"{path.parent}/", "")
        )


@functools.lru_cache(maxsize=4096)
def _read(path: Path, active: bool, _version: tuple[int, ...]) -> RecordingInfo:
    own = open_own(path)
    top = own.metadata.top
    if active:
        detail = ""
    elif top.frames is None:
        own.recover()
        detail = "it was cut off"
    else:
        detail = "some of its frames are missing" if own.frames < top.frames else top.fault
    return RecordingInfo(
        id=path.stem,
        radar=top.radar_id,
        name=top.name,
        start=top.created,
        frames=own.frames,
        bytes=own.frames * own.frame_bytes,
        simulated=top.simulated,
        complete=not active and not detail,
        recording=active,
        detail=detail,
    )
