import numpy as np
import pytest

from sinclair.calib import (
    CalibrationWarning,
    Distortion,
    UndeterminedError,
    dihedral_amplitude,
    solve_rotating_dihedral,
)
from tests.calib.cases import Dihedral, target_error
from tests.models.distortion import measure, random_radar
from tests.models.physics import gaussian, phasor, two_by_two
from tests.models.targets import dihedral

pytestmark = pytest.mark.filterwarnings("error")

# Unal et al. (1994), Tables III and V: (dB, degrees) of hh, hv and vv at each angle.
ANGLES_RAD = np.radians([0, 15, 45, 60])
FINE = [
    [(0.0, 0), (-38.7, 166), (0.4, -181)],
    [(-1.4, 0), (-6.3, -181), (-0.8, -182)],
    [(-49.3, 0), (0.2, 52), (-31.4, 30)],
    [(-5.9, 0), (-1.1, 0), (-5.5, -182)],
]
COARSE = [
    [(-0.4, 0), (-38.8, 158), (0.0, -184)],
    [(-1.6, 0), (-6.2, -185), (-1.2, -183)],
    [(-31.9, 0), (0.0, 63), (-32.4, 46)],
    [(-6.4, 0), (-1.6, -1), (-6.2, -183)],
]
CALIBRATED = [
    [(28.0, 0), (np.nan, 0), (28.0, -180)],
    [(26.7, 0), (21.6, -180), (26.7, -180)],
    [(np.nan, 0), (28.0, 0), (np.nan, 0)],
    [(22.0, 0), (26.6, 0), (22.3, -181)],
]


def table(rows):
    hh, hv, vv = phasor(*np.transpose(rows))
    return two_by_two(hh, hv, hv, vv)


def campaign(degrees, seed=0, noise=0.0, crosstalk_db=-20.0):
    rng = np.random.default_rng(seed)
    radar = Dihedral().constrain(random_radar(rng, crosstalk_db) | {"gain": 1})
    phases = np.exp(2j * np.pi * rng.random((len(degrees), 1, 1)))
    clean = measure(radar, dihedral(np.array(degrees))) * phases
    return radar, clean + noise * gaussian(rng, *clean.shape)


@pytest.mark.parametrize(("rows", "db", "deg"), [(FINE, 0.24, -0.8), (COARSE, 0.19, -1.7)])
def test_the_published_measurements_give_the_published_imbalance(rows, db, deg):
    parameters = solve_rotating_dihedral(table(rows), ANGLES_RAD, 1).parameters
    imbalance = parameters["transmit_imbalance"]
    assert imbalance.db == pytest.approx(db, abs=0.005)
    assert imbalance.deg == pytest.approx(deg, abs=0.06)
    assert 0.03 < imbalance.db_error < 0.1  # the paper says 0.1 dB and 0.5°
    assert 0.2 < imbalance.deg_error < 0.5
    assert max(parameters["transmit_hv"].db, parameters["transmit_vh"].db) < -40


@pytest.mark.parametrize("source", ["the paper's Table IV", "our fit"])
def test_the_published_measurements_calibrate_to_the_published_matrices(source):
    measured = table(FINE) * phasor(61.2, 0) * 1139 / np.sqrt(1e-6)
    transmit = two_by_two(1, phasor(-43, 173), phasor(-42, 127), phasor(0.2, -1))
    distortion = Distortion(5.196e7 * transmit.T, transmit)
    if source == "our fit":
        amplitude = dihedral_amplitude(1.5, 1.06, 3.315e9)
        distortion = solve_rotating_dihedral(measured, ANGLES_RAD, amplitude).distortion
    with np.errstate(invalid="ignore"):
        ratio = distortion.correct(measured) / table(CALIBRATED)
        ratio_deg = np.angle(ratio / ratio[:, :1, :1], deg=True)
    assert np.nanmax(np.abs(20 * np.log10(np.abs(ratio)))) < 0.5
    assert np.nanmax(np.abs(ratio_deg)) < 3


def test_clutter_in_the_nulls_is_left_out():
    degrees = [0, 15, 45, 60, 90]
    radar, measured = campaign(degrees, crosstalk_db=-10.0)
    measured += (np.abs(dihedral(np.array(degrees))) < 1e-9) * (0.4 - 0.3j)
    solution = solve_rotating_dihedral(measured, np.radians(degrees), 1)
    assert target_error(solution, radar, common_phase=True) < 1e-9


@pytest.mark.parametrize("degrees", [[10], [10, 10, 100], [0, 90], [0, 45, 90, 135]])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_too_few_distinct_angles_are_refused(degrees, noise):
    with pytest.raises(UndeterminedError, match="more angles"):
        solve_rotating_dihedral(campaign(degrees, noise=noise)[1], np.radians(degrees), 1)


def test_with_the_nulls_two_angles_do_but_leave_the_sign_open():
    radar, measured = campaign([0, 45])
    solution = solve_rotating_dihedral(measured, [0, np.pi / 4], 1, use_nulls=True)
    assert target_error(solution, radar, common_phase=True) < 1e-9
    assert "cross_pol_sign" in [each.name for each in solution.ambiguities]


@pytest.mark.parametrize(
    ("degrees", "message", "code"),
    [
        ([20, 21], "nearly undetermined", "calibration_nearly_undetermined"),
        ([10, 55], "different distortion", "calibration_second_solution"),
    ],
)
def test_doubtful_angles_warn(degrees, message, code):
    with pytest.warns(CalibrationWarning, match=message):
        solution = solve_rotating_dihedral(campaign(degrees)[1], np.radians(degrees), 1)
    assert code in solution.warning_codes


@pytest.mark.parametrize("wrong", [1, 2, 5])
def test_a_misaligned_measurement_stands_out(wrong):
    degrees = np.array([0, 15, 30, 45, 60, 75, 90.0])
    _, measured = campaign(degrees + 2 * (np.arange(7) == wrong), noise=1e-3)
    with pytest.warns(CalibrationWarning, match=f"disagree with dihedral at {degrees[wrong]:g}°"):
        residuals = solve_rotating_dihedral(measured, np.radians(degrees), 1).residuals
    assert [each.outlier for each in residuals] == [index == wrong for index in range(7)]
    assert np.argmax([each.db for each in residuals]) == wrong


def test_a_noise_level_that_the_residuals_belie_is_overruled():
    degrees = [0, 15, 30, 45, 60, 75]
    _, measured = campaign(degrees, noise=0.02)
    with pytest.warns(CalibrationWarning, match="above the noise given"):
        told = solve_rotating_dihedral(measured, np.radians(degrees), 1, noise=1e-4)
    assert "residuals_above_noise" in told.warning_codes
    found = solve_rotating_dihedral(measured, np.radians(degrees), 1)
    assert told.parameters["gain"].db_error == pytest.approx(found.parameters["gain"].db_error)


def test_a_copy_of_hv_is_not_counted_as_a_second_look():
    assert solve_rotating_dihedral(table(FINE), ANGLES_RAD, 1).degrees_of_freedom == 18 - 4 - 7


@pytest.mark.parametrize(
    ("angles", "message"), [([0, 15, 45, 60], "degrees"), ([0, 1], "4 angles")]
)
def test_wrong_angles_are_named(angles, message):
    with pytest.raises(ValueError, match=message):
        solve_rotating_dihedral(table(FINE), angles, 1)
