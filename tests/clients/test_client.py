import asyncio
import contextlib
import gc
import inspect
import re

import numpy as np
import pytest

from sinclair.clients import AsyncClient, Client, DataLossError, ServiceError
from sinclair.clients import sender as sender_module
from sinclair.clients import stream as stream_module
from tests.models import numbered_frames
from tests.service import rig
from tests.service.recorded import START_NS, long_record
from tests.service.running import until
from tests.test_public import openapi


def read(stream, end):
    messages = [stream.receive(60)]
    while messages[-1].sequence + messages[-1].frames < end:
        messages.append(stream.receive(60))
    return messages


def first_to_come(stream, sender):
    """Polls as an impatient display would, while frames go by."""

    def poll():
        sender.send(numbered_frames.frames(0, 1))
        with contextlib.suppress(TimeoutError):
            return stream.receive(0.001)

    return until(poll)


def assert_all(messages, numbers):
    assert [m.sequence + row for m in messages for row in range(m.frames)] == list(numbers)
    for message in messages:
        rig.assert_true(message.header, message.data)


def received(client, radar):
    return client.status(radar)["counters"]["received"]


def test_the_streams_docstring_lists_every_query_parameter_and_no_other():
    parameters = openapi()["paths"]["/v1/radars/{radar_id}/next"]["get"]["parameters"]
    section = inspect.getdoc(Client.stream).split("Other Parameters\n")[1].split("\n\n")[0]
    lines = re.findall(r"^\w[\w, ]*", section, re.MULTILINE)
    listed = {name.strip() for line in lines for name in line.split(",")}
    assert listed | {"product"} == {p["name"] for p in parameters if p["in"] == "query"}


def test_frames_go_in_and_arrays_come_out(client):
    times = START_NS + np.arange(40) ** 2
    pointing = np.arange(80).reshape(40, 2) / 100
    with client.stream("plain", mode="lossless") as stream:
        with client.sender("plain", simulated=True) as sender:
            sender.send(
                numbered_frames.frames(0, 40), time_ns=times, pointing_rad=pointing
            )  # several messages
            sender.send(numbered_frames.frames(45, 1)[0], sequence=45)
            with pytest.raises(ValueError, match="cannot go below 46"):
                sender.send(numbered_frames.frames(0, 1), sequence=3)
            with pytest.raises(ValueError, match=r"frames have \(2, 2, 128\)"):
                sender.send(np.zeros((1, 2, 2, 5)))
        assert (sender.acknowledged, sender.lost) == (46, 5)
        *messages, last = read(stream, 46)
        with pytest.raises(TimeoutError):
            stream.receive(0.05)
        until(lambda: client.status("plain")["source"]["state"] == "waiting")
        with client.sender("plain") as sender:
            sender.send(numbered_frames.frames(46, 1))
        assert_all([*messages, last, stream.receive(60)], [*range(40), 45, 46])
    np.testing.assert_array_equal(np.concatenate([m.time_ns for m in messages]), times)
    assert [p for m in messages for p in m.header["pointing_rad"]] == pointing.tolist()
    assert (last.dropped, stream.dropped, last.simulated, last.calibration_id) == (5, 5, True, None)
    assert last.range_m[numbered_frames.CELL] == pytest.approx(
        numbered_frames.CELL * numbered_frames.CELL_M
    )
    assert last.axis("receive").tolist() == ["h", "v"]
    assert np.asarray(last).shape == (1, 128, 2, 2) and last.flags.tolist() == [0]
    assert "uncalibrated" in repr(last)


def test_the_async_client_does_the_same(service):
    async def work():
        async with AsyncClient(service.url) as client:
            stored = await client.import_calibration("async", rig.calibration(2))
            await client.activate("async", stored["id"])
            async with client.stream("async") as stream, client.sender("async") as sender:
                await sender.send(numbered_frames.frames(0, 1))
                return stored["id"], await anext(aiter(stream))

    calibration_id, message = asyncio.run(work())
    assert message.calibration_id == calibration_id
    rig.assert_true(message.header, message.data, gain=2)


def test_a_continuous_record_is_pushed_in_pieces(client):
    with client.sender("continuous") as sender:
        sender.send(record := long_record(60))
    assert sender.acknowledged == record.shape[1]
    until(lambda: received(client, "continuous") == 30)


def test_after_a_break_lossless_resumes_and_latest_counts(client, cable, monkeypatch):
    far = Client(cable.url)
    with (
        far.stream("cut", mode="lossless") as lossless,
        far.stream("cut") as latest,
        client.stream("cut", mode="lossless") as near,
        client.sender("cut") as sender,
    ):
        sender.send(numbered_frames.frames(0, 3))
        before = read(lossless, 3)
        read(latest, 3)
        cable.pull()
        sender.send(numbered_frames.frames(3, 4))
        read(near, 7)
        cable.plug()
        before += read(lossless, 7)
        cable.loses["down"] = True  # and this time nobody is told
        sender.send(numbered_frames.frames(7, 2))
        read(near, 9)
        cable.plug()
        with monkeypatch.context() as patch:
            patch.setattr(stream_module, "_SILENCE_S", 0.5)
            assert_all(before + read(lossless, 9), range(9))
        message = first_to_come(latest, sender)
        assert (message.dropped, message.restarted) == (message.sequence - 3, False)
        assert lossless.dropped == 0


