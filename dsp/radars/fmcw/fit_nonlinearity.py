"""Estimates the nonlinearity ("bend") of an FM-CW sweep from the echoes of point targets.

With the terms ``b`` of ``sweep_bend``, an echo in cell ``k`` gains the phase ``2πk·Σ bᵢ·shapeᵢ``
along the sweep. ``self_calibration.py`` uses this module in two steps:

1. :func:`focus` is an autofocus. It finds the phase along the sweep that sharpens one echo most.
2. :func:`fit_bend` regresses those phases on ``2πk``, and keeps the terms that are significant.

Two other faults look similar. Dispersion in the radar gives a phase that does not grow with range,
so targets at two ranges tell it from a bend. A reflection beside the target ripples the amplitude
as much as the phase, so a phase that is no larger than the amplitude's ripple is not trusted.

Phases are expanded in shapes that are orthonormal under a Hann window, so each coefficient is an
RMS phase in radians. The index ``n`` runs over the samples of a sweep.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...diagnostics import Diagnostic
from ...errors import RadarInputError
from ...estimators.noise_floor import floor_from_quantile
from ...windows import make_window
from ..self_calibration import InstrumentFit
from .description import FmcwDescription
from .sweep_nonlinearity import bend_shapes, check_bend

Real = NDArray[np.float64]

# Where no derivation is given, a constant here is a chosen value.

# So many terms are fitted. More would follow a rougher sweep, but also more of the clutter.
_TERMS = 5
# The coarse search tries parabolas a radian apart, up to this bend (8 % of the excursion). It makes
# at most so many trials on each side of zero, which bounds its time for a distant target.
_MAX_BEND = 0.08
_MAX_TRIALS = 128
# An echo may come to a focus so many cells from where it was seen, besides what the bend explains.
# During the refinement it may move as far again, plus this share of its range, before it is lost.
_SEARCH_CELLS = 4
_MAX_RANGE_CHANGE = 0.1
# The refinement takes the sine of a phase for the phase, so it limits each change to a small angle.
# It stops when the change is down to the samples' single precision, or after so many rounds.
_MAX_CHANGE_RAD = 0.3
_CONVERGED_RAD = 1e-6
_MAX_ROUNDS = 30
# Noise and clutter are measured between these distances from the echo: clear of the cells that the
# fitted shapes take up, but near enough to hold the same clutter.
_NEAREST_NOISE_CELL = 6
_FARTHEST_NOISE_CELL = 24
# No phase is taken to be known better than 1e-6 rad, which is about single precision.
_MIN_VARIANCE_RAD2 = 1e-12
# An echo is too weak to use if the standard error of its parabola is larger than this.
_MAX_ERROR_RAD = 0.2
# A reflection up to so many cells from the target counts towards the amplitude's fast ripple.
_FAST_RIPPLE_CELLS = 8
# A term must exceed so many standard errors, so that a straight sweep is left as it is.
_SIGNIFICANT_ERRORS = 5.0
# An RMS phase σ lowers a peak's power by exp(-σ²). A term is ignored if it gives less than this in
# the farthest cell, which costs 0.01 dB.
_HARMLESS_RAD = 0.05
# An untrusted term gets a warning if it gives more than this at the targets' range, which costs
# 0.27 dB at five times that range.
_HARMFUL_RAD = 0.05
# A reflection moves the phase no more than the amplitude. A term must exceed that with this margin.
_OVER_RIPPLE = 1.25
# Targets whose ranges differ by this ratio can tell a bend from dispersion.
_MIN_RANGE_RATIO = 1.2

_ONE_RANGE = (
    "The sweep's bend was found at one range, where dispersion in the radar looks the same. "
    "A test target at another range tells them apart."
)
_UNCERTAIN = Diagnostic(
    "sweep_bend_uncertain",
    "The targets' echoes ripple in phase and in amplitude along the sweep, so a reflection beside "
    "them cannot be told from a bent sweep, which would lower distant echoes. Clear the targets' "
    "surroundings, or enter sweep_bend if it is known.",
)


class FocusedEcho(NamedTuple):
    """What the autofocus found in one element of one target."""

    cell: float
    """The cell in which the echo comes to a focus."""
    phase_rad: Real
    """``[term]``: the echo's phase along the sweep, in the orthonormal shapes."""
    error_rad: Real
    """``[term]``: the standard error that noise and clutter give to that phase."""
    ripple: Real
    """The relative change of the amplitude along the sweep: a slope, and then those shapes."""
    fast_ripple: float
    """The RMS of the amplitude's relative changes that are too fast for those shapes."""
    test: bool
    """Whether the target is a test target."""


