import warnings

import numpy as np
import pytest

from sinclair.calib import CalibrationWarning, Distortion, UndeterminedError, solve_sylvester
from tests.calib.cases import UNSEEN, SylvesterUnrotated, target_error
from tests.models.distortion import measure, random_radar
from tests.models.physics import gaussian, phasor
from tests.models.targets import dihedral, scatterers, wire

pytestmark = pytest.mark.filterwarnings("error")
IDENTITY = np.eye(2)[None]


def turn(deg):
    cos, sin = np.cos(np.radians(deg)), np.sin(np.radians(deg))
    return np.array([[cos, -sin], [sin, cos]])


def unrotated(seed=0):
    radar = random_radar(np.random.default_rng(seed)) | {"gain": 1}
    return SylvesterUnrotated().constrain(radar)


def detail(solution, name):
    return phasor(solution.details[f"{name}_db"].values, solution.details[f"{name}_deg"].values)


def test_the_published_example():
    """Cloude's (20), (21) and (22)."""
    radar = Distortion(
        [[0.7989, -0.0419], [-0.0556 - 0.0149j, -1.0611 - 0.2843j]],
        [[0.9986, -0.0589 - 0.034j], [0.0523, 1.1243 + 0.6491j]],
    )
    corner = radar.distort(IDENTITY)
    published = [[1, -0.1183 - 0.0684j], [-0.1396 - 0.0375j, -1.2633 - 1.265j]]
    np.testing.assert_allclose(corner[0] / corner[0, 0, 0], published, atol=2e-3)
    solution = solve_sylvester(corner, radar.distort(scatterers(np.random.default_rng(0), 20)))
    assert solution.parameters["transmit_imbalance"].value == pytest.approx(1.126 + 0.65j, abs=1e-3)
    assert detail(solution, "pauli_cross") == pytest.approx(1.092 - 0.162j, abs=1e-3)
    assert detail(solution, "pauli_epsilon") == pytest.approx(-0.335 - 0.528j, abs=1e-3)
    assert solution.details["faraday_deg"].values == pytest.approx(3.0, abs=0.01)
    assert solution.parameters["transmit_hv"].db < -70


@pytest.mark.parametrize("deg", [-20, 8, 28])
def test_faraday_rotation_becomes_an_ordinary_rotation(deg):
    radar = Distortion(np.diag([2, 1j]) @ turn(deg), turn(deg) @ np.diag([1, 0.8 + 0.5j]))
    scene = scatterers(np.random.default_rng(1), 3)
    solution = solve_sylvester(radar.distort(IDENTITY), radar.distort(scene))
    assert solution.details["faraday_deg"].values == pytest.approx(deg)
    found = solution.distortion.correct(radar.distort(UNSEEN))
    np.testing.assert_allclose(found, turn(-deg) @ UNSEEN @ turn(deg), atol=1e-9)


def test_without_a_symmetric_target_only_a_rotation_is_left_and_reported():
    radar = random_radar(np.random.default_rng(2), -10.0)
    scene = np.stack([dihedral(0), wire(30)])
    solution = solve_sylvester(measure(radar, IDENTITY), measure(radar, scene))
    found = solution.distortion.correct(measure(radar, UNSEEN))
    np.testing.assert_allclose(found, found.T, atol=1e-9)
    np.testing.assert_allclose(np.poly(found), np.poly(UNSEEN), atol=1e-9)
    assert np.abs(found - UNSEEN).max() > 0.01
    assert "rotation" in [each.name for each in solution.ambiguities]
    assert solution.units == "relative"


def test_with_one_a_single_scatterer_does_and_its_rough_matrix_gives_the_sign():
    radar = random_radar(np.random.default_rng(3), -10.0) | {"transmit_imbalance": -1.1}
    corners = measure(radar, 5 * IDENTITY * np.exp([[[0]], [[2j]]]))
    targets = measure(radar, wire(25)), measure(radar, np.diag([0.3j, 2]))
    solution = solve_sylvester(corners, *targets, amplitude=5, like=wire(15))
    assert target_error(solution, radar) < 1e-9
    assert (solution.units, solution.ambiguities) == ("target", ())
    t_hv, t_vh = radar["transmit_hv"], radar["transmit_vh"]
    assert detail(solution, "pauli_x2") == pytest.approx(t_hv - t_vh / -1.1)


