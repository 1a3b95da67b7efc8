import json
import re
import tomllib

import numpy as np
import pytest
import scipy.io
import tomli_w

from sinclair.service.cli import main
from sinclair.service.core.frames import RawBlock
from sinclair.service.io.sigmf import SigmfWriter

from .makers import CHIRP, as_record, codes, keysight, radar, read_frames

FRAMES = codes(4, 2, 3, 64)
RECORD = as_record(FRAMES)


def inspect(capsys, *arguments):
    assert main(["inspect", *map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """One capture in many formats."""
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", FRAMES)
    np.savetxt("a.csv", RECORD.T, "%d", ",")
    scipy.io.savemat("a.mat", {"raw": RECORD.T, "fs": 2e9})
    (tmp_path / "a.bin").write_bytes(keysight(RECORD[:, None]))
    FRAMES.tofile("a.dat")
    (tmp_path / "radar.toml").write_text(tomli_w.dumps({**CHIRP, "binary": {"dtype": "i1"}}))
    with SigmfWriter(tmp_path / "a.sigmf-meta", radar(CHIRP), simulated=True) as writer:
        writer.write(RawBlock(FRAMES, 0, np.arange(4)))
    return tmp_path


@pytest.mark.parametrize(
    ("arguments", "rate"),
    [
        ("a.npy", None),
        ("a.csv", None),
        ("a.mat", 2e9),
        ("a.bin", 2e9),
        ("a.sigmf-meta", 2e9),
        ("a.dat --radar radar.toml", 2e9),
    ],
)
def test_every_format_gives_the_same_figures(folder, capsys, arguments, rate):
    report = inspect(capsys, *arguments.split())
    assert report["sample_rate_hz"] == rate
    assert any("sample_rate_hz" in note for note in report["warnings"]) == (rate is None)
    assert report["warning_codes"] == (["sample_rate_missing"] if rate is None else [])
    found = [
        [channel[k] for k in ("samples", "min", "max", "mean")] for channel in report["channels"]
    ]
    np.testing.assert_allclose(found, [[512, x.min(), x.max(), x.mean()] for x in RECORD])


@pytest.mark.parametrize("name", ["a.npy", "a.csv", "a.mat", "a.bin", "a.sigmf-meta"])
def test_the_suggestion_opens_the_file_once_its_blanks_are_filled(folder, capsys, name):
    suggested = inspect(capsys, name)["suggested_toml"]
    blanks = {key: CHIRP[key] for key in re.findall(r"^# (\w+) = \[?\?", suggested, re.MULTILINE)}
    assert np.array_equal(
        read_frames(folder / name, radar(tomllib.loads(suggested), **blanks)), FRAMES
    )


def test_the_text_names_clipped_and_missing_samples(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("Time (us),A (mV)\n0.0,100\n0.4,inf\n0.8,\n1.2,-300\n")
    assert main(["inspect", str(tmp_path / "a.csv")]) == 0
    text = capsys.readouterr().out
    assert "sample rate: 2.5 MS/s" in text
    assert re.search(r"A +4 +-0.3 +0.1 +-0.03+ +V, 1 clipped, 1 not finite", text)
