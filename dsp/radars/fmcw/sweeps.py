"""The first stage of FM-CW processing: from raw sweeps to one beat signal for each unknown.

The *unknowns* are the elements that a switched radar measures, or a polarizer's hh, hv and vv. Each
gets a complex *beat signal*, in which an echo is ``V·exp(−j4πfr/c)`` at the frequencies ``f`` of a
rising sweep. To make it, raw samples are conjugated, real ones are doubled, and falling sweeps are
reversed. Clipped and non-finite frames are flagged on the way. ``frames.py`` then takes out the
drift and the background.

A polarizer's unknowns are the least-squares fit to all the sweeps of a period. That fit and the
range FFT are both linear, so their order does not matter. Fitting first leaves only three signals
to transform, however many sweeps there were.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...checks import ELEMENTS, kernel_samples, sample_limits
from ...kernels.iq_image import clipping_flags, image_ratios, without_image
from ...results import Quality
from . import kernels
from .description import FmcwDescription
from .sweep_nonlinearity import SweepLinearizer

# Larger samples count as not finite, because their sums could overflow single precision (3e38).
_LARGEST = 1e30
# Weights count as equal to so many decimals: coarser than double precision's rounding, and finer
# than the single precision in which they are used.
_WEIGHT_DECIMALS = 10
# A chosen size for the caches of clipping limits, which hold one entry for each type and scale.
_CACHED_LIMITS = 32

SweepIndices = tuple[int, ...]
"""The indices of some sweeps of a frame, in ascending order."""


class SweepReader:
    """Reads the sweeps of one radar, whatever their sample type and their direction."""

    def __init__(self, radar: FmcwDescription) -> None:
        self._radar = radar
        self._falling = radar.falling
        self.image_ratios = image_ratios(radar.iq_imbalance)
        """``[receiver]``: the I/Q image that :meth:`read` takes out, or None if there is none."""
        self._linearizer: SweepLinearizer | None = None
        if radar.bend_terms:
            self._linearizer = SweepLinearizer(
                radar.bend_terms, radar.samples_per_sweep, radar.full_beat_band
            )
        self.is_straight_and_rising = not radar.bend_terms and not self._falling.any()
        """Whether every sweep's samples already lie at ``radar.frequency_hz``."""
        self.echo_sweeps: SweepIndices
        """The sweeps that hold echoes, which leaves out "loop" and "unused" channels."""
        self.fit: NDArray[np.complex128]
        """``[unknown, sweep]``: the weights that turn the sweeps into the unknowns."""
        self.elements: NDArray[np.float64]
        """``[element, unknown]``: 1 where that one of (hh, hv, vh, vv) is that unknown."""
        if radar.polarizer is not None:
            self.echo_sweeps = tuple(range(radar.frame_shape[0]))
            design = radar.polarizer.design_matrix(radar.frame_duration_s)
            self.fit = np.asarray(np.linalg.pinv(design), np.complex128)
            self.elements = np.eye(3)[[0, 1, 1, 2]]  # hv and vh are one unknown
            self._fitting = _SweepSums(radar, self.fit)
            self._averaging = _SweepSums(radar, np.full(self.fit.shape, 1 / len(self.echo_sweeps)))
        else:
            channels = radar.channels or ()
            self.echo_sweeps = tuple(
                sweep for sweep, name in enumerate(channels) if name in ELEMENTS
            )
            self.fit = np.eye(len(channels), dtype=np.complex128)[self.echo_sweeps, :]
            self.elements = np.eye(4)[
                :, [ELEMENTS.index(channels[sweep]) for sweep in self.echo_sweeps]
            ]

    def read(
        self,
        block: NDArray[Any],
        indices: SweepIndices,
        flags: NDArray[np.uint8],
        beats: NDArray[np.complex64] | None = None,
    ) -> NDArray[Any]:
        """Return ``block[frame, sweep, n]`` centred on zero, in a type that the kernels take.

        Faults in the sweeps ``indices`` are added to ``flags[frame]``. If
        ``beats[frame, unknown, n]`` is given, it is filled with the beat signals.
        """
        full_scale = self._radar.full_scale
        if self.image_ratios is not None:
            flags |= clipping_flags(block, indices, full_scale)
            block, full_scale = without_image(block, self.image_ratios), None
        sample_range = _sample_range(block.dtype, full_scale)
        centred = block
        if sample_range.zero:
            wide = np.float32 if block.dtype.itemsize <= 2 else np.float64
            centred = np.subtract(block, sample_range.zero, dtype=wide)
        elif block.dtype == np.int8:  # too rare in these radars to compile the kernels for
            centred = block.astype(np.int16)
        samples = kernel_samples(centred)
        if beats is not None and self._radar.polarizer is not None:
            suspect = self._fitting.apply(samples, sample_range, beats)
        else:
            parts = _as_real(samples)
            suspect = np.empty(len(block), np.bool_)
            kernels.screen(
                parts,
                np.array(indices, np.int64),
                _kernel_limits(sample_range, parts.dtype),
                suspect,
            )
            if beats is not None:
                self.as_rising(samples, self.echo_sweeps, beats)
        for frame in suspect.nonzero()[0]:
            flags[frame] |= _quality_flags(block[frame, indices, :], sample_range)
        return samples

    def as_rising(
        self, samples: NDArray[Any], indices: SweepIndices, out: NDArray[np.complex64] | None = None
    ) -> NDArray[np.complex64]:
        """Return the sweeps ``indices`` as complex beat signals, ``[frame, sweep, n]``.

        Real samples also leave each echo's mirror image, at negative range.
        """
        sweeps = np.take(samples, indices, axis=1)
        if (falling := self._falling.take(indices)).any():
            shift = self._radar.falling_shift_samples
            sweeps[:, falling] = np.roll(sweeps[:, falling, ::-1], shift, axis=-1)
        if out is None:
            out = np.empty(sweeps.shape, np.complex64)
        if sweeps.dtype.kind == "c":
            np.conjugate(sweeps, out=out)
        else:
            out[...] = sweeps
            parts = _as_real(out)
            with np.errstate(over="ignore"):  # such a frame is flagged
                parts *= 2  # half of a real echo is in its mirror image
        return out

    def linearize(self, beats: NDArray[np.complex64]) -> None:
        """Resample ``beats[frame, signal, n]`` in place, if the sweep is not linear."""
        if self._linearizer is not None:
            self._linearizer.apply(beats)

    def mean_sweep(self, samples: NDArray[Any], indices: SweepIndices) -> NDArray[np.complex64]:
        """Return ``[frame, n]``: the mean beat signal of the sweeps ``indices``.

        With a polarizer, the mean is over all the sweeps.
        """
        if self._radar.polarizer is None:
            return np.asarray(self.as_rising(samples, indices).mean(axis=1))
        out = np.empty((len(samples), 3, samples.shape[2]), np.complex64)
        self._averaging.apply(samples, _sample_range(samples.dtype, None), out)
        return out[:, 0]


