import shlex
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from sinclair.service.cli import main
from sinclair.service.core.description import load_description
from sinclair.service.io.opening import open_recording
from sinclair.service.simulator import make_simulator

SCENE = '[[targets]]\nkind = "wire"\nrcs_dbsm = -6\nangle_deg = 30\nrange_m = {}\n'


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("suffix", [".npy", ".bin", ".sigmf-meta"])
@pytest.mark.parametrize("name", ["chirp95", "fmcw", "cor"])
def test_a_recording_holds_the_simulators_samples_and_says_so(name, suffix):
    assert main(["simulate", name, "--frames", "35", "--seed", "3", "-o", f"run{suffix}"]) == 0
    with open_recording(f"run{suffix}", load_description("run.radar.toml")) as recording:
        assert recording.simulated and recording.frames == 35
        samples = np.concatenate([block.samples for block in recording.blocks()])
    np.testing.assert_array_equal(samples, make_simulator(name, 3).read(35).samples)


def test_the_command_that_it_prints_gives_the_scene_back(capsys):
    range_m = 40 * 299_792_458 / (2 * 500e6)
    Path("scene.toml").write_text(SCENE.format(range_m))
    assert main(["simulate", "--scene", "scene.toml", "--frames", "20", "-o", "my run.npy"]) == 0
    assert main(shlex.split(capsys.readouterr().out.splitlines()[-1])[1:]) == 0
    assert "simulated" in capsys.readouterr().out.lower()
    with np.load("my run.npz") as result:
        assert result["range_m"][40] == pytest.approx(range_m)
        found = np.abs(result["matrices"][:, 40]).mean(axis=0)
    along = np.array([3**0.5 / 2, 0.5])
    np.testing.assert_allclose(
        found, np.outer(along, along) * (10**-0.6 / (4 * np.pi)) ** 0.5, 0.01
    )


def test_memory_does_not_grow_with_the_recording():
    Path("scene.toml").write_text(SCENE.format(10))
    peaks = []
    for frames in (70, 70, 700):
        tracemalloc.start()
        main(["simulate", "cor", "--scene", "scene.toml", "--frames", str(frames), "-o", "a.npy"])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert Path("a.npy").stat().st_size > 3 * peaks[2] and peaks[2] < 1.5 * peaks[1]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("sonar -o a.npy", "choose from chirp35"),
        ("-o a.wav", "must end in"),
        ("-o nowhere/a.npy", "no folder"),
        ("--frames 0 -o a.npy", "1 frame or more"),
        ("--frames 1000000000000 -o a.npy", "GB"),
        ("--seed -1 -o a.npy", "seed"),
    ],
)
def test_a_bad_request_names_its_fault_and_writes_nothing(arguments, cause, capsys):
    assert main(["simulate", *arguments.split()]) == 2
    assert cause in capsys.readouterr().err and not list(Path().iterdir())


def test_a_rehearsal_writes_only_into_a_new_folder(capsys):
    text = (
        'method = "general"\nradar = "radar.toml"\n[[step]]\ntarget = "symmetric"\nrecording = "{}"'
    )
    Path("real").mkdir()
    Path("real/a.npy").write_text("a day's work")
    for name, folder, cause in (
        ("a.npy", "real", "exists"),
        ("../real/a.npy", "new", "plain name"),
    ):
        Path("campaign.toml").write_text(text.format(name))
        assert main(["simulate", "--campaign", "campaign.toml", "-o", folder]) == 2
        assert cause in capsys.readouterr().err
    assert Path("real/a.npy").read_text() == "a day's work"
