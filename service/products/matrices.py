"""Scattering matrices against range and against frequency, and what a point target's say."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...dsp import Profiles, Spectra, gate, point_quality
from ..errors import InputError
from ..pipeline import Axis, Batch, Output
from .base import POLARIZATIONS, SPAN, Form, Product, decibels, quantities, require_scale

_FEWEST_CELLS = 8


class Matrices(Product):
    summary = "The scattering matrix in each range cell."

    def _prepare(self) -> Form:
        axes = {"range_m": Axis(self._range_m, "m"), **POLARIZATIONS}
        return Form(axes, self._units, "amplitude", complex=True)

    def feed(self, batch: Batch) -> list[Output]:
        profiles = batch.profiles(self._cells, self._calibrated)
        return [self._output(profiles.matrices, batch.stamp(profiles.flags, self._calibrated))]


class SceneSpectra(Product):
    summary = "The whole scene's scattering matrix at each frequency."
    options: tuple[str, ...] = ()

    def _prepare(self) -> Form:
        if self._exponent and self.scale != "raw" and not self._has_one_range:
            # Each echo still holds the loss of its own range.
            self.scale = self._units = "relative"
        axes = {"frequency_hz": Axis(self.chain.processor().frequency_hz, "Hz"), **POLARIZATIONS}
        return Form(axes, self._units, "amplitude", complex=True)

    @property
    def _has_one_range(self) -> bool:
        return False

    def feed(self, batch: Batch) -> list[Output]:
        stamp = batch.stamp(batch.spectra(self._calibrated).flags, self._calibrated)
        return [self._output(self._values(batch), dataclasses.replace(stamp, scale=self.scale))]

    def _values(self, batch: Batch) -> NDArray[Any]:
        return batch.spectra(self._calibrated).matrices


class Response(SceneSpectra):
    summary = "The frequency response of the target between start_m and stop_m."
    options: tuple[str, ...] = (*SPAN, "gate_mode")
    required: tuple[str, ...] = SPAN

    def _prepare(self) -> Form:
        request, own = self.request, self.chain.setup.processing.gate
        self._gate: tuple[float, float] | None = None
        if request.start_m is not None and request.stop_m is not None:
            self._gate = (request.start_m, request.stop_m)
            # On an empty frame, so that a gate that cannot be made is refused now, not mid-stream.
            frequency_hz = self.chain.processor().frequency_hz
            empty = np.zeros((1, len(frequency_hz), 2, 2), np.complex64)
            offset_m = self.chain.description.radar.range_offset_m
            self._gated(Spectra(frequency_hz, empty, range_offset_m=offset_m))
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


class Rcs(Response):
    summary = "The radar cross section at each frequency of the target between start_m and stop_m."
    options = SPAN

    def _prepare(self) -> Form:
        require_scale(self.request.product, self.scale, "target")
        return Form(super()._prepare().axes, "m^2", "power")

    def _values(self, batch: Batch) -> NDArray[Any]:
        return np.asarray(4 * np.pi * np.abs(super()._values(batch)) ** 2)


class Point(Product):
    summary = "The strongest echo in the span: its range, RCS, resolution and sidelobes."

    def _prepare(self) -> Form:
        if len(self.chain.processor().range_m) < _FEWEST_CELLS:
            raise InputError(f"point needs profiles of {_FEWEST_CELLS} cells or more")
        quality = {"resolution_m": "m", "peak_sidelobe_db": "dB", "integrated_sidelobe_db": "dB"}
        rcs = {f"rcs_{element}_dbsm": "dBsm" for element in ("hh", "hv", "vh", "vv")}
        return Form(quantities(range_m="m", **quality, peak_db="dB", **rcs), "")

    def feed(self, batch: Batch) -> list[Output]:
        profiles = batch.profiles(None, self._calibrated)
        data = np.full((len(batch), *self.form.shape), np.nan)
        # As received: the range law tilts the lobes, and would make far noise the strongest echo.
        loss = np.where(profiles.range_m > 0, profiles.range_m, 1) ** -self._exponent
        for matrices, row in zip(profiles.matrices, data, strict=True):
            received = Profiles(profiles.range_m, (matrices * loss[:, None, None])[None])
            peak = point_quality(received, self.request.start_m, self.request.stop_m)
            row[:2] = peak.range_m, peak.resolution_m
            row[2:4] = peak.peak_sidelobe_db, peak.integrated_sidelobe_db
            power = np.abs(peak.matrix.ravel() * peak.range_m**self._exponent) ** 2
            row[4] = decibels(np.fmax.reduce(power))
            if self.scale == "target":
                row[5:] = decibels(4 * np.pi * power)
        return [self._output(data, batch.stamp(profiles.flags, self._calibrated))]
