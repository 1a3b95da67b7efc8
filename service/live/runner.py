"""One radar's threads. Intake reads, records and groups; processing feeds the clients.

Nothing here is shared with another radar, so one radar's fault cannot reach the next.
"""

from __future__ import annotations

import dataclasses
import logging
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...dsp import Quality
from ..backlog import Backlog
from ..config import Limits, RadarConfig
from ..errors import ConflictError, InputError
from ..frames import RawBlock
from ..pipeline import Batch, Chain, Pipeline
from ..setup import Setup
from ..sources.base import Source
from .broadcast import Broadcast
from .capture import Capture
from .clipping import count_clipped
from .events import Events
from .health import Monitor
from .recorder import Recorder
from .status import Counters

_TICK_S = 0.1
_log = logging.getLogger("sinclair.radar")


class Runner:
    def __init__(
        self,
        config: RadarConfig,
        source: Source,
        pipeline: Pipeline,
        limits: Limits,
        events: Events,
    ) -> None:
        self.source = source
        self.pipeline = pipeline
        self.run = secrets.token_hex(6)
        self.broadcast = Broadcast(pipeline.chain, limits.streams_per_radar, limits.buffer_bytes)
        self.recorder: Recorder | None = None
        self.frame_rate_hz = 0.0
        self.newest: RawBlock | None = None
        self._config = config
        self._events = events
        self.monitor = self._monitor(pipeline.chain)
        self._backlog = Backlog[Batch](lambda batch: batch.raw.samples.nbytes)
        self._capture: Capture | None = None
        self._between_blocks = threading.Lock()
        self._stopping = threading.Event()
        self._follows_recording = False
        self._ended = False
        self._offset = 0
        self._next: int | None = None
        self._received = self._lost = self._overrun = self._clipped = self._faults = 0
        self._state = source.state
        jobs = {"processing": self._process}
        if source.backlog is None:  # else a second thread's waking costs more than a frame's FFTs
            jobs["intake"] = self._intake
        self._threads = [
            threading.Thread(target=work, name=f"{config.id} {name}", daemon=True)
            for name, work in jobs.items()
        ]

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def interrupt(self) -> None:
        """Start to stop, without waiting."""
        self._stopping.set()
        if (capture := self._capture) is not None:
            capture.cancel()

    def stop(self) -> None:
        self.interrupt()
        for thread in self._threads:
            if thread.is_alive():
                thread.join(10)
        # What the source has acknowledged belongs in the recording.
        while self.source.backlog:
            self._guarded(self._take_block)

    def counters(self) -> Counters:
        return Counters(
            received=self._received,
            lost=self._lost,
            overrun=self._overrun,
            clipped=self._clipped,
            faults=self._faults,
            next_sequence=self._next or 0,
        )

    def is_simulated(self, chain: Chain) -> bool:
        calibration = chain.setup.calibration
        return self.source.simulated or (calibration is not None and calibration.simulated)

    def switch(self, chain: Chain) -> int:
        """Change the setup between two frames. Returns the first frame that has the new one."""
        with self._between_blocks:
            self._follows_recording = False
            self._switch(chain)
            return self._next or 0

    def follow_recording(self, first: Setup) -> None:
        """Apply a replay's recorded setups, until an operator chooses another."""
        self.switch(self.pipeline.prepare(first))
        self._follows_recording = True

    def record(self, recorder: Recorder | None) -> None:
        with self._between_blocks:
            self.recorder = recorder
            if recorder is not None:
                recorder.change(self.pipeline.chain.setup)
                # Start with the open average, so that a replay groups the frames as we do.
                for block in self.pipeline.pending:
                    recorder.write(block)

    @contextmanager
    def capture(self, frames: int) -> Iterator[Capture]:
        """The next raw frames, to iterate over as they come."""
        capture = Capture(frames, self.pipeline.chain.description.frame_period_s)
        with self._between_blocks:
            if self._capture is not None:
                raise ConflictError("another capture is under way on this radar")
            self._capture = capture
        try:
            if self._stopping.is_set() or self._ended:
                capture.cancel()
            yield capture
        finally:
            self._capture = None

    def _switch(self, chain: Chain) -> None:
        self._queue(self.pipeline.change(chain))
        self.broadcast.chain = chain
        if self.recorder is not None:
            self.recorder.change(chain.setup)
        if chain.setup.calibration is not self.monitor.calibration:
            self.monitor = self._monitor(chain)

    def _monitor(self, chain: Chain) -> Monitor:
        return Monitor(
            chain.setup.calibration,
            self._config.health,
            lambda level, kind, message: self._events.emit(self._config.id, level, kind, message),
        )

    def _wanted(self) -> bool:
        return self._capture is not None or self.broadcast.hungry

    def _intake(self) -> None:
        while self.source.waits_for_client and not self._wanted():
            if self.recorder is not None or self._stopping.wait(_TICK_S):
                break
        while not self._stopping.is_set() and not self._ended:
            if not self.source.can_wait or self._backlog.wait_for_room(_TICK_S):
                self._read()
        self._guarded(self.source.close)

    def _read(self) -> None:
        if not self._guarded(self._take_block):
            self._stopping.wait(5 * _TICK_S)
        state, detail = self.source.state, self.source.detail
        if state == self._state:
            return
        self._state = state
        self._events.emit_rarely(
            self._config.id,
            "warning" if state == "reconnecting" else "info",
            f"source_{state}",
            f"the source is {state}" + (f": {detail}" if detail else ""),
        )

    def _take_block(self) -> None:
        capture = self._capture  # a block begun before the request may show the last target
        block = self.source.read(_TICK_S)
        with self._between_blocks:
            if block is None:
                if self.source.state == "ended":
                    self._queue(self.pipeline.flush())
                    self._ended = True
                return
            if self._follows_recording and self.source.new_setup is not None:
                self._switch(self.pipeline.prepare(self.source.new_setup))
            elif self.source.starts_over:
                self._switch(self.pipeline.chain)
            block = self._numbered(block)
            self._queue(self.pipeline.push(block))
            self.newest = block
            if self.recorder is not None:
                self.recorder.write(block)
            if capture is not None:
                capture.offer(block)

    def _numbered(self, block: RawBlock) -> RawBlock:
        """Our own numbers only ever rise, whatever the sender's do."""
        sequence = block.sequence + self._offset
        expected = sequence if self._next is None else self._next
        if sequence < expected:
            self._offset += expected - sequence
            sequence = expected
            self._switch(self.pipeline.chain)  # no average spans a restart
            told = f"the source began numbering again; its frames go on from {expected} here"
            self._events.emit_rarely(self._config.id, "warning", "restart", told)
        elif sequence > expected:
            self._lost += sequence - expected
            told = f"frames {expected} to {sequence - 1} never came; {self._lost} lost in all"
            self._events.emit_rarely(self._config.id, "warning", "gap", told)
        self._next = sequence + len(block)
        self._received += len(block)
        return dataclasses.replace(block, sequence=sequence) if self._offset else block

    def _queue(self, batches: list[Batch]) -> None:
        for batch in batches:
            if self.source.can_wait or not self._backlog.full:
                self._backlog.put(batch)
                continue
            self._overrun += len(batch.raw)
            told = f"processing is behind the radar; {self._overrun} frames dropped in all"
            self._events.emit_rarely(self._config.id, "warning", "overrun", told)

    def _process(self) -> None:
        tally = deque([(time.monotonic(), 0)], maxlen=4)
        newest: Batch | None = None
        queue = self._backlog if self.source.backlog is None else self.source.backlog
        finished = False
        while not self._stopping.is_set():
            ended = self._ended
            if not self.source.paced and len(self._backlog) and not self._wanted():
                self._stopping.wait(0.002 if self.broadcast.clients else _TICK_S)
            elif queue is not self._backlog and not len(self._backlog):
                self._read()
            elif (batch := self._backlog.get(_TICK_S)) is not None:
                origin = self._origin(batch.chain)
                self._guarded(self.broadcast.publish, batch, origin, queue.half_full)
                self._guarded(self._note_clipping, batch)
                newest = batch
            elif ended and not finished:
                finished = True
                self._guarded(self.broadcast.finish, self._origin(self.pipeline.chain))
            if (now_s := time.monotonic()) >= tally[-1][0] + 1:
                self.frame_rate_hz = (self._received - tally[0][1]) / (now_s - tally[0][0])
                tally.append((now_s, self._received))
                self._guarded(self.monitor.sample, newest)
                newest = None

    def _note_clipping(self, batch: Batch) -> None:
        if (flags := batch.known_flags()) is not None:
            clipped = int(np.count_nonzero(flags & Quality.CLIPPED.value))
        else:
            clipped = count_clipped(batch.raw, batch.chain.description.radar)
        if clipped:
            self._clipped += clipped
            told = f"the digitiser is clipping; {self._clipped} frames in all"
            self._events.emit_rarely(self._config.id, "warning", "clipping", told)

    def _origin(self, chain: Chain) -> dict[str, Any]:
        return {
            "radar": self._config.id,
            "run": self.run,
            "source": self._config.source.kind,
            "simulated": self.is_simulated(chain),
        }

    def _guarded(self, work: Callable[..., object], *arguments: object) -> bool:
        """A fault is counted and told, and the radar carries on."""
        try:
            work(*arguments)
        except Exception as error:
            self._faults += 1
            told = self._events.emit_rarely(self._config.id, "alarm", "fault", str(error))
            if told and not isinstance(error, InputError | OSError):
                _log.exception("unexpected fault", extra={"radar": self._config.id})
            return False
        return True
