"""The log of the events that explain a radar's archive, such as its alarms and its gaps.

The service's own list of events is short, but these are kept for as long as the archive is. The
archiver adds them, and each query returns those of its period. They are stored beside the series'
folders, as one line of JSON each, in files named ``events-YEAR-MONTH.jsonl``.
"""

from __future__ import annotations

import contextlib
import os
import threading
from collections import deque
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from pydantic import AwareDatetime, Field

from ...core.schema import Schema
from ...core.support.atomic import sync_path

_RESERVE_BYTES = 1 << 20  # This chosen size has room for some thousands of entries.
_MOST_UNSAVED = 10_000  # A chosen limit on memory. Past it, the oldest unsaved entries are lost.
_LATEST_TIME_S = 2**33  # This is in the year 2242. It stands in for a query's infinite time.


class LogEntry(Schema):
    """One event in the logbook."""

    version: Literal[1] = Field(1, description="The version of this entry's format.")
    time: AwareDatetime = Field(description="When the event happened, or when a gap began.")
    stop: AwareDatetime | None = Field(None, description="When a gap ended.")
    series: str | None = Field(
        None, description="The series that the event concerns. If it is absent, all of them."
    )
    level: Literal["info", "warning", "alarm"] = Field(description="How serious the event is.")
    kind: str = Field(description="A stable name for this kind of event, such as archive_gap.")
    message: str = Field(description="What happened, in words for the operator.")
    cleared: bool = Field(False, description="Whether this entry ends the alarm of its kind.")


class Logbook:
    """Adds and finds the entries in one folder. Any thread may use it.

    Entries that a full disk refuses wait in memory, and are saved at the next chance.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._reserve = folder / ".reserve"
        self._unsaved = deque[LogEntry](maxlen=_MOST_UNSAVED)
        self._unsynced: set[Path] = set()
        self._lock = threading.Lock()

    def add(self, entry: LogEntry) -> None:
        with self._lock:
            self._unsaved.append(entry)
            self._save()

    def sync(self) -> None:
        """Save any waiting entries, and make all that are saved safe from a power cut."""
        with self._lock:
            self._save()
            unsynced, self._unsynced = self._unsynced, set()
        for path in unsynced:
            with contextlib.suppress(OSError):
                sync_path(path)

    def keep_reserve(self) -> None:
        """Keep a spare file to delete when the disk is full, so that this can still be logged."""
        with contextlib.suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            if not self._reserve.exists() or self._reserve.stat().st_size < _RESERVE_BYTES:
                # Random bytes take their full room even on a disk that compresses.
                self._reserve.write_bytes(os.urandom(_RESERVE_BYTES))

    def between(self, start_s: float, stop_s: float) -> list[LogEntry]:
        """Return a period's entries in order of time, with any gap that reaches into it."""
        with self._lock:
            entries = list(self._unsaved)
        # A gap is filed under the month of its end, so only earlier months can be passed over.
        start = datetime.fromtimestamp(min(max(start_s, 0), _LATEST_TIME_S), UTC)
        for path in sorted(self._folder.glob("events-*.jsonl")):
            if path.name >= _file_name(start):
                with contextlib.suppress(OSError):
                    entries += _read_entries(path)
        inside = (
            entry
            for entry in entries
            if entry.time.timestamp() < stop_s and (entry.stop or entry.time).timestamp() >= start_s
        )
        return sorted(inside, key=lambda entry: entry.time)

    def _save(self) -> None:
        """Write the unsaved entries. If that fails, give up the reserve and try once more."""
        for _ in range(2):
            try:
                while self._unsaved:
                    self._append(self._unsaved[0])
                    self._unsaved.popleft()
                return
            except OSError:
                with contextlib.suppress(OSError):
                    self._reserve.unlink()

    def _append(self, entry: LogEntry) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        path = self._folder / _file_name(entry.stop or entry.time)
        line = entry.model_dump_json(exclude_none=True).encode() + b"\n"
        with path.open("a+b") as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(max(size - 1, 0))
            if file.read(1) not in (b"", b"\n"):  # The last line was cut short.
                line = b"\n" + line
            file.write(line)
        self._unsynced.add(path)


def _file_name(time: datetime) -> str:
    return f"events-{time:%Y-%m}.jsonl"


def _read_entries(path: Path) -> list[LogEntry]:
    """Return a file's entries, without any line that a full disk or a power cut has cut short."""
    entries = []
    for line in path.read_bytes().splitlines():
        with contextlib.suppress(ValueError):
            entries.append(LogEntry.model_validate_json(line))
    return entries
