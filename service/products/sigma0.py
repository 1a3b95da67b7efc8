"""Sigma-nought of the surface in the beam, with an interval from the looks that it really had."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ValidationError

from ...calib import polarimetry
from ..errors import InputError
from .averaging import Averaged
from .base import POLARIZATIONS, SPAN, Form, decibels, quantities, require_scale
from .looks import Look
from .resolution import RangeResponse

# Unless a span is given, the footprint is the cells within this share of its strongest.
_FOOTPRINT = 0.01
_LEAST_SHARE = 1e-3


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
        self._count, self._energy, self._neighbours = 0, 0.0, 0j
        self._previous = self._total = np.zeros(1, np.complex128)

    def add(self, values: NDArray[np.complex64]) -> None:
        # Without a common phase, one state stands for all, turned to meet the look before.
        field = np.nan_to_num((values if self._coherent else values[:, 0]).astype(complex)).ravel()
        if self._count:
            overlap = complex(np.sum(field * self._previous.conj()))
            if not self._coherent and overlap:
                field, overlap = field * (abs(overlap) / overlap), abs(overlap)
            self._neighbours += overlap
        self._count += 1
        self._energy += float(np.sum(field.real**2 + field.imag**2))
        self._previous, self._total = field, self._total + field

    def independent(self) -> float:
        """The fewer of the looks left by a decaying correlation, and by a part that never fades."""
        count = self._count
        if count < 2 or not self._energy > 0:
            return 1.0
        step = min(abs(self._neighbours) / self._energy * count / (count - 1), 1) ** 2
        fading = count * (1 - step) / (1 + step)
        mean = float(np.sum(np.abs(self._total) ** 2)) / (count * self._energy)
        steady = max((count * mean - 1) / (count - 1), 0) ** 2
        return max(1.0, min(fading, 1 / (steady + (1 - steady) / count)))


class SigmaNought(Averaged):
    summary = "The backscattering coefficient of the surface, with its confidence interval."
    options: tuple[str, ...] = (*SPAN, "looks", "fit", "confidence")

    def _prepare_average(self) -> Form:
        require_scale(self.request.product, self.scale, "target", "area")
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

    def _restart(self) -> None:
        super()._restart()
        self._persistence = Persistence(self._source.coherent)

    def _terms(self, look: Look) -> NDArray[Any]:
        self._persistence.add(look.values)
        return self._source.power(look.values)

    def _finish(self, mean: NDArray[Any]) -> NDArray[Any]:
        if self._area_m2 is None:
            weights, area_m2 = np.maximum(np.nansum(mean, axis=1), 0), len(mean) * self._gain
        else:
            weights, area_m2 = self._area_m2, float(self._area_m2.sum())
        looks = polarimetry.independent_looks(weights, self._correlation)
        looks *= self._persistence.independent()
        levels = polarimetry.sigma_nought(mean.sum(axis=0), area_m2, looks, self.request.confidence)
        return np.stack([*map(decibels, levels), np.full(4, looks)]).reshape(4, 2, 2)
