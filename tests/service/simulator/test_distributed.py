"""Distributed targets against closed forms. Σ|cell|² over the window's noise width is power."""

import numpy as np
import pytest

from sinclair.service.simulator import RowCrop, Scene, Surface, Volume, make_simulator
from tests.service.simulator.looking import batch, profiles_of

HANN_CELLS = 1.5


def seen(name, target, frames, **processing):
    simulator = make_simulator(name, scene=Scene(targets=[target]))
    return profiles_of(batch(simulator, frames, simulator.truth(), **processing))


def solid_angle(beamwidth_deg):
    return np.pi * np.radians(beamwidth_deg) ** 2 / (8 * np.log(2))


@pytest.mark.parametrize(("height_m", "incidence_deg"), [(8, 65), (20, 0)])
def test_a_surface_gives_its_sigma_nought_and_its_statistics(height_m, incidence_deg):
    surface = Surface(
        sigma0_db=-8, vv_db=3, hv_db=-10, correlation=0.6, phase_deg=40,
        height_m=height_m, incidence_deg=incidence_deg,
    )  # fmt: skip
    profiles = seen("cor", surface, 300 if incidence_deg else 1500)
    cos = np.cos(np.radians(incidence_deg))
    range_m = height_m / cos
    vectors = profiles.matrices[:, np.abs(profiles.range_m - range_m) < 4].reshape(-1, 4)
    total = vectors.T @ vectors.conj() / len(profiles.matrices) / HANN_CELLS
    sigma0 = 4 * np.pi * total.diagonal().real / (solid_angle(4) * range_m**2 / cos)
    np.testing.assert_allclose(10 * np.log10(sigma0), [-8, -18, -18, -5], atol=0.3)
    correlation = total[0, 3] / np.sqrt(total[0, 0] * total[3, 3])
    assert abs(correlation - 0.6 * np.exp(1j * np.radians(40))) < 0.04


def test_rain_gives_its_reflectivity_and_its_velocities():
    rain = Volume(start_m=900, stop_m=1700, eta_db=-50, velocity_m_s=-6, spread_m_s=0.05)
    profiles = seen("fmcw", rain, 60, doppler=True)
    inside = (profiles.range_m > 960) & (profiles.range_m < 1640)
    volume_m3 = solid_angle(2.07) * profiles.range_m[inside] ** 2 * 15.17 * HANN_CELLS
    eta = 4 * np.pi * np.abs(profiles.matrices[:, inside, 0, 0]) ** 2 / volume_m3
    assert 10 * np.log10(eta.mean()) == pytest.approx(-50, abs=0.3)
    assert np.median(profiles.velocity_m_s[:, inside]) == pytest.approx(-6, abs=0.02)


def test_each_row_of_a_crop_dims_the_next():
    crop = RowCrop(range_m=16, rows=5, spacing_m=1.2, sigma0_db=0, loss_per_row_db=2.5)
    profiles = seen("cor", crop, 600)
    power = (np.abs(profiles.matrices[..., 0, 0]) ** 2).mean(axis=0) / HANN_CELLS
    rows_m = 16 + 1.2 * np.arange(5)
    each = np.array([power[np.abs(profiles.range_m - row_m) < 0.6].sum() for row_m in rows_m])
    sigma0_db = 10 * np.log10(4 * np.pi * each / (solid_angle(4) * rows_m**2))
    np.testing.assert_allclose(sigma0_db, -2.5 * np.arange(5), atol=0.4)


def test_random_phase_is_common_to_both_receivers_and_new_for_each_state():
    targets = [
        {"kind": "dihedral", "width_m": 0.03, "height_m": 0.03, "angle_deg": 10, "range_m": 9}
    ]
    steady, shaken = (
        make_simulator("cor", scene=Scene(targets=targets, random_phase=on), noise=0).read(200)
        for on in (False, True)
    )
    turn = shaken.samples / steady.samples
    np.testing.assert_allclose(turn, np.broadcast_to(turn[:, :, :1, :1], turn.shape), atol=1e-4)
    assert abs(np.mean(turn[:, 0, 0, 0] / turn[:, 1, 0, 0])) < 0.2
