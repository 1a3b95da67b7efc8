"""A Gaussian beam, and the power that it draws from distributed targets."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ..core.description import Antenna
from ..core.errors import InputError
from .scene import NEAREST_M, Distributed, Surface, Volume

Floats = NDArray[np.float64]

_REACH = 2.0  # beamwidths off the axis, where the two-way power is 96 dB down


def _sharpness(antenna: Antenna) -> float:
    """``a`` in the two-way power pattern ``exp(-a ψ²)``."""
    return 8 * math.log(2) / antenna.beamwidth_rad**2


def point_gain(antenna: Antenna, off_axis_rad: float) -> float:
    """The two-way gain in amplitude."""
    return math.exp(-_sharpness(antenna) * off_axis_rad**2 / 2)


def sector_gain(antenna: Antenna, sector_deg: tuple[float, float], azimuth_rad: float) -> float:
    """The amplitude that is left when only the sector of the beam is filled."""
    root = math.sqrt(_sharpness(antenna))
    low, high = (math.erf(root * (math.radians(edge) - azimuth_rad)) for edge in sector_deg)
    return math.sqrt((high - low) / 2)


def bin_power(target: Distributed, antenna: Antenna, edges_m: Floats, law: int) -> Floats:
    """The mean ``|S_hh|² / r^(2·law)`` between successive ranges."""
    if isinstance(target, Surface):
        return _surface(target, antenna, edges_m, law)
    # A thin shell that fills the beam has the area r² times this.
    solid_angle = math.pi / _sharpness(antenna)

    def slab(start_m: float, stop_m: float, per_metre: float) -> Floats:
        reached = np.clip(edges_m, max(start_m, NEAREST_M), max(stop_m, NEAREST_M))
        integral = reached ** (3 - 2 * law) / (3 - 2 * law)
        return np.diff(integral) * (per_metre * solid_angle / (4 * math.pi))

    if isinstance(target, Volume):
        return slab(target.start_m, target.stop_m, 10 ** (target.eta_db / 10))
    power = np.zeros(len(edges_m) - 1)
    for row in range(target.rows):
        front_m = target.range_m + row * target.spacing_m - target.depth_m / 2
        level = 10 ** ((target.sigma0_db - row * target.loss_per_row_db) / 10)
        power += slab(front_m, front_m + target.depth_m, level / target.depth_m)
    return power


def _surface(target: Surface, antenna: Antenna, edges_m: Floats, law: int) -> Floats:
    height_m = antenna.height_m if target.height_m is None else target.height_m
    incidence_deg = antenna.incidence_deg if target.incidence_deg is None else target.incidence_deg
    if height_m is None or incidence_deg is None:
        raise InputError(
            "a surface needs height_m and incidence_deg: this radar has none of its own"
        )
    if incidence_deg >= 90:
        return np.zeros(len(edges_m) - 1)
    axis, reach = math.radians(incidence_deg), _REACH * antenna.beamwidth_rad
    farthest = math.acos(min(1.0, height_m / edges_m[-1]))
    if farthest <= max(0.0, axis - reach):
        return np.zeros(len(edges_m) - 1)
    # Rings of equal incidence are rings of equal range, so integrate round each, then outwards.
    bounds = np.linspace(max(0.0, axis - reach), min(axis + reach, farthest), 2049)
    theta = (bounds[1:] + bounds[:-1])[:, None] / 2
    sines = np.sin(theta) * math.sin(axis)
    half_turn = 2 * np.arcsin(np.minimum(1, math.sin(reach / 2) / np.sqrt(sines + 1e-30)))
    phi = half_turn * (np.arange(24) + 0.5) / 24
    haversine = np.sin((theta - axis) / 2) ** 2 + sines * np.sin(phi / 2) ** 2
    pattern = np.exp(-_sharpness(antenna) * (2 * np.arcsin(np.sqrt(haversine))) ** 2)
    range_m = height_m / np.cos(theta)
    ring = 2 * half_turn * np.tan(theta) * range_m ** (2 - 2 * law) * (bounds[1] - bounds[0])
    ring *= np.cos(theta) ** target.cosine_power
    total = np.concatenate([[0.0], np.cumsum(ring[:, 0] * pattern.mean(axis=1))])
    reached = np.interp(edges_m, height_m / np.cos(bounds), total)
    return np.asarray(np.diff(reached) * 10 ** (target.sigma0_db / 10) / (4 * math.pi))
