"""Finds pulses in a stream from the envelope of its reference channel.

Everything is laid on a grid that counts from the stream's first sample, so the pulses found do
not depend on where the blocks were cut.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

_CONTRAST = 16  # in power: what a pulse must have over the quietest part of the record
_BRIDGED_CELLS = 2  # a real chirp passes through zero slowly at its low end
_SHORTEST_CELLS = 4


class DetectedPulse(NamedTuple):
    """Positions are in samples from the start of the stream."""

    rise: int
    """Where it first reaches half its amplitude."""
    length: int
    """From there to where it last does."""
    maybe_cut: bool
    """It was already on when the stream began or resumed."""
    start: int
    """The first sample of its record."""
    record: NDArray[Any] | None
    """``[channel, sample]``, or None if the stream does not hold all of it."""


class _Levels(NamedTuple):
    zero: complex
    threshold: float
    peak: float


class PulseFinder:
    """Cuts a record of ``length`` samples around each pulse in the row ``reference``."""

    def __init__(self, length: int, reference: int) -> None:
        self._length, self._reference = length, reference
        self.cell = int(np.clip(length // 128, 8, 64))
        """The number of samples over which the envelope is averaged."""
        self._levels: _Levels | None = None
        self._held: NDArray[Any] | None = None
        self._resume(0)

    def push(self, samples: NDArray[Any]) -> list[DetectedPulse]:
        """The pulses that ``samples[channel, n]`` complete."""
        held = [] if self._held is None else [self._held]
        self._held = np.concatenate([*held, samples], axis=1)
        return self._search(self._held, ended=False)

    def interrupt(self, skipped: int) -> list[DetectedPulse]:
        """The pulses still held. The next sample comes after ``skipped`` that were lost."""
        held, self._held = self._held, None
        pulses = [] if held is None else self._search(held, ended=True)
        self._resume(self._end + skipped)
        return pulses

    def _resume(self, position: int) -> None:
        self._held = None
        self._origin = self._first_held = self._scanned = self._end = position
        self._runs: list[list[int]] = []

    def _search(self, held: NDArray[Any], ended: bool) -> list[DetectedPulse]:
        self._end = self._first_held + held.shape[1]
        levels = self._levels = self._levels or self._acquire(held, ended)
        pulses = []
        if levels is not None:
            self._scan(held, levels)
            while self._runs and (ended or self._is_complete(*self._runs[0])):
                first, last = self._runs.pop(0)
                if last - first >= _SHORTEST_CELLS * self.cell:
                    pulses.append(self._cut(held, levels, first, last))
        wanted = [first for first, last in self._runs if last - first <= 2 * self._length]
        keep = max(min([self._scanned, *wanted]) - self._length, self._first_held)
        self._held, self._first_held = held[:, keep - self._first_held :], keep
        return pulses

    def _is_complete(self, first: int, last: int) -> bool:
        closed = self._scanned - last > _BRIDGED_CELLS * self.cell
        return closed and first + self._length <= self._end

    def _signal(self, held: NDArray[Any], start: int, stop: int) -> NDArray[Any]:
        row = held[self._reference, start - self._first_held : stop - self._first_held]
        return row.astype(np.complex128 if row.dtype.kind == "c" else np.float64)

    def _envelope(self, power: NDArray[np.float64]) -> NDArray[np.float64]:
        whole = len(power) // self.cell * self.cell
        return np.asarray(power[:whole].reshape(-1, self.cell).mean(axis=1))

    def _acquire(self, held: NDArray[Any], ended: bool) -> _Levels | None:
        """Look for the first stretch with a pulse in it, and take the levels from there."""
        stride = max(self._length // self.cell, 2 * _SHORTEST_CELLS) * self.cell
        while self._end - self._scanned >= (2 * stride // 3 if ended else 3 * stride):
            signal = self._signal(held, self._scanned, self._scanned + 3 * stride)
            if (levels := self._measure(signal, 2 * stride // self.cell)) is not None:
                return levels
            self._scanned += stride
        return None

    def _measure(self, signal: NDArray[Any], leading_cells: int) -> _Levels | None:
        good = signal[np.isfinite(signal)]
        steps = np.abs(np.diff(good))
        if len(good) < _SHORTEST_CELLS * self.cell or not steps.any():
            return None
        zero = complex(np.median(good.real), np.median(good.imag))
        envelope = self._envelope(_power(signal, zero, np.nan))
        lasting = np.nan_to_num(sliding_window_view(envelope, _SHORTEST_CELLS).min(axis=1))
        quiet = np.nan_to_num(sliding_window_view(envelope, 3).mean(axis=1), nan=np.inf).min()
        # Noise of less than one code is mostly zeros, and would pass for silence.
        floor = max(quiet, steps[steps > 0].min() ** 2 / 4)
        if lasting[:leading_cells].max() < _CONTRAST * floor:
            return None
        peak = float(lasting.max())
        return _Levels(zero, float(np.clip(np.sqrt(peak * floor), peak / 100, peak / 4)), peak)

    def _scan(self, held: NDArray[Any], levels: _Levels) -> None:
        """Extend the runs of cells that are above the threshold."""
        envelope = self._envelope(_power(self._signal(held, self._scanned, self._end), levels.zero))
        edges = np.flatnonzero(np.diff(envelope > levels.threshold, prepend=False, append=False))
        for first, last in (self._scanned + self.cell * edges).reshape(-1, 2).tolist():
            if self._runs and first - self._runs[-1][1] <= _BRIDGED_CELLS * self.cell:
                self._runs[-1][1] = last
            else:
                self._runs.append([first, last])
        self._scanned += self.cell * len(envelope)

    def _cut(self, held: NDArray[Any], levels: _Levels, first: int, last: int) -> DetectedPulse:
        maybe_cut = first == self._origin
        if last - first > self._length + self.cell:
            return DetectedPulse(first, last - first, maybe_cut, first, None)
        before = max(first - self.cell, self._origin)
        power = _power(self._signal(held, before, last + self.cell), levels.zero)
        high = np.flatnonzero(power >= min(levels.peak, power.max()) / 4)
        # Start a little early for a slow edge, but leave most of the spare room to far echoes.
        spare = max(self._length - (last - first), 0) // 4
        start = max(before - min((last - first) // 16, spare), self._origin)
        if 0 < start + self._length - self._end <= spare + self.cell:
            start = self._end - self._length
        record = None
        if self._origin <= start <= self._end - self._length and last < self._scanned:
            record = held[:, start - self._first_held :][:, : self._length].copy()
        return DetectedPulse(
            before + int(high[0]), int(high[-1] - high[0]) + 1, maybe_cut, start, record
        )


def _power(signal: NDArray[Any], zero: complex, bad: float = 0.0) -> NDArray[np.float64]:
    power = (signal.real - zero.real) ** 2
    if signal.dtype.kind == "c":
        power += (signal.imag - zero.imag) ** 2
    return np.where(np.isfinite(power), power, bad)
