"""Frames that were acknowledged, or read from a folder, are recorded; damage is never silent."""

import contextlib
import json
import random
import sqlite3
import time

import numpy as np
import pytest

from sinclair.dsp import Quality
from sinclair.service import open_recording
from sinclair.service.cli import main
from sinclair.service.io.opening import stored_description
from sinclair.service.live.recording.library import RecordingLibrary
from tests.models import numbered_frames

from .. import rig
from ..running import ForkedService, receive, until

BASE = "/v1/radars/a"


def recorded(service, recording_id):
    path = RecordingLibrary(service.data_dir / "recordings").path(recording_id)
    with open_recording(path, stored_description(path)) as recording:
        return list(recording.blocks())


def numbers(service, recording_id):
    return [
        n for block in recorded(service, recording_id) for n in range(block.sequence, block.end)
    ]


def alarms(service, radar="a"):
    return {alarm["kind"] for alarm in service.get(f"/v1/radars/{radar}")["alarms"]} - {"silent"}


def told(service, kind):
    return [event["message"] for event in service.get("/v1/events") if event["kind"] == kind]


def test_a_recording_holds_just_the_frames_acknowledged_between_start_and_stop(tmp_path):
    with (
        ForkedService(tmp_path, {"radars": [rig.radar("a")]}) as service,
        service.socket(
            f"{BASE}/stream?mode=lossless&product=decomposition&looks=4", max_queue=None
        ),
        rig.sender(service, "a") as radar,
    ):
        until(lambda: service.get(BASE)["clients"])
        for step in ("POST", "DELETE", None):
            for _ in range(5):
                radar.push(100)
            if step:
                status = service.call(step, f"{BASE}/recording")
        assert (status["first_sequence"], status["next_sequence"]) == (500, 1000)
        assert (status["frames"], status["dropped"]) == (500, 0)
        assert numbers(service, status["id"]) == list(range(500, 1000))


def test_kills_lose_and_repeat_none_of_a_folders_frames(tmp_path):
    source = {"kind": "folder", "path": "scope", "settle_s": 0.02}
    service = ForkedService(tmp_path, {"radars": [rig.radar("a", source=source)]})
    (folder := tmp_path / "scope").mkdir()
    with service:
        service.call("POST", f"{BASE}/recording")
    for number in range(150):
        frames = numbered_frames.frames(0, 20)
        frames[:, 0, 0, 0] = 20 * number + np.arange(20)
        np.save(folder / f"{number:03}.npy", frames)
    chance, received = random.Random(3), lambda: service.get(BASE)["counters"]["received"]
    for _ in range(4):
        with service:
            deadline = time.monotonic() + 2  # it may have read everything already
            while received() < chance.randrange(100, 500) and time.monotonic() < deadline:
                time.sleep(0.005)
            service.stop(kill=True)
    with service:
        until(lambda: sum(entry["frames"] for entry in service.get("/v1/recordings")) >= 3000)
        ids = [entry["id"] for entry in service.get("/v1/recordings")]
        assert "cut off" in told(service, "started")[-1]
    found = [block.samples[:, 0, 0, 0].real for one in ids for block in recorded(service, one)]
    assert sorted(np.concatenate(found)) == list(range(3000))


def test_a_recording_waits_for_room_with_an_alarm_and_then_goes_on(tmp_path):
    service = ForkedService(tmp_path, {"radars": [rig.radar("a", health={"silence_s": 1e6})]})

    def recovers():
        until(lambda: alarms(service) == {"recording"})
        assert service.get("/health")["status"] == "degraded"
        assert "nearly full" in service.get(f"{BASE}/recording")["detail"]
        (tmp_path / "full").unlink()
        until(lambda: service.get("/health")["status"] == "ok")
        status = service.get(f"{BASE}/recording")
        assert (status["state"], status["name"]) == ("recording", "winter")

    with service:
        service.call("POST", f"{BASE}/recording", {"name": "winter"})
    (tmp_path / "full").touch()
    with service, rig.sender(service, "a") as radar:
        recovers()
        (tmp_path / "full").touch()
        radar.push(3)
        recovers()
        radar.push(4)
        assert numbers(service, service.call("DELETE", f"{BASE}/recording")["id"]) == [3, 4, 5, 6]


