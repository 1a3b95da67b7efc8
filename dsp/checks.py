"""Checks of the arguments that users give to radar descriptions and processors.

Each check returns its value in the form that the rest of ``dsp`` relies on, or raises a
:class:`RadarInputError` that names the argument and the cause. The ``name`` that a check takes is
the argument's name, for that message. The module also converts raw samples for the kernels.
"""

from __future__ import annotations

import contextlib
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from .errors import RadarInputError

# These are chosen limits, far above normal use. They refuse a mistyped option before it can
# exhaust the memory or the threads.
MAX_PADDING = 64
MAX_THREADS = 256
_MAX_COUNT = 1 << 31
_MAX_DISTANCE_M = 1e12  # a chosen limit, at which a double still resolves 0.1 mm
# An entry of a correction that is under this share of the largest in its row counts as zero. The
# chosen value lies above double-precision rounding, and far below any real cross-talk.
_NEGLIGIBLE_CORRECTION = 1e-9
ELEMENTS = ("hh", "hv", "vh", "vv")
"""The elements in the order of row-major ``vec S``. The first letter is the receiver's."""


def finite(name: str, value: Any) -> float:
    """Return ``value`` as a finite float."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        with contextlib.suppress(OverflowError):  # an integer that no float can hold
            if math.isfinite(value):
                return float(value)
    raise RadarInputError(f"{name} must be a finite number, not {value!r}")


def distance(name: str, value: Any) -> float:
    """Return ``value`` as a range offset in metres, of either sign."""
    if abs(finite(name, value)) > _MAX_DISTANCE_M:
        raise RadarInputError(f"{name} must be within ±{_MAX_DISTANCE_M:g} m, not {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return ``value`` as a finite float above zero."""
    if finite(name, value) <= 0:
        raise RadarInputError(f"{name} must be above zero, not {value!r}")
    return float(value)


def whole(name: str, value: Any, low: int = 1, high: int = _MAX_COUNT) -> int:
    """Return ``value`` as an integer from ``low`` to ``high``."""
    if finite(name, value) != int(value) or not low <= value <= high:
        raise RadarInputError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
    return int(value)


def is_one_of(value: Any, allowed: Iterable[str]) -> bool:
    """Return whether ``value`` is an allowed string. Unlike ``in``, this takes any object."""
    return isinstance(value, str) and value in allowed


def names(name: str, values: Any, allowed: Sequence[str]) -> tuple[str, ...]:
    """Return ``values`` in lower case. Each must be ``allowed``, and only "unused" may repeat."""
    if isinstance(values, str) or not np.iterable(values):
        raise RadarInputError(f"{name} must be a list of names, not {values!r}")
    found = tuple(str(value).strip().lower() for value in values)
    if not found:
        raise RadarInputError(f"{name} is empty: list some of {', '.join(allowed)}")
    for value in found:
        if value not in allowed:
            raise RadarInputError(f"{name} has {value!r}, which is not one of {', '.join(allowed)}")
        if value != "unused" and found.count(value) > 1:
            raise RadarInputError(f"{name} has {value!r} more than once")
    return found


def check_options(threads: Any, padding: Any, average: Any) -> tuple[int, int, int]:
    """Return ``(threads, padding, average)``, the whole numbers that every processor takes."""
    return (
        whole("threads", threads, high=MAX_THREADS),
        whole("padding", padding, high=MAX_PADDING),
        whole("average", average),
    )


def as_array(name: str, value: ArrayLike) -> NDArray[Any]:
    """Return ``value`` as an array, without copying it. Nested lists must not be ragged."""
    try:
        return np.asarray(value)
    except ValueError as error:
        raise RadarInputError(f"{name} must be a rectangular array of numbers: {error}") from None


def as_numbers(name: str, value: ArrayLike) -> NDArray[Any]:
    """Return ``value`` as an array of integer, float or complex numbers, without copying it."""
    array = as_array(name, value)
    if array.dtype.kind not in "iufc":
        raise RadarInputError(f"{name} must be integer, float or complex, not {array.dtype}")
    return array


def check_raw(raw: ArrayLike, frame_shape: tuple[int, ...], axes: str) -> NDArray[Any]:
    """Return ``raw`` as an array of numbers, ``[frame, *frame_shape]``, without copying it.

    ``axes`` names the axes of one frame, for the error message.
    """
    array = as_numbers("raw samples", raw)
    if array.shape[1:] != frame_shape:
        expected = ", ".join(["frames", *map(str, frame_shape)])
        hint = "; for a single frame, pass raw[None]" if array.shape == frame_shape else ""
        raise RadarInputError(
            f"raw samples have shape {array.shape}, but this radar needs ({expected}): "
            f"(frame, {axes}){hint}"
        )
    return array


