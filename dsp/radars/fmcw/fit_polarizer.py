"""The polarizer's lag, swing, phase and loss, from how still targets change over its period.

Each target's matrix is left free, so neither its alignment nor the clutter beside it can bias
the terms. The rest angle is not among them: it turns the basis, which the distortion takes up.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...diagnostics import Diagnostic
from ...errors import RadarInputError
from ..self_calibration import InstrumentFit
from .description import FmcwDescription
from .polarizer import SinusoidalPolarizer

Real = NDArray[np.float64]

_NAMES = ("lag_s", "swing_rad", "phase_rad", "loss_db")
_LEAST_SWEEPS = 8
_SIGNIFICANT = 16.0  # in chi-square: four standard errors
_HARMLESS = 10 ** (-70 / 20)
_MISFIT = 10 ** (-40 / 10)
_POOR_DB = -38.0


class Swing(NamedTuple):
    """One target over a period."""

    voltages: NDArray[np.complex128]
    variance: float
    """Of each, from the scatter between frames. NaN if there was only one."""


class _Trial(NamedTuple):
    cost: float
    values: Real
    """The terms, with the lag in radians of the period."""
    turning_s: float | None
    free: Sequence[int]
    jacobian: Real


class _Problem:
    def __init__(self, radar: FmcwDescription, given: SinusoidalPolarizer, swings: Sequence[Swing]):
        self._given, self._period_s = given, radar.frame_duration_s
        self._units = np.array([self._period_s / (2 * np.pi), 1, 1, 1])
        swing_rad = math.pi / 2 if given.swing_rad is None else given.swing_rad
        start = [given.lag_s, swing_rad, given.phase_rad, given.loss_db or 0.0]
        self.start = np.array(start) / self._units
        self._voltages = voltages = np.array([swing.voltages for swing in swings])
        self.power = np.square(np.abs(voltages)).mean(axis=1)
        self.variance = self.power
        # What a target adds that creeps during the period.
        self._creep = voltages * np.linspace(-1, 1, voltages.shape[1])

    def polarizer(self, values: Real, turning_s: float | None) -> SinusoidalPolarizer:
        terms = dict(zip(_NAMES, (values * self._units).tolist(), strict=True))
        return dataclasses.replace(self._given, turning_s=turning_s, **terms)

    def design(self, values: Real, turning_s: float | None) -> NDArray[np.complex128]:
        return self.polarizer(values, turning_s).design_matrix(self._period_s)

    def left(self, values: Real, turning_s: float | None) -> NDArray[np.complex128]:
        """``[target, sweep]``: what no matrix explains."""
        space = np.linalg.qr(self.design(values, turning_s))[0]
        rest, creep = (x - x @ space.conj() @ space.T for x in (self._voltages, self._creep))
        share = np.vecdot(creep, rest) / (np.vecdot(creep, creep).real + 1e-300)
        return np.asarray(rest - share[:, None] * creep)

    def noise(self, trial: _Trial) -> Real:
        """``[target]``: the variance that a fit leaves, and no less than single precision does."""
        left = np.square(np.abs(self.left(trial.values, trial.turning_s)))
        spare = left.shape[1] - 4 - len(_NAMES) / 2 / len(left)
        return np.asarray(np.maximum(left.sum(axis=1) / spare, 1e-12 * self.power))

    def solve(self, start: Real, free: Sequence[int], turning_s: float | None) -> _Trial:
        from scipy.optimize import least_squares  # slow to import

        def placed(moved: Real) -> Real:
            values: Real = self.start.copy()
            values[list(free)] = moved
            return values

        def residual(moved: Real) -> Real:
            left = self.left(placed(moved), turning_s) * np.sqrt(2 / self.variance)[:, None]
            return np.asarray(left.view(np.float64).ravel())

        if not free:
            cost = float(np.square(residual(np.zeros(0))).sum())
            return _Trial(cost, self.start, turning_s, free, np.zeros((0, 0)))
        limits = np.array([np.inf, 3.14, np.inf, 19.0])[list(free)]
        first = start[list(free)].clip(-limits, limits)
        found = least_squares(residual, first, bounds=(-limits, limits), max_nfev=40)
        return _Trial(2 * found.cost, placed(found.x), turning_s, free, np.asarray(found.jac))

    def error(self, trial: _Trial, values: Real, turning_s: float | None) -> float:
        """The worst error in a matrix that is fitted with ``trial``, if ``values`` are true."""
        seen = np.linalg.pinv(self.design(trial.values, trial.turning_s))
        return float(np.abs(seen @ self.design(values, turning_s) - np.eye(3)).max())


def fit_polarizer(radar: FmcwDescription, swings: Sequence[Swing]) -> InstrumentFit:
    """The terms that are surely and usefully not as the radar's description has them."""
    given = radar.polarizer
    if given is None or not swings or given.sweeps_per_period < _LEAST_SWEEPS:
        return InstrumentFit()
    problem, free = _Problem(radar, given, swings), list(range(len(_NAMES)))
    # Half a period more of lag is the mirror image, which no target tells from the truth.
    starts = problem.start + np.outer(np.linspace(-np.pi / 2, np.pi / 2, 33), [1, 0, 0, 0])
    start = min(starts, key=lambda values: np.linalg.norm(problem.left(values, given.turning_s)))
    best = problem.solve(start, free, given.turning_s)
    problem.variance = problem.noise(best)
    sweep_s = radar.samples_per_sweep / radar.sample_rate_hz
    ways = [given.turning_s] if given.turning_s is not None else [None, sweep_s]
    trials = [problem.solve(best.values, free, way) for way in ways]
    problem.variance = problem.noise(min(trials, key=lambda trial: trial.cost))
    warnings = _misfit(problem, swings)
    trials = [_pruned(problem, problem.solve(t.values, free, t.turning_s)) for t in trials]
    # At a tie, turning wins over a loss that only imitates it.
    scores = [t.cost + _SIGNIFICANT * (len(t.free) + 0.9 * way) for way, t in enumerate(trials)]
    best = trials[int(np.argmin(scores))]
    both_lossy = len(trials) == 2 and all(_NAMES.index("loss_db") in t.free for t in trials)
    if both_lossy and abs(trials[0].cost - trials[1].cost) < _SIGNIFICANT:
        # Dihedrals alone cannot tell the two apart. Half the effect is within -52 dB of either.
        best = problem.solve(best.values, best.free, sweep_s / math.sqrt(2))
    if problem.error(best, problem.start, given.turning_s) < _HARMLESS:
        return InstrumentFit(warnings=warnings)
    found = problem.polarizer(best.values, best.turning_s)
    names = [_NAMES[term] for term in best.free] + ["turning_s"] * (
        best.turning_s != given.turning_s
    )
    terms = {name: float(f"{getattr(found, name):.7g}") for name in names}
    try:
        dataclasses.replace(radar, polarizer=found)
    except RadarInputError:  # the fitted angles do not determine a matrix
        stuck = Diagnostic("polarizer_stuck", "The polarizer hardly turns: check its drive.")
        return InstrumentFit(warnings=(stuck,))
    if (error_db := _doubt_db(problem, best)) > _POOR_DB:
        warnings += (
            Diagnostic(
                "polarizer_poorly_fitted",
                f"The polarizer is not as described, and its fitted terms leave errors of "
                f"{error_db:.0f} dB in a matrix: use stronger targets, or average longer.",
            ),
        )
    note = f"The polarizer's fitted terms leave errors of about {error_db:.0f} dB in a matrix."
    return InstrumentFit({"polarizer": terms}, warnings, (note,))


