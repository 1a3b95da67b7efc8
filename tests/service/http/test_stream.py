import contextlib
import json
import struct

import numpy as np
import psutil
import pytest
from websockets.exceptions import ConnectionClosed

from tests.models import numbered_frames

from .. import rig, workload
from ..running import Service, receive, until

NAMES = [
    "plain",
    "resume",
    "json",
    "rate",
    "span",
    "average",
    "gaps",
    "bad",
    "stall",
    "overrun",
    "crowd",
    "change",
]
LONG = workload.TABLE | {"continuous": {"first": "h"}}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    config = {
        "limits": {"buffer_bytes": 4 << 20, "streams_per_radar": 3, "message_bytes": 2 << 20},
        "radars": [
            *map(rig.radar, NAMES),
            rig.radar("long", radar=LONG),
            rig.radar("loud", radar=rig.RADAR | {"full_scale": 4}),
        ],
    }
    with Service(tmp_path_factory.mktemp("stream"), config) as running:
        yield running


def refusal(socket):
    with socket as opened:
        told, _ = receive(opened)
        with pytest.raises(ConnectionClosed) as closed:
            opened.recv(10)
    return closed.value.rcvd.code, told["message"]


def test_a_message_reads_with_no_library(service):
    with service.socket("/v1/radars/plain/stream") as stream, rig.sender(service, "plain") as radar:
        radar.send(numbered_frames.frames(7, 3), sequence=7, time_ns=10**18)
        message = stream.recv(60)
    (length,) = struct.unpack_from("<I", message)
    header = json.loads(message[4 : 4 + length])
    assert (4 + length) % 8 == 0
    assert header["dtype"] == "<c8"
    assert header["dims"] == ["frame", "range_m", "receive", "transmit"]
    assert (header["sequence"], header["frames"], header["dropped"]) == (7, 3, 0)
    assert (header["time_ns"], header["flags"]) == (10**18, [0, 0, 0])
    assert (header["calibration_id"], header["units"], header["simulated"]) == (None, "raw", False)
    assert header["axes"]["range_m"]["step"] == pytest.approx(numbered_frames.CELL_M)
    rig.assert_true(
        header, np.frombuffer(message, "<c8", offset=4 + length).reshape(header["shape"])
    )


def test_json_holds_the_same_numbers_and_no_nan(service):
    samples = numbered_frames.frames(0, 2)
    samples[1, 0, 0, 5] = np.nan
    with (
        service.socket("/v1/radars/json/stream?encoding=json") as stream,
        rig.sender(service, "json") as radar,
    ):
        radar.send(samples)
        message = json.loads(stream.recv(60), parse_constant=pytest.fail)
    pairs = np.array(message["data"], float)
    np.testing.assert_allclose(
        pairs[0, numbered_frames.CELL] @ [1, 1j], numbered_frames.TARGET, atol=1e-5
    )
    assert message["flags"] == [0, message["flag_names"]["not_finite"]]


def test_a_span_of_range_gives_only_those_cells(service):
    query = f"start_m={17.5 * numbered_frames.CELL_M}&stop_m={22.5 * numbered_frames.CELL_M}"
    with (
        service.socket(f"/v1/radars/span/stream?{query}") as stream,
        rig.sender(service, "span") as radar,
    ):
        radar.push(2)
        header, data = receive(stream)
    assert header["axes"]["range_m"]["start"] == pytest.approx(18 * numbered_frames.CELL_M)
    assert data.shape == (2, 5, 2, 2)
    rig.assert_true(header, data, cell=2)


def test_a_rate_limit_sends_the_newest_frame_and_counts_the_rest(service):
    with (
        service.socket("/v1/radars/rate/stream?rate_hz=5") as stream,
        rig.sender(service, "rate") as radar,
    ):
        messages = []
        while len(messages) < 4:
            radar.push(10)
            with contextlib.suppress(TimeoutError):
                messages.append(rig.wire.decode(stream.recv(0.001)))
    rig.assert_accounted(messages)
    for header, data in messages:
        assert (header["frames"], header["sequence"] % 10) == (1, 9)
        rig.assert_true(header, data)


def test_lossless_resumes_where_it_left_off(service):
    path = "/v1/radars/resume/stream?mode=lossless"
    with rig.sender(service, "resume") as radar:
        with service.socket(path) as stream:
            radar.push(10)
            run = receive(stream)[0]["run"]
        radar.push(10)
        radar.push(10)
        with service.socket(f"{path}&from_sequence=13&run={run}") as stream:
            messages = rig.collect(stream, 30)
    assert [(h["sequence"], h["frames"], h["dropped"]) for h, _ in messages] == [
        (13, 7, 0),
        (20, 10, 0),
    ]
    for header, data in messages:
        assert len(header["flags"]) == len(header["time_offsets_ns"]) == len(data)
        rig.assert_true(header, data)
    code, why = refusal(service.socket(f"{path}&from_sequence=13&run=another"))
    assert (code, "restarted" in why) == (4410, True)


