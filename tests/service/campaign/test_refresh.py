"""A refresh from a sphere, and the reference step, on the drifting radars of the models."""

import dataclasses
import json
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

from sinclair.calib import Calibration, CalibrationInputError
from sinclair.service import InputError, load_calibration
from sinclair.service.campaign import Step
from sinclair.service.campaign.files.run import run_campaign
from tests.models import targets

from ..processing.drift.season import (
    CALIBRATED_NS,
    HOUR_NS,
    KINDS,
    WIRE,
    block,
    calibrate,
    calibrated,
    new_site,
    run,
    scenes_of,
    wire_error_db,
)

SAMPLE = Path(__file__).parents[2] / "samples" / "v3" / "calibration.json"


def errors_db(site, calibration, warmth):
    """Return the error of a wire's mean level, when the drift is not followed."""
    fixed = dataclasses.replace(calibration, reflector=None)
    frames = block(site.record([(WIRE, site.radar.range_m)], warmth))
    return wire_error_db(site, run(site, fixed, [frames], {"average": 16}))[0]


@pytest.mark.parametrize("kind", KINDS)
def test_a_sphere_alone_refreshes_every_kind_of_radar(kind):
    site, previous = calibrated(kind)
    later_ns = CALIBRATED_NS + 240 * HOUR_NS
    renewed = calibrate(site, "refresh", 1, at_ns=later_ns, previous=previous)
    assert np.abs(errors_db(site, previous, 1)).max() > 0.9
    left_db = np.abs(errors_db(site, renewed, 1))
    assert (left_db < np.minimum(renewed.interval_db(), 0.45)).all()
    assert renewed.warnings == ()
    assert (renewed.measured - previous.measured).days == 10
    assert renewed.uncertainty["leakage_db"] >= previous.uncertainty["leakage_db"]
    result = run(site, renewed, [block(site.record([site.reflector], 1), later_ns)])
    assert np.abs(result.extras["drift_db"].mean(axis=0).diagonal()).max() < 0.05


def test_without_cross_talk_the_side_is_unknown_until_a_depolarizer_shows_it():
    site = new_site("Stepped")
    site.radar.receive *= np.eye(2)
    site.radar.transmit *= np.eye(2)
    previous = calibrate(site)
    alone = calibrate(site, "refresh", 1, previous=previous)
    assert 0.4 < abs(errors_db(site, alone, 1)[0, 1]) < alone.interval_db()[0, 1]
    grid = Step(name="grid", target={"kind": "depolarizer"}, range_m=12)
    scenes = [*scenes_of(site, "refresh"), (grid, [(targets.dihedral_target(20, 0.1), 12)])]
    helped = calibrate(site, "refresh", 1, scenes, previous=previous)
    assert np.abs(errors_db(site, helped, 1)).max() < 0.15
    assert helped.interval_db()[0, 1] < alone.interval_db()[0, 1]


def test_a_radar_with_one_element_is_refreshed():
    site = new_site("Stepped")
    radar = site.radar
    radar.table |= {"transmit": ["v"], "channels": ["v"]}
    radar.sent, radar.taken = radar.sent[1:], radar.taken[1:, 1:]
    previous = calibrate(site, "general", scenes=scenes_of(site, "refresh"))
    renewed = calibrate(site, "refresh", 1, previous=previous)
    assert errors_db(site, renewed, 1)[1, 1] == pytest.approx(
        errors_db(site, previous, 0)[1, 1], abs=0.1
    )


def test_the_refresh_of_a_calibration_by_a_sphere_alone_keeps_its_open_leakage():
    site = new_site("CoherentOnReceive")
    previous = calibrate(site, scenes=scenes_of(site, "refresh"))
    renewed = calibrate(site, "coherent_on_receive_refresh", 1, previous=previous)
    matrix = np.array([[1, 0.05], [0.05, 1]])
    assert renewed.interval_db(matrix)[0, 1] >= previous.interval_db(matrix)[0, 1] > 5


def test_a_refresh_needs_an_earlier_calibration_and_warns_if_it_drops_the_reflector():
    site, previous = calibrated("Stepped")
    with pytest.raises(InputError, match="needs an earlier calibration"):
        calibrate(site, "refresh")
    renewed = calibrate(site, "refresh", scenes=scenes_of(site, "refresh")[:1], previous=previous)
    assert (renewed.warning_codes, renewed.reflector) == (("reference_dropped",), None)


def test_a_faint_reflector_warns_and_a_missing_one_is_refused():
    site = new_site("Stepped")
    *others, (step, _) = scenes_of(site, "general")
    faint = (targets.fixed(0.007 * np.eye(2)), site.reflector_m)
    assert "reference_faint" in calibrate(site, scenes=[*others, (step, [faint])]).warning_codes
    with pytest.raises(InputError, match="step reference has to be measured again"):
        calibrate(site, scenes=[*others, (step, [])])


def test_a_campaign_file_records_the_reflector_and_its_date(tmp_path):
    site = new_site("Stepped")
    (tmp_path / "radar.toml").write_text(
        "".join(f"{key} = {json.dumps(value)}\n" for key, value in site.radar.table.items())
    )
    text = (
        'method = "general"\nradar = "radar.toml"\nrange_m = 12\nmeasured = 2025-03-01T10:00:00\n'
    )
    scenes = {
        "background": ('"background"', [site.reflector]),
        "sphere": ('{ kind = "trihedral", edge_m = 0.1 }', [(targets.trihedral_target(0.1), 12)]),
    }
    for roll in (0, 22.5):
        target = f'{{ kind = "dihedral", width_m = 0.1, height_m = 0.1, roll_deg = {roll} }}'
        scenes[f"dihedral-{roll}"] = target, [(targets.dihedral_target(roll, 0.1), 12)]
    for name, (target, echoes) in scenes.items():
        np.save(tmp_path / f"{name}.npy", site.record({*echoes, site.reflector}))
        text += f'[[step]]\nname = "{name}"\ntarget = {target}\nrecording = "{name}.npy"\n'
    text += '[[step]]\ntarget = "reference"\nrecording = "background.npy"\n'
    path = tmp_path / "campaign.toml"
    path.write_text(text)
    with pytest.raises(InputError, match="reference reflector needs its range_m"):
        run_campaign(path)
    path.write_text(text + "range_m = 22.8\n")
    calibration = run_campaign(path).calibration
    assert calibration.warnings == ()
    assert calibration.measured == datetime(2025, 3, 1, 10, tzinfo=UTC)
    assert calibration.reflector["range_m"] == pytest.approx(22.8, abs=0.02)
    assert "Reference reflector: at 22.8" in calibration.summary()
    assert calibration.to_dict()["version"] == 3
    assert Calibration.from_json(calibration.to_json()) == calibration


def test_the_sample_of_version_3_keeps_its_id_and_its_reflector():
    calibration = load_calibration(SAMPLE)
    assert calibration.id == "c387f5d71dc248a4"
    assert calibration.reflector["echoes"]["vv"] == {
        "amplitude": [0.0004, -0.0003],
        "delay_ns": 153,
    }
    assert calibration.measured == datetime(2025, 11, 3, 9, 5, tzinfo=UTC)


@pytest.mark.parametrize(
    "damage",
    [
        {"echoes": {}},
        {"echoes": {"xx": {}}},
        {"echoes": {"hh": {"amplitude": 0}}},
        {"range_m": "a"},
    ],
)
def test_a_damaged_reflector_is_refused(damage):
    content = json.loads(SAMPLE.read_text())
    content["reflector"] |= damage
    with pytest.raises(CalibrationInputError, match="reflector"):
        Calibration.from_dict(content)
