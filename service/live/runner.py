"""Runs one radar's two threads, which carry its frames from the source to the archive and clients.

The intake thread reads the source, records, and groups frames into batches (``intake.py``). The
processing thread takes each batch, gives it to the archive, and then offers it to the clients'
streams (``streaming/broadcast.py``). Once a second it also checks the calibration's health.

A source that has a queue of its own, as the ingest websocket does, gets no intake thread. The
processing thread reads that queue itself, because waking a second thread would cost more than a
frame's FFTs. Nothing here is shared with another radar, so one radar's fault cannot reach the next.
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
from typing import NamedTuple, Protocol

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
from .supervision.drift_watch import DriftWatch
from .supervision.events import Events
from .supervision.health import HealthMonitor
from .supervision.housekeeping import HousekeepingBoard
from .supervision.quality_counters import QualityCounters

# How often the source is told which frames are safe to forget. It is a chosen value, which trades
# the source's bookkeeping against how much it reads again after a kill.
_CONFIRM_S = 0.25
# Processing counts as stalled after this long, which is longer than any kernel takes to compile.
_STALL_S = 120.0
# The pause after a read fails, chosen so that a lasting fault does not spin the thread.
_FAULT_PAUSE_S = 5 * TICK_S
# How long a stop waits for each thread. It is a chosen limit, so that a thread which hangs in a
# source cannot keep the recordings from being closed.
_JOIN_S = 10
# How often an unpaced replay looks whether a client has caught up. It is chosen to be short,
# because the replay stands idle meanwhile.
_CLIENT_POLL_S = 0.002
# The frame rate is measured against the oldest of this many counts, which are a second apart. It is
# a chosen number, which trades a steady figure against a prompt one.
_RATE_COUNTS = 4
_log = logging.getLogger("sinclair.radar")


class _FrameCount(NamedTuple):
    """How many frames had been received at a time on the monotonic clock."""

    time_s: float
    received: int


class Tap(Protocol):
    """A consumer inside the service, such as the archive, which gets every batch before any client.

    Its methods are called one at a time, on the processing thread or by :meth:`RadarRunner.stop`.
    """

    def plans(self) -> list[Plan]:
        """Return the stages that the tap needs of every frame."""

    def feed(self, batch: Batch) -> None:
        """Take the next batch."""

    def tick(self) -> None:
        """Do any periodic work. This is called about once a second, with frames or without."""

    def finish(self) -> None:
        """Complete any open work, after the last batch."""


class RadarRunner:
    """One radar's threads, and the counters and alarms that describe them.

    The runner has no lock. The threads meet only in the intake and in the broadcast, which have
    their own. Any thread may read the counters, and the service's watchdog calls :meth:`watch`.
    """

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
        """A random name for this run, by which clients know when frame numbers start again."""
        self.taps: list[Tap] = []
        self.drift_watch: DriftWatch | None = None
        """Set by the radar's controller, which has the database."""
        self.frame_rate_hz = 0.0
        self._config = config
        self._events = events
        self._emit = functools.partial(events.emit_rarely, config.id)
        self.quality = QualityCounters(self._emit)
        sender = {"radar": config.id, "run": self.run, "source": config.source.kind}
        self.broadcast = Broadcast(pipeline.chain, limits, sender, self.quality.add_result)
        self.housekeeping = HousekeepingBoard(config.housekeeping)
        self.intake = Intake(
            source, positioner or source, pipeline, self._emit, self._on_switch, self.housekeeping
        )
        self.monitor = self._new_monitor(pipeline.chain)
        self._stopping = threading.Event()
        self._finished = False
        self._logged_bugs: set[tuple[str, int | None]] = set()
        self._faults = 0
        self._processed_to = 0
        """The number of the first frame that the taps have not had."""
        self._received_at_watch = 0
        self._confirmed_s = self._last_loop_s = time.monotonic()
        self._source_state = source.state
        jobs = {"processing": self._run_processing}
        if source.backlog is None:
            jobs["intake"] = self._run_intake
        self._threads = [
            threading.Thread(target=work, name=f"{config.id} {name}", daemon=True)
            for name, work in jobs.items()
        ]

    def start(self) -> None:
        self.intake.silence_check.reset()
        self._last_loop_s = time.monotonic()
        if self.positioner is not None:
            self.positioner.start()
        for thread in self._threads:
            thread.start()

    def interrupt(self) -> None:
        """Ask the threads to stop, without waiting for them."""
        self._stopping.set()
        self.intake.interrupt()

    def stop(self) -> None:
        """Stop the threads. Frames that the source acknowledged are still recorded and archived."""
        self.interrupt()
        if self.positioner is not None:
            self._guarded(self.positioner.close)
        for thread in self._threads:
            if thread.is_alive():
                thread.join(_JOIN_S)
        self._guarded(self.intake.finish)
        processing = self._threads[0]
        if not processing.is_alive():  # the taps must never be called from two threads at once
            while (batch := self.intake.backlog.get(0)) is not None:
                self._feed_taps(batch)
            self._finish_taps()
            if self.drift_watch is not None:
                self._guarded(self.drift_watch.store, True)

    def counters(self) -> Counters:
        numbers = self.intake.sequence_check
        return Counters(
            received=numbers.received,
            lost=numbers.lost,
            overrun=self.intake.overrun,
            clipped=self.quality.clipped,
            damaged=self.quality.damaged,
            interference=self.quality.interference,
            bad_time=self.intake.time_check.flagged,
            faults=self._faults,
            next_sequence=numbers.next or 0,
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
        """Capture the next raw frames. This is refused while a positioner's programme is on."""
        if self.positioner is not None:
            self.positioner.check_free()
        return self.intake.capture(frames)

    def watch(self) -> None:
        """Raise or clear the radar's standing alarms.

        The watchdog thread calls this, because the radar's own threads may be the ones that hang.
        """
        radar = self._config.id
        if time.monotonic() - self._last_loop_s > _STALL_S:
            message = f"processing has not moved for {_STALL_S:.0f} s"
            self._events.raise_alarm(radar, "stalled", message)
        else:
            self._events.clear_alarm(radar, "stalled", "processing moves again")
        if self.positioner is not None and (fault := self.positioner.detail):
            self._events.raise_alarm(radar, "positioner_fault", fault)
        else:
            self._events.clear_alarm(radar, "positioner_fault", "the positioner's fault is over")
        self._watch_silence()
        self.housekeeping.watch(self._events, radar)

    def _watch_silence(self) -> None:
        """Raise the alarm if frames are overdue for no good reason, and clear it when one comes."""
        source, intake, radar = self.source, self.intake, self._config.id
        unwatched = source.waits_for_client and not self._frames_wanted()
        held_back = source.backlog or intake.backlog.full  # frames wait for us, not we for them
        if source.resting or intake.ended or unwatched or held_back:
            intake.silence_check.reset()
        stated_s = max(source.interval_s, self.pipeline.chain.description.frame_period_s)
        received_before = self._received_at_watch
        self._received_at_watch = intake.sequence_check.received
        if self._received_at_watch != received_before:
            self._events.clear_alarm(radar, "silent", "the source sends frames again")
        elif silent_s := intake.silence_check.overdue_s(stated_s, self._config.health.silence_s):
            message = f"the source has sent nothing for {silent_s:.0f} s"
            if source.detail:
                message += f": {source.detail}"
            self._events.raise_alarm(radar, "silent", message)

    def _on_switch(self, chain: Chain) -> None:
        """Follow the intake to a new chain. Another calibration gets a new health monitor."""
        self.broadcast.chain = chain
        if chain.setup.calibration is not self.monitor.calibration:
            self.monitor = self._new_monitor(chain)

    def _new_monitor(self, chain: Chain) -> HealthMonitor:
        emit = functools.partial(self._events.emit, self._config.id)
        return HealthMonitor(chain.setup.calibration, self._config.health, emit)

    def _frames_wanted(self) -> bool:
        """Return whether a tap, a recording, a capture or a client is ready for more frames."""
        return bool(self.taps) or self.intake.wanted or self.broadcast.has_active_client

    def _run_intake(self) -> None:
        """Run the intake thread: read the source until it ends or the radar stops."""
        while self.source.waits_for_client and not self._frames_wanted():
            if self._stopping.wait(TICK_S):
                break
        while not self._stopping.is_set() and not self.intake.ended:
            if not self.source.can_wait or self.intake.backlog.wait_for_room(TICK_S):
                self._read(TICK_S)
        self._guarded(self.intake.close_source)

    def _read(self, timeout_s: float) -> None:
        """Take one block, confirm the safe frames now and then, and report a change of state."""
        if not self._guarded(self.intake.take, timeout_s):
            self._stopping.wait(_FAULT_PAUSE_S)
        if (now_s := time.monotonic()) > self._confirmed_s + _CONFIRM_S:
            self._confirmed_s = now_s
            self._guarded(self.intake.confirm, self._processed_to)
        state, detail = self.source.state, self.source.detail
        if state != self._source_state:
            self._source_state = state
            message = f"the source is {state}" + (f": {detail}" if detail else "")
            self._emit("warning" if state == "reconnecting" else "info", f"source_{state}", message)

    def _run_processing(self) -> None:
        """Run the processing thread: publish each batch, and make streams in the time between."""
        source, backlog = self.source, self.intake.backlog
        counts = deque([_FrameCount(time.monotonic(), 0)], maxlen=_RATE_COUNTS)
        newest: Batch | None = None
        while not self._stopping.is_set():
            ended = self.intake.ended  # read before the backlog, or the last batch could be missed
            due_s = self.broadcast.work(backlog if source.backlog is None else source.backlog)
            wait_s = TICK_S if due_s is None else min(due_s, TICK_S)
            if source.backlog is not None and not backlog:
                self._read(wait_s)
                wait_s = 0
            if not source.paced and backlog and not self._frames_wanted():
                # A replay that has no clock goes at the pace of its fastest client.
                self._stopping.wait(_CLIENT_POLL_S if self.broadcast.clients else TICK_S)
            elif (batch := backlog.get(wait_s)) is not None:
                newest = self._with_plan(batch)
                self._publish(newest)
            elif ended and not self._finished:
                self._finish_taps()
                self._guarded(self.broadcast.finish)
            self._last_loop_s = now_s = time.monotonic()
            if now_s >= counts[-1].time_s + 1:
                self._each_second(now_s, counts, newest)
                newest = None

    def _each_second(self, now_s: float, counts: deque[_FrameCount], newest: Batch | None) -> None:
        """Measure the frame rate, check health on this second's newest batch, and tick the taps."""
        received, oldest = self.intake.sequence_check.received, counts[0]
        self.frame_rate_hz = (received - oldest.received) / (now_s - oldest.time_s)
        counts.append(_FrameCount(now_s, received))
        self._guarded(self.monitor.sample, newest)
        if self.drift_watch is not None:
            self._guarded(self.drift_watch.check, newest)
            self._guarded(self.drift_watch.store, False)
        if not self._finished:
            for tap in self.taps:
                self._guarded(tap.tick)

    def _with_plan(self, batch: Batch) -> Batch:
        """Return the batch with a plan that serves the archive and all the streams in one pass."""
        plans = self.broadcast.plans_for(batch) + [p for tap in self.taps for p in tap.plans()]
        return batch.with_plan(merge_plans(plans))

    def _publish(self, batch: Batch) -> None:
        """Give a batch to the taps, then to the streams, and count its bad frames."""
        self._feed_taps(batch)
        holding: Holding
        if not self.source.paced:
            holding = "everybody"
        else:
            holding = "operators" if self.source.can_wait else "nobody"
        self._guarded(self.broadcast.publish, batch, holding)
        self._guarded(self.quality.add_frames, batch)

    def _feed_taps(self, batch: Batch) -> None:
        for tap in self.taps:
            self._guarded(tap.feed, batch)
        self._processed_to = batch.raw.end

    def _finish_taps(self) -> None:
        if self._finished:
            return
        self._finished = True
        for tap in self.taps:
            self._guarded(tap.finish)

    def _guarded(self, work: Callable[..., object], *arguments: object) -> bool:
        """Call ``work``, and return whether it succeeded.

        A fault is counted and reported as an event, and the radar carries on.
        """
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
