"""A radar's positioner: its programme, an operator's orders, and each frame's pointing."""

from __future__ import annotations

import contextlib
import logging
import math
import threading
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Literal

from pydantic import Field

from ...core.description import Description
from ...core.errors import ConflictError, InputError
from ...core.frames import RawBlock
from ...core.schema import Schema
from ...sources.base import Emit, Source
from ...sources.instruments.link import InstrumentError
from ...sources.instruments.rotator import Pointing, PositionerConfig, Rotator
from ...sources.instruments.simulated.rotator import SimulatedRotator
from ...store import RadarState
from .pointing_gate import PointingGate

_POLL_S = 0.05
_RETRY_S = 1.0
_log = logging.getLogger("sinclair.positioner")

State = Literal["connecting", "still", "moving", "measuring", "waiting", "fault"]


class PositionerStatus(Schema):
    state: State
    detail: str = Field(description="The fault, if there is one.")
    running: bool = Field(description="Whether the programme is on.")
    simulated: bool
    pointing_deg: Pointing | None = Field(description="Azimuth and elevation, as measured.")
    goal_deg: Pointing | None
    step: int | None = Field(description="The present pointing's place in the run, from 0.")
    steps: int
    looks_down: bool = Field(description="Every pointing of the programme is below the horizon.")
    frames_left: int | None = Field(description="At this pointing.")
    runs: int = Field(description="Completed since the service started.")
    next_run: datetime | None


