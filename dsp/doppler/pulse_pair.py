"""The moments of rain from lagged products, where the elements are taken one after another.

The echo's correlation over a time ``τ`` is taken as ``exp(−jωτ − σ²τ²/2)``, alike in every element
(Doviak and Zrnić, *Doppler Radar and Weather Observations*, chapter 6).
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

CLEAR = 5.0
"""The standard errors by which cross-pol has to exceed what leaks into it: it is then ±1 dB."""

SEEN = 12.0
"""The squared correlation, times the samples, that noise alone passes once in 10⁵."""

_NARROW = 0.6  # the second lag's correlation over the first's
_WIDTH_SHARE, _WIDTH_RAD = 0.15, 0.02  # a width's largest standard error, relative or absolute
_LEAST_COHERENCE = 0.5  # between two elements, for their loss of it to be made good


class Motion(NamedTuple):
    """``[cell]``, in radians for each step of slow time. NaN where the echo does not show it."""

    doppler_rad: Real
    """``ω``: positive away from the radar."""
    width_rad: Real
    """``σ``"""
    width_is_reliable: Mask

    def correlation(self, steps: ArrayLike) -> Complex:
        """``[..., cell]`` over ``steps[...]``."""
        steps = np.asarray(steps)[..., None]
        return np.asarray(
            np.exp(-1j * self.doppler_rad * steps - (self.width_rad * steps) ** 2 / 2)
        )

    def steady_share(self, frames: int, steps_per_frame: float) -> Real:
        """``[cell]``: the part of the power that lies in the mean of so many frames."""
        apart = np.arange(1, frames)
        alike = np.nan_to_num(self.correlation(apart * steps_per_frame).real)
        return np.asarray((1 + 2 * (1 - apart / frames) @ alike) / frames)


class WeatherMoments(NamedTuple):
    """``[cell]``, with the noise taken out. NaN is not measured, or not to be trusted."""

    hh: Real
    vv: Real
    cross: Real
    correlation: Real
    """``|⟨hh·vv*⟩| / √(⟨|hh|²⟩⟨|vv|²⟩)``"""
    phase_rad: Real
    """Of ``⟨hh·vv*⟩``."""
    motion: Motion
    residual: Real
    """The share of the power that one steady target would not explain over a frame."""
    cross_is_lost: Mask
    """Whether the motion leaks more into cross-pol than can be told from it."""
    pair_is_lost: Mask
    """Whether it hides the correlation or the phase between hh and vv."""
    unfolded: Mask
    """Whether the velocity was moved by a whole ambiguity."""
    noise: Real
    """``[series or 1, cell]``: what was taken out."""


class _Lost(NamedTuple):
    """Where cross-pol, and the size and phase of the co-pol correlation, cannot be had."""

    cross: Mask
    size: Mask
    phase: Mask
    alias: Mask
    """Where the velocity was unfolded."""


def echo_share(near: Real, far: Real, expected: Real, samples: Real) -> Real:
    """The echo's part of the power: the ``expected``, unless more than that is correlated.

    Rain that fills every cell can pass for noise in range, but noise has no correlation in time.
    ``near`` and ``far`` are the sizes of the correlation at lags 1 and 2.
    """
    impossible = near - expected > 5 * np.sqrt(np.abs((1 - near**2) * (1 - near)) / samples)
    if not (sure := impossible & (near**2 * samples > SEEN)).any():
        return expected
    gaussian = np.where(far**2 * samples > SEEN, near * np.cbrt(near / far), near)
    return np.where(sure, np.maximum(gaussian, near).clip(0, 1), expected)


def find_motion(first: Complex, far: Real, share: Real, samples: Real) -> Motion:
    """From the correlation coefficient at lag 1, and its size at lag 2, noise included.

    ``share`` is the echo's part of the power, and ``samples`` how many products there were.
    """
    near = np.abs(first)
    seen = (1 - samples) * np.log(1 - np.minimum(near, 0.9999) ** 2) > SEEN
    # Two lags need no estimate of the noise, which a narrow spectrum could not bear an error in.
    narrow = far > _NARROW * near
    variance = np.log(np.where(narrow, near / far, share / near)) * np.where(narrow, 2 / 3, 2)
    width = np.sqrt(np.where(seen, np.maximum(variance, 0), np.nan))
    noisy = 1 / share - 1
    error = np.sqrt((noisy**2 + 2 * noisy * width**2) / samples) * np.where(narrow, 1, 2)
    error = np.minimum(error / (2 * width), np.sqrt(error))
    sure = ~(error > np.maximum(_WIDTH_SHARE * width, _WIDTH_RAD))
    return Motion(np.where(seen, -np.angle(first), np.nan), width, sure)


def _form(left: Complex, covariance: Complex, right: Complex) -> Complex:
    """``[cell]``: the mean product of two mixtures of the series in ``covariance[a, b, cell]``."""
    weights = np.outer(left, right.conj()).ravel()
    return np.asarray(weights @ covariance.reshape(len(weights), -1))


class SwitchedPulsePair:
    """For a radar whose series are the elements themselves, each sampled once a frame.

    They come corrected. The correction mixes samples from different times, so it is undone, the
    motion between those times is taken out of the covariance, and it is applied again.

    Args:
        elements: Which of ``vec S`` each series is.
        times: When each is taken, in frames.
        mixing: ``[series, series]``: the correction, at the middle of the band.
        drift: The variance of ``mixing`` across the band, which cannot be undone.
        timed: False if ``times`` are only the worst that they could be.
        reciprocal: Whether hv and vh have to be equal.
    """

    steps_per_frame = 1
    samples_per_look = 1.0
    """The independent samples of noise behind one look's power."""

    def __init__(
        self,
        elements: Sequence[int],
        times: Real,
        mixing: Complex | None = None,
        drift: Real | None = None,
        timed: bool = True,
        reciprocal: bool = False,
    ) -> None:
        self.series = count = len(elements)
        mixing = np.eye(count, dtype=np.complex128) if mixing is None else mixing
        self._mixing, self._drift = np.full((4, count), np.nan + 0j), np.zeros((4, count))
        self._mixing[list(elements)] = mixing
        self._drift[list(elements)] = 0 if drift is None else drift
        self._unmixing = None if (mixing == np.eye(count)).all() else np.linalg.inv(mixing)
        self._to_own_noise = np.linalg.pinv(np.abs(mixing) ** 2)
        self._apart, self._timed = times[:, None] - times, timed
        self._co = [k for k in range(count) if elements[k] in (0, 3)] or list(range(count))
        self._cross = 1 if 1 in elements else 2
        self._reciprocal = reciprocal and 1 in elements and 2 in elements
        self._co_apart = float(np.abs(self._apart[self._co][:, self._co]).max())
        self._same = np.array([*itertools.combinations_with_replacement(range(count), 2)])
        lagged = [(k, k, back) for back in (1, 2) for k in self._co]
        self.pairs = [(a, b, 0) for a, b in self._same.tolist()] + lagged

    def power(self, products: Complex) -> Real:
        """``[cell]``: of the series that show the motion, noise included."""
        return np.asarray(sum(products[self.pairs.index((k, k, 0))].real for k in self._co))

    @np.errstate(all="ignore")
    def moments(self, products: Complex, powers: Real, noise: Real, looks: Real) -> WeatherMoments:
        """From the means of :attr:`pairs`, ``noise[series, cell]`` and ``looks[cell]``."""
        same, total, expected = len(self._same), self.power(products), noise[self._co].sum(0)
        lagged, over = (x[same:].reshape(2, len(self._co), -1).sum(1) for x in (products, powers))
        first, second = lagged * (1 / over)
        near, far = np.abs(first), np.abs(second)
        share = echo_share(near, far, 1 - expected / total, looks)
        noise = noise * np.fmin((1 - share) * total / expected, 1)
        motion = find_motion(first, far, share, looks)

        measured = np.empty((self.series, self.series, len(looks)), np.complex128)
        for (a, b), product in zip(self._same, products, strict=False):
            measured[b, a], measured[a, b] = product.conj(), product
        if self._unmixing is not None:
            measured = self._unmixing.conj() @ np.tensordot(self._unmixing, measured, 1)
        own_noise = np.maximum(self._to_own_noise @ noise, 0)
        for series, level in enumerate(own_noise):
            measured[series, series] -= level
        covariance, lost = measured, _Lost(*np.zeros((4, len(looks)), np.bool_))
        if self._apart.any():
            covariance, motion, lost = self._in_turn(measured, motion, own_noise, looks)
        h, v, x = self._mixing[[0, 3, self._cross]]
        hh, vv, cross = (_form(row, covariance, row).real for row in (h, v, x))
        pair = _form(h, covariance, v)
        return WeatherMoments(
            hh,
            vv,
            np.where(lost.cross, np.nan, cross),
            np.where(lost.size, np.nan, np.abs(pair) / np.sqrt(hh * vv)),
            np.where(lost.phase, np.nan, np.angle(pair)),
            motion,
            1 - np.minimum(near, 1) ** 2,
            lost.cross,
            lost.size | lost.phase,
            lost.alias,
            noise,
        )

    def _in_turn(
        self, measured: Complex, motion: Motion, noise: Real, looks: Real
    ) -> tuple[Complex, Motion, _Lost]:
        """The covariance as if all were taken at once, the true motion, and what that costs."""
        covariance, loss, slip = self._aligned(measured, motion)
        unfolded = np.zeros(len(looks), np.bool_)
        if self._reciprocal and self._timed:
            motion, unfolded = self._unfold(measured, covariance, motion, noise, looks)
            if unfolded.any():
                covariance, loss, slip = self._aligned(measured, motion)
        # Cross-talk is removed with samples from other times, which match only on average.
        row, signal = self._mixing[self._cross], np.einsum("aac->ac", measured).real.clip(0)
        cross = _form(row, covariance, row).real
        leak = np.abs(row[self._co]) ** 2 @ signal[self._co]
        error = 2 * np.sqrt(leak * loss * (leak + cross.clip(0)) / looks)
        slipped = slip * (leak * slip + np.sqrt(leak * cross.clip(0)) / 8)
        if self._reciprocal and slip.any():  # motion that was left in would part hv from vh too
            slipped = np.minimum(slipped, np.abs(self._unlike(covariance)[0]))
        farthest, between = motion.correlation([self._apart.max(), self._co_apart])
        turned = np.abs(1 - np.where(np.isnan(farthest), -1, farthest)) ** 2
        error += slipped + self._drift[self._cross] @ signal * turned
        blind = (slip > 0) & (self._co_apart > 0)
        no_size, no_phase = ~(np.abs(between) > 0.99), ~(np.abs(1 - between) < 0.05)
        no_cross = (cross < CLEAR * error) & (error > noise.min(axis=0) / np.sqrt(looks))
        return covariance, motion, _Lost(no_cross, blind & no_size, blind & no_phase, unfolded)

    def _aligned(self, measured: Complex, motion: Motion) -> tuple[Complex, Real, Real]:
        """That covariance; the coherence that was made good; and the error that was left in."""
        gaps, places = np.unique(np.abs(self._apart), return_inverse=True)
        between = motion.correlation(gaps)
        worst = np.nan_to_num(between[-1])
        mended = (np.abs(worst) > _LEAST_COHERENCE) & self._timed
        undo = np.where(mended, 1 / between, 1)[places]
        np.conjugate(undo, out=undo, where=(self._apart < 0)[..., None])
        slip = np.where(mended, 0, np.sqrt(2 * (1 - worst.real)))
        return measured * undo, np.where(mended, np.abs(worst) ** -2 - 1, 0), slip

    def _unlike(self, covariance: Complex) -> tuple[Real, Real]:
        """The power of ``hv − vh``, and the mean of theirs."""
        hv, vh = self._mixing[1:3]
        mean = (_form(hv, covariance, hv) + _form(vh, covariance, vh)).real / 2
        return _form(hv - vh, covariance, hv - vh).real, mean

    def _unfold(
        self, measured: Complex, covariance: Complex, motion: Motion, noise: Real, looks: Real
    ) -> tuple[Motion, Mask]:
        """An aliased velocity leaves hv out of phase with vh, and the true one does not."""
        unlike, cross = self._unlike(covariance)
        floor = np.abs(self._mixing[1] - self._mixing[2]) ** 2 @ noise / np.sqrt(looks)
        doubted = (unlike > cross / 2) & (unlike > 2 * CLEAR * floor)
        doppler_rad, unfolded = motion.doppler_rad, np.zeros(len(looks), np.bool_)
        if doubted.any():
            for turns in (-1, 1, -2, 2):  # the slowest that fits
                trial = motion.doppler_rad + 2 * np.pi * turns * np.copysign(1, motion.doppler_rad)
                left = self._unlike(self._aligned(measured, motion._replace(doppler_rad=trial))[0])[
                    0
                ]
                better = doubted & ~unfolded & (np.abs(left) < unlike / 8)
                doppler_rad, unfolded = np.where(better, trial, doppler_rad), unfolded | better
        return motion._replace(doppler_rad=doppler_rad), unfolded
