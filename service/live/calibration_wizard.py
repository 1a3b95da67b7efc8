"""The guided calibration: place, capture, solve, verify, activate. Each step is stored at once."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from typing import Any, Literal

from pydantic import Field

from .. import campaign
from ..campaign import Measurement, MeasurementReport, Step, Target, Verification
from ..campaign.model.measurement import unpack
from ..campaign.model.methods import SolveRequest
from ..campaign.sequence import calibrate_steps
from ..core.errors import ConflictError, NotFoundError
from ..core.schema import Schema, validate
from ..core.user_errors import as_input_error
from ..simulator import Scene
from ..store import CalibrationDetail
from .controller import RadarController

Stage = Literal["capture", "solve", "verify", "activate", "done"]


class ProcedureRequest(Schema):
    method: str = Field(max_length=40, description="One of the radar's methods.")
    name: str = Field("", max_length=200, description="For the calibration that it makes.")
    targets: dict[str, Target] | None = Field(
        None, max_length=64, description="Your own targets, by the name of their step."
    )
    range_m: float | None = Field(None, gt=0, le=1e6, description="Of the stand, as measured.")
    test_range_m: float | None = Field(
        None, gt=0, le=1e6, description="Of the test target. Unset: another range is suggested."
    )
    range_tolerance_m: float | None = Field(
        None, gt=0, le=1e6, description="Of those ranges, at 95 %. Unset: 0.5 % of each."
    )


class StepStatus(Step):
    report: MeasurementReport | None = Field(description="Null until it is captured.")


class ProcedureStatus(Schema):
    method: str
    name: str
    started_by: str
    stage: Stage = Field(description="What to do next.")
    next_step: str | None = Field(description="The target that is needed next, if one is.")
    instruction: str
    steps: list[StepStatus]
    calibration: CalibrationDetail | None = Field(description="Once solved: review this.")
    verification: Verification | None


class _Progress(Schema):
    """The stored form. The measurements lie beside it, one to a key."""

    version: Literal[1] = 1
    method: str
    name: str
    started_by: str
    settings: dict[str, Any]
    steps: tuple[Step, ...]
    reports: dict[str, MeasurementReport] = Field(default_factory=dict)
    calibration_id: str | None = None
    verification: Verification | None = None
    simulated: bool = False
    """Set only by earlier releases, whose stored measurements do not say so themselves."""
    activated: bool = False


class CalibrationWizard:
    """One radar's. Its methods block, as the station's do."""

    def __init__(self, controller: RadarController) -> None:
        self._controller = controller
        self._state = controller.state
        self._busy = threading.Lock()
        self._own_scene: Scene | None = None

    def status(self) -> ProcedureStatus:
        progress = self._progress()
        stage, step, instruction = _next(progress)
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
        description = self._controller.description
        with self._alone():
            planned = campaign.plan(
                description, request.method, request.targets, request.range_m, request.test_range_m
            )
            rough = {"range_tolerance_m": request.range_tolerance_m}
            steps = tuple(step.model_copy(update=rough) for step in planned)
            with self._controller.database.transaction():
                if self._state.get("procedure") is not None:
                    if not (last := self._progress()).activated:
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
                )
                self._save(progress, actor, "start_procedure", method=request.method)

    def abandon(self, actor: str) -> None:
        with self._alone():
            with self._controller.database.transaction():
                self._forget(self._progress())
                self._controller.database.audit(actor, self._controller.id, "close_procedure")
            self._put_scene_back(actor)

    def place(self, name: str, actor: str) -> None:
        """On a simulator, do what the step asks of the operator."""
        with self._alone():
            step = _step(self._open(), name)
            own = self._own_scene or self._controller.scene()
            self._controller.set_scene(
                campaign.rehearsal(self._controller.description, step), actor
            )
            self._own_scene = own

    def capture(self, name: str, frames: int | None, actor: str) -> None:
        """Measure a step, or redo it. What was worked out from the old measurement is dropped."""
        controller = self._controller
        with self._alone():
            progress = self._open()
            step = _step(progress, name)
            if step.test and progress.calibration_id is None:
                raise ConflictError("the test target checks a solution: solve first")
            step = step.model_copy(
                update={"frames": controller.capture_length(frames, step.frames)}
            )
            is_background = name == campaign.BACKGROUND
            background = None if is_background else self._usable(progress, campaign.BACKGROUND)
            with controller.runner.capture(step.frames) as blocks:
                measured = campaign.measure(
                    controller.description, controller.setup, blocks, step, background
                )
            # The others had the old background taken from them.
            kept = {} if is_background else progress.reports
            changes: dict[str, Any] = {"verification": None}
            if not step.test:
                changes["calibration_id"] = None
                tests = {s.name for s in progress.steps if s.test}
                kept = {key: report for key, report in kept.items() if key not in tests}
            changes["reports"] = {**kept, name: measured.report}
            progress = progress.model_copy(update=changes)
            if step.test and measured.report.verdict != "bad":
                # A stored calibration never changes, so one that keeps this outcome is a new one.
                progress = self._solved(progress, actor, measured)
            with controller.database.transaction():
                self._state.set_bytes(f"procedure/{name}", measured.to_bytes())
                self._save(progress, actor, "capture", step=name, verdict=measured.report.verdict)

    def solve(self, actor: str) -> None:
        with self._alone():
            progress = self._open()
            if (needed := _needed(progress)) is not None:
                raise ConflictError(f"the step {needed.name} has no usable capture yet")
            progress = self._solved(progress, actor)
            self._save(progress, actor, "solve", id=progress.calibration_id)

    def verify(self, frames: int | None, actor: str) -> None:
        """Capture the test target, and judge the solution on it."""
        test = next((step for step in self._progress().steps if step.test), None)
        if test is None:
            raise ConflictError("this method has no test target")
        self.capture(test.name, frames, actor)

    def activate(self, revision: int, force: bool, actor: str) -> None:
        with self._alone():
            progress = self._open()
            if progress.calibration_id is None:
                raise ConflictError("there is nothing to activate: solve first")
            check = progress.verification
            if check is not None and not check.passed and not force:
                raise ConflictError(f"verification failed ({check.detail}); force activates anyway")
            self._controller.activate(progress.calibration_id, revision, actor)
            progress = progress.model_copy(update={"activated": True})
            self._save(progress, actor, "finish_procedure", verified=bool(check and check.passed))
            self._put_scene_back(actor)

    def _solved(
        self, progress: _Progress, actor: str, test: Measurement | None = None
    ) -> _Progress:
        """Store what the captures give. ``test`` is one that is not stored yet."""
        controller = self._controller
        found = (
            test if test is not None and step.test else self._usable(progress, step.name)
            for step in progress.steps
        )
        steps = [unpack(measurement) for measurement in found if measurement is not None]
        simulated = progress.simulated or controller.simulator is not None
        request = SolveRequest(
            progress.method, controller.setup.calibration, simulated, progress.name
        )
        result = calibrate_steps(controller.description, request, steps, campaign.Tolerance())
        result.tests.require_all_judged()
        controller.store(result.calibration, actor)
        changes = {
            "calibration_id": result.calibration.id,
            "verification": next((test.verification for test in result.tests.judged), None),
            "reports": progress.reports | {m.step.name: m.report for m in result.steps},
        }
        return progress.model_copy(update=changes)

    @contextlib.contextmanager
    def _alone(self) -> Iterator[None]:
        if not self._busy.acquire(blocking=False):
            raise ConflictError("another request is at work on this calibration; wait for it")
        try:
            with as_input_error():  # a solver's refusal says what to measure instead
                yield
        finally:
            self._busy.release()

    def _progress(self) -> _Progress:
        if (stored := self._state.get("procedure")) is None:
            raise NotFoundError(f"radar {self._controller.id} has no calibration under way")
        return validate(_Progress, stored, "the stored calibration procedure")

    def _open(self) -> _Progress:
        progress, now = self._progress(), self._controller.description.settings()
        if progress.activated:
            raise ConflictError("this calibration is finished: start another")
        if any(now.get(name) != value for name, value in progress.settings.items()):
            raise ConflictError("the radar's settings have changed since this began: abandon it")
        return progress

    def _usable(self, progress: _Progress, name: str) -> Measurement | None:
        stored = self._state.get_bytes(f"procedure/{name}") if _good(progress, name) else None
        return None if stored is None else Measurement.from_bytes(stored)

    def _save(self, progress: _Progress, actor: str, action: str, **detail: object) -> None:
        with self._controller.database.transaction():
            self._state.set("procedure", progress.model_dump(mode="json"))
            self._controller.database.audit(actor, self._controller.id, action, **detail)

    def _forget(self, progress: _Progress) -> None:
        for key in ("procedure", *(f"procedure/{step.name}" for step in progress.steps)):
            self._state.set(key, None)

    def _put_scene_back(self, actor: str) -> None:
        if self._own_scene is not None:
            self._controller.set_scene(self._own_scene, actor)
            self._own_scene = None


def _step(progress: _Progress, name: str) -> Step:
    for step in progress.steps:
        if step.name == name:
            return step
    names = ", ".join(step.name for step in progress.steps)
    raise NotFoundError(f"no step is named {name!r:.60}; the steps are {names}")


def _good(progress: _Progress, name: str) -> bool:
    return name in progress.reports and progress.reports[name].verdict != "bad"


def _needed(progress: _Progress) -> Step | None:
    required = (step for step in progress.steps if not (step.optional or step.test))
    return next((step for step in required if not _good(progress, step.name)), None)


def _next(progress: _Progress) -> tuple[Stage, Step | None, str]:
    if progress.activated:
        return "done", None, "The new calibration has been activated."
    if progress.calibration_id is None:
        # An optional step is offered in its turn, and passed over once a later one is captured.
        steps = [step for step in progress.steps if not step.test]
        reached = max((k for k, s in enumerate(steps) if s.name in progress.reports), default=0)
        for k, step in enumerate(steps):
            if not _good(progress, step.name) and (not step.optional or k >= reached):
                return "capture", step, _instruction(progress, step)
        return "solve", None, "Every target is captured. Solve, then review the result."
    test = next((step for step in progress.steps if step.test), None)
    check = progress.verification
    if test is None or (check is not None and check.passed):
        return "activate", None, "Activate the calibration when you are content with it."
    if check is None:
        return "verify", test, _instruction(progress, test)
    return "verify", test, f"Verification failed: {check.detail} Then redo a step, or the test."


def _instruction(progress: _Progress, step: Step) -> str:
    report = progress.reports.get(step.name)
    if report is not None and report.verdict == "bad":
        return f"The last capture is no use: {report.detail} {step.instruction}"
    return step.instruction
