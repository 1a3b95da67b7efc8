"""A rotator that speaks as rotctld does, for those who have no Hamlib."""

from __future__ import annotations

import time

import numpy as np

from .server import CommandServer

_LIMITS = (-180, 450), (-90, 180)


class SimulatedRotator(CommandServer):
    def __init__(self, speed_deg_s: float = 30) -> None:
        self.speed_deg_s = speed_deg_s
        """0 jams it."""
        self.angles_deg, self.goal_deg = np.zeros(2), np.zeros(2)
        super().__init__()

    def _reset(self) -> None:
        """It does not stop: motors go on to their goal when the link to them fails."""
        self._then_s = time.monotonic()

    def _answer(self, command: str) -> bytes:
        reach_deg = self.speed_deg_s * ((now_s := time.monotonic()) - self._then_s)
        self.angles_deg += (self.goal_deg - self.angles_deg).clip(-reach_deg, reach_deg)
        self._then_s = now_s
        word, *arguments = command.split()
        if word == "p":
            return "".join(f"{angle:.2f}\n" for angle in self.angles_deg).encode()
        if word == "\\dump_state":
            (west, east), (low, high) = _LIMITS
            state = f"1\n1\nmin_az={west:f}\nmax_az={east:f}\nmin_el={low:f}\nmax_el={high:f}\n"
            return f"{state}south_zero=0\nrot_type=AzEl\ndone\n".encode()
        try:
            goals = {"S": self.angles_deg, "K": (0, 0), "P": arguments}
            goal = np.array(goals[word], np.float64)
            if all(low <= angle <= high for angle, (low, high) in zip(goal, _LIMITS, strict=True)):
                self.goal_deg = goal
                return b"RPRT 0\n"
        except (KeyError, ValueError):
            pass
        return b"RPRT -1\n"
