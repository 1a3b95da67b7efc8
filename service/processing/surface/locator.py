"""Locates the surface in one row: its echo, what else lies within that echo, and its geometry."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ....calib.algebra import Real
from ....dsp.estimators.noise_floor import NoiseFloor
from ....dsp.kernels.echoes import MEDIAN_TAPS, total_of
from ..chain import Chain
from ..multilook.fading import FadingSums, independent_in_time
from ..multilook.looks import FrameLooks
from .echo_search import Expectation, SurfaceEcho, SurfaceSearch
from .false_echoes import SIDELOBE_MARGIN, CouplingSidelobes, SteadyEchoes, SteadyPower
from .flat_ground import EchoShape, Span
from .geometry import Fit, Geometry
from .profile import RowProfile, SearchCells

# The search runs from this share of the expected near edge to this multiple of the far edge, and at
# least this many resolution cells past it. The chosen window takes in a tall crop under a low
# antenna, and a deep snowpack.
_NEAREST_SHARE, _FARTHEST_FACTOR, _LEAST_CELLS_BEYOND = 0.15, 2.5, 16
# With no range to expect, the search starts this many resolution cells out, past the coupling's
# main lobe, and the coupling is probed in this chosen share of the profile.
_COUPLING_CELLS, _PROBED_SHARE = 4, 0.125
# Otherwise the coupling is probed out to this chosen share of the expected near edge.
_CLEAR_SHARE = 0.8
_LEAST_RANGE_M = 0.01  # keeps the cell at zero range, which has no area, out of the search
# Sidelobes that give this share of an element's power (0.1 dB) are taken out, if they can be.
_MATERIAL_SIDELOBES = 0.025


class RowPower(NamedTuple):
    """What the looks of one row have come to."""

    planes: Real
    """``[plane, cell]`` of sums over the looks, in all the chain's cells."""
    looks: int
    samples: float
    """The independent samples of noise in each cell."""
    noise: NoiseFloor
    fading: FadingSums


class Sighting(NamedTuple):
    """The surface in one row. Its arrays and slices are over the search cells."""

    profile: RowProfile
    signal: Real
    """The profile's signal without the false echoes."""
    echo: SurfaceEcho | None
    shape: EchoShape | None
    """None if no echo was found."""
    fit: Fit | None
    """None if no echo was found, or if the surface is not level ground."""
    steady: SteadyEchoes | None
    removed: bool
    """Whether the steady echoes are to be taken out of the covariance."""
    coupling: Real | None
    """``[element]``: the power of the antennas' coupling, if its sidelobes stand over the noise."""
    looks_in_time: float


