"""Other people's instruments, against the values that their owners give."""

import json
import tomllib

import numpy as np
import pytest

from sinclair.service.cli import main
from sinclair.service.io.images import open_image

from ..makers import FMCW, radar, read_frames, read_waveform, values


def inspect(capsys, path):
    assert main(["inspect", str(path), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("name", "rate", "channels", "samples"),
    [
        ("pulse.trc", 1e9, 1, 502),
        ("pulse_sequence.trc", 1e9, 1, 20 * 502),
        ("analog_waveform.wfm", 25e9, 1, 50_000),
        ("analog_waveform.csv", 25e9, 1, 50_000),
        ("agilent_1.bin", 2e6, 1, 2000),
        ("DS1054Z-A.csv", 2e9, 4, 1200),
        ("keysight_scope_0.csv", 1e9, 2, 2000),
        ("rs_rtp_02.Wfm.csv", None, 2, 4000),
        ("Agilent_E5071B.s4p", None, 16, 205),
    ],
)
def test_known_rates_and_lengths(real_data, capsys, name, rate, channels, samples):
    report = inspect(capsys, real_data / "instruments" / name)
    assert report["sample_rate_hz"] == rate
    assert [channel["samples"] for channel in report["channels"]] == [samples] * channels
    assert not any(channel["clipped"] for channel in report["channels"])
    assert tomllib.loads(report["suggested_toml"]).get("sample_rate_hz") == rate


def test_known_values(real_data):
    folder = real_data / "instruments"
    first = values(read_waveform(folder / "pulse.trc"))[0, :100]
    assert first.mean() == pytest.approx(0.00579977, abs=1e-7)
    assert read_waveform(folder / "pulse_sequence.trc").segment_time_s.shape == (20,)
    binary, text = (values(read_waveform(folder / f"analog_waveform.{s}")) for s in ("wfm", "csv"))
    np.testing.assert_allclose(binary, text, atol=1e-9)


def test_a_header_without_samples_is_refused(real_data, capsys):
    assert main(["inspect", str(real_data / "instruments/header.trc")]) == 2
    assert "only a header, and no samples" in capsys.readouterr().err


def test_the_suggested_band_opens_a_segmented_sweep(real_data, capsys):
    path = real_data / "instruments/Agilent_E5071B.s4p"
    table = tomllib.loads(inspect(capsys, path)["suggested_toml"])
    frames = read_frames(path, radar(table, input={"transmit_ports": {"h": 1, "v": 2}}))
    row = next(line for line in path.read_text().splitlines() if line.startswith("2500000000"))
    decibels, degrees = map(float, row.split()[3:5])  # S12: sent from port 2, received at port 1
    expected = 10 ** (decibels / 20) * np.exp(1j * np.radians(degrees))
    assert frames[0, 1, 0, 0] == pytest.approx(expected, rel=1e-6)


def test_the_alos_image(real_data):
    image = open_image(next((real_data / "alos").glob("*.h5")))
    blocks = [image.read(row, row + 37) for row in range(0, 100, 37)]
    assert np.array_equal(np.concatenate(blocks), np.load(real_data / "alos/matrices.npy"))
    assert image.frequency_hz == pytest.approx(1.27e9, rel=1e-6)


def test_the_kuka_frames(real_data):
    path = next((real_data / "kuka").glob("*.dat"))
    described = radar(
        FMCW,
        samples_per_sweep=1250,
        channels=["hh", "vv", "hv", "vh", "loop", "unused"],
        binary={"dtype": "<i2", "file_header_bytes": 1090, "frame_header_bytes": 146},
    )
    expected = np.fromfile(path, [("", "V146"), ("sweeps", "<i2", (6, 1250))], offset=1090)
    assert len(expected) == 66
    assert np.array_equal(read_frames(path, described), expected["sweeps"])
