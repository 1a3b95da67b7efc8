"""Other people's files and radars, from the command line, against answers found with NumPy."""

import json
import tomllib

import numpy as np
import pytest

from sinclair.clients import Client
from sinclair.service.cli import main
from tests.service.running import Service

from .makers import read_waveform, values


@pytest.fixture
def inspect(real_cases, capsys):
    def run(pattern, *options):
        files = sorted(map(str, real_cases.glob(pattern)))
        capsys.readouterr()
        assert main(["inspect", *files, *options, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


@pytest.fixture
def process(real_cases, tmp_path):
    """``radar``: the text of a radar.toml, or its path among the cases."""

    def run(pattern, radar=None, options="", status=0):
        arguments = [*sorted(map(str, real_cases.glob(pattern))), *options.split()]
        if radar is not None:
            text = radar if "=" in radar else (real_cases / radar).read_text()
            (tmp_path / "radar.toml").write_text(text)
            arguments += ["--radar", str(tmp_path / "radar.toml")]
        assert main(["process", *arguments, "-o", str(tmp_path / "out.npz")]) == status
        if status:
            return None
        with np.load(tmp_path / "out.npz") as result:
            return dict(result)

    return run


def decibels(power):
    return 10 * np.log10(power)


def test_files_by_name(process, capsys):
    result = process("files/by-name/run_*.csv", "files/by-name/radar.toml", "--padding 8")
    size = np.abs(result["matrices"][0])
    peak = size[:, 0, 0].argmax()
    assert result["range_m"][peak] == pytest.approx(9.89, abs=0.05)
    np.testing.assert_allclose(size[peak], [[0.5, 0.05], [0.1, 0.4]], atol=0.005)
    assert "v <- run_v" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "rate", "samples", "notes"),
    [
        ("int8.wfm", 1e9, [1000], 0),
        ("iq_waveform.wfm", 2_499_989, [3625], 1),
        ("iq_waveform.csv", 2_499_989, [3625], 1),
        ("MSO5000-A.bin", 2e5, [1000] * 4, 0),
        ("stale.wav", 48000, [20_000] * 2, 1),
        ("overlap.s2p", None, [24] * 4, 0),
        ("complex-cells.csv", None, [76] * 2, 0),
        ("units-in-cells.csv", 2e9, [512] * 3, 0),
        ("units-row.csv", 1e9, [1024] * 2, 0),
    ],
)
def test_rates_and_lengths(inspect, name, rate, samples, notes):
    report = inspect(f"files/{name}")
    assert report["sample_rate_hz"] == (rate and pytest.approx(rate, rel=1e-6))
    assert [channel["samples"] for channel in report["channels"]] == samples
    assert (report.get("segments", 1), len(report["warnings"])) == (1, notes)


def test_values(real_cases, inspect):
    def read(name):
        return values(read_waveform(real_cases / "files" / name))

    np.testing.assert_allclose([read("int8.wfm").min(), read("int8.wfm").max()], [-0.4, 0.4])
    assert read("iq_waveform.csv")[0, 0] == pytest.approx(0.1625 - 0.14828125j)
    np.testing.assert_allclose(read("iq_waveform.wfm"), read("iq_waveform.csv"), atol=1e-6)
    assert read("complex-cells.csv")[:, 0].tolist() == [
        -0.025697 - 0.0043991j,
        -0.022909 + 0.0015005j,
    ]
    for name, sizes in [("lower2112.ts", [11, 21, 21, 22]), ("minus-inf.s2p", [0.5, 0, 0.1, 0])]:
        channels = inspect(f"files/{name}")["channels"]
        np.testing.assert_allclose([[c["min"], c["max"]] for c in channels], np.c_[sizes, sizes])


@pytest.mark.parametrize("name", ["analyser-re-im.csv", "analyser-db-ang.csv"])
def test_an_analysers_csv_runs_as_suggested(inspect, process, name):
    suggested = inspect(f"files/{name}")["suggested_toml"]
    assert tomllib.loads(suggested)["band_hz"] == [3e5, 8e9]
    result = process(f"files/{name}", suggested, "--padding 16")
    power = np.abs(result["matrices"][0, :, 0, 0]) ** 2
    assert result["range_m"][power.argmax()] == pytest.approx(1.069, abs=0.001)
    assert decibels(power.max()) == pytest.approx(-83.91, abs=0.01)
    process(f"files/{name}", suggested.replace("8000000000.0", "4e9"), status=2)


