"""The compiled inner loops of Doppler mode, for radars that measure each element on its own.

- :func:`weigh`, :func:`compress` and :func:`accumulate` serve :mod:`.transform`. They work on a
  *cube*, ``[echo, row, frequency]``, whose rows are frames before the Doppler FFT and bins after
  it.
- :func:`fit_tones` serves :mod:`.detection`, and places a Doppler peak between the bins.
- :func:`climb` serves :mod:`.range_walk`, and finds the rigid motion that explains most power.

An *echo* is one receiver's signal for one pulse or sweep of a frame. The *fixed part* is the
dwell's windowed mean. A *signed bin* counts from zero velocity. Complex arrays come as pairs of
floats, or as *planes*, in which one row holds real parts and the next row imaginary parts.
"""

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
"""The entries for each bin in a taper's tables. For Hann, interpolation errs by about -100 dB."""
FIT_REACH = 2
"""A tone is fitted in its strongest bin and this many on each side: a Hann window's main lobe."""
# Each round of the golden-section search keeps this share of the interval. Twenty rounds narrow two
# resolution cells to 0.00013 of one.
_GOLDEN, _GOLDEN_ROUNDS = (math.sqrt(5) - 1) / 2, 20
_LEAST_NORM = 1e-30  # avoids a division by zero for a tone that suppression removes whole
_LEAST_LEFT = 1e-3  # likewise for a motion that is almost that of a fixed echo, as a share of it
# The climb refines a motion in three rounds with these chosen trial distances. One unit is a
# radian, or half a cell, over the dwell. A parabola says little of what lies far off, so a move has
# a limit.
_CLIMB_SCALES = (1.0, 0.5, 0.1)
_LONGEST_CLIMB = 2.0  # in trial distances
_HALF = FLOATS // 2


class DopplerRows(NamedTuple):
    """Which rows of the cube go to range, and what each echo is multiplied by first."""

    places: Indices
    """``[row, 3]``: the cube's row, the row of its mirror image, and its row in the result."""
    phases: Complexes
    """``[row, echo]``: the factor that takes out the phase due to the echo's time."""
    ramps: Floats
    """``[row, (cos, sin), frequency]``: the Doppler phase along a rising sweep, or no rows."""
    slopes: Floats
    """``[echo]``: 1 if the echo's sweep rises, -1 if it falls."""


class Compression(NamedTuple):
    """One thread's buffers and plan for range compression, which takes two rows at a time."""

    mixing: Floats
    """``[output, plane, frequency]``: the correction times the window, for four echoes."""
    planes: Floats
    """``[16, frequency]``: the planes of four echoes of one row, and then of a second row."""
    band: Floats
    """``[2, 2 * cell]``: one corrected output of the two rows, padded with zeros."""
    profile: Floats
    inverse: tuple[int, int]
    """The handle of the inverse FFT from ``band`` to ``profile``."""


@kernel
def weigh(
    echoes: NDArray[Any], echo: int, weights: Floats, remove_fixed: bool, cube: Floats
) -> None:
    """Fill one echo's ``cube[row, n]`` with ``echoes[frame, echo, n]`` times ``weights[frame]``.

    If ``remove_fixed``, the last row becomes the fixed part, which is subtracted from each frame.
    """
    count, mean = echoes.shape[2], cube[len(cube) - 1]
    for row in range(len(echoes), len(cube)):
        line = cube[row]
        for n in range(len(line)):
            line[n] = 0
    if remove_fixed:
        # The mean is taken about the first frame, so that summing a fixed echo loses no digits.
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
def _unpack(
    up: Floats, down: Floats, phase: np.complex64, real: Floats, imag: Floats, count: int
) -> None:
    """Write the planes of one Doppler bin of real samples, doubled and times ``phase``.

    Two neighbouring real samples shared one complex column of the FFT ``X``. Their own transforms
    are ``X[k] + X*[−k]`` and ``(X[k] − X*[−k]) / j``, where ``up`` is ``X[k]`` and ``down``
    ``X[−k]``.
    """
    cos, sin = spread(phase.real, FLOATS), spread(phase.imag, FLOATS)
    mirror = zipped(spread(np.float32(1), _HALF), spread(np.float32(-1), _HALF))
    for at in range(0, count, FLOATS):
        plus, minus = load(up, at, cos), load(down, at, cos)
        a, b = plus + minus, swap(plus - minus) * mirror
        store(real, at, a * cos - b * sin)
        store(imag, at, a * sin + b * cos)


