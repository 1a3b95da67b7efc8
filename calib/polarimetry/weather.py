"""The weather radar quantities Z, Zdr and Ldr, for a volume of scatterers that fills the beam.

The functions take calibrated mean powers, and return plain ratios or mm⁶/m³, never dB. The product
``weather`` builds on them. They assume Rayleigh scattering and no attenuation along the path.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import LIGHT_M_S, Real, as_floats, require_broadcast
from ..errors import CalibrationInputError
from .moments import powers

_MM6_PER_M6 = 1e18  # the reflectivity factor is quoted in mm⁶/m³, and 1 m is 1e3 mm


def reflectivity(
    power_m2: ArrayLike,
    range_m: ArrayLike,
    *,
    frequency_hz: float,
    beamwidth_rad: float,
    depth_m: float,
    dielectric_factor: float = 0.93,
) -> Real:
    """Compute the reflectivity factor Z, under a Gaussian beam.

    For a range ``r``, a beamwidth θ, a depth ``d`` and a wavelength λ::

        V = π (r θ)² d / (8 ln 2)        η = 4π ⟨|S|²⟩ / V        Z = η λ⁴ / (π⁵ |K|²)

    Parameters
    ----------
    power_m2
        The calibrated ``⟨|S|²⟩`` of each cell. That of hh gives Zh.
    range_m
        The range of each cell.
    frequency_hz
        The radio frequency.
    beamwidth_rad
        The one-way beamwidth at -3 dB.
    depth_m
        The depth of a cell, which is the integral of the range response's power.
    dielectric_factor
        ``|K|²``. The default is the usual value for water.

    Returns
    -------
    ndarray
        Z in mm⁶/m³. It is NaN at a range that is not positive.

    Raises
    ------
    CalibrationInputError
        If a keyword argument is not positive, or the shapes do not broadcast together.

    References
    ----------
    J. R. Probert-Jones, "The radar equation in meteorology", Quart. J. Roy. Meteor. Soc. 88,
    485-495, 1962.

    Examples
    --------
    >>> import numpy as np
    >>> from sinclair.calib.polarimetry import reflectivity
    >>> z = reflectivity(1e-6, 1000, frequency_hz=3.3e9, beamwidth_rad=np.radians(2), depth_m=15)
    >>> print(f"{10 * np.log10(z):.1f} dBZ")
    24.6 dBZ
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
    rayleigh = np.pi**5 * dielectric_factor / np.divide(LIGHT_M_S, frequency_hz) ** 4
    return np.asarray(_MM6_PER_M6 * per_volume / rayleigh)


def differential_reflectivity(covariance: ArrayLike) -> Real:
    """Compute the differential reflectivity Zdr.

    Parameters
    ----------
    covariance
        The covariance ``[..., 4, 4]`` of ``vec S``.

    Returns
    -------
    ndarray
        The plain ratio ``⟨|S_hh|²⟩ / ⟨|S_vv|²⟩``.
    """
    power = powers(covariance)
    with np.errstate(invalid="ignore", divide="ignore"):
        return power[..., 0, 0] / power[..., 1, 1]


def linear_depolarization_ratio(covariance: ArrayLike) -> Real:
    """Compute the linear depolarization ratio Ldr.

    Parameters
    ----------
    covariance
        The covariance ``[..., 4, 4]`` of ``vec S``. If hv was not measured, vh stands in for it.

    Returns
    -------
    ndarray
        The plain ratio ``⟨|S_hv|²⟩ / ⟨|S_hh|²⟩``.
    """
    power = powers(covariance)
    cross = np.where(np.isnan(power[..., 0, 1]), power[..., 1, 0], power[..., 0, 1])
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(cross / power[..., 0, 0])
