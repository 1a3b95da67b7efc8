"""What is done to each frame before it is averaged: flags, drift and background."""

from __future__ import annotations

import cmath
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...checks import check_background
from ...errors import RadarInputError
from ...results import UNUSABLE, Quality
from .delay_line import DEAD_BELOW, DelayLine, IntrusionDetector
from .description import FmcwDescription
from .sweeps import SweepReader

_BLOCK_SAMPLES = 1 << 18  # the sequences of a block fit a core's own cache
_MAX_BLOCK = 32


class FramePreprocessor:
    """Its methods add what they find to the ``flags[frame]`` that they are given."""

    def __init__(
        self, radar: FmcwDescription, background: ArrayLike | None, reference: complex | None
    ) -> None:
        self.sweeps = sweeps = SweepReader(radar)
        fitting = _BLOCK_SAMPLES // (max(radar.frame_shape[0], 16) * radar.samples_per_sweep)
        self.block = min(1 << max(fitting.bit_length() - 1, 0), _MAX_BLOCK)
        """How many frames to work on at a time."""
        self._line = DelayLine(radar, sweeps) if radar.reference_kind else None
        self._all_rows = tuple(sorted({*sweeps.rows, *(self._line.rows if self._line else ())}))
        self._reference = None if reference is None else self._check_reference(reference)
        self._rows = sweeps.rows if reference is None else self._all_rows
        self._intrusions = None if reference is None else IntrusionDetector.of(radar, sweeps)
        self._background: NDArray[np.complex64] | None = None
        if background is not None:
            self._set_background(check_background(background, radar.frame_shape))

    def sequences(
        self, raw: NDArray[Any], flags: NDArray[np.uint8], out: NDArray[np.complex64]
    ) -> None:
        """Fill ``out[frame, unknown, n]``."""
        for first in range(0, len(raw), self.block):
            span = slice(first, first + self.block)
            samples = self.sweeps.read(raw[span], self._rows, flags[span], out[span])
            self._steady(samples, flags[span], out[span])
        if self._background is not None:
            out -= self._fitted_background
        self.sweeps.straighten(out)

    def rising(self, raw: NDArray[Any], flags: NDArray[np.uint8]) -> NDArray[np.complex64]:
        """``[frame, sweep, n]``: the sweeps that hold echoes, not yet fitted."""
        samples = self.sweeps.read(raw, self._rows, flags)
        out = self.sweeps.rising(samples, self.sweeps.rows)
        self._steady(samples, flags, out)
        if self._background is not None:
            out -= self._background[self.sweeps.rows, :]
        self.sweeps.straighten(out)
        return out

    def echoes(self, raw: NDArray[Any], flags: NDArray[np.uint8]) -> NDArray[Any]:
        """A switched radar's sequences; or, where real samples need nothing done, half of them."""
        plain = self._reference is None and self._background is None and self.sweeps.plain
        if plain and raw.dtype.kind != "c":
            samples = self.sweeps.read(raw, self._rows, flags)
            return samples if len(self._rows) == raw.shape[1] else samples.take(self._rows, axis=1)
        out = np.empty((len(raw), len(self.sweeps.fit), raw.shape[2]), np.complex64)
        self.sequences(raw, flags, out)
        return out

    def intruded(self, raw: NDArray[Any]) -> bool:
        """Whether an outside echo shares the cell of a delay line that is in use."""
        if self._intrusions is None:
            return False
        for first in range(0, len(raw), self.block):
            block = raw[first : first + self.block]
            flags = np.zeros(len(block), np.uint8)
            samples = self.sweeps.read(block, self.sweeps.rows, flags)
            clean = samples[flags == 0] if flags.any() else samples
            if len(clean) and self._intrusions.intruded(clean):
                return True
        return False

    def reference(self, raw: NDArray[Any]) -> NDArray[np.complex128]:
        """``[frame]``: the delay line's value, or NaN."""
        values = np.full(len(raw), complex(np.nan, np.nan))
        if (line := self._line) is not None:
            flags = np.zeros(len(raw), np.uint8)
            for first in range(0, len(raw), self.block):
                span = slice(first, first + self.block)
                samples = self.sweeps.read(raw[span], line.rows, flags[span])
                values[span] = self._measure(line, samples, flags[span])
        return values

    def mean(self, raw: NDArray[Any], flags: NDArray[np.uint8]) -> NDArray[np.complex64]:
        """``[sweep, n]``: the mean of the clean frames' rising sweeps, with their delay line."""
        total, count = np.zeros(raw.shape[1:], np.complex128), 0
        for first in range(0, len(raw), self.block):
            span = slice(first, first + self.block)
            samples = self.sweeps.read(raw[span], self._all_rows, flags[span])
            self._drift(samples, flags[span])
            for frame in self.sweeps.rising(samples[flags[span] == 0], self._all_rows):
                total[self._all_rows, :] += frame
                count += 1
        if not count:
            found = Quality(int(np.bitwise_or.reduce(flags))).name or "empty"
            raise RadarInputError(f"no clean frame to measure the background on: {found.lower()}")
        return (total / count).astype(np.complex64)

    def _steady(
        self, samples: NDArray[Any], flags: NDArray[np.uint8], out: NDArray[np.complex64]
    ) -> None:
        """Take the drift out of ``out[frame, ...]``, and make the unusable frames NaN."""
        drift = self._drift(samples, flags)
        if np.count_nonzero(flags):
            out[(flags & UNUSABLE) != 0] = complex(np.nan, np.nan)
        if drift is not None:
            drift[(flags & UNUSABLE) != 0] = 1
            out *= (1 / drift).astype(np.complex64)[:, None, None]

    def _drift(
        self, samples: NDArray[Any], flags: NDArray[np.uint8]
    ) -> NDArray[np.complex128] | None:
        if self._line is None or self._reference is None:
            return None
        drift = self._measure(self._line, samples, flags) / self._reference
        flags[np.abs(drift) < DEAD_BELOW] |= np.uint8(Quality.DEAD_REFERENCE)
        return drift

    def _measure(
        self, line: DelayLine, samples: NDArray[Any], flags: NDArray[np.uint8]
    ) -> NDArray[np.complex128]:
        values = np.full(len(samples), complex(np.nan, np.nan))
        finite = (flags & int(Quality.NOT_FINITE)) == 0
        with np.errstate(invalid="ignore", over="ignore"):  # in frames that are flagged
            lines = self.sweeps.mean(samples, line.rows)
        values[finite] = line.measure(lines[finite])
        return values

    def _check_reference(self, reference: object) -> complex:
        if self._line is None:
            raise RadarInputError(
                "delay_line_reference is given, but the radar has neither delay_line_m "
                'nor a "loop" channel to compare with it'
            )
        value = complex(reference) if isinstance(reference, numbers.Complex) else 0j
        if not value or not cmath.isfinite(value):
            raise RadarInputError(
                f"delay_line_reference must be a finite number other than zero, not {reference!r}"
            )
        return value

    def _set_background(self, background: NDArray[np.complex64]) -> None:
        if self._line is not None and self._reference is not None:
            # It drifted too, and still holds the delay line that says by how much.
            line = background[self._line.rows, :].mean(axis=0, keepdims=True)
            drift = self._line.measure(line)[0] / self._reference
            if abs(drift) < DEAD_BELOW:
                raise RadarInputError(
                    "the delay line is missing from the background: measure it again"
                )
            background *= np.complex64(1 / drift)
        self._background = background
        fitted = np.einsum("us,sn->un", self.sweeps.fit, background)
        self._fitted_background = fitted.astype(np.complex64)
