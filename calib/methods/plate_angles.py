"""Fitting wave plates that stand off their set angles, and targets that creep between states.

``coherent.py`` calls :func:`fit_plate_terms` for its least-squares fit. A plate that is a degree
off spoils a calibration, and a target whose phase creeps from one transmit state to the next looks
much the same. So both are fitted, as a few real *terms* in radians: the offsets of the two plates,
and then the creep of each target.

The terms hold for the whole band, whereas the distortion is fitted at each frequency. So a
Gauss-Newton iteration on the terms runs around the usual fit. A term is kept only if an F test
finds it significant, since a needless term would widen the calibration's errors.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..algebra import Real
from ..fitting.least_squares import (
    degrees_of_freedom,
    fit_targets,
    joint_jacobian,
    joint_residual,
    refine,
)
from ..fitting.levenberg_marquardt import inverse_root
from ..fitting.models import Candidate
from ..fitting.observations import Observation

Observe = Callable[[Real], list[Observation]]
"""Returns the observations as they would be with the given terms allowed for."""

_PLATES = 2  # the number of plates, whose offsets are the first terms
OFFSETS, CREEPS = slice(0, _PLATES), slice(_PLATES, None)
"""The places of the plates' offsets, and of the targets' creeps, among the terms."""

_DIFFERENCE_RAD = 1e-6  # the step of the numerical derivative: tiny, but far above rounding
_HARMLESS_RAD = 3e-4  # a term under this makes a false cross-pol of under -70 dB, and is dropped
_LARGEST_OFFSET_RAD = 0.4  # chosen: a fit that puts a plate over 23° off is not believed
# A combination of terms is left at zero if the data show it less well than this chosen share of the
# best combination.
_LEAST_SINGULAR_VALUE = 1e-5
# Chosen limits on the iteration: its number of steps, the longest step, which keeps the
# linearisation valid, and the step at which it has converged.
_MOST_ITERATIONS, _LONGEST_STEP_RAD, _CONVERGED_RAD = 12, 0.1, 1e-7

_FALSE_ALARM = 1e-4  # the chosen probability that noise alone brings in a term
# Gating correlates neighbouring frequencies, so a band counts as no more than this many.
_MOST_INDEPENDENT = 8
# A given noise is trusted while the residuals' variance is under this chosen multiple of it. The F
# test then has so many degrees of freedom that it is a chi-square test.
_TRUSTED_EXCESS, _KNOWN_NOISE_DEGREES = 2, 1e6
# Residuals above a given noise show a fault of another kind, which is alike across the band. So the
# band counts only once, and a term must reach this F statistic, which is two standard errors.
_LEAST_STATISTIC_IN_MISFIT = 4.0


@dataclass(frozen=True, eq=False)
class PlateFit:
    """A least-squares solution, with the significant terms allowed for."""

    terms_rad: Real
    """A term that is not significant is zero."""
    observations: list[Observation]
    candidate: Candidate
    added_covariance_root: Real
    """``[frequency, coordinate, k]``: a root of the covariance that the terms' own errors add."""


class _Selection(NamedTuple):
    """The indices of the terms that are significant, and the variance of one real residual."""

    indices: list[int]
    variance: float


