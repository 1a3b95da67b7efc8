"""Modified Stokes vectors and Mueller matrices, and their fit to measured states.

Fields are in the order (h, v); a Stokes vector is (|v|², |h|², 2 Re vh*, 2 Im vh*).
"""

from __future__ import annotations

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import require_broadcast
from ..errors import CalibrationInputError
from .moments import Complex, Real, ending_in, transform

# From (hh*, hv*, vh*, vv*) of one field to its Stokes vector.
_STOKES = np.array([[0, 0, 0, 1], [1, 0, 0, 0], [0, 1, 1, 0], [0, 1j, -1j, 0]])
# S ⊗ S* holds the covariance's entries, with the two inner indices exchanged.
_EXCHANGE = np.arange(16).reshape(2, 2, 2, 2).transpose(0, 2, 1, 3).ravel()
_TO_MUELLER = np.kron(_STOKES, np.linalg.inv(_STOKES).T)[:, _EXCHANGE]
_TO_COVARIANCE = np.linalg.inv(_TO_MUELLER)
_WORST_CONDITION = 1e6


def stokes(field: ArrayLike) -> Real:
    """``[..., 4]`` of ``field[..., (h, v)]``."""
    h, v = np.moveaxis(ending_in((2,), field, "field"), -1, 0)
    cross = 2 * v * h.conj()
    return np.stack([np.abs(v) ** 2, np.abs(h) ** 2, cross.real, cross.imag], axis=-1)


def mueller_from_covariance(covariance: ArrayLike) -> Real:
    """The ``[..., 4, 4]`` matrix that turns a transmitted Stokes vector into the received one."""
    moments = ending_in((4, 4), covariance, "covariance")
    flat = transform(_TO_MUELLER, moments.reshape(*moments.shape[:-2], 16))
    return flat.real.reshape(moments.shape).copy()


def covariance_from_mueller(mueller: ArrayLike) -> Complex:
    """The inverse of :func:`mueller_from_covariance`."""
    matrix = ending_in((4, 4), mueller, "mueller")
    return transform(_TO_COVARIANCE, matrix.reshape(*matrix.shape[:-2], 16)).reshape(matrix.shape)


def _backscatter_basis() -> Real:
    """``[9, 4, 4]``: a Mueller matrix for each real number in the covariance of (hh, hv, vv)."""
    units = np.eye(9).reshape(9, 3, 3)
    mirrored = units.swapaxes(1, 2)
    hermitian = units + mirrored + 1j * (units - mirrored)
    spread = [0, 1, 1, 2]
    return mueller_from_covariance(hermitian[:, spread][:, :, spread])


_BASES = {"rows": np.eye(16).reshape(16, 4, 4), "nine": _backscatter_basis()}


def fit_mueller(
    transmitted: ArrayLike, received: ArrayLike, method: Literal["rows", "nine"] = "rows"
) -> Real:
    """The least-squares ``[..., 4, 4]`` Mueller matrix from Stokes vectors ``[..., state, 4]``.

    ``transmitted`` are the vectors really sent, and ``received`` the mean ones for each state.
    ``rows`` fits all 16 entries; ``nine`` the nine that a reciprocal target has in backscatter
    (Nashashibi, Sarabandi and Ulaby 1995).
    """
    if method not in _BASES:
        raise CalibrationInputError(f"method must be 'rows' or 'nine', not {method!r}")
    sent, got = ending_in((4,), transmitted, "transmitted"), ending_in((4,), received, "received")
    if sent.ndim < 2 or got.shape[-2:] != sent.shape[-2:]:
        raise CalibrationInputError(
            f"each state needs both Stokes vectors, but the shapes are {sent.shape} and {got.shape}"
        )
    if np.iscomplexobj(sent) or np.iscomplexobj(got) or not np.isfinite(sent).all():
        raise CalibrationInputError(
            "Stokes vectors are real and finite; turn fields into them with stokes()"
        )
    if sent.shape[-2] < 4 or not np.all(np.linalg.cond(sent) < _WORST_CONDITION):
        raise CalibrationInputError(
            "these transmitted states cannot determine a Mueller matrix: it takes four with "
            "independent Stokes vectors, such as v, 45, lhc and rhc"
        )
    require_broadcast(transmitted=sent.shape, received=got.shape)
    basis, equations = _BASES[method], 4 * sent.shape[-2]
    design = np.einsum("pik,...sk->...sip", basis, sent)
    design = design.reshape(*sent.shape[:-2], equations, len(basis))
    weights = np.linalg.pinv(design) @ got.reshape(*got.shape[:-2], equations, 1)
    return np.tensordot(weights[..., 0], basis, 1)