@pytest.mark.parametrize(
    ("scene", "symmetric"),
    [
        ([wire(20)], None),
        ([wire(20), 3j * wire(20), np.eye(2)], None),
        ([wire(0), wire(90), dihedral(0)], None),
        ([wire(20), wire(50), dihedral(0)], np.eye(2)),
        ([wire(0), wire(90)], dihedral(0)),
    ],
)
def test_scenes_that_say_too_little_are_refused(scene, symmetric):
    radar = unrotated()
    symmetric = None if symmetric is None else measure(radar, symmetric)
    with pytest.raises(UndeterminedError, match="S_hh ≠ S_vv"):
        solve_sylvester(measure(radar, IDENTITY), measure(radar, np.array(scene)), symmetric)


@pytest.mark.parametrize("seed", range(6))
def test_thousands_of_noisy_pixels_without_cross_pol_do_not_pass(seed):
    rng, radar = np.random.default_rng(seed), unrotated()
    scene = measure(radar, scatterers(rng, 5000) * np.eye(2)) + 0.03 * gaussian(rng, 5000, 2, 2)
    with pytest.raises((UndeterminedError, CalibrationWarning), match=r"noise|determined"):
        solve_sylvester(measure(radar, IDENTITY), scene)


def test_errors_stay_honest_when_each_pixel_is_weak():
    rng, radar = np.random.default_rng(4), unrotated()
    clean = measure(radar, scatterers(rng, 1000))[:, None]
    scene = clean + gaussian(rng, 1000, 200, 2, 2)
    corner = measure(radar, 1000 * IDENTITY) + gaussian(rng, 1, 200, 2, 2)
    with warnings.catch_warnings(action="ignore", category=CalibrationWarning):
        found = solve_sylvester(corner, scene).parameters["transmit_imbalance"]
    scatter = np.sqrt(np.mean(np.abs(found.value - radar["transmit_imbalance"]) ** 2))
    assert np.median(found.error) == pytest.approx(scatter, rel=0.15)


def test_clutter_under_the_reflector_widens_the_errors():
    rng, radar = np.random.default_rng(5), unrotated()
    scene = measure(radar, scatterers(rng, 500)) + 0.01 * gaussian(rng, 500, 2, 2)
    gain = solve_sylvester(measure(radar, 50 * IDENTITY), scene, clutter=1).parameters["gain"]
    assert gain.error == pytest.approx(1, rel=0.05)


def test_pixels_without_data_are_skipped():
    radar = unrotated()
    scene = measure(radar, scatterers(np.random.default_rng(6), 30))
    scene[0], scene[1, 0, 1], scene[2] = np.nan, np.inf, 0
    solution = solve_sylvester(measure(radar, IDENTITY), scene)
    assert target_error(solution, radar) < 1e-9
    assert solution.residuals[-1].name == "scene of 27 scatterers"


def test_swapped_transmit_cables_are_noticed():
    targets = np.concatenate([IDENTITY, scatterers(np.random.default_rng(8), 5)])
    swapped = measure(unrotated(), targets)[..., ::-1]
    with pytest.warns(CalibrationWarning, match="swapped"):
        assert "channels_swapped" in solve_sylvester(swapped[:1], swapped[1:]).warning_codes


def test_a_bent_trihedral_stands_out():
    rng, radar = np.random.default_rng(7), unrotated()
    corners = np.stack([np.eye(2), np.eye(2), np.diag([1, 0.9]), np.eye(2)])
    targets = measure(radar, np.concatenate([corners, scatterers(rng, 20)]))
    targets += 1e-3 * gaussian(rng, 24, 2, 2)
    with pytest.warns(CalibrationWarning, match="disagree with trihedral 3"):
        solve_sylvester(targets[:4], targets[4:])


def test_a_real_image_gives_the_published_imbalances(real_data):
    """ALOS PALSAR over Rio Branco, against Shimada and Ohki (2009): ±0.13 and ±5°."""
    image = np.load(real_data / "alos" / "matrices.npy")
    clutter = np.ones(image.shape[:2], bool)
    clutter[40:61, 22:29] = False
    solution = solve_sylvester(image[None, 50, 25], image[clutter])
    for name, size, deg in (("transmit", 1.015, 20.3), ("receive", 0.725, -3.2)):
        found = solution.parameters[f"{name}_imbalance"]
        assert abs(found.value) == pytest.approx(size, abs=0.13)
        assert found.deg == pytest.approx(deg, abs=5)
