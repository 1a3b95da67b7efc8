import dataclasses
import itertools
import threading
import time

import numpy as np
import pytest

from sinclair.service.core.errors import InputError
from sinclair.service.core.frames import RawBlock, join
from sinclair.service.sources.ingest import IngestSource
from tests.service.recorded import STEPPED, block, describe, long_record, numbers_of

CONTINUOUS = describe(continuous={"first": "h"})


def drain(source):
    return list(iter(lambda: source.read(0), None))


def test_a_full_queue_holds_the_sender_back(monkeypatch):
    monkeypatch.setattr("sinclair.service.core.support.backlog.MOST_BYTES", 3 * 768)
    source = IngestSource(describe())
    assert [source.offer(block(n, 1), 0) for n in range(4)] == [True, True, True, False]
    waiting = threading.Thread(target=source.offer, args=(block(3, 1), 60))
    waiting.start()
    assert source.read(0).sequence == 0
    waiting.join()
    assert numbers_of(drain(source)) == [1, 2, 3]


def test_blocks_that_pile_up_go_on_together_but_never_across_a_gap():
    source, firsts = IngestSource(describe()), [0, 1, 2, 3, 4, 5, 9]
    for first in firsts:
        source.offer(block(first, 1), 0)
    joined, last = drain(source)
    np.testing.assert_array_equal(joined.samples, block(0, 6).samples)
    assert numbers_of([joined, last]) == firsts


def test_large_blocks_that_pile_up_are_joined_without_a_copy_and_keep_their_samples():
    source, rng = IngestSource(describe()), np.random.default_rng(0)
    whole = RawBlock(rng.integers(-99, 99, (20_000, 2, 3, 64), np.int16), 0, np.arange(20_000))
    cuts = np.cumsum([0, *rng.choice([1, 100, 500, 1000], 30)]).tolist()
    cuts = [*cuts, *range(cuts[-1] + 1000, 20_000, 1000), 20_000]
    for start, stop in itertools.pairwise(cuts):
        assert source.offer(whole.cut(start, stop), 0)
    found = drain(source)
    assert len(found) < len(cuts) / 2
    assert max(found, key=len).samples.base is not None
    for one in found:
        np.testing.assert_array_equal(one.samples, whole.samples[one.sequence : one.end])
    np.testing.assert_array_equal(np.concatenate([one.time_ns for one in found]), whole.time_ns)


def test_views_of_one_array_join_in_the_order_given():
    samples = np.arange(60).reshape(10, 2, 3).copy()
    cuts = [np.s_[1:3], np.s_[3:4], np.s_[4:8], np.s_[5:7], np.s_[3:7:2], np.s_[3:5, ::-1]]
    for parts in itertools.permutations([samples[cut] for cut in cuts], 2):
        joined = join([RawBlock(part, 0, np.zeros(len(part), int)) for part in parts])
        np.testing.assert_array_equal(joined.samples, np.concatenate(parts))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"samples": block(0, 2, STEPPED).samples}, r"\[frames, 2, 3, 64\]"),
        ({"samples": np.zeros((2, 2, 3, 64), bool)}, "not bool"),
        ({"time_ns": np.zeros(3, int)}, "as many times"),
        ({"pointing_rad": np.full((2, 2), np.nan)}, "finite"),
    ],
)
def test_what_does_not_fit_is_refused(changes, cause):
    source = IngestSource(describe())
    with pytest.raises(InputError, match=cause):
        source.offer(dataclasses.replace(block(0, 2), **changes), 0)
    assert source.read(0) is None


def test_frames_without_times_are_dated_by_arrival_and_never_go_back():
    source = IngestSource(describe(frame_rate_hz=10))
    assert source.stamp(3, 1000).tolist() == [1000, 100_001_000, 200_001_000]
    before = time.time_ns()
    times = np.concatenate([source.stamp(50) for _ in range(3)])
    assert before <= times[49] <= times[-1] <= time.time_ns()
    assert (np.diff(times) >= 0).all()


def test_a_continuous_record_keeps_h_and_v_across_a_gap():
    source, record = IngestSource(CONTINUOUS), long_record(40)
    for piece in np.array_split(record[:, :5200], 7, axis=1):
        assert source.offer_samples(piece, None, 0)
    source.skip_samples(256)  # one H pulse
    source.offer_samples(record[:, 5456:], None, 0)
    source.restart()
    source.offer_samples(record, None, 0)
    blocks = drain(source)
    assert numbers_of(blocks) == [*range(10), *range(11, 20), *range(20)]
    echoes = np.concatenate([b.samples for b in blocks])[:, :, 0].max(axis=-1)
    assert echoes.tolist() == [[10, 20]] * 39


def test_a_record_and_frames_are_not_taken_for_each_other():
    with pytest.raises(InputError, match="whole frames"):
        IngestSource(describe()).offer_samples(long_record(2), None, 0)
    with pytest.raises(InputError, match=r"\[3, samples\]"):
        IngestSource(CONTINUOUS).offer_samples(block(0, 3).samples, None, 0)
