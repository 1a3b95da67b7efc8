"""Measure every step of a ``campaign.toml``, solve, and verify."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from ....calib import Calibration
from ...core.description import Description, load_description
from ...core.errors import InputError
from ...core.frames import RawBlock
from ...core.setup import Setup
from ...io.calibration_file import load_calibration
from ...io.opening import open_recording, stored_description
from ...io.recording import Recording
from ..model.measurement import Measurement
from ..model.steps import Background
from ..plans import check_method
from ..stage2_extract.self_calibration import measure
from ..stage4_solve.solving import Solver
from .matrices import MatrixSteps
from .schema import Campaign, FileStep, load_campaign


@dataclass(frozen=True, eq=False)
class Outcome:
    """All that a campaign gave."""

    calibration: Calibration
    measurements: list[Measurement]
    notes: list[str]
    """What the readers had to say of the files."""
    paths: list[Path]
    """Every file that was read, so that no output replaces one."""

    @property
    def passed(self) -> bool:
        return all(test["passed"] for test in self.calibration.tests)

    def summary(self) -> str:
        """A page for people."""
        width = max(len(m.step.name) for m in self.measurements)
        lines = ["Measurements:"]
        lines += [
            f"  {m.step.name:{width}}  {m.report.verdict:4}  {m.report.detail}"
            for m in self.measurements
        ]
        lines += [f"Note: {note}" for note in self.notes] + [""]
        return "\n".join([*lines, self.calibration.summary()])


def run_campaign(path: str | Path, progress: bool = False) -> Outcome:
    """Nothing is written."""
    campaign = load_campaign(path := Path(path))
    reader = _Reader(campaign, path, progress)
    check_method(description := reader.description, campaign.method)
    previous = None
    if campaign.previous is not None:
        previous = load_calibration(reader.located(campaign.previous))
    measurements = [m for step in campaign.step for m in reader.measured(step)]
    solver = Solver(description, campaign.method, measurements, previous)
    calibration = solver.calibration(
        reader.simulated,
        campaign.name,
        campaign.transmit_phase_deg,
        campaign.model,
        campaign.tolerance,
    )
    solver.require_judged(calibration)
    paths = [*reader.paths, *reader.matrices.paths]
    return Outcome(calibration, solver.measurements, reader.notes, paths)


class _Reader:
    def __init__(self, campaign: Campaign, path: Path, progress: bool) -> None:
        self._campaign, self._path, self._progress = campaign, path, progress
        self._done: dict[str, list[Measurement]] = {}
        self.paths, self.notes = [path], list[str]()
        self.description = self._describe()
        self.matrices = MatrixSteps(campaign, self.description)
        marked = self.description is not None and self.description.input.simulated
        self.simulated = campaign.simulated or marked

    def located(self, name: str) -> Path:
        self.paths.append(self._path.parent / name)
        return self.paths[-1]

    def measured(self, step: FileStep) -> list[Measurement]:
        if step.name not in self._done:
            background = None
            if (empty := self._campaign.background_of(step)) is not None:
                if (empty.recording is None) != (step.recording is None):
                    raise InputError(
                        f"steps {empty.name} and {step.name} must both be recordings or both "
                        'matrices; or else give background = "none"'
                    )
                (background,) = self.measured(empty)
            self._done[step.name] = self._read(step, background)
        return self._done[step.name]

    def _describe(self) -> Description | None:
        campaign, description = self._campaign, None
        names = [step.recording for step in campaign.step if step.recording]
        if campaign.radar is not None:
            description = load_description(self.located(campaign.radar))
        elif names:
            first = [self.located(name) for name in names[0]]
            if (description := stored_description(first)) is None:
                raise InputError(f'{self._path}: recordings need the key radar, as in "radar.toml"')
        if description is None or campaign.range_law is None:
            return description
        if names and campaign.range_law == "off":
            raise InputError(f'{self._path}: recordings have a range law, so it cannot be "off"')
        processing = description.processing.model_copy(update={"range_law": campaign.range_law})
        return description.model_copy(update={"processing": processing})

    def _read(self, step: FileStep, background: Measurement | None) -> list[Measurement]:
        source = step.matrices or ", ".join(step.recording or ())
        try:
            if step.matrices is not None:
                found = list(self.matrices.read(self.located(step.matrices), step, background))
            else:
                found = [self._from_recording(step, background)]
        except ValueError as error:
            cause = str(error).removeprefix(f"step {step.name}: ")
            raise InputError(f"step {step.name}: {cause}") from None
        if isinstance(step.target, Background) and found[0].report.verdict == "bad":
            raise InputError(f"step {step.name} is no use. {found[0].report.detail}")
        return [dataclasses.replace(m, source=source) for m in found]

    def _from_recording(self, step: FileStep, background: Measurement | None) -> Measurement:
        description = self.description
        assert description is not None  # _describe refuses recordings without one
        files = [self.located(name) for name in step.recording or ()]
        with open_recording(files, description) as recording:
            self.paths += recording.paths
            self.simulated |= recording.simulated
            self.notes += recording.warnings
            blocks, setup = self._blocks(recording, step), Setup(description.processing)
            return measure(description, setup, blocks, step.bare(), background)

    def _blocks(self, recording: Recording, step: FileStep) -> Iterator[RawBlock]:
        stop = min(recording.frames, step.skip_frames + step.frames)
        total, hidden = max(0, stop - step.skip_frames), not self._progress
        with tqdm(total=total, desc=step.name, unit=" frames", delay=1, disable=hidden) as bar:
            for block in recording.blocks(step.skip_frames, stop):
                yield block
                bar.update(len(block))
