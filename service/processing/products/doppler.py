"""The products of Doppler mode: velocities, Doppler spectra and their moments.

In Doppler mode each ``average`` frames form a dwell, and each dwell gives one row. The transforms
are done by the radar's ``DopplerProcessor`` in ``dsp``. The classes here only choose its method,
apply the operator's gate, and name the axes. Velocity is positive away from the radar.
"""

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

# A row can be far larger than its raw frames, so a batch is processed in parts of about this many
# values. The chosen size is 8 MiB of complex64, and trades memory against the cost of each call.
_VALUES_AT_ONCE = 1 << 20


def empty_samples(chain: Chain) -> NDArray[np.complex64]:
    """Return the samples of zero frames.

    A processor that is given these returns its axes, or raises its refusal, before any frame comes.
    """
    return np.zeros((0, *chain.description.radar.frame_shape), np.complex64)


def velocity_attributes(chain: Chain) -> dict[str, Any]:
    """Return the frame period and the unambiguous velocity, or nothing outside Doppler mode."""
    if not chain.setup.processing.doppler:
        return {}
    axis = cast(DopplerProcessor, chain.processor).velocity_m_s
    return {"frame_period_s": chain.description.frame_period_s, "max_velocity_m_s": -float(axis[0])}


class DopplerProduct(Product):
    """The base of the products that give a row for each dwell."""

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
        self._attributes = velocity_attributes(self.chain)
        return self._form({"range_m": Axis(self._range_m, "m")})

    def _feed(self, batch: Batch) -> Iterator[Result]:
        rows = max(self.chain.threads, _VALUES_AT_ONCE // math.prod(self.form.shape))
        step = rows * self.chain.setup.processing.average
        for start in range(0, len(batch.raw), step):
            part = batch.cut(start, start + step)
            data, flags = self._rows(part)
            yield self._batch_result(part, data, flags, attributes=self._attributes)

    @abstractmethod
    def _form(self, axes: dict[str, Axis]) -> Form:
        """Return the form of a row, given ``axes`` that hold only the axis of range."""

    @abstractmethod
    def _rows(self, batch: Batch) -> tuple[NDArray[Any], NDArray[np.uint8]]:
        """Return the data and the quality flags of the batch's dwells."""


class VelocityProduct(DopplerProduct):
    """The product ``velocity``: the radial velocity of the strongest motion in each cell."""

    summary = "The radial velocity in each cell, positive away from the radar."
    _field, _field_units = "velocity_m_s", "m/s"
    """The attribute of the processor's profiles that the product gives, and its units."""

    def _form(self, axes: dict[str, Axis]) -> Form:
        return Form(axes, self._field_units)

    def _rows(self, batch: Batch) -> tuple[NDArray[Any], NDArray[np.uint8]]:
        profiles = gated_profiles(batch, self.chain, self._cells)
        return np.where(self._passed, getattr(profiles, self._field), np.nan), profiles.flags


class ResidualProduct(VelocityProduct):
    """The product ``residual``: how badly one moving target fits each cell, from 0 to 1."""

    summary = "The share of each cell's power that no single moving matrix explains."
    _field, _field_units = "residual", "1"


class DopplerSpectrumProduct(DopplerProduct):
    """The product ``doppler_spectrum``: each cell's Doppler spectrum, summed over the elements."""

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
    """The product ``range_doppler``: the complex range-Doppler map of each element."""

    summary = "The scattering matrix against range and radial velocity."

    def _form(self, axes: dict[str, Axis]) -> Form:
        empty = self._processor.range_doppler(empty_samples(self.chain), self._cells)
        axes |= {"velocity_m_s": Axis(empty.velocity_m_s, "m/s"), **POLARIZATIONS}
        return Form(axes, self._units, "amplitude", complex=True)

    def _rows(self, batch: Batch) -> tuple[NDArray[Any], NDArray[np.uint8]]:
        found = self._processor.range_doppler(
            batch.raw.samples, self._cells, flags=screened_flags(batch)
        )
        found.matrices[:, ~self._passed] *= 0  # an element that is not measured stays NaN
        return found.matrices, found.flags


class DopplerMomentsProduct(DopplerProduct):
    """The product ``doppler_moments``: the first three moments of each cell's Doppler spectrum."""

    summary = "The power, signal to noise, mean velocity and spectral width in each cell."

    def _form(self, axes: dict[str, Axis]) -> Form:
        self._processor.moments(empty_samples(self.chain))  # refuses an unsuitable dwell now
        return Form(
            axes | quantities(power_db="dB", snr_db="dB", velocity_m_s="m/s", width_m_s="m/s"), ""
        )

    def _rows(self, batch: Batch) -> tuple[NDArray[Any], NDArray[np.uint8]]:
        found = self._processor.moments(batch.raw.samples, self._cells, flags=screened_flags(batch))
        columns = decibels(found.power), decibels(found.snr), found.velocity_m_s, found.width_m_s
        return np.where(self._passed[:, None], np.stack(columns, axis=-1), np.nan), found.flags
