"""The terms of a campaign's uncertainty budget, each at 95 %.

The solver says how noise, a wrong size and a wrong roll move each element (its ``Sensitivity``).
The steps say how large those mistakes may be. ``calib.budget`` adds the terms in quadrature.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ....calib import Calibration, Solution
from ....calib.algebra import DB_PER_NEPER
from ....calib.budget import USUAL_CROSSTALK, Term, Uncertainty, budget
from ....calib.methods.refresh import SPLIT_DOUBT, known_leakage
from ....calib.solution import Sensitivity, crosstalk_parameters
from ....dsp.ranges import LAW_EXPONENTS
from ...simulator.shapes import PointShape
from ..model.measured import MeasuredStep, solver_steps
from ..model.steps import (
    ERRORS_PER_TOLERANCE,
    Area,
    range_tolerance_m,
    size_tolerance_db,
    usual_range_tolerance_m,
)
from ..ranging.gated_sweeps import clutter_power
from ..stage3_delays.range_offset import range_misses
from ..stage4_solve.smoothing import ErrorShares
from ..stage4_solve.solving import Solved
from ..stage5_verify.verification import JudgedTest

_CLUTTER_COVERAGE = ERRORS_PER_TOLERANCE / np.sqrt(2)  # for the part that is in phase with the echo
_STAND_CHANGE = 0.05  # assumed, of the background's amplitude between two captures
_ROUGH_RANGE = 3  # usual tolerances, beyond which a stated range says nothing of the offset
_CROSSPOL = np.array(
    [0, 1, 1, 0]
)  # picks hv and vh from the four elements  # marks hv and vh among the elements
_OPEN_CROSSTALK = ("rotation", "transmit_crosstalk")  # ambiguities that leave some unfitted


def estimate_uncertainty(
    solved: Solved,
    steps: Sequence[MeasuredStep],
    tests: Sequence[JudgedTest],
    renewed: Calibration | None,
) -> Uncertainty:
    """Return the budget of a solution from these steps, widened by what the tests found."""
    sensitivity, used = solved.solution.sensitivity, solver_steps(steps)
    assert sensitivity is not None  # every solver gives one
    terms = list(_fit_terms(solved.solution, sensitivity, _shares(solved).noise, renewed))
    if renewed is not None:
        terms += _renewal_terms(solved.solution, renewed, terms)
    if isinstance(used[0].step.target, Area):
        terms.append(Term("surface", "The known surface", size_tolerance_db(used[0].step)))
    else:
        terms += [*_target_terms(sensitivity, steps), _clutter_term(solved, sensitivity)]
    if tests:
        error_db, leakage = np.max([_beyond_target_errors(test) for test in tests], axis=0)
        terms.append(Term("tests", "What the tests found", error_db, leakage))
    return budget(terms)


def _fit_terms(
    solution: Solution, sensitivity: Sensitivity, share: float, renewed: Calibration | None
) -> Iterator[Term]:
    """Yield the terms of the fit itself: its noise, and the cross-talk that it did not find.

    ``share`` is the part of the solver's standard errors that noise leaves at an echo's peak.
    """
    isolation_db = solution.isolation_db[np.isfinite(solution.isolation_db)]
    leakage = 10 ** (float(np.median(isolation_db)) / 20) if isolation_db.size else np.nan
    leakage = np.sqrt(max(leakage**2 - (1 - share**2) * sensitivity.noise_leakage**2, 0))
    if sensitivity.crosstalk_db is not None:
        leakage = np.nan_to_num(leakage)
        rest = np.sqrt(max(USUAL_CROSSTALK**2 - leakage**2, 0))
        yield Term("crosstalk", "Cross-talk, assumed", sensitivity.crosstalk_db, rest)
    noise_db = share * solution.coverage_factor * sensitivity.noise_db
    if renewed is not None:
        # A refresh repeats the earlier isolation, if there is one. An earlier budget states that
        # leakage more exactly, and gets a term of its own.
        own = share * sensitivity.noise_leakage
        leakage = np.nan_to_num(leakage) if renewed.uncertainty is None else own
    yield Term("noise", "Noise and misfit", noise_db, leakage)
    if any(ambiguity.name in _OPEN_CROSSTALK for ambiguity in solution.ambiguities):
        # What was not fitted is taken to be as large as what was. A refresh fits no cross-talk,
        # and takes this term over from the calibration that it renews.
        fitted = np.abs([parameter.value for parameter in crosstalk_parameters(solution)])
        if fitted.size:
            yield Term("crosstalk", "Cross-talk left open", 0, float(np.median(fitted, -1).max()))


def _renewal_terms(solution: Solution, renewed: Calibration, fit: Sequence[Term]) -> list[Term]:
    """Return what a refresh cannot measure, besides the terms of its own ``fit``.

    It keeps the earlier cross-talk with its errors, and whatever error cross-pol had beyond co-pol.
    """
    counted = np.nansum([term.leakage**2 for term in fit])
    leakage = np.sqrt(max(known_leakage(renewed) ** 2 - counted, 0))
    squares = np.nan_to_num(renewed.interval_db()) ** 2
    beyond_db = np.sqrt((squares - squares.diagonal().min()).clip(0)).ravel() * _CROSSPOL
    terms = [Term("renewed", "The earlier calibration", beyond_db, leakage)]
    if (doubt := solution.details.get(SPLIT_DOUBT)) is not None:
        terms.append(Term("split", "Which side has drifted", np.max(doubt.values) * _CROSSPOL))
    return terms


def _target_terms(sensitivity: Sensitivity, steps: Sequence[MeasuredStep]) -> Iterator[Term]:
    """Yield the terms of point targets: their size, roll and range."""
    used = solver_steps(steps)
    sized = [m for m in used if m.step.known_size and isinstance(m.step.target, PointShape)]
    size_db = max((size_tolerance_db(measured.step) for measured in sized), default=0.0)
    size_leakage = size_db / DB_PER_NEPER * sensitivity.size_leakage
    yield Term("size", "Targets' size", size_db * sensitivity.size, size_leakage)
    roll_rad = np.radians(max(measured.step.roll_tolerance_deg for measured in used))
    roll_leakage = roll_rad * sensitivity.roll_leakage
    yield Term("angle", "Targets' angle", roll_rad * sensitivity.roll_db, roll_leakage)
    yield Term("range", "Targets' range", _range_interval_db(sized, steps))


def _range_interval_db(sized: Sequence[MeasuredStep], steps: Sequence[MeasuredStep]) -> float:
    """Return the error in gain that an error in the range offset gives, through the range law."""
    ranges_m = [measured.report.range_m for measured in sized if measured.report.range_m]
    if not ranges_m:
        return 0.0
    nearest_m = min(ranges_m)
    usual_m = usual_range_tolerance_m(nearest_m)
    # With only rough ranges, the offset is taken to be as good as the radar's description.
    errors_m = [
        np.hypot(tolerance_m, miss.miss_m)
        for miss in range_misses(steps)
        if (tolerance_m := range_tolerance_m(miss.step, nearest_m)) <= _ROUGH_RANGE * usual_m
    ]
    exponent = LAW_EXPONENTS[sized[0].origin.range_law]
    return float(DB_PER_NEPER * exponent * np.log1p(min(errors_m, default=usual_m) / nearest_m))


def _clutter_term(solved: Solved, sensitivity: Sensitivity) -> Term:
    """Return the term of the clutter and the stand, from the target that has most of them.

    What lies in the cells around a target lies under it too, and no residual need show it. Targets
    that are much alike magnify it, which the solver's own errors then show.
    """
    share = max(_clutter_share(measured) for measured in solved.smoothed.steps)
    interval_db = DB_PER_NEPER * np.log1p(_CLUTTER_COVERAGE * share)
    solver_db = _shares(solved).clutter * solved.solution.coverage_factor * sensitivity.noise_db
    return Term("clutter", "Clutter and the stand", np.fmax(interval_db, solver_db), share / 2)


def _clutter_share(measured: MeasuredStep) -> float:
    """Return the amplitude of the clutter and the stand under a target, as a share of its own."""
    background_db = measured.report.background_db
    stand = 0.0 if background_db is None else 10 ** (background_db / 10)
    return float(np.sqrt(clutter_power(measured) + _STAND_CHANGE**2 * stand))


def _shares(solved: Solved) -> ErrorShares:
    """Return what is left of the solver's errors at an echo's peak. A misfit stays whole."""
    return solved.smoothed.shares if solved.solution.noise_source == "given" else ErrorShares()


def _beyond_target_errors(test: JudgedTest) -> tuple[float, float]:
    """Return a test's error in dB and its leakage, less the standard errors of its own target."""
    step, outcome = test
    isolation = 0.0
    if outcome.isolation_after_db is not None and outcome.cause != "sign":
        isolation = 10 ** (outcome.isolation_after_db / 20)
    own_db = size_tolerance_db(step) / ERRORS_PER_TOLERANCE
    own_deg = step.roll_tolerance_deg / ERRORS_PER_TOLERANCE
    error_db = max((outcome.mean_error_db or 0) ** 2 - own_db**2, 0) ** 0.5
    roll_deg = max((outcome.roll_deg or 0) ** 2 - own_deg**2, 0) ** 0.5
    return error_db, max(np.radians(roll_deg), isolation / 2)
