"""What the wave plates' model leaves over: plates that stand askew, and targets that creep.

These few real terms hold for the whole band, so they are fitted around the fit at each frequency.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..algebra import Real
from ..fitting.levenberg_marquardt import whitener
from ..fitting.models import Chart
from ..fitting.observations import Observation, polish, project

Observe = Callable[[Real], list[Observation]]
"""From the terms in radians: two plates' offsets, then each target's phase from state to state."""

_STEP_RAD = 1e-6
_HARMLESS_RAD = 3e-4  # -70 dB
_MOST_RAD = 0.4
_FALSE_ALARM = 1e-4
_INDEPENDENT = 8  # at most, among the frequencies of a gated band


@dataclass(frozen=True, eq=False)
class Refined:
    terms: Real
    """Zero where they are not significant."""
    observations: list[Observation]
    chart: Chart
    spread: Real
    """``[frequency, coordinate, k]``: a root of the covariance that they add to the chart."""


class _Linearised:
    """The cost against the terms, with the distortion at its best for each."""

    def __init__(self, observe: Observe, terms: Real, start: Chart) -> None:
        self.terms, self.observations = terms, observe(terms)
        self.chart = polish(self.observations, start)[0]
        projections = project(self.observations, self.chart)
        self.spare = sum(p.spare for p in projections) - self.chart.size
        residual = np.concatenate([p.real_residual() for p in projections], 1)
        jacobian = np.concatenate([p.jacobian() for p in projections], 2)
        moved = [self._residual(observe(terms + step)) for step in _STEP_RAD * np.eye(len(terms))]
        slopes = (residual[..., None] - np.stack(moved, -1)) / _STEP_RAD
        root = whitener(jacobian @ jacobian.mT)
        self.follows = np.nan_to_num(root @ (root.mT @ (jacobian @ slopes)))
        self.design = np.nan_to_num(slopes - jacobian.mT @ self.follows).reshape(-1, len(terms))
        # What the terms would have to explain if they were all zero.
        self.unexplained = np.nan_to_num(residual).ravel() + self.design @ terms

    def _residual(self, observations: Sequence[Observation]) -> Real:
        return np.concatenate([p.real_residual() for p in project(observations, self.chart)], 1)

    def best(self, free: Sequence[int]) -> tuple[Real, float]:
        """The terms, if only these may differ from zero, and the cost there."""
        terms = np.zeros(len(self.terms))
        terms[list(free)] = np.linalg.pinv(self.design[:, free], 1e-5) @ self.unexplained
        return terms, float(np.square(self.unexplained - self.design @ terms).sum())

    def choose(self) -> tuple[list[int], float]:
        """The terms that earn their place, and the variance of a residual."""
        from scipy.special import fdtri  # slow to import

        count, frequencies = len(self.terms), len(self.chart.state)
        independent = min(frequencies, _INDEPENDENT)
        groups = [[0, 1], *([term] for term in range(2, count))]
        choices = [
            [term for group in some for term in group]
            for size in range(len(groups) + 1)
            for some in itertools.combinations(groups, size)
        ]
        spare, given = self.spare * independent - count, self.observations[0].noise is not None
        if spare < 1 and not given:
            return [], 0.0
        costs = [self.best(free)[1] for free in choices]
        variance = costs[-1] / max(spare, 1)
        price = float(fdtri(1, max(spare, 1), 1 - _FALSE_ALARM))
        if given and variance < 2 * (noise := frequencies / independent / 2):
            variance, price = noise, float(fdtri(1, 1e6, 1 - _FALSE_ALARM))
        elif given:  # a fault of another kind is alike across the band, so the band counts once
            price = max(price, 4.0 * independent)
        scores = np.array(costs) + price * variance * np.array([len(free) for free in choices])
        free = choices[int(scores.argmin())]
        terms = np.abs(self.best(free)[0])
        useful = [group for group in groups if terms[group].max() > _HARMLESS_RAD]
        return [term for group in useful for term in group], variance


def refine(observe: Observe, count: int, start: Chart) -> Refined:
    """The least-squares solution, with those of the ``count`` terms that the data call for."""
    now = plain = _Linearised(observe, np.zeros(count), start)
    nothing = Refined(plain.terms, plain.observations, plain.chart, plain.follows[..., :0])
    if not plain.choose()[0]:
        return nothing
    free = list(range(count))
    for _ in range(2):  # with all the terms, so as to choose fairly; then with those chosen
        for _ in range(12):
            terms = now.best(free)[0]
            if np.abs(terms - now.terms).max() < 1e-7:
                break
            now = _Linearised(observe, now.terms + (terms - now.terms).clip(-0.1, 0.1), now.chart)
        chosen, variance = now.choose()
        if not chosen or np.abs(now.terms[:2]).max() > _MOST_RAD:
            return nothing
        fitted, free = free, chosen
    curvature = now.design[:, fitted].T @ now.design[:, fitted]
    spread = now.follows[..., fitted] @ whitener(curvature[None])[0] * np.sqrt(variance)
    terms = np.where(np.isin(np.arange(count), fitted), now.terms, 0)
    return Refined(terms, now.observations, now.chart, spread)
