"""A calibration's notes: what its campaign did not check, and what its uncertainty assumes.

A note casts no doubt on the calibration, so it does not travel with results as a warning does.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from ....calib import Solution
from ....calib.algebra import DB_PER_NEPER
from ....calib.budget import USUAL_CROSSTALK
from ...simulator.shapes import PointShape
from ..model.measured import GatedEcho, MeasuredStep, solver_steps
from ..stage3_delays.range_offset import are_different_stands, range_misses
from ..stage5_verify.theory_match import Aspect
from ..stage5_verify.verification import JudgedTest

_ASPECT_WORDS: dict[Aspect, str] = {
    "level": "the absolute level",
    "balance": "vv against hh",
    "cross_pol": "the gain of cross-pol",
    "sign": "the sign of cross-pol",
    "zero": "the zero of the angle",
    "isolation": "the isolation",
    "band": "the edges of the band",
}


def campaign_notes(
    solution: Solution, steps: Sequence[MeasuredStep], tests: Sequence[JudgedTest]
) -> Iterator[str]:
    """Yield the notes on a solution from these steps."""
    used = solver_steps(steps)
    points = [measured for measured in used if isinstance(measured.step.target, PointShape)]
    if any(measured.spectra is not None for measured in points) and not range_misses(used):
        yield "No target's range_m is stated, so the radar's range offset was not checked."
    if tests:
        yield from _unchecked_aspects(solution, used[0], tests)
        yield from _unchecked_range(points, tests)
    else:
        yield (
            "Not verified: no test has checked it. Measure one more known target as a step with "
            "test = true, at another range and height."
        )
    yield from _assumed_crosstalk(solution, used[0])
    yield from _harmless_findings(steps)


def _unchecked_aspects(
    solution: Solution, first: MeasuredStep, tests: Sequence[JudgedTest]
) -> Iterator[str]:
    hh, hv, vh, vv = elements = _measured_elements(first)
    co_and_cross = (hh | vv) & (hv | vh)
    checkable: dict[Aspect, object] = {
        "level": solution.units != "relative",
        "balance": hh & vv,
        "cross_pol": hv | vh,
        "sign": co_and_cross,
        "zero": elements.all(),
        "isolation": co_and_cross,
        "band": first.spectra is None or len(first.frequency_hz) > 1,
    }
    checked = {aspect for test in tests for aspect in test.verification.checked}
    missed = [_ASPECT_WORDS[each] for each, can in checkable.items() if can and each not in checked]
    if missed:
        listed = " or ".join(filter(None, (", ".join(missed[:-1]), missed[-1])))
        yield f"The tests did not check {listed}."


def _unchecked_range(points: Sequence[MeasuredStep], tests: Sequence[JudgedTest]) -> Iterator[str]:
    stand_m = next(filter(None, (measured.report.range_m for measured in points)), None)
    tested_m = filter(None, (test.verification.range_m for test in tests))
    moved = stand_m is not None and any(are_different_stands(stand_m, each) for each in tested_m)
    if points and not moved:
        yield (
            "The tests did not check another range, so ground bounce at the stand and a range "
            "offset would pass unseen. Move a test target to another range and height."
        )


def _assumed_crosstalk(solution: Solution, first: MeasuredStep) -> Iterator[str]:
    if solution.sensitivity is None or solution.sensitivity.crosstalk_db is None:
        return
    hh, hv, vh, vv = _measured_elements(first)
    remedy = (
        "A sphere and dihedrals at 0°, 22.5° and 45°, with the full model, would measure it."
        if (hh or vv) and (hv or vh)
        else "Measuring it takes a co-pol and a cross-pol element. This radar sees only one kind, "
        "so a target's cross-pol is taken to be 10 dB under its co-pol."
    )
    yield (
        "The antennas' cross-talk was not measured in full, so the uncertainty assumes "
        f"{DB_PER_NEPER * np.log(USUAL_CROSSTALK):.0f} dB. {remedy}"
    )


def _harmless_findings(steps: Sequence[MeasuredStep]) -> Iterator[str]:
    """Yield what was found in the frames of good steps, such as a few that RFI had hit."""
    for measured in steps:
        for finding in measured.origin.findings:
            if finding.verdict == measured.report.verdict == "good":
                yield f"Step {measured.step.name}: {finding.sentence}"


def _measured_elements(measured: MeasuredStep) -> NDArray[np.bool_]:
    """Return which of hh, hv, vh and vv a step holds. Fields and a solved surface hold all."""
    if not isinstance(measured.echo, GatedEcho) or measured.origin.states is not None:
        return np.ones(4, bool)
    return np.asarray(np.isfinite(measured.echo.matrices).reshape(-1, 4).any(axis=0))
