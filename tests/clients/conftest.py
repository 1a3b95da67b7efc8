import contextlib
import socket
import threading

import pytest

from sinclair.clients import Client
from tests.service import rig
from tests.service.recorded import CHIRP
from tests.service.running import Service

RADARS = ("plain", "async", "cut", "resent", "behind", "operated", "recorded", "typed")


@pytest.fixture(scope="package")
def service(tmp_path_factory):
    continuous = rig.radar("continuous", radar=CHIRP | {"continuous": {"first": "h"}})
    source = {"kind": "simulator", "preset": "fmcw", "calibrate": False}
    config = {
        "limits": {"message_bytes": 64 << 10, "buffer_bytes": 16 << 20},
        "radars": [*map(rig.radar, RADARS), continuous, {"id": "simulated", "source": source}],
    }
    with Service(tmp_path_factory.mktemp("service"), config) as running:
        yield running


@pytest.fixture
def client(service):
    with Client(service.url) as opened:
        yield opened


class Cable:
    """A network between a client and the service, which can lose bytes and be pulled out."""

    def __init__(self, port):
        self.plugged = True
        self.loses = {"up": False, "down": False}
        self._port, self._sockets = port, []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def pull(self):
        self.plugged = False
        while self._sockets:
            with contextlib.closing(self._sockets.pop()) as end, contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def plug(self):
        self.loses, self.plugged = {"up": False, "down": False}, True

    def close(self):
        self._sockets.append(self._listener)
        self.pull()

    def _accept(self):
        with contextlib.suppress(OSError):
            while near := self._listener.accept()[0]:
                if not self.plugged:
                    near.close()
                    continue
                far = socket.create_connection(("127.0.0.1", self._port))
                self._sockets += [near, far]
                for way in ((near, far, "up", self.loses), (far, near, "down", self.loses)):
                    threading.Thread(target=self._carry, args=way, daemon=True).start()

    @staticmethod
    def _carry(source, target, way, loses):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                if not loses[way]:
                    target.sendall(data)
        with contextlib.suppress(OSError):
            target.shutdown(socket.SHUT_WR)


@pytest.fixture
def cable(service):
    with contextlib.closing(Cable(service.port)) as made:
        yield made
