import numpy as np
import pytest

from sinclair.calib import UndeterminedError
from sinclair.service.campaign import Tolerance, calibrate_simulator, methods, plan, solve, verify
from sinclair.service.core.errors import InputError
from sinclair.service.processing.stages import RowProfiles
from sinclair.service.simulator import PRESETS, Dihedral, Sphere, make_simulator
from tests.service.campaign import papers
from tests.service.campaign.papers import take
from tests.service.simulator.looking import batch, errors, isolation_db, peak, unseen

SPHERE = {"kind": "sphere", "diameter_m": 0.3}


@pytest.fixture(scope="module")
def calibrations():
    return {name: calibrate_simulator(make_simulator(name)) for name in PRESETS}


@pytest.mark.parametrize("name", PRESETS)
def test_each_radar_recovers_a_target_that_did_not_calibrate_it(name, calibrations):
    simulator, (target, matrix) = make_simulator(name, seed=1), unseen(name)
    simulator.sequence = 2000  # by when the radar has drifted
    error_db, error_deg = errors(peak(simulator, target, calibrations[name]).matrix, matrix)
    assert error_db < 0.1 and error_deg < 1
    assert calibrations[name].simulated and not calibrations[name].report["warnings"]


@pytest.mark.parametrize("name", ["chirp35", "fmcw", "cor"])
def test_the_default_scenes_sphere_loses_its_cross_pol(name, calibrations):
    simulator = make_simulator(name)
    (sphere,) = (target for target in simulator.scene.targets if isinstance(target, Sphere))
    looked = batch(simulator, 8, calibrations[name])
    both = [
        looked.get(RowProfiles.of(chain)) for chain in (looked.chain.uncalibrated, looked.chain)
    ]
    cell = np.abs(both[0].range_m - sphere.range_m).argmin()
    before, after = (
        isolation_db(np.sqrt(np.mean(np.abs(profiles.matrices[:, cell]) ** 2, 0)))
        for profiles in both
    )
    assert before > -22 and after < before - 24


def test_calibrating_leaves_the_simulator_alone():
    simulator = make_simulator("cor")
    calibrate_simulator(simulator)
    np.testing.assert_array_equal(simulator.read(1).samples, make_simulator("cor").read(1).samples)


@pytest.mark.parametrize("trial", papers.GOALS)
def test_each_method_beats_its_paper(trial):
    score, (goal_db, goal_deg, goal_isolation_db) = trial(seed=0), papers.GOALS[trial]
    assert score.error_db < goal_db and score.error_deg < goal_deg
    if goal_isolation_db is not None:
        assert score.isolation_db < goal_isolation_db
        assert 62 < score.condition < 66
    elif trial is papers.distributed_target:
        assert 9000 < score.condition < 10_200
    else:
        assert 23 < score.condition < 32


def test_a_dihedral_at_the_planned_angles_cancels_fixed_clutter():
    steps = plan(PRESETS["fmcw"].description, "rotating_dihedral")[1:-1]
    score = papers.rotating_dihedral(0, [step.target.angle_deg for step in steps])
    assert score.error_db < 0.03 and score.error_deg < 0.2 and score.isolation_db < -50


def test_verification_reports_the_errors_that_are_there(calibrations):
    simulator = make_simulator("fmcw")
    simulator.sequence = 2000
    description, good = simulator.description, calibrations["fmcw"]
    corner = take(simulator, {"kind": "trihedral", "edge_m": 1.5})
    check = verify(description, good, corner)
    assert check.passed and check.error_db < 0.01 and check.error_deg < 0.1
    raw = simulator.distortion.distort(np.eye(2))
    assert check.isolation_before_db == pytest.approx(
        20 * np.log10(abs(raw[0, 1] / raw[1, 1])), abs=0.1
    )
    assert check.isolation_after_db < -60

    gain = np.diag([1, 10 ** (0.4 / 20) * np.exp(1j * np.radians(7))])
    truth = simulator.distortion
    changed = make_simulator(
        "fmcw", distortion=type(truth)(truth.receive @ gain, gain @ truth.transmit)
    )
    corner = take(changed, {"kind": "trihedral", "edge_m": 1.5})
    check = verify(description, good, corner)
    assert (check.error_db, check.error_deg) == pytest.approx((0.8, 14), abs=0.05)
    assert not check.passed and "limit 0.5" in check.detail
    assert verify(description, good, corner, Tolerance(error_db=1, error_deg=15)).passed


