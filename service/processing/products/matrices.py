"""Scattering matrices against range and against frequency."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp import Profiles, Spectra, gate
from ...core.errors import InputError
from .. import Axis, Batch, Output
from ..multilook.noise_subtraction import noise_forms
from ..noise import NoiseEstimator
from .base import POLARIZATIONS, SPAN, Form, Product, decibels

_NOT_SUPPRESSED = (
    "Fixed echoes are still in it, since suppress_fixed does not reach a result against "
    "frequency: use matrices, point or targets"
)


class Matrices(Product):
    summary = "The scattering matrix in each range cell."
    options: tuple[str, ...] = (*SPAN, "snr")

    def _prepare(self) -> Form:
        self._watch_motion()
        self._watch_bursts()
        places, extras = {"range_m": Axis(self._range_m, "m")}, {}
        if self.request.snr:
            self._finder = NoiseEstimator(self.chain, self._calibrated)
            extras = {"noise_db": noise_forms(places)["noise_db"]}
        return Form(places | POLARIZATIONS, self._units, "amplitude", complex=True, extras=extras)

    def feed(self, batch: Batch) -> list[Output]:
        extras = {}
        if self.request.snr:  # all the cells first, so that one pass serves
            extras["noise_db"] = self._noise_db(batch)
        elif self._burst_watch and self.chain.setup.processing.average == 1:
            batch.band_powers(self._calibrated, self._cells)
        profiles = batch.profiles(self._cells, self._calibrated)
        stamp = self._stamp(batch, profiles.flags, profiles.matrices)
        return [self._output(profiles.matrices, stamp, extras=extras)]

    def _noise_db(self, batch: Batch) -> NDArray[np.float32]:
        bands = batch.row_band_powers(self._calibrated)
        power, level, _ = self._finder.of_bands(bands, sparse=False)
        level = self._finder.at_cells(level, self._cells)
        power_db, level_db = (decibels(part).astype(np.float32) for part in (power, level))
        return np.asarray(level_db[:, :, None] + power_db[:, None]).reshape(len(bands), -1, 2, 2)


class SceneSpectra(Product):
    summary = "The whole scene's scattering matrix at each frequency."
    options: tuple[str, ...] = ()
    _coherent = True

    def _prepare(self) -> Form:
        if self._exponent and self.scale != "raw" and not self._has_one_range:
            # Each echo still holds the loss of its own range.
            self.scale = self._units = "relative"
        if self.request.gate_mode == "pass":
            self._watch_motion(self._coherent, dwells=False)
        self._said = [_NOT_SUPPRESSED] * self.chain.setup.processing.suppress_fixed
        axes = {"frequency_hz": Axis(self.chain.processor().frequency_hz, "Hz"), **POLARIZATIONS}
        return Form(axes, self._units, "amplitude", complex=True)

    @property
    def _has_one_range(self) -> bool:
        return False

    def feed(self, batch: Batch) -> list[Output]:
        stamp = self._stamp(batch, batch.spectra(self._calibrated).flags)
        stamp = dataclasses.replace(stamp, scale=self.scale)
        return [self._output(self._values(batch), stamp, warnings=self._said)]

    def _values(self, batch: Batch) -> NDArray[Any]:
        return batch.spectra(self._calibrated).matrices


class Response(SceneSpectra):
    summary = "The frequency response of the target between start_m and stop_m."
    options: tuple[str, ...] = (*SPAN, "gate_mode")
    required: tuple[str, ...] = SPAN

    def _prepare(self) -> Form:
        request, own = self.request, self.chain.gate
        self._gate: tuple[float, float] | None = None
        if request.start_m is not None and request.stop_m is not None:
            self._gate = (request.start_m, request.stop_m)
            # On an empty frame, so that a gate that cannot be made is refused now, not mid-stream.
            self._gated(self._empty())
        elif (
            own is not None and own.mode == request.gate_mode and request.start_m is request.stop_m
        ):
            self.required = ()  # the pipeline's gate serves
        else:
            raise InputError(f"{request.product} needs start_m and stop_m: they are its gate")
        return super()._prepare()

    @property
    def _has_one_range(self) -> bool:
        return self.request.gate_mode == "pass"

    def _values(self, batch: Batch) -> NDArray[Any]:
        matrices = self._gated(batch.spectra(self._calibrated)).matrices
        if not (self._exponent and self._has_one_range):
            return matrices
        range_m = self._centroid_m(batch.profiles(self._cells, self._calibrated))
        return np.asarray(matrices * (range_m**self._exponent)[:, None, None, None])

    def _empty(self) -> Spectra:
        frequency_hz = self.chain.processor().frequency_hz
        empty = np.zeros((1, len(frequency_hz), 2, 2), np.complex64)
        offset_m = self.chain.radar(self._calibrated).range_offset_m
        return Spectra(frequency_hz, empty, range_offset_m=offset_m)

    def _gated(self, spectra: Spectra) -> Spectra:
        if self._gate is None:
            return spectra
        return gate(spectra, *self._gate, mode=self.request.gate_mode)

    def _centroid_m(self, profiles: Profiles) -> NDArray[np.float64]:
        """``[frame]``: the mean range of the power received, which for one point is its own."""
        ahead = profiles.range_m > 0
        range_m = profiles.range_m[ahead]
        span = np.nansum(np.abs(profiles.matrices[:, ahead].astype(complex)) ** 2, axis=(2, 3))
        received = np.ascontiguousarray(span / range_m ** (2 * self._exponent))
        total = received.sum(axis=1)
        return np.asarray((received * range_m).sum(axis=1) / np.where(total > 0, total, 1))
