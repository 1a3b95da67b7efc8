"""The noise under a scene, from the mean planes of *bands* of cells.

Every estimate is an upper bound, so the least that the data allow is taken:

- what stands still cancels between one look and the next;
- the quietest bands are gathered until they are no longer alike (Hildebrand and Sekhon, 1974);
- noise is not shared between pulses, so elements that correlate there still hold the scene.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..kernels.jit import kernel, step, summing_step
from .moments import CHANGE, LAG, PAIRS

Doubles = NDArray[np.float64]
Marks = NDArray[np.bool_]

_COPOL, _CROSSPOL = 8, 10  # the planes of hh·vv* and of hv·vh*
_ALIKE_SIGMAS = 3.2
_RIPPLE = 1.03
_FEWEST_FOR_EVIDENCE = 24
_STEEPEST = 4.0  # from one band to the next: more is an echo, such as the antennas' coupling
_ROLL_OFF = 0.15  # the far share of the range, in which an anti-alias filter may cut the noise


class Prior(NamedTuple):
    """What is known of a radar's noise before looking."""

    gain: Doubles
    """``[4]``: what the correction makes of equal noise in each element; 0 if not measured."""
    separate: bool
    """Whether hh and vv, and hv and vh, come from different pulses."""
    coloured: bool
    """Whether it may vary with range."""


@step
def quantile(count: Any, sigmas: float) -> Any:
    """Of the mean of ``count`` unit exponentials (Wilson and Hilferty). Python may call it too."""
    return (1 - 1 / (9 * count) + sigmas / (3 * count**0.5)) ** 3


@summing_step
def _dot(values: Doubles, weight: Doubles) -> float:
    total = 0.0
    for i in range(len(weight)):
        total += values[i] * weight[i]
    return total


@kernel
def band_means(
    sums: Doubles, weight: Doubles, edges: NDArray[np.int64], looks: int, pairs: int
) -> Doubles:
    """``[22, band]`` of ``sums[22, cell]``. Without ``pairs``, the changes are the powers."""
    means = np.empty((len(sums), len(edges) - 1))
    for plane in range(len(sums)):
        source, count = plane, looks
        if plane >= CHANGE and pairs:
            count = pairs
        elif CHANGE <= plane < LAG:
            source = plane - CHANGE
        for band in range(means.shape[1]):
            start, stop = edges[band], edges[band + 1]
            total = _dot(sums[source, start:stop], weight[start:stop])
            means[plane, band] = total / (count * (stop - start))
    return means


@step
def _mean(values: Doubles, chosen: Marks) -> float:
    total, count = 0.0, 0
    for band in range(len(values)):
        if chosen[band]:
            total, count = total + values[band], count + 1
    return total / count


@step
def _gather(power: Doubles, among: Marks, count: float, level: Doubles, quiet: Marks) -> int:
    """Mark the quietest bands of ``power[4, band]`` that are alike, and give their number."""
    bands, live = len(among), 0
    for band in range(bands):
        level[band] = 0.0
    for e in range(4):
        least = math.inf
        for band in range(bands):
            least = min(least, power[e, band]) if among[band] else least
        if least > 0:
            live += 1
            for band in range(bands):
                level[band] += power[e, band] / least
    mean, found = math.inf, 0
    for band in range(bands):
        mean = min(mean, level[band]) if among[band] else mean
    limit = _RIPPLE * quantile(count * max(live, 1), _ALIKE_SIGMAS)
    while True:
        before, found = found, 0
        for band in range(bands):
            quiet[band] = among[band] and level[band] <= mean * limit
            found += quiet[band]
        if found <= before:
            return found
        mean = _mean(level, quiet)


@step
def _correlated(real: float, imaginary: float, product: float, count: float, least: float) -> bool:
    return real * real + imaginary * imaginary > (least + 12 / count) * product


@step
def _holds_scene(planes: Doubles, prior: Prior, count: float, least: float) -> tuple[bool, bool]:
    """Whether the co-pol pair, and the cross-pol pair, correlate as noise cannot."""
    hh_vv, hv_vh = planes[0] * planes[3], planes[1] * planes[2]
    return (
        prior.separate and _correlated(planes[_COPOL], planes[_COPOL + 1], hh_vv, count, least),
        prior.separate
        and _correlated(planes[_CROSSPOL], planes[_CROSSPOL + 1], hv_vh, count, least),
    )


