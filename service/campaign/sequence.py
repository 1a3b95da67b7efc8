"""The stages of a campaign, in order. Start reading here.

:func:`measure_step` takes one step through stages 1 and 2, as soon as its frames arrive.
:func:`calibrate_steps` then takes all the steps together through the rest. Each stage is a plain
function in the folder of its number, and imports only from earlier stages.

The public :func:`measure`, :func:`solve` and :func:`verify` are thin covers, which convert to and
from the public ``Measurement``.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from ...calib import Calibration
from ..core.description import Description
from ..core.errors import InputError
from ..core.frames import RawBlock
from ..core.setup import Setup
from .model.measured import MeasuredStep
from .model.measurement import Measurement, pack, unpack
from .model.methods import DistortionModel, SolveRequest, check_method, method_for
from .model.steps import Step
from .stage1_acquire.acquire import acquire
from .stage2_extract.self_calibration import self_calibrate, self_calibrate_alone
from .stage2_extract.target_extraction import extract_target
from .stage3_delays.alignment import align_steps
from .stage4_solve.solving import solve_distortion
from .stage5_verify.verification import (
    Tolerance,
    UnjudgedTest,
    Verification,
    Verifications,
    verify_step,
    verify_tests,
)
from .stage6_uncertainty.final_report import final_report


class CampaignResult(NamedTuple):
    """All that a campaign gave."""

    calibration: Calibration
    steps: Sequence[MeasuredStep]
    """The steps in their final form, whose reports may differ from those first given."""
    tests: Verifications


def measure_step(
    description: Description,
    setup: Setup,
    blocks: Iterable[RawBlock],
    step: Step,
    background: MeasuredStep | None,
) -> MeasuredStep:
    """Average one step's frames (stage 1), and extract its target (stage 2)."""
    acquisition = acquire(description, blocks, step, background, setup.processing.window)
    return self_calibrate_alone(description, extract_target(acquisition))


def calibrate_steps(
    description: Description | None,
    request: SolveRequest,
    steps: Sequence[MeasuredStep],
    tolerance: Tolerance,
) -> CampaignResult:
    """Turn a campaign's measured steps into a calibration with its tests and its uncertainty."""
    check_method(description, request.method)
    request = replace(request, method=method_for(description, request.method))
    fitted = self_calibrate(description, steps, request.renewed)  # stage 2, under the radar's terms
    aligned = align_steps(description, fitted, request.renewed)  # stage 3
    solved = solve_distortion(description, request, aligned)  # stage 4
    tests = verify_tests(description, solved.calibration, aligned.steps, tolerance)  # stage 5

    # A solver that cannot tell the sign of cross-pol takes a transmit phase near 0°. If a test
    # target shows that sign to be wrong, stages 4 and 5 are repeated with the other.
    # A refresh keeps the sign that it was given.
    sign_test = None if request.renewed else tests.sign_test(solved.solution)
    if sign_test is not None and sign_test.verification.cause == "sign":
        solved = solve_distortion(description, replace(request, transmit_phase_deg=180), aligned)
        tests = verify_tests(description, solved.calibration, aligned.steps, tolerance)

    report = final_report(solved, aligned, tests, sign_test, request.renewed, tolerance)  # stage 6
    return CampaignResult(
        replace(solved.calibration, report=report.to_dict()), aligned.steps, tests
    )


def measure(
    description: Description,
    setup: Setup,
    blocks: Iterable[RawBlock],
    step: Step,
    background: Measurement | None = None,
) -> Measurement:
    """Measure one step of a campaign from its raw frames, in bounded memory.

    Parameters
    ----------
    description
        The radar.
    setup
        Only its window counts, and only for a surface. No calibration is applied.
    blocks
        The raw frames. At most ``step.frames`` are read, so the stream may be endless.
    step
        The target, and where to look for it.
    background
        What a background step gave. It is subtracted from a point target.

    Returns
    -------
    Measurement
        The target's echo, with a verdict in its ``report``. It keeps the blocks' warnings and their
        ``simulated`` mark, and those of a background that was subtracted.

    Raises
    ------
    InputError
        If the step or the background does not suit the radar. A faint or missing echo raises
        nothing, but gives the verdict "weak" or "bad".

    Examples
    --------
    >>> from sinclair.service import Setup
    >>> from sinclair.service.campaign import Step, measure, rehearsal
    >>> from sinclair.service.simulator import make_simulator
    >>> simulator = make_simulator("cor")
    >>> radar = simulator.description
    >>> step = Step(name="sphere", target={"kind": "sphere", "diameter_m": 0.3}, range_m=12)
    >>> simulator.scene = rehearsal(radar, step)  # in place of putting up a sphere
    >>> report = measure(radar, Setup(), simulator.blocks(32), step).report
    >>> print(f"{report.verdict}: {report.frames} frames, at {report.range_m:.1f} m")
    good: 32 frames, at 12.0 m
    """
    site = None if background is None else unpack(background)
    return pack(measure_step(description, setup, blocks, step, site))


