"""The product ``point``: how the strongest echo in a span is imaged, and its radar cross section.

The peak is interpolated between the cells. With an absolute calibration per target, its RCS is
σ = 4π|S|² for each element.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ....dsp.checks import ELEMENTS
from ....dsp.estimators import point_target_kernels as kernels
from ....dsp.estimators.moments import planar
from ...core.errors import InputError
from ...core.result import Form, Result
from ..batch import Batch, Stage
from ..echo_power import (
    NO_ECHO,
    Doubles,
    EchoNoise,
    EchoPower,
    FadingRow,
    FramePart,
    SingleFrames,
    Values,
    fading_rows,
)
from ..elements import measured_by
from ..flags.motion import MotionFlagger
from ..flags.rfi import RfiFlagger
from ..forms import decibels, noise_forms, quantities
from ..intervals import ErrorBudget, interval_forms
from ..noise import noise_estimator
from ..stages import LeadProfiles, RowProfiles, row_zone_powers, row_zone_stage
from .base import SPAN, Product

# A main lobe and a sidelobe on each side of it need about this many cells.
_FEWEST_CELLS = 8
# Still clutter is looked for in this many resolution cells around the echo. The chosen width leaves
# most of them outside the echo's own main lobe.
_CLUTTER_CELLS = 32
# The columns that kernels.measure returns. The product's quantities start in the same order.
_PLACE, _WIDTH, _SIDELOBES, _POWERS = 0, 1, slice(2, 4), slice(4, 8)
# The product's later quantities: the peak's level, and the RCS of the four elements.
_PEAK, _RCS = 4, slice(5, 9)


class Point(Product):
    """Gives one list of quantities for each frame, coherent average or dwell."""

    summary = "The strongest echo in the span: its range, RCS, resolution and sidelobes."
    options: tuple[str, ...] = (*SPAN, "subtract_noise")

    def _prepare(self) -> Form:
        chain, range_m = self.chain, self.chain.processor.range_m
        if len(range_m) < _FEWEST_CELLS:
            raise InputError(f"point needs profiles of {_FEWEST_CELLS} cells or more")
        self._noise = noise = noise_estimator(chain)
        self._echo_noise, self._budget = EchoNoise(chain, noise), ErrorBudget(chain)
        # The peak is measured as it was received. The range law would tilt its lobes, and would
        # make far noise the strongest echo.
        weight = np.sqrt(noise.zones.weight) * chain.passed(range_m)
        self._tables = kernels.make_tables(
            weight, chain.setup.processing.padding, measured_by(chain.radar)
        )
        self._motion = MotionFlagger.if_needed(chain, self._cells, self._offline, coherent=False)
        self._rfi = RfiFlagger.if_needed(chain, self._offline)
        quality = {"resolution_m": "m", "peak_sidelobe_db": "dB", "integrated_sidelobe_db": "dB"}
        rcs = {f"rcs_{element}_dbsm": "dBsm" for element in ELEMENTS}
        axes = quantities(range_m="m", **quality, peak_db="dB", **rcs)
        return Form(axes, "", extras=noise_forms({}) | interval_forms({}, "dBsm"))

    def _stages(self) -> list[Stage[Any]]:
        return [RowProfiles.of(self.chain), row_zone_stage(self.chain)]

    def _feed(self, batch: Batch) -> list[Result]:
        chain, cells = self.chain, self._cells
        profiles = batch.get(RowProfiles.of(chain))
        rows = planar(profiles.matrices)
        found = kernels.measure(rows.view(np.float32), self._tables, cells.start, cells.stop)
        place = found[:, _PLACE]
        floor = self._echo_noise.of_zones(row_zone_powers(batch, chain), place, batch)
        echo = EchoPower.steady(found[:, _POWERS].copy(), *floor)
        self._echo_noise.remove_clutter(batch, echo, place, self._single_frames(rows, place))
        if not chain.setup.processing.doppler:  # a dwell follows the echo by itself
            for fading in fading_rows(batch, chain, self._noise, cells):
                self._measure_in_power(fading, found, echo)

        axis_m = chain.processor.range_m
        cell_m = float(axis_m[1] - axis_m[0])
        range_m = axis_m[0] + found[:, _PLACE] * cell_m
        gain = range_m ** (2 * self._exponent)
        detected = echo.detected(cells.stop - cells.start)
        noise = echo.known_noise
        signal, subtract = echo.power - noise, self.request.subtract_noise
        power = np.where(detected, signal, np.nan) if subtract else echo.power
        level_db = decibels(power * gain[:, None])

        data = np.full((len(batch), *self.form.shape), np.nan)
        data[:, _PLACE], data[:, _WIDTH] = range_m, found[:, _WIDTH] * cell_m
        data[:, _SIDELOBES] = decibels(found[:, _SIDELOBES])
        data[:, _PEAK] = np.fmax.reduce(level_db, axis=1)
        if self.scale == "target":
            data[:, _RCS] = level_db + 10 * math.log10(4 * math.pi)
        lost = np.isnan(data[:, _PEAK]) & np.isfinite(range_m)
        data[lost] = np.nan
        # A row without an echo has no range, and so no upper limit on an RCS either.
        to_rcs = np.where(lost | (self.scale != "target"), np.nan, 4 * math.pi * gain)[:, None]
        measured = echo.measured(signal * to_rcs, noise * to_rcs, detected)
        interval = self._budget.interval(measured, noise_shown=not subtract)
        extras = echo.extras(detected, gain) | interval.extras()
        warnings = [NO_ECHO] if lost.any() else []
        return [self._batch_result(batch, data, profiles.flags, extras=extras, warnings=warnings)]

    def _single_frames(self, rows: Values, place: Doubles) -> SingleFrames:
        """Return the profiles, with the cells around each ``place`` that may show clutter."""
        lead, total = LeadProfiles(self.chain), rows.shape[2]
        cells = min(_CLUTTER_CELLS * self.chain.setup.processing.padding, total)
        firsts = np.fmin(np.fmax(place - cells // 2, 0), total - cells).astype(np.int64)
        part, zones = FramePart(rows, lambda batch: batch.get(lead).values), self._noise.zones
        return SingleFrames(part, zones.powers, part, zones.weight, firsts, cells)

    def _measure_in_power(self, fading: FadingRow, found: Doubles, echo: EchoPower) -> None:
        """Replace a row of ``found`` and of ``echo`` with what its single frames give.

        The frame in which the echo is strongest gives the shape, and all give the mean power.
        """
        looks, cell, cells = fading.looks, fading.cell, self._cells
        floats = looks.view(np.float32)
        best = int(np.nansum(np.abs(looks[:, :, cell]) ** 2, axis=1).argmax())
        near = max(cell - 1, cells.start), min(cell + 2, cells.stop)
        found[fading.row] = kernels.measure(floats[best : best + 1], self._tables, *near)[0]
        if math.isfinite(place := found[fading.row, _PLACE]):
            power = kernels.powers_at(floats, self._tables, place)
            places = np.full(len(looks), place)
            floor = self._echo_noise.of_zones(self._noise.zones.powers(looks), places)
            each = EchoPower.steady(power, *floor)
            self._echo_noise.remove_clutter_from_frames(each, looks, place)
            echo.set_to_mean(fading.row, each)
