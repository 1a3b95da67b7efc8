"""How far a campaign's calibration can be trusted: its warnings, its notes and its budget."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from ....calib import Solution
from ....calib.algebra import DB_PER_NEPER
from ....calib.budget import ELEMENTS, USUAL_CROSSTALK, Term, budget
from ....dsp.ranges import LAW_EXPONENTS
from ...core.diagnostics import with_codes
from ...simulator.shapes import PointShape
from ..model.measurement import Measurement
from ..model.steps import Area, Step, size_tolerance_db
from ..stage3_delays.range_offset import apart, misses_m, usual_tolerance_m
from ..stage5_verify.verification import Aspect, Verification

Tests = Sequence[tuple[Step, Verification]]

_CLUTTER_COVERAGE = 1.96 / np.sqrt(2)  # for the part of it that is in phase with the echo
_STAND_CHANGE = 0.05  # of the background's amplitude, between two captures
_BAND_AVERAGE = 0.5  # of the noise at one frequency: the usual gate leaves over four looks
_STRONG_STAND_DB = -25
_UNSEEN_LEAKS = ("rotation", "transmit_crosstalk")
_UNCHECKED: dict[Aspect, str] = {
    "level": "the absolute level",
    "balance": "vv against hh",
    "cross_pol": "the gain of cross-pol",
    "sign": "the sign of cross-pol",
    "zero": "the zero of the angle",
    "isolation": "the isolation",
    "band": "the edges of the band",
}


def assess(
    solution: Solution, measurements: Sequence[Measurement], tests: Tests, causes: Sequence[str]
) -> dict[str, Any]:
    """What a campaign adds to its solution's report. ``causes`` of doubt were found earlier."""
    used = [m for m in measurements if not m.step.test and m.step.target.kind != "background"]
    # Causes come first, and then their symptoms.
    doubts = [*causes, *weak_steps(measurements)]
    misfit = any(r.outlier or r.db > -30 for r in solution.residuals) and solution.warnings
    if misfit or any(check.cause not in (None, "sign", "crosstalk") for _, check in tests):
        doubts += strong_stand(used)
    failed = [(step, check) for step, check in tests if not check.passed]
    doubts += [f"Verification FAILED in step {step.name}. {check.detail}" for step, check in failed]
    doubts += with_codes(solution.warnings, solution.warning_codes)
    counts = [
        f"Step {m.step.name}: {text}"
        for m in measurements
        for verdict, text in m.findings
        if verdict == m.report.verdict == "good"
    ]
    return {
        "warnings": doubts,
        "notes": [*_unchecked(solution, used, tests), *_assumed(solution, used), *counts],
        "tests": [
            {"name": step.name, "target": step.target.kind, **check.model_dump(mode="json")}
            for step, check in tests
        ],
        "uncertainty": asdict(budget(list(_terms(solution, used, measurements, tests)))),
    }


def weak_steps(measurements: Sequence[Measurement]) -> list[str]:
    """Steps with one and the same fault share a sentence."""
    named: dict[str, list[str]] = {}
    for m in measurements:
        if m.report.verdict != "good":
            named.setdefault(m.report.detail, []).append(m.step.name)
    return [
        f"Step{'s' * (len(names) > 1)} {', '.join(names[:8])}{', …' * (len(names) > 8)}: {text}"
        for text, names in named.items()
    ]


def strong_stand(used: Sequence[Measurement]) -> list[str]:
    levels = [(m.report.background_db, m.step.name) for m in used if m.report.background_db]
    if not levels or (worst := max(levels))[0] < _STRONG_STAND_DB:
        return []
    return [
        f"In step {worst[1]} the stand's own echo is at {worst[0]:+.0f} dB beside the target's. If "
        "the stand moved at all when a target was put on it, the background no longer cancels it: "
        "use a stand that echoes less, such as foam, or larger targets."
    ]


def _unchecked(solution: Solution, used: Sequence[Measurement], tests: Tests) -> Iterator[str]:
    points = [m for m in used if isinstance(m.step.target, PointShape)]
    if any(m.spectra is not None for m in points) and not misses_m(used):
        yield "No target's range_m is stated, so the radar's range offset was not checked."
    if not tests:
        yield (
            "Not verified: no test has checked it. Measure one more known target as a step with "
            "test = true, at another range and height."
        )
        return
    measured = np.isfinite(used[0].values).reshape(-1, *used[0].values.shape[-2:]).any(axis=0)
    if used[0].states is not None or measured.shape != (2, 2):
        measured = np.ones((2, 2), bool)
    (hh, hv), (vh, vv) = measured
    mixed = (hh or vv) and (hv or vh)
    possible: dict[Aspect, Any] = {
        "level": solution.units != "relative",
        "balance": hh and vv,
        "cross_pol": hv or vh,
        "sign": mixed,
        "zero": measured.all(),
        "isolation": mixed,
        "band": used[0].spectra is None or len(used[0].frequency_hz) > 1,
    }
    checked = {aspect for _, check in tests for aspect in check.checked}
    missed = [
        _UNCHECKED[aspect] for aspect, yes in possible.items() if yes and aspect not in checked
    ]
    if missed:
        listed = " or ".join(filter(None, (", ".join(missed[:-1]), missed[-1])))
        yield f"The tests did not check {listed}."
    own_m = [m.report.range_m for m in points if m.report.range_m]
    tested_m = [check.range_m for _, check in tests if check.range_m]
    if points and not any(apart(here, there) for here in own_m[:1] for there in tested_m):
        yield (
            "The tests did not check another range, so ground bounce at the stand and a range "
            "offset would pass unseen. Move a test target to another range and height."
        )


