"""The product ``targets``: a list of the point targets that are detected in each row.

The detection is the processor's own, in ``dsp``: it keeps the peaks that pass a constant
false-alarm rate (CFAR) threshold, and interpolates each between the cells. This module picks those
in the span, and lays them out as ``[target, quantity]``, with NaN in the places that no target
fills.

It works on every radar. Velocities need Doppler mode. The RCS, σ = 4π|S|², needs an absolute
calibration per target. ``folds`` counts how often the velocity has wrapped round its axis.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .... import dsp
from ....dsp.checks import ELEMENTS
from ...core.result import Axis, Form, Result
from ..batch import Batch
from ..flags.motion import MotionFlagger
from ..forms import decibels, quantities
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
        places = Axis(np.arange(self.request.max_targets))
        return Form({"target": places, **quantities(**units, folds="1")}, "")

    def _feed(self, batch: Batch) -> list[Result]:
        found = self._find(batch.raw.samples, screened_flags(batch))
        elements = found.matrices.reshape(*found.snr.shape, 4)
        power = np.abs(elements).astype(np.float64) ** 2
        rcs_m2 = power * (4 * math.pi if self.scale == "target" else math.nan)
        levels = decibels(found.snr), decibels(np.nansum(power, axis=-1))
        columns = found.range_m, found.velocity_m_s, *levels, decibels(rcs_m2)
        # Viewed as floats, each complex element becomes its real and its imaginary column.
        data = np.dstack([*columns, elements.view(np.float32), found.folds])
        return [self._batch_result(batch, data, found.flags, attributes=self._attributes)]

    def _find(self, samples: NDArray[Any], flags: NDArray[np.uint8] | None) -> dsp.Targets:
        request = self.request
        return self.chain.processor.targets(
            samples,
            request.false_alarm_rate,
            request.max_targets,
            wanted=self._is_wanted,
            flags=flags,
        )

    def _is_wanted(self, range_m: float) -> bool:
        """Return whether a range in air lies in the request's span and in the operator's gate."""
        start_m, stop_m = self._start_m, self._stop_m
        inside = (start_m is None or range_m >= start_m) and (stop_m is None or range_m <= stop_m)
        return inside and bool(self.chain.passed(np.array([range_m]))[0])