@pytest.mark.filterwarnings("error::sinclair.calib.CalibrationWarning")
def test_the_wrong_method_for_a_radar_warns_and_fails_its_test():
    simulator = make_simulator("chirp35")
    calibration = calibrate_simulator(simulator, "isolated_antenna")
    assert "not isolated" in " ".join(calibration.report["warnings"])
    check = verify(simulator.description, calibration, take(simulator, SPHERE))
    assert not check.passed and check.isolation_after_db > -22


@pytest.mark.parametrize("angle_deg", [20, -20])
def test_a_depolarizers_rough_angle_settles_the_sign_of_cross_pol(angle_deg):
    truth = PRESETS["chirp95"].hardware.distortion
    turned = type(truth)(truth.receive, truth.transmit @ np.diag([1, -1]), truth.frequency_hz)
    simulator = make_simulator("chirp95", distortion=turned)
    taken = [take(simulator, t) for t in (SPHERE, {"kind": "depolarizer", "angle_deg": angle_deg})]
    calibration = solve(simulator.description, "isolated_antenna", taken)
    tilted = Dihedral(width_m=0.015, height_m=0.015, angle_deg=30, range_m=14)
    found = peak(simulator, tilted, calibration, 8).matrix
    assert found[0, 1] / found[1, 1] == pytest.approx(np.tan(np.radians(60)), abs=0.1)


def test_a_refresh_follows_the_receivers(calibrations):
    truth = PRESETS["cor"].hardware.distortion
    aged = type(truth)(np.diag([0.9j, 1.2]) @ truth.receive, truth.transmit, truth.frequency_hz)
    simulator, (target, matrix) = make_simulator("cor", distortion=aged), unseen("cor")
    assert errors(peak(simulator, target, calibrations["cor"]).matrix, matrix)[1] > 45
    fresh = calibrate_simulator(simulator, "coherent_on_receive_refresh", calibrations["cor"])
    error_db, error_deg = errors(peak(simulator, target, fresh).matrix, matrix)
    assert error_db < 0.1 and error_deg < 1
    with pytest.raises(InputError, match="earlier calibration"):
        calibrate_simulator(simulator, "coherent_on_receive_refresh")


def test_solving_says_what_is_missing_or_of_no_use():
    simulator = make_simulator("cor")
    description, sphere = simulator.description, take(simulator, SPHERE)
    grid = take(simulator, {"kind": "wire", "rcs_dbsm": -8, "angle_deg": 25})
    faint = take(simulator, {"kind": "wire", "rcs_dbsm": -8, "angle_deg": 25}, range_m=58.5)
    for taken, cause in (
        ([], "no target"),
        ([grid], "needs a sphere"),
        ([sphere, sphere, grid], "takes one sphere"),
        ([sphere, faint], "wire has to be measured again"),
    ):
        with pytest.raises(InputError, match=cause):
            solve(description, "coherent_on_receive", taken)
    with pytest.raises(InputError, match="does not suit"):
        solve(description, "sylvester", [sphere])
    empty = take(simulator, {"kind": "background"})
    diagonal = take(simulator, {"kind": "wire", "rcs_dbsm": -8, "angle_deg": 45}, empty)
    with pytest.raises(UndeterminedError):
        solve(description, "coherent_on_receive", [take(simulator, SPHERE, empty), diagonal])


def test_plans_take_the_operators_own_targets():
    assert [m.name for m in methods(PRESETS["cor"].description) if m.recommended] == [
        "coherent_on_receive"
    ]
    description = PRESETS["chirp95"].description
    own = Sphere(diameter_m=0.0508, range_m=1)
    steps = plan(description, "isolated_antenna", {"sphere": own}, range_m=7)
    assert [step.name for step in steps] == ["background", "sphere", "depolarizer", "test"]
    assert "0.0508 m" in steps[1].instruction and steps[1].range_m == 7
    with pytest.raises(InputError, match="cannot stand in"):
        plan(description, "isolated_antenna", {"depolarizer": own})
    with pytest.raises(InputError, match="the steps are"):
        plan(description, "isolated_antenna", {"ball": own})
