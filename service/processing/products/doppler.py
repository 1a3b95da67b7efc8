"""Motion: the products of Doppler mode."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from ....dsp.capabilities import DopplerProcessor
from ....dsp.doppler.base import NO_PHASE
from ...core.errors import InputError
from ...core.result import Axis, Form, Result
from ..batch import Batch
from ..chain import Chain
from ..forms import POLARIZATIONS, decibels, quantities, squared
from ..stages import gated_profiles, screened_flags
from .base import Product

_VALUES_AT_ONCE = 1 << 20


def no_frames(chain: Chain) -> NDArray[np.complex64]:
    """What a processor makes of these shows its axes, or its refusal, before any frame comes."""
    return np.zeros((0, *chain.description.radar.frame_shape), np.complex64)


def timing(chain: Chain) -> dict[str, Any]:
    """The attributes that say what the velocities rest on."""
    if not chain.setup.processing.doppler:
        return {}
    axis = cast(DopplerProcessor, chain.processor).velocity_m_s
    return {"frame_period_s": chain.description.frame_period_s, "max_velocity_m_s": -float(axis[0])}


class DopplerProduct(Product):
    def _prepare(self) -> Form:
        if not self.chain.description.radar.keeps_phase:
            raise InputError(f"{self.request.product}: {NO_PHASE}")
        if not self.chain.setup.processing.doppler:
            raise InputError(
                f"{self.request.product} needs Doppler mode: turn doppler on in the radar's "
                "processing. Unless it is an FM-CW radar with a polarizer, also set average to "
                "the frames in a dwell"
            )
        self._processor = cast(DopplerProcessor, self.chain.processor)
        self._passed = self.chain.passed(self._range_m)
        self._timing = timing(self.chain)
        return self._form({"range_m": Axis(self._range_m, "m")})

    def _feed(self, batch: Batch) -> Iterator[Result]:
        """A few rows at a time, since they may be far larger than their raw frames."""
        rows = max(self.chain.threads, _VALUES_AT_ONCE // math.prod(self.form.shape))
        step = rows * self.chain.setup.processing.average
        for start in range(0, len(batch.raw), step):
            part = batch.cut(start, start + step)
            data, flags = self._rows(part)
            yield self._batch_result(part, data, flags, attributes=self._timing)

    @abstractmethod
    def _form(self, axes: dict[str, Axis]) -> Form:
        """Given the axis of range."""

    @abstractmethod
    def _rows(self, batch: Batch) -> tuple[NDArray[Any], NDArray[np.uint8]]:
        """The data and their flags."""


class VelocityProduct(DopplerProduct):
    summary = "The radial velocity in each cell, positive away from the radar."
    _field, _field_units = "velocity_m_s", "m/s"

    def _form(self, axes: dict[str, Axis]) -> Form:
        return Form(axes, self._field_units)

    def _rows(self, batch: Batch) -> tuple[NDArray[Any], NDArray[np.uint8]]:
        profiles = gated_profiles(batch, self.chain, self._cells)
        return np.where(self._passed, getattr(profiles, self._field), np.nan), profiles.flags


class ResidualProduct(VelocityProduct):
    summary = "The share of each cell's power that no single moving matrix explains."
    _field, _field_units = "residual", "1"


class DopplerSpectrumProduct(DopplerProduct):
    summary = "Power against range and radial velocity."

    def _form(self, axes: dict[str, Axis]) -> Form:
        velocity = {"velocity_m_s": Axis(self._processor.velocity_m_s, "m/s")}
        return Form(axes | velocity, squared(self._units), "power")

    def _rows(self, batch: Batch) -> tuple[NDArray[Any], NDArray[np.uint8]]:
        found = self._processor.doppler_spectrum(
            batch.raw.samples, self._cells, flags=screened_flags(batch)
        )
        return found.power * self._passed[:, None], found.flags


class RangeDopplerProduct(DopplerProduct):
    summary = "The scattering matrix against range and radial velocity."

    def _form(self, axes: dict[str, Axis]) -> Form:
        empty = self._processor.range_doppler(no_frames(self.chain), self._cells)
        axes |= {"velocity_m_s": Axis(empty.velocity_m_s, "m/s"), **POLARIZATIONS}
        return Form(axes, self._units, "amplitude", complex=True)

    def _rows(self, batch: Batch) -> tuple[NDArray[Any], NDArray[np.uint8]]:
        found = self._processor.range_doppler(
            batch.raw.samples, self._cells, flags=screened_flags(batch)
        )
        found.matrices[:, ~self._passed] *= 0  # an element that is not measured stays NaN
        return found.matrices, found.flags


class DopplerMomentsProduct(DopplerProduct):
    summary = "The power, signal to noise, mean velocity and spectral width in each cell."

    def _form(self, axes: dict[str, Axis]) -> Form:
        self._processor.moments(no_frames(self.chain))
        return Form(
            axes | quantities(power_db="dB", snr_db="dB", velocity_m_s="m/s", width_m_s="m/s"), ""
        )

    def _rows(self, batch: Batch) -> tuple[NDArray[Any], NDArray[np.uint8]]:
        found = self._processor.moments(batch.raw.samples, self._cells, flags=screened_flags(batch))
        columns = decibels(found.power), decibels(found.snr), found.velocity_m_s, found.width_m_s
        return np.where(self._passed[:, None], np.stack(columns, axis=-1), np.nan), found.flags
