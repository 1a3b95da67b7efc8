"""Chooses how ``sigma0`` finds its footprint, and refuses what it cannot do.

The choice follows from the request, the calibration's scale and ``[antenna]``.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ....calib import polarimetry
from ....dsp.ranges import LAW_EXPONENTS
from ...core.errors import InputError
from ..beam import Beam
from ..chain import Chain
from ..multilook.looks import FrameLooks
from ..range_response import RangeResponse
from .flat_ground import Span
from .footprint import EchoFootprint, FixedFootprint
from .geometry import HORIZONTAL_DEG, Geometry
from .locator import SurfaceLocator
from .per_area import CalibrationSurface

# The stated footprint is the cells whose predicted echo is at least this share of the strongest
# cell's (-20 dB). It is a chosen edge: a wider one adds little echo, but more noise.
_FOOTPRINT_EDGE = 0.01
# A stated span that is predicted to get less than this share of the surface's echo (-30 dB) is
# refused. It is a chosen limit, meant to catch only a span or a gate that misses the beam.
_LEAST_ECHO_SHARE = 1e-3
# A per-area calibration that is not converted holds within this chosen angle of its own incidence.
_SAME_INCIDENCE_DEG = 0.5


class SurfacePlan(NamedTuple):
    """How each row's footprint is found."""

    locator: SurfaceLocator
    footprints: EchoFootprint | FixedFootprint
    needs_span: bool = False
    """Whether a request must give both ends of the span."""


