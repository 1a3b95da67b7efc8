"""Levenberg-Marquardt on many small problems at once. SciPy's takes them one at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..algebra import Complex, Real
from .models import Rows

_MAX_STEPS = 60


class Linearised(NamedTuple):
    """``cost − 2·gradientᵀx + xᵀ·curvature·x`` for each problem."""

    cost: Real
    gradient: Real
    curvature: Real

    @classmethod
    def of(cls, residual: Real, jacobian: Real) -> Linearised:
        """From ``residual[problem, k]`` and ``jacobian[problem, coordinate, k]``."""
        gradient = (jacobian @ residual[..., None])[..., 0]
        return cls((residual**2).sum(-1), gradient, jacobian @ jacobian.mT)


def descend(
    start: Complex,
    linearise: Callable[[Complex, Rows], Linearised],
    move: Callable[[Complex, Real], Complex],
) -> tuple[Complex, Real]:
    """The best state of each row of ``start``, and its cost. Finished rows drop out."""
    state, rows = start.copy(), np.arange(len(start))
    cost, gradient, curvature = linearise(state, rows)
    damping = np.full(len(state), 1e-9)
    identity = np.eye(gradient.shape[1])
    for _ in range(_MAX_STEPS):
        diagonal = np.einsum("fii->fi", curvature[rows])
        usable = np.isfinite(diagonal.sum(1) + cost[rows]) & (diagonal.sum(1) > 1e-280)
        rows, diagonal = rows[usable], diagonal[usable]
        # The second term holds still whatever the measurements do not see at all.
        ridge = damping[rows, None] * diagonal + 1e-15 * diagonal.sum(1, keepdims=True)
        damped = curvature[rows] + ridge[:, None] * identity
        step = np.linalg.solve(damped, gradient[rows, :, None])[..., 0]
        promised = (step * gradient[rows]).sum(1)
        going = (promised > 1e-7 * cost[rows]) & (np.abs(step).max(1) > 1e-13)
        rows, step = rows[going], step[going]
        if not len(rows):
            break
        trial = move(state[rows], step)
        found = linearise(trial, rows)
        better = found.cost < cost[rows]
        kept = rows[better]
        state[kept] = trial[better]
        cost[kept], gradient[kept], curvature[kept] = (each[better] for each in found)
        damping[rows] = np.where(
            better, np.maximum(damping[rows] / 10, 1e-12), np.maximum(damping[rows] * 10, 1e-3)
        )
    return state, np.where(np.isfinite(cost), cost, np.inf)


def whitener(curvature: Real) -> Real:
    """``W`` with ``W Wᵀ = curvature⁻¹``. What is not seen at all comes out huge, not infinite."""
    curvature = np.where(np.isfinite(curvature).all((1, 2), keepdims=True), curvature, 0)
    diagonal = np.einsum("fii->fi", curvature)
    scale = (diagonal + 1e-20 * diagonal.sum(1, keepdims=True) + 1e-200) ** -0.5
    values, vectors = np.linalg.eigh(curvature * scale[:, None] * scale[:, :, None])
    return np.asarray(scale[:, :, None] * vectors / np.sqrt(np.maximum(values, 1e-16))[:, None])
