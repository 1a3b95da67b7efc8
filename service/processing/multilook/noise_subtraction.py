"""A row's mean moments in bins of range, with the noise taken out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp.estimators import moments as kernels
from ...core.result import Axis

_TEN = np.float32(10)


class RangeBins:
    """Neighbouring cells, merged ``size`` at a time. The last bin takes those that are left."""

    def __init__(self, places: NDArray[Any], size: int) -> None:
        self.size = size
        self._starts = np.arange(0, len(places), min(size, len(places)))
        self.counts = np.diff(self._starts, append=len(places))
        self.centres = self.mean(places)

    def mean(self, values: NDArray[Any], axis: int = 0) -> NDArray[Any]:
        if len(self._starts) == values.shape[axis]:
            return values
        counts = self.counts.reshape(-1, *[1] * (values.ndim - axis - 1))
        return np.asarray(np.add.reduceat(values, self._starts, axis) / counts)

    @property
    def axes(self) -> dict[str, Axis]:
        return {"range_m": Axis(self.centres, "m")}


@dataclass(eq=False)
class SignalLevels:
    """Planes are those of :mod:`sinclair.dsp.estimators.moments`."""

    planes: NDArray[np.float64]
    """``[16, bin]``, less the noise if that is ``subtracted``. Nothing is hidden yet."""
    noise_planes: NDArray[np.float64]
    level: NDArray[np.float64]
    """``[bin]``: the noise's planes are multiplied by this."""
    margin: NDArray[np.float64]
    """``[bin]``: a power is a measurement only above this many times its noise."""
    measured: NDArray[np.bool_]
    """``[element]``."""
    subtracted: bool
    known: bool
    """Whether the noise could be found."""
    reach: int
    """The bins on each side that show whether a bin lies within an extended scene."""

    def __post_init__(self) -> None:
        self._signal = self.planes if self.subtracted else self.planes[:4] - self.noise.T.copy()
        self._passes = self._above(self._signal, self.noise_planes)

    def _above(self, power: NDArray[np.float64], noise: NDArray[np.float64]) -> NDArray[np.bool_]:
        return kernels.above_noise(power, noise, self.level, self.margin, self.reach)

    @property
    def hides(self) -> bool:
        return self.subtracted and self.known

    @property
    def noise(self) -> NDArray[np.float64]:
        """``[bin, 4]``: its power."""
        return self.level[:, None] * self.noise_planes[:4]

    @property
    def detected(self) -> NDArray[np.bool_]:
        """``[bin, 4]``: the elements that may be given."""
        if not self.hides:
            return np.broadcast_to(self.measured, (len(self.level), 4))
        return self._passes.T

    @property
    def seen(self) -> NDArray[np.bool_]:
        """``[bin]``: whether any may."""
        return np.logical_or.reduce(self._passes) if self.hides else np.ones(len(self.level), bool)

    @property
    def power(self) -> NDArray[np.float64]:
        """``[bin, 4]``: zero under the noise, and NaN if not measured."""
        return np.where(self.measured, self.planes[:4].T * self.detected, np.nan)

    @property
    def covariance(self) -> NDArray[np.complex128]:
        """``[bin, 4, 4]``, likewise for each element's row and column."""
        return self.as_covariance(self.shown())

    def as_covariance(self, planes: NDArray[np.float64]) -> NDArray[np.complex128]:
        both = self.measured[:, None] & self.measured
        return np.where(both, kernels.to_covariance(planes), complex(np.nan, np.nan))

    def shown(self, basis: NDArray[np.float64] | None = None) -> NDArray[np.float64]:
        """The planes without the components that lie under the noise; ``basis`` changes them."""
        planes = self.planes if basis is None else basis @ self.planes
        if not self.hides:
            return planes
        passes = self._passes if basis is None else self._above(planes, basis @ self.noise_planes)
        return kernels.zero_undetected(planes, passes)

    def extras(self) -> dict[str, NDArray[np.float32]]:
        """Return ``[bin, receive, transmit]`` of the extras ``snr_db`` and ``noise_db``."""
        found = kernels.snr_and_noise(self._signal, self.noise_planes, self.level, self._passes)
        np.log10(found, out=found)
        found *= _TEN
        found = found.reshape(2, -1, 2, 2)
        return {"snr_db": found[0 if self.known else 1], "noise_db": found[1]}
