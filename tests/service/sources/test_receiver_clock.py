"""Streams whose tags carry a receiver's clock, and streams that are refused."""

import contextlib
import itertools
import struct
import time

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from sinclair.service.core.errors import InputError
from sinclair.service.sources import make_source
from sinclair.service.sources.gnuradio.item_size import ItemSizeCheck
from sinclair.service.sources.gnuradio.reframer import Reframer
from tests.service.recorded import describe, long_record, numbers_of
from tests.service.running import until

from .reading import take
from .test_zeromq import (
    CONTINUOUS,
    ITEMS,
    RADAR,
    assert_true,
    config,
    connected,
    reframe,
    sink,
    symbol,
    tagged,
)

EPOCH_S = 1_800_000_000


def rx_time(sample, seconds=EPOCH_S, origin=b"usrp"):
    value = struct.pack(">BIBQBd", 0x0C, 2, 0x0B, seconds, 0x04, 0.25 + sample / 1e9)
    return symbol(b"rx_time") + value + symbol(origin)


def setting(key, value):
    return symbol(key) + struct.pack(">Bd", 0x04, value) + symbol(b"usrp")


def message(start, stop, items, tags):
    """``tags`` are ``(item, tag)``."""
    mine = [struct.pack("<Q", at) + tag for at, tag in tags if start <= at < stop]
    header = struct.pack("<HBQQ", 0x5FF0, 1, start, len(mine))
    return header + b"".join(mine) + items[start:stop].tobytes()


def times(blocks):
    return np.concatenate([block.time_ns for block in blocks])


@given(
    st.lists(st.tuples(st.integers(1, 1023), st.integers(1, 300)), max_size=3),
    st.sets(st.integers(1, 3071), max_size=20),
)
def test_any_overflows_in_messages_of_any_size(overflows, cuts):
    kept = np.ones(1024, bool)
    for start, count in overflows:
        kept[start : start + count] = False
    samples = np.flatnonzero(kept)
    items = ITEMS.reshape(-1, 3)[kept].ravel()
    marked = np.flatnonzero(np.diff(samples, prepend=-2) > 1)
    if 128 in np.diff(marked) or not (np.diff(marked) % 128).all():
        return  # bursts look the same
    tags = [(3 * at + lane, rx_time(samples[at])) for at in marked for lane in range(3)]
    edges = [0, *sorted(cut for cut in cuts if cut < len(items)), len(items)]
    blocks = reframe([message(a, b, items, tags) for a, b in itertools.pairwise(edges)])
    whole = np.flatnonzero(kept.reshape(8, -1).all(axis=1))
    assert_true(blocks, whole)
    assert not blocks or (times(blocks) - EPOCH_S * 10**9 == 250_000_000 + 128 * whole).all()


def test_a_clock_that_counts_from_power_on_is_tied_to_ours():
    before_ns = time.time_ns()
    blocks = reframe([tagged(0, ITEMS, [rx_time(0, seconds=40)])])
    assert before_ns <= times(blocks)[0] <= time.time_ns()
    assert np.diff(times(blocks)).tolist() == [128] * 7


