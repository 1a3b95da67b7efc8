"""A capture gives the same matrices from an oscilloscope's CSV files as from its array."""

import numpy as np
import tomli_w

from sinclair.service.cli import main
from sinclair.service.simulator import make_simulator

from .makers import as_record


def test_three_channel_files_equal_the_npy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulator = make_simulator("chirp35", seed=1)
    frames, rate = simulator.read(3).samples, simulator.description.radar.sample_rate_hz
    (tmp_path / "radar.toml").write_text(tomli_w.dumps(simulator.description.to_table()))
    np.save("capture.npy", frames)
    names = ["C1.csv", "C2.csv", "C3.csv"]
    for name, counts in zip(names, as_record(frames), strict=True):
        table = np.c_[np.arange(len(counts)) / rate - 1e-6, 0.004 * counts]
        np.savetxt(name, table, "%.5e", ",", header="Model,Scope\nTIME,CH", comments="")

    for inputs, output in [(["capture.npy"], "array.npz"), (names, "scope.npz")]:
        assert main(["process", *inputs, "--radar", "radar.toml", "-o", output]) == 0
    with np.load("array.npz") as array, np.load("scope.npz") as scope:
        peak = np.abs(array["matrices"]).max()
        assert len(scope["matrices"]) == 3
        assert peak > 0
        np.testing.assert_allclose(scope["matrices"], array["matrices"], rtol=0, atol=1e-5 * peak)
