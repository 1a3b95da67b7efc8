"""Sigma-nought of the surface in the beam, with an interval from the looks that it really had."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable
from statistics import NormalDist
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ValidationError

from ....calib import polarimetry
from ....calib.algebra import Real
from ....dsp.checks import ELEMENTS
from ....dsp.diagnostics import Diagnostic
from ....dsp.estimators.power_statistics import threshold
from ...core.errors import InputError
from ...core.result import Form
from ..forms import POLARIZATIONS, decibels, noise_extras, noise_forms, quantities
from ..multilook.fading import Fading, independent_in_time
from ..range_response import RangeResponse
from .base import SPAN, require_scale
from .multilook import MultilookProduct, RowExtras, RowMoments

# Unless a span is given, the footprint is the cells within this share of its strongest.
_FOOTPRINT = 0.01
_LEAST_SHARE = 1e-3
_SIGMAS = 3.7  # noise passes for a surface in one row of 10,000
_SIGMAS_AT_95 = 1.96
_LOWEST = 1e-3
_PASSING = Diagnostic(
    "passing_target",
    "A few looks are far stronger than fading explains, as when a target passes through the "
    "footprint or narrow interference falls in it. They were kept, and count as ground: choose "
    "the frames without them",
)


def _under_noise(elements: Iterable[str]) -> Diagnostic:
    return Diagnostic(
        "sigma0_under_noise",
        f"Sigma0 lies under the noise in {', '.join(elements)}, so high_db is only an upper limit "
        "there: average more looks, or come closer",
    )


class _Surface(BaseModel):
    """What a campaign notes among a calibration's inputs of the surface that it measured."""

    span_m: tuple[float, float]
    window: str | None = None


def _calibration_surface(inputs: Iterable[object]) -> _Surface | None:
    for record in inputs:
        with contextlib.suppress(ValidationError):
            return _Surface.model_validate(record)
    return None


