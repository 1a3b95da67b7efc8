"""One radar's threads. Intake reads, records and groups; processing feeds the archive and clients.

Nothing here is shared with another radar, so one radar's fault cannot reach the next.
"""

from __future__ import annotations

import functools
import logging
import secrets
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Protocol

from ..core.provenance import Provenance
from ..core.request import ProductRequest
from ..core.user_errors import USER_ERRORS, cause_of
from ..processing import Batch, Chain, Pipeline
from ..processing.batch import Plan
from ..processing.planner import merge_plans
from ..sources.base import Source
from .capture import FrameCapture
from .config import Limits, RadarConfig
from .intake import TICK_S, Intake
from .pointing.positioner import Positioner
from .status import Counters
from .streaming.broadcast import Broadcast, Holding
from .supervision.events import Events
from .supervision.health import HealthMonitor
from .supervision.quality_counters import QualityCounters

_CONFIRM_S = 0.25
_STALL_S = 120.0
"""Longer than any kernel takes to compile."""
_log = logging.getLogger("sinclair.radar")


class Tap(Protocol):
    """A consumer in this process. It gets every batch, ahead of any client, one call at a time."""

    def plans(self) -> list[Plan]:
        """Return what it needs of every frame."""

    def feed(self, batch: Batch) -> None: ...

    def tick(self) -> None:
        """About once a second, with frames or without."""

    def finish(self) -> None:
        """After the last batch."""


