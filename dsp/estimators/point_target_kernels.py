"""The fast twin of :mod:`.point_target`, which interpolates a profile only around its peak.

The product ``point`` calls :func:`measure` for every row. The profile is first shifted to baseband,
so that its band is centred on zero. A profile of ``L`` cells is then exactly::

    x(t) = Σ x[k]·sin(π(t − k)) / (L·sin(π(t − k)/L))        (the Dirichlet kernel)

That sum costs ``L`` operations for each point. So it gives only a *grid* of two points to a cell,
and the amplitudes at the peak. A padded profile serves as the grid as it is. A short
Kaiser-windowed sinc then gives the *fine* points, ``OVERSAMPLING`` to a cell, from the grid.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..kernels.jit import kernel, subroutine, summing_subroutine
from .peaks import parabolic_summit
from .point_target import OVERSAMPLING, SIDELOBE_REACH

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]

# The sinc's length and its Kaiser window are chosen together. By Kaiser's rule this beta gives a
# ripple near -110 dB, and 16 taps make the transition fit a grid that is oversampled twice.
_TAPS, _BETA = 16, 11.5
# The cells that are interpolated on each side of a peak are called the reach. It grows by this many
# cells, or by a quarter, until it holds the sidelobes, and shrinks again once in so many looks.
# These chosen values affect only speed.
_REACH_STEP, _LOOKS_PER_SHRINK = 6, 16
_FIRST_REACH = 4 * _REACH_STEP  # a Hann window's sidelobes count out to 20 cells
# The cell nearest to a peak holds at least (2/π)² = 0.405 of the peak's power, even with no window.
_SCALLOP = 0.4
# The Dirichlet kernel is 0/0 on a cell. A place within the first distance is moved by the second.
_ON_A_CELL, _NUDGE = 1e-7, 1e-6


class InterpolationTables(NamedTuple):
    """What the kernels need for profiles of one length and padding."""

    to_baseband: Floats
    """``[(real, imaginary), cell]``: the shift to baseband, times each cell's weight."""
    weight: Floats
    """``[cell]``: the weight on each cell's power."""
    halfway: Floats
    """The Dirichlet kernel at half cells, reversed."""
    taps: Floats
    """``[phase, tap]``: the sinc for each fine point between two points of the grid."""
    angles: Doubles
    """``[(cos, sin), cell]`` of ``πk/L``, times ``(-1)^k``."""
    known: NDArray[np.bool_]
    """``[4]``: the elements that are measured."""


