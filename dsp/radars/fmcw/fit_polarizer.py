"""Estimates a polarizer's lag, swing, phase and loss from how still targets vary over its period.

``self_calibration.py`` gives this module each target's voltage in every sweep. The method is
nonlinear least squares with variable projection: for any trial of the polarizer's terms, each
target's matrix is fitted linearly and removed. So neither a target's alignment nor the clutter
beside it can bias the terms. Backward elimination then resets each term to its described value
unless that makes the fit significantly worse.

The polarizer may step between sweeps or turn during them. If its description does not say, both are
tried. The rest angle is not fitted, because it only turns the basis, which the calibration's
distortion takes up.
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
_ALL_TERMS = tuple(range(len(_NAMES)))

# Where no derivation is given, a constant here is a chosen value.

# Each target has four complex unknowns: three elements, and its creep in phase or level.
_UNKNOWNS_PER_TARGET = 4
# Those and the four real terms use up six sweeps of one target. Two more show the noise.
_MIN_SWEEPS = 8
# The bounds on the terms lie just inside what SinusoidalPolarizer accepts, which is π and 20 dB.
_BOUNDS = np.array([np.inf, 3.14, np.inf, 19.0])
# The fit starts from the best of so many lags, which are 1/64 of a period apart.
_STARTING_LAGS = 33
# This limit on the evaluations in one fit bounds its time if it does not converge.
_MAX_EVALUATIONS = 40
# A term is kept if it lowers chi-square by this much, which is four standard errors.
_SIGNIFICANT_CHI_SQUARE = 16.0
# Turning during a sweep counts as just under one term, so it wins a tie with a loss that mimics it.
_TURNING_PENALTY = 0.9
# An error of -70 dB in a matrix is not worth a term. It is 20 dB under what the fit aims for.
_HARMLESS_ERROR = 10 ** (-70 / 20)
# The model gets a warning if it leaves over -40 dB of an echo, and that is ten times the noise.
_MISFIT_SHARE = 10 ** (-40 / 10)
_MISFIT_OVER_NOISE = 10
# Fitted terms get a warning if they may leave larger errors than this in a matrix.
_POOR_FIT_DB = -38.0
# The samples are single precision, so no relative variance is taken to be less than this.
_MIN_RELATIVE_VARIANCE = 1e-12
# The step of a numerical derivative, and two floors that only prevent division by zero.
_DERIVATIVE_STEP = 1e-6
_MIN_SINGULAR_VALUE = 1e-9
_MIN_CREEP_POWER = 1e-300


class PeriodVoltages(NamedTuple):
    """The echo of one still target over a period of the polarizer."""

    voltages: NDArray[np.complex128]
    """``[sweep]``: the mean over the frames."""
    variance: float
    """The variance of each voltage, from the scatter between frames. NaN for a single frame."""


class _PolarizerFit(NamedTuple):
    """The outcome of one least-squares fit."""

    chi_square: float
    values: Real
    """The terms in the order of ``_NAMES``, but with the lag in radians of the period."""
    turning_s: float | None
    free: Sequence[int]
    """The indices of the terms that were fitted. The others have their described values."""
    jacobian: Real


class _PolarizerFitter:
    """Fits any subset of the polarizer's terms to the targets' voltages."""

    def __init__(
        self, described: SinusoidalPolarizer, period_s: float, targets: Sequence[PeriodVoltages]
    ) -> None:
        self._described = described
        self._period_s = period_s
        self._units = np.array([period_s / (2 * np.pi), 1, 1, 1])
        swing_rad = math.pi / 2 if described.swing_rad is None else described.swing_rad
        terms = [described.lag_s, swing_rad, described.phase_rad, described.loss_db or 0.0]
        self.described_values = np.array(terms) / self._units
        self._voltages = np.array([target.voltages for target in targets])
        self.power = np.square(np.abs(self._voltages)).mean(axis=1)
        """``[target]``: the mean power of the voltages."""
        self.variance = self.power
        """``[target]``: what the residuals are weighted by, until :meth:`reweight` knows better."""
        # A target whose phase or level creeps during the period adds a multiple of this.
        self._creep = self._voltages * np.linspace(-1, 1, self._voltages.shape[1])

    def polarizer(self, values: Real, turning_s: float | None) -> SinusoidalPolarizer:
        """Return the described polarizer with these terms in place of its own."""
        terms = dict(zip(_NAMES, (values * self._units).tolist(), strict=True))
        return dataclasses.replace(self._described, turning_s=turning_s, **terms)

    def _design(self, values: Real, turning_s: float | None) -> NDArray[np.complex128]:
        return self.polarizer(values, turning_s).design_matrix(self._period_s)

    def residuals(self, values: Real, turning_s: float | None) -> NDArray[np.complex128]:
        """Return ``[target, sweep]``: the part of the voltages that no matrix or creep explains."""
        basis = np.linalg.qr(self._design(values, turning_s))[0]
        unexplained = self._voltages - self._voltages @ basis.conj() @ basis.T
        creep = self._creep - self._creep @ basis.conj() @ basis.T
        share = np.vecdot(creep, unexplained) / (np.vecdot(creep, creep).real + _MIN_CREEP_POWER)
        return np.asarray(unexplained - share[:, None] * creep)

    def reweight(self, fit: _PolarizerFit) -> None:
        """Set each target's :attr:`variance` to what ``fit`` leaves of its voltages."""
        power = np.square(np.abs(self.residuals(fit.values, fit.turning_s)))
        targets, sweeps = power.shape
        # The real terms count as half a complex unknown each, shared between the targets.
        freedom = sweeps - _UNKNOWNS_PER_TARGET - len(_NAMES) / 2 / targets
        self.variance = np.maximum(power.sum(axis=1) / freedom, _MIN_RELATIVE_VARIANCE * self.power)

    def solve(self, start: Real, free: Sequence[int], turning_s: float | None) -> _PolarizerFit:
        """Fit the terms ``free`` from their values in ``start``. The rest stay as described."""
        from scipy.optimize import least_squares  # slow to import

        def all_values(free_values: Real) -> Real:
            values: Real = self.described_values.copy()
            values[list(free)] = free_values
            return values

        def weighted_residuals(free_values: Real) -> Real:
            weights = np.sqrt(2 / self.variance)[:, None]  # I and Q each have half of the variance
            weighted = self.residuals(all_values(free_values), turning_s) * weights
            return np.asarray(weighted.view(np.float64).ravel())

        if not free:
            chi_square = float(np.square(weighted_residuals(np.zeros(0))).sum())
            return _PolarizerFit(
                chi_square, self.described_values, turning_s, free, np.zeros((0, 0))
            )
        bounds = _BOUNDS[list(free)]
        first = start[list(free)].clip(-bounds, bounds)
        found = least_squares(
            weighted_residuals, first, bounds=(-bounds, bounds), max_nfev=_MAX_EVALUATIONS
        )
        return _PolarizerFit(
            2 * found.cost, all_values(found.x), turning_s, free, np.asarray(found.jac)
        )

    def matrix_error(self, fit: _PolarizerFit, values: Real, turning_s: float | None) -> float:
        """Return the worst relative error in a matrix made with ``fit``, if ``values`` are true."""
        inverse = np.linalg.pinv(self._design(fit.values, fit.turning_s))
        return float(np.abs(inverse @ self._design(values, turning_s) - np.eye(3)).max())


