"""Finds the events that go with the answer to a query of the archive.

Most of them come from the radar's logbook. Changes of calibration and of settings are not logged,
but are found by comparing each file of the series with the one before it. ``query.py`` puts the
events in its answer, so that a plot can mark them on its time axis.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from ...core.errors import InputError
from .logbook import Logbook, LogEntry
from .reader import DAY_S, ArchiveFile, read_archive_file, series_paths

_MOST_EVENTS = 1000  # A chosen limit on the size of an answer. A plot could not show more.
_BY_IMPORTANCE = ("calibration", "alarm", "warning", "info")


def find_events(
    folder: Path, files: list[ArchiveFile], start_s: float, stop_s: float
) -> list[LogEntry]:
    """Return a period's events in order of time. ``files`` are those of its days, in order."""
    logged = Logbook(folder.parent).between(start_s, stop_s)
    events = [entry for entry in logged if entry.series in (None, folder.name)]
    for old, new in itertools.pairwise(_with_previous_file(folder, files, start_s)):
        # Files of one setup share one provenance object, so identity is a quick first test.
        if start_s <= new.first_s < stop_s and old.provenance is not new.provenance:
            events += _setup_changes(old, new)
    return sorted(events, key=lambda entry: entry.time)


def most_important(events: list[LogEntry]) -> list[LogEntry]:
    """Return as many events as an answer may have, in order of time.

    Changes of calibration come first, and then the others by their level. The first group that
    does not all fit is thinned evenly.
    """
    kept: list[LogEntry] = []
    for importance in _BY_IMPORTANCE:
        group = [entry for entry in events if _importance(entry) == importance]
        room = min(_MOST_EVENTS - len(kept), len(group))
        kept += [group[number * len(group) // room] for number in range(room)]
    return sorted(kept, key=lambda entry: entry.time)


def _importance(entry: LogEntry) -> str:
    return "calibration" if entry.kind == "calibration" else entry.level


def _with_previous_file(
    folder: Path, files: list[ArchiveFile], start_s: float
) -> list[ArchiveFile]:
    """Add the last file of an earlier day, since a change at midnight shows only against it."""
    if not files:
        return files
    # The files of any day that starts up to a day before the period are already in the list. The
    # millisecond leaves out a day that starts exactly then.
    earlier = series_paths(folder, stop_s=start_s - DAY_S - 1e-3)
    if earlier:
        with contextlib.suppress(InputError):
            return sorted({read_archive_file(earlier[-1]), *files}, key=lambda file: file.first_s)
    return files


def _setup_changes(old: ArchiveFile, new: ArchiveFile) -> Iterator[LogEntry]:
    for kind in ("calibration", "settings"):
        before, after = (file.setup[f"{kind}_id"] or "none" for file in (old, new))
        if before != after:
            yield LogEntry(
                time=datetime.fromtimestamp(new.first_s, UTC),
                level="info",
                kind=kind,
                message=f"the {kind} changed from {before} to {after}",
            )