class SigmaNoughtProduct(MultilookProduct):
    summary = "The backscattering coefficient of the surface, with its confidence interval."
    options: tuple[str, ...] = (*SPAN, "looks", "fit", "confidence", "subtract_noise")

    def _prepare_rows(self) -> Form:
        require_scale(self.request.product, self.scale, "target", "area")
        if self.chain.description.programme is not None:
            raise InputError(
                "the positioner changes this radar's incidence: ask for sigma0_incidence"
            )
        response = RangeResponse.of(self.chain)
        range_m = self.chain.processor.range_m
        self._correlation = response.correlation(float(range_m[1] - range_m[0]))
        self._area_m2: NDArray[np.float64] | None = None
        if self.scale == "target":
            self._area_m2 = self._find_footprint(response)
        else:
            self._gain = self._match_calibration(response)
        levels = {"sigma0_db": "dB", "low_db": "dB", "high_db": "dB"}
        return Form(
            quantities(**levels, independent_looks="1") | POLARIZATIONS, "", extras=noise_forms({})
        )

    def _match_calibration(self, response: RangeResponse) -> float:
        """Take the cells that a per-area calibration was found in, and give its window's factor."""
        assert self.chain.setup.calibration is not None
        found = _calibration_surface(self.chain.setup.calibration.inputs)
        if self._start_m is None or self._stop_m is None:
            if found is None or self._start_m is not self._stop_m:
                raise InputError(
                    "with a per-area calibration, sigma0 needs both start_m and stop_m: the span "
                    "of range that the calibration's surface was measured over"
                )
            margin_m = response.cell_m / 2
            self._cells = self.chain.cells(found.span_m[0] - margin_m, found.span_m[1] + margin_m)
        if found is None:
            self.required = SPAN
        # A wider window gathers more ground into each cell.
        window = (
            None if found is None else found.window
        ) or self.chain.description.processing.window
        return response.depth_m / RangeResponse.of(self.chain, window).depth_m

    def _find_footprint(self, response: RangeResponse) -> NDArray[np.float64]:
        """Narrow the cells to the footprint, and give the area that each of them sees."""
        antenna, scan = self.chain.description.antenna, self.chain.description.scan
        if antenna is None or antenna.height_m is None or antenna.incidence_deg is None:
            raise InputError("sigma0 needs beamwidth_deg, height_m and incidence_deg in [antenna]")
        if scan is not None and scan.elevation_steps > 1:
            raise InputError("sigma0 needs one incidence, and this radar scans in elevation")
        range_m = self.chain.processor.range_m
        area_m2 = polarimetry.illumination_integral(
            range_m,
            *response.power(),
            beamwidth_rad=antenna.beamwidth_rad,
            height_m=antenna.height_m,
            incidence_rad=math.radians(antenna.incidence_deg),
            power_law=2 * self._exponent,
        )
        received = area_m2 / np.maximum(range_m, antenna.height_m) ** 4
        lit = np.flatnonzero(received >= _FOOTPRINT * received.max())
        first = int(lit[0]) if self._start_m is None else self._cells.start
        last = int(lit[-1]) + 1 if self._stop_m is None else self._cells.stop
        self._cells = slice(first, last)
        passed = self.chain.passed(self._range_m)
        if not np.sum(received[self._cells] * passed) > _LEAST_SHARE * received.sum():
            centre_m = antenna.height_m / math.cos(math.radians(antenna.incidence_deg))
            raise InputError(
                f"the beam meets the surface at {centre_m:.4g} m, which is outside the span, "
                "the gate or the radar's reach"
            )
        return area_m2[self._cells] * passed

    def _new_statistic(self) -> Fading:
        return Fading(self.chain, self._source, self._cells, self._passed, self._measured)

    def _compute(self, moments: RowMoments, out: NDArray[Any]) -> RowExtras:
        measured, error = self._measured, moments.noise.error
        mean = moments.planes[:4, self._cells] * (self._passed / moments.looks)
        level = moments.noise.level[self._cells] * self._passed
        power, noise = mean.sum(axis=1), moments.noise.planes[:4] * level.sum()
        if self._area_m2 is None:
            weights, area_m2 = np.maximum(mean.sum(axis=0), 0), len(level) * self._gain
        else:
            weights, area_m2 = self._area_m2, float(self._area_m2.sum())
        signal_share = 1 - noise.sum() / power.sum() if power.sum() > 0 else 0.0
        looks, warnings = self._independent_looks(moments, weights, signal_share)

        samples = polarimetry.independent_looks(level, self._correlation) if level.any() else 1.0
        samples = max(samples * moments.looks * self._source.effective_samples, 1.0)
        above = power > threshold(samples, error, _SIGMAS) * noise
        floor = np.where(measured & (noise > 0), noise, np.nan)
        extras = noise_extras(np.where(above, power / floor - 1, np.nan), floor / len(level))
        if not (self.request.subtract_noise and moments.noise.known):
            noise, above = np.zeros(4), power > 0
        levels = self._interval(power - noise, noise, area_m2, looks, samples, error)
        if (under := measured & ~above & (noise > 0)).any():
            warnings.append(_under_noise(np.array(ELEMENTS)[under]))
        levels[:2, ~above] = np.nan
        data = np.vstack([levels, np.full(4, looks)])
        out[...] = np.where(measured, data, np.nan).reshape(out.shape)
        return RowExtras(extras, warnings)

    def _independent_looks(
        self, moments: RowMoments, weights: Real, signal_share: float
    ) -> tuple[float, list[Diagnostic]]:
        """Return the independent looks over range and time, and a warning if fading is not all."""
        row, fading = moments.row, cast(Fading, moments.row.statistic)
        in_range = polarimetry.independent_looks(weights, self._correlation)
        looks = in_range * independent_in_time(row.sums.statistic, moments.looks, signal_share)
        passing = not row.disturbed and fading.has_outlier(
            row.sums.statistic, moments.looks, in_range
        )
        return looks, [_PASSING] if passing else []

    def _interval(
        self, signal: Real, noise: Real, area_m2: float, looks: float, samples: float, error: float
    ) -> Real:
        """``[(value, low, high), element]`` in dB, from fading, noise and the calibration."""
        confidence = self.request.confidence
        sigmas = NormalDist().inv_cdf((1 + confidence) / 2)
        signal = np.maximum(signal, 0)
        from_noise = (2 * signal + noise) * noise / samples + (error * noise) ** 2
        fading = polarimetry.sigma_nought(1.0, area_m2, looks, confidence)
        value = fading.value * signal
        spread = fading.value * sigmas * np.sqrt(from_noise)
        low = value - np.hypot(value - fading.low * signal, spread)
        high = value + np.hypot(fading.high * signal - value, spread)
        levels = decibels(np.stack([value, np.maximum(low, _LOWEST * value), high]))
        calibration = self.chain.setup.calibration
        assert calibration is not None
        own_db = np.nan_to_num(calibration.interval_db()).ravel() * (sigmas / _SIGMAS_AT_95)
        centre = np.where(signal > 0, levels[0], levels[2])
        levels[1] = centre - np.hypot(centre - levels[1], own_db)
        levels[2] = centre + np.hypot(levels[2] - centre, own_db)
        return levels
