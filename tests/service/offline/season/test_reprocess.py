"""`sinclair reprocess` on small recordings and archives, with calibrations of known gains."""

import dataclasses
import json
import os
import shutil
from datetime import timedelta

import numpy as np
import pytest

from sinclair.calib import Distortion
from sinclair.service import Description, Setup, load_calibration, open_dataset, save_calibration
from sinclair.service.cli import main
from tests.models import surfaces
from tests.models.physics import phasor
from tests.service.io.archive.seasons import DAY_S, NEAR, START, START_S, frames, keep, make_rows
from tests.service.processing.drift.season import CALIBRATED_NS, HOUR_NS, block, calibrate
from tests.service.processing.drift.season import new_site as drifting_site
from tests.service.processing.drift.test_tracker import wire_scene
from tests.service.processing.making import PERFECT, sweeps, with_budget
from tests.service.processing.surface import scenes

from ..files import save_npy, save_sigmf

POWER = ["--product", "power", "--start-m", NEAR["start_m"], "--stop-m", NEAR["stop_m"]]
WIRE = np.array([[1, 0.5], [0.5, 0.25]])


def reprocess(*arguments):
    return main(["reprocess", "--quiet", *map(str, arguments)])


def saved(folder, day, receive, base=PERFECT, frequency_hz=None):
    """Return the file of a calibration that was made so many days after the start."""
    calibration = dataclasses.replace(
        with_budget(base, 0.1, -60),
        distortion=Distortion(receive, np.eye(2), frequency_hz),
        created=START + timedelta(days=day),
    )
    save_calibration(calibration, folder / f"day{day}.json")
    return folder / f"day{day}.json"


def gains_on(day):
    """Return the receivers' gains, which drift steadily and apart."""
    return np.diag(phasor(np.array([-0.1, -0.2]) * day, np.array([1, 4]) * day))


def record_days(folder, days):
    (folder / "raw").mkdir()
    for day in days:
        sweep = sweeps(np.broadcast_to(gains_on(day) @ WIRE, (2, 2, 2)))
        time_ns = (START_S + day * DAY_S) * 10**9 + np.arange(2)
        save_sigmf(folder / "raw" / f"run{-day}", [dataclasses.replace(sweep, time_ns=time_ns)])
    return folder / "raw"


def peak_db(series, name="power"):
    values = series[name].values[:, 1]
    return 10 * np.log10(values) if name == "power" else values


def test_a_steady_drift_is_interpolated_away_and_its_size_is_in_the_interval(tmp_path):
    raw = record_days(tmp_path, range(13))
    ends = [saved(tmp_path, day, gains_on(day)) for day in (0, 10)]
    assert reprocess(raw, *POWER, "--calibration", *ends, "-o", tmp_path / "out") == 0

    series = open_dataset(tmp_path / "out" / "power")
    error_db = peak_db(series) - 20 * np.log10(WIRE)
    assert np.abs(error_db[:11]).max() < 0.03
    np.testing.assert_allclose(error_db[12], [[-0.2, -0.2], [-0.4, -0.4]], atol=0.01)
    half_db = (peak_db(series, "high_db") - peak_db(series, "low_db"))[:, 1, 1] / 2
    assert half_db[[0, 10]].max() < 0.2 and half_db[5] == pytest.approx(2, abs=0.1)
    assert not series["warning_set"].values[:11].any()


def test_a_bad_file_and_a_second_copy_are_named_and_the_rest_go_on(tmp_path, capsys):
    raw = record_days(tmp_path, range(3))
    (raw / "run-1.sigmf-meta").write_text("{")
    for suffix in (".sigmf-meta", ".sigmf-data"):
        shutil.copy(raw / f"run0{suffix}", raw / f"z{suffix}")
    assert reprocess(raw, *POWER, "-o", tmp_path / "out") == 2

    printed = capsys.readouterr()
    assert "2 rows" in printed.out and "UNCALIBRATED" in printed.out
    assert "run-1.sigmf-meta was left out" in printed.err
    assert "z.sigmf-meta was left out: its times overlap" in printed.err
    events = json.loads(open_dataset(tmp_path / "out" / "power").attrs["events"])
    assert [event["kind"] for event in events] == ["archive_gap"] * 2
    assert reprocess(raw, *POWER, "-o", tmp_path / "out") == 2
    assert "is never replaced" in capsys.readouterr().err


def test_undated_files_take_their_files_dates_and_share_rows(tmp_path):
    for minute, level in enumerate([1, 3, 2, 2]):
        path = save_npy(tmp_path, level * WIRE[None], f"raw/{9 - minute}.npy")
        os.utime(path, (0, START_S + 60 * minute))
    options = ["--radar", tmp_path / "radar.toml", "--every-s", 120, "--no-subtract-noise"]
    assert reprocess(tmp_path / "raw", *POWER, *options, "-o", tmp_path / "out") == 0
    series = open_dataset(tmp_path / "out" / "power")
    np.testing.assert_allclose(series["power"][:, 1, 0, 0], [5, 4], rtol=1e-4)
    assert not series["flags"].values.any()
    assert "dated_by_file" in series.attrs["warning_codes"]


