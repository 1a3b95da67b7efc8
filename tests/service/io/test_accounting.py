"""Every byte, row and column of a file is read, or named in a note."""

import logging
import struct

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
import soundfile

from sinclair.service.core.errors import InputError
from sinclair.service.io.images import open_image
from sinclair.service.io.opening import open_recording
from sinclair.service.io.readers.lecroy_trc import parse_trc
from sinclair.service.io.tables import table

from .makers import FMCW, codes, keysight, radar, read_frames, read_waveform, trc, values, wfm

SOUND = codes(200, 2).astype(np.int16) * 100


@pytest.mark.parametrize("make", [trc, wfm, lambda samples: keysight(samples[None])])
def test_bytes_after_a_scopes_samples(tmp_path, make):
    (tmp_path / "a").write_bytes(data := make(codes(2, 50)))
    assert read_waveform(tmp_path / "a").warnings == ()
    (tmp_path / "a").write_bytes(data + bytes(100))
    assert "100 bytes after the samples" in read_waveform(tmp_path / "a").warnings[0]


def test_arrays_saved_one_after_another(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        np.save(file, SOUND)
        np.save(file, SOUND)
    assert "only the first is read" in read_waveform(tmp_path / "a.npy").warnings[0]


def test_a_readers_and_the_framings_warnings_reach_every_block_with_their_codes(tmp_path):
    np.save(path := tmp_path / "a.npy", codes(2 * 80 + 30))
    path.write_bytes(path.read_bytes() + bytes(100))
    recording = open_recording(path, radar(FMCW))
    assert recording.warning_codes == ("bytes_not_read", "partial_last_frame")
    for block in (recording.read(1, 2), *recording.blocks(size=1)):
        assert block.warnings == recording.warnings
        assert tuple(warning.code for warning in block.warnings) == recording.warning_codes


def test_an_instruments_reply_reads_as_its_file():
    data = trc(codes(3, 50), 1, 0) + b"\n"
    waveform = parse_trc(data, "the scope")
    assert (values(waveform).tolist(), waveform.warnings) == ([codes(3, 50).ravel().tolist()], ())
    with pytest.raises(InputError, match=r"the scope is truncated: .* follow$"):
        parse_trc(data[:-20], "the scope")


@pytest.mark.parametrize("kind", ["WAV", "WAVEX", "RF64", "W64", "RIFX"])
def test_wav_containers_whole_cut_and_overrun(tmp_path, kind):
    path, form = tmp_path / "a.wav", {"endian": "BIG"} if kind == "RIFX" else {"format": kind}
    soundfile.write(path, SOUND, 48000, "PCM_16", **form)
    waveform, data = read_waveform(path), path.read_bytes()
    assert (values(waveform).T.tolist(), waveform.warnings) == (SOUND.tolist(), ())
    path.write_bytes(data + data[-400:])
    waveform = read_waveform(path)
    assert np.array_equal(values(waveform).T, np.r_[SOUND, SOUND[100:]])
    assert "counts 200 samples, but 300 follow" in waveform.warnings[0]
    path.write_bytes(data[:-400])
    with pytest.raises(InputError, match="truncated"):
        read_waveform(path)


@pytest.mark.parametrize("tail", [b"LIST\4\0\0\0INFO", b"ID3\3" + bytes(60), b"TAG" + bytes(125)])
def test_tags_after_a_wavs_samples_are_not_samples(tmp_path, tail):
    scipy.io.wavfile.write(path := tmp_path / "a.wav", 48000, SOUND)
    path.write_bytes(path.read_bytes() + tail)
    waveform = read_waveform(path)
    assert (waveform.channels[0].samples, waveform.warnings) == (200, ())


@pytest.mark.parametrize(("stated", "more"), [(0, 0), (800, 1 << 32)])
def test_a_wav_whose_size_was_never_written_or_wrapped(tmp_path, stated, more):
    scipy.io.wavfile.write(path := tmp_path / "a.wav", 48000, SOUND)
    with path.open("r+b") as file:
        file.seek(40)
        file.write(struct.pack("<I", stated))
        file.seek(44 + more)
        file.write(SOUND.tobytes())
    left = read_waveform(path).channels[0]
    assert left.samples == 200 + more // 4
    assert np.array_equal(left.read(left.samples - 200, left.samples), SOUND[:, 0])


def test_matlabs_scale_other_variables_and_lost_samples(tmp_path):
    path, struct = tmp_path / "a.mat", {"Data": SOUND[:, 0], "YInc": 1e-3, "YOrg": 0.5}
    scipy.io.savemat(path, {"Channel_1": struct, "more": np.array([[1, 2], "x"], object)})
    waveform = read_waveform(path)
    np.testing.assert_allclose(values(waveform)[0], SOUND[:, 0] * 1e-3 + 0.5)
    assert "left out: more" in waveform.warnings[0]
    scipy.io.savemat(
        path, {"x": SOUND[:, 0], "fs": 1e3, "t": np.delete(np.arange(203), [80, 81, 82]) / 1e3}
    )
    with pytest.raises(InputError, match="t is not evenly spaced at element 81"):
        read_waveform(path)


def test_units_in_cells_and_a_column_of_words(tmp_path):
    rows = ["0 ns;12 mV;1,5V;ok", "500 ns;-1,25 V;0,002 kV;ok", "1 us;7 µV;3;late"]
    (tmp_path / "a.csv").write_text("Time;A;B (mV);state\n" + "\n".join(rows), "utf-8")
    waveform = read_waveform(tmp_path / "a.csv")
    np.testing.assert_allclose(values(waveform), [[0.012, -1.25, 7e-6], [1.5, 2, 0.003]])
    assert waveform.sample_rate_hz == 2e6
    assert waveform.warnings[0].endswith("not numbers: state")


def test_an_empty_channel_is_named(tmp_path):
    (tmp_path / "a.csv").write_text("Time (s),CH1,CH2\n0,1,\n0.5,3,\n1,2,\n")
    assert read_waveform(tmp_path / "a.csv").warnings[0].endswith("CH2")


@pytest.mark.parametrize("form", ["{0.real:g}{0.imag:+g}i", " ({0.real:.3e}{0.imag:+.3e}j)"])
def test_complex_cells_beside_a_time_column(tmp_path, form):
    samples = SOUND @ [1, 1j]
    rows = "".join(f"{n * 1e-6:.3e},{form.format(x)}\n" for n, x in enumerate(samples))
    (tmp_path / "a.csv").write_text("time,beat\n" + rows)
    waveform = read_waveform(tmp_path / "a.csv")
    assert (waveform.sample_rate_hz, values(waveform)[0].tolist()) == (1e6, samples.tolist())


@pytest.mark.parametrize("form", ["{},{}", "{};{};", "{}\t{}", "  {}   {}", '"{}", +{}'])
def test_the_compiled_parsers_agree_with_the_careful_one(tmp_path, monkeypatch, form):
    numbers = np.abs(np.random.default_rng(0).normal(size=(400, 2))).tolist()
    lines = [form.format(*row) for row in numbers]
    lines[200:200] = ["", "# a remark"]
    text = "a b\r\n" + "\r\n".join(lines)
    (tmp_path / "a.csv").write_text(text.replace(".", ",") if ";" in form else text)
    monkeypatch.setattr(table, "CHUNK_BYTES", 1021)
    for parser in ("by_arrow", "by_numpy", None):
        found = table.read_table(tmp_path / "a.csv")
        assert found.values.tolist() == numbers
        assert found.lines.tolist() == [*range(2, 202), *range(204, 404)]
        assert values(read_waveform(tmp_path / "a.csv")).T.tolist() == numbers
        if parser:
            monkeypatch.setattr(table, parser, lambda *_: None)


@pytest.mark.parametrize("header", [b"Radar=1\r\nTemperature=21.25\r\nGain=20\r\n", bytes(39)])
def test_a_header_of_another_length_is_not_taken_for_a_cut(tmp_path, header):
    sweeps = codes(3, 2, 400).astype("<i2")
    (tmp_path / "a.dat").write_bytes(header + sweeps.tobytes())
    keys = {"dtype": "<i2", "file_header_bytes": len(header) - 1}
    with pytest.raises(InputError, match=f" {len(header)} bytes") as caught:
        open_recording(tmp_path / "a.dat", radar(FMCW, samples_per_sweep=400, binary=keys))
    assert "drop_partial_frame" not in str(caught.value)


def test_frame_headers_that_differ_in_length(tmp_path):
    frames = (b"FRAME %d\n" % (8 + n) + sweep.tobytes() for n, sweep in enumerate(codes(6, 80)))
    (tmp_path / "a.dat").write_bytes(b"".join(frames))
    with pytest.raises(InputError, match="differ in length") as caught:
        open_recording(
            tmp_path / "a.dat", radar(FMCW, binary={"dtype": "i1", "frame_header_bytes": 8})
        )
    assert "drop_partial_frame" not in str(caught.value)


def test_binary_samples_get_no_advice_about_text(tmp_path, caplog):
    (tmp_path / "a.dat").write_bytes((codes(4000) + np.int16(150)).astype("u1").tobytes())
    with caplog.at_level(logging.WARNING), pytest.raises(InputError, match=r"\[binary\]"):
        open_recording(tmp_path / "a.dat", radar(FMCW))
    assert not caplog.records


@pytest.mark.parametrize(("bits", "size"), [(16, 50), (16, 20000), (12, 300)])
def test_signed_samples_stored_as_unsigned(tmp_path, bits, size):
    sweeps = np.rint(size * np.sin(0.37 * np.arange(800))).astype(int).reshape(10, 2, 40)
    np.save(path := tmp_path / "a.npy", (sweeps % 2**bits).astype(np.uint16))
    assert f"set signed_bits = {bits}" in open_recording(path, radar(FMCW)).warnings[0]
    assert np.array_equal(read_frames(path, radar(FMCW, input={"signed_bits": bits})), sweeps)


def test_honest_unsigned_samples_get_no_such_note(tmp_path):
    wave, noise = np.sin(0.05 * np.arange(800)), np.abs(codes(800) // 20).astype(int)
    clipped, square = np.clip(3 * wave, -1, 1), np.where(wave > 0, 4095 - noise, noise)
    for samples in (2047.5 * (1 + wave), 2047.5 * (1 + clipped), square, 2048 + noise):
        np.save(tmp_path / "a.npy", samples.astype(np.uint16))
        assert open_recording(tmp_path / "a.npy", radar(FMCW, full_scale=4095)).warnings == ()
    assert "top code, as in 4095" in open_recording(tmp_path / "a.npy", radar(FMCW)).warnings[0]


def test_an_images_scale_and_type(tmp_path):
    pairs = np.rec.fromarrays([SOUND, -SOUND], names="r,i")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["science/LSAR/RSLC/HH"] = pairs
        file["science/LSAR/RSLC/HH"].attrs["scale_factor"] = 0.5
    assert np.array_equal(
        open_image(tmp_path / "a.h5").read(0, 200)[..., 0, 0], SOUND * (0.5 - 0.5j)
    )
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["science/LSAR/identification/productType"] = "RIFG"
    with pytest.raises(InputError, match="RIFG product"):
        open_image(tmp_path / "a.h5")
