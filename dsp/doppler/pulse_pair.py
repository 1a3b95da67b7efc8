"""The moments of rain by the pulse-pair method, where the elements are measured one after another.

The product ``weather`` gives this module the mean lagged products from :mod:`.lag_sums`. The echo's
correlation over a time ``τ`` is taken as ``ρ(τ) = exp(−jωτ − σ²τ²/2)``, alike in every element
(Doviak and Zrnić, *Doppler Radar and Weather Observations*, chapter 6). Let ``r₁`` and ``r₂`` be
the measured correlation coefficients at lags 1 and 2, and ``s`` the echo's share of the power.
Then::

    ω  = −arg r₁
    σ² = (2/3)·ln|r₁ / r₂|       for a narrow spectrum, with no need to know the noise
    σ² = 2·ln(s / |r₁|)          for a wide one, which leaves little at lag 2

The product of two elements that were measured ``τ`` apart is divided by ``ρ(τ)``. That gives the
covariance as if all had been measured at once. :mod:`.polarizer_moments` is the counterpart for a
radar with a polarizer, and shares the estimates of ``ω`` and ``σ``.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]
Mask = NDArray[np.bool_]

CROSSPOL_SIGMAS = 5.0
"""Cross-pol is given only if it is this many times its standard error. It is then good to 1 dB."""

CHANCE_CORRELATION = 12.0
"""The squared correlation of noise passes 12 / samples once in e¹², or 160,000 times."""

_HH, _HV, _VH, _VV = range(4)
"""The places of the elements in ``vec S``."""

# A correlation overrules the noise floor only if it is five standard errors too high for that
# floor.
_OVERRULING_SIGMAS = 5
_MOST_CORRELATION = 0.9999  # keeps the logarithm of 1 − |r₁|² finite

# The limits from here on are chosen. Looser ones give more values, with larger errors.
_NARROW_RATIO = 0.6  # a spectrum is narrow if |r₂ / r₁| is above this, or σ under 0.58 rad
# A width is reliable if its standard error is within 15 % of it, or within 0.02 rad.
_WIDTH_SHARE, _WIDTH_RAD = 0.15, 0.02
# Dividing by ρ magnifies the scatter, so it is done only if |ρ| between the elements is above this.
_LEAST_COHERENCE = 0.5
# Where the motion is left in, the co-pol correlation is given only if the motion lowers it by under
# 1 %, and the co-pol phase only if the motion changes ρ by under 0.05, or about 3°.
_HARMLESS_COHERENCE, _HARMLESS_CHANGE = 0.99, 0.05
# Leaked co-pol also beats with the true cross-pol. The error allows for this share of the largest
# beat.
_BEAT_SHARE = 1 / 8
# A velocity may be aliased if hv − vh has over half the power of either. Another fold is accepted
# if it cuts that power to an eighth. The folds are tried from the slowest, counted in the
# velocity's direction.
_ALIASED_MISMATCH, _UNFOLDED_MISMATCH = 1 / 2, 1 / 8
_TRIAL_FOLDS = (-1, 1, -2, 2)
# Cross-talk also makes hv differ from vh, but only by a sum of hh and vv, whereas the cross-pol of
# rain is unrelated to those. A mismatch is not cross-talk if this share of it is unrelated too.
_UNRELATED_SHARE = 1 / 2
_RIDGE = 1e-3  # of vv's power: keeps the regression on hh and vv stable where the two are alike


class Motion(NamedTuple):
    """The Doppler spectrum's mean and width in each cell. NaN where the echo does not show them.

    Both are in radians for each interval of slow time: a frame, or under a polarizer a sweep.
    """

    doppler_rad: Real
    """``ω``, positive away from the radar."""
    width_rad: Real
    """``σ``."""
    width_is_reliable: Mask

    def correlation(self, intervals: ArrayLike) -> Complex:
        """Return ``ρ[..., cell]`` over the times ``intervals[...]``."""
        time = np.asarray(intervals)[..., None]
        return np.asarray(np.exp(-1j * self.doppler_rad * time - (self.width_rad * time) ** 2 / 2))

    def steady_share(self, frames: int, steps_per_frame: float) -> Real:
        """Return ``[cell]``: the share of the echo's power that is in the mean of ``frames``."""
        lags = np.arange(1, frames)
        correlation = np.nan_to_num(self.correlation(lags * steps_per_frame).real)
        return np.asarray((1 + 2 * (1 - lags / frames) @ correlation) / frames)


