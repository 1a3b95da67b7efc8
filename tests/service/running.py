"""A real service in its own process, on a free loopback port."""

import contextlib
import json
import multiprocessing
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import httpx
import tomli_w
from websockets.sync.client import connect

from sinclair.clients import wire
from sinclair.service.cli import main
from sinclair.service.store import Database, Tokens


def until(condition, seconds=60):
    """The condition's first true value. The deadline is only for a test that has gone wrong."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {condition}"
        time.sleep(0.02)
    return value


class Service:
    """``config`` is the TOML file as a dictionary; without one, the simulated radars run."""

    def __init__(self, folder, config=None, *options, command="serve"):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.data_dir = self.folder / "data"
        self.arguments = [command, *map(str, options)]
        if command == "serve":
            self.arguments += ["--data-dir", str(self.data_dir)]
        if config is not None:
            (self.folder / "service.toml").write_text(tomli_w.dumps(config))
            self.arguments.insert(1, str(self.folder / "service.toml"))
        self.port = 0
        self.process = None

    def launch(self):
        """Start, on the same port as before if this is a restart, without waiting."""
        command = [sys.executable, "-m", "sinclair.service", *self.arguments]
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(
                [*command, "--port", str(self.port)], stdout=subprocess.PIPE, stderr=log, text=True
            )

    def output(self):
        return self.process.stdout

    def wait(self, words="is at"):
        for line in self.output():
            if found := re.search(rf"{words} (https?)://\S+:(\d+)", line):
                self.port = int(found[2])
                self.url = f"{found[1]}://127.0.0.1:{self.port}"
                self.http = httpx.Client(base_url=self.url, timeout=60, trust_env=False)
                return self
        raise AssertionError(f"the service did not start:\n{self.log}")

    def start(self):
        self.launch()
        return self.wait()

    def stop(self, kill=False):
        if self.process.poll() is None:
            self.process.kill() if kill else self.process.terminate()
        try:
            return self.process.wait(30)
        finally:
            self.process.kill()
            self.process.stdout.close()
            self.http.close()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def token(self, name, role):
        with contextlib.closing(Database(self.data_dir)) as database:
            return Tokens(database).create(name, role)

    def call(self, method, path, body=None, **options):
        """The JSON answer of a request that must succeed."""
        response = self.http.request(method, path, json=body, **options)
        assert response.is_success, f"{method} {path}: {response.status_code} {response.text}"
        return response.json() if response.content else None

    def get(self, path, **options):
        return self.call("GET", path, **options)

    def socket(self, path, **options):
        return connect(f"ws{self.url[4:]}{path}", max_size=None, proxy=None, **options)


def _serve(arguments, folder, prepare):
    sys.stdout = sys.stderr = (folder / "log").open("a")
    usage = shutil.disk_usage

    def disk_usage(path):
        return usage(path)._replace(free=0) if (folder / "full").exists() else usage(path)

    shutil.disk_usage = disk_usage
    prepare(folder)
    sys.exit(main(arguments))


class ForkedService(Service):
    """Each start is a fork of a process that has done the imports, which take most of one.

    Its disk looks full while its folder holds a file named ``full``.
    """

    @staticmethod
    def prepare(folder):
        """Runs in the new process, before the service does."""

    def launch(self):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["sinclair.service.cli.serving", __name__])
        (self.folder / "log").write_text("")
        arguments = [*self.arguments, "--port=0"]
        self.process = context.Process(target=_serve, args=(arguments, self.folder, self.prepare))
        self.process.start()

    def output(self):
        until(lambda: "is at" in self.log or not self.process.is_alive())
        return self.log.splitlines()

    def stop(self, kill=False):
        self.process.kill() if kill else self.process.terminate()
        self.process.join()
        self.http.close()


def receive(socket):
    """A binary message as (header, array); a text message as (its JSON, None)."""
    message = socket.recv(60)
    return (json.loads(message), None) if isinstance(message, str) else wire.decode(message)
