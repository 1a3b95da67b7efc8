"""Keeps one radar's archive as the radar runs, and accounts for every row that is missing from it.

The archive has a series for each ``[[radars.archive]]`` table, with one row of a product for each
interval of time. The radar's processing thread gives every batch to the :class:`Archiver`, before
any client gets it. ``io/archive/`` builds the rows and writes the files.

This module deals with what goes wrong. Rows that the disk refuses wait in memory, with an alarm.
Whatever could cost rows is noted as a cause. When rows resume after a gap, the gap goes into the
archive's logbook with those causes.
"""

from __future__ import annotations

import contextlib
import functools
import logging
import math
import time
from collections import deque
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from ...core.errors import InputError
from ...core.support.atomic import atomic_output
from ...core.user_errors import USER_ERRORS, cause_of
from ...io.archive.config import Series
from ...io.archive.logbook import Logbook, LogEntry
from ...io.archive.reader import read_archive_file, series_paths
from ...io.archive.row_builder import ArchiveRow, RowBuilder, TimestampRepair
from ...io.archive.writer import SeriesWriter, repair_series
from ...processing import Batch, Chain
from ...processing.batch import Plan
from ...processing.monitoring.coherence_history import CoherenceHistory
from ..supervision.events import MOST_MESSAGE_CHARACTERS, Event, Events

# Each series holds this much of its rows in memory while the disk refuses them. It is a chosen
# limit, which trades memory against how long a full disk loses nothing.
_WAITING_BYTES = 16 << 20
# A rough allowance for the Python objects around a waiting row's numbers.
_ROW_OVERHEAD_BYTES = 1000
# Alarms of one kind enter the logbook only this often, a chosen time that keeps a lasting fault
# from filling it.
_REPEAT_S = 600.0
_ALARM = "archive"
# The file in a series' folder that holds what ``coherence`` remembers of its earlier rows.
_HISTORY_FILE = "coherence-history.npz"
# The kinds of event that can cost rows, and how each is worded as the cause of a gap.
_CAUSES = {
    "gap": "frames were lost on their way",
    "overrun": "processing was behind the radar",
    "silent": "the source was silent",
    "source_reconnecting": "the source was disconnected",
    "fault": "the source or its processing failed",
    "stalled": "processing had stalled",
}
_log = logging.getLogger("sinclair.archive")


class _LastRow(NamedTuple):
    """The newest row of a series."""

    time_ns: int
    """The row's own time."""
    fed_s: float
    """When its last frame came, on the monotonic clock."""


