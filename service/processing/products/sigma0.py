"""Sigma-nought of the surface in the beam, with an interval from the looks that it really had."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ValidationError

from ....calib import polarimetry
from ....calib.polarimetry.moments import Real
from ....dsp.checks import ELEMENTS
from ....dsp.estimators.noise_floor import quantile
from ...core.errors import InputError
from ..multilook.looks import Looks, gather
from ..multilook.noise_subtraction import Moments, noise_forms, noise_levels
from ..noise import threshold
from ..output import FAULTS
from ..range_response import RangeResponse
from .averaging import MultilookProduct
from .base import POLARIZATIONS, SPAN, Form, decibels, quantities, require_scale

# Unless a span is given, the footprint is the cells within this share of its strongest.
_FOOTPRINT = 0.01
_LEAST_SHARE = 1e-3
_SIGMAS = 3.7  # noise passes for a surface in one row of 10,000
_SIGMAS_AT_95 = 1.96
_LOWEST = 1e-3
_PASSING_SIGMAS = 6.0
_FLASH = 40  # times a cell's geometric mean, which Rayleigh fading passes once in 10¹⁰ looks
_MATERIAL = 0.005  # of an element's power in the whole row
_NOTHING = 1e-300
_UNDER = (
    "Sigma0 lies under the noise in {}, so high_db is only an upper limit there: "
    "average more looks, or come closer"
)
_PASSING = (
    "A few looks are far stronger than fading explains, as when a target passes through the "
    "footprint or narrow interference falls in it. They were kept, and count as ground: choose "
    "the frames without them"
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


class Persistence:
    """How alike successive looks are: a radar that stares at still ground has only one."""

    def __init__(self, coherent: bool) -> None:
        self._coherent = coherent
        self._previous: NDArray[np.complex128] | None = None
        self._brightest: Any = 0.0

    def terms(self, values: NDArray[np.complex64]) -> NDArray[np.complex128]:
        """Sums over ``values[look, element, cell]``: power, overlap, the fields, and then the
        logarithm of each field's power and of their total.
        """
        # Without a common phase, one state stands for all, turned to meet the look before.
        fields = (
            (values if self._coherent else values[:, :2]).reshape(len(values), -1).astype(complex)
        )
        previous = np.zeros_like(fields[0]) if self._previous is None else self._previous
        overlap = (fields * np.concatenate([previous[None], fields[:-1]]).conj()).sum(axis=1)
        if not self._coherent:
            fields *= np.exp(-1j * np.cumsum(np.angle(overlap)))[:, None]
            overlap = np.abs(overlap)
        power = np.empty((len(fields), fields.shape[1] + 1))
        power[:, :-1] = fields.real**2 + fields.imag**2
        power[:, -1] = power[:, :-1].sum(axis=1)
        self._previous, self._brightest = fields[-1], np.maximum(self._brightest, power.max(axis=0))
        sums, logarithms = (power[:, -1].sum(), overlap.sum()), np.log(power + _NOTHING).sum(axis=0)
        return np.concatenate([sums, fields.sum(axis=0), logarithms])

    def flashes(self, mean: NDArray[np.complex128], count: int, cells: int, spread: float) -> bool:
        """Whether a look outshone fading, in one cell of one element or in all together.

        ``spread`` is the independent samples in one look's total.
        """
        usual = np.exp(mean[-len(self._brightest) :].real)
        if self._brightest[-1] > 2 * quantile(max(spread / 2, 1), _PASSING_SIGMAS) * usual[-1]:
            return True
        each, peak = usual[:-1].reshape(-1, cells), self._brightest[:-1].reshape(-1, cells)
        matters = peak > _MATERIAL * count * each.sum(axis=1, keepdims=True)
        # Few looks give the usual power only roughly.
        return bool(np.any(matters & (peak > _FLASH * math.exp(5 / math.sqrt(count)) * each)))

    def independent(self, mean: NDArray[np.complex128], count: int, signal: float) -> float:
        """The fewer of the looks left by a decaying correlation, and by a part that never fades.

        ``signal`` is the share of the power that is not noise, which would pass for fading.
        """
        power = mean[0].real
        if count < 2 or not power * signal > 0:
            return 1.0
        step = min(abs(mean[1]) / (power * signal) * count / (count - 1), 1) ** 2
        fading = count * (1 - step) / (1 + step)
        still = float(np.sum(np.abs(mean[2 : -len(self._brightest)]) ** 2)) / power
        steady = min(max((count * still - 1) / (count - 1), 0) / signal, 1) ** 2
        return float(max(1.0, min(fading, 1 / (steady + (1 - steady) / count))))


class SigmaNoughtProduct(MultilookProduct):
    summary = "The backscattering coefficient of the surface, with its confidence interval."
    options: tuple[str, ...] = (*SPAN, "looks", "fit", "confidence", "subtract_noise")

    def _prepare_average(self) -> Form:
        require_scale(self.request.product, self.scale, "target", "area")
        if self.chain.description.programme is not None:
            raise InputError(
                "the positioner changes this radar's incidence: ask for sigma0_incidence"
            )
        response = RangeResponse.of(self.chain)
        range_m = self.chain.processor().range_m
        self._correlation = response.correlation(float(range_m[1] - range_m[0]))
        self._area_m2: NDArray[np.float64] | None = None
        if self.scale == "target":
            self._area_m2 = self._find_footprint(response)
        else:
            self._gain = self._match_calibration(response)
        levels = {"sigma0_db": "dB", "low_db": "dB", "high_db": "dB"}
        return Form(quantities(**levels, independent_looks="1") | POLARIZATIONS, "")

    def _match_calibration(self, response: RangeResponse) -> float:
        """Take the cells that a per-area calibration was found in, and give its window's factor."""
        assert self.chain.setup.calibration is not None
        found = _calibration_surface(self.chain.setup.calibration.inputs)
        if self.request.start_m is None or self.request.stop_m is None:
            if found is None or self.request.start_m is not self.request.stop_m:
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
        range_m = self.chain.processor().range_m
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
        first = int(lit[0]) if self.request.start_m is None else self._cells.start
        last = int(lit[-1]) + 1 if self.request.stop_m is None else self._cells.stop
        self._cells = slice(first, last)
        passed = self.chain.passed(self._range_m)
        if not np.sum(received[self._cells] * passed) > _LEAST_SHARE * received.sum():
            centre_m = antenna.height_m / math.cos(math.radians(antenna.incidence_deg))
            raise InputError(
                f"the beam meets the surface at {centre_m:.4g} m, which is outside the span, "
                "the gate or the radar's reach"
            )
        return area_m2[self._cells] * passed

    def _noise_forms(self, form: Form) -> dict[str, Form]:
        return noise_forms({})

    def _restart(self) -> None:
        self._persistence = Persistence(self._source.coherent)

    def _terms(self, looks: Looks) -> NDArray[Any]:
        values, used = looks.values, looks.used
        if not self._source.in_time:  # a dwell's bins cannot show how the ground fades
            values, flags = gather([b.singles(i, j, self._calibrated) for b, i, j in looks.pieces])
            clean = ~np.concatenate([b.bursts(i, j) for b, i, j in looks.pieces])
            clean &= (flags & FAULTS) == 0
            used = used & clean if (used & clean).any() else used
        near = values[:, :, self._cells][used] * self._passed
        lacking = self._source.coherent and not self._measured.all()
        return self._persistence.terms(near[:, self._measured] if lacking else near)

    def _finish(self, moments: Moments) -> NDArray[Any]:
        mean = moments.sums[:4, self._cells] * (self._passed / moments.looks)
        level = moments.noise.level[self._cells] * self._passed
        power, noise = mean.sum(axis=1), moments.noise.planes[:4] * level.sum()
        if self._area_m2 is None:
            weights, area_m2 = np.maximum(mean.sum(axis=0), 0), len(level) * self._gain
        else:
            weights, area_m2 = self._area_m2, float(self._area_m2.sum())
        in_range = polarimetry.independent_looks(weights, self._correlation)
        signal = 1 - noise.sum() / power.sum() if power.sum() > 0 else 0.0
        looks = in_range * self._persistence.independent(moments.terms, moments.looks, signal)
        flashes = self._persistence.flashes(moments.terms, moments.looks, len(level), in_range)
        if flashes and not (self._row.raised or self._row.turned):
            self._warn(_PASSING)
        samples = polarimetry.independent_looks(level, self._correlation) if level.any() else 1.0
        samples = max(samples * moments.looks * self._source.worth, 1.0)
        above = power > threshold(samples, moments.noise.error, _SIGMAS) * noise
        floor = np.where(self._measured & (noise > 0), noise, np.nan)
        self._beside = noise_levels(np.where(above, power / floor - 1, np.nan), floor / len(level))
        if not (self.request.subtract_noise and moments.noise.known):
            noise, above = np.zeros(4), power > 0
        levels = self._interval(power - noise, noise, area_m2, looks, samples, moments.noise.error)
        if (under := self._measured & ~above & (noise > 0)).any():
            self._warn(_UNDER.format(", ".join(np.array(ELEMENTS)[under])))
        levels[:2, ~above] = np.nan
        data = np.vstack([levels, np.full(4, looks)])
        return np.where(self._measured, data, np.nan).reshape(4, 2, 2)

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