class RadarRunner:
    def __init__(
        self,
        config: RadarConfig,
        source: Source,
        pipeline: Pipeline,
        limits: Limits,
        events: Events,
        positioner: Positioner | None,
    ) -> None:
        self.source = source
        self.positioner = positioner
        self.pipeline = pipeline
        self.run = secrets.token_hex(6)
        self.taps: list[Tap] = []
        self.frame_rate_hz = 0.0
        self._config = config
        self._events = events
        self._emit = functools.partial(events.emit_rarely, config.id)
        self.quality = QualityCounters(self._emit)
        sender = {"radar": config.id, "run": self.run, "source": config.source.kind}
        self.broadcast = Broadcast(pipeline.chain, limits, sender, self.quality.add_result)
        self.intake = Intake(source, positioner or source, pipeline, self._emit, self._switched)
        self.monitor = self._monitor(pipeline.chain)
        self._stopping = threading.Event()
        self._finished = False
        self._logged_bugs: set[tuple[str, int | None]] = set()
        self._processed = self._faults = self._heard = 0
        self._confirmed_s = self._turned_s = time.monotonic()
        self._state = source.state
        jobs = {"processing": self._process}
        if source.backlog is None:  # else a second thread's waking costs more than a frame's FFTs
            jobs["intake"] = self._take_in
        self._threads = [
            threading.Thread(target=work, name=f"{config.id} {name}", daemon=True)
            for name, work in jobs.items()
        ]

    def start(self) -> None:
        self.intake.silence.excuse()
        self._turned_s = time.monotonic()
        if self.positioner is not None:
            self.positioner.start()
        for thread in self._threads:
            thread.start()

    def interrupt(self) -> None:
        """Start to stop, without waiting."""
        self._stopping.set()
        self.intake.interrupt()

    def stop(self) -> None:
        """What the source has acknowledged still reaches the recording and the taps."""
        self.interrupt()
        if self.positioner is not None:
            self._guarded(self.positioner.close)
        for thread in self._threads:
            if thread.is_alive():
                thread.join(10)
        self._guarded(self.intake.finish)
        if not self._threads[0].is_alive():
            while (batch := self.intake.backlog.get(0)) is not None:
                self._feed_taps(batch)
            self._finish_taps()

    def counters(self) -> Counters:
        numbering = self.intake.numbering
        return Counters(
            received=numbering.received,
            lost=numbering.lost,
            overrun=self.intake.overrun,
            clipped=self.quality.clipped,
            damaged=self.quality.damaged,
            interference=self.quality.interference,
            bad_time=self.intake.times.flagged,
            faults=self._faults,
            next_sequence=numbering.next or 0,
        )

    def provenance(self, chain: Chain) -> Provenance:
        """Return the provenance that the radar's calibrated matrices have now."""
        return chain.provenance(ProductRequest()).of_frames(self.intake.simulated)

    def is_simulated(self, chain: Chain) -> bool:
        return self.provenance(chain).simulated

    @property
    def capturing(self) -> bool:
        return self.intake.capturing

    def capture(self, frames: int) -> AbstractContextManager[FrameCapture]:
        """The next raw frames, to iterate over as they come."""
        if self.positioner is not None:
            self.positioner.check_free()
        return self.intake.capture(frames)

    def watch(self) -> None:
        """Raise or clear its standing alarms. Call from another thread, as ours may be stuck."""
        source, intake, radar = self.source, self.intake, self._config.id
        if time.monotonic() - self._turned_s > _STALL_S:
            told = f"processing has not moved for {_STALL_S:.0f} s"
            self._events.raise_alarm(radar, "stalled", told)
        else:
            self._events.clear_alarm(radar, "stalled", "processing moves again")
        if self.positioner is not None and (fault := self.positioner.detail):
            self._events.raise_alarm(radar, "positioner_fault", fault)
        else:
            self._events.clear_alarm(radar, "positioner_fault", "the positioner's fault is over")
        unwatched = source.waits_for_client and not self._wanted()
        held_back = source.backlog or intake.backlog.full
        if source.resting or intake.ended or unwatched or held_back:
            intake.silence.excuse()
        stated_s = max(source.interval_s, self.pipeline.chain.description.frame_period_s)
        heard, self._heard = self._heard, intake.numbering.received
        if heard != self._heard:
            self._events.clear_alarm(radar, "silent", "the source sends frames again")
        elif silent_s := intake.silence.overdue_s(stated_s, self._config.health.silence_s):
            told = f"the source has sent nothing for {silent_s:.0f} s"
            self._events.raise_alarm(
                radar, "silent", told + f": {source.detail}" * bool(source.detail)
            )

    def _switched(self, chain: Chain) -> None:
        self.broadcast.chain = chain
        if chain.setup.calibration is not self.monitor.calibration:
            self.monitor = self._monitor(chain)

    def _monitor(self, chain: Chain) -> HealthMonitor:
        emit = functools.partial(self._events.emit, self._config.id)
        return HealthMonitor(chain.setup.calibration, self._config.health, emit)

    def _wanted(self) -> bool:
        return bool(self.taps) or self.intake.wanted or self.broadcast.hungry

    def _take_in(self) -> None:
        while self.source.waits_for_client and not self._wanted():
            if self._stopping.wait(TICK_S):
                break
        while not self._stopping.is_set() and not self.intake.ended:
            if not self.source.can_wait or self.intake.backlog.wait_for_room(TICK_S):
                self._read(TICK_S)
        self._guarded(self.intake.close_source)

    def _read(self, timeout_s: float) -> None:
        if not self._guarded(self.intake.take, timeout_s):
            self._stopping.wait(5 * TICK_S)
        if (now_s := time.monotonic()) > self._confirmed_s + _CONFIRM_S:
            self._confirmed_s = now_s
            self._guarded(self.intake.confirm, self._processed)
        state, detail = self.source.state, self.source.detail
        if state != self._state:
            self._state = state
            told = f"the source is {state}" + (f": {detail}" if detail else "")
            self._emit("warning" if state == "reconnecting" else "info", f"source_{state}", told)

    def _process(self) -> None:
        source, backlog = self.source, self.intake.backlog
        tally = deque([(time.monotonic(), 0)], maxlen=4)
        newest: Batch | None = None
        while not self._stopping.is_set():
            ended = self.intake.ended
            due_s = self.broadcast.work(backlog if source.backlog is None else source.backlog)
            wait_s = TICK_S if due_s is None else min(due_s, TICK_S)
            if source.backlog is not None and not backlog:
                self._read(wait_s)
                wait_s = 0
            if not source.paced and backlog and not self._wanted():
                self._stopping.wait(0.002 if self.broadcast.clients else TICK_S)
            elif (batch := backlog.get(wait_s)) is not None:
                self._publish(newest := self._planned(batch))
            elif ended and not self._finished:
                self._finish_taps()
                self._guarded(self.broadcast.finish)
            self._turned_s = now_s = time.monotonic()
            if now_s >= tally[-1][0] + 1:
                received = self.intake.numbering.received
                self.frame_rate_hz = (received - tally[0][1]) / (now_s - tally[0][0])
                tally.append((now_s, received))
                self._guarded(self.monitor.sample, newest)
                newest = None
                for tap in () if self._finished else self.taps:
                    self._guarded(tap.tick)

    def _planned(self, batch: Batch) -> Batch:
        """Plan one pass over the batch that serves the archive and all the streams."""
        plans = self.broadcast.plans_for(batch) + [p for tap in self.taps for p in tap.plans()]
        return batch.with_plan(merge_plans(plans))

    def _publish(self, batch: Batch) -> None:
        self._feed_taps(batch)
        holding: Holding = "operators" if self.source.can_wait else "nobody"
        self._guarded(self.broadcast.publish, batch, holding if self.source.paced else "everybody")
        self._guarded(self.quality.add_frames, batch)

    def _feed_taps(self, batch: Batch) -> None:
        for tap in self.taps:
            self._guarded(tap.feed, batch)
        self._processed = batch.raw.end

    def _finish_taps(self) -> None:
        finished, self._finished = self._finished, True
        for tap in () if finished else self.taps:
            self._guarded(tap.finish)

    def _guarded(self, work: Callable[..., object], *arguments: object) -> bool:
        """A fault is counted and told, and the radar carries on."""
        try:
            work(*arguments)
        except Exception as error:
            self._faults += 1
            self._emit("alarm", getattr(error, "event", "fault"), cause_of(error))
            if not isinstance(error, (*USER_ERRORS, OSError)):
                self._log_bug(error)
            return False
        return True

    def _log_bug(self, error: Exception) -> None:
        """Log a traceback once for each place in the code, as a bug may recur at frame rate."""
        place = traceback.extract_tb(error.__traceback__)[-1]
        if (key := (place.filename, place.lineno)) not in self._logged_bugs:
            self._logged_bugs.add(key)
            _log.error("unexpected fault", exc_info=error, extra={"radar": self._config.id})
