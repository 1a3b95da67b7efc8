"""Sums of lagged products along slow time, from which the moments of a fading echo follow."""

from __future__ import annotations

import copy
from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .jit import kernel, step

Floats = NDArray[np.float32]
Complexes = NDArray[np.complex64]

_CELLS = 128  # at once, so that some frames of them stay in the first cache
_FRAMES = 16  # summed in single precision, before they join the rest


class Lags(NamedTuple):
    """Means for each pair ``(a, b, back)``. They are NaN where no frames were that far apart."""

    products: NDArray[np.complex128]
    """``[pair, cell]``: of ``x[frame, a]·conj(x[frame − back, b])``."""
    powers: NDArray[np.float64]
    """``[pair, cell]``: of the two factors' power, over those same frames."""
    frames: int


class LagSums:
    """Takes ``x[frame, series, cell]`` in pieces. The same pieces give the same bits.

    With ``segment``, each series loses its mean over runs of so many frames: what stands still.
    """

    def __init__(self, pairs: ArrayLike, series: int, cells: int, segment: int = 0) -> None:
        self._pairs = np.array(pairs, np.int64).reshape(-1, 3)
        self._sums = np.zeros((len(self._pairs), 3, cells))
        self._counts = np.zeros(len(self._pairs), np.int64)
        held = (series, self._pairs[:, 2].max(), 3 * _CELLS)
        self._past = np.zeros((-(-cells // _CELLS), *held), np.float32)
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
        frames = np.ascontiguousarray(values, np.complex64)
        _add_lags(frames, self._pairs, self._run, self._past, self._sums)
        self._counts += (len(values) - (self._pairs[:, 2] - self._run).clip(0)).clip(0)
        self._run += len(values)
        self._frames += len(values)


@step
def _spread(line: Complexes, real: Floats, imag: Floats, power: Floats) -> None:
    for n in range(line.size):
        a, b = line[n].real, line[n].imag
        real[n], imag[n], power[n] = a, b, a * a + b * b


@step
def _add_pair(
    planes: Floats, a: int, b: int, back: int, start: int, stop: int, partial: Floats
) -> None:
    """Sum the frames ``start:stop`` of ``planes[series, frame, 3 × cell]`` into ``partial``."""
    for n in range(3 * _CELLS):
        partial[n] = 0
    # Two frames at a time halve the loads and stores of the sums. Past the last lie zeros.
    for frame in range(start, stop, 2):
        x, y, u = planes[a, frame], planes[b, frame - back], planes[a, frame + 1]
        v = planes[b, frame + 1 - back if frame + 1 < stop else frame + 1]
        for n in range(_CELLS):
            i, p = _CELLS + n, 2 * _CELLS + n
            partial[n] += x[n] * y[n] + x[i] * y[i] + (u[n] * v[n] + u[i] * v[i])
            partial[i] += x[i] * y[n] - x[n] * y[i] + (u[i] * v[n] - u[n] * v[i])
            partial[p] += x[p] + y[p] + (u[p] + v[p])


@step
def _add_block(
    frames: Complexes,
    first: int,
    pairs: NDArray[np.int64],
    run: int,
    past: Floats,
    planes: Floats,
    partial: Floats,
    sums: NDArray[np.float64],
) -> None:
    """One block of cells, from ``first``. Each series' frames follow its ``past`` in ``planes``."""
    reach, last = past.shape[1], min(first + _CELLS, sums.shape[2])
    stop = reach + frames.shape[0]
    for series in range(frames.shape[1]):
        for slot in range(reach):
            _copy(past[series, slot], planes[series, slot])
        for frame in range(frames.shape[0]):
            out = planes[series, reach + frame]
            _spread(frames[frame, series, first:last], out, out[_CELLS:], out[2 * _CELLS :])
        for n in range(3 * _CELLS):
            planes[series, stop, n] = 0
        for slot in range(reach):
            _copy(planes[series, stop - reach + slot], past[series, slot])
    for pair in range(pairs.shape[0]):
        a, b, back = pairs[pair, 0], pairs[pair, 1], pairs[pair, 2]
        _add_pair(planes, a, b, back, reach + max(back - run, 0), stop, partial)
        for plane in range(3):
            total, more = sums[pair, plane, first:last], partial[plane * _CELLS :]
            for n in range(total.size):
                total[n] += more[n]


@step
def _copy(source: Floats, target: Floats) -> None:
    for n in range(source.size):
        target[n] = source[n]


@kernel
def _add_lags(
    frames: Complexes, pairs: NDArray[np.int64], run: int, past: Floats, sums: NDArray[np.float64]
) -> None:
    """``past[block, series, slot]`` holds the last frames, of which ``run`` or fewer count."""
    slots = past.shape[2] + min(frames.shape[0], _FRAMES) + 1
    planes = np.zeros((frames.shape[1], slots, 3 * _CELLS), np.float32)
    partial = np.empty(3 * _CELLS, np.float32)
    for start in range(0, frames.shape[0], _FRAMES):
        some = frames[start : start + _FRAMES]
        for block in range(past.shape[0]):
            _add_block(some, block * _CELLS, pairs, run + start, past[block], planes, partial, sums)
