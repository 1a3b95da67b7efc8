"""The noise level that a fit's standard errors rest on: given by the user, or from the residuals.

The reduced chi-square, which is ``χ²`` over the degrees of freedom, estimates the noise's variance
relative to what the residuals were weighted by. A given noise is trusted unless a chi-square test
rejects it. ``uncertainty.py`` and ``methods/distributed.py`` scale their covariances by the result.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..algebra import SIGMAS_AT_95, Real
from ..solution import NoiseSource

FALSE_ALARM = 1e-3
"""The chosen probability that noise alone is taken for a misfit, or for an outlier."""

# Neighbouring frequencies are pooled until they hold this many degrees of freedom. Student's t is
# then 2.00, close to the 1.96 of a known noise. Pooling more would blur the noise across the band.
_POOLED_DEGREES = 60
# A two-sided 95 % interval ends at this quantile.
_UPPER_QUANTILE = 0.975


@dataclass(frozen=True, eq=False)
class ResidualNoise:
    """The level of a fit's residuals."""

    factor: Real
    """``[frequency]``: the variance, over the one that weighted the residuals. NaN is unknown."""
    source: NoiseSource
    degrees_of_freedom: int
    """The number of real equations to spare at each frequency."""
    coverage_factor: float
    """A 95 % interval is this many standard errors to each side."""
    excess_db: float = 0.0
    """How far the residuals exceed a given noise. It is zero if chance explains the excess."""


def estimate_noise(chi_square: Real, degrees: int, given: bool) -> ResidualNoise:
    """Return the noise that ``chi_square[frequency]`` shows, on ``degrees`` degrees of freedom.

    ``given`` says that the residuals were weighted by a noise that the user gave.
    """
    from scipy.special import chdtri, stdtrit  # slow to import

    if degrees <= 0:
        if given:
            return ResidualNoise(np.ones(len(chi_square)), "given", 0, SIGMAS_AT_95)
        return ResidualNoise(np.full(len(chi_square), np.nan), "unknown", 0, np.nan)
    width = min(math.ceil(_POOLED_DEGREES / degrees), len(chi_square))
    factor = running_mean(chi_square, width) / degrees
    student_t = float(stdtrit(width * degrees, _UPPER_QUANTILE))
    if not given:
        return ResidualNoise(factor, "estimated", degrees, student_t)
    # Gating correlates neighbouring frequencies, so the test counts the whole band as only one.
    limit = chdtri(degrees, FALSE_ALARM) / degrees
    excess = float(np.mean(chi_square)) / degrees
    if excess > limit:
        excess_db = float(10 * np.log10(excess))
        return ResidualNoise(np.maximum(factor, 1), "estimated", degrees, student_t, excess_db)
    factor = np.where(factor > limit, factor, 1.0)
    return ResidualNoise(factor, "given", degrees, SIGMAS_AT_95)


def running_mean(values: Real, width: int) -> Real:
    """Return the mean of ``width`` neighbours. The ends repeat the nearest full mean."""
    width = min(width, len(values))
    means = np.convolve(values, np.full(width, 1 / width), "valid")
    return np.pad(means, (width // 2, (width - 1) // 2), "edge")
