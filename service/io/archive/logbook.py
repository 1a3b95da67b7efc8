"""The events that explain an archive, kept beside it for as long as it is."""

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

_RESERVE_BYTES = 1 << 20
_MOST_WAITING = 10_000


class LogEntry(Schema):
    version: Literal[1] = 1
    time: AwareDatetime
    stop: AwareDatetime | None = Field(None, description="The end of a gap.")
    series: str | None = Field(None, description="Unset: it concerns them all.")
    level: Literal["info", "warning", "alarm"]
    kind: str
    message: str
    cleared: bool = Field(False, description="It ends the alarm of its kind.")


class Logbook:
    """A file of JSON lines for each month. What a full disk refuses waits in memory."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._reserve = folder / ".reserve"
        self._waiting = deque[LogEntry](maxlen=_MOST_WAITING)
        self._unsynced: set[Path] = set()
        self._lock = threading.Lock()

    def add(self, entry: LogEntry) -> None:
        with self._lock:
            self._waiting.append(entry)
            self._save()

    def sync(self) -> None:
        with self._lock:
            self._save()
            unsynced, self._unsynced = self._unsynced, set()
        for path in unsynced:
            with contextlib.suppress(OSError):
                sync_path(path)

    def keep_reserve(self) -> None:
        """Hold some room, to give up when the disk is full: then that can still be written down."""
        with contextlib.suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            if not self._reserve.exists() or self._reserve.stat().st_size < _RESERVE_BYTES:
                self._reserve.write_bytes(os.urandom(_RESERVE_BYTES))  # no disk compresses it

    def between(self, start_s: float, stop_s: float) -> list[LogEntry]:
        """In order of time, with any gap that reaches into the span."""
        with self._lock:
            entries = list(self._waiting)
        # An entry is filed under its end, so only earlier months can be passed over.
        earliest = _file_name(datetime.fromtimestamp(min(max(start_s, 0), 2**33), UTC))
        for path in sorted(self._folder.glob("events-*.jsonl")):
            if path.name >= earliest:
                with contextlib.suppress(OSError):
                    entries += _read(path)
        inside = (
            entry
            for entry in entries
            if entry.time.timestamp() < stop_s and (entry.stop or entry.time).timestamp() >= start_s
        )
        return sorted(inside, key=lambda entry: entry.time)

    def _save(self) -> None:
        for _ in range(2):
            try:
                while self._waiting:
                    self._append(self._waiting[0])
                    self._waiting.popleft()
                return
            except OSError:
                with contextlib.suppress(OSError):
                    self._reserve.unlink()

    def _append(self, entry: LogEntry) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        path = self._folder / _file_name(entry.stop or entry.time)
        with path.open("a+b") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
            torn = file.read(1) not in (b"", b"\n")
            file.write(b"\n" * torn + entry.model_dump_json(exclude_none=True).encode() + b"\n")
        self._unsynced.add(path)


def _file_name(time: datetime) -> str:
    return f"events-{time:%Y-%m}.jsonl"


def _read(path: Path) -> list[LogEntry]:
    entries = []
    for line in path.read_bytes().splitlines():
        with contextlib.suppress(ValueError):  # cut short by a full disk or a power cut
            entries.append(LogEntry.model_validate_json(line))
    return entries
