import dataclasses
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinclair.dsp import ChirpProcessor, PulseFramer, Quality, RadarInputError
from tests.dsp.example_radars import CHIRP
from tests.models.chirp import TARGET, pulse

DELAY = 40  # samples: cell 10
LENGTH = CHIRP.samples_per_pulse


def stream(times, *, missing=(), first=0, noise=0.5, share=0.4, tail=LENGTH, radar=CHIRP):
    """A record ``[channel, n]`` whose pulses alternate from ``first`` (0 for h)."""
    shape = 80 * pulse(radar, share)
    samples = np.zeros((3, int(max(times)) + tail + LENGTH + DELAY), complex)
    for slot, time in enumerate(np.round(times).astype(int)):
        if slot not in missing:
            samples[2, time : time + LENGTH] += shape
            echo = np.abs(TARGET[:, (slot + first) % 2, None]) * shape
            samples[:2, time + DELAY : time + DELAY + LENGTH] += echo
    samples = samples[:, : int(max(times)) + tail]
    samples += noise * (np.random.default_rng(1).standard_normal((*samples.shape, 2)) @ [1, 1j])
    return samples.real.copy() if radar.band_hz[0] >= 0 else samples


def frame(samples, cuts=(), first="h", radar=CHIRP):
    framer = PulseFramer(radar, first)
    parts = [framer.push(block) for block in np.split(samples, cuts, axis=1)] + [framer.flush()]
    return tuple(np.concatenate(arrays) for arrays in zip(*parts, strict=True))


def assert_right(frames, radar=CHIRP, atol=0.02):
    profiles = ChirpProcessor(radar).profiles(frames)
    assert not profiles.flags.any()
    assert np.abs(np.abs(profiles.matrices[:, 10]) - np.abs(TARGET)).max() < atol


def even(count, period=700.3, start=333):
    return start + period * np.arange(count)


@given(
    period=st.floats(LENGTH, 3000),
    start=st.integers(0, 4000),
    missing=st.sets(st.integers(1, 39), max_size=5),
    first=st.integers(0, 1),
    cuts=st.lists(st.integers(0, 30000), max_size=12).map(sorted),
)
def test_frames_are_right_wherever_blocks_end_and_pulses_go_missing(
    period, start, missing, first, cuts
):
    samples = stream(even(40, period, start), missing=missing, first=first)
    frames, numbers = frame(samples, cuts, "hv"[first])
    assert numbers.tolist() == [n for n in range(20) if not {2 * n, 2 * n + 1} & missing]
    assert_right(frames)
    np.testing.assert_array_equal(frames, frame(samples, (), "hv"[first])[0])


def test_tiny_blocks_give_the_same_frames():
    samples = stream(even(4))
    np.testing.assert_array_equal(frame(samples, range(0, 3000, 3))[0], frame(samples)[0])


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: np.round(x).astype("i1"),
        lambda x: np.round(x + 128).astype("u1"),
        lambda x: np.round(x + 2000).astype(">i2"),
        lambda x: np.round(x) * 1e-3 + 0.3,
    ],
)
@pytest.mark.parametrize("noise", [0, 0.2, 3])
def test_any_type_offset_and_noise_after_a_long_silence(convert, noise):
    frames, numbers = frame(convert(stream(even(6, start=50_000), noise=noise)))
    assert numbers.tolist() == [0, 1, 2]
    assert_right(frames, atol=0.05)


def test_a_complex_chirp_through_zero_and_a_long_pulse():
    radar = dataclasses.replace(CHIRP, band_hz=(-250e6, 249e6))
    frames, numbers = frame(stream(even(8, LENGTH, 0), share=0.85, radar=radar), radar=radar)
    assert numbers.tolist() == [0, 1, 2, 3]
    assert_right(frames, radar)


def test_starts_say_where_the_records_were_cut():
    samples, framer = stream(even(20), first=1), PulseFramer(CHIRP, "v")
    frames, _ = framer.push(samples)
    assert (framer.starts[:, 0] > framer.starts[:, 1]).all()
    for index in np.ndindex(framer.starts.shape):
        np.testing.assert_array_equal(frames[index], samples[:, framer.starts[index] :][:, :LENGTH])
    assert len(frames) >= 9


@pytest.mark.parametrize("cut", [8, 30, 150, 195])
def test_a_pulse_cut_by_the_start_is_not_the_first(cut):
    frames, numbers = frame(stream(even(9), first=1)[:, 333 + cut :])
    assert numbers.tolist() == [0, 1, 2, 3]
    assert_right(frames)


@pytest.mark.parametrize("tail", [100, 300])
def test_a_record_cut_by_the_end_is_left_out(tail):
    assert frame(stream(even(6), tail=tail))[1].tolist() == [0, 1]


