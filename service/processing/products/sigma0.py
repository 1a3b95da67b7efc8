"""The product ``sigma0``: the backscattering coefficient σ⁰ of the surface in the beam.

With a calibration per target, ``σ⁰ = 4π Σ⟨|S|²⟩ / ΣA``. Both sums run over the cells of the beam's
footprint, and ``A`` is the area that a cell sees: the illumination integral of the two-way beam and
the range response over level ground. With a calibration per area, the profiles are already per unit
area, and σ⁰ is 4π times their mean power.

The confidence interval joins three errors in quadrature: fading, the noise that was subtracted, and
the calibration's uncertainty. Fading depends on the number of independent looks. Those in range
follow from the footprint and the window, and those in time are measured by ``multilook.fading``.
"""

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
from ..beam import Beam
from ..forms import POLARIZATIONS, decibels, noise_extras, noise_forms, quantities
from ..multilook.fading import Fading, FadingSums, independent_in_time
from ..range_response import RangeResponse
from .base import SPAN, require_scale
from .multilook import MultilookProduct, RowExtras, RowMoments

# Unless a span is given, the footprint is the cells whose predicted echo is at least this share of
# the strongest cell's (-20 dB). It is a chosen edge: a wider one adds little echo, but more noise.
_FOOTPRINT_EDGE = 0.01
# A span that is predicted to get less than this share of the surface's echo (-30 dB) is refused. It
# is a chosen limit, meant to catch only a span or a gate that misses the beam.
_LEAST_ECHO_SHARE = 1e-3
# At this many standard deviations, noise passes for a surface in one row of 10,000.
_DETECTION_SIGMAS = 3.7
# A calibration states its uncertainty at 95 %, which is this many standard deviations.
_SIGMAS_AT_95 = 1.96
# Near the noise the interval's lower end can fall below zero, which has no level in dB. It is held
# at this chosen share of the value (-30 dB).
_LOWEST_BOUND_SHARE = 1e-3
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


class _CalibrationSurface(BaseModel):
    """The span and the window with which a per-area calibration measured its known surface."""

    span_m: tuple[float, float]
    window: str | None = None


def _calibration_surface(inputs: Iterable[object]) -> _CalibrationSurface | None:
    """Return the surface that a campaign noted among a calibration's ``inputs``, if any."""
    for record in inputs:
        with contextlib.suppress(ValidationError):
            return _CalibrationSurface.model_validate(record)
    return None


