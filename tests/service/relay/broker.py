"""A real nats-server on a free loopback port."""

import os
import shutil
import socket
import subprocess

import pytest


def find_broker():
    return shutil.which("nats-server", path=f"{os.environ['PATH']}:/usr/sbin")


class Broker:
    """Its payload limit is small, so that messages, and most answers, go in parts."""

    def __init__(self, folder, max_payload=16_384):
        self.program = find_broker()
        if self.program is None:
            pytest.skip("nats-server is not installed")
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.url = f"nats://radar:hunter2@127.0.0.1:{self.port}"
        self.config, self.log = folder / "nats.conf", folder / "nats.log"
        self.config.write_text(
            f'listen: "127.0.0.1:{self.port}"\nmax_payload: {max_payload}\nmax_pending: 4194304\n'
            'write_deadline: "1s"\nauthorization { user: radar, password: "hunter2" }\n'
        )

    def start(self):
        self.process = subprocess.Popen([self.program, "-c", self.config, "-l", self.log])

    def stop(self):
        self.process.kill()
        self.process.wait()
