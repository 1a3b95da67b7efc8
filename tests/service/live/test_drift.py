"""A tower that visits its reflector and the sky: live, after a restart, and from files."""

import contextlib

import numpy as np
import pytest

from sinclair.clients import Client
from sinclair.service import Description, InputError, open_dataset, save_calibration
from sinclair.service.offline import job
from sinclair.service.offline.opening import open_job
from sinclair.service.offline.settings import Settings
from tests.models import drift, targets

from ..processing.drift.season import CALIBRATED_NS, HOUR_NS, WIRE, calibrate, calibrated
from ..running import ForkedService, until

REFERENCE, SKY, FIELD = (-30, 0), (0, 60), (10, 0)
PROGRAMME = {"azimuth_deg": [10], "frames": 8, "reference_deg": REFERENCE, "sky_deg": SKY}
PATH = "/v1/radars/tower"
WIRE_DB = 20 * np.log10(np.abs(WIRE(np.ones(1))[0]))


def tower(tmp_path, site, calibration):
    save_calibration(calibration, tmp_path / "calibration.json")
    radar = {
        "id": "tower",
        "radar": site.radar.table | {"programme": PROGRAMME},
        "source": {"kind": "ingest"},
        "calibration": "calibration.json",
        "archive": [{"product": "matrices", "every_s": 3600, "start_m": 11, "stop_m": 13}],
    }
    return ForkedService(tmp_path, {"radars": [radar]})


def stop_at(site, pointing, hour, warmth, reflector=True):
    """Return what to send of one stop. An echo that grows by the hour hides the wire."""
    ghost = (targets.fixed(0.1 * (1 + hour) * np.eye(2)), 12.1)
    seen = {REFERENCE: [site.reflector] * reflector, SKY: [], FIELD: [(WIRE, 12)]}[pointing]
    first_ns = (
        CALIBRATED_NS + (24 + hour) * HOUR_NS + [REFERENCE, SKY, FIELD].index(pointing) * 10**9
    )
    return {
        "samples": site.record([ghost, *seen], warmth, 8),
        "time_ns": first_ns + np.arange(8) * 10**7,
        "pointing_rad": np.radians([pointing] * 8),
    }


def field_errors_db(dataset):
    """Return ``[row, 2, 2]``: the error of the wire's level in the rows that look at it."""
    rows = np.isclose(np.degrees(dataset["azimuth_rad"]), FIELD[0])
    power = (np.abs(dataset["matrices"].values[rows]) ** 2).sum(axis=1) / 1.5
    return 10 * np.log10(power) - WIRE_DB


def test_drift_and_sky_are_corrected_alike_live_after_a_restart_and_in_files(tmp_path, monkeypatch):
    site, calibration = calibrated("Stepped")
    warmths = [0.7, 0.85, 1.0]
    stops = [
        stop_at(site, at, hour, w)
        for hour, w in enumerate(warmths)
        for at in (REFERENCE, SKY, FIELD)
    ]
    service = tower(tmp_path, site, calibration)
    with service, Client(service.url) as client, client.sender("tower") as sender:
        for stop in stops[:2]:
            sender.send(**stop)
    # The restart comes between the visits and the field, and the recording has neither visit.
    with service, Client(service.url) as client:
        recording = client.start_recording("tower")
        with client.sender("tower") as sender:
            for stop in stops[2:]:
                sender.send(**stop)
        until(lambda: service.get(PATH)["counters"]["received"] == 56)
        client.stop_recording("tower")
        client.download(recording["id"], tmp_path / "run.sigmf")
        assert service.get(PATH)["alarms"] == []

    (folder,) = tmp_path.rglob("archive/tower/matrices")
    assert len(list(folder.iterdir())) <= 2  # one before the first sky, and none for each pass
    live = open_dataset(folder, azimuth_deg=FIELD[0])
    assert live.attrs["warnings"] == []
    assert np.abs(field_errors_db(live)).max() < 0.3
    np.testing.assert_allclose(live["drift_db"], drift.element_drift(warmths)[0], atol=0.2)

    span = {"product": "matrices", "start_m": 11, "stop_m": 13}
    again = open_dataset(tmp_path / "run.sigmf", **span)
    np.testing.assert_array_equal(again["matrices"][::24], live["matrices"])
    # Under a later calibration, the recorded visits and backgrounds still hold.
    later = calibrate(site, warmth=-0.3, at_ns=CALIBRATED_NS + 500 * HOUR_NS)
    redone = open_dataset(tmp_path / "run.sigmf", calibration=later, **span)
    assert redone.attrs["warnings"] == []
    assert np.abs(field_errors_db(redone)).max() < 0.3

    # A cluster's workers take the parts in any order.
    monkeypatch.setattr(job, "PART_BYTES", 3 * stops[0]["samples"][0].nbytes)
    settings = Settings.make(calibration=later, **span)
    with contextlib.closing(open_job((tmp_path / "run.sigmf",), settings)) as opened:
        parts = opened.plan().parts
        rows = [list(opened.rows(p.start, p.stop, lambda _: None)) for p in parts[::-1]][::-1]
    assert len(parts) > 10
    in_parts = np.concatenate([result.data for part in rows for result in part])
    np.testing.assert_allclose(in_parts, redone["matrices"], atol=1e-7)


