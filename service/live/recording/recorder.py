"""Writes one raw recording on a thread of its own, so that a slow disk never slows the radar.

``control.py`` makes a :class:`Recorder` for each recording, and the radar's intake hands it blocks
and changes of setup. They wait in a bounded queue. The recorder's thread writes them in order with
a ``SigmfWriter``, while a second thread syncs what was written to the disk.

Frames that find the queue full are dropped and counted, with an alarm. A fault such as a full disk
ends the recording, which stays readable.
"""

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

# A recording ends rather than leave less than this free. It is a chosen reserve for the database
# and the rest of the machine.
MIN_FREE_BYTES = 256 << 20
# A recording starts by itself only with this much more free, so that it does not fail again at
# once. The margin is chosen.
_START_MARGIN_BYTES = 16 << 20
# The queue's limits. They are chosen, and trade memory against how long the disk may stall before
# frames are dropped: 64 MiB lasts 2.7 s at 25 MB/s.
MOST_QUEUED_BYTES = 64 << 20
MOST_QUEUED_BLOCKS = 16_384
# A source that can wait is held back at this share of those limits, so that its next block fits.
_HOLD_BACK_SHARE = 0.5
# An instrument's settings take little room, so they are queued up to this multiple of the limits.
_INSTRUMENT_SHARE = 2
# The file is synced this often. It is a chosen value, which trades what a power cut loses against
# the load on the disk.
SYNC_S = 0.5
# A sync also starts after this many bytes. That is a quarter of what the writer allows to be
# unsynced, so the writer seldom has to wait.
_SYNC_BYTES = 8 << 20
# How often a closing source looks whether its frames are safe, chosen to add little to a stop.
_SAFE_POLL_S = 0.005

RecorderState = Literal["recording", "stopped", "failed"]

_log = logging.getLogger("sinclair.recorder")
_being_written: set[Path] = set()
"""The metadata files of the recordings that this process has open."""


class RecorderStatus(Schema):
    """The state of a radar's present or latest raw recording."""

    id: str = Field(
        description="The recording's id. It is empty if the recording could not be started."
    )
    name: str = Field(description="The label that the recording was given.")
    state: RecorderState = Field(
        description="Whether it is being written, was stopped, or was ended by a fault."
    )
    frames: int = Field(description="The number of frames that are safe from a power cut.")
    dropped: int = Field(
        description="The number of frames that are missing because the disk did not take them."
    )
    bytes: int = Field(description="The size of the samples that have been written.")
    detail: str = Field(description="Why the recording failed, if it did.")
    first_sequence: int | None = Field(
        None, description="The number of the first frame that the recorder was given."
    )
    next_sequence: int | None = Field(
        None, description="One past the number of the last frame that it was given."
    )


def is_being_written(path: Path) -> bool:
    """Return whether a recorder of this process has the recording open."""
    return sibling(path, META).resolve() in _being_written


def has_room(folder: Path) -> bool:
    """Return whether the disk has room for a recording to start without an operator."""
    return shutil.disk_usage(folder).free >= MIN_FREE_BYTES + _START_MARGIN_BYTES


