"""Whole services: the manual's tower on Hamlib's dummy, a turntable, and the 35 GHz radar."""

import contextlib
import json
import tomllib
from urllib.parse import urlencode

import numpy as np
import pytest

from sinclair.clients import Client
from sinclair.service.cli import main
from sinclair.service.sources.instruments.simulated.oscilloscope import IDENTITIES
from sinclair.service.sources.instruments.simulated.rotator import SimulatedRotator
from tests.service.running import Service, receive, until
from tests.test_docs import ROOT, blocks

from .bench import HORNS, analyser, calibrate, running_rotctld


@pytest.fixture
def rotctld():
    with running_rotctld("-m", "1") as address:
        yield address


def next_row(stream):
    return until(lambda: (message := receive(stream))[1] is not None and message)


def test_the_manuals_tower_gives_sigma0_through_a_power_cycle(rotctld, tmp_path):
    tables = blocks(ROOT / "docs/instruments.md", "toml")
    config = tomllib.loads(next(table for table in tables if "[radars.positioner]" in table))
    config["radars"][0]["positioner"] |= {"address": rotctld, "settle_s": 0.1}
    path = "/v1/radars/tower"
    with Service(tmp_path, config) as service, Client(service.url) as client:
        calibrate(service, "tower")
        recording = client.start_recording("tower")
        with service.socket(f"{path}/stream?product=sigma0_incidence&mode=lossless") as stream:
            until(lambda: service.get(path)["clients"])
            service.call("POST", f"{path}/positioner/start")
            assert service.http.post(f"{path}/background").status_code == 409

            def midway():
                status = service.get(f"{path}/positioner")
                return status["step"] and 50 < (status["frames_left"] or 0) < 400

            until(midway)
            service.call("POST", f"{path}/instrument/fault", {"kind": "power_cycle"})
            until(lambda: service.get(f"{path}/positioner")["runs"], 150)
            header, live = next_row(stream)
        client.stop_recording("tower")
        client.download(recording["id"], tmp_path / "run.sigmf")
        archived = until(
            lambda: len((past := client.archive("tower", "sigma0_incidence")).data) and past
        )
        kinds = {event["kind"] for event in service.get("/v1/events")}
        parked = service.call("POST", f"{path}/positioner/park")
        assert (parked["goal_deg"], parked["running"]) == ([0, -60], False)

    incidence_rad = np.radians([30, 35, 40, 45, 50])[:, None, None]
    truth_db = -10 + 20 * np.log10(np.cos(incidence_rad)) + [[0, -12], [-12, 2]]
    np.testing.assert_allclose(live[0, :, 0], truth_db, atol=0.3)
    assert (header["flags"], header["simulated"]) == ([0], True)
    assert {"instrument_lost", "instrument_power_cycle"} <= kinds
    assert not {"positioner", "silence"} & kinds
    np.testing.assert_allclose(archived.data, live, atol=1e-3)

    command = ["process", str(tmp_path / "run.sigmf"), "--product", "sigma0_incidence"]
    assert main([*command, "-o", str(tmp_path / "run.npz")]) == 0
    with np.load(tmp_path / "run.npz") as result:
        np.testing.assert_allclose(result["sigma0_incidence"], live, atol=1e-3)
        np.testing.assert_allclose(result["measured_incidence_deg"], [[30, 35, 40, 45, 50]])
    (meta,) = (service.data_dir / "recordings").glob("*.sigmf-meta")
    assert "N5227B" in json.loads(meta.read_text())["global"]["core:hw"]
    assert '"if_bandwidth_hz"' in meta.read_text()


def test_only_operators_see_an_instruments_address(tmp_path):
    with analyser() as server, contextlib.closing(SimulatedRotator()) as rotator:
        radar = {
            "id": "a",
            "radar": HORNS | {"frame_rate_hz": 20},
            "source": {"kind": "analyser", "address": server.address},
            "positioner": {"address": rotator.address, "settle_s": 0},
            "programme": {},
        }
        service = Service(tmp_path, {"radars": [radar]})
        operator, viewer = (
            {"Authorization": f"Bearer {service.token(role, role)}"}
            for role in ("operator", "viewer")
        )
        with service:
            recording = service.call("POST", "/v1/radars/a/recording", {}, headers=operator)
            until(lambda: service.get("/v1/radars/a/recording", headers=operator)["frames"])
            server.power_cycle(3600)
            rotator.power_cycle(3600)
            wanted = {"instrument_lost", "positioner_fault"}
            until(lambda: wanted <= {e["kind"] for e in service.get("/v1/events", headers=viewer)})
            service.call("DELETE", "/v1/radars/a/recording", headers=operator)
            status = service.get("/v1/radars/a", headers=operator)
            paths = "radars", "radars/a", "radars/a/positioner", "events", "recordings"
            seen = [service.get(f"/v1/{path}", headers=viewer) for path in paths]
    assert status["source"]["instrument"]["address"] == server.address
    files = (service.data_dir / "recordings").glob(f"{recording['id']}*")
    text = json.dumps(seen) + "".join(path.read_text("latin-1") for path in files)
    assert text.count("N5227B") >= 3
    assert "127.0.0.1" not in text


