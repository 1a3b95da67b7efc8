"""The inner loops of Doppler mode."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..estimators.peaks import parabolic_peak
from ..kernels.jit import call, kernel, subroutine
from ..kernels.simd import FLOATS, load, spread, store, swap, zipped

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Complexes = NDArray[np.complex64]
Indices = NDArray[np.int64]

TABLE_STEPS = 128
"""The entries for each bin in the tables of a taper's response."""
REACH = 2
"""A tone is fitted to its strongest bin and this many on either side."""
_LONGEST_CLIMB = 2.0  # in trial steps: a parabola says little of what lies farther off
_HALF = FLOATS // 2
_GOLDEN = (math.sqrt(5) - 1) / 2


class DopplerRows(NamedTuple):
    """Which rows of the cube go to range, and what each echo is multiplied by first."""

    places: Indices
    """``[row, 3]``: the row; its mirror image, which real samples need; and where it goes."""
    phases: Complexes
    """``[row, echo]``."""
    ramps: Floats
    """``[row, (cos, sin), frequency]``, or no rows: the turn along a rising sweep."""
    slopes: Floats
    """``[echo]``: 1 if its sweep rises, -1 if it falls."""


class Compression(NamedTuple):
    """One thread's way from echoes to a profile."""

    mixing: Floats
    """``[output, plane, frequency]``, with the window, for four echoes."""
    planes: Floats
    """Rows ``2e`` and ``2e + 1`` are the real and imaginary parts of echo ``e``; then from 8
    those of a second row of the cube."""
    band: Floats
    """``[2, 2 * cell]``, as is ``profile``."""
    profile: Floats
    inverse: tuple[int, int]


@kernel
def weigh(echoes: NDArray[Any], echo: int, weights: Floats, remove: bool, cube: Floats) -> None:
    """Fill ``cube[row, n]`` with ``echoes[frame, echo, n]`` times ``weights[frame]``.

    Its last row becomes their weighted mean if ``remove``, and is then taken from the others.
    """
    count, mean = echoes.shape[2], cube[len(cube) - 1]
    for row in range(len(echoes), len(cube)):
        line = cube[row]
        for n in range(len(line)):
            line[n] = 0
    if remove:
        # About the first frame, so that the sum of what stands still loses no digits.
        first = echoes[0, echo]
        for frame in range(1, len(echoes)):
            source, weight = echoes[frame, echo], weights[frame]
            for n in range(count):
                mean[n] += (np.float32(source[n]) - np.float32(first[n])) * weight
        for n in range(count):
            mean[n] += np.float32(first[n])
    for frame in range(len(echoes)):
        source, weight, line = echoes[frame, echo], weights[frame], cube[frame]
        for n in range(count):
            line[n] = (np.float32(source[n]) - mean[n]) * weight
        for n in range(count, len(line)):
            line[n] = 0


@subroutine
def _unpack(up: Floats, down: Floats, phase: Any, real: Floats, imag: Floats, count: int) -> None:
    """Twice the transforms of real samples, neighbours of which shared a complex column."""
    cos, sin = spread(phase.real, FLOATS), spread(phase.imag, FLOATS)
    mirror = zipped(spread(np.float32(1), _HALF), spread(np.float32(-1), _HALF))
    for at in range(0, count, FLOATS):
        plus, minus = load(up, at, cos), load(down, at, cos)
        a, b = plus + minus, swap(plus - minus) * mirror
        store(real, at, a * cos - b * sin)
        store(imag, at, a * sin + b * cos)


@subroutine
def _split(line: Floats, phase: Any, real: Floats, imag: Floats, count: int) -> None:
    cos, sin = phase.real, phase.imag
    for n in range(count):
        a, b = line[2 * n], line[2 * n + 1]
        real[n], imag[n] = a * cos - b * sin, a * sin + b * cos


@subroutine
def _turn(ramp: Floats, slope: Any, real: Floats, imag: Floats) -> None:
    for n in range(ramp.shape[1]):
        a, b, cos, sin = real[n], imag[n], ramp[0, n], ramp[1, n] * slope
        real[n], imag[n] = a * cos - b * sin, a * sin + b * cos


