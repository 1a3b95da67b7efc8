"""Converts ranges between air and a medium such as ice or snow, where the wave is slower.

The processors take every delay as a range in air. Users give and get true ranges, so the chain and
the products convert on the way in and on the way out. Beyond the surface, a metre of the medium
delays the wave as much as ``√permittivity`` metres of air. Refraction is not modelled.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Medium:
    """Air out to the range ``surface_m``, and a uniform medium beyond it."""

    permittivity: float
    """The medium's relative permittivity."""
    surface_m: float

    def to_air(self, range_m: float) -> float:
        """Return the range in air that has the same delay as this true range."""
        slowing = self.permittivity**0.5 - 1
        return float(range_m + slowing * max(range_m - self.surface_m, 0))

    def from_air(self, range_m: Any) -> Any:
        """Return the true range for a range in air, which may be a number or an array."""
        return range_m - (1 - self.permittivity**-0.5) * np.maximum(range_m - self.surface_m, 0)

    def stretch(self, air_m: Any) -> Any:
        """Return the true length of one metre of range in air, at each of these ranges in air."""
        return np.where(air_m > self.surface_m, self.permittivity**-0.5, 1.0)
