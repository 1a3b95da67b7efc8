"""What a service keeps with nobody there: archives, scheduled recordings, and their retention."""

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
from ...core.schema import Schema
from ...io.archive.config import SERIES_NAME_PATTERN, Retention
from ...io.archive.reader import read_archive_file, series_paths
from ..config import Config
from ..controller import RadarController
from ..supervision.events import Events
from .archiver import Archiver
from .library import RecordingLibrary
from .retention import apply_retention
from .scheduler import RecordingScheduler

_SCHEDULE_S, _SYNC_S, _RETENTION_S = 0.1, 1.0, 5.0
_READ_AHEAD, _PAUSE_S = 3000, 0.001
_log = logging.getLogger("sinclair.archive")


class SeriesInfo(Schema):
    name: str
    product: str | None
    every_s: float | None
    running: bool = Field(description="It is in the configuration. Others can still be read.")
    detail: str = Field(description="Why no rows are being kept.")
    first: datetime | None
    last: datetime | None
    files: int
    bytes: int


class StorageManager:
    """Runs the archives, the scheduled recordings and their retention, each on its own thread.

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
        events.listeners += [archiver.hear for archiver in self._archivers.values()]
        self._stopping = threading.Event()
        self._threads: list[threading.Thread] = []

    def start(self, controllers: Iterable[RadarController]) -> None:
        """Start the threads. Call this before the radars start, so that no frame is missed."""
        recordings = self._config.server.data_dir / "recordings"
        for controller in controllers:
            if (archiver := self._archivers.get(controller.id)) is not None:
                for track in archiver.tracks.values():
                    track.builder.on_result = controller.runner.quality.add_result
                    track.resume(controller.chain, controller.runner.is_simulated(controller.chain))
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
        """After this no recording starts."""
        self._stopping.set()
        for thread in self._threads:
            thread.join()

    def close(self) -> None:
        self.interrupt()
        for archiver in self._archivers.values():
            with contextlib.suppress(OSError):
                archiver.sync()

    def series(self, radar: str) -> list[SeriesInfo]:
        return [self._describe(radar, name) for name in self._names(radar)]

    def folder(self, radar: str, name: str) -> Path:
        """Only a name that the radar has is ever joined to the folder."""
        if name not in (names := self._names(radar)):
            there = f"there are: {', '.join(names)}" if names else "it has no [[radars.archive]]"
            raise NotFoundError(f"radar {radar} has no series named {name!r:.70}; {there}")
        return self._folder / radar / name

    def _names(self, radar: str) -> list[str]:
        running = self._archivers[radar].tracks if radar in self._archivers else {}
        stored = (path.name for path in sorted((self._folder / radar).glob("*/")) if path.is_dir())
        return list(
            dict.fromkeys(
                [*running, *(name for name in stored if re.match(SERIES_NAME_PATTERN, name))]
            )
        )

    def _describe(self, radar: str, name: str) -> SeriesInfo:
        track = self._archivers[radar].tracks.get(name) if radar in self._archivers else None
        files, ends, size = series_paths(self._folder / radar / name), [], 0
        for order in (files, files[::-1]):
            for path in order:
                with contextlib.suppress(InputError):
                    ends.append(read_archive_file(path))
                    break
        for path in files:
            with contextlib.suppress(OSError):
                size += path.stat().st_size
        said = track.series.model_dump() if track else ends[-1].provenance if ends else {}
        return SeriesInfo(
            name=name,
            product=said.get("product"),
            every_s=said.get("every_s"),
            running=track is not None,
            detail=track.trouble if track else "",
            first=datetime.fromtimestamp(ends[0].first_s, UTC) if ends else None,
            last=datetime.fromtimestamp(ends[-1].last_s, UTC) if ends else None,
            files=len(files),
            bytes=size,
        )

    def _read_ahead(self) -> None:
        """The files' headers are two thirds of the first query's work, and are remembered."""
        with contextlib.suppress(OSError):
            files = sorted(self._folder.glob("*/*/*.nc"), key=lambda path: path.name.split("-")[-1])
            for path in reversed(files[-_READ_AHEAD:]):
                if self._stopping.wait(_PAUSE_S):
                    return
                with contextlib.suppress(InputError):
                    read_archive_file(path)

    def _retain(self) -> None:
        radars = [radar.id for radar in self._config.radars]
        apply_retention(
            self._config.retention, self._library, self._delete_recording, self._events, radars
        )

    def _repeat(self, name: str, work: Callable[[], object], every_s: float) -> None:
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
