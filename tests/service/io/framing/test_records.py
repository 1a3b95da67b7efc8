"""Long records: sound cards with a sync channel, and digitisers that run without a trigger."""

import wave

import numpy as np
import pytest
import scipy.io.wavfile
import scipy.signal

from sinclair.service.core.errors import InputError
from sinclair.service.io import waveform
from sinclair.service.io.framing import pulses
from sinclair.service.io.opening import open_recording

from ..makers import CHIRP, FMCW, codes, radar, read_frames, read_waveform, values

SWEEPS = codes(12, 40).astype(np.int16) * 100
SYNC = {"sync_channel": "left"}


def sound(tmp_path, marks=None, period=100, high=50):
    """Sweeps from sample 30 on. The sync is noisy, and droops as a sound card's input makes it."""
    sync, beat = np.full(1300, -1.0), np.zeros(1300)
    sync[:10] = 1  # the end of a sweep whose start was missed
    for number, sweep in enumerate(SWEEPS):
        start = 30 + number * period
        beat[start : start + 40] = sweep
        sync[start : start + high] = 1 if marks is None or number in marks else -1
    sync = scipy.signal.lfilter([1, -1], [1, -0.995], sync)
    sync += np.random.default_rng(0).normal(0, 0.04, 1300)
    scipy.io.wavfile.write(tmp_path / "a.wav", 48000, np.c_[sync * 9000, beat].astype(np.int16))
    return tmp_path / "a.wav"


def numbered(recording):
    return {
        block.sequence + index: frame
        for block in recording.blocks()
        for index, frame in enumerate(block.samples)
    }


@pytest.mark.parametrize("chunk", [1 << 18, 130])
def test_sync_edges_start_the_sweeps(tmp_path, monkeypatch, chunk):
    monkeypatch.setattr(waveform, "CHUNK_SAMPLES", chunk)
    recording = open_recording(sound(tmp_path), radar(FMCW, input=SYNC))
    block = recording.read(0, 6)
    assert np.array_equal(block.samples, SWEEPS.reshape(6, 2, 40))
    np.testing.assert_allclose(block.time_ns, (30 + 200 * np.arange(6)) / 48000 * 1e9, atol=1)
    assert "first whole sweep" in recording.warnings[0]


def test_a_missed_edge_loses_one_frame_and_swaps_nothing(tmp_path):
    path = sound(tmp_path, marks=set(range(12)) - {4})
    recording = open_recording(path, radar(FMCW, input=SYNC))
    frames = numbered(recording)
    assert list(frames) == [0, 1, 3, 4, 5]
    assert all(np.array_equal(frame, SWEEPS[2 * n : 2 * n + 2]) for n, frame in frames.items())
    assert "1 frame(s) lack" in recording.warnings[-1]


def test_edges_that_mark_frames(tmp_path):
    path = sound(tmp_path, marks=range(0, 12, 2), high=100)
    marked = radar(FMCW, input={**SYNC, "sync_marks": "frame", "period_samples": 100})
    assert np.array_equal(read_frames(path, marked), SWEEPS.reshape(6, 2, 40))


def test_a_sync_that_does_not_fit_is_explained(tmp_path):
    with pytest.raises(InputError, match="an edge every 100 samples, but a sweep needs 128"):
        open_recording(sound(tmp_path), radar(FMCW, samples_per_sweep=128, input=SYNC))
    rate, samples = scipy.io.wavfile.read(sound(tmp_path))
    scipy.io.wavfile.write(
        tmp_path / "b.wav", rate, np.insert(samples, [600] * 40, samples[600], 0)
    )
    with pytest.raises(InputError, match="out of step at sample 670"):
        open_recording(tmp_path / "b.wav", radar(FMCW, input=SYNC))
    scipy.io.wavfile.write(tmp_path / "c.wav", rate, samples * np.int16([0, 1]))
    with pytest.raises(InputError, match="marks no whole frame"):
        open_recording(tmp_path / "c.wav", radar(FMCW, input=SYNC))


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_wav_counts_and_their_limits(tmp_path, size):
    top = 2 ** (8 * size - 1)
    counts = [0, 5, -top, top - 1, top - 2]
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((1, size, 44100, 0, "NONE", ""))
        stored = (count + 128 if size == 1 else count % (2 * top) for count in counts)
        file.writeframes(b"".join(count.to_bytes(size, "little") for count in stored))
    record = read_waveform(tmp_path / "a.wav")
    (channel,) = record.channels
    assert (record.sample_rate_hz, values(record)[0].tolist()) == (44100, counts)
    assert channel.clipped(channel.read(0, 5)).tolist() == [False, False, True, True, False]


def test_a_cut_wav_is_refused(tmp_path):
    path = sound(tmp_path)
    path.write_bytes(path.read_bytes()[:-1001])
    with pytest.raises(InputError, match=r"truncated.*drop_partial_frame"):
        read_waveform(path)


def test_two_channels_as_i_and_q(tmp_path):
    pairs = codes(160, 2).astype(np.float32) / 128
    scipy.io.wavfile.write(tmp_path / "a.wav", 48000, pairs)
    frames = read_frames(tmp_path / "a.wav", radar(FMCW, input={"iq": True}))
    assert np.array_equal(frames.ravel(), pairs @ [1, 1j])


def test_what_makes_no_whole_frame_is_reported(tmp_path):
    scipy.io.wavfile.write(tmp_path / "a.wav", 48000, codes(215).astype(np.int16))
    recording = open_recording(tmp_path / "a.wav", radar(FMCW))
    assert recording.frames == 2
    assert "last 55 samples" in recording.warnings[0]


@pytest.mark.parametrize("name", ["a.npy", "a.dat"])
def test_a_continuous_record_with_a_missing_pulse(tmp_path, monkeypatch, name):
    monkeypatch.setattr(pulses, "CHUNK_SAMPLES", 5000)
    time = np.arange(300) / 2e9
    pulse = 100 * np.cos(2 * np.pi * (1e8 + 2e8 * time / time[-1]) * time)
    record = np.random.default_rng(1).normal(0, 0.5, (3, 26_000))
    for number in set(range(24)) - {13}:
        start = 700 + 1000 * number
        record[2, start : start + 300] += pulse
        record[0, start + 20] = 10 + number  # tells which pulse was cut out
    record = record.round().astype("<i2")
    np.save(tmp_path / "a.npy", record)
    record.T.tofile(tmp_path / "a.dat")
    keys = {"samples_per_pulse": 512, "continuous": {"first": "h"}, "binary": {"dtype": "<i2"}}
    frames = numbered(open_recording(tmp_path / name, radar(CHIRP, **keys)))
    marks = {number: frame[:, 0].max(axis=1).tolist() for number, frame in frames.items()}
    assert marks == {n: [10 + 2 * n, 11 + 2 * n] for n in range(12) if n != 6}