def test_a_lossless_client_past_the_buffer_is_closed_with_the_reason(service):
    path = "/v1/radars/overrun/stream?mode=lossless"
    with rig.sender(service, "overrun") as radar, service.socket(path, max_queue=1) as stalled:
        with service.socket(path) as reader:
            for _ in range(60):  # 48 MB
                radar.push(200)
                rig.collect(reader, radar.next)
        messages = []
        while (message := receive(stalled))[1] is not None:
            messages.append(message)
        assert message[0]["code"] == "overrun"
        assert "behind" in message[0]["message"]
        with pytest.raises(ConnectionClosed, match="4410"):
            stalled.recv(10)
    assert messages[0][0]["sequence"] == 0
    assert not any(header["dropped"] for header, _ in messages)
    rig.assert_accounted(messages)
    assert refusal(service.socket(f"{path}&from_sequence=0"))[0] == 4410


def test_ten_clients_that_never_read_cost_no_memory_and_no_frames(service):
    path = "/v1/radars/stall/stream"
    process = psutil.Process(service.process.pid)
    with contextlib.ExitStack() as stack:
        stalled = [
            stack.enter_context(service.socket(f"{path}?mode={mode}", max_queue=1, close_timeout=0))
            for mode in ["latest", "lossless"] * 5
        ]
        reader = stack.enter_context(service.socket(f"{path}?mode=lossless"))
        radar = stack.enter_context(rig.sender(service, "stall"))

        def memory_after(blocks):
            for _ in range(blocks):
                radar.push(100)
                assert not any(h["dropped"] for h, _ in rig.collect(reader, radar.next))
            return process.memory_info().rss

        settled = memory_after(100)
        assert memory_after(400) - settled < 20e6  # a queue would hold 160 MB for each

        # One that wakes skips to the present, and is told how much it missed.
        woken = [receive(stalled[0])]
        while not woken[-1][0]["dropped"]:
            radar.push(1)
            woken.append(receive(stalled[0]))
    rig.assert_accounted(woken)
    assert woken[-1][0]["sequence"] > 49_000


def test_ingest_reports_gaps_ignores_repeats_and_survives_a_restarted_sender(service):
    with service.socket("/v1/radars/gaps/stream?mode=lossless") as stream:
        with rig.sender(service, "gaps") as radar:
            assert radar.ready["frame_shape"] == [2, 2, numbered_frames.STEPS]
            radar.push(4)
            assert radar.push(4, skip=6) == [
                {"type": "gap", "expected": 4, "sequence": 10, "lost": 6},
                {"type": "ack", "next_sequence": 14},
            ]
            assert refusal(service.socket("/v1/radars/gaps/ingest"))[0] == 4409
        with rig.sender(service, "gaps", "?resume=true") as radar:
            assert radar.send(numbered_frames.frames(12, 4), sequence=12)[0] == {
                "type": "ack",
                "next_sequence": 16,
                "repeated": 2,
            }
        with rig.sender(service, "gaps") as radar:
            radar.send(numbered_frames.frames(16, 2), sequence=0, simulated=True)
        messages = rig.collect(stream, 18)
    told = [(h["sequence"], h["frames"], h["dropped"]) for h, _ in messages]
    assert told == [(0, 4, 0), (10, 4, 6), (14, 2, 0), (16, 2, 0)]
    assert messages[-1][0]["simulated"]
    for message in messages:
        rig.assert_true(*message)
    counters = service.get("/v1/radars/gaps")["counters"]
    assert (counters["received"], counters["lost"]) == (12, 6)
    assert {"gap", "restart"} <= {event["kind"] for event in service.get("/v1/events?radar=gaps")}


def test_a_continuous_record_that_is_joined_late_is_refused(service):
    piece = np.zeros((3, 100), np.int8)
    with rig.sender(service, "long", "?resume=true") as radar:
        assert "H cannot be told from V" in radar.send(piece, sequence=5000)[0]["message"]
        assert radar.send(piece, sequence=0) == [{"type": "ack", "next_sequence": 100}]


def test_clipped_frames_are_flagged_and_counted_with_or_without_a_client(service):
    samples = numbered_frames.frames(0, 3) * np.array([1, 9, 1], np.float32)[:, None, None, None]
    with rig.sender(service, "loud") as radar:
        radar.send(samples)
        until(lambda: service.get("/v1/radars/loud")["counters"]["clipped"] == 1)
        with service.socket("/v1/radars/loud/stream") as stream:
            radar.send(samples)
            assert receive(stream)[0]["flags"] == [0, 1, 0]
    until(lambda: service.get("/v1/radars/loud")["counters"]["clipped"] == 2)