class _PhaseBasis(NamedTuple):
    """The functions in which a phase is expanded: a constant, a slope, and the bend's shapes."""

    window: Real
    """``[n]``: the Hann window, which sums to one."""
    functions: Real
    """``[n, function]``: the functions, made orthonormal under the window."""
    from_plain: Real
    """The triangular matrix that turns coefficients of the plain functions into those of these."""


class _Focus(NamedTuple):
    """An echo whose phase has been taken out."""

    cell: float
    coefficients: Real
    """``[function]``: the phase that was taken out."""
    flattened: NDArray[np.complex128]
    """``[n]``: the echo without that phase, scaled to a mean of one."""
    remainder: NDArray[np.complex128]
    """``[function]``: the expansion of ``flattened``. Its real part is the amplitude's ripple."""


def _phase_basis(count: int) -> _PhaseBasis:
    time_share = np.arange(count) / count
    window = make_window("hann", count)
    plain = np.column_stack([np.ones(count), time_share, bend_shapes(time_share, _TERMS)])
    factor = np.linalg.cholesky(plain.T @ (window[:, None] * plain)).T
    return _PhaseBasis(window, plain @ np.linalg.inv(factor), np.asarray(factor, np.float64))


def focus(
    beat: NDArray[np.complex128],
    response: NDArray[np.complex128],
    cell: float,
    allowed: NDArray[np.bool_],
    test: bool,
) -> FocusedEcho | None:
    """Return the phase that sharpens an echo most, or None if the echo is lost or too weak.

    The echo is in the beat signal ``beat[n]``, near ``cell`` and where ``allowed[cell]`` is true.
    ``response[n]`` is the target's theoretical amplitude, which is divided out.
    """
    basis = _phase_basis(len(beat))
    coarse = _search_parabolas(beat / response * basis.window, cell, allowed)
    if coarse is None:
        return None
    fine = _refine_focus(beat, response, basis, *coarse)
    if fine is None:
        return None
    residual = fine.flattened - basis.functions @ fine.remainder
    error_rad = _phase_errors(residual, basis)
    if error_rad[0] > _MAX_ERROR_RAD:
        return None
    # By Parseval's theorem this is the power of the amplitude's changes, on both sides of the echo.
    power = np.abs(np.fft.fft(residual.real * np.sqrt(basis.window))[: _FAST_RIPPLE_CELLS + 1]) ** 2
    fast_ripple = float(np.sqrt(2 * power.sum() / len(beat)))
    return FocusedEcho(
        fine.cell, fine.coefficients[2:], error_rad, fine.remainder.real[1:], fast_ripple, test
    )


def _search_parabolas(
    windowed: NDArray[np.complex128], cell: float, allowed: NDArray[np.bool_]
) -> tuple[float, float] | None:
    """Return the cell of the highest peak, and the height in radians of its parabola."""
    count = len(windowed)
    cells = np.flatnonzero(allowed)
    parabola = bend_shapes(np.arange(count) / count, 1)[:, 0]
    trials = min(int(2 * np.pi * cell * _MAX_BEND) + 1, _MAX_TRIALS)
    best = (0.0, 0.0, 0.0)  # the peak's level, its cell and the phase
    for trial_rad in range(-trials, trials + 1):
        # The FFT is padded to give half cells.
        level = np.abs(np.fft.ifft(windowed * np.exp(-1j * trial_rad * parabola), 2 * count))
        # The parabola's slope is at most 4·trial_rad, which moves the echo by that over 2π cells.
        reachable = cells[np.abs(cells - cell) <= _SEARCH_CELLS + 2 * abs(trial_rad) / np.pi]
        if len(reachable):
            half_cells = np.concatenate([2 * reachable, 2 * reachable + 1])
            peak = half_cells[level[half_cells].argmax()]
            best = max(best, (level[peak], peak / 2, trial_rad))
    peak_level, peak_cell, parabola_rad = best
    return (peak_cell, parabola_rad) if peak_level > 0 else None


