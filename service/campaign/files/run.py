"""Running a ``campaign.toml``: measuring each step from its file, and solving.

This is what ``sinclair calibrate`` calls. The stages themselves are in ``sequence.py``.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from tqdm import tqdm

from ....calib import Calibration
from ...core.description import Description, load_description
from ...core.errors import InputError
from ...core.frames import RawBlock
from ...core.setup import Setup
from ...core.user_errors import USER_ERRORS
from ...io.calibration_file import load_calibration
from ...io.opening import open_recording, stored_description
from ...io.recording import Recording
from ..model.measured import MeasuredStep, StepOrigin
from ..model.methods import SolveRequest, check_method
from ..model.steps import Background, Reference
from ..sequence import calibrate_steps, measure_step
from ..stage2_extract.given_matrices import extract_given
from ..stage2_extract.point_checks import two_antennas
from .matrices import MatrixReader
from .schema import Campaign, FileStep, load_campaign


@dataclass(frozen=True, eq=False)
class CampaignRun:
    """What a campaign file gave."""

    calibration: Calibration
    steps: Sequence[MeasuredStep]
    passed: bool
    """Whether no test target failed."""
    paths: list[Path]
    """Every file that was read, so that no output replaces one."""

    def summary(self) -> str:
        """Return a page for people: each step's verdict, and then the calibration's summary."""
        width = max(len(measured.step.name) for measured in self.steps)
        lines = [
            f"  {m.step.name:{width}}  {m.report.verdict:4}  {m.report.detail}" for m in self.steps
        ]
        return "\n".join(["Measurements:", *lines, "", self.calibration.summary()])


def run_campaign(path: str | Path, progress: bool = False) -> CampaignRun:
    """Measure every step of a campaign file, and solve for the calibration. No file is saved.

    A test step that cannot be judged is an error here, since the file asked for that test.
    ``progress`` shows a bar for each recording that takes over a second.
    """
    path = Path(path)
    campaign = load_campaign(path)
    description = _load_radar(campaign, path)
    check_method(description, campaign.method)
    previous = load_calibration(path.parent / campaign.previous) if campaign.previous else None
    reader = _StepReader(campaign, description, path.parent, progress)
    steps = [measured for step in campaign.step for measured in reader.measure(step)]
    request = SolveRequest(
        campaign.method,
        previous,
        simulated=campaign.simulated or (description is not None and description.input.simulated),
        name=campaign.name,
        transmit_phase_deg=campaign.transmit_phase_deg,
        model=campaign.model,
    )
    result = calibrate_steps(description, request, steps, campaign.tolerance)
    result.tests.require_all_judged()
    named = [path.parent / name for name in filter(None, (campaign.radar, campaign.previous))]
    paths = [path, *named, *reader.paths]
    return CampaignRun(result.calibration, result.steps, not result.tests.failed, paths)


def _load_radar(campaign: Campaign, path: Path) -> Description | None:
    """Return the radar that the campaign names, or that its first recording describes, if any."""
    recording = next(filter(None, (step.recording for step in campaign.step)), None)
    if campaign.radar is not None:
        description = load_description(path.parent / campaign.radar)
    elif recording is None:
        return None
    elif (stored := stored_description([path.parent / name for name in recording])) is not None:
        description = stored
    else:
        raise InputError(f'{path}: recordings need the key radar, as in "radar.toml"')
    if campaign.range_law is None:
        return description
    if recording is not None and campaign.range_law == "off":
        raise InputError(f'{path}: recordings have a range law, so it cannot be "off"')
    processing = description.processing.model_copy(update={"range_law": campaign.range_law})
    return description.model_copy(update={"processing": processing})


class _StepReader:
    """Measures each step from its file once, however many other steps take it as background."""

    def __init__(
        self, campaign: Campaign, description: Description | None, folder: Path, progress: bool
    ) -> None:
        self._campaign, self._description = campaign, description
        self._folder, self._progress = folder, progress
        self._matrices = MatrixReader.of(campaign, description)
        self._done: dict[str, list[MeasuredStep]] = {}
        self.paths: list[Path] = []
        """Every file that has been read."""

    def measure(self, step: FileStep) -> list[MeasuredStep]:
        """Return one measured step, or one for each angle of a table."""
        if step.name not in self._done:
            found = self._read(step, self._background(step))
            self._done[step.name] = [self._dated(measured) for measured in found]
        return self._done[step.name]

    def _dated(self, measured: MeasuredStep) -> MeasuredStep:
        """Return the step with the campaign's date, unless its own frames have one."""
        when = measured.report.measured or self._campaign.measured
        return replace(measured, report=measured.report.model_copy(update={"measured": when}))

    def _background(self, step: FileStep) -> MeasuredStep | None:
        background = self._campaign.background_of(step)
        if background is None or isinstance(step.target, Reference):
            return None
        if (background.recording is None) != (step.recording is None):
            raise InputError(
                f"steps {background.name} and {step.name} must both be recordings or both "
                'matrices; or else give background = "none"'
            )
        return self.measure(background)[0]

    def _read(self, step: FileStep, background: MeasuredStep | None) -> list[MeasuredStep]:
        try:
            if step.matrices is not None:
                found = self._from_matrices(step.matrices, step, background)
            else:
                found = [self._from_recording(step.recording or (), step, background)]
        except USER_ERRORS as error:
            cause = str(error).removeprefix(f"step {step.name}: ")
            raise InputError(f"step {step.name}: {cause}") from None
        if isinstance(step.target, Background) and (report := found[0].report).verdict == "bad":
            causes = " ".join([report.detail, *report.warnings])
            raise InputError(f"step {step.name} is no use. {causes}")
        return found

    def _from_matrices(
        self, name: str, step: FileStep, background: MeasuredStep | None
    ) -> list[MeasuredStep]:
        file = self._matrices.read(self._folder / name, step)
        self.paths += [self._folder / name, *file.paths]
        origin = StepOrigin(self._matrices.range_law, self._matrices.states, source=name)
        antennas = two_antennas(self._description)
        return [extract_given(*part, origin, background, antennas) for part in file.parts]

    def _from_recording(
        self, names: Sequence[str], step: FileStep, background: MeasuredStep | None
    ) -> MeasuredStep:
        description = self._description
        assert description is not None  # _load_radar refuses recordings without one
        files = [self._folder / name for name in names]
        with open_recording(files, description) as recording:
            self.paths += [*files, *recording.paths]
            blocks, setup = self._blocks(recording, step), Setup(description.processing)
            measured = measure_step(description, setup, blocks, step.as_step(), background)
        return replace(measured, origin=replace(measured.origin, source=", ".join(names)))

    def _blocks(self, recording: Recording, step: FileStep) -> Iterator[RawBlock]:
        stop = min(recording.frames, step.skip_frames + step.frames)
        total, hidden = max(0, stop - step.skip_frames), not self._progress
        with tqdm(total=total, desc=step.name, unit=" frames", delay=1, disable=hidden) as bar:
            for block in recording.blocks(step.skip_frames, stop):
                yield block
                bar.update(len(block))
