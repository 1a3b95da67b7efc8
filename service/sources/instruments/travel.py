"""Follows one axis of a rotator between its stops, and chooses the turn to which it is sent.

One direction may be several angles of the rotator, a whole turn apart. Which of them is commanded
decides the way that the antenna goes, because a rotator never crosses its own stop. Some rotators
also read only from 0° to 360°, so that the turn must be followed from one reading to the next.
``rotator.py`` has a :class:`Travel` for each axis. All angles here are the rotator's own.
"""

from __future__ import annotations

import math

from ...core.angles import ROUNDING_DEG, TURN_DEG, nearest_turn_deg

Span = tuple[float, float]
"""The lowest and the highest of some angles, in degrees."""

# A reading may lie this far past a stop, a limit or a goal, and still count as being there. The
# chosen value allows for a whole degree of resolution, and as much again of overshoot.
_READING_SLACK_DEG = 2.0


def is_within(angle_deg: float, span_deg: Span, slack_deg: float = ROUNDING_DEG) -> bool:
    return span_deg[0] - slack_deg <= angle_deg <= span_deg[1] + slack_deg


def into_span(angle_deg: float, span_deg: Span) -> float:
    """Return the turn of an angle that is in a span, or nearest to it.

    A span of a whole turn or more limits the winding of a cable, so no turn is then taken off.
    """
    low, high = span_deg
    if high - low >= TURN_DEG:
        return angle_deg
    return float(nearest_turn_deg(angle_deg, (low + high) / 2))


class Travel:
    """One axis of a rotator.

    ``stops_deg`` are the ends of its travel, and ``limits_deg`` any that the user has set.
    ``resolution_deg`` is the step of its commands and readings, or 0 if that is too fine to matter.
    """

    def __init__(self, stops_deg: Span, limits_deg: Span | None, resolution_deg: float) -> None:
        self.stops_deg = stops_deg
        self.resolution_deg = resolution_deg
        self._limits_deg = limits_deg
        self.reading_deg = math.nan
        self.angle_deg = math.nan
        """The last reading, on the turn that the axis is really on."""
        self.goal_deg = math.nan
        """The angle to which the axis was last sent."""

    def follow(self, reading_deg: float) -> None:
        """Take a reading, and work out which turn it is on."""
        jumped = abs(reading_deg - self.reading_deg) > TURN_DEG / 2
        if math.isnan(self.angle_deg):
            may_have_wrapped = self._limits_deg is not None and 0 <= reading_deg < TURN_DEG
            angle_deg = self._into_limits(reading_deg) if may_have_wrapped else reading_deg
        elif jumped and abs(reading_deg - self.goal_deg) <= _READING_SLACK_DEG:
            angle_deg = reading_deg  # The whole move fell between two readings.
        else:
            angle_deg = float(nearest_turn_deg(reading_deg, self.angle_deg))
        is_possible = is_within(angle_deg, self.stops_deg, _READING_SLACK_DEG)
        self.angle_deg = angle_deg if is_possible else reading_deg
        self.reading_deg = reading_deg

    def turns(self, wanted_deg: float, start_deg: float) -> list[float]:
        """Return the angles between the stops that have the wanted direction, the best first.

        The best is the one that the user's limits name, or else the wanted angle itself, so that
        the cables wind in the same way every time. The others follow by their distance.
        """
        low, high = self.stops_deg
        first = math.ceil((low - ROUNDING_DEG - wanted_deg) / TURN_DEG)
        last = math.floor((high + ROUNDING_DEG - wanted_deg) / TURN_DEG)
        named_deg = self._into_limits(wanted_deg)
        return sorted(
            (wanted_deg + turn * TURN_DEG for turn in range(first, last + 1)),
            key=lambda angle: (abs(angle - named_deg) > ROUNDING_DEG, abs(angle - start_deg)),
        )

    def is_clear(self, start_deg: float, end_deg: float) -> bool:
        """Return whether a move keeps within the user's limits, or returns to them."""
        if (limits := self._limits_deg) is None:
            return True
        # The limits recur at every turn, and a move must stay on the turn on which it starts.
        turned_deg = start_deg - self._into_limits(start_deg)
        is_outside = not is_within(start_deg - turned_deg, limits, _READING_SLACK_DEG)
        if is_outside and all(is_within(limit, self.stops_deg) for limit in limits):
            turned_deg = 0.0  # The way back leads to the limits as the user wrote them.
        return is_within(end_deg - turned_deg, limits)

    def rounded(self, angle_deg: float) -> float:
        """Return the nearest angle that the rotator can be sent to, within the user's limits."""
        if not (step := self.resolution_deg):
            return angle_deg
        nearest = round(angle_deg / step) * step
        if self._limits_deg is None or is_within(self._into_limits(nearest), self._limits_deg):
            return nearest
        return nearest + math.copysign(step, angle_deg - nearest)

    def _into_limits(self, angle_deg: float) -> float:
        return angle_deg if self._limits_deg is None else into_span(angle_deg, self._limits_deg)
