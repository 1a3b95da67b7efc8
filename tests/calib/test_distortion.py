import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sinclair.calib import CalibrationInputError, Distortion
from tests.calib.cases import UNSEEN
from tests.models.distortion import matrices, random_radar
from tests.models.physics import gaussian

FINE_HZ = np.linspace(34.8e9, 35.3e9, 161)
COARSE_HZ = FINE_HZ[::4]  # 12.5 MHz apart, so that half a turn is 40 ns
pytestmark = pytest.mark.filterwarnings("error")


def cabled(receive_s, transmit_s):
    """R and T on the fine grid, with a cable in each channel, and ripple."""
    receive, transmit = matrices(random_radar(np.random.default_rng(0), -15.0, FINE_HZ, 0))
    cables = [np.exp(-2j * np.pi * np.outer(FINE_HZ, s)) for s in (receive_s, transmit_s)]
    ripple = 1 + 0.05 * np.exp(2j * np.pi * FINE_HZ * 4e-9)[:, None, None]
    return ripple * cables[0][:, :, None] * receive, transmit * cables[1][:, None]


def error(distortion, receive, transmit):
    return np.abs(distortion.at(FINE_HZ).correct(receive @ UNSEEN @ transmit) - UNSEEN).max()


@given(st.integers(0, 2**32))
def test_distort_correct_and_the_correction_matrix(seed):
    rng = np.random.default_rng(seed)
    receive, transmit = matrices(random_radar(rng, -6.0, COARSE_HZ))
    target, distortion = gaussian(rng, 3, 41, 2, 2), Distortion(receive, transmit, COARSE_HZ)
    measured = receive @ target @ transmit
    np.testing.assert_allclose(distortion.distort(target), measured, atol=1e-12)
    np.testing.assert_allclose(distortion.correct(measured), target, atol=1e-12)
    vectors = distortion.correction(COARSE_HZ) @ measured.reshape(3, 41, 4, 1)
    np.testing.assert_allclose(vectors.reshape(target.shape), target, atol=1e-12)


def test_an_unmeasured_element_spoils_only_what_needs_it():
    measured = [[2, np.nan], [np.nan, 8]]
    found = Distortion(np.diag([2, 4]), np.eye(2)).correct(measured)
    np.testing.assert_array_equal(found, [[1, np.nan], [np.nan, 2]])
    assert np.isnan(Distortion([[1, 0.1], [0.1, 1]], np.eye(2)).correct(measured)).all()


@settings(max_examples=15)
@given(st.lists(st.floats(-37e-9, 37e-9), min_size=4, max_size=4))
def test_interpolation_follows_any_cables(delays_s):
    receive, transmit = cabled(delays_s[:2], delays_s[2:])
    assert error(Distortion(receive[::4], transmit[::4], COARSE_HZ), receive, transmit) < 2e-3


@pytest.mark.parametrize("kind", ["signs", "anything"])
def test_a_factor_that_jumps_between_the_two_sides_does_no_harm(kind):
    receive, transmit = cabled([10e-9, 14e-9], [8e-9, -3e-9])
    factor = gaussian(np.random.default_rng(1), 41, 1, 1)
    factor = np.sign(factor.real) if kind == "signs" else factor
    distortion = Distortion(receive[::4] * factor, transmit[::4] / factor, COARSE_HZ)
    assert error(distortion, receive, transmit) < 2e-3


def test_a_gap_in_the_band_may_hide_whole_turns():
    receive, transmit = cabled([60e-9, 70e-9], [0, 50e-9])
    kept = np.r_[:70, 78:161]
    assert error(Distortion(receive[kept], transmit[kept], FINE_HZ[kept]), receive, transmit) < 5e-3


def test_a_jump_is_not_interpolated_across():
    receive = np.tile(np.eye(2), (41, 1, 1))
    receive[20:, 1] *= -1
    distortion = Distortion(receive, np.eye(2), COARSE_HZ)
    assert np.array_equal(distortion.at(COARSE_HZ).receive, receive)
    with pytest.raises(ValueError, match="jumps"):
        distortion.at(FINE_HZ)


def test_the_band_is_kept_to():
    distortion = Distortion([np.eye(2), 2 * np.eye(2)], np.eye(2), [1e9, 2e9])
    assert distortion.at(1.5e9).distort(np.eye(2)) == pytest.approx(1.5 * np.eye(2))
    assert distortion.correction([2e9 + 1e-3]).shape == (1, 4, 4)
    with pytest.raises(ValueError, match=r"1 GHz to 2 GHz.*2\.001 GHz"):
        distortion.at([1.5e9, 2.001e9])
    assert Distortion(np.eye(2), np.eye(2)).correction([1e3, 1e12]).shape == (4, 4)
    with pytest.raises(ValueError, match="no frequency_hz"):
        Distortion([np.eye(2)] * 2, np.eye(2)).at(1e9)


def test_it_cannot_be_changed_from_outside():
    receive = np.eye(2, dtype=complex)
    distortion = Distortion(receive, receive)
    receive[0, 0] = 5
    assert distortion.receive[0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        distortion.receive[0, 0] = 5


@pytest.mark.parametrize(
    ("receive", "frequency_hz", "message"),
    [
        (np.ones((2, 2)), None, "receive is singular"),
        ([np.eye(2), np.zeros((2, 2))], [1e9, 2e9], "singular at 1 of 2 .* 2 GHz"),
        ([[np.nan, 0], [0, 1]], None, "not finite"),
        (1e200 * np.eye(2), None, "magnitude"),
        (np.eye(3), None, "shape"),
        ([[1, 0], [0]], None, "equal length"),
        ("identity", None, "numbers"),
        ([np.eye(2)] * 2, [1e9, 2e9, 3e9], "receive has 2, frequency_hz has 3"),
        ([np.eye(2)] * 2, [2e9, 1e9], "ascend"),
    ],
)
def test_bad_distortions_are_named(receive, frequency_hz, message):
    with pytest.raises(ValueError, match=message):
        Distortion(receive, np.eye(2), frequency_hz)


def test_interpolation_does_not_overshoot_a_step_in_gain():
    receive = np.array([1, 1, 1, 2, 2, 2.0])[:, None, None] * np.eye(2)
    between = Distortion(receive, np.eye(2), np.arange(1, 7) * 1e9).at(np.linspace(1e9, 6e9, 51))
    gain = np.abs(between.distort(np.eye(2))[:, 0, 0])
    assert (np.diff(gain) > -1e-12).all() and gain[[0, 25, -1]] == pytest.approx([1, 1.5, 2])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_frequencies_too_close_to_interpolate_between_are_refused():
    receive = np.array([1, 2j**0.1, 3.0])[:, None, None] * np.eye(2)
    with pytest.raises(CalibrationInputError, match="too close"):
        Distortion(receive, np.eye(2), [0, 1e-320, 2e-320]).at(5e-321)


def test_scipy_is_loaded_only_for_a_frequency_between_two_known_ones():
    code = """
import sys, numpy as np
from sinclair.calib import Calibration, Distortion
own_hz = [1e9, 2e9, 3e9]
distortion = Distortion(np.eye(2), np.eye(2), own_hz)
distortion.correction(own_hz[1:])
Calibration(distortion, wave_plates=(-1j, -1j)).transmitted(["v"], own_hz)
print("scipy" in sys.modules)
distortion.correction([1.5e9])
print("scipy" in sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.split() == ["False", "True"]
