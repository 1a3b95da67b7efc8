"""What every source in the table promises.

A source's case is ``feed(folder)`` in ``test_<kind>.py``: a context manager that gives the source's
table, its radar's description (None if it brings its own), and a function of the opened source
that makes at least three frames come.
"""

import contextlib
import importlib
import json
import time

import numpy as np
import pytest
import zmq

from sinclair.service.core.errors import InputError
from sinclair.service.core.schema import validate
from sinclair.service.live.config import RadarConfig
from sinclair.service.sources import SOURCES, make_source
from tests.service.recorded import CHIRP, block

from .reading import take

INSTRUMENTS = ("analyser", "oscilloscope")
KINDS = [table.model_fields["kind"].default for table in SOURCES]
FRAMES = block(0, 3)


@contextlib.contextmanager
def replay(folder):
    np.save(folder / "a.npy", FRAMES.samples)
    yield {"path": "a.npy"}, CHIRP, lambda source: None


@contextlib.contextmanager
def ingest(folder):
    yield {}, CHIRP, lambda source: source.offer(FRAMES, 0)


@contextlib.contextmanager
def zeromq(folder):
    with zmq.Context() as context, context.socket(zmq.PUSH) as sink:
        sink.linger = 0
        address = f"tcp://127.0.0.1:{sink.bind_to_random_port('tcp://127.0.0.1')}"

        def send(source):
            while not sink.poll(0, zmq.POLLOUT):
                source.read(0.01)
            sink.send(FRAMES.samples.tobytes())

        yield {"address": address, "socket": "pull", "dtype": "short"}, CHIRP, send


@contextlib.contextmanager
def folder(folder):
    table = {"path": ".", "pattern": "*.npy", "settle_s": 0.01}
    yield table, CHIRP, lambda source: np.save(folder / "a.npy", FRAMES.samples)


@contextlib.contextmanager
def simulator(folder):
    yield {"preset": "fmcw"}, None, lambda source: None


@pytest.fixture(params=KINDS)
def case(request, tmp_path):
    kind = request.param
    module = f".instruments.test_{kind}" if kind in INSTRUMENTS else f".test_{kind}"
    feed = globals().get(kind) or importlib.import_module(module, __package__).feed
    with feed(tmp_path) as (table, radar, send):
        yield {"id": "a", "radar": radar, "source": {"kind": kind, **table}}, send


def test_it_gives_whole_numbered_frames_and_closes(case, tmp_path):
    table, send = case
    config = validate(RadarConfig, table, "radar")
    description = config.description(tmp_path)
    source = make_source(config.source, description, tmp_path, tmp_path / "state/a.sqlite3")
    with contextlib.closing(source):
        assert source.state == "waiting"
        send(source)
        blocks = take(source, 3)
        json.dumps(source.instrument, allow_nan=False)
        began_s = time.monotonic()
        source.read(0.01)
        assert time.monotonic() - began_s < 30  # it returns, whether or not more comes
    for got, before in zip(blocks, [None, *blocks], strict=False):
        assert got.samples.shape[1:] == description.radar.frame_shape
        assert (got.time_ns.dtype, got.time_ns.shape) == (np.int64, (len(got),))
        assert before is None or got.sequence == before.end
    assert (np.diff(np.concatenate([got.time_ns for got in blocks])) >= 0).all()


def test_its_table_refuses_unknown_keys_and_survives_a_round_trip(case):
    table, _ = case
    source = validate(RadarConfig, table, "radar").source
    assert type(source).model_validate(source.model_dump()) == source
    with pytest.raises(InputError, match=r"unknown key source\.colour"):
        validate(RadarConfig, {**table, "source": {**table["source"], "colour": 1}}, "radar")
