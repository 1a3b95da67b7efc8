import asyncio
import contextlib
import json
import socket
from urllib.parse import quote

from sinclair.service.live.config import NatsConfig
from sinclair.service.relay.broker import Broker as Connection

from .. import rig
from ..running import ForkedService, receive, until
from .broker import Broker

PASSWORD = "p@ss/w:rd,#%"


def test_a_restarted_relay_never_calls_a_valid_token_revoked(tmp_path):
    broker = Broker(tmp_path)
    broker.config.write_text(broker.config.read_text().replace("hunter2", PASSWORD))
    nats = {"nats": {"url": broker.url.replace("hunter2", quote(PASSWORD, safe=""))}}
    node = ForkedService(tmp_path / "node", nats | {"radars": [rig.radar("a")]})
    relay = ForkedService(tmp_path / "relay", nats, command="relay")
    valid = {"Authorization": f"Bearer {node.token('wall', 'viewer')}"}
    broker.start()
    with contextlib.ExitStack() as stack:
        stack.callback(broker.stop)
        stack.enter_context(relay)
        with relay.socket("/v1/radars/a/stream", additional_headers=valid) as stream:
            assert receive(stream)[0]["code"] == "unavailable"

        def admitted():
            status = relay.http.get("/v1/radars/a", headers=valid).status_code
            assert status in (200, 503)
            return status == 200

        stack.enter_context(node)
        until(admitted)
        relay.stop(kill=True)
        relay.start()
        until(admitted)
        wrong = {"Authorization": "Bearer sinclair_wrong"}
        until(lambda: relay.http.get("/v1/radars", headers=wrong).status_code == 401)


def test_no_password_goes_to_a_tls_broker_that_offers_no_tls():
    def greet(listener):
        connection, _ = listener.accept()
        with connection:
            connection.settimeout(60)
            connection.sendall(b"INFO %s\r\n" % json.dumps({"auth_required": True}).encode())
            return connection.recv(4096)

    async def heard(scheme):
        with socket.create_server(("127.0.0.1", 0)) as listener:
            listener.settimeout(60)
            url = f"{scheme}://radar:hunter2@127.0.0.1:{listener.getsockname()[1]}"
            task = asyncio.create_task(
                Connection(NatsConfig(url=url), print).stay_connected(asyncio.Event().wait)
            )
            try:
                return await asyncio.to_thread(greet, listener)
            finally:
                task.cancel()
                await asyncio.wait([task])

    assert b"hunter2" in asyncio.run(heard("nats"))
    assert b"hunter2" not in asyncio.run(heard("tls"))
