"""The moments of rain under a polarizer, which turns too slowly for rain to stay coherent.

Rain decorrelates within one period of the polarizer, so the usual complex fit of hh, hv and vv
loses power. The product ``weather`` uses this module instead, with the means from :mod:`.lag_sums`.
A sweep at the polarizer's angle ``θ`` gives ``V = p + q·cos 2θ + r·sin 2θ``, where
``Z_hh = p + q``, ``Z_vv = p − q`` and ``Z_hv = r``. Write ``t ± d`` for the mean powers of ``q``
and ``r``.

The mean power of each sweep gives five of the nine numbers in the covariance of ``(p, q, r)``,
whatever the motion. They are enough for the co-pol powers::

    ⟨|V|²⟩ = (⟨|p|²⟩ + t) + 2·Re⟨pq*⟩·cos 2θ + 2·Re⟨pr*⟩·sin 2θ + d·cos 4θ + Re⟨qr*⟩·sin 4θ

The other four, which cross-pol and the co-pol correlation need, come from pairs of nearby sweeps.
Let a pair at the angles ``a`` (later) and ``b`` have the mean power ``P`` and the mean product
``R``, and let the echo itself have the correlation ``ρ`` over that time. With ``Δ = a − b`` and
``Σ = a + b``, the *change* ``P − R/ρ`` is due to the polarizer alone::

    real part        2·sin²Δ·(t − d·cos 2Σ − Re⟨qr*⟩·sin 2Σ)
    imaginary part   Im⟨pq*⟩·(cos 2a − cos 2b) + Im⟨pr*⟩·(sin 2a − sin 2b) + Im⟨qr*⟩·sin 2Δ

Both are linear least-squares fits. ``ρ`` is ``R/P`` extrapolated to ``Δ = 0``, and gives the
velocity and the width as in :mod:`.pulse_pair`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .pulse_pair import (
    CHANCE_CORRELATION,
    CROSSPOL_SIGMAS,
    Complex,
    Mask,
    Motion,
    Real,
    WeatherMoments,
    echo_share,
    find_motion,
)

_TO_ELEMENTS = np.array([[1, 1, 0], [0, 0, 1], [1, -1, 0]])
"""Turns ``(p, q, r)`` into ``(Z_hh, Z_hv, Z_vv)``."""
_HH_FROM_TERMS = np.array([1, 1, 0, 1, 0])
"""Turns the five terms of ``⟨|V|²⟩`` into the power at ``θ = 0``, which is that of hh."""
_UNKNOWNS = 3  # p, q and r

# The limits below are chosen. Looser ones give more values, with larger errors.
# The co-pol correlation and phase are given only if their standard errors are within these.
_CORRELATION_ERROR, _PHASE_ERROR_RAD = 0.02, np.radians(5)
# Few looks know their own error poorly, so the margin on cross-pol grows by this over √looks.
_FEW_LOOKS_MARGIN = 4
# The angles determine a fit if the powers' condition number, or the gain of the changes' weights,
# is under these. The seven terms of the changes also need two pairs of sweeps to spare.
_MOST_CONDITION, _MOST_GAIN, _FEWEST_PAIRS = 100, 1e3, 9
# An echo narrower than this, over the shorter lag, stays coherent over the longer lag too. The
# longer is then used, since the polarizer turns farther in it.
_NARROW_RAD = 0.15
# The fit to the powers is weighted for each cell's spectral width and noise. So that the weights
# can be cached, each cell takes the next value up in these two chosen grids. The noise is given as
# the share of a power's variance that is new in each sweep.
_WIDTHS_RAD = np.array([0.03, 0.06, 0.1, 0.15, 0.21, 0.28, 0.37, 0.5, 3.0])
_WHITE_SHARES = np.array([0.003, 0.02, 0.15, 1.0])


class _SweepPairs(NamedTuple):
    """All the pairs of sweeps in a period that lie the same number of sweeps apart."""

    rows: slice
    """Their places in :attr:`PolarizerPulsePair.pairs`."""
    weights: Real
    """``[term, pair]``: the weights for the value at ``Δ = 0``, and then for each change term."""
    determined: bool
    """Whether the pairs determine the change terms. If not, ``weights`` only takes their mean."""


class _PowerTerms(NamedTuple):
    """The five terms of ``⟨|V|²⟩`` in each cell."""

    level: Real
    """``⟨|p|²⟩ + t``."""
    twice_pq: Real
    twice_pr: Real
    d: Real
    qr: Real


class _ChangeTerms(NamedTuple):
    """The six terms of the change in each cell."""

    t: Real
    d: Real
    qr: Real
    pq_imaginary: Real
    pr_imaginary: Real
    qr_imaginary: Real


class PolarizerPulsePair:
    """The moments for sweeps at ``angle_rad[sweep]``, without the polarizer's own phase and loss.

    ``mixing[4, 3]`` turns ``(Z_hh, Z_hv, Z_vv)`` into ``vec S``. ``stride`` is 2 if the sweeps rise
    and fall by turns. Motion shifts those opposite ways in range, so only like sweeps are compared.
    """

    def __init__(self, angle_rad: Real, mixing: Complex, stride: int = 1) -> None:
        self.series = self.steps_per_frame = count = len(angle_rad)
        self._mixing, self._stride = mixing @ _TO_ELEMENTS, stride
        waves = [wave(k * angle_rad) for k in (2, 4) for wave in (np.cos, np.sin)]
        design = np.column_stack([np.ones(count), *waves])
        self.terms = _determined_terms(design)
        """How many of the five terms of the power the angles determine. The rest count as zero."""
        self._design = design[:, : self.terms]
        hh_weights = _HH_FROM_TERMS[: self.terms] @ np.linalg.pinv(self._design)
        self.samples_per_look = float(1 / np.square(hh_weights).sum())
        """The independent samples of noise behind one look's co-pol power."""
        self._power_weights: dict[int, Real] = {}

        self.pairs = [(m, m, 0) for m in range(count)]
        """The ``(a, b, lag)`` whose products :class:`.lag_sums.LagSums` must sum."""
        self._by_distance: dict[int, _SweepPairs] = {}
        for apart in sorted({1, stride, 2 * stride}):
            rows = slice(len(self.pairs), len(self.pairs) + max(count - apart, 0))
            self.pairs += [(m + apart, m, 0) for m in range(count - apart)]
            weights, determined = _change_weights(angle_rad[:-apart], angle_rad[apart:])
            self._by_distance[apart] = _SweepPairs(rows, weights, determined)

        # One steady target explains Σ share[k]·|ρ(k)| of an echo's power, where share[k] sums the
        # two k-th diagonals of the projection on the three-term model.
        projection = design[:, :_UNKNOWNS] @ np.linalg.pinv(design[:, :_UNKNOWNS])
        self._explained_by_lag = np.array([np.trace(projection, k) for k in range(count)]) / count
        self._explained_by_lag[1:] *= 2

    def power(self, products: Complex) -> Real:
        """Return ``[cell]``: the mean power of the sweeps, with its noise."""
        return np.asarray(products[: self.series].real.mean(axis=0))

    @np.errstate(all="ignore")
    def moments(self, products: Complex, powers: Real, noise: Real, looks: Real) -> WeatherMoments:
        """Estimate the moments from the mean ``products`` and ``powers`` of :attr:`pairs`.

        ``noise[1, cell]`` is the noise floor in one sweep, and ``looks[cell]`` the independent
        looks.
        """
        total = self.power(products)
        motion, share = self._motion(products, powers, 1 - noise[0] / total, looks)
        noise = np.fmin(noise, (1 - share) * total)

        # The sweeps' powers alone give the co-pol powers, in which t cancels.
        terms, pr_scatter = self._fit_powers(products[: self.series].real, motion, share)
        terms = terms._replace(level=terms.level - noise[0])
        zero = np.zeros(len(total))
        from_powers = self._covariance(
            terms, _ChangeTerms(zero, terms.d, terms.qr, zero, zero, zero)
        )

        # The changes give the rest, which is taken only in ratios to their own co-pol powers.
        changes, errors = self._fit_changes(products, powers - noise, noise[0], looks, motion)
        full = self._covariance(terms, changes)
        hh, vv, cross, copol = full[0, 0].real, full[3, 3].real, full[1, 1].real, full[0, 3]
        # Fading within a period also scatters the mean powers.
        fading = np.minimum(self.series / 2 * motion.width_rad, 1) * np.sqrt(
            np.abs(changes.t / total)
        )
        cross_is_lost = self._hides_crosspol(cross, errors[0], pr_scatter + fading, total, looks)
        copol_size = np.sqrt(hh * vv) / np.abs(self._mixing[0, 0] * self._mixing[3, 0])
        correlation_lost = ~(2 * errors[0] < _CORRELATION_ERROR * copol_size)
        phase_lost = ~(2 * errors[1] < _PHASE_ERROR_RAD * copol_size)
        return WeatherMoments(
            hh=from_powers[0, 0].real,
            vv=from_powers[3, 3].real,
            cross=np.where(cross_is_lost, np.nan, cross / hh * from_powers[0, 0].real),
            correlation=np.where(correlation_lost, np.nan, np.abs(copol) / np.sqrt(hh * vv)),
            phase_rad=np.where(phase_lost, np.nan, np.angle(copol)),
            motion=motion,
            residual=self._residual(motion, share),
            cross_is_lost=cross_is_lost,
            pair_is_lost=correlation_lost | phase_lost,
            unfolded=np.zeros(len(total), np.bool_),
            noise=noise,
        )

    def _covariance(self, powers: _PowerTerms, changes: _ChangeTerms) -> Complex:
        """Return ``[4, 4, cell]``: the covariance of ``vec S``, from that of ``(p, q, r)``."""
        t, d = changes.t, changes.d
        pq = powers.twice_pq / 2 + 1j * changes.pq_imaginary
        pr = powers.twice_pr / 2 + 1j * changes.pr_imaginary
        qr = changes.qr + 1j * changes.qr_imaginary
        rows = [[powers.level - t, pq, pr], [pq.conj(), t + d, qr], [pr.conj(), qr.conj(), t - d]]
        mixed = np.tensordot(self._mixing, np.array(rows, np.complex128), 1)
        return np.asarray(np.einsum("ibc,jb->ijc", mixed, self._mixing.conj()))

    def _hides_crosspol(
        self, cross: Real, r_error: Real, pr_scatter: Real, total: Real, looks: Real
    ) -> Mask:
        """Return where cross-pol is too small beside its error.

        ``r_error`` is the error in ``⟨|r|²⟩``. ``pr_scatter`` is one look's error in ``2·Re⟨pr*⟩``
        over the ``total`` power, which the correction's cross-talk passes on to cross-pol.
        """
        from_p, _, from_r = np.abs(self._mixing[1])
        leaked_error = from_r * from_p * pr_scatter * total / np.sqrt(looks)
        sigmas = CROSSPOL_SIGMAS * (1 + _FEW_LOOKS_MARGIN / np.sqrt(looks))
        return np.asarray(~(cross > sigmas * np.hypot(from_r**2 * r_error, leaked_error)))

    def _residual(self, motion: Motion, share: Real) -> Real:
        """Return the share of the power that one steady target would not explain over a period.

        Of noise, and of an echo whose motion is not known, the fit explains three sweeps' worth.
        """
        count = self.series
        of_echo = self._explained_by_lag @ np.abs(motion.correlation(np.arange(count, dtype=float)))
        of_echo = np.where(np.isnan(of_echo), _UNKNOWNS / count, of_echo)
        return 1 - share * of_echo - (1 - share) * _UNKNOWNS / count

    def _motion(
        self, products: Complex, powers: Real, share: Real, looks: Real
    ) -> tuple[Motion, Real]:
        """Return the motion for each sweep, and the echo's share of the power.

        The echo's share may be more than the ``share`` that the noise floor implies.
        """
        stride = self._stride
        near, far = self._by_distance[stride], self._by_distance[2 * stride]
        first, second = (_echo_correlation(pairs, products, powers) for pairs in (near, far))
        samples = looks / np.square(near.weights[0]).sum()
        share = echo_share(np.abs(first), np.abs(second), share, samples)
        per_stride = find_motion(first, np.abs(second), share, samples)

        # With few looks, the extrapolated correlation is too noisy to show the velocity. The plain
        # sum of the products then serves, since it has more samples.
        plain = products[near.rows].sum(axis=0)
        plain_samples = looks * near.weights.shape[1]
        plain_correlation = np.abs(plain / powers[near.rows].sum(axis=0))
        detected = plain_correlation**2 * plain_samples > CHANCE_CORRELATION
        fine = np.where(np.isnan(per_stride.doppler_rad), plain, first)
        # The phase over a stride of two aliases sooner. Neighbouring sweeps choose between its
        # aliases.
        rough = products[self._by_distance[1].rows].sum(axis=0)
        refinement_rad = np.angle(fine * (rough / np.abs(rough)) ** -stride) / stride
        doppler_rad = np.where(detected, -np.angle(rough) - refinement_rad, np.nan)
        return Motion(
            doppler_rad, per_stride.width_rad / stride, per_stride.width_is_reliable
        ), share

    def _fit_powers(self, powers: Real, motion: Motion, share: Real) -> tuple[_PowerTerms, Real]:
        """Fit ``powers[sweep, cell]``. Also return one look's relative error in ``2·Re⟨pr*⟩``.

        Fading changes the power more slowly than the polarizer does, so the fit is weighted for
        the spectrum's width and the noise. That takes two thirds off the error in Zdr.
        """
        width_rad = np.nan_to_num(motion.width_rad, nan=_WIDTHS_RAD[-1])
        white_share = 2 * (1 - share)
        width_index = np.searchsorted(_WIDTHS_RAD[:-1], width_rad)
        kinds = width_index * len(_WHITE_SHARES) + np.searchsorted(_WHITE_SHARES[:-1], white_share)
        terms, scatter = np.zeros((len(_PowerTerms._fields), len(share))), np.empty(len(share))
        lags = np.arange(self.series)
        for kind in np.unique(kinds):
            weights, cells = self._weights_for(kind), kinds == kind
            terms[: self.terms, cells] = weights @ powers[:, cells]
            # The variance of a weighted sum is the weights' autocorrelation times the powers'.
            of_powers = np.exp(-np.square(np.outer(motion.width_rad[cells], lags)))
            of_powers[:, 0] = 1 + white_share[cells]
            of_weights = np.correlate(weights[2], weights[2], "full")[self.series - 1 :]
            scatter[cells] = np.sqrt((of_powers @ (of_weights * np.where(lags, 2, 1))).clip(0))
        return _PowerTerms(*terms), scatter

    def _weights_for(self, kind: int) -> Real:
        """Return the cached ``[term, sweep]`` weights for one point of the two grids."""
        if kind not in self._power_weights:
            width, white = divmod(kind, len(_WHITE_SHARES))
            weights = _weighted_fit(self._design, _WIDTHS_RAD[width], _WHITE_SHARES[white])
            self._power_weights[kind] = weights
        return self._power_weights[kind]

    def _fit_changes(
        self, products: Complex, signal: Real, noise: Real, looks: Real, motion: Motion
    ) -> tuple[_ChangeTerms, Real]:
        """Return the terms and errors of :func:`_fit_pairs`, at the lag that suits each cell."""
        near, far = self._by_distance[self._stride], self._by_distance[2 * self._stride]
        near_terms, near_errors = _fit_pairs(near, products, signal, noise, looks)
        far_terms, far_errors = _fit_pairs(far, products, signal, noise, looks)
        narrow = motion.width_rad * self._stride < _NARROW_RAD
        terms = _ChangeTerms(*np.where(narrow, far_terms, near_terms))
        return terms, np.where(narrow, far_errors, near_errors)


