"""The theoretical scattering matrices of reference targets, which the solvers take as truth.

Amplitudes are in metres, so that the radar cross-section is ``σ = 4π|S|²``. Time goes as
``exp(+jωt)``, and matrices are in the backscatter alignment, in which a sphere is ``s·I``. The
arguments of each function broadcast together. The corner reflectors' formulas hold on boresight,
for faces that are many wavelengths across. The simulator uses these same targets.
"""

from __future__ import annotations

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .algebra import LIGHT_M_S, Complex, Real, as_complex, as_real, matrix, require_broadcast
from .errors import CalibrationInputError

# Chosen limits on ka, which is a target's circumference in wavelengths. The series have about ka
# terms, so the upper limit bounds the time. The lower one keeps their terms, which go as powers of
# 1/ka, from overflowing. A value outside the limits usually means a mistake in the units.
_SMALLEST_KA, _LARGEST_KA = 1e-20, 20_000


def sphere_amplitude(diameter_m: ArrayLike, frequency_hz: ArrayLike) -> Complex:
    """Compute the backscatter amplitude of a conducting sphere, from the Mie series.

    For a radius ``a`` and a wavenumber ``k``, with ``ξₙ(x) = x hₙ⁽²⁾(x)``::

        s = −1/(2k) · Σₙ (−1)ⁿ (2n + 1) / (ξₙ(ka) ξₙ′(ka))

    The phase is referred to the centre, so a large sphere tends to ``s = −(a/2)·exp(2jka)``.

    Parameters
    ----------
    diameter_m
        The sphere's diameter.
    frequency_hz
        The radio frequency.

    Returns
    -------
    ndarray
        The complex ``s`` of ``S = s·I``, in metres.

    Raises
    ------
    CalibrationInputError
        If an argument is not positive, or the circumference is over 20,000 wavelengths.

    Examples
    --------
    A sphere that is many wavelengths across has about its optical cross-section, ``πa²``.

    >>> import numpy as np
    >>> from sinclair.calib import sphere_amplitude
    >>> rcs_m2 = 4 * np.pi * abs(sphere_amplitude(0.3, 35e9)) ** 2
    >>> print(f"{rcs_m2:.3f} m², against {np.pi * 0.15**2:.3f} m²")
    0.071 m², against 0.071 m²
    """
    diameter, frequency = _positive(diameter_m=diameter_m, frequency_hz=frequency_hz)
    wavenumber = 2 * np.pi / _wavelength_m(frequency)
    ka = np.asarray(wavenumber * diameter / 2)
    terms = _count_terms(ka, "sphere")
    # The Wronskian leaves only Riccati-Hankel functions, whose upward recurrence is stable.
    below, hankel = np.exp(-1j * ka), 1j * np.exp(-1j * ka)  # the orders −1 and 0
    total = np.zeros(ka.shape, np.complex128)
    for n in range(1, int(terms.max(initial=0)) + 1):
        wanted = n <= terms  # the recurrence stops at each ka's last term, or it would overflow
        below, hankel = hankel, np.where(wanted, (2 * n - 1) / ka * hankel - below, hankel)
        slope = np.where(wanted, below - n / ka * hankel, 1)
        weight = np.where(wanted, (-1) ** n * (2 * n + 1), 0)
        total += weight / (hankel * slope)
    return -total / (2 * wavenumber)


def sphere_near_gain(diameter_m: float, range_m: float) -> float:
    """Return a sphere's amplitude at a short range, over what the plane-wave formula gives.

    A sphere of radius ``a`` is a convex mirror whose face is nearer than its centre. With ``r`` to
    the centre, it returns ``a / (2r(r − a))`` and not ``a / (2r²)``. The difference is 0.33 dB for
    a 0.3 m sphere at 4 m. A sphere is never taken to be nearer than its own diameter.
    """
    return 1 / (1 - min(diameter_m / range_m, 1) / 2) if range_m > 0 else 1.0


