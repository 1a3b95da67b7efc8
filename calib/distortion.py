"""The one distortion model that every method returns: ``Z = R S T``."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .algebra import (
    Complex,
    Real,
    adjoint,
    as_complex,
    as_frequencies,
    as_real,
    inverse,
    locate,
    require_finite,
    singular,
    vec_operator,
)
from .errors import CalibrationInputError
from .interpolation import interpolate_pair, require_in_band


class Distortion:
    """What a radar does to a scattering matrix ``S[..., receive, transmit]``, in order (h, v).

    ``receive`` and ``transmit`` are complex ``[2, 2]`` or ``[frequency, 2, 2]``. Only the product
    of their scales can be observed. Without ``frequency_hz``, a frequency axis still lines up with
    that of the data, but cannot be interpolated. A distortion never changes.
    """

    def __init__(
        self, receive: ArrayLike, transmit: ArrayLike, frequency_hz: ArrayLike | None = None
    ) -> None:
        axis = None if frequency_hz is None else as_frequencies(frequency_hz)
        pair = _matrices(receive, "receive"), _matrices(transmit, "transmit")
        lengths = {name: len(m) for name, m in zip(_SIDES, pair, strict=True) if m.ndim == 3}
        if axis is not None:
            lengths["frequency_hz"] = len(axis)
            axis.flags.writeable = False
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise CalibrationInputError(f"the numbers of frequencies differ: {listed}")
        shape = (*set(lengths.values()), 2, 2)
        self._receive, self._transmit = (np.broadcast_to(m, shape) for m in pair)
        self._frequency_hz = axis
        for name, m in zip(_SIDES, (self._receive, self._transmit), strict=True):
            if (bad := singular(m)).any():
                raise CalibrationInputError(
                    f"{name} is singular{locate(bad, axis)}: it cannot be undone"
                )
            size = np.abs(m).max((-2, -1))
            if size.min() < 1e-30 or size.max() > 1e30:
                raise CalibrationInputError(f"{name} must have a magnitude between 1e-30 and 1e30")

    @property
    def receive(self) -> Complex:
        return self._receive

    @property
    def transmit(self) -> Complex:
        return self._transmit

    @property
    def frequency_hz(self) -> Real | None:
        return self._frequency_hz

    def __repr__(self) -> str:
        if self.receive.ndim == 3:
            return f"<Distortion at {len(self.receive)} frequencies>"
        return f"Distortion(receive={self.receive.tolist()}, transmit={self.transmit.tolist()})"

    def distort(self, matrices: ArrayLike) -> Complex:
        """``R S T``, for ``S[..., (frequency,) 2, 2]``."""
        return self._apply(vec_operator(self.receive, self.transmit), matrices)

    def correct(self, measured: ArrayLike) -> Complex:
        """``R⁻¹ Z T⁻¹``. An unmeasured (NaN) element spoils only the elements that need it."""
        return self._apply(self.correction(), measured)

    def correct_covariance(self, measured: ArrayLike) -> Complex:
        """The covariance of row-major ``vec S`` from that of ``vec Z``, ``[..., 4, 4]``."""
        correction = self.correction()
        return correction @ self._checked(measured, 4) @ adjoint(correction)

    def correction(self, frequency_hz: ArrayLike | None = None) -> Complex:
        """The ``[4, 4]`` or ``[frequency, 4, 4]`` matrix that takes row-major vec Z to vec S."""
        pair = (self.receive, self.transmit) if frequency_hz is None else self._at(frequency_hz)
        return vec_operator(inverse(pair[0]), inverse(pair[1]))

    def at(self, frequency_hz: ArrayLike) -> Distortion:
        """The distortion at other frequencies of its band; one frequency gives ``[2, 2]``.

        Each channel may hold a delay of up to half a turn per frequency step.
        """
        receive, transmit = self._at(frequency_hz)
        return Distortion(receive, transmit, frequency_hz if receive.ndim == 3 else None)

    def _at(self, frequency_hz: ArrayLike) -> tuple[Complex, Complex]:
        wanted = as_real(frequency_hz, "frequency_hz")
        if self.receive.ndim == 2:
            return self.receive, self.transmit
        if (own := self.frequency_hz) is None:
            raise CalibrationInputError(
                "this distortion varies with frequency, but has no frequency_hz"
            )
        require_in_band(wanted, own[0], own[-1])
        receive, transmit = interpolate_pair(own, self.receive, self.transmit, wanted.ravel())
        return receive.reshape(*wanted.shape, 2, 2), transmit.reshape(*wanted.shape, 2, 2)

    def _checked(self, values: ArrayLike, size: int) -> Complex:
        array = as_complex(values, "the matrices")
        if array.shape[-2:] != (size, size):
            raise CalibrationInputError(
                f"the matrices must have shape [..., {size}, {size}]: {array.shape}"
            )
        count = len(self.receive)
        if self.receive.ndim == 3 and array.ndim > 2 and array.shape[-3] not in (1, count):
            raise CalibrationInputError(
                f"the distortion has {count} frequencies, so the matrices must have shape "
                f"[..., {count}, {size}, {size}], not {array.shape}"
            )
        return array

    def _apply(self, linear: Complex, matrices: ArrayLike) -> Complex:
        array = self._checked(matrices, 2)
        vectors = array.reshape(*array.shape[:-2], 4)
        missing = ~np.isfinite(vectors)
        vectors[missing] = 0
        result: Complex = np.einsum("...ij,...j->...i", linear, vectors)
        if missing.any():
            result[np.einsum("...ij,...j->...i", linear != 0, missing)] = np.nan
        return result.reshape(*result.shape[:-1], 2, 2)


_SIDES = ("receive", "transmit")


def _matrices(values: ArrayLike, name: str) -> Complex:
    array = as_complex(values, name)
    if array.ndim not in (2, 3) or array.shape[-2:] != (2, 2) or not array.size:
        raise CalibrationInputError(
            f"{name} must have shape [2, 2] or [frequency, 2, 2], not {array.shape}"
        )
    require_finite(array, name)
    return array
