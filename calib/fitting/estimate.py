"""From a fit's residuals and curvature to its noise, its errors and its outliers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..algebra import Real, mirrored
from ..solution import NoiseSource, Residual
from .levenberg_marquardt import whitener
from .models import Chart
from .observations import Observation, Projection, project

_POOLED_DEGREES = 60
_FALSE_ALARM = 1e-3
_USUAL = 1.8  # a residual within so many of its target's standard errors makes no outlier
_IMPERFECT = 1e-6  # of a target's power: no model of one is better
_EXPLAINED = 0.8  # of a misfit's power
_ROUNDING = 10 ** (-70 / 20)


@dataclass(frozen=True, eq=False)
class Noise:
    """The level of the residuals, as a factor on the variance that they were weighted by."""

    factor: Real
    """``[frequency]``; NaN if unknown."""
    source: NoiseSource
    spare: int
    """The real equations to spare at each frequency."""
    coverage_factor: float
    excess_db: float = 0.0
    """By how much the residuals exceed a given noise, if by more than chance."""

    @classmethod
    def of(cls, chi_square: Real, spare: int, given: bool) -> Noise:
        """``chi_square[frequency]`` has the mean ``spare`` if the factor is 1."""
        from scipy.special import chdtri, stdtrit  # slow to import

        if spare <= 0:
            factor = np.full(len(chi_square), 1.0 if given else np.nan)
            return cls(factor, "given" if given else "unknown", 0, 1.96 if given else np.nan)
        width = min(-(-_POOLED_DEGREES // spare), len(chi_square))
        factor = running_mean(chi_square, width) / spare
        coverage_factor = float(stdtrit(width * spare, 0.975))
        if not given:
            return cls(factor, "estimated", spare, coverage_factor)
        # Gating correlates neighbouring frequencies, so the band counts as no more than one.
        limit = chdtri(spare, _FALSE_ALARM) / spare
        excess = float(np.mean(chi_square)) / spare
        if excess > limit:
            excess_db = float(10 * np.log10(excess))
            return cls(np.maximum(factor, 1), "estimated", spare, coverage_factor, excess_db)
        return cls(np.where(factor > limit, factor, 1.0), "given", spare, 1.96)


def running_mean(values: Real, width: int) -> Real:
    """Over ``width`` neighbours, also at the ends."""
    width = min(width, len(values))
    means = np.convolve(values, np.full(width, 1 / width), "valid")
    return np.pad(means, (width // 2, (width - 1) // 2), "edge")


@dataclass(frozen=True, eq=False)
class Estimate:
    """A solution with two roots ``W[frequency, coordinate, k]`` of covariances ``W Wᵀ``."""

    chart: Chart
    spread: Real
    """Of the coordinates."""
    sensitivity: Real
    """The same if each measurement were wrong by its own size: the set-up's geometry alone."""
    noise: Noise
    residuals: tuple[Residual, ...]
    shifts: Real | None = None
    """``[coordinate, (size, roll), observation]``: what each mistake does, at mid band."""
    rolls: tuple[tuple[str, float], ...] = ()
    """Each target whose roll alone would explain a misfit, and that roll in radians."""


def estimate(observations: Sequence[Observation], chart: Chart) -> Estimate:
    """The errors of a least-squares solution."""
    projections = project(observations, chart)
    jacobians = [p.jacobian() for p in projections]
    curvatures = [jacobian @ jacobian.mT for jacobian in jacobians]
    cost = sum((p.real_residual() ** 2).sum(1) for p in projections)
    rounding = 1e-32 * sum(each.power for each in observations)
    spare = sum(p.spare for p in projections) - chart.size
    if chart.model.tie != "reciprocal" and all(map(_symmetrised, observations)):
        spare = 0  # one number stands for both hv and vh, so their agreement proves nothing
    noise = Noise.of(2 * np.maximum(cost, rounding), spare, observations[0].noise is not None)

    root = whitener(np.sum(curvatures, 0))
    tolerated = False
    if observations[0].noise is not None and spare > 0 and any(any(o.errors) for o in observations):
        # In little noise, a target that is well within its tolerances still leaves a residual.
        lenient = Noise.of(2 * _tolerant_cost(projections, jacobians, root), spare, True)
        if tolerated := not lenient.excess_db:
            noise = replace(lenient, factor=np.ones(len(cost)))
    spread = root * np.sqrt(noise.factor / 2)[:, None, None]
    if noise.source != "unknown" and any(each.basis is not None for each in observations):
        # Noise in an unknown target looks like information, and thousands of pixels of it like
        # a fine calibration. Take it out (the errors-in-variables sandwich).
        false = sum(p.noise_curvature() for p in projections) * noise.factor[:, None, None]
        shares, vectors = np.linalg.eigh(np.nan_to_num(root.mT @ false @ root).clip(-1e30, 1e30))
        spread = spread @ vectors / np.maximum(1 - shares, 1e-6)[:, None]

    relative = [
        curvature * (each.count / (each.power + 1e-290))[:, None, None]
        for curvature, each in zip(curvatures, observations, strict=True)
    ]
    sensitivity = whitener(np.sum(relative, 0)) / np.sqrt(2)
    middle = len(root) // 2
    pulls = [
        j[middle] @ p.mistakes()[middle].T for p, j in zip(projections, jacobians, strict=True)
    ]
    shifts = np.tensordot(root[middle] @ root[middle].T, np.stack(pulls, -1), 1)
    if observations[0].states is not None:  # they are one target's
        shifts = shifts.sum(-1, keepdims=True)
    residuals = _residuals(projections, jacobians, root)
    if tolerated:
        residuals = tuple(replace(each, outlier=False) for each in residuals)
    misfit = noise.excess_db or any(each.outlier for each in residuals)
    rolls = _rolls(projections, jacobians, root) if misfit else ()
    return Estimate(chart, spread, sensitivity, noise, residuals, shifts, rolls)


