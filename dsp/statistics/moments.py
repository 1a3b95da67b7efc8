"""Second moments, as *planes*: ``[plane, cell]`` of real numbers, so that the loops vectorise.

The first 16 are the covariance of (hh, hv, vh, vv): four powers, then the real and imaginary
parts of each of :data:`PAIRS`. Sums over looks have six more, from each look and the one before.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..jit import kernel, step

Doubles = NDArray[np.float64]
Floats = NDArray[np.float32]
Marks = NDArray[np.bool_]

PAIRS = ((0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3))
COVARIANCE = 16
CHANGE = 16
"""Four planes of half the power of the difference: noise and fading, without what stands still."""
LAG = 20
"""Two planes of the product with the conjugate of the look before, summed over the elements."""
PLANES = 22

# One scratch array with constant offsets shows the compiler that nothing overlaps.
_TILE = 64
_NOW, _BEFORE, _ROWS = PLANES, PLANES + 8, PLANES + 16
_RUN = 256
_SCENE = 2.5  # times the noise


def to_planes(covariance: NDArray[Any]) -> Doubles:
    """``[16, ...]`` of ``covariance[..., 4, 4]``."""
    upper = [covariance[..., i, j] for i, j in PAIRS]
    parts = [part for value in upper for part in (value.real, value.imag)]
    return np.array([*(covariance[..., i, i].real for i in range(4)), *parts], np.float64)


def to_covariance(planes: Doubles) -> NDArray[np.complex128]:
    """The inverse of :func:`to_planes`."""
    covariance = np.zeros((4, 4, *planes.shape[1:]), np.complex128)
    covariance[range(4), range(4)] = planes[:4]
    rows, columns = zip(*PAIRS, strict=True)
    covariance[rows, columns] = planes[4:16:2] + 1j * planes[5:16:2]
    covariance[columns, rows] = covariance[rows, columns].conj()
    return np.moveaxis(covariance, (0, 1), (-2, -1))


@step
def _load(row: Floats, real: Doubles, imaginary: Doubles, count: int) -> None:
    for c in range(count):
        real[c], imaginary[c] = row[2 * c], row[2 * c + 1]


@step
def _add_products(tile: Doubles) -> None:
    for c in range(_TILE):
        ar, ai = tile[_NOW * _TILE + c], tile[(_NOW + 1) * _TILE + c]
        br, bi = tile[(_NOW + 2) * _TILE + c], tile[(_NOW + 3) * _TILE + c]
        cr, ci = tile[(_NOW + 4) * _TILE + c], tile[(_NOW + 5) * _TILE + c]
        dr, di = tile[(_NOW + 6) * _TILE + c], tile[(_NOW + 7) * _TILE + c]
        tile[c] += ar * ar + ai * ai
        tile[_TILE + c] += br * br + bi * bi
        tile[2 * _TILE + c] += cr * cr + ci * ci
        tile[3 * _TILE + c] += dr * dr + di * di
        tile[4 * _TILE + c] += ar * br + ai * bi
        tile[5 * _TILE + c] += ai * br - ar * bi
        tile[6 * _TILE + c] += ar * cr + ai * ci
        tile[7 * _TILE + c] += ai * cr - ar * ci
        tile[8 * _TILE + c] += ar * dr + ai * di
        tile[9 * _TILE + c] += ai * dr - ar * di
        tile[10 * _TILE + c] += br * cr + bi * ci
        tile[11 * _TILE + c] += bi * cr - br * ci
        tile[12 * _TILE + c] += br * dr + bi * di
        tile[13 * _TILE + c] += bi * dr - br * di
        tile[14 * _TILE + c] += cr * dr + ci * di
        tile[15 * _TILE + c] += ci * dr - cr * di


@step
def _add_changes(tile: Doubles, share: float) -> None:
    """Compare with the look before if ``share`` is 1, and not if it is 0. Then take its place."""
    for c in range(_TILE):
        real, imaginary = 0.0, 0.0
        for e in range(4):
            xr, xi = tile[(_NOW + 2 * e) * _TILE + c], tile[(_NOW + 2 * e + 1) * _TILE + c]
            yr, yi = tile[(_BEFORE + 2 * e) * _TILE + c], tile[(_BEFORE + 2 * e + 1) * _TILE + c]
            tile[(CHANGE + e) * _TILE + c] += 0.5 * share * ((xr - yr) ** 2 + (xi - yi) ** 2)
            real, imaginary = real + xr * yr + xi * yi, imaginary + xi * yr - xr * yi
            tile[(_BEFORE + 2 * e) * _TILE + c], tile[(_BEFORE + 2 * e + 1) * _TILE + c] = xr, xi
        tile[LAG * _TILE + c] += share * real
        tile[(LAG + 1) * _TILE + c] += share * imaginary


@step
def _copy(source: Doubles, target: Doubles, count: int) -> None:
    for c in range(count):
        target[c] = source[c]


@kernel
def sum_looks(looks: Floats, used: NDArray[np.bool_], known: NDArray[np.bool_]) -> Doubles:
    """``[22, cell]`` of the ``used`` looks. Elements that are not ``known`` count as zero."""
    cells = looks.shape[2] // 2
    sums, tile = np.empty((PLANES, cells)), np.empty(_ROWS * _TILE)
    for start in range(0, cells, _TILE):
        count = min(_TILE, cells - start)
        for i in range(len(tile)):
            tile[i] = 0.0
        for look in range(len(looks)):
            if not used[look]:
                continue
            for e in range(4):
                if known[e]:
                    at = (_NOW + 2 * e) * _TILE
                    _load(looks[look, e, 2 * start :], tile[at:], tile[at + _TILE :], count)
            _add_products(tile)
            _add_changes(tile, 1.0 if look > 0 and used[look - 1] else 0.0)
        for plane in range(PLANES):
            _copy(tile[plane * _TILE :], sums[plane, start:], count)
    return sums


@step
def _scaled_less(row: Doubles, share: Doubles, noise: float, level: Doubles, out: Doubles) -> None:
    for c in range(len(out)):
        out[c] = row[c] * share[c] - noise * level[c]


@kernel
def merge_cells(
    sums: Doubles, first: int, share: Doubles, size: int, noise: Doubles, level: Doubles
) -> Doubles:
    """``[16, bin]``: the means of ``size`` cells at a time, from cell ``first`` on.

    Each cell is its sum times ``share[cell]``, less ``noise[plane] * level[cell]``.
    """
    cells = len(share)
    means, row = np.empty((COVARIANCE, (cells + size - 1) // size)), np.empty(cells)
    for plane in range(COVARIANCE):
        out = means[plane] if size == 1 else row
        _scaled_less(sums[plane, first:], share, noise[plane], level, out)
        if size > 1:
            for index in range(means.shape[1]):
                total, stop = 0.0, min((index + 1) * size, cells)
                for c in range(index * size, stop):
                    total += row[c]
                means[plane, index] = total / (stop - index * size)
    return means


@kernel
def above_noise(
    power: Doubles, noise: Doubles, level: Doubles, margin: Doubles, reach: int
) -> Marks:
    """``[element, bin]``: whether ``power`` passes ``noise[element] * level * margin``.

    Where the ``reach`` bins on each side stand well above the noise, a scene is known to be there.
    To pass the noise itself is then enough, or a fading scene would lose all its weaker cells.
    """
    bins = len(level)
    passes, total = np.empty((4, bins), np.bool_), np.zeros(bins + 1)
    for e in range(4):
        row, own, count = power[e], passes[e], 0
        for b in range(bins):
            own[b] = row[b] > margin[b] * level[b] * noise[e]
            count += own[b]
        if margin[0] <= 1 or not reach or not count:
            continue
        for b in range(bins):
            total[b + 1] = total[b] + row[b] - _SCENE * level[b] * noise[e]
        for b in range(bins):
            if row[b] > level[b] * noise[e] and total[b] > total[max(b - reach, 0)]:
                own[b] |= total[min(b + 1 + reach, bins)] > total[b + 1]
    return passes


@kernel
def ratios(power: Doubles, noise: Doubles, level: Doubles, passes: Marks) -> Floats:
    """``[2, bin, element]``: the power over the noise where it ``passes``, and the noise."""
    found, nothing = np.empty((2, len(level), 4), np.float32), np.float32(np.nan)
    for b in range(len(level)):
        for e in range(4):
            own = noise[e] * level[b]
            found[0, b, e], found[1, b, e] = nothing, np.float32(own) if own > 0 else nothing
            if passes[e, b]:
                found[0, b, e] = power[e, b] / max(own, 1e-30 * power[e, b])
    return found


@kernel
def hide(planes: Doubles, passes: Marks) -> Doubles:
    """Zero the row and the column of each element where it does not pass."""
    shown = np.empty(planes.shape)
    for plane in range(COVARIANCE):
        i, j = (plane, plane) if plane < 4 else PAIRS[(plane - 4) // 2]
        source, out, first, second = planes[plane], shown[plane], passes[i], passes[j]
        for b in range(len(out)):
            value = source[b]
            out[b] = value if first[b] & second[b] else 0.0
    return shown


@step
def _add_scaled(row: Doubles, start: Any, factor: float, total: Doubles, count: int) -> None:
    for c in range(count):
        total[c] += factor * row[start + np.uint64(c)]  # unsigned, so no check for a sign


@kernel
def combine(weights: Doubles, planes: Doubles, out: NDArray[Any]) -> None:
    """``out[bin, output] = weights[output] @ planes[:, bin]``. Most weights are zero."""
    outputs, bins = len(weights), planes.shape[1]
    totals = np.empty((4, _RUN))
    for start in range(0, bins, _RUN):
        count, at = min(_RUN, bins - start), np.uint64(start)
        for first in range(0, outputs, 4):
            some = min(4, outputs - first)
            for k in range(some):
                total = totals[k]
                for c in range(_RUN):
                    total[c] = 0.0
                for plane in range(len(planes)):
                    if weights[first + k, plane] != 0:
                        _add_scaled(planes[plane], at, weights[first + k, plane], total, count)
            for c in range(count):
                for k in range(4):
                    if k < some:
                        out[at + np.uint64(c), np.uint64(first + k)] = totals[k, c]


@kernel
def fastest_turn(
    sums: Doubles, first: int, passed: NDArray[np.bool_], looks: int, pairs: int
) -> float:
    """The largest turn of phase from look to look, in any cell whose echo turns steadily."""
    if pairs < 3:
        return 0.0
    # Noise or fading leave so little unexplained in about one cell of a thousand million.
    most = min(1e-9 ** (1 / (pairs - 1)), 0.5)
    fastest = 0.0
    for c in range(first, first + len(passed)):
        power = (sums[0, c] + sums[1, c] + sums[2, c] + sums[3, c]) * pairs / looks
        real, imaginary = sums[LAG, c], sums[LAG + 1, c]
        left = abs(1 - (real * real + imaginary * imaginary) / (power * power))
        if left < most and passed[c - first]:
            turn = abs(math.atan2(imaginary, real))
            if turn > 5 * math.sqrt(left / (2 * pairs * (1 - left))):
                fastest = max(fastest, turn)
    return fastest
