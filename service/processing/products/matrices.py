"""The products that are scattering matrices, with a row for each frame or coherent average.

``matrices`` gives the matrix against range, and ``spectra`` gives the whole scene's matrix against
frequency. ``response`` gates the spectrum in range, as a VNA's time gate does, to give one target's
matrix against frequency. ``rcs``, in its own module, builds on the base classes here.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp import Profiles, Spectra, gate
from ....dsp.diagnostics import Diagnostic
from ....dsp.estimators.noise_floor import ZoneNoise
from ....dsp.estimators.power_statistics import threshold
from ...core.errors import InputError
from ...core.result import Axis, Form, Result
from ..batch import Batch, Stage
from ..flags.motion import MotionFlagger
from ..flags.rfi import RfiFlagger
from ..forms import POLARIZATIONS, decibels, noise_extras, noise_forms
from ..intervals import ErrorBudget, MeasuredPower, interval_forms
from ..noise import noise_estimator
from ..stages import GatedSpectra, RowProfiles, gated_profiles, row_zone_powers, row_zone_stage
from .base import SPAN, Product

_FIXED_ECHOES_KEPT = Diagnostic(
    "fixed_echoes_kept",
    "Fixed echoes are still in it, since suppress_fixed does not reach a result against "
    "frequency: use matrices, point or targets",
)


class Matrices(Product):
    """The product ``matrices``: each row's profile, with its noise and interval on request."""

    summary = "The scattering matrix in each range cell."
    options: tuple[str, ...] = (*SPAN, "snr", "interval")

    def _prepare(self) -> Form:
        self._motion = MotionFlagger.if_needed(self.chain, self._cells, self._offline)
        self._rfi = RfiFlagger.if_needed(self.chain, self._offline)
        places, extras = {"range_m": Axis(self._range_m, "m")}, {}
        if self.request.interval:
            self._budget = ErrorBudget(self.chain)
            extras = noise_forms(places) | interval_forms(places)
        elif self.request.snr:
            extras = {"noise_db": noise_forms(places)["noise_db"]}
        self._noise = noise_estimator(self.chain) if extras else None
        return Form(places | POLARIZATIONS, self._units, "amplitude", complex=True, extras=extras)

    def _stages(self) -> Iterator[Stage[Any]]:
        yield RowProfiles.of(self.chain, self._cells)
        if self._noise is not None:
            yield row_zone_stage(self.chain)

    def _feed(self, batch: Batch) -> list[Result]:
        profiles = gated_profiles(batch, self.chain, self._cells)
        extras = {} if self._noise is None else self._extras(batch, self._noise, profiles)
        return [self._batch_result(batch, profiles.matrices, profiles.flags, extras=extras)]

    def _extras(
        self, batch: Batch, noise: ZoneNoise, profiles: Profiles
    ) -> dict[str, NDArray[Any]]:
        """Return ``[row, cell, receive, transmit]`` of the noise floor, and of any interval."""
        floor, level, error = noise.of_zones(row_zone_powers(batch, self.chain), sparse=False)
        level = noise.at_cells(level, self._cells)
        if not self.request.interval:
            floor_db, level_db = (decibels(part).astype(np.float32) for part in (floor, level))
            noise_db = level_db[:, :, None] + floor_db[:, None]
            return {"noise_db": noise_db.reshape(len(batch), -1, 2, 2)}
        floor, error = level[:, :, None] * floor[:, None], error[:, None, None]
        power = np.abs(profiles.matrices.astype(complex)).reshape(floor.shape) ** 2
        known = np.fmax(floor, 0) * self.chain.passed(self._range_m)[:, None]
        detected = power > threshold(1, error) * known
        measured = MeasuredPower(power - known, known, noise_error=error, detected=detected)
        floor = np.where(floor > 0, floor, np.nan)
        extras = noise_extras(np.where(detected, power / floor - 1, np.nan), floor)
        return extras | self._budget.interval(measured, noise_shown=True).extras()


class FrequencyProduct(Product):
    """The base of the products that give a value at each radio frequency."""

    def _frequency_form(self, units: str) -> Form:
        axes = {"frequency_hz": Axis(self.chain.processor.frequency_hz, "Hz"), **POLARIZATIONS}
        return Form(axes, units, "amplitude", complex=True)

    def _motion_flagger(self, **options: Any) -> MotionFlagger | None:
        return MotionFlagger.if_needed(
            self.chain, self._cells, self._offline, against_frequency=True, **options
        )

    def _drop_absolute_scale(self) -> None:
        """Lower the scale to relative, as each echo in the spectrum keeps its own range loss."""
        if self._exponent and self.scale != "raw":
            self.scale = "relative"

    @property
    def _warnings(self) -> list[Diagnostic]:
        return [_FIXED_ECHOES_KEPT] if self.chain.setup.processing.suppress_fixed else []