@pytest.mark.parametrize("gaps", [(600, 1200), (1200, 600), (600, 950), (550, 5000)])
@pytest.mark.parametrize("missing", [(), (1,), (2,), (5, 20)])
def test_pairs_with_a_pause_between_frames(gaps, missing):
    frames, numbers = frame(stream(np.cumsum([100, *gaps * 12])[:24], missing=missing))
    assert numbers.tolist() == [n for n in range(12) if not {2 * n, 2 * n + 1} & set(missing)]
    assert_right(frames)


def test_a_drifting_jittery_clock_is_followed():
    jitter = np.random.default_rng(0).uniform(-6, 6, 400)
    times = even(400) + 1e-3 * np.arange(400) ** 2 + jitter
    frames, numbers = frame(stream(times, missing=range(301, 320)))
    assert numbers.tolist() == [*range(150), *range(160, 200)]
    assert_right(frames)


@pytest.mark.parametrize("after", [1, 6, 25])
@pytest.mark.parametrize("length", [5, 60, 204])
def test_a_stray_burst_is_not_counted(after, length):
    samples = stream(even(40, 1500))
    at = 333 + 1500 * after + 640
    samples[2, at : at + length] += 80 * pulse(CHIRP).real[:length]
    frames, numbers = frame(samples)
    assert numbers.tolist() == list(range(20))
    assert_right(frames)


def test_a_nan_sample_spoils_one_frame():
    samples = stream(even(6))
    samples[2, 400] = np.nan
    flags = ChirpProcessor(CHIRP).profiles(frame(samples)[0]).flags
    assert flags.tolist() == [Quality.NOT_FINITE, 0, 0]


@given(at=st.integers(1500, 20000), lost=st.integers(1, 6000))
def test_a_known_gap_keeps_the_pairing(at, lost):
    samples, framer = stream(even(50)), PulseFramer(CHIRP)
    before = framer.push(samples[:, :at])
    framer.skip(lost)
    frames, numbers = map(
        np.concatenate,
        zip(before, framer.push(samples[:, at + lost :]), framer.flush(), strict=True),
    )
    assert_right(frames)
    assert numbers[-1] == 24
    assert len(numbers) >= 23 - lost / 1400


@pytest.mark.parametrize(
    ("shift", "cause"),
    [(-250, "timing jumps"), (730, "timing jumps"), (900 * 700.3, "too long to tell")],
)
def test_when_h_cannot_be_told_from_v_the_good_frames_come_and_then_an_error(shift, cause):
    times = even(40)
    times[20:] += shift
    framer = PulseFramer(CHIRP)
    frames, numbers = framer.push(stream(times))
    assert numbers.tolist() == list(range(10))
    assert_right(frames)
    with pytest.raises(RadarInputError, match=cause):
        framer.flush()


@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        (lambda: stream(np.cumsum(np.random.default_rng(0).uniform(600, 2000, 20))), "no steady"),
        (lambda: stream(even(5), missing=[2]), "too few"),
        (
            lambda: stream(even(20)) * (np.abs(np.arange(14150) - 500) > 50),
            "first pulse is damaged",
        ),
        (lambda: stream(even(20, 400)), "take in the next pulse"),
        (lambda: stream(even(20)).T, r"shape \(3, n\)"),
    ],
)
def test_a_record_that_cannot_be_paired_is_refused(samples, cause):
    with pytest.raises(RadarInputError, match=cause):
        frame(samples())


def test_pulses_longer_than_a_record_are_refused():
    radar = dataclasses.replace(CHIRP, samples_per_pulse=160)
    with pytest.raises(RadarInputError, match="more than samples_per_pulse"):
        frame(stream(even(20)), radar=radar)


def test_one_polarization_needs_no_pairs():
    radar = dataclasses.replace(CHIRP, transmit=["v"])
    assert frame(stream(even(5), missing=[2]), (), "v", radar)[1].tolist() == [0, 1, 3, 4]
    assert frame(stream(even(1)), (), "v", radar)[0].shape == (1, 1, 3, LENGTH)
    with pytest.raises(RadarInputError, match="first must be v"):
        PulseFramer(radar)


@pytest.mark.parametrize("carrier", [0, 80])
def test_a_stream_without_pulses_gives_nothing_and_holds_little(carrier):
    block = np.random.default_rng(0).standard_normal((3, 20_000)) + carrier * np.sin(np.r_[:20_000])
    for lead_in in (block, stream(even(20))):
        framer = PulseFramer(CHIRP)
        framer.push(lead_in)
        framer.push(block)
        tracemalloc.start()
        found = sum(len(framer.push(block)[0]) for _ in range(15))
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        assert found == 0
        assert held < 3 * block.nbytes
