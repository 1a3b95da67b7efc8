"""The moments of rain under a polarizer, which it does not stay coherent for a period of.

A sweep at the angle ``θ`` gives ``p + q·cos 2θ + r·sin 2θ``, where ``Z_hh = p + q``,
``Z_vv = p − q`` and ``Z_hv = r``. The mean power of each sweep gives five of the nine numbers in
their covariance, whatever the motion, and among them are the co-pol powers. The rest come from how
much the echo changes between nearby sweeps, against how far the polarizer turned between them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .pulse_pair import CLEAR, SEEN, Complex, Motion, Real, WeatherMoments, echo_share, find_motion

_TO_ELEMENTS = np.array([[1, 1, 0], [0, 0, 1], [1, -1, 0]])
_CORRELATION_ERROR, _PHASE_ERROR_RAD = 0.02, np.radians(5)
_WIDTHS_RAD = np.array([0.03, 0.06, 0.1, 0.15, 0.21, 0.28, 0.37, 0.5, 3.0])
_ROUGHNESS = np.array([0.003, 0.02, 0.15, 1.0])  # what of a power's scatter is new in each sweep
_MOST_GAIN = 1e3  # of a fit's weights, past which the sweeps do not determine it


class _Lag(NamedTuple):
    steps: int
    rows: slice
    """Its place among the pairs."""
    weights: Real
    """``[7, pair]``: the steady part, then three real and three imaginary terms of the change."""
    whole: bool
    """Whether there are sweeps enough for those six."""


class PolarizerPulsePair:
    """For sweeps at ``angle_rad[sweep]``, with the polarizer's own phase and loss taken out.

    ``mixing[4, 3]`` turns ``(Z_hh, Z_hv, Z_vv)`` into ``vec S``. ``stride`` is 2 if the sweeps
    rise and fall by turns: motion shifts those opposite ways in range, so only alike ones compare.
    """

    def __init__(self, angle_rad: Real, mixing: Complex, stride: int = 1) -> None:
        self.series = self.steps_per_frame = count = len(angle_rad)
        self._mixing, self._stride = mixing @ _TO_ELEMENTS, stride
        waves = [wave(k * angle_rad) for k in (2, 4) for wave in (np.cos, np.sin)]
        design = np.column_stack([np.ones(count), *waves])
        sound = (k for k in (4, 5) if k <= count and np.linalg.cond(design[:, :k]) < 100)
        self.terms = max(sound, default=3)
        """How many of the five the angles determine. The others are taken as zero."""
        self._design = design[:, : self.terms]
        own = np.array([1, 1, 0, 1, 0])[: self.terms] @ np.linalg.pinv(self._design)
        self.samples_per_look = float(1 / np.square(own).sum())
        """The independent samples of noise behind one look's co-pol power."""
        self._fits: dict[int, Real] = {}
        self.pairs = [(m, m, 0) for m in range(count)]
        self._lags: dict[int, _Lag] = {}
        for steps in sorted({1, stride, 2 * stride}):
            rows = slice(len(self.pairs), len(self.pairs) + max(count - steps, 0))
            self.pairs += [(m + steps, m, 0) for m in range(count - steps)]
            self._lags[steps] = _Lag(steps, rows, *_weights(angle_rad[:-steps], angle_rad[steps:]))
        steady = design[:, :3] @ np.linalg.pinv(design[:, :3])
        self._explained = np.array([np.trace(steady, k) for k in range(count)]) / count
        self._explained[1:] *= 2

    def power(self, products: Complex) -> Real:
        """``[cell]``: the mean of the sweeps', noise included."""
        return np.asarray(products[: self.series].real.mean(axis=0))

    @np.errstate(all="ignore")
    def moments(self, products: Complex, powers: Real, noise: Real, looks: Real) -> WeatherMoments:
        """From the means of :attr:`pairs`, ``noise[1, cell]`` and ``looks[cell]``."""
        count, total = self.series, self.power(products)
        motion, share = self._motion(products, powers, 1 - noise[0] / total, looks)
        noise, zero = np.fmin(noise, (1 - share) * total), np.zeros(len(total))
        (level, pq, pr, d, qr), scatter = self._fit_powers(products[:count].real, motion, share)
        level = level - noise[0]
        slow = self._elements(level, zero, d, qr, pq / 2, pr / 2, zero)

        (terms, errors), (other, others) = (
            self._changes(self._lags[steps], products, powers - noise, noise[0], looks)
            for steps in (self._stride, 2 * self._stride)
        )
        narrow = motion.width_rad * self._stride < 0.15
        terms, errors = np.where(narrow, other, terms), np.where(narrow, others, errors)
        t, d, qr, pq_turn, pr_turn, qr_turn = terms
        fast = self._elements(
            level, t, d, qr, pq / 2 + 1j * pq_turn, pr / 2 + 1j * pr_turn, qr_turn
        )
        hh, vv, cross, pair = fast[0, 0].real, fast[3, 3].real, fast[1, 1].real, fast[0, 3]
        # Fading within a period also scatters the mean powers, and cross-talk passes that on.
        mixed = np.abs(self._mixing[1])
        fading = np.minimum(count / 2 * motion.width_rad, 1) * np.sqrt(np.abs(t / total))
        spill = mixed[2] * mixed[0] * (scatter + fading) * total / np.sqrt(looks)
        clear = CLEAR * (1 + 4 / np.sqrt(looks))  # few looks know their own error poorly
        cross_is_lost = ~(cross > clear * np.hypot(mixed[2] ** 2 * errors[0], spill))
        size = np.sqrt(hh * vv) / np.abs(self._mixing[0, 0] * self._mixing[3, 0])
        no_size = ~(2 * errors[0] < _CORRELATION_ERROR * size)
        no_phase = ~(2 * errors[1] < _PHASE_ERROR_RAD * size)
        kept = self._explained @ np.abs(motion.correlation(np.arange(count, dtype=float)))
        return WeatherMoments(
            slow[0, 0].real,
            slow[3, 3].real,
            np.where(cross_is_lost, np.nan, cross / hh * slow[0, 0].real),
            np.where(no_size, np.nan, np.abs(pair) / np.sqrt(hh * vv)),
            np.where(no_phase, np.nan, np.angle(pair)),
            motion,
            1 - share * np.where(np.isnan(kept), 3 / count, kept) - (1 - share) * 3 / count,
            cross_is_lost,
            no_size | no_phase,
            zero > 0,
            noise,
        )

    def _elements(
        self, level: Real, t: Real, d: Real, qr: Real, pq: Complex, pr: Complex, qr_turn: Real
    ) -> Complex:
        """``[4, 4, cell]`` of ``vec S``. ``t ± d`` are the powers of ``q`` and ``r``."""
        both = qr + 1j * qr_turn
        rows = [[level - t, pq, pr], [pq.conj(), t + d, both], [pr.conj(), both.conj(), t - d]]
        mixed = np.tensordot(self._mixing, np.array(rows, np.complex128), 1)
        return np.asarray(np.einsum("ibc,jb->ijc", mixed, self._mixing.conj()))

    @staticmethod
    def _coefficient(lag: _Lag, products: Complex, powers: Real) -> Complex:
        """The correlation that the echo would have if the polarizer stood still."""
        return np.asarray(lag.weights[0] @ products[lag.rows] / (lag.weights[0] @ powers[lag.rows]))

    def _motion(
        self, products: Complex, powers: Real, share: Real, looks: Real
    ) -> tuple[Motion, Real]:
        """Also the echo's share of the power, which may be more than was expected."""
        stride = self._stride
        near, far = self._lags[stride], self._lags[2 * stride]
        first, second = (self._coefficient(lag, products, powers) for lag in (near, far))
        weighted = looks / np.square(near.weights[0]).sum()
        share = echo_share(np.abs(first), np.abs(second), share, weighted)
        widths = find_motion(first, np.abs(second), share, weighted)
        # Plain means do for the velocity of a few looks. Neighbouring sweeps settle its alias.
        rough, fine = (products[lag.rows].sum(axis=0) for lag in (self._lags[1], near))
        samples = looks * near.weights.shape[1]
        seen = np.abs(fine / powers[near.rows].sum(axis=0)) ** 2 * samples > SEEN
        fine = np.where(np.isnan(widths.doppler_rad), fine, first)
        doppler_rad = (
            -np.angle(rough) - np.angle(fine * (rough / np.abs(rough)) ** -stride) / stride
        )
        width_rad = widths.width_rad / stride
        return Motion(
            np.where(seen, doppler_rad, np.nan), width_rad, widths.width_is_reliable
        ), share

    def _fit_powers(self, powers: Real, motion: Motion, share: Real) -> tuple[Real, Real]:
        """``[5, cell]`` from ``powers[sweep, cell]``; and one look's error in ``2 Re⟨pr*⟩``.

        Fading changes the power more slowly than the polarizer does, so the fit is weighted for
        the spectrum's width and the noise. That takes two thirds off the error in Zdr.
        """
        wide = np.searchsorted(_WIDTHS_RAD[:-1], np.nan_to_num(motion.width_rad, nan=9.0))
        rough = np.searchsorted(_ROUGHNESS[:-1], 2 * (1 - share))
        kinds = wide * len(_ROUGHNESS) + rough
        terms, scatter = np.zeros((5, len(share))), np.empty(len(share))
        for kind in np.unique(kinds):
            if kind not in self._fits:
                width_rad, roughness = (
                    _WIDTHS_RAD[kind // len(_ROUGHNESS)],
                    _ROUGHNESS[kind % len(_ROUGHNESS)],
                )
                self._fits[kind] = _weighted_fit(self._design, width_rad, roughness)
            weights, cells = self._fits[kind], kinds == kind
            terms[: self.terms, cells] = weights @ powers[:, cells]
            lags = np.arange(self.series)
            alike = np.exp(-np.square(np.outer(motion.width_rad[cells], lags)))
            alike[:, 0] = 1 + 2 * (1 - share[cells])
            own = np.correlate(weights[2], weights[2], "full")[self.series - 1 :]
            scatter[cells] = np.sqrt((alike @ (own * np.where(lags, 2, 1))).clip(0))
        return terms, scatter

    def _changes(
        self, lag: _Lag, products: Complex, signal: Real, noise: Real, looks: Real
    ) -> tuple[Real, Real]:
        """``[6, cell]`` as :func:`_weights` has them, and the errors of a real and an imaginary."""
        if not lag.whole:
            return np.full((6, len(looks)), np.nan), np.full((2, len(looks)), np.nan)
        coefficient = self._coefficient(lag, products, signal)
        change = signal[lag.rows] - products[lag.rows] / coefficient
        terms = np.concatenate([lag.weights[1:4] @ change.real, lag.weights[4:] @ change.imag])
        power, turned = signal[lag.rows].mean(axis=0), np.abs(change.real).mean(axis=0)
        fading = power * np.abs(1 / np.abs(coefficient) - 1)
        # Neighbouring pairs fade alike. The factors are from simulated rain of many widths.
        crossed = fading * turned * (0.3 + 60 * turned / power)
        real = np.sqrt(6 * fading**2 + crossed + noise * (noise + 2 * fading + 1.5 * turned))
        imaginary = np.sqrt((3 * fading + noise) * (power + 3 * fading + 3 * noise))
        gains = np.linalg.norm([lag.weights[1] - lag.weights[2], lag.weights[4]], axis=1)
        return terms, np.stack([real, imaginary]) * gains[:, None] / np.sqrt(looks)


def _weighted_fit(design: Real, width_rad: float, roughness: float) -> Real:
    """``[term, sweep]``: the best linear fit to powers that fade at this width."""
    apart = np.subtract.outer(*2 * [np.arange(len(design))])
    scatter = np.exp(-np.square(width_rad * apart)) + roughness * np.eye(len(design))
    weighted = np.linalg.solve(scatter, design).T
    return np.asarray(np.linalg.solve(weighted @ design, weighted), np.float64)


def _weights(before: Real, after: Real) -> tuple[Real, bool]:
    """The fit to ``P − R/ρ`` over pairs of sweeps: their mean power less their mean product.

    After the steady part come ``t``, ``d`` and ``Re⟨qr*⟩``, and then the imaginary parts of
    ``⟨pq*⟩``, ``⟨pr*⟩`` and ``⟨qr*⟩``.
    """
    apart, middle = after - before, 2 * (after + before)
    turned = 2 * np.sin(apart) ** 2
    design = np.column_stack(
        [
            np.ones(len(apart)),
            *(turned, -turned * np.cos(middle), -turned * np.sin(middle)),
            np.cos(2 * after) - np.cos(2 * before),
            np.sin(2 * after) - np.sin(2 * before),
            np.sin(2 * apart),
        ]
    )
    if len(design) > 8 and np.linalg.svd(design, compute_uv=False)[-1] > 1 / _MOST_GAIN:
        return np.asarray(np.linalg.pinv(design), np.float64), True
    return np.full((1, len(design)), 1 / max(len(design), 1)), False
