import numpy as np
import pytest

from sinclair.calib import CalibrationWarning, Measurement, UndeterminedError, solve_general
from tests.calib.cases import UNSEEN, Dihedral, Isolated, target_error
from tests.models.distortion import measure, random_radar
from tests.models.physics import gaussian
from tests.models.targets import dihedral, wire

pytestmark = pytest.mark.filterwarnings("error")
RADAR = random_radar(np.random.default_rng(0), -10.0)
UPRIGHT = [[np.nan, 0], [0, np.nan]]


def known(target, factor=1, radar=RADAR, **options):
    return Measurement(measure(radar, factor * target), target, **options)


def names(solution):
    return [each.name for each in solution.ambiguities]


def test_three_known_targets_leave_nothing_open():
    solution = solve_general([known(np.eye(2)), known(wire(0)), known(wire(45))])
    assert target_error(solution, RADAR) < 1e-9
    assert not solution.ambiguities


def test_unknown_phases_leave_only_the_common_one():
    targets = [np.eye(2), dihedral(0), dihedral(22.5)]
    solution = solve_general([known(t, 1j**k, unknown="phase") for k, t in enumerate(targets)])
    assert target_error(solution, RADAR, common_phase=True) < 1e-9
    assert names(solution) == ["common_phase"]


def test_unknown_sizes_give_relative_units():
    targets = [np.eye(2), wire(0), wire(30), dihedral(30)]
    solution = solve_general([known(t, k + 2j, unknown="scale") for k, t in enumerate(targets)])
    found = solution.distortion.correct(measure(RADAR, UNSEEN))
    np.testing.assert_allclose(found / RADAR["gain"], UNSEEN, atol=1e-9)
    assert solution.units == "relative"


def test_partly_known_and_reciprocal_targets_leave_the_sign():
    strangers = [Measurement(measure(RADAR, each)) for each in (wire(20), dihedral(35))]
    upright = Measurement(measure(RADAR, np.diag([0.2j, 1])), UPRIGHT)
    solution = solve_general([known(np.eye(2)), upright, *strangers])
    assert target_error(solution, RADAR) < 1e-9
    assert names(solution) == ["cross_pol_sign"]


@pytest.mark.parametrize(("model", "case"), [("diagonal", Isolated()), ("reciprocal", Dihedral())])
def test_narrower_models_need_fewer_targets(model, case):
    radar = case.constrain(RADAR)
    measurements = [known(each, radar=radar) for each in (wire(0) + 0.2 * wire(90), dihedral(30))]
    assert target_error(solve_general(measurements, model=model), radar) < 1e-9
    with pytest.raises(UndeterminedError, match="Add a target"):
        solve_general(measurements)


def test_an_element_that_was_not_measured_is_done_without():
    measurements = [known(each) for each in (np.eye(2), wire(0), wire(45), dihedral(30))]
    measurements[2].measured[1, 0] = np.nan
    assert target_error(solve_general(measurements), RADAR) < 1e-9


def test_a_weak_measurement_is_weighted_by_its_noise():
    rng = np.random.default_rng(1)
    good = [known(each, noise=1e-6) for each in (np.eye(2), wire(0), wire(45))]
    bad = Measurement(measure(RADAR, UNSEEN) + gaussian(rng, 2, 2), UNSEEN, noise=1)
    assert target_error(solve_general([*good, bad]), RADAR) < 1e-9


def test_a_target_that_is_not_what_it_is_said_to_be_stands_out():
    measurements = [known(t) for t in (np.eye(2), wire(0), wire(90), wire(45), dihedral(30))]
    wrong = Measurement(measure(RADAR, dihedral(12)), dihedral(10), name="the big dihedral")
    with pytest.warns(CalibrationWarning, match="disagree with the big dihedral"):
        solution = solve_general([*measurements, wrong])
    assert "outlier_target" in solution.warning_codes


def test_an_element_that_no_target_lights_is_named():
    sphere = Measurement([[2, 0], [np.nan, np.nan]], np.eye(2), noise=1e-3)
    with pytest.warns(CalibrationWarning, match="hv is NOT calibrated"):
        assert solve_general([sphere]).warning_codes == ("element_not_calibrated",)


@pytest.mark.parametrize(
    ("measurements", "message"),
    [
        ([], "no measurements"),
        ([np.eye(2)], "list of Measurement"),
        ([Measurement(np.eye(2), unknown="range")], "unknown must be"),
        ([Measurement(np.eye(2), np.zeros((2, 2)))], "is zero"),
        ([Measurement(np.eye(2), [[1, np.nan], [0, 1]])], "both of hv and vh"),
        ([Measurement(np.eye(2), np.eye(3))], "2×2"),
        ([known(wire(0), noise=1), known(wire(45))], "noise of every"),
    ],
)
def test_bad_input_is_named(measurements, message):
    with pytest.raises(ValueError, match=message):
        solve_general(measurements)
