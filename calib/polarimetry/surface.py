"""The backscattering coefficient σ⁰ of a flat surface under a Gaussian beam, and its interval.

A point-target calibration gives each range cell's mean ``|S|²``, in m². Then::

    σ⁰ = 4π ⟨|S|²⟩ / A

where :func:`illumination_integral` gives the area ``A`` that the cell sees. Fading leaves σ⁰
uncertain by an amount that depends on :func:`independent_looks`. The product ``sigma0`` builds on
these functions.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import Real, as_floats, as_numbers, require_broadcast, require_finite
from ..errors import CalibrationInputError

# The beam is integrated out to this many beamwidths, where the two-way pattern is under -96 dB.
_REACH = 2.0
# The footprint is summed over this many rings, with this many points on half of each ring's arc.
# Both are chosen, and trade accuracy against time.
_RINGS = 4096
_ARC_POINTS = 48
_MOST_STEPS = 1e9  # one array of this many numbers takes 8 GB
_FEWEST_OFFSETS = 3  # a peak and a point on each side of it
# Two guards against dividing by zero: at the horizon, and for a beam or a ring at nadir.
_BELOW_HORIZON_RAD = np.pi / 2 - 1e-9
_LEAST_SINE_PRODUCT = 1e-12


class SigmaNought(NamedTuple):
    """A backscattering coefficient with its confidence interval, all as plain ratios (m²/m²)."""

    value: Real
    """The estimate of σ⁰."""
    low: Real
    """The lower end of the interval."""
    high: Real
    """The upper end of the interval."""


def illumination_integral(
    range_m: ArrayLike,
    response_offset_m: ArrayLike,
    response_power: ArrayLike,
    *,
    beamwidth_rad: float,
    height_m: float,
    incidence_rad: float,
    power_law: float = 4,
) -> Real:
    """Compute the area of flat ground that each range cell sees.

    The area is ``∫ G² |h|² (r_cell/r)ⁿ dA`` over the ground. ``G = exp(−4 ln 2 (ψ/β)²)`` is the
    one-way power pattern at the angle ψ from the axis, and ``|h|²`` is the range response.

    Parameters
    ----------
    range_m
        The range of each cell.
    response_offset_m
        Evenly and finely spaced ascending offsets in range, at which the response is given.
    response_power
        ``|h|²``: the power profile of a unit point target, at those offsets from it.
    beamwidth_rad
        The one-way beamwidth β at -3 dB.
    height_m
        The antenna's height above the surface.
    incidence_rad
        The angle of the beam's axis from the vertical.
    power_law
        The exponent ``n`` of the range law that has been taken out of each cell's power.

    Returns
    -------
    ndarray
        The area of each cell in m². It is zero for a cell outside the footprint.

    Raises
    ------
    CalibrationInputError
        If the geometry is impossible, or the response is not one power for each offset.
    """
    if not (0 < beamwidth_rad < np.pi and height_m > 0 and 0 <= incidence_rad < np.pi / 2):
        raise CalibrationInputError(
            "the beamwidth must be under 180°, the height positive and the incidence under 90°"
        )
    cells = as_floats(range_m, "range_m")
    offset = as_floats(response_offset_m, "response_offset_m")
    power = as_floats(response_power, "response_power")
    require_finite(offset, "response_offset_m")
    is_profile = offset.ndim == 1 and offset.shape == power.shape and len(offset) >= _FEWEST_OFFSETS
    if not is_profile or offset[1] <= offset[0]:
        raise CalibrationInputError(
            "the range response needs one power for each of its ascending offsets"
        )
    step, reach = offset[1] - offset[0], np.abs(offset).max()
    steepest = max(incidence_rad - _REACH * beamwidth_rad, 0)
    flattest = min(incidence_rad + _REACH * beamwidth_rad, _BELOW_HORIZON_RAD)
    near = max(height_m / np.cos(steepest), cells.min(initial=np.inf) - reach)
    far = min(height_m / np.cos(flattest), cells.max(initial=-np.inf) + reach)
    if near >= far:
        return np.zeros(cells.shape)
    if not (far - near) / step < _MOST_STEPS:
        raise CalibrationInputError(
            f"the footprint spans over {_MOST_STEPS:.0e} steps of response_offset_m: "
            "check that the offsets are in metres"
        )

    # On flat ground, dA = r·dr·d(azimuth). The weighted area inside each range is summed first, so
    # that a footprint thinner than one step of the response is not stepped over.
    edges = np.geomspace(near, far, _RINGS + 1)
    rings = (edges[1:] + edges[:-1]) / 2
    gain = gain_around_ring(np.arccos(height_m / rings), incidence_rad, beamwidth_rad)
    inside = np.append(0, np.cumsum(gain * rings ** (1 - power_law) * np.diff(edges)))
    # That area is cut into slices of one step, and convolved with the range response.
    grid = near + step * np.arange(int((far - near) / step) + 2)
    slices = np.diff(np.interp(np.append(grid, grid[-1] + step) - step / 2, edges, inside))
    area = np.convolve(slices, power)
    area_range_m = near + offset[0] + step * np.arange(len(area))
    return np.asarray(
        np.interp(cells, area_range_m, area, left=0, right=0) * np.abs(cells) ** power_law
    )


def gain_around_ring(from_nadir_rad: Real, incidence_rad: float, beamwidth_rad: float) -> Real:
    """Return the two-way pattern, integrated in azimuth around rings centred under the antenna."""
    # By the spherical law of cosines, cos(off axis) = along + across·cos(azimuth).
    along = np.cos(from_nadir_rad) * np.cos(incidence_rad)
    across = np.maximum(np.sin(from_nadir_rad) * np.sin(incidence_rad), _LEAST_SINE_PRODUCT)
    rim = np.cos(min(_REACH * beamwidth_rad, np.pi))
    half_arc = np.arccos(np.clip((rim - along) / across, -1, 1))
    azimuth = (np.arange(_ARC_POINTS)[:, None] + 0.5) / _ARC_POINTS * half_arc
    off_axis = np.arccos(np.clip(along + across * np.cos(azimuth), -1, 1))
    two_way = np.exp(-8 * np.log(2) * (off_axis / beamwidth_rad) ** 2)
    return np.asarray(2 * half_arc * two_way.mean(axis=0))


def independent_looks(mean_power: ArrayLike, correlation: ArrayLike) -> float:
    """Compute the equivalent number of independent looks in a sum of correlated powers.

    For Gaussian fields with mean powers ``w`` and a correlation ρ between neighbours::

        N = (Σᵢ wᵢ)² / Σᵢ Σⱼ wᵢ wⱼ |ρ(i − j)|²

    Parameters
    ----------
    mean_power
        The expected power of each term of the sum, such as each range cell's.
    correlation
        The fields' correlation at a lag of 0, 1, 2 and so on. It is taken as zero past its end.

    Returns
    -------
    float
        The number of looks, or NaN if there is no power.

    Raises
    ------
    CalibrationInputError
        If an argument is not a list of numbers.
    """
    weights, by_lag = as_floats(mean_power, "mean_power"), as_numbers(correlation, "correlation")
    if not (weights.ndim == by_lag.ndim == 1 and weights.size and by_lag.size):
        raise CalibrationInputError("mean_power and correlation must each be a list of numbers")
    squared = np.abs(by_lag)[: len(weights)] ** 2
    pairs = [weights[lag:] @ weights[: len(weights) - lag] for lag in range(len(squared))]
    variance = 2 * squared @ pairs - squared[0] * pairs[0]
    return float(weights.sum() ** 2 / variance) if variance > 0 else float("nan")


def sigma_nought(
    power_m2: ArrayLike, area_m2: ArrayLike, looks: ArrayLike, confidence: float = 0.95
) -> SigmaNought:
    """Compute σ⁰ from a mean power, with the confidence interval that fading leaves.

    The mean of ``N`` looks at a Gaussian target is a gamma variable of shape ``N``, whose quantiles
    give the interval. The interval does not include the calibration's uncertainty.

    Parameters
    ----------
    power_m2
        The calibrated mean ``|S|²``.
    area_m2
        The area that it came from, as :func:`illumination_integral` gives it.
    looks
        The number of independent looks in the mean.
    confidence
        The probability that the interval holds the true σ⁰.

    Returns
    -------
    SigmaNought
        ``4π·power_m2/area_m2`` and the ends of its interval, as plain ratios.

    Raises
    ------
    CalibrationInputError
        If the area or the looks are not positive, or the confidence is not between 0 and 1.

    Examples
    --------
    A hundred looks leave an interval of a little under 1 dB to each side.

    >>> import numpy as np
    >>> from sinclair.calib.polarimetry import sigma_nought
    >>> (10 * np.log10(sigma_nought(power_m2=0.004, area_m2=0.5, looks=100))).round(1)
    array([-10. , -10.8,  -9.1])
    """
    if not 0 < confidence < 1:
        raise CalibrationInputError(f"confidence must lie between 0 and 1, not {confidence}")
    power = as_floats(power_m2, "power_m2")
    count, area = as_floats(looks, "looks"), as_floats(area_m2, "area_m2")
    require_broadcast(power_m2=power.shape, area_m2=area.shape, looks=count.shape)
    if np.any(count <= 0) or np.any(area <= 0):
        raise CalibrationInputError("the area and the number of looks must be positive")
    value = 4 * np.pi * power / area
    tail = (1 - confidence) / 2
    from scipy.special import gammaincinv  # slow to import

    low, high = (value * count / gammaincinv(count, share) for share in (1 - tail, tail))
    return SigmaNought(value, low, high)
