"""Weighted sums of power over zones, which are runs of neighbouring range cells.

The noise floor and the test for RFI both start from these sums, ``Σ weight[cell]·|x[cell]|²``. Zone
``z`` holds the cells from ``edges[z]`` up to ``edges[z + 1]``. The kernels see a profile's complex
values as pairs of floats, so its last axis is ``2 * cell`` long.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from .jit import inline, kernel, subroutine
from .simd import FLOATS, Vector, load, spread, total

Floats = NDArray[np.float32]


def zone_weights(weight: NDArray[np.float64], edges: NDArray[np.int64]) -> Floats:
    """Lay ``weight[cell]`` out as ``[zone, float]``, for :func:`sum_zones`.

    Each row starts at its zone's first cell, and is padded with zeros to whole vectors.
    """
    row_length = math.ceil(2 * np.diff(edges).max() / FLOATS) * FLOATS
    places = 2 * edges[:-1, None] + np.arange(row_length)
    inside = places < 2 * edges[1:, None]
    cells = np.where(inside, places // 2, 0)
    return np.asarray(weight[cells] * inside, np.float32)


@inline
def _add_power(sums: Vector, row: Floats, at: int, weight: Vector) -> Vector:
    values = load(row, at, weight)
    return sums + values * values * weight


@subroutine
def sum_zones(profile: Floats, weights: Floats, edges: NDArray[np.int64], out: Floats) -> None:
    """Fill ``out[element, zone]`` with the weighted power of ``profile[element, 2 * cell]``."""
    zero, last = spread(np.float32(0), FLOATS), len(profile) - 1
    # Four elements share each load of the weights. If fewer are left, the last one is repeated.
    for e in range(0, len(profile), 4):
        rows = e, min(e + 1, last), min(e + 2, last), min(e + 3, last)
        one, two = profile[rows[0]], profile[rows[1]]
        three, four = profile[rows[2]], profile[rows[3]]
        for zone in range(len(weights)):
            a = b = c = d = zero
            for k in range(0, weights.shape[1], FLOATS):
                weight, at = load(weights[zone], k, zero), 2 * edges[zone] + k
                a, b = _add_power(a, one, at, weight), _add_power(b, two, at, weight)
                c, d = _add_power(c, three, at, weight), _add_power(d, four, at, weight)
            out[rows[0], zone], out[rows[1], zone] = total(a), total(b)
            out[rows[2], zone], out[rows[3], zone] = total(c), total(d)


@kernel
def zone_powers(profiles: Floats, weights: Floats, edges: NDArray[np.int64]) -> Floats:
    """Return ``[look, element, zone]``: :func:`sum_zones` of each of ``profiles[look]``."""
    power = np.empty((len(profiles), profiles.shape[1], len(edges) - 1), np.float32)
    for look in range(len(profiles)):
        sum_zones(profiles[look], weights, edges, power[look])
    return power
