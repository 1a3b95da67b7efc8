"""The confidence interval of a measured power: the compiled half of ``processing.intervals``.

An echo of the true power ``S`` is measured as ``Ŝ``, after noise of the power ``N`` is subtracted.

1. **Noise and fading.** With ``L`` independent looks at the echo, ``n`` independent samples of the
   noise, and a noise floor that has the relative standard error ``e``, the variance of ``Ŝ`` is
   ``S²/L + 2SN/n + N²/n + e²N²``. The interval holds every ``S`` from which ``Ŝ`` lies within ``z``
   standard deviations, so its ends are the roots of a quadratic in ``S``. The mean of a few looks
   is skewed, so ``z`` is taken from the gamma distribution. That makes the interval exact for
   Rayleigh fading, where ``L = n``. A steady echo has no end to its ``L``.
2. **Leakage.** An amplitude of up to ``t`` may have leaked in from the neighbouring elements, with
   any phase. If the measured element correlates with them by ``γ``, the true power lies within
   ``Ŝ + t² ± 2γt√Ŝ``.
3. **Gains.** Errors of gain are factors, so they join the first two in quadrature in dB.

The arrays here are ``[element, place]``, so that the loops over the places vectorise.
"""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..kernels.jit import brief_kernel, inline
from .moments import PAIRS
from .power_statistics import power_at_sigmas, power_quantile

Doubles = NDArray[np.float64]
Floats = NDArray[np.float32]

INPUTS = 9
"""The number of planes that the kernels take. The names below give their order."""
SIGNAL, NOISE, SAMPLES, NOISE_ERROR, LOOKS, CORRELATION, DETECTED, BELOW, ABOVE = range(INPUTS)

NO_LOWER_LIMIT_DB = 100
"""A lower end lies this far under its level if the true power may be zero.

JSON has no minus infinity, and NaN would fail every comparison. The chosen distance is beyond what
any radar can tell apart.
"""

_LEAST_SHARE = 10 ** (-NO_LOWER_LIMIT_DB / 10)
_DB_PER_LOG = 10 / math.log(10)  # turns the natural logarithm of a power into dB
# The two elements that leak into each of hh, hv, vh and vv.
_NEIGHBOURS = ((1, 2), (0, 3), (0, 3), (1, 2))


class Tail(NamedTuple):
    """One tail of the distribution of a mean of unit powers."""

    sigmas: float
    """The quantile of a normal distribution. It is negative for the lower tail."""
    correction: float
    """What Wilson and Hilferty's cube root lacks of the exact quantile's, for a single look."""

    @classmethod
    def at(cls, share: float) -> Tail:
        """Return the tail that ends where this ``share`` of the means lies below."""
        sigmas = NormalDist().inv_cdf(share)
        exact, approximate = power_quantile(1, share), power_at_sigmas(1, sigmas)
        return cls(sigmas, math.cbrt(exact) - math.cbrt(approximate))


@inline
def _skewed_sigmas(spread: float, sigmas: float, correction: float) -> float:
    """Return how many standard deviations, each of ``spread``, a gamma quantile lies from the mean.

    The tail's correction fades as 1/looks², which keeps a 95 % quantile within 0.07 dB of exact.
    """
    slope = sigmas / 3 - spread / 9 + correction * spread**3
    step = slope * spread
    return slope * (3 + step * (3 + step))


@inline
def _quadratic(
    signal: float, noise: float, spreads: tuple[float, float, float], tail: tuple[float, float]
) -> tuple[float, float, float]:
    """Return ``(a, b + √(b² − ac), c)`` for the equation ``aS² − 2bS + c = 0`` of step 1.

    ``spreads`` holds ``1/√L``, ``1/√n`` and ``e``. The roots are the second number over the first,
    and the third over the second.
    """
    fading, averaged, error = spreads
    echo_sigmas = _skewed_sigmas(fading, tail[0], tail[1])
    noise_sigmas = _skewed_sigmas(averaged, tail[0], tail[1])
    a = 1 - (echo_sigmas * fading) ** 2
    b = signal + (echo_sigmas * averaged) ** 2 * noise
    c = signal**2 - ((noise_sigmas * averaged) ** 2 + (tail[0] * error) ** 2) * noise**2
    return a, b + math.sqrt(max(b * b - a * c, 0.0)), c


