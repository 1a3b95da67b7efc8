"""Finds the recordings of a season, and puts them in order of time.

Each recording is opened once here, only for its first and last time, and closed again. So a season
of any length needs few open files and little memory. ``from_recordings`` then reads them in turn.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from ....clients.labelled import FIRST_DATE_NS
from ...core.errors import InputError
from ...core.user_errors import USER_ERRORS
from ...io.sigmf import is_sigmf, stored_radar_id
from ..opening import open_job
from ..recordings import RecordingJob
from ..settings import Settings
from .output import Omission

READ_ERRORS = (*USER_ERRORS, OSError)
"""What one bad recording may raise, without stopping the others."""

# Files whose suffixes start in these ways lie beside recordings, but are not recordings themselves.
_COMPANIONS = (".sigmf-data", ".sinclair-", ".pinned", ".toml", ".json", ".md", ".log")


class DatedRecording(NamedTuple):
    """A recording, with the Unix times of its first and last frames in nanoseconds."""

    first_ns: int
    last_ns: int
    path: Path
    shift_ns: int | None
    """What to add to the frames' times if the file has no clock, and otherwise None."""
    radar_id: str
    """The id of the service's radar that made it, or "" for another program's file."""


def open_recording_job(path: Path, settings: Settings) -> contextlib.closing[RecordingJob]:
    """Open a recording as ``sinclair process`` does, for use in a ``with`` statement."""
    job = open_job((path,), settings)
    if not isinstance(job, RecordingJob):
        raise InputError("it is an image, which has no times")
    return contextlib.closing(job)


def find_recordings(
    inputs: Iterable[Path], settings: Settings, radar_id: str | None
) -> tuple[list[DatedRecording], list[Omission]]:
    """Return one radar's recordings in these files and folders, and the files that are unusable."""
    found, omissions = [], []
    for path in dict.fromkeys(file.resolve() for name in inputs for file in _files_in(name)):
        try:
            made_by = stored_radar_id(path) if is_sigmf(path) else ""
            if radar_id is None or made_by in (radar_id, ""):
                found.append(_dated(path, settings, made_by))
        except READ_ERRORS as error:
            omissions.append(Omission(path, str(error)))
    if len(radars := sorted({one.radar_id for one in found} - {""})) > 1:
        raise InputError(f"the recordings are of {', '.join(radars)}: choose one with --radar-id")
    if not (found or omissions):
        of_radar = "" if radar_id is None else f" of the radar {radar_id}"
        raise InputError(f"no recording{of_radar} was found")
    return _without_overlaps(sorted(found, key=lambda one: (one.first_ns, one.path)), omissions)


def _files_in(path: Path) -> Iterator[Path]:
    """Yield the file itself, or the files in a folder and its sub-folders that are not hidden."""
    if not path.is_dir():
        is_data_half = path.suffix.lower() == ".sigmf-data"
        yield path.with_suffix(".sigmf-meta") if is_data_half else path
        return
    for entry in sorted(path.iterdir()):
        if not (entry.name.startswith(".") or entry.suffix.lower().startswith(_COMPANIONS)):
            yield from _files_in(entry)


def _dated(path: Path, settings: Settings, radar_id: str) -> DatedRecording:
    with open_recording_job(path, settings) as job:
        recording = job.recording
        if not recording.frames:
            raise InputError("it has no whole frame")
        ends = (recording.read(at, at + 1) for at in (0, recording.frames - 1))
        first_ns, last_ns = (int(block.time_ns[0]) for block in ends)
    if first_ns > FIRST_DATE_NS:
        return DatedRecording(first_ns, last_ns, path, None, radar_id)
    # A watched folder dates such a file in the same way.
    shift_ns = path.stat().st_mtime_ns - first_ns
    return DatedRecording(first_ns + shift_ns, last_ns + shift_ns, path, shift_ns, radar_id)


def _without_overlaps(
    recordings: list[DatedRecording], omissions: list[Omission]
) -> tuple[list[DatedRecording], list[Omission]]:
    """Leave out a recording that starts inside the one before it, as a second copy does."""
    kept: list[DatedRecording] = []
    for one in recordings:
        if kept and one.shift_ns is None and one.first_ns <= kept[-1].last_ns:
            reason = f"its times overlap those of {kept[-1].path.name}"
            omissions.append(Omission(one.path, reason, one.first_ns / 1e9))
        else:
            kept.append(one)
    return kept, omissions
