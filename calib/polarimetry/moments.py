"""The second moments of scattering matrices: the covariance, and its forms in other bases.

:func:`covariance` is the multilook average from which the rest of this package works. It is the
4×4 covariance of the row-major ``vec S = (hh, hv, vh, vv)``, so it does not assume reciprocity. An
element that was not measured is NaN, and spoils only the results that depend on it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..algebra import Complex, Real, as_numbers
from ..errors import CalibrationInputError

# Each row makes one component of the Pauli vector, or of the lexicographic vector, from vec S.
_PAULI = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0]]) / np.sqrt(2)
_LEXICOGRAPHIC = np.array([[1, 0, 0, 0], [0, 0.5**0.5, 0.5**0.5, 0], [0, 0, 0, 1]])
_ROUNDING = 1e-12  # an operator's entry under this is a zero that rounding has disturbed


def ending_in(shape: tuple[int, ...], values: ArrayLike, name: str) -> NDArray[Any]:
    """Return the argument ``name`` in double precision, if its last axes have this ``shape``."""
    array = as_numbers(values, name)
    if array.shape[-len(shape) :] != shape:
        raise CalibrationInputError(
            f"{name} must end in axes of {shape}, but its shape is {array.shape}"
        )
    return array.astype(np.result_type(array, np.float64), copy=False)


def transform(operator: NDArray[Any], vectors: NDArray[Any]) -> NDArray[Any]:
    """Return ``operator @ vector`` for each vector. A NaN spoils only what depends on it."""
    missing = np.isnan(vectors)
    if not missing.any():
        return np.asarray(vectors @ operator.T)
    known = np.where(missing, 0, vectors) @ operator.T
    blank = complex(np.nan, np.nan) if np.iscomplexobj(known) else np.nan
    return np.where(missing @ (np.abs(operator.T) > _ROUNDING), blank, known)


def in_basis(basis: NDArray[Any], covariance: ArrayLike) -> Complex:
    """Return the covariance of ``basis @ vec S``, given the covariance of ``vec S``."""
    moments = ending_in((4, 4), covariance, "covariance")
    lead, size = moments.shape[:-2], len(basis)
    changed = transform(np.kron(basis, basis.conj()), moments.reshape(*lead, 16))
    return changed.reshape(*lead, size, size).astype(np.complex128, copy=False)


def covariance(matrices: ArrayLike, axis: int | tuple[int, ...] | None = None) -> Complex:
    """Average scattering matrices into their covariance, ``⟨vec S · vec Sᴴ⟩``.

    Parameters
    ----------
    matrices
        The scattering matrices ``[..., 2, 2]``.
    axis
        The axes that hold the looks. By default they are all but the two matrix axes. An empty
        tuple averages nothing.

    Returns
    -------
    ndarray
        The complex covariance ``[..., 4, 4]``, in the order hh, hv, vh, vv.

    Raises
    ------
    CalibrationInputError
        If the matrices are not 2×2, ``axis`` is not among the leading axes, or there are no looks.

    Examples
    --------
    The looks are a sphere and an upright dihedral, so hh and vv do not correlate.

    >>> import numpy as np
    >>> from sinclair.calib.polarimetry import covariance
    >>> covariance([np.eye(2), np.diag([1, -1])]).real
    array([[1., 0., 0., 0.],
           [0., 0., 0., 0.],
           [0., 0., 0., 0.],
           [0., 0., 0., 1.]])
    """
    array = ending_in((2, 2), matrices, "matrices").astype(np.complex128, copy=False)
    lead = array.ndim - 2
    chosen = range(lead) if axis is None else np.atleast_1d(axis).tolist()
    axes = [index + array.ndim if index < 0 else index for index in chosen]
    if not all(0 <= index < lead for index in axes):
        raise CalibrationInputError(
            f"axis {axis} is not among the axes before the matrices of {array.shape}"
        )
    if len(set(axes)) < len(axes):
        raise CalibrationInputError(f"axis {axis} names one axis twice")
    looks = int(np.prod([array.shape[index] for index in axes]))
    if looks == 0:
        raise CalibrationInputError("a covariance needs at least one matrix")
    array = np.moveaxis(array, axes, range(lead - len(axes), lead))
    vectors = array.reshape(*array.shape[: lead - len(axes)], looks, 4)
    return np.asarray(np.einsum("...ni,...nj->...ij", vectors, vectors.conj()) / looks)


def powers(covariance: ArrayLike) -> Real:
    """Return the mean power of each element, which is the covariance's diagonal.

    Parameters
    ----------
    covariance
        The covariance ``[..., 4, 4]`` of ``vec S``.

    Returns
    -------
    ndarray
        ``⟨|S|²⟩``, as ``[..., receive, transmit]``.
    """
    diagonal = np.diagonal(ending_in((4, 4), covariance, "covariance"), axis1=-2, axis2=-1)
    return diagonal.real.reshape(*diagonal.shape[:-1], 2, 2).copy()


def coherency(covariance: ArrayLike) -> Complex:
    """Return the coherency matrix, which SAR tools call T3.

    Parameters
    ----------
    covariance
        The covariance ``[..., 4, 4]`` of ``vec S``.

    Returns
    -------
    ndarray
        The covariance ``[..., 3, 3]`` of the Pauli vector ``(hh + vv, hh − vv, hv + vh)/√2``.
    """
    return in_basis(_PAULI, covariance)


def reciprocal_covariance(covariance: ArrayLike) -> Complex:
    """Return the 3×3 covariance of a reciprocal target, which SAR tools call C3.

    Parameters
    ----------
    covariance
        The covariance ``[..., 4, 4]`` of ``vec S``.

    Returns
    -------
    ndarray
        The covariance ``[..., 3, 3]`` of ``(hh, (hv + vh)/√2, vv)``.
    """
    return in_basis(_LEXICOGRAPHIC, covariance)


def pauli(matrices: ArrayLike) -> Complex:
    """Return the Pauli components of scattering matrices.

    Parameters
    ----------
    matrices
        The scattering matrices ``[..., 2, 2]``.

    Returns
    -------
    ndarray
        ``(hh + vv, hh − vv, hv + vh)/√2`` as ``[..., 3]``: the odd bounce, the even bounce, and the
        even bounce at 45°. For a reciprocal target, their powers sum to the total power.

    Examples
    --------
    An upright dihedral is all even bounce.

    >>> from sinclair.calib.polarimetry import pauli
    >>> (abs(pauli([[1, 0], [0, -1]])) ** 2).round(3)
    array([0., 2., 0.])
    """
    array = ending_in((2, 2), matrices, "matrices")
    return transform(_PAULI, array.reshape(*array.shape[:-2], 4)).astype(np.complex128)
