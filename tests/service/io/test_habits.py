"""Names, units and leftovers, as people and their programs write them."""

import tomllib

import h5py
import numpy as np
import pytest
import scipy.io
import soundfile

from sinclair.service.core.errors import InputError
from sinclair.service.core.file_layout import InputLayout
from sinclair.service.io.images import open_image
from sinclair.service.io.inspection import inspect_file
from sinclair.service.io.opening import open_recording

from .makers import CHIRP, FMCW, codes, radar, read_frames

FRAMES = codes(2, 2, 3, 64) / 1024
H, V, REF = FRAMES.transpose(2, 0, 1, 3).reshape(3, -1)
TIME = np.arange(256) / CHIRP["sample_rate_hz"]


@pytest.mark.parametrize(
    "heading",
    [
        "time_s,ch1_mV,ch2_V,ch3_mV",
        "Time,A mV,B V,C mV",
        "s,mV,V,mV\nTime,A,B,C",
        "Time,A,B,C\nUnits:,mV,V,mV",
        "# units: s, mV, V, mV\nTime,A,B,C",
        "Time,A,B,C\nseconds,millivolts,Volts,millivolts",
    ],
)
def test_units_wherever_they_stand(tmp_path, heading):
    table = np.c_[TIME, 1e3 * H, V, 1e3 * REF]
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header=heading, comments="")
    np.testing.assert_allclose(read_frames(tmp_path / "a.csv", radar(CHIRP)), FRAMES, rtol=1e-6)


@pytest.mark.parametrize("names", ["runv runref runh", "vch refch hch", "Ev Eref Eh"])
def test_channels_whose_names_run_into_other_words(tmp_path, names):
    paths = [tmp_path / f"{name}.npy" for name in names.split()]
    for path, samples in zip(paths, (V, REF, H), strict=True):
        np.save(path, samples)
    np.testing.assert_allclose(read_frames(paths, radar(CHIRP)), FRAMES)


@pytest.mark.parametrize(
    "names",
    [
        "sitevv sitevh sitehv sitehh",
        "VVpol VHpol HVpol HHpol",
        "V-V V-H H-V H-H",
        "VtoV HtoV VtoH HtoH",
        "TvRv ThRv TvRh ThRh",
        "Vtx_Vrx Htx_Vrx Vtx_Hrx Htx_Hrx",
    ],
)
def test_other_names_for_the_elements(tmp_path, names):
    sweeps, paths = codes(4, 40), [tmp_path / f"{name}.npy" for name in names.split()]
    for path, sweep in zip(paths, sweeps[::-1], strict=True):
        np.save(path, sweep)
    frames = read_frames(paths, radar(FMCW, channels=["hh", "hv", "vh", "vv"]))
    assert np.array_equal(frames[0], sweeps)


@pytest.mark.parametrize("tail", [bytes(1024), b"Recorded on the roof\r\n"])
def test_what_follows_a_finished_wav_is_no_signal(tmp_path, tail):
    soundfile.write(path := tmp_path / "a.wav", np.c_[H, V, REF], 48_000, "FLOAT")
    path.write_bytes(path.read_bytes() + tail)
    recording = open_recording(path, radar(CHIRP, sample_rate_hz=48e3, band_hz=[2e3, 9e3]))
    assert recording.frames == 2
    assert [f"{len(tail)} bytes after" in note for note in recording.warnings] == [True]


def test_a_scale_beside_matlabs_samples_is_named(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"data": np.c_[H, V, REF], "volts_per_count": 0.01})
    assert "volts_per_count" in open_recording(tmp_path / "a.mat", radar(CHIRP)).warnings[0]


def test_packed_files_are_not_advised_as_plain_binary(tmp_path):
    np.savez(tmp_path / "a.npz", FRAMES)
    soundfile.write(tmp_path / "a.flac", H, 48_000)
    for name, advice in (("a.npz", "as .npy"), ("a.flac", "as WAV")):
        with pytest.raises(InputError, match=advice):
            open_recording(tmp_path / name, radar(CHIRP))


def test_the_suggestion_measures_the_chirp_on_the_reference(tmp_path):
    t = np.arange(400)
    pulses = np.tile(np.pad(np.cos(2 * np.pi * (0.1 + 0.1 * t / 400) * t), (30, 270)), 4)
    table = np.c_[np.arange(2800) / 1e9, pulses, np.roll(pulses, 40), np.roll(pulses, 50)]
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header="time,ref,h,v")
    suggested = inspect_file(tmp_path / "a.csv", InputLayout())["suggested_toml"]
    assert [line for line in suggested.splitlines() if "?" in line] == ["# carrier_hz = ?"]
    table = tomllib.loads(suggested)
    assert table["band_hz"] == pytest.approx([1e8, 3e8], rel=0.03)
    assert read_frames(tmp_path / "a.csv", radar(table, carrier_hz=1e10)).shape == (2, 2, 3, 700)


def test_images_that_are_not_read_are_named(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, dtype in (("A/HH", ">c8"), ("A/VV", "f4"), ("B/RH", "c8")):
            file[f"swaths/frequency{name}"] = np.ones((4, 4), dtype)
    [note] = open_image(tmp_path / "a.h5").warnings
    assert note.endswith(": swaths/frequencyA/VV, swaths/frequencyB/RH")


def test_c4_keeps_hv_and_vh_apart(tmp_path):
    vector = np.array([1, 0.2j, 0.5 - 0.1j, -0.7 + 0.3j])
    covariance = np.outer(vector, vector.conj())
    (tmp_path / "config.txt").write_text("Nrow\n2\n---------\nNcol\n3\n")
    for row, column in zip(*np.triu_indices(4), strict=True):
        entry = covariance[row, column]
        parts = {"": entry.real} if row == column else {"_real": entry.real, "_imag": entry.imag}
        for part, value in parts.items():
            np.full(6, value, "<f4").tofile(tmp_path / f"C{row + 1}{column + 1}{part}.bin")
    np.testing.assert_allclose(open_image(tmp_path).covariances(0, 2)[1, 2], covariance, atol=1e-6)
