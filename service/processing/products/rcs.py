"""The product ``rcs``: one target's radar cross section against frequency.

The spectrum is gated to the target's span, and σ(f) = 4π|S(f)|², with the range loss taken out at
the centroid of the echo. The noise that passes the gate is subtracted. The interval is that of
the RCS at mid-band.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp import Spectra, gate
from ....dsp.diagnostics import Diagnostic
from ....dsp.estimators.gated_power import GatedPower, compress
from ....dsp.estimators.moments import planar
from ...core.result import Form, Result
from ..batch import Batch, Stage
from ..chain import Chain
from ..echo_power import (
    NO_ECHO,
    Doubles,
    EchoNoise,
    EchoPower,
    FadingRow,
    FramePart,
    SingleFrames,
    fading_rows,
)
from ..flags.motion import SpanSource
from ..forms import noise_forms
from ..intervals import ErrorBudget, MeasuredPower, interval_forms
from ..noise import noise_estimator
from ..range_response import RangeResponse
from ..stages import RowSpectra
from .base import SPAN, require_scale
from .matrices import GatedProduct

_TINY = 1e-300  # stands in for a total power of zero, so that the centroid is 0 and not NaN


class Compressed(NamedTuple):
    """What is needed of the range profile, as received, to place an echo and find the noise."""

    zone_powers: NDArray[np.float32]
    """``[row, element, zone]``."""
    span: NDArray[np.complex64]
    """``[row, element, cell]`` of the target's span."""


@dataclass(frozen=True)
class _LeadSpectra(Stage[Spectra]):
    """The spectrum of each of the few frames before the batch."""

    chain: Chain

    def compute(self, batch: Batch) -> Spectra:
        return self.chain.frame_processor.spectra(batch.lead.samples, flags=batch.lead.flags)


@dataclass(frozen=True, eq=False)
class SpanCompression(Stage[Compressed]):
    """Transforms the spectra to range, which saves a second pass over the raw samples."""

    chain: Chain
    window: NDArray[np.float32]
    cells: slice
    zone_edges: NDArray[np.int64]

    def compute(self, batch: Batch) -> Compressed:
        return self.of_spectra(batch.get(RowSpectra(self.chain)))

    def of_spectra(self, spectra: Spectra) -> Compressed:
        return self.of_values(planar(spectra.matrices))

    def of_values(self, spectra: NDArray[np.complex64]) -> Compressed:
        """Transform ``spectra[row, element, frequency]``."""
        length = len(self.window) * self.chain.setup.processing.padding
        return Compressed(*compress(spectra, self.window, length, self.zone_edges, self.cells))

    def lead_spectra(self, batch: Batch) -> NDArray[np.complex64]:
        """Return ``[frame, element, frequency]`` of the few frames before the batch."""
        return planar(batch.get(_LeadSpectra(self.chain)).matrices)

    def of_lead(self, batch: Batch) -> NDArray[np.complex64]:
        """Return the span of the few frames before the batch."""
        return self.of_values(self.lead_spectra(batch)).span


