import numpy as np
import pytest

from sinclair.service.core.errors import InputError
from sinclair.service.io.opening import open_recording

from ..makers import CHIRP, codes, keysight, radar, read_frames, read_waveform, trc, values, wfm

FRAMES = codes(4, 2, 3, 64)


def saved(tmp_path, data, name="capture.dat"):
    (tmp_path / name).write_bytes(data)
    return tmp_path / name


def channel_files(tmp_path, make, frames):
    """Each pulse is one segment."""
    length = frames.shape[-1]
    return [saved(tmp_path, make(frames[:, :, n].reshape(-1, length)), f"C{n}") for n in range(3)]


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("dtype", ["i1", "i2"])
def test_lecroy(tmp_path, order, dtype):
    samples = codes(3, 50).astype(dtype)
    data = trc(samples, order=order, times=np.array([0, 0.5, 2.0]), source=2, note=b"a note")
    waveform = read_waveform(saved(tmp_path, data))
    assert (waveform.sample_rate_hz, waveform.channels[0].name) == (2e9, "C3")
    assert waveform.segment_time_s.tolist() == [0, 0.5, 2]
    np.testing.assert_allclose(values(waveform)[0], samples.ravel() * 0.01 - 0.5, atol=1e-7)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("version", "dtype"), [(1, "i2"), (2, "i1"), (3, "i2"), (3, "f4")])
def test_tektronix(tmp_path, order, version, dtype):
    samples = codes(6, 50).astype(dtype)
    waveform = read_waveform(saved(tmp_path, wfm(samples, order=order, version=version)))
    assert waveform.sample_rate_hz == 2e9
    assert waveform.segment_time_s.tolist() == [0, 0.25, 0.5, 0.75, 1, 1.25]
    np.testing.assert_allclose(values(waveform)[0], samples.ravel() * np.float64(0.01) + 0.5)


def test_tektronix_summary_frame_is_no_measurement(tmp_path):
    assert read_waveform(saved(tmp_path, wfm(codes(6, 50), summary=True))).segments == 5


@pytest.mark.parametrize("cookie", [b"AG10", b"AG03", b"RG01"])
def test_keysight_segments_of_all_channels_in_one_file(tmp_path, cookie):
    channels = FRAMES.transpose(2, 0, 1, 3).reshape(3, 8, 64)
    recording = open_recording(saved(tmp_path, keysight(channels, cookie, True)), radar(CHIRP))
    block = recording.read(0, 4)
    assert np.array_equal(block.samples, FRAMES)
    assert block.time_ns.tolist() == [0, 2_000_000, 4_000_000, 6_000_000]
    assert "POD1" in recording.warnings[0]


def test_channels_are_chosen_by_name_or_place(tmp_path):
    path = saved(tmp_path, keysight(FRAMES.transpose(2, 0, 1, 3).reshape(3, 1, -1)))
    chosen = radar(CHIRP, channels=["h", "ref"], input={"channels": ["3", 1]})
    assert np.array_equal(read_frames(path, chosen), FRAMES[:, :, [2, 0]])


@pytest.mark.parametrize(("make", "offset", "top"), [(trc, -0.5, 124), (wfm, 0.5, 127)])
def test_clipping_survives_the_scaling_to_volts(tmp_path, make, offset, top):
    frames = FRAMES.copy()
    frames[1, 1, 0, 5], frames[3, 0, 2, 63], frames[2, 0, 0, 0] = top, -128, top - 1
    block = open_recording(channel_files(tmp_path, make, frames), radar(CHIRP)).read(0, 4)
    np.testing.assert_allclose(block.samples, frames * 0.01 + offset, atol=1e-6)
    assert block.flags.tolist() == [0, 1, 0, 1]


def test_the_pulse_is_placed_within_a_longer_segment(tmp_path):
    padded = np.pad(FRAMES, [(0, 0)] * 3 + [(10, 100)], constant_values=127)
    paths = channel_files(tmp_path, lambda samples: trc(samples, 1, 0), padded)
    with pytest.raises(InputError, match=r"room for 2 pulses.*period_samples.*174"):
        open_recording(paths, radar(CHIRP, input={"skip_samples": 10}))
    placed = radar(CHIRP, input={"skip_samples": 10, "period_samples": 174})
    block = open_recording(paths, placed).read(0, 4)
    assert np.array_equal(block.samples, FRAMES)
    assert block.flags is None


@pytest.mark.parametrize("make", [trc, wfm, lambda samples: keysight(samples[None])])
def test_a_cut_file_keeps_its_whole_segments_only_when_asked(tmp_path, make):
    path = saved(tmp_path, make(codes(5, 100))[:-60])
    with pytest.raises(InputError, match=r"truncated.*drop_partial_frame = true"):
        read_waveform(path)
    waveform = read_waveform(path, drop_partial_frame=True)
    assert values(waveform).shape == (1, 400)
    assert "truncated" in waveform.warnings[0]


def test_another_makers_wfm_is_named_as_such(tmp_path):
    with pytest.raises(InputError, match="not a Tektronix"):
        read_waveform(saved(tmp_path, b"\xa5\xa5\0\0" + bytes(900), "rigol.wfm"))
