"""The wizard, which guides an operator through the calibration of a live radar.

The HTTP routes call it the ``procedure``. The operator chooses a method, and the wizard plans its
steps, each of which is one target. The work then goes through these stages::

    capture ─▶ solve ─▶ verify ─▶ activate ─▶ done

A step may be captured again at any time before the end, which drops whatever was worked out from
its old capture. The measuring and the solving are those of any campaign (``campaign/sequence.py``).

The progress is stored after every request, so it survives a restart. The radar's state holds it
under the key ``procedure``, and each step's measurement under ``procedure/NAME``.

From the start to the end, the radar's frames are marked, so that their rows are flagged as
``calibrating``. The marking lapses if the operator leaves the wizard alone, and the next request
that moves it on renews the marking.
"""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

from pydantic import Field

from ...calib.calibration import reflector_of
from .. import campaign
from ..campaign import Measurement, MeasurementReport, Step, Target, Verification
from ..campaign.model.measurement import unpack
from ..campaign.model.methods import METHODS, SolveRequest
from ..campaign.sequence import calibrate_steps
from ..core.errors import ConflictError, InputError, NotFoundError
from ..core.schema import Schema, validate
from ..core.user_errors import as_input_error
from ..simulator import Scene
from ..store import CalibrationDetail
from .controller import RadarController

WizardStage = Literal["capture", "solve", "verify", "activate", "done"]

# Frames stay marked for this long after the operator's last step. It is a chosen time, which is
# long enough to set up a target, and bounds what a forgotten wizard costs the archive.
_PATIENCE_S = 3600.0
# The key of the radar's state that holds the Unix time of that step.
_LAST_STEP_KEY = "procedure_last_step"


class ProcedureRequest(Schema):
    """What to calibrate with, and where the targets stand."""

    method: str = Field(
        max_length=40, description="The calibration method, from the radar's list of methods."
    )
    name: str = Field("", max_length=200, description="A name for the calibration that is made.")
    targets: dict[str, Target] | None = Field(
        None,
        max_length=64,
        description="Your own targets in place of the method's, by the name of their step.",
    )
    range_m: float | None = Field(
        None,
        gt=0,
        le=1e6,
        description="The measured range of the targets on their stand, in metres.",
    )
    test_range_m: float | None = Field(
        None,
        gt=0,
        le=1e6,
        description=(
            "The measured range of the test target, in metres. If unset, another range is "
            "suggested."
        ),
    )
    range_tolerance_m: float | None = Field(
        None,
        gt=0,
        le=1e6,
        description="How far those ranges may be off, in metres at 95 %. Default: 0.5 % of each.",
    )
    tolerance: campaign.Tolerance = Field(
        campaign.Tolerance(), description="The limits that the calibration and its test must meet."
    )
    reference_range_m: float | None = Field(
        None,
        gt=0,
        le=1e6,
        description=(
            "The range of a fixed reference reflector, in metres. It adds a step, so that later "
            "results correct their drift. A refresh keeps the active calibration's by default."
        ),
    )


class StepStatus(Step):
    """One step of a guided calibration, and how its capture went."""

    report: MeasurementReport | None = Field(
        description="The verdict on the step's capture, or null if there is none yet."
    )


class ProcedureStatus(Schema):
    """How far a guided calibration has got, and what to do next."""

    method: str = Field(description="The calibration method.")
    name: str = Field(description="The name of the calibration that is being made.")
    started_by: str = Field(description="The name of the operator who began it.")
    stage: WizardStage = Field(description="What to do next.")
    next_step: str | None = Field(
        description="The name of the step to capture next, if one is needed."
    )
    instruction: str = Field(description="What to do next, in words for the operator.")
    steps: list[StepStatus] = Field(description="All the steps, in order.")
    calibration: CalibrationDetail | None = Field(
        description="The solution, to be reviewed before it is activated. Null until it is solved."
    )
    verification: Verification | None = Field(
        description="How the solution fared on the test target. Null until that is captured."
    )


