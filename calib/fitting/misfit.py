"""Explaining a fit's residuals: by a bad target, a rolled target, or the targets' tolerances.

``uncertainty.py`` calls these functions on a finished fit. None of them fits again. Each works on
the problem as linearised at the solution, where a change ``d`` in the measurements moves the
residuals by ``(I − H) d``. ``H`` is the hat matrix, which gives the part that the fit absorbs.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..algebra import LEAST_POWER_RATIO, Real
from ..solution import Residual
from .least_squares import degrees_of_freedom, fit_targets, joint_residual
from .levenberg_marquardt import inverse_root
from .models import Candidate, Indices
from .noise import FALSE_ALARM
from .observations import Observation

# The outlier test looks at no more than this many frequencies, a chosen limit on its time.
_TESTED_FREQUENCIES = 32
# A target is no outlier while its residual is within 1.8 of its own standard errors in size and
# roll, or is under -70 dB of its echo. Both limits are chosen, to keep harmless misfits quiet.
_USUAL_ERRORS = 1.8
_NEGLIGIBLE_RESIDUAL = 10 ** (-70 / 20)
_FEWEST_OTHER_DEGREES = 2  # the other targets need one complex equation to spare, to show the noise
# Allowances for rounding. A direction whose leverage is this near to 1 is checked by no other
# target. The variance of the other targets' residuals is at least this share of the total.
_FULL_LEVERAGE = 1 - 1e-7
_LEAST_VARIANCE_SHARE = 1e-12

# A roll is named as a cause if it explains this chosen share of the residuals' power. A target
# shows no roll, as a sphere does not, if a radian would leave under -40 dB of its power.
_EXPLAINED_SHARE = 0.8
_LEAST_ROLL_EFFECT = 1e-4

_MODEL_ERROR = 1e-6  # chosen: no target's theory is trusted to better than -60 dB of its power


class SuspectedRoll(NamedTuple):
    """A target whose roll alone would explain the misfit, and that roll beyond the stated one."""

    name: str
    roll_rad: float


class LinearisedFit:
    """The residuals and the derivatives of each observation, at a least-squares solution."""

    def __init__(self, observations: Sequence[Observation], candidate: Candidate) -> None:
        self.fits = fit_targets(observations, candidate)
        self.jacobians = [fit.jacobian() for fit in self.fits]
        self.curvatures = [jacobian @ jacobian.mT for jacobian in self.jacobians]
        self.root = inverse_root(np.sum(self.curvatures, 0))
        """``W[frequency, coordinate, k]``, where ``W Wᵀ`` is the inverse of the whole curvature."""
        self.degrees_of_freedom = degrees_of_freedom(self.fits, candidate)

    @cached_property
    def residual(self) -> Real:
        """``[frequency, real element]``, of all the observations in order."""
        return joint_residual(self.fits)

    def absorbed(self, changes: Real) -> Real:
        """Return the part of ``changes[frequency, n, real element]`` that the fit would absorb."""
        return changes @ self._hat_root.mT @ self._hat_root

    def target_error_slopes(self) -> Iterator[Real]:
        """Yield each observation's slopes for size and roll, padded to the joint residual."""
        start, total = 0, self.residual.shape[1]
        for fit in self.fits:
            slopes = fit.target_error_slopes()
            stop = start + slopes.shape[2]
            yield np.pad(slopes, ((0, 0), (0, 0), (start, total - stop)))
            start = stop

    @cached_property
    def _hat_root(self) -> Real:
        """``U[frequency, k, real element]``, with ``H = UᵀU``. Only rounding takes it beyond ±1."""
        return np.nan_to_num(self.root.mT @ np.concatenate(self.jacobians, 2)).clip(-1, 1)


def suspected_rolls(linear: LinearisedFit) -> tuple[SuspectedRoll, ...]:
    """Return the targets whose roll, one angle for the whole band, would explain the residuals."""
    residual, suspects = linear.residual, []
    for fit, slopes in zip(linear.fits, linear.target_error_slopes(), strict=True):
        observation = fit.observation
        per_radian = np.ascontiguousarray(slopes[:, 1:])
        pattern = (per_radian - linear.absorbed(per_radian))[:, 0]
        pattern_power = float((pattern**2).sum())
        overlap = float((pattern * residual).sum())
        shows_roll = pattern_power > _LEAST_ROLL_EFFECT * observation.power.sum()
        explains = overlap**2 > _EXPLAINED_SHARE * pattern_power * (residual**2).sum()
        if shows_roll and explains and observation.states is None:
            suspects.append(SuspectedRoll(observation.name, overlap / pattern_power))
    return tuple(suspects)


