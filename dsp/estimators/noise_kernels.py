"""The compiled method of :class:`.noise_floor.ZoneNoise`: the noise under a scene, zone by zone.

The input is the mean of the planes of :mod:`.moments` in each zone, which is a run of range cells.
Every zone's power is an upper bound on the noise, so :func:`estimate` takes the least that the data
allow:

1. A fixed echo cancels between one look ``x`` and the look before, ``y``. So the power that is used
   is the *change* ``⟨|x − y|²⟩ / 2``, which holds only noise and whatever fades or moves.
2. The quietest zones are gathered until they are no longer alike (Hildebrand and Sekhon, 1974). A
   zone joins while its power is at most ``Q`` times the mean of those gathered, where ``Q`` is a
   high quantile of the mean of so many unit powers. The noise is their mean change.
3. Different pulses share no noise. If hh and vv, or hv and vh, correlate even in the quietest
   zones, a fading scene fills the range. By reciprocity hv and vh share all of that scene, so the
   noise is the lower eigenvalue of their covariance. With their powers ``a`` and ``b`` and their
   mean product ``c``, that is ``(a + b)/2 − √((a − b)²/4 + |c|²)``.
4. Coloured noise varies with range, as an FM-CW radar's does. It takes a level of its own in each
   zone that holds nothing else. Those zones are called *anchors*. Under the scene, the level is
   interpolated between the anchors, on a straight line in dB.

``samples`` is always the number of independent samples of noise behind a power. Limits in *sigmas*
are quantiles of such a mean power, at the probability of so many normal standard deviations.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..kernels.jit import brief_kernel, kernel, subroutine, summing_subroutine
from .moments import CHANGE, COVARIANCE, LAG, PAIRS, PLANES
from .power_statistics import power_at_sigmas

Doubles = NDArray[np.float64]
Marks = NDArray[np.bool_]

_COPOL, _CROSSPOL = 8, 10  # the first planes of hh·vv* and of hv·vh*
_HV_VH_PAIR = PAIRS.index((1, 2))

# The limits below are chosen. Looser ones take more of a weak scene for noise, and tighter ones
# leave out zones of true noise, which makes the estimate low.
# Zones are alike within 3.2 sigmas, which leaves out one zone of true noise in 1,500, and within a
# further 3 % for the ripple of the receiver's filter.
_ALIKE_SIGMAS, _RIPPLE = 3.2, 1.03
# The squared correlation of two noises passes 12 / samples once in e¹², or 160,000 times.
_CHANCE_CORRELATION = 12
# A scene shows at this squared correlation beyond chance: in one zone, and in the quietest ones
# together. Sidelobes are shared by many cells, so in the quietest only a strong correlation counts.
_ZONE_CORRELATION, _QUIET_CORRELATION = 0.01, 0.05
# A power is mostly noise, or mostly changing, if it is under twice that part of it.
_MOSTLY = 2
# The receivers are taken as equally noisy. An element with over 1.2 times the noise that hv and vh
# imply therefore holds the scene.
_UNEQUAL_RECEIVERS = 1.2
# Without hv and vh, the change of a scene that fills the range counts as noise only if the scene is
# nearly fixed: if at most this share of its power changes.
_STILL_SCENE = 0.25

# These chosen limits decide which zones of coloured noise are anchors.
# By chance, an anchor may lie 2.5 sigmas high while the level that it is held to lies 1.5 sigmas
# low.
_HIGH_SIGMAS, _LOW_SIGMAS = 2.5, -1.5
_UNEQUAL_COLOUR = 1.1  # the factor by which an anchor's elements may differ, beyond chance
_WEAKEST_SIGMAS = 2.0  # how far the noise under a scene may lie above the weakest element there
# A level that holds over five zones counts as smooth, provided that each zone has enough samples
# for a scene in it to have shown by its correlation.
_PLATEAU_ZONES, _FEWEST_FOR_PLATEAU = 5, 24
# Noise changes by at most 6 dB from zone to zone. More is an echo, such as the antennas' coupling.
_STEEPEST = 4.0
_ROLL_OFF = 0.15  # the far share of the range, in which an anti-alias filter may cut the noise


class NoisePrior(NamedTuple):
    """What is known of a radar's noise before looking."""

    gain: Doubles
    """``[4]``: each element's noise after the correction, for equal receivers; 0 if unmeasured."""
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
    """Return ``[plane, zone]``: the mean of ``sums[plane, cell] * weight[cell]`` for one look.

    If no two looks were neighbours in time, the powers stand in for the changes.
    """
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
def _least_among(values: Doubles, chosen: Marks) -> float:
    least = math.inf
    for zone in range(len(chosen)):
        least = min(least, values[zone]) if chosen[zone] else least
    return least


