"""Sums of lagged products along slow time, from which the moments of a fading echo follow.

The product ``weather`` adds its frames here, as ``x[frame, series, cell]``. A *series* is one
element of a switched radar, or one sweep of a polarizer's period. For each pair ``(a, b, lag)``
that is asked for, the module sums, over the frames ``m`` that have no gap before them within the
lag::

    product = x[m, a]·conj(x[m − lag, b])        power = (|x[m, a]|² + |x[m − lag, b]|²) / 2

Their ratio is a correlation coefficient. The means go on to :mod:`.pulse_pair` or
:mod:`.polarizer_moments`.
"""

from __future__ import annotations

import copy
from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..kernels.jit import kernel, subroutine

Floats = NDArray[np.float32]
Complexes = NDArray[np.complex64]

# The kernel works on tiles of this many cells and frames. The sizes are chosen so that a tile stays
# in cache, and so that its sums lose little in single precision before they join the totals.
_CELLS = 256
_FRAMES = 32


class Lags(NamedTuple):
    """The means for each pair ``(a, b, lag)``. They are NaN where no frames were that far apart."""

    products: NDArray[np.complex128]
    """``[pair, cell]``: the mean of ``x[frame, a]·conj(x[frame − lag, b])``."""
    powers: NDArray[np.float64]
    """``[pair, cell]``: the mean power of the two factors, over those same frames."""
    frames: int
    """The number of frames that were summed."""


class LagSums:
    """Sums ``x[frame, series, cell]``, which comes in pieces. The same pieces give the same bits.

    ``pairs`` lists the ``(a, b, lag)``, with lags of at most 32. If ``segment`` is not zero, fixed
    echoes are suppressed: each series loses its mean over each segment of so many frames.
    """

    def __init__(self, pairs: ArrayLike, series: int, cells: int, segment: int = 0) -> None:
        self._pairs = np.array(pairs, np.int64).reshape(-1, 3)
        self._sums = np.zeros((len(self._pairs), 3, cells))
        self._counts = np.zeros(len(self._pairs), np.int64)
        self._past = np.zeros((self._pairs[:, 2].max(), series, cells), np.complex64)
        self._unbroken_frames = self._frames = 0
        self._segment = segment
        self._open_segment: list[NDArray[np.complex64]] = []
        self.segments: Counter[int] = Counter()
        """How many segments of each length have lost their mean."""

    def add(self, values: NDArray[np.complex64]) -> None:
        """Add frames that follow the earlier ones without a gap."""
        if not self._segment:
            self._accumulate(values)
            return
        for frame in values:
            self._open_segment.append(frame.copy())
            if len(self._open_segment) == self._segment:
                self.interrupt()

    def interrupt(self) -> None:
        """Close the open segment and start again, as the next frame does not follow the last."""
        if (count := len(self._open_segment)) > 1:
            held = np.array(self._open_segment)
            self._accumulate(held - held.mean(axis=0, dtype=np.complex128).astype(np.complex64))
            self.segments[count] += 1
        self._open_segment, self._unbroken_frames = [], 0
        self._past[...] = 0

    def __add__(self, other: LagSums) -> LagSums:
        """Return the sums of both, with a gap between the frames of one and those of the other."""
        self.interrupt()
        other.interrupt()
        both = copy.deepcopy(self)
        both._sums += other._sums
        both._counts += other._counts
        both._frames += other._frames
        both.segments += other.segments
        return both

    def means(self) -> Lags:
        """Close the open segment, and return the means so far."""
        self.interrupt()
        scale = 1 / np.where(self._counts > 0, self._counts, np.nan)[:, None]
        products = np.empty(self._sums[:, 0].shape, np.complex128)
        products.real, products.imag = self._sums[:, 0] * scale, self._sums[:, 1] * scale
        return Lags(products, self._sums[:, 2] * (scale / 2), self._frames)

    def _accumulate(self, values: NDArray[np.complex64]) -> None:
        frames = np.ascontiguousarray(values, np.complex64)
        _add_lags(frames, self._pairs, self._unbroken_frames, self._past, self._sums)
        reach = len(self._past)
        if reach:
            self._past = np.concatenate([self._past, frames[-reach:]])[-reach:]
        without_partner = (self._pairs[:, 2] - self._unbroken_frames).clip(0)
        self._counts += (len(values) - without_partner).clip(0)
        self._unbroken_frames += len(values)
        self._frames += len(values)


