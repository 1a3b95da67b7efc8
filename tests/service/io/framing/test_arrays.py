import itertools
import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io

from sinclair.service.core.errors import InputError
from sinclair.service.io.opening import open_recording

from ..makers import CHIRP, FMCW, as_record, codes, radar, read_frames

FRAMES = codes(7, 2, 3, 64)
AXES = ("frame", "transmit", "channel", "sample")
POLARIZER = {**FMCW, "channels": None, "polarizer": {"sweeps_per_period": 16}}


def npy(tmp_path, array):
    np.save(tmp_path / "a.npy", array, allow_pickle=True)
    return tmp_path / "a.npy"


def mat73(path, variables):
    """As MATLAB lays it out: HDF5 after a text header, with each array's axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            stored = np.atleast_2d(value).T
            if stored.dtype.kind == "c":
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            file.create_dataset(name, data=stored, compression="gzip")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize(
    "array",
    [
        FRAMES,
        FRAMES.astype(">i2"),
        FRAMES.astype("c16"),
        np.asfortranarray(FRAMES),
        FRAMES.T,
        np.moveaxis(FRAMES, 0, -1),
        as_record(FRAMES),
        as_record(FRAMES).T.copy(),
    ],
)
def test_npy_in_any_usual_layout(tmp_path, array):
    found = read_frames(npy(tmp_path, array), radar(CHIRP))
    assert np.array_equal(found, FRAMES)
    assert found.dtype == array.dtype.newbyteorder("=")


def test_named_axes_in_every_order(tmp_path):
    for order in itertools.permutations(range(4)):
        named = radar(CHIRP, input={"axes": [AXES[axis] for axis in order]})
        path = npy(tmp_path, FRAMES.transpose(order).copy())
        assert np.array_equal(read_frames(path, named), FRAMES)


def test_one_frame_and_bare_sweeps(tmp_path):
    assert np.array_equal(read_frames(npy(tmp_path, FRAMES[0]), radar(CHIRP)), FRAMES[:1])
    sweeps = codes(5, 16, 40)
    for shape in [(5, 16, 40), (80, 40), (3200,)]:
        path = npy(tmp_path, sweeps.reshape(shape))
        assert np.array_equal(read_frames(path, radar(POLARIZER)), sweeps)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (FRAMES[:, :, :2], r"shape \(7, 2, 2, 64\).*need \(frames, 2, 3, 64\)"),
        (FRAMES[:, 0, 0], r"shape \(7, 64\)"),
        (FRAMES[:0], "no samples"),
        (np.array([{}]), "array of object"),
    ],
)
def test_the_wrong_array_is_named(tmp_path, array, cause):
    with pytest.raises(InputError, match=cause):
        open_recording(npy(tmp_path, array), radar(CHIRP))


@pytest.mark.parametrize("name", ["a.npy", "a.dat"])
def test_a_truncated_file_says_how_to_keep_the_whole_frames(tmp_path, name):
    path = tmp_path / name
    path.write_bytes(
        (npy(tmp_path, FRAMES).read_bytes() if "npy" in name else FRAMES.tobytes())[:-5]
    )
    base = {**CHIRP, "binary": {"dtype": "i1"}}
    with pytest.raises(InputError, match=r"truncated.*6 .*whole.*drop_partial_frame = true"):
        open_recording(path, radar(base))
    lenient = radar(base, input={"drop_partial_frame": True})
    assert np.array_equal(read_frames(path, lenient), FRAMES[:6])
    assert "truncated" in open_recording(path, lenient).warnings[0]


def test_times_and_the_simulated_mark(tmp_path):
    path = npy(tmp_path, FRAMES)
    assert not open_recording(path, radar(CHIRP)).simulated
    recording = open_recording(path, radar(CHIRP, frame_rate_hz=100, input={"simulated": True}))
    block = recording.read(5, 99)
    assert (recording.simulated, block.sequence) == (True, 5)
    assert block.time_ns.tolist() == [50_000_000, 60_000_000]


def test_binary_headers_footers_and_interleaving(tmp_path):
    frames = [b"head!" + frame.swapaxes(1, 2).astype(">i2").tobytes() + b"." for frame in FRAMES]
    (tmp_path / "a.bin").write_bytes(b"my file" + b"".join(frames) + b"end")
    sizes = {"file_header": 7, "file_footer": 3, "frame_header": 5, "frame_footer": 1}
    layout = {f"{part}_bytes": size for part, size in sizes.items()}
    described = radar(CHIRP, binary={"dtype": ">i2", "interleaved": True, **layout})
    assert np.array_equal(read_frames(tmp_path / "a.bin", described), FRAMES)
    with pytest.raises(InputError, match=r"no format that Sinclair knows.*\[binary\]"):
        open_recording(tmp_path / "a.bin", radar(CHIRP))


def test_binary_iq_keeps_its_clipping(tmp_path):
    pairs = (codes(7, 2, 3, 64, 2).astype(int) + 128).astype("u1")
    pairs[4, 1, 2, 9, 1] = 255
    pairs.tofile(tmp_path / "a.iq")
    described = radar(CHIRP, binary={"dtype": "u1", "iq": True})
    block = open_recording(tmp_path / "a.iq", described).read(0, 7)
    assert np.array_equal(block.samples, (pairs - 127.5) @ [1, 1j])
    assert np.flatnonzero(block.flags).tolist() == [4]


def test_a_binary_file_for_each_channel(tmp_path):
    paths = [tmp_path / f"{name}.raw" for name in "abc"]
    for path, samples in zip(paths, as_record(FRAMES), strict=True):
        samples.astype("<i2").tofile(path)
    assert np.array_equal(read_frames(paths, radar(CHIRP, binary={"dtype": "<i2"})), FRAMES)


@pytest.mark.parametrize("save", [scipy.io.savemat, mat73])
def test_matlab(tmp_path, save):
    path, complex_frames = tmp_path / "a.mat", FRAMES + 1j * FRAMES[::-1]
    for frames, stored in [
        (FRAMES, FRAMES),
        (FRAMES, FRAMES.T),
        (complex_frames, complex_frames.T),
    ]:
        save(path, {"raw": stored, "Fs": 2e9, "window": np.arange(64)})
        assert np.array_equal(read_frames(path, radar(CHIRP)), frames)
    with pytest.raises(InputError, match=r"sample rate of 2e\+09"):
        open_recording(path, radar(CHIRP, sample_rate_hz=4e9))

    save(path, {"before": FRAMES, "after": FRAMES[::-1]})
    with pytest.raises(InputError, match=r"after \(7, 2, 3, 64\).*variable"):
        open_recording(path, radar(CHIRP))
    assert np.array_equal(
        read_frames(path, radar(CHIRP, input={"variable": "after"})), FRAMES[::-1]
    )

    vectors = dict(zip("ABC", as_record(FRAMES), strict=True))
    save(path, {**vectors, "time": np.arange(7 * 128) / 2e9})
    assert np.array_equal(read_frames(path, radar(CHIRP)), FRAMES)
    with pytest.raises(InputError, match=r"sample rate of 2e\+09"):
        open_recording(path, radar(CHIRP, sample_rate_hz=4e9))


def test_matlab_structs(tmp_path):
    structs = {f"Channel_{n}": {"Data": x, "XInc": 5e-10} for n, x in enumerate(as_record(FRAMES))}
    scipy.io.savemat(tmp_path / "a.mat", {**structs, "Frame": {"Model": "a scope"}})
    assert np.array_equal(read_frames(tmp_path / "a.mat", radar(CHIRP)), FRAMES)


MEASURE = """
import resource, sys
from sinclair.service.core.description import Description
from sinclair.service.io.opening import open_recording
radar = Description.from_table({table})
unit = 1024 if sys.platform == "darwin" else 1
peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // unit
before, frames = peak(), 0
for path in sys.argv[1:]:
    recording = open_recording(path, radar)
    frames += sum(len(block) for block in recording.blocks(recording.frames - 8000))
print(frames, peak() - before)
"""


def test_resident_memory_does_not_grow_with_the_file(tmp_path):
    """200 MB from the end of each of two sparse files of 5 GB."""
    shape = (200_000, 2, 3, 4096)
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", "i1", shape)
    np.memmap(tmp_path / "a.dat", "i1", "w+", shape=shape)
    table = {**CHIRP, "samples_per_pulse": 4096, "binary": {"dtype": "i1"}}
    command = [sys.executable, "-c", MEASURE.format(table=table), "a.npy", "a.dat"]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout
    frames, grown_kib = map(int, printed.split())
    assert frames == 16_000
    assert grown_kib < 50_000
