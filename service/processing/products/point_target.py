"""One target's echo in each frame: how it is imaged, and its radar cross section."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp import Quality, Spectra, gate
from ....dsp.checks import ELEMENTS
from ....dsp.estimators import peaks
from ....dsp.estimators.gated_power import GatedPower, compress
from ....dsp.results import matrices_of
from ...core.errors import InputError
from ...core.frames import RawBlock
from .. import Batch, Output
from ..bands import planar
from ..multilook.noise_subtraction import noise_forms, noise_levels
from ..noise import CELL_SIGMAS, NoiseEstimator, threshold
from ..output import FAULTS
from ..range_response import RangeResponse
from .base import SPAN, Form, Product, decibels, quantities, require_scale
from .matrices import Response

_FEWEST_CELLS = 8
# A coherent average may lose this share of an echo's power: under 0.05 dB.
_HARMLESS_LOSS = 0.01
_NO_ECHO = "No echo in the span stands above the noise in some rows, which therefore give none"

Doubles = NDArray[np.float64]


class Fading(NamedTuple):
    """An average whose echo does not hold still, so that its frames must add in power."""

    row: int
    frames: slice
    used: NDArray[np.bool_]
    looks: NDArray[np.complex64]
    """``[used frame, element, cell]``."""
    cell: int


def _fading(
    batch: Batch, finder: NoiseEstimator, cells: slice, calibrated: bool
) -> Iterator[Fading]:
    chain = batch.chain
    average = chain.setup.processing.average
    if average == 1:
        return
    weight = finder.bands.weight[cells] * chain.passed(chain.processor(calibrated).range_m[cells])
    for row, start in enumerate(range(0, len(batch.raw), average)):
        frames = slice(start, start + average)
        values, flags = batch.singles(frames.start, frames.stop, calibrated)
        flags = flags if batch.flags is None else flags | batch.flags[frames]
        used = (flags & (FAULTS | Quality.INTERFERENCE)) == 0
        if (count := int(used.sum())) < 2:
            continue
        looks = values[used]
        near = looks[:, :, cells].astype(complex)
        power = np.mean(np.abs(near) ** 2, axis=0)
        cell = int((np.nansum(power, axis=0) * weight).argmax())
        noise, level, _ = finder.of_looks(looks[:: -(-count // 8)], sparse=True)
        floor = np.nan_to_num(noise * finder.at_cells(level, [cells.start + cell])).mean(axis=0)
        change = near[:, :, cell].var(axis=0, ddof=1)
        sigmas = _search_sigmas(len(weight))
        beyond = np.where(change > threshold(count - 1, 0.1, sigmas) * floor, change - floor, 0)
        if np.any(beyond > _HARMLESS_LOSS * np.nansum(power[:, cell])):
            yield Fading(row, frames, used, looks, cells.start + cell)


def _search_sigmas(cells: int) -> float:
    """The strongest of many cells of noise is stronger than any one."""
    return math.sqrt(CELL_SIGMAS**2 + 2 * math.log(cells))


class EchoPower(NamedTuple):
    """``[row, element]`` of an echo's power and of the noise, as received."""

    power: Doubles
    noise: Doubles
    """NaN if unknown."""
    error: Doubles
    """``[row]``: the noise's."""
    looks: Doubles
    """``[row]``."""

    def detected(self, cells: int) -> NDArray[np.bool_]:
        """The elements above the noise, in rows where any stands out from so many cells."""
        looks, error = self.looks[:, None], np.nan_to_num(self.error)[:, None]
        noise = np.nan_to_num(self.noise)
        found = self.power > threshold(looks, error, _search_sigmas(cells)) * noise
        above = self.power > threshold(looks, error) * noise
        return np.asarray(found.any(axis=1, keepdims=True) & above)

    def beside(self, detected: NDArray[np.bool_], gain: Doubles) -> dict[str, Any]:
        noise = np.where(self.noise > 0, self.noise, np.nan)
        ratio = np.where(detected, self.power / noise - 1, np.nan)
        return noise_levels(ratio, noise * np.where(gain > 0, gain, np.nan)[:, None])

    def put_mean(self, row: int, frames: EchoPower) -> None:
        count = len(frames.power)
        self.power[row], self.noise[row] = frames.power.mean(axis=0), frames.noise.mean(axis=0)
        self.error[row], self.looks[row] = frames.error.mean() / math.sqrt(count), count
        self.error[row] = max(self.error[row], 0.04)


