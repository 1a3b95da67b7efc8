"""The statistic from which ``power`` and ``scan`` find how much their echoes fade.

The method is that of :mod:`sinclair.dsp.estimators.power_scatter`. This module gives it the powers
of a row's looks, in the same bins and the same basis as the product's own.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp.estimators.power_scatter import PowerScatter
from .looks import FrameLooks, Looks
from .noise_subtraction import RangeBins


@dataclass(frozen=True, eq=False)
class BinPowers:
    """The power of each look in each bin of the span. A whole dwell or stack is one look here."""

    source: FrameLooks
    cells: slice
    passed: NDArray[np.bool_]
    bins: RangeBins
    basis: NDArray[np.float64] | None = None
    """``[4, 4]``: the change from the measured elements to the product's, if there is one."""

    def of_frames(self, looks: Looks) -> NDArray[Any]:
        """Return ``[used frame, element, bin]``."""
        power = self.source.power(looks.values[looks.used, :, self.cells], self.basis)
        return self.bins.mean(power if self.passed.all() else power * self.passed, axis=2)

    def of_looks(self, power: NDArray[Any], frames: NDArray[np.int64]) -> NDArray[Any]:
        """Return the mean of ``power[frame, ...]`` in each look, given the frames' places."""
        if (together := self.source.frames_per_look) == 1:
            return power
        _, starts, counts = np.unique(frames // together, return_index=True, return_counts=True)
        return np.asarray(np.add.reduceat(power, starts) / counts[:, None, None])

    def add(self, totals: PowerScatter | None, looks: Looks) -> PowerScatter:
        """Return ``totals`` with the used looks added."""
        if not self._are_single_fields:
            powers = self.of_looks(self.of_frames(looks), np.flatnonzero(looks.used))
            return with_powers(totals, powers)
        totals = totals or PowerScatter.empty(4 * len(self.passed))
        totals.add_fields(
            looks.values if looks.used.all() else looks.values[looks.used], self.cells
        )
        return totals

    @cached_property
    def _are_single_fields(self) -> bool:
        """Whether each power is that of one value of one frame, for which there is a quick way."""
        one_value = self.bins.size == 1 and self.basis is None and bool(self.passed.all())
        return one_value and self.source.coherent and self.source.frames_per_look == 1


def with_powers(scatter: PowerScatter | None, powers: NDArray[Any]) -> PowerScatter:
    """Return the ``scatter`` with ``powers[look, ...]`` added, or a new one if there is none."""
    if scatter is None:
        return PowerScatter.of(powers)
    scatter.add(powers)
    return scatter
