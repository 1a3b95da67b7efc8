import numpy as np
import pytest
from scipy.special import h2vp, hankel2, jv, jvp, spherical_jn, spherical_yn

from sinclair.calib import (
    cylinder_matrix,
    dihedral_amplitude,
    dihedral_matrix,
    sphere_amplitude,
    trihedral_amplitude,
    wire_matrix,
)

LIGHT_M_S = 299_792_458
pytestmark = pytest.mark.filterwarnings("error")


def unit_sphere(ka):
    return sphere_amplitude(2, np.asarray(ka) * LIGHT_M_S / (2 * np.pi))


def test_the_spheres_published_cross_sections():
    found = 4 * np.abs(unit_sphere([0.5, 1, 2, 5, 10])) ** 2
    np.testing.assert_allclose(found, [0.52958, 3.63757, 1.00814, 1.16884, 0.92923], atol=6e-6)


def test_the_spheres_two_limits_in_one_call():
    small, large = unit_sphere([1e-3, 1000])
    assert small == pytest.approx(1.5e-6, rel=1e-5)
    assert large == pytest.approx(-0.5 * np.exp(2000j), rel=1e-3)


@pytest.mark.parametrize("ka", [0.3, np.pi, 37.0])
def test_the_sphere_against_the_textbook_series(ka):
    n = np.arange(1, int(ka) + 30)
    bessel, slope = spherical_jn(n, ka), spherical_jn(n, ka, True)
    hankel = bessel - 1j * spherical_yn(n, ka)
    hankel_slope = slope - 1j * spherical_yn(n, ka, True)
    terms = (bessel + ka * slope) / (hankel + ka * hankel_slope) - bessel / hankel
    expected = 1j / ka * np.sum((-1.0) ** n * (n + 0.5) * terms)
    assert unit_sphere(ka) == pytest.approx(expected, rel=1e-11)


def test_corner_reflectors():
    dihedral_m2 = 4 * np.pi * dihedral_amplitude(1.5, 1.06, 3.315e9) ** 2
    assert 10 * np.log10(dihedral_m2) == pytest.approx(38.9, abs=0.05)
    for faces, factor in (("triangular", 4 * np.pi / 3), ("square", 12 * np.pi)):
        found_m2 = 4 * np.pi * trihedral_amplitude(2.5, LIGHT_M_S / 0.25, faces) ** 2
        assert found_m2 == pytest.approx(factor * 2.5**4 / 0.25**2)


def test_the_matrices_and_the_senses_of_their_angles():
    np.testing.assert_allclose(dihedral_matrix(np.pi / 4), [[0, 1], [1, 0]], atol=1e-15)
    np.testing.assert_allclose(wire_matrix(np.pi / 6), [[0.75, 0.433], [0.433, 0.25]], atol=1e-3)
    angles = np.linspace(-2, 2, 9)
    np.testing.assert_allclose(
        dihedral_matrix(angles), np.eye(2) - 2 * wire_matrix(-angles), atol=1e-15
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((-1, 1e9), "diameter_m"), ((1, 0), "frequency_hz"), ((1e6, 1e11), "in metres")],
)
def test_senseless_spheres_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        sphere_amplitude(*arguments)


def test_a_cylinder_meets_its_limits_and_the_series_summed_directly():
    wavelength_m, length_m = LIGHT_M_S / 35e9, 0.5
    k = 2 * np.pi / wavelength_m
    thick = cylinder_matrix(0.2, length_m, 35e9)
    mirror = np.sqrt(0.1 * length_m**2 / (2 * wavelength_m)) * np.exp(2j * k * 0.1 + 0.25j * np.pi)
    np.testing.assert_allclose(thick, -mirror * np.eye(2), atol=0.01 * abs(mirror))
    # Chu's thin wire, and across it the low-frequency limit.
    along, across = 4 * np.pi * np.abs(cylinder_matrix(2e-5, length_m, 35e9).diagonal()) ** 2
    chu = np.pi * length_m**2 / ((np.pi / 2) ** 2 + np.log(0.8905 * k * 1e-5) ** 2)
    assert along == pytest.approx(chu, rel=0.01)
    assert across == pytest.approx(9 / 4 * np.pi * length_m**2 * (k * 1e-5) ** 4, rel=0.01)
    n, ka = np.arange(-30, 31)[:, None], np.pi * 0.0023 * np.array([35e9, 95e9]) / LIGHT_M_S
    sums = [-jv(n, ka) / hankel2(n, ka), jvp(n, ka) / h2vp(n, ka)]
    expected = 1j * 0.03665 / np.pi * ((-1.0) ** n * np.array(sums)).sum(axis=1).T
    found = cylinder_matrix(0.0023, 0.03665, [35e9, 95e9])
    np.testing.assert_allclose(np.diagonal(found, axis1=1, axis2=2), expected, rtol=1e-9)
