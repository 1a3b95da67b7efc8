"""The product ``targets``: a list of the point targets that are detected in each row.

The detection is the processor's own, in ``dsp``: it keeps the peaks that pass a constant
false-alarm rate (CFAR) threshold, and interpolates each between the cells. This module picks those
in the span, and lays them out as ``[target, quantity]``, with NaN in the places that no target
fills.

It works on every radar. Velocities need Doppler mode. The RCS, σ = 4π|S|², needs an absolute
calibration per target. ``folds`` counts how often the velocity has wrapped round its axis.

Beside the list come each RCS's interval, a mark on each I/Q ghost, and the velocity of any track
that contradicts its target's Doppler velocity.
"""

from __future__ import annotations

import math
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from ....dsp import Quality
from ....dsp.checks import ELEMENTS
from ....dsp.doppler.tracks import EARLIER_DWELLS
from ....dsp.estimators.power_statistics import threshold
from ....dsp.estimators.targets import TargetsWithNoise
from ...core.result import Axis, Form, Result
from ..batch import Batch
from ..flags.ghosts import MIRROR_GHOST, GhostFlagger
from ..flags.motion import MotionFlagger
from ..flags.tracks import TRACK_CONTRADICTS, TrackFlagger
from ..forms import decibels, quantities
from ..intervals import ErrorBudget, Interval, MeasuredPower, interval_forms, unknown_interval
from ..stages import screened_flags
from .base import SPAN, Product
from .doppler import empty_samples, velocity_attributes


class TargetsProduct(Product):
    """Gives ``max_targets`` places in each row, for each coherent average or dwell."""

    summary = "Each target's range, velocity, signal to noise, RCS and matrix, strongest first."
    options = (*SPAN, "false_alarm_rate", "max_targets")

    def _prepare(self) -> Form:
        self._find(empty_samples(self.chain), None)  # refuses an unsuitable setup now
        self._motion = MotionFlagger.if_needed(self.chain, self._cells, self._offline)
        self._attributes = velocity_attributes(self.chain) | {
            "false_alarm_rate": self.request.false_alarm_rate
        }
        units = {"range_m": "m", "velocity_m_s": "m/s", "snr_db": "dB", "power_db": "dB"}
        units |= {f"rcs_{element}_dbsm": "dBsm" for element in ELEMENTS}
        units |= {f"{e}_{part}": self._units for e in ELEMENTS for part in ("real", "imag")}
        places = {"target": Axis(np.arange(self.request.max_targets))}
        self._budget = ErrorBudget(self.chain)
        self._ghosts = GhostFlagger(self.chain, self.made_for)
        self._tracks: TrackFlagger | None = None
        if self.chain.setup.processing.doppler:
            self._tracks = TrackFlagger(self.chain, self._find_in)
            self.earlier_rows = EARLIER_DWELLS
        extras = interval_forms(places, "dBsm")
        extras["track_velocity_m_s"] = Form(places, "m/s")
        extras["ghost"] = Form(places, "1", integer=True)
        return Form({**places, **quantities(**units, folds="1")}, "", extras=extras)

    def _feed(self, batch: Batch) -> list[Result]:
        found = self._find_in(batch)
        elements = found.matrices.reshape(*found.snr.shape, 4)
        power = np.abs(elements).astype(np.float64) ** 2
        rcs_m2 = power * (4 * math.pi if self.scale == "target" else math.nan)
        levels = decibels(found.snr), decibels(np.nansum(power, axis=-1))
        columns = found.range_m, found.velocity_m_s, *levels, decibels(rcs_m2)
        # Viewed as floats, each complex element becomes its real and its imaginary column.
        data = np.dstack([*columns, elements.view(np.float32), found.folds])

        track_m_s = np.full(found.snr.shape, np.nan)
        if self._tracks is not None:
            track_m_s = self._tracks.track_velocities(batch, found)
        contradicted, ghosts = np.isfinite(track_m_s).any(axis=1), self._ghosts.ghosts(batch, found)
        flags = found.flags | contradicted * np.uint8(Quality.MOVING)
        extras = self._interval(found, rcs_m2).extras()
        extras |= {"track_velocity_m_s": track_m_s, "ghost": ghosts}
        causes = ((contradicted, TRACK_CONTRADICTS), (ghosts, MIRROR_GHOST))
        warnings = [warning for marks, warning in causes if marks.any()]
        result = self._batch_result(
            batch, data, flags, extras=extras, warnings=warnings, attributes=self._attributes
        )
        return [result]

    def _interval(self, found: TargetsWithNoise, rcs_m2: NDArray[np.float64]) -> Interval:
        """Return the interval of each RCS, which is one look at a steady echo with its noise."""
        if self.scale != "target" or not self._budget.known:
            return unknown_interval(found.snr.shape)
        noise_m2, error = 4 * math.pi * found.noise, found.noise_error[..., None]
        detected = rcs_m2 > threshold(1, error) * noise_m2
        power = MeasuredPower(rcs_m2 - noise_m2, noise_m2, noise_error=error, detected=detected)
        return self._budget.interval(power, noise_shown=True)

    def _find_in(self, batch: Batch) -> TargetsWithNoise:
        return self._find(batch.raw.samples, screened_flags(batch))

    def _find(self, samples: NDArray[Any], flags: NDArray[np.uint8] | None) -> TargetsWithNoise:
        request = self.request
        found = self.chain.processor.targets(
            samples,
            request.false_alarm_rate,
            request.max_targets,
            wanted=self._is_wanted,
            flags=flags,
        )
        return cast(TargetsWithNoise, found)

    def _is_wanted(self, range_m: float) -> bool:
        """Return whether a range in air lies in the request's span and in the operator's gate."""
        start_m, stop_m = self._start_m, self._stop_m
        inside = (start_m is None or range_m >= start_m) and (stop_m is None or range_m <= stop_m)
        return inside and bool(self.chain.passed(np.array([range_m]))[0])
