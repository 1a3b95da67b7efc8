"""From a campaign's measurements to a calibration, by any method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ....calib import Calibration, Solution, UndeterminedError
from ...core.description import Description
from ...core.diagnostics import codes_of
from ...core.errors import InputError
from ...core.processing_options import Processing
from ...core.setup import Setup
from ...processing import Chain
from ..model.measurement import Measurement
from ..model.steps import Area, Step
from ..plans import check_method
from ..ranging.axes import Axes
from ..ranging.cable_delays import Delays, elect, put_back, strays, with_details
from ..stage2_extract.self_calibration import refit
from ..stage2_extract.target_extraction import gated, is_cluttered, votes
from ..stage3_delays.range_offset import fit_offset
from ..stage5_verify.verification import Tolerance, Verification, verify
from ..stage6_uncertainty.uncertainty import assess, strong_stand, weak_steps
from .solver_adapters import Arguments, Model

_NARROW_BAND = 0.05
_SIGN = "cross_pol_sign"
_EARLIER = "Of the calibration that this one renews: "


def solve(
    description: Description | None,
    method: str,
    measurements: Sequence[Measurement],
    *,
    previous: Calibration | None = None,
    simulated: bool = False,
    name: str = "",
    transmit_phase_deg: float | None = None,
    model: Model | None = None,
    tolerance: Tolerance | None = None,
) -> Calibration:
    """A bad measurement is refused. Test targets are judged, and their outcomes are kept.

    ``previous`` is what a refresh starts from. ``transmit_phase_deg``, the rough phase of
    ``T_vv/T_hh``, settles the sign of cross-pol. ``model`` is for the general method.
    """
    solver = Solver(description, method, measurements, previous)
    return solver.calibration(simulated, name, transmit_phase_deg, model, tolerance)


class Solver:
    """The measurements, taken again under all that they show of the radar itself."""

    def __init__(
        self,
        description: Description | None,
        method: str,
        measurements: Sequence[Measurement],
        previous: Calibration | None,
    ) -> None:
        check_method(description, method)
        self._description, self._method = description, method
        self._previous = previous if method.endswith("refresh") else None
        fit = refit(description, measurements)
        self.measurements = fit.measurements
        self._terms, self._warnings, self._notes = dict(fit.terms), [*fit.warnings], [*fit.notes]
        self._axes: Axes | None = None
        self._delays, self._strays = Delays(), list[str]()
        self.tests: list[tuple[Step, Verification]] = []
        """The outcomes, once there is a calibration."""
        if description is not None:
            self._settle(description)
        try:
            _check_alike(method, self._used)
        except InputError as error:
            raise InputError(" ".join([str(error), *self._warnings])) from None

    def calibration(
        self,
        simulated: bool,
        name: str,
        transmit_phase_deg: float | None = None,
        model: Model | None = None,
        tolerance: Tolerance | None = None,
    ) -> Calibration:
        description, first = self._description, self._used[0]
        fields: dict[str, Any] = {
            "name": name,
            "simulated": simulated or (self._previous is not None and self._previous.simulated),
            "band_hz": _band(description, first),
            "range_law": first.range_law,
            "settings": {} if description is None else description.settings(),
            "inputs": [_record(m) for m in self.measurements if not m.step.test],
            "reference": first.reference,
        }

        def attempt(phase_deg: float | None) -> tuple[Solution, list[tuple[Step, Verification]]]:
            try:
                solution = self._solution(phase_deg, model)
                untested = self._stored(solution, fields)
                self._check_usable(untested)
            except (UndeterminedError, InputError) as error:
                raise self._explained(error) from None
            return solution, self._tests(untested, tolerance)

        solution, tests = attempt(transmit_phase_deg)
        notes = self._notes
        telling = [(step, check) for step, check in tests if "sign" in check.checked]
        if telling and any(each.name == _SIGN for each in solution.ambiguities):
            if telling[0][1].cause == "sign":
                solution, tests = attempt(180)
            left = tuple(each for each in solution.ambiguities if each.name != _SIGN)
            solution = replace(solution, ambiguities=left)
            settled = f"The sign of cross-pol was open, so test {telling[0][0].name} settled it"
            notes = [*notes, f"{settled} and did not check it."]
        self.tests = tests
        misfit = solution.warnings or not all(check.passed for _, check in tests)
        causes = [*self._warnings, *self._strays * bool(misfit)]
        doubts = assess(solution, self.measurements, tests, causes)
        if self._previous is not None:
            earlier = [f"{_EARLIER}{w.removeprefix(_EARLIER)}" for w in self._previous.warnings]
            doubts["warnings"] += earlier
        doubts["warning_codes"] = codes_of(doubts["warnings"])
        doubts["notes"] += notes
        return self._stored(solution, fields, **doubts)

    def require_judged(self, calibration: Calibration) -> None:
        """Raise the reason why a test has no outcome, which :meth:`calibration` only warns of."""
        judged = {test["name"] for test in calibration.tests}
        for m in self.measurements:
            if m.step.test and m.step.name not in judged:
                verify(self._description, calibration, m)

    @property
    def _used(self) -> list[Measurement]:
        every = self.measurements
        return [m for m in every if not m.step.test and m.step.target.kind != "background"]

    def _explained(self, error: ValueError) -> ValueError:
        """A refusal, with whatever was found on the way that may be its cause."""
        used = self._used
        causes = [*self._warnings, *self._strays, *weak_steps(used), *strong_stand(used)]
        return (
            type(error)(" ".join([f"{error}".rstrip(".") + ". Also found:", *causes]))
            if causes
            else error
        )

    def _settle(self, description: Description) -> None:
        """Find the cables' delays and the range offset, and gate each echo by them."""
        if self._previous is not None and "range_offset_m" in self._previous.instrument:
            self._terms["range_offset_m"] = self._previous.instrument["range_offset_m"]
        self._axes = axes = Axes.of(description.refined(self._terms))
        used = self._used
        if used and isinstance(used[0].step.target, Area):
            self._delays = Delays.from_ns(used[0].report.delays_ns)
        elif all(m.spectra is not None for m in used):
            ballots = [votes(axes, m) for m in used]
            self._delays = elect([vote for ballot in ballots for vote in ballot], axes)
            self._strays = strays(ballots, self._delays, axes)
        self._gate(axes, every="range_offset_m" in self._terms)
        offset = fit_offset(self.measurements, axes.cell_m)
        self._warnings += offset.warnings
        if offset.change_m:
            self._terms["range_offset_m"] = round(axes.offset_m + offset.change_m, 4)
            self._axes = Axes.of(description.refined(self._terms))
            self._gate(self._axes, every=True)
        if len(description.radar.element_times_s) == 1:
            self._flatten(self._axes)

    def _flatten(self, axes: Axes) -> None:
        """With one element, nothing tells the radar's ripple from that of clutter in the gate."""
        if not all(m.spectra is not None and m.step.frequencies is None for m in self._used):
            return
        if any(is_cluttered(m.report.snr_db, m.report.scr_db) for m in self._used):
            self._notes.append("There is clutter in the gate, so one gain serves the whole band.")
            self.measurements = [
                replace(m, step=m.step.model_copy(update={"frequencies": 1}))
                for m in self.measurements
            ]
            self._gate(axes, every=True)

    def _gate(self, axes: Axes, every: bool) -> None:
        def stale(m: Measurement) -> bool:
            return every or not self._delays.near(Delays.from_ns(m.report.delays_ns), axes)

        self.measurements = [
            gated(axes, m, self._delays) if m.spectra is not None and stale(m) else m
            for m in self.measurements
        ]

    def _solution(self, phase_deg: float | None, model: Model | None) -> Solution:
        """The solvers see equal cables, since they follow no more than half a turn a step."""
        axes, delays, reference = self._axes, self._delays, self._used[0].reference
        used = [m.at_reference(reference) for m in self._used]
        if axes is not None and any(delays) and not isinstance(used[0].step.target, Area):
            undo = axes.advance(delays.shifts_m(axes), used[0].frequency_hz)
            used = [replace(m, values=m.values * undo) for m in used]
        arguments = Arguments(self._description, self._method, used, phase_deg)
        solution = arguments.solve(self._previous, model)
        return replace(with_details(solution, delays), instrument=solution.instrument | self._terms)

    def _stored(self, solution: Solution, fields: dict[str, Any], **doubts: Any) -> Calibration:
        """With the delays in its distortion. Its report stays free of them, and so legible."""
        report = solution.report() | doubts
        if self._axes is not None:
            try:
                solution = put_back(solution, self._delays, self._axes)
            except ValueError as error:
                raise _unusable(error) from None
        return solution.calibration(**fields, report=report)

    def _check_usable(self, calibration: Calibration) -> None:
        """Whatever processing would refuse is refused now, while the targets are still up."""
        if self._description is not None:
            try:
                Chain(self._description, Setup(Processing(), calibration))
            except InputError as error:
                raise _unusable(error) from None

    def _tests(
        self, calibration: Calibration, tolerance: Tolerance | None
    ) -> list[tuple[Step, Verification]]:
        tests = []
        for m in self.measurements:
            if m.step.test and m.report.verdict != "bad":
                try:
                    tests.append((m.step, verify(self._description, calibration, m, tolerance)))
                except InputError as error:
                    unjudged = f"Test {m.step.name} could not be judged: {error}."
                    self._warnings += [unjudged] * (unjudged not in self._warnings)
        return tests


