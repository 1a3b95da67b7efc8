"""The noise under a result, and what may be said to stand above it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...dsp.capabilities import capabilities_of
from ...dsp.diagnostics import Diagnostic
from ...dsp.estimators import noise_floor
from ...dsp.estimators.moments import COVARIANCE
from .chain import Chain
from .elements import measured_by
from .range_response import RangeResponse

NOISE_UNKNOWN = Diagnostic(
    "noise_unknown",
    "The noise could not be told from the scene, so it is left in: that takes a stretch of range "
    "without echoes, a scene that stands still, or both hv and vh",
)
CELL_SIGMAS = 4.3
"""Noise passes for an echo in one cell of 100,000."""
# How far from level, or from the curve that was found, the noise may lie in any one place.
_ROUGHNESS = {False: 0.01, True: 0.04}
# Neighbouring differences share a look.
_WORTH_OF_A_CHANGE = 2 / 3


def threshold(looks: Any, error: Any = 0.0, sigmas: float = CELL_SIGMAS) -> Any:
    """What a mean of independent ``looks`` must pass, over noise known to this relative error."""
    return 1 + ((noise_floor.quantile(looks, sigmas) - 1) ** 2 + (sigmas * error) ** 2) ** 0.5


@dataclass(frozen=True, eq=False)
class NoiseFloor:
    """Its covariance in a cell is ``planes`` times that cell's ``level``."""

    planes: NDArray[np.float64]
    level: NDArray[np.float64]
    error: float
    """The relative standard error."""
    known: bool
    """If not, it is given as zero."""


class Floors(NamedTuple):
    """The noise of single looks."""

    power: NDArray[np.float64]
    """``[look, element]``; NaN if unknown."""
    level: NDArray[np.float64]
    """``[look, band]``: what that is multiplied by."""
    error: NDArray[np.float64]
    """``[look]``: relative."""


class NoiseEstimator:
    """Estimates the noise in a chain's profiles, or ``as_received`` without their range law."""

    def __init__(self, chain: Chain, as_received: bool = False) -> None:
        radar = chain.radar
        self.zones = chain.zones_under("off") if as_received else chain.zones
        self.measured = measured_by(radar)
        gain = np.ones(4)
        if (correction := chain.correction) is not None:
            weights = RangeResponse.of(chain).window ** 2
            rows = (np.abs(correction[..., self.measured]) ** 2).sum(axis=-1)
            gain = np.average(np.broadcast_to(rows, (len(weights), 4)), axis=0, weights=weights)
        self.prior = noise_floor.Prior(
            gain * self.measured,
            separate=radar.keeps_phase and capabilities_of(radar).separate_channels,
            coloured=radar.coloured_noise,
        )

    def of_sums(
        self, sums: NDArray[np.float64], looks: int, pairs: int, worth: float = 1
    ) -> NoiseFloor:
        """From ``sums[22, cell]`` of ``looks``, each ``worth`` so many independent ones."""
        zones = self.zones
        if not zones.enough:
            return NoiseFloor(np.zeros(COVARIANCE), zones.gain, 0.0, known=False)
        means = noise_floor.band_means(sums, zones.weight, zones.edges, looks, pairs)
        count = max(1.0, _WORTH_OF_A_CHANGE * pairs) if pairs else max(1.0, worth * looks)
        planes, level, samples = noise_floor.estimate(
            means, *self.prior, zones.count * count, pairs > 0
        )
        cells = zones.gain
        if self.prior.coloured:
            cells = noise_floor.over_cells(level, zones.edges, cells)
        if not samples:
            return NoiseFloor(planes, cells, 0.0, known=False)
        return NoiseFloor(planes, cells, (1 / samples + self._roughness**2) ** 0.5, known=True)

    def of_looks(self, looks: NDArray[np.complex64], sparse: bool = False) -> Floors:
        """The noise in each of ``looks[look, element, cell]`` alone."""
        return self.of_zones(self.zones.powers(looks), sparse)

    def of_zones(self, power: NDArray[np.float32], sparse: bool) -> Floors:
        """A ``sparse`` scene is taken to be points, so that whatever is smooth in it is noise."""
        zones = self.zones
        noise, level, samples = noise_floor.estimate_each(
            power, zones.edges, *self.prior, zones.count, sparse
        )
        if not zones.enough:
            noise[:] = np.nan
        return Floors(noise, level, np.sqrt(1 / np.maximum(samples, 1) + self._roughness**2))

    def at_cells(self, level: NDArray[np.float64], cells: Any) -> NDArray[np.float64]:
        """``[look, cell]`` of ``level[look, band]``, in these cells."""
        zones = self.zones
        if not self.prior.coloured:
            return np.broadcast_to(zones.gain[cells], (len(level), len(zones.gain[cells])))
        return np.array(
            [noise_floor.over_cells(row, zones.edges, zones.gain)[cells] for row in level]
        )

    def at_places(
        self, level: NDArray[np.float64], cell: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """``[look]``: the level as received in one ``cell[look]`` of each."""
        if not self.prior.coloured:
            return np.ones(len(level))
        flat, cells = np.ones(len(self.zones.gain)), np.clip(cell.round().astype(int), 0, None)
        rows = (noise_floor.over_cells(row, self.zones.edges, flat) for row in level)
        return np.array([row[min(at, len(row) - 1)] for row, at in zip(rows, cells, strict=True)])

    @property
    def _roughness(self) -> float:
        return _ROUGHNESS[self.prior.coloured]
