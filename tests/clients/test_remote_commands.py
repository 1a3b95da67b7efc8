import io
import json

import pytest

from sinclair.clients import Client
from sinclair.service.cli import main
from sinclair.service.io.sigmf import open_sigmf, stored_description
from tests.service import rig

RADAR = "simulated"


@pytest.fixture
def run(service, capsys, monkeypatch):
    monkeypatch.setenv("SINCLAIR_URL", service.url)
    monkeypatch.delenv("SINCLAIR_TOKEN", raising=False)

    def command(*words, status=0, typed=""):
        monkeypatch.setattr("sys.stdin", io.StringIO(typed))
        code, printed = main(["remote", *map(str, words)]), capsys.readouterr()
        assert code == status, printed.err
        return json.loads(printed.out) if "--json" in words else printed.err + printed.out

    return command


def test_calibrations(run, tmp_path):
    def calibrations(action, *words, **options):
        return run("calibrations", action, "operated", *words, **options)

    for gain in (1, 2):
        document = rig.calibration(gain, name=f"gain {gain}\x1b[2J")
        (tmp_path / f"{gain}.json").write_text(json.dumps(document), "utf-8-sig")
    assert "is uncalibrated" in calibrations("show", status=2)
    first = calibrations("import", tmp_path / "1.json", "--activate", "--json")["id"]
    second = calibrations("import", tmp_path / "2.json", "--json")["id"]
    listed = calibrations("list")
    assert f"* {first}" in listed and f"  {second}" in listed and "\x1b" not in listed
    assert "6.02 dB" in calibrations("compare", second[:8])
    assert "revision" in calibrations("activate", second, "--revision", 0, status=2)
    assert f"{second} is active" in calibrations("activate", second[:8])
    assert "gain 2" in calibrations("show")
    calibrations("export", "-o", tmp_path / "out.json")
    assert calibrations("import", tmp_path / "out.json", "--json")["id"] == second
    assert f"{first} is active" in calibrations("rollback")
    assert "Uncalibrated" in calibrations("activate", "none")
    assert calibrations("history").splitlines()[2].split()[-2:] == ["rollback", first]
    assert f"made {second} active" in run("events", "operated")
    assert "rollback" in run("audit", "operated")


def test_processing_and_background(run):
    changed = run("processing", RADAR, "Average=2", "window=kaiser 6", "gate=100:900", "--json")
    assert (changed["average"], changed["window"], changed["gate"]["stop_m"]) == (
        2,
        "kaiser 6",
        900,
    )
    assert "gate=100:900:pass" in run("status", RADAR)
    assert "gate=none" in run("processing", RADAR, "gate=off", "average=1", "window=hann")
    assert "averge" in run("processing", RADAR, "averge=2", status=2)
    assert "KEY=VALUE" in run("processing", RADAR, "average", status=2)
    assert run("background", RADAR, "--frames", 2, "--json")["has_background"]
    assert not run("background", RADAR, "--clear", "--json")["has_background"]


def test_record_download_and_replay(run, service, tmp_path):
    recording = run("record", "start", RADAR, "--name", "snow", "--json")["id"]
    Client(service.url).measure_background(RADAR, 3)  # so that frames have passed
    frames = run("record", "stop", RADAR, "--json")["frames"]
    run("background", RADAR, "--clear")
    (line,) = [line for line in run("recordings").splitlines() if recording in line]
    assert line.split()[-3:] == ["simulated", "complete", "snow"]
    run("download", recording, "-o", path := tmp_path / "snow.sigmf")
    assert open_sigmf(path, stored_description(path)).frames == frames >= 3
    assert f"replay-{recording}" in run("replay", recording) and recording in run("status")
    run("replay", recording, "--stop")
    run("recordings", "--delete", recording)
    assert "no recording has the id" in run("download", recording, "-o", path, status=2)
    assert [file.stat().st_size > 0 for file in tmp_path.iterdir()] == [True]
    assert "stopped" in run("record", "start", RADAR, "--seconds", 0.01)


def test_a_guided_calibration_can_be_left_and_resumed(run):
    (method,) = [m["name"] for m in run("calibrate", RADAR, "--json") if m["recommended"]]
    assert "Not activated" in run("calibrate", RADAR, method, "--frames", 4, typed="\nq\n")
    assert "under way" in run("calibrate", RADAR, method, status=2)
    done = run("calibrate", RADAR, "--frames", 4, "--yes", "--json")
    assert done["stage"] == "done" and done["verification"]["passed"]
    assert run("status", RADAR, "--json")["calibration_id"] == done["calibration"]["id"]
