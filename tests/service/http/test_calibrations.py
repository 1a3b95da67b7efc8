from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from tests.models import numbered_frames

from .. import rig
from ..running import Service, receive, until

NAMES = ["kept", "stack", "race", "compare", "refuse", "background", "health", "recorded"]


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    config = {"radars": [rig.radar(name) for name in NAMES]}
    with Service(tmp_path_factory.mktemp("calibrations"), config) as running:
        yield running


def test_a_calibration_is_stored_once_and_exports_as_it_imports(service):
    base = "/v1/radars/kept"
    name = "'); DROP TABLE calibrations; -- <b>é</b>"
    assert service.http.get(f"{base}/calibration").status_code == 404
    stored = rig.store(service, "kept", 2, name=name)
    exported = service.http.get(f"{base}/calibrations/{stored}/file")
    saved_by_notepad = exported.text.replace("\n", "\r\n").encode("utf-16")
    again = service.http.post(f"{base}/calibrations", content=saved_by_notepad)
    assert again.json()["id"] == stored
    assert [(c["id"], c["name"]) for c in service.get(f"{base}/calibrations")] == [(stored, name)]
    rig.activate(service, "kept", stored)
    assert service.get(f"{base}/calibration") == exported.json()
    audit = service.get("/v1/audit?radar=kept")
    assert [(a["actor"], a["action"], a["detail"]["id"]) for a in audit] == [
        ("local", "store_calibration", stored),
        ("local", "activate", stored),
    ]


def test_each_roll_back_goes_one_further_back(service):
    path = "/v1/radars/stack/activation"
    first, second, third = (rig.store(service, "stack", gain) for gain in (2, 3, 4))

    def roll_back():
        revision = {"revision": service.get(path)["revision"]}
        return service.http.post(f"{path}/rollback", json=revision)

    assert roll_back().status_code == 409
    rig.activate(service, "stack", first)
    rig.activate(service, "stack", second)
    assert roll_back().json()["calibration_id"] == first
    rig.activate(service, "stack", third)
    assert [roll_back().json()["calibration_id"] for _ in range(2)] == [first, None]
    assert roll_back().status_code == 409
    history = [step["calibration_id"] for step in service.get(f"{path}/history")]
    assert history == [None, first, third, first, second, first]


def test_of_operators_who_saw_the_same_revision_only_one_wins(service):
    path = "/v1/radars/race/activation"
    ids = [rig.store(service, "race", gain) for gain in range(2, 8)]
    with ThreadPoolExecutor(len(ids)) as pool:
        bodies = [{"calibration_id": chosen, "revision": 0} for chosen in ids]
        answers = list(pool.map(lambda body: service.http.put(path, json=body), bodies))
    assert sorted(answer.status_code for answer in answers) == [200] + [409] * 5
    winner = next(answer.json() for answer in answers if answer.is_success)
    assert service.get("/v1/radars/race")["calibration_id"] == winner["calibration_id"]


def test_a_comparison_gives_the_change_in_each_element(service):
    first = rig.store(service, "compare", 1)
    other = rig.store(service, "compare", 1, receive=[[1, 0.01], [0, [0, 2]]])
    found = service.get(f"/v1/radars/compare/calibrations/{first}/compare/{other}")
    assert found["elements"]["hv"]["gain_db"][0] == pytest.approx(0, abs=1e-9)
    assert found["elements"]["vh"]["gain_db"][0] == pytest.approx(-6.0206, abs=1e-3)
    assert found["elements"]["vv"]["phase_deg"][0] == pytest.approx(-90)
    assert found["worst_leakage_db"] == pytest.approx(20 * np.log10(0.005))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"receive": [[1, 1], [1, 1]]}, "singular"),
        ({"settings": {"steps": 401}}, "steps"),
        ({"band_hz": [1e9, 2e9]}, "GHz"),
        ({"version": 99}, "version"),
    ],
)
def test_a_calibration_that_does_not_suit_is_refused(service, changes, cause):
    path = "/v1/radars/refuse/calibrations"
    response = service.http.post(path, json=rig.calibration(1, **changes))
    assert response.status_code == 422
    assert cause in response.json()["error"]["message"]
    assert service.get(path) == []


def test_a_background_is_taken_from_the_stream_and_subtracted(service):
    base = "/v1/radars/background"
    room = 0.3 * np.roll(numbered_frames.frames(0, 4)[:1], 17, axis=-1) ** 2
    with rig.sender(service, "background") as radar, ThreadPoolExecutor(1) as pool:
        measured = pool.submit(service.call, "POST", f"{base}/background", {"frames": 4})
        while not measured.done():
            radar.send(room)
        assert measured.result()["has_background"]
        sent = radar.send(room)[0]["next_sequence"]
        with service.socket(f"{base}/stream?mode=lossless") as stream:
            radar.send(room + numbered_frames.frames(0, 1))
            without = rig.collect(stream, sent + 1)[-1][1][-1]
            service.call("DELETE", f"{base}/background")
            radar.send(room + numbered_frames.frames(0, 1))
            whole = receive(stream)[1][-1]
    assert abs(whole[2 * numbered_frames.CELL, 0, 0]) == pytest.approx(0.3, abs=1e-3)
    assert abs(without[2 * numbered_frames.CELL, 0, 0]) < 1e-4
    np.testing.assert_allclose(without[numbered_frames.CELL], numbered_frames.TARGET, atol=1e-4)


