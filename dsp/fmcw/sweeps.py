"""Raw frames to *sequences*: for each unknown of the matrix, its echo against frequency.

The polarizer fit and the range transform are both linear, so they commute. Fitting first leaves
three sequences to transform, however many sweeps there were.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import ELEMENTS, kernel_samples, sample_limits
from ..results import Quality
from . import kernels
from .radar import FmcwRadar

_LARGEST = 1e30  # single-precision sums of larger samples could overflow


class Sweeps:
    """Reads the sweeps of one radar, whatever their type and direction."""

    def __init__(self, radar: FmcwRadar) -> None:
        self._radar = radar
        self._falling = radar.falling
        self.rows: NDArray[np.int64]
        """The sweeps that hold echoes."""
        self.fit: NDArray[np.complex128]
        """``[unknown, sweep]``: the weights that give the sequences."""
        self.elements: NDArray[np.float64]
        """``[4, unknown]``: which unknown each element of ``vec Z`` is."""
        if radar.polarizer is not None:
            self.rows = np.arange(radar.frame_shape[0])
            design = radar.polarizer.design_matrix(radar.frame_duration_s)
            self.fit = np.asarray(np.linalg.pinv(design), np.complex128)
            self.elements = np.eye(3)[[0, 1, 1, 2]]
            self._lay_out_passes()
        else:
            channels = radar.channels or ()
            self.rows = np.flatnonzero([name in ELEMENTS for name in channels])
            self.fit = np.eye(len(channels), dtype=np.complex128)[self.rows]
            self.elements = np.eye(4)[:, [ELEMENTS.index(channels[row]) for row in self.rows]]

    def read(
        self, block: NDArray[Any], rows: NDArray[np.int64], flags: NDArray[np.uint8]
    ) -> NDArray[Any]:
        """``block`` centred on zero, in a type that kernels take. Adds to ``flags`` for ``rows``."""
        low, high, zero = sample_limits(block.dtype, self._radar.full_scale)
        centred = block
        if zero:
            wide = np.float32 if block.dtype.itemsize <= 2 else np.float64
            centred = np.subtract(block, zero, dtype=wide)
        samples = kernel_samples(centred)
        parts = _parts(samples)
        suspect = np.empty(len(block), np.bool_)
        if kernels.screen(parts, rows, _limits(low - zero, high - zero, parts.dtype), suspect):
            for frame in np.flatnonzero(suspect):
                flags[frame] |= _diagnose(block[frame, rows], low, high)
        return samples

    def rising(
        self, samples: NDArray[Any], rows: Sequence[int] | NDArray[np.int64]
    ) -> NDArray[np.complex64]:
        """``[frame, row, n]``, in which an echo is ``V·exp(−j4πfr/c)`` at ``radar.frequency_hz``.

        Real samples also leave that echo's mirror image, at negative range.
        """
        lines = np.take(samples, rows, axis=1)
        if (falling := self._falling[rows]).any():
            shift = self._radar.falling_shift_samples
            lines[:, falling] = np.roll(lines[:, falling, ::-1], shift, axis=-1)
        if lines.dtype.kind == "c":
            return np.asarray(np.conjugate(lines, out=lines))
        out = np.zeros(lines.shape, np.complex64)
        with np.errstate(over="ignore"):  # such a frame is flagged
            np.multiply(lines, np.float32(2), out=out.real)
        return out

    def sequences(self, samples: NDArray[Any], out: NDArray[np.complex64]) -> None:
        """Fill ``out[frame, unknown, n]`` with :attr:`fit` times the :meth:`rising` sweeps."""
        radar = self._radar
        if radar.polarizer is None:
            out[...] = self.rising(samples, self.rows)
        else:
            weights = self._weights[samples.dtype.kind == "c"]
            shift = radar.falling_shift_samples % radar.samples_per_sweep
            kernels.project(_parts(samples), self._passes, weights, shift, out)

    def _lay_out_passes(self) -> None:
        """Sort the sweeps by direction, and fill up the last pass with weights of zero."""
        groups = [self.rows[~self._falling]]
        if self._falling.any():
            groups.append(self.rows[self._falling])
        size = -(-max(map(len, groups)) // kernels.UNROLL) * kernels.UNROLL
        rows = np.zeros((len(groups), size), np.int64)
        weights = np.zeros((len(groups), size, 3), np.complex64)
        for direction, group in enumerate(groups):
            rows[direction, : len(group)] = group
            weights[direction, : len(group)] = self.fit.T[group]
        self._passes = rows.reshape(len(groups), -1, kernels.UNROLL)
        planes = weights.view(np.float32).reshape(*self._passes.shape, 6)
        self._weights = (2 * planes, planes)  # a real echo has half its amplitude in the image


def _parts(samples: NDArray[Any]) -> NDArray[Any]:
    return samples.view(np.float32) if samples.dtype.kind == "c" else samples


@functools.lru_cache(maxsize=32)
def _limits(low: float, high: float, dtype: np.dtype[Any]) -> NDArray[Any]:
    """The limits in the samples' own type, which keeps the comparisons narrow."""
    if dtype.kind == "i":
        return np.array([math.floor(low), math.ceil(high)], dtype)
    return np.array([max(low, -_LARGEST), min(high, _LARGEST)], dtype)


def _diagnose(lines: NDArray[Any], low: float, high: float) -> int:
    """The flags of one frame, judged on its samples as they came."""
    parts = np.stack([lines.real, lines.imag]) if lines.dtype.kind == "c" else lines
    least, most = float(parts.min()), float(parts.max())
    if not -_LARGEST < least <= most < _LARGEST:
        return int(Quality.NOT_FINITE)
    return int(Quality.CLIPPED) if least <= low or most >= high else 0