@brief_kernel
def correlations(planes: Doubles) -> Doubles:
    """Return ``[element, place]``: ``γ`` of step 2, from the covariance ``planes[16, place]``.

    It is 1 where the element or its neighbours have no power.
    """
    places = planes.shape[1]
    size, products = np.empty((4, places)), np.zeros((4, places))
    for e in range(4):
        for p in range(places):
            size[e, p] = math.sqrt(planes[e, p] if planes[e, p] > 0 else 0.0)
    for pair in range(len(PAIRS)):
        i, j = PAIRS[pair]
        if j in _NEIGHBOURS[i]:
            real, imaginary = planes[4 + 2 * pair], planes[5 + 2 * pair]
            for p in range(places):
                product = math.sqrt(real[p] ** 2 + imaginary[p] ** 2)
                products[i, p] += product
                products[j, p] += product
    for e in range(4):
        one, other = size[_NEIGHBOURS[e][0]], size[_NEIGHBOURS[e][1]]
        for p in range(places):
            found = products[e, p] / (size[e, p] * (one[p] + other[p]))
            products[e, p] = found if found < 1 else 1.0
    return products


@brief_kernel
def power_bounds(
    inputs: Doubles, sources: NDArray[np.int64], leakage: float, tails: Doubles, noise_shown: bool
) -> Floats:
    """Return ``[(low, level, high), element, place]`` of powers, by steps 1 and 2.

    An element that is not detected has only a high end, which then serves as its level too.

    Args:
        inputs: ``[INPUTS, element, place]``.
        sources: ``[element]``: the element whose power stands for each, or -1 if none does.
        leakage: The share of a neighbour's amplitude that may leak in.
        tails: ``[(lower, upper), 2]``: each :class:`Tail`.
        noise_shown: Whether the high end must reach the power with the noise left in.
    """
    places = inputs.shape[2]
    bounds = np.empty((3, 4, places), np.float32)
    size = np.zeros((5, places))  # the last row stays zero, for the source -1
    for e in range(4):
        for p in range(places):
            size[e, p] = math.sqrt(inputs[SIGNAL, e, p] if inputs[SIGNAL, e, p] > 0 else 0.0)
    lower, upper = (tails[0, 0], tails[0, 1]), (tails[1, 0], tails[1, 1])
    for e in range(4):
        one, other = size[sources[_NEIGHBOURS[e][0]]], size[sources[_NEIGHBOURS[e][1]]]
        for p in range(places):
            own, noise = size[e, p], inputs[NOISE, e, p]
            signal = own * own + 0 * inputs[SIGNAL, e, p]  # an unmeasured element stays NaN
            spreads = (
                1 / math.sqrt(inputs[LOOKS, e, p]),
                1 / math.sqrt(inputs[SAMPLES, e, p]),
                inputs[NOISE_ERROR, e, p],
            )
            spill, shared = leakage * (one[p] + other[p]), inputs[CORRELATION, e, p] * own
            # A truth at the high end is measured in the lower tail, and the other way round.
            a, root, _ = _quadratic(signal, noise, spreads, lower)
            high = signal + math.sqrt(
                (root / a - signal) ** 2 + (spill * (spill + 2 * shared)) ** 2
            )
            high = max(high, signal + noise * noise_shown)
            # The low end adds ratios instead of differences, so that it cannot pass below zero.
            _, root, c = _quadratic(signal, noise, spreads, upper)
            spill = min(spill, shared)
            leaked = spill * (2 * shared - spill)
            by_noise = signal * root / max(c, _LEAST_SHARE * signal * root) - 1
            by_leakage = leaked / max(signal - leaked, _LEAST_SHARE * signal)
            low = signal * max(1 / (1 + math.sqrt(by_noise**2 + by_leakage**2)), _LEAST_SHARE)
            detected = (inputs[DETECTED, e, p] > 0) & (signal > 0)
            high = high if high > 0 else np.nan
            bounds[0, e, p] = low if detected else np.nan
            bounds[1, e, p] = signal if detected else high
            bounds[2, e, p] = high
    return bounds


@brief_kernel
def join_gains(log_bounds: Floats, inputs: Doubles) -> Floats:
    """Return ``[(low, high), place, element]`` in dB, by step 3.

    ``log_bounds`` is the natural logarithm of :func:`power_bounds`. The planes ``BELOW`` and
    ``ABOVE`` of the ``inputs`` hold the squares of the gains' errors in dB.
    """
    places = inputs.shape[2]
    ends = np.empty((2, places, 4), np.float32)
    for side in range(2):
        sign, squares = 2.0 * side - 1, inputs[BELOW + side]
        for p in range(places):
            for e in range(4):
                level = log_bounds[1, e, p]
                distance = np.float64(log_bounds[2 * side, e, p]) - level
                width = math.sqrt(distance * distance + squares[e, p] * _DB_PER_LOG**-2)
                ends[side, p, e] = _DB_PER_LOG * (level + sign * width)
    return ends