@step
def _from_crosspol(quiet: Doubles, gain: Doubles, shared: bool, noise: Doubles) -> None:
    """Where the scene is everywhere: hv and vh share all of it, and none of the noise."""
    unit = math.inf
    for e in (1, 2):
        unit = min(unit, noise[e] / gain[e]) if gain[e] > 0 else unit
    if shared:
        a, b = quiet[1] / gain[1], quiet[2] / gain[2]
        both = (quiet[_CROSSPOL] ** 2 + quiet[_CROSSPOL + 1] ** 2) / (gain[1] * gain[2])
        unit = min(unit, max((a + b) / 2 - math.sqrt((a - b) ** 2 / 4 + both), 0.0))
    for e in range(4):
        if noise[e] > 1.2 * unit * gain[e]:
            noise[e] = unit * gain[e]


@step
def _least(values: Doubles, start: int, stop: int) -> float:
    least = math.inf
    for band in range(max(start, 0), min(stop, len(values))):
        least = min(least, values[band])
    return least


@step
def _colour(
    means: Doubles,
    prior: Prior,
    count: float,
    valleys: bool,
    noise: Doubles,
    work: Doubles,
    anchor: Marks,
) -> None:
    """Add to ``anchor`` the bands that hold only noise, at a level of their own in ``work[0]``.

    Their elements are in the noise's proportions and share nothing. Their level is also smooth,
    or, where too few looks or elements can show that, rises only towards the ends of the range.
    """
    bands = len(anchor)
    own, lowest, highest, planes = work[0, :bands], work[1, :bands], work[2, :bands], work[3]
    live = 0
    for band in range(bands):
        own[band], lowest[band], highest[band], live = 0.0, math.inf, 0.0, 0
        for e in range(4):
            if noise[e] > 0:
                ratio, live = means[CHANGE + e, band] / noise[e], live + 1
                own[band] += ratio
                lowest[band], highest[band] = min(lowest[band], ratio), max(highest[band], ratio)
        own[band] /= live
    slack = _RIPPLE * quantile(count * live, 2.5) / quantile(count * live, -1.5)
    spread = 1.1 * quantile(count, 2.5) / quantile(count, -2.5)
    far = bands - int(_ROLL_OFF * bands)
    for band in range(bands):
        if anchor[band]:
            continue
        for plane in range(len(means)):
            planes[plane] = means[plane, band]
        power = planes[0] + planes[1] + planes[2] + planes[3]
        change = planes[CHANGE] + planes[CHANGE + 1] + planes[CHANGE + 2] + planes[CHANGE + 3]
        if power < 2 * change:  # or else a still scene explains any correlation
            copol, crosspol = _holds_scene(planes, prior, count, 0.01)
            if copol or crosspol:
                continue
        turning = planes[LAG + 1] ** 2 + min(planes[LAG], 0.0) ** 2
        if turning > (0.01 + 12 / count) * power * power or highest[band] > spread * lowest[band]:
            continue
        smooth = 0.0
        if valleys or live > 1:
            smooth = max(_least(own, 0, band + 1), _least(own, band, max(far, band + 1)))
        if live > 1 and count >= _FEWEST_FOR_EVIDENCE:
            for start in range(band - 4, band + 1):
                smooth = max(smooth, _least(own, start, start + 5))
        smooth = min(smooth, _STEEPEST * _least(own, band - 1, band + 2))
        anchor[band] = own[band] <= slack * smooth


@step
def _bridge(own: Doubles, lowest: Doubles, anchor: Marks, count: float, level: Doubles) -> None:
    """Under the scene, join the anchors on either side, but stay below the weakest element."""
    bands = len(anchor)
    for band in range(bands):
        left = right = band
        while left >= 0 and not anchor[left]:
            left -= 1
        while right < bands and not anchor[right]:
            right += 1
        left, right = (right if left < 0 else left), (left if right == bands else right)
        level[band] = own[left]
        if left != right:
            level[band] *= (own[right] / own[left]) ** ((band - left) / (right - left))
        if not anchor[band]:
            level[band] = min(level[band], lowest[band] * quantile(count, 2.0))