@subroutine
def _to_tile_row(line: Complexes, before: Floats, out: Floats) -> None:
    """Write one frame as a row of real parts, imaginary parts, and the running sum of its power.

    The power of any stretch of frames is then the difference between two rows.
    """
    for n in range(line.size):
        a, b = line[n].real, line[n].imag
        out[n], out[_CELLS + n] = a, b
        out[2 * _CELLS + n] = before[2 * _CELLS + n] + (a * a + b * b)


@subroutine
def _sum_products(x: Floats, y: Floats, lag: int, start: int, stop: int, partial: Floats) -> None:
    """Sum ``x[row]·conj(y[row − lag])`` over the rows ``start:stop`` into ``partial``."""
    for n in range(2 * _CELLS):
        partial[n] = 0
    end_of_fours = stop - (stop - start) % 4
    for row in range(
        start, end_of_fours, 4
    ):  # four at a time, which spares loads and stores of the sums
        for n in range(_CELLS):
            i, real, imag = _CELLS + n, partial[n], partial[_CELLS + n]
            for k in range(4):
                now, then = np.uint64(row + k), np.uint64(row + k - lag)
                real += x[now, n] * y[then, n] + x[now, i] * y[then, i]
                imag += x[now, i] * y[then, n] - x[now, n] * y[then, i]
            partial[n], partial[i] = real, imag
    for row in range(end_of_fours, stop):
        u, v = x[row], y[row - lag]
        for n in range(_CELLS):
            partial[n] += u[n] * v[n] + u[_CELLS + n] * v[_CELLS + n]
            partial[_CELLS + n] += u[_CELLS + n] * v[n] - u[n] * v[_CELLS + n]


@subroutine
def _add_tile(
    frames: Complexes,
    first: int,
    pairs: NDArray[np.int64],
    unbroken: int,
    past: Complexes,
    planes: Floats,
    partial: Floats,
    sums: NDArray[np.float64],
) -> None:
    """Add to ``sums[pair, (real, imaginary, power), cell]``, for one tile of cells from ``first``.

    ``planes[series]`` is scratch space, for a row of zeros, the ``past`` and the ``frames``.
    """
    reach, last = past.shape[0], min(first + _CELLS, sums.shape[2])
    stop = 1 + reach + frames.shape[0]
    for row in range(1, stop):
        frame = past[row - 1] if row <= reach else frames[row - 1 - reach]
        for series in range(frames.shape[1]):
            _to_tile_row(frame[series, first:last], planes[series, row - 1], planes[series, row])
    for pair in range(pairs.shape[0]):
        a, b, lag = pairs[pair, 0], pairs[pair, 1], pairs[pair, 2]
        start = 1 + reach + max(lag - unbroken, 0)
        if start >= stop:
            continue
        real, imag = sums[pair, 0, first:last], sums[pair, 1, first:last]
        x_end, x_start = planes[a, stop - 1, 2 * _CELLS :], planes[a, start - 1, 2 * _CELLS :]
        if a == b and lag == 0:
            for n in range(real.size):
                real[n] += x_end[n] - x_start[n]
        else:
            _sum_products(planes[a], planes[b], lag, start, stop, partial)
            for n in range(real.size):
                real[n] += partial[n]
                imag[n] += partial[_CELLS + n]
        y_end = planes[b, stop - 1 - lag, 2 * _CELLS :]
        y_start, power = planes[b, start - 1 - lag, 2 * _CELLS :], sums[pair, 2, first:last]
        for n in range(power.size):
            power[n] += (x_end[n] - x_start[n]) + (y_end[n] - y_start[n])


@kernel
def _add_lags(
    frames: Complexes,
    pairs: NDArray[np.int64],
    unbroken: int,
    past: Complexes,
    sums: NDArray[np.float64],
) -> None:
    """Add ``frames`` to ``sums``. Of the ``past`` frames, only the last ``unbroken`` count."""
    reach = past.shape[0]
    rows = 1 + reach + min(frames.shape[0], _FRAMES)
    planes = np.zeros((frames.shape[1], rows, 3 * _CELLS), np.float32)
    partial = np.empty(2 * _CELLS, np.float32)
    for start in range(0, frames.shape[0], _FRAMES):
        tile, before = frames[start : start + _FRAMES], frames[start - reach : start]
        for first in range(0, sums.shape[2], _CELLS):
            _add_tile(
                tile,
                first,
                pairs,
                unbroken + start,
                before if start else past,
                planes,
                partial,
                sums,
            )
