"""Compares angles across north, where 359° and 1° are two degrees apart.

A rotator's readings and commands, the pointings that come with frames, the products and the
archive's queries all compare their angles here. The functions take numbers or arrays, in degrees.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

TURN_DEG = 360.0  # A whole turn has this many degrees.
ROUNDING_DEG = 1e-4
"""Angles this close are equal. The archive's float32 radians can be off by about 1e-5°."""
_HALF_DEGREE = 0.5  # Rounding to a whole degree changes an angle by at most this.


def difference_deg(angle_deg: ArrayLike, other_deg: ArrayLike) -> NDArray[Any]:
    """Return the first angle less the second, the shorter way round, from -180° to 180°."""
    return np.asarray(nearest_turn_deg(angle_deg, other_deg) - np.asarray(other_deg))


def nearest_turn_deg(angle_deg: ArrayLike, near_deg: ArrayLike) -> NDArray[Any]:
    """Return the same direction, plus the whole turns that bring it nearest to ``near_deg``.

    For example, 350° near 0° is -10°. An angle that needs no turn is returned exactly.
    """
    turns = np.rint(np.subtract(near_deg, angle_deg) / TURN_DEG)
    return np.add(angle_deg, TURN_DEG * turns)


def is_at(
    measured_deg: ArrayLike, wanted_deg: ArrayLike, tolerance_deg: float
) -> NDArray[np.bool_]:
    """Return whether a measured angle counts as the wanted one. NaN never does.

    Many rotators work in whole degrees. So a whole degree also counts as any angle that rounds to
    it, however small the tolerance is.
    """
    is_whole = np.abs(np.subtract(measured_deg, np.rint(measured_deg))) < ROUNDING_DEG
    allowed_deg = np.where(is_whole, max(tolerance_deg, _HALF_DEGREE), tolerance_deg)
    return np.asarray(
        np.abs(difference_deg(measured_deg, wanted_deg)) <= allowed_deg + ROUNDING_DEG
    )


def nearest_index(grid_deg: NDArray[np.float64], angles_deg: ArrayLike) -> NDArray[np.intp]:
    """Return the index of the grid's nearest direction for each angle.

    A grid may hold one direction twice, as one from -180° to 180° does. The entry that is on the
    angle's own turn is then chosen.
    """
    angles = np.expand_dims(angles_deg, -1)
    other_turn = np.abs(angles - grid_deg) > TURN_DEG / 2
    distance_deg = np.abs(difference_deg(angles, grid_deg)) + ROUNDING_DEG * other_turn
    return np.asarray(distance_deg.argmin(axis=-1))
