"""How clients share what the radar leaves over: its time, and the places under a limit."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Iterable

from ...store import Principal

LOCAL = Principal("local", "operator")


class CpuBudget:
    """Holds some work to a share of the time, apart from a first burst."""

    def __init__(
        self, share: float, burst_s: float, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._share, self._burst_s, self._clock = share, burst_s, clock
        self._free_s = 0.0

    def charge(self, spent_s: float) -> None:
        began_s = self._clock() - spent_s
        self._free_s = max(self._free_s, began_s - self._burst_s) + spent_s / self._share

    @property
    def wait_s(self) -> float:
        return max(0.0, self._free_s - self._clock())


def over_share(holders: Iterable[Principal], asker: Principal) -> Principal | None:
    """Who must give up a place to ``asker`` when all are taken. ``holders`` has one for each."""
    held = Counter(holders)
    most = max(held, key=held.__getitem__, default=None)
    return most if most is not None and held[most] > held[asker] + 1 else None
