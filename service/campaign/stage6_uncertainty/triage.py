"""Sorting what a campaign found into warnings and notes.

A finding is a warning if it names a cause whose effect the uncertainty budget does not hold, such
as a clipped echo. Noise, clutter and misfit are in the budget, so they are notes unless the
calibration's interval passes the user's tolerance, or a test fails.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import astuple
from typing import NamedTuple

import numpy as np

from ....calib import Solution
from ....calib.budget import ELEMENTS, BudgetRow, Uncertainty
from ....dsp.diagnostics import Diagnostic
from ...core.diagnostics import with_codes
from ..model.measured import Floats, MeasuredStep
from ..model.step_warnings import verdict_warnings
from ..stage5_verify.verification import Tolerance, Verifications

_USUAL_INTERVAL_DB = 1.0  # the default tolerance: the accuracy that most of the papers reached
# No care in the field narrows these terms, so the default tolerance is added to them.
_INHERENT_TERMS = ("surface", "crosstalk")
# A stretch of the band is poor if its interval is twice the tolerance, since one frequency has more
# error than a peak. It has to be longer than the two ends, which a gate always leaves noisy.
_POOR_FACTOR, _POOR_SHARE_OF_BAND = 2, 0.15

_HARMLESS = {"frames_left_out"}
_IN_BUDGET = {
    "target_too_faint",
    "target_in_clutter",
    "too_few_looks",
    "residuals_above_noise",
}
_SYMPTOMS = {"calibration_poorly_determined"}  # in the budget too, but no cause of a failed test
# What a test target shows of these holds for the other targets too, even if the test passes.
_SHARED_BY_TESTS = {"target_misplaced"}

_REMEDIES = {
    "noise": "Use stronger targets, or average more frames. If the residuals are above the noise, "
    "check the targets' rolls, sizes and surroundings.",
    "clutter": "Measure the background, raise the targets clear of the ground on a stand that "
    "echoes little, or use larger targets.",
    "size": "Set the scale with a target whose size is known better, such as a sphere, and state "
    "its size_tolerance_db.",
    "angle": "Level the targets more exactly, and state their roll_tolerance_deg.",
    "range": "Measure the targets' ranges more exactly, or stand them farther away.",
    "tests": "Remove the cause of the test target's error, and measure again.",
    "surface": "Use a surface that is known better, and state its size_tolerance_db.",
    "crosstalk": "Measure all four elements and use the general method, which takes it out.",
    "renewed": "Calibrate fully, since a refresh keeps the errors of the earlier cross-talk.",
    "split": "Add a depolarizer to the refresh, or calibrate fully.",
}


class Triage(NamedTuple):
    """A campaign's findings about its steps and its fit."""

    warnings: tuple[Diagnostic, ...]
    notes: tuple[str, ...]


def triage(
    solution: Solution,
    steps: Sequence[MeasuredStep],
    tests: Verifications,
    uncertainty: Uncertainty,
    tolerance: Tolerance,
) -> Triage:
    """Return the steps' and the solver's findings, and a warning if the interval is too wide."""
    limits_db = _limits_db(uncertainty, tolerance)
    too_wide = list(_interval_warnings(uncertainty, limits_db, bool(tests.failed)))
    quiet = set(_HARMLESS)
    if not (too_wide or _is_poor_in_part(solution, float(limits_db.min()))):
        quiet |= _SYMPTOMS if tests.failed else _SYMPTOMS | _IN_BUDGET
    passed = {test.step.name for test in tests.judged if test.verification.passed}
    warnings, notes = list[Diagnostic](), list[Diagnostic]()
    for finding in verdict_warnings([m for m in steps if m.step.name in passed]):
        (warnings if finding.code in _SHARED_BY_TESTS else notes).append(finding)
    for finding in (
        *verdict_warnings([m for m in steps if m.step.name not in passed]),
        *with_codes(solution.warnings, solution.warning_codes),
    ):
        (notes if finding.code in quiet else warnings).append(finding)
    return Triage((*warnings, *too_wide), tuple(map(str, notes)))


def _by_element(row: BudgetRow | Uncertainty) -> Floats:
    """Return ``[element]``: the intervals in dB, with zero where they are unknown."""
    return np.array([db or 0.0 for db in astuple(row.interval_db)])


def _limits_db(uncertainty: Uncertainty, tolerance: Tolerance) -> Floats:
    """Return ``[element]``: the widest interval that draws no warning."""
    if tolerance.interval_db is not None:
        return np.full(4, tolerance.interval_db)
    inherent = [_by_element(term) for term in uncertainty.terms if term.name in _INHERENT_TERMS]
    return np.asarray(np.linalg.norm([np.full(4, _USUAL_INTERVAL_DB), *inherent], axis=0))


def _interval_warnings(
    uncertainty: Uncertainty, limits_db: Floats, test_failed: bool
) -> Iterator[Diagnostic]:
    """Yield a warning that names the largest term, if any element's interval passes its limit."""
    intervals_db = _by_element(uncertainty)
    worst = int((intervals_db / limits_db).argmax())
    if intervals_db[worst] <= limits_db[worst]:
        return
    largest = max(uncertainty.terms, key=lambda term: _by_element(term)[worst])
    if not (test_failed and largest.name == "tests"):  # a failed test has a warning of its own
        yield Diagnostic(
            "interval_over_tolerance",
            f"The calibration is uncertain by ±{intervals_db[worst]:.2f} dB in {ELEMENTS[worst]}, "
            f"which passes the tolerance of {limits_db[worst]:.2f} dB. Its largest term is "
            f'"{largest.label}", at ±{_by_element(largest)[worst]:.2f} dB. '
            + _REMEDIES[largest.name],
        )


def _is_poor_in_part(solution: Solution, limit_db: float) -> bool:
    """Return whether a gain's interval is far over the limit in a stretch of the band.

    The budget is for the band as a whole, and would hide a stretch in which the radar is deaf.
    """
    gains = [
        each for name, each in solution.parameters.items() if name.endswith(("gain", "imbalance"))
    ]
    errors_db = np.nan_to_num([np.ravel(each.db_error) for each in gains])
    poor = (solution.coverage_factor * errors_db > _POOR_FACTOR * limit_db).any(axis=0)
    return bool(poor.mean() > _POOR_SHARE_OF_BAND)