@subroutine
def _gather_quietest(
    power: Doubles, among: Marks, samples: float, level: Doubles, quiet: Marks
) -> int:
    """Mark in ``quiet`` the quietest zones that are alike (step 2), and return their number.

    Only the zones ``among`` take part. Each element of ``power[4, zone]`` is divided by its own
    minimum, so that the elements weigh the same, and their sum goes to the scratch array ``level``.
    """
    zones, elements = len(among), 0
    for zone in range(zones):
        level[zone] = 0.0
    for e in range(4):
        least = _least_among(power[e], among)
        if least > 0:
            elements += 1
            for zone in range(zones):
                level[zone] += power[e, zone] / least
    mean, found = _least_among(level, among), 0
    limit = _RIPPLE * power_at_sigmas(samples * max(elements, 1), _ALIKE_SIGMAS)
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
    """Return whether ``|real + j·imaginary|² / product`` passes ``least`` by more than chance."""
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
def _from_crosspol(quiet: Doubles, gain: Doubles, correlated: bool, noise: Doubles) -> None:
    """Lower ``noise`` to what hv and vh do not share, for a scene that fills the range (step 3).

    ``quiet`` is the covariance of the quietest zones. If hv and vh are not ``correlated`` there,
    the weaker of the two gives the noise.
    """
    receiver_noise = math.inf
    for e in (1, 2):
        receiver_noise = min(receiver_noise, noise[e] / gain[e]) if gain[e] > 0 else receiver_noise
    if correlated:
        a, b = quiet[1] / gain[1], quiet[2] / gain[2]
        c_squared = (quiet[_CROSSPOL] ** 2 + quiet[_CROSSPOL + 1] ** 2) / (gain[1] * gain[2])
        receiver_noise = min(
            receiver_noise, max((a + b) / 2 - math.sqrt((a - b) ** 2 / 4 + c_squared), 0.0)
        )
    for e in range(4):
        if noise[e] > _UNEQUAL_RECEIVERS * receiver_noise * gain[e]:
            noise[e] = receiver_noise * gain[e]


@subroutine
def _least_between(values: Doubles, start: int, stop: int) -> float:
    least = math.inf
    for zone in range(max(start, 0), min(stop, len(values))):
        least = min(least, values[zone])
    return least


@subroutine
def _fill_cross_terms(quiet: Doubles, separate: bool, noise: Doubles) -> None:
    """Fill the noise's covariance off its diagonal, from that of the ``quiet`` zones.

    The correction mixes the elements, and so correlates their noise. A pair of elements keeps the
    correlation coefficient that it has in the quiet zones, if those are mostly noise. Under a
    polarizer, hv and vh are one number, and always keep theirs.
    """
    for pair in range(len(PAIRS)):
        i, j = PAIRS[pair]
        identical = pair == _HV_VH_PAIR and not separate
        mostly_noise = quiet[i] < _MOSTLY * noise[i] and quiet[j] < _MOSTLY * noise[j]
        if quiet[i] > 0 and quiet[j] > 0 and (identical or mostly_noise):
            scale = math.sqrt(noise[i] / quiet[i] * noise[j] / quiet[j])
            plane = 4 + 2 * pair
            noise[plane], noise[plane + 1] = scale * quiet[plane], scale * quiet[plane + 1]