@pytest.mark.parametrize("part", [".sigmf-data", ".sinclair-frames"])
def test_damage_in_a_closed_recording_is_flagged_and_the_rest_is_salvaged(tmp_path, capsys, part):
    with ForkedService(tmp_path, {"radars": [rig.radar("a")]}) as service:
        calibration = rig.activate(service, "a", rig.store(service, "a", 2))["calibration_id"]
        service.call("POST", f"{BASE}/recording")
        with rig.sender(service, "a") as radar:
            radar.push(10, skip=100)
        name = service.call("DELETE", f"{BASE}/recording")["id"]
        path = service.data_dir / "recordings" / f"{name}.sigmf-meta"
        assert main(["verify", str(path)]) == 0
        content = bytearray(path.with_suffix(part).read_bytes())
        content[4 * len(content) // 10 + 3] ^= 0x10
        path.with_suffix(part).write_bytes(content)

        replay = service.call("POST", f"/v1/recordings/{name}/replay", {"speed": 0})["id"]
        with service.socket(f"/v1/radars/{replay}/stream?mode=lossless") as stream:
            messages = rig.collect(stream, 110)
            assert receive(stream)[0]["type"] == "end"
        assert service.get(f"/v1/radars/{replay}")["counters"]["damaged"] == 1
    flags = [flag for header, _ in messages for flag in header["flags"]]
    assert flags == [0] * 4 + [Quality.DAMAGED] + [0] * 5

    assert main(["verify", str(path), "--salvage", str(path)]) == 2
    good = tmp_path / "good.sigmf"
    assert main(["verify", str(path), "--salvage", str(good)]) == 1
    assert "9 sound frames, 1 damaged\n  damaged: frame 104\n" in capsys.readouterr().out
    assert main(["verify", str(good)]) == 0
    with open_recording(good, stored_description(good)) as recording:
        assert recording.setups[0][1].calibration_id == calibration
        assert [(block.sequence, block.end) for block in recording.blocks()] == [
            (100, 104),
            (105, 110),
        ]
        for block in recording.blocks():
            np.testing.assert_array_equal(
                block.samples, numbered_frames.frames(block.sequence, len(block))
            )


def test_an_altered_calibration_and_an_emptied_database_raise_alarms(tmp_path):
    service = ForkedService(tmp_path, {"radars": [rig.radar("a")]})
    database = service.data_dir / "sinclair.sqlite3"
    with service:
        stored = rig.activate(service, "a", rig.store(service, "a", 2))["calibration_id"]
        document = service.get(f"{BASE}/calibration")
        assert not alarms(service)
    document.pop("id", None)
    with contextlib.closing(sqlite3.connect(database)) as sql, sql:
        sql.execute("DROP TRIGGER calibrations_no_update")
        sql.execute(
            "UPDATE calibrations SET document = ?", [json.dumps(document | rig.calibration(3))]
        )
    with service:
        assert (alarms(service), service.get(BASE)["calibration_id"]) == ({"set_aside"}, None)
        assert "no longer matches its id" in told(service, "set_aside")[0]
        assert service.http.get(f"{BASE}/calibrations/{stored}/file").status_code == 409
        assert rig.activate(service, "a", rig.store(service, "a", 2))["calibration_id"] == stored
        assert not alarms(service)
    database.write_bytes(b"")
    with service:
        assert (alarms(service), service.get("/health")["status"]) == ({"database"}, "degraded")
        service.call("DELETE", f"{BASE}/alarms/database")
        assert not alarms(service)


def test_a_damaged_ledger_stops_only_its_radar_until_it_is_deleted(tmp_path):
    source = {"kind": "folder", "path": ".", "pattern": "*.npy", "settle_s": 0.02}
    service = ForkedService(tmp_path, {"radars": [rig.radar("a", source=source), rig.radar("b")]})
    np.save(tmp_path / "one.npy", numbered_frames.frames(0, 2))
    (ledger := service.data_dir / "sources" / "a.sqlite3").parent.mkdir(parents=True)
    ledger.write_bytes(b"not a database" * 100)
    with service, rig.sender(service, "b") as radar:
        radar.push(3)
        until(lambda: service.get("/v1/radars/b")["counters"]["received"] == 3)
        assert "delete it" in until(lambda: told(service, "ledger"))[0]
        assert service.get("/health")["status"] == "degraded"
        ledger.unlink()
        until(lambda: service.get(BASE)["counters"]["received"] == 2)
