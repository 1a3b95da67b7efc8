"""Checking a solver's arguments, and giving each of them a frequency axis.

Users may give arrays with or without a frequency axis, but the fitting code always needs one. So a
solver first makes a :class:`FrequencyAxis` from one argument, and passes the others through its
methods. Each method raises :class:`CalibrationInputError` with the ``name`` of a bad argument.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..algebra import (
    LARGEST_MAGNITUDE,
    SMALLEST_MAGNITUDE,
    Complex,
    Real,
    as_complex,
    as_frequencies,
    as_real,
    locate,
    require_finite,
)
from ..errors import CalibrationInputError
from .observations import TargetErrors

NoiseLevel = ArrayLike | Mapping[str, ArrayLike] | None
"""The rms of one complex element: a number, one per frequency, or such levels by argument name."""
_Scalar = TypeVar("_Scalar", bound=np.generic)

# A chosen limit, which lets noise lie far under the faintest signal and keeps weighted powers
# finite.
_LEAST_LEVEL = 1e-60


def target_errors(size_error: float, roll_error_rad: float, name: str) -> TargetErrors:
    """Return the checked standard errors of a target's amplitude, as a share, and of its roll."""
    errors = as_real([size_error, roll_error_rad], f"size_error or roll_error_rad of {name}")
    if errors.shape != (2,) or np.abs(errors).max() > LARGEST_MAGNITUDE:
        raise CalibrationInputError(
            f"size_error and roll_error_rad of {name} must each be one number under 1e30"
        )
    return TargetErrors(float(errors[0]), float(errors[1]))


@dataclass(frozen=True, eq=False)
class FrequencyAxis:
    """The frequency axis of a solver's measurements. A missing axis counts as one of length 1."""

    shape: tuple[int, ...]
    """``(frequencies,)``, or ``()`` if the user's arrays have no frequency axis."""
    frequency_hz: Real | None

    @classmethod
    def of(
        cls,
        measured: ArrayLike,
        name: str,
        frequency_hz: ArrayLike | None,
        tail: tuple[int, ...] = (2, 2),
        lead: str = "",
    ) -> FrequencyAxis:
        """Find the axis of an argument whose shape is ``[(lead,) (frequency,) *tail]``.

        ``lead`` is the name of an axis that comes before the frequencies, if there is one.
        """
        shape = as_complex(measured, name).shape
        leading = [lead] if lead else []
        axis_shape = shape[len(leading) : -len(tail)]
        has_axes = len(shape) >= len(leading) + len(tail) and shape[-len(tail) :] == tail
        if not has_axes or len(axis_shape) > 1 or 0 in axis_shape:
            wanted = ", ".join([*leading, "(frequency)", *map(str, tail)])
            raise CalibrationInputError(f"{name} must have shape [{wanted}], not {shape}")
        if frequency_hz is None:
            return cls(axis_shape, None)
        axis_hz = as_frequencies(frequency_hz)
        count = axis_shape[0] if axis_shape else 1
        if len(axis_hz) != count:
            raise CalibrationInputError(
                f"frequency_hz has {len(axis_hz)} values, but {name} has "
                f"{count if axis_shape else 'no axis of'} frequencies"
            )
        return cls(axis_shape, axis_hz if axis_shape else None)

    @property
    def count(self) -> int:
        return self.shape[0] if self.shape else 1

    def shaped(self, values: NDArray[_Scalar]) -> NDArray[_Scalar]:
        """Return a result ``[frequency, ...]``, without that axis if the measurements had none."""
        return values if self.shape else values[0]

    def stack(self, values: ArrayLike, name: str) -> Complex:
        """Return one target or several as ``[target, frequency, 2, 2]``, checking only shape."""
        array = as_complex(values, name)
        one = (*self.shape, 2, 2)
        if one not in (array.shape, array.shape[1:]):
            wanted = ", ".join(map(str, one))
            raise CalibrationInputError(f"{name} must have shape [n, {wanted}], not {array.shape}")
        return array.reshape(-1, self.count, 2, 2)

    def measurement(
        self, values: ArrayLike, name: str, tail: tuple[int, ...] = (2, 2), whole: bool = False
    ) -> Complex:
        """Return one target as ``[frequency, *tail]``, with its values :meth:`checked`."""
        array = as_complex(values, name)
        if array.shape != (*self.shape, *tail):
            raise CalibrationInputError(
                f"{name} must have shape {(*self.shape, *tail)}, not {array.shape}"
            )
        return self.checked(array.reshape(self.count, *tail), name, whole)

    def checked(self, array: Complex, name: str, whole: bool = False) -> Complex:
        """Return ``array[frequency, ...]``, which must be finite.

        An element may be NaN at every frequency, to say that it was not measured, unless ``whole``.
        """
        flat = array.reshape(self.count, -1)
        measured = ~np.isnan(flat).all(0) | whole
        if not measured.any():
            raise CalibrationInputError(f"{name} is all NaN")
        bad = np.asarray(~(np.abs(flat[:, measured]) < LARGEST_MAGNITUDE).all(1))
        if bad.any():
            raise CalibrationInputError(f"{name} is not finite{locate(bad, self.frequency_hz)}")
        return array

    def amplitude(self, values: ArrayLike) -> Complex:
        """Return a known target's amplitude as ``[frequency, 1, 1]``, to multiply a matrix."""
        array = self.broadcast(as_complex(values, "amplitude"), "amplitude")
        require_finite(array, "amplitude")
        size = np.abs(array)
        if not ((size > SMALLEST_MAGNITUDE) & (size < LARGEST_MAGNITUDE)).all():
            raise CalibrationInputError("amplitude must not be zero, nor beyond 1e-30 to 1e30")
        return array[:, None, None]

    def level(self, values: ArrayLike | None, name: str) -> Real | None:
        """Return an optional positive quantity, such as a noise level, as ``[frequency]``."""
        if values is None:
            return None
        array = self.broadcast(as_real(values, name), name)
        if not ((array > _LEAST_LEVEL) & (array < LARGEST_MAGNITUDE)).all():
            raise CalibrationInputError(
                f"{name} must be positive; leave it out to have it estimated"
            )
        return array

    def noises(self, noise: NoiseLevel, names: Sequence[str]) -> dict[str, Real | None]:
        """Return the noise ``[frequency]`` of each named argument, or None if none is given."""
        if not isinstance(noise, Mapping):
            return dict.fromkeys(names, self.level(noise, "noise"))
        if missing := [name for name in names if noise.get(name) is None]:
            raise CalibrationInputError(
                f"noise must have a level for each of {list(names)}: {missing} lacks"
            )
        return {name: self.level(noise[name], f"the noise of {name}") for name in names}

    def broadcast(
        self, array: NDArray[_Scalar], name: str, tail: tuple[int, ...] = ()
    ) -> NDArray[_Scalar]:
        """Return ``[frequency, *tail]``, from one ``tail`` or from one per frequency."""
        if array.shape not in (tail, (1, *tail), (self.count, *tail)):
            one = "×".join(map(str, tail)) + " matrix" if tail else "number"
            each = f", or one for each of {self.count} frequencies" if self.shape else ""
            raise CalibrationInputError(
                f"{name} must be one {one}{each}, but its shape is {array.shape}"
            )
        return np.broadcast_to(array, (self.count, *tail))