class _Progress(Schema):
    """The wizard's progress, as it is stored. Each measurement is stored under a key of its own."""

    version: Literal[1] = Field(1, description="The version of this layout.")
    method: str = Field(description="The calibration method.")
    name: str = Field(description="The name of the calibration that is being made.")
    started_by: str = Field(description="The name of the operator who began it.")
    settings: dict[str, Any] = Field(
        description="The radar's settings at the start, which must not change."
    )
    steps: tuple[Step, ...] = Field(description="The planned steps, in order.")
    tolerance: campaign.Tolerance = Field(
        campaign.Tolerance(), description="The limits that the operator asked for."
    )
    reports: dict[str, MeasurementReport] = Field(
        default_factory=dict, description="The report of each step that is captured, by its name."
    )
    calibration_id: str | None = Field(
        None, description="The id of the stored solution, once there is one."
    )
    verification: Verification | None = Field(
        None, description="How that solution fared on the test target."
    )
    simulated: bool = Field(
        False,
        description=(
            "Set only by earlier releases, whose stored measurements do not say whether they are "
            "simulated."
        ),
    )
    activated: bool = Field(
        False, description="Whether the solution was activated, which ends the work."
    )


class _NextAction(NamedTuple):
    """What the operator should do next, and the step that it concerns, if any."""

    stage: WizardStage
    step: Step | None
    instruction: str


