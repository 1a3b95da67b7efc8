"""The distortion model ``Z = R S T``, which every calibration method returns.

``S`` is a target's true scattering matrix and ``Z`` the measured one. ``R`` is what the receive
channels do, and ``T`` what the transmit channels do. Their diagonals hold the channels' gains, and
their other elements the cross-talk. For the row-major vector ``vec S = (hh, hv, vh, vv)`` the model
is ``vec Z = (R ⊗ Tᵀ) vec S``. The processors take only the inverse of that 4×4 matrix, which
:meth:`Distortion.correction` gives.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .algebra import (
    LARGEST_MAGNITUDE,
    SMALLEST_MAGNITUDE,
    Complex,
    Real,
    adjoint,
    as_complex,
    as_frequencies,
    as_real,
    hertz,
    inverse,
    locate,
    require_finite,
    singular,
    vec_operator,
)
from .errors import CalibrationInputError
from .interpolation import interpolate_pair, require_in_band


class Distortion:
    """What a radar does to a scattering matrix: ``Z = R S T``. A distortion is immutable.

    Matrices are ``[..., receive, transmit]``, in the order (h, v). Only the product of the scales
    of ``R`` and ``T`` can be observed, so a factor may move from one to the other.

    Parameters
    ----------
    receive, transmit
        ``R`` and ``T``, each complex ``[2, 2]`` or ``[frequency, 2, 2]``.
    frequency_hz
        The ascending radio frequencies of that axis. Without them, a frequency axis still lines up
        with the data's, but cannot be interpolated.

    Raises
    ------
    CalibrationInputError
        If the shapes disagree, or a matrix is singular or not finite.

    Examples
    --------
    The v receiver of this radar has half the gain of the h receiver, and a tenth of h leaks into v.

    >>> import numpy as np
    >>> from sinclair.calib import Distortion
    >>> radar = Distortion(receive=[[1, 0], [0.1, 0.5]], transmit=np.eye(2))
    >>> radar
    <Distortion with receive [[1, 0], [0.1, 0.5]] and transmit [[1, 0], [0, 1]]>
    >>> measured = radar.distort(np.eye(2))  # a sphere
    >>> measured.real
    array([[1. , 0. ],
           [0.1, 0.5]])
    >>> radar.correct(measured).real
    array([[1., 0.],
           [0., 1.]])
    """

    def __init__(
        self, receive: ArrayLike, transmit: ArrayLike, frequency_hz: ArrayLike | None = None
    ) -> None:
        axis = None if frequency_hz is None else as_frequencies(frequency_hz)
        if axis is not None:
            axis.flags.writeable = False
        receive, transmit = _as_matrices(receive, "receive"), _as_matrices(transmit, "transmit")
        shape = _common_shape(receive, transmit, axis)
        self._receive = np.broadcast_to(receive, shape)
        self._transmit = np.broadcast_to(transmit, shape)
        self._frequency_hz = axis
        _require_invertible(self._receive, "receive", axis)
        _require_invertible(self._transmit, "transmit", axis)

    @property
    def receive(self) -> Complex:
        """``R``, as a read-only ``[2, 2]`` or ``[frequency, 2, 2]`` array."""
        return self._receive

    @property
    def transmit(self) -> Complex:
        """``T``, as a read-only array with the shape of :attr:`receive`."""
        return self._transmit

    @property
    def frequency_hz(self) -> Real | None:
        """The frequencies of the matrices' first axis, or None if none were given."""
        return self._frequency_hz

    def __repr__(self) -> str:
        if self.receive.ndim == 3:
            return f"<Distortion {describe_frequencies(self)}>"
        receive, transmit = _matrix_text(self.receive), _matrix_text(self.transmit)
        return f"<Distortion with receive {receive} and transmit {transmit}>"

    def distort(self, matrices: ArrayLike) -> Complex:
        """Compute what the radar would measure of known targets.

        Parameters
        ----------
        matrices
            The true matrices ``S[..., (frequency,) 2, 2]``.

        Returns
        -------
        ndarray
            ``R S T``, as ``[..., (frequency,) 2, 2]``.

        Raises
        ------
        CalibrationInputError
            If the matrices' shape does not suit the distortion's frequencies.
        """
        return self._apply(vec_operator(self.receive, self.transmit), matrices)

    def correct(self, measured: ArrayLike) -> Complex:
        """Remove the distortion from measured matrices.

        Parameters
        ----------
        measured
            ``Z[..., (frequency,) 2, 2]``, with NaN for an element that was not measured.

        Returns
        -------
        ndarray
            ``S = R⁻¹ Z T⁻¹``. An element is NaN only if it depends on one that was not measured.

        Raises
        ------
        CalibrationInputError
            If the matrices' shape does not suit the distortion's frequencies.
        """
        return self._apply(self.correction(), measured)

    def correct_covariance(self, measured: ArrayLike) -> Complex:
        """Remove the distortion from measured covariance matrices.

        Parameters
        ----------
        measured
            The covariance ``[..., (frequency,) 4, 4]`` of row-major ``vec Z``.

        Returns
        -------
        ndarray
            The covariance of ``vec S``: ``C · measured · Cᴴ``, where ``C`` is :meth:`correction`.

        Raises
        ------
        CalibrationInputError
            If the covariance's shape does not suit the distortion's frequencies.
        """
        correction = self.correction()
        return correction @ self._checked(measured, 4) @ adjoint(correction)

    def correction(self, frequency_hz: ArrayLike | None = None) -> Complex:
        """Return the matrix that undoes the distortion, in the form that the processors take.

        Parameters
        ----------
        frequency_hz
            The frequencies to interpolate to, as in :meth:`at`. By default, the distortion's own.

        Returns
        -------
        ndarray
            ``(R ⊗ Tᵀ)⁻¹``, which takes row-major ``vec Z`` to ``vec S``. Its shape is
            ``[frequency, 4, 4]``, or ``[4, 4]`` if the distortion has no frequency axis.

        Raises
        ------
        CalibrationInputError
            If the distortion cannot be interpolated to those frequencies.
        """
        pair = (self.receive, self.transmit) if frequency_hz is None else self._at(frequency_hz)
        return vec_operator(inverse(pair[0]), inverse(pair[1]))

    def at(self, frequency_hz: ArrayLike) -> Distortion:
        """Interpolate the distortion to other frequencies within its band.

        Each channel may hold a delay that turns its phase by up to half a turn from one known
        frequency to the next. A longer delay aliases, and no error shows that.

        Parameters
        ----------
        frequency_hz
            One frequency, or an ascending list of them.

        Returns
        -------
        Distortion
            Its matrices are ``[2, 2]`` for one frequency, or if this distortion's are.

        Raises
        ------
        CalibrationInputError
            If a frequency is outside the band, if the distortion has no ``frequency_hz``, or if its
            phase jumps by over 90° there beyond what a delay explains.
        """
        receive, transmit = self._at(frequency_hz)
        return Distortion(receive, transmit, frequency_hz if receive.ndim == 3 else None)

    def _at(self, frequency_hz: ArrayLike) -> tuple[Complex, Complex]:
        wanted = as_real(frequency_hz, "frequency_hz")
        if self.receive.ndim == 2:
            return self.receive, self.transmit
        known_hz = self.frequency_hz
        if known_hz is None:
            raise CalibrationInputError(
                "this distortion varies with frequency, but has no frequency_hz"
            )
        require_in_band(wanted, known_hz[0], known_hz[-1])
        receive, transmit = interpolate_pair(known_hz, self.receive, self.transmit, wanted.ravel())
        return receive.reshape(*wanted.shape, 2, 2), transmit.reshape(*wanted.shape, 2, 2)

    def _checked(self, values: ArrayLike, size: int) -> Complex:
        """Return ``values`` as a complex copy, if it is ``[..., (frequency,) size, size]``."""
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
        """Apply the 4×4 ``linear`` to each matrix, so that a NaN spoils only what depends on it."""
        array = self._checked(matrices, 2)
        vectors = array.reshape(*array.shape[:-2], 4)
        missing = ~np.isfinite(vectors)
        vectors[missing] = 0
        result: Complex = np.einsum("...ij,...j->...i", linear, vectors)
        if missing.any():
            result[np.einsum("...ij,...j->...i", linear != 0, missing)] = np.nan
        return result.reshape(*result.shape[:-1], 2, 2)


