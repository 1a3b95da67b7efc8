import contextlib
import signal

import pytest
from websockets.exceptions import ConnectionClosed

from .. import rig
from ..running import Service, receive, until
from .broker import Broker


class Network:
    def __init__(self, folder, stack):
        self.broker = Broker(folder)
        nats = {"nats": {"url": self.broker.url}}
        self.north = Service(folder / "north", nats | {"radars": [rig.radar("a"), rig.radar("b")]})
        self.south = Service(folder / "south", nats | {"radars": [rig.radar("c")]})
        guarded = nats | {"server": {"require_tokens": True}}
        self.relay = Service(folder / "relay", guarded, command="relay")
        self.headers = {"Authorization": f"Bearer {self.north.token('x', 'operator')}"}
        # All start before the broker does.
        services = (self.north, self.south, self.relay)
        for service in services:
            service.launch()
            stack.callback(service.stop)
        for service in services:
            service.wait()
        self.broker.start()
        stack.callback(self.broker.stop)
        self.relay.http.headers.update(self.headers)
        self.settle()

    def settle(self):
        def heard():
            radars = self.relay.http.get("/v1/radars")
            states = [r["source"]["state"] for r in radars.json()] if radars.is_success else []
            reads = (self.relay.http.get(f"/v1/radars/{name}/health") for name in "ac")
            return (
                len(states) == 3
                and "reconnecting" not in states
                and all(r.is_success for r in reads)
            )

        until(heard)

    def stream(self, radar_id, query="mode=lossless"):
        path = f"/v1/radars/{radar_id}/stream?{query}"
        return self.relay.socket(path, additional_headers=self.headers)


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    with contextlib.ExitStack() as stack:
        yield Network(tmp_path_factory.mktemp("nats"), stack)


def catch_up(radar, stream, messages):
    """Push single frames until the stream shows the newest."""

    def current():
        radar.push(1)
        with contextlib.suppress(TimeoutError):
            while not messages or messages[-1][0]["sequence"] < radar.next - 1:
                message = stream.recv(0.2)
                assert isinstance(message, bytes), message
                messages.append(rig.wire.decode(message))
            return True

    until(current)


def test_a_relay_sends_the_bytes_that_the_node_sends(network):
    with (
        network.north.socket("/v1/radars/a/stream?mode=lossless") as direct,
        network.stream("a") as relayed,
        network.stream("a", "encoding=json&stop_m=1") as text,
        rig.sender(network.north, "a") as radar,
    ):
        for count in (1, 50, 3):
            radar.push(count)
            assert relayed.recv(60) == direct.recv(60)
        assert receive(text)[0]["shape"] == [1, 7, 2, 2]
    with network.stream("a", "mode=lossless&from_sequence=51") as resumed:
        header, data = receive(resumed)
    assert (header["sequence"], header["frames"]) == (51, 3)
    rig.assert_true(header, data)
    with network.stream("a", "product=nothing") as refused:
        assert "matrices" in receive(refused)[0]["message"]


def test_a_relay_reads_every_node_with_the_same_tokens_and_changes_nothing(network):
    relay, south = network.relay, network.south
    stored = rig.store(south, "c", 2, **rig.DOUBT)
    rig.activate(south, "c", stored)
    recording = south.call("POST", "/v1/radars/c/recording")["id"]
    with rig.sender(south, "c") as radar:
        radar.push(40)
    until(lambda: south.get("/v1/radars/c")["counters"]["received"] == 40)
    south.call("DELETE", "/v1/radars/c/recording")

    assert sorted(radar["id"] for radar in relay.get("/v1/radars")) == ["a", "b", "c"]
    for path in ("calibration", "calibrations", "activation/history", "products", "nothing"):
        ours, theirs = (s.http.get(f"/v1/radars/c/{path}") for s in (relay, south))
        assert (ours.status_code, ours.json()) == (theirs.status_code, theirs.json())
    assert until(lambda: relay.get("/v1/radars/c")["warnings"]) == rig.DOUBT["report"]["warnings"]
    assert relay.get("/v1/recordings") == south.get("/v1/recordings")
    download = f"/v1/recordings/{recording}/download"
    assert relay.http.get(download).content == south.http.get(download).content
    assert {event["radar"] for event in relay.get("/v1/events")} == {"a", "b", "c"}

    assert relay.http.get("/v1/radars", headers={"Authorization": ""}).status_code == 401
    assert relay.get("/v1/session")["role"] == "viewer"
    assert relay.http.patch("/v1/radars/c/processing", json={}).status_code == 405
    with relay.socket("/v1/radars/c/ingest", additional_headers=network.headers) as ingest:
        assert "read-only" in receive(ingest)[0]["message"]
    paths = relay.get("/openapi.json")["paths"]
    assert "/v1/radars/{radar_id}/calibrations" in paths
    assert {method for methods in paths.values() for method in methods} == {"get"}
    assert relay.http.get("/").text == south.http.get("/").text


def test_the_radar_carries_on_while_the_broker_is_down_and_the_loss_is_counted(network):
    north, messages = network.north, []
    north.call("POST", "/v1/radars/b/recording")
    with (
        network.stream("b") as relayed,
        north.socket("/v1/radars/b/stream?mode=lossless") as direct,
        rig.sender(north, "b") as radar,
    ):
        catch_up(radar, relayed, messages)
        network.broker.stop()
        until(lambda: north.get("/health")["status"] == "degraded")
        for _ in range(10):
            radar.push(10)
        assert not any(header["dropped"] for header, _ in rig.collect(direct, radar.next))
        until(lambda: network.relay.http.get("/v1/radars/b/processing").status_code == 503)
        network.broker.start()
        network.settle()
        catch_up(radar, relayed, messages)
    rig.assert_accounted(messages)
    assert sum(header["dropped"] for header, _ in messages) >= 100
    assert north.call("DELETE", "/v1/radars/b/recording")["frames"] == radar.next
    assert "sinclair_relay_messages_lost_total 0.0" not in network.relay.http.get("/metrics").text
    assert "hunter2" not in north.log + network.relay.log


def test_a_relay_that_the_broker_drops_as_slow_comes_back_and_counts(network):
    messages = []
    with network.stream("b") as relayed, rig.sender(network.north, "b") as radar:
        catch_up(radar, relayed, messages)
        network.relay.process.send_signal(signal.SIGSTOP)
        try:
            until(lambda: radar.push(200) and "Slow Consumer" in network.broker.log.read_text())
        finally:
            network.relay.process.send_signal(signal.SIGCONT)
        catch_up(radar, relayed, messages)
    rig.assert_accounted(messages)
    assert any(header["dropped"] for header, _ in messages)
    for message in messages:
        rig.assert_true(*message)


def test_a_silent_node_does_not_look_live_and_its_restart_is_told(network):
    network.settle()
    with network.stream("c") as stream:
        network.south.stop()
        until(lambda: network.relay.get("/v1/radars/c")["source"]["state"] == "reconnecting")
        assert network.relay.get("/health")["status"] == "degraded"
        network.south.start()
        assert "restarted" in receive(stream)[0]["message"]
        with pytest.raises(ConnectionClosed, match="4503"):
            stream.recv(10)
    with network.stream("c") as stream, rig.sender(network.south, "c") as radar:
        radar.push(2)
        rig.assert_true(*receive(stream), gain=2)
