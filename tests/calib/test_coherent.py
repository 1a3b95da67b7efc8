import warnings

import numpy as np
import pytest

from sinclair.calib import (
    Calibration,
    CalibrationWarning,
    Distortion,
    UndeterminedError,
    refresh_coherent_on_receive,
    solve_coherent_on_receive,
    transmitted_fields,
)
from tests.calib.cases import Coherent, target_error
from tests.models.distortion import PLATE_ANGLES_DEG, fields, measure, random_radar, sent
from tests.models.physics import gaussian
from tests.models.targets import dihedral, wire

STATES = ("v", "45", "lhc", "rhc")
BAND_HZ = np.linspace(34e9, 35e9, 81)
pytestmark = pytest.mark.filterwarnings("error")


def plated(frequency_hz=None, **changes):
    radar = random_radar(np.random.default_rng(0), frequency_hz=frequency_hz)
    return Coherent().constrain(radar | {"gain": 1} | changes)


def solve(radar, target, states=("v", "45"), **options):
    sphere = fields(radar, np.eye(2), STATES)
    return solve_coherent_on_receive(sphere, 1, fields(radar, target, states), **options)


def drifted(radar):
    """The two receivers' gains change, each scaling its own row of R."""
    h, v = 1.2 * np.exp(2j), 0.7 * np.exp(-1j)
    names = ("receive_imbalance", "receive_vh")
    return radar | {"gain": radar["gain"] * h} | {name: radar[name] * v / h for name in names}


def test_transmitted_fields_follow_the_papers_plates():
    radar, states = plated(), list(PLATE_ANGLES_DEG)
    found = transmitted_fields(states, radar["plate_1"], radar["plate_2"])
    np.testing.assert_allclose(found, [sent(radar, state) for state in states], atol=1e-15)
    h, v = transmitted_fields(["lhc"])[0]
    assert 2 * (v * h.conjugate()).imag == pytest.approx(-1)


@pytest.mark.parametrize("states", [("v", "h"), ("lhc", "rhc"), ("135", "45", "v")])
@pytest.mark.parametrize("target", [wire(0), wire(70), dihedral(10)])
def test_any_two_states_and_any_target_with_unequal_co_pol(states, target):
    radar = plated()
    assert target_error(solve(radar, target, states), radar) < 1e-9


@pytest.mark.parametrize("target", [wire(45), dihedral(45), np.eye(2)])
@pytest.mark.parametrize("leak", [0, 0.1j])
def test_equal_co_pol_is_refused(target, leak):
    with pytest.raises(UndeterminedError, match="turn it"):
        solve(plated(transmit_hv=leak), target)


def test_nearly_equal_co_pol_warns():
    with pytest.warns(CalibrationWarning, match="nearly undetermined"):
        solve(plated(), wire(44.5))


@pytest.mark.parametrize("noise", [1e-4, 0.03])
def test_noise_never_lets_equal_co_pol_pass(noise):
    rng, case, radar = np.random.default_rng(1), Coherent(), plated()
    clean = case.data(radar, np.array([0.5, 0, 0.5, 0, 0.5, 0]))
    refused = 0
    for _ in range(12):
        with warnings.catch_warnings(action="ignore", category=CalibrationWarning):
            try:
                assert case.solve([each + noise * gaussian(rng, 2) for each in clean]).warnings
            except UndeterminedError:
                refused += 1
    assert refused >= 10


def test_a_sphere_alone_does_for_a_pure_transmitter():
    radar = plated(transmit_hv=0)
    solution = solve_coherent_on_receive(fields(radar, 2 * np.eye(2), STATES), 2)
    assert target_error(solution, radar) < 1e-9
    assert [each.name for each in solution.ambiguities] == ["transmit_crosstalk"]
    refreshed = refresh_coherent_on_receive(solution, fields(radar, np.eye(2), STATES), 1)
    assert refreshed.ambiguities == solution.ambiguities


def test_the_stored_plates_give_the_fields_between_frequencies():
    radar = plated(BAND_HZ)
    coarse = {
        name: np.asarray(value)[::2] if np.ndim(value) else value for name, value in radar.items()
    }
    solution = solve(coarse, wire(20), frequency_hz=BAND_HZ[::2])
    stored = Calibration.from_json(solution.calibration().to_json())
    expected = np.stack([sent(radar, state) for state in STATES], 1)
    np.testing.assert_allclose(stored.transmitted(STATES, BAND_HZ), expected, atol=1e-9)
    with pytest.raises(ValueError, match="outside"):
        stored.transmitted(STATES, [36e9])


@pytest.mark.parametrize("states", [("45",), STATES])
@pytest.mark.parametrize("frequency_hz", [None, BAND_HZ])
def test_a_sphere_refreshes_the_gains_and_keeps_the_rest(states, frequency_hz):
    radar = plated(frequency_hz)
    first = solve(radar, wire(20), frequency_hz=frequency_hz, noise=1e-2)
    later = drifted(radar)
    sphere = fields(later, 3 * np.eye(2), states)
    for previous in (first, first.calibration()):
        solution = refresh_coherent_on_receive(previous, sphere, 3, noise=1e-5)
        assert target_error(solution, later) < 1e-9
        assert np.array_equal(solution.calibration().wave_plates, first.wave_plates)
        assert np.mean(solution.isolation_db) == pytest.approx(np.mean(first.isolation_db), abs=0.5)


