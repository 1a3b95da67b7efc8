"""Peaks whose place is known, through each method of interpolation."""

import numba
import numpy as np
import pytest

from sinclair.dsp.estimators.peaks import (
    WindowFit,
    local_maxima,
    parabolic_peak,
    parabolic_summit,
    quartic_offset,
)

OFFSETS = np.linspace(-0.5, 0.5, 11)
WINDOW = np.hanning(130)[1:-1] / np.hanning(130).sum()


def imaged(cells, place):
    """The Hann window's response to a unit point at ``place``, with the phase of mid band."""
    from_middle = np.arange(128) - 63.5
    return np.exp(2j * np.pi * np.outer(np.subtract(cells, place), from_middle) / 128) @ WINDOW


def test_the_parabola_is_exact_for_a_gaussian_lobe():
    levels = [np.log(3 * np.exp(-((sample - OFFSETS) ** 2) / 1.7)) for sample in (-1, 0, 1)]
    offset, height = parabolic_peak(*levels)
    np.testing.assert_allclose(offset, OFFSETS, atol=1e-12)
    np.testing.assert_allclose(np.exp(height), 3)


@pytest.mark.parametrize(
    ("samples", "offset", "summit"),
    [
        ((1, 1, 1), 0, 0),
        ((0, 1, 2), 1, 0),
        ((9, 1, 3), -1, 0),
        ((0, 4, 6), 1, 0),
        ((1, 2, 2), 0.5, 0.5),
    ],
)
def test_samples_without_a_top_move_no_farther_than_the_reach(samples, offset, summit):
    assert (parabolic_peak(*samples)[0], parabolic_summit(*samples)[0]) == (offset, summit)


def test_python_arrays_and_kernels_give_the_same_numbers():
    samples = np.random.default_rng(0).standard_normal((200, 5))

    def each(a, b, c, d, e):
        return (
            *parabolic_peak(b, c, d, 2.0),
            *parabolic_summit(b, c, d),
            quartic_offset(a, b, c, d, e),
        )

    compiled = numba.njit(each)
    plain = np.array([each(*row) for row in samples])
    np.testing.assert_allclose([compiled(*row) for row in samples], plain, atol=1e-9)
    np.testing.assert_array_equal(parabolic_peak(*samples.T[1:4], 2.0), plain.T[:2])


def test_the_quartic_has_far_less_bias_than_the_parabola():
    errors = []
    for place in OFFSETS:
        power = np.abs(imaged(np.arange(-2, 3) / 4, place / 4)) ** 2
        errors.append([quartic_offset(*power) - place, parabolic_peak(*power[1:4])[0] - place])
    quartic, parabola = np.abs(errors).max(axis=0)
    assert quartic < parabola / 5 and parabola < 0.02


def test_maxima_come_strongest_first_and_between_the_samples():
    cells = np.arange(256) / 2
    power = np.abs(imaged(cells, 20.13) + 2 * imaged(cells, 71.81)) ** 2
    index, place = local_maxima(power)
    assert index[:2].tolist() == [144, 40]
    np.testing.assert_allclose(place[:2] / 2, [71.81, 20.13], atol=0.003)


def test_the_window_fit_needs_only_one_sample_to_a_cell():
    fit, amplitudes = WindowFit(WINDOW), np.array([2j, -0.3])
    for place in OFFSETS:
        offset, found = fit(np.outer(amplitudes, imaged([-1, 0, 1], place)))
        assert offset == pytest.approx(place, abs=0.004)
        np.testing.assert_allclose(found, amplitudes, rtol=1e-3)
