"""Radars that measure only some of the elements."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from sinclair.calib import Calibration, UndeterminedError
from sinclair.service.campaign import methods, plan
from sinclair.service.cli import main
from sinclair.service.core.errors import InputError
from tests.models.calibration_range import RECEIVE, TRANSMIT
from tests.models.targets import mirror_gain, wire_target
from tests.service.campaign.field import BALL, PROBE, RADARS, WIRE_TEST, Site, corner, step

ELEMENTS = ("hh", "hv", "vh", "vv")
SUBSETS = [some for count in (1, 2, 3) for some in itertools.combinations(ELEMENTS, count)]


def isolated(*elements):
    radar = replace(RADARS["fmcw"], channels=elements)
    return Site(radar, np.diag(RECEIVE.diagonal()), np.diag(TRANSMIT.diagonal()), (0, 12, 0, 0))


def planned(site):
    def seen(target):
        gain = mirror_gain(target.diameter_m / 2, 12) if target.kind == "sphere" else 1
        return lambda hz: target.matrices(hz) * gain

    return [(s, seen(s.target)) for s in plan(site.description, "general", range_m=12)[1:]]


@pytest.mark.parametrize("elements", SUBSETS, ids="-".join)
def test_the_plan_calibrates_any_subset(elements):
    site = isolated(*elements)
    refresh = ["refresh"] if {"hh", "vv"} & set(elements) else []  # a sphere has no cross-pol
    assert [method.name for method in methods(site.description)] == ["general", *refresh]
    calibration = site.calibrate(planned(site))
    assert not calibration.warnings and calibration.tests[0]["passed"]
    assert "cross-talk" in calibration.summary()
    measured = np.isin(ELEMENTS, elements).reshape(2, 2)
    ratios = site.look(calibration).matrix / PROBE
    assert np.isfinite(ratios).tolist() == np.isfinite(calibration.interval_db()).tolist()
    assert np.abs(ratios[measured] / np.exp(1j * np.angle(ratios[measured][0])) - 1).max() < 0.01


def leaky(*elements):
    return Site(replace(RADARS["fmcw"], channels=elements))


def nudged(targets):
    """No stand puts two targets at one range to within a wavelength."""
    return [(s, target, s.range_m + 0.0013 * k) for k, (s, target) in enumerate(targets)]


def assert_honest(site, calibration):
    ordinary = np.array([[0.2, 0.06j], [0.06j, -0.15 + 0.05j]])
    error_db = np.abs(site.error_db(calibration, ordinary))
    seen = np.isfinite(error_db)
    assert not calibration.warnings
    assert (error_db < calibration.interval_db(np.where(seen, ordinary, np.nan)))[seen].all()


@pytest.mark.parametrize("elements", SUBSETS, ids="-".join)
def test_the_plan_gives_any_subset_with_cross_talk_an_honest_interval(elements):
    site = leaky(*elements)
    calibration = site.calibrate(nudged(planned(site)))
    assert_honest(site, calibration)
    assert -30 < calibration.uncertainty["leakage_db"] < -20


@pytest.mark.parametrize("elements", [("hh", "hv", "vv"), ("hh", "hv", "vh"), ("hv", "vv")])
def test_cross_talk_that_too_few_targets_hide_is_assumed(elements):
    targets = nudged([BALL, corner(22.5)])
    pure = isolated(*elements)
    assert pure.worst_db(pure.calibrate(targets)) < 0.05
    site = leaky(*elements)
    calibration = site.calibrate(targets)
    assert_honest(site, calibration)
    assert calibration.interval_db()[0, 1] > 0.9
    assert "assumes -25 dB. A sphere and dihedrals" in " ".join(calibration.notes)


def test_a_test_that_fails_by_cross_talk_says_so_and_no_other_does():
    skewed = np.array([[1, 0.05], [0.05, 1]])
    lone, whole = (Site(radar, skewed, skewed) for radar in (leaky("vv").radar, RADARS["stepped"]))
    depolarizer = step("any", "depolarizer", like="dihedral", roll_deg=22), corner(22.5)[1]
    small = WIRE_TEST[0], wire_target(45, -12)
    for site, targets, method in (
        (lone, [BALL], "general"),
        (whole, [BALL, depolarizer], "isolated_antenna"),
    ):
        (test,) = site.calibrate([*targets, WIRE_TEST], method).tests
        assert test["cause"] == "crosstalk" and "The general method takes it out" in test["detail"]
        assert site.calibrate([*targets, small], method).tests[0]["cause"] == "level"


@pytest.mark.parametrize("keys", [{"transmit": ("h",)}, {"transmit": ("v",)}, {"channels": ("v",)}])
def test_two_receivers_or_transmitters_lose_their_own_cross_talk(keys):
    radar = replace(RADARS["stepped"], **keys)
    lone, side = ("transmit", TRANSMIT) if "transmit" in keys else ("receive", RECEIVE)
    pure = Site(radar, **{lone: np.diag(side.diagonal())})
    assert pure.worst_db(pure.calibrate(planned(pure))) < 0.03
    # The lone antenna's own cannot be undone, and the interval says how much that is.
    site = Site(radar)
    calibration = site.calibrate(planned(site))
    error_db = np.abs(site.error_db(calibration))
    seen = np.isfinite(error_db)
    assert not calibration.warnings and error_db[seen].max() > 0.1
    assert (error_db < calibration.interval_db(PROBE))[seen].all()


def test_an_element_that_no_target_lights_is_said_to_be_uncalibrated():
    site = Site(replace(RADARS["chirp"], transmit=("h",)))
    calibration = site.calibrate([BALL])
    assert "vh is NOT calibrated" in calibration.warnings[0]
    assert np.isfinite(calibration.interval_db()).tolist() == [[True, False], [False, False]]
    assert abs(site.error_db(calibration, np.diag([0.2, 0.2]) + 1e-9)[0, 0]) < 0.05
    with pytest.raises(UndeterminedError, match="echo in hv"):
        replace(isolated("hv"), receive=RECEIVE, transmit=TRANSMIT).calibrate([BALL])
    with pytest.raises(InputError, match="measures only hh, vh: choose from general"):
        site.calibrate([BALL], "isolated_antenna")


def test_targets_that_share_no_element_give_the_gains_and_leave_the_phase_open():
    site = replace(isolated("hh", "vv"), cables_ns=(0, 0, 0, 0))
    grids = [
        (step(f"{roll}", "wire", rcs_dbsm=-8, roll_deg=roll), wire_target(roll)) for roll in (0, 90)
    ]
    calibration = site.calibrate(grids)
    assert site.worst_db(calibration) < 0.05
    assert "phase between the elements is open" in calibration.summary()


def test_a_real_radar_of_one_polarization_gives_its_cross_sections(real_cases, tmp_path):
    folder, made = real_cases / "radars" / "one-polarization", tmp_path / "calibration.json"
    assert main(["calibrate", str(folder / "campaign.toml"), "-o", str(made)]) == 0
    assert "near field" in " ".join(Calibration.from_json(made.read_text()).warnings)
    options = ["--radar", folder / "radar.toml", "--calibration", made, "--product", "point"]
    options += ["--start-m", 0.8, "--stop-m", 1.2, "--average", 8]
    for name, rcs_dbsm in (("d5", 10.37), ("d7", 8.49), ("d10", 16.84)):
        output = tmp_path / f"{name}.npz"
        assert (
            main(list(map(str, ["process", folder / f"{name}.npy", *options, "-o", output]))) == 0
        )
        with np.load(output) as result:
            found = dict(zip(result["quantity"], result["point"][0], strict=True))
        assert found["rcs_vv_dbsm"] == pytest.approx(rcs_dbsm, abs=0.1)


def test_an_analysers_files_with_longer_v_cables_give_a_flat_wire(real_cases, tmp_path):
    folder, made = real_cases / "field" / "cable-delay", tmp_path / "calibration.json"
    assert main(["calibrate", str(folder / "campaign.toml"), "-o", str(made)]) == 0
    options = ["--radar", folder / "radar.toml", "--calibration", made, "--product", "rcs"]
    options += ["--start-m", 8, "--stop-m", 16, "-o", tmp_path / "wire.npz"]
    assert main(list(map(str, ["process", folder / "wire35.s2p", *options]))) == 0
    with np.load(tmp_path / "wire.npz") as result:
        assert 10 * np.log10(result["rcs"][0, :, 1, 1]) == pytest.approx(1.34, abs=0.05)
