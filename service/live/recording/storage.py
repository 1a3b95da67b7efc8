"""Runs what a service keeps with no operator present: archives, scheduled recordings and retention.

The service has one :class:`StorageManager` for all its radars. It connects each radar's archiver to
that radar's processing thread, and starts the background threads. It also tells the HTTP routes
which archived series exist. A series lives in the folder ``archive/RADAR/SERIES/``.
"""

from __future__ import annotations

import contextlib
import logging
import re
import threading
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from pathlib import Path

from pydantic import Field

from ...core.errors import InputError, NotFoundError
from ...core.request import Band
from ...core.schema import Schema
from ...io.archive.bands import name_for_query, split_name
from ...io.archive.config import SERIES_NAME_PATTERN, Retention
from ...io.archive.reader import ArchiveFile, read_archive_file, series_paths
from ..config import Config
from ..controller import RadarController
from ..supervision.events import Events
from .archiver import Archiver
from .library import RecordingLibrary
from .retention import apply_retention
from .scheduler import RecordingScheduler

# How often each background job runs. All three are chosen values, which trade promptness against
# load. The first sets how exactly a recording keeps to its schedule, and the second how many
# seconds of rows a power cut can lose.
_SCHEDULE_S = 0.1
_SYNC_S = 1.0
_RETENTION_S = 5.0
# At the start, the headers of this many of the newest archive files are read. It is a chosen
# number, which covers a year of daily files for eight series.
_READ_AHEAD_FILES = 3000
# A short pause between two of those files lets the radars' threads have the interpreter.
_READ_AHEAD_PAUSE_S = 0.001
_log = logging.getLogger("sinclair.archive")


class SeriesInfo(Schema):
    """One series in a radar's archive: a product, with a row for each interval of time."""

    name: str = Field(description="The series' name, by which it is read.")
    product: str | None = Field(
        description="The product that it holds, or null if none of its files can be read."
    )
    band_hz: Band | None = Field(
        None,
        description="The part of the radar's band that it holds, or null for the whole band. A "
        "series with several bands is listed once for each, with the band at the end of its name.",
    )
    every_s: float | None = Field(
        description="The length of its interval in seconds, or null if that is unknown."
    )
    running: bool = Field(
        description=(
            "Whether the configuration still asks for it. A series that has stopped can still be "
            "read."
        )
    )
    detail: str = Field(description="Why no rows are being kept, if there is a fault.")
    first: datetime | None = Field(description="The time of its first row, or null if it has none.")
    last: datetime | None = Field(description="The time of its last row, or null if it has none.")
    files: int = Field(description="The number of its files.")
    bytes: int = Field(description="The total size of its files.")


