"""Two rules for sharing the service fairly: a budget of time, and who must yield at a limit.

The feed scheduler and the stream websockets use :class:`CpuBudget`. The limits on clients and on
different streams use :func:`over_share`, so that one token cannot take every place.
"""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Iterable

from ...store import Principal

# Whoever connects without a token, where none is needed.
LOCAL = Principal("local", "operator")


class CpuBudget:
    """Holds some work to a ``share`` of the time, as a token bucket does.

    Each second of work must be paid off by ``1 / share`` seconds on the clock, of which up to
    ``burst_s`` may have passed beforehand. The caller charges its work, and then waits for
    :attr:`wait_s`. A budget has no lock, so only one thread may use it.
    """

    def __init__(
        self, share: float, burst_s: float, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._share, self._burst_s, self._clock = share, burst_s, clock
        self._paid_off_s = 0.0

    def charge(self, spent_s: float) -> None:
        """Count work that took ``spent_s``, and has just ended."""
        began_s = self._clock() - spent_s
        self._paid_off_s = max(self._paid_off_s, began_s - self._burst_s) + spent_s / self._share

    @property
    def wait_s(self) -> float:
        """The seconds until more work is allowed."""
        return max(0.0, self._paid_off_s - self._clock())


def over_share(holders: Iterable[Principal], newcomer: Principal) -> Principal | None:
    """Return who must give up a place to ``newcomer`` when all are taken, or None if nobody must.

    ``holders`` names the holder of each place. Whoever holds most must yield, if that is at least
    two more than the newcomer holds. With only one more, the two would take the place in turns.
    """
    held = Counter(holders)
    largest = max(held, key=held.__getitem__, default=None)
    return largest if largest is not None and held[largest] > held[newcomer] + 1 else None
