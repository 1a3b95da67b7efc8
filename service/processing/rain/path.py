"""The attenuation along the path to each bin of a row of ``weather``.

This module prepares the inputs of :mod:`sinclair.dsp.doppler.rain_attenuation`, which has the
methods: the phase of those bins that hold rain, and the reflectivity all the way from the radar,
wherever the request's span starts. It then decides which warning the row needs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ....dsp.doppler import rain_attenuation as methods
from ....dsp.estimators.moments import CHANGE
from ..chain import Chain
from ..multilook.noise_subtraction import RangeBins
from . import warnings as warn

Real = NDArray[np.float64]

# These are all chosen values.

_WARNED_DB = 1.0  # the usual goal for the accuracy of Zh
# The phase is averaged over this distance on each side. A longer one gives a steadier loss, but
# blurs the edge of a shower.
_SMOOTHING_M = 250.0
# Rain has a co-pol correlation near 1. The limit is low, because few looks scatter the estimate.
_LEAST_CORRELATION = 0.8
# A polarizer may give the phase and withhold the correlation, which is then taken to be this.
_ASSUMED_CORRELATION = 0.9
_STILL_M_S = 0.15  # an echo whose speed and spectral width together are under this is clutter
_STILL_CHANGE = 1e-4  # so is one whose change from frame to frame has under this share of its power
# Where the phase is missing, a loss that cannot reach this many dB is given as zero.
_NEGLIGIBLE_DB = 0.1


class RainPhase(NamedTuple):
    """What each bin of a row shows of the differential phase. All are ``[bin]``."""

    phase_deg: Real
    correlation: Real
    """The co-pol correlation without the noise."""
    noise_ratio: Real
    """The noise over the signal, in the mean of hh and vv."""
    looks: Real
    """The independent looks at the echo."""
    motion_m_s: Real
    """The root of the summed squares of the mean velocity and the width."""


class PathLoss(NamedTuple):
    """The two-way attenuation to each bin of a row, in dB."""

    zh_db: Real
    """``[bin]``: NaN where the phase does not show it."""
    zdr_db: Real
    by_element: Real
    """``[bin, element]``: zero where it is not known."""
    doubt_db: Real
    """``[bin, 1]``: how much greater the loss may be, at 95 %. NaN if nothing limits it."""
    warnings: list[Diagnostic]


class RainPath:
    """Finds the attenuation for a chain's ``bins``, which divide its ``cells``.

    ``z_per_power[cell]`` turns the power of hh into the reflectivity factor, for all the cells up
    to the span's end. It is None if the radar cannot give that factor.
    """

    def __init__(
        self, chain: Chain, cells: slice, bins: RangeBins, z_per_power: Real | None
    ) -> None:
        self._laws = laws = methods.RainLaws.at(float(chain.frame_processor.frequency_hz.mean()))
        self._z_per_power, self._zeroed = z_per_power, chain.scale == "target"
        self._cell_m = float(np.ptp(chain.processor.range_m[:2]))
        self._reach = int(_SMOOTHING_M / (self._cell_m * bins.size))
        self._ends = cells.start + np.cumsum(bins.counts)
        self._zdr_share = np.nan_to_num(laws.beta / laws.alpha)
        self._element_shares = 1 - self._zdr_share * np.array([0, 0.5, 0.5, 1])
        self._unlimited = np.full((2, len(bins.counts)), np.nan)

    def reflectivity(self, planes: Real, looks: int, noise: Real) -> Real | None:
        """Return Z in each cell up to the span's end, without the ``noise[cell]`` or still clutter.

        ``planes`` are the row's moments, summed over so many ``looks``.
        """
        if self._z_per_power is None:
            return None
        stop = len(self._z_per_power)
        power = planes[0, :stop]
        moves = (planes[CHANGE, :stop] > _STILL_CHANGE * power) | (looks == 1)
        return np.asarray((power / looks - noise[:stop]) * moves * self._z_per_power)

    def loss(self, rain: RainPhase, z: Real | None, has_echo: NDArray[np.bool_]) -> PathLoss:
        """Return the loss to each bin, given :meth:`reflectivity`. Only echoes draw a warning."""
        laws, by_z = self._laws, self._unlimited
        if z is not None:
            by_z = methods.loss_from_reflectivity(z, self._cell_m, self._ends, laws.a, laws.b)
        correlation = np.where(np.isnan(rain.correlation), _ASSUMED_CORRELATION, rain.correlation)
        not_rain = (correlation < _LEAST_CORRELATION) | (rain.motion_m_s < _STILL_M_S)
        # The phase of L looks with the correlation ρ has the variance (1/ρ² − 1) / 2L, in rad².
        excess = ((1 + rain.noise_ratio) / correlation) ** 2 - 1
        variance_deg2 = np.where(not_rain, np.nan, np.degrees(1) ** 2 / 2 * excess / rain.looks)
        loss, sure, most = methods.loss_from_phase(
            rain.phase_deg,
            variance_deg2,
            by_z[methods.LIMIT],
            self._reach,
            laws.alpha,
            self._zeroed,
        )
        loss[np.isnan(loss) & (most < _NEGLIGIBLE_DB)] = 0
        unknown, warnings = np.isnan(loss), []
        if (has_echo & (sure > _WARNED_DB)).any():
            warnings.append(warn.ATTENUATED)
        if (has_echo & unknown & (by_z[methods.EXPECTED] > _WARNED_DB)).any():
            warnings.append(warn.ATTENUATION_UNKNOWN)
        known = np.where(unknown, 0, loss)
        doubt_db = np.where(most < np.inf, most - known, np.nan)[:, None]
        loss[~has_echo] = np.nan
        by_element = known[:, None] * self._element_shares
        return PathLoss(loss, loss * self._zdr_share, by_element, doubt_db, warnings)
