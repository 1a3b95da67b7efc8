"""The Levenberg-Marquardt method, for many small least-squares problems at once.

A calibration has one problem for each frequency, and SciPy's optimiser would take them one at a
time. With ``J`` the Jacobian and ``r`` the residual, each step ``x`` solves::

    (JᵀJ + λ·diag(JᵀJ)) x = Jᵀr

The damping λ falls after a step that lowers the cost, and rises after one that does not. Here
``JᵀJ`` is called the curvature, and ``Jᵀr`` the gradient. The caller's coordinates must be of order
one. ``least_squares.py`` and ``methods/distributed.py`` call :func:`minimise`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..algebra import Complex, Real
from .models import Indices

_MAX_STEPS = 60  # a chosen limit on the time that a problem which does not converge can take
# The damping changes by the customary factor of ten. The other values are chosen. It starts near
# zero, since a closed form is usually close already, and a failed step raises it at once to a level
# that has an effect.
_DAMPING_FACTOR = 10
_FIRST_DAMPING, _LEAST_DAMPING, _LEAST_DAMPING_AFTER_FAILURE = 1e-9, 1e-12, 1e-3
# A problem is finished when a step would gain under this share of the cost, which is far less than
# the noise changes it by. On exact data the cost goes to zero, so a step that is only rounding
# finishes the problem too.
_LEAST_GAIN = 1e-7
_LEAST_STEP = 1e-13
# A further ridge at the level of rounding, as a share of the curvature's trace. It holds still any
# coordinate that the measurements do not see at all.
_RIDGE = 1e-15
_LEAST_TRACE = 1e-280  # under this, the ridge would be too near to underflow

# Floors that keep the inverse of a singular curvature finite. The diagonal has a floor that is a
# share of the trace, and an absolute one. The scaled eigenvalues have one at the level of rounding.
_LEAST_DIAGONAL_SHARE, _LEAST_DIAGONAL = 1e-20, 1e-200
_LEAST_EIGENVALUE = 1e-16


class QuadraticCost(NamedTuple):
    """Each problem's cost after a step ``x``, as ``cost − 2·gradientᵀx + xᵀ·curvature·x``."""

    cost: Real
    gradient: Real
    curvature: Real

    @classmethod
    def of(cls, residual: Real, jacobian: Real) -> QuadraticCost:
        """Make the cost of ``residual[problem, k]``, given ``jacobian[problem, coordinate, k]``."""
        gradient = (jacobian @ residual[..., None])[..., 0]
        return cls((residual**2).sum(-1), gradient, jacobian @ jacobian.mT)


def minimise(
    start: Complex,
    linearise: Callable[[Complex, Indices], QuadraticCost],
    move: Callable[[Complex, Real], Complex],
) -> tuple[Complex, Real]:
    """Return the best parameter vector of each problem, and its cost. A failed cost is infinite.

    ``start`` is ``[problem, slot]``. Finished problems drop out, so ``linearise(vectors, indices)``
    is told which problems its vectors belong to. ``move(vectors, step)`` returns the vectors after
    a ``step[problem, coordinate]``.
    """
    vector = start.copy()
    active = np.arange(len(start))
    cost, gradient, curvature = linearise(vector, active)
    damping = np.full(len(vector), _FIRST_DAMPING)
    identity = np.eye(gradient.shape[1])
    for _ in range(_MAX_STEPS):
        diagonal = np.einsum("fii->fi", curvature[active])
        usable = np.isfinite(diagonal.sum(1) + cost[active]) & (diagonal.sum(1) > _LEAST_TRACE)
        active, diagonal = active[usable], diagonal[usable]
        ridge = damping[active, None] * diagonal + _RIDGE * diagonal.sum(1, keepdims=True)
        damped = curvature[active] + ridge[:, None] * identity
        step = np.linalg.solve(damped, gradient[active, :, None])[..., 0]

        expected_gain = (step * gradient[active]).sum(1)
        is_worthwhile = expected_gain > _LEAST_GAIN * cost[active]
        unfinished = is_worthwhile & (np.abs(step).max(1) > _LEAST_STEP)
        active, step = active[unfinished], step[unfinished]
        if not len(active):
            break

        trial = move(vector[active], step)
        at_trial = linearise(trial, active)
        better = at_trial.cost < cost[active]
        accepted = active[better]
        vector[accepted] = trial[better]
        cost[accepted], gradient[accepted], curvature[accepted] = (
            each[better] for each in at_trial
        )
        damping[active] = np.where(
            better,
            np.maximum(damping[active] / _DAMPING_FACTOR, _LEAST_DAMPING),
            np.maximum(damping[active] * _DAMPING_FACTOR, _LEAST_DAMPING_AFTER_FAILURE),
        )
    return vector, np.where(np.isfinite(cost), cost, np.inf)


def inverse_root(curvature: Real) -> Real:
    """Return ``W[problem, coordinate, k]`` such that ``W Wᵀ`` is the inverse of the curvature.

    That inverse is the covariance of the coordinates, for residuals of unit variance. A direction
    that the measurements do not see comes out huge, but not infinite.
    """
    curvature = np.where(np.isfinite(curvature).all((1, 2), keepdims=True), curvature, 0)
    diagonal = np.einsum("fii->fi", curvature)
    trace = diagonal.sum(1, keepdims=True)
    scale = (diagonal + _LEAST_DIAGONAL_SHARE * trace + _LEAST_DIAGONAL) ** -0.5
    values, vectors = np.linalg.eigh(curvature * scale[:, None] * scale[:, :, None])
    values = np.maximum(values, _LEAST_EIGENVALUE)
    return np.asarray(scale[:, :, None] * vectors / np.sqrt(values)[:, None])
