"""The cells in which a surface is sought, and one row's power in them.

Every power here is a mean ``|S|²`` over the cell's range squared, summed over the elements. A beam
that is filled has an area that grows as the range squared, so a surface gives the same sum of these
powers at any range.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ....calib.algebra import Real
from ....dsp.estimators.noise_floor import NoiseFloor
from ....dsp.kernels.echoes import (
    MEDIAN_TAPS,
    effective_cells,
    sliding_median,
    total_power,
    weighted_sums,
)
from ..chain import Chain
from ..multilook.fading import CellFading, FadingSums
from ..range_response import RangeResponse
from .flat_ground import EchoShape, Span

# The range response is stood in for by this many offsets, each with an equal share of its power.
_BLUR_POINTS = 8
# The response's variance is taken within this many resolution cells. A rectangular window's would
# grow without limit, and the span of a narrow echo is about this wide.
_VARIANCE_CELLS = 8
_HANN_CELLS = 1.5  # the depth of a Hann window's response, for which the median's taps are spaced
_POINT_PLACES = (0.0, 0.25, 0.5)  # places of a point between two cells, to find the worst of them


class SearchCells:
    """The ``cells`` of a chain's profiles in which the surface may lie, and their resolution.

    Slices that other objects hold count from the first of these cells.
    """

    def __init__(self, chain: Chain, cells: slice) -> None:
        self.cells, all_m = cells, chain.processor.range_m
        self.range_m, self.step_m = all_m[cells], float(all_m[1] - all_m[0])
        self.padding = chain.setup.processing.padding
        self.response = response = RangeResponse.of(chain)
        self.depth_m = response.depth_m
        gate = chain.gate
        self.blocked: Span | None = None
        """The span that the operator's gate removes, out to the edges of its cells."""
        self.weight = 1 / self.range_m**2
        """``[cell]``: the factor on each cell's mean ``|S|²``, which is zero in a blocked span."""
        if gate is not None and gate.mode == "stop":
            blocked = self.within((gate.start_m, gate.stop_m))
            self.blocked, self.weight[blocked] = self.span_of(blocked), 0
        self._nearness = self.range_m ** -np.arange(1, 5)[:, None]

        offsets_m, power = response.power()
        shares = (np.arange(_BLUR_POINTS) + 0.5) / _BLUR_POINTS
        self.blur_m = np.interp(shares, (np.cumsum(power) - power / 2) / power.sum(), offsets_m)
        """Offsets among which the range response shares a point's power equally."""
        near = np.abs(offsets_m) <= _VARIANCE_CELLS * response.cell_m
        self.blur_variance_m2 = float(np.average(offsets_m[near] ** 2, weights=power[near]))
        self.speckle_m = self.step_m * (2 * np.sum(response.correlation(self.step_m) ** 2) - 1)
        """The stretch of range that holds one independent sample of speckle or of noise."""
        self.stride = max(round(self.depth_m / _HANN_CELLS / self.step_m), 1)
        """The spacing of the sliding median's taps, in cells."""
        cells_m = self.step_m * np.arange(-MEDIAN_TAPS * self.stride, MEDIAN_TAPS * self.stride)
        points = [np.interp(cells_m + at * self.step_m, offsets_m, power) for at in _POINT_PLACES]
        self.point_residue = max(self.median(point).sum() / point.sum() for point in points)
        """The most of a point's power that :meth:`median` leaves."""

    def median(self, power: Real) -> Real:
        """Return the profile with its points taken out."""
        return sliding_median(power, self.stride)

    def within(self, span_m: Span) -> slice:
        """Return the cells from one range to another, both included. There may be none."""
        first = int(self.range_m.searchsorted(span_m[0]))
        return slice(first, max(first, int(self.range_m.searchsorted(span_m[1], "right"))))

    def covering(self, span_m: Span) -> slice:
        """Return the cells that hold the echo of a span, which the range response spreads."""
        return self.within((span_m[0] - self.depth_m, span_m[1] + self.depth_m))

    def span_of(self, cells: slice) -> Span:
        """Return the ranges at the outer edges of these cells."""
        edge_m = float(self.range_m[0]) - self.step_m / 2
        return edge_m + cells.start * self.step_m, edge_m + cells.stop * self.step_m

    def open_spans(self, cells: slice) -> list[Span]:
        """Return the span of these cells, or its two parts if some of the cells are blocked."""
        near_m, far_m = self.span_of(cells)
        if self.blocked is None:
            return [(near_m, far_m)]
        start_m, stop_m = (min(max(end_m, near_m), far_m) for end_m in self.blocked)
        return [(near_m, start_m), (stop_m, far_m)]

    def shape(self, power: Real, cells: slice) -> EchoShape | None:
        """Return the shape of the echo in some cells, less the response's own width, or None."""
        total, first, second, third = weighted_sums(
            self._nearness, cells.start, power[cells]
        ).tolist()
        if not (total > 0 and first > 0):
            return None
        range_m, spread, tail = EchoShape.of_sums(total, first, second, third)
        near_m, far_m = self.span_of(cells)  # negative powers can put a weak echo's mean outside
        variance = spread**2 - self.blur_variance_m2 / range_m**2
        return EchoShape(min(max(range_m, near_m), far_m), math.sqrt(max(variance, 0)), tail)

    def samples(self, power: Real) -> float:
        """Return the independent samples in one look's sum over cells of these mean powers.

        A negative power counts as zero.
        """
        return max(self.step_m * effective_cells(power) / self.speckle_m, 1.0)


class RowProfile(NamedTuple):
    """One row's power in the search cells. Each is ``[cell]``."""

    signal: Real
    """The power less the noise, which may be negative."""
    noise: Real
    parts: CellFading
    """The parts of the power with the noise in it."""

    @classmethod
    def of(
        cls, search: SearchCells, planes: Real, looks: int, noise: NoiseFloor, fading: FadingSums
    ) -> RowProfile:
        """Return the profile from a row's ``planes[plane, cell]``, summed over its ``looks``."""
        total = total_power(planes, search.cells.start, search.weight, looks)
        floor = noise.level[search.cells] * search.weight * sum(noise.planes[:4].tolist())
        return cls(total - floor, floor, fading.divide(total, looks))
