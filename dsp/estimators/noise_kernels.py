"""The compiled method of :class:`.noise_floor.ZoneNoise`: the noise under a scene, zone by zone.

Every zone's power is an upper bound on the noise, so the least that the data allow is taken:

1. What stands still cancels between one look and the next, so the differences are used.
2. The quietest zones are gathered until they are no longer alike (Hildebrand and Sekhon, 1974).
3. Noise is not shared between pulses. If elements correlate in those zones, the scene is there too,
   and the noise is what hv and vh do not share.
4. Coloured noise takes a level of its own in each zone that holds nothing else. Under the scene it
   is interpolated between those zones, which are called anchors.

``samples`` is always the number of independent samples of noise behind a power.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..kernels.jit import kernel, subroutine, summing_subroutine
from .moments import CHANGE, COVARIANCE, LAG, PAIRS
from .power_statistics import power_at_sigmas

Doubles = NDArray[np.float64]
Marks = NDArray[np.bool_]

_COPOL, _CROSSPOL = 8, 10  # the planes of hh·vv* and of hv·vh*
# The limits below are chosen. Looser ones take more of a weak scene for noise, and tighter ones
# leave out zones of true noise, which makes the estimate low.
# Zones are alike within so many standard deviations, and within a filter's ripple of 3 %.
_ALIKE_SIGMAS, _RIPPLE = 3.2, 1.03
# The squared correlation of two noises passes 12 / samples once in e¹², or 160,000 times.
_CHANCE_CORRELATION = 12
# A scene shows at this squared correlation beyond chance: in one zone, and in the quietest ones
# together. Sidelobes are shared by many cells, so in those only a strong correlation counts.
_ZONE_CORRELATION, _QUIET_CORRELATION = 0.01, 0.05
_MOSTLY = 2  # a power is mostly noise, or mostly changing, if it is under twice that part
_UNEQUAL_RECEIVERS = 1.2  # an element that is noisier than this, over hv and vh, holds the scene
_STILL_SCENE = 0.25  # the most of its power that may change, for the change to be taken as noise
# An anchor may lie this far above its mean, beside a smooth level that lies this far under its own.
_HIGH_SIGMAS, _LOW_SIGMAS = 2.5, -1.5
_UNEQUAL_COLOUR = 1.1  # by which the elements of an anchor may differ, beyond chance
_WEAKEST_SIGMAS = 2.0  # by which the noise under a scene may pass the weakest element there
_PLATEAU_ZONES = 5  # a level that holds over so many zones is smooth,
_FEWEST_FOR_PLATEAU = 24  # if there are this many samples to show that the zones hold no scene
_STEEPEST = 4.0  # from one zone to the next: more is an echo, such as the antennas' coupling
_ROLL_OFF = 0.15  # the far share of the range, in which an anti-alias filter may cut the noise


class NoisePrior(NamedTuple):
    """What is known of a radar's noise before looking."""

    gain: Doubles
    """``[4]``: what the correction makes of equal noise in each element; 0 if not measured."""
    separate: bool
    """Whether hh and vv, and hv and vh, come from different pulses."""
    coloured: bool
    """Whether the noise may vary with range."""


@summing_subroutine
def _dot(values: Doubles, weight: Doubles) -> float:
    total = 0.0
    for i in range(len(weight)):
        total += values[i] * weight[i]
    return total


@kernel
def zone_means(
    sums: Doubles, weight: Doubles, edges: NDArray[np.int64], looks: int, pairs: int
) -> Doubles:
    """Return ``[plane, zone]`` of ``sums[plane, cell]``. With no pairs, changes are powers."""
    means = np.empty((len(sums), len(edges) - 1))
    for plane in range(len(sums)):
        source, count = plane, looks
        if plane >= CHANGE and pairs:
            count = pairs
        elif CHANGE <= plane < LAG:
            source = plane - CHANGE
        for zone in range(means.shape[1]):
            start, stop = edges[zone], edges[zone + 1]
            total = _dot(sums[source, start:stop], weight[start:stop])
            means[plane, zone] = total / (count * (stop - start))
    return means


