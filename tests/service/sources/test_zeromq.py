import contextlib
import struct

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from sinclair.service.core.errors import InputError
from sinclair.service.sources import ZeromqConfig, make_source
from sinclair.service.sources.gnuradio.reframer import Reframer
from sinclair.service.sources.gnuradio.tags import split_header
from tests.service.recorded import block, describe, long_record, numbers_of
from tests.service.running import until

from .reading import take

RADAR = describe()
CONTINUOUS = describe(continuous={"first": "h"})
FRAMES = block(0, 8).samples
ITEMS = FRAMES.transpose(0, 1, 3, 2).ravel()
PER_FRAME = 384


def symbol(text):
    return b"\x02" + struct.pack(">H", len(text)) + text


# A USRP's time (a tuple of uint64 and double), a dictionary, and a vector of two floats.
TAGS = [
    symbol(b"rx_time") + struct.pack(">BIBQBd", 0x0C, 2, 0x0B, 7, 0x04, 0.5) + symbol(b"usrp"),
    symbol(b"meta") + b"\x09\x07" + symbol(b"n") + struct.pack(">Bi", 3, -1) + b"\x06" + b"\x01",
    symbol(b"taps") + struct.pack(">BBIBB2f", 0x0A, 0x08, 2, 1, 0, 1.0, 2.0) + b"\x01",
]


def tagged(offset, items, tags=()):
    header = struct.pack("<HBQQ", 0x5FF0, 1, offset, len(tags))
    return header + b"".join(struct.pack("<Q", offset) + tag for tag in tags) + items.tobytes()


def config(**options):
    return ZeromqConfig(**{"address": "ipc://never-opened", "dtype": "short", **options})


def reframe(messages, radar=RADAR, **options):
    reframer = Reframer(config(**options), radar)
    return [made for message in messages for made in reframer.push(message)] + reframer.flush()


def assert_true(blocks, numbers):
    assert numbers_of(blocks) == list(numbers)
    for got in blocks:
        np.testing.assert_array_equal(got.samples, FRAMES[got.sequence : got.end])


@given(st.lists(st.tuples(st.integers(1, len(ITEMS) - 1), st.booleans()), max_size=12))
def test_messages_of_any_size_with_any_lost(cuts):
    lost_from = dict(cuts)
    edges = [0, *sorted(lost_from), len(ITEMS)]
    arrived, messages = np.zeros(len(ITEMS), bool), []
    for number, start in enumerate(edges[:-1]):
        if not lost_from.get(start):
            arrived[start : edges[number + 1]] = True
            messages.append(tagged(start, ITEMS[start : edges[number + 1]], TAGS[: number % 4]))
    assert_true(reframe(messages), np.flatnonzero(arrived.reshape(8, -1).all(axis=1)))


def test_a_header_as_gnu_radio_3_10_sends_it():
    message = bytes.fromhex("f05f0159df2c00000000000000000000000000") + b"abcd"
    offset, items = split_header(message)
    assert (offset, bytes(items)) == (0x2CDF59, b"abcd")


@given(st.integers(0, 5), st.binary(max_size=60))
def test_a_damaged_header_gives_an_error_or_items(count, rest):
    message = struct.pack("<HBQQ", 0x5FF0, 1, 0, count) + rest
    with contextlib.suppress(InputError):
        assert len(split_header(message)[1]) <= len(rest) - 11 * count


def test_other_layouts():
    assert_true(
        reframe([FRAMES.tobytes()[:1001], FRAMES.tobytes()[1001:]], interleaved=False), range(8)
    )
    vectors = [tagged(0, ITEMS[:300]), tagged(200, ITEMS[600:])]
    assert_true(reframe(vectors, vector_length=3), range(2, 8))
    pairs = np.stack([ITEMS, -ITEMS], axis=-1)
    pairs[0, 0] = 32767
    (got,) = reframe([pairs.tobytes()], iq=True)
    np.testing.assert_array_equal(got.samples[1:], FRAMES[1:] * (1 - 1j))
    assert got.flags.tolist() == [1, 0, 0, 0, 0, 0, 0, 0]
    assert_true(reframe([ITEMS.astype("c8").tobytes()], dtype="complex"), range(8))