def _determined_terms(design: Real) -> int:
    """Return how many leading columns of ``design[sweep, 5]`` can be fitted: 5, 4, or else 3."""
    for terms in (5, 4):
        if terms <= len(design) and np.linalg.cond(design[:, :terms]) < _MOST_CONDITION:
            return terms
    return _UNKNOWNS


def _echo_correlation(pairs: _SweepPairs, products: Complex, powers: Real) -> Complex:
    """Return ``ρ[cell]``: the correlation that the echo would have if the polarizer stood still."""
    weights = pairs.weights[0]
    return np.asarray(weights @ products[pairs.rows] / (weights @ powers[pairs.rows]))


def _fit_pairs(
    pairs: _SweepPairs, products: Complex, signal: Real, noise: Real, looks: Real
) -> tuple[Real, Real]:
    """Return the change terms ``[6, cell]``, and the errors ``[2, cell]`` of two of them.

    The errors are those of ``⟨|r|²⟩ = t − d`` and of ``Im⟨pq*⟩``. ``signal[pair, cell]`` is ``P``
    without the noise. Everything is NaN if the pairs do not determine the terms.
    """
    if not pairs.determined:
        return np.full((6, len(looks)), np.nan), np.full((2, len(looks)), np.nan)
    weights, correlation = pairs.weights, _echo_correlation(pairs, products, signal)
    change = signal[pairs.rows] - products[pairs.rows] / correlation
    terms = np.concatenate([weights[1:4] @ change.real, weights[4:] @ change.imag])
    power = signal[pairs.rows].mean(axis=0)
    fading = power * np.abs(1 / np.abs(correlation) - 1)
    scatter = _change_scatter(power, fading, np.abs(change.real).mean(axis=0), noise)
    gains = np.linalg.norm([weights[1] - weights[2], weights[4]], axis=1)
    return terms, scatter * gains[:, None] / np.sqrt(looks)


