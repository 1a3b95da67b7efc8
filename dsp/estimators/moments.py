"""Multilook averaging: the second moments of the elements, summed over looks.

:class:`MomentSums` holds every incoherent average of a covariance, whether of a radar's frames, a
campaign's surface or an image's pixels. ``calib.polarimetry.covariance`` is its plain twin. Two
kinds of average have other terms to sum: weather needs products at several lags
(:mod:`..doppler.lag_sums`), and a radar that keeps no phase sums Stokes vectors into these planes.

Moments are stored as *planes*: ``[plane, cell]`` of real numbers, so that the loops vectorise. With
``x[i]`` for the elements (hh, hv, vh, vv) of one look, and ``y[i]`` for those of the look before::

    planes 0 to 3      Σ |x[i]|²
    planes 4 to 15     Σ x[i]·conj(x[j]) for each (i, j) of PAIRS, as a real and an imaginary part
    planes 16 to 19    Σ |x[i] − y[i]|² / 2
    planes 20 and 21   Σ x[i]·conj(y[i]), summed over the elements too, as two parts

The other kernels here take the sums on towards a product. They merge cells into range bins,
subtract the noise, decide what stands above the noise, and form linear combinations of the planes.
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
"""The pairs of elements above the covariance's diagonal, in the order of their planes."""
COVARIANCE = 16
"""The number of planes that hold the covariance."""
CHANGE = 16
"""The first of four planes of the change between looks: noise and fading, without fixed echoes."""
LAG = 20
"""The first of two planes of the lag-one product, whose phase is the Doppler shift."""
PLANES = 22
"""The number of planes in a sum over looks."""

DOPPLER_SIGMAS = 5
"""A Doppler shift counts at this many standard errors, which chance gives under once in 10⁶."""
# An echo moves steadily if its squared coherence from look to look is within x of one. Over n
# pairs, noise or fading do that with the probability x^(n - 1), and x is set for this chosen
# probability.
_CHANCE_OF_STEADY = 1e-9
_MOST_UNEXPLAINED = 0.5  # the limit on x, so that the motion explains most of the power
_FEWEST_PAIRS = 3  # with fewer, x would be 1e-9 or less, which single precision cannot show

# Bins whose mean power is this many times the noise hold an extended scene. The value is chosen to
# be far beyond what noise alone gives.
_SCENE_OVER_NOISE = 2.5
_LEAST_NOISE = 1e-30  # as a share of the power, so that their ratio fits single precision
_LOOKS_AT_ONCE = 256  # so that the kernel's copy of a few cells of each look stays in cache
# The kernels work on four cache lines at a time, of doubles or of floats.
_WIDE_DOUBLES, _WIDE_FLOATS = 4 * DOUBLES, 4 * FLOATS
_ALL_ELEMENTS = np.ones(4, bool)