@subroutine
def _relative_levels(
    means: Doubles, noise: Doubles, average: Doubles, lowest: Doubles, highest: Doubles
) -> int:
    """Write each zone's change over ``noise``: its mean, least and most over the elements.

    Return the number of elements that have noise.
    """
    elements = 0
    for zone in range(len(average)):
        average[zone], lowest[zone], highest[zone] = 0.0, math.inf, 0.0
        elements = 0
        for e in range(4):
            if noise[e] > 0:
                ratio = means[CHANGE + e, zone] / noise[e]
                elements += 1
                average[zone] += ratio
                lowest[zone], highest[zone] = min(lowest[zone], ratio), max(highest[zone], ratio)
        average[zone] /= elements
    return elements


@subroutine
def _shows_changing_echo(planes: Doubles, prior: NoisePrior, samples: float) -> bool:
    """Return whether one zone's ``planes`` show an echo that fades or moves."""
    power = planes[0] + planes[1] + planes[2] + planes[3]
    change = planes[CHANGE] + planes[CHANGE + 1] + planes[CHANGE + 2] + planes[CHANGE + 3]
    if power < _MOSTLY * change:  # otherwise a fixed echo explains any correlation
        copol, crosspol = _holds_scene(planes, prior, samples, _ZONE_CORRELATION)
        if copol or crosspol:
            return True
    # A fixed echo's lag product is real and positive, so only the rest of that product is motion.
    moving = planes[LAG + 1] ** 2 + min(planes[LAG], 0.0) ** 2
    return bool(moving > (_ZONE_CORRELATION + _CHANCE_CORRELATION / samples) * power * power)


@subroutine
def _smooth_level(level: Doubles, zone: int, valley: bool, plateau: bool) -> float:
    """Return the highest level in ``zone`` of a smooth curve that stays under ``level[zone]``.

    A ``valley`` is a curve that rises only towards the ends of the range. A ``plateau`` is one that
    holds its level over several zones. If neither shape is allowed, the result is zero.
    """
    smooth = 0.0
    if valley:
        far = len(level) - int(_ROLL_OFF * len(level))
        nearer = _least_between(level, 0, zone + 1)
        smooth = max(nearer, _least_between(level, zone, max(far, zone + 1)))
    if plateau:
        for start in range(zone + 1 - _PLATEAU_ZONES, zone + 1):
            smooth = max(smooth, _least_between(level, start, start + _PLATEAU_ZONES))
    return min(smooth, _STEEPEST * _least_between(level, zone - 1, zone + 2))


@subroutine
def _coloured_level(
    means: Doubles,
    prior: NoisePrior,
    samples: float,
    may_rise_at_ends: bool,
    noise: Doubles,
    quietest: Marks,
    work: Doubles,
    anchor: Marks,
    level: Doubles,
) -> None:
    """Write ``level[zone]``, the factor on ``noise`` in each zone (step 4).

    The ``quietest`` zones are anchors. Another zone is an anchor if it shows no echo, its elements
    are in the noise's proportions, and its level lies on a smooth curve. ``work`` and ``anchor``
    are scratch space.
    """
    zones = len(anchor)
    average, lowest, highest, planes = work[0, :zones], work[1, :zones], work[2, :zones], work[3]
    elements = _relative_levels(means, noise, average, lowest, highest)
    level_tolerance = (
        _RIPPLE
        * power_at_sigmas(samples * elements, _HIGH_SIGMAS)
        / power_at_sigmas(samples * elements, _LOW_SIGMAS)
    )
    element_tolerance = (
        _UNEQUAL_COLOUR
        * power_at_sigmas(samples, _HIGH_SIGMAS)
        / power_at_sigmas(samples, -_HIGH_SIGMAS)
    )
    # One element has no proportions or correlations to give a scene away, so gets less freedom.
    valley = may_rise_at_ends or elements > 1
    plateau = elements > 1 and samples >= _FEWEST_FOR_PLATEAU
    for zone in range(zones):
        anchor[zone] = quietest[zone]
        if anchor[zone]:
            continue
        for plane in range(len(means)):
            planes[plane] = means[plane, zone]
        unequal = highest[zone] > element_tolerance * lowest[zone]
        if not (unequal or _shows_changing_echo(planes, prior, samples)):
            smooth = _smooth_level(average, zone, valley, plateau)
            anchor[zone] = average[zone] <= level_tolerance * smooth
    for zone in range(zones):
        if quietest[zone]:  # these zones gave the noise itself, so their level is one
            average[zone] = 1.0
    _interpolate_under_scene(average, lowest, anchor, samples, level)