def _refine_focus(
    beat: NDArray[np.complex128],
    response: NDArray[np.complex128],
    basis: _PhaseBasis,
    first_cell: float,
    parabola_rad: float,
) -> _Focus | None:
    """Refine the phase in all its terms, or return None if the echo wanders from ``first_cell``."""
    time_share = np.arange(len(beat)) / len(beat)
    slope, parabola = basis.from_plain[:, 1], basis.from_plain[:, 2]
    coefficients = slope * -2 * np.pi * first_cell + parabola * parabola_rad
    swept_response = response
    for _ in range(_MAX_ROUNDS):
        flattened = beat / swept_response * np.exp(-1j * (basis.functions @ coefficients))
        flattened /= flattened @ basis.window
        remainder = (flattened * basis.window) @ basis.functions
        # Near a focus the signal is 1 + j·phase, so its imaginary part is the phase that is left.
        coefficients[1:] += remainder.imag[1:].clip(-_MAX_CHANGE_RAD, _MAX_CHANGE_RAD)
        plain = np.linalg.solve(basis.from_plain, coefficients)
        cell = -plain[1] / (2 * np.pi)
        if not abs(cell - first_cell) < _SEARCH_CELLS + _MAX_RANGE_CHANGE * first_cell:
            return None
        if np.abs(remainder.imag[1:]).max() < _CONVERGED_RAD:
            break
        # The bend also changes the frequency at which each sample sees the target's response.
        covered = time_share - bend_shapes(time_share, _TERMS) @ plain[2:] / (2 * np.pi * cell)
        swept_response = np.interp(covered, time_share, response)
    return _Focus(float(cell), coefficients, flattened, remainder)


