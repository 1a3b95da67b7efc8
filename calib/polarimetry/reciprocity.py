"""Tests a calibrated covariance for reciprocity, and names the likely cause of a failure.

A monostatic radar measures ``S_hv = S_vh`` of any passive scene, so this test needs no reference
target. Three faults break the equality, each in a way of its own:

- A channel that has drifted multiplies vh/hv by a constant, so the two stay correlated.
- Swapped receive or transmit cables put the co-pol echoes into hv and vh. Those two are then the
  strong elements, and differ as hh and vv do.
- A turned antenna, Faraday rotation or new cross-talk adds a share of hh + vv to hv - vh.

Noise and the calibration's residual leakage break the equality too. So a fault is named only if it
exceeds all that those could explain.
"""

from __future__ import annotations

import cmath
import enum
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_HH, _HV, _VH, _VV = range(4)
# A random error is allowed this many standard deviations, which chance passes once in 10⁶ rows.
_SIGMAS = 5
# This chosen share of the stated noise is trusted to be there, since the floor is an estimate.
_SURE_NOISE = 0.8
# A ratio is measured only between signals with at least this chosen correlation. Leaves that move
# between the H and the V pulse decorrelate hv from vh, without any fault of the radar.
_LEAST_CORRELATION = 0.7
# Above this correlation the echo is one point, whose hv and vh have any ratio that the radar gives.
_POINT_CORRELATION = 0.98
# Past this share of the cross-pol's amplitude, leakage could give vh/hv almost any value.
_MOST_LEAKED_SHARE = 0.5
# Cables count as swapped if cross-pol has this many times the power of co-pol, which no natural
# scene gives, and hv differs from vh by this share of their amplitude. Both are chosen.
_SWAPPED_POWER_RATIO = 2
_SWAPPED_DIFFERENCE = 0.3
# Under this chosen ratio, hh and vv must also be the better correlated pair, as true hv and vh are.
# Past it they may be only leakage and noise.
_PLAINLY_SWAPPED_RATIO = 5
# A scene's hh and vv lie within this chosen power ratio (15 dB). An active calibrator that returns
# only hv does not, and so is not taken for swapped cables.
_MOST_COPOL_RATIO = 10**1.5
# A budget's leakage is exceeded one time in twenty, so a rotation must be this many times larger.
_LEAKAGE_MARGIN = 2
# The least residual that is reported (-120 dB), so that a scene without noise has a finite one.
_LEAST_RESIDUAL = 1e-12


class ReciprocityFault(enum.Enum):
    """The likely cause of a failure of reciprocity."""

    CHANNEL_DRIFT = enum.auto()
    SWAPPED_CABLES = enum.auto()
    ROTATION = enum.auto()


class ReciprocityAllowance(NamedTuple):
    """How far from reciprocal a good radar's calibrated results may be."""

    imbalance: float
    """The most that ``|ln(vh/hv)|`` may be. It is infinite if the calibration leaves that open."""
    leakage: float
    """The share of an element's amplitude that may show in its neighbours."""


