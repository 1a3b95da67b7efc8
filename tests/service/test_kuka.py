"""A real recording, through the command line and through the service to the Python client."""

import re

import numpy as np
import pytest

from sinclair.calib import Calibration, Distortion
from sinclair.clients import Client
from sinclair.service.cli import main

from .running import Service

RADAR = """
kind = "fmcw"
sample_rate_hz = 625e3
samples_per_sweep = 1250
excursion_hz = 6e9
carrier_hz = 15e9
range_offset_m = 2.37
channels = ["hh", "vv", "hv", "vh", "loop", "unused"]

[binary]
dtype = "<i2"
file_header_bytes = 1090
frame_header_bytes = 146
"""


def owners_distortion(folder):
    """Lines 6 to 9 of their file hold the transmit and the receive matrix, in (v, h) order."""
    lines = (folder / "Ku-Scat-20190731-145910.cal").read_text().splitlines()[5:9]
    numbers = np.array(re.findall(r"-?\d+\.\d+", " ".join(lines)), float)
    transmit, receive = (numbers.reshape(2, 2, 2, 2) @ [1, 1j])[:, ::-1, ::-1]
    return Distortion(receive, transmit)


def test_process_and_the_service_agree_and_find_the_surface(real_data, tmp_path):
    recording = real_data / "kuka" / "KU-SCAT-20230911-201225.dat"
    radar, file, out = tmp_path / "radar.toml", tmp_path / "ku.json", tmp_path / "out.npz"
    distortion = owners_distortion(real_data / "kuka")
    calibration = Calibration(distortion, units="relative")
    radar.write_text(RADAR)
    file.write_text(calibration.to_json())
    command = ["process", str(recording), "--radar", str(radar), "-o"]
    assert main([*command, str(out), "--calibration", str(file)]) == 0
    assert main([*command, str(tmp_path / "raw.npz")]) == 0
    saved, raw = np.load(out), np.load(tmp_path / "raw.npz")["matrices"]

    options = (radar, "--replay", recording, "--calibration", file)
    with Service(tmp_path, None, *options) as service, Client(service.url) as client:
        stream, messages = client.stream(client.radars()[0]["id"], mode="lossless"), []
        while sum(message.frames for message in messages) < 66:
            messages.append(next(stream))
    assert (messages[0].calibration_id, messages[0].simulated) == (calibration.id, False)
    np.testing.assert_array_equal(np.concatenate(messages)[:66], saved["matrices"])
    np.testing.assert_allclose(messages[0].range_m, saved["range_m"], atol=1e-9)

    distorted = distortion.receive @ saved["matrices"] @ distortion.transmit
    np.testing.assert_allclose(distorted, raw, atol=1e-5 * np.abs(raw).max())
    beyond = saved["range_m"] > 0
    power = np.mean(np.abs(saved["matrices"][:, beyond, 1, 1]) ** 2, axis=0)
    assert saved["range_m"][beyond][power.argmax()] == pytest.approx(1.597, abs=0.025)