def _pruned(problem: _Problem, best: _Trial) -> _Trial:
    """Give back, one by one, the terms that explain too little or change too little."""
    while best.free:
        fewer = ([term for term in best.free if term != dropped] for dropped in best.free)
        trials = (problem.solve(best.values, terms, best.turning_s) for terms in fewer)
        trial = min(trials, key=lambda trial: trial.cost)
        harmless = problem.error(trial, best.values, best.turning_s) < _HARMLESS
        if trial.cost > best.cost + _SIGNIFICANT and not harmless:
            break
        best = trial
    return best


def _doubt_db(problem: _Problem, kept: _Trial) -> float:
    """The rms error of a matrix: from the noise in all the terms, and from those given back."""
    fit = problem.solve(kept.values, range(len(_NAMES)), kept.turning_s)
    _, strengths, axes = np.linalg.svd(fit.jacobian, full_matrices=False)
    power = 1e-12 + problem.error(kept, fit.values, fit.turning_s) ** 2
    for strength, axis in zip(strengths, axes, strict=True):
        slope = problem.error(fit, fit.values + 1e-6 * axis, fit.turning_s) * 1e6
        power += min(slope / max(strength, 1e-9), 1.0) ** 2
    return 10 * math.log10(power)


def _misfit(problem: _Problem, swings: Sequence[Swing]) -> tuple[Diagnostic, ...]:
    share = problem.variance / problem.power
    unexplained = problem.variance > 10 * np.array([swing.variance for swing in swings])
    if not (bad := unexplained & (share > _MISFIT)).any():
        return ()
    return (
        Diagnostic(
            "polarizer_misfit",
            f"The polarizer does not follow its model: {10 * np.log10(share[bad].max()):.0f} dB of "
            "a target's echo is left over. Check sweeps_per_period, that each frame starts at the "
            "same point of the swing, and that the polarizer swings freely.",
        ),
    )