@subroutine
def _mean(values: Doubles, chosen: Marks) -> float:
    total, count = 0.0, 0
    for zone in range(len(values)):
        if chosen[zone]:
            total, count = total + values[zone], count + 1
    return total / count


@subroutine
def _gather_quietest(
    power: Doubles, among: Marks, samples: float, level: Doubles, quiet: Marks
) -> int:
    """Mark the quietest zones of ``power[4, zone]`` that are alike, and give their number."""
    zones, live = len(among), 0
    for zone in range(zones):
        level[zone] = 0.0
    for e in range(4):
        least = math.inf
        for zone in range(zones):
            least = min(least, power[e, zone]) if among[zone] else least
        if least > 0:
            live += 1
            for zone in range(zones):
                level[zone] += power[e, zone] / least
    mean, found = math.inf, 0
    for zone in range(zones):
        mean = min(mean, level[zone]) if among[zone] else mean
    limit = _RIPPLE * power_at_sigmas(samples * max(live, 1), _ALIKE_SIGMAS)
    while True:
        before, found = found, 0
        for zone in range(zones):
            quiet[zone] = among[zone] and level[zone] <= mean * limit
            found += quiet[zone]
        if found <= before:
            return found
        mean = _mean(level, quiet)


@subroutine
def _correlated(
    real: float, imaginary: float, product: float, samples: float, least: float
) -> bool:
    return real * real + imaginary * imaginary > (least + _CHANCE_CORRELATION / samples) * product


@subroutine
def _holds_scene(
    planes: Doubles, prior: NoisePrior, samples: float, least: float
) -> tuple[bool, bool]:
    """Return whether the co-pol pair, and the cross-pol pair, correlate as noise cannot."""
    hh_vv, hv_vh = planes[0] * planes[3], planes[1] * planes[2]
    return (
        prior.separate and _correlated(planes[_COPOL], planes[_COPOL + 1], hh_vv, samples, least),
        prior.separate
        and _correlated(planes[_CROSSPOL], planes[_CROSSPOL + 1], hv_vh, samples, least),
    )


@subroutine
def _from_crosspol(quiet: Doubles, gain: Doubles, shared: bool, noise: Doubles) -> None:
    """Lower ``noise`` to what hv and vh do not share, for a scene that is everywhere.

    By reciprocity they share all of the scene, so the noise is their covariance's lower eigenvalue.
    """
    unit = math.inf
    for e in (1, 2):
        unit = min(unit, noise[e] / gain[e]) if gain[e] > 0 else unit
    if shared:
        a, b = quiet[1] / gain[1], quiet[2] / gain[2]
        both = (quiet[_CROSSPOL] ** 2 + quiet[_CROSSPOL + 1] ** 2) / (gain[1] * gain[2])
        unit = min(unit, max((a + b) / 2 - math.sqrt((a - b) ** 2 / 4 + both), 0.0))
    for e in range(4):
        if noise[e] > _UNEQUAL_RECEIVERS * unit * gain[e]:
            noise[e] = unit * gain[e]


@subroutine
def _least(values: Doubles, start: int, stop: int) -> float:
    least = math.inf
    for zone in range(max(start, 0), min(stop, len(values))):
        least = min(least, values[zone])
    return least


