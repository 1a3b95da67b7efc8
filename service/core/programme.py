"""The ``[programme]`` table: the pointings that a positioner visits, and how often.

The live positioner follows a programme. Recordings keep it in the radar's description, so that the
pipeline and the products can tell from a frame's angles which pointing the frame belongs to.
"""

from __future__ import annotations

import math
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from .angles import difference_deg, is_at, nearest_index
from .errors import InputError
from .schema import Schema

# A chosen limit, which bounds the size of a row with a value at every pointing. It allows a grid of
# 64 by 64.
MOST_POINTINGS = 4096
# Angles are rounded to this many decimals, and counted with this slack, so that rounding error does
# not drop the last of some evenly spaced angles.
_DECIMALS = 9
_ROUNDING_SLACK = 1e-9

ELSEWHERE, AT_REFERENCE, AT_SKY = -1, -2, -3
"""The places of frames that are at none of the programme's own pointings."""

Angle = Annotated[float, Field(ge=-720, le=720)]
"""An angle in degrees, of up to two turns either way."""


class Steps(Schema):
    """Evenly spaced angles, in degrees."""

    first: Angle = Field(description="The first angle, in degrees.")
    last: Angle = Field(
        description="The angle at which to stop, in degrees. It is included if a whole number of "
        "steps reaches it."
    )
    step: float = Field(
        ge=1e-3, description="The size of the step from one angle to the next, in degrees."
    )


Angles = Annotated[tuple[Angle, ...], Field(min_length=1, max_length=MOST_POINTINGS)] | Steps


def _listed(angles: Angles) -> NDArray[np.float64]:
    """Return the angles one by one, whether they were given as a list or as steps."""
    if isinstance(angles, tuple):
        return np.array(angles, np.float64)
    extent = angles.last - angles.first
    count = int(abs(extent) / angles.step + _ROUNDING_SLACK) + 1
    offsets = math.copysign(angles.step, extent) * np.arange(count)
    return np.round(angles.first + offsets, _DECIMALS)


class Programme(Schema):
    """The pointings that a positioner visits: each azimuth at each elevation, azimuth fastest."""

    azimuth_deg: Angles = Field(
        (0.0,), description="The azimuths to visit: a list, or a table of first, last and step."
    )
    elevation_deg: Angles | None = Field(
        None,
        description="The elevations to visit, up from the horizon. The default is the horizon "
        "alone.",
    )
    incidence_deg: Angles | None = Field(
        None,
        description="The angles from straight down to visit, in place of elevation_deg. "
        "Incidence is 90° plus elevation.",
    )
    frames: int = Field(
        32, ge=1, le=100_000, description="The number of frames to take at each pointing."
    )
    tolerance_deg: float = Field(
        0.2,
        ge=1e-3,
        le=20,
        description="How near the antenna must be to a pointing to count as being there.",
    )
    every_s: float | None = Field(
        None,
        ge=0,
        le=1e8,
        description="The time between passes through the programme. After the first, each pass "
        "starts at a multiple of this time, by UTC. With 0 the passes follow without a pause. If "
        "it is unset, there is only one pass.",
    )
    reference_deg: tuple[Angle, Angle] | None = Field(
        None,
        description="The azimuth and the elevation of the reference reflector, which each pass "
        "then visits first. Leave it unset for a reflector that is in every frame.",
    )
    sky_deg: tuple[Angle, Angle] | None = Field(
        None,
        description="An azimuth and an elevation with nothing in the beam, which each pass visits "
        "for a fresh background.",
    )

    @property
    def azimuths_deg(self) -> NDArray[np.float64]:
        return _listed(self.azimuth_deg)

    @property
    def elevations_deg(self) -> NDArray[np.float64]:
        """The elevations to visit, whether they were given as elevations or as incidences."""
        if self.incidence_deg is not None:
            return _listed(self.incidence_deg) - 90
        return _listed(self.elevation_deg or (0.0,))

    @property
    def pointings_deg(self) -> list[tuple[float, float]]:
        """Each pointing's ``(azimuth, elevation)``, in the order in which they are visited."""
        azimuths = self.azimuths_deg.tolist()
        return [(az, el) for el in self.elevations_deg.tolist() for az in azimuths]

    @property
    def route_deg(self) -> list[tuple[float, float]]:
        """Every stop of a pass in order: the reference reflector, the sky, and the pointings."""
        return [*self._visits_deg().values(), *self.pointings_deg]

    def step_of(self, pointing_rad: NDArray[np.float64]) -> NDArray[np.int64]:
        """Return each frame's place in :attr:`pointings_deg`.

        ``pointing_rad`` is ``[frame, (azimuth, elevation)]``. The place is negative for a frame at
        none of them: ``AT_REFERENCE``, ``AT_SKY`` or ``ELSEWHERE``.
        """
        places = self._place_in_grid(pointing_rad)
        azimuth, elevation = np.degrees(pointing_rad).T
        for place, (azimuth_deg, elevation_deg) in self._visits_deg().items():
            column = self._nearest(np.array([azimuth_deg]), azimuth)
            row = self._nearest(np.array([elevation_deg]), elevation)
            places[(column == 0) & (row == 0)] = place
        return places

    def _visits_deg(self) -> dict[int, tuple[float, float]]:
        visits = {AT_REFERENCE: self.reference_deg, AT_SKY: self.sky_deg}
        return {place: pointing for place, pointing in visits.items() if pointing is not None}

    def _place_in_grid(self, pointing_rad: NDArray[np.float64]) -> NDArray[np.int64]:
        azimuths = self.azimuths_deg
        azimuth, elevation = np.degrees(pointing_rad).T
        column = self._nearest(azimuths, azimuth)
        row = self._nearest(self.elevations_deg, elevation)
        return np.where((column < 0) | (row < 0), ELSEWHERE, row * len(azimuths) + column)

    def _nearest(self, grid: NDArray[np.float64], angles: NDArray[np.float64]) -> NDArray[np.int64]:
        """Return each angle's nearest index in ``grid``, or -1 if none is within the tolerance."""
        distinct, which = np.unique(angles, return_inverse=True)
        index = nearest_index(grid, distinct)
        return np.where(is_at(distinct, grid[index], self.tolerance_deg), index, -1)[which]

    @model_validator(mode="after")
    def _check_pointings(self) -> Self:
        """Refuse too many pointings, or two so close that one frame could belong to both."""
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

    @model_validator(mode="after")
    def _check_visits(self) -> Self:
        """Refuse a reflector or a sky so near another stop that a frame could belong to both."""
        route = np.array(self.route_deg) if self._visits_deg() else np.zeros((0, 2))
        for index, place in enumerate(self._visits_deg()):
            apart_deg = np.abs(difference_deg(route[index + 1 :], route[index])).max(axis=1)
            if apart_deg.min() <= 2 * self.tolerance_deg:
                key = "reference_deg" if place == AT_REFERENCE else "sky_deg"
                raise InputError(
                    f"{key} needs a pointing of its own, more than twice tolerance_deg from every "
                    "other that the programme visits"
                )
        return self
