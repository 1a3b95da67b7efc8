"""The recordings in the data folder, known by ids that the service chooses."""

from __future__ import annotations

import contextlib
import functools
import os
import re
import secrets
import threading
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from pydantic import Field

from ...core.errors import ConflictError, InputError, NotFoundError
from ...core.schema import Schema
from ...core.support.atomic import sync_path
from ...io.sigmf import SigmfArchive
from ...io.sigmf.files import DATA, FRAMES, JOURNAL, META, sibling
from ...io.sigmf.stored import open_native
from .recorder import is_being_written

_ID = re.compile(r"\d{8}-\d{6}-[0-9a-f]{6}", re.ASCII)
_PIN = ".pinned"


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
    pinned: bool = Field(False, description="Neither retention nor a request removes it.")


class DiskUsage(NamedTuple):
    """What a recording takes of the disk."""

    written_s: float
    id: str
    bytes: int
    pinned: bool


class RecordingLibrary:
    def __init__(self, folder: Path) -> None:
        self._folder = Path(folder)
        self._folder.mkdir(parents=True, exist_ok=True)
        sync_path(self._folder.resolve().parent)
        self._pinning = threading.Lock()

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

    def holdings(self) -> list[DiskUsage]:
        """Oldest first. It opens none of them."""
        files: dict[str, dict[str, os.stat_result]] = {}
        with os.scandir(self._folder) as entries:
            for entry in entries:
                with contextlib.suppress(FileNotFoundError):
                    if named := _ID.match(entry.name):
                        files.setdefault(named[0], {})[entry.name[named.end() :]] = entry.stat()
        return sorted(
            DiskUsage(
                parts.get(DATA, parts[META]).st_mtime,
                recording_id,
                sum(stat.st_size for stat in parts.values()),
                _PIN in parts,
            )
            for recording_id, parts in files.items()
            if META in parts
        )

    def list(self) -> list[RecordingInfo]:
        """Newest first."""
        paths = [path for path in self._folder.glob(f"*{META}") if _ID.fullmatch(path.stem)]
        found = [_describe(path) for path in paths]
        return sorted(found, key=lambda info: (info.id[:15], str(info.start)), reverse=True)

    def pin(self, recording_id: str, pinned: bool) -> RecordingInfo:
        """The pin is a file beside the recording, so that it outlives a lost database."""
        with self._pinning:
            pin = self.path(recording_id).with_suffix(_PIN)
            pin.touch() if pinned else pin.unlink(missing_ok=True)
        sync_path(self._folder)
        return self.get(recording_id)

    def delete(self, recording_id: str) -> None:
        with self._pinning:
            path = self.path(recording_id)
            if is_being_written(path):
                raise ConflictError(f"recording {recording_id} is being written: stop it first")
            if path.with_suffix(_PIN).exists():
                raise ConflictError(f"recording {recording_id} is pinned: unpin it first")
            # The metadata goes last, so that what a crash leaves is listed and can be deleted.
            for suffix in (DATA, FRAMES, JOURNAL, META):
                sibling(path, suffix).unlink(missing_ok=True)
        sync_path(self._folder)

    def archive(self, recording_id: str) -> SigmfArchive:
        """The recording as one ``.sigmf`` file; of one that is being written, the frames so far."""
        return SigmfArchive(self.path(recording_id))


def _describe(path: Path) -> RecordingInfo:
    info = _inspect(path)
    return info.model_copy(update={"pinned": True}) if path.with_suffix(_PIN).exists() else info


def _inspect(path: Path) -> RecordingInfo:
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
    own = open_native(path)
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