def _rolls(
    projections: list[Projection], jacobians: list[Real], root: Real
) -> tuple[tuple[str, float], ...]:
    """One roll serves the whole band, and only its part that the fit cannot absorb shows."""
    residual = np.concatenate([p.real_residual() for p in projections], 1)
    free = np.nan_to_num(root.mT @ np.concatenate(jacobians, 2)).clip(-1, 1)
    found, start = [], 0
    for p in projections:
        own, pull = p.mistakes()[:, 1], np.zeros(residual.shape)
        pull[:, start : start + own.shape[1]] = own
        start += own.shape[1]
        pull -= (pull[:, None] @ free.mT @ free)[:, 0]
        size, along = float((pull**2).sum()), float((pull * residual).sum())
        shows = size > 1e-4 * p.observation.power.sum() and p.observation.states is None
        if shows and along**2 > _EXPLAINED * size * (residual**2).sum():
            found.append((p.observation.name, along / size))
    return tuple(found)


def _tolerant_cost(projections: list[Projection], jacobians: list[Real], root: Real) -> Real:
    """``[frequency]``: the least cost if each target's size and roll may stray by their errors."""
    residual = np.concatenate([p.real_residual() for p in projections], 1)
    pulls, start = [], 0
    for p in projections:
        own = p.mistakes() * np.sqrt(2) * np.array(p.observation.errors)[:, None]
        if own.any():
            pulls.append(
                np.pad(own, ((0, 0), (0, 0), (start, residual.shape[1] - start - own.shape[2])))
            )
        start += own.shape[2]
    if not pulls:
        return np.asarray((residual**2).sum(1))
    free = np.nan_to_num(root.mT @ np.concatenate(jacobians, 2)).clip(-1, 1)
    pull = np.nan_to_num(np.concatenate(pulls, 1))
    _, sizes, axes = np.linalg.svd(pull - pull @ free.mT @ free, full_matrices=False)
    along = (axes @ residual[..., None])[..., 0]
    rest = residual - (along[:, None] @ axes)[:, 0]
    floor = 1 + _IMPERFECT * np.max([p.observation.power for p in projections], 0)[:, None]
    return np.asarray((rest**2 / floor).sum(1) + (along**2 / (floor + sizes**2)).sum(1))


def _symmetrised(observation: Observation) -> bool:
    values = observation.values
    whole = observation.states is None and bool(observation.used.all())
    return whole and mirrored(values[..., 1], values[..., 2])


def _residuals(
    projections: list[Projection], jacobians: list[Real], root: Real
) -> tuple[Residual, ...]:
    """A fit bends towards a bad measurement, so each is tested against a fit without it."""
    from scipy.special import fdtri  # slow to import

    rows = np.unique(np.linspace(0, len(root) - 1, 32).astype(int))
    residuals = [p.real_residual() for p in projections]
    total = sum(float((residual[rows] ** 2).sum()) for residual in residuals)
    spare = sum(p.spare for p in projections) - root.shape[1]
    least = 1e-12 * total if projections[0].observation.noise is None else len(rows) / 2
    levels_db, scores = [], []
    for projection, residual, jacobian in zip(projections, residuals, jacobians, strict=True):
        influence = np.nan_to_num(root[rows].mT @ jacobian[rows]).clip(-1, 1)
        leverage, vectors = np.linalg.eigh(influence.mT @ influence)
        checked = leverage < 1 - 1e-7
        own = projection.spare - int(np.median((~checked).sum(1)))
        share = (residual**2).sum() / projection.observation.power.sum()
        level_db = float(10 * np.log10(max(share, 1e-30))) if own > 0 else np.nan
        score = 0.0
        size_error, roll_error = projection.observation.errors
        usual = max(_USUAL * np.hypot(size_error, 2 * roll_error), _ROUNDING) ** 2
        if projection.observation.count == 1 and own > 0 and share > usual and spare - own >= 2:
            along = (residual[rows, None] @ vectors)[:, 0]
            deleted = float((along**2 / (1 - leverage))[checked].sum())
            ratio = deleted / own / max((total - deleted) / (spare - own), least)
            score = ratio / fdtri(own, spare - own, 1 - _FALSE_ALARM / len(projections))
        levels_db.append(level_db)
        scores.append(score)
    worst = int(np.argmax(scores)) if max(scores) > 1 else None
    return tuple(
        Residual(projection.observation.name, level_db, index == worst)
        for index, (projection, level_db) in enumerate(zip(projections, levels_db, strict=True))
    )
