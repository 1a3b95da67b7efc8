"""A radar's frames, from its source to whole averages. Every change falls between two of them."""

from __future__ import annotations

import dataclasses
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Protocol

from ...dsp.diagnostics import Diagnostic
from ..core.errors import ConflictError
from ..core.frames import RawBlock
from ..core.setup import Setup
from ..core.support.backlog import Backlog
from ..processing import Batch, Chain, Pipeline
from ..sources.base import Emit, Source
from .capture import FrameCapture
from .recording.recorder import Recorder
from .supervision.sequence_checks import SequenceCheck, SilenceCheck, TimeCheck

TICK_S = 0.1
_ROTATION_S = 10.0
_PATIENCE_S = 5.0
"""How long a sender is held back for a disk that takes nothing."""


class BlockReader(Protocol):
    """The source itself, or what adds to its frames."""

    def read(self, timeout_s: float) -> RawBlock | None: ...


class Intake:
    """One thread calls :meth:`take`; any other may change the setup, record or capture."""

    def __init__(
        self,
        source: Source,
        reader: BlockReader,
        pipeline: Pipeline,
        emit: Emit,
        on_switch: Callable[[Chain], None],
    ) -> None:
        self.source = source
        self._reader = reader
        self.pipeline = pipeline
        self.backlog = Backlog[Batch](lambda batch: batch.raw.samples.nbytes)
        self.numbering, self.times, self.silence = (
            SequenceCheck(emit),
            TimeCheck(emit),
            SilenceCheck(),
        )
        self.recorder: Recorder | None = None
        self.newest: RawBlock | None = None
        self.overrun = 0
        self.ended = False
        self._emit, self._on_switch = emit, on_switch
        self._lock = threading.Condition()
        self._capture: FrameCapture | None = None
        self._interrupted = self._follows_recording = False
        self._last_recorder: Recorder | None = None
        self._successor: Recorder | None = None
        self._instrument: Mapping[str, Any] | None = None

    @property
    def capturing(self) -> bool:
        return self._capture is not None

    @property
    def wanted(self) -> bool:
        return self.capturing or self.recorder is not None

    @property
    def simulated(self) -> bool:
        """Whether the radar's present frames are simulated."""
        return self.source.simulated or (self.newest is not None and self.newest.simulated)

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """The reader's warnings about the radar's present frames."""
        block = self.source.preview if self.newest is None else self.newest
        return () if block is None else block.warnings

    def take(self, timeout_s: float) -> None:
        """Read one block, unless a source that can wait has to wait for the disk."""
        queue, recorder = self.source.backlog, self.recorder
        if self.source.can_wait and recorder is not None:
            patience_s = None if queue is None else _PATIENCE_S
            if not recorder.wait_for_room(timeout_s, patience_s):
                return
        if queue is None:
            capture = self._capture  # a block begun before the request may show the last target
            block = self._reader.read(timeout_s)
            with self._lock:
                self._accept(block, capture)
        else:
            queue.wait_for_item(timeout_s)
            with self._lock:
                self._accept(self._reader.read(0), self._capture)

    @contextmanager
    def between_frames(self) -> Iterator[int]:
        """No frame passes meanwhile, and all that the source had acknowledged have passed.

        Gives the number of the next frame.
        """
        queue = self.source.backlog
        if queue:
            self.backlog.wait_for_room(0 if self._interrupted else 60)  # keeps memory bounded
        with self._lock:
            until = 0 if queue is None else queue.taken + len(queue)
            while queue and queue.taken < until:
                self._accept(self._reader.read(0), self._capture)
            yield self.numbering.next or 0

    def switch(self, chain: Chain) -> int:
        """Change the setup. Returns the first frame that has the new one."""
        with self.between_frames() as sequence:
            self._follows_recording = False
            self._switch(chain)
            return sequence

    def follow_recording(self, first: Setup) -> None:
        """Apply a replay's recorded setups, until an operator chooses another."""
        self.switch(self.pipeline.prepare(first))
        self._follows_recording = True

    def record(self, recorder: Recorder | None) -> None:
        with self.between_frames():
            self._hand_to(recorder)
            if recorder is not None:
                # Start with the open average, so that a replay groups the frames as we do.
                for block in self.pipeline.pending:
                    recorder.write(block)

    def rotate(self, successor: Recorder, at_once: bool) -> None:
        """Hand over at the end of the open average, which is cut short if it does not come."""
        with self._lock:
            self._successor = successor
            if self.pipeline.pending and not at_once:
                self._lock.wait_for(lambda: not self._successor or self._interrupted, _ROTATION_S)
            if self._successor is not None:
                self._queue(self.pipeline.flush())
                self._hand_to(successor)

    def confirm(self, processed: int) -> None:
        """Tell the source what is safe, given that the frames before ``processed`` are done."""
        unsafe = None if self._last_recorder is None else self._last_recorder.unsafe_from
        safe = processed if unsafe is None else min(processed, unsafe)
        self.source.confirm(safe - self.numbering.offset)

    def close_source(self) -> None:
        if self._last_recorder is not None:
            self._last_recorder.wait_until_safe(_PATIENCE_S)
        self.source.close()

    def finish(self) -> None:
        """Nothing more will be read."""
        with self.between_frames():
            self._queue(self.pipeline.flush())

    @contextmanager
    def capture(self, frames: int) -> Iterator[FrameCapture]:
        """The next raw frames, to iterate over as they come."""
        capture = FrameCapture(frames, self.pipeline.chain.description.frame_period_s)
        with self.between_frames():
            if self._capture is not None:
                raise ConflictError("another capture is under way on this radar")
            self.source.discard_acquisition()
            self._capture = capture
        try:
            if self._interrupted or self.ended:
                capture.cancel()
            yield capture
        finally:
            self._capture = None

    def interrupt(self) -> None:
        with self._lock:
            self._interrupted = True
            self._lock.notify_all()
        if (capture := self._capture) is not None:
            capture.cancel()

    def _accept(self, block: RawBlock | None, capture: FrameCapture | None) -> None:
        source = self.source
        if block is None:
            if source.state == "ended":
                self._queue(self.pipeline.flush())
                self.ended = True
            return
        self.silence.hear()
        block = self.numbering.take(block)
        if source.simulated and not block.simulated:
            block = dataclasses.replace(block, simulated=True)
        cues = block.cues
        if self._follows_recording and cues.recorded_setup is not None:
            self._switch(self.pipeline.prepare(cues.recorded_setup))
        elif cues.restarts:
            self._switch(self.pipeline.chain)  # no average spans a restart
        if not cues.recorded_time:
            block = self.times.take(block)
        self._queue(self.pipeline.push(block))
        self.newest = block
        self._record(block)
        if cues.ends_average and self.pipeline.pending:
            self._switch(self.pipeline.chain)
        if capture is not None:
            capture.offer(block)

    def _record(self, block: RawBlock) -> None:
        if self._successor is not None and self.recorder is not None:
            pending = self.pipeline.pending
            whole = (pending[0].sequence if pending else block.end) - block.sequence
            if whole >= 0:
                self._write(block.cut(0, whole))
                self._hand_to(self._successor)
                block = block.cut(whole)
        self._write(block)

    def _write(self, block: RawBlock) -> None:
        if self.recorder is None or not len(block):
            return
        if (instrument := self.source.instrument) is not None and instrument != self._instrument:
            self._instrument = instrument
            self.recorder.note(instrument)
        self.recorder.write(block)

    def _hand_to(self, recorder: Recorder | None) -> None:
        if self.recorder is not None:
            self.recorder.end()
        if recorder is not None:
            recorder.follow(self._last_recorder)
            recorder.change(self.pipeline.chain.setup)
            self._last_recorder = recorder
        self.recorder, self._successor, self._instrument = recorder, None, None
        self._lock.notify_all()

    def _switch(self, chain: Chain) -> None:
        self._queue(self.pipeline.change(chain))
        if self.recorder is not None:
            self.recorder.change(chain.setup)
        self._on_switch(chain)

    def _queue(self, batches: list[Batch]) -> None:
        for batch in batches:
            if self.source.can_wait or not self.backlog.full:
                self.backlog.put(batch)
                continue
            self.overrun += len(batch.raw)
            told = f"processing is behind the radar; {self.overrun} frames dropped in all"
            self._emit("warning", "overrun", told)