@dataclass(eq=False)
class MomentSums:
    """The planes of moments, summed over some looks."""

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

    Processors store their matrices in that order, so a processor's result is not copied.
    """
    looks, cells, rows, columns = matrices.shape
    moved = np.ascontiguousarray(matrices.transpose(0, 2, 3, 1), np.complex64)
    return moved.reshape(looks, rows * columns, cells)


def to_planes(covariance: NDArray[Any]) -> Doubles:
    """Return the planes ``[16, ...]`` of ``covariance[..., 4, 4]``."""
    upper = [covariance[..., i, j] for i, j in PAIRS]
    parts = [part for value in upper for part in (value.real, value.imag)]
    return np.array([*(covariance[..., i, i].real for i in range(4)), *parts], np.float64)


def to_covariance(planes: Doubles) -> NDArray[np.complex128]:
    """Return ``covariance[..., 4, 4]`` from its planes, as the inverse of :func:`to_planes`."""
    covariance = np.zeros((4, 4, *planes.shape[1:]), np.complex128)
    covariance[range(4), range(4)] = planes[:4]
    rows, columns = zip(*PAIRS, strict=True)
    covariance[rows, columns] = planes[4:16:2] + 1j * planes[5:16:2]
    covariance[columns, rows] = covariance[rows, columns].conj()
    return np.moveaxis(covariance, (0, 1), (-2, -1))


@inline
def _add_product(total: Vector, x: Vector, y: Vector) -> tuple[Vector, Vector]:
    """Add the four real products of ``x·conj(y)`` to ``total``. Each pair of lanes is one number.

    :func:`_store_product` combines the lanes into real and imaginary parts, once they are summed.
    """
    return total[0] + x * y, total[1] + x * swap(y)


@inline
def _store_power(row: Doubles, at: int, total: Vector) -> None:
    real, imaginary = unzip(total)
    store(row, at, real + imaginary)


@inline
def _store_product(sums: Doubles, plane: int, at: int, total: Vector) -> None:
    _store_power(sums[plane], at, total[0])
    real_by_imaginary, imaginary_by_real = unzip(total[1])
    store(sums[plane + 1], at, imaginary_by_real - real_by_imaginary)


@inline
def _sum_products(looks: Floats, used: Marks, cell: int, at: int, sums: Doubles) -> None:
    """Write the covariance planes at ``at``, for one vector of cells from ``cell`` of ``looks``."""
    aa = bb = cc = dd = zero = spread(0.0, DOUBLES)
    ab = ac = ad = bc = bd = cd = zero, zero
    for look in range(len(looks)):
        if used[look]:
            a, b = load(looks[look, 0], 2 * cell, zero), load(looks[look, 1], 2 * cell, zero)
            c, d = load(looks[look, 2], 2 * cell, zero), load(looks[look, 3], 2 * cell, zero)
            aa, bb, cc, dd = aa + a * a, bb + b * b, cc + c * c, dd + d * d
            ab, ac, ad = _add_product(ab, a, b), _add_product(ac, a, c), _add_product(ad, a, d)
            bc, bd, cd = _add_product(bc, b, c), _add_product(bd, b, d), _add_product(cd, c, d)
    _store_power(sums[0], at, aa)
    _store_power(sums[1], at, bb)
    _store_power(sums[2], at, cc)
    _store_power(sums[3], at, dd)
    _store_product(sums, 4, at, ab)
    _store_product(sums, 6, at, ac)
    _store_product(sums, 8, at, ad)
    _store_product(sums, 10, at, bc)
    _store_product(sums, 12, at, bd)
    _store_product(sums, 14, at, cd)


@inline
def _sum_changes(
    looks: Floats, used: Marks, known: Marks, at: int, tile: Floats, sums: Doubles
) -> None:
    """Write the change and lag planes for one tile of cells from ``at``, and fill ``tile``.

    These sums are in single precision, which is ample for the noise and for a Doppler shift.
    """
    zero = spread(np.float32(0), _WIDE_FLOATS)
    lag = zero, zero
    for e in range(4):
        change = before = zero
        for look in range(len(looks) if known[e] else 0):
            now = load(looks[look, e], 2 * at, zero)
            # The looks are too many rows for the CPU to follow, so fetch the next tile by hand.
            for line in range(_WIDE_FLOATS, 2 * _WIDE_FLOATS, FLOATS):
                prefetch(looks[look, e], 2 * at + line)
            if look and used[look] and used[look - 1]:
                change += (now - before) * (now - before)
                lag = _add_product(lag, now, before)
            store(tile[look, e], 0, now)
            before = now
        _store_power(sums[CHANGE + e], at, change * spread(np.float32(0.5), _WIDE_FLOATS))
    _store_product(sums, LAG, at, lag)


@subroutine
def _sum_looks(looks: Floats, used: Marks, known: Marks, tile: Floats, sums: Doubles) -> None:
    for start in range(0, sums.shape[1], _WIDE_FLOATS // 2):
        _sum_changes(looks, used, known, start, tile, sums)
        for at in range(start, min(start + _WIDE_FLOATS // 2, sums.shape[1]), DOUBLES // 2):
            _sum_products(tile, used, at - start, at, sums)


@kernel
def sum_looks(looks: Floats, used: Marks, known: Marks) -> Doubles:
    """Return the sums ``[22, cell]`` over those of ``looks[look, 4, 2 * cell]`` that are ``used``.

    Elements that are not ``known`` count as zero.
    """
    sums = np.empty((PLANES, looks.shape[2] // 2))
    # The looks lie a power of two apart, and would drive each other out of the nearest cache. So a
    # few cells of every look are copied to a compact tile, and the covariance is summed from there.
    tile = np.zeros((len(looks), 4, _WIDE_FLOATS), np.float32)
    _sum_looks(looks, used, known, tile, sums)
    return sums


@subroutine
def _net_of_noise(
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
    """Return ``[16, bin]``: the mean covariance planes of each ``size`` cells, from ``first`` on.

    A cell gives ``share`` times its sum if it is ``passed`` by the gate, and otherwise zero. Then
    ``noise[plane] * level[cell]`` is subtracted from every cell.
    """
    cells = len(passed)
    means, row = np.empty((COVARIANCE, (cells + size - 1) // size)), np.empty(cells)
    for plane in range(COVARIANCE):
        out = means[plane] if size == 1 else row
        _net_of_noise(sums[plane, first:], share, passed, noise[plane], level, out)
        if size > 1:
            for index in range(means.shape[1]):
                total, stop = 0.0, min((index + 1) * size, cells)
                for c in range(index * size, stop):
                    total += row[c]
                means[plane, index] = total / (stop - index * size)
    return means


@subroutine
def _mark_above_noise(
    power: Doubles, noise: float, level: Doubles, margin: Doubles, total: Doubles, passes: Marks
) -> None:
    """Fill one element's ``passes[bin]``, for :func:`above_noise`.

    ``total`` is the running sum of the power's excess over a scene's least. It is padded by
    ``reach`` bins at each end, and rises over a stretch of bins if they hold a scene.
    """
    reach, count = (len(total) - len(power)) // 2, 0
    for b in range(len(power)):
        passes[b] = power[b] > margin[b] * level[b] * noise
        count += passes[b]
    if margin[0] > 1 and reach and count:
        before, after, far = total[reach:], total[reach + 1 :], total[2 * reach + 1 :]
        for b in range(len(power)):
            in_scene = (before[b] > total[b]) & (far[b] > after[b])
            passes[b] |= in_scene & (power[b] > level[b] * noise)


@kernel
def above_noise(
    power: Doubles, noise: Doubles, level: Doubles, margin: Doubles, reach: int
) -> Marks:
    """Return ``[element, bin]``: whether ``power`` passes ``noise[element] * level * margin``.

    Where the ``reach`` bins on each side stand well above the noise, a scene is known to be there.
    To pass the noise itself is then enough, or a fading scene would lose all its weaker cells.
    """
    bins = len(level)
    passes, total = np.empty((4, bins), np.bool_), np.zeros((4, bins + 1 + 2 * reach))
    a = b = c = d = 0.0
    for k in range(bins):  # four running sums take no longer than one
        scene = _SCENE_OVER_NOISE * level[k]
        a, b = a + (power[0, k] - scene * noise[0]), b + (power[1, k] - scene * noise[1])
        c, d = c + (power[2, k] - scene * noise[2]), d + (power[3, k] - scene * noise[3])
        at = np.uint64(reach + 1 + k)
        total[0, at], total[1, at], total[2, at], total[3, at] = a, b, c, d
    for e in range(4):
        for k in range(reach + 1 + bins, total.shape[1]):
            total[e, k] = total[e, k - 1]
        _mark_above_noise(power[e], noise[e], level, margin, total[e], passes[e])
    return passes


@kernel
def snr_and_noise(power: Doubles, noise: Doubles, level: Doubles, passes: Marks) -> Floats:
    """Return ``[(SNR, noise), 4 * bin + element]``, both on a linear scale.

    The SNR is NaN where the element does not pass, and the noise is NaN where it is zero.
    """
    found = np.empty((2, 4 * len(level)), np.float32)
    for b in range(len(level)):
        for e in range(4):
            floor, least = noise[e] * level[b], _LEAST_NOISE * power[e, b]
            ratio = power[e, b] / (floor if floor > least else least)
            found[0, 4 * b + e] = ratio if passes[e, b] else np.nan
            found[1, 4 * b + e] = floor if floor > 0 else np.nan
    return found


@kernel
def zero_undetected(planes: Doubles, passes: Marks) -> Doubles:
    """Return the covariance planes, with zeros in the row and column of each failing element."""
    shown = np.empty(planes.shape)
    for plane in range(COVARIANCE):
        i, j = (plane, plane) if plane < 4 else PAIRS[(plane - 4) // 2]
        source, out, first, second = planes[plane], shown[plane], passes[i], passes[j]
        for b in range(len(out)):
            value = source[b]
            out[b] = value if first[b] & second[b] else 0.0
    return shown


def sparse_weights(weights: Doubles) -> tuple[Doubles, Indices]:
    """Return the entries of ``weights[output, plane]`` that are not zero, and the plane of each.

    Both results are ``[term, output]``, with the outputs padded to a multiple of four.
    """
    padded = np.vstack([weights, np.zeros((-len(weights) % 4, weights.shape[1]))]).T
    terms = max(np.count_nonzero(padded, axis=0).max(), 1)
    sources = np.argsort(padded == 0, axis=0, kind="stable")[:terms].astype(np.int64, order="C")
    return np.ascontiguousarray(np.take_along_axis(padded, sources, axis=0)), sources


@inline
def _term(weights: Doubles, sources: Indices, k: int, planes: Doubles, at: int) -> Vector:
    weight = spread(weights[k], _WIDE_DOUBLES)
    return weight * load(planes[sources[k]], at, weight)


@subroutine
def _combine(weights: Doubles, sources: Indices, planes: Doubles, flat: Any, outputs: int) -> None:
    for at in range(0, planes.shape[1], _WIDE_DOUBLES):
        # The last four outputs go first, since their padding spills into the next bin.
        for k in range(weights.shape[1] - 4, -1, -4):
            a = b = c = d = spread(0.0, _WIDE_DOUBLES)
            for term in range(len(weights)):
                a += _term(weights[term], sources[term], k, planes, at)
                b += _term(weights[term], sources[term], k + 1, planes, at)
                c += _term(weights[term], sources[term], k + 2, planes, at)
                d += _term(weights[term], sources[term], k + 3, planes, at)
            store_fours(flat, at * outputs + k, outputs, (a, b, c, d))


@kernel
def combine_planes(weights: Doubles, sources: Indices, planes: Doubles, out: NDArray[Any]) -> None:
    """Fill ``out[bin, output]`` with the :func:`sparse_weights` times ``planes[:, bin]``."""
    _combine(weights, sources, planes, out.reshape(-1), out.shape[1])


@kernel
def fastest_doppler_rad(
    sums: Doubles, first: int, passed: NDArray[np.bool_], looks: int, pairs: int
) -> float:
    """Return the largest phase advance from look to look, among the cells that move steadily.

    The cells start at ``first``, and count if they are ``passed``. This is the pulse-pair estimate
    ``|arg ρ|``, where ``ρ`` is the lag-one correlation coefficient. Over ``n`` pairs, its variance
    is ``(1 − |ρ|²) / (2n·|ρ|²)``. The result is zero if no cell shows a steady shift.
    """
    if pairs < _FEWEST_PAIRS:
        return 0.0
    limit = min(_CHANCE_OF_STEADY ** (1 / (pairs - 1)), _MOST_UNEXPLAINED)
    fastest = 0.0
    for c in range(first, first + len(passed)):
        power = (sums[0, c] + sums[1, c] + sums[2, c] + sums[3, c]) * pairs / looks
        real, imaginary = sums[LAG, c], sums[LAG + 1, c]
        unexplained = abs(1 - (real * real + imaginary * imaginary) / (power * power))
        if unexplained < limit and passed[c - first]:
            doppler_rad = abs(math.atan2(imaginary, real))
            error_rad = math.sqrt(unexplained / (2 * pairs * (1 - unexplained)))
            if doppler_rad > DOPPLER_SIGMAS * error_rad:
                fastest = max(fastest, doppler_rad)
    return fastest