def fit_polarizer(radar: FmcwDescription, targets: Sequence[PeriodVoltages]) -> InstrumentFit:
    """Return those terms of the polarizer that differ from its description enough to matter."""
    described = radar.polarizer
    if described is None or not targets or described.sweeps_per_period < _MIN_SWEEPS:
        return InstrumentFit()
    fitter = _PolarizerFitter(described, radar.frame_duration_s, targets)
    sweep_s = radar.samples_per_sweep / radar.sample_rate_hz
    fits = _fit_all_terms(fitter, described.turning_s, sweep_s)
    warnings = _misfit_warnings(fitter, targets)
    best = _select_model(fitter, fits, sweep_s)
    if fitter.matrix_error(best, fitter.described_values, described.turning_s) < _HARMLESS_ERROR:
        return InstrumentFit(warnings=warnings)
    fitted = fitter.polarizer(best.values, best.turning_s)
    try:
        dataclasses.replace(radar, polarizer=fitted)
    except RadarInputError:  # the fitted angles do not determine a matrix
        stuck = Diagnostic("polarizer_stuck", "The polarizer hardly turns: check its drive.")
        return InstrumentFit(warnings=(stuck,))
    names = [_NAMES[term] for term in best.free]
    if best.turning_s != described.turning_s:
        names.append("turning_s")
    terms = {name: float(f"{getattr(fitted, name):.7g}") for name in names}
    if (error_db := _expected_error_db(fitter, best)) > _POOR_FIT_DB:
        warnings += (
            Diagnostic(
                "polarizer_poorly_fitted",
                f"The polarizer is not as described, and its fitted terms leave errors of "
                f"{error_db:.0f} dB in a matrix: use stronger targets, or average longer.",
            ),
        )
    note = f"The polarizer's fitted terms leave errors of about {error_db:.0f} dB in a matrix."
    return InstrumentFit({"polarizer": terms}, warnings, (note,))