class CalibrationWizard:
    """The guided calibration of one radar.

    Its methods block on the disk or on the radar, so they run on the worker thread of a request.
    ``actor`` is the name that the audit log gives to a change.
    """

    def __init__(self, controller: RadarController) -> None:
        self._controller = controller
        self._state = controller.state
        self._request_lock = threading.Lock()
        """Held by the one request that may change the progress. Any other is refused."""
        self._original_scene: Scene | None = None
        """A simulator's scene from before the first target was placed."""

    def resume(self) -> None:
        """Go on marking the frames after a restart, if the operator's last step is recent."""
        with contextlib.suppress(InputError):  # a damaged value must not keep the radar down
            if isinstance(last_s := self._state.get(_LAST_STEP_KEY), float):
                idle_s = max(time.time() - last_s, 0)
                self._controller.runner.intake.mark_calibration(_PATIENCE_S - idle_s)

    def status(self) -> ProcedureStatus:
        """Return the progress, or raise ``NotFoundError`` if no calibration has been started."""
        progress = self._stored_progress()
        stage, step, instruction = _next_action(progress)
        solved = progress.calibration_id
        return ProcedureStatus(
            method=progress.method,
            name=progress.name,
            started_by=progress.started_by,
            stage=stage,
            next_step=None if step is None else step.name,
            instruction=instruction,
            steps=[
                StepStatus(**dict(s), report=progress.reports.get(s.name)) for s in progress.steps
            ],
            calibration=None if solved is None else self._controller.calibrations.detail(solved),
            verification=progress.verification,
        )

    def start(self, request: ProcedureRequest, actor: str) -> None:
        """Plan the steps of a new calibration. This is refused while another is unfinished."""
        description = self._controller.description
        with self._one_request():
            planned = campaign.plan(
                description,
                request.method,
                request.targets,
                request.range_m,
                request.test_range_m,
                request.reference_range_m or self._renewed_reference_m(request.method),
            )
            tolerance = {"range_tolerance_m": request.range_tolerance_m}
            steps = tuple(step.model_copy(update=tolerance) for step in planned)
            with self._controller.database.transaction():
                if self._state.get("procedure") is not None:
                    if not (last := self._stored_progress()).activated:
                        raise ConflictError(
                            f"{last.started_by} has a calibration under way: finish or abandon it"
                        )
                    self._forget(last)
                progress = _Progress(
                    method=request.method,
                    name=request.name,
                    started_by=actor,
                    settings=description.settings(),
                    steps=steps,
                    tolerance=request.tolerance,
                )
                self._save(progress, actor, "start_procedure", method=request.method)
            self._mark_frames(True)

    def abandon(self, actor: str) -> None:
        """Forget the progress and the captures. A calibration that was solved stays stored."""
        with self._one_request():
            with self._controller.database.transaction():
                self._forget(self._stored_progress())
                self._controller.database.audit(actor, self._controller.id, "close_procedure")
            self._restore_scene(actor)
            self._mark_frames(False)

    def place(self, name: str, actor: str) -> None:
        """Put a step's target before a simulated radar, as an operator would before a real one."""
        with self._one_request():
            step = _step_named(self._unfinished_progress(), name)
            original = self._original_scene or self._controller.scene()
            self._controller.set_scene(
                campaign.rehearsal(self._controller.description, step), actor
            )
            self._original_scene = original

    def capture(self, name: str, frames: int | None, actor: str) -> None:
        """Measure a step, or redo it. Capturing the test target also verifies the solution."""
        controller = self._controller
        with self._one_request():
            progress = self._unfinished_progress()
            step = _step_named(progress, name)
            if step.test and progress.calibration_id is None:
                raise ConflictError("the test target checks a solution: solve first")
            step = step.model_copy(
                update={"frames": controller.capture_length(frames, step.frames)}
            )
            is_background = name == campaign.BACKGROUND
            background = (
                None if is_background else self._usable_measurement(progress, campaign.BACKGROUND)
            )
            with controller.runner.capture(step.frames) as blocks:
                measured = campaign.measure(
                    controller.description, controller.setup, blocks, step, background
                )
            progress = _with_capture(progress, step, measured.report)
            if step.test and measured.report.verdict != "bad":
                # A stored calibration never changes, so one that keeps this outcome is a new one.
                progress = self._solve_and_store(progress, actor, measured)
            with controller.database.transaction():
                self._state.set_bytes(f"procedure/{name}", measured.to_bytes())
                self._save(progress, actor, "capture", step=name, verdict=measured.report.verdict)

    def solve(self, actor: str) -> None:
        """Solve from the captured steps, and store the calibration without activating it."""
        with self._one_request():
            progress = self._unfinished_progress()
            if (needed := _first_missing_step(progress)) is not None:
                raise ConflictError(f"the step {needed.name} has no usable capture yet")
            progress = self._solve_and_store(progress, actor)
            self._save(progress, actor, "solve", id=progress.calibration_id)

    def verify(self, frames: int | None, actor: str) -> None:
        """Capture the test target, and judge the solution on it."""
        test = next((step for step in self._stored_progress().steps if step.test), None)
        if test is None:
            raise ConflictError("this method has no test target")
        self.capture(test.name, frames, actor)

    def activate(self, revision: int, force: bool, actor: str) -> None:
        """Activate the solution, which ends the work. A failed verification needs ``force``."""
        with self._one_request():
            progress = self._unfinished_progress()
            if progress.calibration_id is None:
                raise ConflictError("there is nothing to activate: solve first")
            check = progress.verification
            if check is not None and not check.passed and not force:
                raise ConflictError(f"verification failed ({check.detail}); force activates anyway")
            self._controller.activate(progress.calibration_id, revision, actor)
            progress = progress.model_copy(update={"activated": True})
            self._save(progress, actor, "finish_procedure", verified=bool(check and check.passed))
            self._restore_scene(actor)
            self._mark_frames(False)

    def _renewed_reference_m(self, method: str) -> float | None:
        """Return the range of the active calibration's reflector, if this method renews that."""
        active = self._controller.setup.calibration
        if active is None or method not in METHODS or not METHODS[method].renews:
            return None
        return None if (reflector := reflector_of(active)) is None else reflector.range_m

    def _solve_and_store(
        self, progress: _Progress, actor: str, test: Measurement | None = None
    ) -> _Progress:
        """Solve from the usable captures, store the calibration, and return the new progress.

        ``test`` is a capture of the test target that has not been stored yet.
        """
        controller = self._controller
        found = (
            test
            if test is not None and step.test
            else self._usable_measurement(progress, step.name)
            for step in progress.steps
        )
        steps = [unpack(measurement) for measurement in found if measurement is not None]
        simulated = progress.simulated or controller.simulator is not None
        request = SolveRequest(
            progress.method, controller.setup.calibration, simulated, progress.name
        )
        result = calibrate_steps(controller.description, request, steps, progress.tolerance)
        result.tests.require_all_judged()
        controller.store(result.calibration, actor)
        changes = {
            "calibration_id": result.calibration.id,
            "verification": next((test.verification for test in result.tests.judged), None),
            "reports": progress.reports | {m.step.name: m.report for m in result.steps},
        }
        return progress.model_copy(update=changes)

    @contextlib.contextmanager
    def _one_request(self) -> Iterator[None]:
        """Hold the request lock, or refuse at once if another request has it."""
        if not self._request_lock.acquire(blocking=False):
            raise ConflictError("another request is at work on this calibration; wait for it")
        try:
            with as_input_error():  # a solver's refusal says what to measure instead
                yield
        finally:
            self._request_lock.release()

    def _stored_progress(self) -> _Progress:
        if (stored := self._state.get("procedure")) is None:
            raise NotFoundError(f"radar {self._controller.id} has no calibration under way")
        return validate(_Progress, stored, "the stored calibration procedure")

    def _unfinished_progress(self) -> _Progress:
        """Return the progress for another step, and renew the marking of the frames.

        This is refused if the work is finished, or if the radar's settings have changed.
        """
        progress, now = self._stored_progress(), self._controller.description.settings()
        if progress.activated:
            raise ConflictError("this calibration is finished: start another")
        if any(now.get(name) != value for name, value in progress.settings.items()):
            raise ConflictError("the radar's settings have changed since this began: abandon it")
        self._mark_frames(True)
        return progress

    def _mark_frames(self, under_way: bool) -> None:
        """Start, renew or end the marking of the radar's frames, in a way that a restart keeps."""
        self._controller.runner.intake.mark_calibration(_PATIENCE_S if under_way else 0)
        self._state.set(_LAST_STEP_KEY, time.time() if under_way else None)

    def _usable_measurement(self, progress: _Progress, name: str) -> Measurement | None:
        """Return a step's stored measurement, or None if it has none or a bad one."""
        if not _has_usable_capture(progress, name):
            return None
        stored = self._state.get_bytes(f"procedure/{name}")
        return None if stored is None else Measurement.from_bytes(stored)

    def _save(self, progress: _Progress, actor: str, action: str, **detail: object) -> None:
        """Store the progress, and audit ``action`` in the same transaction."""
        with self._controller.database.transaction():
            self._state.set("procedure", progress.model_dump(mode="json"))
            self._controller.database.audit(actor, self._controller.id, action, **detail)

    def _forget(self, progress: _Progress) -> None:
        for key in ("procedure", *(f"procedure/{step.name}" for step in progress.steps)):
            self._state.set(key, None)

    def _restore_scene(self, actor: str) -> None:
        if self._original_scene is not None:
            self._controller.set_scene(self._original_scene, actor)
            self._original_scene = None