def trihedral_amplitude(
    edge_m: ArrayLike,
    frequency_hz: ArrayLike,
    faces: Literal["triangular", "square"] = "triangular",
) -> Real:
    """Compute the backscatter amplitude of a trihedral corner reflector on boresight.

    For an edge ``a``, triangular faces give ``σ = 4πa⁴/(3λ²)``, and square ones ``σ = 12πa⁴/λ²``.

    Parameters
    ----------
    edge_m
        The length of an edge at which two faces meet.
    frequency_hz
        The radio frequency.
    faces
        The shape of the three faces: "triangular" or "square".

    Returns
    -------
    ndarray
        The real ``s = √(σ/4π)`` of ``S = s·I``, in metres.

    Raises
    ------
    CalibrationInputError
        If a number is not positive, or ``faces`` is neither shape.

    Examples
    --------
    >>> import numpy as np
    >>> from sinclair.calib import trihedral_amplitude
    >>> amplitude_m = trihedral_amplitude(0.1, 35e9)
    >>> print(f"{10 * np.log10(4 * np.pi * amplitude_m**2):.1f} dBsm")
    7.6 dBsm
    """
    if faces not in ("triangular", "square"):
        raise CalibrationInputError(f'faces must be "triangular" or "square", not {faces!r}')
    factor = 3**0.5 if faces == "square" else 3**-0.5
    edge, frequency = _positive(edge_m=edge_m, frequency_hz=frequency_hz)
    return np.multiply(factor, edge**2 / _wavelength_m(frequency))


def dihedral_amplitude(width_m: ArrayLike, height_m: ArrayLike, frequency_hz: ArrayLike) -> Real:
    """Compute the backscatter amplitude of a dihedral corner reflector on boresight.

    Two plates, each ``a`` by ``b``, give ``σ = 8πa²b²/λ²``.

    Parameters
    ----------
    width_m, height_m
        The size of each of the two plates.
    frequency_hz
        The radio frequency.

    Returns
    -------
    ndarray
        The real ``s = √(σ/4π)`` of ``S = s·dihedral_matrix(α)``, in metres.

    Raises
    ------
    CalibrationInputError
        If an argument is not positive.

    Examples
    --------
    This is the dihedral of Unal et al. (1994).

    >>> import numpy as np
    >>> from sinclair.calib import dihedral_amplitude
    >>> amplitude_m = dihedral_amplitude(1.5, 1.06, 3.315e9)
    >>> print(f"{10 * np.log10(4 * np.pi * amplitude_m**2):.1f} dBsm")
    38.9 dBsm
    """
    width, height, frequency = _positive(
        width_m=width_m, height_m=height_m, frequency_hz=frequency_hz
    )
    return np.multiply(2**0.5, width * height / _wavelength_m(frequency))


def cylinder_matrix(diameter_m: float, length_m: float, frequency_hz: ArrayLike) -> Complex:
    """Compute the scattering matrix of a conducting cylinder that lies along h, broadside on.

    The cylinder carries the currents of an endless one, and its ends are left out. So it should be
    several wavelengths long. For a radius ``a`` and a length ``L``, summed over all orders n::

        S_hh = −jL/π · Σₙ (−1)ⁿ Jₙ(ka) / Hₙ⁽²⁾(ka)
        S_vv = +jL/π · Σₙ (−1)ⁿ Jₙ′(ka) / Hₙ⁽²⁾′(ka)

    A thick cylinder tends to ``σ = 2πaL²/λ`` in both hh and vv.

    Parameters
    ----------
    diameter_m, length_m
        The cylinder's size.
    frequency_hz
        The radio frequency.

    Returns
    -------
    ndarray
        The complex ``S[..., 2, 2]`` in metres, with its phase referred to the cylinder's axis.

    Raises
    ------
    CalibrationInputError
        If an argument is not positive, or the circumference is over 20,000 wavelengths.

    Examples
    --------
    A thin cylinder echoes mostly the polarization that lies along it.

    >>> import numpy as np
    >>> from sinclair.calib import cylinder_matrix
    >>> hh, vv = cylinder_matrix(0.002, 0.5, 5e9).diagonal()
    >>> print(f"vv is {20 * np.log10(abs(hh / vv)):.0f} dB under hh")
    vv is 26 dB under hh
    """
    from scipy.special import h2vp, hankel2  # slow to import

    diameter, length, frequency = _positive(
        diameter_m=diameter_m, length_m=length_m, frequency_hz=frequency_hz
    )
    ka = np.pi * diameter / _wavelength_m(frequency)
    terms = _count_terms(ka, "cylinder")
    below, hankel = np.array([h2vp(0, ka), hankel2(0, ka)])  # H₋₁ is the slope of H₀
    along, across = np.zeros((2, *ka.shape), np.complex128)
    for n in range(int(terms.max(initial=0)) + 1):
        wanted = n <= terms
        slope = np.where(wanted, below - n / ka * hankel, 1)
        orders = 1 if n == 0 else 2  # the orders n and −n contribute alike
        weight = np.where(wanted, (-1) ** n * orders, 0)
        along -= weight * hankel.real / hankel
        across += weight * slope.real / slope
        below, hankel = hankel, np.where(wanted, 2 * n / ka * hankel - below, hankel)
    return np.asarray(1j * length / np.pi * matrix(along, 0, 0, across))


