"""What a covariance says of the scattering: mechanisms, phase differences, Faraday rotation.

The product ``decomposition`` takes its eigenvalues from a fast twin, ``dsp.estimators.eigen``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import as_numbers, require_broadcast
from ..errors import CalibrationInputError
from .moments import Real, coherency, ending_in, in_basis

_ELEMENTS = ("hh", "hv", "vh", "vv")
# (hh + vv) ± j(vh - hv): the circular cross-pol terms, which a Faraday rotation turns apart.
_CIRCULAR = np.array([[1, -1j, 1j, 1], [1, 1j, -1j, 1]])
# Single-precision matrices leave eigenvalues below this share to rounding.
_ROUNDING = 1e-7


class Decomposition(NamedTuple):
    entropy: Real
    anisotropy: Real
    alpha_rad: Real


class PhaseDifference(NamedTuple):
    correlation: Real
    """The degree of correlation, from 0 to 1."""
    phase_rad: Real
    """The most likely phase of the first element over the second."""


def entropy_anisotropy_alpha(covariance: ArrayLike) -> Decomposition:
    """The Cloude-Pottier parameters of ``covariance[..., 4, 4]``; NaN where there is no power.

    A turn about the line of sight leaves them as they are. Few looks bias the entropy low.
    """
    matrix = coherency(covariance)
    valid = np.isfinite(matrix).all(axis=(-2, -1))
    valid &= np.trace(matrix, axis1=-2, axis2=-1).real > 0
    values, vectors = np.linalg.eigh(np.where(valid[..., None, None], matrix, np.eye(3)))
    values = np.where(values > _ROUNDING * values[..., -1:], values, 0)
    share = values / values.sum(axis=-1, keepdims=True)
    entropy = (share * np.log(1 / np.where(share > 0, share, 1))).sum(axis=-1) / np.log(3)
    minor = share[..., 1] + share[..., 0]
    anisotropy = (share[..., 1] - share[..., 0]) / np.where(minor > 0, minor, 1)
    alpha = (share * np.arccos(np.minimum(np.abs(vectors[..., 0, :]), 1))).sum(axis=-1)
    return Decomposition(*(np.where(valid, part, np.nan) for part in (entropy, anisotropy, alpha)))


def phase_difference(
    covariance: ArrayLike, first: str = "hh", second: str = "vv"
) -> PhaseDifference:
    """The two numbers that fix the distribution of ``arg(first · second*)``."""
    if first not in _ELEMENTS or second not in _ELEMENTS:
        raise CalibrationInputError(f"the elements are {_ELEMENTS}, not {first!r} and {second!r}")
    moments = ending_in((4, 4), covariance, "covariance")
    i, j = _ELEMENTS.index(first), _ELEMENTS.index(second)
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = moments[..., i, j] / np.sqrt(moments[..., i, i].real * moments[..., j, j].real)
    return PhaseDifference(np.minimum(np.abs(ratio), 1), np.angle(ratio))


def phase_difference_density(phase_rad: ArrayLike, statistics: PhaseDifference) -> Real:
    """The probability per radian of one look's phase difference, for Gaussian scattering."""
    phase = as_numbers(phase_rad, "phase_rad")
    correlation, likeliest = (as_numbers(part, "statistics") for part in statistics)
    require_broadcast(phase_rad=phase.shape, correlation=correlation.shape, mode=likeliest.shape)
    if np.any(correlation >= 1):
        raise CalibrationInputError(
            "at a correlation of 1 the phase difference is fixed, and has no density"
        )
    beta = correlation * np.cos(phase - likeliest)
    rest = 1 - beta**2
    shape = 1 + beta * np.arccos(-beta) / np.sqrt(rest)
    return np.asarray((1 - correlation**2) / (2 * np.pi * rest) * shape)


def faraday_angle(covariance: ArrayLike) -> Real:
    """The one-way ``θ`` in ``Z = F S F``, with ``F = [[cos θ, -sin θ], [sin θ, cos θ]]``.

    It needs balanced channels and a reciprocal scene with some odd bounce, and is ambiguous by 90°.
    """
    product = in_basis(_CIRCULAR, covariance)[..., 0, 1]
    return np.where(product == 0, np.nan, np.angle(product) / 4)