def test_a_refresh_may_be_on_other_frequencies_of_the_band():
    radar = plated(BAND_HZ)
    first = solve(radar, wire(20), frequency_hz=BAND_HZ).calibration()
    sphere = {s: field[10:20] for s, field in fields(drifted(radar), np.eye(2), STATES).items()}
    solution = refresh_coherent_on_receive(first, sphere, 1, frequency_hz=BAND_HZ[10:20])
    assert solution.parameters["gain"].value == pytest.approx(np.full(10, 1.2 * np.exp(2j)))
    with pytest.raises(ValueError, match="outside"):
        refresh_coherent_on_receive(first, sphere, 1, frequency_hz=BAND_HZ[10:20] + 1e9)


def test_what_is_missing_is_named():
    radar = plated()
    with pytest.raises(UndeterminedError, match="lhc, rhc"):
        solve_coherent_on_receive(fields(radar, np.eye(2), STATES[:2]), 1)
    with pytest.raises(UndeterminedError, match="two states"):
        solve(radar, wire(20), ("v",))
    with pytest.raises(ValueError, match="unknown transmit state 'left'"):
        solve_coherent_on_receive({"left": [1, 1]}, 1)
    with pytest.raises(ValueError, match="wave plates"):
        refresh_coherent_on_receive(Calibration(Distortion(np.eye(2), np.eye(2))), {"v": [0, 1]}, 1)
    ideal = Calibration(Distortion(np.eye(2), np.eye(2)), wave_plates=(-1j, -1j))
    with pytest.raises(UndeterminedError, match="both channels"):
        refresh_coherent_on_receive(ideal, {"v": [0, 1]}, 1)


def askew(radar, target, offset_deg, creep_deg=0.0, noise=0.0, seed=0):
    """The fields of all four states through plates that stand off their angles."""
    rng, found = np.random.default_rng(seed), {}
    for step, state in enumerate(STATES):
        field = np.array([0, 1], complex)
        for plate in (1, 0):
            angle = np.radians(PLATE_ANGLES_DEG[state][plate] + offset_deg[plate])
            fast, tau = np.array([np.sin(angle), np.cos(angle)]), radar[f"plate_{plate + 1}"]
            tau = np.asarray(tau)[..., None]
            field = tau * field + (1 - tau) * fast * (field @ fast)[..., None]
        echo = (measure(radar, target) @ field[..., None])[..., 0]
        turn = np.exp(1j * np.radians(creep_deg) * step * (BAND_HZ / BAND_HZ.mean()))
        found[state] = echo * (turn[:, None] if creep_deg else 1) + noise * gaussian(
            rng, *echo.shape
        )
    return found


def solve_askew(radar, offset_deg, creep_deg=0.0, level=1e-4, seed=0, **options):
    sphere = askew(radar, np.eye(2), offset_deg, creep_deg, level, seed)
    other = askew(radar, wire(25), offset_deg, 0.0, level, seed + 1000)
    return solve_coherent_on_receive(sphere, 1, other, **options)


@pytest.mark.parametrize("offset_deg", [(1, -1), (2, 2), (0, 0.2), (-8, 6)])
@pytest.mark.parametrize(("frequency_hz", "noise"), [(None, 1e-4), (BAND_HZ, None)])
def test_the_plates_angles_are_fitted_and_kept(offset_deg, frequency_hz, noise):
    radar = plated(frequency_hz)
    solution = solve_askew(radar, offset_deg, frequency_hz=frequency_hz, noise=noise)
    assert solution.instrument["plate_offset_deg"] == pytest.approx(offset_deg, abs=0.04)
    stored = Calibration.from_json(solution.calibration().to_json())
    received = np.stack(list(askew(radar, wire(-30), offset_deg).values()), -1)
    found = stored.distortion.correct(received @ np.linalg.pinv(stored.transmitted(STATES).mT))
    assert np.abs(found - wire(-30)).max() < 3e-3

    later = drifted(radar)
    sphere = askew(later, np.eye(2), offset_deg)
    refreshed = refresh_coherent_on_receive(stored, sphere, 1, frequency_hz=frequency_hz)
    assert refreshed.instrument == solution.instrument
    assert target_error(refreshed, later) < 3e-3


@pytest.mark.parametrize("seed", range(4))
def test_plates_that_stand_as_stated_get_no_other_angle(seed):
    radar, options = plated(BAND_HZ), {"level": 3e-3, "seed": seed, "frequency_hz": BAND_HZ}
    options["noise"] = 3e-3 if seed % 2 else None
    assert solve_askew(radar, (0, 0), **options).instrument == {}
    entered = solve_askew(radar, (20, -15), plate_offset_deg=(20, -15), **options)
    assert entered.instrument == {"plate_offset_deg": [20, -15]}


@pytest.mark.parametrize("offset_deg", [(0, 0), (1, 2)])
def test_a_creeping_sphere_is_named_and_not_taken_for_the_plates(offset_deg):
    radar = plated(BAND_HZ)
    with pytest.warns(CalibrationWarning, match=r"sphere moved.* by 2° from each transmit state"):
        solution = solve_askew(radar, offset_deg, 2.0, frequency_hz=BAND_HZ, noise=1e-4)
    assert solution.warning_codes == ("target_crept",)
    found = solution.instrument.get("plate_offset_deg", (0, 0))
    assert found == pytest.approx(offset_deg, abs=0.02)
    assert target_error(solution, radar) < 3e-3