class Reciprocity:
    """What one covariance of (hh, hv, vh, vv) says about reciprocity.

    ``covariance[4, 4]`` has its noise left in. ``noise`` is the power of the noise in each element,
    or zeros if that is not known. ``samples`` counts the independent samples in the covariance.
    """

    def __init__(
        self, covariance: NDArray[np.complex128], noise: Sequence[float], samples: float
    ) -> None:
        self._products: list[list[complex]] = covariance.tolist()
        self._powers = power = [self._products[k][k].real for k in range(4)]
        self._noise, self._samples = noise, samples
        self._cross_noise = noise[_HV] + noise[_VH]
        self._cross = (power[_HV] + power[_VH] - self._cross_noise) / 2
        """The mean power of hv and vh, less their noise."""
        self._difference = power[_HV] + power[_VH] - 2 * self._products[_VH][_HV].real
        """The power of hv - vh, with its noise."""
        self._copol_amplitude = math.sqrt(max(power[_HH], 0)) + math.sqrt(max(power[_VV], 0))

    @property
    def residual_db(self) -> float:
        """``|S_hv - S_vh|²/2`` less its noise, over the total power."""
        # An excess under the standard error of the noise cannot be seen, so that is the least.
        unseen = self._cross_noise / math.sqrt(self._samples)
        excess = max(self._difference - self._cross_noise, unseen) / 2
        return 10 * math.log10(max(excess / sum(self._powers), _LEAST_RESIDUAL))

    def fault(self, allowance: ReciprocityAllowance) -> ReciprocityFault | None:
        """Return the likely fault, or None if noise and the ``allowance`` explain all there is."""
        if self._cross <= 0 or min(self._powers[_HV], self._powers[_VH]) <= 0:
            return None
        excess = self._difference - self._cross_noise * (1 + _SIGMAS / math.sqrt(self._samples))
        if self._cables_look_swapped(excess, allowance):
            return ReciprocityFault.SWAPPED_CABLES
        # Most rows end here, since hv - vh is smaller than any fault would make it.
        if self._difference < min(allowance.imbalance, 1) ** 2 * self._cross / 2:
            return None
        if self._is_imbalanced(allowance):
            return ReciprocityFault.CHANNEL_DRIFT
        return ReciprocityFault.ROTATION if self._is_rotated(allowance) else None

    def _correlation(self, first: int, second: int) -> float:
        powers = self._powers[first] * self._powers[second]
        return min(abs(self._products[first][second]) / math.sqrt(powers), 1) if powers > 0 else 0

    def _copol_correlation(self) -> float:
        """Return how far the cross-pol correlates with the co-pol: 1 for a point, 0 for soil."""
        each = (math.hypot(*(self._correlation(x, co) for co in (_HH, _VV))) for x in (_HV, _VH))
        return min(max(each), 1)

    def _cables_look_swapped(self, excess: float, allowance: ReciprocityAllowance) -> bool:
        """Return whether hv and vh look like a scene's co-pol. ``excess`` is that of hv - vh."""
        hh, hv, vh, vv = self._powers
        if self._cross < _SWAPPED_POWER_RATIO * (hh + vv) / 2:
            return False
        is_plain = self._cross > _PLAINLY_SWAPPED_RATIO * (hh + vv) / 2
        if not is_plain and self._correlation(_HH, _VV) < self._correlation(_HV, _VH):
            return False
        if max(hv, vh) > _MOST_COPOL_RATIO * min(hv, vh):
            return False
        share = _SWAPPED_DIFFERENCE
        if self._correlation(_VH, _HV) > _POINT_CORRELATION:
            share = max(share, allowance.imbalance)
        return bool(excess > share**2 * self._cross)

    def _is_imbalanced(self, allowance: ReciprocityAllowance) -> bool:
        """Return whether vh/hv leaves 0 dB and 0° by more than noise and leakage allow."""
        correlation = self._correlation(_VH, _HV)
        leaked = allowance.leakage * self._copol_amplitude / math.sqrt(self._cross)
        hv, vh = (self._powers[k] - _SURE_NOISE * self._noise[k] for k in (_HV, _VH))
        if correlation < _LEAST_CORRELATION or leaked > _MOST_LEAKED_SHARE or min(hv, vh) <= 0:
            return False
        # Whatever else is in hv or in vh, the ratio lies between the two slopes of regression.
        product = self._products[_VH][_HV]
        low, high = sorted((math.log(abs(product) / hv), math.log(vh / abs(product))))
        distance = math.hypot(max(low, -high, 0), cmath.phase(product))
        # One sample is always fully correlated, so the noise sets a floor under the scatter.
        scatter = max(correlation**-2 - 1, self._cross_noise / self._cross)
        chance = _SIGMAS * math.sqrt(scatter / (2 * self._samples))
        # Leakage adds in amplitude as far as it correlates with the cross-pol, and else in power.
        leakage = leaked**2 + 2 * leaked * self._copol_correlation()
        return distance > math.hypot(allowance.imbalance, chance, leakage)

    def _is_rotated(self, allowance: ReciprocityAllowance) -> bool:
        """Return whether hv - vh holds more of hh + vv than noise and leakage allow."""
        products = self._products
        trace_power = self._powers[_HH] + self._powers[_VV] + 2 * products[_HH][_VV].real
        if trace_power <= 0:
            return False
        shared = sum(products[_HV][co] - products[_VH][co] for co in (_HH, _VV))
        amplitude = abs(shared) / math.sqrt(trace_power)
        if amplitude**2 < _LEAST_CORRELATION**2 * self._difference:
            return False
        scatter = max(self._difference - amplitude**2, self._cross_noise)
        chance = _SIGMAS * math.sqrt(scatter / self._samples)
        leakage = _LEAKAGE_MARGIN * 2 * allowance.leakage * self._copol_amplitude
        imbalance = allowance.imbalance * math.sqrt(self._cross) * self._copol_correlation()
        return amplitude > chance + leakage + imbalance