def _phase_errors(residual: NDArray[np.complex128], basis: _PhaseBasis) -> Real:
    """Return the standard error of each term of the phase, from what the fit left of the echo.

    The sums that gave the terms are taken again in nearby cells, which hold only noise and clutter.
    """
    count = len(residual)
    sums = np.fft.fft((residual * basis.window)[:, None] * basis.functions[:, 2:], axis=0)
    offsets = np.arange(min(_NEAREST_NOISE_CELL, count // 4), min(_FARTHEST_NOISE_CELL, count // 2))
    power = floor_from_quantile(np.abs(sums[np.concatenate([offsets, -offsets])]) ** 2, axis=0)
    # Half of the noise power goes into the phase. No term is trusted more than their mean allows.
    return np.asarray(np.sqrt(np.maximum(power, power.mean()) / 2 + _MIN_VARIANCE_RAD2))


class _BendRegression:
    """The phases of all the echoes, less what the radar's ``described`` bend terms explain.

    Test targets only help to tell dispersion from a bend. They set a term's value only if
    dispersion is found.
    """

    def __init__(self, echoes: Sequence[FocusedEcho], described: Real) -> None:
        self.rad_per_bend = 2 * np.pi * np.array([echo.cell for echo in echoes])
        """``[echo]``: the phase that a bend of one would give."""
        self.not_test = np.array([not echo.test for echo in echoes])
        self.has_two_ranges = bool(
            self.rad_per_bend.max() > _MIN_RANGE_RATIO * self.rad_per_bend.min()
        )
        self.ripple = self._amplitude_ripple(echoes)
        """The RMS ripple of the amplitude that reflections may have caused."""
        measured = np.array([echo.phase_rad for echo in echoes])
        self._phase_rad = measured - np.outer(self.rad_per_bend, described)
        self._error_rad = np.array([echo.error_rad for echo in echoes])

    def _amplitude_ripple(self, echoes: Sequence[FocusedEcho]) -> float:
        ripples = np.array([echo.ripple for echo in echoes])
        slow = np.median(np.linalg.norm(ripples[self.not_test], axis=1))
        if self.has_two_ranges:
            # Ripple that is the same at both ranges is the radar's own response, not a reflection.
            far = self.rad_per_bend > np.sqrt(self.rad_per_bend.min() * self.rad_per_bend.max())
            slow = min(slow, np.linalg.norm(ripples[far].mean(0) - ripples[~far].mean(0)))
        return float(np.hypot(slow, np.median([echo.fast_ripple for echo in echoes])))

    def fit_term(self, term: int) -> tuple[float, float]:
        """Return one term of the bend and its standard error: the slope of phase against range.

        The line goes through zero, unless its intercept, which is dispersion, is significant.
        """
        scale, used = self.rad_per_bend, self.not_test
        phase, error = self._phase_rad[:, term], self._error_rad[:, term]
        if self.has_two_ranges:
            design = np.column_stack([scale, np.ones(len(scale))])
            (slope, intercept), (slope_error, intercept_error) = _regress(design, phase, error)
            # An error at one range is magnified this much in the line's value at zero range.
            leverage = float(scale.max() / np.ptp(scale))
            from_ripple = _OVER_RIPPLE * self.ripple * leverage
            if abs(intercept) > max(_SIGNIFICANT_ERRORS * intercept_error, from_ripple):
                return slope, slope_error
        (slope,), (slope_error,) = _regress(scale[used, None], phase[used], error[used])
        return slope, slope_error


def fit_bend(radar: FmcwDescription, echoes: Sequence[FocusedEcho]) -> InstrumentFit:
    """Return a new ``sweep_bend``, if the echoes show a significant change that matters."""
    if all(echo.test for echo in echoes):
        return InstrumentFit()
    from_plain = _phase_basis(radar.samples_per_sweep).from_plain[2:, 2:]
    described = np.zeros(max(_TERMS, len(radar.bend_terms)))
    described[: len(radar.bend_terms)] = radar.bend_terms
    regression = _BendRegression(echoes, from_plain @ described[:_TERMS])
    change, warnings = _trusted_change(radar, regression)
    # The last terms are the least certain, and the window hides what they do to the sweep's ends.
    # So if the bend comes out too strong to be valid, it is tried again with fewer terms.
    for kept in range(len(np.trim_zeros(change, "b")), 0, -1):
        total = described.copy()
        total[:kept] += np.linalg.solve(from_plain[:kept, :kept], change[:kept])
        bend = [float(f"{term:.6g}") for term in np.trim_zeros(total, "b")]
        with contextlib.suppress(RadarInputError):
            if check_bend(bend) != (radar.bend_terms or None):
                notes = () if regression.has_two_ranges else (_ONE_RANGE,)
                return InstrumentFit({"sweep_bend": bend}, warnings, notes)
    return InstrumentFit(warnings=warnings)


def _trusted_change(
    radar: FmcwDescription, regression: _BendRegression
) -> tuple[Real, tuple[Diagnostic, ...]]:
    """Return the change in each orthonormal term, which is zero unless it can be trusted.

    A warning comes with it if a harmful term had to be left out because it may be a reflection.
    """
    rad_in_farthest_cell = 2 * np.pi * radar.samples_per_sweep / (1 if radar.full_beat_band else 2)
    rad_at_targets = regression.rad_per_bend[regression.not_test].mean()
    change = np.zeros(_TERMS)
    warnings: tuple[Diagnostic, ...] = ()
    for term in range(_TERMS):
        value, error = regression.fit_term(term)
        if abs(value) > max(_SIGNIFICANT_ERRORS * error, _HARMLESS_RAD / rad_in_farthest_cell):
            phase_rad = abs(value) * rad_at_targets
            if phase_rad > _OVER_RIPPLE * regression.ripple:
                change[term] = value
            elif phase_rad > _HARMFUL_RAD:
                warnings = (_UNCERTAIN,)
    return change, warnings


def _regress(design: Real, values: Real, errors: Real) -> tuple[Real, Real]:
    """Return the coefficients of a weighted least-squares fit, and their standard errors.

    The standard errors are widened if the values scatter more than their ``errors`` say.
    """
    weighted = design / errors[:, None]
    solver = np.linalg.pinv(weighted)
    coefficients = solver @ (values / errors)
    freedom = max(len(values) - design.shape[1], 1)
    reduced_chi_square = np.square(values / errors - weighted @ coefficients).sum() / freedom
    return coefficients, np.linalg.norm(solver, axis=1) * np.sqrt(max(reduced_chi_square, 1))
