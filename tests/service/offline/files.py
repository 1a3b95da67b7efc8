"""Small recordings on disk."""

import dataclasses

import numpy as np
import tomli_w

from sinclair.calib import Distortion
from sinclair.service.core.setup import Setup
from sinclair.service.io.calibration_file import save_calibration
from sinclair.service.io.sigmf import SigmfWriter
from tests.service.processing.making import ANALYSER, PERFECT, sweeps


def gain(factor):
    return dataclasses.replace(PERFECT, distortion=Distortion(factor * np.eye(2), np.eye(2)))


def save_npy(folder, matrices, name="run.npy"):
    """The recording, and its radar.toml beside it."""
    (folder / "radar.toml").write_text(tomli_w.dumps(ANALYSER.to_table()))
    (folder / name).parent.mkdir(exist_ok=True)
    np.save(folder / name, sweeps(matrices).samples)
    return folder / name


def save_gain(folder, factor, name="cal.json"):
    save_calibration(gain(factor), folder / name)
    return folder / name


def save_sigmf(path, events, description=ANALYSER, simulated=False):
    """``events`` are blocks and changes of setup, as a recorder would meet them."""
    with SigmfWriter(path, description, simulated) as writer:
        for event in events:
            writer.change_setup(event) if isinstance(event, Setup) else writer.write(event)
    return path.with_suffix(".sigmf-meta")


def load(path):
    with np.load(path, allow_pickle=False) as stored:
        return dict(stored)


def assert_same(first, second):
    one, other = load(first), load(second)
    assert one.keys() == other.keys()
    for name in one:
        np.testing.assert_array_equal(one[name], other[name], err_msg=name)
