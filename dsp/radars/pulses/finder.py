"""Finds the pulses in a continuous record, by a threshold on its reference channel's envelope.

The envelope is the reference's power, averaged over short *chunks* of samples. The finder first
looks for a stretch of the record in which a pulse stands well above the quietest part, and sets its
threshold between the two levels. After that, every stretch of chunks above the threshold is a
*candidate*. A candidate that is long enough is cut out as a pulse and given to the pulse framer,
which tells H from V.

Positions are in samples from the start of the record. The chunks lie on a fixed grid, so the pulses
that are found do not depend on how the record was cut into blocks.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

# These are all chosen values.

# A chunk is 1/128 of samples_per_pulse, within limits. Longer chunks smooth the noise and the
# carrier better, and shorter ones resolve shorter pulses.
_CHUNKS_PER_PULSE = 128
_MIN_CHUNK_SAMPLES = 8
_MAX_CHUNK_SAMPLES = 64
# A candidate that is shorter than this is a spike, not a pulse.
_MIN_PULSE_CHUNKS = 4
# A dip of so many chunks does not end a pulse. At the low end of a real-valued chirp, the signal
# passes through zero slowly.
_BRIDGED_CHUNKS = 2
# The noise floor is the lowest mean of so many neighbouring chunks.
_QUIET_CHUNKS = 3
# A pulse must have this many times the power of the noise floor (12 dB), so that noise alone does
# not set the levels.
_MIN_CONTRAST = 16
# The threshold is halfway, in dB, between the noise floor and the pulse. It is kept within 20 dB of
# the pulse, so that weak leakage does not count, and at least 6 dB under it, to allow for droop.
_MAX_PEAK_OVER_THRESHOLD = 100
_MIN_PEAK_OVER_THRESHOLD = 4
# A pulse is cut out 1/16 of its length early, in case its edge is slow. That takes no more than a
# quarter of the spare samples, and leaves the rest for distant echoes.
_LEAD_DIVISOR = 16
_SPARE_DIVISOR = 4


class DetectedPulse(NamedTuple):
    """One pulse that was found in the record."""

    rise: int
    """The position at which the pulse first reaches half of its amplitude."""
    length: int
    """The number of samples from ``rise`` to the last one at half of the amplitude."""
    maybe_truncated: bool
    """Whether the pulse was already on when the record began, or resumed after lost samples."""
    start: int
    """The position of the first of ``samples``."""
    samples: NDArray[Any] | None
    """``[channel, sample]`` of the pulse and its echoes. None if the record lacks some of them."""


class _EnvelopeLevels(NamedTuple):
    """The levels of the reference channel, which are measured once for the whole record."""

    dc_offset: complex
    threshold_power: float
    peak_power: float


@dataclass
class _PulseCandidate:
    """The positions between which the envelope is above the threshold."""

    start: int
    stop: int

    @property
    def length(self) -> int:
        return self.stop - self.start


class PulseFinder:
    """Cuts out ``length`` samples of every channel at each pulse in the channel ``reference``."""

    def __init__(self, length: int, reference: int) -> None:
        self._length = length
        self._reference = reference
        self.chunk = int(
            np.clip(length // _CHUNKS_PER_PULSE, _MIN_CHUNK_SAMPLES, _MAX_CHUNK_SAMPLES)
        )
        """The number of samples over which the envelope is averaged."""
        self._levels: _EnvelopeLevels | None = None
        self._buffer: NDArray[Any] | None = None
        self._resume(0)

    def push(self, samples: NDArray[Any]) -> list[DetectedPulse]:
        """Take the next ``samples[channel, sample]``, and return the pulses that they complete."""
        earlier = [] if self._buffer is None else [self._buffer]
        self._buffer = np.concatenate([*earlier, samples], axis=1)
        return self._search(self._buffer, ended=False)

    def interrupt(self, skipped: int) -> list[DetectedPulse]:
        """Return the pulses still in the buffer, and go on after ``skipped`` lost samples."""
        pulses = [] if self._buffer is None else self._search(self._buffer, ended=True)
        self._resume(self._buffer_end + skipped)
        return pulses

    def _resume(self, position: int) -> None:
        """Start with an empty buffer at ``position``. The levels are kept."""
        self._buffer = None
        self._origin = position  # where the present unbroken stretch of samples began
        self._buffer_start = position
        self._buffer_end = position
        self._scanned = position  # how far the envelope has been compared with the threshold
        self._candidates: list[_PulseCandidate] = []

    def _search(self, buffer: NDArray[Any], ended: bool) -> list[DetectedPulse]:
        """Return the complete pulses in ``buffer``, or all of its pulses if the samples ended."""
        self._buffer_end = self._buffer_start + buffer.shape[1]
        if self._levels is None:
            self._levels = self._find_levels(buffer, ended)
        pulses = []
        if self._levels is not None:
            self._scan(buffer, self._levels)
            while self._candidates and (ended or self._is_complete(self._candidates[0])):
                candidate = self._candidates.pop(0)
                if candidate.length >= _MIN_PULSE_CHUNKS * self.chunk:
                    pulses.append(self._cut_out(buffer, self._levels, candidate))
        self._trim(buffer)
        return pulses

    def _trim(self, buffer: NDArray[Any]) -> None:
        """Keep only the part of ``buffer`` that a later pulse may need."""
        # An overlong candidate is never cut out. Keeping it would let a steady tone fill memory.
        starts = [each.start for each in self._candidates if each.length <= 2 * self._length]
        keep_from = max(min([self._scanned, *starts]) - self._length, self._buffer_start)
        self._buffer = buffer[:, keep_from - self._buffer_start :]
        self._buffer_start = keep_from

    def _is_complete(self, candidate: _PulseCandidate) -> bool:
        """Return whether the candidate has ended, and all the samples of its echoes have come."""
        has_ended = self._scanned - candidate.stop > _BRIDGED_CHUNKS * self.chunk
        return has_ended and candidate.start + self._length <= self._buffer_end

    def _reference_signal(self, buffer: NDArray[Any], start: int, stop: int) -> NDArray[Any]:
        """Return the reference channel between two positions, in double precision."""
        signal = buffer[self._reference, start - self._buffer_start : stop - self._buffer_start]
        return signal.astype(np.complex128 if signal.dtype.kind == "c" else np.float64)

    def _envelope(self, power: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the mean power in each whole chunk."""
        whole = len(power) // self.chunk * self.chunk
        return np.asarray(power[:whole].reshape(-1, self.chunk).mean(axis=1))

    def _find_levels(self, buffer: NDArray[Any], ended: bool) -> _EnvelopeLevels | None:
        """Look for the first stretch with a pulse in it, and return the levels there.

        A stride is about one ``length``. Each stretch is three strides long, and the pulse must
        begin in the first two, so that the stretch holds the whole of it. At the end of the samples
        a stretch may be shorter.
        """
        stride = max(self._length // self.chunk, 2 * _MIN_PULSE_CHUNKS) * self.chunk
        shortest_stretch = 2 * stride // 3 if ended else 3 * stride
        while self._buffer_end - self._scanned >= shortest_stretch:
            signal = self._reference_signal(buffer, self._scanned, self._scanned + 3 * stride)
            levels = self._measure_levels(signal, leading_chunks=2 * stride // self.chunk)
            if levels is not None:
                return levels
            self._scanned += stride
        return None

    def _measure_levels(self, signal: NDArray[Any], leading_chunks: int) -> _EnvelopeLevels | None:
        """Return the levels of ``signal``, or None if no pulse begins in its leading chunks."""
        finite = signal[np.isfinite(signal)]
        changes = np.abs(np.diff(finite))
        if len(finite) < _MIN_PULSE_CHUNKS * self.chunk or not changes.any():
            return None
        dc_offset = complex(np.median(finite.real), np.median(finite.imag))
        envelope = self._envelope(_power(signal, dc_offset, if_not_finite=np.nan))
        # This is the level that lasts as long as the shortest pulse, so spikes do not count.
        sustained = np.nan_to_num(sliding_window_view(envelope, _MIN_PULSE_CHUNKS).min(axis=1))
        smoothed = sliding_window_view(envelope, _QUIET_CHUNKS).mean(axis=1)
        quietest = np.nan_to_num(smoothed, nan=np.inf).min()
        # Noise of less than one code is mostly zeros, and would pass for silence. So the floor is
        # at least the power of half a code, where a code is the smallest change in the signal.
        floor = max(quietest, changes[changes > 0].min() ** 2 / 4)
        if sustained[:leading_chunks].max() < _MIN_CONTRAST * floor:
            return None
        peak = float(sustained.max())
        threshold = np.clip(
            np.sqrt(peak * floor), peak / _MAX_PEAK_OVER_THRESHOLD, peak / _MIN_PEAK_OVER_THRESHOLD
        )
        return _EnvelopeLevels(dc_offset, float(threshold), peak)

    def _scan(self, buffer: NDArray[Any], levels: _EnvelopeLevels) -> None:
        """Compare the new chunks with the threshold, and add or extend candidates."""
        signal = self._reference_signal(buffer, self._scanned, self._buffer_end)
        envelope = self._envelope(_power(signal, levels.dc_offset))
        above = envelope > levels.threshold_power
        edges = np.flatnonzero(np.diff(above, prepend=False, append=False))
        for start, stop in (self._scanned + self.chunk * edges).reshape(-1, 2).tolist():
            if (
                self._candidates
                and start - self._candidates[-1].stop <= _BRIDGED_CHUNKS * self.chunk
            ):
                self._candidates[-1].stop = stop
            else:
                self._candidates.append(_PulseCandidate(start, stop))
        self._scanned += self.chunk * len(envelope)

    def _cut_out(
        self, buffer: NDArray[Any], levels: _EnvelopeLevels, candidate: _PulseCandidate
    ) -> DetectedPulse:
        """Time a candidate's edges to the nearest sample, and copy its samples from the buffer."""
        maybe_truncated = candidate.start == self._origin
        if candidate.length > self._length + self.chunk:
            return DetectedPulse(
                candidate.start, candidate.length, maybe_truncated, candidate.start, None
            )
        # Each edge may lie in the chunk next to the candidate.
        earliest = max(candidate.start - self.chunk, self._origin)
        signal = self._reference_signal(buffer, earliest, candidate.stop + self.chunk)
        power = _power(signal, levels.dc_offset)
        above_half_amplitude = np.flatnonzero(power >= min(levels.peak_power, power.max()) / 4)
        first, last = int(above_half_amplitude[0]), int(above_half_amplitude[-1])

        max_lead = max(self._length - candidate.length, 0) // _SPARE_DIVISOR
        lead = min(candidate.length // _LEAD_DIVISOR, max_lead)
        start = max(earliest - lead, self._origin)
        # If the record ends slightly too soon, an earlier start still saves its last pulse.
        if 0 < start + self._length - self._buffer_end <= max_lead + self.chunk:
            start = self._buffer_end - self._length
        samples = None
        if (
            self._origin <= start <= self._buffer_end - self._length
            and candidate.stop < self._scanned
        ):
            samples = buffer[:, start - self._buffer_start :][:, : self._length].copy()
        return DetectedPulse(earliest + first, last - first + 1, maybe_truncated, start, samples)


def _power(
    signal: NDArray[Any], dc_offset: complex, if_not_finite: float = 0.0
) -> NDArray[np.float64]:
    """Return the power of each sample, with the DC offset removed."""
    power = (signal.real - dc_offset.real) ** 2
    if signal.dtype.kind == "c":
        power += (signal.imag - dc_offset.imag) ** 2
    return np.where(np.isfinite(power), power, if_not_finite)