def check_flags(flags: ArrayLike | None, frames: int) -> NDArray[np.uint8]:
    """Return a private copy of the ``[frame]`` quality bits that came with samples, or zeros."""
    if flags is None:
        return np.zeros(frames, np.uint8)
    array = as_array("flags", flags)
    if array.shape != (frames,) or (frames and array.dtype.kind not in "iu"):
        raise RadarInputError(
            f"flags must be one integer for each of {frames} frames, "
            f"not {array.dtype} of shape {array.shape}"
        )
    return array.astype(np.uint8)


def kernel_samples(block: NDArray[Any]) -> NDArray[Any]:
    """Return ``block`` as C-ordered, read-only int8, int16, float32 or complex64.

    The block is copied only if it has another type or order. Having so few types keeps compile time
    low. The values do not change, so unsigned samples keep their offset.
    """
    kind, size = block.dtype.kind, block.dtype.itemsize
    if kind == "c":
        dtype: type = np.complex64
    elif kind == "i" and size == 1:
        dtype = np.int8
    elif (kind, size) in (("i", 2), ("u", 1)):
        dtype = np.int16
    else:
        dtype = np.float32
    if block.dtype != dtype or not (block.flags.c_contiguous and block.flags.aligned):
        with np.errstate(over="ignore"):  # a huge sample becomes infinite, and is flagged later
            block = np.array(block, dtype, order="C")
    view = block.view()
    view.flags.writeable = False
    return view


def sample_limits(dtype: np.dtype[Any], full_scale: float | None) -> tuple[float, float, float]:
    """Return ``(low, high, zero)``. A sample at or past ``low`` or ``high`` is clipped.

    ``zero`` is the code for no signal. Unsigned samples run from 0 to ``full_scale``, with
    ``zero`` in the middle.
    """
    high = math.inf if full_scale is None else full_scale
    if dtype.kind not in "iu":
        return -high, high, 0.0
    limits = np.iinfo(dtype)
    low, high = max(-high, float(limits.min)), min(high, float(limits.max))
    return low, high, (high + 1) // 2 if dtype.kind == "u" else 0.0


def _complex_copy(name: str, value: ArrayLike, dtype: DTypeLike) -> NDArray[Any]:
    try:
        return np.array(value, dtype)
    except (TypeError, ValueError, OverflowError):
        raise RadarInputError(
            f"{name} must be an array of numbers, not {type(value).__name__}"
        ) from None


def per_frequency(
    name: str, value: ArrayLike, shape: tuple[int, int], frequencies: int
) -> NDArray[np.complex128]:
    """Return a finite copy ``[1 or frequency, *shape]`` of one matrix, or of one per frequency."""
    matrix = _complex_copy(name, value, np.complex128)
    if matrix.shape not in (shape, (1, *shape), (frequencies, *shape)):
        raise RadarInputError(
            f"{name} has shape {matrix.shape}, but must be {shape}, or {(frequencies, *shape)} "
            "with one matrix for each of the processor's frequency_hz"
        )
    if not np.isfinite(matrix).all():
        raise RadarInputError(f"{name} holds NaN or infinite values")
    return matrix.reshape(-1, *shape)


def check_correction(
    correction: ArrayLike | None, frequencies: int, measured: Sequence[bool]
) -> tuple[NDArray[np.complex128], NDArray[np.bool_]]:
    """Return ``(correction[1 or frequency, 4, 4], known[4])``, given which elements are measured.

    No correction gives the identity. The rows and columns of unmeasured elements are zero, and the
    caller must fill those outputs with NaN. A correction that needs such an element is refused.
    """
    known = np.array(measured, bool)
    if correction is None:
        return np.diag(known).astype(np.complex128)[None], known
    matrix = per_frequency("correction", correction, (4, 4), frequencies)
    size = np.abs(matrix[:, known])
    needed = (size > _NEGLIGIBLE_CORRECTION * size.max(axis=-1, keepdims=True)).any(axis=(0, 1))
    needed &= ~known
    if needed.any():
        missing = ", ".join(name for name, need in zip(ELEMENTS, needed, strict=True) if need)
        raise RadarInputError(
            f"the correction needs {missing}, which this radar does not measure: "
            "cross-talk cannot be removed without them, so use a diagonal correction"
        )
    matrix[:, ~known] = 0
    matrix[:, :, ~known] = 0
    return matrix, known


def check_background(background: ArrayLike, shape: tuple[int, ...]) -> NDArray[np.complex64]:
    """Return a private copy of ``background``, which must be finite and have this ``shape``."""
    array = _complex_copy("background", background, np.complex64)
    if array.shape != shape:
        raise RadarInputError(
            f"background has shape {array.shape}, but this radar's is {shape}: "
            "make it with measure_background"
        )
    if not np.isfinite(array).all():
        raise RadarInputError("background holds NaN or infinite values")
    return array
