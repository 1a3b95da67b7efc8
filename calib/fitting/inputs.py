"""The solvers' arguments, checked and given a frequency axis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..algebra import Complex, Real, as_complex, as_frequencies, as_real, locate, require_finite
from ..errors import CalibrationInputError

NoiseLevel = ArrayLike | Mapping[str, ArrayLike] | None
_Scalar = TypeVar("_Scalar", bound=np.generic)


def target_errors(size_error: float, roll_error_rad: float, name: str) -> tuple[float, float]:
    """Return the checked standard errors of a target's amplitude, as a share, and of its roll."""
    errors = as_real([size_error, roll_error_rad], f"size_error or roll_error_rad of {name}")
    if errors.shape != (2,) or np.abs(errors).max() > 1e30:
        raise CalibrationInputError(
            f"size_error and roll_error_rad of {name} must each be one number under 1e30"
        )
    return float(errors[0]), float(errors[1])


@dataclass(frozen=True, eq=False)
class Band:
    """The measurements' frequency axis. One that is missing counts as one of length 1."""

    shape: tuple[int, ...]
    frequency_hz: Real | None

    @classmethod
    def of(
        cls,
        measured: ArrayLike,
        name: str,
        frequency_hz: ArrayLike | None,
        tail: tuple[int, ...] = (2, 2),
        lead: str = "",
    ) -> Band:
        """From one argument ``[(lead,) (frequency,) *tail]``."""
        shape = as_complex(measured, name).shape
        band = shape[bool(lead) : -len(tail)]
        short = len(shape) < bool(lead) + len(tail)
        if short or shape[-len(tail) :] != tail or len(band) > 1 or 0 in band:
            wanted = ", ".join([lead] * bool(lead) + ["(frequency)", *map(str, tail)])
            raise CalibrationInputError(f"{name} must have shape [{wanted}], not {shape}")
        axis = None if frequency_hz is None else as_frequencies(frequency_hz)
        if axis is not None and len(axis) != (band or (1,))[0]:
            raise CalibrationInputError(
                f"frequency_hz has {len(axis)} values, but {name} has "
                f"{band[0] if band else 'no axis of'} frequencies"
            )
        return cls(band, axis if band else None)

    @property
    def count(self) -> int:
        return self.shape[0] if self.shape else 1

    def shaped(self, values: NDArray[_Scalar]) -> NDArray[_Scalar]:
        """A result, without the frequency axis if the measurements had none."""
        return values if self.shape else values[0]

    def stack(self, values: ArrayLike, name: str) -> Complex:
        """``[n, frequency, 2, 2]``, from one matrix too. Its values are not checked."""
        array = as_complex(values, name)
        one = (*self.shape, 2, 2)
        if one not in (array.shape, array.shape[1:]):
            wanted = ", ".join(map(str, one))
            raise CalibrationInputError(f"{name} must have shape [n, {wanted}], not {array.shape}")
        return array.reshape(-1, self.count, 2, 2)

    def measurement(
        self, values: ArrayLike, name: str, tail: tuple[int, ...] = (2, 2), whole: bool = False
    ) -> Complex:
        """``[frequency, *tail]``. Unless ``whole``, an element may be NaN at all frequencies."""
        array = as_complex(values, name)
        if array.shape != (*self.shape, *tail):
            raise CalibrationInputError(
                f"{name} must have shape {(*self.shape, *tail)}, not {array.shape}"
            )
        return self.checked(array.reshape(self.count, *tail), name, whole)

    def checked(self, array: Complex, name: str, whole: bool = False) -> Complex:
        flat = array.reshape(self.count, -1)
        measured = ~np.isnan(flat).all(0) | whole
        if not measured.any():
            raise CalibrationInputError(f"{name} is all NaN")
        if (bad := np.asarray(~(np.abs(flat[:, measured]) < 1e30).all(1))).any():
            raise CalibrationInputError(f"{name} is not finite{locate(bad, self.frequency_hz)}")
        return array

    def amplitude(self, values: ArrayLike) -> Complex:
        """``[frequency, 1, 1]``, ready to multiply a matrix."""
        array = self.spread(as_complex(values, "amplitude"), "amplitude")
        require_finite(array, "amplitude")
        if not ((np.abs(array) > 1e-30) & (np.abs(array) < 1e30)).all():
            raise CalibrationInputError("amplitude must not be zero, nor beyond 1e-30 to 1e30")
        return array[:, None, None]

    def level(self, values: ArrayLike | None, name: str) -> Real | None:
        """``[frequency]`` of positive numbers."""
        if values is None:
            return None
        array = self.spread(as_real(values, name), name)
        if not ((array > 1e-60) & (array < 1e30)).all():
            raise CalibrationInputError(
                f"{name} must be positive; leave it out to have it estimated"
            )
        return array

    def noises(self, noise: NoiseLevel, names: Sequence[str]) -> dict[str, Real | None]:
        """The noise of each argument."""
        if not isinstance(noise, Mapping):
            return dict.fromkeys(names, self.level(noise, "noise"))
        if missing := [name for name in names if noise.get(name) is None]:
            raise CalibrationInputError(
                f"noise must have a level for each of {list(names)}: {missing} lacks"
            )
        return {name: self.level(noise[name], f"the noise of {name}") for name in names}

    def spread(self, array: NDArray[Any], name: str, tail: tuple[int, ...] = ()) -> NDArray[Any]:
        """``[frequency, *tail]``, from one value or one per frequency."""
        if array.shape not in (tail, (1, *tail), (self.count, *tail)):
            one = "×".join(map(str, tail)) + " matrix" if tail else "number"
            each = f", or one for each of {self.count} frequencies" if self.shape else ""
            raise CalibrationInputError(
                f"{name} must be one {one}{each}, but its shape is {array.shape}"
            )
        return np.broadcast_to(array, (self.count, *tail))
