"""Stacks of small matrices, and the checks on arrays that come from outside."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import CalibrationInputError

Complex = NDArray[np.complex128]
Real = NDArray[np.float64]
Mask = NDArray[np.bool_]

MAX_FREQUENCIES = 131_072
DB_PER_NEPER = 20 / float(np.log(10))
CROSS = ~np.eye(2, dtype=bool)


def as_numbers(value: object, name: str, kinds: str = "biufc") -> NDArray[Any]:
    """Return ``value`` as an array of one of NumPy's ``kinds`` of number, copying no array."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        raise CalibrationInputError(f"{name} must be an array with rows of equal length") from None
    if array.dtype.kind not in kinds:
        raise CalibrationInputError(f"{name} must hold {'' if 'c' in kinds else 'real '}numbers")
    return array


def as_complex(value: object, name: str) -> Complex:
    """Return a complex copy of ``value``, which may hold NaN."""
    return as_numbers(value, name, "iufc").astype(np.complex128)


def as_real(value: object, name: str) -> Real:
    """Return a real copy of ``value``, which must be finite."""
    array = as_numbers(value, name, "iuf").astype(np.float64)
    require_finite(array, name)
    return array


def as_floats(value: ArrayLike, name: str) -> Real:
    """Return ``value`` in double precision, without a copy if it is so already. NaN may stay."""
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError):
        raise CalibrationInputError(f"{name} must be an array of real numbers") from None


def require_broadcast(**shapes: tuple[int, ...]) -> None:
    """Raise :class:`CalibrationInputError` unless these arguments' shapes broadcast together."""
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise CalibrationInputError(f"these shapes do not broadcast together: {listed}") from None


def require_finite(array: NDArray[Any], name: str) -> None:
    if not np.isfinite(array).all():
        raise CalibrationInputError(f"{name} is not finite: it holds NaN or infinity")


def as_frequencies(frequency_hz: ArrayLike) -> Real:
    """A checked frequency axis."""
    axis = np.atleast_1d(as_real(frequency_hz, "frequency_hz"))
    if axis.ndim != 1 or not 0 < len(axis) <= MAX_FREQUENCIES:
        raise CalibrationInputError(
            f"frequency_hz must be a list of 1 to {MAX_FREQUENCIES} frequencies, "
            f"but its shape is {axis.shape}"
        )
    if np.abs(axis).max() > 1e18:
        raise CalibrationInputError("frequency_hz holds a value above 1e18 Hz")
    if (np.diff(axis) <= 0).any():
        raise CalibrationInputError("frequency_hz must ascend, with no frequency repeated")
    return axis


def matrix(hh: ArrayLike, hv: ArrayLike, vh: ArrayLike, vv: ArrayLike) -> Complex:
    """``[..., 2, 2]`` from four elements that broadcast."""
    stacked = np.stack(np.broadcast_arrays(hh, hv, vh, vv), -1, dtype=np.complex128)
    return stacked.reshape(*stacked.shape[:-1], 2, 2)


def elements(m: Complex) -> tuple[Complex, Complex, Complex, Complex]:
    """``hh, hv, vh, vv``."""
    return m[..., 0, 0], m[..., 0, 1], m[..., 1, 0], m[..., 1, 1]


def determinant(m: Complex) -> Complex:
    return m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] * m[..., 1, 0]


def inverse(m: Complex) -> Complex:
    """Of 2×2 matrices. A singular one gives NaN or infinity, and spares the rest of the stack."""
    hh, hv, vh, vv = elements(m)
    return matrix(vv, -hv, -vh, hh) / determinant(m)[..., None, None]


def adjoint(m: Complex) -> Complex:
    return m.conj().mT


def power(values: Complex, axis: int | tuple[int, ...] | None = None) -> Real:
    """The sum of squared magnitudes."""
    return np.asarray((values.real**2 + values.imag**2).sum(axis))


def vec_operator(receive: Complex, transmit: Complex) -> Complex:
    """``R ⊗ Tᵀ``: what takes row-major ``vec S`` to ``vec(R S T)``. ``T`` is ``[..., 2, n]``."""
    product = receive[..., :, None, :, None] * transmit.mT[..., None, :, None, :]
    return product.reshape(*product.shape[:-4], 2 * transmit.shape[-1], 4)


def singular(m: Complex) -> Mask:
    """Where a 2×2 matrix has no inverse worth the name: its condition number passes 1e9."""
    with np.errstate(all="ignore"):
        unit = m / np.abs(m).max((-2, -1), keepdims=True)
        return np.asarray(~(np.abs(determinant(unit)) > 1e-9))


def mirrored(hv: Complex, vh: Complex) -> bool:
    """Whether one is a copy of the other, as from a radar with one channel: not a second look."""
    return np.allclose(hv, vh, 1e-12, 0)


def hertz(frequency_hz: float) -> str:
    for factor, unit in ((1e9, "GHz"), (1e6, "MHz"), (1e3, "kHz")):
        if abs(frequency_hz) >= factor:
            return f"{frequency_hz / factor:.9g} {unit}"
    return f"{frequency_hz:.9g} Hz"


def locate(where: Mask, frequency_hz: Real | None) -> str:
    """The end of a sentence that says at which frequencies something holds, if not at all."""
    if where.all():
        return ""
    first = int(np.argmax(where))
    place = f"index {first}" if frequency_hz is None else hertz(frequency_hz[first])
    return f" at {int(where.sum())} of {where.size} frequencies, first at {place}"
