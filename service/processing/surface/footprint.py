"""The cells that one row of ``sigma0`` sums, and the area that their sum stands for.

:class:`EchoFootprint` follows the echo. :class:`FixedFootprint` sums the same cells in every row,
which either ``[antenna]`` or a per-area calibration gives, and only checks them against the echo.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....calib.algebra import Real
from ....calib.polarimetry.antenna import beam_solid_angle
from ....dsp.diagnostics import Diagnostic
from ..beam import Beam
from ..intervals import GainError
from . import surface_warnings as said
from .flat_ground import Span
from .geometry import Fit, Geometry, samples_in_range
from .locator import Sighting, hull
from .profile import SearchCells

# All the limits here are chosen. The tests hold them to a seeded sweep of scenes.

# A span misses the echo if it gives this much less than it should (0.5 dB), beyond what this many
# standard errors of speckle explain.
_MOST_MISSED, _SPECKLE_SIGMAS = 0.11, 3.0
# Level ground's echo is not worked out from a span that holds less than this share of it.
_LEAST_SHARE = 0.02
# The fitted height's error matters only to a span that holds less than this share of the beam.
_WHOLE_SHARE = 0.98
# An echo is cut off if the cells at an end of the search have this share of its mean power.
_CUT_OFF_LEVEL = 0.3
# The beams' overlap is followed down to this share of that at the echo's middle. Anything nearer is
# a sidelobe of the echo, and has not been through a smaller overlap.
_LEAST_OVERLAP_SHARE = 0.5
# A per-area calibration's surface has moved if its echo is this share of the span off the middle.
_MOST_SHIFT = 0.25
_DB_PER_LOG = 10 / math.log(10)
_TINY = 1e-30  # keeps the logarithm of an empty span finite


class Footprint(NamedTuple):
    """One row's footprint: ``σ⁰ = 4π Σ weight·⟨|S|²⟩ / area``, over the search ``cells``."""

    cells: slice
    weight: Real
    area: float
    """NaN if the sum says nothing of σ⁰."""
    secant: float
    """The ratio of γ⁰ to σ⁰."""
    samples: float
    """The independent samples of the echo in one look."""
    fit: Fit | None
    errors: Sequence[GainError] = ()
    """The errors that are as likely to be small as large, such as those of tolerances."""
    biases: Sequence[GainError] = ()
    """The errors that another reading of the echo would make in full."""
    warnings: Sequence[Diagnostic] = ()


