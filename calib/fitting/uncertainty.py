"""The standard errors of a least-squares solution, from its curvature and its residuals.

A solver calls :func:`estimate_errors` on its final candidate, and passes the :class:`DistortionFit`
to ``assembly.py``. The covariance of the coordinates is the usual ``σ² (JᵀJ)⁻¹``, where ``J`` is
the Jacobian and ``σ²`` the variance of one real residual. A covariance ``C`` is held as a root
``W``, with ``C = W Wᵀ``, so the standard error of any linear function ``a`` is the length of
``a W``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..algebra import LARGEST_MAGNITUDE, TINY, Real, mirrored
from ..solution import Residual
from .levenberg_marquardt import inverse_root
from .misfit import (
    LinearisedFit,
    SuspectedRoll,
    cost_within_tolerances,
    judge_residuals,
    suspected_rolls,
)
from .models import Candidate
from .noise import ResidualNoise, estimate_noise
from .observations import Observation

_ROUNDING_POWER = 1e-32  # double precision leaves about 1e-16 of an amplitude, even in exact data
# Where noise accounts for all the curvature, the error grows by 1 over this, and so stays finite.
_LEAST_SIGNAL_SHARE = 1e-6


@dataclass(frozen=True, eq=False)
class DistortionFit:
    """A least-squares solution with its errors."""

    candidate: Candidate
    covariance_root: Real
    """``[frequency, coordinate, k]``: a root of the covariance of the candidate's coordinates."""
    geometry_root: Real
    """That root if each measurement's error were as large as the measurement itself.

    It does not depend on the noise, and so shows how well the choice of targets alone would do.
    """
    noise: ResidualNoise
    residuals: tuple[Residual, ...]
    target_error_shifts: Real | None = None
    """``[coordinate, (size, roll), target]``: the shift per neper or radian, at mid band."""
    suspected_rolls: tuple[SuspectedRoll, ...] = ()


def estimate_errors(observations: Sequence[Observation], candidate: Candidate) -> DistortionFit:
    """Return a least-squares solution with its covariance, its noise and its residuals."""
    linear = LinearisedFit(observations, candidate)
    noise, within_tolerances = _residual_noise(observations, candidate, linear)
    # The factor is the variance of a complex element, half of which is in each real part.
    covariance_root = linear.root * np.sqrt(noise.factor / 2)[:, None, None]
    if noise.source != "unknown" and any(each.basis is not None for each in observations):
        covariance_root = _without_false_information(covariance_root, linear, noise)
    residuals = judge_residuals(linear)
    if within_tolerances:
        residuals = tuple(replace(residual, outlier=False) for residual in residuals)
    has_misfit = noise.excess_db or any(residual.outlier for residual in residuals)
    return DistortionFit(
        candidate,
        covariance_root,
        _geometry_root(linear),
        noise,
        residuals,
        _target_error_shifts(linear),
        suspected_rolls(linear) if has_misfit else (),
    )


def _residual_noise(
    observations: Sequence[Observation], candidate: Candidate, linear: LinearisedFit
) -> tuple[ResidualNoise, bool]:
    """Return the noise, and whether a given noise and the targets' tolerances explain the cost."""
    degrees = linear.degrees_of_freedom
    if candidate.family.constraint != "reciprocal" and all(map(_is_symmetrised, observations)):
        degrees = 0  # one number stands for both hv and vh, so their agreement proves nothing
    given = observations[0].noise is not None
    if given and degrees > 0 and any(any(each.errors) for each in observations):
        # In little noise, a target that is well within its tolerances still leaves a residual.
        lenient = estimate_noise(2 * cost_within_tolerances(linear), degrees, given)
        if not lenient.excess_db:
            return replace(lenient, factor=np.ones(len(linear.root))), True
    cost = sum((fit.real_residual() ** 2).sum(1) for fit in linear.fits)
    rounding = _ROUNDING_POWER * sum(each.power for each in observations)
    chi_square = 2 * np.maximum(cost, rounding)
    return estimate_noise(chi_square, degrees, given), False


def _is_symmetrised(observation: Observation) -> bool:
    """Return whether an observation holds whole matrices whose vh is a copy of their hv."""
    values = observation.values
    whole = observation.states is None and bool(observation.used.all())
    return whole and mirrored(values[..., 1], values[..., 2])


def _without_false_information(
    covariance_root: Real, linear: LinearisedFit, noise: ResidualNoise
) -> Real:
    """Widen a covariance by the part of the curvature that is only noise.

    Noise in an unknown target looks like information, and thousands of pixels of noise look like a
    fine calibration. If noise gives ``N`` of the curvature ``C``, the errors-in-variables sandwich
    ``(C − N)⁻¹ C (C − N)⁻¹`` replaces ``C⁻¹``.
    """
    from_noise = sum(fit.noise_curvature() for fit in linear.fits) * noise.factor[:, None, None]
    relative = np.nan_to_num(linear.root.mT @ from_noise @ linear.root)
    noise_shares, directions = np.linalg.eigh(relative.clip(-LARGEST_MAGNITUDE, LARGEST_MAGNITUDE))
    signal_shares = np.maximum(1 - noise_shares, _LEAST_SIGNAL_SHARE)
    return np.asarray(covariance_root @ directions / signal_shares[:, None])


def _geometry_root(linear: LinearisedFit) -> Real:
    relative = [
        curvature * (fit.observation.count / (fit.observation.power + TINY))[:, None, None]
        for curvature, fit in zip(linear.curvatures, linear.fits, strict=True)
    ]
    return np.asarray(inverse_root(np.sum(relative, 0)) / np.sqrt(2))


def _target_error_shifts(linear: LinearisedFit) -> Real:
    middle = len(linear.root) // 2
    gradients = [
        jacobian[middle] @ fit.target_error_slopes()[middle].T
        for fit, jacobian in zip(linear.fits, linear.jacobians, strict=True)
    ]
    root = linear.root[middle]
    shifts = np.tensordot(root @ root.T, np.stack(gradients, -1), 1)
    if linear.fits[0].observation.states is not None:
        # With wave plates each transmit state is an observation, but all share one sphere's errors.
        shifts = shifts.sum(-1, keepdims=True)
    return shifts
