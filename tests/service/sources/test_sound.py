"""With the real PortAudio, whose ALSA is given a file for a card."""

import contextlib
import ctypes.util
import os
import wave
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinclair.service.core.description import load_description
from sinclair.service.core.errors import InputError
from sinclair.service.io.opening import open_recording
from sinclair.service.sources.sync_cutter import SyncCutter
from tests.service.recorded import SWITCHED, describe, numbers_of
from tests.service.sources.instruments.bench import fault_of, reading, recovered

from .reading import take

CAN = SWITCHED | {"sample_rate_hz": 48_000, "samples_per_sweep": 400, "channels": ["hh"]}
CAN["input"] = {"channels": ["left"], "sync_channel": "right"}


def sound(periods, missing=()):
    """``[n, (beat, sync)]``. The beat counts the samples, and period k rises at 1000 k + 300."""
    n = np.arange(1000 * periods)
    high = ((n - 300) % 1000 < 500) & ~np.isin((n - 300) // 1000, missing)
    noise = np.random.default_rng(0).integers(-200, 200, len(n))
    return np.stack([n % 30_000, np.where(high, 9000, -9000) + noise], axis=1).astype("<i2")


@contextlib.contextmanager
def card(folder, samples):
    if ctypes.util.find_library("portaudio") is None:
        pytest.skip("install PortAudio (libportaudio2)")
    (folder / "in.raw").write_bytes(samples.tobytes())
    (folder / "alsa.conf").write_text(
        "pcm.default { type null }\n"
        f'pcm.can {{ type file slave.pcm {{ type null }} file "/dev/null" '
        f'infile "{folder}/in.raw" format "raw" }}\n'
    )
    with mock.patch.dict(os.environ, ALSA_CONFIG_PATH=str(folder / "alsa.conf")):
        yield


@contextlib.contextmanager
def feed(folder):
    with card(folder, sound(400)):
        yield {"device": "can", "timeout_s": 60}, CAN, lambda source: None


@given(st.sets(st.integers(1, 11_999), max_size=30), st.sampled_from(["rising", "both"]))
def test_pieces_of_any_length_and_a_missing_edge(cuts, edge):
    both = edge == "both"
    radar = CAN | {
        "input": CAN["input"] | {"sync_edge": edge},
        "channels": ["hh", "vv"][: 1 + both],
    }
    cutter = SyncCutter(describe(radar), 16)
    blocks = [b for piece in np.split(sound(12, [5]), sorted(cuts)) for b in cutter.push(piece)]
    assert numbers_of(blocks) == [0, 1, 2, 3, 4, 6, 7, 8, 9, 10]
    for block in blocks:
        starts = 300 + 1000 * np.arange(block.sequence, block.end)
        sweeps = starts[:, None, None] + [[0], [500]][: 1 + both] + np.arange(400)
        np.testing.assert_array_equal(block.samples, sweeps)
        np.testing.assert_allclose(block.time_ns, starts / 48e-6, atol=1)


def test_the_coffee_can_radar_gives_live_what_its_file_gives(real_cases, tmp_path):
    folder = real_cases / "radars/coffee-can"
    description = load_description(folder / "radar.toml")
    blocks = open_recording([folder / "car32.wav"], description).blocks()
    expected = np.concatenate([block.samples for block in blocks])[:-1]
    with wave.open(str(folder / "car32.wav")) as file:
        samples = np.frombuffer(file.readframes(1 << 30), "<i2")
    with card(tmp_path, samples), reading("sound", description.to_table(), device="can") as source:
        live = take(source, len(expected))
        assert source.instrument["identity"] == "can (ALSA)"
    frames = np.concatenate([block.samples for block in live])
    np.testing.assert_array_equal(frames[: len(expected)], expected)


def test_silence_on_the_sync_channel_is_named_and_frames_come_back(tmp_path):
    samples = sound(400, range(20, 150))
    with card(tmp_path, samples), reading("sound", CAN, device="can", timeout_s=1) as source:
        passed = []
        assert "sync channel has no edges" in str(fault_of(source, passed))
        assert numbers_of(passed) == list(range(19))
        block = recovered(source)
        assert block.sequence > 19
        assert (block.samples[:, 0, 0] % 1000 == 300).all()


@pytest.mark.parametrize("mishap", ["overflow", "unplugged", "stalled"])
def test_no_frame_spans_lost_samples(tmp_path, mishap):
    with card(tmp_path, sound(400)), reading("sound", CAN, device="can", timeout_s=1) as source:
        before = take(source, 2)
        import sounddevice

        stream, read = source._stream, source._stream.read

        def overflow(count):
            del stream.read
            read(137)
            return read(count)[0], True

        if mishap == "overflow":
            stream.read = overflow
        elif mishap == "unplugged":
            stream.read = mock.Mock(side_effect=sounddevice.PortAudioError("Unplugged"))
            assert "Unplugged" in str(fault_of(source, before))
        else:
            with mock.patch.object(type(stream), "read_available", 0):
                assert fault_of(source, before).event == "instrument_timeout"
        blocks = before + take(source, 60)
    assert np.diff(numbers_of(blocks)).max() > 1
    assert (np.diff(np.concatenate([block.time_ns for block in blocks])) > 0).all()
    for block in blocks:
        assert (block.samples % 1000 == 300 + np.arange(400)).all()
    assert [kind for _, kind, _ in source.events] == ["overflow"] * (mishap == "overflow")


def test_a_card_that_is_not_there_is_named(tmp_path):
    with card(tmp_path, sound(1)), reading("sound", CAN, device="studio") as source:
        assert "No input device matching 'studio'" in str(fault_of(source))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"input": {}}, "sync_channel"),
        ({"channels": ["hh", "vv"]}, 'sync_marks = "frame"'),
        ({"input": {"channels": ["left"], "sync_channel": 1}}, "do not make"),
        ({"input": {"sync_channel": "middle"}}, "no channel 'middle'"),
    ],
)
def test_a_radar_whose_frames_it_cannot_find_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause), reading("sound", CAN | changes):
        pass


def test_24_bits_come_as_counts_and_the_top_one_is_clipped(tmp_path):
    samples = sound(400).astype("<i4")
    samples[1400, 0] = (1 << 23) - 1
    with card(tmp_path, samples << 8), reading("sound", CAN, device="can", bits=24) as source:
        block = take(source, 3)[0]
    np.testing.assert_array_equal(block.samples[0, 0], 300 + np.arange(400))
    assert block.flags[:3].tolist() == [0, 1, 0]
