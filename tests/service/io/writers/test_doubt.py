"""Warnings, uncertainty and extras in every format, as the tools that people use see them."""

import csv
import json
import shutil
import subprocess
from datetime import datetime
from xml.etree import ElementTree

import netCDF4
import numpy as np
import pytest
import scipy.io
import skrf
import xarray
from PIL import Image

from sinclair.calib import Calibration
from sinclair.dsp.diagnostics import Diagnostic
from sinclair.service import InputError, open_dataset
from sinclair.service.core.provenance import Provenance
from sinclair.service.core.request import ProductRequest
from sinclair.service.core.result import Axis, Form, Result, Stamps
from sinclair.service.core.setup import Setup
from sinclair.service.io.writers import check_format, write_result
from sinclair.service.io.writers.header import FileHeader
from sinclair.service.processing.forms import POLARIZATIONS
from tests.service import rig

PLANNED = "The test FAILED, by 3 dB and 12°: σ⁰ is in doubt"
LATE = '=cmd(), a "late" one # \x1b[31m'
BUDGET = {"interval_db": {"hh": 0.25, "hv": 0.5, "vh": 0.75, "vv": None}, "leakage_db": -41.0}
BUDGET |= {"terms": []}
FIRST, LAST = (
    Calibration.from_dict(rig.calibration(gain, report={"uncertainty": BUDGET})) for gain in (1, 2)
)
START_NS = 1_700_000_000_123_456_000
TIME_NS = START_NS + np.array([0, 1000, 86_400_333_333_000])
DATA = (np.arange(36) + 1j * np.arange(36)[::-1]).astype(np.complex64).reshape(3, 3, 2, 2)
SNR = np.arange(36, dtype=np.float32).reshape(3, 3, 2, 2) / 2
NUMERIC = ["npz", "nc", "mat", "csv", "s2p", "polsarpro"]


def write(
    folder,
    name,
    warnings=(PLANNED,),
    late=(LATE,),
    inputs=("a.npy",),
    flags=(0, 0, 0),
    late_extras=(),
):
    along = "frequency_hz" if name == "s2p" else "range_m"
    axes = {along: Axis(np.array([1.0, 2, 3]), "Hz" if name == "s2p" else "m"), **POLARIZATIONS}
    extras = {"snr_db": Form(axes, "dB"), "bursts": Form({}, "1", integer=True)}
    extras |= dict.fromkeys(late_extras, Form(axes, "dB"))
    form = Form(axes, "m", "amplitude", True, extras)
    request = ProductRequest(product="spectra" if name == "s2p" else "matrices")
    setups = [Setup(calibration=calibration) for calibration in (FIRST, None, LAST)]
    made = [Provenance(request, setup, "target") for setup in setups]
    made = [made[0]] * 3 if name == "s2p" else made  # Touchstone holds one setup
    planned, late = ([Diagnostic("made_up", text) for text in texts] for texts in (warnings, late))
    head = FileHeader(form, 3, made, {"inputs": inputs}, tuple(planned))
    beside = {"snr_db": SNR, "bursts": np.int32([0, 7, 0])}
    beside |= {name: SNR + shift for shift, name in enumerate(late_extras)}
    blocks = [
        Result(
            form,
            made[row],
            Stamps(np.array([row]), np.ones(1, int), TIME_NS[[row]], np.uint8([flags[row]])),
            DATA[[row]],
            {key: extra[[row]] for key, extra in beside.items()},
            tuple(late) if row == 2 else (),
        )
        for row in range(3)
    ]
    write_result(path := folder / f"out.{name}", name, head, blocks)
    return path


@pytest.fixture(autouse=True)
def unjoined(monkeypatch):
    monkeypatch.setattr("sinclair.service.io.writers.formats._BLOCK_BYTES", 1)


def octave(code):
    if not shutil.which("octave-cli"):
        pytest.skip("Octave is not installed")
    command = ["octave-cli", "--no-history", "--norc", "--eval", code]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