@subroutine
def _mix(z: Floats, c: Floats, first: Floats, second: Floats, count: int) -> None:
    """Two rows at once, since fetching the mixing takes longer than the arithmetic."""
    for n in range(count):
        re = im = re_2 = im_2 = np.float32(0)
        for i in range(4):
            cos, sin = c[2 * i, n], c[2 * i + 1, n]
            re = re + cos * z[2 * i, n] - sin * z[2 * i + 1, n]
            im = im + cos * z[2 * i + 1, n] + sin * z[2 * i, n]
            re_2 = re_2 + cos * z[2 * i + 8, n] - sin * z[2 * i + 9, n]
            im_2 = im_2 + cos * z[2 * i + 9, n] + sin * z[2 * i + 8, n]
        first[2 * n], first[2 * n + 1] = re, im
        second[2 * n], second[2 * n + 1] = re_2, im_2


@subroutine
def _write(profile: Floats, gain: Floats, target: Floats) -> None:
    for i in range(len(target)):
        target[i] = profile[i] * gain[i]


@kernel
def compress(
    cube: Floats,
    packed: bool,
    count: int,
    rows: DopplerRows,
    work: Compression,
    outputs: Indices,
    first_cell: int,
    gain: Floats,
    out: Floats,
) -> None:
    """Turn, correct and transform ``rows`` of ``cube[echo, row, n]``, of ``count`` frequencies.

    It fills ``outputs`` of ``out[row, output, 2 * cell]``, from ``first_cell``, times ``gain``.
    """
    planes, band = work.planes, work.band
    for pair in range(0, len(out), 2):
        sides = min(2, len(out) - pair)
        for side in range(sides):
            row = pair + side
            up, down = rows.places[row, 0], rows.places[row, 1]
            for echo in range(len(cube)):
                real, imag = planes[8 * side + 2 * echo], planes[8 * side + 2 * echo + 1]
                phase = rows.phases[row, echo]
                if packed:
                    _unpack(cube[echo, up], cube[echo, down], phase, real, imag, count)
                else:
                    _split(cube[echo, up], phase, real, imag, count)
                if len(rows.ramps):
                    _turn(rows.ramps[row], rows.slopes[echo], real, imag)
        for output in range(len(outputs)):
            _mix(planes, work.mixing[output], band[0], band[1], count)
            call(work.inverse[0], work.inverse[1])
            for side in range(sides):
                target = out[rows.places[pair + side, 2], outputs[output]]
                _write(work.profile[side][2 * first_cell :], gain, target)


@subroutine
def _look_up(table: Doubles, offset: float) -> float:
    place = min(abs(offset) * TABLE_STEPS, len(table) - 2.0)
    index = int(place)
    return float(table[index] + (table[index + 1] - table[index]) * (place - index))


@subroutine
def _explained(
    gram: Doubles, bins: Indices, response: Doubles, tone: float, removed: bool, model: Doubles
) -> float:
    """The power in ``bins`` that a ``tone`` explains. ``model`` becomes the fit's weights."""
    lost = _look_up(response, tone) if removed else 0.0
    norm = 1e-30
    for i in range(len(bins)):
        model[i] = _look_up(response, bins[i] - tone) - lost * _look_up(response, bins[i])
        norm += model[i] * model[i]
    total = 0.0
    for i in range(len(bins)):
        for j in range(len(bins)):
            total += model[i] * gram[i, j] * model[j]
    for i in range(len(bins)):
        model[i] /= norm
    return total / norm


