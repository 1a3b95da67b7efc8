"""Judging a calibration on known targets that had no part in it.

:func:`verify_step` corrects one test target, compares it with its theory, and names the cause that
a failure looks like. :func:`verify_tests` does so for each test step of a campaign.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from ....calib import Calibration, Solution, rolled
from ....calib.algebra import DB_PER_NEPER
from ....calib.calibration import report_of
from ...core.description import Description
from ...core.errors import InputError
from ...core.schema import Schema
from ...simulator.shapes import PointShape
from ..model.measured import Complex, Floats, MeasuredStep
from ..model.step_report import decibels
from ..model.steps import ERRORS_PER_TOLERANCE, Step
from ..ranging.gated_sweeps import clutter_power, worst_element_share
from ..stage2_extract.self_calibration import remeasure
from .correction import (
    corrected_step,
    gain_error,
    possible_leakage,
    reported_leakage,
    uncorrected_echo,
)
from .theory_match import Aspect, ElementErrors, TheoryMatch

Cause = Literal["sign", "zero", "level", "band", "crosstalk", "other"]

OPEN_SIGN = "cross_pol_sign"
"""The name of a solver's ambiguity in the sign of cross-pol."""

_ROLL_DEG_PER_DB = 2  # the default limit on roll, for each dB of the limit on amplitude
# A calibration from a surface has one answer, which cannot follow the band and does not claim to.
# Speckle also blurs its zero of the angle. These chosen factors widen the two limits.
_SURFACE_BAND_LENIENCE, _SURFACE_ROLL_LENIENCE = 4, 1.5
_MOST_OWN_ERROR = 0.2  # of a limit: more would let real faults pass, and less fail sound tests
_OPPOSITE_CROSS_POL = np.array([[1, -1], [-1, 1]])
_SAME_SIGN_DEG = 45  # a phase within this of 0° is right, and within this of 180° is opposite
# A roll is named as the cause if it leaves no more than these chosen shares of misfit and of error.
_ROLL_LEAVES_MISFIT, _ROLL_LEAVES_ERROR = 0.5, 1 / 3

_ADVICE: dict[Cause, str] = {
    "sign": "Its cross-pol has the wrong sign: a target was turned the other way, or "
    "transmit_phase_deg is wrong. roll_deg runs from h towards v, and a dihedral's angle_deg "
    "against that. Correct it, and solve again.",
    "zero": "So the zero of the angle is off, for it or for the calibration's targets: level them, "
    "and measure again. Ground bounce can mimic that, by favouring h or v.",
    "level": "Unless another warning explains it, the cause is ground bounce at a stand (raise the "
    "targets, or lay absorber), a target not of its stated size or not in the middle of the beam, "
    "or drift.",
    "band": "It is right at mid band but not across it: clear other echoes and ground bounce from "
    "the gate, and solve at more frequencies.",
    "crosstalk": "The antennas' cross-talk, which this calibration leaves in, can explain that, "
    "and will do the same to any target with both co-pol and cross-pol. The general method takes "
    "it out, given all four elements, a sphere and dihedrals at 0° and 22.5°. To check the gains "
    "alone, test on a trihedral for co-pol, or on a dihedral at 45° for cross-pol.",
    "other": "Unless another warning explains it, the cause is a misaligned target, ground bounce, "
    "drift of one channel, or a method that does not suit the radar.",
}


class Tolerance(Schema):
    """The limits that a calibration and its test targets have to meet.

    The defaults are chosen values.
    """

    error_db: float = Field(
        0.5, gt=0, description="The largest error in the level of any strong element."
    )
    error_deg: float = Field(
        5.0, gt=0, description="The largest error in the phase of any strong element."
    )
    isolation_db: float = Field(
        -30.0,
        lt=0,
        description="The highest level of an element that should be zero, relative to the "
        "strongest.",
    )
    roll_deg: float | None = Field(
        None,
        gt=0,
        description="How far the target may seem rolled beyond its stated roll. The default is 2° "
        "for each dB of error_db, or 3° if a surface gave the calibration.",
    )
    interval_db: float | None = Field(
        None,
        gt=0,
        description="The widest 95 % interval of the calibration that draws no warning. The "
        "default is 1 dB, in quadrature with the terms of a known surface and of assumed "
        "cross-talk.",
    )


