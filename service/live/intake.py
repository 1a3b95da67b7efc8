"""Takes a radar's frames from its source, checks and records them, and groups them into batches.

This is the first step on a live frame's path. The radar's runner calls :meth:`Intake.take` in a
loop. Each block's numbers and times are checked, and it goes to the pipeline, which groups frames
into batches of whole averages. It also goes to any recorder and any capture. The batches wait in
:attr:`Intake.backlog` for the processing thread.

Whatever an operator changes (the setup, a recording, a capture) takes effect here, between two
blocks, so that every change has a definite first frame.
"""

from __future__ import annotations

import dataclasses
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Protocol

from ...dsp.diagnostics import Diagnostic
from ..core.diagnostics import distinct
from ..core.errors import ConflictError
from ..core.frames import CALIBRATION_UNDER_WAY, RawBlock
from ..core.setup import Setup
from ..core.support.backlog import Backlog
from ..processing import Batch, Chain, Pipeline
from ..sources.base import Emit, Source
from .capture import FrameCapture
from .pointing.sky import SkyVisits
from .recording.recorder import Recorder
from .supervision.housekeeping import HousekeepingBoard
from .supervision.sequence_checks import SequenceCheck, SilenceCheck, TimeCheck

# The longest that a radar's thread blocks before it checks whether to stop. It is a chosen value,
# which trades the delay of a stop against idle wake-ups.
TICK_S = 0.1
# How long a rotation of the recording waits for the open average to end, before it cuts the average
# short. It is a chosen value, which bounds the wait on a silent source.
_ROTATION_S = 10.0
# How long to wait for a disk that takes nothing, before a sender's frames are dropped from the
# recording or the source is closed. It is a chosen value: longer loses fewer frames to a hiccup,
# but stalls the live streams for longer.
_DISK_PATIENCE_S = 5.0
# How long a change waits for room in the backlog, before it overfills the backlog instead. It is a
# chosen value, which only matters when processing has stalled.
_CHANGE_PATIENCE_S = 60


class BlockReader(Protocol):
    """What the intake reads: the source itself, or a positioner that adds pointings to frames."""

    def read(self, timeout_s: float) -> RawBlock | None: ...


