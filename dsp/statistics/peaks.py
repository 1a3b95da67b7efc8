"""What :func:`sinclair.dsp.point_quality` finds, at pulse rate: interpolated only where needed.

A profile, moved to baseband, is put on a *grid* at twice its resolution by the Dirichlet kernel,
which is exact. A short windowed sinc then gives any of the *fine* points between.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..jit import kernel, step, summing_step

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]

_FINE = 16  # points in a cell
_TAPS = 16
_BETA = 11.5
_SIDELOBE_REACH = 10
_SCALLOP = 0.4  # the least share of a peak's power that its nearest cell holds


class Recipe(NamedTuple):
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


class Work(NamedTuple):
    row: Floats
    grid: Floats
    filled: NDArray[np.int64]
    """The grid's points that are ready: the first, and the one after the last."""
    flank: Doubles


def make_recipe(weight: Doubles, padding: int, known: NDArray[np.bool_]) -> Recipe:
    """For profiles whose amplitudes are first multiplied by ``weight[cell]``."""
    length, cell = len(weight), np.arange(len(weight))
    centre = (round((length / padding - length) / 2) + (length - 1) / 2) / length
    turned = weight * np.exp(-2j * np.pi * centre * cell)
    offset = length - 0.5 - np.arange(2 * length - 1)
    points = _FINE if padding > 1 else _FINE // 2
    lag = np.arange(points)[:, None] / points + (_TAPS // 2 - 1) - np.arange(_TAPS)
    taper = np.i0(_BETA * np.sqrt(1 - (2 * lag / _TAPS) ** 2)) / np.i0(_BETA)
    angle = np.pi * cell / length
    return Recipe(
        np.array([turned.real, turned.imag], np.float32),
        (weight**2).astype(np.float32),
        (np.sin(np.pi * offset) / (length * np.sin(np.pi * offset / length))).astype(np.float32),
        (np.sinc(lag) * taper).astype(np.float32),
        np.array([np.cos(angle), np.sin(angle)]) * (-1.0) ** cell,
        known,
    )


@summing_step
def _dots(real: Floats, imaginary: Floats, weights: Floats, count: int) -> tuple[float, float]:
    a = b = np.float32(0)
    for k in range(count):
        a += real[k] * weights[k]
        b += imaginary[k] * weights[k]
    return float(a), float(b)


@step
def _fill(recipe: Recipe, work: Work, start: int, stop: int) -> None:
    length, steps, middle = work.row.shape[1], _FINE // len(recipe.taps), work.grid.shape[1] // 2
    for point in range(start, stop):
        cell = point // steps % length
        real, imaginary = float(work.row[0, cell]), float(work.row[1, cell])
        if point % steps:
            weights = recipe.halfway[length - 1 - cell :]
            real, imaginary = _dots(work.row[0], work.row[1], weights, length)
        # At baseband, a profile of even length repeats with its sign changed.
        sign = -1.0 if length % 2 == 0 and point // steps // length % 2 else 1.0
        work.grid[0, middle + point], work.grid[1, middle + point] = sign * real, sign * imaginary


@step
def _power(recipe: Recipe, work: Work, fine: int) -> float:
    point, phase = (fine >> 3, fine & 7) if len(recipe.taps) == 8 else (fine >> 4, fine & 15)
    start, filled = point - _TAPS // 2 + 1, work.filled
    if start > filled[1] or start + _TAPS < filled[0]:
        filled[0] = filled[1] = start
    if start < filled[0] or start + _TAPS > filled[1]:
        _fill(recipe, work, start, filled[0])
        _fill(recipe, work, filled[1], start + _TAPS)
        filled[0], filled[1] = min(start, filled[0]), max(start + _TAPS, filled[1])
    at = work.grid.shape[1] // 2 + start
    real, imaginary = _dots(work.grid[0, at:], work.grid[1, at:], recipe.taps[phase], _TAPS)
    return real * real + imaginary * imaginary


@step
def _vertex(before: float, at: float, after: float) -> tuple[float, float]:
    bend = 2 * at - before - after
    if at < max(before, after) or bend <= 0:
        return 0.0, at
    shift = (after - before) / (2 * bend)
    return shift, at + bend * shift**2 / 2


@step
def _lobes(recipe: Recipe, work: Work, peak: int, top: float) -> tuple[float, float, float]:
    """The half-power width in cells, the highest sidelobe and the sidelobes' energy."""
    flank, centre = work.flank, _power(recipe, work, peak) / top
    width, highest, main, side = 0.0, 0.0, -centre, 0.0
    for direction in (1, -1):
        flank[0], null, below, end, i = centre, 0, 0, len(flank), 1
        while i < end:
            flank[i] = _power(recipe, work, peak + direction * i) / top
            below = i if not below and flank[i] < 0.5 else below
            if not null and flank[i - 1] < 0.5 and flank[i] > flank[i - 1]:
                null = i - 1
                end = min(end, _SIDELOBE_REACH * null)
            i += 1
        if not null or flank[1] > flank[0]:  # all main lobe, or the slope of another echo
            return math.nan, math.nan, math.nan
        width += below - (0.5 - flank[below]) / (flank[below - 1] - flank[below])
        best = null
        for i in range(end):
            if i < null:
                main += flank[i]
            else:
                side, best = side + flank[i], i if flank[i] > flank[best] else best
        at = min(max(best, null + 1), end - 2)
        highest = max(highest, flank[best], _vertex(flank[at - 1], flank[at], flank[at + 1])[1])
    return width / _FINE, highest, side / main


@step
def _peak(recipe: Recipe, work: Work, first: int, last: int, strongest: int) -> int:
    """The highest fine point of cells ``first:last``, which need not be by the strongest cell."""
    low, high, row = first * _FINE - _FINE // 2, last * _FINE - _FINE // 2, work.row
    peak, top = strongest * _FINE, 0.0
    for index in range(first - 1, last):
        cell = strongest if index < first else index
        if index != strongest and row[0, cell] ** 2 + row[1, cell] ** 2 >= _SCALLOP * top:
            for fine in range(max(cell * _FINE - 9, low), min(cell * _FINE + 10, high)):
                power = _power(recipe, work, fine)
                peak, top = (fine, power) if power > top else (peak, top)
    return peak


@summing_step
def _complex_dot(row: Floats, weights: Floats) -> float:
    real = imaginary = np.float32(0)
    for i in range(len(row)):
        real += row[i] * weights[0, i]
        imaginary += row[i] * weights[1, i]
    return float(real) ** 2 + float(imaginary) ** 2


@kernel
def powers_at(looks: Floats, recipe: Recipe, place: float) -> Doubles:
    """``[look, element]``: the weighted power at a ``place`` between the cells."""
    length = len(recipe.weight)
    place += 1e-6 if abs(place - round(place)) < 1e-7 else 0.0
    cos, sin = math.cos(math.pi * place / length), math.sin(math.pi * place / length)
    size, weights = math.sin(math.pi * place) / length, np.empty((2, 2 * length), np.float32)
    shares, angles, turn = np.empty(length, np.float32), recipe.angles, recipe.to_baseband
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
def measure(looks: Floats, recipe: Recipe, first: int, last: int) -> Doubles:
    """``[look, 8]`` of the strongest echo in cells ``first:last``; NaN if there is none.

    They are its place and width in cells, its two sidelobe ratios, and each element's power.
    """
    length, turn = len(recipe.weight), recipe.to_baseband
    found = np.full((len(looks), 8), np.nan)
    row, grid = np.empty((2, length), np.float32), np.empty((2, 8 * length + 64), np.float32)
    work = Work(row, grid, np.zeros(2, np.int64), np.empty(length * _FINE // 2))
    for look in range(len(looks)):
        element, cell, most = -1, 0, 0.0
        for e in range(4):
            values = looks[look, e]
            for c in range(first, last if recipe.known[e] else first):
                power = (values[2 * c] ** 2 + values[2 * c + 1] ** 2) * recipe.weight[c]
                if power > most:
                    element, cell, most = e, c, power
        if element < 0:
            continue
        values = looks[look, element]
        for c in range(length):
            row[0, c] = values[2 * c] * turn[0, c] - values[2 * c + 1] * turn[1, c]
        for c in range(length):
            row[1, c] = values[2 * c] * turn[1, c] + values[2 * c + 1] * turn[0, c]
        work.filled[0] = work.filled[1] = 0
        peak = _peak(recipe, work, first, last, cell)
        before, after = _power(recipe, work, peak - 1), _power(recipe, work, peak + 1)
        shift, top = _vertex(before, _power(recipe, work, peak), after)
        out = found[look]
        out[0] = (peak + shift) / _FINE
        out[1], out[2], out[3] = _lobes(recipe, work, peak, top)
        powers = powers_at(looks[look : look + 1], recipe, out[0])
        for e in range(4):
            out[4 + e] = powers[0, e]
    return found