class SigmaNoughtProduct(MultilookProduct[FadingSums]):
    """Gives σ⁰, the two ends of its interval and the independent looks, for each element."""

    summary = "The backscattering coefficient of the surface, with its confidence interval."
    options: tuple[str, ...] = (*SPAN, "looks", "stack", "fit", "confidence", "subtract_noise")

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
        """``[cell]``: the area that each cell sees. None under a calibration per area."""
        if self.scale == "target":
            self._area_m2 = self._find_footprint(response)
        else:
            self._window_gain = self._match_calibration(response)
        levels = {"sigma0_db": "dB", "low_db": "dB", "high_db": "dB"}
        return Form(
            quantities(**levels, independent_looks="1") | POLARIZATIONS, "", extras=noise_forms({})
        )

    def _match_calibration(self, response: RangeResponse) -> float:
        """Default the span to that of a per-area calibration, and return the window's gain.

        A window with a wider response gathers more ground into each cell. The gain is the power
        that the present window gathers, over that of the window that the calibration used.
        """
        assert self.chain.setup.calibration is not None
        found = _calibration_surface(self.chain.setup.calibration.inputs)
        if self._start_m is None or self._stop_m is None:
            has_one_end = self._start_m is not None or self._stop_m is not None
            if found is None or has_one_end:
                raise InputError(
                    "with a per-area calibration, sigma0 needs both start_m and stop_m: the span "
                    "of range that the calibration's surface was measured over"
                )
            margin_m = response.cell_m / 2  # so that the cells at both ends are included
            self._cells = self.chain.cells(found.span_m[0] - margin_m, found.span_m[1] + margin_m)
        if found is None:
            self.required = SPAN
        window = self.chain.description.processing.window
        if found is not None and found.window:
            window = found.window
        return response.depth_m / RangeResponse.of(self.chain, window).depth_m

    def _find_footprint(self, response: RangeResponse) -> NDArray[np.float64]:
        """Narrow the span to the beam's footprint, and return the area that each cell sees."""
        antenna, scan = self.chain.description.antenna, self.chain.description.scan
        if antenna is None or antenna.height_m is None or antenna.incidence_deg is None:
            raise InputError("sigma0 needs beamwidth_deg, height_m and incidence_deg in [antenna]")
        if scan is not None and scan.elevation_steps > 1:
            raise InputError("sigma0 needs one incidence, and this radar scans in elevation")
        range_m = self.chain.processor.range_m
        area_m2 = polarimetry.illumination_integral(
            range_m,
            *response.power(),
            beamwidth_rad=Beam(self.chain, antenna).beamwidth_rad,
            height_m=antenna.height_m,
            incidence_rad=math.radians(antenna.incidence_deg),
            power_law=2 * self._exponent,
        )
        # The echo that uniform ground would give, by the radar equation's 1/r⁴.
        received = area_m2 / np.maximum(range_m, antenna.height_m) ** 4
        footprint = np.flatnonzero(received >= _FOOTPRINT_EDGE * received.max())
        first = int(footprint[0]) if self._start_m is None else self._cells.start
        last = int(footprint[-1]) + 1 if self._stop_m is None else self._cells.stop
        self._cells = slice(first, last)
        passed = self.chain.passed(self._range_m)
        if not np.sum(received[self._cells] * passed) > _LEAST_ECHO_SHARE * received.sum():
            centre_m = antenna.height_m / math.cos(math.radians(antenna.incidence_deg))
            raise InputError(
                f"the beam meets the surface at {centre_m:.4g} m, which is outside the span, "
                "the gate or the radar's reach"
            )
        return area_m2[self._cells] * passed

    def _new_statistic(self) -> Fading:
        return Fading(self.chain, self._source, self._cells, self._passed, self._measured)

    def _compute(self, moments: RowMoments[FadingSums], out: NDArray[Any]) -> RowExtras:
        measured, noise_error = self._measured, moments.noise.error
        cell_power = moments.planes[:4, self._cells] * (self._passed / moments.looks)
        noise_level = moments.noise.level[self._cells] * self._passed
        # The power and the noise of each element, summed over the footprint.
        power = cell_power.sum(axis=1)
        noise = moments.noise.planes[:4] * noise_level.sum()
        if self._area_m2 is None:
            # No geometry is known, so the echo itself shows how the cells are weighted.
            weights = np.maximum(cell_power.sum(axis=0), 0)
            area_m2 = len(noise_level) * self._window_gain
        else:
            weights, area_m2 = self._area_m2, float(self._area_m2.sum())
        signal_share = 1 - noise.sum() / power.sum() if power.sum() > 0 else 0.0
        looks, warnings = self._independent_looks(moments, weights, signal_share)

        samples = self._noise_samples(noise_level, self._samples_in_time(moments))
        above = power > threshold(samples, noise_error, _DETECTION_SIGMAS) * noise
        floor = np.where(measured & (noise > 0), noise, np.nan)
        extras = noise_extras(np.where(above, power / floor - 1, np.nan), floor / len(noise_level))
        if not (self.request.subtract_noise and moments.noise.known):
            noise, above = np.zeros(4), power > 0
        levels = self._interval(power - noise, noise, area_m2, looks, samples, noise_error)
        if (under := measured & ~above & (noise > 0)).any():
            warnings.append(_under_noise(np.array(ELEMENTS)[under]))
        levels[:2, ~above] = np.nan  # under the noise, only the upper end is given
        data = np.vstack([levels, np.full(4, looks)])
        out[...] = np.where(measured, data, np.nan).reshape(out.shape)
        return RowExtras(extras, warnings)

    def _noise_samples(self, noise_level: Real, in_time: float) -> float:
        """Return the independent samples of noise in a row's power, over range and time."""
        in_range = 1.0
        if noise_level.any():
            in_range = polarimetry.independent_looks(noise_level, self._correlation)
        return max(in_range * in_time, 1.0)

    def _independent_looks(
        self, moments: RowMoments[FadingSums], weights: Real, signal_share: float
    ) -> tuple[float, list[Diagnostic]]:
        """Return the echo's independent looks over range and time, with any warning.

        ``weights[cell]`` is each cell's part in the echo. The warning is of looks that are too
        strong to be fading.
        """
        fading, totals = cast(Fading, moments.row.statistic), moments.totals
        in_range = polarimetry.independent_looks(weights, self._correlation)
        looks = in_range * independent_in_time(totals, moments.looks, signal_share)
        passing = not moments.row.disturbed and fading.has_outlier(totals, moments.looks, in_range)
        return looks, [_PASSING] if passing else []

    def _interval(
        self, signal: Real, noise: Real, area_m2: float, looks: float, samples: float, error: float
    ) -> Real:
        """Return ``[(value, low, high), element]`` of σ⁰ in dB.

        ``signal`` and ``noise`` are each element's power, summed over the footprint. ``looks`` and
        ``samples`` count the independent values of the echo and of the noise. ``error`` is the
        relative standard error of the noise floor.
        """
        confidence = self.request.confidence
        sigmas = NormalDist().inv_cdf((1 + confidence) / 2)
        signal = np.maximum(signal, 0)
        # Noise raises a power's variance from S² to (S + N)², and its floor is uncertain too.
        noise_variance = (2 * signal + noise) * noise / samples + (error * noise) ** 2
        # This is σ⁰ for a power of 1, with the interval that fading alone gives.
        fading = polarimetry.sigma_nought(1.0, area_m2, looks, confidence)
        value = fading.value * signal
        spread = fading.value * sigmas * np.sqrt(noise_variance)
        low = value - np.hypot(value - fading.low * signal, spread)
        high = value + np.hypot(fading.high * signal - value, spread)
        levels = decibels(np.stack([value, np.maximum(low, _LOWEST_BOUND_SHARE * value), high]))
        calibration = self.chain.setup.calibration
        assert calibration is not None
        calibration_db = np.nan_to_num(calibration.interval_db()).ravel() * (sigmas / _SIGMAS_AT_95)
        # The calibration's error is a factor, so it joins in dB: around the upper end, if that
        # is all there is.
        centre = np.where(signal > 0, levels[0], levels[2])
        levels[1] = centre - np.hypot(centre - levels[1], calibration_db)
        levels[2] = centre + np.hypot(levels[2] - centre, calibration_db)
        return levels