def make_tables(weight: Doubles, padding: int, known: NDArray[np.bool_]) -> InterpolationTables:
    """Return the tables for profiles whose amplitudes are to be multiplied by ``weight[cell]``."""
    length, cell = len(weight), np.arange(len(weight))
    centre = (round((length / padding - length) / 2) + (length - 1) / 2) / length
    shift = weight * np.exp(-2j * np.pi * centre * cell)
    offset = length - 0.5 - np.arange(2 * length - 1)
    points = OVERSAMPLING if padding > 1 else OVERSAMPLING // 2
    lag = np.arange(points)[:, None] / points + (_TAPS // 2 - 1) - np.arange(_TAPS)
    taper = np.i0(_BETA * np.sqrt(1 - (2 * lag / _TAPS) ** 2)) / np.i0(_BETA)
    angle = np.pi * cell / length
    return InterpolationTables(
        np.array([shift.real, shift.imag], np.float32),
        (weight**2).astype(np.float32),
        (np.sin(np.pi * offset) / (length * np.sin(np.pi * offset / length))).astype(np.float32),
        (np.sinc(lag) * taper).astype(np.float32),
        np.array([np.cos(angle), np.sin(angle)]) * (-1.0) ** cell,
        known,
    )


@summing_subroutine
def _two_halves(real: Floats, imaginary: Floats, one: Floats, two: Floats, out: Floats) -> None:
    """Write two half-cell points of the grid to ``out``, given the kernel for each."""
    a = b = c = d = np.float32(0)
    for k in range(len(real)):
        a, b = a + real[k] * one[k], b + imaginary[k] * one[k]
        c, d = c + real[k] * two[k], d + imaginary[k] * two[k]
    out[0], out[1], out[2], out[3] = a, b, c, d


@subroutine
def _filtered_power(real: Floats, imaginary: Floats, taps: Floats, power: Floats) -> None:
    for point in range(len(power)):
        a = b = np.float32(0)
        for tap in range(_TAPS):
            a, b = a + real[point + tap] * taps[tap], b + imaginary[point + tap] * taps[tap]
        power[point] = a * a + b * b


@kernel
def _fine_power(row: Floats, halfway: Floats, taps: Floats, centre: int, reach: int) -> Floats:
    """Return the power of ``row[(real, imaginary), cell]`` at the fine points near ``centre``."""
    length, phases = row.shape[1], len(taps)
    per_cell = OVERSAMPLING // phases  # the grid's points: two to a cell, or one if padded
    points = 2 * reach * OVERSAMPLING // phases
    # The grid covers the reach on both sides, and the length of the sinc.
    first = centre - reach - _TAPS // 2 // per_cell
    cells = (points + _TAPS) // per_cell
    grid, power = np.empty((2, cells * per_cell), np.float32), np.empty(points, np.float32)
    halves = np.zeros(4, np.float32)
    for pair in range(0, cells, 2):
        one, two = (first + pair) % length, (first + pair + 1) % length
        if per_cell > 1:
            ends = halfway[length - 1 - one :], halfway[length - 1 - two :]
            _two_halves(row[0], row[1], ends[0], ends[1], halves)
        for k in range(2):
            # At baseband, a profile of even length repeats with its sign changed.
            sign = -1 if length % 2 == 0 and (first + pair + k) // length % 2 else 1
            for part in range(2):  # with one point to a cell, the second line overwrites the first
                grid[part, (pair + k + 1) * per_cell - 1] = sign * halves[2 * k + part]
                grid[part, (pair + k) * per_cell] = sign * row[part, two if k else one]
    fine = np.empty(points * phases, np.float32)
    for phase in range(phases):
        _filtered_power(grid[0, 1:], grid[1, 1:], taps[phase], power)
        for point in range(points):
            fine[point * phases + phase] = power[point]
    return fine


@subroutine
def _scan_flank(fine: Floats, peak: int, top: float, way: int, count: int) -> tuple[int, int]:
    """Return the distances from ``peak`` to the first point under half power, and to the null.

    The scan covers ``count`` points in the direction ``way``. A distance is 0 if it was not found.
    """
    below = 0
    for i in range(1, count):
        before, now = fine[peak + way * (i - 1)], fine[peak + way * i]
        if not below and now < top / 2:
            below = i
        if before < top / 2 and now > before:
            return below, i - 1
    return below, 0


@subroutine
def _lobes(fine: Floats, peak: int, top: float, half: int, out: Doubles) -> bool:
    """Write the half-power width in cells, the PSLR and the ISLR of a peak of height ``top``.

    Return False if the sidelobes reach past ``fine``, so that the caller must interpolate more.
    Neither flank is longer than ``half``. If the peak has no lobes of its own, ``out`` is
    untouched.
    """
    width = highest = side_energy = 0.0
    main_energy = -float(fine[peak])  # both flanks count the peak itself
    for way in (1, -1):
        available = min(half, len(fine) - peak if way > 0 else peak + 1)
        below, null = _scan_flank(fine, peak, top, way, available)
        if fine[peak + way] > fine[peak] or (not null and available == half):
            return True  # the slope of another echo, or all main lobe
        end, best = min(half, SIDELOBE_REACH * null), null
        if not null or end > available:
            return False
        inner, outer = float(fine[peak + way * (below - 1)]), float(fine[peak + way * below])
        width += below - (top / 2 - outer) / (inner - outer)
        for i in range(null):
            main_energy += fine[peak + way * i]
        for i in range(null, end):
            side_energy += fine[peak + way * i]
            best = i if fine[peak + way * i] > fine[peak + way * best] else best
        at = peak + way * min(max(best, null + 1), end - 2)
        between = parabolic_summit(float(fine[at - 1]), float(fine[at]), float(fine[at + 1]))[1]
        highest = max(highest, float(fine[peak + way * best]), between)
    out[0], out[1], out[2] = width / OVERSAMPLING, highest / top, side_energy / main_energy
    return True


@kernel
def _highest_point(
    row: Floats, halfway: Floats, taps: Floats, first: int, last: int, strongest: int
) -> int:
    """Return the highest fine point in the cells ``first:last``.

    That point need not lie by the ``strongest`` cell, since a peak between two cells looks lower
    than it is. So every cell is tried that could hide a higher peak than the best so far.
    """
    low, high = first * OVERSAMPLING - OVERSAMPLING // 2, last * OVERSAMPLING - OVERSAMPLING // 2
    peak, top = strongest * OVERSAMPLING, 0.0
    reach = min(last - first, 1)  # a literal 1 would make numba compile _fine_power a second time
    for index in range(first - 1, last):  # the extra round at the start is for the strongest cell
        cell = strongest if index < first else index
        if index != strongest and row[0, cell] ** 2 + row[1, cell] ** 2 >= _SCALLOP * top:
            fine, start = (
                _fine_power(row, halfway, taps, cell, reach),
                (cell - reach) * OVERSAMPLING,
            )
            for point in range(max(start, low), min(start + len(fine), high)):
                if fine[point - start] > top:
                    peak, top = point, fine[point - start]
    return peak


@summing_subroutine
def _power_of_dot(row: Floats, weights: Floats) -> float:
    real = imaginary = np.float32(0)
    for i in range(len(row)):
        real += row[i] * weights[0, i]
        imaginary += row[i] * weights[1, i]
    return float(real) ** 2 + float(imaginary) ** 2


@kernel
def powers_at(looks: Floats, tables: InterpolationTables, place: float) -> Doubles:
    """Return ``[look, element]``: the weighted power at a ``place`` between the cells."""
    length = len(tables.weight)
    place += _NUDGE if abs(place - round(place)) < _ON_A_CELL else 0.0
    # The kernel's divisor comes from the tables, by the formula for the sine of a difference.
    cos, sin = math.cos(math.pi * place / length), math.sin(math.pi * place / length)
    size, weights = math.sin(math.pi * place) / length, np.empty((2, 2 * length), np.float32)
    dirichlet, angles, shift = np.empty(length, np.float32), tables.angles, tables.to_baseband
    for k in range(length):
        dirichlet[k] = size / (sin * angles[0, k] - cos * angles[1, k])
    for k in range(length):
        weights[0, 2 * k], weights[0, 2 * k + 1] = (
            dirichlet[k] * shift[0, k],
            -dirichlet[k] * shift[1, k],
        )
    for k in range(length):
        weights[1, 2 * k], weights[1, 2 * k + 1] = (
            dirichlet[k] * shift[1, k],
            dirichlet[k] * shift[0, k],
        )
    power = np.empty((len(looks), 4))
    for look in range(len(looks)):
        for e in range(4):
            power[look, e] = _power_of_dot(looks[look, e], weights)
    return power


@subroutine
def _strongest_cell(
    look: Floats, tables: InterpolationTables, first: int, last: int
) -> tuple[int, int]:
    """Return the element and the cell of the highest weighted power. The element is -1 if none."""
    element, cell, highest = -1, 0, 0.0
    for e in range(4):
        values = look[e]
        for c in range(first, last if tables.known[e] else first):
            power = (values[2 * c] ** 2 + values[2 * c + 1] ** 2) * tables.weight[c]
            if power > highest:
                element, cell, highest = e, c, power
    return element, cell


@kernel
def measure(looks: Floats, tables: InterpolationTables, first: int, last: int) -> Doubles:
    """Measure the strongest echo in the cells ``first:last`` of ``looks[look, 4, 2 * cell]``.

    Return ``[look, 8]``: the echo's place and width in cells, its PSLR and ISLR as linear ratios,
    and each element's power at the peak. A look with no echo is NaN.
    """
    length, shift = len(tables.weight), tables.to_baseband
    found = np.full((len(looks), 8), np.nan)
    row = np.empty((2, length), np.float32)
    reach = _FIRST_REACH
    for look in range(len(looks)):
        element, cell = _strongest_cell(looks[look], tables, first, last)
        if element < 0:
            continue
        values, out = looks[look, element], found[look]
        for c in range(length):
            row[0, c] = values[2 * c] * shift[0, c] - values[2 * c + 1] * shift[1, c]
        for c in range(length):
            row[1, c] = values[2 * c] * shift[1, c] + values[2 * c + 1] * shift[0, c]
        peak = _highest_point(row, tables.halfway, tables.taps, first, last, cell)
        # The reach that served the look before will nearly always do, and changes no number.
        if (look + 1) % _LOOKS_PER_SHRINK == 0:
            reach = max(reach - _REACH_STEP, _REACH_STEP)
        while True:
            fine = _fine_power(row, tables.halfway, tables.taps, peak // OVERSAMPLING, reach)
            at = reach * OVERSAMPLING + peak % OVERSAMPLING
            offset, top = parabolic_summit(
                float(fine[at - 1]), float(fine[at]), float(fine[at + 1])
            )
            if _lobes(fine, at, top, length * OVERSAMPLING // 2, out[1:]):
                break
            reach += max(_REACH_STEP, reach // 4)
        out[0] = (peak + offset) / OVERSAMPLING
        powers = powers_at(looks[look : look + 1], tables, out[0])
        for e in range(4):
            out[4 + e] = powers[0, e]
    return found
