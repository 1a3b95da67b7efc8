"""Gathers the figures that ``sinclair inspect`` prints for one channel.

The samples arrive a piece at a time, so a file of any size takes constant memory.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..waveform import at_integer_limits

JsonObject = dict[str, Any]
"""A report or a part of one, ready to be printed as JSON."""

# A larger sample counts as not finite. The chosen bound keeps the sum of a piece under the largest
# float64, which is 1.8e308.
_LARGEST_FINITE = 1e300


class ChannelStatistics:
    """The minimum, maximum and mean of a channel's finite samples, and counts of its bad samples.

    Complex samples count by their magnitudes.
    """

    def __init__(self, name: str, units: str = "") -> None:
        self._name = name
        self._units = units
        self._samples = 0
        self._finite = 0
        self._clipped = 0
        self._low = math.inf
        self._high = -math.inf
        self._mean = 0.0
        self._is_complex = False

    def add(
        self, values: NDArray[Any], clipped: NDArray[np.bool_] | None = None
    ) -> ChannelStatistics:
        """Add samples, and return this object. By default, integers clip at their type's limits."""
        self._samples += values.size
        self._clipped += int((at_integer_limits(values) if clipped is None else clipped).sum())
        self._is_complex = values.dtype.kind == "c"
        with np.errstate(all="ignore"):
            real = (np.abs(values) if self._is_complex else values).astype(np.float64)
        finite = real[np.abs(real) < _LARGEST_FINITE]
        if finite.size:
            self._low = min(self._low, finite.min())
            self._high = max(self._high, finite.max())
            self._finite += finite.size
            self._mean += (finite.mean() - self._mean) * finite.size / self._finite
        return self

    def report(self) -> JsonObject:
        """Return the figures. The minimum, maximum and mean are None if no sample is finite."""
        figures = {"min": self._low, "max": self._high, "mean": self._mean}
        return {
            "name": self._name,
            "samples": self._samples,
            **{key: float(value) if self._finite else None for key, value in figures.items()},
            "units": self._units,
            "complex": self._is_complex,
            "clipped": self._clipped,
            "not_finite": self._samples - self._finite,
        }