def rolled(matrices: ArrayLike, roll_rad: ArrayLike) -> Complex:
    """Turn any target about the line of sight.

    Parameters
    ----------
    matrices
        The target's ``S[..., 2, 2]``.
    roll_rad
        The angle α of the turn, from h towards v.

    Returns
    -------
    ndarray
        ``Q S Qᵀ``, with ``Q = [[cos α, −sin α], [sin α, cos α]]``.

    Raises
    ------
    CalibrationInputError
        If the matrices are not 2×2, or the shapes do not broadcast together.
    """
    array, roll = as_complex(matrices, "the matrices"), as_real(roll_rad, "roll_rad")
    if array.shape[-2:] != (2, 2):
        raise CalibrationInputError(f"the matrices must have shape [..., 2, 2], not {array.shape}")
    require_broadcast(matrices=array.shape[:-2], roll_rad=roll.shape)
    cos, sin = np.cos(roll), np.sin(roll)
    turn = matrix(cos, -sin, sin, cos)
    return turn @ array @ turn.mT


def dihedral_matrix(angle_rad: ArrayLike) -> Real:
    """Return the scattering matrix of a dihedral of unit amplitude, as Unal et al. (1994) give it.

    Parameters
    ----------
    angle_rad
        The paper's angle α, which is minus the roll: the fold lies along ``wire_matrix(-α)``.

    Returns
    -------
    ndarray
        ``[[−cos 2α, sin 2α], [sin 2α, cos 2α]]``, as ``[..., 2, 2]``.

    Examples
    --------
    At 22.5°, a dihedral has as much cross-pol as co-pol.

    >>> import numpy as np
    >>> from sinclair.calib import dihedral_matrix
    >>> dihedral_matrix(np.radians(22.5)).round(3)
    array([[-0.707,  0.707],
           [ 0.707,  0.707]])
    """
    double = 2 * as_real(angle_rad, "angle_rad")
    cos, sin = np.cos(double), np.sin(double)
    return np.stack([-cos, sin, sin, cos], -1).reshape(*double.shape, 2, 2)


def wire_matrix(angle_rad: ArrayLike) -> Real:
    """Return the scattering matrix of a thin wire or a wire grid of unit amplitude.

    Parameters
    ----------
    angle_rad
        The wire's roll α, from h towards v.

    Returns
    -------
    ndarray
        ``u uᵀ`` for ``u = (cos α, sin α)``, as ``[..., 2, 2]``.
    """
    angle = as_real(angle_rad, "angle_rad")
    along = np.stack([np.cos(angle), np.sin(angle)], -1)
    return np.asarray(along[..., :, None] * along[..., None, :])


def _count_terms(ka: Real, shape: str) -> Real:
    """Return how many terms of a sphere's or a cylinder's series to sum, refusing a senseless ka.

    The terms die away once their order passes ka, over a width that grows as the cube root of ka.
    The chosen margin makes a sphere agree with the textbook series to 1e-11, as a test checks.
    """
    if ka.size and not _SMALLEST_KA < ka.min() <= ka.max() <= _LARGEST_KA:
        raise CalibrationInputError(
            f"the {shape}'s circumference must be {_SMALLEST_KA} to {_LARGEST_KA} wavelengths: "
            "check that diameter_m is in metres and frequency_hz in hertz"
        )
    return np.asarray(ka + 8 * np.cbrt(ka) + 3)


def _wavelength_m(frequency_hz: Real) -> Real:
    return LIGHT_M_S / frequency_hz


def _positive(**arguments: ArrayLike) -> list[Real]:
    """Return the arguments as arrays, which must be positive and broadcast together."""
    arrays = {name: as_real(value, name) for name, value in arguments.items()}
    for name, array in arrays.items():
        if (array <= 0).any():
            raise CalibrationInputError(f"{name} must be positive")
    require_broadcast(**{name: array.shape for name, array in arrays.items()})
    return list(arrays.values())
