"""Multilook averaging: the second moments of the elements, summed over looks.

:class:`MomentSums` holds every incoherent average of a covariance, whether of a radar's frames, a
campaign's surface or an image's pixels. ``calib.polarimetry.covariance`` is its plain twin. Two
kinds of average have other terms to sum: weather needs products at several lags
(:mod:`..doppler.lag_sums`), and a radar that keeps no phase sums Stokes vectors into these planes.

Moments are stored as *planes*: ``[plane, cell]`` of real numbers, so that the loops vectorise. The
first 16 are the covariance of (hh, hv, vh, vv): four powers, then the real and imaginary parts of
each of :data:`PAIRS`. Sums over looks have six more, from each look and the one before.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels.jit import inline, kernel, subroutine
from ..kernels.simd import (
    DOUBLES,
    FLOATS,
    Vector,
    load,
    prefetch,
    spread,
    store,
    store_fours,
    swap,
    unzip,
)

Doubles = NDArray[np.float64]
Floats = NDArray[np.float32]
Marks = NDArray[np.bool_]
Indices = NDArray[np.int64]

PAIRS = ((0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3))
COVARIANCE = 16
CHANGE = 16
"""Four planes of half the power of the difference: noise and fading, without what stands still."""
LAG = 20
"""Two planes of the product with the conjugate of the look before, summed over the elements."""
PLANES = 22

_RUN, _WIDE = 4 * DOUBLES, 4 * FLOATS
_SCENE = 2.5  # times the noise
_LEAST_NOISE = 1e-30  # as a share of the power, so that their ratio fits single precision
_LOOKS_AT_ONCE = 256  # so that the kernel's copy of a few cells of each look stays in cache
_ALL_ELEMENTS = np.ones(4, bool)


@dataclass(eq=False)
class MomentSums:
    """The sums over some looks."""

    looks: int = 0
    pairs: int = 0
    """How many pairs of these looks are neighbours in time."""
    planes: Doubles = field(default_factory=lambda: np.empty(0))
    """``[plane, cell]``."""
    _owns_planes: bool = field(default=False, init=False)

    def add(self, other: MomentSums) -> None:
        """Add the sums over other looks of the same cells."""
        if other.looks and self._owns_planes:
            self.planes += other.planes
        elif other.looks:
            # The first planes may be shared with another product, so they are not added to.
            self._owns_planes = self.looks > 0
            self.planes = self.planes + other.planes if self._owns_planes else other.planes
        self.looks, self.pairs = self.looks + other.looks, self.pairs + other.pairs

    def add_matrices(self, matrices: NDArray[Any]) -> None:
        """Add the looks ``matrices[look, cell, 2, 2]``. A NaN spoils only its own element."""
        for start in range(0, len(matrices), _LOOKS_AT_ONCE):
            looks = planar(matrices[start : start + _LOOKS_AT_ONCE]).view(np.float32)
            planes = sum_looks(looks, np.ones(len(looks), bool), _ALL_ELEMENTS)
            self.add(MomentSums(len(looks), len(looks) - 1, planes))

    def covariance(self) -> NDArray[np.complex128]:
        """Return ``[cell, 4, 4]``: the mean covariance, about zero."""
        return to_covariance(self.planes[:COVARIANCE] / self.looks)


def planar(matrices: NDArray[Any]) -> NDArray[np.complex64]:
    """Return the looks ``[look, element, cell]`` of ``matrices[look, cell, 2, 2]``.

    Processors store their matrices in that order, so theirs are not copied.
    """
    looks, cells, rows, columns = matrices.shape
    moved = np.ascontiguousarray(matrices.transpose(0, 2, 3, 1), np.complex64)
    return moved.reshape(looks, rows * columns, cells)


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


@inline
def _add_product(total: Vector, x: Vector, y: Vector) -> tuple[Vector, Vector]:
    """Of complex numbers as pairs of lanes, which :func:`_put` parts only once they are summed."""
    return total[0] + x * y, total[1] + x * swap(y)


@inline
def _put_power(row: Doubles, at: int, total: Vector) -> None:
    real, imaginary = unzip(total)
    store(row, at, real + imaginary)


@inline
def _put(sums: Doubles, plane: int, at: int, total: Vector) -> None:
    _put_power(sums[plane], at, total[0])
    real_by_imaginary, imaginary_by_real = unzip(total[1])
    store(sums[plane + 1], at, imaginary_by_real - real_by_imaginary)


@inline
def _sum_products(looks: Floats, used: Marks, cell: int, at: int, sums: Doubles) -> None:
    aa = bb = cc = dd = zero = spread(0.0, DOUBLES)
    ab = ac = ad = bc = bd = cd = zero, zero
    for look in range(len(looks)):
        if used[look]:
            a, b = load(looks[look, 0], 2 * cell, zero), load(looks[look, 1], 2 * cell, zero)
            c, d = load(looks[look, 2], 2 * cell, zero), load(looks[look, 3], 2 * cell, zero)
            aa, bb, cc, dd = aa + a * a, bb + b * b, cc + c * c, dd + d * d
            ab, ac, ad = _add_product(ab, a, b), _add_product(ac, a, c), _add_product(ad, a, d)
            bc, bd, cd = _add_product(bc, b, c), _add_product(bd, b, d), _add_product(cd, c, d)
    _put_power(sums[0], at, aa)
    _put_power(sums[1], at, bb)
    _put_power(sums[2], at, cc)
    _put_power(sums[3], at, dd)
    _put(sums, 4, at, ab)
    _put(sums, 6, at, ac)
    _put(sums, 8, at, ad)
    _put(sums, 10, at, bc)
    _put(sums, 12, at, bd)
    _put(sums, 14, at, cd)


@inline
def _sum_changes(
    looks: Floats, used: Marks, known: Marks, at: int, tile: Floats, sums: Doubles
) -> None:
    """In single precision, which is ample for the noise and for a turn."""
    zero = spread(np.float32(0), _WIDE)
    lag = zero, zero
    for e in range(4):
        change = before = zero
        for look in range(len(looks) if known[e] else 0):
            now = load(looks[look, e], 2 * at, zero)
            for line in range(
                _WIDE, 2 * _WIDE, FLOATS
            ):  # too many rows for the processor to follow
                prefetch(looks[look, e], 2 * at + line)
            if look and used[look] and used[look - 1]:
                change += (now - before) * (now - before)
                lag = _add_product(lag, now, before)
            store(tile[look, e], 0, before := now)
        _put_power(sums[CHANGE + e], at, change * spread(np.float32(0.5), _WIDE))
    _put(sums, LAG, at, lag)


@subroutine
def _sum_looks(looks: Floats, used: Marks, known: Marks, tile: Floats, sums: Doubles) -> None:
    for start in range(0, sums.shape[1], _WIDE // 2):
        _sum_changes(looks, used, known, start, tile, sums)
        for at in range(start, min(start + _WIDE // 2, sums.shape[1]), DOUBLES // 2):
            _sum_products(tile, used, at - start, at, sums)


@kernel
def sum_looks(looks: Floats, used: Marks, known: Marks) -> Doubles:
    """``[22, cell]`` of the ``used`` looks. Elements that are not ``known`` count as zero."""
    sums = np.empty((PLANES, looks.shape[2] // 2))
    # The looks lie a power of two apart, and would drive each other out of the nearest cache.
    tile = np.zeros((len(looks), 4, _WIDE), np.float32)
    _sum_looks(looks, used, known, tile, sums)
    return sums


@subroutine
def _scaled_less(
    row: Doubles, share: float, passed: Marks, noise: float, level: Doubles, out: Doubles
) -> None:
    for c in range(len(out)):
        out[c] = row[c] * (share * passed[c]) - noise * level[c]


@kernel
def merge_cells(
    sums: Doubles,
    share: float,
    first: int,
    passed: Marks,
    size: int,
    noise: Doubles,
    level: Doubles,
) -> Doubles:
    """``[16, bin]``: the means of ``size`` cells at a time, from cell ``first`` on.

    Each cell is ``share`` of its sum if it is ``passed``, less ``noise[plane] * level[cell]``.
    """
    cells = len(passed)
    means, row = np.empty((COVARIANCE, (cells + size - 1) // size)), np.empty(cells)
    for plane in range(COVARIANCE):
        out = means[plane] if size == 1 else row
        _scaled_less(sums[plane, first:], share, passed, noise[plane], level, out)
        if size > 1:
            for index in range(means.shape[1]):
                total, stop = 0.0, min((index + 1) * size, cells)
                for c in range(index * size, stop):
                    total += row[c]
                means[plane, index] = total / (stop - index * size)
    return means


@subroutine
def _pass(
    power: Doubles, noise: float, level: Doubles, margin: Doubles, total: Doubles, passes: Marks
) -> None:
    """``total`` runs from ``reach`` bins before the first to as many after the last."""
    reach, count = (len(total) - len(power)) // 2, 0
    for b in range(len(power)):
        passes[b] = power[b] > margin[b] * level[b] * noise
        count += passes[b]
    if margin[0] > 1 and reach and count:
        before, after, far = total[reach:], total[reach + 1 :], total[2 * reach + 1 :]
        for b in range(len(power)):
            within = (before[b] > total[b]) & (far[b] > after[b])
            passes[b] |= within & (power[b] > level[b] * noise)


@kernel
def above_noise(
    power: Doubles, noise: Doubles, level: Doubles, margin: Doubles, reach: int
) -> Marks:
    """``[element, bin]``: whether ``power`` passes ``noise[element] * level * margin``.

    Where the ``reach`` bins on each side stand well above the noise, a scene is known to be there.
    To pass the noise itself is then enough, or a fading scene would lose all its weaker cells.
    """
    bins = len(level)
    passes, total = np.empty((4, bins), np.bool_), np.zeros((4, bins + 1 + 2 * reach))
    a = b = c = d = 0.0
    for k in range(bins):  # four running sums take no longer than one
        scene = _SCENE * level[k]
        a, b = a + (power[0, k] - scene * noise[0]), b + (power[1, k] - scene * noise[1])
        c, d = c + (power[2, k] - scene * noise[2]), d + (power[3, k] - scene * noise[3])
        at = np.uint64(reach + 1 + k)
        total[0, at], total[1, at], total[2, at], total[3, at] = a, b, c, d
    for e in range(4):
        for k in range(reach + 1 + bins, total.shape[1]):
            total[e, k] = total[e, k - 1]
        _pass(power[e], noise[e], level, margin, total[e], passes[e])
    return passes


@kernel
def snr_and_noise(power: Doubles, noise: Doubles, level: Doubles, passes: Marks) -> Floats:
    """``[2, 4 * bin + element]``: the power over the noise where it ``passes``, and the noise."""
    found = np.empty((2, 4 * len(level)), np.float32)
    for b in range(len(level)):
        for e in range(4):
            own, least = noise[e] * level[b], _LEAST_NOISE * power[e, b]
            ratio = power[e, b] / (own if own > least else least)
            found[0, 4 * b + e] = ratio if passes[e, b] else np.nan
            found[1, 4 * b + e] = own if own > 0 else np.nan
    return found


@kernel
def zero_undetected(planes: Doubles, passes: Marks) -> Doubles:
    """Zero the row and the column of each element where it does not pass."""
    shown = np.empty(planes.shape)
    for plane in range(COVARIANCE):
        i, j = (plane, plane) if plane < 4 else PAIRS[(plane - 4) // 2]
        source, out, first, second = planes[plane], shown[plane], passes[i], passes[j]
        for b in range(len(out)):
            value = source[b]
            out[b] = value if first[b] & second[b] else 0.0
    return shown


def sparse_weights(weights: Doubles) -> tuple[Doubles, Indices]:
    """``[term, output]``: the ``weights[output, plane]`` that are not zero, and their planes."""
    padded = np.vstack([weights, np.zeros((-len(weights) % 4, weights.shape[1]))]).T
    terms = max(np.count_nonzero(padded, axis=0).max(), 1)
    sources = np.argsort(padded == 0, axis=0, kind="stable")[:terms].astype(np.int64, order="C")
    return np.ascontiguousarray(np.take_along_axis(padded, sources, axis=0)), sources


@inline
def _term(weights: Doubles, sources: Indices, k: int, planes: Doubles, at: int) -> Vector:
    weight = spread(weights[k], _RUN)
    return weight * load(planes[sources[k]], at, weight)


@subroutine
def _combine(weights: Doubles, sources: Indices, planes: Doubles, flat: Any, outputs: int) -> None:
    for at in range(0, planes.shape[1], _RUN):
        # The last four first, as their padding spills into the next bin.
        for k in range(weights.shape[1] - 4, -1, -4):
            a = b = c = d = spread(0.0, _RUN)
            for term in range(len(weights)):
                a += _term(weights[term], sources[term], k, planes, at)
                b += _term(weights[term], sources[term], k + 1, planes, at)
                c += _term(weights[term], sources[term], k + 2, planes, at)
                d += _term(weights[term], sources[term], k + 3, planes, at)
            store_fours(flat, at * outputs + k, outputs, (a, b, c, d))


@kernel
def combine_planes(weights: Doubles, sources: Indices, planes: Doubles, out: NDArray[Any]) -> None:
    """``out[bin, output]``: the :func:`sparse` weights times ``planes[:, bin]``."""
    _combine(weights, sources, planes, out.reshape(-1), out.shape[1])


@kernel
def fastest_doppler_rad(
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
