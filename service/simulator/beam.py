"""The simulator's Gaussian antenna beam, and the power that it draws from distributed targets.

At the angle ``ψ`` off the axis, the two-way power pattern is ``exp(−aψ²)``. Here
``a = 8·ln 2 / β²``, where ``β`` is the one-way beamwidth at −3 dB. A target with the radar cross
section ``σ`` has ``|S|² = σ/4π``. ``echoes.py`` takes the gains of point targets from here, and the
mean power that it should give to the random scatterers in each range bin.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ...calib.polarimetry.antenna import LEAST_COS_4PSI, basis_turn
from ..core.angles import nearest_turn_deg
from ..core.antenna import Antenna
from ..core.errors import InputError
from .scene import NEAREST_M, Distributed, Surface, Volume

Floats = NDArray[np.float64]

# A surface is integrated to so many beamwidths off the axis, where the two-way power is 96 dB down.
_REACH_BEAMWIDTHS = 2.0
# The integral uses so many rings, and so many points in half of each ring. These are chosen values,
# which trade the accuracy of the integral against the time that it takes to set a scene.
_RINGS = 2048
_POINTS_PER_HALF_RING = 24
# This only prevents a division by zero when the beam points straight down.
_TINY = 1e-30


def _sharpness(antenna: Antenna) -> float:
    """Return ``a`` in the two-way power pattern ``exp(−aψ²)``."""
    return 8 * math.log(2) / antenna.beamwidth_rad**2


def point_gain(antenna: Antenna, off_axis_rad: float) -> float:
    """Return the two-way gain in amplitude, relative to that on the axis."""
    return math.exp(-_sharpness(antenna) * off_axis_rad**2 / 2)


def sector_gain(antenna: Antenna, sector_deg: tuple[float, float], azimuth_rad: float) -> float:
    """Return the share of the amplitude that is left if a target fills only ``sector_deg``.

    The beam points at ``azimuth_rad``.
    """
    root = math.sqrt(_sharpness(antenna))
    azimuth_rad = math.radians(nearest_turn_deg(math.degrees(azimuth_rad), sum(sector_deg) / 2))
    low, high = (math.erf(root * (math.radians(edge) - azimuth_rad)) for edge in sector_deg)
    return math.sqrt((high - low) / 2)


def bin_power(
    target: Distributed, antenna: Antenna, edges_m: Floats, range_exponent: int
) -> Floats:
    """Return the mean ``|S_hh|² / r^(2·range_exponent)`` between each two ranges of ``edges_m``."""
    if isinstance(target, Surface):
        return _surface_power(target, antenna, edges_m, range_exponent)
    # This is the integral of the pattern. A thin shell that fills the beam has r² times this area.
    solid_angle = math.pi / _sharpness(antenna)

    def slab(start_m: float, stop_m: float, per_metre: float) -> Floats:
        """Return the power from a layer with the cross section ``per_metre``, in m² per m³."""
        reached = np.clip(edges_m, max(start_m, NEAREST_M), max(stop_m, NEAREST_M))
        integral = reached ** (3 - 2 * range_exponent) / (3 - 2 * range_exponent)
        return np.diff(integral) * (per_metre * solid_angle / (4 * math.pi))

    if isinstance(target, Volume):
        return slab(target.start_m, target.stop_m, 10 ** (target.eta_db / 10))
    power = np.zeros(len(edges_m) - 1)
    for row in range(target.rows):
        front_m = target.range_m + row * target.spacing_m - target.depth_m / 2
        level = 10 ** ((target.sigma0_db - row * target.loss_per_row_db) / 10)
        power += slab(front_m, front_m + target.depth_m, level / target.depth_m)
    return power


def mixing_as_seen(target: Distributed, antenna: Antenna) -> NDArray[np.complex128]:
    """Return the target's ``mixing`` in the antenna's basis.

    Off the plane of incidence a surface's h and v are turned against the antenna's. Near nadir a
    surface has no h and v of its own, and its levels are taken to be those in the antenna's.
    """
    if not isinstance(target, Surface):
        return target.mixing()
    incidence_deg = antenna.incidence_deg if target.incidence_deg is None else target.incidence_deg
    turn = basis_turn(antenna.beamwidth_rad, math.radians(incidence_deg or 0))
    if turn.cos_4psi <= LEAST_COS_4PSI:
        return target.mixing()
    seen = (turn.operator @ target.relative_covariance().ravel()).reshape(4, 4)
    # The turn keeps hv apart from hh and vv, so the mixing keeps its form.
    hh, hv = np.sqrt(seen.diagonal().real[:2].clip(0))
    along = seen[3, 0] / hh
    across = math.sqrt(max(seen[3, 3].real - abs(along) ** 2, 0))
    return np.array([[hh, 0, 0], [0, 0, hv], [0, 0, hv], [along, across, 0]], np.complex128)


def _surface_power(
    target: Surface, antenna: Antenna, edges_m: Floats, range_exponent: int
) -> Floats:
    """Return :func:`bin_power` for level ground, by numerical integration over the beam."""
    incidence_deg = antenna.incidence_deg if target.incidence_deg is None else target.incidence_deg
    height_m = target.height_m or antenna.height_at(incidence_deg or 0)
    if height_m is None or incidence_deg is None:
        raise InputError(
            "a surface needs height_m and incidence_deg: this radar has none of its own"
        )
    if incidence_deg >= 90:
        return np.zeros(len(edges_m) - 1)
    axis = math.radians(incidence_deg)
    reach = _REACH_BEAMWIDTHS * antenna.beamwidth_rad
    nearest = max(0.0, axis - reach)
    farthest = math.acos(min(1.0, height_m / edges_m[-1]))  # the incidence at the last range
    if farthest <= nearest:
        return np.zeros(len(edges_m) - 1)
    # The ground at one incidence θ is a ring at one range. The pattern is averaged round each ring,
    # over the azimuths φ that may lie within reach of the axis, and the rings are then summed.
    bounds = np.linspace(nearest, min(axis + reach, farthest), _RINGS + 1)
    theta = (bounds[1:] + bounds[:-1])[:, None] / 2
    sines = np.sin(theta) * math.sin(axis)
    max_phi = 2 * np.arcsin(np.minimum(1, math.sin(reach / 2) / np.sqrt(sines + _TINY)))
    phi = max_phi * (np.arange(_POINTS_PER_HALF_RING) + 0.5) / _POINTS_PER_HALF_RING
    # The haversine formula gives the angle between each point and the axis.
    haversine = np.sin((theta - axis) / 2) ** 2 + sines * np.sin(phi / 2) ** 2
    pattern = np.exp(-_sharpness(antenna) * (2 * np.arcsin(np.sqrt(haversine))) ** 2)
    range_m = height_m / np.cos(theta)
    # An element of the ground has the area r²·tan θ·dθ·dφ.
    ring = (
        2 * max_phi * np.tan(theta) * range_m ** (2 - 2 * range_exponent) * (bounds[1] - bounds[0])
    )
    ring *= np.cos(theta) ** target.cosine_power
    total = np.concatenate([[0.0], np.cumsum(ring[:, 0] * pattern.mean(axis=1))])
    reached = np.interp(edges_m, height_m / np.cos(bounds), total)
    return np.asarray(np.diff(reached) * 10 ** (target.sigma0_db / 10) / (4 * math.pi))