class Intake:
    """The checks, recording and grouping of one radar's frames.

    One thread calls :meth:`take`. That is the radar's intake thread, or its processing thread if
    the source has a queue of its own. Any other thread may change the setup, record or capture.

    ``_lock`` is held while a block is accepted, and during every change. It protects the pipeline,
    the checks, and the choice of recorder. ``on_switch`` is called under that lock with the chain,
    whenever the pipeline starts anew.
    """

    def __init__(
        self,
        source: Source,
        reader: BlockReader,
        pipeline: Pipeline,
        emit: Emit,
        on_switch: Callable[[Chain], None],
        housekeeping: HousekeepingBoard,
    ) -> None:
        self.source = source
        self._reader = reader
        self.pipeline = pipeline
        self.backlog = Backlog[Batch](lambda batch: batch.raw.samples.nbytes)
        self.sequence_check = SequenceCheck(emit)
        self.time_check = TimeCheck(emit)
        self.silence_check = SilenceCheck()
        self.housekeeping = housekeeping
        self.recorder: Recorder | None = None
        self.newest: RawBlock | None = None
        self.overrun = 0
        """How many frames were not processed because the backlog was full."""
        self.ended = False
        """Whether the source has ended, and its last batch is in the backlog."""
        self._emit, self._on_switch = emit, on_switch
        self._lock = threading.Condition()
        self._capture: FrameCapture | None = None
        self._calibrating_until_s = -math.inf
        """Frames are marked as taken during a calibration until this monotonic time."""
        self._sky = SkyVisits(pipeline.chain.description, emit)
        self._interrupted = False
        self._follows_recording = False
        self._last_recorder: Recorder | None = None
        """The latest recorder, which may still be writing after it has been stopped."""
        self._successor: Recorder | None = None
        """During a rotation, the recorder that takes over when the open average ends."""
        self._instrument: Mapping[str, Any] | None = None
        """The instrument's identity and settings, as the present recorder last got them."""

    @property
    def capturing(self) -> bool:
        return self._capture is not None

    @property
    def wanted(self) -> bool:
        """Whether a capture or a recording needs frames, even if no client does."""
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
            # A sender is held back only for a while. A replay or a folder can wait for ever.
            patience_s = None if queue is None else _DISK_PATIENCE_S
            if not recorder.wait_for_room(timeout_s, patience_s):
                return
        if queue is None:
            # A capture that starts during this read must not get the block, which may still show
            # the previous target.
            capture = self._capture
            block = self._reader.read(timeout_s)
            with self._lock:
                self._accept(block, capture)
        else:
            # A block leaves the queue only under the lock, so that no change can overtake it.
            queue.wait_for_item(timeout_s)
            with self._lock:
                self._accept(self._reader.read(0), self._capture)

    @contextmanager
    def between_frames(self) -> Iterator[int]:
        """Hold all frames back while the caller makes a change, and yield the next frame's number.

        The frames that already wait in the source's queue are accepted first, because the source
        has acknowledged them to its sender.
        """
        queue = self.source.backlog
        if queue:
            # Without this wait, a run of changes could fill the backlog without limit.
            self.backlog.wait_for_room(0 if self._interrupted else _CHANGE_PATIENCE_S)
        with self._lock:
            until = 0 if queue is None else queue.taken + len(queue)
            while queue and queue.taken < until:
                self._accept(self._reader.read(0), self._capture)
            yield self.sequence_check.next or 0

    def switch(self, chain: Chain) -> int:
        """Change the setup, and return the number of the first frame that has the new one."""
        with self.between_frames() as sequence:
            self._follows_recording = False
            self._switch(chain)
            return sequence

    def mark_calibration(self, for_s: float) -> None:
        """Mark the frames of the next ``for_s`` as taken during a calibration. Zero ends that."""
        with self.between_frames():
            self._calibrating_until_s = time.monotonic() + for_s if for_s > 0 else -math.inf

    def follow_recording(self, first: Setup) -> None:
        """Apply a replay's recorded setups, until an operator chooses another."""
        self.switch(self.pipeline.prepare(first))
        self._follows_recording = True

    def record(self, recorder: Recorder | None) -> None:
        """End any present recording, and give the next frames to ``recorder``, if there is one."""
        with self.between_frames():
            self._hand_over_to(recorder)
            if recorder is not None:
                # Start with the open average, so that a replay groups the frames as we do.
                for block in self.pipeline.pending:
                    recorder.write(block)

    def rotate(self, successor: Recorder, at_once: bool) -> None:
        """Hand the recording over to ``successor`` when the open average ends.

        The average is cut short if ``at_once`` is set, or if its last frames do not come in time.
        """
        with self._lock:
            self._successor = successor
            if self.pipeline.pending and not at_once:
                self._lock.wait_for(lambda: not self._successor or self._interrupted, _ROTATION_S)
            if self._successor is not None:
                self._enqueue(self.pipeline.flush())
                self._hand_over_to(successor)

    def confirm(self, processed: int) -> None:
        """Tell the source which frames it may forget, as they are processed and safely recorded.

        ``processed`` is the number of the first frame that has not been processed.
        """
        unsafe = None if self._last_recorder is None else self._last_recorder.unsafe_from
        safe = processed if unsafe is None else min(processed, unsafe)
        self.source.confirm(safe - self.sequence_check.offset)

    def close_source(self) -> None:
        """Close the source, after a limited wait for its frames to reach the disk."""
        if self._last_recorder is not None:
            self._last_recorder.wait_until_safe(_DISK_PATIENCE_S)
        self.source.close()

    def finish(self) -> None:
        """Accept what the source still holds, and close the open average. Reading has stopped."""
        with self.between_frames():
            self._enqueue(self.pipeline.flush())

    @contextmanager
    def capture(self, frames: int) -> Iterator[FrameCapture]:
        """Yield a capture of the next ``frames`` raw frames, to iterate over as they come."""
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
        """Wake a rotation or a capture that waits for frames, because the radar is stopping."""
        with self._lock:
            self._interrupted = True
            self._lock.notify_all()
        if (capture := self._capture) is not None:
            capture.cancel()

    def _accept(self, block: RawBlock | None, capture: FrameCapture | None) -> None:
        """Check one block, and pass it to the pipeline, the recorder and the capture.

        The caller holds the lock. ``block`` is None if the read gave nothing.
        """
        source = self.source
        if block is None:
            if source.state == "ended":
                self._enqueue(self.pipeline.flush())
                self.ended = True
            return
        self.silence_check.note_block()
        block = self.sequence_check.check(block)
        if source.simulated and not block.simulated:
            block = dataclasses.replace(block, simulated=True)
        cues = block.cues
        if self._follows_recording and cues.recorded_setup is not None:
            self._switch(self.pipeline.prepare(cues.recorded_setup))
        elif cues.restarts:
            self._switch(self.pipeline.chain)  # no average spans a restart
        if not cues.recorded_time:
            block = self.time_check.check(block)
        block = self._marked(self.housekeeping.fill(block))
        for part in self._sky.cut(block):
            self._enqueue(self.pipeline.push(part))
            self.newest = part
            self._record(part)
            self._visit_sky(part)
        if cues.ends_average and self.pipeline.pending:
            self._switch(self.pipeline.chain)
        if capture is not None:
            capture.offer(block)

    def _marked(self, block: RawBlock) -> RawBlock:
        """Return the block with the warning that targets are being placed, if they are."""
        if time.monotonic() < self._calibrating_until_s:
            warnings = distinct(block.warnings, [CALIBRATION_UNDER_WAY])
            return dataclasses.replace(block, warnings=warnings)
        if self._calibrating_until_s > -math.inf:
            self._calibrating_until_s = -math.inf
            message = "the guided calibration has been left alone, so rows are not flagged any more"
            self._emit("warning", "calibration_idle", f"{message}: go on with it, or abandon it")
        return block

    def _visit_sky(self, block: RawBlock) -> None:
        """Put a fresh background in force, if these frames complete a visit to the sky."""
        if self._follows_recording:
            return  # the recording holds the backgrounds that its visits gave
        if (background := self._sky.take(block, self.pipeline.chain)) is None:
            return
        self._enqueue(self.pipeline.flush())
        setup = dataclasses.replace(
            self.pipeline.chain.setup,
            background=background,
            background_drift=self.pipeline.drift,
            sky_background=True,
        )
        self._switch(self.pipeline.prepare(setup))

    def _record(self, block: RawBlock) -> None:
        """Record a block. In a rotation, split it between the recorders where an average ends."""
        if self._successor is not None and self.recorder is not None:
            pending = self.pipeline.pending
            in_whole_averages = (pending[0].sequence if pending else block.end) - block.sequence
            # The count is negative while an average from an earlier block is still open.
            if in_whole_averages >= 0:
                self._write(block.cut(0, in_whole_averages))
                self._hand_over_to(self._successor)
                block = block.cut(in_whole_averages)
        self._write(block)

    def _write(self, block: RawBlock) -> None:
        """Give a block to the recorder, after any change in the instrument's settings."""
        if self.recorder is None or not len(block):
            return
        if (instrument := self.source.instrument) is not None and instrument != self._instrument:
            self._instrument = instrument
            self.recorder.note_instrument(instrument)
        self.recorder.write(block)

    def _hand_over_to(self, recorder: Recorder | None) -> None:
        """End the present recorder, and make ``recorder`` the one that gets the next frame."""
        if self.recorder is not None:
            self.recorder.end()
        if recorder is not None:
            recorder.follow(self._last_recorder)
            recorder.change_setup(self._setup_to_record())
            self._last_recorder = recorder
        self.recorder = recorder
        self._successor = None
        self._instrument = None
        self._lock.notify_all()

    def _switch(self, chain: Chain) -> None:
        """End the open average, and go on with ``chain``, which may be the present one."""
        self._enqueue(self.pipeline.change(chain))
        if self.recorder is not None:
            self.recorder.change_setup(self._setup_to_record())
        self._on_switch(chain)

    def _setup_to_record(self) -> Setup:
        """Return the setup with the drift so far, so that a recording needs no earlier frames."""
        chain = self.pipeline.chain
        drift = None if chain.drift is None else self.pipeline.drift
        if drift is chain.setup.last_drift:
            return chain.setup
        return dataclasses.replace(chain.setup, last_drift=drift)

    def _enqueue(self, batches: list[Batch]) -> None:
        """Put batches in the backlog. If that is full and the source cannot wait, drop them."""
        for batch in batches:
            if self.source.can_wait or not self.backlog.full:
                self.backlog.put(batch)
                continue
            self.overrun += len(batch.raw)
            message = f"processing is behind the radar; {self.overrun} frames dropped in all"
            self._emit("warning", "overrun", message)
