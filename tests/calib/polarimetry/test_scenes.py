import numpy as np
import pytest

from sinclair.calib import polarimetry as pol
from tests.models.physics import gaussian

OFFSET_M = np.linspace(-2, 2, 401)
RESPONSE = np.exp(-np.pi * (OFFSET_M / 0.4) ** 2)  # its integral is 0.4 m


def area(range_m, beamwidth_deg, height_m, incidence_deg):
    return pol.illumination_integral(
        range_m,
        OFFSET_M,
        RESPONSE,
        beamwidth_rad=np.radians(beamwidth_deg),
        height_m=height_m,
        incidence_rad=np.radians(incidence_deg),
    )


def test_a_narrow_beam_at_nadir_sees_its_own_spot():
    spot_m2 = np.pi * (10 * np.radians(1)) ** 2 / (8 * np.log(2))
    assert area([10.0], 1, 10, 0) == pytest.approx(spot_m2, rel=2e-3)


def test_a_short_pulse_near_grazing_sees_a_strip():
    width_m = 200 * np.radians(3) * np.sqrt(np.pi / (8 * np.log(2)))
    strip_m2 = width_m * 0.4 / np.sin(np.radians(75))
    assert area([200.0], 3, 200 * np.cos(np.radians(75)), 75) == pytest.approx(strip_m2, rel=2e-3)


def test_a_wide_beam_agrees_with_a_sum_over_the_ground():
    x, y = np.meshgrid(np.arange(-3, 12, 0.03), np.arange(-6, 6, 0.03))
    r = np.sqrt(x**2 + y**2 + 4)
    off_axis = np.arccos((x * np.sin(0.5) + 2 * np.cos(0.5)) / r)
    gain = 0.5 ** (2 * (2 * off_axis / np.radians(25)) ** 2)
    cells = np.array([1.9, 2.2, 2.5, 3.0])
    summed = [np.sum(gain * np.exp(-np.pi * ((c - r) / 0.4) ** 2) * (c / r) ** 4) for c in cells]
    np.testing.assert_allclose(area(cells, 25, 2, np.degrees(0.5)), np.array(summed) * 9e-4, 5e-3)


def test_the_interval_holds_the_truth_as_often_as_it_says_for_correlated_cells():
    white = gaussian(np.random.default_rng(4), 20_000, 13)
    weights = np.hanning(14)[1:-1]
    power = np.abs(white[:, 1:] + white[:, :-1]) ** 2 / 2 @ weights
    looks = pol.independent_looks(weights, [1, 0.5])
    assert looks == pytest.approx(power.mean() ** 2 / power.var(), rel=0.04)
    result = pol.sigma_nought(power, 4 * np.pi * weights.sum(), looks)
    assert np.mean((result.low < 1) & (result.high > 1)) == pytest.approx(0.95, abs=0.015)


def test_reflectivity_of_drops_is_the_sum_of_their_sixth_powers():
    # 1000 drops of 1 mm per m³, weighted by the beam point by point, 10 cm wavelength.
    drop_m2 = np.pi**5 * 0.93 * 1e-3**6 / 0.1**4
    x, y = np.meshgrid(*2 * [np.arange(-60.0, 60)])
    gain = 0.5 ** (2 * (2 * np.hypot(x, y) / 1000 / 0.03) ** 2)
    power = 1000 * drop_m2 * gain.sum() * 20 / (4 * np.pi)
    z = pol.reflectivity(power, 1000, frequency_hz=2.99792458e9, beamwidth_rad=0.03, depth_m=20)
    assert z == pytest.approx(1000)


def test_ratios_of_an_oblate_drop():
    covariance = pol.covariance([[2, 0.1j], [0.1j, 1]])
    assert pol.differential_reflectivity(covariance) == pytest.approx(4)
    assert pol.linear_depolarization_ratio(covariance) == pytest.approx(0.0025)


@pytest.mark.parametrize("spacing_m", [None, 0.95])
@pytest.mark.parametrize("loss_db", [0.8, 2.5, 6])
def test_row_loss_wherever_the_cells_fall(loss_db, spacing_m):
    range_m, row = np.arange(0, 40, 0.3), np.arange(7)[:, None]
    rows = 10 ** (-loss_db * row / 10) * np.exp(-np.pi * ((range_m - 16 - 0.95 * row) / 0.45) ** 2)
    result = pol.row_loss(range_m, rows.sum(axis=0) + 1e-7, spacing_m)
    assert result.loss_db == pytest.approx(loss_db, abs=0.03)
    assert result.spacing_m == pytest.approx(0.95, abs=0.01)
    assert len(result.range_m) >= 6


def test_rows_that_sink_into_the_noise_do_not_flatten_the_loss():
    range_m, row = np.arange(0, 60, 0.1), np.arange(12)[:, None]
    rows = 10 ** (-0.3 * row) * np.exp(-np.pi * ((range_m - 16 - row) / 0.3) ** 2)
    assert pol.row_loss(range_m, rows.sum(axis=0) + 2e-3).loss_db == pytest.approx(3, abs=0.12)


def test_a_profile_without_rows_is_refused():
    range_m = np.arange(0, 40, 0.3)
    with pytest.raises(ValueError, match="evenly spaced rows"):
        pol.row_loss(range_m, np.exp(-((range_m - 20) ** 2)))