def test_each_oscilloscope_gives_the_35_ghz_radar_the_numbers_of_its_npy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", "chirp35", "--frames", "1", "-o", "run.npy"]) == 0
    common = {"radar": "run.radar.toml", "calibration": "run.truth.json"}
    radars = [
        {
            "id": model,
            "source": {"kind": "oscilloscope", "simulate": model, "segments": 8},
            **common,
        }
        for model in IDENTITIES
    ]
    with Service(tmp_path, {"radars": radars}) as service:
        messages = []
        for model in IDENTITIES:
            with service.socket(f"/v1/radars/{model}/stream?mode=lossless") as stream:
                messages.append(next_row(stream))
    frames = max(header["sequence"] + len(matrices) for header, matrices in messages)
    assert main(["simulate", "chirp35", "--frames", str(frames), "-o", "run.npy"]) == 0
    files = ["run.npy", "--radar", "run.radar.toml", "--calibration", "run.truth.json"]
    assert main(["process", *files, "-o", "run.npz"]) == 0
    with np.load("run.npz") as result:
        everything = result["matrices"]
    for header, matrices in messages:
        expected = everything[header["sequence"] :][: len(matrices)]
        np.testing.assert_allclose(matrices, expected, atol=1e-5 * np.abs(expected).max())
        assert header["simulated"]


def test_rcs_against_angle_live_archived_and_from_a_recording(tmp_path, monkeypatch):
    """Averages of four do not divide the bursts, so the recording has marks inside the run."""
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", "chirp35", "--frames", "1", "-o", "run.npy"]) == 0
    corner = {"kind": "trihedral", "edge_m": 0.07, "range_m": 12, "azimuth_deg": 0}
    scope = {"kind": "oscilloscope", "simulate": "lecroy", "segments": 5}
    span, path = {"start_m": 10, "stop_m": 14}, "/v1/radars/range"
    radar = {
        "id": "range",
        "radar": "run.radar.toml",
        "calibration": "run.truth.json",
        "source": scope | {"scene": {"targets": [corner]}},
        "positioner": {"simulate": True, "settle_s": 0, "elevation": {"fixed_deg": 0}},
        "programme": {"azimuth_deg": {"first": -1, "last": 2, "step": 1}, "frames": 8},
        "archive": [{"product": "rcs_angle", "every_s": 1, **span}],
    }
    with Service(tmp_path, {"radars": [radar]}) as service, Client(service.url) as client:
        service.call("PATCH", f"{path}/processing", {"average": 4})
        recording = client.start_recording("range")
        with service.socket(f"{path}/stream?product=rcs_angle&{urlencode(span)}") as stream:
            until(lambda: service.get(path)["clients"])
            service.call("POST", f"{path}/positioner/start")
            header, live = next_row(stream)
        client.stop_recording("range")
        client.download(recording["id"], "run.sigmf")
        archived = until(lambda: len((past := client.archive("range", "rcs_angle")).data) and past)
    peak_dbsm = 10 * np.log10(4 * np.pi * 0.07**4 / 3 / (299_792_458 / 35.058e9) ** 2)
    beam_db = -80 * np.log10(2) * (np.array([-1, 0, 1, 2]) / 2.53) ** 2
    np.testing.assert_allclose(10 * np.log10(live[0, 0, :, 1, 1]), peak_dbsm + beam_db, atol=0.3)
    assert header["flags"] == [0]
    np.testing.assert_allclose(archived.data, live, rtol=1e-4)
    command = ["process", "run.sigmf", "--product", "rcs_angle", "--start-m=10", "--stop-m=14"]
    assert main([*command, "-o", "run.npz"]) == 0
    with np.load("run.npz") as result:
        np.testing.assert_allclose(result["rcs_angle"], live, rtol=1e-4)
    for suffix in ("png", "csv", "nc"):
        assert main([*command, "-o", f"run.{suffix}"]) == 0
