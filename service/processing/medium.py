"""Ranges in ice or snow, where the wave is slower than in air."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Medium:
    """Processors work in air. Users give and get ranges in the medium."""

    permittivity: float
    surface_m: float

    def to_air(self, range_m: float) -> float:
        slowing = self.permittivity**0.5 - 1
        return float(range_m + slowing * max(range_m - self.surface_m, 0))

    def from_air(self, range_m: Any) -> Any:
        return range_m - (1 - self.permittivity**-0.5) * np.maximum(range_m - self.surface_m, 0)

    def stretch(self, air_m: Any) -> Any:
        """The length in the medium of a metre in air, at these ranges in air."""
        return np.where(air_m > self.surface_m, self.permittivity**-0.5, 1.0)