@kernel
def estimate(
    means: Doubles, gain: Doubles, separate: bool, coloured: bool, count: float, valleys: bool
) -> tuple[Doubles, Doubles, float]:
    """The noise's planes ``[16]``, its level ``[band]``, and the independent samples behind it.

    A :class:`Prior` comes unpacked, as numba is slow to take a named tuple. ``count`` is the
    independent samples in one band of one element. With none behind it, the noise could not be
    told from the scene, and is zero.
    """
    bands, prior = means.shape[1], Prior(gain, separate, coloured)
    noise, level, mean = np.zeros(16), np.ones(bands), np.zeros(16)
    work, marks = np.empty((4, max(bands, len(means)))), np.ones((3, bands), np.bool_)
    steady, quiet = marks[1], marks[2]
    shared = count if prior.separate else count / 2
    samples = count * _gather(means[CHANGE:], marks[0], shared, work[0, :bands], steady)
    empty = count * _gather(means, steady, shared, work[0, :bands], quiet)
    for plane in range(16):
        mean[plane] = _mean(means[plane], quiet)
    for e in range(4):
        noise[e] = _mean(means[CHANGE + e], steady)
    # Sidelobes are shared by many cells, so only a strong correlation counts.
    copol, crosspol = _holds_scene(mean, prior, empty, 0.05)
    if copol or crosspol:
        if prior.gain[1] > 0 or prior.gain[2] > 0:
            _from_crosspol(mean, prior.gain, crosspol, noise)
        elif noise[0] + noise[3] > 0.25 * (mean[0] + mean[3]):
            return np.zeros(16), level, 0.0
    else:
        for k in range(6):
            i, j = PAIRS[k]
            twins = k == 3 and not prior.separate
            if (
                mean[i] > 0
                and mean[j] > 0
                and (twins or (mean[i] < 2 * noise[i] and mean[j] < 2 * noise[j]))
            ):
                scale = math.sqrt(noise[i] / mean[i] * noise[j] / mean[j])
                noise[4 + 2 * k], noise[5 + 2 * k] = (
                    scale * mean[4 + 2 * k],
                    scale * mean[5 + 2 * k],
                )
    if prior.coloured and noise[0] + noise[1] + noise[2] + noise[3] > 0:
        for band in range(bands):
            quiet[band] = steady[band]
        _colour(means, prior, count, valleys, noise, work, quiet)
        # In the quietest bands it is flat, unless they too hold the scene.
        for band in range(bands):
            work[0, band] = 1.0 if steady[band] else work[0, band]
        _bridge(work[0], work[1], quiet, count, level)
    return noise, level, samples


@kernel
def estimate_each(
    power: NDArray[np.float32],
    edges: NDArray[np.int64],
    gain: Doubles,
    separate: bool,
    coloured: bool,
    count: float,
    valleys: bool,
) -> tuple[Doubles, Doubles, Doubles]:
    """The same for each look alone, from its summed ``power[look, 4, band]``.

    Gives ``[look, 4]`` of power, ``[look, band]`` and ``[look]``: NaN for a look without numbers.
    """
    looks, _, bands = power.shape
    noise, level, samples = np.empty((looks, 4)), np.empty((looks, bands)), np.empty(looks)
    means = np.zeros((LAG + 2, bands))
    for look in range(looks):
        total = 0.0
        for e in range(4):
            for band in range(bands if gain[e] > 0 else 0):
                mean = power[look, e, band] / (edges[band + 1] - edges[band])
                means[e, band] = means[CHANGE + e, band] = mean
                total += mean
        planes, own, samples[look] = np.full(16, np.nan), np.ones(bands), np.nan
        if math.isfinite(total):
            planes, own, samples[look] = estimate(means, gain, separate, coloured, count, valleys)
        for e in range(4):
            noise[look, e] = planes[e] if gain[e] > 0 else np.nan
        for band in range(bands):
            level[look, band] = own[band]
    return noise, level, samples


@kernel
def over_cells(level: Doubles, edges: NDArray[np.int64], gain: Doubles) -> Doubles:
    """``[cell]``: ``gain`` times ``level[band]``, which is joined geometrically between centres."""
    cells = gain.copy()
    for band in range(len(level) - 1):
        near, far = (
            (edges[band] + edges[band + 1] - 1) / 2,
            (edges[band + 1] + edges[band + 2] - 1) / 2,
        )
        start = 0 if band == 0 else math.ceil(near)
        stop = len(gain) if band == len(level) - 2 else math.ceil(far)
        if level[band] != 1 or level[band + 1] != 1:
            rise = level[band + 1] / level[band] if level[band] > 0 else 1.0
            for c in range(start, stop):
                cells[c] *= level[band] * rise ** min(max((c - near) / (far - near), -0.5), 1.5)
    return cells
