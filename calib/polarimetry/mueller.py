"""Modified Stokes vectors and Mueller matrices, and the fit of a Mueller matrix to measured states.

A field is in the order (h, v). Its modified Stokes vector is, as in the literature::

    (|E_v|², |E_h|², 2 Re E_v E_h*, 2 Im E_v E_h*)

A Mueller matrix turns the transmitted Stokes vector into the mean received one. It is
``Q ⟨S ⊗ S*⟩ Q⁻¹``, with no factor of 4π, and so holds the same 16 numbers as the covariance. A
coherent-on-receive radar cannot measure ``S`` of a moving target, so its products use
:func:`fit_mueller`.
"""

from __future__ import annotations

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import Complex, Real, require_broadcast
from ..errors import CalibrationInputError
from .moments import ending_in, transform

# Q, which takes a field's products (h·h*, h·v*, v·h*, v·v*) to its Stokes vector.
_STOKES = np.array([[0, 0, 0, 1], [1, 0, 0, 0], [0, 1, 1, 0], [0, 1j, -1j, 0]])
# S ⊗ S* holds the covariance's entries, with the two inner indices exchanged.
_EXCHANGE = np.arange(16).reshape(2, 2, 2, 2).transpose(0, 2, 1, 3).ravel()
_TO_MUELLER = np.kron(_STOKES, np.linalg.inv(_STOKES).T)[:, _EXCHANGE]
_TO_COVARIANCE = np.linalg.inv(_TO_MUELLER)

_FEWEST_STATES = 4  # each row of a Mueller matrix has four unknowns
# Above this chosen condition number, the transmitted Stokes vectors count as dependent. A relative
# error of 1e-6 in what was received could then change the result entirely.
_WORST_CONDITION = 1e6


def stokes(field: ArrayLike) -> Real:
    """Return the modified Stokes vectors of fields.

    Parameters
    ----------
    field
        The complex fields ``[..., (h, v)]``.

    Returns
    -------
    ndarray
        ``(|E_v|², |E_h|², 2 Re E_v E_h*, 2 Im E_v E_h*)``, as ``[..., 4]``.
    """
    h, v = np.moveaxis(ending_in((2,), field, "field"), -1, 0)
    cross = 2 * v * h.conj()
    return np.stack([np.abs(v) ** 2, np.abs(h) ** 2, cross.real, cross.imag], axis=-1)


def mueller_from_covariance(covariance: ArrayLike) -> Real:
    """Convert a covariance to the modified Mueller matrix.

    Parameters
    ----------
    covariance
        The covariance ``[..., 4, 4]`` of ``vec S``.

    Returns
    -------
    ndarray
        The real ``[..., 4, 4]`` that turns a transmitted Stokes vector into the received one.

    Examples
    --------
    An upright dihedral keeps the powers, and reverses the phase between h and v.

    >>> from sinclair.calib.polarimetry import covariance, mueller_from_covariance
    >>> mueller_from_covariance(covariance([[1, 0], [0, -1]])).diagonal()
    array([ 1.,  1., -1., -1.])
    """
    moments = ending_in((4, 4), covariance, "covariance")
    flat = transform(_TO_MUELLER, moments.reshape(*moments.shape[:-2], 16))
    return flat.real.reshape(moments.shape).copy()


def covariance_from_mueller(mueller: ArrayLike) -> Complex:
    """Convert a modified Mueller matrix to the covariance.

    Parameters
    ----------
    mueller
        The real matrix ``[..., 4, 4]``, as :func:`mueller_from_covariance` gives it.

    Returns
    -------
    ndarray
        The complex covariance ``[..., 4, 4]`` of ``vec S``.
    """
    matrix = ending_in((4, 4), mueller, "mueller")
    return transform(_TO_COVARIANCE, matrix.reshape(*matrix.shape[:-2], 16)).reshape(matrix.shape)


def _backscatter_basis() -> Real:
    """Return ``[9, 4, 4]``: matrices that span the Mueller matrices of all reciprocal targets.

    There is one for each of the nine real numbers in the Hermitian covariance of (hh, hv, vv).
    """
    units = np.eye(9).reshape(9, 3, 3)
    mirrored = units.swapaxes(1, 2)
    hermitian = units + mirrored + 1j * (units - mirrored)
    with_vh = [0, 1, 1, 2]  # vh repeats hv
    return mueller_from_covariance(hermitian[:, with_vh][:, :, with_vh])


_BASES = {"rows": np.eye(16).reshape(16, 4, 4), "nine": _backscatter_basis()}


def fit_mueller(
    transmitted: ArrayLike, received: ArrayLike, method: Literal["rows", "nine"] = "rows"
) -> Real:
    """Fit a Mueller matrix by least squares to the Stokes vectors of several transmit states.

    Parameters
    ----------
    transmitted
        The Stokes vectors ``[..., state, 4]`` that were really sent, in four or more states.
    received
        The mean received Stokes vector ``[..., state, 4]`` for each state.
    method
        "rows" fits all 16 entries. "nine" fits the nine that a reciprocal target has in
        backscatter.

    Returns
    -------
    ndarray
        The modified Mueller matrix ``[..., 4, 4]``.

    Raises
    ------
    CalibrationInputError
        If the shapes disagree, the vectors are complex, or no four states are independent.

    References
    ----------
    A. Nashashibi, K. Sarabandi and F. T. Ulaby, "A Calibration Technique for Polarimetric
    Coherent-on-Receive Radar Systems", IEEE Trans. Antennas Propagat. 43, 1995.

    Examples
    --------
    This target's vv has twice the amplitude of its hh.

    >>> import numpy as np
    >>> from sinclair.calib import transmitted_fields
    >>> from sinclair.calib.polarimetry import fit_mueller, stokes
    >>> sent = transmitted_fields(["v", "45", "lhc", "rhc"])
    >>> fit_mueller(stokes(sent), stokes(sent @ np.diag([1, 2]))).diagonal().round(3)
    array([4., 1., 2., 2.])
    """
    if method not in _BASES:
        raise CalibrationInputError(f"method must be 'rows' or 'nine', not {method!r}")
    sent, mean_received = (
        ending_in((4,), transmitted, "transmitted"),
        ending_in((4,), received, "received"),
    )
    if sent.ndim < 2 or mean_received.shape[-2:] != sent.shape[-2:]:
        raise CalibrationInputError(
            "each state needs both Stokes vectors, "
            f"but the shapes are {sent.shape} and {mean_received.shape}"
        )
    if np.iscomplexobj(sent) or np.iscomplexobj(mean_received) or not np.isfinite(sent).all():
        raise CalibrationInputError(
            "Stokes vectors are real and finite; turn fields into them with stokes()"
        )
    if sent.shape[-2] < _FEWEST_STATES or not np.all(np.linalg.cond(sent) < _WORST_CONDITION):
        raise CalibrationInputError(
            "these transmitted states cannot determine a Mueller matrix: it takes four with "
            "independent Stokes vectors, such as v, 45, lhc and rhc"
        )
    require_broadcast(transmitted=sent.shape, received=mean_received.shape)
    basis, equations = _BASES[method], 4 * sent.shape[-2]
    design = np.einsum("pik,...sk->...sip", basis, sent)
    design = design.reshape(*sent.shape[:-2], equations, len(basis))
    weights = np.linalg.pinv(design) @ mean_received.reshape(
        *mean_received.shape[:-2], equations, 1
    )
    return np.tensordot(weights[..., 0], basis, 1)
