"""The pointings that a positioner steps through. Recordings keep them, for the products."""

from __future__ import annotations

import math
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from .errors import InputError
from .schema import Schema

MOST_POINTINGS = 4096

Angle = Annotated[float, Field(ge=-720, le=720)]


class Steps(Schema):
    """Evenly spaced angles."""

    first: Angle
    last: Angle
    step: float = Field(ge=1e-3)


Angles = Annotated[tuple[Angle, ...], Field(min_length=1, max_length=MOST_POINTINGS)] | Steps


def _listed(angles: Angles) -> NDArray[np.float64]:
    if isinstance(angles, tuple):
        return np.array(angles, np.float64)
    span = angles.last - angles.first
    count = int(abs(span) / angles.step + 1e-9) + 1
    return np.round(angles.first + math.copysign(angles.step, span) * np.arange(count), 9)


class Programme(Schema):
    """Each azimuth at each elevation, azimuth fastest. Elevation is up from the horizon."""

    azimuth_deg: Angles = (0.0,)
    elevation_deg: Angles | None = Field(None, description="Default: the horizon.")
    incidence_deg: Angles | None = Field(None, description="From straight down: 90° + elevation.")
    frames: int = Field(32, ge=1, le=100_000, description="At each pointing.")
    tolerance_deg: float = Field(0.2, ge=1e-3, le=20, description="How near counts as there.")
    every_s: float | None = Field(
        None, ge=0, le=1e8, description="Runs start at multiples of it, by UTC. Unset: one run."
    )

    @property
    def azimuths_deg(self) -> NDArray[np.float64]:
        return _listed(self.azimuth_deg)

    @property
    def elevations_deg(self) -> NDArray[np.float64]:
        if self.incidence_deg is not None:
            return _listed(self.incidence_deg) - 90
        return _listed(self.elevation_deg or (0.0,))

    @property
    def pointings_deg(self) -> list[tuple[float, float]]:
        """``(azimuth, elevation)``, in the order in which they are visited."""
        azimuths = self.azimuths_deg.tolist()
        return [(az, el) for el in self.elevations_deg.tolist() for az in azimuths]

    def step_of(self, pointing_rad: NDArray[np.float64]) -> NDArray[np.int64]:
        """``[frame]``: the place among the pointings of each ``[frame, 2]``, or -1 for none."""
        azimuths, (azimuth, elevation) = self.azimuths_deg, np.degrees(pointing_rad).T
        column, row = self._near(azimuths, azimuth), self._near(self.elevations_deg, elevation)
        return np.where((column < 0) | (row < 0), -1, row * len(azimuths) + column)

    def _near(self, grid: NDArray[np.float64], angles: NDArray[np.float64]) -> NDArray[np.int64]:
        distinct, which = np.unique(angles, return_inverse=True)
        offsets = np.abs(distinct[:, None] - grid)
        near = offsets.min(axis=1) <= self.tolerance_deg + 1e-9
        return np.where(near, offsets.argmin(axis=1), -1)[which]

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if self.elevation_deg is not None and self.incidence_deg is not None:
            raise InputError("give elevation_deg or incidence_deg, not both")
        grids = self.azimuths_deg, self.elevations_deg
        if (count := math.prod(map(len, grids))) > MOST_POINTINGS:
            raise InputError(f"it has {count:,} pointings, and the limit is {MOST_POINTINGS:,}")
        closest = min(np.diff(np.sort(grid)).min(initial=np.inf) for grid in grids)
        if closest <= 2 * self.tolerance_deg:
            raise InputError(
                f"two of its angles are {closest:g}° apart, and must be more than twice "
                f"tolerance_deg, which is {self.tolerance_deg:g}"
            )
        return self