class Recorder:
    """One recording as it is written. Its files exist when the constructor returns.

    One thread at a time may feed it, which the intake's lock ensures. Any thread may read its
    status. ``_changed`` protects the queue, ``_accepting`` and the count of dropped frames, and is
    never held during a write to the disk. ``on_alarm`` is called on the recorder's own thread.
    """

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
        """Blocks, setups and an instrument's settings, in the order in which they apply."""
        self._queued_bytes = self._dropped = 0
        self._changed = threading.Condition()
        self._accepting = True
        """False once the recording has been ended, by a caller or by a fault."""
        self._state: RecorderState = "recording"
        self._detail = ""
        self._average = setup.processing.average
        self._averages_from = 0
        """A frame at which a live average began. Another begins every ``_average`` frames."""
        self._expected: int | None = None
        """The frame that would continue those averages, or None after a change of setup."""
        self._first: int | None = None
        self._end: int | None = None
        self._kept_end = 0
        """One past the last frame that was queued, and not dropped."""
        self._predecessor: Recorder | None = None
        self._last_progress_s = time.monotonic()
        self._sync_due = threading.Event()
        self._sync_fault = ""
        self._writing = True
        self._dropping = False
        """Whether the last block was dropped whole."""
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
        """The first frame that is still on its way to the disk, or None if all are safe.

        That frame may be in the recording before this one.
        """
        predecessor = self._predecessor  # the recorder's thread may clear it meanwhile
        if predecessor is not None and (earlier := predecessor.unsafe_from) is not None:
            return earlier
        if self._first is None or self._state != "recording":
            return None
        safe = self._writer.synced_end or self._first
        return safe if safe < self._kept_end else None

    def follow(self, predecessor: Recorder | None) -> None:
        """Write no frame until ``predecessor`` has closed, so that a kill leaves no gap between."""
        self._predecessor = predecessor

    def wait_for_room(self, timeout_s: float, patience_s: float | None) -> bool:
        """Wait up to ``timeout_s`` for room in the queue, and return whether to read another block.

        The answer is also True once the disk has taken nothing for ``patience_s``, if that is
        given.
        """
        if patience_s is not None and time.monotonic() - self._last_progress_s > patience_s:
            return True
        with self._changed:
            return self._changed.wait_for(
                lambda: not self._is_filled_to(_HOLD_BACK_SHARE), timeout_s
            )

    def wait_until_safe(self, timeout_s: float) -> None:
        """Wait up to ``timeout_s`` until every queued frame has been written and synced."""
        deadline_s = time.monotonic() + timeout_s
        while self.unsafe_from is not None and time.monotonic() < deadline_s:
            self._sync_due.set()
            time.sleep(_SAFE_POLL_S)

    def _is_filled_to(self, share: float) -> bool:
        """Return whether the queue has reached this share of either of its limits."""
        full = self._queued_bytes >= share * MOST_QUEUED_BYTES
        return self._accepting and (full or len(self._queue) >= share * MOST_QUEUED_BLOCKS)

    def write(self, block: RawBlock) -> None:
        """Queue frames, or count them as dropped. This never waits for the disk."""
        with self._changed:
            if not self._accepting:
                return
            if block.sequence != self._expected:
                self._averages_from = block.sequence
            if self._first is None:
                self._first = block.sequence
            self._expected = self._end = block.end
            if self._is_filled_to(1):
                skipped = len(block)
            elif self._dropping:
                # Resume where a live average starts, or a replay would group the rest otherwise.
                skipped = (self._averages_from - block.sequence) % self._average
            else:
                skipped = 0
            self._dropped += min(skipped, len(block))
            self._dropping = skipped >= len(block)
            if not self._dropping:
                kept = block.cut(skipped)
                self._queue.append(kept)
                self._queued_bytes += kept.samples.nbytes
                self._kept_end = kept.end
                self._changed.notify_all()

    def change_setup(self, setup: Setup) -> None:
        """Record that the next frame has this setup, and starts an average."""
        with self._changed:
            if not self._accepting:
                return
            self._average = setup.processing.average
            self._expected = None
            if self._queue and isinstance(self._queue[-1], Setup):
                self._queue.pop()  # no frame had that setup
            self._queue.append(setup)
            self._changed.notify_all()

    def note_instrument(self, instrument: Mapping[str, Any]) -> None:
        """Record that the next frame comes from an instrument with this identity and settings."""
        with self._changed:
            if self._accepting and not self._is_filled_to(_INSTRUMENT_SHARE):
                self._queue.append(instrument)

    def end(self) -> None:
        """Take no more frames, and close once the queue is written. This does not wait."""
        with self._changed:
            self._accepting = False
            self._changed.notify_all()

    def stop(self) -> RecorderStatus:
        """End the recording, and return its status once all that was queued is on the disk."""
        self.end()
        self._thread.join()
        return self.status

    def _run(self) -> None:
        """Run the recorder's thread: write until the end or a fault, and then close the files."""
        # Syncing has its own thread, so that the next write is prepared while the disk is busy.
        syncer = threading.Thread(target=self._keep_synced, name="recorder sync", daemon=True)
        syncer.start()
        fault = self._attempt(self._write_queue)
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
        """Call ``work``, and return why it failed, or an empty string if it did not."""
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

    def _write_queue(self) -> None:
        """Write what is queued, until the recording has ended and the queue is empty."""
        writer = self._writer
        reported_gaps = False
        while (self._accepting or self._queue) and not self._sync_fault:
            item = self._take_from_queue()
            if isinstance(item, Setup):
                writer.change_setup(item)
            elif not isinstance(item, list):
                writer.note_instrument(item)
            elif item:
                if self._predecessor is not None:
                    self._predecessor.stop()
                    self._predecessor = None
                self._write(join(item))
            self._last_progress_s = time.monotonic()
            if self._dropped and not reported_gaps:
                reported_gaps = True
                self._alarm("has gaps: the disk does not keep up with the radar")
        self._predecessor = None

    def _write(self, block: RawBlock) -> None:
        """Write a block, and count as dropped any of its frames that a fault keeps out."""
        before = self._writer.frames
        try:
            self._check_space(block.samples.nbytes)
            self._writer.write(block)
        finally:
            with self._changed:
                self._dropped += len(block) - (self._writer.frames - before)
        if self._writer.unsynced_bytes >= _SYNC_BYTES:
            self._sync_due.set()

    def _take_from_queue(self) -> Setup | Mapping[str, Any] | list[RawBlock]:
        """Return the next setup or instrument's settings, or as many blocks as go in one write.

        The list of blocks is empty if nothing came for a while.
        """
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
    """Return whether ``block`` continues ``last``, so that joining them loses no fact."""
    return (
        block.sequence == last.end
        and not block.after_pause
        and block.warnings == last.warnings
        and block.samples.dtype == last.samples.dtype
        and (block.pointing_rad is None) == (last.pointing_rad is None)
    )
