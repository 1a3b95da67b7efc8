"""Recovers a sample interval from timestamps that were rounded when they were saved.

The difference of two printed timestamps can be far from the true interval. A least-squares line
through all the timestamps averages their rounding away. The residuals then show how well the
interval is known, and whether rows are missing. The CSV and MATLAB readers use this module.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..waveform import Channel

# Timestamps must be smaller than this, and rise by more than its inverse. The chosen bound keeps
# the sums of the fit far from overflow.
LARGEST_TIMESTAMP = 1e100
# No timestamp is trusted beyond this fraction of its size. It is a chosen margin over the rounding
# of float64 arithmetic.
_FINEST_RESOLUTION = 1e-12
# Some instruments keep time in single precision, whose numbers lie up to 1.2e-7 of their size
# apart. This chosen allowance is a little more than that.
_SINGLE_PRECISION = 2e-7
# A value is a multiple of a decimal digit if it is within this chosen share of the digit.
_MULTIPLE_TOLERANCE = 1e-3
# The last printed digit is judged from the timestamps in the top decade. That decade is joined to
# the one below if the largest timestamp enters it by less than this chosen part (12 % in value).
_THIN_DECADE = 0.05

# A lost row doubles one interval, and moves some timestamp about half an interval or more off the
# line. Rounding moves a timestamp by at most half its last digit. The three limits are chosen to
# lie between those effects.
_JUMP_INTERVALS = 0.6  # An interval that is wrong by more than this share is a jump.
_RESIDUAL_INTERVALS = 0.3  # A faulty timestamp is off the line by over this share of an interval,
_RESIDUAL_DIGITS = 0.75  # and by over this share of its last digit.
# Rounding upsets many intervals, and a lost row only one. So jumps point to lost rows only if they
# are rare. The chosen shares of all rows are for timestamps that leave the line, and that do not.
_RARE_JUMPS_OFF_LINE = 0.02
_RARE_JUMPS_ON_LINE = 0.005

Times = NDArray[np.float64]


@dataclass(frozen=True)
class Ramp:
    """The straight line through a column of timestamps."""

    interval: float
    """The rise from one row to the next, in the column's own unit."""
    tolerance: float
    """The fraction by which the interval may be wrong."""
    all_integers: bool
    """Whether every timestamp is a whole number, as in a column that only counts rows."""
    fault_row: int | None
    """The row at which the timestamps leave the line by more than their rounding, if they do."""


class _TimestampChunk(NamedTuple):
    """Some consecutive rows of a column of timestamps."""

    first_row: int
    times: Times
    intervals: Times
    """The rise that leads up to each timestamp. The column's very first timestamp has none."""

    def row_after(self, interval: int) -> int:
        """Return the row to which ``intervals[interval]`` leads."""
        return self.first_row + len(self.times) - len(self.intervals) + interval


def _read_chunks(column: Channel) -> Iterator[_TimestampChunk]:
    first_row = 0
    previous = np.zeros(0)
    for stored in column.chunks():
        times = np.asarray(stored, np.float64)
        with np.errstate(all="ignore"):
            intervals = np.diff(np.concatenate([previous, times]))
        yield _TimestampChunk(first_row, times, intervals)
        first_row += len(times)
        previous = times[-1:]


def first_restart(column: Channel) -> int | None:
    """Return the first row whose timestamp goes back, as at a new segment, or None."""
    for chunk in _read_chunks(column):
        backwards = np.flatnonzero(chunk.intervals < 0)
        if len(backwards):
            return chunk.row_after(int(backwards[0]))
    return None


def fit_ramp(column: Channel) -> Ramp | None:
    """Fit a line to a column of timestamps. Return None if the last is not after the first."""
    count = column.samples
    if count < 2:
        return None
    first = float(column.read(0, 1)[0])
    last = float(column.read(count - 1, count)[0])
    are_finite = abs(first) < LARGEST_TIMESTAMP and abs(last) < LARGEST_TIMESTAMP
    if not (are_finite and last - first > 1 / LARGEST_TIMESTAMP):
        return None
    fit = _LineFit(first, last, count)
    for chunk in _read_chunks(column):
        is_finite = np.abs(chunk.times) < LARGEST_TIMESTAMP
        if not is_finite.all():
            bad_row = chunk.first_row + int(np.argmin(is_finite))
            return Ramp(fit.rough_interval, 0.0, all_integers=False, fault_row=bad_row)
        fit.add(chunk)
    residual, residual_row = fit.largest_residual(column)
    return Ramp(
        interval=fit.rough_interval + fit.slope,
        # At worst, the two ends of the line are off by the largest residual in opposite ways.
        tolerance=2 * residual / (last - first) + _FINEST_RESOLUTION,
        all_integers=fit.all_integers,
        fault_row=fit.find_fault(residual, residual_row),
    )


