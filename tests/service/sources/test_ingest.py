import dataclasses
import threading
import time

import numpy as np
import pytest

from sinclair.service.errors import InputError
from sinclair.service.sources.ingest import IngestSource
from tests.service.recorded import STEPPED, block, describe, long_record, numbers_of

CONTINUOUS = describe(continuous={"first": "h"})


def drain(source):
    return list(iter(lambda: source.read(0), None))


def test_a_full_queue_holds_the_sender_back(monkeypatch):
    monkeypatch.setattr("sinclair.service.backlog.MOST_BYTES", 3 * 768)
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