def test_snow_on_the_reflector_stays_in_doubt_from_one_step_of_the_timeline_to_the_next(tmp_path):
    site = drifting_site("Stepped")
    first = calibrate(site)
    second = calibrate(site, at_ns=CALIBRATED_NS + 8 * HOUR_NS)
    weaker = Distortion(
        0.9 * second.distortion.receive, second.distortion.transmit, second.distortion.frequency_hz
    )
    save_calibration(first, tmp_path / "a.json")
    save_calibration(dataclasses.replace(second, distortion=weaker), tmp_path / "b.json")
    samples = site.record(wire_scene(site, [0, 0, 0, 2.6, 2.6, 2.6, 2.6]), 0, 7)
    description = Description.from_table(site.radar.table)
    path = save_sigmf(tmp_path / "run", [Setup(), block(samples, period_ns=HOUR_NS)], description)
    ends = [tmp_path / "a.json", tmp_path / "b.json"]
    assert reprocess(path, "--product", "matrices", "--calibration", *ends, "-o", tmp_path) == 0
    series = open_dataset(tmp_path / "matrices")
    assert series.attrs["warning_codes"] == ["reference_jumped"]
    assert (series["warning_set"].values != 0).tolist() == [False] * 3 + [True] * 4


@pytest.fixture
def soil(tmp_path):
    """Return an archived sigma0 of a radar with no distortion, and that calibration's file."""
    path = saved(tmp_path, 0, np.eye(2), scenes.CALIBRATION)
    samples = scenes.recorded(surfaces.ground(8, 40, 6), 64)
    raw = dataclasses.replace(frames(np.arange(64) / 100), samples=samples)
    calibration = load_calibration(path)
    rows = make_rows([raw], calibration, scenes.mounted(8, 40, 6), product="sigma0")
    return keep(tmp_path / "archive" / "soil", rows), path


def recalibrate(soil, tmp_path, receive, frequency_hz=None):
    later = saved(tmp_path, 1, receive, scenes.CALIBRATION, frequency_hz)
    return reprocess(soil[0], "--previous", soil[1], "--calibration", later, "-o", tmp_path / "out")


def test_archived_sigma0_takes_new_gains_whatever_their_delay(soil, tmp_path):
    hz = surfaces.FREQUENCY_HZ
    receive = np.diag([2, 1]) * np.exp(-2e-9j * np.pi * np.outer(hz, [0, 1]))[..., None]
    assert recalibrate(soil, tmp_path, receive, hz) == 0
    old, new = (open_dataset(folder) for folder in (soil[0], tmp_path / "out" / "soil"))
    change_db = np.broadcast_to([[-6.02], [0]], (3, 2, 2))
    np.testing.assert_allclose((new - old)["sigma0"][0, :3], change_db, atol=0.01)
    np.testing.assert_allclose((new - old)["gamma0_db"][0], change_db[0], atol=0.01)
    assert new["settings_id"].values == old["settings_id"].values


def test_archived_cross_pol_that_the_cross_talk_would_move_is_withheld(soil, tmp_path):
    assert recalibrate(soil, tmp_path, [[1, 0.1], [0.1, 1]]) == 0
    new = open_dataset(tmp_path / "out" / "soil")
    assert np.isnan(new["sigma0"][0, 0]).values.tolist() == [[False, True], [True, False]]
    assert new.attrs["warning_codes"] == ["crosstalk_needs_raw"]


def test_a_ripple_cannot_be_taken_without_the_raw_frames(soil, tmp_path, capsys):
    hz = surfaces.FREQUENCY_HZ
    ripple = 1 + 0.3 * np.exp(-2j * np.pi * hz / 1e8)
    assert recalibrate(soil, tmp_path, ripple[:, None, None] * np.eye(2), hz) == 2
    assert "across the band, as with another delay or ripple" in capsys.readouterr().err
    assert not (tmp_path / "out" / "soil").exists()


def test_the_archive_says_what_else_it_lacks(soil, tmp_path, capsys):
    later = saved(tmp_path, 1, 2 * np.eye(2))
    power = keep(tmp_path / "archive" / "power", make_rows([frames([0])], **NEAR))
    assert reprocess(soil[0], power, "--calibration", later, "-o", tmp_path / "out") == 2
    printed = capsys.readouterr().err
    assert "give that one's file with --previous" in printed
    assert "only sigma0 and covariance keep enough" in printed
    assert reprocess(tmp_path, "--calibration", later, "-o", tmp_path / "out") == 2
    assert "holds series of the archive: name one" in capsys.readouterr().err
