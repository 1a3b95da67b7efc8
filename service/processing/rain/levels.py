"""The total interval of each element's level in a row of ``weather``.

:mod:`..intervals` joins the terms. Rain adds two of its own. Its fading is slow, so a row holds
fewer independent looks than frames. And its attenuation can only have lowered a level, so that
raises the interval's high end and leaves the low end where it is.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ....dsp.doppler.pulse_pair import CHANCE_CORRELATION
from ..chain import Chain
from ..intervals import ErrorBudget, GainError, Interval, MeasuredPower
from .path import PathLoss

Real = NDArray[np.float64]


def looks_in_time(width_rad: Real, frames: int, samples: Real, most: float) -> Real:
    """Return ``[bin]``: the independent looks at the echo in one cell, which are at most ``most``.

    The powers of a Gaussian spectrum with the width ``σ``, in radians a frame, correlate by
    ``exp(−σ²k²)`` over ``k`` frames. So ``N`` frames hold ``√(1 + σ²N²/π)`` independent looks,
    which is right in both limits and within 15 % between them. Where the ``samples[bin]`` showed no
    correlation, and so no width, the narrowest spectrum that could escape them is assumed.
    """
    unseen = -np.log(-np.expm1(-CHANCE_CORRELATION / np.maximum(samples - 1, 1)))
    variance = np.where(np.isnan(width_rad), unseen, width_rad**2)
    return np.asarray(np.minimum(np.sqrt(1 + variance * (frames**2 / math.pi)), most))


class RainLevels:
    """Gives the intervals for one chain. ``in_dbz`` says whether the levels are reflectivities."""

    def __init__(self, chain: Chain, in_dbz: bool) -> None:
        self._budget, self._in_dbz = ErrorBudget(chain), in_dbz
        antenna, self._errors = chain.description.antenna, []
        if in_dbz and antenna is not None and antenna.beamwidth_tolerance_percent:
            share = antenna.beamwidth_tolerance_percent / 100  # Z falls as the beamwidth's square
            self._errors = [GainError(20 * math.log10(1 + share), -20 * math.log10(1 - share))]

    def interval(self, power: MeasuredPower, loss: PathLoss, noise_shown: bool) -> Interval:
        """Return the interval of the rain's own level, or without dBZ that of the echo's power."""
        if not self._in_dbz:
            return self._budget.interval(power, noise_shown=noise_shown)
        errors = [*self._errors, GainError(0, loss.doubt_db)]
        low_db, high_db = self._budget.interval(power, errors, noise_shown)
        high_db += loss.by_element.reshape(high_db.shape).astype(np.float32)
        return Interval(low_db, high_db)