def test_raw_echoes_and_a_second_band(inspect, process, capsys):
    process("files/raw-echoes.h5", status=2)
    assert "unfocused echoes" in capsys.readouterr().err
    assert np.isnan(process("files/two-bands.h5")["matrices"][..., 1, 1]).all()
    assert "also holds frequencyB" in capsys.readouterr().out
    assert np.isfinite(process("files/two-bands.h5", None, "--band B")["matrices"][..., 1]).all()
    assert [
        c["name"] for c in inspect("files/two-bands.h5", "--band", "frequencyB")["channels"]
    ] == ["hv", "vv"]


def test_apres_needs_no_description(process):
    result = process("radars/apres/*.DAT")
    power = np.mean(np.abs(result["matrices"][0, 2000:2400]) ** 2, axis=0)
    np.testing.assert_allclose(decibels(power), [[13.73, 8.22], [7.62, 14.09]], atol=0.02)
    assert result["range_m"][2000] == pytest.approx(2000 * 299_792_458 / 4e8 / 3.18**0.5)
    assert result["time_ns"][0] == np.datetime64("2023-01-05T03:07:50", "ns").astype(int)


def test_apres_replays_without_one_too(real_cases, process, tmp_path):
    files = sorted(real_cases.glob("radars/apres/*.DAT"))
    with Service(tmp_path, None, "--replay", *files) as service, Client(service.url) as client:
        message = next(client.stream(client.radars()[0]["id"], mode="lossless"))
    saved = process("radars/apres/*.DAT")
    np.testing.assert_allclose(np.asarray(message)[0], saved["matrices"][0], atol=1e-2)
    np.testing.assert_allclose(message.range_m, saved["range_m"])


@pytest.mark.parametrize("suggested", [False, True])
def test_infineon(inspect, process, suggested):
    radar = "radars/infineon/radar.toml"
    if suggested:
        known = [
            "sample_rate_hz=2e6",
            "excursion_hz=5.5e9",
            "carrier_hz=60.75e9",
            'channels=["vv"]',
        ]
        options = [f"--set={setting}" for setting in known]
        radar = inspect("radars/infineon/radar.npy", *options)["suggested_toml"]
    result = process("radars/infineon/radar.npy", radar)
    power = np.mean(np.abs(result["matrices"][:, [11, 17], 1, 1]) ** 2, axis=0)
    np.testing.assert_allclose(decibels(power), [31.3, 27.7], atol=0.1)


def test_no_dwell_spans_the_infineons_pauses(process):
    options = "--product range_doppler --average 48"
    result = process("radars/infineon/radar.npy", "radars/infineon/radar.toml", options)
    assert result["frames"].tolist() == [48, 16] * 4
    assert (result["flags"][1::2] != 0).all()


def test_ti_mmwave(process):
    options = "--product range_doppler --average 128"
    result = process("radars/ti-mmwave/signed.npy", "radars/ti-mmwave/radar.toml", options)
    power = np.abs(result["range_doppler"][0, ..., 1, 1])
    power = power if power.shape[-1] == len(result["velocity_m_s"]) else power.T
    speeds = np.abs(result["velocity_m_s"][power[[41, 107]].argmax(axis=1)])
    np.testing.assert_allclose(speeds, [0.64, 0], atol=0.04)


@pytest.mark.parametrize("suggested", [False, True])
def test_the_coffee_cans_car(inspect, process, suggested):
    radar = "radars/coffee-can/radar.toml"
    if suggested:
        known = ["samples_per_sweep=882", "excursion_hz=138.9e6", "carrier_hz=2295.25e6"]
        options = [f"--set={setting}" for setting in known]
        radar = inspect("radars/coffee-can/car32.wav", *options)["suggested_toml"]
    options = "--product targets --average 4 --doppler --suppress-fixed --start-m 15"
    result = process("radars/coffee-can/car32.wav", radar, options)
    whole = result["frames"] == 4
    range_m, time_s = result["targets"][whole, 0, 0][-11:], result["time_ns"][whole][-11:] / 1e9
    np.testing.assert_allclose(range_m[[0, -1]], [51, 27], atol=1.2)
    assert np.polyfit(time_s, range_m, 1)[0] == pytest.approx(-15, abs=0.7)
