"""A calibration's final report: the solver's, with the campaign's warnings, notes and budget.

Every warning of a campaign is gathered here. Causes come before their symptoms, so the readers'
warnings are first and the failed tests are near the end.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from ....calib import Calibration, Solution
from ....calib.report import Report, VerificationRecord
from ....calib.solution import build_report
from ....dsp.diagnostics import Diagnostic
from ...core.diagnostics import codes_of, with_codes
from ..model.measured import solver_steps
from ..model.step_warnings import reader_warnings, stand_warnings
from ..stage3_delays.alignment import Alignment
from ..stage4_solve.reflector import reflector_warnings
from ..stage4_solve.solving import Solved
from ..stage5_verify.verification import OPEN_SIGN, JudgedTest, Tolerance, Verifications
from .notes import campaign_notes
from .triage import Triage, triage
from .uncertainty import estimate_uncertainty

_MISFIT_DB = -30  # a residual of 3 % in amplitude, above which a moved stand is worth suggesting
_INHERITED = "Of the calibration that this one renews: "
_OF_THE_REFLECTOR = ("reference_faint", "reference_dropped")  # a refresh keeps no old reflector


def final_report(
    solved: Solved,
    aligned: Alignment,
    tests: Verifications,
    sign_test: JudgedTest | None,
    renewed: Calibration | None,
    tolerance: Tolerance,
) -> Report:
    """Return the report that the calibration keeps.

    ``sign_test`` is the test that settled the sign of cross-pol, if one did. ``renewed`` is the
    calibration that the solution started from, whose warnings still hold.
    """
    solution = solved.solution
    uncertainty = estimate_uncertainty(solved, aligned.steps, tests.judged, renewed)
    found = triage(solution, aligned.steps, tests, uncertainty, tolerance)
    warnings = (
        *_warnings(solution, aligned, tests, found),
        *reflector_warnings(aligned, renewed),
        *_inherited_warnings(renewed),
    )
    notes = (*campaign_notes(solution, aligned.steps, tests.judged), *aligned.notes)
    notes += (*found.notes, *solved.smoothed.notes)
    ambiguities = solution.ambiguities
    if sign_test is not None:
        ambiguities = tuple(each for each in ambiguities if each.name != OPEN_SIGN)
        settled = f"The sign of cross-pol was open, so test {sign_test.step.name} settled it"
        notes += (f"{settled} and did not check it.",)
    return replace(
        build_report(solution),
        ambiguities=ambiguities,
        warnings=warnings,
        warning_codes=tuple(codes_of(warnings)),
        notes=notes,
        tests=tuple(map(_record, tests.judged)),
        uncertainty=uncertainty,
    )


def _warnings(
    solution: Solution, aligned: Alignment, tests: Verifications, found: Triage
) -> Iterator[Diagnostic]:
    yield from reader_warnings(aligned.steps)
    yield from aligned.warnings
    for measured, reason in tests.unjudged:
        if measured.report.verdict != "bad":  # a bad step has a warning of its own
            sentence = f"Test {measured.step.name} could not be judged: {reason}."
            yield Diagnostic("test_not_judged", sentence)
    if solution.warnings or tests.failed:
        yield from aligned.delay_warnings
    if _stand_may_have_moved(solution, tests):
        yield from stand_warnings(solver_steps(aligned.steps))
    yield from found.warnings
    for step, verification in tests.failed:
        sentence = f"Verification FAILED in step {step.name}. {verification.detail}"
        yield Diagnostic("verification_failed", sentence)


def _stand_may_have_moved(solution: Solution, tests: Verifications) -> bool:
    """Return whether there is a misfit or a failed test that a stand's echo could explain."""
    misfit = any(residual.outlier or residual.db > _MISFIT_DB for residual in solution.residuals)
    causes = {test.verification.cause for test in tests.failed}
    return bool((misfit and solution.warnings) or causes - {"sign", "crosstalk"})


def _inherited_warnings(renewed: Calibration | None) -> Iterator[Diagnostic]:
    if renewed is not None:
        for warning in with_codes(renewed.warnings, renewed.warning_codes):
            if warning.code not in _OF_THE_REFLECTOR:
                yield warning.reworded(_INHERITED + warning.removeprefix(_INHERITED))


def _record(test: JudgedTest) -> VerificationRecord:
    step, verification = test
    entry = {"name": step.name, "target": step.target.kind, **verification.model_dump(mode="json")}
    return VerificationRecord(step.name, verification.passed, verification.detail, entry)
