"""The product ``sigma0``: the backscattering coefficient σ⁰ of the surface in the beam.

Each row sums the covariance over the surface's footprint, and divides it by the area that the
footprint stands for. :mod:`..surface` finds both. This module takes out the noise and the false
echoes, and hands every error to :mod:`..intervals`: fading, noise, leakage between the elements,
the calibration's uncertainty, and what the geometry and the false echoes leave in doubt.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from ....calib.algebra import Real
from ....dsp.checks import ELEMENTS
from ....dsp.diagnostics import Diagnostic
from ....dsp.estimators.moments import COVARIANCE, to_planes
from ....dsp.estimators.power_statistics import threshold
from ....dsp.kernels.echoes import centroid, errors_db, total_of, weighted_sums
from ...core.errors import InputError
from ...core.result import Form
from ..forms import POLARIZATIONS, decibels, noise_extras, noise_forms, quantities
from ..intervals import ErrorBudget, GainError, MeasuredPower, neighbour_correlation
from ..multilook.fading import Fading, FadingSums
from ..surface import surface_warnings as said
from ..surface.cross_pol import BasisCorrection, copol_correlation
from ..surface.false_echoes import SIDELOBE_MARGIN
from ..surface.footprint import Footprint
from ..surface.locator import RowPower, Sighting
from ..surface.planning import SurfacePlanner
from .base import SPAN, require_scale
from .multilook import MultilookProduct, RowExtras, RowMoments

# At this many standard deviations, noise passes for a surface in one row of 10,000.
_DETECTION_SIGMAS = 3.7
# A false echo is warned of if it is this share of the power that is left in (1 dB), or this
# share of the power before it was taken out. Both are chosen. Any less only widens the interval.
_KEPT_SHARE, _REMOVED_SHARE = 0.2, 0.5
_FADING_DB = 8.5  # over √looks, the half-width at 95 % that fading gives: 1.96 × 10 / ln 10
_LEAST_SHARE = 1e-3  # a doubt lowers the interval's end by at most 30 dB
_TINY = 1e-100  # guards a division by an empty footprint
_PLACE_FORMS = {
    "gamma0_db": Form(POLARIZATIONS, "dB"),
    "echo_range_m": Form({}, "m"),
    "height_m": Form({}, "m"),
    "local_incidence_deg": Form({}, "deg"),
}


class FootprintSums(NamedTuple):
    """One row's sums over its footprint, scaled so that the first four planes are σ⁰."""

    planes: Real
    """``[16]``: the covariance, less the noise and any steady echoes that could be taken out."""
    noise: Real
    """``[element]``: the power of the noise."""
    samples: float
    """The independent samples of that noise, over range and time."""
    scale: float
    """The factor that has turned the weighted sums of ``|S|²`` into σ⁰."""