class Verification(Schema):
    """The outcome of checking a calibration on one test target.

    The errors are the worst over the band, among the elements within 20 dB of the strongest.
    """

    passed: bool = Field(description="Whether the target met every limit.")
    error_db: float = Field(
        description="The error in level. It is absolute if the calibration is per target and the "
        "size is known, and otherwise relative to the strongest element."
    )
    error_deg: float = Field(description="The error in phase, relative to the strongest element.")
    isolation_before_db: float | None = Field(
        description="The uncalibrated level of the worst element that should be zero, relative to "
        "the strongest. A rolled target is seen in its own axes, where no limit "
        "applies. It is null if no element should be zero."
    )
    isolation_after_db: float | None = Field(
        description="The level of the worst element that should be zero, with the calibration "
        "applied."
    )
    detail: str = Field(description="The errors in words, with advice if the test failed.")
    range_m: float | None = Field(None, description="The range at which the target was found.")
    roll_deg: float | None = Field(
        None,
        description="How far the target seems rolled beyond its stated roll. It is null if the "
        "target cannot show a roll.",
    )
    mean_error_db: float | None = Field(
        None, description="The error in level of the band's mean, with that seeming roll undone."
    )
    checked: tuple[Aspect, ...] = Field(
        (), description="The aspects of the calibration that this target can show to be wrong."
    )
    cause: Cause | None = Field(None, description="The likely cause, if the test failed.")


class JudgedTest(NamedTuple):
    """A test step and its outcome."""

    step: Step
    verification: Verification


class UnjudgedTest(NamedTuple):
    """A test step on which the calibration cannot be judged, and the reason."""

    measured: MeasuredStep
    reason: str


@dataclass(frozen=True)
class Verifications:
    """What stage 5 gives: the outcome on each test step of a campaign."""

    judged: tuple[JudgedTest, ...]
    unjudged: tuple[UnjudgedTest, ...]

    @property
    def failed(self) -> list[JudgedTest]:
        return [test for test in self.judged if not test.verification.passed]

    def sign_test(self, solution: Solution) -> JudgedTest | None:
        """Return the test that settles the sign of cross-pol, if the solution left that open."""
        if all(ambiguity.name != OPEN_SIGN for ambiguity in solution.ambiguities):
            return None
        return next((test for test in self.judged if "sign" in test.verification.checked), None)

    def require_all_judged(self) -> None:
        """Raise :class:`InputError` with the reason if a test step has no outcome."""
        if self.unjudged:
            raise InputError(self.unjudged[0].reason)


def verify_tests(
    description: Description | None,
    calibration: Calibration,
    steps: Sequence[MeasuredStep],
    tolerance: Tolerance,
) -> Verifications:
    """Judge the calibration on each of the steps that is a test."""
    outcomes = [verify_step(description, calibration, m, tolerance) for m in steps if m.step.test]
    return Verifications(
        tuple(each for each in outcomes if isinstance(each, JudgedTest)),
        tuple(each for each in outcomes if isinstance(each, UnjudgedTest)),
    )