class WeatherMoments(NamedTuple):
    """The moments in each cell, without the noise. NaN is not measured, or not to be trusted."""

    hh: Real
    vv: Real
    cross: Real
    """The mean cross-pol power, as ``hh`` and ``vv`` are the mean co-pol powers."""
    correlation: Real
    """The co-pol correlation, ``|⟨hh·vv*⟩| / √(⟨|hh|²⟩⟨|vv|²⟩)``."""
    phase_rad: Real
    """The co-pol phase, ``arg ⟨hh·vv*⟩``."""
    motion: Motion
    residual: Real
    """The share of the power that one steady target would not explain over a frame."""
    cross_is_lost: Mask
    """Whether the motion leaks so much co-pol into cross-pol that the two cannot be told apart."""
    pair_is_lost: Mask
    """Whether the motion hides the co-pol correlation or phase."""
    unfolded: Mask
    """Whether the velocity was aliased, and has been moved by whole velocity axes."""
    noise: Real
    """``[series or 1, cell]``: the noise power that was subtracted."""


class _MotionEffects(NamedTuple):
    """The cells in which motion between the elements hides a quantity, or had aliased."""

    cross_lost: Mask
    correlation_lost: Mask
    phase_lost: Mask
    unfolded: Mask


class _AlignedCovariance(NamedTuple):
    """A covariance that has been referred to one instant, and what that cost in each cell."""

    covariance: Complex
    """``[series, series, cell]``."""
    added_variance: Real
    """``1/|ρ|² − 1`` over the longest time between elements, where ``ρ`` was divided out."""
    uncorrected: Real
    """The echo's relative RMS change over that time, ``√(2 − 2·Re ρ)``, where ``ρ`` was left in."""


def echo_share(lag_1: Real, lag_2: Real, expected: Real, samples: Real) -> Real:
    """Return the echo's share ``s`` of the power, given ``|r₁|`` and ``|r₂|`` of ``samples``.

    Usually that is the share ``expected`` from the noise floor. But rain that fills every cell can
    pass for noise in range, and noise has no correlation in time. So where ``|r₁|`` is clearly
    above the expected share, the Gaussian model gives ``s = |r₁|·|r₁/r₂|^(1/3)`` instead.
    """
    error = np.sqrt(np.abs((1 - lag_1**2) * (1 - lag_1)) / samples)
    too_correlated = lag_1 - expected > _OVERRULING_SIGMAS * error
    overruled = too_correlated & (lag_1**2 * samples > CHANCE_CORRELATION)
    if not overruled.any():
        return expected
    has_lag_2 = lag_2**2 * samples > CHANCE_CORRELATION
    gaussian = np.where(has_lag_2, lag_1 * np.cbrt(lag_1 / lag_2), lag_1)
    return np.where(overruled, np.maximum(gaussian, lag_1).clip(0, 1), expected)


def find_motion(first: Complex, lag_2: Real, share: Real, samples: Real) -> Motion:
    """Estimate ``ω`` and ``σ`` from ``r₁``, which is ``first``, and ``|r₂|``. Both include noise.

    ``share`` is the echo's share of the power, and ``samples`` how many products there were.
    """
    lag_1 = np.abs(first)
    # Noise passes a squared correlation x with the probability (1 − x)^(samples − 1).
    significance = (1 - samples) * np.log(1 - np.minimum(lag_1, _MOST_CORRELATION) ** 2)
    detected = significance > CHANCE_CORRELATION
    narrow = lag_2 > _NARROW_RATIO * lag_1
    variance = np.log(np.where(narrow, lag_1 / lag_2, share / lag_1)) * np.where(narrow, 2 / 3, 2)
    width = np.sqrt(np.where(detected, np.maximum(variance, 0), np.nan))

    # The noise gives σ² about this standard error. That of σ is 1/(2σ) of it, or its root near σ =
    # 0.
    noise_ratio = 1 / share - 1
    variance_error = np.sqrt((noise_ratio**2 + 2 * noise_ratio * width**2) / samples)
    variance_error *= np.where(narrow, 1, 2)
    width_error = np.minimum(variance_error / (2 * width), np.sqrt(variance_error))
    reliable = ~(width_error > np.maximum(_WIDTH_SHARE * width, _WIDTH_RAD))
    return Motion(np.where(detected, -np.angle(first), np.nan), width, reliable)


