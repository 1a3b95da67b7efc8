"""Watches an antenna on its way to one goal, and reports a stall or a passed limit as a fault.

The positioner makes an :class:`Approach` for each move, and shows it every reading of the rotator.
A rotator only reports its angles, so a jammed motor shows as angles that come no nearer.
"""

from __future__ import annotations

import math

from ...core.errors import InputError
from ...sources.instruments.rotator import Pointing, PositionerConfig


def apart_deg(one: Pointing, other: Pointing) -> float:
    """Return the larger of the differences in azimuth and in elevation.

    The angles are not wrapped, because a rotator at 360° has a full turn to go to reach 0°.
    """
    return max(abs(a - b) for a, b in zip(one, other, strict=True))


class Approach:
    """The progress of one move. It is used only under the positioner's lock.

    The antenna has arrived when both its angles are within ``tolerance_deg`` of the goal.
    """

    def __init__(self, goal: Pointing, config: PositionerConfig, tolerance_deg: float) -> None:
        self.goal = goal
        self._config = config
        self._tolerance_deg = tolerance_deg
        self._nearest_deg = math.inf
        """The distance that was left at the last progress, summed over both axes."""
        self._progress_s = 0.0
        """When that progress was seen, on the monotonic clock."""
        self._was_within_limits = False

    def has_arrived(self, pointing: Pointing) -> bool:
        return apart_deg(pointing, self.goal) <= self._tolerance_deg

    def check(self, pointing: Pointing, settled: bool, now_s: float) -> None:
        """Take one reading, and raise ``InputError`` if the move has gone wrong.

        An antenna may start outside its limits, but must not leave them once it is within them.
        Until it has ``settled``, it must keep coming nearer. The time allowed between two signs of
        progress is ``stall_s``, plus the ``settle_s`` for which it has to stand still at the goal.
        """
        config = self._config
        violation = config.limit_violation(pointing, self._tolerance_deg)
        if violation and self._was_within_limits:
            raise InputError(f"it has passed a limit: {violation}")
        self._was_within_limits = not violation

        # The sum shows progress on either axis, even if the rotator turns one at a time.
        left_deg = sum(abs(a - b) for a, b in zip(pointing, self.goal, strict=True))
        # A gain of less than half the tolerance could be the jitter of the readings.
        if settled or left_deg < self._nearest_deg - self._tolerance_deg / 2:
            self._nearest_deg = left_deg
            self._progress_s = now_s
        elif now_s > self._progress_s + config.stall_s + config.settle_s:
            fault = "does not settle" if self.has_arrived(pointing) else "has stalled"
            raise InputError(
                f"it {fault} at {_in_words(pointing)}, on its way to {_in_words(self.goal)}"
            )


def _in_words(pointing: Pointing) -> str:
    azimuth_deg, elevation_deg = pointing
    return f"azimuth {azimuth_deg:g}°, elevation {elevation_deg:g}°"