class Point(Product):
    summary = "The strongest echo in the span: its range, RCS, resolution and sidelobes."
    options: tuple[str, ...] = (*SPAN, "subtract_noise")

    def _prepare(self) -> Form:
        self._axis_m = range_m = self.chain.processor(self._calibrated).range_m
        if len(range_m) < _FEWEST_CELLS:
            raise InputError(f"point needs profiles of {_FEWEST_CELLS} cells or more")
        self._finder = finder = NoiseEstimator(self.chain, self._calibrated)
        # As received: the range law tilts the lobes, and would make far noise the strongest echo.
        weight = np.sqrt(finder.bands.weight) * self.chain.passed(range_m)
        self._recipe = peaks.make_tables(
            weight, self.chain.setup.processing.padding, finder.measured
        )
        self._watch_motion(coherent=False)
        self._watch_bursts()
        quality = {"resolution_m": "m", "peak_sidelobe_db": "dB", "integrated_sidelobe_db": "dB"}
        rcs = {f"rcs_{element}_dbsm": "dBsm" for element in ELEMENTS}
        axes = quantities(range_m="m", **quality, peak_db="dB", **rcs)
        return Form(axes, "", extras=noise_forms({}))

    def feed(self, batch: Batch) -> list[Output]:
        bands = batch.row_band_powers(self._calibrated)
        profiles, cells = batch.ungated(None, self._calibrated), self._cells
        looks = planar(profiles.matrices)
        found = peaks.measure(looks.view(np.float32), self._recipe, cells.start, cells.stop)
        sensed = self._sense(bands, found[:, 4:], found[:, 0])
        dwells = self.chain.setup.processing.doppler  # these follow the echo themselves
        fading = () if dwells else _fading(batch, self._finder, cells, self._calibrated)
        for row, _, _, frames, cell in fading:
            floats = frames.view(np.float32)
            best = int(np.nansum(np.abs(frames[:, :, cell]) ** 2, axis=1).argmax())
            near = max(cell - 1, cells.start), min(cell + 2, cells.stop)
            found[row] = peaks.measure(floats[best : best + 1], self._recipe, *near)[0]
            if math.isfinite(place := found[row, 0]):
                power = peaks.powers_at(floats, self._recipe, place)
                each = self._finder.bands.powers(frames), power, np.full(len(frames), place)
                sensed.put_mean(row, self._sense(*each))
        cell_m = float(self._axis_m[1] - self._axis_m[0])
        range_m = self._axis_m[0] + found[:, 0] * cell_m
        gain = range_m ** (2 * self._exponent)
        detected, power = sensed.detected(cells.stop - cells.start), sensed.power
        if self.request.subtract_noise:
            power = np.where(detected, power - np.nan_to_num(sensed.noise), np.nan)
        level_db = decibels(power * gain[:, None])
        data = np.full((len(batch), *self.form.shape), np.nan)
        data[:, 0], data[:, 1], data[:, 2:4] = (
            range_m,
            found[:, 1] * cell_m,
            decibels(found[:, 2:4]),
        )
        data[:, 4] = np.fmax.reduce(level_db, axis=1)
        if self.scale == "target":
            data[:, 5:] = level_db + 10 * math.log10(4 * math.pi)
        lost = np.isnan(data[:, 4]) & np.isfinite(range_m)
        data[lost] = np.nan
        stamp = self._stamp(batch, profiles.flags, profiles.matrices[:, cells])
        extras = sensed.beside(detected, gain)
        return [self._output(data, stamp, extras=extras, warnings=[_NO_ECHO] * bool(lost.any()))]

    def _sense(self, bands: NDArray[np.float32], power: Doubles, place: Doubles) -> EchoPower:
        noise, level, error = self._finder.of_bands(bands, sparse=True)
        noise = noise * self._finder.at_places(level, np.nan_to_num(place))[:, None]
        return EchoPower(power.copy(), noise, error, np.ones(len(bands)))


