"""What is done to each FM-CW frame before it is averaged: flags, drift and background.

``sweeps.py`` turns raw sweeps into complex *beat signals*, one for each unknown element. The
:class:`FramePreprocessor` here divides those by the drift that the delay line shows, makes unusable
frames NaN, subtracts the background, and resamples a nonlinear sweep. Range compression, Doppler
mode and self-calibration all get their frames from it. The index ``n`` runs over a sweep's samples.
"""

from __future__ import annotations

import cmath
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...checks import check_background
from ...errors import RadarInputError
from ...kernels.iq_image import with_image, without_image
from ...results import UNUSABLE, Quality
from .delay_line import DEAD_BELOW, DelayLine, IntrusionDetector
from .description import FmcwDescription
from .sweeps import SweepReader

# Frames are worked on in blocks, whose beat signals should fit in a core's own cache. These are
# chosen sizes: larger blocks cost less Python overhead for each frame, but spill out of the cache.
# A frame counts as at least 16 sweeps, because its beat signals do not shrink with fewer sweeps.
_BLOCK_SAMPLES = 1 << 18
_MAX_BLOCK_FRAMES = 32
_MIN_COUNTED_SWEEPS = 16


def _block_frames(radar: FmcwDescription) -> int:
    """Return the number of frames in a block: the largest power of two that fits."""
    frame_samples = max(radar.frame_shape[0], _MIN_COUNTED_SWEEPS) * radar.samples_per_sweep
    fitting = max(_BLOCK_SAMPLES // frame_samples, 1)
    return min(1 << (fitting.bit_length() - 1), _MAX_BLOCK_FRAMES)


class FramePreprocessor:
    """Turns ``raw[frame, sweep, n]`` into beat signals that are free of drift and background.

    Each method that takes ``flags[frame]`` adds the faults that it finds to that array.

    Parameters
    ----------
    radar
        The radar that took the frames.
    background
        What :meth:`measure_background` gave for the empty scene, or None.
    reference
        The delay line's echo at the time of the calibration. None leaves the drift in.
    """

    def __init__(
        self, radar: FmcwDescription, background: ArrayLike | None, reference: complex | None
    ) -> None:
        self.reader = reader = SweepReader(radar)
        self.block_frames = _block_frames(radar)
        """The number of frames to work on at a time."""
        self._line = DelayLine(radar, reader) if radar.reference_kind else None
        line_sweeps = self._line.sweeps if self._line else ()
        self._echo_and_line_sweeps = tuple(sorted({*reader.echo_sweeps, *line_sweeps}))
        # Only a sweep that is used can flag its frame.
        self._used_sweeps = reader.echo_sweeps
        self._reference: complex | None = None
        self._detector: IntrusionDetector | None = None
        if reference is not None:
            self._reference = self._check_reference(reference)
            self._used_sweeps = self._echo_and_line_sweeps
            self._detector = IntrusionDetector.for_radar(radar, reader)
        self._background: NDArray[np.complex64] | None = None
        if background is not None:
            self._set_background(check_background(background, radar.frame_shape))

    def fill_beats(
        self, raw: NDArray[Any], flags: NDArray[np.uint8], out: NDArray[np.complex64]
    ) -> None:
        """Fill ``out[frame, unknown, n]`` with the beat signal of each unknown element."""
        for block in self._blocks(raw):
            samples = self.reader.read(raw[block], self._used_sweeps, flags[block], out[block])
            self._remove_drift(samples, flags[block], out[block])
        if self._background is not None:
            out -= self._fitted_background
        self.reader.linearize(out)

    def sweep_beats(self, raw: NDArray[Any], flags: NDArray[np.uint8]) -> NDArray[np.complex64]:
        """Return ``[frame, sweep, n]``: the beat signal of each sweep, with no polarizer fit."""
        samples = self.reader.read(raw, self._used_sweeps, flags)
        out = self.reader.as_rising(samples, self.reader.echo_sweeps)
        self._remove_drift(samples, flags, out)
        if self._background is not None:
            out -= self._background[self.reader.echo_sweeps, :]
        self.reader.linearize(out)
        return out

    def doppler_echoes(self, raw: NDArray[Any], flags: NDArray[np.uint8]) -> NDArray[Any]:
        """Return a switched radar's beat signals for Doppler mode, ``[frame, unknown, n]``.

        Real samples that need no correction are returned still real, and so at half the amplitude.
        Doppler mode accepts those too, and doubles them itself.
        """
        uncorrected = self._reference is None and self._background is None
        if uncorrected and self.reader.is_straight_and_rising and raw.dtype.kind != "c":
            samples = self.reader.read(raw, self._used_sweeps, flags)
            if len(self._used_sweeps) == raw.shape[1]:
                return samples
            return samples.take(self._used_sweeps, axis=1)
        out = np.empty((len(raw), len(self.reader.fit), raw.shape[2]), np.complex64)
        self.fill_beats(raw, flags, out)
        return out

    def has_intrusion(self, raw: NDArray[Any]) -> bool:
        """Return whether an outside echo shares the cell of a delay line that is in use."""
        if self._detector is None:
            return False
        for block in self._blocks(raw):
            frames = raw[block]
            flags = np.zeros(len(frames), np.uint8)
            samples = self.reader.read(frames, self.reader.echo_sweeps, flags)
            clean = samples[flags == 0] if flags.any() else samples
            if len(clean) and self._detector.finds_echo(clean):
                return True
        return False

    def reference(self, raw: NDArray[Any]) -> NDArray[np.complex128]:
        """Return the delay line's echo in each frame, or NaN if it cannot be measured."""
        values = np.full(len(raw), complex(np.nan, np.nan))
        if (line := self._line) is not None:
            flags = np.zeros(len(raw), np.uint8)
            for block in self._blocks(raw):
                samples = self.reader.read(raw[block], line.sweeps, flags[block])
                values[block] = self._measure_line(line, samples, flags[block])
        return values

    def measure_background(
        self, raw: NDArray[Any], flags: NDArray[np.uint8]
    ) -> NDArray[np.complex64]:
        """Return ``[sweep, n]``: the mean beat signal of each sweep, over the unflagged frames.

        The drift is left in, along with the delay line that shows it. So is any I/Q image, so that
        the background stays valid under a calibration that fits another imbalance.
        """
        sweeps = self._echo_and_line_sweeps
        total = np.zeros(raw.shape[1:], np.complex128)
        count = 0
        for block in self._blocks(raw):
            samples = self.reader.read(raw[block], sweeps, flags[block])
            self._measure_drift(samples, flags[block])  # only to flag a missing line
            for frame in self.reader.as_rising(samples[flags[block] == 0], sweeps):
                total[sweeps, :] += frame
                count += 1
        if not count:
            cause = Quality(int(np.bitwise_or.reduce(flags))).name or "empty"
            raise RadarInputError(f"no clean frame to measure the background on: {cause.lower()}")
        mean = (total / count).astype(np.complex64)
        ratios = self.reader.image_ratios  # a beat signal is the conjugate of its samples
        return mean if ratios is None else with_image(mean[None], ratios.conj())[0]

    def _blocks(self, raw: NDArray[Any]) -> Iterator[slice]:
        for first in range(0, len(raw), self.block_frames):
            yield slice(first, first + self.block_frames)

    def _remove_drift(
        self, samples: NDArray[Any], flags: NDArray[np.uint8], out: NDArray[np.complex64]
    ) -> None:
        """Take the drift out of ``out[frame, ...]``, and make the unusable frames NaN."""
        drift = self._measure_drift(samples, flags)
        if np.count_nonzero(flags):
            out[(flags & UNUSABLE) != 0] = complex(np.nan, np.nan)
        if drift is not None:
            drift[(flags & UNUSABLE) != 0] = 1
            out *= (1 / drift).astype(np.complex64)[:, None, None]

    def _measure_drift(
        self, samples: NDArray[Any], flags: NDArray[np.uint8]
    ) -> NDArray[np.complex128] | None:
        """Return each frame's gain relative to the calibration, and flag a missing delay line.

        The result is None if drift is not being corrected.
        """
        if self._line is None or self._reference is None:
            return None
        drift = self._measure_line(self._line, samples, flags) / self._reference
        flags[np.abs(drift) < DEAD_BELOW] |= np.uint8(Quality.DEAD_REFERENCE)
        return drift

    def _measure_line(
        self, line: DelayLine, samples: NDArray[Any], flags: NDArray[np.uint8]
    ) -> NDArray[np.complex128]:
        """Return the delay line's echo in each frame, or NaN where a frame is not finite."""
        values = np.full(len(samples), complex(np.nan, np.nan))
        finite = (flags & int(Quality.NOT_FINITE)) == 0
        with np.errstate(invalid="ignore", over="ignore"):  # only flagged frames can raise these
            beats = self.reader.mean_sweep(samples, line.sweeps)
        values[finite] = line.measure(beats[finite])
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
        """Keep the background without its drift, both for each sweep and for each unknown."""
        if (ratios := self.reader.image_ratios) is not None:
            background = without_image(background[None], ratios.conj())[0]
        if self._line is not None and self._reference is not None:
            # The background holds the delay line as it was then, which gives its own drift.
            beat = background[self._line.sweeps, :].mean(axis=0, keepdims=True)
            drift = self._line.measure(beat)[0] / self._reference
            if abs(drift) < DEAD_BELOW:
                raise RadarInputError(
                    "the delay line is missing from the background: measure it again"
                )
            background *= np.complex64(1 / drift)
        self._background = background
        fitted = np.einsum("us,sn->un", self.reader.fit, background)
        self._fitted_background = fitted.astype(np.complex64)
