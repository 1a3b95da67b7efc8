"""The fast twin of :mod:`.point_target`, which interpolates a profile only where that is needed.

A profile, moved to baseband, is put on a *grid* at twice its resolution by the Dirichlet kernel,
which is exact. A short windowed sinc then gives any of the *fine* points between.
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

_TAPS = 16
_BETA = 11.5
_REACH_STEP = 6
_SCALLOP = 0.4  # the least share of a peak's power that its nearest cell holds


class InterpolationTables(NamedTuple):
    to_baseband: Floats
    """``[(real, imaginary), cell]``, with each cell's weight in it."""
    weight: Floats
    """``[cell]``, of power."""
    halfway: Floats
    """The Dirichlet kernel at half cells, reversed."""
    taps: Floats
    """``[fine point in a step of the grid, tap]``."""
    angles: Doubles
    """``[(cos, sin), cell]`` of ``πk/L``, times ``(-1)^k``."""
    known: NDArray[np.bool_]


def make_tables(weight: Doubles, padding: int, known: NDArray[np.bool_]) -> InterpolationTables:
    """For profiles whose amplitudes are first multiplied by ``weight[cell]``."""
    length, cell = len(weight), np.arange(len(weight))
    centre = (round((length / padding - length) / 2) + (length - 1) / 2) / length
    turned = weight * np.exp(-2j * np.pi * centre * cell)
    offset = length - 0.5 - np.arange(2 * length - 1)
    points = OVERSAMPLING if padding > 1 else OVERSAMPLING // 2
    lag = np.arange(points)[:, None] / points + (_TAPS // 2 - 1) - np.arange(_TAPS)
    taper = np.i0(_BETA * np.sqrt(1 - (2 * lag / _TAPS) ** 2)) / np.i0(_BETA)
    angle = np.pi * cell / length
    return InterpolationTables(
        np.array([turned.real, turned.imag], np.float32),
        (weight**2).astype(np.float32),
        (np.sin(np.pi * offset) / (length * np.sin(np.pi * offset / length))).astype(np.float32),
        (np.sinc(lag) * taper).astype(np.float32),
        np.array([np.cos(angle), np.sin(angle)]) * (-1.0) ** cell,
        known,
    )


@summing_subroutine
def _two_halves(real: Floats, imaginary: Floats, one: Floats, two: Floats, out: Floats) -> None:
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
def _fine(row: Floats, halfway: Floats, taps: Floats, centre: int, reach: int) -> Floats:
    """The power of ``row[(real, imaginary), cell]`` at the fine points within ``reach`` cells."""
    length, phases = row.shape[1], len(taps)
    steps, points = OVERSAMPLING // phases, 2 * reach * OVERSAMPLING // phases
    first, cells = centre - reach - _TAPS // 2 // steps, (points + _TAPS) // steps
    grid, power = np.empty((2, cells * steps), np.float32), np.empty(points, np.float32)
    halves = np.zeros(4, np.float32)
    for pair in range(0, cells, 2):
        one, two = (first + pair) % length, (first + pair + 1) % length
        if steps == 2:
            ends = halfway[length - 1 - one :], halfway[length - 1 - two :]
            _two_halves(row[0], row[1], ends[0], ends[1], halves)
        for k in range(2):
            # At baseband, a profile of even length repeats with its sign changed.
            sign = -1 if length % 2 == 0 and (first + pair + k) // length % 2 else 1
            for part in range(2):
                grid[part, (pair + k + 1) * steps - 1] = sign * halves[2 * k + part]
                grid[part, (pair + k) * steps] = sign * row[part, two if k else one]
    fine = np.empty(points * phases, np.float32)
    for phase in range(phases):
        _filtered_power(grid[0, 1:], grid[1, 1:], taps[phase], power)
        for point in range(points):
            fine[point * phases + phase] = power[point]
    return fine


@subroutine
def _lobes(fine: Floats, peak: int, top: float, half: int, out: Doubles) -> bool:
    """Write the half-power width in cells, the highest sidelobe and the sidelobes' energy.

    False if they reach past ``fine``. Neither flank is longer than ``half``.
    """
    width, highest, main, side = 0.0, 0.0, -float(fine[peak]), 0.0
    for way in (1, -1):
        have = min(half, len(fine) - peak if way > 0 else peak + 1)
        null = below = 0
        for i in range(1, have):
            before, now = fine[peak + way * (i - 1)], fine[peak + way * i]
            below = i if not below and now < top / 2 else below
            if before < top / 2 and now > before:
                null = i - 1
                break
        if fine[peak + way] > fine[peak] or (not null and have == half):
            return True  # the slope of another echo, or all main lobe
        end, best = min(half, SIDELOBE_REACH * null), null
        if not null or end > have:
            return False
        inner, outer = float(fine[peak + way * (below - 1)]), float(fine[peak + way * below])
        width += below - (top / 2 - outer) / (inner - outer)
        for i in range(null):
            main += fine[peak + way * i]
        for i in range(null, end):
            side += fine[peak + way * i]
            best = i if fine[peak + way * i] > fine[peak + way * best] else best
        at = peak + way * min(max(best, null + 1), end - 2)
        between = parabolic_summit(float(fine[at - 1]), float(fine[at]), float(fine[at + 1]))[1]
        highest = max(highest, float(fine[peak + way * best]), between)
    out[0], out[1], out[2] = width / OVERSAMPLING, highest / top, side / main
    return True


@kernel
def _peak(row: Floats, halfway: Floats, taps: Floats, first: int, last: int, strongest: int) -> int:
    """The highest fine point of cells ``first:last``, which need not be by the strongest cell."""
    low, high = first * OVERSAMPLING - OVERSAMPLING // 2, last * OVERSAMPLING - OVERSAMPLING // 2
    peak, top, reach = strongest * OVERSAMPLING, 0.0, min(last - first, 1)
    for index in range(first - 1, last):
        cell = strongest if index < first else index
        if index != strongest and row[0, cell] ** 2 + row[1, cell] ** 2 >= _SCALLOP * top:
            fine, start = _fine(row, halfway, taps, cell, reach), (cell - reach) * OVERSAMPLING
            for point in range(max(start, low), min(start + len(fine), high)):
                if fine[point - start] > top:
                    peak, top = point, fine[point - start]
    return peak


@summing_subroutine
def _complex_dot(row: Floats, weights: Floats) -> float:
    real = imaginary = np.float32(0)
    for i in range(len(row)):
        real += row[i] * weights[0, i]
        imaginary += row[i] * weights[1, i]
    return float(real) ** 2 + float(imaginary) ** 2


@kernel
def powers_at(looks: Floats, tables: InterpolationTables, place: float) -> Doubles:
    """``[look, element]``: the weighted power at a ``place`` between the cells."""
    length = len(tables.weight)
    place += 1e-6 if abs(place - round(place)) < 1e-7 else 0.0
    cos, sin = math.cos(math.pi * place / length), math.sin(math.pi * place / length)
    size, weights = math.sin(math.pi * place) / length, np.empty((2, 2 * length), np.float32)
    shares, angles, turn = np.empty(length, np.float32), tables.angles, tables.to_baseband
    for k in range(length):
        shares[k] = size / (sin * angles[0, k] - cos * angles[1, k])
    for k in range(length):
        weights[0, 2 * k], weights[0, 2 * k + 1] = shares[k] * turn[0, k], -shares[k] * turn[1, k]
    for k in range(length):
        weights[1, 2 * k], weights[1, 2 * k + 1] = shares[k] * turn[1, k], shares[k] * turn[0, k]
    power = np.empty((len(looks), 4))
    for look in range(len(looks)):
        for e in range(4):
            power[look, e] = _complex_dot(looks[look, e], weights)
    return power


@kernel
def measure(looks: Floats, tables: InterpolationTables, first: int, last: int) -> Doubles:
    """``[look, 8]`` of the strongest echo in cells ``first:last``; NaN if there is none.

    They are its place and width in cells, its two sidelobe ratios, and each element's power.
    """
    length, turn = len(tables.weight), tables.to_baseband
    found = np.full((len(looks), 8), np.nan)
    row, reach = np.empty((2, length), np.float32), 4 * _REACH_STEP
    for look in range(len(looks)):
        element, cell, most = -1, 0, 0.0
        for e in range(4):
            values = looks[look, e]
            for c in range(first, last if tables.known[e] else first):
                power = (values[2 * c] ** 2 + values[2 * c + 1] ** 2) * tables.weight[c]
                if power > most:
                    element, cell, most = e, c, power
        if element < 0:
            continue
        values = looks[look, element]
        for c in range(length):
            row[0, c] = values[2 * c] * turn[0, c] - values[2 * c + 1] * turn[1, c]
        for c in range(length):
            row[1, c] = values[2 * c] * turn[1, c] + values[2 * c + 1] * turn[0, c]
        peak, out = _peak(row, tables.halfway, tables.taps, first, last, cell), found[look]
        # The reach that served the look before will nearly always do, and changes no number.
        reach = max(reach - _REACH_STEP * (look % 16 == 15), _REACH_STEP)
        while True:
            fine = _fine(row, tables.halfway, tables.taps, peak // OVERSAMPLING, reach)
            at = reach * OVERSAMPLING + peak % OVERSAMPLING
            shift, top = parabolic_summit(float(fine[at - 1]), float(fine[at]), float(fine[at + 1]))
            if _lobes(fine, at, top, length * OVERSAMPLING // 2, out[1:]):
                break
            reach += max(_REACH_STEP, reach // 4)
        out[0] = (peak + shift) / OVERSAMPLING
        powers = powers_at(looks[look : look + 1], tables, out[0])
        for e in range(4):
            out[4 + e] = powers[0, e]
    return found
