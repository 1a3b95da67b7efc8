"""Sigma-nought of a flat surface under a Gaussian beam, and how well it is known."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import as_floats, as_numbers, require_broadcast, require_finite
from ..errors import CalibrationInputError
from .moments import Real

# Beyond two beamwidths from the axis, the two-way pattern is under -96 dB.
_REACH = 2.0
_RINGS = 4096
_ARC_POINTS = 48
_MOST_STEPS = 1e9  # one array of this many numbers takes 8 GB


class SigmaNought(NamedTuple):
    """In m²/m², with the ends of the confidence interval."""

    value: Real
    low: Real
    high: Real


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
    """``[cell]``: the area in m² that each range cell sees, ``∫ G² |h|² (r_cell/r)ⁿ dA``.

    ``G`` is the one-way power pattern, with ``beamwidth_rad`` at -3 dB. ``response_power`` is
    ``|h|²``, the profile of a unit point at the evenly and finely spaced ``response_offset_m``.
    ``n`` is the ``power_law`` that has been taken out of the profile at each cell's range.
    """
    if not (0 < beamwidth_rad < np.pi and height_m > 0 and 0 <= incidence_rad < np.pi / 2):
        raise CalibrationInputError(
            "the beamwidth must be under 180°, the height positive and the incidence under 90°"
        )
    cells = as_floats(range_m, "range_m")
    offset = as_floats(response_offset_m, "response_offset_m")
    power = as_floats(response_power, "response_power")
    require_finite(offset, "response_offset_m")
    if offset.ndim != 1 or offset.shape != power.shape or len(offset) < 3 or offset[1] <= offset[0]:
        raise CalibrationInputError(
            "the range response needs one power for each of its ascending offsets"
        )
    step, reach = offset[1] - offset[0], np.abs(offset).max()
    steepest = max(incidence_rad - _REACH * beamwidth_rad, 0)
    flattest = min(incidence_rad + _REACH * beamwidth_rad, np.pi / 2 - 1e-9)
    near = max(height_m / np.cos(steepest), cells.min(initial=np.inf) - reach)
    far = min(height_m / np.cos(flattest), cells.max(initial=-np.inf) + reach)
    if near >= far:
        return np.zeros(cells.shape)
    if not (far - near) / step < _MOST_STEPS:
        raise CalibrationInputError(
            f"the footprint spans over {_MOST_STEPS:.0e} steps of response_offset_m: "
            "check that the offsets are in metres"
        )

    # The area inside each range, so that a footprint thinner than one step is not stepped over.
    edges = np.geomspace(near, far, _RINGS + 1)
    rings = (edges[1:] + edges[:-1]) / 2
    gain = _around_ring(np.arccos(height_m / rings), incidence_rad, beamwidth_rad)
    inside = np.append(0, np.cumsum(gain * rings ** (1 - power_law) * np.diff(edges)))
    grid = near + step * np.arange(int((far - near) / step) + 2)
    slices = np.diff(np.interp(np.append(grid, grid[-1] + step) - step / 2, edges, inside))
    seen = np.convolve(slices, power)
    seen_at = near + offset[0] + step * np.arange(len(seen))
    return np.asarray(np.interp(cells, seen_at, seen, left=0, right=0) * np.abs(cells) ** power_law)


def _around_ring(from_nadir_rad: Real, incidence_rad: float, beamwidth_rad: float) -> Real:
    """The two-way pattern, integrated in azimuth around rings centred under the antenna."""
    along = np.cos(from_nadir_rad) * np.cos(incidence_rad)
    across = np.maximum(np.sin(from_nadir_rad) * np.sin(incidence_rad), 1e-12)
    rim = np.cos(min(_REACH * beamwidth_rad, np.pi))
    half_arc = np.arccos(np.clip((rim - along) / across, -1, 1))
    azimuth = (np.arange(_ARC_POINTS)[:, None] + 0.5) / _ARC_POINTS * half_arc
    off_axis = np.arccos(np.clip(along + across * np.cos(azimuth), -1, 1))
    two_way = np.exp(-8 * np.log(2) * (off_axis / beamwidth_rad) ** 2)
    return np.asarray(2 * half_arc * two_way.mean(axis=0))


def independent_looks(mean_power: ArrayLike, correlation: ArrayLike) -> float:
    """How many independent looks a sum of neighbouring powers is worth.

    ``mean_power[sample]`` is what each is expected to hold, and ``correlation[lag]`` that of the
    fields from a lag of 0 on; it is taken as zero past its end.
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
    """From a mean ``|S|²``, its illumination integral, and the independent looks in that mean.

    The interval covers fading alone, which makes the mean a gamma variable; not the calibration.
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
