"""Following a reference reflector, against the drifting radars of ``tests.models.drift``."""

import dataclasses

import numpy as np
import pytest

from sinclair.service import Description, Setup
from sinclair.service.core.processing_options import Processing
from sinclair.service.processing import Pipeline
from tests.models import drift, targets

from .season import (
    CALIBRATED_NS,
    HOUR_NS,
    KINDS,
    WIRE,
    block,
    calibrate,
    calibrated,
    codes,
    new_site,
    run,
    scenes_of,
    wire_error_db,
)

PROGRAMME = {"programme": {"azimuth_deg": [10, 20], "frames": 8, "reference_deg": [-30, 0]}}


def wire_scene(site, snow_db=0.0):
    """Return the wire on the stand, and the reflector under snow that may vary by frame."""
    loss = 10 ** (-np.reshape(snow_db, (-1, 1, 1, 1)) / 20)
    return [(WIRE, site.radar.range_m), (lambda hz: loss * site.reflector[0](hz), site.reflector_m)]


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_radar_is_corrected_and_reports_its_drift(kind):
    site, calibration = calibrated(kind)
    warmth = np.linspace(1, -1, 12)
    frames = block(site.record(wire_scene(site), warmth, 12), period_ns=HOUR_NS)
    result = run(site, calibration, [frames])

    assert codes(result) == []
    assert np.abs(wire_error_db(site, result)).max() < 0.2
    db, deg, ns = drift.element_drift(warmth, site.channels)
    np.testing.assert_allclose(result.extras["drift_db"], db, atol=0.15)
    np.testing.assert_allclose(result.extras["drift_deg"], deg, atol=1.5)
    if kind != "Polarizer":  # whose band of 10 MHz cannot show picoseconds
        np.testing.assert_allclose(result.extras["drift_delay_ns"], ns, atol=0.03)
    left_in = run(site, calibration, [frames], {"correct_drift": False})
    unaware = run(site, dataclasses.replace(calibration, reflector=None), [frames])
    np.testing.assert_array_equal(left_in.data, unaware.data)
    assert np.abs(wire_error_db(site, left_in)).max() > 0.9
    np.testing.assert_array_equal(left_in.extras["drift_db"], result.extras["drift_db"])


@pytest.mark.parametrize("kind", ["Stepped", "Chirp", "Switched"])
def test_a_cable_that_grows_by_most_of_a_cell_moves_no_echo(kind):
    site, calibration = calibrated(kind)
    before = run(site, calibration, [block(site.record(wire_scene(site), 0, 1))], stop_m=14)
    site.channels[:2, 2] = 0.7e9 / np.ptp(site.radar.frequency_hz)
    after = run(site, calibration, [block(site.record(wire_scene(site), 1, 1))], stop_m=14)
    assert np.abs(after.data - before.data).max() < 0.03 * np.abs(before.data).max()


@pytest.mark.parametrize("seed", range(4))
def test_fading_ground_shows_which_side_has_drifted(seed):
    site, calibration = calibrated("Stepped")
    random = np.random.default_rng(seed)
    site.channels = random.uniform(-1, 1, (4, 3)) * [1.2, 25, 0.02]
    frames = block(site.record([site.ground(32), site.reflector], 1, 32))
    result = run(site, calibration, [frames], product="covariance")
    db, deg, _ = drift.element_drift(1, site.channels)
    np.testing.assert_allclose(result.extras["drift_db"][0], db, atol=0.15)
    np.testing.assert_allclose(result.extras["drift_deg"][0], deg, atol=1.5)


@pytest.mark.parametrize("kind", ["Stepped", "Polarizer"])
def test_the_size_of_the_blocks_changes_nothing(kind):
    site, calibration = calibrated(kind)
    scene = [site.ground(14), *wire_scene(site, np.repeat([0, 5, 0, 40, 0, 0, 0], 2))]
    whole = block(site.record(scene, np.linspace(0, 0.4, 14), 14))
    pieces = [whole.cut(start, stop) for start, stop in [(0, 1), (1, 6), (6, 7), (7, 14)]]
    for request in ({}, {"product": "covariance", "looks": 2}):
        one, other = (
            run(site, calibration, blocks, {"average": 2}, **request)
            for blocks in ([whole], pieces)
        )
        np.testing.assert_array_equal(one.data, other.data)
        np.testing.assert_allclose(one.extras["drift_db"], other.extras["drift_db"], atol=1e-6)