class Rcs(Response):
    summary = "The radar cross section at each frequency of the target between start_m and stop_m."
    options = (*SPAN, "subtract_noise")
    _coherent = False

    def _prepare(self) -> Form:
        require_scale(self.request.product, self.scale, "target")
        axes, chain = super()._prepare().axes, self.chain
        span = self._gate
        if span is None:
            assert chain.gate is not None
            span = chain.gate.start_m, chain.gate.stop_m
            self._cells = chain.cells(*span, self._calibrated)
            self._watch_motion(coherent=False, dwells=False)  # anew, over those cells
        self._gated_power = GatedPower(self._empty(), *span)
        self._window = RangeResponse.of(chain).window
        self._finder = NoiseEstimator(chain, self._calibrated, received=True)
        self._as_given = NoiseEstimator(chain, self._calibrated)
        self._ahead = (self._range_m > 0) & chain.passed(self._range_m)
        return Form(axes, "m^2", "power", extras=noise_forms({}))

    def feed(self, batch: Batch) -> list[Output]:
        spectra = batch.ungated_spectra(self._calibrated)
        bands, span = self._compress(spectra)
        near, sensed = self._sense(bands, span)
        fading = []
        for row, frames, used, _, _ in _fading(
            batch, self._as_given, self._cells, self._calibrated
        ):
            raw = batch.raw.cut(frames.start, frames.stop)
            singles = self.chain.single(self._calibrated).spectra(raw.samples[used])
            each, own = self._sense(*self._compress(singles))
            sensed.put_mean(row, own)
            near[row] = each.mean(axis=0)
            sensed.power[row] = near[row].max(axis=1)
            ones = np.ones(own.power.shape)
            fading.append(
                (row, self._gated_power(self._values_of(singles), ones, 0 * ones).mean(axis=0))
            )
        total = np.nansum(near, axis=1) * self._ahead
        # The mean range of the power received, which for one point is its own.
        range_m = (total * self._range_m).sum(axis=1) / np.maximum(total.sum(axis=1), 1e-300)
        gain, detected = range_m ** (2 * self._exponent), sensed.detected(len(self._range_m))
        subtract = self.request.subtract_noise
        scale = 4 * np.pi * gain[:, None] * (detected | (not subtract))
        white = np.nan_to_num(sensed.noise) * (subtract / np.sum(self._window**2))
        data = self._gated_power(self._values_of(spectra), scale, white)
        for row, power in fading:
            left = power - self._gated_power.noise_gain[:, None] * white[row]
            data[row] = np.maximum(left, 0) * scale[row]
        lost = subtract and (~detected.any(axis=1) & np.isfinite(sensed.power).any(axis=1)).any()
        stamp = self._stamp(batch, spectra.flags, matrices_of(span), self._lead_in)
        extras = sensed.beside(detected, gain)
        data = data.reshape(len(data), -1, 2, 2)
        said = self._said + [_NO_ECHO] * bool(lost)
        return [self._output(data, stamp, extras=extras, warnings=said)]

    def _values_of(self, spectra: Spectra) -> NDArray[np.complex64]:
        if self._gate is not None and (own := self.chain.gate) is not None:
            spectra = gate(spectra, own.start_m, own.stop_m, own.mode)
        return planar(spectra.matrices)

    def _compress(self, spectra: Spectra) -> tuple[NDArray[np.float32], NDArray[np.complex64]]:
        """The bands' power and the span's cells, as received, without a second pass."""
        length = len(self._window) * self.chain.setup.processing.padding
        edges = self._finder.bands.edges
        return compress(planar(spectra.matrices), self._window, length, edges, self._cells)

    def _lead_in(self, raw: RawBlock) -> NDArray[np.complex64]:
        spectra = self.chain.single(self._calibrated).spectra(raw.samples, flags=raw.flags)
        return matrices_of(self._compress(spectra)[1])

    def _sense(
        self, bands: NDArray[np.float32], span: NDArray[np.complex64]
    ) -> tuple[Doubles, EchoPower]:
        """``[look, element, cell]`` of the span's power as received, and its strongest cells."""
        noise, level, error = self._finder.of_bands(bands, sparse=True)
        middle = np.full(len(level), (self._cells.start + self._cells.stop - 1) / 2)
        noise = noise * self._finder.at_places(level, middle)[:, None]
        near = np.abs(span).astype(float) ** 2 * self.chain.passed(self._range_m)
        return near, EchoPower(near.max(axis=2), noise, error, np.ones(len(near)))
