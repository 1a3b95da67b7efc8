"""What the way to a point target does to its matrix, besides the delay and the range law."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray
from scipy.constants import speed_of_light
from scipy.special import fresnel

from ..core.description import Antenna
from .beam import point_gain
from .faults import Faults
from .scene import Dihedral, Point, Trihedral

_SOIL_PERMITTIVITY = 5 - 0.5j


def as_seen(
    target: Point, frequency_hz: NDArray[np.float64], antenna: Antenna, faults: Faults
) -> NDArray[np.complex128]:
    """``[frequency, receive, transmit]``, for the place at which the target starts."""
    matrices, wavelength_m = target.matrices(frequency_hz), speed_of_light / frequency_hz
    if faults.roll_deg:
        cos, sin = math.cos(math.radians(faults.roll_deg)), math.sin(math.radians(faults.roll_deg))
        turn = np.array([[cos, -sin], [sin, cos]])
        matrices = turn @ matrices @ turn.T
    if faults.near_field:
        for side_m in _aperture_m(target):
            reach = side_m / np.sqrt(wavelength_m * target.range_m)
            sine, cosine = fresnel(reach)
            matrices = matrices * ((cosine - 1j * sine) / reach)[:, None, None]
    if faults.ground_m is not None:
        way = _with_bounce(target, faults.ground_m, wavelength_m, antenna)
        matrices = way[:, :, None] * matrices * way[:, None, :]
    return matrices


def _aperture_m(target: Point) -> tuple[float, ...]:
    """The sides of the flat plate that returns as much as a corner reflector does."""
    if isinstance(target, Dihedral):
        return math.sqrt(2) * target.width_m, target.height_m
    if isinstance(target, Trihedral):
        return (target.edge_m * 3 ** (0.25 if target.faces == "square" else -0.25),) * 2
    return ()


def _with_bounce(
    target: Point, ground_m: float, wavelength_m: NDArray[np.float64], antenna: Antenna
) -> NDArray[np.complex128]:
    """``[frequency, (h, v)]``: the direct and the reflected ray, over the direct one alone."""
    height_m, direct_m = target.above_ground_m or ground_m, target.range_m
    longer_m = math.sqrt(direct_m**2 + 4 * ground_m * height_m)
    sine = min(1.0, (ground_m + height_m) / longer_m)
    climb = math.asin(max(-1.0, min(1.0, (height_m - ground_m) / direct_m)))
    root = np.sqrt(_SOIL_PERMITTIVITY - 1 + sine**2)
    slant = sine * np.array([1, _SOIL_PERMITTIVITY])
    level = math.sqrt(point_gain(antenna, math.asin(sine) + climb)) * direct_m / longer_m
    late = np.exp(-2j * np.pi * (longer_m - direct_m) / wavelength_m)
    return np.asarray(1 + level * late[:, None] * (slant - root) / (slant + root))
