"""Sums a row's lagged products along slow time, for the pulse-pair moments of ``weather``.

A lagged product is one frame's value times the conjugate of an earlier frame's. It means something
only if no frame between the two is missing. The sums themselves are made by
:class:`sinclair.dsp.doppler.lag_sums.LagSums`. This module hands it the looks in unbroken
stretches, and interrupts it at every gap, pause or frame that was left out.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ....dsp.doppler.lag_sums import LagSums
from .looks import Looks


@dataclass(eq=False)
class LagTotals:
    """The lagged products of some of a row's looks."""

    sums: LagSums
    next_frame: int | None = None
    """The number of the frame that would follow on from the sums, or None if no frame would."""

    def __add__(self, other: LagTotals) -> LagTotals:
        return LagTotals(self.sums + other.sums)


@dataclass(frozen=True, eq=False)
class LaggedProducts:
    """The ``Statistic`` of ``weather``. A *series* is one element, or one sweep of a polarizer."""

    pairs: Sequence[tuple[int, int, int]]
    """``(a, b, lag)`` for each product of series ``a`` with series ``b``, ``lag`` frames before."""
    series: int
    cells: int
    clutter_frames: int
    """Each series loses its mean over this many frames at a time. With 0, no mean is removed."""
    read: Callable[[Looks], NDArray[np.complex64]]
    """Gives ``[look, series, cell]`` of some looks."""

    def add(self, totals: LagTotals | None, looks: Looks) -> LagTotals:
        """Return ``totals`` with the lagged products of the used looks added."""
        if totals is None:
            totals = LagTotals(LagSums(self.pairs, self.series, self.cells, self.clutter_frames))
        values, used = self.read(looks), looks.used
        first = looks.pieces[0]
        sequence = first.batch.raw.sequence + first.start
        follows = _follows_used_look(looks, first_follows=totals.next_frame == sequence)
        # The stretches depend on the chunk, the faults and the pauses, and never on how the frames
        # were delivered. So the sums are the same to the bit for any size of block.
        starts = np.union1d(np.flatnonzero(~follows | ~used), 0)
        for start, stop in zip(starts, [*starts[1:], len(used)], strict=True):
            if used[start]:
                if not follows[start]:
                    totals.sums.interrupt()
                totals.sums.add(values[start:stop])
        totals.next_frame = sequence + len(used) if used[-1] else None
        return totals


def _follows_used_look(looks: Looks, first_follows: bool) -> NDArray[np.bool_]:
    """Return ``[look]``: whether each look comes straight after a used one, with no pause."""
    follows = np.roll(looks.used, 1)
    follows[0] = first_follows
    index = 0
    for batch, start, stop in looks.pieces:
        if start == 0 and batch.raw.after_pause:
            follows[index] = False
        index += stop - start
    return follows
