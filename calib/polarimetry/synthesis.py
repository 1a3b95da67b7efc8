"""The power that any pair of antennas would have received."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import as_numbers, require_broadcast
from ..errors import CalibrationInputError
from .moments import Complex, Real, ending_in


class Signature(NamedTuple):
    orientation_rad: Real
    ellipticity_rad: Real
    copol: Real
    """``[..., orientation, ellipticity]``, in the covariance's units."""
    crosspol: Real


def jones(orientation_rad: ArrayLike, ellipticity_rad: ArrayLike) -> Complex:
    """The unit field ``[..., (h, v)]``. Orientation is from h; ellipticity +45° is (1, j)/√2."""
    turn = as_numbers(orientation_rad, "orientation_rad")
    shape = as_numbers(ellipticity_rad, "ellipticity_rad")
    require_broadcast(orientation_rad=turn.shape, ellipticity_rad=shape.shape)
    major, minor = np.cos(shape), 1j * np.sin(shape)
    cos, sin = np.cos(turn), np.sin(turn)
    return np.stack([cos * major - sin * minor, sin * major + cos * minor], axis=-1)


def synthesize(covariance: ArrayLike, receive: ArrayLike, transmit: ArrayLike) -> Real:
    """``⟨|receiveᵀ S transmit|²⟩`` for antennas ``[..., (h, v)]``; the leading axes broadcast."""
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
    """Co- and cross-polarized power over orientations of ±90° and ellipticities of ±45°."""
    if min(orientations, ellipticities) < 0:
        raise CalibrationInputError("orientations and ellipticities are counts, so not negative")
    orientation = np.linspace(-np.pi / 2, np.pi / 2, orientations)
    ellipticity = np.linspace(-np.pi / 4, np.pi / 4, ellipticities)
    same = jones(orientation[:, None], ellipticity)
    orthogonal = jones(orientation[:, None] + np.pi / 2, -ellipticity)
    moments = ending_in((4, 4), covariance, "covariance")[..., None, None, :, :]
    copol, crosspol = synthesize(moments, same, same), synthesize(moments, orthogonal, same)
    return Signature(orientation, ellipticity, copol, crosspol)
