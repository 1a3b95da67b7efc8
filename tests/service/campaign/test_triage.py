"""A campaign warns of a cause that its interval does not cover, or of too wide an interval."""

from dataclasses import replace

import numpy as np
import pytest

from sinclair.service.campaign import Measurement, Tolerance, solve
from tests.models.calibration_range import RECEIVE
from tests.models.targets import dihedral_target, fixed, sphere_target, wire_target
from tests.service.campaign.field import BALL, GENERAL, PROBE, WIRE_TEST, Site, corner
from tests.service.campaign.test_smoothing import ACROSS, GrassySite

WEAK_SITES = {
    "target_too_faint": (lambda: Site(noise=1.2e-4), "Noise and misfit"),
    "target_in_clutter": (lambda: GrassySite(grass_db=-25), "Clutter and the stand"),
}
EXACT = {"size_tolerance_db": 0.01, "range_tolerance_m": 0.001}


@pytest.mark.parametrize("code", WEAK_SITES)
def test_a_weak_step_is_a_note_until_the_interval_passes_the_tolerance(code):
    site, term = WEAK_SITES[code][0](), WEAK_SITES[code][1]
    taken = site.take([(step.model_copy(update=EXACT), target) for step, target in GENERAL])
    report = taken[1].report
    assert (report.verdict, report.fault_codes) == ("weak", (code,))
    quiet = solve(site.description, "general", taken)
    assert not quiet.warnings and report.faults[0] in " ".join(quiet.notes)
    assert (np.abs(site.error_db(quiet)) < quiet.interval_db(PROBE)).all()

    tolerance = Tolerance(interval_db=0.9 * quiet.interval_db().max())
    strict = solve(site.description, "general", taken, tolerance=tolerance)
    assert (strict.warning_codes[0], strict.warning_codes[-1]) == (code, "interval_over_tolerance")
    assert term in strict.warnings[-1] and report.faults[0] not in " ".join(strict.notes)


def test_a_loosely_known_target_is_named_by_the_default_tolerance():
    loose = BALL[0].model_copy(update={"size_tolerance_db": 1.5}), BALL[1]
    calibration = Site().calibrate([loose, *GENERAL[1:]])
    assert calibration.warning_codes == ("interval_over_tolerance",)
    assert "size_tolerance_db" in calibration.warnings[0]
    assert not Site().calibrate([loose, *GENERAL[1:]], tolerance=Tolerance(interval_db=2)).warnings


def test_each_cause_keeps_its_own_code_through_a_stored_measurement():
    site = Site(moved_m=lambda frames: 3e-4 * frames)
    taken = site.take([(*BALL, 12.6), corner(0, 0.2), GENERAL[2]])
    stored = [Measurement.from_bytes(each.to_bytes()) for each in taken]
    codes = set(solve(site.description, "general", stored).warning_codes)
    assert codes >= {"target_drifts", "target_misplaced", "target_in_near_field"}
    assert "unclassified" not in codes


def test_a_weak_step_that_an_earlier_release_stored_still_warns():
    site = Site(noise=1.2e-4)
    _, sphere, *others = site.take(GENERAL)
    report = sphere.report.model_copy(update={"faults": (), "fault_codes": ()})
    old = replace(sphere, report=report, spectra=None)
    assert solve(site.description, "general", [old, *others]).warning_codes == ("unclassified",)


def test_a_passer_by_who_was_left_out_is_only_a_note():
    site = Site(frames=16)
    raw = site.record((sphere_target(), 12))
    raw[5] += site.record((fixed(np.eye(2) / 2), 12.05))[0]
    taken = [site.measure(BALL[0], raw), *site.take(GENERAL[1:])]
    calibration = solve(site.description, "general", taken)
    assert not calibration.warnings and site.worst_db(calibration) < 0.05
    assert "1 of 16 frames were left out" in " ".join(calibration.notes)


def test_a_faint_test_target_is_a_note_if_it_passes_and_a_cause_if_it_fails():
    faint = WIRE_TEST[0].model_copy(
        update={"target": WIRE_TEST[0].target.model_copy(update={"rcs_dbsm": -30})}
    )
    passed = Site().calibrate([*GENERAL, (faint, wire_target(45, rcs_dbsm=-30))])
    assert not passed.warnings and "Step wire: The signal to noise" in " ".join(passed.notes)
    failed = Site().calibrate([*GENERAL, (faint, wire_target(45, rcs_dbsm=-32))])
    assert failed.warning_codes == ("target_too_faint", "verification_failed")


def test_a_rolled_target_is_a_cause_of_its_own():
    askew = corner(22.5, known_size=False)[0], dihedral_target(24.2)
    assert Site().calibrate([*GENERAL[:2], askew]).warning_codes == ("target_rolled",)


def test_a_deaf_stretch_of_the_band_warns_though_the_band_as_a_whole_is_good():
    response = 0.06 + 1 / (1 + np.exp(50 * (ACROSS - 0.2)))
    site = Site(receive=response[:, None, None] * RECEIVE, noise=3e-5)
    calibration = site.calibrate(GENERAL, tolerance=Tolerance(interval_db=0.4))
    assert calibration.warning_codes == ("calibration_poorly_determined",)