@subroutine
def _mark_coloured_noise(
    means: Doubles,
    prior: NoisePrior,
    samples: float,
    valleys: bool,
    noise: Doubles,
    work: Doubles,
    anchor: Marks,
) -> None:
    """Add to ``anchor`` the zones that hold only noise, at a level of their own in ``work[0]``.

    Their elements are in the noise's proportions and share nothing. Their level is also smooth,
    or, where too few looks or elements can show that, rises only towards the ends of the range.
    """
    zones = len(anchor)
    own, lowest, highest, planes = work[0, :zones], work[1, :zones], work[2, :zones], work[3]
    live = 0
    for zone in range(zones):
        own[zone], lowest[zone], highest[zone], live = 0.0, math.inf, 0.0, 0
        for e in range(4):
            if noise[e] > 0:
                ratio, live = means[CHANGE + e, zone] / noise[e], live + 1
                own[zone] += ratio
                lowest[zone], highest[zone] = min(lowest[zone], ratio), max(highest[zone], ratio)
        own[zone] /= live
    slack = (
        _RIPPLE
        * power_at_sigmas(samples * live, _HIGH_SIGMAS)
        / power_at_sigmas(samples * live, _LOW_SIGMAS)
    )
    spread = (
        _UNEQUAL_COLOUR
        * power_at_sigmas(samples, _HIGH_SIGMAS)
        / power_at_sigmas(samples, -_HIGH_SIGMAS)
    )
    far = zones - int(_ROLL_OFF * zones)
    for zone in range(zones):
        if anchor[zone]:
            continue
        for plane in range(len(means)):
            planes[plane] = means[plane, zone]
        power = planes[0] + planes[1] + planes[2] + planes[3]
        change = planes[CHANGE] + planes[CHANGE + 1] + planes[CHANGE + 2] + planes[CHANGE + 3]
        if power < _MOSTLY * change:  # or else a still scene explains any correlation
            copol, crosspol = _holds_scene(planes, prior, samples, _ZONE_CORRELATION)
            if copol or crosspol:
                continue
        turning = planes[LAG + 1] ** 2 + min(planes[LAG], 0.0) ** 2
        moves = turning > (_ZONE_CORRELATION + _CHANCE_CORRELATION / samples) * power * power
        if moves or highest[zone] > spread * lowest[zone]:
            continue
        smooth = 0.0
        if valleys or live > 1:
            smooth = max(_least(own, 0, zone + 1), _least(own, zone, max(far, zone + 1)))
        if live > 1 and samples >= _FEWEST_FOR_PLATEAU:
            for start in range(zone + 1 - _PLATEAU_ZONES, zone + 1):
                smooth = max(smooth, _least(own, start, start + _PLATEAU_ZONES))
        smooth = min(smooth, _STEEPEST * _least(own, zone - 1, zone + 2))
        anchor[zone] = own[zone] <= slack * smooth


@subroutine
def _interpolate_under_scene(
    own: Doubles, lowest: Doubles, anchor: Marks, samples: float, level: Doubles
) -> None:
    """Under the scene, join the anchors on either side, but stay below the weakest element."""
    zones = len(anchor)
    for zone in range(zones):
        left = right = zone
        while left >= 0 and not anchor[left]:
            left -= 1
        while right < zones and not anchor[right]:
            right += 1
        left, right = (right if left < 0 else left), (left if right == zones else right)
        level[zone] = own[left]
        if left != right:
            level[zone] *= (own[right] / own[left]) ** ((zone - left) / (right - left))
        if not anchor[zone]:
            level[zone] = min(level[zone], lowest[zone] * power_at_sigmas(samples, _WEAKEST_SIGMAS))


