"""The archive's files, as other libraries read them, and after what can befall them."""

import json
import resource
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray

from sinclair.service import InputError, open_dataset
from sinclair.service.io.archive import layout
from sinclair.service.io.archive import writer as writing
from sinclair.service.io.archive.logbook import Logbook, LogEntry
from sinclair.service.io.archive.writer import SeriesWriter, repair_series
from tests.service.offline.files import gain

from .seasons import DAY_S, NEAR, START, START_S, TARGET, frames, keep, make_rows, with_warnings

SAMPLE = Path(__file__).parents[3] / "samples" / "archive-v1"


def minutes(count=3, **options):
    return make_rows([frames(60 * np.arange(count), 1 + np.arange(count))], **NEAR | options)


@pytest.mark.parametrize("engine", ["scipy", "netcdf4"])
def test_xarray_joins_the_days(tmp_path, engine):
    times = [0, 60, DAY_S - 1, DAY_S, DAY_S + 60]
    folder = keep(tmp_path / "power", make_rows([frames(times, [1, 2, 3, 4, 5])], gain(2), **NEAR))
    files = sorted(folder.iterdir())
    assert [f.name for f in files] == ["power-20240101T000000Z.nc", "power-20240102T000000Z.nc"]
    with xarray.open_mfdataset(files, engine=engine, data_vars="minimal") as days:
        hv = days["power"].sel(receive="h", transmit="v").isel(range_m=1)
        np.testing.assert_allclose(hv, (np.arange(1, 6) * 0.5 / 2) ** 2, rtol=1e-4)
        assert hv["time"].values[2] == np.datetime64("2024-01-01T23:59:59")
        assert set(hv["calibration_id"].values) == {gain(2).id}
        assert (hv.attrs["units"], days.attrs["warnings"]) == ("m^2", "")
        assert json.loads(days.attrs["provenance"])["calibrations"][0]["method"] == "manual"


def test_netcdf4_reads_complex_rows_while_the_file_grows(tmp_path):
    writer = SeriesWriter(tmp_path / "s")
    for count, row in enumerate(minutes(product="matrices"), start=1):
        writer.append(row)
        with netCDF4.Dataset(next(tmp_path.glob("s/*.nc")), auto_complex=True) as file:
            assert file["matrices"].shape == (count, 3, 2, 2)
            newest = file["matrices"][:][-1, 1]
            np.testing.assert_allclose(newest / newest[0, 0], TARGET, atol=1e-4)
            assert abs(newest[0, 0]) == pytest.approx(count, 1e-4)


@pytest.mark.parametrize("rewritten", [True, False])
def test_each_row_keeps_its_own_warnings(tmp_path, monkeypatch, rewritten):
    if not rewritten:
        monkeypatch.setattr(writing, "_MOST_REWRITTEN_BYTES", 0)
    said = [(), ("Loud, at 3°",), (), ("Loud, at 3°", "Late")]
    rows = [with_warnings(r, *w) for r, w in zip(minutes(4), said, strict=True)]
    whole = open_dataset(folder := keep(tmp_path / "s", rows))
    assert len(list(folder.iterdir())) == (1 if rewritten else 3)
    sets = json.loads(whole.attrs["warning_sets"])
    assert [tuple(sets.get(str(key), ())) for key in whole["warning_set"].values] == said
    assert whole.attrs["warnings"] == ["Loud, at 3°", "Late"]
    assert whole.attrs["warning_codes"] == ["made_up", "made_up"]
    np.testing.assert_allclose(whole["power"][:, 1, 0, 0], [1, 4, 9, 16], rtol=1e-4)


def test_a_kill_at_any_byte_of_a_row_leaves_the_others(tmp_path):
    rows = minutes()
    [path] = keep(tmp_path / "s", rows[:2]).iterdir()
    whole, record = path.read_bytes(), layout.record(rows[2])
    for written in (1, 7, len(record) - 1, len(record)):
        path.write_bytes(whole + record[:written])
        assert open_dataset(path).sizes["time"] == 2
        for engine in ("scipy", "netcdf4"):
            assert xarray.load_dataset(path, engine=engine).sizes["time"] == 2


@pytest.mark.parametrize("zeros", [False, True])
def test_a_count_that_outran_its_rows_in_a_power_cut_is_mended(tmp_path, zeros):
    rows = minutes(5)
    [path] = (folder := keep(tmp_path / "s", rows)).iterdir()
    lost = 2 * len(layout.record(rows[0]))
    path.write_bytes(path.read_bytes()[:-lost] + bytes(lost * zeros))
    assert repair_series(folder) == [f"{path.name} had lost its last 2 rows"]
    assert xarray.load_dataset(path).sizes["time"] == 3
    assert repair_series(folder) == []


def test_a_write_that_the_disk_cuts_short_can_be_tried_again(tmp_path):
    rows, writer = minutes(), SeriesWriter(tmp_path / "s")
    writer.append(rows[0])
    [path] = (tmp_path / "s").iterdir()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size + 10, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            writer.append(rows[1])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    writer.append(rows[1])
    np.testing.assert_allclose(xarray.load_dataset(path)["power"][:, 1, 0, 0], [1, 4], rtol=1e-4)


def test_a_file_taken_away_and_a_clock_set_back_each_start_another(tmp_path):
    rows, writer = minutes(), SeriesWriter(tmp_path / "s")
    writer.append(rows[0])
    next(tmp_path.glob("s/*")).rename(tmp_path / "taken.nc")
    for row in (rows[1], rows[2], rows[1]):
        writer.append(row)
    assert (open_dataset(tmp_path / "s")["time"].dt.minute == [1, 1, 2]).all()
    assert open_dataset(tmp_path / "taken.nc").sizes["time"] == 1


def test_a_damaged_or_newer_file_is_named_and_the_rest_are_read(tmp_path, monkeypatch):
    rows = make_rows([frames(DAY_S * np.arange(4))], **NEAR)
    first, _, third = sorted(keep(folder := tmp_path / "s", rows[:3]).iterdir())
    first.write_bytes(first.read_bytes()[:900])
    third.write_bytes(b"")
    with monkeypatch.context() as later:
        later.setattr(layout, "VERSION", 2)
        *_, newer = sorted(keep(folder, rows[3:]).iterdir())
    found = open_dataset(folder)
    assert found.sizes["time"] == 1
    assert [first.name in w or third.name in w for w in found.attrs["warnings"]] == [1, 1, 0]
    with pytest.raises(InputError, match="version 2, from a newer Sinclair"):
        open_dataset(newer)


def test_the_logbook_goes_on_after_a_torn_line(tmp_path):
    book, entry = Logbook(tmp_path), LogEntry(time=START, level="alarm", kind="a", message="b\nc")
    book.add(entry)
    with next(tmp_path.glob("*.jsonl")).open("a") as file:
        file.write('{"version":1,"ti')
    book.add(entry)
    assert Logbook(tmp_path).between(START_S, START_S + 1) == [entry, entry]


def test_the_first_version_s_archive_opens():
    stored = open_dataset(SAMPLE / "matrices")
    hv = stored["matrices"].sel(receive="h", transmit="v").isel(range_m=1)
    np.testing.assert_allclose(abs(hv), [0.5, 1, 0.25, 0.5], rtol=1e-4)
    assert stored["scale"].values.tolist() == ["raw", "raw", "target", "target"]
    assert stored["time"].values[2] == np.datetime64("2024-01-01T01:00")
    assert stored.attrs["warnings"] == ["A target moved"]
    assert [e["kind"] for e in json.loads(stored.attrs["events"])] == ["archive_gap", "calibration"]
