"""The window across a dwell, taken at each echo's own time.

The echoes of one frame, such as those of its H and V pulses, are measured at different times. Here
each echo samples the same smooth window at its own times. So each Doppler bin holds a target's true
matrix, even where the target lies between bins. :mod:`.transform` applies the weights.

The module also tabulates what the window ``w`` does to a tone at an offset ``f`` from a bin::

    response   H(f) = Σ w·exp(j2πft)           overlap   C(f) = Σ w²·exp(j2πft) / Σ w²

Suppression subtracts the dwell's windowed mean. A tone at ``f`` then keeps ``1 − H(f)²`` of its
amplitude in its own bin, and ``1 − 2·H(f)·C(f) + H(f)²`` of its power over all the bins.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..windows import make_window
from .kernels import FIT_REACH, TABLE_STEPS

LEAST_KEPT = 0.3
"""An echo so slow that suppression leaves less than this share of it is not restored in full.

The chosen limit holds the gain to about 10 dB. More would bring back the fixed echoes' jitter.
"""
_SHAPE_POINTS = 4097  # the window is interpolated from so many points: a chosen, ample number
# A fit near an end of the axis reads this many resolution cells past it: the bins that it takes,
# one cell for its search, and one to spare.
_TABLE_MARGIN_CELLS = FIT_REACH + 2


@dataclass(frozen=True, eq=False)
class Taper:
    """The window for a run of frames, in a Doppler transform that has ``bins``."""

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
        """The number of bins to a resolution cell of velocity."""
        return round(self.bins / self.frames)

    @property
    def noise_gain(self) -> float:
        """The power of white noise in a bin, over its power in a frame."""
        return self.correlation(0)

    @functools.cached_property
    def response(self) -> NDArray[np.float64]:
        """``H``, at offsets of ``1 / TABLE_STEPS`` of a bin. It is real, as times are centred."""
        return self._table(self.weights)

    @functools.cached_property
    def _overlap(self) -> NDArray[np.float64]:
        return self._table(self.weights**2) / self.noise_gain

    def correlation(self, lag: int) -> float:
        """Return the window's autocorrelation ``Σ w[m]·w[m + lag]``, averaged over the echoes."""
        later = self.weights[:, lag:]
        return float((self.weights[:, : later.shape[1]] * later).sum(axis=1).mean())

    def response_at(self, offsets: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return ``H`` at ``offsets`` in bins."""
        return _look_up(self.response, offsets)

    def overlap(self, offsets: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return ``C``: the correlation between the noise in bins that are ``offsets`` apart."""
        return _look_up(self._overlap, offsets)

    def kept(self, tones: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the share of a tone's power, or of its bin's noise, that suppression leaves."""
        lost = self.response_at(tones)
        return 1 - 2 * lost * self.overlap(tones) + lost**2

    def _table(self, weights: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the transform of ``weights[echo, frame]`` on a fine grid, as the echoes' mean."""
        length = self.bins * TABLE_STEPS
        offsets = np.arange((self.bins // 2 + _TABLE_MARGIN_CELLS * self.stride + 2) * TABLE_STEPS)
        spectra = np.fft.fft(weights, length)[:, offsets % length]
        centred = spectra * np.exp(-2j * np.pi * self.times[:, :1] * offsets / length)
        return np.ascontiguousarray(centred.real.mean(axis=0))


def _look_up(table: NDArray[np.float64], offsets: NDArray[np.float64]) -> NDArray[np.float64]:
    """Interpolate a table linearly, at ``offsets`` in bins of either sign."""
    place = np.minimum(np.abs(offsets) * TABLE_STEPS, len(table) - 2)
    index = place.astype(np.int64)
    return np.asarray(table[index] + (table[index + 1] - table[index]) * (place - index))


@functools.lru_cache(maxsize=32)
def make_taper(window: str, delays: tuple[float, ...], frames: int, bins: int) -> Taper:
    """Return the taper. ``delays[echo]`` are in frames, from midway between the first and last."""
    times = np.add.outer(delays, np.arange(frames) - (frames - 1) / 2)
    # The window is as wide as it can be, while every sample beyond the run would have no weight.
    half_width = (frames + 1) / 2 - max(delays)
    shape = make_window(window, _SHAPE_POINTS)
    weights = np.interp(times / half_width, np.linspace(-1, 1, _SHAPE_POINTS), shape, 0, 0)
    return Taper(times, weights / weights.sum(axis=1, keepdims=True), bins)