@kernel
def estimate(
    means: Doubles, gain: Doubles, separate: bool, coloured: bool, samples: float, valleys: bool
) -> tuple[Doubles, Doubles, float]:
    """Return the noise's planes, its level ``[zone]``, and the independent samples behind them.

    With no samples behind it, the noise could not be told from the scene, and is zero.

    Args:
        means: ``[plane, zone]``.
        gain, separate, coloured: A :class:`NoisePrior`, unpacked since numba is slow to take one.
        samples: Those in one zone of one element.
        valleys: Whether the noise of a single element may rise towards the ends of the range.
    """
    zones, prior = means.shape[1], NoisePrior(gain, separate, coloured)
    noise, level, mean = np.zeros(COVARIANCE), np.ones(zones), np.zeros(COVARIANCE)
    work, marks = np.empty((4, max(zones, len(means)))), np.ones((3, zones), np.bool_)
    steady, quiet = marks[1], marks[2]
    shared = samples if prior.separate else samples / 2
    behind = samples * _gather_quietest(means[CHANGE:], marks[0], shared, work[0, :zones], steady)
    empty = samples * _gather_quietest(means, steady, shared, work[0, :zones], quiet)
    for plane in range(COVARIANCE):
        mean[plane] = _mean(means[plane], quiet)
    for e in range(4):
        noise[e] = _mean(means[CHANGE + e], steady)
    copol, crosspol = _holds_scene(mean, prior, empty, _QUIET_CORRELATION)
    if copol or crosspol:
        if prior.gain[1] > 0 or prior.gain[2] > 0:
            _from_crosspol(mean, prior.gain, crosspol, noise)
        elif noise[0] + noise[3] > _STILL_SCENE * (mean[0] + mean[3]):
            return np.zeros(COVARIANCE), level, 0.0
    else:
        for k in range(6):
            i, j = PAIRS[k]
            twins = k == 3 and not prior.separate
            if (
                mean[i] > 0
                and mean[j] > 0
                and (twins or (mean[i] < _MOSTLY * noise[i] and mean[j] < _MOSTLY * noise[j]))
            ):
                scale = math.sqrt(noise[i] / mean[i] * noise[j] / mean[j])
                noise[4 + 2 * k], noise[5 + 2 * k] = (
                    scale * mean[4 + 2 * k],
                    scale * mean[5 + 2 * k],
                )
    if prior.coloured and noise[0] + noise[1] + noise[2] + noise[3] > 0:
        for zone in range(zones):
            quiet[zone] = steady[zone]
        _mark_coloured_noise(means, prior, samples, valleys, noise, work, quiet)
        # In the quietest zones it is flat, unless they too hold the scene.
        for zone in range(zones):
            work[0, zone] = 1.0 if steady[zone] else work[0, zone]
        _interpolate_under_scene(work[0], work[1], quiet, samples, level)
    return noise, level, behind


@kernel
def estimate_each(
    power: NDArray[np.float32],
    edges: NDArray[np.int64],
    gain: Doubles,
    separate: bool,
    coloured: bool,
    samples: float,
    valleys: bool,
) -> tuple[Doubles, Doubles, Doubles]:
    """Run :func:`estimate` on each look alone, from its summed ``power[look, 4, zone]``.

    Returns ``[look, 4]`` of power, ``[look, zone]`` and ``[look]``. A look without numbers has NaN.
    """
    looks, _, zones = power.shape
    noise, level, behind = np.empty((looks, 4)), np.empty((looks, zones)), np.empty(looks)
    means = np.zeros((LAG + 2, zones))
    for look in range(looks):
        total = 0.0
        for e in range(4):
            for zone in range(zones if gain[e] > 0 else 0):
                mean = power[look, e, zone] / (edges[zone + 1] - edges[zone])
                means[e, zone] = means[CHANGE + e, zone] = mean
                total += mean
        planes, own, behind[look] = np.full(COVARIANCE, np.nan), np.ones(zones), np.nan
        if math.isfinite(total):
            planes, own, behind[look] = estimate(means, gain, separate, coloured, samples, valleys)
        for e in range(4):
            noise[look, e] = planes[e] if gain[e] > 0 else np.nan
        for zone in range(zones):
            level[look, zone] = own[zone]
    return noise, level, behind


@kernel
def over_cells(level: Doubles, edges: NDArray[np.int64], gain: Doubles) -> Doubles:
    """Return ``gain[cell]`` times ``level[zone]``, joined geometrically between zones' centres."""
    cells = gain.copy()
    for zone in range(len(level) - 1):
        near, far = (
            (edges[zone] + edges[zone + 1] - 1) / 2,
            (edges[zone + 1] + edges[zone + 2] - 1) / 2,
        )
        start = 0 if zone == 0 else math.ceil(near)
        stop = len(gain) if zone == len(level) - 2 else math.ceil(far)
        if level[zone] != 1 or level[zone + 1] != 1:
            rise = level[zone + 1] / level[zone] if level[zone] > 0 else 1.0
            for c in range(start, stop):
                cells[c] *= level[zone] * rise ** min(max((c - near) / (far - near), -0.5), 1.5)
    return cells
