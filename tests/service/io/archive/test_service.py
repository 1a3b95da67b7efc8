"""The archive, scheduled recordings and retention on a real server."""

import asyncio
import os
import re
import time
from pathlib import Path

import numpy as np
import pytest
import xarray

from sinclair.clients import AsyncClient, Client, ServiceError
from sinclair.service import open_dataset
from sinclair.service.cli import main
from sinclair.service.io.archive.config import RecordConfig
from tests.models import numbered_frames
from tests.service import rig
from tests.service.running import until

from .fast_clock import FastService
from .seasons import DAY_S, START, START_S

NOW_S = START_S + DAY_S
POWER = {"product": "power", "every_s": 60, "start_m": 2, "stop_m": 4}
RADARS = [
    rig.radar("a", archive=[POWER, {"product": "rcs", "every_s": 60, "start_m": 2, "stop_m": 4}]),
    rig.radar("quick", archive=[POWER | {"every_s": 0.2}]),
    rig.radar("always", record={"rotate_gb": 1e-4, "rotate_s": 30 * DAY_S}),
    rig.radar("hourly", record={"every_s": 3600, "for_s": 600, "offset_s": 1800, "name": "x"}),
    rig.radar("tower", archive=[POWER | {"name": "profile"}]),
]


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    config = {"radars": RADARS, "retention": {"days": 30}}
    running = FastService(tmp_path_factory.mktemp("keeping"), config)
    running.now_s = NOW_S
    with running:
        yield running


@pytest.fixture
def client(service):
    with Client(service.url) as one:
        yield one


def send(service, radar, seconds, first=0):
    with rig.sender(service, radar) as sender:
        offsets = [round((s - seconds[0]) * 1e9) for s in seconds]
        times = {"time_ns": (START_S + seconds[0]) * 10**9, "time_offsets_ns": offsets}
        assert (
            sender.send(numbered_frames.frames(first, len(seconds)), **times)[-1]["type"] == "ack"
        )


def recorder(client, radar):
    return client.status(radar)["recording"] or {"state": "none"}


def test_rows_are_kept_with_no_client_and_a_product_that_cannot_be_made_is_an_alarm(
    service, client
):
    send(service, "a", range(0, 601, 30))
    until(lambda: len(client.archive("a", "power")) == 10)
    assert "archive_rcs" in [alarm["kind"] for alarm in client.status("a")["alarms"]]
    assert "uncalibrated" in client.series("a")[1]["detail"]
    assert len(client.archive("a", "rcs")) == 0
    rig.activate(service, "a", calibration := rig.store(service, "a", 2))
    send(service, "a", range(660, 781, 30), first=22)
    until(lambda: len(client.archive("a", "rcs")) == 3)
    until(lambda: "archive_rcs" not in [alarm["kind"] for alarm in client.status("a")["alarms"]])

    history = client.archive("a", "power", START, np.datetime64("2024-01-01T00:12"))
    rows = history.to_xarray()
    hh = (
        rows["power"]
        .sel(receive="h", transmit="h")
        .sel(range_m=numbered_frames.CELL * numbered_frames.CELL_M, method="nearest")
    )
    power = numbered_frames.level(np.arange(24)) ** 2
    truth = [*power[:20].reshape(10, 2).mean(axis=1), power[20], power[22:].mean() / 4]
    np.testing.assert_allclose(hh, truth, rtol=1e-4)
    assert rows["calibration_id"].values.tolist() == [""] * 11 + [calibration]
    assert (history.setup_of(0)["scale"], history.warnings_of(0)) == ("raw", [])
    assert "snr_db" in rows
    xarray.testing.assert_equal(
        rows, open_dataset(service.data_dir / "archive/a/power", stop=START_S + 720)
    )

    text = service.get(
        "/v1/radars/a/archive/power", params={"points": 3, "stop": "2024-01-01T00:09Z"}
    )
    assert text["arrays"]["time_s"]["values"] == [START_S, START_S + 180, START_S + 360]

    async def ask():
        async with AsyncClient(service.url) as other:
            return await other.archive("a", "rcs", points=2)

    assert len(asyncio.run(ask())) == 2


@pytest.mark.parametrize(
    ("name", "asked", "status"),
    [("none", {}, 404), ("power", {"points": 0}, 422), ("power", {"start": "soon"}, 422)],
)
def test_a_bad_query_is_refused(client, name, asked, status):
    with pytest.raises(ServiceError) as refusal:
        client.archive("a", name, **asked)
    assert refusal.value.status == status


