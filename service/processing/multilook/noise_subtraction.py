"""A row's mean covariance in bins of range, with the noise floor taken out.

A multilook product merges its cells into :class:`RangeBins`, and subtracts the noise's covariance.
:class:`SignalLevels` then decides which powers stand far enough above the noise to count as
measured. It gives the others as zero, so that a product does not show noise as if it were signal.

A covariance is stored as 16 *planes* of real numbers, as in :mod:`sinclair.dsp.estimators.moments`.
The first four planes are the powers of hh, hv, vh and vv.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp.estimators import moments as kernels
from ...core.result import Axis

# NumPy's natural logarithm is vectorised on more processors than its log10. This factor turns it
# into dB, and is in single precision like the array that it scales.
_DB_PER_LOG = np.float32(10 / np.log(10))


class RangeBins:
    """Neighbouring cells at ``places``, merged ``size`` at a time. The last bin may have fewer."""

    def __init__(self, places: NDArray[Any], size: int) -> None:
        self.size = size
        self._starts = np.arange(0, len(places), min(size, len(places)))
        self.counts = np.diff(self._starts, append=len(places))
        """``[bin]``: the number of cells in each bin."""
        self.centres = self.mean(places)

    def mean(self, values: NDArray[Any], axis: int = 0) -> NDArray[Any]:
        """Return the mean of ``values`` over each bin's cells, which lie along ``axis``."""
        if len(self._starts) == values.shape[axis]:
            return values
        counts = self.counts.reshape(-1, *[1] * (values.ndim - axis - 1))
        return np.asarray(np.add.reduceat(values, self._starts, axis) / counts)

    @property
    def axes(self) -> dict[str, Axis]:
        return {"range_m": Axis(self.centres, "m")}


@dataclass(eq=False)
class SignalLevels:
    """The mean covariance and the noise in each bin, and which powers stand above that noise."""

    planes: NDArray[np.float64]
    """``[plane, bin]``: the covariance, less the noise if ``subtracted``, with nothing hidden."""
    noise_planes: NDArray[np.float64]
    """``[plane]``: the covariance of the noise where ``level`` is 1."""
    level: NDArray[np.float64]
    """``[bin]``: the factor on ``noise_planes`` that gives each bin's noise."""
    margin: NDArray[np.float64]
    """``[bin]``: a signal counts as measured only above this many times its noise."""
    measured: NDArray[np.bool_]
    """``[element]``: the elements that the radar gives."""
    subtracted: bool
    """Whether the noise has been taken out of ``planes``."""
    noise_known: bool
    """Whether the noise could be found. If not, it is given as zero."""
    reach: int
    """The bins on each side that show whether a bin lies within an extended scene.

    Within such a scene a signal need only pass the noise itself, or fading would hide weak cells.
    """

    def __post_init__(self) -> None:
        self.signal = self.planes[:4] if self.subtracted else self.planes[:4] - self.noise.T.copy()
        """``[element, bin]``: the power less the noise."""
        self.detected = self._above_noise(self.signal, self.noise_planes)
        """``[element, bin]``: whether that power counts as measured."""

    def _above_noise(
        self, power: NDArray[np.float64], noise: NDArray[np.float64]
    ) -> NDArray[np.bool_]:
        """Return ``[element, bin]``: which of the four powers count as measured."""
        return kernels.above_noise(power, noise, self.level, self.margin, self.reach)

    @property
    def hides_undetected(self) -> bool:
        """Whether a power that lies under the noise is given as zero."""
        return self.subtracted and self.noise_known

    @property
    def noise(self) -> NDArray[np.float64]:
        """``[bin, element]``: the power of the noise."""
        return self.level[:, None] * self.noise_planes[:4]

    @property
    def has_signal(self) -> NDArray[np.bool_]:
        """``[bin]``: whether any element of the bin may be shown."""
        hides = self.hides_undetected
        return np.logical_or.reduce(self.detected) if hides else np.ones(len(self.level), bool)

    @property
    def covariance(self) -> NDArray[np.complex128]:
        """``[bin, 4, 4]``, with zeros in the row and column of an element under the noise."""
        return self.as_covariance(self.detected_planes())

    def as_covariance(self, planes: NDArray[np.float64]) -> NDArray[np.complex128]:
        """Return planes as ``[bin, 4, 4]``, with NaN wherever an element is not measured."""
        both = self.measured[:, None] & self.measured
        return np.where(both, kernels.to_covariance(planes), complex(np.nan, np.nan))

    def detected_planes(self, basis: NDArray[np.float64] | None = None) -> NDArray[np.float64]:
        """Return ``[plane, bin]``, with zeros for the components that lie under the noise.

        ``basis[plane, plane]`` first changes the covariance to other components, such as Pauli's.
        """
        planes = self.planes if basis is None else basis @ self.planes
        if not self.hides_undetected:
            return planes
        if basis is None:
            return kernels.zero_undetected(planes, self.detected)
        return kernels.zero_undetected(planes, self._above_noise(planes, basis @ self.noise_planes))

    def extras(self) -> dict[str, NDArray[np.float32]]:
        """Return ``[bin, receive, transmit]`` of the extras ``snr_db`` and ``noise_db``."""
        found = kernels.snr_and_noise(self.signal, self.noise_planes, self.level, self.detected)
        np.log(found, out=found)
        found *= _DB_PER_LOG
        found = found.reshape(2, -1, 2, 2)
        # Noise that is not known is NaN throughout, and so serves as the unknown SNR too.
        return {"snr_db": found[0 if self.noise_known else 1], "noise_db": found[1]}