class _LineFit:
    """A least-squares line through timestamps that arrive a chunk at a time.

    For precision, the fit is made to the timestamps' offsets from the rough line that joins the
    first to the last. With ``x`` as the row less the middle row, the offsets follow
    ``mean + slope * x``, where ``slope = Σ(x * offset) / Σx²`` and ``Σx² = n (n² - 1) / 12``.
    """

    def __init__(self, first: float, last: float, count: int) -> None:
        self.rough_interval = (last - first) / (count - 1)
        self.all_integers = True
        self._first = first
        self._count = count
        self._largest = max(abs(first), abs(last))
        self._mean = 0.0
        self._sum_x_offset = 0.0
        self._last_digit = 10.0 ** math.ceil(math.log10(self._largest))
        """The largest power of ten of which the timestamps so far are multiples."""
        self._repeats = 0
        self._jumps = 0
        self._first_jump_row = 0

    @property
    def slope(self) -> float:
        """The correction to ``rough_interval``."""
        return self._sum_x_offset / (self._count * (self._count**2 - 1) / 12)

    def add(self, chunk: _TimestampChunk) -> None:
        x, offsets = self._offsets(chunk)
        self._mean += offsets.sum() / self._count
        self._sum_x_offset += float(x @ offsets)
        self.all_integers = self.all_integers and bool((chunk.times == np.rint(chunk.times)).all())
        self._refine_last_digit(chunk.times)
        self._repeats += int((chunk.intervals == 0).sum())
        errors = np.abs(chunk.intervals - self.rough_interval)
        jumps = np.flatnonzero(errors > _JUMP_INTERVALS * self.rough_interval)
        if len(jumps) and not self._jumps:
            self._first_jump_row = chunk.row_after(int(jumps[0]))
        self._jumps += len(jumps)

    def largest_residual(self, column: Channel) -> tuple[float, int]:
        """Return the largest distance of a timestamp from the finished line, and its row."""
        largest, row = 0.0, 0
        for chunk in _read_chunks(column):
            x, offsets = self._offsets(chunk)
            residuals = np.abs(offsets - self._mean - self.slope * x)
            if residuals.max() > largest:
                largest, row = float(residuals.max()), chunk.first_row + int(residuals.argmax())
        return largest, row

    def find_fault(self, residual: float, residual_row: int) -> int | None:
        """Return the row at which the spacing breaks, or None if rounding explains everything."""
        float32_error = _SINGLE_PRECISION * self._largest
        rounding = _RESIDUAL_DIGITS * self._last_digit + float32_error
        if residual > max(_RESIDUAL_INTERVALS * self.rough_interval, rounding):
            return self._first_jump_row if self._has_jumps(_RARE_JUMPS_OFF_LINE) else residual_row
        # A lost row can hide inside the rounding, and then shows only as a rare jump. But rounding
        # makes jumps too if it is as coarse as the interval, and then timestamps repeat.
        resolves_rows = self._repeats <= 1 and self.rough_interval > 2 * float32_error
        if resolves_rows and self._has_jumps(_RARE_JUMPS_ON_LINE):
            return self._first_jump_row
        return None

    def _has_jumps(self, largest_share: float) -> bool:
        """Return whether there is a jump, but in no more than this share of the rows."""
        return 0 < self._jumps <= max(1, largest_share * self._count)

    def _offsets(self, chunk: _TimestampChunk) -> tuple[Times, Times]:
        """Return ``x`` and the offset from the rough line, for each timestamp."""
        rows = np.arange(chunk.first_row, chunk.first_row + len(chunk.times), dtype=np.float64)
        return rows - (self._count - 1) / 2, chunk.times - self._first - self.rough_interval * rows

    def _refine_last_digit(self, times: Times) -> None:
        # Scientific notation rounds the largest timestamps most coarsely, so those decide.
        top_decade = 10.0 ** math.floor(math.log10(self._largest) - _THIN_DECADE)
        large = times[np.abs(times) >= top_decade]
        finest = _FINEST_RESOLUTION * self._largest
        while self._last_digit > finest and not _are_multiples(large, self._last_digit):
            self._last_digit /= 10


def _are_multiples(values: Times, digit: float) -> bool:
    scaled = values / digit
    return bool((np.abs(scaled - np.rint(scaled)) < _MULTIPLE_TOLERANCE).all())
