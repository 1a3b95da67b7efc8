"""Raw frames to *sequences*: for each unknown of the matrix, its echo against frequency.

The polarizer fit and the range transform are both linear, so they commute. Fitting first leaves
three sequences to transform, however many sweeps there were.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...checks import ELEMENTS, kernel_samples, sample_limits
from ...results import Quality
from . import kernels
from .description import FmcwDescription
from .sweep_nonlinearity import SweepLinearizer

_LARGEST = 1e30  # single-precision sums of larger samples could overflow

SweepIndices = tuple[int, ...]
"""Some sweeps of a frame, ascending."""


class SweepReader:
    """Reads the sweeps of one radar, whatever their type and direction."""

    def __init__(self, radar: FmcwDescription) -> None:
        self._radar = radar
        self._falling = radar.falling
        self._linearizer: SweepLinearizer | None = None
        if radar.bend_terms:
            count, whole_band = radar.samples_per_sweep, radar.full_beat_band
            self._linearizer = SweepLinearizer(radar.bend_terms, count, whole_band)
        self.plain = not radar.bend_terms and not self._falling.any()
        """Whether every sweep's samples already lie at ``radar.frequency_hz``."""
        self.rows: SweepIndices
        """The sweeps that hold echoes."""
        self.fit: NDArray[np.complex128]
        """``[unknown, sweep]``: the weights that give the sequences."""
        self.elements: NDArray[np.float64]
        """``[4, unknown]``: which unknown each element of ``vec Z`` is."""
        if radar.polarizer is not None:
            self.rows = tuple(range(radar.frame_shape[0]))
            design = radar.polarizer.design_matrix(radar.frame_duration_s)
            self.fit = np.asarray(np.linalg.pinv(design), np.complex128)
            self.elements = np.eye(3)[[0, 1, 1, 2]]
            self._fitting = _Projection(radar, self.fit)
            self._averaging = _Projection(radar, np.full(self.fit.shape, 1 / len(self.rows)))
        else:
            channels = radar.channels or ()
            self.rows = tuple(row for row, name in enumerate(channels) if name in ELEMENTS)
            self.fit = np.eye(len(channels), dtype=np.complex128)[self.rows, :]
            self.elements = np.eye(4)[:, [ELEMENTS.index(channels[row]) for row in self.rows]]

    def read(
        self,
        block: NDArray[Any],
        rows: SweepIndices,
        flags: NDArray[np.uint8],
        sequences: NDArray[np.complex64] | None = None,
    ) -> NDArray[Any]:
        """``block`` centred on zero, in a type that kernels take. Flags what ``rows`` hold.

        ``sequences[frame, unknown, n]`` is filled with :attr:`fit` times the :meth:`rising` sweeps.
        """
        code = _code(block.dtype, self._radar.full_scale)
        centred = block
        if code.zero:
            wide = np.float32 if block.dtype.itemsize <= 2 else np.float64
            centred = np.subtract(block, code.zero, dtype=wide)
        elif block.dtype == np.int8:  # rare in these radars, and not worth compiling for
            centred = block.astype(np.int16)
        samples = kernel_samples(centred)
        if sequences is not None and self._radar.polarizer is not None:
            suspect = self._fitting.apply(samples, code, sequences)
        else:
            parts, suspect = _parts(samples), np.empty(len(block), np.bool_)
            kernels.screen(parts, np.array(rows, np.int64), _limits(code, parts.dtype), suspect)
            if sequences is not None:
                self.rising(samples, self.rows, sequences)
        for frame in suspect.nonzero()[0]:
            flags[frame] |= _diagnose(block[frame, rows, :], code)
        return samples

    def rising(
        self, samples: NDArray[Any], rows: SweepIndices, out: NDArray[np.complex64] | None = None
    ) -> NDArray[np.complex64]:
        """``[frame, row, n]``, in which an echo is ``V·exp(−j4πfr/c)`` at ``radar.frequency_hz``.

        Real samples also leave that echo's mirror image, at negative range.
        """
        lines = np.take(samples, rows, axis=1)
        if (falling := self._falling.take(rows)).any():
            shift = self._radar.falling_shift_samples
            lines[:, falling] = np.roll(lines[:, falling, ::-1], shift, axis=-1)
        if out is None:
            out = np.empty(lines.shape, np.complex64)
        if lines.dtype.kind == "c":
            np.conjugate(lines, out=out)
        else:
            out[...] = lines
            parts = _parts(out)
            with np.errstate(over="ignore"):  # such a frame is flagged
                parts *= 2
        return out

    def straighten(self, sequences: NDArray[np.complex64]) -> None:
        """Bring ``sequences[frame, row, n]`` of a bent sweep to even steps of frequency."""
        if self._linearizer is not None:
            self._linearizer.apply(sequences)

    def mean(self, samples: NDArray[Any], rows: SweepIndices) -> NDArray[np.complex64]:
        """``[frame, n]``: the mean of the :meth:`rising` sweeps. A polarizer's are all taken."""
        if self._radar.polarizer is None:
            return np.asarray(self.rising(samples, rows).mean(axis=1))
        out = np.empty((len(samples), 3, samples.shape[2]), np.complex64)
        self._averaging.apply(samples, _code(samples.dtype, None), out)
        return out[:, 0]