class SigmaNoughtProduct(MultilookProduct[FadingSums]):
    """Gives σ⁰, the two ends of its interval and the independent looks, for each element."""

    summary = "The backscattering coefficient of the surface, with its confidence interval."
    options: tuple[str, ...] = (
        *SPAN,
        "looks",
        "stack",
        "fit",
        "confidence",
        "subtract_noise",
        "footprint",
    )

    def _prepare_rows(self) -> Form:
        require_scale(self.request.product, self.scale, "target", "area")
        chain, antenna = self.chain, self.chain.description.antenna
        if chain.description.programme is not None:
            raise InputError(
                "the positioner changes this radar's incidence: ask for sigma0_incidence"
            )
        planner = SurfacePlanner(chain, self._source, (self._start_m, self._stop_m))
        self._locator, self._footprints, needs_span = planner.plan(self.request.footprint == "echo")
        self._search = self._locator.search
        self._beam, self._geometry = planner.beam, planner.geometry
        self._cells, self.required = self._search.cells, SPAN if needs_span else ()
        self._fading_weight = self._search.weight.astype(np.float32)
        self._one_if_measured = np.where(self._measured, 1.0, np.nan).reshape(2, 2)
        self._budget = ErrorBudget(chain, self.request.confidence, exact_if_unstated=True)
        self._basis: BasisCorrection | None = None
        self._beam_errors: list[GainError] = []
        if antenna is not None and planner.beam is not None and self.scale == "target":
            # The solid angle goes as the beamwidth squared.
            share = (antenna.beamwidth_tolerance_percent or 0) / 100
            if share:
                self._beam_errors = [
                    GainError(20 * math.log10(1 + share), -20 * math.log10(1 - share))
                ]
            if planner.geometry is not None:
                angles_rad = planner.beam.beamwidth_rad, planner.geometry.incidence_rad
                self._basis = BasisCorrection(*angles_rad, self._measured)
        levels = {"sigma0_db": "dB", "low_db": "dB", "high_db": "dB"}
        axes = quantities(**levels, independent_looks="1") | POLARIZATIONS
        return Form(axes, "", extras=noise_forms({}) | _PLACE_FORMS)

    def _new_statistic(self) -> Fading:
        return Fading(self.chain, self._source, self._cells, self._fading_weight, self._measured)

    def _summed_cells(self) -> tuple[int, NDArray[np.bool_]]:
        return self._summed

    def _compute(self, moments: RowMoments[FadingSums], out: NDArray[Any]) -> RowExtras:
        samples = self._samples_in_time(moments)
        row = RowPower(moments.planes, moments.looks, samples, moments.noise, moments.totals)
        seen = self._locator.locate(row)
        footprint = self._footprints.of(seen)
        self._summed = self._cells.start + footprint.cells.start, footprint.weight > 0
        sums = self._sum_footprint(row, seen, footprint)
        signal, noise, measured = sums.planes[:4], sums.noise, self._measured
        margin = (threshold(sums.samples, row.noise.error, _DETECTION_SIGMAS) - 1) * noise
        above, has_noise = signal > margin, measured & (noise > 0)
        floor = np.where(has_noise, noise, np.nan)
        # The level that is shown for the noise is that of a mean cell, in the profiles' own units.
        cell_noise = floor / max(sums.scale * total_of(footprint.weight), _TINY)
        extras = noise_extras(np.where(above, signal / floor, np.nan), cell_noise)
        warnings = [*footprint.warnings, *self._row_warnings(moments, seen, footprint)]

        looks = footprint.samples * seen.looks_in_time
        biases = [
            *footprint.biases,
            *self._false_echo_errors(seen, footprint, sums, above, warnings),
        ]
        planes = sums.planes
        if self._basis is not None:
            planes, lower, higher = self._basis.apply(planes)
            biases.append(_power_error(np.maximum(planes[:4], margin), lower, higher))
        errors = [*footprint.errors, *self._beam_errors, _beyond_fading(biases, looks)]
        shown = planes[:4]
        if not self.request.subtract_noise:
            shown, above = shown + noise, signal + noise > 0
        elif np.count_nonzero(under := has_noise & ~above):
            warnings.append(said.under_noise(np.array(ELEMENTS)[under]))
        # An echo that was not found may lie anywhere in the search, and be as strong as the margin.
        echo = np.maximum(planes[:4], margin if seen.echo is None else 0)
        power = MeasuredPower(
            np.where(above, planes[:4], echo),
            noise,
            sums.samples,
            row.noise.error,
            looks,
            np.maximum(neighbour_correlation(planes), copol_correlation(planes, looks)),
            above,
        )
        out[0] = decibels(np.where(above & measured, shown, np.nan)).reshape(2, 2)
        out[1], out[2] = self._budget.interval(power, errors, not self.request.subtract_noise)
        out[3] = looks * self._one_if_measured
        extras["gamma0_db"] = out[0] + 10 * math.log10(footprint.secant)
        return RowExtras(extras | self._place(seen, footprint), warnings)

    def _sum_footprint(self, row: RowPower, seen: Sighting, footprint: Footprint) -> FootprintSums:
        """Return the covariance per unit area, with the noise that has been taken out of it."""
        cells, weight = footprint.cells, footprint.weight
        first = self._cells.start + cells.start
        planes = weighted_sums(row.planes[:COVARIANCE], first, weight) / row.looks
        level = row.noise.level[self._cells][cells] * weight
        noise = row.noise.planes * total_of(level)
        if seen.removed:
            assert seen.steady is not None
            fields = np.zeros((4, len(weight)), np.complex128)
            fields[self._measured] = row.fading.mean_fields(row.looks)[:, cells]
            # The mean field holds a little of the fading too, which stays in.
            share = seen.steady.power[cells] / (seen.profile.parts.steady[cells] + _TINY)
            planes -= to_planes((fields * (weight * share)) @ fields.conj().T)
        samples = self._search.samples(level) * row.samples
        scale = 4 * math.pi / footprint.area
        return FootprintSums((planes - noise) * scale, noise[:4] * scale, max(samples, 1.0), scale)

    def _row_warnings(
        self, moments: RowMoments[FadingSums], seen: Sighting, footprint: Footprint
    ) -> Iterator[Diagnostic]:
        """Yield the warnings of a passing target, a rival echo, and beams that barely meet."""
        fading = cast(Fading, moments.row.statistic)
        if not moments.row.disturbed and fading.has_outlier(
            moments.totals, moments.looks, footprint.cells, footprint.samples
        ):
            yield said.PASSING
        if seen.echo is not None and seen.echo.has_rival:
            yield said.SEVERAL_ECHOES
        if seen.shape is not None and self._beam is not None:
            yield from self._beam.warnings(seen.shape.range_m)

    def _false_echo_errors(
        self,
        seen: Sighting,
        footprint: Footprint,
        sums: FootprintSums,
        above: NDArray[np.bool_],
        warnings: list[Diagnostic],
    ) -> list[GainError]:
        """Return the doubt from the false echoes that are left in, and add their ``warnings``."""
        is_point = seen.echo is not None and seen.echo.is_point
        if seen.steady is None and seen.coupling is None and not is_point:
            return []
        cells, signal = footprint.cells, np.maximum(sums.planes[:4], _TINY)
        to_sigma0 = sums.scale * footprint.weight * self._search.range_m[cells] ** 2
        leaked = np.zeros(4)
        if seen.coupling is not None and not (
            seen.removed and seen.steady and seen.steady.has_coupling
        ):
            leaked = seen.coupling * (self._locator.sidelobes.shape[cells] @ to_sigma0)
        steady = 0.0 if seen.steady is None else float(seen.steady.power[cells] @ to_sigma0)
        if seen.removed:
            if steady > _REMOVED_SHARE * (steady + signal.sum()):
                warnings.append(said.STEADY_REMOVED)
            steady = 0.0
        share = 1.0 if is_point else steady / signal.sum()
        if np.any(above & (leaked > _KEPT_SHARE * signal)):
            warnings.append(said.COUPLING)
        elif share > _KEPT_SHARE and above.any() and (not seen.steady or seen.steady.is_certain):
            warnings.append(said.STEADY_KEPT)
        return [_power_error(signal, SIDELOBE_MARGIN * leaked + share * signal, np.zeros(4))]

    def _place(self, seen: Sighting, footprint: Footprint) -> dict[str, NDArray[Any]]:
        """Return the extras that say where the echo is. They are NaN if no echo was found."""
        range_m = height_m = incidence_rad = math.nan
        if seen.echo is not None:
            follows = self.request.footprint == "echo"
            cells = footprint.cells if follows else seen.echo.cells
            range_m = centroid(seen.signal[cells], self._search.range_m[cells])
            if footprint.fit is not None and self._geometry is not None:
                incidence_rad = footprint.fit.incidence_rad
                tilt = math.cos(incidence_rad) / math.cos(self._geometry.incidence_rad)
                height_m = footprint.fit.level_height_m * tilt
        return {
            "echo_range_m": np.asarray(self.chain.medium.from_air(range_m)),
            "height_m": np.asarray(height_m),
            "local_incidence_deg": np.asarray(math.degrees(incidence_rad)),
        }


def _power_error(power: Real, lower: Real, higher: Real) -> GainError:
    """Return the error of powers that may be so much ``lower`` and ``higher``."""
    sides_db = errors_db(np.maximum(power, _TINY), lower, higher, _LEAST_SHARE)
    return GainError(sides_db[0], sides_db[1])


def _beyond_fading(biases: Sequence[GainError], looks: float) -> GainError:
    """Return the error that, joined in quadrature with that of fading, adds the biases to it.

    A bias is either absent or there in full, and the fading then scatters around it.
    """
    sides_db = np.zeros((2, 4))
    for below_db, above_db in biases:
        sides_db[0] += below_db
        sides_db[1] += above_db
    sides_db = np.sqrt(sides_db * (sides_db + 2 * _FADING_DB / math.sqrt(looks)))
    return GainError(sides_db[0], sides_db[1])
