"""A converter's 12 signed bits, at the foot of the words of a plain binary file."""

import numpy as np
import pytest

from sinclair.service.io.opening import open_recording

from ..makers import FMCW, radar, read_frames

SWEEPS = np.rint(300 * np.sin(0.37 * np.arange(800))).astype(int).reshape(10, 2, 40)
BOARD = {"axes": ["frame", "chirp", "sample"], "chirps_per_burst": 20}


@pytest.mark.parametrize("dtype", ["<u2", "<i2", ">u2"])
@pytest.mark.parametrize("kind", ["frames", "board", "a file for each channel"])
def test_the_advice_gives_the_true_samples(tmp_path, dtype, kind):
    files = {tmp_path / "a.bin": SWEEPS}
    if kind == "a file for each channel":
        files = {tmp_path / "a.bin": SWEEPS[:, 0], tmp_path / "b.bin": SWEEPS[:, 1]}
    for path, samples in files.items():
        (samples % 4096).astype(dtype).tofile(path)
    paths, layout = list(files), BOARD if kind == "board" else {}
    unaware = radar(FMCW, binary={"dtype": dtype}, input=layout)
    assert "set signed_bits = 12 under [input]" in open_recording(paths, unaware).warnings[0]
    advised = radar(FMCW, binary={"dtype": dtype}, input=layout | {"signed_bits": 12})
    assert open_recording(paths, advised).warnings == ()
    assert np.array_equal(read_frames(paths, advised), SWEEPS)


def test_signed_words_get_no_such_note(tmp_path):
    for samples in (SWEEPS, SWEEPS + 2048):
        samples.astype("<i2").tofile(path := tmp_path / "a.bin")
        assert open_recording(path, radar(FMCW, binary={"dtype": "<i2"})).warnings == ()