def test_what_was_not_acknowledged_is_sent_again_and_arrives_once(client, cable, monkeypatch):
    monkeypatch.setattr(sender_module, "WINDOW_MESSAGES", 2)
    with client.stream("resent", mode="lossless") as stream:
        with Client(cable.url).sender("resent") as sender:
            cable.loses["down"] = True
            sender.send(numbered_frames.frames(0, 3))
            messages = read(stream, 3)
            cable.loses["up"] = True
            sender.send(numbered_frames.frames(3, 2))
            assert sender.acknowledged is None
            cable.pull()
            cable.plug()
            sender.send(numbered_frames.frames(5, 1))
            assert sender.acknowledged >= 3  # the window was full, so that call had to wait
        assert_all(messages + read(stream, 6), range(6))
    assert received(client, "resent") == 6


def test_a_lossless_stream_that_is_too_far_behind_says_so(client, cable):
    client.set_processing("behind", padding=16)
    with (
        Client(cable.url).stream("behind", mode="lossless") as stream,
        client.stream("behind") as near,
        client.sender("behind") as sender,
    ):
        sender.send(numbered_frames.frames(0, 1))
        read(stream, 1)
        cable.pull()
        sender.send(numbered_frames.frames(1, 300))
        read(near, 301)
        cable.plug()
        with pytest.raises(DataLossError, match="cannot resume from frame 1"):
            stream.receive(60)
        message = first_to_come(stream, sender)
    assert message.dropped == stream.dropped == message.sequence - 1


def test_it_gives_up_after_the_time_allowed(cable):
    far = Client(cable.url, reconnect_s=0.2)
    stream, sender = far.stream("typed"), far.sender("typed")
    cable.pull()
    with pytest.raises(ConnectionError, match="did not get it back"):
        stream.receive(60)
    with pytest.raises(ConnectionError, match="did not get it back"), sender:
        sender.send(numbered_frames.frames(0, 1))
    for attempt in (far.radars, lambda: far.stream("typed")):
        with pytest.raises(ConnectionError, match="cannot reach the service"):
            attempt()


def test_refusals_carry_the_services_words(client):
    for attempt, status, words in (
        (lambda: client.status("plain/processing"), 404, ""),
        (lambda: client.stream("nobody"), 404, "no radar has the id"),
        (lambda: client.sender("nobody"), 404, "no radar has the id"),
        (lambda: client.stream("plain", start=3), 422, "start_m"),
        (lambda: client.set_processing("plain", average=0), 422, "average"),
        (lambda: client.activate("plain", None, revision=99), 409, "revision"),
    ):
        with pytest.raises(ValueError, match=words or "no name") as refusal:
            attempt()
        assert getattr(refusal.value, "status", 404) == status
    until(lambda: client.status("typed")["source"]["state"] == "waiting")
    with pytest.raises(ServiceError, match="one or more frames"), client.sender("typed") as sender:
        sender.send(np.zeros((2, 500), np.int16))


def test_a_stream_that_is_forgotten_is_closed(client):
    stream = client.stream("operated")
    assert client.status("operated")["clients"] == 1
    del stream
    gc.collect()
    until(lambda: client.status("operated")["clients"] == 0)


def test_a_replay_gives_the_live_numbers_exactly(client, tmp_path):
    radar, rng = "recorded", np.random.default_rng(0)
    noisy = (numbered_frames.frames(0, 40) + rng.normal(size=(40, 2, 2, 128))).astype(np.complex64)
    client.set_processing(radar, average=3)
    with client.stream(radar, mode="lossless") as stream, client.sender(radar) as sender:

        def push(start, stop):
            count = received(client, radar) + stop - start
            sender.send(noisy[start:stop], sequence=start)
            until(lambda: received(client, radar) == count)

        push(0, 2)
        recording = client.start_recording(radar, "a day's work")["id"]
        push(2, 10)
        client.activate(radar, client.import_calibration(radar, rig.calibration(2))["id"])
        push(10, 17)
        push(20, 28)
        client.set_processing(radar, average=2, window="kaiser 6")
        push(28, 40)
        live = read(stream, 40)
        assert client.stop_recording(radar)["frames"] == 37

    def rows(messages):
        keys = ("calibration_id", "settings_id")
        return [
            (m.data[row].tobytes(), m.time_ns[row], m.flags[row], *map(m.header.get, keys))
            for m in messages
            for row in range(len(m.data))
        ]

    replay = client.replay(recording, speed=0)["id"]
    assert rows(list(client.stream(replay, mode="lossless"))) == rows(live)
    client.remove_replay(replay)
    path = client.download(recording, tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == [f"{recording}.sigmf"]
    assert path.stat().st_size > client.recording(recording)["bytes"] == 37 * 4096
