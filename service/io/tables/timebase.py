"""A sample interval from time stamps that were rounded when they were printed."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..waveform import Channel


@dataclass(frozen=True)
class Ramp:
    """The straight line through a column of stamps."""

    step: float
    tolerance: float
    """How far off the step may be, as a fraction."""
    whole: bool
    """All the stamps are integers."""
    fault: int | None
    """The row at which the stamps leave the line by more than their rounding, if any."""


def first_restart(column: Channel) -> int | None:
    """The first row whose stamp is before the last row's, as at a new segment."""
    for position, stamps, steps in _steps(column):
        if len(back := np.flatnonzero(steps < 0)):
            return position + len(stamps) - len(steps) + int(back[0])
    return None


def fit_ramp(column: Channel) -> Ramp | None:
    """By least squares, which averages the rounding away. None if the column does not rise."""
    count = column.samples
    if count < 2:
        return None
    first, last = float(column.read(0, 1)[0]), float(column.read(count - 1, count)[0])
    if not (abs(first) < 1e100 and abs(last) < 1e100 and last - first > 1e-100):
        return None
    rough, middle = (last - first) / (count - 1), (count - 1) / 2

    def residual(position: int, stamps: NDArray[np.float64]) -> tuple[NDArray[np.float64], ...]:
        rows = np.arange(position, position + len(stamps), dtype=np.float64)
        return rows - middle, stamps - first - rough * rows

    largest = max(abs(first), abs(last))
    quantum = 10.0 ** math.ceil(math.log10(largest))
    mean = moment = 0.0
    whole, repeats, jumps, first_jump = True, 0, 0, 0
    for position, stamps, steps in _steps(column):
        if not (sane := np.abs(stamps) < 1e100).all():
            return Ramp(rough, 0.0, False, position + int(np.argmin(sane)))
        rows, off = residual(position, stamps)
        mean, moment = mean + off.sum() / count, moment + float(rows @ off)
        whole = whole and bool((stamps == np.rint(stamps)).all())
        # Floating notation rounds the largest stamps most coarsely.
        coarse = stamps[np.abs(stamps) >= 10.0 ** math.floor(math.log10(largest) - 0.05)]
        while quantum > 1e-12 * largest and not _multiples(coarse, quantum):
            quantum /= 10
        repeats += int((steps == 0).sum())
        odd = np.flatnonzero(np.abs(steps - rough) > 0.6 * rough)
        if len(odd) and not jumps:
            first_jump = position + len(stamps) - len(steps) + int(odd[0])
        jumps += len(odd)
    slope = moment / (count * (count**2 - 1) / 12)
    worst, where = 0.0, 0
    for position, stamps, _ in _steps(column):
        rows, off = residual(position, stamps)
        off = np.abs(off - mean - slope * rows)
        if off.max() > worst:
            worst, where = float(off.max()), position + int(off.argmax())
    fault = None
    # Some instruments keep time in single precision. Rounding upsets many steps, a lost row one.
    if worst > max(0.3 * rough, 0.75 * quantum + 2e-7 * largest):
        fault = first_jump if 0 < jumps <= max(1, 0.02 * count) else where
    elif 0 < jumps <= max(1, 0.005 * count) and repeats < 2 and rough > 4e-7 * largest:
        fault = first_jump
    return Ramp(rough + slope, 2 * worst / (last - first) + 1e-12, whole, fault)


def _multiples(values: NDArray[np.float64], quantum: float) -> bool:
    scaled = values / quantum
    return bool((np.abs(scaled - np.rint(scaled)) < 1e-3).all())


def _steps(column: Channel) -> Iterator[tuple[int, NDArray[np.float64], NDArray[np.float64]]]:
    """Each chunk's first row, its stamps, and the steps that lead to them."""
    position, before = 0, np.zeros(0)
    for chunk in column.chunks():
        stamps = np.asarray(chunk, np.float64)
        with np.errstate(all="ignore"):
            steps = np.diff(np.concatenate([before, stamps]))
        yield position, stamps, steps
        position, before = position + len(stamps), stamps[-1:]
