"""The folder of raw recordings, in which each recording is known by an id that the service chose.

The HTTP routes and retention list, pin, download and delete recordings through
:class:`RecordingLibrary`. An id is the UTC time of the start and six random hex digits, as in
``20240131-235959-0a1b2c``. A recording's SigMF files are named by its id, and so is the empty file
``ID.pinned`` that protects it. The folder is the only record: nothing is kept in the database.
"""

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
_ID_TIME_CHARACTERS = len("YYYYMMDD-HHMMSS")
_PIN = ".pinned"
# The descriptions of this many recordings are remembered, so that a list need not open them all
# again. It is a chosen bound on memory, which holds 170 days of hourly files.
_CACHED_RECORDINGS = 4096


class RecordingInfo(Schema):
    """One raw recording in the service's data folder."""

    id: str = Field(description="The recording's id, which starts with its date and time in UTC.")
    radar: str = Field("", description="The id of the radar that made it.")
    name: str = Field("", description="The label that it was given.")
    start: datetime | None = Field(None, description="When the recording was started.")
    frames: int = Field(0, description="The number of frames in it.")
    bytes: int = Field(0, description="The size of its samples.")
    simulated: bool = Field(False, description="Whether any of its frames come from a simulator.")
    complete: bool = Field(
        False, description="Whether it was stopped in good order, and has all its frames."
    )
    recording: bool = Field(False, description="Whether it is being written now.")
    detail: str = Field("", description="Why it is not complete, unless it is still being written.")
    pinned: bool = Field(
        False, description="Whether it is protected from retention and from requests to delete it."
    )


class DiskUsage(NamedTuple):
    """What one recording takes of the disk. These sort by when they were last written."""

    written_s: float
    """The Unix time at which its samples were last written."""
    id: str
    bytes: int
    pinned: bool


class RecordingLibrary:
    """The recordings in one folder. Any thread may call it, and its methods block on the disk."""

    def __init__(self, folder: Path) -> None:
        self._folder = Path(folder)
        self._folder.mkdir(parents=True, exist_ok=True)
        sync_path(self._folder.resolve().parent)
        self._pin_lock = threading.Lock()
        """Held to pin or delete, so that no pin comes between a deletion and its check."""

    def new_path(self) -> Path:
        """Return the path of the metadata file for a new recording, with a new id."""
        return self._folder / f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{secrets.token_hex(3)}{META}"

    def path(self, recording_id: str) -> Path:
        """Return the path of a recording's metadata file, or raise ``NotFoundError``.

        Only text that has the form of an id is joined to the folder, so no request can leave it.
        """
        if _ID.fullmatch(recording_id):
            path = self._folder / f"{recording_id}{META}"
            if path.is_file():
                return path
        raise NotFoundError(f"no recording has the id {recording_id!r:.70}")

    def get(self, recording_id: str) -> RecordingInfo:
        return _describe(self.path(recording_id))

    def disk_usage(self) -> list[DiskUsage]:
        """Return every recording's size and age, oldest first, without opening any of them."""
        # By the recording's id, and then by the file's suffix.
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
        """Return every recording, newest first."""
        paths = [path for path in self._folder.glob(f"*{META}") if _ID.fullmatch(path.stem)]
        found = [_describe(path) for path in paths]
        return sorted(
            found, key=lambda info: (info.id[:_ID_TIME_CHARACTERS], str(info.start)), reverse=True
        )

    def pin(self, recording_id: str, pinned: bool) -> RecordingInfo:
        """Pin or unpin a recording. The pin is a file, so that it outlives a lost database."""
        with self._pin_lock:
            pin = self.path(recording_id).with_suffix(_PIN)
            if pinned:
                pin.touch()
            else:
                pin.unlink(missing_ok=True)
        sync_path(self._folder)
        return self.get(recording_id)

    def delete(self, recording_id: str) -> None:
        """Delete a recording's files, unless it is pinned or being written."""
        with self._pin_lock:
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
        """Return the recording as one ``.sigmf`` file, with the frames so far if it is open."""
        return SigmfArchive(self.path(recording_id))


def _describe(path: Path) -> RecordingInfo:
    info = _inspect(path)
    return info.model_copy(update={"pinned": True}) if path.with_suffix(_PIN).exists() else info


def _inspect(path: Path) -> RecordingInfo:
    """Describe a recording, apart from its pin. A damaged one is described by what is wrong."""
    try:
        active = is_being_written(path)
        meta, data = path.stat(), sibling(path, DATA).stat()
        return _read(path, active, (meta.st_mtime_ns, meta.st_size, data.st_size))
    except (InputError, OSError) as error:
        cause = error.strerror if isinstance(error, OSError) else str(error)
        return RecordingInfo(
            id=path.stem, detail=f"damaged: {cause}".replace(f"{path.parent}/", "")
        )


@functools.lru_cache(maxsize=_CACHED_RECORDINGS)
def _read(path: Path, active: bool, _version: tuple[int, ...]) -> RecordingInfo:
    """Open a recording and describe it. ``active`` says whether it is being written.

    ``_version`` is only part of the cache's key, so that a file which has changed is read again.
    """
    recording = open_native(path)
    top = recording.metadata.top
    if active:
        detail = ""
    elif top.frames is None:
        recording.recover()
        detail = "it was cut off"
    else:
        detail = "some of its frames are missing" if recording.frames < top.frames else top.fault
    return RecordingInfo(
        id=path.stem,
        radar=top.radar_id,
        name=top.name,
        start=top.created,
        frames=recording.frames,
        bytes=recording.frames * recording.frame_bytes,
        simulated=top.simulated,
        complete=not active and not detail,
        recording=active,
        detail=detail,
    )
