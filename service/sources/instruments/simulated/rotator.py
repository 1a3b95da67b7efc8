"""A simulated rotator that answers on loopback as Hamlib's ``rotctld`` does.

The positioner starts one if its table has ``simulate = true``, so that a programme can be rehearsed
without Hamlib. It knows the commands ``p`` (read), ``P`` (move), ``S`` (stop), ``K`` (park) and
``\\dump_state`` (limits). Both axes move at a constant speed.
"""

from __future__ import annotations

import time

import numpy as np

from .server import CommandServer

# The limits of azimuth are those of Hamlib's dummy rotator. The dummy cannot look down, so the
# limits of elevation are chosen wider than its 0 to 90°.
_LIMITS_DEG = (-180, 450), (-90, 180)
_ACCEPTED, _REFUSED = b"RPRT 0\n", b"RPRT -1\n"


class SimulatedRotator(CommandServer):
    """A rotator whose angles are worked out from the time, whenever a command comes."""

    def __init__(self, speed_deg_s: float = 30) -> None:
        self.speed_deg_s = speed_deg_s
        """The speed of each axis. Set it to 0 to jam the rotator."""
        self.angles_deg = np.zeros(2)
        self.goal_deg = np.zeros(2)
        super().__init__()

    def _reset(self) -> None:
        """Keep the goal, since real motors go on to theirs when the link to them fails."""
        self._last_update_s = time.monotonic()

    def _answer(self, command: str) -> bytes:
        self._advance()
        verb, *arguments = command.split()
        if verb == "p":
            return "".join(f"{angle:.2f}\n" for angle in self.angles_deg).encode()
        if verb == "\\dump_state":
            (west, east), (low, high) = _LIMITS_DEG
            state = f"1\n1\nmin_az={west:f}\nmax_az={east:f}\nmin_el={low:f}\nmax_el={high:f}\n"
            return f"{state}south_zero=0\nrot_type=AzEl\ndone\n".encode()
        goals = {"S": self.angles_deg, "K": (0, 0), "P": arguments}
        try:
            goal = np.array(goals[verb], np.float64)
            axes = zip(goal, _LIMITS_DEG, strict=True)
            is_allowed = all(low <= angle <= high for angle, (low, high) in axes)
        except (KeyError, ValueError):  # The command is unknown, or does not give two numbers.
            return _REFUSED
        if not is_allowed:
            return _REFUSED
        self.goal_deg = goal
        return _ACCEPTED

    def _advance(self) -> None:
        """Move each axis towards its goal, as far as the time since the last command allows."""
        now_s = time.monotonic()
        reach_deg = self.speed_deg_s * (now_s - self._last_update_s)
        self.angles_deg += (self.goal_deg - self.angles_deg).clip(-reach_deg, reach_deg)
        self._last_update_s = now_s