@subroutine
def _interpolate_under_scene(
    measured: Doubles, lowest: Doubles, anchor: Marks, samples: float, level: Doubles
) -> None:
    """Write ``level[zone]``: the ``measured`` level in each anchor, and interpolated between them.

    Past the outermost anchors the level is held. It never lies far above a zone's ``lowest``
    element.
    """
    zones = len(anchor)
    for zone in range(zones):
        left = right = zone
        while left >= 0 and not anchor[left]:
            left -= 1
        while right < zones and not anchor[right]:
            right += 1
        if left < 0:
            left = right
        elif right == zones:
            right = left
        level[zone] = measured[left]
        if left != right:
            level[zone] *= (measured[right] / measured[left]) ** ((zone - left) / (right - left))
        if not anchor[zone]:
            level[zone] = min(level[zone], lowest[zone] * power_at_sigmas(samples, _WEAKEST_SIGMAS))


@kernel
def estimate(
    means: Doubles,
    gain: Doubles,
    separate: bool,
    coloured: bool,
    samples: float,
    may_rise_at_ends: bool,
) -> tuple[Doubles, Doubles, float]:
    """Return the noise's planes, its level ``[zone]``, and the independent samples behind them.

    With no samples behind it, the noise could not be told from the scene, and is zero.

    Args:
        means: ``[plane, zone]``, from :func:`zone_means`.
        gain, separate, coloured: A :class:`NoisePrior`, unpacked since numba is slow to take one.
        samples: The independent samples in one zone of one element.
        may_rise_at_ends: Whether a single element's noise may rise towards the ends of the range.
    """
    zones, prior = means.shape[1], NoisePrior(gain, separate, coloured)
    noise, level, quiet_mean = np.zeros(COVARIANCE), np.ones(zones), np.zeros(COVARIANCE)
    work, marks = np.empty((4, max(zones, len(means)))), np.ones((3, zones), np.bool_)
    every_zone, least_change, least_power = marks[0], marks[1], marks[2]

    # The zones of least change give the noise. Among those, the zones of least power are also free
    # of fixed echoes, and show how the elements correlate. Elements from the same pulses share
    # noise.
    per_element = samples if separate else samples / 2
    scratch = work[0, :zones]
    noise_zones = _gather_quietest(means[CHANGE:], every_zone, per_element, scratch, least_change)
    quiet_zones = _gather_quietest(means, least_change, per_element, scratch, least_power)
    for plane in range(COVARIANCE):
        quiet_mean[plane] = _mean(means[plane], least_power)
    for e in range(4):
        noise[e] = _mean(means[CHANGE + e], least_change)

    copol, crosspol = _holds_scene(quiet_mean, prior, samples * quiet_zones, _QUIET_CORRELATION)
    if not (copol or crosspol):
        _fill_cross_terms(quiet_mean, separate, noise)
    elif gain[1] > 0 or gain[2] > 0:
        _from_crosspol(quiet_mean, gain, crosspol, noise)
    elif noise[0] + noise[3] > _STILL_SCENE * (quiet_mean[0] + quiet_mean[3]):
        return np.zeros(COVARIANCE), level, 0.0

    if coloured and noise[0] + noise[1] + noise[2] + noise[3] > 0:
        anchor = least_power  # its memory is free to use again
        _coloured_level(
            means, prior, samples, may_rise_at_ends, noise, least_change, work, anchor, level
        )
    return noise, level, samples * noise_zones


