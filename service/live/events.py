"""Things that an operator should hear about: faults, gaps, thresholds crossed."""

from __future__ import annotations

import logging
import sqlite3
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

from ..schema import Schema
from ..sources.base import Level as Level
from ..store import Database

KEPT = 10_000
_QUIET_S = 10.0
_LOG_LEVELS = {"info": logging.INFO, "warning": logging.WARNING, "alarm": logging.ERROR}
_log = logging.getLogger("sinclair.events")


class Event(Schema):
    id: int
    time: datetime
    radar: str
    level: Level
    kind: str
    message: str


class Events:
    """Served from memory and saved behind, so that a full disk can still raise its alarm."""

    def __init__(self, database: Database) -> None:
        self._database = database
        rows = database.rows("SELECT event FROM events ORDER BY id")
        self._events = deque((Event.model_validate_json(row[0]) for row in rows), maxlen=KEPT)
        self._last_s: dict[tuple[str, str], float] = {}
        self._lock = threading.Lock()
        self._saver = ThreadPoolExecutor(1, "events")

    def emit(self, radar: str, level: Level, kind: str, message: str) -> None:
        with self._lock:
            event = Event(
                id=self._events[-1].id + 1 if self._events else 1,
                time=datetime.now(UTC),
                radar=radar,
                level=level,
                kind=kind,
                message=message[:1000],
            )
            self._events.append(event)
        _log.log(_LOG_LEVELS[level], event.message, extra={"radar": radar, "kind": kind})
        self._saver.submit(self._save, event)

    def emit_rarely(self, radar: str, level: Level, kind: str, message: str) -> bool:
        """For what can happen at frame rate; the radar's counters keep the full tally."""
        now_s = time.monotonic()
        if now_s < self._last_s.get((radar, kind), -_QUIET_S) + _QUIET_S:
            return False
        self._last_s[radar, kind] = now_s
        self.emit(radar, level, kind, message)
        return True

    def list(self, radar: str | None, after: int | None, limit: int) -> list[Event]:
        """Oldest first: the first ``limit`` after that id, or without one the last ``limit``."""
        with self._lock:
            events = [event for event in self._events if radar in (None, event.radar)]
        if after is None:
            return events[-limit:]
        return [event for event in events if event.id > after][:limit]

    def close(self) -> None:
        self._saver.shutdown()

    def _save(self, event: Event) -> None:
        try:
            with self._database.transaction():
                self._database.rows(
                    "REPLACE INTO events VALUES (?, ?)", event.id, event.model_dump_json()
                )
                self._database.rows("DELETE FROM events WHERE id <= ?", event.id - KEPT)
        except sqlite3.Error as error:
            _log.error("event %d was not saved: %s", event.id, error)