@pytest.mark.parametrize(
    ("messages", "options", "cause"),
    [
        ([tagged(0, ITEMS[:300]), tagged(100, ITEMS[300:600])], {}, "items have 6 bytes, not 2"),
        ([tagged(0, ITEMS[:301])], {"dtype": "float"}, "not whole items"),
        ([ITEMS.tobytes()], {"tags": True}, "turn on Pass Tags"),
        ([tagged(0, ITEMS)], {"tags": False}, "have tag headers"),
    ],
)
def test_settings_that_differ_from_the_sinks_are_named(messages, options, cause):
    with pytest.raises(InputError, match=cause):
        reframe(messages, **options)


@pytest.mark.parametrize(
    "options",
    [{"address": "tcp://*:5555"}, {"dtype": "text"}, {"dtype": "complex", "iq": True}],
)
def test_a_wrong_configuration_is_refused(options):
    with pytest.raises(ValidationError):
        config(**options)


def test_a_continuous_record_keeps_h_and_v_or_refuses():
    items = long_record(40).T.ravel()
    blocks = reframe([tagged(0, items[:15_601]), tagged(16_369, items[16_369:])], CONTINUOUS)
    assert numbers_of(blocks) == [*range(10), *range(11, 20)]
    echoes = np.concatenate([b.samples for b in blocks])[:, :, 0].max(axis=-1)
    assert echoes.tolist() == [[10, 20]] * 19
    with pytest.raises(InputError, match="H cannot be told from V"):
        reframe([tagged(768, items[768:])], CONTINUOUS)


@contextlib.contextmanager
def sink(kind, address="tcp://127.0.0.1:*"):
    with zmq.Context() as context, context.socket(kind) as socket:
        socket.linger = 10_000
        socket.bind(address)
        yield socket


def connected(source, socket, event):
    until(lambda: source.read(0.01) is None and socket.poll(0, event))


def test_a_pub_sink_with_a_filter_key_joined_midway(tmp_path):
    with sink(zmq.XPUB) as socket:
        made = config(address=socket.last_endpoint.decode(), topic="rx")
        with contextlib.closing(make_source(made, RADAR, tmp_path)) as source:
            connected(source, socket, zmq.POLLIN)
            socket.send_multipart([b"rx2", tagged(0, ITEMS[::-1])])
            for start in (100, 600, 1600, 2100, 2600):
                socket.send_multipart([b"rx", tagged(start, ITEMS[start : start + 500], TAGS)])
            assert_true(take(source, 4), [1, 5, 6, 7])
            assert (source.state, source.detail, source.can_wait) == ("streaming", "", False)


def test_a_pub_sink_without_tags_is_warned_of(tmp_path):
    with sink(zmq.XPUB) as socket:
        made = config(address=socket.last_endpoint.decode())
        with contextlib.closing(make_source(made, RADAR, tmp_path)) as source:
            connected(source, socket, zmq.POLLIN)
            socket.send(ITEMS.tobytes())
            assert_true(take(source, 8), range(8))
            assert "without Pass Tags" in source.detail


def test_a_push_sink_that_starts_late_and_restarts_inside_a_frame(tmp_path):
    with sink(zmq.PUSH) as socket:
        address = socket.last_endpoint.decode()
    made = config(address=address, socket="pull")
    with contextlib.closing(make_source(made, RADAR, tmp_path)) as source:
        assert (source.read(0.05), source.state) == (None, "waiting")
        for again in (False, True):
            with sink(zmq.PUSH, address) as socket:
                connected(source, socket, zmq.POLLOUT)
                for piece in np.array_split(ITEMS[: 5 * PER_FRAME + 77], 9):
                    socket.send(piece.tobytes())
            assert_true(take(source, 5), range(5))
            assert ("without Pass Tags" in source.detail) == again
            until(lambda: source.read(0.01) is None and source.state == "reconnecting")
