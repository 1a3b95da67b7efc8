"""Helpers for the whole package: checks on users' arrays, and algebra on stacks of 2×2 matrices.

The ``as_*`` and ``require_*`` functions turn an argument into an array, or raise an error that
names the argument. The algebra works on the last two axes, ``[receive, transmit]``. ``vec S``
always means the row-major vector (hh, hv, vh, vv). The last two functions word frequencies for
messages.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import CalibrationInputError

Complex = NDArray[np.complex128]
Real = NDArray[np.float64]
Mask = NDArray[np.bool_]

MAX_FREQUENCIES = 131_072
"""A chosen limit. R and T at this many frequencies fit in a calibration file's 64 MiB."""
DB_PER_NEPER = 20 / float(np.log(10))
"""About 8.686. A small relative error in amplitude, times this, is the error in dB."""
LIGHT_M_S = 299_792_458.0
"""The speed of light, which is exact in SI. It is written here since SciPy is slow to import."""
CROSS = ~np.eye(2, dtype=bool)
"""The mask of the cross-pol elements of a 2×2 matrix. ``~CROSS`` selects the co-pol ones."""

# Chosen limits on the magnitude of an input. No radar's units come near them, and a product of
# eight such numbers is still within double precision.
SMALLEST_MAGNITUDE = 1e-30
LARGEST_MAGNITUDE = 1e30
LEAST_POWER_RATIO = 1e-30
"""Stands in for a power ratio of zero, so that its level is -300 dB and not minus infinity."""
TINY = 1e-290
"""Added to a divisor that may be zero. It is under any real power, but clear of underflow."""
SIGMAS_AT_95 = 1.96
"""A two-sided 95 % interval of a normal distribution ends at this many standard deviations."""

_HIGHEST_FREQUENCY_HZ = 1e18  # far above any radar's or lidar's; keeps phase ramps from overflowing
# The determinant of a matrix whose largest element is 1 is about 1 over its condition number. At
# this chosen limit, the inverse still keeps 7 of double precision's 16 digits.
_LEAST_DETERMINANT = 1e-9
_COPY_TOLERANCE = 1e-12  # relative: it allows for rounding, but is far under any receiver's noise


def as_numbers(value: object, name: str, kinds: str = "biufc") -> NDArray[Any]:
    """Return ``value`` as an array of one of NumPy's ``kinds`` of number, copying no array."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        raise CalibrationInputError(f"{name} must be an array with rows of equal length") from None
    if array.dtype.kind not in kinds:
        wanted = "numbers" if "c" in kinds else "real numbers"
        raise CalibrationInputError(f"{name} must hold {wanted}")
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
    """Return a frequency axis as an array, which must ascend and be of a sensible length."""
    axis = np.atleast_1d(as_real(frequency_hz, "frequency_hz"))
    if axis.ndim != 1 or not 0 < len(axis) <= MAX_FREQUENCIES:
        raise CalibrationInputError(
            f"frequency_hz must be a list of 1 to {MAX_FREQUENCIES} frequencies, "
            f"but its shape is {axis.shape}"
        )
    if np.abs(axis).max() > _HIGHEST_FREQUENCY_HZ:
        raise CalibrationInputError("frequency_hz holds a value above 1e18 Hz")
    if (np.diff(axis) <= 0).any():
        raise CalibrationInputError("frequency_hz must ascend, with no frequency repeated")
    return axis


def matrix(hh: ArrayLike, hv: ArrayLike, vh: ArrayLike, vv: ArrayLike) -> Complex:
    """Return matrices ``[..., 2, 2]`` from four elements that broadcast together."""
    stacked = np.stack(np.broadcast_arrays(hh, hv, vh, vv), -1, dtype=np.complex128)
    return stacked.reshape(*stacked.shape[:-1], 2, 2)


def elements(m: Complex) -> tuple[Complex, Complex, Complex, Complex]:
    """Return the elements hh, hv, vh and vv of matrices ``[..., 2, 2]``."""
    return m[..., 0, 0], m[..., 0, 1], m[..., 1, 0], m[..., 1, 1]


def determinant(m: Complex) -> Complex:
    return m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] * m[..., 1, 0]


def inverse(m: Complex) -> Complex:
    """Return the inverses of 2×2 matrices.

    A singular matrix gives NaN or infinity. ``numpy.linalg.inv`` would refuse the whole stack.
    """
    hh, hv, vh, vv = elements(m)
    return matrix(vv, -hv, -vh, hh) / determinant(m)[..., None, None]


def adjoint(m: Complex) -> Complex:
    """Return the conjugate transposes of a stack of matrices."""
    return m.conj().mT


def power(values: Complex, axis: int | tuple[int, ...] | None = None) -> Real:
    """Return the sum of the squared magnitudes along ``axis``."""
    return np.asarray((values.real**2 + values.imag**2).sum(axis))


def vec_operator(receive: Complex, transmit: Complex) -> Complex:
    """Return the Kronecker product ``R ⊗ Tᵀ``, which takes ``vec S`` to ``vec(R S T)``.

    ``transmit`` is ``[..., 2, n]``, and the result is ``[..., 2n, 4]``.
    """
    product = receive[..., :, None, :, None] * transmit.mT[..., None, :, None, :]
    return product.reshape(*product.shape[:-4], 2 * transmit.shape[-1], 4)


def singular(m: Complex) -> Mask:
    """Return which 2×2 matrices are too ill-conditioned to invert, or are not finite."""
    with np.errstate(all="ignore"):
        unit = m / np.abs(m).max((-2, -1), keepdims=True)
        return np.asarray(~(np.abs(determinant(unit)) > _LEAST_DETERMINANT))


def mirrored(hv: Complex, vh: Complex) -> bool:
    """Return whether hv and vh are copies of one number, and so not two measurements.

    A radar with a single cross-pol channel reports its value in both places.
    """
    return np.allclose(hv, vh, rtol=_COPY_TOLERANCE, atol=0)


def hertz(frequency_hz: float) -> str:
    """Return a frequency as text with a fitting unit, such as "35.05 GHz"."""
    for factor, unit in ((1e9, "GHz"), (1e6, "MHz"), (1e3, "kHz")):
        if abs(frequency_hz) >= factor:
            return f"{frequency_hz / factor:.9g} {unit}"
    return f"{frequency_hz:.9g} Hz"


def locate(where: Mask, frequency_hz: Real | None) -> str:
    """Return the end of a sentence that says at which frequencies the mask ``where`` is true.

    The text is empty if the mask is true at every frequency.
    """
    if where.all():
        return ""
    first = int(np.argmax(where))
    place = f"index {first}" if frequency_hz is None else hertz(frequency_hz[first])
    return f" at {int(where.sum())} of {where.size} frequencies, first at {place}"