@pytest.mark.parametrize(
    ("snow_db", "expected", "error_db"),
    [
        (2, ["reference_jumped"], 2),
        (6, ["reference_jumped", "drift_large"], 0),
        (40, ["reference_lost"], 0),
    ],
)
def test_snow_on_the_reflector_warns_until_it_goes(snow_db, expected, error_db):
    site, calibration = calibrated("Stepped")
    frames = block(
        site.record(wire_scene(site, np.repeat([0, snow_db, 0], 3)), 0.3, 9),
        period_ns=HOUR_NS // 30,
    )
    description = Description.from_table(site.radar.table)
    pipeline = Pipeline(description, Setup(Processing(), calibration))
    records = pipeline.push(frames)[0].raw.drift.records
    assert (records["doubts"] > 0).tolist() == [False] * 3 + [True] * 3 + [False] * 3
    assert (records["doubt_db"][3:6] > 0.95 * error_db).all()
    result = run(site, calibration, [frames])
    assert codes(result) == expected
    errors_db = wire_error_db(site, result)[:, 0, 0]
    np.testing.assert_allclose(errors_db, np.repeat([0, error_db, 0], 3), atol=0.2)


def test_snow_that_builds_up_in_minutes_warns_and_a_day_of_drift_does_not():
    site, calibration = calibrated("Stepped")
    snowing = site.record(wire_scene(site, np.linspace(0, 2.5, 30)), 0, 30)
    assert codes(run(site, calibration, [block(snowing, period_ns=HOUR_NS // 60)])) == [
        "reference_jumped"
    ]
    warming = site.record(wire_scene(site), np.sin(np.linspace(0, 2 * np.pi, 48)), 48)
    assert codes(run(site, calibration, [block(warming, period_ns=HOUR_NS // 2)])) == []


def test_a_large_drift_is_corrected_with_a_warning_unless_the_limit_allows_it():
    site, calibration = calibrated("Stepped")
    frames = [block(site.record(wire_scene(site), 2, 2))]
    result = run(site, calibration, frames)
    assert codes(result) == ["drift_large"]
    assert np.abs(wire_error_db(site, result)).max() < 0.2
    assert codes(run(site, calibration, frames, {"drift_limit_db": 6})) == []


def test_a_visit_holds_for_the_pointings_after_it_and_then_grows_stale():
    site, calibration = calibrated("Stepped")
    later_ns = CALIBRATED_NS + 50 * HOUR_NS
    wire = [(WIRE, site.radar.range_m)]

    def at(pointing_deg, echoes, sequence, hours=0):
        return block(
            site.record(echoes, 1, 8), later_ns + hours * HOUR_NS, 10**7, sequence, pointing_deg
        )

    visit = at((-30, 0), [site.reflector], 0)
    result = run(site, calibration, [visit, at((10, 0), wire, 8)], tables=PROGRAMME)
    assert codes(result) == []
    assert np.abs(wire_error_db(site, result)[8:]).max() < 0.2
    for blocks in ([at((10, 0), wire, 0)], [visit, at((10, 0), wire, 8, hours=2)]):
        assert codes(run(site, calibration, blocks, tables=PROGRAMME)) == ["reference_not_visited"]


def test_a_pass_gives_one_corrected_row_with_its_drift():
    site, calibration = calibrated("Stepped")
    stops = [
        ((-30, 0), site.reflector),
        *[((az, 0), (WIRE, site.radar.range_m)) for az in (10, 20)],
    ]
    blocks = [
        block(site.record([echo], 1, 8), sequence=8 * place, pointing_deg=pointing)
        for place, (pointing, echo) in enumerate(stops)
    ]
    span = {"start_m": 10, "stop_m": 14}
    result = run(site, calibration, blocks, tables=PROGRAMME, product="rcs_angle", **span)
    assert codes(result) == []
    true_m2 = 4 * np.pi * np.abs(WIRE(np.ones(1))[0]) ** 2
    np.testing.assert_allclose(10 * np.log10(result.data[0, 0] / true_m2), 0, atol=0.25)
    np.testing.assert_allclose(result.extras["drift_db"][0], drift.element_drift(1)[0], atol=0.15)


def test_what_remains_of_the_drift_is_in_the_interval():
    site, calibration = calibrated("Stepped")
    antenna = {"antenna": {"beamwidth_deg": 8, "height_m": 10, "incidence_deg": 48}}
    request = {"tables": antenna, "product": "sigma0"}
    frames = [block(site.record([site.ground(64), site.reflector], 1, 64))]
    plain = run(site, dataclasses.replace(calibration, reflector=None), frames, **request)
    corrected = run(site, calibration, frames, **request)
    left_in = run(site, calibration, frames, {"correct_drift": False}, **request)

    def half_db(result):
        return (result.data[0, 2, 1, 1] - result.data[0, 1, 1, 1]) / 2

    assert half_db(plain) < half_db(corrected) < half_db(plain) + 0.1
    assert left_in.data[0, 0, 1, 1] == pytest.approx(corrected.data[0, 0, 1, 1] - 2, abs=0.1)
    assert left_in.data[0, 2, 1, 1] > corrected.data[0, 0, 1, 1]


def test_uncalibrated_results_keep_the_drift_and_have_no_extras():
    site, calibration = calibrated("Stepped")
    frames = [block(site.record(wire_scene(site), 1, 2))]
    result = run(site, calibration, frames, calibrated=False)
    np.testing.assert_array_equal(result.data, run(site, None, frames).data)
    assert "drift_db" not in result.extras


def test_clipping_is_judged_before_the_correction():
    site, calibration = calibrated("Stepped")
    samples = site.record(wire_scene(site), 1, 2)
    full_scale = 1.01 * float(np.abs(samples.view("f4")).max())
    samples[1, 0, 0, 5] = full_scale
    result = run(site, calibration, [block(samples)], tables={"full_scale": full_scale})
    assert result.stamps.flags.tolist() == [0, 1]


def test_doppler_mode_is_corrected_too():
    site, calibration = calibrated("Stepped")
    frames = [block(site.record(wire_scene(site), 1, 8), period_ns=4 * 10**6)]
    result = run(site, calibration, frames, {"doppler": True, "average": 8})
    np.testing.assert_allclose(result.extras["drift_db"][0], drift.element_drift(1)[0], atol=0.15)
    assert abs(wire_error_db(site, result)[0, 0, 0]) < 0.2


def test_a_radar_with_one_element_follows_its_reflector():
    site = new_site("Stepped")
    radar = site.radar
    radar.table |= {"transmit": ["v"], "channels": ["v"]}
    radar.sent, radar.taken = radar.sent[1:], radar.taken[1:, 1:]
    calibration = calibrate(site, "general", scenes=scenes_of(site, "refresh"))
    sphere = targets.fixed(np.abs(WIRE(np.ones(1))[0, 1, 1]) * np.eye(2))
    result = run(site, calibration, [block(site.record([(sphere, 12), site.reflector], 1, 2))])
    assert np.abs(wire_error_db(site, result)[:, 1, 1]).max() < 0.1
    assert np.isnan(result.extras["drift_db"][0]).tolist() == [[True, True], [True, False]]


@pytest.mark.parametrize(("hidden", "expected"), [(2, []), (3, ["reference_lost"])])
def test_a_reflector_may_be_hidden_for_a_moment(hidden, expected):
    site, calibration = calibrated("Stepped")
    snow_db = np.repeat([0, 60, 0], [2, hidden, 1])
    result = run(
        site, calibration, [block(site.record(wire_scene(site, snow_db), 1, len(snow_db)))]
    )
    assert codes(result) == expected
    assert np.abs(wire_error_db(site, result)).max() < 0.2
