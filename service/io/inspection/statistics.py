"""The figures that ``inspect`` gives for a channel."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..waveform import at_integer_limits

Report = dict[str, Any]


class ChannelStatistics:
    """Of the finite samples; of their magnitudes if they are complex."""

    def __init__(self, name: str, units: str = "") -> None:
        self._name, self._units = name, units
        self._samples = self._finite = self._clipped = 0
        self._low, self._high, self._mean = math.inf, -math.inf, 0.0
        self._complex = False

    def add(
        self, values: NDArray[Any], clipped: NDArray[np.bool_] | None = None
    ) -> ChannelStatistics:
        self._samples += values.size
        self._clipped += int((at_integer_limits(values) if clipped is None else clipped).sum())
        self._complex = values.dtype.kind == "c"
        with np.errstate(all="ignore"):
            real = (np.abs(values) if self._complex else values).astype(np.float64)
        if (finite := real[np.abs(real) < 1e300]).size:
            self._low, self._high = min(self._low, finite.min()), max(self._high, finite.max())
            self._finite += finite.size
            self._mean += (finite.mean() - self._mean) * finite.size / self._finite
        return self

    def report(self) -> Report:
        figures = {"min": self._low, "max": self._high, "mean": self._mean}
        return {
            "name": self._name,
            "samples": self._samples,
            **{key: float(value) if self._finite else None for key, value in figures.items()},
            "units": self._units,
            "complex": self._complex,
            "clipped": self._clipped,
            "not_finite": self._samples - self._finite,
        }
