"""Shares the drift between hv and vh, by the reciprocity of whatever the radar is looking at.

A trihedral does not show whether the v receiver or the v transmitter has drifted, and that decides
which of hv and vh has. Every range cell with enough cross-pol gives one answer, by
``calib.drift.cross_pol_split``. A frame's answer is their weighted median, so a few cells that are
not reciprocal, such as a moving target's, are outvoted. A Kalman filter then joins the frames.
"""

from __future__ import annotations

import cmath
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ....calib.algebra import DB_PER_NEPER
from ....calib.drift import cross_pol_split
from ....dsp.estimators.noise_floor import LOWER_QUARTILE, floor_from_quantile
from ....dsp.windows import make_window
from ...core.setup import SplitState
from .judging import DRIFT_DB_PER_HOUR, hours_between

# A cell counts if noise moves its answer by under a quarter, which noise alone passes with a chance
# of e⁻¹⁶, and if the calibration's leakage, which no average removes, moves it by under a tenth.
_MOST_NOISE_VARIANCE, _MOST_LEAKAGE_VARIANCE = 0.25**2, 0.1**2
# No cell is trusted to better than this chosen 2 %, so that no single echo outvotes the others.
_LEAST_VARIANCE = 0.02**2
# A median has π/2 times a mean's variance, and a Hann window makes two cells count as one.
_MEDIAN_VARIANCE = math.pi
# The next frame may repeat this one's error, so the filter never averages over about four frames'
# worth: this share of each frame's variance is added to the state's, which settles at its root.
_REPEATED_SHARE = 1 / 16


class FrameSplits(NamedTuple):
    """What each frame shows of ``ln u``, where hv has gained the factor ``u`` and vh lost it."""

    value: NDArray[np.complex128]
    variance: NDArray[np.float64]
    """Infinite for a frame that has too little cross-pol."""


class SplitMeter:
    """Measures the split in frames whose co-pol drift is known.

    ``correction[(frequency,) 4, 4]`` is the calibration's, and ``leakage`` its standard error as a
    share of an amplitude. ``usable[cell]`` marks the cells, one to a resolution cell, that may hold
    the scene. A split of over ``limit_db`` is taken for an echo that is not reciprocal.
    """

    def __init__(
        self,
        correction: NDArray[Any],
        frequencies: int,
        usable: NDArray[np.bool_],
        leakage: float,
        limit_db: float,
    ) -> None:
        correction = np.broadcast_to(correction, (frequencies, 4, 4))
        window = make_window("hann", frequencies) * frequencies
        self._asymmetry = ((correction[:, 1] - correction[:, 2]).T * window).astype(np.complex64)
        self._copol = (correction[:, [0, 3], [0, 3]].T * window).astype(np.complex64)
        self._cells, self._leakage = np.flatnonzero(usable), leakage
        self._limit = limit_db / DB_PER_NEPER
        middle = correction[frequencies // 2]
        self.calibrated = cmath.log(middle[2, 2] / middle[1, 1]) / 2
        """The radar's split at the calibration, against a radar whose hv and vh are alike."""

    def measure(self, spectra: NDArray[np.complex64]) -> FrameSplits:
        """Return the split in ``spectra[frame, element, frequency]``, free of other drift."""
        terms = spectra * self._asymmetry
        parts = [terms[:, :1] + terms[:, 3:], terms[:, 1:3], spectra[:, ::3] * self._copol]
        profiles = fft.ifft(np.concatenate(parts, axis=1), overwrite_x=True)[..., self._cells]
        power = np.square(profiles.real) + np.square(profiles.imag)
        noise = floor_from_quantile(power[:, 1:3], LOWER_QUARTILE, axis=-1).sum(axis=1)[:, None]
        # The slope is at most the sum of the two cross-pol amplitudes, so most cells need no root.
        strong = (2 * _MOST_NOISE_VARIANCE * (power[:, 1] + power[:, 2]) > noise).any(axis=0)
        if not strong.any():
            return FrameSplits(np.zeros(len(spectra), complex), np.full(len(spectra), np.inf))
        copol, hv, vh = profiles[:, :3, strong].astype(np.complex128).swapaxes(0, 1)
        splits, slope = cross_pol_split(copol, hv, vh)
        leaking = self._leakage**2 * (power[:, 3, strong] + power[:, 4, strong])
        with np.errstate(all="ignore"):
            by_noise, by_leakage = noise / slope**2, leaking / slope**2
            counts = (by_noise < _MOST_NOISE_VARIANCE) & (by_leakage < _MOST_LEAKAGE_VARIANCE)
            counts &= np.abs(splits.real) < self._limit
            weights = np.where(counts, 1 / (by_noise + by_leakage + _LEAST_VARIANCE), 0)
            # A running sum adds in order, so other frames' cells, with no weight, change no bit.
            variance = _MEDIAN_VARIANCE / weights.cumsum(axis=1)[:, -1]
        splits = np.where(counts, splits, 0)
        value = _weighted_median(splits.real, weights) + 1j * _weighted_median(splits.imag, weights)
        return FrameSplits(value, variance)


def split_variance(state: SplitState, imbalance: complex, time_ns: int) -> float:
    """Return the variance that the state's split has by now.

    ``imbalance`` is the logarithm of the gain of vv over hh. Half of any change in it may have
    gone into the split, and so may the drift of the time that has passed.
    """
    drifted = DRIFT_DB_PER_HOUR * hours_between(state.time_ns, time_ns) / DB_PER_NEPER
    return state.variance + abs(_wrapped(imbalance - state.imbalance)) ** 2 / 4 + drifted**2


def next_split(
    state: SplitState | None, value: complex, variance: float, imbalance: complex, time_ns: int
) -> SplitState:
    """Return the state with one more frame's split, which has that ``value`` and ``variance``."""
    if state is None:
        return SplitState(time_ns, value, variance, imbalance)
    prior = split_variance(state, imbalance, time_ns) + _REPEATED_SHARE * variance
    share = prior / (prior + variance)
    value = state.value + share * relative_split(value, state.value)
    return SplitState(time_ns, value, share * variance, imbalance)


def relative_split(split: complex, other: complex) -> complex:
    """Return one split less another, taking the nearer of ``u`` and ``−u``, which look alike."""
    return _wrapped(2 * (split - other)) / 2


def _wrapped(logarithm: complex) -> complex:
    return complex(logarithm.real, math.remainder(logarithm.imag, math.tau))


def _weighted_median(values: NDArray[Any], weights: NDArray[Any]) -> NDArray[np.float64]:
    """Return the median of each row of ``values[frame, cell]``."""
    order = values.argsort(axis=1, kind="stable")
    totals = np.take_along_axis(weights, order, axis=1).cumsum(axis=1)
    middle = (totals >= totals[:, -1:] / 2).argmax(axis=1)
    frames = np.arange(len(values))
    return np.asarray(values[frames, order[frames, middle]])
