import numpy as np
import pytest

from sinclair.calib import CalibrationWarning, UndeterminedError, solve_distributed_target
from tests.calib.cases import target_error
from tests.models.distortion import covariance, random_radar, sample_covariance
from tests.models.physics import gaussian, phasor
from tests.models.targets import scatterers, surface

pytestmark = pytest.mark.filterwarnings("error")
VOLUME = surface(10 * np.log10(1 / 3), 1 / 3, 0)

# Sarabandi's fitted AIRSAR distortions, as (dB, degrees). His v comes first, as our h does.
NAMES = ("gain", "receive_hv", "receive_vh", "receive_imbalance")
NAMES += ("transmit_hv", "transmit_vh", "transmit_imbalance")
L_BAND = [
    (18.2, 0),
    (-19.8, 33),
    (-23, 36.7),
    (0.6, -10.7),
    (-17.7, 37.3),
    (-18.4, 57.9),
    (0, -7.6),
]
C_BAND = [(22.3, 0), (-10.5, 22.8), (-73.2, 23.4), (-0.2, 49.8)]
C_BAND += [(-21.2, 2.1), (-12.3, 32.4), (-1.1, 10.2)]


def published(rows):
    return {name: phasor(*row) for name, row in zip(NAMES, rows, strict=True)}


def mueller(matrices):
    """The mean modified Mueller matrix, from how four fields scatter."""

    def stokes(field):
        h, v = field[..., 0, :], field[..., 1, :]
        cross = 2 * v * h.conj()
        return np.stack([abs(v) ** 2, abs(h) ** 2, cross.real, cross.imag], -2)

    probes = np.array([[1, 0, 1, 1], [0, 1, 1, 1j]])
    return stokes(matrices @ probes).mean(0) @ np.linalg.inv(stokes(probes))


@pytest.mark.parametrize("rows", [L_BAND, C_BAND])
def test_the_published_distortions_come_back_and_calibrate_another_area(rows):
    radar, other = published(rows), surface(-15, 0.2j, -3)
    solution = solve_distributed_target(covariance(radar, surface()), surface())
    found = solution.distortion.correct_covariance(covariance(radar, other))
    np.testing.assert_allclose(found, other, atol=1e-9)
    assert solution.units == solution.calibration().units == "area"


@pytest.mark.parametrize("floor", [0, 0.3])
def test_ten_thousand_looks_beat_the_paper(floor):
    radar = {name: np.full(50, value) for name, value in published(C_BAND).items()}
    expected = covariance(radar, surface()) + floor * np.eye(4)
    measured = sample_covariance(np.random.default_rng(0), expected, 10_000)
    found = solve_distributed_target(measured, surface(), looks=10_000).parameters
    for name in ("gain", "receive_imbalance", "transmit_imbalance"):
        ratio = found[name].value / radar[name]
        assert np.abs(20 * np.log10(np.abs(ratio))).max() < 0.3
        assert np.abs(np.angle(ratio, deg=True)).max() < 3


@pytest.mark.parametrize("seed", range(4))
def test_a_target_without_symmetry_as_a_mueller_matrix(seed):
    rng = np.random.default_rng(seed)
    radar, samples = random_radar(rng, -25.0), scatterers(rng, 5)
    known = np.einsum("ni,nj->ij", samples.reshape(-1, 4), samples.reshape(-1, 4).conj()) / 5
    solution = solve_distributed_target(
        covariance(radar, known), mueller(samples), known_form="mueller"
    )
    assert target_error(solution, radar, common_phase=True) < 1e-9


def test_the_noise_floor_is_fitted():
    signal = covariance(published(L_BAND), surface())
    solution = solve_distributed_target(signal + 2 * np.eye(4), surface())
    assert target_error(solution, published(L_BAND), common_phase=True) < 1e-9
    expected_db = 10 * np.log10(2 / (2 + signal.trace().real / 4))
    assert solution.details["noise_floor_db"].values == pytest.approx(expected_db)


def test_a_known_target_that_is_not_quite_reciprocal():
    known = surface() + np.diag([0, 0.01, 0.02, 0])
    solution = solve_distributed_target(covariance(published(C_BAND), known) + np.eye(4), known)
    assert target_error(solution, published(C_BAND), common_phase=True) < 1e-9


@pytest.mark.parametrize("known", [VOLUME, surface(-np.inf), np.eye(4)])
def test_targets_that_look_the_same_turned_or_lack_cross_pol_are_refused(known):
    measured = sample_covariance(
        np.random.default_rng(1), covariance(published(L_BAND), known), 1e4
    )
    with pytest.raises(UndeterminedError, match="rough surface"):
        solve_distributed_target(measured, known)


def test_a_volume_known_only_from_a_measurement_does_not_pass():
    known = sample_covariance(np.random.default_rng(2), VOLUME, 10_000)
    with pytest.warns(CalibrationWarning, match="nearly undetermined"):
        solution = solve_distributed_target(covariance(published(L_BAND), known), known)
    assert "known_surface_too_symmetric" in solution.warning_codes


def test_the_wrong_known_target_shows_in_the_residual():
    measured = covariance(published(L_BAND), surface(-11))
    with pytest.warns(CalibrationWarning) as caught:
        solve_distributed_target(measured, surface(-10), looks=100_000)
    assert any("above the noise given" in str(each.message) for each in caught)


def test_what_is_not_a_covariance_is_named():
    with pytest.raises(ValueError, match='known_form="mueller"'):
        solve_distributed_target(surface(), mueller(gaussian(np.random.default_rng(3), 3, 2, 2)))
    with pytest.raises(ValueError, match="negative power"):
        solve_distributed_target(-surface(), surface())