@kernel
def estimate_each(
    power: NDArray[np.float32],
    edges: NDArray[np.int64],
    gain: Doubles,
    separate: bool,
    coloured: bool,
    samples: float,
    may_rise_at_ends: bool,
) -> tuple[Doubles, Doubles, Doubles]:
    """Run :func:`estimate` on each look alone, from its summed ``power[look, 4, zone]``.

    Return the noise's power ``[look, 4]``, its level ``[look, zone]``, and the samples behind each
    look's estimate. The power is NaN for an unmeasured element, and for a look that is not finite.
    """
    looks, _, zones = power.shape
    noise, level, sample_counts = np.empty((looks, 4)), np.empty((looks, zones)), np.empty(looks)
    means = np.zeros((PLANES, zones))
    for look in range(looks):
        total = 0.0
        for e in range(4):
            for zone in range(zones if gain[e] > 0 else 0):
                mean = power[look, e, zone] / (edges[zone + 1] - edges[zone])
                means[e, zone] = means[CHANGE + e, zone] = mean
                total += mean
        planes, look_level, sample_counts[look] = (
            np.full(COVARIANCE, np.nan),
            np.ones(zones),
            np.nan,
        )
        if math.isfinite(total):
            planes, look_level, sample_counts[look] = estimate(
                means, gain, separate, coloured, samples, may_rise_at_ends
            )
        for e in range(4):
            noise[look, e] = planes[e] if gain[e] > 0 else np.nan
        for zone in range(zones):
            level[look, zone] = look_level[zone]
    return noise, level, sample_counts


@subroutine
def _centre(edges: NDArray[np.int64], zone: int) -> float:
    return float(edges[zone] + edges[zone + 1] - 1) / 2


@subroutine
def _between_centres(level: Doubles, edges: NDArray[np.int64], zone: int, cell: float) -> float:
    """Return the level in a cell, on the straight line in dB from ``zone`` to the next."""
    near, far = _centre(edges, zone), _centre(edges, zone + 1)
    rise = level[zone + 1] / level[zone] if level[zone] > 0 else 1.0
    return float(level[zone] * rise ** min(max((cell - near) / (far - near), -0.5), 1.5))


@kernel
def over_cells(level: Doubles, edges: NDArray[np.int64], gain: Doubles) -> Doubles:
    """Return ``gain[cell]`` times ``level[zone]``, interpolated in dB between the zones' centres.

    The line runs on for half a zone past the first and the last centre, to the profile's ends.
    """
    cells = gain.copy()
    for zone in range(len(level) - 1):
        near, far = _centre(edges, zone), _centre(edges, zone + 1)
        start = 0 if zone == 0 else math.ceil(near)
        stop = len(gain) if zone == len(level) - 2 else math.ceil(far)
        if level[zone] != 1 or level[zone + 1] != 1:
            for c in range(start, stop):
                cells[c] *= _between_centres(level, edges, zone, c)
    return cells


@brief_kernel
def at_places(level: Doubles, edges: NDArray[np.int64], place: Doubles) -> Doubles:
    """Return ``[look]``: :func:`over_cells` of ``level[look, zone]`` in cell ``place[look]``."""
    found, zones = np.ones(len(level)), level.shape[1]
    for look in range(len(level) if zones > 1 else 0):
        cell, zone = min(np.rint(place[look]), edges[-1] - 1) if place[look] > 0 else 0.0, 0
        while zone < zones - 2 and cell >= _centre(edges, zone + 1):
            zone += 1
        found[look] = _between_centres(level[look], edges, zone, cell)
    return found
