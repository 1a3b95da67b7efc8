"""From a campaign's aligned steps to a calibration that has yet to be tested.

A solver follows no more than half a turn of phase from one frequency to the next. So the cable
delays are taken out of the echoes, which are then smoothed across the band. The method's solver is
called, and the delays are restored in the distortion that it returns. The report stays free of the
delays, and so legible.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ....calib import Calibration, CalibrationInputError, Distortion, Solution, UndeterminedError
from ....calib.interpolation import interpolate
from ....calib.solution import Detail
from ...core.description import Description
from ...core.errors import InputError
from ...core.processing_options import Processing
from ...core.setup import Setup
from ...core.user_errors import USER_ERRORS
from ...processing import Chain
from ..model.measured import Complex, MeasuredStep, PointEcho, ScattererEchoes, solver_steps
from ..model.methods import METHODS, SolveRequest
from ..model.step_warnings import reader_warnings, stand_warnings, verdict_warnings
from ..ranging.axes import Axes
from ..ranging.cable_delays import NEGLIGIBLE_CELLS, CableDelays
from ..stage3_delays.alignment import Alignment
from .reflector import reflector_from
from .smoothing import Smoothed, smooth_steps
from .solver_adapters import ADAPTERS, SolverInput

_NARROW_BAND = 0.05  # a chosen share to each side, within which a single frequency is taken to hold
_FREQUENCIES_PER_TURN = 6  # so that the phase steps by 60°, well inside what interpolation follows
_LEAST_DELAY_NS = 0.005  # the smallest that the summary's two decimals show
_NO_TURNS = 1e-9  # a delay that turns the phase less than this across the band is only rounding
_SAME_FREQUENCY = 1e-6  # relative: it allows for frequencies that a file gave to seven figures


class Solved(NamedTuple):
    """What stage 4 gives."""

    solution: Solution
    """The solver's result, for equal cables."""
    calibration: Calibration
    """The distortion with the cable delays in it. Its report is still only the solver's."""
    smoothed: Smoothed
    """What the solver was given."""


def solve_distortion(
    description: Description | None, request: SolveRequest, aligned: Alignment
) -> Solved:
    """Solve by the requested method. A refusal lists whatever was found that may be its cause."""
    used = solver_steps(aligned.steps)
    causes = [*reader_warnings(aligned.steps), *aligned.warnings]
    if (fault := _unsolvable(request.method, used)) is not None:
        raise InputError(" ".join([fault, *causes]))
    try:
        smoothed = smooth_steps(_on_equal_cables(aligned, used), aligned.axes)
        solution = _solution(
            SolverInput(description, request, smoothed.steps, aligned.delays, aligned.axes), aligned
        )
        return Solved(solution, _calibration(description, request, aligned, solution), smoothed)
    except (UndeterminedError, InputError) as error:
        causes += [*aligned.delay_warnings, *verdict_warnings(used), *stand_warnings(used)]
        if not causes:
            raise
        raise type(error)(" ".join([f"{error}".rstrip(".") + ". Also found:", *causes])) from None


def restore_delays(solution: Solution, delays: CableDelays, axes: Axes) -> Solution:
    """Put the delays into a solution for equal cables, at enough frequencies to follow them."""
    turns = np.abs(delays).sum() / axes.cell_m
    distortion, plates, all_hz = solution.distortion, solution.wave_plates, axes.frequency_hz
    own_hz = grid_hz = distortion.frequency_hz
    if turns < (NEGLIGIBLE_CELLS if own_hz is None else _NO_TURNS):
        return solution
    count = int(np.ceil(_FREQUENCIES_PER_TURN * turns)) + 2
    if grid_hz is None or len(grid_hz) < count:
        grid_hz = all_hz if 2 * count > len(all_hz) else np.linspace(all_hz[0], all_hz[-1], count)
        distortion = distortion.at(grid_hz)
        if plates is not None and own_hz is not None:
            first, second = (interpolate(own_hz, plate, grid_hz) for plate in plates)
            plates = first, second
    shifts_m = delays.shifts_m(axes)
    receive = axes.advance(-shifts_m[0, 0] - np.array([0, delays.receive_m]), grid_hz)
    transmit = axes.advance(np.array([0, -delays.transmit_m]), grid_hz)
    delayed = Distortion(
        receive[:, :, None] * distortion.receive, distortion.transmit * transmit[:, None], grid_hz
    )
    return replace(solution, distortion=delayed, wave_plates=plates)