class Positioner:
    """Frames pass only while the antenna stands still; in a run, only those of its pointings.

    A fault stops the motion. One of the link is tried again, and any other waits for an operator.
    """

    def __init__(
        self,
        config: PositionerConfig,
        description: Description,
        source: Source,
        emit: Emit,
        state: RadarState,
    ) -> None:
        if (programme := description.programme) is None:
            raise InputError("a positioner needs its pointings: add a [radars.programme] table")
        if description.scan is not None or source.waits_for_client:
            raise InputError("a positioner cannot point a replay, or a radar that has a [scan]")
        self._pointings = programme.pointings_deg
        if why := next(filter(None, map(config.limit_violation, self._pointings)), None):
            raise InputError(f"programme: {why}")
        self._config, self._programme, self._source = config, programme, source
        self._emit, self._stored = emit, state
        self._shutter = PointingGate(source)
        self.server = SimulatedRotator() if config.simulate else None
        source.simulated |= config.simulate  # the antenna did not point where its frames say
        self._address = self.server.address if self.server else config.address or ""
        self._rotator: Rotator | None = None
        self._lock, self._closing = threading.RLock(), threading.Event()
        self._thread = threading.Thread(target=self._work, name="positioner", daemon=True)
        chosen = state.get("programme")
        self._running = config.start if chosen is None else bool(chosen)
        self._due = 0.0
        """Unix time of the next run."""
        self._step: int | None = None
        self._pointing: Pointing | None = None
        self._goal: Pointing | None = None
        self._rest: Pointing | None = None
        self._rest_s = self._nearer_s = 0.0
        self._nearest_deg = math.inf
        self._settled = self._was_inside = self._must_halt = self._latched = False
        self._runs = 0
        self.detail = ""
        """The fault, if there is one."""

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join()
        with self._lock:
            if self._rotator is not None:
                with contextlib.suppress(InstrumentError):
                    if not self._settled:
                        self._rotator.stop()
                self._rotator.close()
            self._rotator = None
        if self.server is not None:
            self.server.close()

    def read(self, timeout_s: float) -> RawBlock | None:
        """In place of the source's own."""
        return self._shutter.read(timeout_s)

    def check_free(self) -> None:
        if self._running:
            raise ConflictError("the positioner's programme is running: stop it first")

    def status(self) -> PositionerStatus:
        """Does not block."""
        running, step = self._running, self._step
        state: State = "measuring" if step is not None else "waiting" if running else "still"
        if self.detail or self._pointing is None:
            state = "fault" if self.detail else "connecting"
        elif not self._settled:
            state = "moving"
        waits = running and step is None and self._due > time.time()
        return PositionerStatus(
            state=state,
            detail=self.detail,
            running=running,
            simulated=self.server is not None,
            pointing_deg=self._pointing,
            goal_deg=self._goal,
            step=step,
            steps=len(self._pointings),
            looks_down=all(elevation < 0 for _, elevation in self._pointings),
            frames_left=self._shutter.frames_left if state == "measuring" else None,
            runs=self._runs,
            next_run=datetime.fromtimestamp(self._due, UTC) if waits else None,
        )

    def run(self) -> None:
        """Start a run now, and then follow the schedule, also after a restart."""
        with self._ordered() as rotator:
            if self._step is not None:
                raise ConflictError("a run is under way already")
            for pointing in self._pointings:
                rotator.check(pointing)
            self._stored.set("programme", True)
            self._running = True
            self._begin_run(rotator)

    def halt(self) -> None:
        """If the rotator cannot be reached, it is stopped as soon as it can."""
        with self._lock:
            self._must_halt = True
            try:
                with self._ordered() as rotator:
                    rotator.stop()
                    self._must_halt = False
            finally:
                self._end_programme()

    def point(self, pointing: Pointing) -> None:
        with self._ordered() as rotator:
            rotator.check(pointing)
            self._go(rotator, pointing)
            self._end_programme(keep_goal=True)

    def park(self) -> None:
        config = self._config
        if config.park_deg is not None:
            self.point(config.park_deg)
            return
        if config.azimuth.limits_deg or config.elevation.limits_deg:
            raise ConflictError("the rotator's own parking place ignores limits_deg: set park_deg")
        with self._ordered() as rotator:
            rotator.park()
            self._end_programme()

    @contextlib.contextmanager
    def _ordered(self) -> Iterator[Rotator]:
        """An order that succeeds clears the fault before it."""
        with self._lock:
            if self._rotator is None:
                raise ConflictError(self.detail or "the positioner is not connected yet")
            try:
                yield self._rotator
            except InstrumentError as fault:
                self._fail(fault)
                raise ConflictError(self.detail) from fault
            self.detail, self._latched = "", False

    def _end_programme(self, keep_goal: bool = False) -> None:
        self._running, self._step = False, None
        self._goal = self._goal if keep_goal else None
        self._unsettle()
        self._stored.set("programme", False)

    def _work(self) -> None:
        pause_s = 0.0
        while not self._closing.wait(pause_s):
            with self._lock:
                try:
                    self._tick(self._rotator or self._connect())
                except Exception as error:
                    if not isinstance(error, InputError):
                        _log.exception("unexpected fault")
                    self._fail(error)
                pause_s = _POLL_S * (1 if self._goal else 4) if self._rotator else _RETRY_S

    def _connect(self) -> Rotator:
        rotator = self._rotator = Rotator(self._address, self._config)
        if self._must_halt:
            rotator.stop()
            self._must_halt = False
        if self.detail and not self._latched:
            self.detail = ""
            self._emit("info", "positioner", f"the positioner at {self._address} answers again")
        self._unsettle()
        return rotator

    def _tick(self, rotator: Rotator) -> None:
        pointing = self._pointing = rotator.position()
        tolerance_deg, now_s = self._programme.tolerance_deg, time.monotonic()
        if self._rest is None or _apart_deg(pointing, self._rest) > tolerance_deg / 2:
            self._unsettle()
            self._rest, self._rest_s = pointing, now_s
        there = self._goal is None or _apart_deg(pointing, self._goal) <= tolerance_deg
        if self._goal is not None:
            self._watch(pointing, self._goal, now_s)
        if not there:
            self._settled = False
            self._shutter.close()
        elif self._settled:
            self._shutter.aim(pointing)
        elif now_s > self._rest_s + self._config.settle_s:
            self._settled = True
            if self._step is not None or not self._running:
                self._shutter.open(pointing)
        if self._step is not None and self._shutter.frames_left == 0:
            self._advance(rotator, self._step + 1)
        elif self._step is None and self._running and time.time() >= self._due:
            for planned in self._pointings:
                rotator.check(planned)
            self._begin_run(rotator)
        elif self._step is None and self._settled:
            self._goal = None

    def _watch(self, pointing: Pointing, goal: Pointing, now_s: float) -> None:
        """It must come nearer, stay inside the limits once it is there, and come to rest."""
        config, tolerance_deg = self._config, self._programme.tolerance_deg
        off_deg = sum(abs(a - b) for a, b in zip(pointing, goal, strict=True))
        if (why := config.limit_violation(pointing, tolerance_deg)) and self._was_inside:
            raise InputError(f"it has passed a limit: {why}")
        self._was_inside = not why
        if self._settled or off_deg < self._nearest_deg - tolerance_deg / 2:
            self._nearest_deg, self._nearer_s = off_deg, now_s
        elif now_s > self._nearer_s + config.stall_s + config.settle_s:
            there = _apart_deg(pointing, goal) <= tolerance_deg
            raise InputError(
                f"it {'does not settle' if there else 'has stalled'} at {_shown(pointing)}, "
                f"on its way to {_shown(goal)}"
            )

    def _begin_run(self, rotator: Rotator) -> None:
        every_s = self._programme.every_s
        self._due = (time.time() // every_s + 1) * every_s if every_s else 0.0
        self._advance(rotator, 0)

    def _advance(self, rotator: Rotator, step: int) -> None:
        if step < len(self._pointings):
            self._go(rotator, self._pointings[step])
            self._step = step
            last = step == len(self._pointings) - 1
            self._shutter.expect(self._programme.frames, step == 0, last)
            return
        self._runs, self._step, every_s = self._runs + 1, None, self._programme.every_s
        if every_s is None:
            self._emit("info", "positioner", "the programme has ended")
            self._end_programme()
        elif every_s and time.time() > self._due:
            self._due = (time.time() // every_s + 1) * every_s
            told = f"a run did not end within every_s, {every_s:g} s, so the next is left out"
            if self._runs > 1:  # the first began when it was asked for, not on the schedule
                self._emit("warning", "positioner_late", told)
        if every_s != 0 and self._config.park_deg is not None:
            self._go(rotator, self._config.park_deg)

    def _go(self, rotator: Rotator, goal: Pointing) -> None:
        self._unsettle()
        self._goal, self._nearest_deg, self._was_inside = goal, math.inf, False
        rotator.move(goal)

    def _unsettle(self) -> None:
        self._settled, self._rest = False, None
        self._shutter.close()
        if self._step is None:
            self._shutter.expect(None, afresh=True)

    def _fail(self, error: Exception) -> None:
        of_link = isinstance(error, InstrumentError) and error.cause != "error"
        self._must_halt |= self._goal is not None or not of_link
        self._step = self._goal = None
        self._unsettle()
        if not of_link:
            self._running, self._latched = False, True
            with contextlib.suppress(Exception):  # the disk may be full, and it must still stop
                self._stored.set("programme", False)
        if self._rotator is not None:
            with contextlib.suppress(InstrumentError):
                if self._must_halt:
                    self._rotator.stop()
                    self._must_halt = of_link  # a late reply may have passed for this one's
            if of_link:
                self._rotator.close()
                self._rotator = None
        if self._rotator is None:
            self._pointing = None
            self._shutter.open(None)
        told = f"the positioner at {self._address}: {error}"
        if not (self.detail and of_link) and told != self.detail:
            self._emit("alarm", "positioner", told)
            self.detail = told


def _apart_deg(one: Pointing, other: Pointing) -> float:
    return max(abs(a - b) for a, b in zip(one, other, strict=True))


def _shown(pointing: Pointing) -> str:
    return f"azimuth {pointing[0]:g}°, elevation {pointing[1]:g}°"
