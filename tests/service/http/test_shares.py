"""Viewers cannot lock out a sender, an operator or each other, nor hold the radar back."""

import contextlib
import time

import pytest
from websockets.exceptions import ConnectionClosed

from sinclair.service.live.streaming.feed import Feed

from .. import rig
from ..running import ForkedService, receive, until


class Slow(ForkedService):
    @staticmethod
    def prepare(folder):
        """Each product takes a tenth of a second, however fast the machine."""
        publish = Feed._publish
        Feed._publish = lambda *given: time.sleep(0.1) or publish(*given)


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    limits = {"clients": 6, "streams_per_radar": 4, "requests_per_s": 40, "buffer_bytes": 4 << 20}
    config = {"limits": limits, "radars": [rig.radar(name) for name in "abc"]}
    service = Slow(tmp_path_factory.mktemp("shares"), config)
    roles = {"greedy": "viewer", "modest": "viewer", "chief": "operator"}
    service.who = {
        name: {"Authorization": f"Bearer {service.token(name, role)}"}
        for name, role in roles.items()
    }
    with service:
        yield service


@pytest.fixture
def watch(service):
    """Opens a stream, and gives it with its first message's type or refusal."""
    with contextlib.ExitStack() as stack:

        def open_stream(name, radar, query=""):
            path = f"/v1/radars/{radar}/stream?status=true&{query}"
            options = {"additional_headers": service.who[name], "max_queue": None}
            told = receive(stream := stack.enter_context(service.socket(path, **options)))[0]
            return stream, told.get("code", told["type"])

        yield open_stream
    until(lambda: not any(radar["clients"] for radar in service.get("/v1/radars")))


def assert_closed_as_busy(stream):
    with pytest.raises(ConnectionClosed, match="4429"):
        while True:
            receive(stream)


def test_a_full_house_of_viewers_keeps_nobody_else_out(service, watch):
    crowd = [watch("greedy", "a") for _ in range(7)]
    assert [told for _, told in crowd] == ["hello"] * 6 + ["busy"]
    with rig.sender(service, "a", additional_headers=service.who["chief"]) as radar:
        assert radar.ready["type"] == "ready"
    assert watch("chief", "a")[1] == watch("modest", "a")[1] == "hello"
    assert_closed_as_busy(crowd[5][0])
    assert watch("greedy", "a")[1] == "busy"


def test_one_viewers_streams_keep_nobody_else_out(watch):
    streams = [watch("greedy", "b", f"stop_m={stop_m}") for stop_m in range(3, 8)]
    assert [told for _, told in streams] == ["hello"] * 4 + ["busy"]
    assert watch("chief", "b", "stop_m=9")[1] == watch("modest", "b", "stop_m=10")[1] == "hello"
    assert_closed_as_busy(streams[3][0])


def test_dear_streams_lose_frames_and_count_them_while_the_radar_loses_none(service, watch):
    streams = [
        watch("greedy", "c", f"stop_m={1 + number}&mode={mode}")[0]
        for number, mode in enumerate(["latest", "lossless"] * 2)
    ]
    with rig.sender(service, "c") as radar:
        for _ in range(60):
            radar.push(200)
        for stream in streams:
            headers = []
            while not headers or not headers[-1]["dropped"]:
                header, data = receive(stream)
                if data is None:
                    assert header["type"] == "status", header
                    radar.push(200)
                else:
                    headers.append(header)
            rig.assert_accounted([(header, None) for header in headers])
        until(lambda: service.get("/v1/radars/c")["counters"]["received"] == radar.next)


def test_a_viewers_requests_do_not_use_up_an_operators(service):
    def status(name):
        return service.http.get("/v1/session", headers=service.who[name]).status_code

    until(lambda: 429 in [status("modest") for _ in range(100)])
    assert {status("chief") for _ in range(20)} == {200}


def test_a_flood_of_json_is_refused_unparsed(service):
    flood = b'{"receive": [' + b"[0], " * 6_000_000 + b"[0]]}"
    assert len(flood) > 30e6
    imported = service.http.post("/v1/radars/a/calibrations", content=flood)
    assert (imported.status_code, "past the limit" in imported.text) == (422, True)
    assert (
        service.http.patch("/v1/radars/a/processing", content=flood[: 2 << 20]).status_code == 413
    )