class SurfaceLocator:
    """Locates the surface for one chain, whose looks come from ``source``.

    ``geometry`` is None for a wall, or if nothing is known. ``span_m`` is a span that is summed
    whatever the echo does, and ``chosen`` says that the user gave it. Steady echoes are taken out
    only if ``removes``.
    """

    def __init__(
        self,
        chain: Chain,
        source: FrameLooks,
        geometry: Geometry | None,
        span_m: Span | None,
        *,
        chosen: bool,
        removes: bool,
    ) -> None:
        self._geometry = geometry
        # Only the frames' own fields have a mean that can be taken from their covariance.
        self._removes = removes and source.coherent and source.in_time
        stated_m = None if geometry is None else geometry.footprint_m
        self.search = search = SearchCells(chain, _search_window(chain, geometry, span_m))
        expected = Expectation(span_m or stated_m, chosen=chosen)
        if geometry is not None and (height_m := geometry.likely_height_m(span_m)) is not None:
            shape = geometry.ground.shape
            depth_m = height_m * shape.range_m * shape.spread
            resolved = geometry.oblique and depth_m > search.depth_m
            expected = expected._replace(depth_m=depth_m, resolved=resolved)
        self._resolved = expected.resolved
        self._echoes = SurfaceSearch(search, expected, chain.radar.blind_range_m)
        clear_m = _PROBED_SHARE * search.range_m[-1]
        self._fixed = slice(0, 0)
        """The cells that are summed if no echo is found."""
        if expected.span_m is not None:
            clear_m, self._fixed = _CLEAR_SHARE * expected.span_m[0], search.within(expected.span_m)
        self._sums_fixed = span_m is not None
        self.sidelobes = CouplingSidelobes(chain, search, clear_m)

    def locate(self, row: RowPower) -> Sighting:
        """Return what the row shows of the surface."""
        search, looks = self.search, row.looks
        profile = RowProfile.of(search, row.planes, looks, row.noise, row.fading)
        signal = profile.signal
        if (coupling := self.sidelobes.measure(row.planes, looks, row.noise)) is not None:
            most = SIDELOBE_MARGIN * coupling.sum() * self.sidelobes.shape
            signal = signal - np.minimum(most, profile.parts.steady)
        echo = self._echoes.find(profile, signal, _total_samples(row), row.noise.error)
        cells = self._fixed if echo is None else echo.cells
        if self._sums_fixed:
            cells = hull(cells, self._fixed)
        steady = self._steady_echoes(row, profile, cells, coupling)
        signal = profile.signal - steady.power if steady and steady.is_certain else profile.signal
        for other in () if echo is None else echo.left_out:
            signal = signal.copy()
            signal[other] = 0
        in_time = _looks_in_time(profile, steady, cells, looks)
        shape = fit = None
        if echo is not None and (shape := search.shape(signal, echo.cells)) and self._geometry:
            fit = self._geometry.fit(search, echo.cells, shape, in_time)
        removed = self._removes and steady is not None and steady.separable
        return Sighting(profile, signal, echo, shape, fit, steady, removed, coupling, in_time)

    def _steady_echoes(
        self, row: RowPower, profile: RowProfile, cells: slice, coupling: Real | None
    ) -> SteadyEchoes | None:
        """Return the steady echoes in these cells that are no part of the surface."""
        search = self.search
        power = SteadyPower(search, profile, cells, row.looks)
        if coupling is not None and power.fades and self._removes:
            leaked = coupling * self.sidelobes.shape[cells].sum()
            summed = row.planes[:4, search.cells][:, cells] @ search.weight[cells] / row.looks
            matters = np.any(leaked > _MATERIAL_SIDELOBES * summed)
            if matters and (found := power.everywhere(float(leaked.sum()))):
                return found
        if self._resolved:
            return power.points()
        if self._geometry is None:  # a wall's depth shows only in its fading
            is_deep = cells.stop - cells.start > 2 * MEDIAN_TAPS * search.stride
            found = power.points() if is_deep and power.fades else None
            return found or power.unresolved()
        return power.unresolved() if self._geometry.oblique else None


def hull(one: slice, other: slice) -> slice:
    """Return the shortest run of cells that holds both of these."""
    return slice(min(one.start, other.start), max(one.stop, other.stop))


def _search_window(chain: Chain, geometry: Geometry | None, span_m: Span | None) -> slice:
    """Return the chain's cells in which to search. Raises an error if there are none."""
    range_m = chain.processor.range_m
    cell_m = float(range_m[1] - range_m[0]) * chain.setup.processing.padding
    spans = [span for span in (geometry and geometry.tolerated_m, span_m) if span]
    least_m = max(chain.gated_to_m, 0) + _LEAST_RANGE_M
    if not spans:
        return chain.cells(max(_COUPLING_CELLS * cell_m, least_m), None)
    near_m, far_m = min(span[0] for span in spans), max(span[1] for span in spans)
    far_m = max(_FARTHEST_FACTOR * far_m, far_m + _LEAST_CELLS_BEYOND * cell_m)
    near_m = min(_NEAREST_SHARE * near_m, near_m - _COUPLING_CELLS * cell_m)
    return chain.cells(max(near_m, least_m), far_m)


def _total_samples(row: RowPower) -> float:
    """Return the independent samples of noise in a cell's power, summed over the elements.

    Elements whose noise has the covariance ``N`` are worth ``(tr N)² / tr N²`` independent ones.
    """
    planes = row.noise.planes.tolist()
    squares = math.hypot(*planes) ** 2 + math.hypot(*planes[4:]) ** 2
    return row.samples * (sum(planes[:4]) ** 2 / squares if squares > 0 else 1.0)


def _looks_in_time(
    profile: RowProfile, false: SteadyEchoes | None, cells: slice, looks: int
) -> float:
    """Return the independent looks in time at the surface in these cells."""
    noise, steady = total_of(profile.noise[cells]), total_of(profile.parts.steady[cells])
    signal = total_of(profile.signal[cells])
    lag = complex(total_of(profile.parts.lag_real[cells]), total_of(profile.parts.lag_imag[cells]))
    if false is not None and false.separable:
        power = total_of(false.power[cells])
        signal, lag, steady = signal - power, lag - power, steady - power
    if not signal > 0:
        return 1.0
    return independent_in_time(signal + noise, abs(lag), steady, looks, signal / (signal + noise))