@subroutine
def _to_planes(line: Floats, phase: np.complex64, real: Floats, imag: Floats, count: int) -> None:
    """Write the planes of one Doppler bin of complex samples, times ``phase``."""
    cos, sin = phase.real, phase.imag
    for n in range(count):
        a, b = line[2 * n], line[2 * n + 1]
        real[n], imag[n] = a * cos - b * sin, a * sin + b * cos


@subroutine
def _apply_ramp(ramp: Floats, slope: np.float32, real: Floats, imag: Floats) -> None:
    for n in range(ramp.shape[1]):
        a, b, cos, sin = real[n], imag[n], ramp[0, n], ramp[1, n] * slope
        real[n], imag[n] = a * cos - b * sin, a * sin + b * cos


@subroutine
def _mix(z: Floats, c: Floats, first: Floats, second: Floats, count: int) -> None:
    """Write ``Σ c[echo]·z[echo]`` of two rows to ``first`` and ``second``.

    Two rows go at once, since fetching the correction ``c`` takes longer than the arithmetic.
    """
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
def _apply_gain(profile: Floats, gain: Floats, target: Floats) -> None:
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
    """Phase-shift, correct and range-compress the ``rows`` of a cube of ``count`` frequencies.

    The profiles go to the ``outputs`` of ``out[row, output, 2 * cell]``, from ``first_cell`` and
    times ``gain``. The cube is ``packed`` if it came from real samples.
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
                    _to_planes(cube[echo, up], phase, real, imag, count)
                if len(rows.ramps):
                    _apply_ramp(rows.ramps[row], rows.slopes[echo], real, imag)
        for output in range(len(outputs)):
            _mix(planes, work.mixing[output], band[0], band[1], count)
            call(work.inverse[0], work.inverse[1])
            for side in range(sides):
                target = out[rows.places[pair + side, 2], outputs[output]]
                _apply_gain(work.profile[side][2 * first_cell :], gain, target)


@subroutine
def _look_up(table: Doubles, offset: float) -> float:
    """Interpolate one of a taper's tables linearly, at an ``offset`` in bins of either sign."""
    place = min(abs(offset) * TABLE_STEPS, len(table) - 2.0)
    index = int(place)
    return float(table[index] + (table[index + 1] - table[index]) * (place - index))


@subroutine
def _explained(
    gram: Doubles, bins: Indices, response: Doubles, tone: float, removed: bool, model: Doubles
) -> float:
    """Return the power that ``tone`` explains in ``bins``, and set ``model`` to the fit's weights.

    With the taper's response ``H``, the tone gives ``m[i] = H(bins[i] − tone)``, less
    ``H(tone)·H(bins[i])`` if the fixed part was ``removed``. It explains ``mᵀ·gram·m / mᵀm``.
    """
    lost = _look_up(response, tone) if removed else 0.0
    norm = _LEAST_NORM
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


