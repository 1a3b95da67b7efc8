"""Simulated instruments with signals that the tests know, and sources that read them."""

import contextlib
import itertools
import shutil
import socket
import subprocess
from pathlib import Path

import numpy as np
import pytest

from sinclair.service.core.schema import validate
from sinclair.service.live.config import RadarConfig
from sinclair.service.sources import make_source
from sinclair.service.sources.instruments.link import InstrumentError
from sinclair.service.sources.instruments.simulated.analyser import SimulatedAnalyser
from tests.service.recorded import STEPPED
from tests.service.running import until

HORNS = STEPPED | {"input": {"transmit_ports": {"h": 1, "v": 2}}}


def s_parameter(into, out, sweep, frequency_hz):
    """Its parts tell the ports, the sweep's number and the frequency."""
    return 10 * into + out + sweep / 1024 + 1j * frequency_hz / 1e9


def analyser(model="pna", kind=SimulatedAnalyser):
    sweeps = itertools.count()

    def sweep(frequency_hz):
        number, ports = next(sweeps), itertools.product(range(1, 5), repeat=2)
        return {f"S{i}{o}": s_parameter(i, o, number, frequency_hz) for i, o in ports}

    return contextlib.closing(kind(model, sweep))


def assert_one_sweep_each(blocks, driven=(1, 2), receiving=(1, 2)):
    for frame in np.concatenate([block.samples for block in blocks]):
        sweep = round(frame[0, 0, 0].real % 1 * 1024)
        frequency_hz = np.linspace(9e9, 10e9, 16)
        expected = [[s_parameter(i, o, sweep, frequency_hz) for i in receiving] for o in driven]
        np.testing.assert_allclose(frame, expected, rtol=1e-6)


@contextlib.contextmanager
def reading(kind, radar, folder=Path(), **keys):
    """A source, with what it has told as ``events``."""
    config = validate(
        RadarConfig, {"id": "a", "radar": radar, "source": {"kind": kind, **keys}}, ""
    )
    events = []
    source = make_source(
        config.source, config.description(folder), folder, emit=lambda *told: events.append(told)
    )
    source.events = events
    with contextlib.closing(source):
        yield source


def fault_of(source, passed=None):
    """The next one. Blocks that come before it are added to ``passed``."""

    def read():
        if (block := source.read(0.05)) is not None:
            assert passed is not None, "a frame came"
            passed.append(block)

    with pytest.raises(InstrumentError) as caught:
        until(read)
    assert source.state == "reconnecting"
    return caught.value


def recovered(source):
    """The next block, whatever goes wrong before it."""

    def read():
        with contextlib.suppress(InstrumentError):
            return source.read(0.05)

    return until(read)


@contextlib.contextmanager
def running_rotctld(*options):
    """The address of Hamlib's own daemon, on a free port."""
    if shutil.which("rotctld") is None:
        pytest.skip("install Hamlib (libhamlib-utils)")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with subprocess.Popen(["rotctld", *options, "-T", "127.0.0.1", "-t", str(port)]) as process:

        def answers():
            assert process.poll() is None
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                return True

        try:
            until(answers)
            yield f"127.0.0.1:{port}"
        finally:
            process.kill()


def calibrate(service, radar):
    """In the wizard, on a simulated instrument."""
    path = f"/v1/radars/{radar}/procedure"
    status = service.call("POST", path, {"method": "general"})
    while status["stage"] != "activate":
        if (step := status["next_step"]) is None:
            status = service.call("POST", f"{path}/solve")
            continue
        assert "failed" not in status["instruction"] and "no use" not in status["instruction"]
        service.call("POST", f"{path}/steps/{step}/place")
        status = service.call("POST", f"{path}/steps/{step}/capture")
    revision = service.get(f"/v1/radars/{radar}/activation")["revision"]
    service.call("POST", f"{path}/activate", {"revision": revision})
