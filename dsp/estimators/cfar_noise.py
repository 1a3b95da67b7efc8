"""The noise that targets are judged against: its polarization, its level, and the threshold."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..errors import RadarInputError

_MOST_SAMPLES = 2048
_ROUNDS = 6
_LEAST_SHARE = 1e-6  # of the strongest direction; under ten times this there is no noise
_WINDOW_VALUES = 256
_WINDOW_CELLS = (16, 64)
_PEAK_CELLS = 2.8  # that one peak lifts above the median
_PEAK_SHARE = 0.85  # of the cells that pass a threshold; the others lie beside a higher one
_LAGS = np.arange(-3, 4)


@dataclass(frozen=True, eq=False)
class CfarNoise:
    """Of ``values[row, output, cell]``, in which targets are the exception."""

    whitening: NDArray[np.complex128]
    """Makes the outputs independent, with the same noise in each."""
    rank: int
    """How many of those have noise."""
    share: float
    """The noise in all the outputs as they came, over :attr:`level`."""
    level: NDArray[np.float64]
    """``[cell]``: the power in each whitened output."""
    looks: float
    """:attr:`level` is as steady as the mean of this many independent powers."""
    crowding: float
    """How far a peak raises the level that it is judged against."""

    def power(self, values: NDArray[Any]) -> NDArray[Any]:
        """``[..., cell]``: the whitened power of ``values[..., output, cell]``."""
        return _power(self.whitening, values)

    def threshold(self, rate: float) -> float:
        """The multiple of :attr:`level` that the peaks of whitened noise pass at this ``rate``."""
        return threshold(rate / _PEAK_SHARE, self.rank, self.looks) / self.crowding


def measure_noise(
    values: NDArray[Any], row_overlap: NDArray[np.float64], window: NDArray[np.float64]
) -> CfarNoise:
    """``row_overlap[lag]`` correlates the rows' noise, and ``window`` that of the cells."""
    rows, _, cells = values.shape
    across = np.append(row_overlap, np.zeros(4))[np.abs(_LAGS)] ** 2
    across *= np.maximum(1 - np.abs(_LAGS) / rows, 0)
    along = np.abs(np.fft.fft(window**2).take(_LAGS, mode="wrap") / np.sum(window**2)) ** 2
    alike = np.minimum(np.outer(across, along), 1)

    skip = -(-rows * cells // _MOST_SAMPLES)
    samples = values[:, :, ::skip].transpose(1, 0, 2).reshape(values.shape[1], -1)
    whitening, rank, share = _whiten(samples.astype(np.complex128))
    independent = samples.shape[1] / alike[:, _LAGS % skip == 0].sum()

    width = min(cells, int(np.clip(_WINDOW_VALUES // rows, *_WINDOW_CELLS)))
    hop = max(width // 4, 1)
    starts = np.unique(np.append(np.arange(0, cells - width, hop), cells - width))
    spans = sliding_window_view(_power(whitening, values).T, width, axis=0)[starts]
    medians = np.median(spans.reshape(len(starts), -1), axis=1)
    nearest = np.searchsorted((starts[1:] + starts[:-1] + width) / 2, np.arange(cells), "right")
    median, density = _middle(rank)
    # The variances of the logarithms of a median, and of a power along an estimated axis.
    variance = (2 / np.pi * np.arcsin(alike)).sum() / (4 * rows * width * (density * median) ** 2)
    variance += (1 - 1 / rank) / independent * 0.75
    level = np.maximum(medians[nearest] / median, 1e-30, dtype=np.float64)
    crowding = 1 + _PEAK_CELLS / 2 / (rows * width * density * median)
    return CfarNoise(whitening, rank, share, level, float(1 / variance), crowding)


@functools.lru_cache(maxsize=64)
def threshold(rate: float, rank: int, looks: float) -> float:
    """The ratio that a sum of ``rank`` powers passes at ``rate``, to a level from ``looks``."""
    from scipy import special  # slow to import, and most processing never needs it

    left = special.betaincinv(looks, rank, rate)
    return float((1 - left) / left * special.gammaincinv(looks, 0.5))


@functools.cache
def _middle(rank: int) -> tuple[float, float]:
    """The median of a sum of ``rank`` unit powers, and the density there."""
    from scipy import special

    median = float(special.gammaincinv(rank, 0.5))
    return median, median ** (rank - 1) * math.exp(-median) / math.factorial(rank - 1)


def _power(whitening: NDArray[np.complex128], values: NDArray[Any]) -> NDArray[Any]:
    white = whitening.astype(values.dtype) @ values
    return np.asarray((white.real**2 + white.imag**2).sum(axis=-2))


def _whiten(samples: NDArray[np.complex128]) -> tuple[NDArray[np.complex128], int, float]:
    """Tyler's estimate, in which a strong sample counts no more than a weak one."""
    outputs, power = len(samples), np.abs(samples) ** 2
    typical = np.median(power, axis=1)
    typical = np.maximum(typical, 1e-12 * typical.max()) if typical.any() else np.ones(outputs)
    whitening, rank = np.diag(typical**-0.5).astype(np.complex128), outputs
    balance = whitening
    samples = balance @ samples[:, power.any(axis=0)]
    if outputs > 1 and samples.size:
        if not np.isfinite(samples).all():
            raise RadarInputError(
                "the corrected echoes are too large for single precision: "
                "scale the correction or the samples down"
            )
        inner = np.eye(outputs, dtype=np.complex128)
        for _ in range(_ROUNDS):
            shape = (samples / _power(inner, samples)) @ samples.conj().T
            sizes, axes = np.linalg.eigh(shape)
            sizes = np.maximum(sizes / sizes[-1], _LEAST_SHARE)
            inner = axes.conj().T / np.sqrt(sizes)[:, None]
        whitening, rank = inner @ balance, int(np.count_nonzero(sizes > 10 * _LEAST_SHARE))
    return whitening, rank, float(np.sum(np.abs(np.linalg.inv(whitening)) ** 2))
