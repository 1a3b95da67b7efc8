"""The service's event log: faults, gaps, starts, stops and whatever else an operator should see.

Any part of a running radar emits events here. They go to ``GET /v1/events``, to the process's log,
and to listeners such as the webhook and the archive.

An alarm that is raised with :meth:`Events.raise_alarm` also stands until it is cleared. Meanwhile
it is in the radar's status, and the service counts as degraded.
Which alarms stand is kept only in memory.
"""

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

# This many of the latest events are kept, in memory and in the database. It is a chosen limit,
# which trades the length of the history against memory and the time to search it.
MOST_EVENTS = 10_000
# A message is cut to this chosen length, since it may quote outside text of any size.
MOST_MESSAGE_CHARACTERS = 1000
# What can happen at frame rate gives one event in this chosen time, so as not to flush the history.
_QUIET_S = 10.0
_LOG_LEVELS = {"info": logging.INFO, "warning": logging.WARNING, "alarm": logging.ERROR}
_log = logging.getLogger("sinclair.events")


class Event(Schema):
    """Something that happened to a radar, which its operator should hear about."""

    id: int = Field(
        description="The event's number, which rises by one with each event of the service."
    )
    time: datetime = Field(description="When the event happened.")
    radar: str = Field(description="The id of the radar that it concerns.")
    level: Level = Field(description="How serious the event is.")
    kind: str = Field(description="A stable word for what happened, such as `gap` or `silent`.")
    message: str = Field(description="What happened, in words for the operator.")
    cleared: bool = Field(
        False, description="Whether this event ends the standing alarm of its kind."
    )


class Events:
    """The events of all the radars, and their standing alarms. Any thread may call any method.

    Events are served from memory, and a thread of their own saves them afterwards. So no radar
    waits for the database, and a full disk can still raise its alarm.
    """

    def __init__(self, database: Database) -> None:
        self.listeners: list[Callable[[Event], object]] = []
        """Each is called with every event, on the thread that emitted the event."""
        self._database = database
        self._events = deque[Event](maxlen=MOST_EVENTS)
        for row in database.rows("SELECT event FROM events ORDER BY id"):
            with contextlib.suppress(ValidationError):  # a damaged row must not stop the radars
                self._events.append(Event.model_validate_json(row[0]))
        self._standing: dict[tuple[str, str], Event] = {}
        """By radar and kind. It is replaced whole at each change, so reading needs no lock."""
        self._last_emitted_s: dict[tuple[str, str], float] = {}
        self._lock = threading.Lock()
        """Protects ``_events`` and ``_unsaved``, and so keeps the ids in order."""
        self._alarm_lock = threading.RLock()
        """Held while an alarm is raised or cleared, so that its events match its state."""
        self._unsaved = deque[Event](maxlen=MOST_EVENTS)
        self._saver = ThreadPoolExecutor(1, "events")

    def emit(
        self, radar: str, level: Level, kind: str, message: str, cleared: bool = False
    ) -> Event:
        """Add an event, log it, and pass it to the listeners. It is saved a moment later."""
        with self._lock:
            event = Event(
                id=self._events[-1].id + 1 if self._events else 1,
                time=datetime.now(UTC),
                radar=radar,
                level=level,
                kind=kind,
                message=message[:MOST_MESSAGE_CHARACTERS].encode(errors="replace").decode(),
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
        """Emit an alarm that stands until it is cleared, unless one of its kind already stands."""
        with self._alarm_lock:
            if (radar, kind) not in self._standing:
                event = self.emit(radar, "alarm", kind, message)
                self._standing = {**self._standing, (radar, kind): event}

    def clear_alarm(self, radar: str, kind: str, message: str) -> bool:
        """End a standing alarm with an event. If none stands, emit nothing and return False."""
        with self._alarm_lock:
            if (radar, kind) not in self._standing:
                return False
            self._standing = {k: v for k, v in self._standing.items() if k != (radar, kind)}
            self.emit(radar, "info", kind, message, cleared=True)
            return True

    def alarms(self, radar: str) -> tuple[Event, ...]:
        """Return a radar's standing alarms, oldest first."""
        return tuple(event for event in self._standing.values() if event.radar == radar)

    def emit_rarely(self, radar: str, level: Level, kind: str, message: str) -> bool:
        """Emit an event unless one of its kind came just before, and return whether it went out.

        This is for what can happen at frame rate. The radar's counters keep the full count.
        """
        now_s = time.monotonic()
        if now_s < self._last_emitted_s.get((radar, kind), -_QUIET_S) + _QUIET_S:
            return False
        self._last_emitted_s[radar, kind] = now_s
        self.emit(radar, level, kind, message)
        return True

    def between(
        self, radar: str | None, start: datetime | None = None, stop: datetime | None = None
    ) -> Sequence[Event]:
        """Return the events from ``start`` up to but not including ``stop``, oldest first.

        With None for ``radar``, the events of all radars are returned.
        """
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
        """Return at most ``limit`` events, oldest first.

        They are the first ones after the id ``after`` and from the time ``start``. If neither is
        given, they are the latest ones.
        """
        events = [event for event in self.between(radar, start, stop) if event.id > (after or 0)]
        return events[-limit:] if after is None and start is None else events[:limit]

    def close(self) -> None:
        """Wait until the events so far have been saved, or have failed to be."""
        self._saver.shutdown()

    def _save(self) -> None:
        """Save the unsaved events. Any that a full disk refuses are tried again with the next."""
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
                self._database.rows("DELETE FROM events WHERE id <= ?", events[-1].id - MOST_EVENTS)
        except sqlite3.Error as error:
            _log.error("event %d was not saved: %s", events[-1].id, error)
            return
        except Exception:  # the executor would keep it in a future that nobody reads
            _log.exception("an internal error kept event %d from being saved", events[-1].id)
            return
        with self._lock:
            while self._unsaved and self._unsaved[0].id <= events[-1].id:
                self._unsaved.popleft()
