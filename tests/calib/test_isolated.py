import numpy as np
import pytest

from sinclair.calib import CalibrationWarning, UndeterminedError, solve_isolated_antenna
from sinclair.calib.methods.public_solver import without_python_warnings
from tests.calib.cases import Isolated, target_error
from tests.models.distortion import measure, random_radar
from tests.models.physics import gaussian
from tests.models.targets import dihedral, wire

BAND_HZ = np.linspace(94.5e9, 95.5e9, 201)
pytestmark = pytest.mark.filterwarnings("error")


def isolated(seed=0, frequency_hz=None, **changes):
    radar = random_radar(np.random.default_rng(seed), frequency_hz=frequency_hz)
    return Isolated().constrain(radar) | {"gain": 1} | changes


def solve(radar, depolarizer, **options):
    sphere = measure(radar, np.eye(2))
    return solve_isolated_antenna(sphere, 1, measure(radar, depolarizer), **options)


@pytest.mark.parametrize("imbalance", [1j + 0.1, -1, -1j - 0.1])
@pytest.mark.parametrize("deg", [20, -30, 65])
def test_a_rough_angle_settles_the_sign(imbalance, deg):
    radar = isolated(transmit_imbalance=imbalance)
    for target, hint in (
        (3j * dihedral(deg), {"tilt_rad": np.radians(deg + 8)}),
        (-wire(deg), {"like": wire(deg - 8)}),
    ):
        solution = solve(radar, target, **hint)
        assert target_error(solution, radar) < 1e-9
        assert not solution.ambiguities


def test_a_rough_angle_settles_frequencies_too_far_apart_to_follow():
    radar = isolated(transmit_imbalance=np.exp([0j, 3j, 2.8j, -0.2j]))
    solution = solve(radar, dihedral(20), tilt_rad=0.3, frequency_hz=[1e9, 3e9, 5e9, 9e9])
    assert target_error(solution, radar) < 1e-9


def test_a_dihedral_at_45_degrees_cannot_settle_it_and_says_so():
    (ambiguity,) = solve(isolated(), dihedral(45), tilt_rad=np.pi / 4).ambiguities
    assert "cannot tell" in ambiguity.hint


@pytest.mark.parametrize("step_deg", [10, 85, 100, -150])
def test_one_branch_however_fast_the_imbalance_turns(step_deg):
    turning = np.exp(1j * np.radians(step_deg) * (np.arange(201) - 100))
    radar = isolated(1, BAND_HZ, transmit_imbalance=turning)
    assert target_error(solve(radar, dihedral(22.5), frequency_hz=BAND_HZ), radar) < 1e-9


def test_a_bad_frequency_is_named_and_flips_no_others():
    rng, radar = np.random.default_rng(2), isolated(2, BAND_HZ)
    noise = np.where(np.arange(201) % 20 == 7, 2.0, 1e-4)
    sphere, other = (
        measure(radar, target) + noise[:, None, None] * gaussian(rng, 201, 2, 2)
        for target in (np.eye(2), dihedral(22.5))
    )
    with pytest.warns(CalibrationWarning) as caught:
        solution = solve_isolated_antenna(sphere, 1, other, frequency_hz=BAND_HZ, noise=noise)
    assert any("10 of 201 frequencies, first at 94.535 GHz" in str(w.message) for w in caught)
    assert "calibration_poorly_determined" in solution.warning_codes
    found = solution.distortion.correct(measure(radar, dihedral(45)))
    assert np.abs(found - dihedral(45))[noise < 1].max() < 1e-3


def test_errors_are_unknown_without_redundancy_unless_the_noise_is_given():
    unknown = solve(isolated(), dihedral(22.5))
    assert unknown.noise_source == "unknown"
    assert "errors are unknown" in unknown.warnings[0]
    assert unknown.warning_codes == unknown.calibration().warning_codes
    assert unknown.warning_codes == ("calibration_errors_unknown",)
    assert all(each["db_error"] == [None] for each in unknown.report()["parameters"])
    assert "± ?" in unknown.summary()
    gain = solve(isolated(), dihedral(22.5), noise=0.01).parameters["gain"]
    assert gain.db_error == pytest.approx(8.686 * 0.01 / np.sqrt(2), rel=1e-3)
    assert gain.deg_error == pytest.approx(np.degrees(0.01 / np.sqrt(2)))


def test_each_target_may_have_its_own_noise():
    radar = isolated(transmit_imbalance=1, receive_imbalance=1)
    solution = solve(radar, dihedral(45), noise={"sphere": 0.003, "depolarizer": 0.004})
    # t² = (vv/hh)(hv/vh), so its relative variance is the sum of four.
    expected = np.sqrt(2 * 0.003**2 + 2 * 0.004**2) / 2
    assert solution.parameters["transmit_imbalance"].error == pytest.approx(expected, rel=1e-3)
    with pytest.raises(ValueError, match="depolarizer"):
        solve(radar, dihedral(45), noise={"sphere": 0.003})
    with pytest.raises(ValueError, match="positive"):
        solve(radar, dihedral(45), noise=0)


def test_a_target_without_cross_pol_is_refused_even_if_leakage_gives_it_some():
    with pytest.raises(UndeterminedError, match=r"dihedral turned by 22\.5"):
        solve(isolated(), dihedral(0))
    with pytest.raises(UndeterminedError, match="leakage"):
        solve(isolated(receive_hv=0.01, receive_vh=0.01j), 100 * dihedral(0))
    with pytest.warns(CalibrationWarning, match="nearly undetermined"):
        solution = solve(isolated(), dihedral(0.3))
    assert "calibration_nearly_undetermined" in solution.warning_codes


def test_crosstalk_that_it_cannot_remove_is_reported():
    radar = isolated(0, None, receive_hv=0.1, receive_vh=0.1, receive_imbalance=1)
    with pytest.warns(CalibrationWarning) as caught:
        solution = solve(radar, dihedral(45))
    assert any("not isolated" in str(each.message) for each in caught)
    assert solution.isolation_db == pytest.approx(-20, abs=1)
    assert caught[0].filename == __file__
    assert "antennas_not_isolated" in solution.warning_codes


@pytest.mark.filterwarnings("error")
def test_a_campaign_can_take_the_warnings_as_values_alone():
    radar = isolated(0, None, receive_hv=0.06, receive_vh=0.06, receive_imbalance=1)
    measured = measure(radar, np.eye(2)), 1, measure(radar, dihedral(8))
    quiet = without_python_warnings(solve_isolated_antenna)(*measured, noise=0.05)
    assert quiet.warning_codes[:2] == ("weak_depolarizer", "antennas_not_isolated")
    with pytest.warns(CalibrationWarning) as caught:
        solve_isolated_antenna(*measured, noise=0.05)
    assert tuple(str(each.message) for each in caught) == quiet.warnings
