"""Checks an antenna's moves, and reports a stall, a wrong turn or a passed limit as a fault.

The positioner shows every reading of the rotator to its :class:`LimitWatch`, and to the
:class:`Approach` that it makes for each move. A rotator only reports its angles, so a jammed motor
shows as angles that come no nearer.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...core.angles import ROUNDING_DEG, TURN_DEG, difference_deg, nearest_turn_deg
from ...core.errors import InputError
from ...core.programme import Programme
from ...sources.instruments.rotator import Pointing, PositionerConfig, Rotator

# An axis that gets this much further from its goal is turning the wrong way. The chosen value is
# well above the few degrees that a rotator coasts when it is reversed.
_WRONG_WAY_DEG = 10.0
# A rotator that is sent a whole turn round has this chosen time to start. If it still stands after
# that, it is of a kind that takes the shorter way, and is there already.
_START_S = 2.0


def apart_deg(one: Pointing, other: Pointing) -> float:
    """Return the larger of the differences in azimuth and in elevation, across north."""
    return float(np.abs(difference_deg(one, other)).max())


def check_route(
    rotator: Rotator, route: Sequence[Pointing], config: PositionerConfig, programme: Programme
) -> None:
    """Raise ``InputError`` unless the rotator can make a whole pass, and park after it.

    A coarse rotator must also come near enough to each stop for its frames to count as there.
    """
    parking = [] if config.park_deg is None else [config.park_deg]
    ends = rotator.check([*route, *parking])[: len(route)]
    if not rotator.resolution_deg:
        return
    reached, wanted = (
        programme.step_of(np.radians(p)) for p in (nearest_turn_deg(ends, route), route)
    )
    if len(missed := np.flatnonzero(reached != wanted)):
        raise InputError(
            f"it moves in steps of {rotator.resolution_deg:g}°, and cannot tell "
            f"{_in_words(route[missed[0]])} from its neighbours within tolerance_deg: choose "
            "angles on its steps, or raise tolerance_deg"
        )


class LimitWatch:
    """Checks each reading against ``limits_deg``, whether the antenna should move or not.

    An antenna may start outside its limits, but must not leave them once it is within them.
    """

    def __init__(self, config: PositionerConfig) -> None:
        self._config = config
        self._was_within: bool | None = None

    def check(self, position: Pointing, slack_deg: float) -> str | None:
        """Raise ``InputError`` as a limit is passed. Return any that the first reading is past."""
        violation = self._config.limit_violation(position, slack_deg)
        was_within, self._was_within = self._was_within, violation is None
        if violation and was_within:
            raise InputError(f"it has passed a limit: {violation}")
        return violation if was_within is None else None


class Approach:
    """The progress of one move. It is used only under the positioner's lock.

    ``goal`` is the pointing that was asked for. ``end`` is where the rotator was sent for it, which
    may be on another turn, and is rounded to the rotator's resolution.
    """

    def __init__(
        self, goal: Pointing, end: Pointing, config: PositionerConfig, tolerance_deg: float
    ) -> None:
        self.goal, self._end = goal, end
        self._config = config
        self._tolerance_deg = tolerance_deg
        self._least_left_deg = np.full((2, 2), math.inf)
        """``[way, axis]``: the least distance that was left, as commanded and the shorter way."""
        self._left_at_progress_deg = np.full(2, math.inf)
        """``[way]``: the distance that was left at the last progress, summed over both axes."""
        self._started_s = self._progress_s = math.inf
        """When the first reading and the last progress were seen, on the monotonic clock."""

    def has_arrived(self, position: Pointing, now_s: float) -> bool:
        """Return whether each angle is within tolerance of the goal, or as near as it can be."""
        is_near = np.abs(difference_deg(position, self.goal)) <= self._tolerance_deg
        is_at_end = np.abs(difference_deg(position, self._end)) <= ROUNDING_DEG
        is_on_turn = np.abs(np.subtract(position, self._end)).max() < TURN_DEG / 2
        had_time = now_s > self._started_s + min(_START_S, self._config.stall_s / 2)
        return bool((is_near | is_at_end).all() and (is_on_turn or had_time))

    def check(self, position: Pointing, settled: bool, now_s: float) -> None:
        """Take one reading, and raise ``InputError`` if the move has gone wrong.

        Until the antenna has ``settled``, it must keep coming nearer, either along the commanded
        way or along the shorter one. The time allowed between two signs of progress is ``stall_s``,
        plus the ``settle_s`` for which it has to stand still at the goal.
        """
        self._started_s = min(self._started_s, now_s)
        left_deg = np.abs([np.subtract(position, self._end), difference_deg(position, self._end)])
        self._least_left_deg = np.minimum(self._least_left_deg, left_deg)
        if (left_deg > self._least_left_deg + _WRONG_WAY_DEG).all(axis=0).any():
            raise self._fault("turns the wrong way", position, ": check its stops_deg")
        # The sum shows progress on either axis, even if the rotator turns one at a time.
        total_deg = left_deg.sum(axis=1)
        # A gain of less than half the tolerance could be the jitter of the readings.
        gained = settled | (total_deg < self._left_at_progress_deg - self._tolerance_deg / 2)
        if gained.any():
            self._left_at_progress_deg[gained] = total_deg[gained]
            self._progress_s = now_s
        elif now_s > self._progress_s + self._config.stall_s + self._config.settle_s:
            if self.has_arrived(position, now_s):
                raise self._fault("does not settle", position)
            is_close = apart_deg(position, self.goal) < _WRONG_WAY_DEG / 2
            remedy = ": if it can come no nearer, raise tolerance_deg" if is_close else ""
            raise self._fault("has stalled", position, remedy)

    def _fault(self, what: str, position: Pointing, remedy: str = "") -> InputError:
        return InputError(
            f"it {what} at {_in_words(position)}, on its way to {_in_words(self.goal)}{remedy}"
        )


def _in_words(pointing: Pointing) -> str:
    azimuth_deg, elevation_deg = pointing
    return f"azimuth {azimuth_deg:g}°, elevation {elevation_deg:g}°"
