"""Whatever a file's clock or counter shows of a loss costs its own frames, and swaps nothing."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinclair.service.core.errors import InputError
from sinclair.service.io.framing.triggers import count_triggers
from sinclair.service.io.opening import open_recording

from ..makers import CHIRP, FMCW, codes, keysight, radar, trc, wfm
from ..sigmf.test_foreign import save
from .test_records import numbered

RATE_HZ = 1e6
SLOW = {**CHIRP, "sample_rate_hz": RATE_HZ, "band_hz": [1e5, 4e5]}
FRAMES = codes(9, 2, 3, 64).astype("<i2")
STREAM = FRAMES.transpose(0, 1, 3, 2).reshape(-1, 3)
MIDNIGHT_NS = 1_704_067_200 * 10**9


def date(sample, digits=9):
    return f"2024-01-01T00:00:{sample / RATE_HZ:0{digits + 3}.{digits}f}Z"


def lossy(folder, at, lost, first, second, stream=STREAM, name="a"):
    kept = np.delete(stream, slice(at, at + lost), axis=0)
    captures = [first, {"sample_start": at, **second}]
    return save(folder / name, kept, "ri16_le", kept.shape[1], captures, sample_rate=RATE_HZ)


def assert_frames(recording, numbers, frames=FRAMES):
    found = numbered(recording)
    assert list(found) == list(numbers)
    assert all(np.array_equal(frame, frames[number]) for number, frame in found.items())


@given(
    st.integers(1, 500), st.integers(2, 300), st.sampled_from(["date", "index", "both", "saved"])
)
def test_sigmf_by_its_dates_or_its_counter(tmp_path, at, lost, clock):
    first, second = {"datetime": date(0)}, {"datetime": date(at + lost)}
    second |= {"date": {}, "saved": {"global_index": at}}.get(clock, {"global_index": at + lost})
    if clock == "index":  # the first capture's is then its sample_start
        del second["datetime"]
    recording = open_recording(lossy(tmp_path, at, lost, first, second), radar(SLOW))
    whole = [n for n in range(9) if 128 * (n + 1) <= at or 128 * n >= at + lost]
    assert_frames(recording, whole)
    times = np.concatenate([block.time_ns for block in recording.blocks()])
    assert times.tolist() == [MIDNIGHT_NS + 128_000 * n for n in whole]


def test_a_dated_capture_without_a_loss_says_nothing(tmp_path):
    path = lossy(tmp_path, 300, 0, {"datetime": date(0)}, {"datetime": date(300)})
    assert_frames(recording := open_recording(path, radar(SLOW)), range(9))
    assert recording.warnings == ()


@pytest.mark.parametrize("late", [date(364, 3), date(364.4), date(250)])
def test_a_date_that_cannot_count_samples_ends_the_frames(tmp_path, late):
    """Too coarse, a computer's, or going back."""
    path = lossy(tmp_path, 300, 64, {"datetime": "2024-01-01T00:00:00Z"}, {"datetime": late})
    assert_frames(recording := open_recording(path, radar(SLOW)), range(2))
    assert "H cannot be told from V" in recording.warnings[0]


def test_a_loss_in_the_very_middle_is_not_taken_for_two_triggers(tmp_path):
    path = lossy(tmp_path, 544, 64, {"datetime": date(0)}, {"datetime": date(608)})
    assert_frames(open_recording(path, radar(SLOW)), [0, 1, 2, 3, 5, 6, 7, 8])
    halves = {"at": 512, "lost": 64, "stream": STREAM[:1088]}
    path = lossy(tmp_path, first={"datetime": date(0)}, second={"datetime": date(576)}, **halves)
    assert_frames(recording := open_recording(path, radar(SLOW)), [0, 1, 2, 3, 5, 6, 7])
    assert "triggered = true" in recording.warnings[0]
    path = lossy(tmp_path, first={"global_index": 0}, second={"global_index": 576}, **halves)
    with pytest.raises(InputError, match="triggered = true"):
        open_recording(path, radar(SLOW))
    recording = open_recording(path, radar(SLOW, input={"triggered": False}))
    assert_frames(recording, [0, 1, 2, 3, 5, 6, 7])


@pytest.mark.parametrize(
    "stamp",
    [
        lambda n: {"global_index": 400 * n},
        lambda n: {"datetime": date(10_007 * n)},
        lambda n: {"datetime": f"2024-01-01T00:00:0{3 * n}Z"},
    ],
)
def test_triggered_captures_of_several_frames_need_no_key(tmp_path, stamp):
    captures = [{"sample_start": 384 * n, **stamp(n)} for n in range(3)]
    path = save(tmp_path / "a", STREAM, "ri16_le", 3, captures, sample_rate=RATE_HZ)
    assert_frames(recording := open_recording(path, radar(SLOW)), range(9))
    assert "each is taken to start with a frame" in recording.warnings[0]


@pytest.mark.parametrize(
    ("first", "second", "note"),
    [
        ({"datetime": date(0)}, {"datetime": date(0)}, ""),
        ({"datetime": date(0, 3)}, {"datetime": date(0, 3), "global_index": 300}, ""),
        ({}, {"datetime": date(300)}, "a loss before it cannot be seen"),
    ],
)
def test_dates_that_show_no_loss_cost_no_frame(tmp_path, first, second, note):
    recording = open_recording(lossy(tmp_path, 300, 0, first, second), radar(SLOW))
    assert_frames(recording, range(9))
    assert [note in each for each in recording.warnings] == [True] * bool(note)


