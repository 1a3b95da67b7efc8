"""Reference targets. Amplitudes are in metres, so that ``σ = 4π|S|²``; arguments broadcast."""

from __future__ import annotations

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .algebra import Complex, Real, as_complex, as_real, matrix, require_broadcast
from .errors import CalibrationInputError

_LIGHT_M_S = 299_792_458.0
_LARGEST_KA = 20_000


def sphere_amplitude(diameter_m: ArrayLike, frequency_hz: ArrayLike) -> Complex:
    """``s`` of a conducting sphere's ``S = s·I``, from the Mie series.

    The phase is referred to the centre: ``s → −(a/2)·exp(2jka)`` for a large sphere of radius a.
    """
    diameter, frequency = _positive(diameter_m=diameter_m, frequency_hz=frequency_hz)
    wavenumber = 2 * np.pi / _wavelength_m(frequency)
    ka = np.asarray(wavenumber * diameter / 2)
    if ka.size and not 1e-20 < ka.min() <= ka.max() <= _LARGEST_KA:
        raise CalibrationInputError(
            f"the sphere's circumference must be 1e-20 to {_LARGEST_KA} wavelengths: "
            "check that diameter_m is in metres and frequency_hz in hertz"
        )
    # The Wronskian leaves only Riccati-Hankel functions, whose upward recurrence is stable.
    terms = ka + 8 * np.cbrt(ka) + 3
    below, hankel = np.exp(-1j * ka), 1j * np.exp(-1j * ka)
    total = np.zeros(ka.shape, np.complex128)
    for n in range(1, int(terms.max(initial=0)) + 1):
        wanted = n <= terms
        below, hankel = hankel, np.where(wanted, (2 * n - 1) / ka * hankel - below, hankel)
        slope = np.where(wanted, below - n / ka * hankel, 1)
        total += wanted * (-1) ** n * (2 * n + 1) / (hankel * slope)
    return -total / (2 * wavenumber)


def trihedral_amplitude(
    edge_m: ArrayLike,
    frequency_hz: ArrayLike,
    faces: Literal["triangular", "square"] = "triangular",
) -> Real:
    """``s`` of a trihedral's ``S = s·I`` on boresight. ``edge_m`` is where two faces meet."""
    if faces not in ("triangular", "square"):
        raise CalibrationInputError(f'faces must be "triangular" or "square", not {faces!r}')
    factor = 3**0.5 if faces == "square" else 3**-0.5
    edge, frequency = _positive(edge_m=edge_m, frequency_hz=frequency_hz)
    return np.multiply(factor, edge**2 / _wavelength_m(frequency))


def dihedral_amplitude(width_m: ArrayLike, height_m: ArrayLike, frequency_hz: ArrayLike) -> Real:
    """The factor of :func:`dihedral_matrix`, on boresight, for two plates of this size each."""
    width, height, frequency = _positive(
        width_m=width_m, height_m=height_m, frequency_hz=frequency_hz
    )
    return np.multiply(2**0.5, width * height / _wavelength_m(frequency))


def cylinder_matrix(diameter_m: float, length_m: float, frequency_hz: ArrayLike) -> Complex:
    """``[..., 2, 2]`` of a conducting cylinder along h, broadside on, referred to its axis.

    It carries the currents of an endless one, and its ends are left out, so it should be several
    wavelengths long. A thick one tends to ``σ = 2πaL²/λ`` in both hh and vv.
    """
    from scipy.special import h2vp, hankel2  # slow to import

    diameter, length, frequency = _positive(
        diameter_m=diameter_m, length_m=length_m, frequency_hz=frequency_hz
    )
    ka = np.pi * diameter / _wavelength_m(frequency)
    if ka.size and not 1e-20 < ka.min() <= ka.max() <= _LARGEST_KA:
        raise CalibrationInputError(
            f"the cylinder's circumference must be 1e-20 to {_LARGEST_KA} wavelengths: "
            "check that diameter_m is in metres and frequency_hz in hertz"
        )
    terms = ka + 8 * np.cbrt(ka) + 3
    below, hankel = np.array([h2vp(0, ka), hankel2(0, ka)])  # H₋₁ is the slope of H₀
    along, across = np.zeros((2, *ka.shape), np.complex128)
    for n in range(int(terms.max(initial=0)) + 1):
        wanted = n <= terms
        slope, weight = (
            np.where(wanted, below - n / ka * hankel, 1),
            wanted * (-1) ** n * (1 + (n > 0)),
        )
        along -= weight * hankel.real / hankel
        across += weight * slope.real / slope
        below, hankel = hankel, np.where(wanted, 2 * n / ka * hankel - below, hankel)
    return np.asarray(1j * length / np.pi * matrix(along, 0, 0, across))


def rolled(matrices: ArrayLike, roll_rad: ArrayLike) -> Complex:
    """``Q S Qᵀ``: any target ``[..., 2, 2]``, turned about the line of sight from h towards v."""
    array, roll = as_complex(matrices, "the matrices"), as_real(roll_rad, "roll_rad")
    if array.shape[-2:] != (2, 2):
        raise CalibrationInputError(f"the matrices must have shape [..., 2, 2], not {array.shape}")
    require_broadcast(matrices=array.shape[:-2], roll_rad=roll.shape)
    cos, sin = np.cos(roll), np.sin(roll)
    turn = matrix(cos, -sin, sin, cos)
    return turn @ array @ turn.mT


def dihedral_matrix(angle_rad: ArrayLike) -> Real:
    """``[[−cos 2α, sin 2α], [sin 2α, cos 2α]]``, as ``[..., 2, 2]`` (Unal et al., 1994).

    α turns in the opposite sense to a wire's angle: the fold lies along ``wire_matrix(-α)``.
    """
    double = 2 * as_real(angle_rad, "angle_rad")
    cos, sin = np.cos(double), np.sin(double)
    return np.stack([-cos, sin, sin, cos], -1).reshape(*double.shape, 2, 2)


def wire_matrix(angle_rad: ArrayLike) -> Real:
    """``u uᵀ``, as ``[..., 2, 2]``, for a thin wire or a grid turned from h towards v."""
    angle = as_real(angle_rad, "angle_rad")
    along = np.stack([np.cos(angle), np.sin(angle)], -1)
    return np.asarray(along[..., :, None] * along[..., None, :])


def _wavelength_m(frequency_hz: Real) -> Real:
    return _LIGHT_M_S / frequency_hz


def _positive(**arguments: ArrayLike) -> list[Real]:
    """Return the arguments as arrays, which must be positive and broadcast together."""
    arrays = {name: as_real(value, name) for name, value in arguments.items()}
    for name, array in arrays.items():
        if (array <= 0).any():
            raise CalibrationInputError(f"{name} must be positive")
    require_broadcast(**{name: array.shape for name, array in arrays.items()})
    return list(arrays.values())