def _mean_product(left: Complex, covariance: Complex, right: Complex) -> Complex:
    """Return ``[cell]``: ``⟨(left·x)·conj(right·x)⟩``, from the ``covariance[a, b, cell]`` of x."""
    weights = np.outer(left, right.conj()).ravel()
    return np.asarray(weights @ covariance.reshape(len(weights), -1))


class SwitchedPulsePair:
    """The moments for a radar that measures each of its elements once in a frame.

    Each measured element is one *series* in slow time. The series come already corrected by the
    calibration, which mixes samples from different times. So the correction is undone, the motion
    between those times is taken out of the covariance, and the correction is applied again.

    Args:
        elements: Which entry of ``vec S`` each series is.
        times: When each series is measured, in frames.
        mixing: ``[series, series]``: the correction, averaged over the band.
        drift: The variance of ``mixing`` across the band, which cannot be undone.
        timed: False if ``times`` are not known, and are only the worst that they could be.
        leakage: The share of a co-pol amplitude that the calibration may leave in hv or in vh. None
            if hv and vh do not have to be equal, as without a calibration.
    """

    steps_per_frame = 1
    """The intervals of slow time in one frame."""
    samples_per_look = 1.0
    """The independent samples of noise behind one look's power."""

    def __init__(
        self,
        elements: Sequence[int],
        times: Real,
        mixing: Complex | None = None,
        drift: Real | None = None,
        timed: bool = True,
        leakage: float | None = None,
    ) -> None:
        self.series = count = len(elements)
        mixing = np.eye(count, dtype=np.complex128) if mixing is None else mixing
        # These two have a row for each entry of vec S. An unmeasured element comes out as NaN.
        self._mixing, self._drift = np.full((4, count), np.nan + 0j), np.zeros((4, count))
        self._mixing[list(elements)] = mixing
        self._drift[list(elements)] = 0 if drift is None else drift
        self._unmixing = None if (mixing == np.eye(count)).all() else np.linalg.inv(mixing)
        self._to_receiver_noise = np.linalg.pinv(np.abs(mixing) ** 2)
        self._delays, self._timed = times[:, None] - times, timed
        self._copol = [k for k in range(count) if elements[k] in (_HH, _VV)] or list(range(count))
        """The series that show the motion: the co-pol ones, if there are any."""
        self._copol_delay = float(np.abs(self._delays[self._copol][:, self._copol]).max())
        self._cross = _HV if _HV in elements else _VH
        self._reciprocal = leakage is not None and _HV in elements and _VH in elements
        self._leakage = leakage or 0.0
        self._same_frame = list(itertools.combinations_with_replacement(range(count), 2))
        lagged = [(k, k, lag) for lag in (1, 2) for k in self._copol]
        self.pairs = [(a, b, 0) for a, b in self._same_frame] + lagged
        """The ``(a, b, lag)`` whose products :class:`.lag_sums.LagSums` must sum."""

    def power(self, products: Complex) -> Real:
        """Return ``[cell]``: the power of the series that show the motion, with its noise."""
        return np.asarray(sum(products[self.pairs.index((k, k, 0))].real for k in self._copol))

    @np.errstate(all="ignore")
    def moments(self, products: Complex, powers: Real, noise: Real, looks: Real) -> WeatherMoments:
        """Estimate the moments from the mean ``products`` and ``powers`` of :attr:`pairs`.

        ``noise[series, cell]`` is the noise floor, and ``looks[cell]`` the independent looks.
        """
        total, expected_noise = self.power(products), noise[self._copol].sum(0)
        first, second = self._sum_lagged(products) * (1 / self._sum_lagged(powers))
        lag_1, lag_2 = np.abs(first), np.abs(second)
        share = echo_share(lag_1, lag_2, 1 - expected_noise / total, looks)
        noise = noise * np.fmin((1 - share) * total / expected_noise, 1)
        motion = find_motion(first, lag_2, share, looks)

        receiver_noise = np.maximum(self._to_receiver_noise @ noise, 0)
        covariance = self._uncorrected_covariance(products, receiver_noise)
        effects = _MotionEffects(*np.zeros((4, len(looks)), np.bool_))
        if self._delays.any():
            covariance, motion, effects = self._compensate(
                covariance, motion, receiver_noise, looks
            )
        h, v, x = self._mixing[[_HH, _VV, self._cross]]
        hh, vv, cross = (_mean_product(row, covariance, row).real for row in (h, v, x))
        copol = _mean_product(h, covariance, v)
        return WeatherMoments(
            hh=hh,
            vv=vv,
            cross=np.where(effects.cross_lost, np.nan, cross),
            correlation=np.where(
                effects.correlation_lost, np.nan, np.abs(copol) / np.sqrt(hh * vv)
            ),
            phase_rad=np.where(effects.phase_lost, np.nan, np.angle(copol)),
            motion=motion,
            residual=1 - np.minimum(lag_1, 1) ** 2,
            cross_is_lost=effects.cross_lost,
            pair_is_lost=effects.correlation_lost | effects.phase_lost,
            unfolded=effects.unfolded,
            noise=noise,
        )

    def _sum_lagged(self, means: Complex | Real) -> Complex | Real:
        """Return ``[lag − 1, cell]``: the means at lags 1 and 2, summed over the co-pol series."""
        return np.asarray(means[len(self._same_frame) :].reshape(2, len(self._copol), -1).sum(1))

    def _uncorrected_covariance(self, products: Complex, receiver_noise: Real) -> Complex:
        """Return ``[series, series, cell]``: the covariance as it was received, less the noise."""
        covariance = np.empty((self.series, self.series, products.shape[1]), np.complex128)
        for (a, b), product in zip(self._same_frame, products, strict=False):
            covariance[b, a], covariance[a, b] = product.conj(), product
        if self._unmixing is not None:
            covariance = self._unmixing.conj() @ np.tensordot(self._unmixing, covariance, 1)
        for series, level in enumerate(receiver_noise):
            covariance[series, series] -= level
        return covariance

    def _compensate(
        self, measured: Complex, motion: Motion, noise: Real, looks: Real
    ) -> tuple[Complex, Motion, _MotionEffects]:
        """Return the covariance at one instant, the unfolded motion, and what the motion hides."""
        aligned = self._align(measured, motion)
        unfolded = np.zeros(len(looks), np.bool_)
        if self._reciprocal and self._timed:
            motion, unfolded = self._unfold(measured, aligned, motion, noise, looks)
            if unfolded.any():
                aligned = self._align(measured, motion)
        longest, copol = motion.correlation([self._delays.max(), self._copol_delay])
        left_in = (aligned.uncorrected > 0) & (self._copol_delay > 0)
        effects = _MotionEffects(
            cross_lost=self._hides_crosspol(measured, aligned, longest, noise, looks),
            correlation_lost=left_in & ~(np.abs(copol) > _HARMLESS_COHERENCE),
            phase_lost=left_in & ~(np.abs(1 - copol) < _HARMLESS_CHANGE),
            unfolded=unfolded,
        )
        return aligned.covariance, motion, effects

    def _hides_crosspol(
        self,
        measured: Complex,
        aligned: _AlignedCovariance,
        longest: Complex,
        noise: Real,
        looks: Real,
    ) -> Mask:
        """Return where the motion's error in cross-pol is above the noise's, and too large.

        The correction cancels cross-talk with co-pol samples from other times, which match only on
        average. ``longest`` is ``ρ`` over the longest time between elements. There are three
        errors.
        """
        covariance, added_variance, uncorrected = aligned
        row, signal = self._mixing[self._cross], np.einsum("aac->ac", measured).real.clip(0)
        cross = _mean_product(row, covariance, row).real
        leak = np.abs(row[self._copol]) ** 2 @ signal[self._copol]
        # Where ρ was divided out, the echo's decorrelation leaves a scatter that falls with the
        # looks.
        scatter = 2 * np.sqrt(leak * added_variance * (leak + cross.clip(0)) / looks)
        # Where the motion was left in, the cross-talk fails to cancel, which is a bias.
        bias = uncorrected * (leak * uncorrected + np.sqrt(leak * cross.clip(0)) * _BEAT_SHARE)
        if self._reciprocal and uncorrected.any():  # such a bias would also make hv and vh differ
            bias = np.minimum(bias, np.abs(self._mismatch(covariance)))
        # The correction's variation over the band is never undone. An unknown ρ is taken at its
        # worst.
        change = np.abs(1 - np.where(np.isnan(longest), -1, longest)) ** 2
        error = scatter + (bias + self._drift[self._cross] @ signal * change)
        above_noise = error > noise.min(axis=0) / np.sqrt(looks)
        return np.asarray(above_noise & (cross < CROSSPOL_SIGMAS * error))

    def _align(self, measured: Complex, motion: Motion) -> _AlignedCovariance:
        """Divide each entry of the covariance by ``ρ`` over its delay, where a cell allows it."""
        delays, places = np.unique(np.abs(self._delays), return_inverse=True)
        correlation = motion.correlation(delays)
        longest = np.nan_to_num(correlation[-1])
        correctable = (np.abs(longest) > _LEAST_COHERENCE) & self._timed
        factors = np.where(correctable, 1 / correlation, 1)[places]
        np.conjugate(factors, out=factors, where=(self._delays < 0)[..., None])
        return _AlignedCovariance(
            covariance=measured * factors,
            added_variance=np.where(correctable, np.abs(longest) ** -2 - 1, 0),
            uncorrected=np.where(correctable, 0, np.sqrt(2 * (1 - longest.real))),
        )

    def _mismatch(self, covariance: Complex) -> Real:
        """Return ``[cell]``: the power of ``hv − vh``, which reciprocity makes zero."""
        difference = self._mixing[_HV] - self._mixing[_VH]
        return _mean_product(difference, covariance, difference).real

    def _beyond_crosstalk(self, aligned: _AlignedCovariance, mismatch: Real, looks: Real) -> Mask:
        """Return where cross-talk that the calibration has left cannot explain the ``mismatch``.

        That is where the mismatch is too large for it, or where it is unrelated to hh and vv.
        """
        covariance, difference = aligned.covariance, self._mixing[_HV] - self._mixing[_VH]
        h, v = np.nan_to_num(self._mixing[[_HH, _VV]])
        hh, vv = (_mean_product(row, covariance, row).real.clip(0) for row in (h, v))
        too_large = mismatch > (2 * self._leakage * (np.sqrt(hh) + np.sqrt(vv))) ** 2
        # Regress hv − vh on hh, and then on the part of vv that hh does not explain.
        with_h, with_v = (_mean_product(difference, covariance, row) for row in (h, v))
        copol = _mean_product(h, covariance, v)
        slope = np.where(hh > 0, with_h / hh, 0)
        rest_of_vv = (vv - np.where(hh > 0, np.abs(copol) ** 2 / hh, 0)).clip(0) + _RIDGE * vv
        related = np.abs(slope) ** 2 * hh
        related += np.where(vv > 0, np.abs(with_v - slope * copol) ** 2 / rest_of_vv, 0)
        scatter = CROSSPOL_SIGMAS * np.sqrt(aligned.added_variance / looks)
        return np.asarray(
            too_large | (1 - related / mismatch > np.maximum(_UNRELATED_SHARE, scatter))
        )

    def _unfold(
        self,
        measured: Complex,
        aligned: _AlignedCovariance,
        motion: Motion,
        noise: Real,
        looks: Real,
    ) -> tuple[Motion, Mask]:
        """Return the motion with aliased velocities unfolded, and the cells in which they were.

        An aliased velocity leaves hv out of phase with vh, and the true velocity does not.
        """
        hv, vh = self._mixing[_HV], self._mixing[_VH]
        cross = sum(_mean_product(row, aligned.covariance, row).real for row in (hv, vh)) / 2
        mismatch = self._mismatch(aligned.covariance)
        noise_error = np.abs(hv - vh) ** 2 @ noise / np.sqrt(looks)
        above_noise = mismatch > 2 * CROSSPOL_SIGMAS * noise_error
        suspect = above_noise & (mismatch > _ALIASED_MISMATCH * cross)
        doppler_rad, unfolded = motion.doppler_rad, np.zeros(len(looks), np.bool_)
        if suspect.any():
            suspect &= self._beyond_crosstalk(aligned, mismatch, looks)
        if suspect.any():
            direction = np.copysign(1, motion.doppler_rad)
            for folds in _TRIAL_FOLDS:
                trial_rad = motion.doppler_rad + 2 * np.pi * folds * direction
                trial = self._align(measured, motion._replace(doppler_rad=trial_rad))
                fits = np.abs(self._mismatch(trial.covariance)) < _UNFOLDED_MISMATCH * mismatch
                accepted = suspect & ~unfolded & fits
                doppler_rad = np.where(accepted, trial_rad, doppler_rad)
                unfolded |= accepted
        return motion._replace(doppler_rad=doppler_rad), unfolded