class SurfacePlanner:
    """Plans for one chain, whose looks come from ``source``. ``chosen_m`` has the user's ends."""

    def __init__(
        self, chain: Chain, source: FrameLooks, chosen_m: tuple[float | None, float | None]
    ) -> None:
        self._chain, self._source, self._chosen_m = chain, source, chosen_m
        antenna, gate = chain.description.antenna, chain.gate
        is_passed = gate is not None and gate.mode == "pass"
        self._passed_m = (gate.start_m, gate.stop_m) if gate and is_passed else (0.0, math.inf)
        self._incidence_deg = None if antenna is None else antenna.incidence_deg
        self.beam: Beam | None = None
        """None unless ``[antenna]`` states an incidence."""
        self.geometry: Geometry | None = None
        """None for a wall too."""
        if antenna is not None and antenna.incidence_deg is not None:
            self.beam = Beam(chain, antenna)
            if antenna.incidence_deg < HORIZONTAL_DEG:
                self.geometry = Geometry(antenna, self.beam.beamwidth_rad, antenna.incidence_deg)

    def plan(self, follows_echo: bool) -> SurfacePlan:
        """Return the plan. Raises :class:`InputError` if too little is known for one."""
        chain, beam = self._chain, self.beam
        if chain.scale == "area":
            assert chain.setup.calibration is not None
            surface = CalibrationSurface.among(chain.setup.calibration.inputs)
            converts = follows_echo and chain.range_law != "off"
            if beam and surface and converts and (area_m2 := surface.cell_area_m2(beam)):
                return self._following(beam, area_m2)
            return self._per_area(surface)
        if beam is None:
            raise InputError(
                "sigma0 needs beamwidth_deg and incidence_deg in [antenna], and should have "
                "height_m too. A horizontal beam on a wall of crop has incidence_deg = 90"
            )
        scan = chain.description.scan
        if scan is not None and scan.elevation_steps > 1:
            raise InputError("sigma0 needs one incidence, and this radar scans in elevation")
        return self._following(beam, 1.0) if follows_echo else self._stated(beam)

    def _following(self, beam: Beam, cell_area_m2: float) -> SurfacePlan:
        """Plan a footprint that follows the echo."""
        chain, geometry = self._chain, self.geometry
        reach_m = float(chain.processor.range_m[-1])
        stated_m = geometry and geometry.footprint_m
        near_m, far_m = stated_m or (0.0, reach_m)
        start_m, stop_m = self._chosen_m
        start_m = max(near_m if start_m is None else start_m, self._passed_m[0])
        stop_m = min(far_m if stop_m is None else stop_m, self._passed_m[1], reach_m)
        if start_m > stop_m + RangeResponse.of(chain).depth_m:
            raise self._out_of_reach()
        is_chosen = self._chosen_m != (None, None) or (start_m, stop_m) != (
            near_m,
            min(far_m, reach_m),
        )
        span_m = (start_m, max(start_m, stop_m)) if is_chosen else None
        locator = SurfaceLocator(
            chain, self._source, geometry, span_m, chosen=is_chosen, removes=True
        )
        footprints = EchoFootprint(
            locator.search, geometry, beam, self._chosen_m, self._passed_m, cell_area_m2
        )
        return SurfacePlan(locator, footprints)

    def _stated(self, beam: Beam) -> SurfacePlan:
        """Plan the footprint that ``[antenna]`` gives, whose area is the illumination integral."""
        chain, geometry = self._chain, self.geometry
        if geometry is None or (height_m := geometry.height_m) is None:
            raise InputError(
                "footprint=stated needs height_m, and an incidence_deg under 90, in [antenna]"
            )
        range_m = chain.processor.range_m
        area_m2 = beam.filled_overlap(range_m) * polarimetry.illumination_integral(
            range_m,
            *RangeResponse.of(chain).power(),
            beamwidth_rad=beam.beamwidth_rad,
            height_m=height_m,
            incidence_rad=geometry.incidence_rad,
            power_law=2 * LAW_EXPONENTS[chain.range_law],
        )
        # The echo that uniform ground would give, by the radar equation's 1/r⁴.
        received = area_m2 / np.maximum(range_m, height_m) ** 4
        edges_m = range_m[received >= _FOOTPRINT_EDGE * received.max()][[0, -1]]
        near_m, far_m = (
            e if m is None else m for m, e in zip(self._chosen_m, edges_m, strict=True)
        )
        inside = (range_m >= near_m) & (range_m <= far_m) & chain.passed(range_m)
        if not received @ inside > _LEAST_ECHO_SHARE * received.sum():
            raise self._out_of_reach()
        locator, cells = self._fixed_cells((near_m, far_m))
        search = locator.search
        footprints = FixedFootprint(search, geometry, cells, area_m2[search.cells][cells])
        return SurfacePlan(locator, footprints.with_stated_geometry(geometry, height_m))

    def _per_area(self, surface: CalibrationSurface | None) -> SurfacePlan:
        """Plan the mean over a span of a per-area calibration, which by default is its own."""
        chain, (start_m, stop_m) = self._chain, self._chosen_m
        response = RangeResponse.of(chain)
        if own_span := start_m is None or stop_m is None:
            if surface is None or self._chosen_m != (None, None):
                raise InputError(
                    "with a per-area calibration, sigma0 needs both start_m and stop_m: the span "
                    "of range that the calibration's surface was measured over"
                )
            margin_m = response.cell_m / 2  # so that the cells at both ends are included
            start_m, stop_m = surface.span_m[0] - margin_m, surface.span_m[1] + margin_m
        assert start_m is not None and stop_m is not None
        if surface is not None:
            self._require_same_geometry(surface, (start_m, stop_m))
        # A window with a wider response gathers more ground into each cell.
        window = (surface and surface.window) or chain.description.processing.window
        gain = response.depth_m / RangeResponse.of(chain, window).depth_m
        locator, cells = self._fixed_cells((start_m, stop_m))
        area_m2 = np.full(cells.stop - cells.start, gain)
        footprints = FixedFootprint(locator.search, self.geometry, cells, area_m2, own_span)
        return SurfacePlan(locator, footprints, needs_span=surface is None)

    def _require_same_geometry(self, surface: CalibrationSurface, span_m: Span) -> None:
        """Refuse a geometry or a span that is not that of a per-area calibration's surface."""
        near_m, far_m = surface.span_m
        stated_m = None if self.geometry is None else self.geometry.footprint_m
        spans_m = (span_m, stated_m or span_m)
        differs = any(span[0] > far_m or span[1] < near_m for span in spans_m)
        if self._incidence_deg is not None and surface.incidence_deg is not None:
            differs |= abs(self._incidence_deg - surface.incidence_deg) > _SAME_INCIDENCE_DEG
        if differs:
            raise InputError(
                f"this per-area calibration holds for its own surface, from {near_m:.4g} to "
                f"{far_m:.4g} m, but [antenna] or the span gives another geometry. It converts "
                "only with footprint=echo, and if its campaign had beamwidth_deg and "
                "incidence_deg in [antenna]: calibrate again with those, or with point targets"
            )

    def _fixed_cells(self, span_m: Span) -> tuple[SurfaceLocator, slice]:
        """Return a locator for a fixed span, and the span's search cells that the gate passes."""
        span_m = max(span_m[0], self._passed_m[0]), min(span_m[1], self._passed_m[1])
        self._chain.cells(*span_m)  # refuses a span that holds no cell
        locator = SurfaceLocator(
            self._chain, self._source, self.geometry, span_m, chosen=False, removes=False
        )
        return locator, locator.search.within(span_m)

    def _out_of_reach(self) -> InputError:
        geometry = self.geometry
        if geometry is None or geometry.height_m is None:
            return InputError("the span lies outside the gate or the radar's reach")
        centre_m = geometry.height_m / math.cos(geometry.incidence_rad)
        return InputError(
            f"the beam meets the surface at {centre_m:.4g} m, which is outside the span, "
            "the gate or the radar's reach"
        )
