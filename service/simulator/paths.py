"""What three faults of the site do to a simulated point target's scattering matrix.

``echoes.py`` calls :func:`as_seen` once for each target, and adds the delay and the range law
itself. Every target gets its :func:`short_range_gain`, which campaigns take out again. The faults
are:

- An error in the roll, which turns the matrix.
- The near field. A corner reflector is taken as a flat plate in a spherical wave. Each side of
length ``L`` gives the factor ``(C(w) − jS(w)) / w``, with the Fresnel integrals at ``w = L/√(λr)``.
- Ground multipath, by the two-ray model with Fresnel's reflection coefficients.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray
from scipy.constants import speed_of_light
from scipy.special import fresnel

from ...calib.targets import sphere_near_gain
from ..core.antenna import Antenna
from .beam import point_gain
from .faults import Faults
from .scene import Dihedral, Point, Trihedral
from .shapes import SphereShape

# The relative permittivity of the reflecting ground. It is an invented value for fairly dry soil.
_SOIL_PERMITTIVITY = 5 - 0.5j


def short_range_gain(
    target: object, range_m: float, frequency_hz: NDArray[np.float64], antenna: Antenna | None
) -> NDArray[np.float64]:
    """Return ``[frequency]``: a point's amplitude at this range, over what ``1/r²`` alone leaves.

    A sphere's face is nearer than its centre, and the beams of two antennas overlap only in part.
    """
    gain = sphere_near_gain(target.diameter_m, range_m) if isinstance(target, SphereShape) else 1.0
    if antenna is None:
        return np.full(len(frequency_hz), gain)
    return gain * np.sqrt(antenna.overlap(range_m, frequency_hz))


def as_seen(
    target: Point, frequency_hz: NDArray[np.float64], antenna: Antenna, faults: Faults
) -> NDArray[np.complex128]:
    """Return the target's matrices with the faults in them, ``[frequency, receive, transmit]``.

    The faults of a moving target are worked out at the range where it starts.
    """
    matrices = target.matrices(frequency_hz)
    matrices = (
        matrices * short_range_gain(target, target.range_m, frequency_hz, antenna)[:, None, None]
    )
    wavelength_m = speed_of_light / frequency_hz
    if faults.roll_deg:
        cos, sin = math.cos(math.radians(faults.roll_deg)), math.sin(math.radians(faults.roll_deg))
        rotation = np.array([[cos, -sin], [sin, cos]])
        matrices = rotation @ matrices @ rotation.T
    if faults.near_field:
        for side_m in _aperture_m(target):
            w = side_m / np.sqrt(wavelength_m * target.range_m)
            sine, cosine = fresnel(w)
            matrices = matrices * ((cosine - 1j * sine) / w)[:, None, None]
    if faults.ground_m is not None:
        one_way = _multipath_gain(target, faults.ground_m, wavelength_m, antenna)
        matrices = one_way[:, :, None] * matrices * one_way[:, None, :]
    return matrices


def _aperture_m(target: Point) -> tuple[float, ...]:
    """Return the sides of the flat plate that has a corner reflector's radar cross section.

    A plate of the area ``A`` has ``σ = 4πA²/λ²``. The result is empty for any other target.
    """
    if isinstance(target, Dihedral):
        return math.sqrt(2) * target.width_m, target.height_m
    if isinstance(target, Trihedral):
        # The area is √3 times the edge squared with square faces, and 1/√3 times with triangles.
        side_m = target.edge_m * 3 ** (0.25 if target.faces == "square" else -0.25)
        return side_m, side_m
    return ()


def _multipath_gain(
    target: Point, ground_m: float, wavelength_m: NDArray[np.float64], antenna: Antenna
) -> NDArray[np.complex128]:
    """Return ``[frequency, (h, v)]``: the direct plus the reflected ray, over the direct one.

    The gain is for one way. The antenna is ``ground_m`` above the ground, and points at the target.
    """
    antenna = antenna.at_frequency(speed_of_light / float(np.median(wavelength_m)))
    height_m = target.above_ground_m or ground_m
    direct_m = target.range_m
    reflected_m = math.sqrt(direct_m**2 + 4 * ground_m * height_m)
    sin_grazing = min(1.0, (ground_m + height_m) / reflected_m)
    elevation_rad = math.asin(max(-1.0, min(1.0, (height_m - ground_m) / direct_m)))
    beam_gain = math.sqrt(point_gain(antenna, math.asin(sin_grazing) + elevation_rad))
    level = beam_gain * direct_m / reflected_m
    delay = np.exp(-2j * np.pi * (reflected_m - direct_m) / wavelength_m)
    # The reflection coefficients of h and v are (slant - root) / (slant + root).
    root = np.sqrt(_SOIL_PERMITTIVITY - 1 + sin_grazing**2)
    slant = sin_grazing * np.array([1, _SOIL_PERMITTIVITY])
    return np.asarray(1 + level * delay[:, None] * (slant - root) / (slant + root))