def test_a_lost_reflector_is_an_alarm_until_it_is_seen_again(tmp_path):
    site, calibration = calibrated("Stepped")
    service = tower(tmp_path, site, calibration)
    with service, Client(service.url) as client, client.sender("tower") as sender:
        sender.send(**stop_at(site, REFERENCE, 0, 0, reflector=False))
        sender.send(**stop_at(site, FIELD, 0, 0))
        (alarm,) = until(lambda: service.get(PATH)["alarms"])
        assert (alarm["kind"], "missing" in alarm["message"]) == ("reference", True)
        sender.send(**stop_at(site, REFERENCE, 1, 0))
        until(lambda: not service.get(PATH)["alarms"])


def test_a_positioner_visits_the_reflector_and_the_sky_before_its_pointings(tmp_path):
    programme = PROGRAMME | {"reference_deg": [4, 0], "sky_deg": [6, 3], "frames": 4}
    radar = {
        "id": "tower",
        "source": {"kind": "simulator", "preset": "cor"},
        "programme": programme,
        "positioner": {"simulate": True, "settle_s": 0.05, "start": False},
    }
    with ForkedService(tmp_path, {"radars": [radar]}) as service, Client(service.url) as client:
        recording = client.start_recording("tower")
        service.call("POST", f"{PATH}/positioner/start")
        until(lambda: service.get(f"{PATH}/positioner")["runs"])
        assert service.get(PATH)["has_background"]
        client.stop_recording("tower")
        client.download(recording["id"], tmp_path / "run.sigmf")
    azimuths = np.degrees(open_dataset(tmp_path / "run.sigmf")["azimuth_rad"].values)
    np.testing.assert_allclose(azimuths[azimuths > 1][:12], np.repeat([4, 6, 10], 4), atol=0.2)


def test_the_wizard_records_the_reflector_and_a_refresh_asks_for_it_again(tmp_path):
    radar = {"id": "tower", "source": {"kind": "simulator", "preset": "chirp35"}}
    with ForkedService(tmp_path, {"radars": [radar]}) as service:

        def guided(method, **keys):
            state = service.call(
                "POST", f"{PATH}/procedure", {"method": method, "range_m": 12, **keys}
            )
            for step in state["steps"][:-1]:
                service.call("POST", f"{PATH}/procedure/steps/{step['name']}/place")
                service.call("POST", f"{PATH}/procedure/steps/{step['name']}/capture")
            service.call("POST", f"{PATH}/procedure/solve")
            revision = service.get(f"{PATH}/activation")["revision"]
            service.call("POST", f"{PATH}/procedure/activate", {"revision": revision})
            active = service.get(f"{PATH}/procedure")["calibration"]
            return [step["name"] for step in state["steps"]], active["warnings"]

        assert guided("general", reference_range_m=20)[0][-2:] == ["reference", "test"]
        assert guided("refresh") == (["background", "sphere", "reference", "test"], [])


@pytest.mark.parametrize("visits", [{"reference_deg": [10.3, 0]}, {"sky_deg": [-30, 0.1]}])
def test_a_visit_needs_a_pointing_of_its_own(visits):
    site, _ = calibrated("Stepped")
    with pytest.raises(InputError, match="reference_deg needs a pointing of its own"):
        Description.from_table(site.radar.table | {"programme": PROGRAMME | visits})