@kernel
def fit_tones(
    spectra: Complexes,
    zero_row: int,
    stride: int,
    response: Doubles,
    cells: Indices,
    peaks: Indices,
    tones: Doubles,
    amplitudes: NDArray[np.complex128],
) -> None:
    """Fit one tone to each of ``cells``, within ``stride`` bins of its signed bin in ``peaks``.

    ``spectra[row, output, cell]`` lack their fixed part, which is the last row. It is put back
    for a peak at zero, and fitted along with any other. ``response`` is the taper's, to a tone.
    """
    size, outputs = 2 * REACH + 1, spectra.shape[1]
    values = np.empty((size, outputs), np.complex128)
    gram, model, bins = np.empty((size, size)), np.empty(size), np.empty(size, np.int64)
    for index in range(len(cells)):
        cell, peak = cells[index], peaks[index]
        removed = peak != 0
        for i in range(size):
            bins[i] = peak + (i - REACH) * stride
            share = 0.0 if removed else _look_up(response, bins[i])
            for o in range(outputs):
                values[i, o] = spectra[zero_row + bins[i], o, cell] + share * spectra[-1, o, cell]
            for j in range(i + 1):
                product = 0.0
                for o in range(outputs):
                    product += (values[i, o] * values[j, o].conjugate()).real
                gram[i, j] = gram[j, i] = product
        low, span = float(peak - stride), 2.0 * stride
        left = _explained(gram, bins, response, low + span * (1 - _GOLDEN), removed, model)
        right = _explained(gram, bins, response, low + span * _GOLDEN, removed, model)
        for _ in range(20):
            rising = right > left
            low += span * (1 - _GOLDEN) * rising
            span *= _GOLDEN
            share = _GOLDEN if rising else 1 - _GOLDEN
            new = _explained(gram, bins, response, low + span * share, removed, model)
            left, right = (right, new) if rising else (new, left)
        tones[index] = tone = low + span / 2
        _explained(gram, bins, response, tone, removed, model)
        for o in range(outputs):
            total = 0j
            for i in range(size):
                total += model[i] * values[i, o]
            amplitudes[index, o] = total


@kernel
def accumulate(echoes: Complexes, weights: Doubles, turn: Doubles, sums: Doubles) -> None:
    """``sums[echo, (real, imaginary), n] = Σ weights[echo, m]·echoes[m, echo, n]·turn[n]^m``."""
    for echo in range(len(sums)):
        real, imag = sums[echo, 0], sums[echo, 1]
        for frame in range(len(echoes) - 1, -1, -1):
            line, weight = echoes[frame, echo], weights[echo, frame]
            for n in range(len(line)):
                a, b = real[n], imag[n]
                real[n] = a * turn[0, n] - b * turn[1, n] + line[n].real * weight
                imag[n] = a * turn[1, n] + b * turn[0, n] + line[n].imag * weight


class Patch(NamedTuple):
    """The cells round a target, transformed along range."""

    values: Doubles
    """``[output, step in time, (real, imaginary), wavenumber]``. The last output is the unit
    vector in time that has been projected out of the others."""
    wavenumbers: Doubles
    scratch: Doubles
    """``[5, wavenumber]``."""


@subroutine
def _score(patch: Patch, turn: float, walk: float) -> float:
    """The power that a rigid motion explains: a turn in radians and a walk in cells, each step."""
    values, scratch = patch.values, patch.scratch
    cos, sin, real, imag, power = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    steps, count = values.shape[1], values.shape[3]
    for q in range(count):
        angle = turn + patch.wavenumbers[q] * walk
        cos[q], sin[q], power[q] = math.cos(angle), math.sin(angle), 0
    total = 0.0
    for output in range(len(values)):
        for q in range(count):
            real[q] = imag[q] = 0
        for m in range(steps - 1, -1, -1):
            line = values[output, m]
            for q in range(count):
                a, b = real[q], imag[q]
                real[q] = a * cos[q] - b * sin[q] + line[0, q]
                imag[q] = a * sin[q] + b * cos[q] + line[1, q]
        for q in range(count):
            square = real[q] * real[q] + imag[q] * imag[q]
            if output < len(values) - 1:
                power[q] += square
            else:
                total += power[q] / max(steps - square, 1e-3 * steps)
    return total


@kernel
def climb(patch: Patch, walk: float, reach: int) -> tuple[float, float, float]:
    """``(score, turn, walk)`` at the summit nearest to no turn.

    With a ``reach``, the walk is free too, and starts from the best of that many cells either way.
    """
    unit, turn = 1 / patch.values.shape[1], 0.0
    best = _score(patch, turn, walk)
    free = min(reach, 1)
    for cells in range(-reach, reach + free):
        score = _score(patch, turn, cells * unit)
        if score > best:
            best, walk = score, cells * unit
    for scale in (1.0, 0.5, 0.1):
        for axis in range(1 + free):
            by_turn, by_walk = scale * unit * (1 - axis), scale * unit * axis / 2
            before = _score(patch, turn - by_turn, walk - by_walk)
            after = _score(patch, turn + by_turn, walk + by_walk)
            move = parabolic_peak(before, best, after, _LONGEST_CLIMB)[0]
            turn, walk = turn + move * by_turn, walk + move * by_walk
            best = _score(patch, turn, walk)
    return best, turn, walk
