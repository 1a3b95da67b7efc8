"""A modelled month of drift and snowfall, live and then again from the service's own files."""

from types import SimpleNamespace

import numpy as np
import pytest

from sinclair.clients import Client
from sinclair.service import open_dataset, save_calibration
from sinclair.service.cli import main
from tests.models import drift, month
from tests.service.processing.drift.season import CALIBRATED_NS, HOUR_NS, calibrate
from tests.service.running import ForkedService, until

HOURS = np.arange(1, 30 * 24, 17)  # so that the rows fall at all times of day
SECOND_HOUR = 22 * 24 + 6
FRAMES = 64
ANTENNA = {
    "beamwidth_deg": month.BEAM_DEG,
    "height_m": month.HEIGHT_M,
    "incidence_deg": month.INCIDENCE_DEG,
}


def calibrate_at(site, hour, path):
    at_ns = CALIBRATED_NS + hour * HOUR_NS
    save_calibration(calibrate(site, warmth=drift.warmth(3600 * hour), at_ns=at_ns), path)
    return path


@pytest.fixture(scope="module")
def season(tmp_path_factory):
    """Run the month through a real service, which takes the second calibration on day 22."""
    folder, site = tmp_path_factory.mktemp("month"), month.Tower()
    first = calibrate_at(site, 0, folder / "autumn.json")
    second = calibrate_at(site, SECOND_HOUR, folder / "winter.json")
    radar = {
        "id": "tower",
        "radar": site.table | {"antenna": ANTENNA},
        "source": {"kind": "ingest"},
        "calibration": first.name,
        "record": {"rotate_gb": 0.004},
        "archive": [
            {"product": "sigma0", "every_s": 3600},
            {"product": "covariance", "every_s": 3600, "start_m": 9, "stop_m": 12},
        ],
    }
    truths_db = []
    with ForkedService(folder, {"radars": [radar]}) as service, Client(service.url) as client:
        until(lambda: client.recordings())

        def send(hours):
            with client.sender("tower") as sender:
                for hour in hours.tolist():
                    samples, truth_db = site.field(3600 * hour, drift.warmth(3600 * hour), FRAMES)
                    first_ns = CALIBRATED_NS + hour * HOUR_NS
                    sender.send(samples, time_ns=first_ns + np.arange(FRAMES) * 10**7)
                    truths_db.append(truth_db)
            until(lambda: client.status("tower")["counters"]["received"] == FRAMES * len(truths_db))

        send(HOURS[HOURS < SECOND_HOUR])
        client.activate("tower", client.import_calibration("tower", second)["id"])
        send(HOURS[HOURS > SECOND_HOUR])
    archive = service.data_dir / "archive" / "tower"
    return SimpleNamespace(
        folder=folder, archive=archive, truth_db=np.array(truths_db), calibrations=[first, second]
    )


def reprocess(*arguments):
    return main(["reprocess", "--quiet", *map(str, arguments)])


def worst_error_db(series, truth_db):
    level_db, low_db, high_db, _ = series["sigma0"].values.swapaxes(0, 1)
    assert series.attrs["warnings"] == []
    assert np.all((low_db < truth_db) & (truth_db < high_db))
    return np.abs(level_db - truth_db).max()


def test_the_live_archive_holds_sigma0_through_drift_and_snow(season):
    live = open_dataset(season.archive / "sigma0")
    assert np.ptp(live["drift_db"].values) > 2 and np.ptp(live["drift_deg"].values) > 40
    assert worst_error_db(live, season.truth_db) < 0.3


def test_one_command_redoes_the_month_between_its_calibrations(season, tmp_path, capsys):
    where = (season.folder / "service.toml", "--data-dir", season.folder / "data", "-o", tmp_path)
    assert reprocess(*where, "--calibration", *season.calibrations[::-1]) == 0
    assert f"sigma0: {len(HOURS)} rows" in capsys.readouterr().out

    again, live = (open_dataset(folder / "sigma0") for folder in (tmp_path, season.archive))
    assert worst_error_db(again, season.truth_db) < 0.3
    np.testing.assert_array_equal(again["time"], live["time"])
    assert len(set(again["calibration_id"].values)) > 2
    assert len(open_dataset(tmp_path / "covariance")["time"]) == len(HOURS)


def test_with_the_recorded_calibrations_the_rows_are_the_live_ones(season, tmp_path):
    recordings = season.folder / "data" / "recordings"
    assert reprocess(recordings, "--product", "sigma0", "--every-s", 3600, "-o", tmp_path) == 0
    again, live = (open_dataset(folder / "sigma0") for folder in (tmp_path, season.archive))
    np.testing.assert_allclose(again["sigma0"], live["sigma0"], atol=1e-3)


def test_the_archive_takes_the_later_calibration_as_the_raw_frames_do(season, tmp_path):
    first, second = season.calibrations
    series = [season.archive / name for name in ("sigma0", "covariance")]
    assert reprocess(*series, "--previous", first, "--calibration", second, "-o", tmp_path) == 0
    where = (season.folder / "service.toml", "--data-dir", season.folder / "data")
    assert reprocess(*where, "--calibration", second, "-o", tmp_path / "raw") == 0

    stored, raw = (open_dataset(folder / "sigma0") for folder in (tmp_path, tmp_path / "raw"))
    assert worst_error_db(stored, season.truth_db) < 0.3
    np.testing.assert_allclose(stored["sigma0"][:, :3], raw["sigma0"][:, :3], atol=0.06)
    for name, tolerance in {"drift_db": 0.05, "drift_deg": 0.5, "drift_delay_ns": 0.001}.items():
        np.testing.assert_allclose(stored[name], raw[name], atol=tolerance)
    assert set(stored["calibration_id"].values) == set(raw["calibration_id"].values)
    stored, raw = (
        open_dataset(folder / "covariance")["covariance"].values
        for folder in (tmp_path, tmp_path / "raw")
    )
    assert np.abs(stored - raw).max() < 0.01 * np.abs(raw).max()
