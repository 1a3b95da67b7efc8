"""A profile cut into zones: runs of cells in which the noise is estimated and RFI is looked for.

The power of a single cell scatters too much for either job. So :mod:`.noise_floor` and :mod:`.rfi`
both work on the powers that :class:`RangeZones` sums over each zone.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels.zone_power import zone_powers, zone_weights
from ..ranges import range_gain

# Wider zones give a steadier power, and narrower ones fit between the echoes. The sizes are chosen:
# 16 resolution cells in a profile of 512 or more, 8 in one of 64 or more, and otherwise 4. A chosen
# limit on the number of zones bounds the work, and makes the zones of a long profile wider.
_ZONE_CELLS_BY_PROFILE_CELLS = {512: 16, 64: 8, 0: 4}
_MOST_ZONES = 64
# A range law empties the cells at and before zero range. A gain under this (r⁴ at 1 mm) counts as
# 0.
_LEAST_GAIN = 1e-12


class RangeZones:
    """The zones of profiles whose cells have been multiplied by the gain of ``range_law``.

    That gain is divided out again, so a zone's power is as it was received and white noise is
    level. The zones leave out the cells up to ``gated_to_m``, whose noise a gate has removed.
    """

    def __init__(
        self,
        range_m: NDArray[np.float64],
        range_law: str,
        window: NDArray[np.float64],
        padding: int = 1,
        gated_to_m: float = -np.inf,
    ) -> None:
        self.window, self.padding = window, padding
        self.gain = range_gain(range_law, range_m) ** 2
        """``[cell]``: what the range law has multiplied power by."""
        live = (self.gain > _LEAST_GAIN) & (range_m > gated_to_m)
        self.weight = live / np.where(live, self.gain, 1)
        """``[cell]``: the inverse of :attr:`gain`, or zero where that is zero."""
        cells = int(live.sum())
        self.resolution_cells = cells // padding
        sizes = _ZONE_CELLS_BY_PROFILE_CELLS.items()
        size = next(size for fewest, size in sizes if self.resolution_cells >= fewest)
        self.count = min(max(self.resolution_cells // size, 1), _MOST_ZONES)
        edges = np.linspace(len(range_m) - cells, len(range_m), self.count + 1)
        self.edges = edges.round().astype(np.int64)
        """Zone ``z`` holds the cells from ``edges[z]`` up to ``edges[z + 1]``."""
        self.summing = zone_weights(self.weight, self.edges), self.edges
        """The zones in the form that :mod:`..kernels.zone_power` takes."""
        # A window w correlates its cells, so that each adds only (Σw²)² / (N·Σw⁴) of a sample.
        independence = np.sum(window**2) ** 2 / (len(window) * np.sum(window**4))
        self._samples_per_cell = float(independence) / padding
        self.samples = float(self.independent(max(cells / self.count, 1)))
        """The independent samples of noise in one zone of one element of one look."""

    def independent(self, cells: Any) -> Any:
        """Return how many independent samples of noise so many neighbouring cells hold."""
        return 1 + (cells - 1) * self._samples_per_cell

    def powers(self, looks: NDArray[np.complex64]) -> NDArray[np.float32]:
        """Return ``[look, element, zone]``: the summed power of ``looks[look, element, cell]``."""
        return zone_powers(np.ascontiguousarray(looks).view(np.float32), *self.summing)