class SceneSpectra(FrequencyProduct):
    """The product ``spectra``: each row's matrix against frequency, with no gate of its own."""

    summary = "The whole scene's scattering matrix at each frequency."
    options: tuple[str, ...] = ()

    def _prepare(self) -> Form:
        self._drop_absolute_scale()
        self._motion = self._motion_flagger()
        return self._frequency_form(self._units)

    def _feed(self, batch: Batch) -> list[Result]:
        spectra = batch.get(GatedSpectra(self.chain))
        return [self._batch_result(batch, spectra.matrices, spectra.flags, warnings=self._warnings)]


class GatedProduct(FrequencyProduct):
    """The base of the products whose span is a time gate on the spectrum."""

    required: tuple[str, ...] = SPAN

    def _choose_gate(self) -> tuple[float, float] | None:
        """Return the request's gate in air, or None if the operator's gate serves instead."""
        if self._start_m is not None and self._stop_m is not None:
            # Try it on an empty frame, so that a bad gate is refused now and not in mid-stream.
            gate(self._empty_spectrum(), self._start_m, self._stop_m, mode=self.request.gate_mode)
            return self._start_m, self._stop_m
        setup_gate = self.chain.gate
        no_span = self._start_m is None and self._stop_m is None
        if not (no_span and setup_gate is not None and setup_gate.mode == self.request.gate_mode):
            raise InputError(f"{self.request.product} needs start_m and stop_m: they are its gate")
        self.required = ()
        return None

    def _overlap_of(
        self, range_m: NDArray[np.float64]
    ) -> tuple[NDArray[np.float64], list[Diagnostic]]:
        """Return ``[row, frequency]``: the overlap of two antennas at each row's echo.

        Any warning comes with it. A row without an echo has a range of zero, and is left as it is.
        """
        beam, found = self._two_antennas, range_m > 0
        assert beam is not None
        overlap = beam.overlap_at(range_m, self.chain.processor.frequency_hz)
        return np.where(found[:, None], overlap, 1), beam.warnings(range_m[found])

    def _empty_spectrum(self) -> Spectra:
        frequency_hz = self.chain.processor.frequency_hz
        empty = np.zeros((1, len(frequency_hz), 2, 2), np.complex64)
        return Spectra(frequency_hz, empty, range_offset_m=self.chain.radar.range_offset_m)


class Response(GatedProduct):
    """The product ``response``: one target's matrix against frequency, without its range loss."""

    summary = "The frequency response of the target between start_m and stop_m."
    options: tuple[str, ...] = (*SPAN, "gate_mode")

    def _prepare(self) -> Form:
        self._gate = self._choose_gate()
        isolates_target = self.request.gate_mode == "pass"
        self._removes_loss = isolates_target and bool(self._exponent)
        if isolates_target:
            self._motion = self._motion_flagger()
        else:
            self._drop_absolute_scale()
        return self._frequency_form(self._units)

    def _stages(self) -> list[Stage[Any]]:
        return [RowProfiles.of(self.chain, self._cells)] if self._removes_loss else []

    def _feed(self, batch: Batch) -> list[Result]:
        spectra = batch.get(GatedSpectra(self.chain))
        data, warnings = spectra.matrices, self._warnings
        if self._gate is not None:
            data = gate(spectra, *self._gate, mode=self.request.gate_mode).matrices
        if self._removes_loss:
            range_m = self._centroid_m(gated_profiles(batch, self.chain, self._cells))
            data = data * (range_m**self._exponent)[:, None, None, None]
            if self._two_antennas is not None:
                overlap, too_near = self._overlap_of(range_m)
                data = np.asarray(data / np.sqrt(overlap)[..., None, None], np.complex64)
                warnings += too_near
        return [self._batch_result(batch, data, spectra.flags, warnings=warnings)]

    def _centroid_m(self, profiles: Profiles) -> NDArray[np.float64]:
        """Return ``[row]``: the mean range of the power received. For one point, its range."""
        ahead = profiles.range_m > 0
        range_m = profiles.range_m[ahead]
        power = np.nansum(np.abs(profiles.matrices[:, ahead].astype(complex)) ** 2, axis=(2, 3))
        received = np.ascontiguousarray(power / range_m ** (2 * self._exponent))
        total = received.sum(axis=1)
        return np.asarray((received * range_m).sum(axis=1) / np.where(total > 0, total, 1))