def verify_step(
    description: Description | None,
    calibration: Calibration,
    measured: MeasuredStep,
    tolerance: Tolerance,
) -> JudgedTest | UnjudgedTest:
    """Correct one uncalibrated step, and compare it with its target's theory."""
    step, report = measured.step, report_of(calibration)
    if not isinstance(target := step.target, PointShape):
        reason = f"a test target must be a known point target, not a {target.kind}"
        return UnjudgedTest(measured, reason)
    measured = remeasure(description, calibration.instrument, measured)
    if measured.report.verdict == "bad":
        return UnjudgedTest(measured, f"step {step.name} is no use: {measured.report.detail}")
    calibration.check(
        None if description is None else description.settings(), measured.frequency_hz
    )
    measured = measured.at_reference(calibration.reference)
    corrected = corrected_step(description, calibration, measured)
    all_elements = not np.isnan(corrected.gated_echo.matrices).any()
    match = replace(
        TheoryMatch.of(target, corrected.gated_echo, corrected.frequency_hz),
        absolute=calibration.units == "target" and step.known_size,
        # A radar with too few elements keeps some cross-talk, which is no fault of the calibration.
        leakage=0.0 if all_elements else reported_leakage(report),
    )
    if not match.strong.any():
        return UnjudgedTest(
            measured, "the radar measures none of the test target's strong elements"
        )

    from_surface = calibration.method == "distributed_target"
    check = _ToleranceCheck(
        match,
        gain_error(report, corrected.frequency_hz),
        tolerance,
        from_surface,
        _own_errors(match, corrected),
    )
    cause = None if check.passed else _cause(check, possible_leakage(report, all_elements))
    before = TheoryMatch.of(target, uncorrected_echo(measured), measured.frequency_hz)
    isolation_before_db = before.isolation_db()
    verification = Verification(
        passed=check.passed,
        error_db=check.errors.db,
        error_deg=check.errors.deg,
        isolation_before_db=isolation_before_db,
        isolation_after_db=check.isolation_db,
        detail=f"On the {target.kind}: {_describe(check, isolation_before_db, cause)}",
        range_m=corrected.report.range_m,
        roll_deg=check.roll_deg,
        mean_error_db=match.mean_errors(rolled(match.theory, match.roll_rad or 0)).db,
        checked=match.aspects(whole_band=not from_surface),
        cause=cause,
    )
    return JudgedTest(step, verification)


def _own_errors(match: TheoryMatch, corrected: MeasuredStep) -> ElementErrors:
    """Return the 95 % error that clutter gives the test target's own weakest strong element."""
    power = np.square(np.abs(match.stated_theory))
    clutter = clutter_power(corrected) * worst_element_share(match.matrices) * power.sum()
    share = ERRORS_PER_TOLERANCE * float(np.sqrt(clutter / power[match.strong].min() / 2))
    return ElementErrors(DB_PER_NEPER * share, float(np.degrees(share)))


@dataclass(frozen=True, eq=False)
class _ToleranceCheck:
    """One target's match with its theory, held against the tolerances."""

    stated_match: TheoryMatch
    gain_error: Floats
    tolerance: Tolerance
    from_surface: bool
    own_errors: ElementErrors

    @property
    def limits(self) -> ElementErrors:
        """The tolerances, widened by the clutter around the test target itself."""
        stated = np.array([self.tolerance.error_db, self.tolerance.error_deg])
        widened = stated + np.minimum(self.own_errors, _MOST_OWN_ERROR * stated)
        return ElementErrors(*widened.tolist())

    @property
    def roll_deg(self) -> float | None:
        roll_rad = self.stated_match.roll_rad
        return None if roll_rad is None else round(float(np.degrees(roll_rad)), 2)

    @property
    def most_roll_deg(self) -> float:
        lenience = _SURFACE_ROLL_LENIENCE if self.from_surface else 1
        return self.tolerance.roll_deg or _ROLL_DEG_PER_DB * self.tolerance.error_db * lenience

    @property
    def is_askew(self) -> bool:
        # Clutter that is a share x of an element looks like a roll of up to x radians.
        own_deg = min(self.own_errors.deg, _MOST_OWN_ERROR * self.most_roll_deg)
        return abs(self.roll_deg or 0) > self.most_roll_deg + own_deg

    @cached_property
    def match(self) -> TheoryMatch:
        """The match with the target as it seems to be rolled, if that is within the limit."""
        stated = self.stated_match
        return (
            stated
            if stated.roll_rad is None or self.is_askew
            else stated.rolled_by(stated.roll_rad)
        )

    @cached_property
    def errors(self) -> ElementErrors:
        """The worse of the errors in the band's mean and in any part of the band."""
        mean, band = self.match.mean_errors(), self.match.band_errors(self.gain_error)
        lenience = _SURFACE_BAND_LENIENCE if self.from_surface else 0
        return ElementErrors(
            max(mean.db, band.db if band.db > lenience * self.tolerance.error_db else 0.0),
            max(mean.deg, band.deg if band.deg > lenience * self.tolerance.error_deg else 0.0),
        )

    @cached_property
    def isolation_db(self) -> float | None:
        return self.stated_match.isolation_db()

    @property
    def leaks(self) -> bool:
        """Whether an element that should be empty holds too much."""
        limit_db = max(self.tolerance.isolation_db, _both_antennas_db(self.match.leakage))
        return self.leaks_beyond(limit_db)

    @property
    def passed(self) -> bool:
        return self.allows(self.errors) and not (self.leaks or self.is_askew)

    def leaks_beyond(self, limit_db: float) -> bool:
        has_nulls = bool(self.match.nulls.any())
        return has_nulls and self.isolation_db is not None and self.isolation_db > limit_db

    def allows(self, errors: ElementErrors) -> bool:
        return errors.db <= self.limits.db and errors.deg <= self.limits.deg

    def excess(self, theory: Complex) -> float:
        """Return the worse error of the band's mean against ``theory``, over its limit."""
        errors = self.match.mean_errors(theory)
        return max(errors.db / self.limits.db, errors.deg / self.limits.deg)


