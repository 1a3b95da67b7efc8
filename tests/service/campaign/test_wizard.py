"""The guided calibration, on a real server whose radars have faults."""

from dataclasses import replace

import numpy as np
import pytest

from tests.models.targets import sphere_target
from tests.service.campaign.field import RADARS, Site
from tests.service.running import Service

FAULTS = {
    "cabled": {"extra_range_m": 1.5, "cables_ns": [0, 20, 0, 0]},
    "low": {"ground_m": 0.2},
    "sound": {},
}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    source = {"kind": "simulator", "preset": "chirp35", "calibrate": False}
    radars = [
        {"id": name, "source": source | {"faults": faults}} for name, faults in FAULTS.items()
    ]
    folder = tmp_path_factory.mktemp("wizard")
    with Service(folder, {"radars": [*radars, replayed_sphere(folder)]}) as running:
        yield running


def replayed_sphere(folder):
    """A radar of one element, whose file is marked as simulated and has bytes after its frames."""
    site = Site(replace(RADARS["stepped"], transmit=("h",), channels=("h",)), frame_rate_hz=50)
    with (folder / "sphere.npy").open("wb") as file:
        np.save(file, site.record((sphere_target(), 12)))
        file.write(bytes(4000))
    radar = site.description.to_table() | {"input": {"simulated": True}}
    source = {"kind": "replay", "path": str(folder / "sphere.npy")}
    return {"id": "replayed", "radar": radar, "source": source}


def up_to_the_test(service, radar_id, **more):
    """The status once solved, and once tested."""
    base = f"/v1/radars/{radar_id}/procedure"
    request = {"method": "general", "range_m": 12, **more}
    *steps, test = service.call("POST", base, request)["steps"]
    for step in steps:
        service.call("POST", f"{base}/steps/{step['name']}/place")
        service.call("POST", f"{base}/steps/{step['name']}/capture", {"frames": 8})
    solved = service.call("POST", f"{base}/solve")
    service.call("POST", f"{base}/steps/{test['name']}/place")
    return solved, service.call("POST", f"{base}/verify", {"frames": 8})


def test_the_test_confirms_the_range_offset_and_is_kept(service):
    solved, tested = up_to_the_test(service, "cabled")
    assert "range offset of +1.50 m" in solved["calibration"]["report"]["warnings"][0]
    assert solved["calibration"]["warning_codes"] == ["range_offset_from_one_stand"]
    assert tested["stage"] == "activate" and not tested["calibration"]["report"]["warnings"]
    assert [step["report"]["verdict"] for step in tested["steps"]] == ["good"] * 5
    service.call("POST", "/v1/radars/cabled/procedure/activate", {"revision": 0})
    active = service.get("/v1/radars/cabled/calibration")
    assert active["instrument"]["range_offset_m"] == pytest.approx(1.5, abs=0.01)
    assert [test["passed"] for test in active["report"]["tests"]] == [True]


def test_a_failed_test_stays_with_a_calibration_that_is_forced(service):
    _, tested = up_to_the_test(service, "low")
    assert tested["stage"] == "verify" and "ground bounce" in tested["instruction"].lower()
    path = "/v1/radars/low/procedure/activate"
    assert service.http.post(path, json={"revision": 0}).status_code == 409
    service.call("POST", path, {"revision": 0, "force": True})
    assert "FAILED" in service.get("/v1/radars/low/calibration")["report"]["warnings"][0]


def test_the_readers_warning_and_the_simulated_mark_reach_the_step_and_the_calibration(service):
    base = "/v1/radars/replayed/procedure"
    service.call("POST", base, {"method": "general", "range_m": 12})
    captured = service.call("POST", f"{base}/steps/sphere/capture", {"frames": 8})
    report, calibration = (
        captured["steps"][1]["report"],
        service.call("POST", f"{base}/solve")["calibration"],
    )
    assert "4000 bytes" in report["warnings"][0] and report["warning_codes"] != ["unclassified"]
    assert calibration["warnings"] == report["warnings"] and calibration["simulated"]
    assert calibration["warning_codes"] == report["warning_codes"]


def test_the_operators_tolerance_decides_whether_the_interval_warns(service):
    solved, tested = up_to_the_test(service, "sound", tolerance={"interval_db": 0.1})
    assert solved["calibration"]["warning_codes"] == ["interval_over_tolerance"]
    assert "tolerance of 0.10 dB" in tested["calibration"]["warnings"][0]
