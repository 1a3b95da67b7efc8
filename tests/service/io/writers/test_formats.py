"""Each format, read back by somebody else's reader."""

import csv
import dataclasses
import json
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
import skrf
import xarray

from sinclair.service.core.errors import InputError
from sinclair.service.core.provenance import Provenance
from sinclair.service.core.request import ProductRequest
from sinclair.service.core.result import Axis, Form, Result, Stamps
from sinclair.service.core.setup import Setup
from sinclair.service.io.images import open_image
from sinclair.service.io.writers import FORMATS
from sinclair.service.io.writers.header import FileHeader
from sinclair.service.io.writers.overview import overview
from sinclair.service.offline import process
from sinclair.service.offline.recordings import RecordingJob
from tests.models.physics import LIGHT_M_S
from tests.service.offline.files import gain, load, save_npy, save_sigmf
from tests.service.processing.making import ANALYSER, CELL_M, RADAR, speckle, sweeps

SAMPLES = Path(__file__).parents[3] / "samples" / "v1"
MATRICES = np.array([[[1, 2j], [-3, 4]], [[0.5, 0], [1j, -2]]])
SEEN = MATRICES * np.exp(-4j * np.pi * 9e9 * 20 * CELL_M / LIGHT_M_S) / 2
NEAR = {"start_m": 18.5 * CELL_M, "stop_m": 21.5 * CELL_M}


@pytest.fixture
def write(tmp_path):
    block = dataclasses.replace(sweeps(MATRICES), time_ns=10**18 + np.array([0, 1000]))
    path = save_sigmf(tmp_path / "run", [block], simulated=True)

    def write(name, **options):
        process(path, tmp_path / name, **{"calibration": gain(2), **options})
        return tmp_path / name

    return write


@pytest.mark.parametrize("frozen", [False, True])
def test_npz(write, frozen):
    result = load(SAMPLES / "result.npz" if frozen else write("a.npz", **NEAR))
    assert load(write("b.npz")).keys() >= result.keys()
    np.testing.assert_allclose(result["matrices"][:, 1], SEEN, atol=1e-4)
    assert (result["format_version"], result["units"], result["simulated"]) == (1, "m", True)
    assert result["time_ns"].tolist() == [10**18, 10**18 + 1000]


@pytest.mark.parametrize("frozen", [False, True])
def test_netcdf(write, frozen):
    with xarray.open_dataset(
        SAMPLES / "result.nc" if frozen else write("a.nc", **NEAR), engine="h5netcdf"
    ) as dataset:
        hv = dataset["matrices"].sel(receive="h", transmit="v").sel(range_m=2.95, method="nearest")
        np.testing.assert_allclose(hv, SEEN[:, 0, 1], atol=1e-4)
        assert dataset["matrices"].dims == ("frame", "range_m", "receive", "transmit")
        assert (hv.attrs["units"], dataset["range_m"].attrs["units"]) == ("m", "m")
        assert hv["time"].values[1] == np.datetime64("2001-09-09T01:46:40.000001")
        assert (dataset.attrs["format_version"], dataset.attrs["calibration_id"]) == (1, gain(2).id)
        assert json.loads(dataset.attrs["provenance"])["calibrations"][0]["method"] == "manual"
        assert "SIMULATED" in dataset.attrs["title"]


def test_netcdf_of_an_undated_recording_has_no_date_and_names_each_quantity(tmp_path):
    process(save_npy(tmp_path, MATRICES), tmp_path / "a.nc", radar=ANALYSER, product="phase")
    with xarray.open_dataset(tmp_path / "a.nc") as dataset:
        assert dataset["phase"].sel(quantity="copol_phase_deg")["quantity_units"] == "deg"
        assert "time" not in dataset.coords
        assert dataset.attrs["calibration_id"] == "none"


@pytest.mark.parametrize("frozen", [False, True])
def test_csv(write, frozen):
    with (SAMPLES / "result.csv" if frozen else write("a.csv", **NEAR)).open() as file:
        lines = list(csv.DictReader(file))
    assert [line["sequence"] for line in lines] == list("000111")
    peak = lines[4]
    assert float(peak["range_m"]) == pytest.approx(20 * CELL_M)
    assert complex(float(peak["vh_re"]), float(peak["vh_im"])) == pytest.approx(
        SEEN[1, 1, 0], abs=1e-4
    )
    said = [peak[name] for name in ("units", "simulated", "format_version", "time_ns")]
    assert said == ["m", "1", "1", "1000000000000001000"]


