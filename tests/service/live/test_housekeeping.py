"""Housekeeping values and the wizard's flag, from a running service to its streams and archive."""

import time
from datetime import UTC, datetime

import numpy as np
import pytest

from sinclair.clients import Client, ServiceError
from sinclair.service import open_dataset
from sinclair.service.live import calibration_wizard
from sinclair.service.live.supervision import housekeeping
from tests.models.numbered_frames import frames
from tests.service import rig
from tests.service.running import ForkedService, until

START_S = 1_704_067_200
SERIES = [{"product": "matrices", "every_s": 60, "start_m": 2, "stop_m": 4}]
NAN = np.nan


class Impatient(ForkedService):
    """Its alarms end at once. Its wizard lapses at once if its folder has a file named so."""

    @staticmethod
    def prepare(folder):
        housekeeping._CALM_S = 0.6
        if (folder / "lapses").exists():
            calibration_wizard._PATIENCE_S = 0.05


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    limits = {"box_c": {"low": -20, "high": 50.3}, "logger_v": {"stale_s": 0.01}}
    radars = [rig.radar("tower", archive=SERIES), rig.radar("watched", housekeeping=limits)]
    with Impatient(tmp_path_factory.mktemp("housekeeping"), {"radars": radars}) as running:
        yield running


def send(client, minute, **options):
    with client.sender("tower") as sender:
        sender.send(frames(minute, 1), time_ns=(START_S + 60 * minute) * 10**9, **options)


def archived(client, rows, **query):
    until(lambda: len(client.archive("tower", "matrices")) == rows)
    return client.archive("tower", "matrices", **query)


def test_values_reach_the_stream_the_recording_and_the_archive_only_while_fresh(service):
    with Client(service.url) as client, client.stream("tower", mode="lossless") as stream:
        recording = service.call("POST", "/v1/radars/tower/recording")["id"]
        send(client, 0)
        client.send_housekeeping("tower", {"soil": 0.25}, datetime.fromtimestamp(START_S + 60, UTC))
        send(client, 1)
        send(client, 2, housekeeping={"air_c": -3.5})
        send(client, 17)  # the soil's reading is 16 minutes old, and the air's 15
        client.send_housekeeping("tower", {"wind": 9})  # today's wind is not that of these frames
        send(client, 18, housekeeping={"air_c": [1.5]})
        service.call("DELETE", "/v1/radars/tower/housekeeping/soil")
        send(client, 19, housekeeping={"air_c": NAN})
        service.call("DELETE", "/v1/radars/tower/recording")
        live = [next(stream).to_dataset() for _ in range(3)]
        kept = archived(client, 6, cells=2).to_xarray()
    assert "housekeeping" not in live[0]
    assert live[2]["housekeeping"].sel(sensor=["air_c", "soil"]).values.tolist() == [[-3.5, 0.25]]
    truth = [[NAN, NAN, -3.5, -3.5, 1.5, NAN], [NAN, 0.25, 0.25, NAN, NAN, NAN], [NAN] * 6]
    recorded = open_dataset(service.data_dir / "recordings" / f"{recording}.sigmf-meta")
    for found in (kept, recorded):
        assert found["sensor"].values.tolist() == ["air_c", "soil", "wind"]
        np.testing.assert_array_equal(found["housekeeping"].T, truth)


def test_a_limit_and_a_silent_sensor_raise_alarms(service):
    def alarms():
        return {one["kind"]: one["message"] for one in client.status("watched")["alarms"]}

    with Client(service.url) as client:
        status = client.send_housekeeping("watched", {"box_c": 50.3, "logger_v": 12})
        assert status["box_c"]["value"] == 50.3
        until(lambda: client.housekeeping("watched")["logger_v"]["value"] is None)
        assert until(alarms).keys() == {"stale_logger_v"}
        with client.sender("watched") as sender:  # the limit is passed in one frame only
            sender.send(frames(0, 3), housekeeping={"box_c": [20, -21, 20]})
        message = until(lambda: alarms().get("limit_box_c"))
        assert message == "box_c is -21, under its low limit of -20"
        until(lambda: "limit_box_c" not in alarms())
    metrics = service.http.get("/metrics").text
    assert 'sinclair_housekeeping{name="box_c",radar="watched"} 20.0' in metrics
    assert 'name="logger_v"' not in metrics


def test_bad_values_are_refused_with_their_cause(service):
    with Client(service.url) as client:
        for values, words in (
            ({"<b>air</b>": 1}, "cannot name a housekeeping value"),
            ({"air_c": 1e300}, "less than or equal"),
            ({f"s{k}": 1 for k in range(63)}, "may have 64"),
        ):
            with pytest.raises(ServiceError, match=words):
                client.send_housekeeping("watched", values)
        assert client.housekeeping("watched").keys() == {"box_c", "logger_v"}
    with rig.sender(service, "watched") as sender:
        [answer] = sender.send(frames(0, 3), housekeeping={"box_c": [1, 2]})
    assert "one for each of the 3 frames" in answer["message"]


def test_rows_are_flagged_while_the_wizard_is_under_way_and_not_for_ever(tmp_path):
    path, plan = "/v1/radars/tower/procedure", {"method": "general", "range_m": 12}
    service = Impatient(tmp_path, {"radars": [rig.radar("tower", archive=SERIES)]})
    with service, Client(service.url) as client, client.stream("tower", mode="lossless") as stream:
        service.call("POST", path, plan)
        send(client, 0)
        message = next(stream)
        assert (message.flags.tolist(), message.warning_codes) == ([256], ["calibration_under_way"])
        assert message.header["flags"] == [0]  # a released client reads these as bytes
        service.call("DELETE", path)
        send(client, 1)
        assert next(stream).flags.tolist() == [0]
        service.call("POST", path, plan)
    with service, Client(service.url) as client:
        send(client, 2)
        service.call("DELETE", path)
        send(client, 3)
    (tmp_path / "lapses").touch()
    with service, Client(service.url) as client:
        service.call("POST", path, plan)
        time.sleep(0.06)
        send(client, 4)
        assert archived(client, 5).flags.tolist() == [256, 0, 256, 0, 0]
        thinned = archived(client, 5, points=2)
        assert "calibration_idle" in [event["kind"] for event in service.get("/v1/events")]
    assert (thinned.arrays["time_s"].data - START_S).tolist() == [60, 180]
    assert thinned.arrays["flags_seen"].data.tolist() == [256, 256]