@pytest.mark.parametrize("name", NUMERIC)
@pytest.mark.parametrize("planned", [(PLANNED,), ()])
def test_every_format_holds_the_warnings_and_the_uncertainty(tmp_path, name, planned):
    with open_dataset(write(tmp_path, name, planned)) as dataset:
        *first, late = dataset.attrs["warnings"]
        assert ["FAILED" in text for text in first] == [True] * len(planned)
        assert "late" in late
        assert dataset.attrs["warning_codes"] == ["made_up"] * (len(planned) + 1)
        assert "\x1b" not in late
        assert json.loads(dataset.attrs["uncertainty"])["interval_db"]["vh"] == 0.75


@pytest.mark.parametrize("planned", [(PLANNED,), ()])
def test_an_interval_moves_no_other_column_of_a_csv_file(tmp_path, planned):
    plain, wider = (
        list(csv.reader(write(tmp_path, "csv", planned, late_extras=late).read_text().splitlines()))
        for late in ((), ("low_db", "high_db"))
    )
    assert [line[: len(plain[0])] for line in wider] == plain
    with open_dataset(tmp_path / "out.csv") as dataset:
        np.testing.assert_array_equal(dataset["high_db_hv"], SNR[..., 0, 1] + 1)


@pytest.mark.parametrize("name", NUMERIC)
def test_with_nothing_to_say_the_list_is_empty(tmp_path, name):
    with open_dataset(write(tmp_path, name, (), ())) as dataset:
        assert dataset.attrs["warnings"] == dataset.attrs["warning_codes"] == []


@pytest.mark.parametrize("name", ["npz", "nc", "mat"])
def test_formats_of_named_arrays_open_alike(tmp_path, name):
    with open_dataset(write(tmp_path, name)) as dataset:
        chosen = dataset.sel(receive="h", transmit="v", range_m=2)
        np.testing.assert_array_equal(chosen["matrices"], DATA[:, 1, 0, 1])
        np.testing.assert_array_equal(chosen["snr_db"], SNR[:, 1, 0, 1])
        assert set(dataset.data_vars) == {"matrices", "snr_db", "bursts"}
        assert dataset["calibration_id"].values.tolist() == [FIRST.id, "", LAST.id]
        assert dataset["time"].values.astype(np.int64).tolist() == TIME_NS.tolist()
        assert dataset["range_m"].attrs["units"] == dataset["matrices"].attrs["units"] == "m"
        dataset.to_netcdf(tmp_path / "again.nc", engine="h5netcdf")


def test_the_other_formats_give_a_variable_for_each_label(tmp_path):
    table, images = open_dataset(write(tmp_path, "csv")), open_dataset(write(tmp_path, "polsarpro"))
    for dataset, name in ((table, "hv"), (images, "s12")):
        np.testing.assert_array_equal(dataset[name].sel(range_m=2), DATA[:, 1, 0, 1])
        np.testing.assert_array_equal(dataset["snr_db_vh"], SNR[..., 1, 0])
        assert dataset["bursts"].values[:, 2].tolist() == [0, 7, 0]
    assert table["time_ns"].values.tolist() == TIME_NS.tolist()
    sweep = open_dataset(path := write(tmp_path, "s2p"))["spectra"]
    np.testing.assert_allclose(sweep, DATA.mean(axis=0))
    np.testing.assert_allclose(skrf.Network(str(path)).s, sweep)


def test_readers_of_the_first_files_read_these(tmp_path):
    with xarray.open_dataarray(write(tmp_path, "nc"), engine="h5netcdf") as only:
        np.testing.assert_array_equal(only.sel(receive="v", transmit="h"), DATA[..., 1, 0])
    table = np.genfromtxt(path := write(tmp_path, "csv"), delimiter=",", names=True)
    assert table.dtype.names[7:10] == ("range_m", "hh_re", "hh_im")
    assert table["hv_re"].tolist() == DATA[..., 0, 1].real.ravel().tolist()
    with write(tmp_path, "csv", ()).open(encoding="ascii") as file:
        first, second, *_ = csv.DictReader(file)
    assert first["warnings"].startswith("'=cmd()")
    assert (second["warnings"], second["uncertainty_hv_db"]) == ("see the first line", "0.5")
    assert [p.name for p in tmp_path.glob("*.csv*")] == [path.name]