@subroutine
def _best_tone(
    gram: Doubles, bins: Indices, response: Doubles, stride: int, removed: bool, model: Doubles
) -> float:
    """Return the tone that explains most, by a golden-section search around the middle bin."""
    low, width = float(bins[FIT_REACH] - stride), 2.0 * stride
    left = _explained(gram, bins, response, low + width * (1 - _GOLDEN), removed, model)
    right = _explained(gram, bins, response, low + width * _GOLDEN, removed, model)
    for _ in range(_GOLDEN_ROUNDS):
        rising = right > left
        low += width * (1 - _GOLDEN) * rising  # a branch here could not be predicted
        width *= _GOLDEN
        share = _GOLDEN if rising else 1 - _GOLDEN
        new = _explained(gram, bins, response, low + width * share, removed, model)
        left, right = (right, new) if rising else (new, left)
    return low + width / 2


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

    The least-squares fit gives ``tones[index]`` in bins and ``amplitudes[index, output]``. The rows
    of ``spectra[row, output, cell]`` lack the fixed part, which is the last row. For a peak at zero
    velocity that part is put back. For any other peak, the model includes its removal.
    """
    size, outputs = 2 * FIT_REACH + 1, spectra.shape[1]
    values = np.empty((size, outputs), np.complex128)
    gram, model, bins = np.empty((size, size)), np.empty(size), np.empty(size, np.int64)
    for index in range(len(cells)):
        cell, peak = cells[index], peaks[index]
        removed = peak != 0
        for i in range(size):
            bins[i] = peak + (i - FIT_REACH) * stride
            share = 0.0 if removed else _look_up(response, bins[i])
            for o in range(outputs):
                values[i, o] = spectra[zero_row + bins[i], o, cell] + share * spectra[-1, o, cell]
            for j in range(i + 1):
                product = 0.0
                for o in range(outputs):
                    product += (values[i, o] * values[j, o].conjugate()).real
                gram[i, j] = gram[j, i] = product
        tones[index] = tone = _best_tone(gram, bins, response, stride, removed, model)
        _explained(gram, bins, response, tone, removed, model)
        for o in range(outputs):
            total = 0j
            for i in range(size):
                total += model[i] * values[i, o]
            amplitudes[index, o] = total


@kernel
def accumulate(echoes: Complexes, weights: Doubles, phasor: Doubles, sums: Doubles) -> None:
    """Set ``sums[echo, (real, imaginary), n]`` to ``Σ weights[echo, m]·echoes[m, echo, n]·z[n]^m``.

    ``z`` is ``phasor[(real, imaginary), n]``. The sum is by Horner's rule, and must start at zero.
    """
    for echo in range(len(sums)):
        real, imag = sums[echo, 0], sums[echo, 1]
        for frame in range(len(echoes) - 1, -1, -1):
            line, weight = echoes[frame, echo], weights[echo, frame]
            for n in range(len(line)):
                a, b = real[n], imag[n]
                real[n] = a * phasor[0, n] - b * phasor[1, n] + line[n].real * weight
                imag[n] = a * phasor[1, n] + b * phasor[0, n] + line[n].imag * weight


class Patch(NamedTuple):
    """The cells around a target, transformed along range, in each segment of the dwell."""

    values: Doubles
    """``[output, segment, (real, imaginary), wavenumber]``.

    The last output is not data. It is the unit vector of a fixed echo, which has been projected out
    of the other outputs, or zero if none was.
    """
    wavenumbers: Doubles
    """In radians for each cell."""
    scratch: Doubles
    """``[5, wavenumber]``."""


@subroutine
def _score(patch: Patch, phase: float, walk: float) -> float:
    """Return the power that a rigid motion explains. :mod:`.range_walk` has the formula.

    In each segment, the motion advances by ``phase`` radians and ``walk`` cells. The divisor leaves
    out the part of the motion that went with the fixed echo.
    """
    values, scratch = patch.values, patch.scratch
    cos, sin, real, imag, power = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    segments, count = values.shape[1], values.shape[3]
    for q in range(count):
        angle = phase + patch.wavenumbers[q] * walk
        cos[q], sin[q], power[q] = math.cos(angle), math.sin(angle), 0
    total = 0.0
    for output in range(len(values)):
        for q in range(count):
            real[q] = imag[q] = 0
        for m in range(segments - 1, -1, -1):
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
                total += power[q] / max(segments - square, _LEAST_LEFT * segments)
    return total


@kernel
def climb(patch: Patch, walk: float, reach: int) -> tuple[float, float, float]:
    """Return ``(score, phase, walk)`` at the maximum of the score nearest to zero phase.

    With a ``reach`` of zero, the walk is held. Otherwise it is free too, and starts from the best
    of ``walk`` and the whole cells over the dwell, up to ``reach`` either way.
    """
    unit, phase = 1 / patch.values.shape[1], 0.0
    best = _score(patch, phase, walk)
    walk_axes = min(reach, 1)
    for cells in range(-reach, reach + walk_axes):
        score = _score(patch, phase, cells * unit)
        if score > best:
            best, walk = score, cells * unit
    for scale in _CLIMB_SCALES:
        for axis in range(1 + walk_axes):  # axis 0 moves the phase, and axis 1 the walk
            by_phase, by_walk = scale * unit * (1 - axis), scale * unit * axis / 2
            before = _score(patch, phase - by_phase, walk - by_walk)
            after = _score(patch, phase + by_phase, walk + by_walk)
            move = parabolic_peak(before, best, after, _LONGEST_CLIMB)[0]
            phase, walk = phase + move * by_phase, walk + move * by_walk
            best = _score(patch, phase, walk)
    return best, phase, walk
