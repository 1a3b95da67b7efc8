"""Keeps one radar's archive as it runs, and accounts for every row that is missing from it."""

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

from ...core.errors import InputError
from ...core.user_errors import USER_ERRORS, cause_of
from ...io.archive.config import Series
from ...io.archive.logbook import Logbook, LogEntry
from ...io.archive.reader import read_archive_file, series_paths
from ...io.archive.row_builder import ArchiveRow, RowBuilder, TimestampRepair
from ...io.archive.writer import SeriesWriter, repair_series
from ...processing import Batch, Chain
from ...processing.batch import Plan
from ..supervision.events import Event, Events

_WAITING_BYTES = 16 << 20
"""Of each series' rows, held in memory while the disk refuses them."""
_REPEAT_S = 600.0
_ALARM = "archive"
_CAUSES = {
    "gap": "frames were lost on their way",
    "overrun": "processing was behind the radar",
    "silent": "the source was silent",
    "source_reconnecting": "the source was disconnected",
    "fault": "the source or its processing failed",
    "stalled": "processing had stalled",
}
_log = logging.getLogger("sinclair.archive")


class SeriesArchiver:
    """One series, from frames to its files."""

    def __init__(
        self, radar: str, series: Series, folder: Path, events: Events, logbook: Logbook
    ) -> None:
        self.series, self.builder = series, RowBuilder(radar, series)
        self.writer = SeriesWriter(folder)
        self.causes: dict[str, float] = {}
        """What could cost rows, and when it last did, on the monotonic clock."""
        self._radar, self._folder, self._events, self._logbook = radar, folder, events, logbook
        self._alarm = f"{_ALARM}_{series.label}"
        self._waiting = deque[ArchiveRow]()
        self._last: tuple[int, float] | None = None
        """The newest row's time, and when its last frame came."""
        self._unmade = self._unwritten = ""
        self._failed = False

    @property
    def trouble(self) -> str:
        return self._unwritten or self._unmade

    def resume(self, chain: Chain, simulated: bool) -> None:
        """Find where the last run ended, and why."""
        with contextlib.suppress(OSError):
            for loss in repair_series(self._folder):
                self._events.emit(self._radar, "warning", _ALARM, f"after a power cut, {loss}")
        for path in reversed(series_paths(self._folder)):
            with contextlib.suppress(InputError):
                self._last = round(read_archive_file(path).last_s * 1e9), -math.inf
                break
        since = [] if self._last is None else self._logbook.between(self._last[0] / 1e9, math.inf)
        for entry in since:
            if entry.level == "alarm" and entry.kind in (self._alarm, *_CAUSES):
                self.note(_CAUSES.get(entry.kind, entry.message))
        self.builder.prepare(chain, simulated)
        self.run(tuple)

    def note(self, cause: str) -> None:
        self.causes = {**self.causes, cause: time.monotonic()}

    def run(self, make: Callable[[], Iterable[ArchiveRow]]) -> None:
        """A fault in one series leaves the others alone."""
        made = False
        try:
            for row in make():
                made = True
                self._take(row)
        except Exception as error:
            if not isinstance(error, USER_ERRORS) and not self._unmade:
                _log.exception("the series %s failed", self.series.label)
            self.builder.abandon()
            self._unmade, self._failed = f"it cannot be made: {cause_of(error)}", True
            self.note(self._unmade)
        else:
            if self.builder.refusal:
                self._unmade = f"it cannot be made: {self.builder.refusal}"
                self.note(self._unmade)
            elif made or not self._failed:  # after a fault, only a row shows that it is over
                self._unmade, self._failed = "", False
        self._tell()

    def write(self) -> None:
        try:
            while self._waiting:
                self.writer.append(self._waiting[0])
                self._waiting.popleft()
        except (OSError, InputError) as error:
            self._unwritten = f"it cannot be written: {getattr(error, 'strerror', None) or error}"
        else:
            if self._unwritten:
                self._logbook.keep_reserve()
            self._unwritten = ""

    def _tell(self) -> None:
        label = self.series.label
        if self.trouble:
            told = f"the archive of {label} has stopped, as {self.trouble}"
            self._events.raise_alarm(self._radar, self._alarm, told)
        else:
            self._events.clear_alarm(self._radar, self._alarm, f"the archive of {label} goes on")

    def _take(self, row: ArchiveRow) -> None:
        row_bytes = 1000 + row.result.nbytes
        if len(self._waiting) * row_bytes >= _WAITING_BYTES:
            self.write()
        if len(self._waiting) * row_bytes >= _WAITING_BYTES:
            self.note(self._unwritten)
            return
        if self._last is not None:
            self._explain(*self._last, row.time_ns)
        self._last = row.time_ns, row.fed_s
        self._waiting.append(row)
        self.write()

    def _explain(self, last_ns: int, fed_s: float, next_ns: int) -> None:
        step_ns, label = self.builder.step_ns, self.series.label
        start_ns, stop_ns = (last_ns // step_ns + 1) * step_ns, next_ns // step_ns * step_ns
        causes = [cause for cause, at_s in self.causes.items() if at_s > fed_s]
        self.causes = {cause: at_s for cause, at_s in self.causes.items() if at_s > fed_s}
        if start_ns >= stop_ns:
            return
        start, stop = (datetime.fromtimestamp(at / 1e9, UTC) for at in (start_ns, stop_ns))
        why = "; ".join(causes) or "the source sent no frames of that time"
        told = f"{label} has no rows from {start:%F %T} to {stop:%F %T} UTC: {why}"
        entry = LogEntry(
            time=start,
            stop=stop,
            series=label,
            level="warning" if causes else "info",
            kind="archive_gap",
            message=told[:1000],
        )
        self._logbook.add(entry)
        if causes:
            self._events.emit(self._radar, "warning", entry.kind, told)


class Archiver:
    """A tap on the radar's processing thread."""

    def __init__(self, radar: str, series: Iterable[Series], folder: Path, events: Events) -> None:
        self._radar, self._logbook, self._dater = radar, Logbook(folder), TimestampRepair()
        self.tracks = {
            one.label: SeriesArchiver(radar, one, folder / one.label, events, self._logbook)
            for one in series
        }
        self._logged: dict[str, float] = {}
        self._logbook.keep_reserve()

    def hear(self, event: Event) -> None:
        """Events outlive the service's own list here, if they bear on the archive."""
        if event.radar != self._radar:
            return
        cause = None if event.cleared else _CAUSES.get(event.kind)
        if event.kind == "started":
            stopped = "the service was stopped"
            cause = stopped if event.level == "info" else "the service was killed, or lost power"
        for track in self.tracks.values() if cause else ():
            track.note(str(cause))
        if event.cleared:
            self._logged.pop(event.kind, None)
        elif event.level == "alarm":
            if event.time.timestamp() < self._logged.get(event.kind, -math.inf) + _REPEAT_S:
                return
            self._logged[event.kind] = event.time.timestamp()
        elif event.kind not in ("started", "stopped", _ALARM):
            return
        self._logbook.add(LogEntry(**event.model_dump(exclude={"id", "radar"})))

    def plans(self) -> list[Plan]:
        return [track.builder.plan for track in self.tracks.values()]

    def feed(self, batch: Batch) -> None:
        dated = self._dater.dated(batch)
        for track in self.tracks.values():
            track.run(functools.partial(track.builder.feed, dated))

    def tick(self) -> None:
        for track in self.tracks.values():
            track.write()
            track.run(track.builder.flush if track.builder.overdue() else tuple)

    def finish(self) -> None:
        for track in self.tracks.values():
            track.write()
            track.run(track.builder.flush)

    def sync(self) -> None:
        for track in self.tracks.values():
            track.writer.sync()
        self._logbook.sync()