def test_the_last_row_is_written_when_its_interval_is_over_though_no_frame_follows(service, client):
    send(service, "quick", [0])
    until(lambda: len(client.archive("quick", "power")) == 1)


def test_a_message_becomes_xarray(service, client):
    with client.stream("quick", "power", looks=2, mode="lossless") as stream:
        send(service, "quick", [1, 2])
        message = stream.receive(60)
    array = message.to_xarray()
    vh = array.sel(receive="v", transmit="h").sel(
        range_m=numbered_frames.CELL * numbered_frames.CELL_M, method="nearest"
    )
    assert vh.item() == pytest.approx(0.25**2 * (1 + 1.01**2) / 2, 1e-4)
    assert array["time"].values[0] == np.datetime64("2024-01-01T00:00:01")
    assert (array.attrs["warnings"], array.attrs["units"]) == (message.warnings, "raw^2")
    np.testing.assert_array_equal(array["snr_db"], message.extras["snr_db"])
    assert {"power", "snr_db"} <= set(message.to_dataset().data_vars)


def test_rotation_loses_no_frame_and_retention_spares_what_is_pinned(service, client):
    def mine():
        return [one for one in client.recordings() if one["radar"] == "always"]

    with rig.sender(service, "always") as sender:
        until(lambda: sender.push(3) and len(mine()) >= 5)
    client.stop_recording("always")
    folder, ids = service.data_dir / "recordings", [one["id"] for one in mine() if one["frames"]]
    parts = xarray.concat([open_dataset(folder / f"{one}.sigmf-meta") for one in ids], "frame")
    parts = parts.sortby("sequence")
    assert parts["sequence"].values.tolist() == list(range(sender.next))
    np.testing.assert_array_equal(parts["samples"], numbered_frames.frames(0, sender.next))

    pinned, old, young, *_ = ids
    assert client.pin(pinned)["pinned"]
    with pytest.raises(ServiceError, match="pinned"):
        client.delete_recording(pinned)
    for recording, days in ((pinned, 50), (old, 31), (young, 29)):
        os.utime(folder / f"{recording}.sigmf-data", (NOW_S - days * DAY_S,) * 2)
    told = until(lambda: [e for e in client.events("always") if e["kind"] == "retention"])
    assert [old in event["message"] for event in told] == [True]
    assert {one["id"] for one in mine()} >= set(ids) - {old}
    assert not list(folder.glob(f"{old}*"))
    assert main(["remote", "recordings", "--unpin", pinned, "--url", service.url]) == 0
    until(lambda: pinned not in [one["id"] for one in mine()])
    assert recorder(client, "always")["state"] == "stopped"


def test_a_schedule_starts_and_stops_and_leaves_an_operator_s_recording_alone(service, client):
    assert recorder(client, "hourly")["state"] == "none"
    service.set_clock(NOW_S + 1800)
    until(lambda: recorder(client, "hourly")["state"] == "recording")
    service.set_clock(NOW_S + 2400)
    until(lambda: recorder(client, "hourly")["state"] == "stopped")
    own = client.start_recording("hourly", "mine")["id"]
    for now_s in (5400, 6000, 9000):
        service.set_clock(NOW_S + now_s)
        time.sleep(0.25)  # only gives a fault its chance
    assert client.stop_recording("hourly")["id"] == own
    until(lambda: recorder(client, "hourly")["name"] == "x")


def test_a_window_may_span_midnight():
    night = RecordConfig(every_s=DAY_S, for_s=4 * 3600, offset_s=22 * 3600)
    hours = [hour for hour in range(24) if night.window_and_file(START_S + hour * 3600)]
    assert hours == [0, 1, 22, 23]


def test_the_manual_s_example(service, monkeypatch):
    page = (Path(__file__).parents[4] / "docs" / "archive.md").read_text()
    send(service, "tower", range(0, 121, 60))
    until(lambda: service.get("/v1/radars/tower/archive")[0]["last"])
    monkeypatch.chdir(service.folder)
    [code] = re.findall(r"^```py\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    exec(code.replace("http://127.0.0.1:8000", service.url), names := {})
    assert names["days"].sizes["time"] >= 1