class _SweepSums:
    """Three sums of a frame's sweeps, with ``weights[3, sweep]``, in one pass over the samples."""

    def __init__(self, radar: FmcwDescription, weights: NDArray[Any]) -> None:

        falling = radar.falling
        groups = [_pair_up(weights, np.flatnonzero(~falling))]
        if falling.any():
            groups.append(_pair_up(weights, np.flatnonzero(falling)))
        self._pairs = np.zeros((len(groups), max(map(len, groups)), 2), np.int64)
        shared = np.zeros((*self._pairs.shape[:2], 3), np.complex64)
        for direction, group in enumerate(groups):
            for place, (one, other) in enumerate(group):
                # A sweep that is paired with itself is added twice, so its weight is halved.
                self._pairs[direction, place] = one, other
                shared[direction, place] = weights[:, one] / (2 if one == other else 1)
        self._for_complex = shared.view(np.float32)
        self._for_real = 2 * self._for_complex  # half of a real echo is in its mirror image
        self._shift = radar.falling_shift_samples % radar.samples_per_sweep

    def apply(
        self, samples: NDArray[Any], sample_range: _SampleRange, out: NDArray[np.complex64]
    ) -> NDArray[np.bool_]:
        """Fill ``out[frame, 3, n]``, and return which frames may be clipped or not finite."""
        weights = self._for_complex if samples.dtype.kind == "c" else self._for_real
        parts = _as_real(samples)
        suspect = np.empty(len(samples), np.bool_)
        flat = parts.reshape(len(parts), -1)
        limits = _kernel_limits(sample_range, parts.dtype)
        kernels.project(parts, flat, self._pairs, weights, self._shift, limits, suspect, out)
        return suspect


def _pair_up(weights: NDArray[Any], indices: NDArray[np.intp]) -> list[tuple[int, int]]:
    """Pair the sweeps whose weights are equal. A sweep that is left over is paired with itself.

    The polarizer passes most angles twice in a period, so this halves the multiplications.
    """
    by_weights: dict[tuple[complex, ...], list[int]] = {}
    for sweep in indices:
        key = tuple(weights[:, sweep].round(_WEIGHT_DECIMALS))
        by_weights.setdefault(key, []).append(int(sweep))
    pairs = []
    for equal in by_weights.values():
        for first in range(0, len(equal), 2):
            one_or_two = equal[first : first + 2]
            pairs.append((one_or_two[0], one_or_two[-1]))
    return pairs


class _SampleRange(NamedTuple):
    """The values at which raw samples clip, and the value that means no signal."""

    low: float
    high: float
    zero: float


@functools.lru_cache(maxsize=_CACHED_LIMITS)
def _sample_range(dtype: np.dtype[Any], full_scale: float | None) -> _SampleRange:
    return _SampleRange(*sample_limits(dtype, full_scale))


@functools.lru_cache(maxsize=_CACHED_LIMITS)
def _kernel_limits(sample_range: _SampleRange, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return the clipping limits of centred samples, in the type that the kernel compares.

    Limits of a wider type would make the kernel widen every sample.
    """
    low, high = sample_range.low - sample_range.zero, sample_range.high - sample_range.zero
    if dtype.kind == "i":
        return np.array([math.floor(low), math.ceil(high)], dtype)
    return np.array([max(low, -_LARGEST), min(high, _LARGEST)], dtype)


def _as_real(samples: NDArray[Any]) -> NDArray[Any]:
    """Return a real view of the samples, in which complex ones have I and Q interleaved."""
    return samples.view(np.float32) if samples.dtype.kind == "c" else samples


def _quality_flags(sweeps: NDArray[Any], sample_range: _SampleRange) -> int:
    """Return the flags of one frame, judged on its sweeps as the digitiser gave them."""
    parts = np.stack([sweeps.real, sweeps.imag]) if sweeps.dtype.kind == "c" else sweeps
    lowest, highest = float(parts.min()), float(parts.max())
    if not -_LARGEST < lowest <= highest < _LARGEST:
        return int(Quality.NOT_FINITE)
    return int(Quality.CLIPPED) if lowest <= sample_range.low or highest >= sample_range.high else 0
