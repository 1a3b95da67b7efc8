"""Against the real GNU Radio, as Debian installs it."""

import contextlib
import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

from sinclair.service.core.errors import InputError
from sinclair.service.sources import ZeromqConfig, make_source
from tests.service.recorded import describe, numbers_of
from tests.service.running import Service, receive, until

from .reading import take

RADAR = {
    "kind": "chirp",
    "sample_rate_hz": 2e6,
    "samples_per_pulse": 256,
    "band_hz": [-8e5, 8e5],
    "carrier_hz": 5e9,
}
# A whole pulse, which would swap H and V; an odd length; and one that ends at a frame's start.
OVERFLOWS = [(10 * 512 + 100, 256), (20 * 512 + 300, 1333), (30 * 512 + 7, 505)]
WHOLE = [n for n in range(60) if n not in (10, 20, 21, 22, 23, 30)]


@pytest.fixture(scope="module")
def flowgraph(tmp_path_factory):
    home = {"HOME": str(tmp_path_factory.mktemp("home")), "PATH": os.defpath}
    python = Path("/usr/bin/python3")
    if not list(Path("/usr/lib/python3/dist-packages").glob("gnuradio")):
        pytest.skip("install Debian's gnuradio")
    command = [python, "-I", Path(__file__).with_name("flowgraph.py")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=home, text=True, **pipes) as process:

        def say(line=""):
            print(line, file=process.stdin, flush=True)

        @contextlib.contextmanager
        def run(**options):
            say(json.dumps(options))
            started = []
            try:
                address = next(line for line in process.stdout if line.startswith("tcp://"))
                yield address.strip(), lambda: started.append(say())
            finally:
                say("" if started else "\n")

        yield run
        process.kill()


@pytest.mark.parametrize("continuous", [None, {"first": "h"}])
@pytest.mark.parametrize("vectors", [False, True])
def test_an_overflow_costs_only_the_frames_in_the_gap(flowgraph, tmp_path, vectors, continuous):
    with flowgraph(frames=64, overflows=OVERFLOWS, vectors=vectors) as (address, start):
        config = ZeromqConfig(address=address, socket="pull", vector_length=1 + 2 * vectors)
        made = make_source(config, describe(RADAR, continuous=continuous), tmp_path)
        with contextlib.closing(made) as source:
            start()
            blocks = take(source, len(WHOLE))
    numbers = np.array(numbers_of(blocks))
    assert numbers[: len(WHOLE)].tolist() == WHOLE
    echoes = np.abs(np.concatenate([block.samples for block in blocks])[:, :, 0]).max(axis=-1)
    np.testing.assert_allclose(echoes * 1000, 2 * numbers[:, None] + [1, 2], rtol=1e-5)
    since_ns = np.concatenate([block.time_ns for block in blocks]) - 1_800_000_000 * 10**9
    np.testing.assert_allclose(since_ns, numbers * 256_000, atol=8000 if continuous else 0)


def test_timed_bursts_need_no_key(flowgraph, tmp_path):
    with flowgraph(frames=40, burst=8) as (address, start):
        made = make_source(ZeromqConfig(address=address, socket="pull"), describe(RADAR), tmp_path)
        with contextlib.closing(made) as source:
            start()
            blocks = take(source, 40)
    echoes = np.abs(np.concatenate([block.samples for block in blocks])[:, :, 0]).max(axis=-1)
    np.testing.assert_allclose(echoes.ravel() * 1000, np.arange(1, 81), rtol=1e-5)
    times = np.concatenate([block.time_ns for block in blocks])
    assert np.diff(times[::8]).tolist() == [100_001 * 500] * 4


def test_the_service_counts_what_an_overflow_cost(flowgraph, tmp_path):
    with flowgraph(frames=60, overflows=OVERFLOWS) as (address, start):
        source = {"kind": "zeromq", "address": address, "socket": "pull"}
        config = {"radars": [{"id": "sdr", "radar": RADAR, "source": source}]}
        with (
            Service(tmp_path, config) as service,
            service.socket("/v1/radars/sdr/stream?mode=lossless") as socket,
        ):
            until(lambda: service.get("/v1/radars/sdr")["clients"])
            start()
            peaks, dropped = [], 0
            while len(peaks) < len(WHOLE):
                header, matrices = receive(socket)
                if matrices is not None:
                    peaks += np.abs(matrices[:, :, 0]).max(axis=1).tolist()
                    dropped += header["dropped"]
            counters = service.get("/v1/radars/sdr")["counters"]
            kinds = [event["kind"] for event in service.get("/v1/events")]
    expected = (2 * np.array(WHOLE)[:, None] + [1, 2]) / 1000
    np.testing.assert_allclose(peaks, expected, rtol=0.01)
    assert (counters["lost"], dropped, counters["faults"]) == (6, 6, 0)
    assert "overflow" in kinds


@pytest.mark.parametrize(
    ("sink", "options", "cause"),
    [
        ({"vectors": True}, {"socket": "pull"}, "items have 24 bytes, not 8"),
        ({}, {"socket": "pull", "vector_length": 3}, "dtype and vector_length"),
        ({}, {"socket": "pull", "dtype": "float"}, "items have 8 bytes, not 4"),
        ({}, {"socket": "sub"}, "not the PUB sink"),
    ],
)
def test_a_wrong_setting_is_named_and_gives_no_frame(flowgraph, tmp_path, sink, options, cause):
    with flowgraph(frames=60, **sink) as (address, start):
        made = make_source(ZeromqConfig(address=address, **options), describe(RADAR), tmp_path)
        with contextlib.closing(made) as source:
            start()
            with pytest.raises(InputError, match=cause):
                until(lambda: source.read(0.05))
            assert [source.read(0.05) for _ in range(5)] == [None] * 5
            assert source.state == "reconnecting"