class StorageManager:
    """Owns the radars' archivers, and the threads that sync, record on schedule and remove files.

    Each such job has a thread of its own, and requests call :meth:`series` and :meth:`folder` on
    worker threads. The table of archivers never changes, so there is no lock.
    ``delete_recording(id, actor)`` removes a recording, and refuses one that is being replayed.
    """

    def __init__(
        self,
        config: Config,
        events: Events,
        library: RecordingLibrary,
        delete_recording: Callable[[str, str], object],
    ) -> None:
        self._config, self._events, self._library = config, events, library
        self._delete_recording = delete_recording
        self._folder = config.server.data_dir / "archive"
        self._archivers = {
            radar.id: Archiver(radar.id, radar.archive, self._folder / radar.id, events)
            for radar in config.radars
            if radar.archive
        }
        events.listeners += [archiver.on_event for archiver in self._archivers.values()]
        self._stopping = threading.Event()
        self._threads: list[threading.Thread] = []

    def start(self, controllers: Iterable[RadarController]) -> None:
        """Start the threads. Call this before the radars start, so that no frame is missed."""
        recordings = self._config.server.data_dir / "recordings"
        for controller in controllers:
            if (archiver := self._archivers.get(controller.id)) is not None:
                simulated = controller.runner.is_simulated(controller.chain)
                for series_archiver in archiver.by_series.values():
                    series_archiver.builder.on_result = controller.runner.quality.add_result
                    series_archiver.resume(controller.chain, simulated)
                controller.runner.taps.append(archiver)
                self._repeat(f"{controller.id} archive", archiver.sync, _SYNC_S)
            if controller.config.record is not None:
                scheduler = RecordingScheduler(controller, controller.config.record, recordings)
                scheduler.step()
                self._repeat(f"{controller.id} scheduler", scheduler.step, _SCHEDULE_S)
        if self._config.retention != Retention():
            self._repeat("retention", self._retain, _RETENTION_S)
        self._threads.append(threading.Thread(target=self._read_ahead, name="headers", daemon=True))
        self._threads[-1].start()

    def interrupt(self) -> None:
        """Stop the threads and wait for them, so that no scheduled recording starts afterwards."""
        self._stopping.set()
        for thread in self._threads:
            thread.join()

    def close(self) -> None:
        """Sync the archives for the last time. Call this after the radars have stopped."""
        self.interrupt()
        for archiver in self._archivers.values():
            with contextlib.suppress(OSError):
                archiver.sync()

    def series(self, radar: str) -> list[SeriesInfo]:
        return [self._describe(radar, name) for name in self._names(radar)]

    def folder(self, radar: str, name: str, band_hz: Band | None = None) -> Path:
        """Return the folder of a radar's series, or of one band of it, or raise ``NotFoundError``.

        Only the name of an existing series is joined to the path, so no request can leave the
        archive.
        """
        names = self._names(radar)
        if (name := name_for_query(name, band_hz, names)) not in names:
            hint = f"there are: {', '.join(names)}" if names else "it has no [[radars.archive]]"
            raise NotFoundError(f"radar {radar} has no series named {name!r:.70}; {hint}")
        return self._folder / radar / name

    def _names(self, radar: str) -> list[str]:
        """Return the names of the configured series, and then of any others on the disk."""
        running = self._archivers[radar].by_series if radar in self._archivers else {}
        folders = (path for path in sorted((self._folder / radar).glob("*/")) if path.is_dir())
        stored = [path.name for path in folders if re.match(SERIES_NAME_PATTERN, path.name)]
        return list(dict.fromkeys([*running, *stored]))

    def _describe(self, radar: str, name: str) -> SeriesInfo:
        archiver = self._archivers.get(radar)
        running = None if archiver is None else archiver.by_series.get(name)
        paths = series_paths(self._folder / radar / name)
        first, last = _first_readable(paths), _first_readable(reversed(paths))
        size = 0
        for path in paths:
            with contextlib.suppress(OSError):
                size += path.stat().st_size
        # A series that has left the configuration is described by its newest file.
        stored = {} if last is None else last.provenance
        definition = stored if running is None else running.series.model_dump()
        return SeriesInfo(
            name=name,
            product=definition.get("product"),
            band_hz=split_name(name)[1],
            every_s=definition.get("every_s"),
            running=running is not None,
            detail=running.fault if running else "",
            first=None if first is None else datetime.fromtimestamp(first.first_s, UTC),
            last=None if last is None else datetime.fromtimestamp(last.last_s, UTC),
            files=len(paths),
            bytes=size,
        )

    def _read_ahead(self) -> None:
        """Cache the newest files' headers, which are two thirds of the first query's work."""
        with contextlib.suppress(OSError):
            files = sorted(self._folder.glob("*/*/*.nc"), key=lambda path: path.name.split("-")[-1])
            for path in reversed(files[-_READ_AHEAD_FILES:]):
                if self._stopping.wait(_READ_AHEAD_PAUSE_S):
                    return
                with contextlib.suppress(InputError):
                    read_archive_file(path)

    def _retain(self) -> None:
        radars = [radar.id for radar in self._config.radars]
        apply_retention(
            self._config.retention, self._library, self._delete_recording, self._events, radars
        )

    def _repeat(self, name: str, work: Callable[[], object], every_s: float) -> None:
        """Start a thread that calls ``work`` until the stop. A run of failures is logged once."""

        def run() -> None:
            failing = False
            while not self._stopping.wait(every_s):
                try:
                    work()
                    failing = False
                except Exception:
                    if not failing:
                        _log.exception("%s failed, and will be tried again", name)
                    failing = True

        self._threads.append(threading.Thread(target=run, name=name, daemon=True))
        self._threads[-1].start()


def _first_readable(paths: Iterable[Path]) -> ArchiveFile | None:
    """Return the first of these archive files that can be read, or None if none can."""
    for path in paths:
        with contextlib.suppress(InputError):
            return read_archive_file(path)
    return None
