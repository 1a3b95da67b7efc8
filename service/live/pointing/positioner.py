"""Steps a radar's antenna through its programme of pointings, and obeys an operator's commands.

The positioner polls a rotator through Hamlib's ``rotctld``. It also stands in for the radar's
source: the intake reads frames from it, and gets only those that were taken while the antenna stood
still, each with the measured pointing (``pointing_gate.py``). A pass is one visit to every pointing
of the programme. While the programme is on, only the frames of its passes get through.

The state has three parts, each an enum below that lists its transitions: :class:`ProgrammeState`,
:class:`MotionState` and :class:`FaultState`. They are separate because they vary separately. For
example, the programme stays on while the link is lost, and the antenna moves both in and out of a
pass.
"""

from __future__ import annotations

import contextlib
import enum
import logging
import threading
import time
from collections.abc import Iterator
from datetime import UTC, datetime

from ...core.description import Description
from ...core.errors import ConflictError, InputError
from ...core.frames import RawBlock
from ...sources.base import Emit, Source
from ...sources.instruments.link import InstrumentError
from ...sources.instruments.rotator import Pointing, PositionerConfig, Rotator
from ...sources.instruments.simulated.rotator import SimulatedRotator
from ...store import RadarState
from .approach import Approach, LimitWatch, apart_deg, check_route
from .pointing_gate import PointingGate
from .status import PositionerStatus, ReportedState

# The pause between two readings of the rotator: with a goal, without one, and while it is out of
# reach. They are chosen values, which trade how soon a change is seen against load on the link.
_POLL_S = 0.05
_IDLE_POLL_S = 0.2
_RECONNECT_S = 1.0
_log = logging.getLogger("sinclair.positioner")


class ProgrammeState(enum.Enum):
    """Whether the programme is on, and whether one of its passes is under way.

    - OFF to IN_PASS: an operator starts the programme.
    - WAITING to IN_PASS: the next pass is due, or an operator starts it early.
    - IN_PASS to WAITING: the last pointing has its frames, or the link is lost.
    - Either to OFF: an operator stops, parks or points, a fault latches, or a programme that has
      no ``every_s`` completes its one pass.

    Whether the programme is on is stored. After a restart it is WAITING with a pass due, or OFF.
    """

    OFF = enum.auto()
    WAITING = enum.auto()
    IN_PASS = enum.auto()


class MotionState(enum.Enum):
    """Whether the antenna stands still enough to measure.

    - MOVING to SETTLED: the antenna has been at rest for ``settle_s``, and is at its goal if it
      has one. The gate opens, unless the programme is WAITING.
    - SETTLED to MOVING: a command, a fault, or a reading that has strayed. The gate closes.
    """

    MOVING = enum.auto()
    SETTLED = enum.auto()


class FaultState(enum.Enum):
    """Whether something has gone wrong. A fault abandons the pass, and stops the motors.

    - NONE to LINK_LOST: the rotator does not answer, or answers nonsense. The positioner keeps
      trying to connect, and stops the motors once it can. Meanwhile frames pass with no pointing.
    - LINK_LOST to NONE: the rotator answers again. A programme that was on keeps to its schedule.
    - Any to LATCHED: any other fault, such as a stall, a passed limit or a refused command. The
      programme goes OFF. A link that is then lost and regained does not clear this fault.
    - LATCHED to NONE: an operator's command succeeds.
    """

    NONE = enum.auto()
    LINK_LOST = enum.auto()
    LATCHED = enum.auto()


