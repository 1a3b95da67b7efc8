"""Sums of lagged products along slow time, from which the moments of a fading echo follow."""

from __future__ import annotations

import copy
from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .jit import kernel, step

_CELLS_AT_ONCE = 256  # their sums stay in the first cache over all the frames


class Lags(NamedTuple):
    """Means for each pair ``(a, b, back)``. They are NaN where no frames were that far apart."""

    products: NDArray[np.complex128]
    """``[pair, cell]``: of ``x[frame, a]·conj(x[frame − back, b])``."""
    powers: NDArray[np.float64]
    """``[pair, cell]``: of the two factors' power, over those same frames."""
    frames: int


class LagSums:
    """Takes ``x[frame, series, cell]`` in pieces. The sums do not depend on where those end.

    With ``segment``, each series loses its mean over runs of so many frames: what stands still.
    """

    def __init__(self, pairs: ArrayLike, series: int, cells: int, segment: int = 0) -> None:
        self._pairs = np.array(pairs, np.int64).reshape(-1, 3)
        self._sums = np.zeros((len(self._pairs), 3, cells))
        self._counts = np.zeros(len(self._pairs), np.int64)
        self._past = np.zeros((self._pairs[:, 2].max() + 1, series, 2, cells), np.float32)
        self._run = self._frames = 0
        self._segment = segment
        self._held: list[NDArray[np.complex64]] = []
        self.segments: Counter[int] = Counter()
        """How many runs of each length have lost their mean."""

    def add(self, values: NDArray[np.complex64]) -> None:
        """Frames that follow those before without a gap."""
        if not self._segment:
            self._accumulate(values)
            return
        for frame in values:
            self._held.append(frame.copy())
            if len(self._held) == self._segment:
                self.interrupt()

    def interrupt(self) -> None:
        """The next frame does not follow the last."""
        if (count := len(self._held)) > 1:
            held = np.array(self._held)
            self._accumulate(held - held.mean(axis=0, dtype=np.complex128).astype(np.complex64))
            self.segments[count] += 1
        self._held, self._run = [], 0

    def __add__(self, other: LagSums) -> LagSums:
        """Both, as if the frames of one did not follow those of the other."""
        self.interrupt()
        other.interrupt()
        both = copy.deepcopy(self)
        both._sums += other._sums
        both._counts += other._counts
        both._frames += other._frames
        both.segments += other.segments
        return both

    def means(self) -> Lags:
        self.interrupt()
        scale = 1 / np.where(self._counts > 0, self._counts, np.nan)[:, None]
        products = np.empty(self._sums[:, 0].shape, np.complex128)
        products.real, products.imag = self._sums[:, 0] * scale, self._sums[:, 1] * scale
        return Lags(products, self._sums[:, 2] * (scale / 2), self._frames)

    def _accumulate(self, values: NDArray[np.complex64]) -> None:
        parts = np.ascontiguousarray(values, np.complex64).view(np.float32)
        _add_lags(parts, self._pairs, self._run, self._past, self._sums)
        self._counts += (len(values) - (self._pairs[:, 2] - self._run).clip(0)).clip(0)
        self._run += len(values)
        self._frames += len(values)


@step
def _add_pair(
    x: NDArray[np.float32], y: NDArray[np.float32], first: int, last: int, sums: NDArray[np.float64]
) -> None:
    xr, xi, yr, yi = x[0, first:last], x[1, first:last], y[0, first:last], y[1, first:last]
    real, imag, power = sums[0, first:last], sums[1, first:last], sums[2, first:last]
    for n in range(xr.size):
        a, b, c, d = np.float64(xr[n]), np.float64(xi[n]), np.float64(yr[n]), np.float64(yi[n])
        real[n] += a * c + b * d
        imag[n] += b * c - a * d
        power[n] += a * a + b * b + c * c + d * d


@kernel
def _add_lags(
    parts: NDArray[np.float32],
    pairs: NDArray[np.int64],
    run: int,
    past: NDArray[np.float32],
    sums: NDArray[np.float64],
) -> None:
    """``past[slot, series, (real, imaginary), cell]`` is a ring, of which ``run`` were filled."""
    slots, cells = past.shape[0], past.shape[3]
    for first in range(0, cells, _CELLS_AT_ONCE):
        last = min(first + _CELLS_AT_ONCE, cells)
        for frame in range(parts.shape[0]):
            now = past[(run + frame) % slots]
            for series in range(parts.shape[1]):
                line = parts[frame, series, 2 * first : 2 * last]
                real, imag = now[series, 0, first:last], now[series, 1, first:last]
                for n in range(real.size):
                    real[n], imag[n] = line[2 * n], line[2 * n + 1]
            for pair in range(pairs.shape[0]):
                a, b, back = pairs[pair, 0], pairs[pair, 1], pairs[pair, 2]
                if back <= run + frame:
                    then = past[(run + frame - back) % slots]
                    _add_pair(now[a], then[b], first, last, sums[pair])