class SeriesArchiver:
    """One series, from batches to its files.

    It runs on the radar's processing thread, except for :meth:`note_cause` and :meth:`sync`, which
    other threads call. Those only replace or take whole values, so there is no lock.
    """

    def __init__(
        self, radar: str, series: Series, folder: Path, events: Events, logbook: Logbook
    ) -> None:
        self.series, self.builder = series, RowBuilder(radar, series)
        self.writer = SeriesWriter(folder)
        self.causes: dict[str, float] = {}
        """What could have cost rows, and when each last happened on the monotonic clock."""
        self._radar, self._folder, self._events, self._logbook = radar, folder, events, logbook
        self._alarm = f"{_ALARM}_{series.label}"
        self._waiting = deque[ArchiveRow]()
        self._unsaved_history = deque[bytes](maxlen=1)
        self._last_row: _LastRow | None = None
        self._build_fault = self._write_fault = ""
        self._raised = False
        """Whether building has raised an exception, and has made no row since."""

    @property
    def fault(self) -> str:
        """Why rows are not being kept, or an empty string if they are."""
        return self._write_fault or self._build_fault

    def resume(self, chain: Chain, simulated: bool) -> None:
        """Repair the series' files, find its last row, and note the alarms since then as causes.

        This runs before the radar starts, so that the first new row can explain the gap before it.
        """
        with contextlib.suppress(OSError):
            for loss in repair_series(self._folder):
                self._events.emit(self._radar, "warning", _ALARM, f"after a power cut, {loss}")
        for path in reversed(series_paths(self._folder)):
            with contextlib.suppress(InputError):
                self._last_row = _LastRow(round(read_archive_file(path).last_s * 1e9), -math.inf)
                break
        if self._last_row is not None:
            for entry in self._logbook.between(self._last_row.time_ns / 1e9, math.inf):
                if entry.level == "alarm" and entry.kind in (self._alarm, *_CAUSES):
                    self.note_cause(_CAUSES.get(entry.kind, entry.message))
        self._restore_history()
        self.builder.prepare(chain, simulated)
        self.take_rows(_no_rows)

    def _restore_history(self) -> None:
        """Give the builder the history that the last run stored, if there is one."""
        path = self._folder / _HISTORY_FILE
        try:
            self.builder.history = CoherenceHistory.from_bytes(path.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            return
        except (OSError, InputError) as error:
            message = f"{self.series.label} starts from zero again, as {path.name} is unusable"
            self._events.emit(self._radar, "warning", _ALARM, f"{message}: {cause_of(error)}")

    def offer_history(self) -> None:
        """Hand the builder's history to :meth:`sync`, if it has changed."""
        if self.builder.history.changed:
            self._unsaved_history.append(self.builder.history.to_bytes())

    def sync(self) -> None:
        """Make the rows safe from a power cut, and store the latest history.

        A history that is a few rows old still gives the right displacement, so one that the disk
        refuses is only dropped. The rows raise the alarm for that disk.
        """
        self.writer.sync()
        if self._unsaved_history:
            content = self._unsaved_history.pop()
            with (
                contextlib.suppress(OSError, InputError),
                atomic_output(self._folder / _HISTORY_FILE) as scratch,
            ):
                scratch.write_bytes(content)

    def note_cause(self, cause: str) -> None:
        """Remember something that may cost rows, in case a gap follows."""
        self.causes = {**self.causes, cause: time.monotonic()}

    def take_rows(self, make: Callable[[], Iterable[ArchiveRow]]) -> None:
        """Keep the rows that ``make`` gives, and then raise or clear the series' alarm.

        No exception escapes, so that a fault in one series leaves the others alone.
        """
        made = False
        try:
            for row in make():
                made = True
                self._keep(row)
        except Exception as error:
            if not isinstance(error, USER_ERRORS) and not self._build_fault:
                _log.exception("the series %s failed", self.series.label)
            self.builder.abandon()
            self._build_fault = f"it cannot be made: {cause_of(error)}"
            self._raised = True
            self.note_cause(self._build_fault)
        else:
            if self.builder.refusal:
                self._build_fault = f"it cannot be made: {self.builder.refusal}"
                self.note_cause(self._build_fault)
            elif made or not self._raised:  # after a fault, only a row shows that it is over
                self._build_fault = ""
                self._raised = False
        self._update_alarm()

    def write(self) -> None:
        """Write the waiting rows, as far as the disk takes them."""
        try:
            while self._waiting:
                self.writer.append(self._waiting[0])
                self._waiting.popleft()
        except (OSError, InputError) as error:
            self._write_fault = f"it cannot be written: {getattr(error, 'strerror', None) or error}"
        else:
            if self._write_fault:
                self._logbook.keep_reserve()
            self._write_fault = ""

    def _update_alarm(self) -> None:
        label = self.series.label
        if self.fault:
            message = f"the archive of {label} has stopped, as {self.fault}"
            self._events.raise_alarm(self._radar, self._alarm, message)
        else:
            self._events.clear_alarm(self._radar, self._alarm, f"the archive of {label} goes on")

    def _keep(self, row: ArchiveRow) -> None:
        """Queue a row and try to write it. The row is lost if the queue is full and stays so."""
        row_bytes = _ROW_OVERHEAD_BYTES + row.result.nbytes
        if len(self._waiting) * row_bytes >= _WAITING_BYTES:
            self.write()
        if len(self._waiting) * row_bytes >= _WAITING_BYTES:
            self.note_cause(self._write_fault)
            return
        if self._last_row is not None:
            self._log_gap(self._last_row, row.time_ns)
        self._last_row = _LastRow(row.time_ns, row.fed_s)
        self._waiting.append(row)
        self.write()

    def _log_gap(self, last: _LastRow, next_ns: int) -> None:
        """Log any whole intervals between two rows as a gap, with the causes since the first."""
        step_ns, label = self.builder.step_ns, self.series.label
        start_ns = (last.time_ns // step_ns + 1) * step_ns
        stop_ns = next_ns // step_ns * step_ns
        causes = {cause: at_s for cause, at_s in self.causes.items() if at_s > last.fed_s}
        self.causes = causes
        if start_ns >= stop_ns:
            return
        start, stop = (datetime.fromtimestamp(at / 1e9, UTC) for at in (start_ns, stop_ns))
        reason = "; ".join(causes) or "the source sent no frames of that time"
        message = f"{label} has no rows from {start:%F %T} to {stop:%F %T} UTC: {reason}"
        entry = LogEntry(
            time=start,
            stop=stop,
            series=label,
            level="warning" if causes else "info",
            kind="archive_gap",
            message=message[:MOST_MESSAGE_CHARACTERS],
        )
        self._logbook.add(entry)
        if causes:
            self._events.emit(self._radar, "warning", entry.kind, message)


class Archiver:
    """All the series of one radar. It is a ``Tap`` on that radar's processing thread.

    Two methods run elsewhere: :meth:`on_event` on the thread that emits the event, and :meth:`sync`
    on a thread of the storage manager. The logbook and the writers allow that.
    """

    def __init__(self, radar: str, series: Iterable[Series], folder: Path, events: Events) -> None:
        self._radar = radar
        self._logbook = Logbook(folder)
        self._timestamps = TimestampRepair()
        self.by_series = {
            config.label: SeriesArchiver(
                radar, config, folder / config.label, events, self._logbook
            )
            for config in series
        }
        self._last_logged_s: dict[str, float] = {}
        """The Unix time at which each kind of alarm last entered the logbook."""
        self._logbook.keep_reserve()

    def on_event(self, event: Event) -> None:
        """Note an event that can cost rows, and copy it to the logbook if it bears on the archive.

        The logbook keeps alarms, their ends, starts and stops for as long as the archive exists,
        whereas the service's own list holds only the latest events.
        """
        if event.radar != self._radar:
            return
        if (cause := _cause_of_gap(event)) is not None:
            for series_archiver in self.by_series.values():
                series_archiver.note_cause(cause)
        if event.cleared:
            self._last_logged_s.pop(event.kind, None)
        elif event.level == "alarm":
            if event.time.timestamp() < self._last_logged_s.get(event.kind, -math.inf) + _REPEAT_S:
                return
            self._last_logged_s[event.kind] = event.time.timestamp()
        elif event.kind not in ("started", "stopped", _ALARM):
            return
        self._logbook.add(LogEntry(**event.model_dump(exclude={"id", "radar"})))

    def plans(self) -> list[Plan]:
        return [series_archiver.builder.plan for series_archiver in self.by_series.values()]

    def feed(self, batch: Batch) -> None:
        dated = self._timestamps.dated(batch)
        for series_archiver in self.by_series.values():
            series_archiver.take_rows(functools.partial(series_archiver.builder.feed, dated))

    def tick(self) -> None:
        """Retry the waiting rows, and close any row whose interval is over though no frame came."""
        for series_archiver in self.by_series.values():
            series_archiver.write()
            builder = series_archiver.builder
            series_archiver.take_rows(builder.flush if builder.overdue() else _no_rows)
            series_archiver.offer_history()

    def finish(self) -> None:
        """Close and write every open row, after the last batch."""
        for series_archiver in self.by_series.values():
            series_archiver.write()
            series_archiver.take_rows(series_archiver.builder.flush)
            series_archiver.offer_history()

    def sync(self) -> None:
        """Make what has been written safe from a power cut."""
        for series_archiver in self.by_series.values():
            series_archiver.sync()
        self._logbook.sync()


def _cause_of_gap(event: Event) -> str | None:
    """Return how an event would explain a gap in the rows, or None if it would not."""
    if event.kind == "started":
        # A start is a warning if the run before it was cut off.
        if event.level == "info":
            return "the service was stopped"
        return "the service was killed, or lost power"
    return None if event.cleared else _CAUSES.get(event.kind)


def _no_rows() -> Iterable[ArchiveRow]:
    """Make no rows, for a call to ``take_rows`` that only updates the alarm."""
    return ()
