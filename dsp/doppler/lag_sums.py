"""Sums of lagged products along slow time, from which the moments of a fading echo follow."""

from __future__ import annotations

import copy
from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..kernels.jit import kernel, subroutine

Floats = NDArray[np.float32]
Complexes = NDArray[np.complex64]

_CELLS = 256  # at once, so that some frames of them stay in the cache
_FRAMES = 32  # summed in single precision, before they join the rest


class Lags(NamedTuple):
    """Means for each pair ``(a, b, back)``. They are NaN where no frames were that far apart."""

    products: NDArray[np.complex128]
    """``[pair, cell]``: of ``x[frame, a]·conj(x[frame − back, b])``."""
    powers: NDArray[np.float64]
    """``[pair, cell]``: of the two factors' power, over those same frames."""
    frames: int


class LagSums:
    """Takes ``x[frame, series, cell]`` in pieces. The same pieces give the same bits.

    ``back`` is at most 32.
    With ``segment``, each series loses its mean over runs of so many frames: what stands still.
    """

    def __init__(self, pairs: ArrayLike, series: int, cells: int, segment: int = 0) -> None:
        self._pairs = np.array(pairs, np.int64).reshape(-1, 3)
        self._sums = np.zeros((len(self._pairs), 3, cells))
        self._counts = np.zeros(len(self._pairs), np.int64)
        self._past = np.zeros((self._pairs[:, 2].max(), series, cells), np.complex64)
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
        self._past[...] = 0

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
        frames = np.ascontiguousarray(values, np.complex64)
        _add_lags(frames, self._pairs, self._run, self._past, self._sums)
        reach = len(self._past)
        if reach:
            self._past = np.concatenate([self._past, frames[-reach:]])[-reach:]
        self._counts += (len(values) - (self._pairs[:, 2] - self._run).clip(0)).clip(0)
        self._run += len(values)
        self._frames += len(values)


@subroutine
def _spread(line: Complexes, before: Floats, out: Floats) -> None:
    """To a row of real parts, imaginary parts, and the power of all the frames up to this one."""
    for n in range(line.size):
        a, b = line[n].real, line[n].imag
        out[n], out[_CELLS + n] = a, b
        out[2 * _CELLS + n] = before[2 * _CELLS + n] + (a * a + b * b)


@subroutine
def _multiply(x: Floats, y: Floats, back: int, start: int, stop: int, partial: Floats) -> None:
    """Sum ``x[row]·conj(y[row − back])`` over the rows ``start:stop`` into ``partial``."""
    for n in range(2 * _CELLS):
        partial[n] = 0
    whole = stop - (stop - start) % 4
    for row in range(start, whole, 4):  # four at a time, which spares loads and stores of the sums
        for n in range(_CELLS):
            i, real, imag = _CELLS + n, partial[n], partial[_CELLS + n]
            for k in range(4):
                now, then = np.uint64(row + k), np.uint64(row + k - back)
                real += x[now, n] * y[then, n] + x[now, i] * y[then, i]
                imag += x[now, i] * y[then, n] - x[now, n] * y[then, i]
            partial[n], partial[i] = real, imag
    for row in range(whole, stop):
        u, v = x[row], y[row - back]
        for n in range(_CELLS):
            partial[n] += u[n] * v[n] + u[_CELLS + n] * v[_CELLS + n]
            partial[_CELLS + n] += u[_CELLS + n] * v[n] - u[n] * v[_CELLS + n]


@subroutine
def _add_block(
    frames: Complexes,
    first: int,
    pairs: NDArray[np.int64],
    run: int,
    past: Complexes,
    planes: Floats,
    partial: Floats,
    sums: NDArray[np.float64],
) -> None:
    """The cells from ``first``. ``planes[series]`` has a row of zeros, the past, and the frames."""
    reach, last = past.shape[0], min(first + _CELLS, sums.shape[2])
    stop = 1 + reach + frames.shape[0]
    for row in range(1, stop):
        frame = past[row - 1] if row <= reach else frames[row - 1 - reach]
        for series in range(frames.shape[1]):
            _spread(frame[series, first:last], planes[series, row - 1], planes[series, row])
    for pair in range(pairs.shape[0]):
        a, b, back = pairs[pair, 0], pairs[pair, 1], pairs[pair, 2]
        start = 1 + reach + max(back - run, 0)
        if start >= stop:
            continue
        real, imag = sums[pair, 0, first:last], sums[pair, 1, first:last]
        x_end, x_start = planes[a, stop - 1, 2 * _CELLS :], planes[a, start - 1, 2 * _CELLS :]
        if a == b and back == 0:
            for n in range(real.size):
                real[n] += x_end[n] - x_start[n]
        else:
            _multiply(planes[a], planes[b], back, start, stop, partial)
            for n in range(real.size):
                real[n] += partial[n]
                imag[n] += partial[_CELLS + n]
        y_end = planes[b, stop - 1 - back, 2 * _CELLS :]
        y_start, power = planes[b, start - 1 - back, 2 * _CELLS :], sums[pair, 2, first:last]
        for n in range(power.size):
            power[n] += (x_end[n] - x_start[n]) + (y_end[n] - y_start[n])


@kernel
def _add_lags(
    frames: Complexes,
    pairs: NDArray[np.int64],
    run: int,
    past: Complexes,
    sums: NDArray[np.float64],
) -> None:
    """``past`` holds the frames before, of which the last ``run`` or fewer count."""
    reach = past.shape[0]
    rows = 1 + reach + min(frames.shape[0], _FRAMES)
    planes = np.zeros((frames.shape[1], rows, 3 * _CELLS), np.float32)
    partial = np.empty(2 * _CELLS, np.float32)
    for start in range(0, frames.shape[0], _FRAMES):
        some, before = frames[start : start + _FRAMES], frames[start - reach : start]
        for first in range(0, sums.shape[2], _CELLS):
            _add_block(
                some, first, pairs, run + start, before if start else past, planes, partial, sums
            )