def _unusable(error: ValueError) -> InputError:
    return InputError(
        f"the radar could not use this calibration, so none was made: {error}. If it is rough "
        "across the band, use stronger targets, average longer, or set frequencies = 1"
    )


def _check_alike(method: str, used: Sequence[Measurement]) -> None:
    if not used:
        raise InputError("no target has been measured, besides backgrounds and test targets")
    for m in used:
        name, first = m.step.name, used[0]
        if m.report.verdict == "bad":
            raise InputError(f"step {name} has to be measured again. {m.report.detail}")
        if (m.states is None) == method.startswith("coherent"):
            needs = "scattering matrices" if m.states else "a field for each transmit state"
            raise InputError(f"step {name}: {method} needs {needs}")
        if m.range_law != first.range_law:
            raise InputError(
                f"step {name} has had the range law {m.range_law} taken out, "
                f"but step {first.step.name} {first.range_law}"
            )
        alike = len(m.frequency_hz) == len(first.frequency_hz)
        if not alike or not np.allclose(m.frequency_hz, first.frequency_hz, rtol=1e-6, atol=0):
            raise InputError(f"steps {first.step.name} and {name} are at different frequencies")


def _band(description: Description | None, first: Measurement) -> tuple[float, float]:
    if len(first.frequency_hz) > 1:
        low, high = first.frequency_hz[[0, -1]]
    elif description is not None:
        low, high = description.radar.frequency_hz[[0, -1]]
    else:
        low, high = first.frequency_hz[0] * np.array([1 - _NARROW_BAND, 1 + _NARROW_BAND])
    return float(low), float(high)


def _record(m: Measurement) -> dict[str, Any]:
    target = m.step.target.model_dump(mode="json", exclude_none=True)
    report = m.report.model_dump(mode="json", exclude_none=True, exclude={"level_db"})
    return {"step": m.step.name, "target": target, **report} | (
        {"source": m.source} if m.source else {}
    )