def test_an_old_calibration_and_a_skewed_scene_raise_events(service):
    made = (datetime.now(UTC) - timedelta(hours=30)).isoformat()
    rig.activate(service, "health", rig.store(service, "health", 1, created=made))
    skewed = np.array([[1, 0.2], [0, 1]])
    with rig.sender(service, "health") as radar:

        def both_concerns():
            radar.send(numbered_frames.frames(0, 1, skewed))
            health = service.get("/v1/radars/health/health")
            return health["concerns"] == ["age", "reciprocity"] and health

        health = until(both_concerns)
    assert health["state"] == "doubtful"
    assert health["age_h"] == pytest.approx(30, abs=0.1)
    assert health["reciprocity_db"] == pytest.approx(10 * np.log10(0.02 / 2.04), abs=0.1)
    events = service.get("/v1/events?radar=health")
    assert sorted(e["kind"] for e in events if e["level"] == "warning") == ["age", "reciprocity"]
    assert 'sinclair_calibration_doubtful{radar="health"} 1.0' in service.http.get("/metrics").text


def test_simulated_frames_never_enter_a_recording_that_is_marked_real(service):
    real = service.call("POST", "/v1/radars/kept/recording", {"name": "dusk"})["id"]
    with rig.sender(service, "kept") as radar:
        radar.send(numbered_frames.frames(0, 4), simulated=True)
    until(lambda: service.get("/v1/radars/kept")["counters"]["received"] == 4)
    marked = service.call("DELETE", "/v1/radars/kept/recording")["id"]
    found = [service.get(f"/v1/recordings/{name}") for name in (real, marked)]
    assert [(r["name"], r["simulated"], r["frames"]) for r in found] == [
        ("dusk", False, 0),
        ("dusk", True, 4),
    ]
    for name in (real, marked):
        service.call("DELETE", f"/v1/recordings/{name}")


def test_replay_gives_the_live_numbers_through_every_change(service, tmp_path):
    from sinclair.service.cli import main

    base = "/v1/radars/recorded"
    service.call("PATCH", f"{base}/processing", {"average": 3})
    rng = np.random.default_rng(5)
    with (
        service.socket(f"{base}/stream?mode=lossless") as stream,
        rig.sender(service, "recorded") as radar,
    ):

        def push(count, skip=0):
            radar.next += skip
            noise = rng.normal(size=(count, 2, 2, numbered_frames.STEPS)).astype(np.float32)
            radar.send(numbered_frames.frames(radar.next, count) + noise, sequence=radar.next)
            radar.next += count
            until(lambda: service.get(base)["counters"]["next_sequence"] == radar.next)

        push(2)  # the recording starts inside an average
        recording = service.call("POST", f"{base}/recording", {"name": "../../<i>day 1</i>"})
        assert service.http.post(f"{base}/recording").status_code == 409
        push(8)
        rig.activate(service, "recorded", rig.store(service, "recorded", 2))
        push(7)
        push(5, skip=4)
        service.call("PATCH", f"{base}/processing", {"window": "kaiser 6", "average": 2})
        push(6)
        live = rig.collect(stream, radar.next)
    path = f"/v1/recordings/{recording['id']}"
    assert service.http.delete(path).status_code == 409
    assert service.call("DELETE", f"{base}/recording")["frames"] == 28
    assert service.get(path)["name"] == "../../<i>day 1</i>"

    replay = service.call("POST", f"{path}/replay", {"speed": 0})
    with service.socket(f"/v1/radars/{replay['id']}/stream?mode=lossless") as stream:
        replayed = rig.collect(stream, radar.next)
        assert receive(stream)[0] == {"type": "end", "dropped": 0}
    assert replayed[0][0]["source"] == "replay"
    assert rows(replayed) == rows(live)

    (tmp_path / "day.sigmf").write_bytes(service.http.get(f"{path}/download").content)
    assert main(["process", str(tmp_path / "day.sigmf"), "-o", str(tmp_path / "day.npz")]) == 0
    expected = np.concatenate([data for _, data in live])
    np.testing.assert_array_equal(np.load(tmp_path / "day.npz")["matrices"], expected)

    assert service.http.delete(base).status_code == 409
    service.call("DELETE", f"/v1/radars/{replay['id']}")
    service.call("DELETE", path)
    assert service.get("/v1/recordings") == []


def rows(messages):
    return [
        (
            h["sequence"] + k * h["step"],
            h["time_ns"] + h["time_offsets_ns"][k],
            h["flags"][k],
            h["calibration_id"],
            h["settings_id"],
            row.tobytes(),
        )
        for h, data in messages
        for k, row in enumerate(data)
    ]
