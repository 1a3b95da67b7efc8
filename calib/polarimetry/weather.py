"""Reflectivities of a volume that fills the beam."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import as_floats, require_broadcast
from ..errors import CalibrationInputError
from .moments import Real, powers

_LIGHT_M_S = 299_792_458.0
_MM6_PER_M6 = 1e18


def reflectivity(
    power_m2: ArrayLike,
    range_m: ArrayLike,
    *,
    frequency_hz: float,
    beamwidth_rad: float,
    depth_m: float,
    dielectric_factor: float = 0.93,
) -> Real:
    """The reflectivity factor in mm⁶/m³ (Zh, from ``⟨|S_hh|²⟩``), under a Gaussian beam.

    ``depth_m`` is the integral of the range response's power. ``dielectric_factor`` is ``|K|²``;
    the default is water's. NaN at ranges that are not positive.
    """
    if min(frequency_hz, beamwidth_rad, depth_m, dielectric_factor) <= 0:
        raise CalibrationInputError(
            "frequency, beamwidth, depth and dielectric factor must be positive"
        )
    power, distance = as_floats(power_m2, "power_m2"), as_floats(range_m, "range_m")
    require_broadcast(power_m2=power.shape, range_m=distance.shape)
    width_m = np.where(distance > 0, distance, np.nan) * beamwidth_rad
    volume_m3 = np.pi * width_m**2 / (8 * np.log(2)) * depth_m
    per_volume = 4 * np.pi * power / volume_m3
    rayleigh = np.pi**5 * dielectric_factor / np.divide(_LIGHT_M_S, frequency_hz) ** 4
    return np.asarray(_MM6_PER_M6 * per_volume / rayleigh)


def differential_reflectivity(covariance: ArrayLike) -> Real:
    """Zdr as a ratio: ``⟨|S_hh|²⟩ / ⟨|S_vv|²⟩``."""
    power = powers(covariance)
    with np.errstate(invalid="ignore", divide="ignore"):
        return power[..., 0, 0] / power[..., 1, 1]


def linear_depolarization_ratio(covariance: ArrayLike) -> Real:
    """Ldr as a ratio: ``⟨|S_hv|²⟩ / ⟨|S_hh|²⟩``, with ``S_vh`` where only that was measured."""
    power = powers(covariance)
    cross = np.where(np.isnan(power[..., 0, 1]), power[..., 1, 0], power[..., 0, 1])
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(cross / power[..., 0, 0])
