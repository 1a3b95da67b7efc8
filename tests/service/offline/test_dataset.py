"""One call opens any output or recording as xarray."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from sinclair.service import InputError, open_dataset, process
from sinclair.service.simulator import make_simulator
from tests.service.offline.files import gain, save_npy, save_sigmf
from tests.service.processing.making import CELL_M, speckle, sweeps

SAMPLES = Path(__file__).parents[2] / "samples" / "v1"


@pytest.mark.parametrize("suffix", ["npz", "nc", "csv", "s2p"])
def test_the_first_version_s_outputs_open_and_say_that_they_are_simulated(suffix):
    with open_dataset(SAMPLES / f"result.{suffix}") as dataset:
        assert (dataset.attrs["simulated"], dataset.attrs["warnings"]) == (1, [])
        assert dataset["hv" if suffix == "csv" else dataset.attrs["product"]].dtype.kind == "c"


def test_a_recording_gives_its_samples_or_any_product(tmp_path):
    matrices = speckle(5)
    blocks = [sweeps(matrices[:3]), sweeps(matrices[3:], sequence=7)]
    path = save_sigmf(tmp_path / "run", blocks, simulated=True)
    raw = open_dataset(path, frames=(1, None))
    assert raw["sequence"].values.tolist() == [1, 2, 7, 8]
    np.testing.assert_array_equal(raw["samples"][2], blocks[1].samples[0])
    assert raw.attrs["simulated"]
    made = open_dataset(path, product="matrices", calibration=gain(2))["matrices"]
    peak = made.sel(range_m=20 * CELL_M, method="nearest")
    np.testing.assert_allclose(abs(peak), abs(matrices) / 2, atol=1e-4)


def test_another_s_file_needs_its_radar(tmp_path):
    path = save_npy(tmp_path, speckle(2))
    assert open_dataset(path, radar=tmp_path / "radar.toml")["samples"].shape == (2, 2, 2, 64)
    with pytest.raises(InputError, match=r"radar\.toml"):
        open_dataset(path)
    with pytest.raises(InputError, match="no file"):
        open_dataset(tmp_path / "none.nc")


@pytest.mark.parametrize("suffix", ["npz", "nc", "csv", "s2p"])
def test_an_output_that_is_cut_short_is_named(tmp_path, suffix):
    path = Path(shutil.copy(SAMPLES / f"result.{suffix}", tmp_path))
    path.write_bytes(path.read_bytes()[:-70])
    with pytest.raises(InputError, match=path.name):
        open_dataset(path)


@pytest.mark.parametrize("product", ["targets", "range_doppler", "doppler_moments"])
def test_the_doppler_products_write_to_every_format_that_suits_them(tmp_path, product):
    simulator = make_simulator("chirp35")
    path = save_sigmf(tmp_path / "run", list(simulator.blocks(8)), simulator.description)
    options = {"product": product, "average": 4, "start_m": 8, "stop_m": 12}
    opened = {}
    for name in ("npz", "nc", "mat", "csv", "png"):
        process(path, tmp_path / f"a.{name}", **options)
        if name != "png":
            with open_dataset(tmp_path / f"a.{name}") as dataset:
                opened[name] = dataset.load()
    whole = opened["npz"][product]
    assert np.isfinite(whole).any()
    for name in ("nc", "mat"):
        np.testing.assert_array_equal(opened[name][product], whole)
    if product == "range_doppler":
        np.testing.assert_array_equal(opened["csv"]["vh"], whole.sel(receive="v", transmit="h"))
    else:
        np.testing.assert_array_equal(opened["csv"]["snr_db"], whole.sel(quantity="snr_db"))