@pytest.mark.parametrize("product", ["point", "signature", "faraday", "covariance"])
def test_csv_holds_every_number_of_any_product(write, product):
    table = np.genfromtxt(write("a.csv", product=product, **NEAR), delimiter=",", names=True)
    data = load(write("a.npz", product=product, **NEAR))[product].view(np.float32)
    names = table.dtype.names
    first = max(names.index(n) for n in ("scale", "looks", "ellipticity_deg") if n in names) + 1
    first += product in ("faraday", "covariance")  # their range
    last = names.index("units" if "units" in names else "simulated")
    written = np.array([table[name] for name in names[first:last]], np.float32)
    np.testing.assert_array_equal(np.sort(written, None), np.sort(data, None))


@pytest.mark.parametrize("frozen", [False, True])
def test_touchstone(write, frozen):
    path = (
        SAMPLES / "result.s2p"
        if frozen
        else write("a.s2p", start_m=20 * CELL_M - 1, stop_m=20 * CELL_M + 1)
    )
    network = skrf.Network(str(path))
    np.testing.assert_allclose(network.f, RADAR.frequency_hz)
    delay = np.exp(-4j * np.pi * network.f * 20 * CELL_M / LIGHT_M_S)[:, None, None]
    np.testing.assert_allclose(network.s, MATRICES.mean(axis=0) / 2 * delay, atol=2e-3)
    assert "version 1" in network.comments
    assert "SIMULATED" in network.comments


def test_touchstone_leaves_flagged_frames_out_and_refuses_if_that_is_all(tmp_path):
    path = save_npy(tmp_path, [np.eye(2), 500 * np.eye(2)])
    process(path, tmp_path / "a.s2p", radar=ANALYSER)
    np.testing.assert_allclose(abs(skrf.Network(str(tmp_path / "a.s2p")).s[:, 0, 0]), 1, 1e-5)
    with pytest.raises(InputError, match="every row is flagged"):
        process(path, tmp_path / "b.s2p", radar=ANALYSER, frames=(1, 2))


def test_polsarpro(write):
    s2 = write("S2", format="polsarpro", **NEAR)
    np.testing.assert_allclose(np.fromfile(s2 / "s12.bin", "<c8")[1::3], SEEN[:, 0, 1], atol=1e-4)
    np.testing.assert_allclose(open_image(s2).read(0, 2)[:, 1], SEEN, atol=1e-4)
    assert (s2 / "config.txt").read_text().startswith("Nrow\n2\n---------\nNcol\n3\n")
    t3 = write("T3", format="polsarpro", product="coherency", looks=1, **NEAR)
    assert len(list(t3.glob("T*.bin"))) == len(list(t3.glob("T*.bin.hdr"))) == 9
    (hh, hv), (vh, vv) = SEEN[0]
    t13 = (hh + vv) * np.conj(hv + vh) / 2
    assert np.fromfile(t3 / "T13_imag.bin", "<f4")[1] == pytest.approx(t13.imag, abs=1e-3)
    assert json.loads((t3 / "sinclair.json").read_text())["version"] == 1


def test_what_was_simulated_stays_so_through_a_polsarpro_folder(write, tmp_path):
    assert process(write("S2", format="polsarpro"), tmp_path / "a.npz", product="pauli").simulated


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"product": "pauli", "looks": 1},
        {"product": "signature"},
        {"product": "phase"},
        {"product": "row_loss"},
    ],
)
def test_plots_draw_something(write, options):
    pixels = matplotlib.image.imread(write("a.png", **options))
    assert pixels[100:, :, :3].std() > 0.02


def test_an_overview_is_bounded_and_leaves_faulty_rows_out():
    form = Form({"range_m": Axis(np.arange(3000.0))}, "m", "amplitude")
    data = np.broadcast_to(np.tile(np.float32([2, 900]), 50)[:, None], (100, 3000))
    stamps = Stamps(np.arange(100), np.ones(100, int), np.arange(100), np.uint8([0, 1] * 50))
    made = Provenance(ProductRequest(), Setup(), "raw")
    seen = overview(FileHeader(form, 2000, [made]), [Result(form, made, stamps, data)] * 20)
    assert (seen.values.shape, seen.flagged) == ((400, 1000, 1), 1000)
    np.testing.assert_allclose(seen.values, 4)


@pytest.mark.parametrize("format", [name for name in FORMATS if name != "cfradial"])
def test_a_failure_midway_leaves_the_old_output_and_nothing_else(tmp_path, monkeypatch, format):
    def fail_late(self, start, stop, advance):
        yield from rows(self, start, stop - 1, advance)
        raise OSError("the disk is full")

    rows = RecordingJob.rows
    monkeypatch.setattr(RecordingJob, "rows", fail_late)
    monkeypatch.setattr("sinclair.service.io.writers.formats._BLOCK_BYTES", 1)
    path, output = save_npy(tmp_path, speckle(3)), tmp_path / "out"
    output.write_text("old")
    with pytest.raises(OSError, match="disk is full"):
        process(path, output, radar=ANALYSER, format=format)
    assert output.read_text() == "old"
    assert sorted(p.name for p in tmp_path.iterdir()) == ["out", "radar.toml", "run.npy"]
