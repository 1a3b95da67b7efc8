"""Polarization synthesis: the power that any pair of antennas would have received.

For a receive antenna ``r`` and a transmit antenna ``t``, the power is ``⟨|rᵀ S t|²⟩``, which the
covariance of ``vec S`` determines. The backscatter alignment describes both antennas in one basis,
so ``r`` is not conjugated. The products ``synthesis`` and ``signature`` call these functions.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import Complex, Real, as_numbers, require_broadcast
from ..errors import CalibrationInputError
from .moments import ending_in


class Signature(NamedTuple):
    """A polarization signature: the received power against the transmitted polarization."""

    orientation_rad: Real
    """``[orientation]``: the angle of the polarization ellipse from h, from −90° to 90°."""
    ellipticity_rad: Real
    """``[ellipticity]``: the ellipticity angle, from −45° to 45°."""
    copol: Real
    """``[..., orientation, ellipticity]``: the power in the same polarization."""
    crosspol: Real
    """``[..., orientation, ellipticity]``: the power in the orthogonal polarization."""


def jones(orientation_rad: ArrayLike, ellipticity_rad: ArrayLike) -> Complex:
    """Return the unit Jones vector of a polarization ellipse.

    Parameters
    ----------
    orientation_rad
        The angle of the ellipse's major axis, from h towards v.
    ellipticity_rad
        The ellipticity angle. 0 is linear, and +45° at an orientation of 0 is ``(1, j)/√2``.

    Returns
    -------
    ndarray
        The complex field ``[..., (h, v)]``.
    """
    orientation = as_numbers(orientation_rad, "orientation_rad")
    ellipticity = as_numbers(ellipticity_rad, "ellipticity_rad")
    require_broadcast(orientation_rad=orientation.shape, ellipticity_rad=ellipticity.shape)
    major, minor = np.cos(ellipticity), 1j * np.sin(ellipticity)
    cos, sin = np.cos(orientation), np.sin(orientation)
    return np.stack([cos * major - sin * minor, sin * major + cos * minor], axis=-1)


def synthesize(covariance: ArrayLike, receive: ArrayLike, transmit: ArrayLike) -> Real:
    """Compute the power that a pair of antennas would have received.

    Parameters
    ----------
    covariance
        The covariance ``[..., 4, 4]`` of ``vec S``.
    receive, transmit
        The antennas' Jones vectors ``[..., (h, v)]``. The leading axes of all three broadcast.

    Returns
    -------
    ndarray
        ``⟨|receiveᵀ S transmit|²⟩``, in the covariance's units.

    Examples
    --------
    A sphere returns all of a linear polarization to the antenna that sent it, and none of a
    circular one.

    >>> import numpy as np
    >>> from sinclair.calib.polarimetry import covariance, jones, synthesize
    >>> antennas = jones(0, np.radians([0, 45]))
    >>> synthesize(covariance(np.eye(2)), antennas, antennas).round(3)
    array([1., 0.])
    """
    received, sent = ending_in((2,), receive, "receive"), ending_in((2,), transmit, "transmit")
    moments = ending_in((4, 4), covariance, "covariance")
    require_broadcast(
        covariance=moments.shape[:-2], receive=received.shape[:-1], transmit=sent.shape[:-1]
    )
    pair = received[..., :, None] * sent[..., None, :]
    weights = pair.reshape(*pair.shape[:-2], 4)
    power = np.einsum("...i,...ij,...j->...", weights, moments, weights.conj())
    return np.asarray(np.maximum(power.real, 0))


def signature(covariance: ArrayLike, orientations: int = 37, ellipticities: int = 19) -> Signature:
    """Compute the co-polarized and the cross-polarized signatures of a target.

    Parameters
    ----------
    covariance
        The covariance ``[..., 4, 4]`` of ``vec S``.
    orientations, ellipticities
        The numbers of angles over ±90° and over ±45°. The defaults give steps of 5°.

    Returns
    -------
    Signature
        The two axes and the two powers, in the covariance's units.

    Raises
    ------
    CalibrationInputError
        If a count is negative, or the covariance is not 4×4.
    """
    if min(orientations, ellipticities) < 0:
        raise CalibrationInputError("orientations and ellipticities are counts, so not negative")
    orientation = np.linspace(-np.pi / 2, np.pi / 2, orientations)
    ellipticity = np.linspace(-np.pi / 4, np.pi / 4, ellipticities)
    polarization = jones(orientation[:, None], ellipticity)
    orthogonal = jones(orientation[:, None] + np.pi / 2, -ellipticity)
    moments = ending_in((4, 4), covariance, "covariance")[..., None, None, :, :]
    copol, crosspol = (
        synthesize(moments, polarization, polarization),
        synthesize(moments, orthogonal, polarization),
    )
    return Signature(orientation, ellipticity, copol, crosspol)
