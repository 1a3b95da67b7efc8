"""The total interval of a level, against exact statistics and against drawn errors."""

import numpy as np
import pytest
from scipy import stats

from sinclair.dsp.estimators.moments import to_planes
from sinclair.service.core.setup import Setup
from sinclair.service.processing import Pipeline
from sinclair.service.processing.intervals import (
    ErrorBudget,
    GainError,
    MeasuredPower,
    neighbour_correlation,
)
from tests.models.physics import gaussian

from .making import ANALYSER, PERFECT, db, with_budget

POINT = np.array([1.0, 0.01, 0.01, 1.0])


def budget_of(calibration, **options):
    return ErrorBudget(Pipeline(ANALYSER, Setup(calibration=calibration)).chain, **options)


@pytest.mark.parametrize("looks", [1, 2, 5, 16, 1000])
@pytest.mark.parametrize("confidence", [0.68, 0.95])
def test_rayleigh_fading_in_noise_gets_the_gamma_interval(looks, confidence):
    power = MeasuredPower(np.full(4, 10.0), noise=1.0, samples=looks, looks=looks)
    low_db, high_db = budget_of(with_budget(), confidence=confidence).interval(power)
    quantiles = stats.gamma(looks, scale=1 / looks).interval(confidence)
    assert high_db == pytest.approx(db(11 / quantiles[0] - 1), abs=0.07)
    assert low_db == pytest.approx(db(11 / quantiles[1] - 1), abs=0.07)


@pytest.mark.parametrize(("snr", "samples"), [(10, 1), (100, 1), (1e4, 1), (1, 16), (0.3, 400)])
def test_a_steady_echo_in_noise_is_held_95_times_in_100(snr, samples):
    noisy = np.sqrt(snr) + gaussian(np.random.default_rng(1), 1000, 4, samples)
    signal = np.mean(np.abs(noisy) ** 2, axis=-1) - 1
    low_db, high_db = budget_of(with_budget()).interval(MeasuredPower(signal, 1.0, samples))
    assert 0.935 < np.mean(~(low_db > db(snr)) & (db(snr) <= high_db)) < 0.97


def test_gains_join_in_quadrature_on_their_own_side():
    errors = [GainError(below_db=0.0, above_db=1.2), GainError(0.4, 0.4)]
    low_db, high_db = budget_of(with_budget(gain_db=0.3)).interval(MeasuredPower(POINT), errors)
    assert low_db.ravel() == pytest.approx(db(POINT) - 0.5, abs=1e-3)
    assert high_db.ravel() == pytest.approx(db(POINT) + 1.3, abs=1e-3)


def test_leakage_adds_to_a_point_in_amplitude_and_to_a_surface_in_power():
    budget = budget_of(with_budget(leakage_db=-40.0))
    for covariance, ends in [
        (np.outer(POINT, POINT) ** 0.5, [0.08**2, 0.12**2]),
        (np.diag(POINT), [0.01, 0.01 + 0.02**2]),
    ]:
        correlation = neighbour_correlation(to_planes(covariance))
        interval = budget.interval(MeasuredPower(POINT, correlation=correlation))
        assert np.array(interval)[:, 0, 1] == pytest.approx(db(np.array(ends)), abs=1e-3)


def test_an_element_that_may_be_all_leakage_has_no_lower_limit():
    low_db, high_db = budget_of(with_budget(leakage_db=-20.0)).interval(MeasuredPower(POINT))
    assert low_db[0, 1] == pytest.approx(-120) and high_db[0, 1] == pytest.approx(db(0.09))


def test_an_element_under_the_noise_has_only_an_upper_limit():
    power = MeasuredPower(np.array([100, -0.5, 2, 100]), 1.0, detected=[True, False, False, True])
    low_db, high_db = budget_of(with_budget(gain_db=0.5)).interval(power)
    assert np.isnan(low_db).tolist() == [[False, True], [True, False]]
    assert 5 < high_db[0, 1] < high_db[1, 0] < 13


def test_what_the_calibration_does_not_state_is_not_pretended():
    power = MeasuredPower(POINT, noise=1e-6)
    for calibration in (None, PERFECT):
        assert np.isnan(budget_of(calibration).interval(power)).all()
    assert np.isfinite(budget_of(PERFECT, exact_if_unstated=True).interval(power)).all()
    for end_db in budget_of(with_budget(leakage_db=None)).interval(power):
        assert np.isnan(end_db).tolist() == [[False, True], [True, False]]
