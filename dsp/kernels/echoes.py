"""Cuts a mean power profile into separate echoes, and measures them.

These are the compiled parts of the search for a surface's echo, which ``sigma0`` makes in each row.
A footprint has so few cells that NumPy would take longer to start a sum over them than to add them,
so even the plain sums are compiled.

To detect point targets, use :mod:`..estimators.targets` instead.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .jit import brief_kernel, subroutine

Doubles = NDArray[np.float64]

MEDIAN_TAPS = 9
"""The cells under :func:`sliding_median`. The usual main lobes fill fewer than half of them."""

# A dip parts two echoes if both stand this many times above it (10 dB). It is a chosen depth that
# speckle seldom reaches, once a few cells have been averaged.
_VALLEY_DEPTH = 10.0


@brief_kernel
def sliding_mean(values: Doubles, reach: int) -> Doubles:
    """Return the mean of the cells within ``reach`` of each, with zeros past the ends."""
    means = np.empty(len(values))
    for cell in range(len(values)):
        total = 0.0  # a running sum would keep the rounding error of a strong echo
        for other in range(max(cell - reach, 0), min(cell + reach + 1, len(values))):
            total += values[other]
        means[cell] = total / (2 * reach + 1)
    return means


@brief_kernel
def sliding_median(values: Doubles, stride: int) -> Doubles:
    """Return the median of :data:`MEDIAN_TAPS` cells, ``stride`` apart, around each cell.

    The median keeps an extended echo, and takes out a point. The end cells stand for those beyond.
    """
    medians, ordered = np.empty(len(values)), np.empty(MEDIAN_TAPS)
    for cell in range(len(values)):
        for tap in range(MEDIAN_TAPS):
            other = cell + (tap - MEDIAN_TAPS // 2) * stride
            value = values[min(max(other, 0), len(values) - 1)]
            for place in range(tap):  # an insertion sort without branches
                value, ordered[place] = max(value, ordered[place]), min(value, ordered[place])
            ordered[tap] = value
        medians[cell] = ordered[MEDIAN_TAPS // 2]
    return medians


@subroutine
def _echo_end(level: Doubles, present: NDArray[np.bool_], start: int) -> int:
    """Return the cell that follows the echo that begins at ``start``."""
    peak = lowest = start
    for cell in range(start + 1, len(level)):
        if not present[cell]:
            return cell
        if lowest > start and min(level[peak], level[cell]) > _VALLEY_DEPTH * level[lowest]:
            return lowest
        if level[cell] > level[peak]:
            peak = lowest = cell
        elif level[cell] < level[lowest]:
            lowest = cell
    return len(level)


@brief_kernel
def split_echoes(
    level: Doubles, present: NDArray[np.bool_], range_m: Doubles, powers: tuple[Doubles, ...]
) -> tuple[NDArray[np.int64], Doubles]:
    """Return ``[echo, (first cell, cell after the last)]``, and ``[echo, sum]``.

    An echo is a run of cells that are ``present``, which ends early at a deep valley of ``level``.
    The sums are those of each of the ``powers[cell]`` over the echo. Before them come the moments
    0, 1 and 2 in range of the first power, where that is positive.
    """
    ends, count, cell = np.empty((len(level), 2), np.int64), 0, 0
    while cell < len(level):
        stop = _echo_end(level, present, cell) if present[cell] else cell + 1
        ends[count, 0], ends[count, 1] = cell, stop
        count, cell = count + present[cell], stop
    sums = np.zeros((count, 3 + len(powers)))
    for echo in range(count):
        for cell in range(ends[echo, 0], ends[echo, 1]):
            for order in range(3):
                sums[echo, order] += max(powers[0][cell], 0) * range_m[cell] ** order
        for row, power in enumerate(powers):
            for cell in range(ends[echo, 0], ends[echo, 1]):
                sums[echo, 3 + row] += power[cell]
    return ends[:count], sums


@brief_kernel
def fading_part(power: Doubles, fading: Doubles, reach: int, share: float) -> tuple[Doubles, float]:
    """Return an echo's ``fading[cell]``, smoothed over ``reach``, and the peak of that.

    A cell is zero unless it fades by this ``share`` of what the whole echo's ``power`` does.
    """
    least, smooth, peak = share * fading.sum() / power.sum(), sliding_mean(fading, reach), -np.inf
    for cell in range(len(smooth)):
        peak = max(peak, smooth[cell])
        smooth[cell] *= smooth[cell] > least * power[cell]
    return smooth, peak


@brief_kernel
def trim_ends(front: Doubles, back: Doubles, before: float, after: float) -> tuple[int, int]:
    """Return the first cell to keep, and the cell after the last. At least one cell is kept.

    The first is where ``front`` reaches ``before``, and the last where ``back`` reaches ``after``.
    """
    first, stop = 0, len(back)
    while first < len(front) - 1 and front[first] < before:
        first += 1
    while stop > first + 1 and back[stop - 1] < after:
        stop -= 1
    return first, stop


@brief_kernel
def ranked_excess(
    powers: Doubles,
    floors: Doubles,
    level: Doubles,
    probes: NDArray[np.int64],
    shape: Doubles,
    rank: int,
) -> Doubles:
    """Return ``[row]``: how many times ``shape[probe]`` fits under the powers at some probes.

    Each probe sums ``powers[row, cell] − floors[row]·level[cell]`` over its row of ``probes``.
    The probe of this ``rank`` counts, from the lowest. A negative result is given as zero.
    """
    found, lowest = np.empty(len(floors)), np.empty(rank + 1)
    for row in range(len(floors)):
        lowest[:] = np.inf
        for probe in range(len(probes)):
            value = 0.0
            for cell in probes[probe]:
                value += (powers[row, cell] - floors[row] * level[cell]) / shape[probe]
            for place in range(rank + 1):
                value, lowest[place] = max(value, lowest[place]), min(value, lowest[place])
        found[row] = max(lowest[rank], 0.0)
    return found


@brief_kernel
def blurred_sums(
    inside: Doubles, edges: Doubles, spans: Doubles, blur: Doubles, scale: float
) -> Doubles:
    """Return ``[row]``: what some spans hold of the running sums ``inside[row, edge]``.

    The ``edges`` ascend. Each of ``spans[span, (start, stop)]`` is shifted by each offset of
    ``blur`` and then divided by ``scale``. The result is the mean over the offsets.
    """
    held = np.zeros(len(inside))
    for place in range(spans.size * len(blur)):
        end, offset = divmod(place, len(blur))
        at = min(max((spans[end // 2, end % 2] + blur[offset]) / scale, edges[0]), edges[-1])
        low, high = 0, len(edges) - 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if edges[middle] <= at else (low, middle)
        share = (at - edges[low]) / (edges[high] - edges[low])
        for row in range(len(inside)):
            value = inside[row, low] + share * (inside[row, high] - inside[row, low])
            held[row] += (value if end % 2 else -value) / len(blur)
    return held


@brief_kernel
def total_power(planes: Doubles, first: int, weight: Doubles, looks: int) -> Doubles:
    """Return ``[cell]``: the mean power of all four elements, times ``weight[cell]``.

    ``planes[plane, cell]`` are sums over the ``looks``. The weights start at the cell ``first``.
    """
    total = np.empty(len(weight))
    for cell in range(len(weight)):
        power = 0.0
        for element in range(4):
            power += planes[element, first + cell]
        total[cell] = np.maximum(power, 0.0) * (weight[cell] / looks)
    return total


@brief_kernel
def weighted_sums(rows: Doubles, first: int, weight: Doubles) -> Doubles:
    """Return ``rows[:, first : first + len(weight)] @ weight``."""
    sums = np.zeros(len(rows))
    for row in range(len(rows)):
        for cell in range(len(weight)):
            sums[row] += rows[row, first + cell] * weight[cell]
    return sums


@brief_kernel
def total_of(values: Doubles) -> float:
    """Return the sum of the values."""
    return float(values.sum())


@brief_kernel
def effective_cells(power: Doubles) -> float:
    """Return ``(Σ p)² / Σ p²`` of the positive powers, or 0 if there are none.

    A sum over that many cells of equal power would fade as much as the sum over these cells does.
    """
    total = squares = 0.0
    for value in power:
        positive = np.maximum(value, 0.0)
        total, squares = total + positive, squares + positive**2
    return total**2 / squares if squares > 0 else 0.0


@brief_kernel
def centroid(power: Doubles, range_m: Doubles) -> float:
    """Return the mean range, weighted by the positive powers. It is NaN if there are none."""
    total = moment = 0.0
    for cell in range(len(power)):
        positive = np.maximum(power[cell], 0.0)
        total, moment = total + positive, moment + positive * range_m[cell]
    return moment / total


@brief_kernel
def errors_db(power: Doubles, lower: Doubles, higher: Doubles, least_share: float) -> Doubles:
    """Return ``[(below, above), element]`` in dB, for powers that may be so much lower and higher.

    Neither side reaches further than the ratio ``least_share`` does. The powers must be positive.
    """
    sides = np.empty((2, len(power)))
    for e in range(len(power)):
        sides[0, e] = -10 * np.log10(np.maximum(1 - lower[e] / power[e], least_share))
        sides[1, e] = 10 * np.log10(np.minimum(1 + higher[e] / power[e], 1 / least_share))
    return sides