class _Projection:
    """Three weighted sums of the rising sweeps, in one pass over the raw samples."""

    def __init__(self, radar: FmcwDescription, weights: NDArray[Any]) -> None:
        """``weights`` is ``[3, sweep]``."""
        falling = radar.falling
        groups = [_pair_up(weights, np.flatnonzero(~falling))]
        if falling.any():
            groups.append(_pair_up(weights, np.flatnonzero(falling)))
        self._pairs = np.zeros((len(groups), max(map(len, groups)), 2), np.int64)
        shared = np.zeros((*self._pairs.shape[:2], 3), np.complex64)
        for direction, group in enumerate(groups):
            for place, (one, other) in enumerate(group):
                self._pairs[direction, place] = one, other
                shared[direction, place] = weights[:, one] / (2 if one == other else 1)
        self._for_complex = shared.view(np.float32)
        self._for_real = 2 * self._for_complex  # half of a real echo is in its mirror image
        self._shift = radar.falling_shift_samples % radar.samples_per_sweep

    def apply(
        self, samples: NDArray[Any], code: _Code, out: NDArray[np.complex64]
    ) -> NDArray[np.bool_]:
        """Fill ``out[frame, 3, n]``, and return which frames may reach the limits of ``code``."""
        weights = self._for_complex if samples.dtype.kind == "c" else self._for_real
        parts, suspect = _parts(samples), np.empty(len(samples), np.bool_)
        flat, limits = parts.reshape(len(parts), -1), _limits(code, parts.dtype)
        kernels.project(parts, flat, self._pairs, weights, self._shift, limits, suspect, out)
        return suspect


def _pair_up(weights: NDArray[Any], rows: NDArray[np.intp]) -> list[tuple[int, int]]:
    """Pair the sweeps whose weights are equal; one left over is paired with itself.

    The polarizer passes most angles twice in a period, so this halves the multiplications.
    """
    alike: dict[tuple[complex, ...], list[int]] = {}
    for row in rows:
        alike.setdefault(tuple(weights[:, row].round(10)), []).append(int(row))
    twos = [same[first : first + 2] for same in alike.values() for first in range(0, len(same), 2)]
    return [(two[0], two[-1]) for two in twos]


class _Code(NamedTuple):
    """The values at which samples clip, and the one that means no signal."""

    low: float
    high: float
    zero: float


@functools.lru_cache(maxsize=32)
def _code(dtype: np.dtype[Any], full_scale: float | None) -> _Code:
    return _Code(*sample_limits(dtype, full_scale))


@functools.lru_cache(maxsize=32)
def _limits(code: _Code, dtype: np.dtype[Any]) -> NDArray[Any]:
    """The limits about zero in the kernel's own type, which keeps its comparisons narrow."""
    low, high = code.low - code.zero, code.high - code.zero
    if dtype.kind == "i":
        return np.array([math.floor(low), math.ceil(high)], dtype)
    return np.array([max(low, -_LARGEST), min(high, _LARGEST)], dtype)


def _parts(samples: NDArray[Any]) -> NDArray[Any]:
    return samples.view(np.float32) if samples.dtype.kind == "c" else samples


def _diagnose(lines: NDArray[Any], code: _Code) -> int:
    """The flags of one frame, judged on its samples as they came."""
    parts = np.stack([lines.real, lines.imag]) if lines.dtype.kind == "c" else lines
    least, most = float(parts.min()), float(parts.max())
    if not -_LARGEST < least <= most < _LARGEST:
        return int(Quality.NOT_FINITE)
    return int(Quality.CLIPPED) if least <= code.low or most >= code.high else 0