class _TermModel:
    """The residuals as a linear function of the terms, with the distortion at its best for each."""

    def __init__(self, observe: Observe, terms: Real, start: Candidate) -> None:
        self.terms = terms
        self.observations = observe(terms)
        self.candidate, _ = refine(self.observations, start)
        fits = fit_targets(self.observations, self.candidate)
        self._degrees = degrees_of_freedom(fits, self.candidate)
        residual, jacobian = joint_residual(fits), joint_jacobian(fits)
        nudged = [
            joint_residual(fit_targets(observe(terms + nudge), self.candidate))
            for nudge in _DIFFERENCE_RAD * np.eye(len(terms))
        ]
        slopes = (residual[..., None] - np.stack(nudged, -1)) / _DIFFERENCE_RAD
        root = inverse_root(jacobian @ jacobian.mT)
        self.coupling = np.nan_to_num(root @ (root.mT @ (jacobian @ slopes)))
        """``[frequency, coordinate, term]``: how far the distortion makes up for each term."""
        self.design = np.nan_to_num(slopes - jacobian.mT @ self.coupling).reshape(-1, len(terms))
        """``[real residual, term]``: the effect of each term that the distortion cannot imitate."""
        self._residual_at_zero = np.nan_to_num(residual).ravel() + self.design @ terms

    def best_terms(self, free: Sequence[int]) -> Real:
        """Return the least-squares terms, if only those at the indices ``free`` may be nonzero."""
        terms = np.zeros(len(self.terms))
        solver = np.linalg.pinv(self.design[:, free], _LEAST_SINGULAR_VALUE)
        terms[list(free)] = solver @ self._residual_at_zero
        return terms

    def select(self) -> _Selection:
        """Choose the subset of the terms whose cost, with a penalty for each term, is least."""
        count = len(self.terms)
        independent = min(len(self.candidate.vector), _MOST_INDEPENDENT)
        degrees = self._degrees * independent - count
        if degrees < 1 and self.observations[0].noise is None:
            return _Selection([], 0.0)
        # The two plates' offsets come in or stay out together, and each creep on its own.
        groups = [list(range(_PLATES)), *([index] for index in range(_PLATES, count))]
        subsets = _unions(groups)
        costs = np.array([self._cost(free) for free in subsets])
        variance, statistic = self._f_test(costs[-1], max(degrees, 1), independent)
        scores = costs + statistic * variance * np.array([len(free) for free in subsets])
        sizes = np.abs(self.best_terms(subsets[int(scores.argmin())]))
        useful = [group for group in groups if sizes[group].max() > _HARMLESS_RAD]
        return _Selection(list(itertools.chain(*useful)), variance)

    def _cost(self, free: Sequence[int]) -> float:
        return float(np.square(self._residual_at_zero - self.design @ self.best_terms(free)).sum())

    def _independent_residuals(self) -> float:
        """Return how many independent frequencies the residuals show, with every term fitted.

        A campaign smooths the echoes across the band, which may leave only two. The count is the
        effective rank of the residuals, which errs low.
        """
        left = self._residual_at_zero - self.design @ self.best_terms(range(len(self.terms)))
        by_frequency = left.reshape(len(self.candidate.vector), -1)
        powers = np.linalg.svd(by_frequency, compute_uv=False) ** 2
        return float(powers.sum() ** 2 / (powers**2).sum()) if (powers**2).any() else np.inf

    def _f_test(self, least_cost: float, degrees: int, independent: int) -> tuple[float, float]:
        """Return the variance of a residual, and the F statistic that a term has to reach."""
        from scipy.special import fdtri  # slow to import

        variance = least_cost / degrees
        statistic = float(fdtri(1, degrees, 1 - _FALSE_ALARM))
        if self.observations[0].noise is None:
            return variance, statistic
        # A weighted real residual has a variance of 1/2, and correlated frequencies repeat it.
        given_variance = len(self.candidate.vector) / independent / 2
        if variance < _TRUSTED_EXCESS * given_variance:
            # A given noise that includes clutter is an upper limit. So the residuals' own variance
            # serves, if it makes the keener test.
            shown = min(self._independent_residuals(), independent)
            own_degrees = max(self._degrees * shown - len(self.terms), 1)
            tests = [
                (given_variance * independent / shown, _KNOWN_NOISE_DEGREES),
                (least_cost / own_degrees, own_degrees),
            ]
            limits = [(each, float(fdtri(1, count, 1 - _FALSE_ALARM))) for each, count in tests]
            return min(limits, key=lambda limit: limit[0] * limit[1])
        return variance, max(statistic, _LEAST_STATISTIC_IN_MISFIT * independent)


def _unions(groups: list[list[int]]) -> list[list[int]]:
    """Return the union of every choice of groups. The first is empty, and the last has them all."""
    return [
        list(itertools.chain(*chosen))
        for size in range(len(groups) + 1)
        for chosen in itertools.combinations(groups, size)
    ]


def fit_plate_terms(observe: Observe, targets: int, start: Candidate) -> PlateFit:
    """Return the least-squares solution, with whichever terms the measurements call for."""
    count = _PLATES + targets
    model = _TermModel(observe, np.zeros(count), start)
    without_terms = PlateFit(
        model.terms, model.observations, model.candidate, model.coupling[..., :0]
    )
    if not model.select().indices:
        return without_terms
    # The first pass fits all the terms, so that the choice is fair. The second fits those chosen.
    chosen = list(range(count))
    for _ in range(2):
        fitted = chosen
        model = _iterate(observe, model, fitted)
        chosen, variance = model.select()
        if not chosen or np.abs(model.terms[OFFSETS]).max() > _LARGEST_OFFSET_RAD:
            return without_terms
    curvature = model.design[:, fitted].T @ model.design[:, fitted]
    added = model.coupling[..., fitted] @ inverse_root(curvature[None])[0] * np.sqrt(variance)
    terms = np.where(np.isin(np.arange(count), fitted), model.terms, 0)
    return PlateFit(terms, model.observations, model.candidate, added)


def _iterate(observe: Observe, model: _TermModel, free: Sequence[int]) -> _TermModel:
    """Take Gauss-Newton steps on the ``free`` terms, and return the model where they end."""
    for _ in range(_MOST_ITERATIONS):
        step = model.best_terms(free) - model.terms
        if np.abs(step).max() < _CONVERGED_RAD:
            break
        terms = model.terms + step.clip(-_LONGEST_STEP_RAD, _LONGEST_STEP_RAD)
        model = _TermModel(observe, terms, model.candidate)
    return model
