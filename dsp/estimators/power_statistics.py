"""How the power of noise is distributed, and the detection thresholds that follow from that.

The power of one sample of complex Gaussian noise is exponential, so the mean of ``n`` independent
powers has a gamma distribution of shape ``n``. A Rayleigh-fading echo has the same statistics.

Each question has an exact answer for one number, and an approximate one for arrays and kernels:

- How high does a mean of noise reach? :func:`power_quantile`, or :func:`power_at_sigmas`.
- What must an echo pass, over noise that was itself estimated? :func:`exact_threshold` if the
  estimate is a mean of so many powers, or :func:`threshold` if it has a known relative error.

SciPy is imported late, since it is slow to import and most products never need it.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels.jit import brief_kernel, subroutine

Doubles = NDArray[np.float64]

CELL_SIGMAS = 4.3
"""At this many standard deviations, noise passes for an echo in a chosen one cell of 100,000."""


@functools.lru_cache(maxsize=256)
def power_quantile(looks: float, share: float) -> float:
    """Return the level under which the mean of ``looks`` unit powers lies, this ``share`` of times.

    For one look it is ``-ln(1 - share)``, so the median is ln 2.
    """
    if looks == 1:
        return -math.log1p(-share)
    from scipy import special

    return float(special.gammaincinv(looks, share) / looks)


@subroutine
def power_at_sigmas(looks: Any, sigmas: float) -> Any:
    """Return :func:`power_quantile` at the share that ``sigmas`` gives for a normal distribution.

    This is the cube-root approximation of Wilson and Hilferty. Python may call it too, with arrays.
    """
    return (1 - 1 / (9 * looks) + sigmas / (3 * looks**0.5)) ** 3


@subroutine
def threshold(looks: Any, error: Any = 0.0, sigmas: float = CELL_SIGMAS) -> Any:
    """Return the multiple of the noise floor that a mean of ``looks`` powers must pass.

    The scatter of the mean and the floor's relative standard ``error`` are added in quadrature.
    """
    return 1 + ((power_at_sigmas(looks, sigmas) - 1) ** 2 + (sigmas * error) ** 2) ** 0.5


@brief_kernel
def detected_elements(
    power: Doubles, noise: Doubles, looks: Doubles, error: Doubles, search_sigmas: float
) -> NDArray[np.bool_]:
    """Return which of ``power[row, element]`` pass the :func:`threshold` over their ``noise``.

    A row has none unless one element also passes at ``search_sigmas``. ``looks`` and ``error`` are
    ``[row]``. A noise or an error that is NaN counts as zero.
    """
    detected = np.empty(power.shape, np.bool_)
    for row in range(len(power)):
        known_error = error[row] if error[row] > 0 else 0.0
        in_search = threshold(looks[row], known_error, search_sigmas)
        in_cell, found = threshold(looks[row], known_error, CELL_SIGMAS), False
        for e in range(4):
            floor = noise[row, e] if noise[row, e] > 0 else 0.0
            found |= power[row, e] > in_search * floor
            detected[row, e] = power[row, e] > in_cell * floor
        for e in range(4):
            detected[row, e] &= found
    return detected


@functools.lru_cache(maxsize=64)
def exact_threshold(rate: float, terms: int, floor_looks: float) -> float:
    """Return the multiple of the noise floor that a sum of ``terms`` powers passes at this rate.

    The floor is the mean of ``floor_looks`` other powers, so the ratio has an F distribution. For
    one term this is the threshold of cell-averaging CFAR, ``n·(rate^(-1/n) - 1)``.
    """
    from scipy import special

    floor_share = special.betaincinv(floor_looks, terms, rate)
    return float((1 - floor_share) / floor_share * floor_looks)