def _assumed(solution: Solution, used: Sequence[Measurement]) -> Iterator[str]:
    if solution.sensitivity is None or solution.sensitivity.crosstalk_db is None:
        return
    hh, hv, vh, vv = np.isfinite(used[0].values).reshape(-1, 4)[0]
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


def _terms(
    solution: Solution, used: Sequence[Measurement], every: Sequence[Measurement], tests: Tests
) -> Iterator[Term]:
    sensitivity = solution.sensitivity
    assert sensitivity is not None  # every solver gives one
    isolation_db = solution.isolation_db[np.isfinite(solution.isolation_db)]
    leakage = 10 ** (float(np.median(isolation_db)) / 20) if isolation_db.size else np.nan
    # An echo's peak averages the band's noise, but not a misfit.
    first, share = used[0], 1.0
    if solution.noise_source == "given" and first.spectra is not None and first.step.gate_m is None:
        share = _BAND_AVERAGE if len(first.frequency_hz) >= 16 else 1.0
    leakage = np.sqrt(max(leakage**2 - (1 - share**2) * sensitivity.noise_leakage**2, 0))
    noise_db = share * solution.coverage_factor * sensitivity.noise_db
    if sensitivity.crosstalk_db is not None:
        leakage = np.nan_to_num(leakage)
        rest = np.sqrt(max(USUAL_CROSSTALK**2 - leakage**2, 0))
        yield Term("crosstalk", "Cross-talk, assumed", sensitivity.crosstalk_db, rest)
    yield Term("noise", "Noise and misfit", noise_db, leakage)
    if any(each.name in _UNSEEN_LEAKS for each in solution.ambiguities):
        # What was not fitted is taken to be as large as what was.
        leaks = [p.value for name, p in solution.parameters.items() if name[-2:] in ELEMENTS]
        yield Term(
            "crosstalk", "Cross-talk left open", 0, float(np.median(np.abs(leaks), -1).max())
        )

    sized = [m for m in used if m.step.known_size and isinstance(m.step.target, PointShape | Area)]
    tolerance_db = max((size_tolerance_db(m.step) for m in sized), default=0.0)
    if any(isinstance(m.step.target, Area) for m in used):
        yield Term("surface", "The known surface", size_tolerance_db(used[0].step))
    else:
        yield Term(
            "size",
            "Targets' size",
            tolerance_db * sensitivity.size,
            tolerance_db / DB_PER_NEPER * sensitivity.size_leakage,
        )
        roll_rad = np.radians(max(m.step.roll_tolerance_deg for m in used))
        rolling = roll_rad * sensitivity.roll_db, roll_rad * sensitivity.roll_leakage
        yield Term("angle", "Targets' angle", *rolling)
        yield _range(sized, every)
        yield _clutter(used)
    if tests:
        error_db, spill = np.max([_beyond_its_own(*test) for test in tests], axis=0)
        yield Term("tests", "What the tests found", error_db, spill)


def _range(sized: Sequence[Measurement], every: Sequence[Measurement]) -> Term:
    """An error in the range offset goes into the gain, through the range law."""
    ranges_m = [m.report.range_m for m in sized if m.report.range_m]
    if not ranges_m:
        return Term("range", "Targets' range")
    usual_m = usual_tolerance_m(min(ranges_m))
    # A rough range says nothing of the offset, which is then as good as its description.
    errors_m = [
        np.hypot(tolerance_m, miss_m)
        for step, miss_m in misses_m(every)
        if (tolerance_m := step.range_tolerance_m or usual_m) <= 3 * usual_m
    ]
    exponent = LAW_EXPONENTS[sized[0].range_law]
    share = min(errors_m, default=usual_m) / min(ranges_m)
    return Term("range", "Targets' range", DB_PER_NEPER * exponent * np.log1p(share))


def _clutter(used: Sequence[Measurement]) -> Term:
    """What lies in the cells around a target lies under it too, and no residual need show it."""
    shares = [0.0]
    for report in (m.report for m in used):
        clutter = 10 ** (-(report.scr_db or np.inf) / 10) - 2 * 10 ** (
            -(report.snr_db or np.inf) / 10
        )
        stand = _STAND_CHANGE**2 * 10 ** ((report.background_db or -np.inf) / 10)
        shares.append(np.sqrt(max(clutter, 0) + stand))
    interval_db = DB_PER_NEPER * np.log1p(_CLUTTER_COVERAGE * max(shares))
    return Term("clutter", "Clutter and the stand", interval_db, float(max(shares)) / 2)


def _beyond_its_own(step: Step, check: Verification) -> tuple[float, float]:
    """A test's error and leakage, less the standard errors of its own target."""
    isolation = 0.0 if check.isolation_after_db is None else 10 ** (check.isolation_after_db / 20)
    own_db, own_deg = size_tolerance_db(step) / 1.96, step.roll_tolerance_deg / 1.96
    error_db = max((check.mean_error_db or 0) ** 2 - own_db**2, 0) ** 0.5
    roll_deg = max((check.roll_deg or 0) ** 2 - own_deg**2, 0) ** 0.5
    return error_db, max(np.radians(roll_deg), isolation / 2 * (check.cause != "sign"))
