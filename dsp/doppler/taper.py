"""The window across a dwell, taken at each echo's own time.

Every element then samples the same smooth window. So each Doppler bin holds a target's true
matrix, even where the target lies between bins.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..windows import make_window
from .kernels import TABLE_STEPS

LEAST_KEPT = 0.3
"""An echo so slow that suppression leaves less than this share of it is not restored in full."""
_SHAPE_POINTS = 4097


@dataclass(frozen=True, eq=False)
class Taper:
    """For a run of frames in a transform of ``bins``."""

    times: NDArray[np.float64]
    """``[echo, frame]``, in frames from the middle of the run."""
    weights: NDArray[np.float64]
    """``[echo, frame]``. Each row sums to one."""
    bins: int

    @property
    def frames(self) -> int:
        return int(self.weights.shape[1])

    @property
    def stride(self) -> int:
        """The bins in one resolution cell."""
        return round(self.bins / self.frames)

    @property
    def noise_gain(self) -> float:
        """The power of white noise in a bin, over its power in a frame."""
        return self.correlation(0)

    @functools.cached_property
    def response(self) -> NDArray[np.float64]:
        """What a bin makes of a unit tone, at offsets of ``1 / TABLE_STEPS`` of a bin."""
        return self._table(self.weights)

    @functools.cached_property
    def _overlap(self) -> NDArray[np.float64]:
        return self._table(self.weights**2) / self.noise_gain

    def correlation(self, lag: int) -> float:
        """``Σ w[m]·w[m + lag]``."""
        later = self.weights[:, lag:]
        return float((self.weights[:, : later.shape[1]] * later).sum(axis=1).mean())

    def leak(self, offsets: NDArray[np.float64]) -> NDArray[np.float64]:
        """The :attr:`response` at ``offsets``, in bins."""
        return _look_up(self.response, offsets)

    def overlap(self, offsets: NDArray[np.float64]) -> NDArray[np.float64]:
        """The correlation between the noise in bins that are ``offsets`` apart."""
        return _look_up(self._overlap, offsets)

    def kept(self, tones: NDArray[np.float64]) -> NDArray[np.float64]:
        """The share of a tone's power, or of the noise in its bin, that suppression leaves."""
        lost = self.leak(tones)
        return 1 - 2 * lost * self.overlap(tones) + lost**2

    def _table(self, weights: NDArray[np.float64]) -> NDArray[np.float64]:
        length = self.bins * TABLE_STEPS
        # As far as a fit near the axis's end can reach.
        steps = np.arange((self.bins // 2 + 4 * self.stride + 2) * TABLE_STEPS)
        spectra = np.fft.fft(weights, length)[:, steps % length]
        centred = spectra * np.exp(-2j * np.pi * self.times[:, :1] * steps / length)
        return np.ascontiguousarray(centred.real.mean(axis=0))


def _look_up(table: NDArray[np.float64], offsets: NDArray[np.float64]) -> NDArray[np.float64]:
    place = np.minimum(np.abs(offsets) * TABLE_STEPS, len(table) - 2)
    index = place.astype(np.int64)
    return np.asarray(table[index] + (table[index + 1] - table[index]) * (place - index))


@functools.lru_cache(maxsize=32)
def make_taper(window: str, delays: tuple[float, ...], frames: int, bins: int) -> Taper:
    """``delays[echo]`` are in frames, from midway between the first echo and the last."""
    times = np.add.outer(delays, np.arange(frames) - (frames - 1) / 2)
    # As wide as it can be while every sample beyond the run would have no weight.
    half = (frames + 1) / 2 - max(delays)
    shape = make_window(window, _SHAPE_POINTS)
    weights = np.interp(times / half, np.linspace(-1, 1, _SHAPE_POINTS), shape, 0, 0)
    return Taper(times, weights / weights.sum(axis=1, keepdims=True), bins)