def describe_frequencies(distortion: Distortion) -> str:
    """Return a phrase for a ``repr``, such as "at 65 frequencies from 1 GHz to 2 GHz"."""
    if distortion.receive.ndim == 2:
        return "for any frequency"
    count, axis = len(distortion.receive), distortion.frequency_hz
    if axis is None:
        return "at 1 frequency" if count == 1 else f"at {count} frequencies"
    if count == 1:
        return f"at {hertz(axis[0])}"
    return f"at {count} frequencies from {hertz(axis[0])} to {hertz(axis[-1])}"


def _matrix_text(matrix: Complex) -> str:
    """Return a 2×2 matrix as text, to four figures."""
    rows = (
        ", ".join(f"{value:z.4g}" if value.imag else f"{value.real:z.4g}" for value in row)
        for row in matrix.tolist()
    )
    return f"[[{'], ['.join(rows)}]]"


def _common_shape(receive: Complex, transmit: Complex, axis: Real | None) -> tuple[int, ...]:
    """Return the shape that both matrices take, with a frequency axis if any argument has one."""
    sides = {"receive": receive, "transmit": transmit}
    lengths = {name: len(matrices) for name, matrices in sides.items() if matrices.ndim == 3}
    if axis is not None:
        lengths["frequency_hz"] = len(axis)
    distinct = set(lengths.values())
    if len(distinct) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise CalibrationInputError(f"the numbers of frequencies differ: {listed}")
    return (*distinct, 2, 2)


def _require_invertible(matrices: Complex, name: str, axis: Real | None) -> None:
    bad = singular(matrices)
    if bad.any():
        raise CalibrationInputError(f"{name} is singular{locate(bad, axis)}: it cannot be undone")
    size = np.abs(matrices).max((-2, -1))
    if size.min() < SMALLEST_MAGNITUDE or size.max() > LARGEST_MAGNITUDE:
        raise CalibrationInputError(f"{name} must have a magnitude between 1e-30 and 1e30")


def _as_matrices(values: ArrayLike, name: str) -> Complex:
    array = as_complex(values, name)
    if array.ndim not in (2, 3) or array.shape[-2:] != (2, 2) or not array.size:
        raise CalibrationInputError(
            f"{name} must have shape [2, 2] or [frequency, 2, 2], not {array.shape}"
        )
    require_finite(array, name)
    return array