class EchoFootprint:
    """The footprint that follows the echo, for ground with this ``geometry``, or else for a wall.

    Each end of ``chosen_m`` is the user's own, or None. The footprint stays within ``passed_m``,
    which is the span that the operator's gate passes. ``cell_area_m2`` is that of a per-area
    calibration, and is 1 for a calibration per target.
    """

    def __init__(
        self,
        search: SearchCells,
        geometry: Geometry | None,
        beam: Beam,
        chosen_m: tuple[float | None, float | None],
        passed_m: Span,
        cell_area_m2: float,
    ) -> None:
        self._search, self._geometry, self._beam = search, geometry, beam
        self._chosen_m, self._passed = chosen_m, search.within(passed_m)
        self._chosen = search.within((chosen_m[0] or 0.0, chosen_m[1] or math.inf))
        self._area_per_sr = search.depth_m / search.step_m / cell_area_m2

    def of(self, seen: Sighting) -> Footprint:
        """Return the footprint of one row."""
        search, natural = self._search, self._natural_cells(seen)
        cells = self._limited(natural)
        weight = search.weight[cells]
        if seen.echo is not None and cells == natural and seen.echo.left_out:
            weight = search.weight.copy()
            for other in seen.echo.left_out:
                weight[other] = 0
            weight = weight[cells]
        samples = search.samples(seen.signal[cells])
        footprint = Footprint(
            cells, weight, beam_solid_angle(self._beam.beamwidth_rad), 1.0, samples, None
        )
        expected = 1.0
        if self._geometry is not None and cells.stop > cells.start:
            footprint, expected = self._on_ground(self._geometry, seen, footprint)
        warnings = []
        if cells != natural and _misses_echo(seen, cells, expected, samples):
            warnings.append(said.OUTSIDE_SPAN)
        elif cells == natural and expected > _WHOLE_SHARE and self._is_cut_off(seen):
            warnings.append(said.OUTSIDE_SEARCH)
        area = footprint.area * self._area_per_sr * self._overlap(seen, cells)
        return footprint._replace(area=area if area > 0 else math.nan, warnings=warnings)

    def _natural_cells(self, seen: Sighting) -> slice:
        """Return the echo's cells, with all of level ground's footprint at the echo's height."""
        search, geometry, echo = self._search, self._geometry, seen.echo
        if echo is None:
            stated_m = geometry and geometry.footprint_m
            return search.covering(stated_m) if stated_m else slice(0, len(search.range_m))
        # The echo's own ends would follow the noise and the speckle, which would bias its sum.
        span_m = search.span_of(echo.cells)
        if geometry is not None and seen.fit is not None:
            span_m = geometry.ground.footprint_m(seen.fit.level_height_m)
        wide = hull(echo.cells, search.covering(span_m))
        before = [other.stop for other in echo.left_out if other.stop <= echo.cells.start]
        after = [other.start for other in echo.left_out if other.start >= echo.cells.stop]
        return slice(max([wide.start, *before]), min([wide.stop, *after]))

    def _limited(self, cells: slice) -> slice:
        """Return the cells with the user's ends in place of their own, and within the gate."""
        (start_m, stop_m), chosen = self._chosen_m, self._chosen
        start = max(cells.start if start_m is None else chosen.start, self._passed.start)
        stop = min(cells.stop if stop_m is None else chosen.stop, self._passed.stop)
        return slice(start, max(start, stop))

    def _on_ground(
        self, geometry: Geometry, seen: Sighting, footprint: Footprint
    ) -> tuple[Footprint, float]:
        """Return the footprint with its solid angle on level ground, and its share of the echo."""
        search, cells, fit = self._search, footprint.cells, seen.fit
        is_whole = seen.echo is not None and hull(cells, seen.echo.cells) == cells
        if seen.echo is None and geometry.height_m is not None:
            fit = geometry.stated(geometry.height_m)._replace(is_flat=True)
        held = geometry.held(search, cells, fit.level_height_m) if fit else None
        models_echo = fit is not None and (is_whole or fit.is_flat)
        if fit is None or held is None or held.share < _LEAST_SHARE or not models_echo:
            # The span cuts a volume or misses the echo, so it is taken for a layer of its own.
            shape = search.shape(seen.signal, cells)
            range_m = shape.range_m if shape else sum(search.span_of(cells)) / 2
            fit = geometry.stated(range_m / geometry.ground.shape.range_m)
            held = geometry.held(search, cells, fit.level_height_m)
        if held.shape is None:
            return footprint._replace(area=math.nan), 1.0
        errors = [_incidence_error(fit.incidence_rad, geometry.tolerated_rad(fit.incidence_rad))]
        if held.share < _WHOLE_SHARE and fit.height_error:
            heights_m = fit.level_height_m * np.exp([-fit.height_error, fit.height_error])
            others = [geometry.held(search, cells, h).solid_angle_sr for h in heights_m]
            errors.append(_area_error(held.solid_angle_sr, others))
        tilt = math.cos(geometry.incidence_rad) / math.cos(fit.incidence_rad)
        samples = samples_in_range(search, held.shape.range_m * held.shape.spread)
        on_ground = footprint._replace(
            area=held.solid_angle_sr * tilt,
            secant=held.solid_angle_sr * tilt / (held.share * geometry.ground.beam_sr),
            samples=samples if fit.is_flat else footprint.samples,
            fit=fit,
            errors=errors,
            biases=[_incidence_error(fit.incidence_rad, fit.plausible_rad)],
        )
        return on_ground, held.share if fit.is_flat or is_whole else 1.0

    def _is_cut_off(self, seen: Sighting) -> bool:
        """Return whether the echo is still strong at an end of the search."""
        if seen.echo is None:
            return False
        cells, count = seen.echo.cells, len(seen.signal)
        if cells.start > 0 and cells.stop < count:
            return False
        power, edge = np.maximum(seen.signal[cells], 0), 2 * self._search.stride
        front = power[:edge].mean() if cells.start == 0 else 0.0
        back = power[-edge:].mean() if cells.stop == count else 0.0
        return bool(max(front, back) * power.sum() > _CUT_OFF_LEVEL * (power @ power))

    def _overlap(self, seen: Sighting, cells: slice) -> float:
        """Return the share of the echo in these cells that two antennas receive."""
        if not self._beam.has_two_antennas or cells.stop == cells.start:
            return 1.0
        power = np.maximum(seen.signal[cells], _TINY)
        overlap = self._beam.filled_overlap(self._search.range_m[cells])
        least = _LEAST_OVERLAP_SHARE * (overlap @ power) / power.sum()
        return float(power.sum() / np.sum(power / np.maximum(overlap, least)))


