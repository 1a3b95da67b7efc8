"""Motion and weather, from an FM-CW radar."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...calib import polarimetry
from ...dsp.abilities import DopplerProcessor
from ..errors import InputError
from ..pipeline import Axis, Batch, Chain, Output
from .averaging import Averaged
from .base import Form, Product, decibels, quantities, squared
from .looks import Look
from .resolution import RangeResponse

_VALUES_AT_ONCE = 1 << 20


def _doppler_processor(name: str, chain: Chain, calibrated: bool) -> DopplerProcessor:
    processor = chain.processor(calibrated)
    if not isinstance(processor, DopplerProcessor):
        raise InputError(f"{name} is for FM-CW radars; this one is {chain.description.radar.kind}")
    if not chain.setup.processing.doppler:
        raise InputError(f"{name} needs Doppler mode: turn doppler on in the radar's processing")
    return processor


class Velocity(Product):
    summary = "The radial velocity in each cell, positive away from the radar."
    _field, _field_units = "velocity_m_s", "m/s"

    def _prepare(self) -> Form:
        _doppler_processor(self.request.product, self.chain, self._calibrated)
        return Form({"range_m": Axis(self._range_m, "m")}, self._field_units)

    def feed(self, batch: Batch) -> list[Output]:
        profiles = batch.profiles(self._cells, self._calibrated)
        data = np.where(self.chain.passed(self._range_m), getattr(profiles, self._field), np.nan)
        return [self._output(data, batch.stamp(profiles.flags, self._calibrated))]


class Residual(Velocity):
    summary = "The share of each cell's power that no single moving matrix explains."
    _field, _field_units = "residual", "1"


class DopplerSpectrum(Product):
    summary = "Power against range and radial velocity."

    def _prepare(self) -> Form:
        self._processor = _doppler_processor(self.request.product, self.chain, self._calibrated)
        velocity = Axis(self._processor.velocity_m_s, "m/s")
        axes = {"range_m": Axis(self._range_m, "m"), "velocity_m_s": velocity}
        return Form(axes, squared(self._units), "power")

    def feed(self, batch: Batch) -> Iterator[Output]:
        """A few rows at a time, since they may be far larger than their raw frames."""
        rows = max(1, _VALUES_AT_ONCE // math.prod(self.form.shape))
        step = rows * self.chain.setup.processing.average
        for start in range(0, len(batch.raw), step):
            raw = batch.raw.cut(start, start + step)
            spectrum = self._processor.doppler_spectrum(raw.samples, self._cells, flags=raw.flags)
            stamp = Batch(raw, self.chain).stamp(spectrum.flags, self._calibrated)
            yield self._output(spectrum.power * self.chain.passed(self._range_m)[:, None], stamp)


class Weather(Averaged):
    summary = "Zh, Zdr and Ldr in each cell, with the mean velocity and residual in Doppler mode."

    def _prepare_average(self) -> Form:
        if not isinstance(self.chain.processor(), DopplerProcessor):
            kind = self.chain.description.radar.kind
            raise InputError(f"weather is for FM-CW radars; this one is {kind}")
        self._depth_m = RangeResponse.of(self.chain).depth_m
        ratios = {"zdr_db": "dB", "ldr_db": "dB", "power_hh_db": "dB"}
        motion = {"velocity_m_s": "m/s", "spread_m_s": "m/s", "residual": "1"}
        return Form(self._bins.axes | quantities(zh_dbz="dBZ", **ratios, **motion), "")

    def _terms(self, look: Look) -> NDArray[Any]:
        """``[cell, (four powers, then the span times a velocity phasor and the residual)]``."""
        power = self._source.power(look.values)
        terms = np.full((len(power), 7), np.nan)
        terms[:, :4] = power
        if look.velocity_m_s is not None and look.residual is not None:
            span = np.nansum(power, axis=1)
            # On a circle, so that velocities on both sides of the ambiguity do not average to zero.
            turn = look.velocity_m_s * self._rad_per_m_s
            terms[:, 4:] = (span * np.stack([np.cos(turn), np.sin(turn), look.residual])).T
        return terms

    @property
    def _rad_per_m_s(self) -> float:
        processor = self.chain.processor()
        if isinstance(processor, DopplerProcessor) and self.chain.setup.processing.doppler:
            return math.pi / -float(processor.velocity_m_s[0])
        return math.nan

    def _finish(self, mean: NDArray[Any]) -> NDArray[Any]:
        binned = self._bins.mean(mean)
        power, diagonal = binned[:, :4], np.zeros((len(binned), 4, 4))
        diagonal[:, range(4), range(4)] = power
        span = np.nansum(power, axis=1)
        cos, sin, residual = binned[:, 4:].T / np.where(span > 0, span, np.nan)
        resultant = np.clip(np.hypot(cos, sin), 1e-30, 1)
        columns = [
            decibels(self._bins.mean(self._reflectivity(mean[:, 0]))),
            decibels(polarimetry.differential_reflectivity(diagonal)),
            decibels(polarimetry.linear_depolarization_ratio(diagonal)),
            decibels(power[:, 0]),
            np.arctan2(sin, cos) / self._rad_per_m_s,
            np.sqrt(np.abs(2 * np.log(resultant))) / self._rad_per_m_s,
            residual,
        ]
        return np.stack(columns, axis=-1)

    def _reflectivity(self, power_hh: NDArray[np.float64]) -> NDArray[np.float64]:
        antenna = self.chain.description.antenna
        if antenna is None or self.scale != "target":
            return np.full_like(power_hh, np.nan)
        return polarimetry.reflectivity(
            power_hh,
            self._range_m,
            frequency_hz=float(self.chain.processor().frequency_hz.mean()),
            beamwidth_rad=math.radians(antenna.beamwidth_deg),
            depth_m=self._depth_m,
        )