def test_a_file_for_each_channel_keeps_its_gaps(tmp_path):
    def files(places):
        return [
            lossy(tmp_path, at, 64, {}, {"global_index": at + 64}, STREAM[:, n : n + 1], f"rx{n}")
            for n, at in enumerate(places)
        ]

    assert_frames(open_recording(files([300] * 3), radar(SLOW)), [0, 1, *range(3, 9)])
    with pytest.raises(InputError, match="gaps in different places"):
        open_recording(files([300, 300, 400]), radar(SLOW))


def test_sync_edges_are_counted_across_a_gap(tmp_path):
    sweeps = codes(16, 40).astype("<i2")
    beat = np.pad(sweeps, [(0, 0), (10, 50)]).ravel()
    stream = np.c_[beat, 1000 * ((np.arange(1600) - 10) % 100 < 50)].astype("<i2")
    path = lossy(tmp_path, 480, 100, {}, {"global_index": 580}, stream)
    described = radar(FMCW, sample_rate_hz=RATE_HZ, input={"sync_channel": 2})
    assert_frames(open_recording(path, described), [0, 1, *range(3, 8)], sweeps.reshape(8, 2, 40))


def test_pulses_are_searched_for_across_a_gap(tmp_path):
    stream = np.random.default_rng(1).normal(0, 0.5, (41_000, 3))
    pulse = 100 * np.cos(2 * np.pi * (0.1 + 0.15 * np.arange(300) / 300) * np.arange(300))
    for number in range(40):
        stream[700 + 1000 * number :][:300, 2] += pulse
        stream[720 + 1000 * number, 0] = 10 + number
    dates = {"datetime": date(0)}, {"datetime": date(25_400)}
    path = lossy(tmp_path, 24_400, 1000, *dates, stream.round().astype("<i2"))
    described = radar(SLOW, samples_per_pulse=512, continuous={"first": "h"})
    frames = numbered(open_recording(path, described))
    marks = {number: frame[:, 0].max(axis=1).tolist() for number, frame in frames.items()}
    assert marks == {n: [10 + 2 * n, 11 + 2 * n] for n in range(20) if n != 12}


def triggered(folder, times, missed=()):
    """A LeCroy sequence for each channel, with a pulse in each segment."""
    kept = np.delete(np.arange(18), list(missed))
    for n in range(3):
        pulses = FRAMES[:, :, n].reshape(18, 64)[kept]
        (folder / f"C{n}.trc").write_bytes(trc(pulses, 1, 0, times=times[kept]))
    return open_recording([folder / f"C{n}.trc" for n in range(3)], radar(CHIRP))


@given(st.sets(st.integers(1, 17), min_size=1, max_size=2), st.sampled_from([2, 2.3, 3, 11, 40.5]))
def test_a_missed_trigger_costs_its_frame(tmp_path, missed, period):
    """V follows H after 1 ms, and frames come every ``period`` ms."""
    times = 1e-3 * (period * np.arange(9)[:, None] + [0, 1]).ravel()
    times += np.random.default_rng(0).normal(0, 1e-7, 18)
    whole = [n for n in range(9) if not {2 * n, 2 * n + 1} & missed]
    assert_frames(triggered(tmp_path, times, missed), whole)


@pytest.mark.parametrize("period", [2, 2.3, 3, 11])
def test_any_two_misses_are_counted(period):
    times = (period * np.arange(9)[:, None] + [0, 1]).ravel()
    for missed in itertools.combinations(range(1, 18), 2):
        kept = np.delete(np.arange(18), missed)
        assert count_triggers("a", times[kept], 2)[0].tolist() == kept.tolist(), missed


def test_bursts_of_triggers_are_no_losses(tmp_path):
    recording = triggered(tmp_path, 1e-3 * (101 * np.arange(3)[:, None] + np.arange(6)).ravel())
    assert_frames(recording, range(9))
    assert (recording.warnings, list(recording.pauses)) == ((), [3, 6])
    assert recording.timed(radar(CHIRP)).frame_period_s == pytest.approx(2e-3)


def test_a_trigger_out_of_step_within_a_frame_is_refused(tmp_path):
    with pytest.raises(InputError, match="trigger 8 is out of step"):
        triggered(tmp_path, 1e-3 * (np.arange(18) + 5.5 * (np.arange(18) >= 7)))


def test_a_date_needs_its_time_zone(tmp_path):
    """Tektronix stamps in UTC; Keysight by the wall clock."""
    one = radar(FMCW, sample_rate_hz=2e9, channels=["hh"])
    (tmp_path / "a.wfm").write_bytes(wfm(codes(2, 40)))
    times = open_recording(tmp_path / "a.wfm", one).read(0, 2).time_ns
    assert times.tolist() == [10**18, 10**18 + 250_000_000]
    data = bytearray(keysight(codes(1, 1, 40)))
    data[68:79], data[84:92] = b"01 JAN 2024", b"02:00:00"
    (tmp_path / "a.bin").write_bytes(data)
    assert open_recording(tmp_path / "a.bin", one).read(0, 1).time_ns == 0
    zoned = radar(one.to_table(), input={"utc_offset_h": 2})
    assert open_recording(tmp_path / "a.bin", zoned).read(0, 1).time_ns == MIDNIGHT_NS
