"""What a per-area calibration knows of its own surface, and how it converts to another geometry.

Such a calibration scales the profiles so that the mean power over its own surface's span is that
surface's ``σ⁰ / 4π``. The scale holds the area that a cell saw there, so as it stands it is right
only at that height and incidence. If the campaign noted its geometry, the area can be worked out.
The calibration then serves at any geometry, as a calibration per target does.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable

from pydantic import BaseModel, ValidationError

from ....calib.polarimetry.antenna import beam_solid_angle
from ..beam import Beam
from .flat_ground import flat_ground
from .geometry import HORIZONTAL_DEG


class CalibrationSurface(BaseModel):
    """The known surface of a per-area calibration, as in the report of its campaign's step."""

    span_m: tuple[float, float]
    window: str | None = None
    range_m: float | None = None
    incidence_deg: float | None = None
    echo_area_m2: float | None = None

    @classmethod
    def among(cls, inputs: Iterable[object]) -> CalibrationSurface | None:
        """Return the surface that a campaign noted among a calibration's ``inputs``, if any."""
        for record in inputs:
            with contextlib.suppress(ValidationError):
                return cls.model_validate(record)
        return None

    def cell_area_m2(self, beam: Beam) -> float | None:
        """Return the mean area that the span's cells saw, or None if too little was noted.

        A calibrated power times this area is a point target's ``|S|²``.
        """
        if self.incidence_deg is None or self.echo_area_m2 is None or self.range_m is None:
            return None
        if self.incidence_deg == HORIZONTAL_DEG:
            solid_angle_sr = beam_solid_angle(beam.beamwidth_rad)
        else:
            ground = flat_ground(beam.beamwidth_rad, math.radians(self.incidence_deg))
            solid_angle_sr = ground.footprint_sr
        return solid_angle_sr * self.echo_area_m2 * float(beam.filled_overlap(self.range_m))