def _unsolvable(method: str, used: Sequence[MeasuredStep]) -> str | None:
    """Return why these steps cannot go to the method's solver together, if they cannot."""
    if not used:
        return "no target has been measured, besides backgrounds and test targets"
    first = used[0]
    for measured in used:
        name, origin = measured.step.name, measured.origin
        if measured.report.verdict == "bad":
            return f"step {name} has to be measured again. {measured.report.detail}"
        if (origin.states is not None) != METHODS[method].takes_fields:
            needs = "scattering matrices" if origin.states else "a field for each transmit state"
            return f"step {name}: {method} needs {needs}"
        if origin.range_law != first.origin.range_law:
            return (
                f"step {name} has had the range law {origin.range_law} taken out, "
                f"but step {first.step.name} {first.origin.range_law}"
            )
        own_hz, first_hz = measured.frequency_hz, first.frequency_hz
        if len(own_hz) != len(first_hz) or not np.allclose(
            own_hz, first_hz, rtol=_SAME_FREQUENCY, atol=0
        ):
            return f"steps {first.step.name} and {name} are at different frequencies"
    return None


def _on_equal_cables(aligned: Alignment, used: Sequence[MeasuredStep]) -> list[MeasuredStep]:
    """Return the steps at one value of the radar's reference, and without the cable delays."""
    steps = [measured.at_reference(used[0].origin.reference) for measured in used]
    if aligned.axes is not None and any(aligned.delays):
        undo = aligned.axes.advance(aligned.delays.shifts_m(aligned.axes), used[0].frequency_hz)
        steps = [_without_delays(measured, undo) for measured in steps]
    return steps


def _solution(given: SolverInput, aligned: Alignment) -> Solution:
    solution = ADAPTERS[given.request.method](given)
    details = {
        f"{side}_delay_ns": Detail(
            f"{side.capitalize()} delay, v - h", "ns", np.full(solution.isolation_db.shape, ns)
        )
        for side, ns in zip(("receive", "transmit"), aligned.delays.ns, strict=True)
        if abs(ns) >= _LEAST_DELAY_NS
    }
    instrument = solution.instrument | aligned.instrument
    return replace(solution, details=solution.details | details, instrument=instrument)


def _without_delays(measured: MeasuredStep, undo: Complex) -> MeasuredStep:
    """Return a step with the cable delays taken out of its echo.

    A surface is left as it is, since stage 1 took the delays out of its moments.
    """
    if not isinstance(echo := measured.echo, PointEcho | ScattererEchoes):
        return measured
    return replace(measured, echo=replace(echo, matrices=echo.matrices * undo))


def _calibration(
    description: Description | None, request: SolveRequest, aligned: Alignment, solution: Solution
) -> Calibration:
    """Return the calibration for a solution, with the cable delays and the provenance in it.

    Whatever processing would refuse is refused here, while the targets are still up.
    """
    first = solver_steps(aligned.steps)[0]
    try:
        delayed = solution
        if aligned.axes is not None:
            delayed = restore_delays(solution, aligned.delays, aligned.axes)
    except CalibrationInputError as error:
        raise _unusable(error) from None
    reflector = reflector_from(replace(aligned, instrument=solution.instrument))
    calibration = delayed.calibration(
        name=request.name,
        simulated=_is_simulated(request, aligned.steps),
        band_hz=_band_hz(description, first),
        range_law=first.origin.range_law,
        settings={} if description is None else description.settings(),
        inputs=[_input_record(measured) for measured in aligned.steps if not measured.step.test],
        reference=first.origin.reference,
        report=solution.report(),
        reflector=None if reflector is None else reflector.to_dict(),
    )
    if description is not None:
        try:
            Chain(description, Setup(Processing(), calibration))
        except USER_ERRORS as error:
            raise _unusable(error) from None
    return calibration


def _unusable(error: Exception) -> InputError:
    return InputError(
        f"the radar could not use this calibration, so none was made: {error}. If it is rough "
        "across the band, use stronger targets, average longer, or set frequencies = 1"
    )


def _is_simulated(request: SolveRequest, steps: Sequence[MeasuredStep]) -> bool:
    inherited = request.renewed is not None and request.renewed.simulated
    return request.simulated or inherited or any(measured.origin.simulated for measured in steps)


def _band_hz(description: Description | None, first: MeasuredStep) -> tuple[float, float]:
    if len(first.frequency_hz) > 1:
        low, high = first.frequency_hz[[0, -1]]
    elif description is not None:
        low, high = description.radar.frequency_hz[[0, -1]]
    else:
        low, high = first.frequency_hz[0] * np.array([1 - _NARROW_BAND, 1 + _NARROW_BAND])
    return float(low), float(high)


def _input_record(measured: MeasuredStep) -> dict[str, Any]:
    """Return a step's entry in ``Calibration.inputs``. Its warnings go to the report instead."""
    target = measured.step.target.model_dump(mode="json", exclude_none=True)
    left_out = {"level_db", "warnings", "warning_codes", "faults", "fault_codes"}
    report = measured.report.model_dump(mode="json", exclude_none=True, exclude=left_out)
    source = {"source": measured.origin.source} if measured.origin.source else {}
    return {"step": measured.step.name, "target": target, **report, **source}