class FixedFootprint:
    """A footprint of the same ``cells`` in every row, each of which sees ``area_m2[cell]``.

    ``own_span`` says that the cells are those of a
    per-area calibration's own surface, outside which the calibration does not hold.
    """

    def __init__(
        self,
        search: SearchCells,
        geometry: Geometry | None,
        cells: slice,
        area_m2: Real,
        own_span: bool = False,
    ) -> None:
        self._search, self._geometry, self._own_span = search, geometry, own_span
        weight = (search.weight[cells] > 0).astype(np.float64)
        secant, samples = math.nan, search.samples(area_m2 * weight)
        self._fixed = Footprint(cells, weight, float(area_m2 @ weight), secant, samples, None)
        self._expected: float | None = None
        """The share of the echo that the cells should hold, if the geometry gives their area."""
        if geometry is not None:
            self._fixed = self._fixed._replace(secant=1 / math.cos(geometry.incidence_rad))

    def with_stated_geometry(self, geometry: Geometry, height_m: float) -> FixedFootprint:
        """Note that the areas follow from this height, which the echo must then bear out."""
        search, cells = self._search, self._fixed.cells
        self._expected = geometry.held(search, cells, height_m).share
        tolerance_m = min(geometry.height_tolerance_m, height_m / 2)
        heights_m = height_m + tolerance_m * np.array([0, -1, 1])
        # A cell's area grows as the range squared.
        own, *others = (geometry.held(search, cells, h).solid_angle_sr * h**2 for h in heights_m)
        stated_rad = geometry.incidence_rad
        errors = [
            _incidence_error(stated_rad, geometry.tolerated_rad(stated_rad)),
            _area_error(own, others),
        ]
        self._fixed = self._fixed._replace(errors=errors)
        return self

    def of(self, seen: Sighting) -> Footprint:
        """Return the footprint of one row."""
        fixed = self._fixed._replace(fit=seen.fit)
        if seen.shape is None:
            return fixed
        if self._expected is not None:
            assert self._geometry is not None and self._geometry.height_m and seen.fit
            gain = (seen.fit.level_height_m / self._geometry.height_m) ** 2
            is_off = abs(gain - 1) > _MOST_MISSED + 2 * seen.fit.height_error
            if is_off or _misses_echo(seen, fixed.cells, self._expected / gain, fixed.samples):
                return fixed._replace(warnings=[said.OUTSIDE_SPAN])
        elif self._own_span:
            near_m, far_m = self._search.span_of(fixed.cells)
            error_m = seen.shape.range_m * seen.shape.spread
            error_m *= _SPECKLE_SIGMAS / math.sqrt(fixed.samples * seen.looks_in_time)
            shift_m = abs(seen.shape.range_m - (near_m + far_m) / 2)
            if shift_m > _MOST_SHIFT * (far_m - near_m) + error_m:
                return fixed._replace(area=math.nan, warnings=[said.OTHER_GEOMETRY])
        return fixed


def _misses_echo(seen: Sighting, cells: slice, expected: float, samples: float) -> bool:
    """Return whether the cells hold clearly less than the ``expected`` share of the echo."""
    if seen.echo is None:
        return False
    echo = seen.echo.cells
    inside = seen.signal[max(cells.start, echo.start) : min(cells.stop, echo.stop)].sum()
    share = inside / seen.signal[echo].sum()
    speckle = math.sqrt(max(1 - expected, 0) / (samples * seen.looks_in_time))
    return bool(share < expected * (1 - _MOST_MISSED) * math.exp(-_SPECKLE_SIGMAS * speckle))


def _incidence_error(incidence_rad: float, others_rad: Sequence[float]) -> GainError:
    """Return the error of σ⁰ if the incidence may be any of the others."""
    return _area_error(1 / math.cos(incidence_rad), [1 / math.cos(other) for other in others_rad])


def _area_error(area: float, others: Sequence[float]) -> GainError:
    """Return the error of σ⁰ if the area, by which it is divided, may be any of the ``others``."""
    changes_db = [_DB_PER_LOG * math.log((other + _TINY) / (area + _TINY)) for other in others]
    return GainError(max(0.0, *changes_db), -min(0.0, *changes_db))