def test_netcdf4_decodes_the_time_and_the_text(tmp_path):
    with netCDF4.Dataset(write(tmp_path, "nc"), auto_complex=True) as file:
        time = file["time"]
        dates = netCDF4.num2date(
            time[:], time.units, time.calendar, only_use_cftime_datetimes=False
        )
        assert dates[1] == datetime(2023, 11, 14, 22, 13, 20, 123457)
        assert file.Conventions.startswith("CF-")
        assert file.warnings.splitlines()[0] == PLANNED
        assert file["receive"][:].tolist() == ["h", "v"]
        assert file["matrices"].ancillary_variables == "snr_db bursts"
        np.testing.assert_array_equal(file["matrices"][:], DATA)


def test_octave_reads_netcdf_and_mat(tmp_path):
    said = octave(f"""
        pkg load netcdf; f = '{write(tmp_path, "nc")}';
        since = ncreadatt(f, 'time', 'units');
        day = datenum(since(15:33), 'yyyy-mm-ddTHH:MM:SS') + ncread(f, 'time') / 86400;
        disp(datestr(day(3), 'yyyy-mm-dd HH:MM:SS'));
        disp(strsplit(ncreadatt(f, '/', 'warnings'), "\\n"){{1}});
        disp(deblank(ncread(f, 'calibration_id')'(3, :)));
        disp(ncread(f, 'transmit'));
        disp(ncread(f, 'snr_db')(2, 1, 3, 2));
        m = load('{write(tmp_path, "mat")}');
        printf('%g %g\\n', real(m.matrices(2, 3, 1, 2)), imag(m.matrices(2, 3, 1, 2)));
        disp(m.warnings{{1}}); disp(m.receive{{2}}); disp(m.time_ns(2) - m.time_ns(1));
        disp(jsondecode(m.uncertainty).leakage_db);
    """)
    assert said[:5] == ["2023-11-15 22:13:20", PLANNED, LAST.id, "hv", "10.500"]
    assert said[5:] == [
        "21 14",
        "The test FAILED, by 3 dB and 12 deg: sigma0 is in doubt",
        "v",
        "1000",
        "-41",
    ]


def test_scipy_reads_mat_and_too_much_for_it_is_refused_at_once(tmp_path):
    np.testing.assert_array_equal(scipy.io.loadmat(write(tmp_path, "mat"))["matrices"], DATA)
    form = Form({"range_m": Axis(np.arange(1 << 16))}, "m", complex=True)
    with pytest.raises(InputError, match=r"4\.0 GiB.*--frames"):
        check_format(
            "mat", FileHeader(form, 1 << 13, [Provenance(ProductRequest(), Setup(), "raw")])
        )


def test_pictures_show_the_doubt_and_hold_no_control_characters(tmp_path):
    path = write(tmp_path, "svg", inputs=["a\x1b[2J\x00\x07\x9b\udcff\n$x^--.npy"])
    text = path.read_text()
    assert not [c for c in text if c != "\n" and not c.isprintable()]
    ElementTree.parse(path)
    assert "Warning: The test FAILED" in text
    assert "hh 0.25 dB" in text
    doubt = json.loads(Image.open(write(tmp_path, "png")).text["Comment"])
    assert (doubt["warnings"][0], doubt["uncertainty"]) == (PLANNED, BUDGET)
    assert b"FAILED" in write(tmp_path, "pdf").read_bytes()
    with pytest.raises(InputError, match="picture holds no numbers"):
        open_dataset(path)


def test_touchstone_takes_doubtful_rows_only_if_it_must_and_says_so(tmp_path):
    some = open_dataset(write(tmp_path, "s2p", (), (), flags=(128, 0, 1)))
    np.testing.assert_allclose(some["spectra"], DATA[1])
    assert some.attrs["warnings"] == []
    only = open_dataset(write(tmp_path, "s2p", (), (), flags=(128, 128, 1)))
    np.testing.assert_allclose(only["spectra"], DATA[:2].mean(axis=0))
    assert "flagged moving" in only.attrs["warnings"][0]