@pytest.mark.parametrize(
    ("frames", "rate_hz", "options", "numbers"),
    [
        (1, None, {}, range(8)),
        (2, None, {"rx_time": "bursts"}, range(8)),
        (2, None, {}, range(8)),
        (4, None, {}, range(8)),
        (2, 2e6 / 0.7, {}, range(8)),
        (1, 1e6, {}, [0, 1, 2, 4, 5, 6, 7, 8]),
    ],
)
def test_timed_bursts_are_no_overflows(frames, rate_hz, options, numbers):
    starts = [0, 1000, 2000, 4000, 5000, 6000, 7000, 8000][: 8 // frames]
    tags = [(384 * frames * n, rx_time(start)) for n, start in enumerate(starts)]
    blocks = reframe([message(0, 3072, ITEMS, tags)], describe(frame_rate_hz=rate_hz), **options)
    assert numbers_of(blocks) == list(numbers)
    assert np.concatenate([b.samples for b in blocks]).swapaxes(2, 3).tobytes() == ITEMS.tobytes()
    assert (times(blocks)[::frames] - times(blocks)[0]).tolist() == starts


@pytest.mark.parametrize(
    ("tags", "cause"),
    [
        ([(600, rx_time(100))], "fell back"),
        ([(2304, rx_time(9001))], 'rx_time = "bursts"'),
        ([(0, rx_time(0, 9, b"other")), (600, rx_time(264))], "out of step"),
        ([(0, setting(b"rx_rate", 1e9)), (600, setting(b"rx_rate", 2e9))], "rx_rate changed"),
        ([(0, setting(b"rx_rate", 9e8)), (600, rx_time(264))], "rx_rate is 900000000 Hz"),
    ],
)
def test_a_loss_that_cannot_be_measured_is_refused(tags, cause):
    stream = [message(0, 3072, ITEMS, [(0, rx_time(0)), *tags])]
    with pytest.raises(InputError, match=cause):
        reframe(stream)
    if "changed" not in cause:
        assert_true(reframe(stream, rx_time="ignore"), range(8))


@pytest.mark.parametrize("size", [96, 1000])
@pytest.mark.parametrize(
    "stamps",
    [
        {128: 128, 256: 256, 384: 1448, 512: 1576},  # each frame's, with a pause among them
        {256: 320, 640: 1000},  # bursts of unequal length
        {100: 107, 230: 228, 300: 309, 700: 702},  # a computer's
        {100: 107.3, 200: 211.6, 300: 319.2},
    ],
)
def test_jumps_that_are_no_overflows_move_no_frame(stamps, size):
    tags = [(3 * at, rx_time(sample)) for at, sample in ({0: 0} | stamps).items()]
    stream = [message(at, at + size, ITEMS, tags) for at in range(0, 3072, size)]
    assert_true(reframe(stream), range(8))


@pytest.mark.parametrize("frame", [1, 2, 6])
def test_one_jump_between_two_frames_is_an_overflow(frame):
    items = np.delete(ITEMS, slice(384 * frame, 384 * frame + 192))
    tags = [(0, rx_time(0)), (384 * frame, rx_time(128 * frame + 64))]
    stream = [message(at, at + 96, items, tags) for at in range(0, len(items), 96)]
    assert_true(reframe(stream), [n for n in range(8) if n != frame])


def test_a_late_joiner_is_warned_and_still_reads_bursts():
    told = []
    Reframer(config(), RADAR, lambda *event: told.append(event[1])).push(tagged(384, ITEMS))
    assert told == ["joined_late"]
    tags = [(768 * n, rx_time(1000 * n)) for n in range(4)]
    assert_true(reframe([message(384, 3072, ITEMS, tags)]), range(1, 8))


def test_another_rate_a_retuning_and_lost_tags_are_told():
    tags = [(0, rx_time(0)), (0, setting(b"rx_rate", 4e9)), (0, setting(b"rx_freq", 35e9))]
    tags += [(600, rx_time(200)), (600, setting(b"rx_freq", 36e9))]
    for resampled in (False, True):
        told = []
        reframer = Reframer(config(resampled=resampled), RADAR, lambda *e, to=told: to.append(e[1]))
        stream = [message(0, 1536, ITEMS, tags), message(1920, 3072, ITEMS, tags)]
        assert_true([b for one in stream for b in reframer.push(one)], [0, 1, 2, 3, 5, 6, 7])
        assert told == ["sample_rate", "retuned", "tags_lost"][resampled:]


def test_after_a_late_start_a_lone_tag_may_be_an_overflow_but_regular_ones_are_not():
    assert_true(reframe([message(384, 3072, ITEMS, [(900, rx_time(364))])]), [1])
    regular = [(3 * at, rx_time(at)) for at in (300, 450, 600)]
    assert_true(reframe([message(384, 3072, ITEMS, regular)]), [1, 4, 5, 6, 7])


@pytest.mark.parametrize(("sinks", "ours"), [(3, 1), (1, 3), (1, 2), (6, 3)])
@pytest.mark.parametrize("first", [0, 60])
def test_a_wrong_vector_length_lets_nothing_through(sinks, ours, first):
    check = ItemSizeCheck(config(vector_length=ours))
    with pytest.raises(InputError, match=f"items have {2 * sinks} bytes, not {2 * ours}"):
        for start in range(first, 3000, 600):
            assert check.push(tagged(start // sinks, ITEMS[start : start + 600])) == []


@pytest.mark.parametrize(("key", "cause"), [([b"rx"], "the filter key 'rx'"), ([], "no filter")])
def test_a_wrong_topic_is_reported(tmp_path, key, cause):
    with sink(zmq.XPUB) as socket:
        made = config(address=socket.last_endpoint.decode(), topic="radar")
        with contextlib.closing(make_source(made, RADAR, tmp_path)) as source:
            connected(source, socket, zmq.POLLIN)
            with pytest.raises(InputError, match=f"topic is 'radar', but .* {cause}"):
                until(lambda: socket.send_multipart([*key, tagged(0, ITEMS)]) or source.read(0.02))
            assert source.state == "reconnecting"


def test_a_refused_record_is_told_once_and_the_next_is_read_at_once(tmp_path):
    items = long_record(40).T.ravel()
    with sink(zmq.PUSH) as socket:
        made = config(address=socket.last_endpoint.decode(), socket="pull")
        with contextlib.closing(make_source(made, CONTINUOUS, tmp_path)) as source:
            connected(source, socket, zmq.POLLOUT)
            for start in range(768, 30_000, 96):
                socket.send(tagged(start, items[start : start + 96]))
            with pytest.raises(InputError, match="H cannot be told from V"):
                until(lambda: source.read(0.02))
            assert (source.read(0.05), source.state) == (None, "reconnecting")
            for start in (0, 15_000):
                socket.send(tagged(start, items[start : start + 15_000]))
            assert numbers_of(take(source, 15))[:15] == list(range(15))
            assert (source.state, source.detail) == ("streaming", "")


def test_a_damaged_message_costs_only_its_own_frames(tmp_path):
    told = []
    with sink(zmq.PUSH) as socket:
        made = config(address=socket.last_endpoint.decode(), socket="pull")
        source = make_source(made, RADAR, tmp_path, emit=lambda *event: told.append(event[2]))
        with contextlib.closing(source):
            connected(source, socket, zmq.POLLOUT)
            for start in range(0, 3072, 768):
                socket.send(tagged(start, ITEMS[start : start + 768], [b"\xee"] * (start == 1536)))
            assert_true(take(source, 6), [0, 1, 2, 3, 6, 7])
    assert "unknown PMT type 238" in told[0]


def test_an_overflow_at_a_frames_start_is_not_taken_for_a_stated_pause():
    items = np.delete(ITEMS, slice(1152, 1344))
    stream = [message(0, len(items), items, [(0, rx_time(0)), (1152, rx_time(448))])]
    assert_true(reframe(stream, describe(frame_rate_hz=7.8e6)), [0, 1, 2, 4, 5, 6, 7])
    with pytest.raises(InputError, match="off the beat"):
        reframe(stream, describe(frame_rate_hz=7.5e6))