def _change_scatter(power: Real, fading: Real, turning: Real, noise: Real) -> Real:
    """Return ``[(real, imaginary), cell]``: the standard error of one pair's change in one look.

    ``fading`` and ``turning`` are the powers that the echo's decorrelation and the polarizer add to
    the change. Neighbouring pairs fade alike, so their errors do not average down as independent
    ones would. The numeric factors allow for that, and were tuned on simulated rain of many widths.
    """
    crossed = fading * turning * (0.3 + 60 * turning / power)
    real = np.sqrt(6 * fading**2 + crossed + noise * (noise + 2 * fading + 1.5 * turning))
    imaginary = np.sqrt((3 * fading + noise) * (power + 3 * fading + 3 * noise))
    return np.stack([real, imaginary])


def _weighted_fit(design: Real, width_rad: float, white_share: float) -> Real:
    """Return ``[term, sweep]``: the generalised least-squares weights for the sweeps' powers.

    The powers of sweeps ``k`` apart correlate as ``exp(−σ²k²)``, and noise adds a white part.
    """
    sweeps = np.arange(len(design))
    apart = np.subtract.outer(sweeps, sweeps)
    covariance = np.exp(-np.square(width_rad * apart)) + white_share * np.eye(len(design))
    weighted = np.linalg.solve(covariance, design).T
    return np.asarray(np.linalg.solve(weighted @ design, weighted), np.float64)


def _change_weights(before: Real, after: Real) -> tuple[Real, bool]:
    """Return the ``weights`` and ``determined`` of :class:`_SweepPairs` at these angles."""
    difference, twice_sum = after - before, 2 * (after + before)
    turning = 2 * np.sin(difference) ** 2
    design = np.column_stack(
        [
            np.ones(len(difference)),
            turning,  # t
            -turning * np.cos(twice_sum),  # d
            -turning * np.sin(twice_sum),  # Re⟨qr*⟩
            np.cos(2 * after) - np.cos(2 * before),  # Im⟨pq*⟩
            np.sin(2 * after) - np.sin(2 * before),  # Im⟨pr*⟩
            np.sin(2 * difference),  # Im⟨qr*⟩
        ]
    )
    if (
        len(design) >= _FEWEST_PAIRS
        and np.linalg.svd(design, compute_uv=False)[-1] > 1 / _MOST_GAIN
    ):
        return np.asarray(np.linalg.pinv(design), np.float64), True
    return np.full((1, len(design)), 1 / max(len(design), 1)), False
