"""What a covariance says of the scattering: its mechanisms, phase differences and Faraday rotation.

Each function takes the covariance that ``moments.py`` makes, and gives its formula in its
docstring. The service's products call them. For speed, the product ``decomposition`` takes its
eigenvalues from a compiled twin, ``dsp.estimators.eigen``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import Real, as_numbers, require_broadcast
from ..errors import CalibrationInputError
from .moments import coherency, ending_in, in_basis

_ELEMENTS = ("hh", "hv", "vh", "vv")
# (hh + vv) ± j(vh - hv): the circular cross-pol terms, which a Faraday rotation turns apart.
_CIRCULAR = np.array([[1, -1j, 1j, 1], [1, 1j, -1j, 1]])
# Single precision keeps about seven digits, so an eigenvalue under this share of the largest is
# only rounding.
_ROUNDING = 1e-7


class Decomposition(NamedTuple):
    """The Cloude-Pottier parameters, each with the leading shape of the covariance."""

    entropy: Real
    """From 0 for a single scattering mechanism, to 1 for three of equal power."""
    anisotropy: Real
    """From 0 if the two weaker mechanisms are equal, to 1 if only one of them is present."""
    alpha_rad: Real
    """The mean alpha angle: 0 for a sphere, π/4 for a wire, and π/2 for a dihedral."""


class PhaseDifference(NamedTuple):
    """The two numbers that fix the distribution of the phase between two elements."""

    correlation: Real
    """The degree of correlation, from 0 to 1."""
    phase_rad: Real
    """The most likely phase of the first element over the second."""


def entropy_anisotropy_alpha(covariance: ArrayLike) -> Decomposition:
    """Compute the Cloude-Pottier H/A/alpha decomposition.

    Let ``p₁ ≥ p₂ ≥ p₃`` be the eigenvalues of the coherency matrix as shares of their sum, and
    ``uᵢ`` its unit eigenvectors. Then::

        H = −Σ pᵢ log₃ pᵢ        A = (p₂ − p₃)/(p₂ + p₃)        alpha = Σ pᵢ arccos|uᵢ[0]|

    A turn about the line of sight changes none of them. Few looks bias the entropy low.

    Parameters
    ----------
    covariance
        The covariance ``[..., 4, 4]`` of ``vec S``.

    Returns
    -------
    Decomposition
        The three parameters. They are NaN where the covariance has no power, or is not finite.

    References
    ----------
    S. R. Cloude and E. Pottier, "An entropy based classification scheme for land applications of
    polarimetric SAR", IEEE Trans. Geosci. Remote Sensing 35, 68-78, 1997.

    Examples
    --------
    A cloud of wires at all angles, a common model of vegetation, has a high entropy.

    >>> import numpy as np
    >>> from sinclair.calib import wire_matrix
    >>> from sinclair.calib.polarimetry import covariance, entropy_anisotropy_alpha
    >>> wires = wire_matrix(np.radians(np.arange(0, 180, 10)))
    >>> found = entropy_anisotropy_alpha(covariance(wires))
    >>> print(f"H = {found.entropy:.2f}, alpha = {np.degrees(found.alpha_rad):.0f}°")
    H = 0.95, alpha = 45°
    """
    matrix = coherency(covariance)
    valid = np.isfinite(matrix).all(axis=(-2, -1))
    valid &= np.trace(matrix, axis1=-2, axis2=-1).real > 0
    values, vectors = np.linalg.eigh(np.where(valid[..., None, None], matrix, np.eye(3)))
    values = np.where(values > _ROUNDING * values[..., -1:], values, 0)
    share = values / values.sum(axis=-1, keepdims=True)
    entropy = (share * np.log(1 / np.where(share > 0, share, 1))).sum(axis=-1) / np.log(3)
    # The eigenvalues ascend, so the indices 0 and 1 are the two weaker mechanisms.
    minor = share[..., 1] + share[..., 0]
    anisotropy = (share[..., 1] - share[..., 0]) / np.where(minor > 0, minor, 1)
    alpha = (share * np.arccos(np.minimum(np.abs(vectors[..., 0, :]), 1))).sum(axis=-1)
    return Decomposition(*(np.where(valid, part, np.nan) for part in (entropy, anisotropy, alpha)))


def phase_difference(
    covariance: ArrayLike, first: str = "hh", second: str = "vv"
) -> PhaseDifference:
    """Compute the statistics of the phase difference between two elements.

    They are the magnitude and the angle of ``⟨a b*⟩ / √(⟨|a|²⟩⟨|b|²⟩)``.

    Parameters
    ----------
    covariance
        The covariance ``[..., 4, 4]`` of ``vec S``.
    first, second
        The elements ``a`` and ``b``, each one of "hh", "hv", "vh" and "vv".

    Returns
    -------
    PhaseDifference
        The degree of correlation and the most likely phase. Both are NaN without power.

    Raises
    ------
    CalibrationInputError
        If an element's name is unknown, or the covariance is not 4×4.

    Examples
    --------
    >>> import numpy as np
    >>> from sinclair.calib.polarimetry import covariance, phase_difference
    >>> found = phase_difference(covariance([np.eye(2), np.diag([1j, 1])]))
    >>> print(f"{found.correlation:.2f} at {np.degrees(found.phase_rad):.0f}°")
    0.71 at 45°
    """
    if first not in _ELEMENTS or second not in _ELEMENTS:
        raise CalibrationInputError(f"the elements are {_ELEMENTS}, not {first!r} and {second!r}")
    moments = ending_in((4, 4), covariance, "covariance")
    i, j = _ELEMENTS.index(first), _ELEMENTS.index(second)
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = moments[..., i, j] / np.sqrt(moments[..., i, i].real * moments[..., j, j].real)
    return PhaseDifference(np.minimum(np.abs(ratio), 1), np.angle(ratio))


def phase_difference_density(phase_rad: ArrayLike, statistics: PhaseDifference) -> Real:
    """Compute the probability density of one look's phase difference, for Gaussian scattering.

    For a correlation ρ and a most likely phase ζ, with ``β = ρ cos(φ − ζ)``::

        p(φ) = (1 − ρ²) / (2π (1 − β²)) · (1 + β arccos(−β) / √(1 − β²))

    Parameters
    ----------
    phase_rad
        The phase differences φ, which broadcast with the statistics.
    statistics
        What :func:`phase_difference` gave.

    Returns
    -------
    ndarray
        The probability per radian.

    Raises
    ------
    CalibrationInputError
        If a correlation is 1, or the shapes do not broadcast together.
    """
    phase = as_numbers(phase_rad, "phase_rad")
    correlation, mode_rad = (as_numbers(part, "statistics") for part in statistics)
    require_broadcast(phase_rad=phase.shape, correlation=correlation.shape, mode=mode_rad.shape)
    if np.any(correlation >= 1):
        raise CalibrationInputError(
            "at a correlation of 1 the phase difference is fixed, and has no density"
        )
    beta = correlation * np.cos(phase - mode_rad)
    rest = 1 - beta**2
    shape = 1 + beta * np.arccos(-beta) / np.sqrt(rest)
    return np.asarray((1 - correlation**2) / (2 * np.pi * rest) * shape)


def faraday_angle(covariance: ArrayLike) -> Real:
    """Estimate the Faraday rotation, by the circular-basis method of Bickel and Bates (1965).

    The model is ``Z = F S F``, with ``F = [[cos θ, −sin θ], [sin θ, cos θ]]``. The angle θ is a
    quarter of the mean phase between ``(hh + vv) + j(vh − hv)`` and ``(hh + vv) − j(vh − hv)``.

    Parameters
    ----------
    covariance
        The covariance ``[..., 4, 4]`` of ``vec Z``. The channels must be balanced, and the scene
        must be reciprocal, with some odd bounce.

    Returns
    -------
    ndarray
        The one-way angle θ in radians, which is ambiguous by 90°. It is NaN without odd bounce.
    """
    product = in_basis(_CIRCULAR, covariance)[..., 0, 1]
    return np.where(product == 0, np.nan, np.angle(product) / 4)
