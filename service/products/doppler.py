"""Motion: the products of Doppler mode."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from ...calib import polarimetry
from ...dsp.abilities import DopplerProcessor
from ...dsp.doppler.methods import NO_PHASE
from ..errors import InputError
from ..pipeline import Axis, Batch, Chain, Output
from .averaging import Averaged
from .base import POLARIZATIONS, Form, Product, decibels, quantities, squared
from .looks import Look
from .resolution import RangeResponse

_VALUES_AT_ONCE = 1 << 20


def no_frames(chain: Chain) -> NDArray[np.complex64]:
    """What a processor makes of these shows its axes, or its refusal, before any frame comes."""
    return np.zeros((0, *chain.description.radar.frame_shape), np.complex64)


def timing(chain: Chain) -> dict[str, float]:
    """The attributes that say what the velocities rest on."""
    if not chain.setup.processing.doppler:
        return {}
    axis = cast(DopplerProcessor, chain.processor()).velocity_m_s
    return {"frame_period_s": chain.description.frame_period_s, "max_velocity_m_s": -float(axis[0])}


class _Motion(Product):
    def _prepare(self) -> Form:
        if not self.chain.description.radar.keeps_phase:
            raise InputError(f"{self.request.product}: {NO_PHASE}")
        if not self.chain.setup.processing.doppler:
            raise InputError(
                f"{self.request.product} needs Doppler mode: turn doppler on in the radar's "
                "processing. Unless it is an FM-CW radar with a polarizer, also set average to "
                "the frames in a dwell"
            )
        self._processor = cast(DopplerProcessor, self.chain.processor(self._calibrated))
        self._passed = self.chain.passed(self._range_m)
        self._timing = timing(self.chain)
        return self._form({"range_m": Axis(self._range_m, "m")})

    def feed(self, batch: Batch) -> Iterator[Output]:
        """A few rows at a time, since they may be far larger than their raw frames."""
        rows = max(self.chain.threads, _VALUES_AT_ONCE // math.prod(self.form.shape))
        step = rows * self.chain.setup.processing.average
        for start in range(0, len(batch.raw), step):
            part = batch.cut(start, start + step)
            data, flags = self._rows(part)
            yield self._output(data, part.stamp(flags, self._calibrated), **self._timing)

    @abstractmethod
    def _form(self, axes: dict[str, Axis]) -> Form:
        """Given the axis of range."""

    @abstractmethod
    def _rows(self, batch: Batch) -> tuple[NDArray[Any], NDArray[np.uint8]]:
        """The data and their flags."""


class Velocity(_Motion):
    summary = "The radial velocity in each cell, positive away from the radar."
    _field, _field_units = "velocity_m_s", "m/s"

    def _form(self, axes: dict[str, Axis]) -> Form:
        return Form(axes, self._field_units)

    def _rows(self, batch: Batch) -> tuple[NDArray[Any], NDArray[np.uint8]]:
        profiles = batch.profiles(self._cells, self._calibrated)
        return np.where(self._passed, getattr(profiles, self._field), np.nan), profiles.flags


class Residual(Velocity):
    summary = "The share of each cell's power that no single moving matrix explains."
    _field, _field_units = "residual", "1"


class DopplerSpectrum(_Motion):
    summary = "Power against range and radial velocity."

    def _form(self, axes: dict[str, Axis]) -> Form:
        velocity = {"velocity_m_s": Axis(self._processor.velocity_m_s, "m/s")}
        return Form(axes | velocity, squared(self._units), "power")

    def _rows(self, batch: Batch) -> tuple[NDArray[Any], NDArray[np.uint8]]:
        found = self._processor.doppler_spectrum(batch.raw.samples, self._cells, flags=batch.flags)
        return found.power * self._passed[:, None], found.flags


class RangeDoppler(_Motion):
    summary = "The scattering matrix against range and radial velocity."

    def _form(self, axes: dict[str, Axis]) -> Form:
        empty = self._processor.range_doppler(no_frames(self.chain), self._cells)
        axes |= {"velocity_m_s": Axis(empty.velocity_m_s, "m/s"), **POLARIZATIONS}
        return Form(axes, self._units, "amplitude", complex=True)

    def _rows(self, batch: Batch) -> tuple[NDArray[Any], NDArray[np.uint8]]:
        found = self._processor.range_doppler(batch.raw.samples, self._cells, flags=batch.flags)
        found.matrices[:, ~self._passed] *= 0  # an element that is not measured stays NaN
        return found.matrices, found.flags


class DopplerMoments(_Motion):
    summary = "The power, signal to noise, mean velocity and spectral width in each cell."

    def _form(self, axes: dict[str, Axis]) -> Form:
        self._processor.moments(no_frames(self.chain))
        return Form(
            axes | quantities(power_db="dB", snr_db="dB", velocity_m_s="m/s", width_m_s="m/s"), ""
        )

    def _rows(self, batch: Batch) -> tuple[NDArray[Any], NDArray[np.uint8]]:
        found = self._processor.moments(batch.raw.samples, self._cells, flags=batch.flags)
        columns = decibels(found.power), decibels(found.snr), found.velocity_m_s, found.width_m_s
        return np.where(self._passed[:, None], np.stack(columns, axis=-1), np.nan), found.flags


class Weather(Averaged):
    summary = "Zh, Zdr and Ldr in each cell, with the mean velocity and residual in Doppler mode."

    def _prepare_average(self) -> Form:
        if not self.chain.description.radar.keeps_phase:
            raise InputError(f"weather: {NO_PHASE}")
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
        return math.pi / timing(self.chain).get("max_velocity_m_s", math.nan)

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
