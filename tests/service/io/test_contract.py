"""What every row of the table of readers promises. A new reader adds its maker here."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile

from sinclair.service.core.errors import InputError
from sinclair.service.core.file_layout import InputLayout
from sinclair.service.io.inspection import inspect_file
from sinclair.service.io.opening import detect_format, open_recording, stored_description
from sinclair.service.io.readers import READERS

from .makers import FMCW, RATE_HZ, apres, codes, keysight, radar, read_frames, trc, wfm

SAMPLES = codes(5 * 80).astype(np.int16) + 101
BEAT = {**FMCW, "sample_rate_hz": RATE_HZ}


def saved(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path, radar(BEAT)


def npy(folder):
    np.save(folder / "a.npy", SAMPLES)
    return folder / "a.npy", radar(BEAT)


def mat(folder):
    scipy.io.savemat(folder / "a.mat", {"beat": SAMPLES})
    return folder / "a.mat", radar(BEAT)


def wav(folder):
    scipy.io.wavfile.write(folder / "a.wav", 48000, SAMPLES)
    return folder / "a.wav", radar(FMCW)


def sigmf(folder):
    (folder / "a.sigmf-meta").write_text(json.dumps({"global": {"core:datatype": "ri16_le"}}))
    return saved(folder / "a.sigmf-data", SAMPLES.tobytes())


def binary(folder):
    return saved(folder / "a.raw", SAMPLES.tobytes())[0], radar(BEAT, binary={"dtype": "<i2"})


def touchstone(folder):
    rows = "".join(f"{1000 + n} {value} 0\n" for n, value in enumerate(SAMPLES))
    keys = {"kind": "stepped", "band_hz": [1e9, 1.399e9], "steps": 400, "transmit": ["h"]}
    stepped = radar(keys, channels=["h"], input={"transmit_ports": {"h": 1}})
    return saved(folder / "a.s1p", "# MHz S RI R 50\n" + rows)[0], stepped


def ice(folder):
    path = saved(folder / "a.DAT", apres(SAMPLES.reshape(5, 1, 80)))[0]
    return path, radar(stored_description(path).to_table(), full_scale=255)


MAKERS = {
    "apres": ice,
    "npy": npy,
    "mat": mat,
    "wav": wav,
    "sigmf": sigmf,
    "binary": binary,
    "touchstone": touchstone,
    "csv": lambda folder: saved(folder / "a.csv", "".join(f"{value}\n" for value in SAMPLES)),
    "trc": lambda folder: saved(folder / "a.trc", trc(SAMPLES[None], 1, 0)),
    "wfm": lambda folder: saved(folder / "a.wfm", wfm(SAMPLES[None], 1, 0)),
    "keysight": lambda folder: saved(folder / "a.bin", keysight(SAMPLES[None, None])),
}


@pytest.fixture(params=READERS)
def made(request, tmp_path):
    return READERS[request.param], *MAKERS[request.param](tmp_path)


def test_it_is_recognised_and_by_its_signature_under_any_name(made):
    reader, path, description = made
    if reader.signature:
        path = path.rename(path.with_name("renamed.txt"))
    assert detect_format(path, InputLayout(), description.binary is not None) == reader.name


def test_it_gives_the_samples_in_numbered_frames(made):
    _, path, description = made
    np.testing.assert_array_equal(read_frames(path, description).ravel(), SAMPLES)
    with open_recording(path, description) as recording:
        blocks = list(recording.blocks(size=2))
        assert path in recording.paths
        assert recording.warnings == ()
    assert [block.sequence for block in blocks] == list(range(0, recording.frames, 2))
    assert (np.diff(np.concatenate([block.time_ns for block in blocks])) > 0).all()


def test_it_is_described(made):
    reader, path, description = made
    if description.binary is None:
        report = json.loads(json.dumps(inspect_file(path, InputLayout()), allow_nan=False))
        assert report["format"].startswith(reader.title)
        assert "kind = " in report["suggested_toml"]
    else:
        report = inspect_file(path, InputLayout(), description)
    assert sum(channel["samples"] for channel in report["channels"]) == SAMPLES.size


def test_it_passes_on_that_the_data_is_simulated(made):
    _, path, description = made
    layout = description.input.model_copy(update={"simulated": True})
    recording = open_recording(path, description.model_copy(update={"input": layout}))
    assert recording.simulated
    assert recording.read(0, 1).simulated
    assert all(block.simulated for block in recording.blocks(size=2))


def test_its_first_bytes_alone_are_refused_by_name(made):
    _, path, description = made
    path.write_bytes(path.read_bytes()[:21])
    with pytest.raises(InputError, match=path.stem + r"\."):
        read_frames(path, description)
