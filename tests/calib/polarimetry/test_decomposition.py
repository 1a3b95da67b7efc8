import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinclair.calib import polarimetry as pol
from tests.models.physics import gaussian, rotation
from tests.models.targets import DIHEDRAL, SPHERE, WIRES, reciprocal


@pytest.mark.parametrize(
    ("covariance", "entropy", "anisotropy", "alpha_deg"),
    [
        (pol.covariance(SPHERE), 0, 0, 0),
        (pol.covariance(DIHEDRAL), 0, 0, 90),
        (pol.covariance(np.diag([1, 0])), 0, 0, 45),
        (pol.covariance([np.sqrt(3) * SPHERE, DIHEDRAL]), 0.511860, 1, 22.5),
        (WIRES, 1.5 * np.log(2) / np.log(3), 0, 45),
    ],
)
def test_canonical_scatterers(covariance, entropy, anisotropy, alpha_deg):
    expected = (entropy, anisotropy, np.radians(alpha_deg))
    assert pol.entropy_anisotropy_alpha(covariance) == pytest.approx(expected, abs=1e-6)


def test_cells_without_power_or_data_give_nan_and_spare_the_rest():
    result = pol.entropy_anisotropy_alpha([np.zeros((4, 4)), np.full((4, 4), np.nan), WIRES])
    assert np.isnan(result.entropy).tolist() == [True, True, False]


@given(st.integers(0, 2**31), st.floats(-0.78, 0.78))
def test_rotation_leaves_the_decomposition_and_faraday_rotation_is_found(seed, angle):
    matrices, turn = reciprocal(np.random.default_rng(seed), 20), rotation(angle)
    before = pol.entropy_anisotropy_alpha(pol.covariance(matrices))
    after = pol.entropy_anisotropy_alpha(pol.covariance(turn.T @ matrices @ turn))
    np.testing.assert_allclose(after, before)
    assert pol.faraday_angle(pol.covariance(turn @ matrices @ turn)) == pytest.approx(angle)


def test_pauli_components_separate_the_bounces():
    matrix = 3 * SPHERE - 2 * DIHEDRAL + 1j * np.array([[0, 1], [1, 0]])
    np.testing.assert_allclose(pol.pauli(matrix), np.sqrt(2) * np.array([3, 2, 1j]))


def test_phase_differences_follow_their_density():
    vv, other = gaussian(np.random.default_rng(3), 2, 200_000)
    hh = 2 * np.exp(0.5j) * (0.8 * vv + 0.6 * other)
    matrices = np.stack([hh, other, other, vv], axis=-1).reshape(-1, 2, 2)
    statistics = pol.phase_difference(pol.covariance(matrices))
    assert statistics == pytest.approx((0.8, 0.5), abs=0.005)
    assert pol.phase_difference(pol.covariance(matrices), "hv", "vv").correlation < 0.01
    counted, edges = np.histogram(np.angle(hh * vv.conj()), 60, (-np.pi, np.pi), density=True)
    density = pol.phase_difference_density((edges[1:] + edges[:-1]) / 2, statistics)
    np.testing.assert_allclose(counted, density, atol=0.015)


def test_signatures_of_a_sphere_and_a_dihedral():
    result = pol.signature(pol.covariance([SPHERE, DIHEDRAL], ()))
    psi, chi = np.meshgrid(result.orientation_rad, result.ellipticity_rad, indexing="ij")
    dihedral = np.cos(2 * psi) ** 2 + (np.sin(2 * psi) * np.sin(2 * chi)) ** 2
    np.testing.assert_allclose(result.copol, [np.cos(2 * chi) ** 2, dihedral], atol=1e-12)
    np.testing.assert_allclose(result.crosspol, 1 - result.copol, atol=1e-12)


@given(st.integers(0, 2**31))
def test_synthesis_is_the_power_that_those_antennas_receive(seed):
    rng = np.random.default_rng(seed)
    matrices, (receive, transmit) = gaussian(rng, 9, 2, 2), gaussian(rng, 2, 2)
    direct = np.mean(np.abs(receive @ matrices @ transmit) ** 2)
    assert pol.synthesize(pol.covariance(matrices), receive, transmit) == pytest.approx(direct)