def _both_antennas_db(leakage: float) -> float:
    """Return the level in an empty element if both antennas leak this amplitude, in phase."""
    return decibels(4 * leakage**2)


def _cause(check: _ToleranceCheck, leakage: float) -> Cause:
    """Return what a failure looks like. ``leakage`` is the cross-talk that may be left in."""
    match = check.match
    errors, opposite = match.mean_errors(), match.mean_errors(match.theory * _OPPOSITE_CROSS_POL)
    if opposite.deg < _SAME_SIGN_DEG and errors.deg > 180 - _SAME_SIGN_DEG:
        return "sign"
    if leakage and _crosstalk_explains(check, leakage):
        return "crosstalk"
    if _roll_explains(check):
        return "zero"
    if check.excess(match.theory) <= 1:
        return "other" if check.leaks else "band"
    return "level" if errors.db > check.limits.db else "other"


def _crosstalk_explains(check: _ToleranceCheck, leakage: float) -> bool:
    leaky = replace(check.stated_match, leakage=leakage)
    return (
        check.allows(leaky.mean_errors())
        and check.allows(leaky.band_errors(check.gain_error))
        and abs(check.roll_deg or 0) <= check.most_roll_deg + np.degrees(leakage)
        and not (check.leaks and check.leaks_beyond(_both_antennas_db(leakage)))
    )


def _roll_explains(check: _ToleranceCheck) -> bool:
    match = check.match
    if not check.is_askew or match.roll_rad is None:
        return False
    turned, excess = rolled(match.theory, match.roll_rad), check.excess(match.theory)
    fits_better = match.misfit(turned) / match.misfit(match.theory) < _ROLL_LEAVES_MISFIT
    passes_better = check.excess(turned) <= max(1, excess * _ROLL_LEAVES_ERROR)
    return (fits_better or excess <= 1) and passes_better


def _describe(
    check: _ToleranceCheck, isolation_before_db: float | None, cause: Cause | None
) -> str:
    """Return the errors in words, with each limit that is broken, and advice on the cause."""

    def limit(value: float, broken: bool) -> str:
        return f" (limit {value:g})" if broken else ""

    (error_db, error_deg), tolerance = check.errors, check.tolerance
    parts = [
        f"{'amplitude' if check.match.absolute else 'relative amplitude'} off by {error_db:.2f} dB"
        + limit(tolerance.error_db, error_db > check.limits.db),
        f"phase by {error_deg:.2f}°" + limit(tolerance.error_deg, error_deg > check.limits.deg),
    ]
    if check.passed and (error_db > tolerance.error_db or error_deg > tolerance.error_deg):
        parts.append("the clutter around this target explains what is over the limit")
    if check.isolation_db is not None and isolation_before_db is not None:
        parts.append(
            f"isolation {check.isolation_db:.1f} dB, from {isolation_before_db:.1f} dB uncalibrated"
            + limit(tolerance.isolation_db, check.leaks)
        )
    if check.roll_deg is not None and cause != "sign":
        rolled_by = f"it seems rolled by {check.roll_deg:+z.1f}°"
        parts.append(rolled_by + limit(check.most_roll_deg, check.is_askew))
    return f"{'; '.join(parts)}." + ("" if cause is None else f" {_ADVICE[cause]}")