def cost_within_tolerances(linear: LinearisedFit) -> Real:
    """Return the least cost ``[frequency]`` if each target's size and roll may be a little wrong.

    Those errors count as further Gaussian noise, along the patterns that they would leave in the
    residuals. The observations must have been weighted by their noise.
    """
    residual = linear.residual
    # A weighted real element has a variance of 1/2, so √2 puts the errors in units of the noise.
    patterns = [
        slopes * np.sqrt(2) * np.array(fit.observation.errors)[:, None]
        for fit, slopes in zip(linear.fits, linear.target_error_slopes(), strict=True)
    ]
    patterns = [pattern for pattern in patterns if pattern.any()]
    if not patterns:
        return np.asarray((residual**2).sum(1))
    joint = np.nan_to_num(np.concatenate(patterns, 1))
    _, sizes, directions = np.linalg.svd(joint - linear.absorbed(joint), full_matrices=False)
    along = (directions @ residual[..., None])[..., 0]
    across = residual - (along[:, None] @ directions)[:, 0]
    strongest = np.max([fit.observation.power for fit in linear.fits], 0)[:, None]
    variance = 1 + _MODEL_ERROR * strongest
    return np.asarray((across**2 / variance).sum(1) + (along**2 / (variance + sizes**2)).sum(1))


def judge_residuals(linear: LinearisedFit) -> tuple[Residual, ...]:
    """Return the level of each observation's residual, with the worst outlier marked, if any.

    A fit bends towards a bad measurement, so each observation is tested against the fit that the
    others would give. That is an F test on its deleted residual, with a Bonferroni correction.
    """
    tested = np.unique(np.linspace(0, len(linear.root) - 1, _TESTED_FREQUENCIES).astype(int))
    total_cost = sum(float((fit.real_residual()[tested] ** 2).sum()) for fit in linear.fits)
    levels_db, scores = zip(
        *(_test_one(linear, index, tested, total_cost) for index in range(len(linear.fits))),
        strict=True,
    )
    worst = int(np.argmax(scores)) if max(scores) > 1 else None
    return tuple(
        Residual(fit.observation.name, level_db, outlier=index == worst)
        for index, (fit, level_db) in enumerate(zip(linear.fits, levels_db, strict=True))
    )


def _test_one(
    linear: LinearisedFit, index: int, tested: Indices, total_cost: float
) -> tuple[float, float]:
    """Return an observation's residual in dB, and its F statistic over the critical value.

    The level is NaN if no other observation checks this one. The score is 0 if no test applies.
    ``total_cost`` is that of all the observations, over the ``tested`` frequencies.
    """
    from scipy.special import fdtri  # slow to import

    fit = linear.fits[index]
    observation, residual = fit.observation, fit.real_residual()
    influence = np.nan_to_num(linear.root[tested].mT @ linear.jacobians[index][tested]).clip(-1, 1)
    leverage, directions = np.linalg.eigh(influence.mT @ influence)
    checked = leverage < _FULL_LEVERAGE
    degrees = fit.equations - int(np.median((~checked).sum(1)))
    if degrees <= 0:
        return np.nan, 0.0
    share = (residual**2).sum() / observation.power.sum()
    level_db = float(10 * np.log10(max(share, LEAST_POWER_RATIO)))
    other_degrees = linear.degrees_of_freedom - degrees
    is_unusual = share > _usual_residual(observation) ** 2
    if observation.count != 1 or not is_unusual or other_degrees < _FEWEST_OTHER_DEGREES:
        return level_db, 0.0

    along = (residual[tested, None] @ directions)[:, 0]
    deleted_cost = float((along**2 / (1 - leverage))[checked].sum())
    # A given noise puts a cost of 1/2 into each real equation, at each frequency.
    noise_cost = len(tested) / 2
    least = _LEAST_VARIANCE_SHARE * total_cost if observation.noise is None else noise_cost
    statistic = deleted_cost / degrees / max((total_cost - deleted_cost) / other_degrees, least)
    critical = fdtri(degrees, other_degrees, 1 - FALSE_ALARM / len(linear.fits))
    return level_db, float(statistic / critical)


def _usual_residual(observation: Observation) -> float:
    """Return the residual that a target's tolerances allow, as a share of its amplitude."""
    errors = observation.errors
    # A dihedral's matrix goes as cos 2α and sin 2α, so a roll changes it by twice the angle.
    standard_error = np.hypot(errors.size, 2 * errors.roll_rad)
    return float(max(_USUAL_ERRORS * standard_error, _NEGLIGIBLE_RESIDUAL))