class Positioner:
    """One radar's rotator, and the programme that it follows.

    Its own thread polls the rotator and advances the programme. Commands come on the worker threads
    of requests, and the radar's reading thread calls :meth:`read`. ``_lock`` is held through each
    poll and each command, and protects the link to the rotator and all the state. :meth:`status`
    and :meth:`read` do not take it, so a slow rotator never delays them.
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
        self._pointings = programme.route_deg
        for pointing in self._pointings:
            if violation := config.limit_violation(pointing):
                raise InputError(f"programme: {violation}")
        self._config, self._programme = config, programme
        self._emit, self._stored = emit, state
        self._gate = PointingGate(source)
        self.server = SimulatedRotator() if config.simulate else None
        source.simulated |= config.simulate  # the antenna did not point where its frames say
        self._address = self.server.address if self.server else config.address or ""
        self._rotator: Rotator | None = None
        self._lock = threading.RLock()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_polling, name="positioner", daemon=True)

        chosen = state.get("programme")  # an operator's last choice overrides the configuration
        is_on = config.start if chosen is None else bool(chosen)
        self._programme_state = ProgrammeState.WAITING if is_on else ProgrammeState.OFF
        self._pointing_index = 0
        """During a pass, the present pointing's place in the programme."""
        self._next_pass_s = 0.0
        """The Unix time at which the next pass is due."""
        self._passes = 0

        self._motion = MotionState.MOVING
        self._pointing: Pointing | None = None
        """The last reading, or None while the rotator is out of reach."""
        self._approach: Approach | None = None
        """The move to the present goal, or None if there is no goal."""
        self._limits = LimitWatch(config)
        self._rest_pointing: Pointing | None = None
        """The reading near which the antenna has stayed since ``_rest_since_s``."""
        self._rest_since_s = 0.0

        self._fault = FaultState.NONE
        self.detail = ""
        """The fault in words, if there is one."""
        self._stop_pending = False
        """Whether the motors may still run, and must be stopped as soon as the rotator answers."""

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        """End the polling, and stop the antenna if it may be moving."""
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join()
        with self._lock:
            if self._rotator is not None:
                with contextlib.suppress(InstrumentError):
                    if self._motion is MotionState.MOVING:
                        self._rotator.stop()
                self._rotator.close()
            self._rotator = None
        if self.server is not None:
            self.server.close()

    def read(self, timeout_s: float) -> RawBlock | None:
        """Return the source's next frames that the gate lets through, with their pointing."""
        return self._gate.read(timeout_s)

    def check_free(self) -> None:
        """Raise ``ConflictError`` if the programme is on, since it would spoil a capture."""
        if self._programme_state is not ProgrammeState.OFF:
            raise ConflictError("the positioner's programme is running: stop it first")

    def status(self) -> PositionerStatus:
        """Return the status. This takes no lock, and does not block."""
        programme_state, approach = self._programme_state, self._approach
        state = self._reported_state(programme_state)
        waits = programme_state is ProgrammeState.WAITING and self._next_pass_s > time.time()
        return PositionerStatus(
            state=state,
            detail=self.detail,
            running=programme_state is not ProgrammeState.OFF,
            simulated=self.server is not None,
            pointing_deg=self._pointing,
            goal_deg=None if approach is None else approach.goal,
            step=self._pointing_index if programme_state is ProgrammeState.IN_PASS else None,
            steps=len(self._pointings),
            looks_down=all(elevation < 0 for elevation in self._programme.elevations_deg),
            frames_left=self._gate.frames_left if state == "measuring" else None,
            runs=self._passes,
            next_run=datetime.fromtimestamp(self._next_pass_s, UTC) if waits else None,
        )

    def _reported_state(self, programme_state: ProgrammeState) -> ReportedState:
        """Return the one word that sums up the three parts of the state for an operator."""
        if self._fault is not FaultState.NONE:
            return "fault"
        if self._pointing is None:
            return "connecting"
        if self._motion is MotionState.MOVING:
            return "moving"
        if programme_state is ProgrammeState.IN_PASS:
            return "measuring"
        return "waiting" if programme_state is ProgrammeState.WAITING else "still"

    # An operator's commands.

    def run(self) -> None:
        """Start a pass now, and then follow the schedule, also after a restart."""
        with self._command() as rotator:
            if self._programme_state is ProgrammeState.IN_PASS:
                raise ConflictError("a run is under way already")
            check_route(rotator, self._pointings, self._config, self._programme)
            self._stored.set("programme", True)
            self._programme_state = ProgrammeState.WAITING
            self._begin_pass(rotator)

    def halt(self) -> None:
        """Stop the antenna and the programme. A rotator out of reach is stopped once it answers."""
        with self._lock:
            self._stop_pending = True
            try:
                with self._command() as rotator:
                    rotator.stop()
                    self._stop_pending = False
            finally:
                self._end_programme()

    def point(self, pointing: Pointing) -> None:
        """End the programme, and send the antenna to ``pointing``."""
        with self._command() as rotator:
            rotator.check([pointing])
            self._move_to(rotator, pointing)
            self._end_programme(keep_goal=True)

    def park(self) -> None:
        """End the programme, and go to ``park_deg``, or else to the rotator's own parking place."""
        config = self._config
        if config.park_deg is not None:
            self.point(config.park_deg)
            return
        if config.azimuth.limits_deg or config.elevation.limits_deg:
            raise ConflictError("the rotator's own parking place ignores limits_deg: set park_deg")
        with self._command() as rotator:
            rotator.park()
            self._end_programme()

    @contextlib.contextmanager
    def _command(self) -> Iterator[Rotator]:
        """Lend the rotator to a command, under the lock. A command that succeeds clears a fault."""
        with self._lock:
            if self._rotator is None:
                raise ConflictError(self.detail or "the positioner is not connected yet")
            try:
                yield self._rotator
            except InstrumentError as fault:
                self._handle_fault(fault)
                raise ConflictError(self.detail) from fault
            self._clear_fault()

    # The polling thread.

    def _keep_polling(self) -> None:
        pause_s = 0.0
        while not self._closing.wait(pause_s):
            with self._lock:
                try:
                    self._poll(self._rotator or self._connect())
                except Exception as error:
                    if not isinstance(error, InputError):
                        _log.exception("unexpected fault")
                    self._handle_fault(error)
                if self._rotator is None:
                    pause_s = _RECONNECT_S
                else:
                    pause_s = _IDLE_POLL_S if self._approach is None else _POLL_S

    def _connect(self) -> Rotator:
        """Open the link to the rotator, and before all else send any stop that is pending."""
        rotator = self._rotator = Rotator(self._address, self._config)
        if self._stop_pending:
            rotator.stop()
            self._stop_pending = False
        if self._fault is FaultState.LINK_LOST:
            self._clear_fault()
            self._emit("info", "positioner", "the positioner answers again")
        self._unsettle()
        return rotator

    def _poll(self, rotator: Rotator) -> None:
        """Read the antenna's angles, and make the transitions that are due."""
        position = rotator.position()
        pointing = self._pointing = rotator.as_named(position)
        slack_deg = max(self._programme.tolerance_deg, rotator.resolution_deg)
        if violation := self._limits.check(position, slack_deg):
            self._emit("warning", "positioner", f"the antenna starts past a limit: {violation}")
        self._follow_motion(rotator, position, pointing)
        if self._programme_state is ProgrammeState.IN_PASS:
            if self._gate.frames_left == 0:
                self._visit_next(rotator)
        elif self._programme_state is ProgrammeState.WAITING and time.time() >= self._next_pass_s:
            check_route(rotator, self._pointings, self._config, self._programme)
            self._begin_pass(rotator)
        elif self._motion is MotionState.SETTLED:
            self._approach = None  # a move outside a pass is complete

    # The antenna's motion.

    def _follow_motion(self, rotator: Rotator, position: Pointing, pointing: Pointing) -> None:
        """Judge from a reading whether the antenna has settled, and open or close the gate.

        ``position`` counts the rotator's turns, and ``pointing`` is the angles that frames get.
        """
        # At rest, the readings stay within half the tolerance, and so span no more than all of it.
        # A coarse reading may also flicker by one step, if the tolerance allows that much.
        tolerance_deg, step_deg = self._programme.tolerance_deg, rotator.resolution_deg
        still_deg = max(tolerance_deg / 2, min(tolerance_deg, step_deg))
        rest, now_s = self._rest_pointing, time.monotonic()
        if rest is None or apart_deg(pointing, rest) > still_deg:
            self._unsettle()
            self._rest_pointing = pointing
            self._rest_since_s = now_s
        if (approach := self._approach) is not None:
            approach.check(position, self._motion is MotionState.SETTLED, now_s)
        if approach is not None and not approach.has_arrived(position, now_s):
            self._motion = MotionState.MOVING
            self._gate.close()
        elif self._motion is MotionState.SETTLED:
            self._gate.aim(pointing)
        elif now_s > self._rest_since_s + self._config.settle_s:
            self._motion = MotionState.SETTLED
            if self._programme_state is not ProgrammeState.WAITING:
                self._gate.open(pointing)

    def _move_to(self, rotator: Rotator, goal: Pointing) -> None:
        self._unsettle()
        # The approach comes first, so that a command whose reply is lost is followed by a stop.
        [end] = rotator.check([goal])
        self._approach = Approach(goal, end, self._config, self._programme.tolerance_deg)
        rotator.move(goal)

    def _unsettle(self) -> None:
        """Close the gate until the antenna has stood still for ``settle_s`` again."""
        self._motion = MotionState.MOVING
        self._rest_pointing = None
        self._gate.close()
        # In a pass, the pointing keeps its count of frames through a wobble.
        if self._programme_state is not ProgrammeState.IN_PASS:
            self._gate.expect_frames(None, restarts=True)

    # The programme.

    def _begin_pass(self, rotator: Rotator) -> None:
        every_s = self._programme.every_s
        self._next_pass_s = _next_multiple_s(every_s) if every_s else 0.0
        self._visit(rotator, 0)

    def _visit_next(self, rotator: Rotator) -> None:
        if self._pointing_index + 1 < len(self._pointings):
            self._visit(rotator, self._pointing_index + 1)
        else:
            self._end_pass(rotator)

    def _visit(self, rotator: Rotator, index: int) -> None:
        """Go to one pointing of a pass. No average crosses the start or the end of the pass."""
        self._move_to(rotator, self._pointings[index])
        self._pointing_index = index
        self._programme_state = ProgrammeState.IN_PASS
        is_last = index == len(self._pointings) - 1
        self._gate.expect_frames(self._programme.frames, restarts=index == 0, ends_average=is_last)

    def _end_pass(self, rotator: Rotator) -> None:
        """Count a complete pass, and park unless the next pass follows without a pause.

        ``every_s`` is None for a single pass, and 0 for passes that follow each other at once.
        """
        self._passes += 1
        self._programme_state = ProgrammeState.WAITING
        every_s = self._programme.every_s
        if every_s is None:
            self._emit("info", "positioner", "the programme has ended")
            self._end_programme()
        elif every_s and time.time() > self._next_pass_s:
            self._next_pass_s = _next_multiple_s(every_s)
            if self._passes > 1:  # the first began when it was asked for, not on the schedule
                late = f"a run did not end within every_s, {every_s:g} s, so the next is left out"
                self._emit("warning", "positioner_late", late)
        if every_s != 0 and self._config.park_deg is not None:
            self._move_to(rotator, self._config.park_deg)

    def _end_programme(self, keep_goal: bool = False) -> None:
        self._programme_state = ProgrammeState.OFF
        if not keep_goal:
            self._approach = None
        self._unsettle()
        self._stored.set("programme", False)

    # Faults.

    def _handle_fault(self, error: Exception) -> None:
        """Abandon any move and pass, stop the motors if that can be done, and raise the alarm."""
        # The cause "error" is the rotator's own refusal, which shows that the link works.
        link_lost = isinstance(error, InstrumentError) and error.cause != "error"
        if self._approach is not None or not link_lost:
            self._stop_pending = True
        self._approach = None
        if not link_lost:
            self._programme_state = ProgrammeState.OFF
        elif self._programme_state is ProgrammeState.IN_PASS:
            self._programme_state = ProgrammeState.WAITING
        self._unsettle()
        if not link_lost:
            with contextlib.suppress(Exception):  # a full disk must not keep the motors running
                self._stored.set("programme", False)
        if self._rotator is not None:
            self._stop_after_fault(self._rotator, link_lost)
        if self._rotator is None:
            self._pointing = None
            self._gate.open(None)
        self._report_fault(error, link_lost)

    def _stop_after_fault(self, rotator: Rotator, link_lost: bool) -> None:
        """Try to send any pending stop, and close the link if that is what failed."""
        if self._stop_pending:
            with contextlib.suppress(InstrumentError):
                rotator.stop()
                # On a bad link, a late reply to an earlier command may have passed for this one's.
                self._stop_pending = link_lost
        if link_lost:
            rotator.close()
            self._rotator = None

    def _report_fault(self, error: Exception, link_lost: bool) -> None:
        """Enter the fault's state, with an alarm unless the fault is already known."""
        if link_lost and self._fault is not FaultState.NONE:
            return  # every attempt to reconnect fails again, and must not hide the first fault
        message = f"the positioner: {error}"
        if message != self.detail:
            self._emit("alarm", "positioner", message)
            self.detail = message
        self._fault = FaultState.LINK_LOST if link_lost else FaultState.LATCHED

    def _clear_fault(self) -> None:
        self._fault = FaultState.NONE
        self.detail = ""


def _next_multiple_s(every_s: float) -> float:
    """Return the next Unix time that is a multiple of ``every_s``."""
    return (time.time() // every_s + 1) * every_s
