import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinclair.calib import polarimetry as pol
from tests.models.physics import gaussian
from tests.models.targets import SPHERE, WIRES, reciprocal

STATES = np.array([[0, 1], [1, 1], [1j, 1], [-1j, 1]]) / np.sqrt([[1], [2], [2], [2]])
seeds = st.integers(0, 2**31)


def test_stokes_vectors_put_v_first():
    expected = [[1, 0, 0, 0], [0.5, 0.5, 1, 0], [0.5, 0.5, 0, -1], [0.5, 0.5, 0, 1]]
    np.testing.assert_allclose(pol.stokes(STATES), expected, atol=1e-15)


def test_covariance_averages_the_axes_asked_for():
    matrices = gaussian(np.random.default_rng(0), 5, 3, 2, 2)
    by_cell = pol.covariance(matrices, 0)
    expected = np.mean(matrices[:, 2, 0, 1] * matrices[:, 2, 1, 1].conj())
    assert by_cell[2, 1, 3] == pytest.approx(expected)
    np.testing.assert_allclose(pol.covariance(matrices, -4), by_cell)
    np.testing.assert_allclose(pol.covariance(matrices, ()).mean(axis=0), by_cell)
    np.testing.assert_allclose(pol.covariance(matrices), by_cell.mean(axis=0))


def test_wires_at_every_angle_have_the_textbook_moments():
    angle = np.arange(12) * np.pi / 12
    along = np.stack([np.cos(angle), np.sin(angle)], axis=-1)
    covariance = pol.covariance(along[:, :, None] * along[:, None, :])
    np.testing.assert_allclose(covariance, WIRES, atol=1e-15)
    np.testing.assert_allclose(pol.coherency(covariance), np.diag([2, 1, 1]) / 4, atol=1e-15)
    c3 = np.array([[3, 0, 1], [0, 2, 0], [1, 0, 3]]) / 8
    np.testing.assert_allclose(pol.reciprocal_covariance(covariance), c3, atol=1e-15)


@given(seeds)
def test_mueller_matrix_carries_any_stokes_vector(seed):
    rng = np.random.default_rng(seed)
    matrices, field = gaussian(rng, 6, 2, 2), gaussian(rng, 2)
    covariance = pol.covariance(matrices)
    mueller = pol.mueller_from_covariance(covariance)
    received = pol.stokes(matrices @ field).mean(axis=0)
    np.testing.assert_allclose(mueller @ pol.stokes(field), received, atol=1e-12)
    np.testing.assert_allclose(pol.covariance_from_mueller(mueller), covariance, atol=1e-12)


def test_backscatter_has_the_published_nine_parameter_form():
    (hh, hv), (_, vv) = matrix = reciprocal(np.random.default_rng(1))
    x1, x2, x3 = abs(vv) ** 2, abs(hh) ** 2, abs(hv) ** 2
    products = np.array([vv * hh.conj(), hv * hh.conj(), vv * hv.conj()])
    (x4, x6, x8), (x5, x7, x9) = products.real, products.imag
    published = [
        [x1, x3, x8, -x9],
        [x3, x2, x6, -x7],
        [2 * x8, 2 * x6, x4 + x3, -x5],
        [2 * x9, 2 * x7, x5, x4 - x3],
    ]
    np.testing.assert_allclose(pol.mueller_from_covariance(pol.covariance(matrix)), published)


@pytest.mark.parametrize("method", ["rows", "nine"])
@given(seed=seeds)
def test_fit_is_exact_from_imperfect_states_and_random_phase(method, seed):
    rng = np.random.default_rng(seed)
    matrices, sent = reciprocal(rng, 3, 7), STATES + 0.05 * gaussian(rng, 4, 2)
    fields = np.einsum("cnrt,st->cnsr", matrices, sent) * np.exp(7j * rng.random((3, 7, 4, 1)))
    fitted = pol.fit_mueller(pol.stokes(sent), pol.stokes(fields).mean(axis=1), method)
    truth = pol.mueller_from_covariance(pol.covariance(matrices, 1))
    np.testing.assert_allclose(fitted, truth, atol=1e-10)


def test_nine_parameters_suffer_less_from_noise_than_sixteen():
    sent = pol.stokes(STATES)
    received = sent + 0.01 * np.random.default_rng(2).standard_normal((500, 4, 4))
    rows, nine = (np.std(pol.fit_mueller(sent, received, m) - np.eye(4)) for m in ("rows", "nine"))
    assert nine < 0.7 * rows


def test_states_that_leave_the_matrix_open_are_refused():
    linear = pol.stokes([[0, 1], [1, 0], [1, 1], [1, -1]])
    with pytest.raises(ValueError, match="lhc"):
        pol.fit_mueller(linear, linear)


def test_an_unmeasured_element_spoils_only_what_needs_it():
    copol = np.where(SPHERE == 0, np.nan, [[2, 0], [0, 1]])
    mueller = pol.mueller_from_covariance(pol.covariance(copol))
    assert (mueller[0, 0], mueller[1, 1]) == pytest.approx((1, 4))
    assert np.isnan(mueller[0, 1]) and np.isnan(mueller[2, 2])
    np.testing.assert_allclose(pol.pauli(copol).real, np.array([3, 1, np.nan]) / np.sqrt(2))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: pol.covariance(np.zeros((3, 4))), "shape"),
        (lambda: pol.covariance(np.zeros((3, 2, 2)), -1), "axis"),
        (lambda: pol.covariance(np.zeros((0, 2, 2))), "at least one"),
        (lambda: pol.fit_mueller(np.eye(4), np.eye(4)[:3]), "each state"),
    ],
)
def test_bad_shapes_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
