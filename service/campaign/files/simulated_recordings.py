"""Simulated recordings for every step of a ``campaign.toml``."""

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
from .schema import load_campaign

_COPY, _TRUTH = "campaign.toml", "truth.json"


def simulate_campaign(simulator: Simulator, path: Path, folder: Path, progress: bool) -> Path:
    """Fill ``folder`` with the files that the campaign names. Returns its copy there."""
    campaign = load_campaign(path)
    check_method(simulator.description, campaign.method)
    recordings = []
    for step in campaign.step:
        if step.recording is None or len(step.recording) > 1:
            raise InputError(f"step {step.name}: only a recording in one file can be simulated")
        recordings.append(step.recording[0])
    names = [*recordings, *filter(None, (campaign.radar, campaign.previous)), _COPY, _TRUTH]
    for name in names:
        if Path(name).name != name or names.count(name) > 1:
            raise InputError(f"{path}: to be simulated, {name} must be a plain name, used once")
    formats = {format_of(Path(name)) for name in recordings}
    if campaign.radar is None and formats != {"sigmf"}:
        raise InputError(f'{path}: recordings need the key radar, as in "radar.toml"')
    # A campaign's folder may hold real recordings under the very same names.
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise InputError(f"{folder} exists already: name a new folder")
    with atomic_output(folder, [path]) as made:
        made.mkdir()
        shutil.copyfile(path, made / _COPY)
        if campaign.radar is not None:
            write_description(simulator, made / campaign.radar, binary="binary" in formats)
        if campaign.previous is not None:
            save_calibration(calibrate_simulator(simulator), made / campaign.previous)
        for step, name in zip(campaign.step, recordings, strict=True):
            simulator.scene = rehearsal(simulator.description, step)
            given = "frames" in step.model_fields_set
            frames = step.skip_frames + (step.frames if given else usual_frames(step.target))
            write_recording(simulator, made / name, frames, progress)
        simulator.scene = Scene()
        save_calibration(simulator.truth(), made / _TRUTH)
    return folder / _COPY