def solve(
    description: Description | None,
    method: str,
    measurements: Sequence[Measurement],
    *,
    previous: Calibration | None = None,
    simulated: bool = False,
    name: str = "",
    transmit_phase_deg: float | None = None,
    model: DistortionModel | None = None,
    tolerance: Tolerance | None = None,
) -> Calibration:
    """Solve for a calibration from a campaign's measurements, and judge it on the test targets.

    Parameters
    ----------
    description
        The radar. Without one, no cable delays or range offset are estimated, and the calibration
        is tied to no settings.
    method
        The name of one of the radar's :func:`methods`.
    measurements
        What :func:`measure` gave for each step.
    previous
        The calibration that a refresh starts from. Other methods ignore it.
    simulated
        True marks the calibration as simulated. A simulated measurement does so too.
    name
        A label for the calibration.
    transmit_phase_deg
        The phase of ``T_vv/T_hh`` at mid band, to within 90°. It settles the sign of cross-pol.
    model
        For the general method: "full", "diagonal" or "reciprocal". The default suits the radar.
    tolerance
        What a test target has to meet, and the widest interval that draws no warning.

    Returns
    -------
    Calibration
        With its tests, its uncertainty and its warnings, which include the measurements' own. A
        test that fails, or that cannot be judged, gives a warning and raises nothing.

    Raises
    ------
    InputError
        If a measurement that the solver needs is missing or bad, or does not suit the method.
    sinclair.calib.CalibrationInputError
        If the solver refuses the measurements, as when they cannot determine the distortion.

    Examples
    --------
    This is a whole campaign on a simulated radar, with a test target as its last step.

    >>> from sinclair.service import Setup
    >>> from sinclair.service.campaign import BACKGROUND, measure, plan, rehearsal, solve
    >>> from sinclair.service.simulator import make_simulator
    >>> simulator = make_simulator("cor")
    >>> radar, taken = simulator.description, {}
    >>> for step in plan(radar, "coherent_on_receive", range_m=12):
    ...     simulator.scene = rehearsal(radar, step)
    ...     blocks = simulator.blocks(step.frames)
    ...     taken[step.name] = measure(radar, Setup(), blocks, step, taken.get(BACKGROUND))
    >>> calibration = solve(radar, "coherent_on_receive", list(taken.values()))
    >>> calibration.tests[0]["passed"], calibration.warnings
    (True, ())
    """
    request = SolveRequest(method, previous, simulated, name, transmit_phase_deg, model)
    steps = [unpack(measurement) for measurement in measurements]
    return calibrate_steps(description, request, steps, tolerance or Tolerance()).calibration


def verify(
    description: Description | None,
    calibration: Calibration,
    measurement: Measurement,
    tolerance: Tolerance | None = None,
) -> Verification:
    """Judge a calibration on a known point target that had no part in it.

    Parameters
    ----------
    description
        The radar, or None if the measurement is to be corrected as it was gated.
    calibration
        The calibration to judge.
    measurement
        What :func:`measure` gave for the target.
    tolerance
        What the target has to meet.

    Returns
    -------
    Verification
        Whether the target passed, its errors, and the likely cause of a failure.

    Raises
    ------
    InputError
        If the measurement is bad, or its target cannot test this radar.
    sinclair.calib.CalibrationInputError
        If the calibration was made for other settings or another band.
    """
    outcome = verify_step(description, calibration, unpack(measurement), tolerance or Tolerance())
    if isinstance(outcome, UnjudgedTest):
        raise InputError(outcome.reason)
    return outcome.verification
