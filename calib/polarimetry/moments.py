"""Second moments of scattering matrices. ``vec S`` is row-major: (hh, hv, vh, vv)."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..algebra import as_numbers
from ..errors import CalibrationInputError

Complex = NDArray[np.complex128]
Real = NDArray[np.float64]

_PAULI = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0]]) / np.sqrt(2)
_LEXICOGRAPHIC = np.array([[1, 0, 0, 0], [0, 0.5**0.5, 0.5**0.5, 0], [0, 0, 0, 1]])


def ending_in(shape: tuple[int, ...], values: ArrayLike, name: str) -> NDArray[Any]:
    """``values`` in double precision, if its last axes are ``shape``."""
    array = as_numbers(values, name)
    if array.shape[-len(shape) :] != shape:
        raise CalibrationInputError(
            f"{name} must end in axes of {shape}, but its shape is {array.shape}"
        )
    return array.astype(np.result_type(array, np.float64), copy=False)


def transform(operator: NDArray[Any], vectors: NDArray[Any]) -> NDArray[Any]:
    """``operator @ vector``, where a NaN spoils only the results that depend on it."""
    missing = np.isnan(vectors)
    if not missing.any():
        return np.asarray(vectors @ operator.T)
    known = np.where(missing, 0, vectors) @ operator.T
    blank = complex(np.nan, np.nan) if np.iscomplexobj(known) else np.nan
    return np.where(missing @ (np.abs(operator.T) > 1e-12), blank, known)


def in_basis(basis: NDArray[Any], covariance: ArrayLike) -> Complex:
    """The covariance of ``basis @ vec S``."""
    moments = ending_in((4, 4), covariance, "covariance")
    lead, size = moments.shape[:-2], len(basis)
    changed = transform(np.kron(basis, basis.conj()), moments.reshape(*lead, 16))
    return changed.reshape(*lead, size, size).astype(np.complex128, copy=False)


def covariance(matrices: ArrayLike, axis: int | tuple[int, ...] | None = None) -> Complex:
    """``⟨vec S · vec Sᴴ⟩[..., 4, 4]`` of ``matrices[..., 2, 2]``.

    The mean is over ``axis``: by default all but the matrix axes, and none if it is ``()``.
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
    return np.einsum("...ni,...nj->...ij", vectors, vectors.conj()) / looks  # type: ignore[no-any-return]


def powers(covariance: ArrayLike) -> Real:
    """``⟨|S|²⟩[..., receive, transmit]``: the diagonal of ``covariance[..., 4, 4]``."""
    diagonal = np.diagonal(ending_in((4, 4), covariance, "covariance"), axis1=-2, axis2=-1)
    return diagonal.real.reshape(*diagonal.shape[:-1], 2, 2).copy()


def coherency(covariance: ArrayLike) -> Complex:
    """``[..., 3, 3]``: the covariance of the Pauli vector (hh + vv, hh - vv, hv + vh)/√2."""
    return in_basis(_PAULI, covariance)


def reciprocal_covariance(covariance: ArrayLike) -> Complex:
    """``[..., 3, 3]``: the covariance of (hh, (hv + vh)/√2, vv), which SAR tools call C3."""
    return in_basis(_LEXICOGRAPHIC, covariance)


def pauli(matrices: ArrayLike) -> Complex:
    """``[..., (odd bounce, even bounce, even bounce at 45°)]``; squared, they sum to the span."""
    array = ending_in((2, 2), matrices, "matrices")
    return transform(_PAULI, array.reshape(*array.shape[:-2], 4)).astype(np.complex128)
