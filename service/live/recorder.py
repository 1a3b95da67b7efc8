"""Records a radar's raw frames on a thread of its own, so that a slow disk never slows it."""

from __future__ import annotations

import logging
import shutil
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Literal

from pydantic import Field

from ..description import Description
from ..errors import ConflictError, InputError
from ..formats.recording import BLOCK_BYTES
from ..formats.sigmf import SigmfWriter
from ..formats.sigmf.files import META, sibling
from ..frames import RawBlock, join
from ..schema import Schema
from ..setup import Setup

MIN_FREE_BYTES = 256 << 20
"""Left for the calibration store and the rest of the machine."""
MOST_QUEUED_BYTES = 64 << 20
MOST_QUEUED_BLOCKS = 16_384
SYNC_S = 0.5

_log = logging.getLogger("sinclair.recorder")
_being_written: set[Path] = set()


class RecorderStatus(Schema):
    id: str
    name: str
    state: Literal["recording", "stopped", "failed"]
    frames: int = Field(description="Frames that are safe from a power cut.")
    dropped: int = Field(description="Frames that the disk could not keep up with.")
    bytes: int
    detail: str = Field(description="Why it failed.")


def is_being_written(path: Path) -> bool:
    """Whether a recorder of this process has the recording open."""
    return sibling(path, META).resolve() in _being_written


class Recorder:
    """The recording is on disk when the constructor returns. One thread at a time may feed it."""

    def __init__(
        self,
        path: Path,
        description: Description,
        simulated: bool,
        setup: Setup,
        on_alarm: Callable[[str], object],
        *,
        name: str = "",
        radar: str = "",
        min_free_bytes: int = MIN_FREE_BYTES,
    ) -> None:
        self._path = sibling(Path(path), META).resolve()
        self._name, self._on_alarm, self._min_free_bytes = name, on_alarm, min_free_bytes
        if self._path.exists():
            raise ConflictError(f"there is a recording called {self._path.stem} already")
        try:
            self._check_space(0)
            self._writer = SigmfWriter(self._path, description, simulated, name=name, radar=radar)
        except OSError as error:
            raise ConflictError(f"cannot record: {error.strerror}") from error
        self._queue: deque[RawBlock | Setup] = deque([setup])
        self._queued_bytes = self._dropped = 0
        self._changed = threading.Condition()
        self._accepting = True
        self._state: Literal["recording", "stopped", "failed"] = "recording"
        self._detail = ""
        self._average = setup.processing.average
        self._averages_from = 0
        self._next: int | None = None
        self._dropping = False
        _being_written.add(self._path)
        self._thread = threading.Thread(target=self._run, name=f"{radar} recorder", daemon=True)
        self._thread.start()

    @property
    def status(self) -> RecorderStatus:
        return RecorderStatus(
            id=self._path.stem,
            name=self._name,
            state=self._state,
            frames=self._writer.synced_frames,
            dropped=self._dropped,
            bytes=self._writer.bytes,
            detail=self._detail,
        )

    def write(self, block: RawBlock) -> None:
        """Queue frames, or count them as dropped. Never waits for the disk."""
        with self._changed:
            if not self._accepting:
                return
            if block.sequence != self._next:
                self._averages_from = block.sequence
            self._next = block.end
            if self._queued_bytes >= MOST_QUEUED_BYTES or len(self._queue) >= MOST_QUEUED_BLOCKS:
                skipped = len(block)
            else:
                # Resume where a live average starts, or a replay would group the rest otherwise.
                skipped = (self._averages_from - block.sequence) % self._average * self._dropping
            self._dropped += min(skipped, len(block))
            self._dropping = skipped >= len(block)
            if not self._dropping:
                self._queue.append(kept := block.cut(skipped))
                self._queued_bytes += kept.samples.nbytes
                self._changed.notify()

    def change(self, setup: Setup) -> None:
        """The next frame has this setup, and starts an average."""
        with self._changed:
            if not self._accepting:
                return
            self._average, self._next = setup.processing.average, None
            if self._queue and isinstance(self._queue[-1], Setup):
                self._queue.pop()  # no frame had it
            self._queue.append(setup)
            self._changed.notify()

    def stop(self) -> RecorderStatus:
        """Returns once everything that was queued is on disk."""
        with self._changed:
            self._accepting = False
            self._changed.notify()
        self._thread.join()
        return self.status

    def _run(self) -> None:
        fault = self._attempt(self._record)
        with self._changed:
            self._accepting = False
            self._dropped += sum(len(item) for item in self._queue if isinstance(item, RawBlock))
            self._queue.clear()
        closing_fault = self._attempt(lambda: self._writer.close(fault))
        _being_written.discard(self._path)
        self._detail = fault or closing_fault
        self._state = "failed" if self._detail else "stopped"
        if self._detail:
            self._alarm(f"has stopped: {self._detail}. Its {self._writer.frames} frames are kept")

    def _alarm(self, message: str) -> None:
        # Raising the alarm can fail too, since it goes to a database on the same full disk.
        self._attempt(lambda: self._on_alarm(f"recording {self._path.stem} {message}"))

    def _attempt(self, work: Callable[[], object]) -> str:
        """Why the work failed, if it did."""
        try:
            work()
        except OSError as error:
            return str(error.strerror or error)
        except Exception as error:
            if not isinstance(error, InputError):
                _log.exception("unexpected fault in recording %s", self._path.stem)
            return str(error) or type(error).__name__
        return ""

    def _record(self) -> None:
        synced_s, told = time.monotonic(), False
        while self._accepting or self._queue:
            item = self._take()
            if isinstance(item, Setup):
                self._writer.change(item)
            elif item:
                block = join(item)
                self._check_space(block.samples.nbytes)
                self._writer.write(block)
            if time.monotonic() - synced_s >= SYNC_S:
                self._writer.sync()
                synced_s = time.monotonic()
            if self._dropped and not told:
                told = True
                self._alarm("has gaps: the disk does not keep up with the radar")

    def _take(self) -> Setup | list[RawBlock]:
        """The next change, or as many blocks as can go in one write."""
        with self._changed:
            self._changed.wait_for(lambda: self._queue or not self._accepting, SYNC_S / 2)
            blocks: list[RawBlock] = []
            size = 0
            while self._queue and size < BLOCK_BYTES:
                item = self._queue[0]
                if blocks and (isinstance(item, Setup) or not _follows(blocks[-1], item)):
                    break
                self._queue.popleft()
                if isinstance(item, Setup):
                    return item
                blocks.append(item)
                size += item.samples.nbytes
            self._queued_bytes -= size
            return blocks

    def _check_space(self, needed_bytes: int) -> None:
        if shutil.disk_usage(self._path.parent).free - needed_bytes < self._min_free_bytes:
            raise ConflictError(
                f"the disk is nearly full, with less than {self._min_free_bytes >> 20} MiB free"
            )


def _follows(last: RawBlock, block: RawBlock) -> bool:
    return (
        block.sequence == last.end
        and block.samples.dtype == last.samples.dtype
        and (block.pointing_rad is None) == (last.pointing_rad is None)
    )
