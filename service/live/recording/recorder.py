"""Records a radar's raw frames on a thread of its own, so that a slow disk never slows it."""

from __future__ import annotations

import logging
import shutil
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from ...core.description import Description
from ...core.errors import ConflictError
from ...core.frames import RawBlock, join
from ...core.schema import Schema
from ...core.setup import Setup
from ...core.user_errors import USER_ERRORS
from ...io.recording import BLOCK_BYTES
from ...io.sigmf import SigmfWriter
from ...io.sigmf.files import META, sibling

MIN_FREE_BYTES = 256 << 20
"""Left for the calibration store and the rest of the machine."""
_ROOM_BYTES = 16 << 20
MOST_QUEUED_BYTES = 64 << 20
MOST_QUEUED_BLOCKS = 16_384
SYNC_S = 0.5
_SYNC_BYTES = 8 << 20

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
    first_sequence: int | None = Field(None, description="The first frame that it was given.")
    next_sequence: int | None = Field(None, description="One past the last.")


def is_being_written(path: Path) -> bool:
    """Whether a recorder of this process has the recording open."""
    return sibling(path, META).resolve() in _being_written


def has_room(folder: Path) -> bool:
    """Whether a recording that starts by itself would not fail again at once."""
    return shutil.disk_usage(folder).free >= MIN_FREE_BYTES + _ROOM_BYTES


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
        self._queue: deque[RawBlock | Setup | Mapping[str, Any]] = deque([setup])
        self._queued_bytes = self._dropped = 0
        self._changed = threading.Condition()
        self._accepting = True
        self._state: Literal["recording", "stopped", "failed"] = "recording"
        self._detail = ""
        self._average = setup.processing.average
        self._averages_from = 0
        self._next: int | None = None
        self._first: int | None = None
        self._end: int | None = None
        self._kept_end = 0
        self._before: Recorder | None = None
        self._moved_s = time.monotonic()
        self._sync_due = threading.Event()
        self._sync_fault = ""
        self._writing = True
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
            first_sequence=self._first,
            next_sequence=self._end,
        )

    @property
    def unsafe_from(self) -> int | None:
        """The first frame that is on its way to the disk, here or in the recording before."""
        if (before := self._before) is not None and (earlier := before.unsafe_from) is not None:
            return earlier
        if self._first is None or self._state != "recording":
            return None
        safe = self._writer.synced_end or self._first
        return safe if safe < self._kept_end else None

    def follow(self, before: Recorder | None) -> None:
        """Write nothing until that one is closed, so that a kill leaves no hole between them."""
        self._before = before

    def wait_for_room(self, timeout_s: float, patience_s: float | None) -> bool:
        """True also once the disk has taken nothing for ``patience_s``."""
        if patience_s is not None and time.monotonic() - self._moved_s > patience_s:
            return True
        with self._changed:
            return self._changed.wait_for(lambda: not self._filled(0.5), timeout_s)

    def wait_until_safe(self, timeout_s: float) -> None:
        deadline_s = time.monotonic() + timeout_s
        while self.unsafe_from is not None and time.monotonic() < deadline_s:
            self._sync_due.set()
            time.sleep(0.005)

    def _filled(self, share: float) -> bool:
        full = self._queued_bytes >= share * MOST_QUEUED_BYTES
        return self._accepting and (full or len(self._queue) >= share * MOST_QUEUED_BLOCKS)

    def write(self, block: RawBlock) -> None:
        """Queue frames, or count them as dropped. Never waits for the disk."""
        with self._changed:
            if not self._accepting:
                return
            if block.sequence != self._next:
                self._averages_from = block.sequence
            if self._first is None:
                self._first = block.sequence
            self._next = self._end = block.end
            if self._filled(1):
                skipped = len(block)
            else:
                # Resume where a live average starts, or a replay would group the rest otherwise.
                skipped = (self._averages_from - block.sequence) % self._average * self._dropping
            self._dropped += min(skipped, len(block))
            self._dropping = skipped >= len(block)
            if not self._dropping:
                self._queue.append(kept := block.cut(skipped))
                self._queued_bytes += kept.samples.nbytes
                self._kept_end = kept.end
                self._changed.notify_all()

    def change(self, setup: Setup) -> None:
        """The next frame has this setup, and starts an average."""
        with self._changed:
            if not self._accepting:
                return
            self._average, self._next = setup.processing.average, None
            if self._queue and isinstance(self._queue[-1], Setup):
                self._queue.pop()  # no frame had it
            self._queue.append(setup)
            self._changed.notify_all()

    def note(self, instrument: Mapping[str, Any]) -> None:
        """The next frame comes from an instrument with this identity and these settings."""
        with self._changed:
            if self._accepting and not self._filled(2):
                self._queue.append(instrument)

    def end(self) -> None:
        """Take no more, and close once what is queued is written."""
        with self._changed:
            self._accepting = False
            self._changed.notify_all()

    def stop(self) -> RecorderStatus:
        """Returns once everything that was queued is on disk."""
        self.end()
        self._thread.join()
        return self.status

    def _run(self) -> None:
        # The disk is kept busy with one piece while the next is made ready.
        syncer = threading.Thread(target=self._keep_synced, name="recorder sync", daemon=True)
        syncer.start()
        fault = self._attempt(self._record)
        self._writing = False
        self._sync_due.set()
        syncer.join()
        fault = fault or self._sync_fault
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
        except USER_ERRORS as error:
            return str(error)
        except Exception:
            _log.exception("unexpected fault in recording %s", self._path.stem)
            return "an internal error, which the service's log has"
        return ""

    def _keep_synced(self) -> None:
        while self._writing and not self._sync_fault:
            self._sync_due.wait(SYNC_S)
            self._sync_due.clear()
            self._sync_fault = self._attempt(self._writer.sync)

    def _record(self) -> None:
        told, writer = False, self._writer
        while (self._accepting or self._queue) and not self._sync_fault:
            item = self._take()
            if isinstance(item, Setup):
                writer.change_setup(item)
            elif not isinstance(item, list):
                writer.note_instrument(item)
            elif item:
                if self._before is not None:
                    self._before.stop()
                    self._before = None
                self._write(join(item))
            self._moved_s = time.monotonic()
            if self._dropped and not told:
                told = True
                self._alarm("has gaps: the disk does not keep up with the radar")
        self._before = None

    def _write(self, block: RawBlock) -> None:
        before = self._writer.frames
        try:
            self._check_space(block.samples.nbytes)
            self._writer.write(block)
        finally:
            with self._changed:
                self._dropped += len(block) - (self._writer.frames - before)
        if self._writer.unsynced_bytes >= _SYNC_BYTES:
            self._sync_due.set()

    def _take(self) -> Setup | Mapping[str, Any] | list[RawBlock]:
        """The next change, or as many blocks as can go in one write."""
        with self._changed:
            self._changed.wait_for(lambda: self._queue or not self._accepting, SYNC_S / 2)
            blocks: list[RawBlock] = []
            size = 0
            while self._queue and size < BLOCK_BYTES:
                item = self._queue[0]
                if blocks and not (isinstance(item, RawBlock) and _follows(blocks[-1], item)):
                    break
                self._queue.popleft()
                if not isinstance(item, RawBlock):
                    return item
                blocks.append(item)
                size += item.samples.nbytes
            self._queued_bytes -= size
            self._changed.notify_all()
            return blocks

    def _check_space(self, needed_bytes: int) -> None:
        if shutil.disk_usage(self._path.parent).free - needed_bytes < self._min_free_bytes:
            raise ConflictError(
                f"the disk is nearly full, with less than {self._min_free_bytes >> 20} MiB free"
            )


def _follows(last: RawBlock, block: RawBlock) -> bool:
    return (
        block.sequence == last.end
        and not block.after_pause
        and block.warnings == last.warnings
        and block.samples.dtype == last.samples.dtype
        and (block.pointing_rad is None) == (last.pointing_rad is None)
    )
