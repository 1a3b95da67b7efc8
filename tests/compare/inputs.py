"""The recordings that both versions are given: ``python -m tests.compare.inputs OUT EXAMPLES``.

Each radar gets a folder with ``radar.toml``, ``calibration.json``, ``clean.npy`` and
``faulty.npy``. Each example campaign gets a folder with its simulated steps.
"""

import contextlib
import io
import re
import sys
from pathlib import Path

import numpy as np
import tomli_w

from sinclair.calib import Calibration, Distortion
from sinclair.service import save_calibration
from sinclair.service.campaign import calibrate_simulator
from sinclair.service.cli import main
from sinclair.service.simulator import PRESETS, Faults, make_simulator
from tests.models import trial_radars
from tests.models.physics import LIGHT_M_S

FRAMES = 96
MODELLED = {"stepped": trial_radars.Stepped, "switched": trial_radars.Switched}


def save_radar(folder, table, calibration, clean, faulty):
    folder.mkdir(parents=True)
    (folder / "radar.toml").write_text(tomli_w.dumps(table))
    save_calibration(calibration, folder / "calibration.json")
    np.save(folder / "clean.npy", clean)
    np.save(folder / "faulty.npy", spoil(faulty))


def spoil(samples):
    """Clip frame 40 of integer samples, or put a NaN in it."""
    samples = samples.copy()
    integer = samples.dtype.kind in "iu"
    samples[40, ..., 100] = np.iinfo(samples.dtype).max if integer else np.nan
    return samples


def save_preset(folder, name):
    simulator = make_simulator(name)
    jammed = make_simulator(name, faults=Faults(interference_share=0.06))
    table = simulator.description.to_table() | {"input": {"simulated": True}}
    clean, faulty = (one.read(FRAMES).samples for one in (simulator, jammed))
    save_radar(folder, table, calibrate_simulator(simulator), clean, faulty)


def model_scene(radar, random):
    """``[frame, frequency, 2, 2]``: two still points, a moving one, and ground that fades."""

    def echo(matrix, range_m):
        range_m = np.reshape(range_m, (-1, 1))
        delay = np.exp(-4j * np.pi * radar.frequency_hz * range_m / LIGHT_M_S) / range_m**2
        return delay[..., None, None] * np.reshape(matrix, (-1, 1, 2, 2))

    time_s = np.arange(FRAMES) * radar.period_s
    scene = echo(np.eye(2), 27 + 0.1 * time_s) + echo(0.2 * np.eye(2), 10)
    scene += echo([[0.2, 0.2], [0.2, -0.2]], 14)
    for range_m in np.arange(18, 23, 0.1):
        hh, hv, vv = 0.02 * random.standard_normal((3, FRAMES, 2)).view(complex)[..., 0]
        scene += echo(np.stack([hh, 0.2 * hv, 0.2 * hv, vv], axis=1), range_m)
    return scene


def save_modelled(folder, name, receivers=None):
    random = np.random.default_rng(1)
    radar = MODELLED[name](random, -25, {})
    volts = radar.voltages(model_scene(radar, random))
    clean, faulty = radar.digitise(volts, 2e-5), radar.digitise(volts, 2e-5)
    faulty[[9, 50, 51]] = radar.digitise(volts[[9, 50, 51]], 6e-4)
    antenna = {"beamwidth_deg": 8, "height_m": 10, "incidence_deg": 60}
    table = radar.table | {"frame_rate_hz": 1 / radar.period_s, "antenna": antenna}
    distortion = Distortion(radar.receive, radar.transmit)
    if receivers:
        table["channels"], distortion = receivers, Distortion(np.eye(2), np.eye(2))
        clean, faulty = clean[:, :, :1], faulty[:, :, :1]
    calibration = Calibration(distortion, range_law="inverse_square")
    save_radar(folder, table, calibration, clean, faulty)


def save_campaign(folder, example):
    preset = re.search(r"sinclair simulate (\w+)", example.read_text())[1]
    folder.parent.mkdir(exist_ok=True)
    with contextlib.redirect_stdout(io.StringIO()):
        assert not main(["simulate", preset, "--campaign", str(example), "-o", str(folder)])


def save_all(folder, examples):
    for name in PRESETS:
        save_preset(folder / "radars" / name, name)
    for name in MODELLED:
        save_modelled(folder / "radars" / name, name)
    save_modelled(folder / "radars" / "one_receiver", "stepped", ["h"])
    for example in sorted(examples.glob("*.toml")):
        save_campaign(folder / "campaigns" / example.stem, example)
    (folder / "complete").touch()


if __name__ == "__main__":
    target, examples = map(Path, sys.argv[1:])
    if not (target / "complete").exists():
        save_all(target, examples)