def _fit_all_terms(
    fitter: _PolarizerFitter, turning_s: float | None, sweep_s: float
) -> list[_PolarizerFit]:
    """Fit every term, and set the fitter's weights from the residuals.

    The result is one fit with the described ``turning_s``. If that is None, it is two: one for a
    polarizer that steps, and then one for a polarizer that turns for the whole of ``sweep_s``.
    """
    # The lag is sought within a quarter period each way. Half a period more gives the mirror image
    # of the swing, which no target can tell from the truth.
    lags_rad = np.linspace(-np.pi / 2, np.pi / 2, _STARTING_LAGS)
    starts = fitter.described_values + np.outer(lags_rad, [1, 0, 0, 0])
    start = min(starts, key=lambda values: np.linalg.norm(fitter.residuals(values, turning_s)))
    first = fitter.solve(start, _ALL_TERMS, turning_s)
    fitter.reweight(first)
    choices = [None, sweep_s] if turning_s is None else [turning_s]
    fits = [fitter.solve(first.values, _ALL_TERMS, choice) for choice in choices]
    fitter.reweight(min(fits, key=lambda fit: fit.chi_square))
    return [fitter.solve(fit.values, _ALL_TERMS, fit.turning_s) for fit in fits]


def _select_model(
    fitter: _PolarizerFitter, fits: Sequence[_PolarizerFit], sweep_s: float
) -> _PolarizerFit:
    """Return the best of the fits of :func:`_fit_all_terms`, with only the terms that it needs."""
    fits = [_eliminate_terms(fitter, fit) for fit in fits]
    if len(fits) == 1:
        return fits[0]
    stepping, turning = fits

    def score(fit: _PolarizerFit, penalty: float) -> float:
        return fit.chi_square + _SIGNIFICANT_CHI_SQUARE * (len(fit.free) + penalty)

    best = turning if score(turning, _TURNING_PENALTY) < score(stepping, 0) else stepping
    both_have_loss = all(_NAMES.index("loss_db") in fit.free for fit in fits)
    if both_have_loss and abs(stepping.chi_square - turning.chi_square) < _SIGNIFICANT_CHI_SQUARE:
        # Dihedrals alone cannot tell the two apart. The effect of turning grows with the square of
        # its time, so this gives half of the effect, which is within -52 dB of either.
        return fitter.solve(best.values, best.free, sweep_s / math.sqrt(2))
    return best


def _eliminate_terms(fitter: _PolarizerFitter, best: _PolarizerFit) -> _PolarizerFit:
    """Reset, one by one, the terms that explain too little or that change a matrix too little."""
    while best.free:
        subsets = ([term for term in best.free if term != dropped] for dropped in best.free)
        fits = (fitter.solve(best.values, subset, best.turning_s) for subset in subsets)
        simpler = min(fits, key=lambda fit: fit.chi_square)
        harmless = fitter.matrix_error(simpler, best.values, best.turning_s) < _HARMLESS_ERROR
        if simpler.chi_square > best.chi_square + _SIGNIFICANT_CHI_SQUARE and not harmless:
            break
        best = simpler
    return best


def _expected_error_db(fitter: _PolarizerFitter, chosen: _PolarizerFit) -> float:
    """Return the RMS error of a matrix: from the terms that were reset, and from noise in all."""
    full = fitter.solve(chosen.values, _ALL_TERMS, chosen.turning_s)
    power = _MIN_RELATIVE_VARIANCE + fitter.matrix_error(chosen, full.values, full.turning_s) ** 2
    # Along each singular vector of the Jacobian, the standard error is 1 over the singular value.
    _, singular_values, axes = np.linalg.svd(full.jacobian, full_matrices=False)
    for singular_value, axis in zip(singular_values, axes, strict=True):
        moved = full.values + _DERIVATIVE_STEP * axis
        slope = fitter.matrix_error(full, moved, full.turning_s) / _DERIVATIVE_STEP
        power += min(slope / max(singular_value, _MIN_SINGULAR_VALUE), 1.0) ** 2
    return 10 * math.log10(power)


def _misfit_warnings(
    fitter: _PolarizerFitter, targets: Sequence[PeriodVoltages]
) -> tuple[Diagnostic, ...]:
    """Warn if even the fit of all the terms leaves much more of an echo than noise explains."""
    share = fitter.variance / fitter.power
    noise = np.array([target.variance for target in targets])
    misfits = (fitter.variance > _MISFIT_OVER_NOISE * noise) & (share > _MISFIT_SHARE)
    if not misfits.any():
        return ()
    worst_db = 10 * np.log10(share[misfits].max())
    return (
        Diagnostic(
            "polarizer_misfit",
            f"The polarizer does not follow its model: {worst_db:.0f} dB of "
            "a target's echo is left over. Check sweeps_per_period, that each frame starts at the "
            "same point of the swing, and that the polarizer swings freely.",
        ),
    )