def test_a_malformed_message_is_answered_and_the_next_is_taken(service):
    good = rig.wire.encode({}, numbered_frames.frames(0, 1))
    cases = {
        "is text": "hello",
        "too short": b"\x01",
        "header claims": b"\xff\xff\xff\x7f{}",
        "not JSON": b"\x04\0\0\0nope",
        "needs 4096 bytes": good[:-8],
        "dtype": rig.wire.frame({"dtype": "O", "shape": [1]}, b"12345678"),
        "[frames, 2, 2, 128]": rig.wire.encode({}, np.zeros((1, 2, 3, 128), np.int8)),
        "sequence": rig.wire.encode({"sequence": -1}, numbered_frames.frames(0, 1)),
        "2 entries for 1": rig.wire.encode(
            {"time_offsets_ns": [0, 1]}, numbered_frames.frames(0, 1)
        ),
    }
    with rig.sender(service, "bad") as radar:
        for cause, message in cases.items():
            radar.socket.send(message)
            answer, _ = receive(radar.socket)
            assert answer["type"] == "error"
            assert cause in answer["message"]
        assert radar.push(1) == [{"type": "ack", "next_sequence": 1}]
        with pytest.raises(ConnectionClosed, match=r"1009|no close frame"):
            radar.push(600)


@pytest.mark.parametrize(
    ("path", "code", "cause"),
    [
        ("nowhere/stream", 4404, "no radar"),
        ("plain/other", 4404, "the websockets are"),
        ("plain/stream?prodcut=power", 4400, "did you mean product"),
        ("plain/stream?product=nothing", 4400, "matrices"),
        ("plain/stream?start_m=500", 4400, "the radar covers"),
        ("plain/stream?start_m=nan", 4400, "start_m"),
        ("plain/stream?mode=lossless&rate_hz=2", 4400, "mode=latest"),
    ],
)
def test_a_bad_request_is_closed_with_its_cause(service, path, code, cause):
    found, why = refusal(service.socket(f"/v1/radars/{path}"))
    assert found == code
    assert cause in why


def test_alike_clients_share_a_stream_and_unlike_ones_are_limited(service):
    with contextlib.ExitStack() as stack:
        for stop_m in (5, 5, 5, 6, 7):
            path = f"/v1/radars/crowd/stream?stop_m={stop_m}&status=true"
            assert receive(stack.enter_context(service.socket(path)))[0]["type"] == "hello"
        assert refusal(service.socket("/v1/radars/crowd/stream?stop_m=8"))[0] == 4429
    until(lambda: service.get("/v1/radars/crowd")["clients"] == 0)


def test_activation_falls_between_frames_and_restarts_the_average(service):
    calibration = rig.store(service, "average", 4)
    service.call("PATCH", "/v1/radars/average/processing", {"average": 4})
    with (
        service.socket("/v1/radars/average/stream?mode=lossless") as stream,
        rig.sender(service, "average") as radar,
    ):
        radar.push(6)
        until(lambda: service.get("/v1/radars/average")["counters"]["received"] == 6)
        assert rig.activate(service, "average", calibration)["from_sequence"] == 6
        radar.push(4)
        messages = rig.collect(stream, 10)
    incomplete = messages[0][0]["flag_names"]["incomplete"]
    assert [(h["sequence"], h["frames"], h["calibration_id"], h["flags"]) for h, _ in messages] == [
        (0, 4, None, [0]),
        (4, 2, None, [incomplete]),
        (6, 4, calibration, [0]),
    ]
    for (header, data), gain in zip(messages, (1, 1, 4), strict=True):
        mean = numbered_frames.level(header["sequence"] + np.arange(header["frames"])).mean()
        np.testing.assert_allclose(
            data[0, numbered_frames.CELL], mean * numbered_frames.TARGET / gain, atol=1e-5
        )


def test_processing_changes_live_and_each_frame_names_its_settings(service):
    base = "/v1/radars/change"
    with service.socket(f"{base}/stream") as stream, rig.sender(service, "change") as radar:

        def after(changes):
            service.call("PATCH", f"{base}/processing", changes)
            radar.push(1)
            header, data = receive(stream)
            assert header["settings_id"] == service.get(base)["settings_id"]
            return header["settings_id"], np.abs(data[0, :, 0, 0]) / numbered_frames.level(
                header["sequence"]
            )

        hann_id, hann = after({})
        plain_id, plain = after({"window": "rectangular"})
        _, gated = after({"gate": {"start_m": 2, "stop_m": 4, "mode": "stop"}})
        assert service.get(f"{base}/processing")["window"] == "rectangular"
        assert after({"window": "hann", "gate": None})[0] == hann_id != plain_id
    assert hann[numbered_frames.CELL + 1] == pytest.approx(0.5, abs=0.02)
    assert plain[numbered_frames.CELL + 1] < 1e-5 < 0.99 < plain[numbered_frames.CELL]
    assert gated.max() < 1e-5
    for bad, cause in [({"window": "nope"}, "window"), ({"compression": "matched"}, "chirp")]:
        response = service.http.patch(f"{base}/processing", json=bad)
        assert response.status_code == 422
        assert cause in response.json()["error"]["message"]
    assert service.get(base)["settings_id"] == hann_id