class Rcs(GatedProduct):
    """Gives ``[frequency, receive, transmit]`` in m², for each frame or coherent average."""

    summary = "The radar cross section at each frequency of the target between start_m and stop_m."
    options = (*SPAN, "subtract_noise")

    def _prepare(self) -> Form:
        chain = self.chain
        require_scale(self.request.product, self.scale, "target")
        span_m = requested_m = self._choose_gate()
        if span_m is None:
            assert chain.gate is not None  # _choose_gate has refused anything else
            span_m = chain.gate.start_m, chain.gate.stop_m
            self._cells = chain.cells(*span_m)
        self._outer_gate = None if requested_m is None else chain.gate
        """The operator's gate, if it applies before the request's own."""
        self._gated_power = GatedPower(self._empty_spectrum(), *span_m)
        received = noise_estimator(chain, chain.zones_under("off"))
        self._echo_noise, self.budget = EchoNoise(chain, received), ErrorBudget(chain)
        self._middle_cell = (self._cells.start + self._cells.stop - 1) / 2
        self.mid_band = len(chain.processor.frequency_hz) // 2
        """The index of the frequency whose RCS the interval describes."""
        window, edges = RangeResponse.of(chain).window, received.zones.edges
        stage = SpanCompression(chain, window.astype(np.float32), self._cells, edges)
        self._compression = stage
        source = SpanSource(stage, lambda batch: batch.get(stage).span, stage.of_lead)
        self._motion = self._motion_flagger(coherent=False, source=source)
        self._window_power = float(np.sum(window**2))
        self._profile_noise = noise_estimator(chain)
        self._passed = chain.passed(self._range_m)
        self._unit_weights = np.ones(len(self._passed))
        self._ahead = (self._range_m > 0) & self._passed
        extras = noise_forms({}) | interval_forms({}, "dBsm")
        return Form(self._frequency_form("").axes, "m^2", "power", extras=extras)

    def _feed(self, batch: Batch) -> list[Result]:
        return [self.measure(batch)[0]]

    def measure(self, batch: Batch) -> tuple[Result, MeasuredPower]:
        """Return a batch's result, and what the interval of its RCS at mid-band was made from."""
        spectra = batch.get(RowSpectra(self.chain))
        subtract = self.request.subtract_noise
        span_power, echo = self._echo_power(batch.get(self._compression), batch)
        self._remove_clutter(batch, spectra, echo)
        incoherent = {
            fading.row: self._measure_in_power(batch, fading, span_power, echo)
            for fading in fading_rows(batch, self.chain, self._profile_noise, self._cells)
        }
        gain, across_band, too_near = self._gains(self._centroid_m(span_power))
        detected = echo.detected(len(self._range_m))
        scale = (4 * np.pi * gain[:, None]).repeat(4, axis=1)
        # The window sums to one, so this is the noise at one frequency, before the gate.
        white = echo.known_noise / self._window_power
        removed = white * subtract
        data = self._gated_power(self._values(spectra), scale, removed)
        for row, power in incoherent.items():
            signal = power - self._gated_power.noise_gain[:, None] * removed[row]
            data[row] = np.maximum(signal, 0) * scale[row]
        if across_band is not None:
            data *= across_band[..., None]
        noise = white * self._gated_power.noise_gain[self.mid_band] * scale
        measured = echo.measured(data[:, self.mid_band] - noise * (not subtract), noise, detected)
        warnings = self._warnings + too_near
        if subtract and not detected.all():  # an element under the noise is given as zero
            under_noise = ~detected & np.isfinite(echo.power)
            data.transpose(0, 2, 1)[under_noise] = 0
            if (under_noise.any(axis=1) & ~detected.any(axis=1)).any():
                warnings.append(NO_ECHO)

        data = data.reshape(len(data), -1, 2, 2)
        interval = self.budget.interval(measured, noise_shown=not subtract)
        extras = echo.extras(detected, gain) | interval.extras()
        result = self._batch_result(batch, data, spectra.flags, extras=extras, warnings=warnings)
        return result, measured

    def _gains(self, range_m: Doubles) -> tuple[Doubles, Doubles | None, list[Diagnostic]]:
        """Return ``[row]``: the gain in power that takes out the loss at mid-band of each range.

        For two antennas, the further gain ``[row, frequency]`` follows, and then any warning.
        """
        gain = range_m ** (2 * self._exponent)
        if self._two_antennas is None:
            return gain, None, []
        overlap, warnings = self._overlap_of(range_m)
        at_mid_band = overlap[:, self.mid_band]
        return gain / at_mid_band, at_mid_band[:, None] / overlap, warnings

    def _remove_clutter(self, batch: Batch, spectra: Spectra, echo: EchoPower) -> None:
        """Take still clutter out of each row's noise."""
        stage, cells = self._compression, len(self._passed)
        frames = SingleFrames(
            whole=FramePart(planar(spectra.matrices), stage.lead_spectra),
            zone_powers=lambda values: stage.of_values(values).zone_powers,
            near=FramePart(batch.get(stage).span, stage.of_lead),
            weight=self._unit_weights,
            first_cells=np.zeros(len(batch), np.int64),
            cells=cells,
        )
        self._echo_noise.remove_clutter(batch, echo, np.full(len(batch), self._middle_cell), frames)

    def _measure_in_power(
        self, batch: Batch, fading: FadingRow, span_power: Doubles, echo: EchoPower
    ) -> NDArray[np.float32]:
        """Return a fading row's mean gated power, and update its ``span_power`` and ``echo``."""
        samples = batch.raw.samples[fading.frames][fading.used]
        spectra = self.chain.frame_processor.spectra(samples)
        each_span, each_echo = self._echo_power(self._compression.of_spectra(spectra))
        self._echo_noise.remove_clutter_from_frames(each_echo, fading.looks, self._middle_cell)
        echo.set_to_mean(fading.row, each_echo)
        span_power[fading.row] = each_span.mean(axis=0)
        echo.power[fading.row] = span_power[fading.row].max(axis=1)
        ones = np.ones(each_echo.power.shape)
        return np.asarray(self._gated_power(self._values(spectra), ones, 0 * ones).mean(axis=0))

    def _values(self, spectra: Spectra) -> NDArray[np.complex64]:
        """Return ``[row, element, frequency]``, ready for the target's own gate."""
        if (outer := self._outer_gate) is not None:
            spectra = gate(spectra, outer.start_m, outer.stop_m, outer.mode)
        return planar(spectra.matrices)

    def _echo_power(
        self, compressed: Compressed, batch: Batch | None = None
    ) -> tuple[Doubles, EchoPower]:
        """Return ``[row, element, cell]`` of the span's power, and its peak against the noise."""
        power = np.abs(compressed.span).astype(float) ** 2 * self._passed
        middle = np.full(len(power), self._middle_cell)
        noise, error = self._echo_noise.of_zones(compressed.zone_powers, middle, batch)
        return power, EchoPower.steady(power.max(axis=2), noise, error)

    def _centroid_m(self, span_power: Doubles) -> Doubles:
        """Return ``[row]``: the mean range of the power received. For one point, its range."""
        total = np.fmax(span_power, 0).sum(axis=1) * self._ahead  # NaN counts as no power
        moment = (total * self._range_m).sum(axis=1)
        return np.asarray(moment / np.maximum(total.sum(axis=1), _TINY))
