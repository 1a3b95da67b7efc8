"""Writing simulated recordings for every step of a ``campaign.toml``.

This is what ``sinclair simulate --campaign`` calls. The folder that it makes is ready for
``sinclair calibrate``. It also holds ``truth.json``, the simulator's true distortion, with which
the result can be compared.
"""

from __future__ import annotations

import shutil
from pathlib import Path

from ...core.errors import InputError
from ...core.support.atomic import atomic_output
from ...io.calibration_file import save_calibration
from ...simulator import Scene, Simulator
from ...simulator.recording import format_of, write_description, write_recording
from ..model.methods import check_method
from ..plans import usual_frames
from ..simulate import calibrate_simulator, rehearsal
from .schema import Campaign, FileStep, load_campaign

_COPY_NAME = "campaign.toml"
_TRUTH_NAME = "truth.json"


def simulate_campaign(simulator: Simulator, path: Path, folder: Path, progress: bool) -> Path:
    """Fill a new ``folder`` with the files that the campaign at ``path`` names.

    Returns the path of the campaign's copy in that folder. ``progress`` shows a progress bar.
    """
    campaign = load_campaign(path)
    check_method(simulator.description, campaign.method)
    recordings = _recording_names(campaign, path)
    formats = {format_of(Path(name)) for name in recordings}
    if campaign.radar is None and formats != {"sigmf"}:  # only SigMF describes its own radar
        raise InputError(f'{path}: recordings need the key radar, as in "radar.toml"')
    # A campaign's folder may hold real recordings under the very same names.
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists already: name a new folder")
    with atomic_output(folder, [path]) as temporary:
        temporary.mkdir()
        shutil.copyfile(path, temporary / _COPY_NAME)
        if campaign.radar is not None:
            write_description(simulator, temporary / campaign.radar, binary="binary" in formats)
        if campaign.previous is not None:
            save_calibration(calibrate_simulator(simulator), temporary / campaign.previous)
        for step, name in zip(campaign.step, recordings, strict=True):
            simulator.scene = rehearsal(simulator.description, step)
            write_recording(simulator, temporary / name, _frames_to_record(step), progress)
        simulator.scene = Scene()
        save_calibration(simulator.truth(), temporary / _TRUTH_NAME)
    return folder / _COPY_NAME


def _recording_names(campaign: Campaign, path: Path) -> list[str]:
    """Return each step's file name, once every file is known to have its own name in the folder."""
    recordings = []
    for step in campaign.step:
        if step.recording is None or len(step.recording) > 1:
            raise InputError(f"step {step.name}: only a recording in one file can be simulated")
        recordings.append(step.recording[0])
    others = [name for name in (campaign.radar, campaign.previous) if name]
    names = [*recordings, *others, _COPY_NAME, _TRUTH_NAME]
    for name in names:
        if Path(name).name != name or names.count(name) > 1:
            raise InputError(f"{path}: to be simulated, {name} must be a plain name, used once")
    return recordings


def _frames_to_record(step: FileStep) -> int:
    """Return the number of frames that a step skips and then averages."""
    is_stated = "frames" in step.model_fields_set
    return step.skip_frames + (step.frames if is_stated else usual_frames(step.target))