def _step_named(progress: _Progress, name: str) -> Step:
    for step in progress.steps:
        if step.name == name:
            return step
    names = ", ".join(step.name for step in progress.steps)
    raise NotFoundError(f"no step is named {name!r:.60}; the steps are {names}")


def _has_usable_capture(progress: _Progress, name: str) -> bool:
    return name in progress.reports and progress.reports[name].verdict != "bad"


def _first_missing_step(progress: _Progress) -> Step | None:
    """Return the first step that the solver needs and that has no usable capture."""
    required = (step for step in progress.steps if not (step.optional or step.test))
    return next((step for step in required if not _has_usable_capture(progress, step.name)), None)


def _with_capture(progress: _Progress, step: Step, report: MeasurementReport) -> _Progress:
    """Return the progress with a step's new report, and without all that this makes stale."""
    # Every other capture had the old background subtracted from it.
    kept = {} if step.name == campaign.BACKGROUND else progress.reports
    changes: dict[str, object] = {"verification": None}
    if not step.test:
        # The solution came from the old capture, and the test was judged against that solution.
        changes["calibration_id"] = None
        tests = {other.name for other in progress.steps if other.test}
        kept = {name: old for name, old in kept.items() if name not in tests}
    changes["reports"] = {**kept, step.name: report}
    return progress.model_copy(update=changes)


def _next_action(progress: _Progress) -> _NextAction:
    """Return the stage that the work has reached, with the instruction for it."""
    if progress.activated:
        return _NextAction("done", None, "The new calibration has been activated.")
    if progress.calibration_id is None:
        if (step := _next_step_to_capture(progress)) is not None:
            return _NextAction("capture", step, _instruction(progress, step))
        instruction = "Every target is captured. Solve, then review the result."
        return _NextAction("solve", None, instruction)
    test = next((step for step in progress.steps if step.test), None)
    check = progress.verification
    if test is None or (check is not None and check.passed):
        instruction = "Activate the calibration when you are content with it."
        return _NextAction("activate", None, instruction)
    if check is None:
        return _NextAction("verify", test, _instruction(progress, test))
    instruction = f"Verification failed: {check.detail} Then redo a step, or the test."
    return _NextAction("verify", test, instruction)


def _next_step_to_capture(progress: _Progress) -> Step | None:
    """Return the first step, other than the test, that has no usable capture.

    An optional step is offered in its turn, and skipped once a later step has been captured.
    """
    steps = [step for step in progress.steps if not step.test]
    captured = (index for index, step in enumerate(steps) if step.name in progress.reports)
    furthest = max(captured, default=0)
    for index, step in enumerate(steps):
        skipped = step.optional and index < furthest
        if not skipped and not _has_usable_capture(progress, step.name):
            return step
    return None


def _instruction(progress: _Progress, step: Step) -> str:
    """Return a step's instruction, after the reason why its last capture was bad, if it was."""
    report = progress.reports.get(step.name)
    if report is not None and report.verdict == "bad":
        return f"The last capture is no use: {report.detail} {step.instruction}"
    return step.instruction
