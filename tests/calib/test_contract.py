"""What every method promises."""

import json
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sinclair.calib import Calibration, UndeterminedError
from tests.calib.cases import CASES, UNSEEN, Isolated, target_error
from tests.models.distortion import measure, random_radar

from .monte_carlo import score

BAND_HZ = np.linspace(34.8e9, 35.3e9, 101)
pytestmark = [pytest.mark.filterwarnings("error")]
each_method = pytest.mark.parametrize("case", CASES, ids=repr)


@each_method
@pytest.mark.parametrize("crosstalk_db", [-10.0, -np.inf])
@settings(max_examples=5)
@given(seed=st.integers(0, 2**32))
def test_exact_without_noise(case, crosstalk_db, seed):
    radar = case.constrain(random_radar(np.random.default_rng(seed), crosstalk_db))
    solution = case.solve(case.observe(radar))
    assert solution.distortion.receive.shape == (2, 2)
    assert target_error(solution, radar, case.common_phase) < 1e-9
    for name in case.free:
        assert abs(solution.parameters[name].value - radar[name]) < 1e-9


@each_method
def test_one_branch_across_a_band_with_cable_delays(case):
    radar = case.constrain(random_radar(np.random.default_rng(1), -10.0, BAND_HZ, delay_s=45e-9))
    assert np.ptp(np.unwrap(np.angle(radar["receive_imbalance"]))) > 4 * np.pi
    solution = case.solve(case.observe(radar), frequency_hz=BAND_HZ)
    assert target_error(solution, radar, case.common_phase) < 1e-9
    stored = Calibration.from_json(solution.calibration().to_json())
    assert stored.band_hz == (34.8e9, 35.3e9)
    assert stored.report == json.loads(json.dumps(solution.report(), allow_nan=False))
    assert np.array_equal(stored.distortion.correction(), solution.distortion.correction())


@each_method
@pytest.mark.parametrize("gain", [1e-12, 1e12])
def test_units_do_not_matter(case, gain):
    radar = case.constrain(random_radar(np.random.default_rng(2)) | {"gain": gain})
    assert target_error(case.solve(case.observe(radar)), radar, case.common_phase) < 1e-9


@each_method
def test_error_bars_are_honest_and_at_the_bound(case):
    coverage, efficiency = score(case, 0.005, 600, told=True)
    assert 0.9 < coverage.min() <= coverage.max() < 0.98
    assert 0.85 < efficiency.min() <= efficiency.max() < 1.2


@each_method
def test_noise_and_isolation_are_found_from_the_residuals(case):
    rng = np.random.default_rng(3)
    radar = case.constrain(random_radar(rng, -20.0, BAND_HZ))
    noise = 0.003 * np.abs(radar["gain"]).mean()
    data = case.observe(radar, rng, noise)
    found, told = case.solve(data), case.solve(data, noise=noise)
    assert (found.noise_source, told.noise_source) == ("estimated", "given")
    for name in case.free:
        ratio = found.parameters[name].db_error.mean() / told.parameters[name].db_error.mean()
        assert ratio == pytest.approx(1, abs=0.15)
    if not isinstance(case, Isolated):  # whose figure is the sphere's own cross-pol
        leaks = [found.distortion.correct(measure(radar, np.diag([1, s]))) for s in (1, -1)]
        seen_db = 10 * np.log10((np.abs(leaks) ** 2).mean(1)[:, [0, 1], [1, 0]].max())
        assert np.median(found.isolation_db) == pytest.approx(seen_db, abs=1.5)


@each_method
def test_the_hint_picks_the_sign_of_cross_pol(case):
    radar = random_radar(np.random.default_rng(4)) | {"transmit_imbalance": np.exp(2.5j)}
    radar = case.constrain(radar)
    solution = case.solve(case.observe(radar))
    if "cross_pol_sign" in [each.name for each in solution.ambiguities]:
        found = solution.distortion.correct(measure(radar, UNSEEN))
        assert found[0, 1] / found[0, 0] == pytest.approx(-UNSEEN[0, 1] / UNSEEN[0, 0])
        assert "transmit_phase_rad" in solution.summary()
        solution = case.solve(case.observe(radar), transmit_phase_rad=np.pi)
        assert "cross_pol_sign" not in [each.name for each in solution.ambiguities]
    assert target_error(solution, radar, case.common_phase) < 1e-9


@each_method
def test_dead_and_senseless_measurements_are_refused(case):
    rng = np.random.default_rng(5)
    radar = case.constrain(random_radar(rng, -20.0, BAND_HZ[:8]))
    data = case.observe(radar)
    with pytest.raises(UndeterminedError, match=r"no (finite )?signal"):
        case.solve([0 * each for each in data])
    with pytest.raises(ValueError, match="frequency_hz has 3 values"):
        case.solve(data, frequency_hz=BAND_HZ[:3])
    with pytest.raises(ValueError, match="shape"):
        case.solve([each[..., :1] for each in data])
    data[0][3] = np.nan
    with pytest.raises(ValueError, match="not finite"):
        case.solve(data)


@each_method
def test_the_measurements_are_left_as_they_were(case):
    data = case.observe(case.constrain(random_radar(np.random.default_rng(6))))
    before = [each.copy() for each in data]
    case.solve(data)
    np.testing.assert_equal(data, before)


def test_importing_does_not_bring_in_scipy():
    code = "import sys, sinclair.calib; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
