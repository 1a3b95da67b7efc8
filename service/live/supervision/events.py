"""Things that an operator should hear about: faults, gaps, thresholds crossed."""

from __future__ import annotations

import contextlib
import logging
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

from pydantic import Field, ValidationError

from ...core.schema import Schema
from ...sources.base import Level
from ...store import Database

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
    cleared: bool = Field(False, description="It ends the standing alarm of its kind.")


class Events:
    """Served from memory and saved behind, so that a full disk can still raise its alarm."""

    def __init__(self, database: Database) -> None:
        self.listeners: list[Callable[[Event], object]] = []
        """Each hears every event, on the thread that made it."""
        self._database = database
        self._events = deque[Event](maxlen=KEPT)
        for row in database.rows("SELECT event FROM events ORDER BY id"):
            with contextlib.suppress(ValidationError):  # a damaged row must not stop the radars
                self._events.append(Event.model_validate_json(row[0]))
        self._standing: dict[tuple[str, str], Event] = {}
        self._last_s: dict[tuple[str, str], float] = {}
        self._lock = threading.Lock()
        self._alarming = threading.RLock()
        self._unsaved = deque[Event](maxlen=KEPT)
        self._saver = ThreadPoolExecutor(1, "events")

    def emit(
        self, radar: str, level: Level, kind: str, message: str, cleared: bool = False
    ) -> Event:
        with self._lock:
            event = Event(
                id=self._events[-1].id + 1 if self._events else 1,
                time=datetime.now(UTC),
                radar=radar,
                level=level,
                kind=kind,
                message=message[:1000].encode(errors="replace").decode(),
                cleared=cleared,
            )
            self._events.append(event)
            self._unsaved.append(event)
        _log.log(_LOG_LEVELS[level], event.message, extra={"radar": radar, "kind": kind})
        self._saver.submit(self._save)
        for listener in self.listeners:
            try:
                listener(event)
            except Exception:
                _log.exception("a listener failed on event %d", event.id)
        return event

    def raise_alarm(self, radar: str, kind: str, message: str) -> None:
        """It stands, and the service is degraded, until it is cleared. Only the first is told."""
        with self._alarming:
            if (radar, kind) not in self._standing:
                event = self.emit(radar, "alarm", kind, message)
                self._standing = {**self._standing, (radar, kind): event}

    def clear_alarm(self, radar: str, kind: str, message: str) -> bool:
        """False, and nothing is told, if no such alarm stands."""
        with self._alarming:
            if (radar, kind) not in self._standing:
                return False
            self._standing = {k: v for k, v in self._standing.items() if k != (radar, kind)}
            self.emit(radar, "info", kind, message, cleared=True)
            return True

    def alarms(self, radar: str) -> tuple[Event, ...]:
        """Those that stand, oldest first."""
        return tuple(event for event in self._standing.values() if event.radar == radar)

    def emit_rarely(self, radar: str, level: Level, kind: str, message: str) -> bool:
        """For what can happen at frame rate; the radar's counters keep the full tally."""
        now_s = time.monotonic()
        if now_s < self._last_s.get((radar, kind), -_QUIET_S) + _QUIET_S:
            return False
        self._last_s[radar, kind] = now_s
        self.emit(radar, level, kind, message)
        return True

    def between(
        self, radar: str | None, start: datetime | None = None, stop: datetime | None = None
    ) -> Sequence[Event]:
        """Oldest first, from ``start`` up to but not including ``stop``."""
        with self._lock:
            events = tuple(self._events)
        return [
            event
            for event in events
            if radar in (None, event.radar)
            and (start is None or start <= event.time)
            and (stop is None or event.time < stop)
        ]

    def list(
        self,
        radar: str | None,
        after: int | None,
        limit: int,
        start: datetime | None = None,
        stop: datetime | None = None,
    ) -> list[Event]:
        """Oldest first: the first ``limit`` after that id or time, or else the last ``limit``."""
        events = [event for event in self.between(radar, start, stop) if event.id > (after or 0)]
        return events[-limit:] if after is None and start is None else events[:limit]

    def close(self) -> None:
        self._saver.shutdown()

    def _save(self) -> None:
        """What a full disk refused goes with the next event."""
        with self._lock:
            events = tuple(self._unsaved)
        if not events:
            return
        try:
            with self._database.transaction():
                for event in events:
                    self._database.rows(
                        "REPLACE INTO events VALUES (?, ?)", event.id, event.model_dump_json()
                    )
                self._database.rows("DELETE FROM events WHERE id <= ?", events[-1].id - KEPT)
        except sqlite3.Error as error:
            _log.error("event %d was not saved: %s", events[-1].id, error)
            return
        except Exception:  # the executor would keep it in a future that nobody reads
            _log.exception("an internal error kept event %d from being saved", events[-1].id)
            return
        with self._lock:
            while self._unsaved and self._unsaved[0].id <= events[-1].id:
                self._unsaved.popleft()
