"""The compiled statistics against plain float64."""

import numpy as np
import pytest

from sinclair.calib import polarimetry
from sinclair.dsp import Spectra, gate, point_quality, range_profiles
from sinclair.dsp.statistics import eigen, moments, peaks
from sinclair.dsp.statistics.gated import GatedPower

from .chirps import C

ALL = np.ones(4, bool)


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize("cells", [1, 64, 131])
def test_sums_of_the_used_looks(cells):
    looks = gaussian(np.random.default_rng(cells), 7, 4, cells).astype(np.complex64)
    used = np.array([1, 1, 0, 1, 1, 1, 0], bool)
    looks[~used] = np.nan
    sums, x = moments.sum_looks(looks.view(np.float32), used, ALL), looks.astype(complex)
    truth = np.einsum("nic,njc->cij", x[used], x[used].conj())
    np.testing.assert_allclose(moments.to_covariance(sums[:16]), truth, atol=1e-12)
    later, earlier = x[[1, 4, 5]], x[[0, 3, 4]]
    np.testing.assert_allclose(sums[16:20], (np.abs(later - earlier) ** 2).sum(axis=0) / 2)
    np.testing.assert_allclose(sums[20] + 1j * sums[21], (later * earlier.conj()).sum(axis=(0, 1)))


@pytest.mark.parametrize(
    "values",
    [
        (1, 0.5, 0.1),
        (1, 0.999999, 0.1),
        (1, 2e-6, 1e-6),
        (1, 0.3, 0),
        (1, 0, 0),
        (1e-20, 3e-21, 1e-21),
    ],
)
def test_closed_form_eigenvalues_are_as_good_as_lapacks(values):
    vectors = np.linalg.qr(gaussian(np.random.default_rng(0), 200, 3, 3))[0]
    vectors[:3] = np.eye(3), np.eye(3)[::-1], np.roll(np.eye(3), 1, 0)
    t = (vectors * values) @ vectors.conj().swapaxes(1, 2)
    pauli = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0]]) / np.sqrt(2)
    entropy, anisotropy, alpha_rad = polarimetry.entropy_anisotropy_alpha(pauli.T @ t @ pauli)
    upper = np.ascontiguousarray(t[:, [0, 0, 1], [1, 2, 2]]).view(float)
    entries = np.hstack([np.diagonal(t, axis1=1, axis2=2).real, upper])
    found = eigen.decompose(entries, np.ones(200, bool), np.zeros(200))
    truth = np.stack([entropy, anisotropy, alpha_rad], axis=1)
    np.testing.assert_allclose(found * [1, 1, np.pi / 180], truth, atol=1e-6)


def scene(rng, steps, frames=6):
    """Three points of like strength anywhere, the ends of the range included, in a little noise."""
    frequency_hz = np.linspace(9e9, 10e9, steps)
    range_m = rng.uniform(0, C * (steps - 1) / 2e9, (frames, 3))
    range_m[0, 0] = 0.02
    delay = np.exp(-4j * np.pi * range_m[..., None] * frequency_hz / C)
    matrices = np.einsum("npf,npij->nfij", delay, gaussian(rng, frames, 3, 2, 2))
    matrices[0] += 9 * delay[0, 0, :, None, None]
    noisy = matrices + 0.01 * gaussian(rng, *matrices.shape)
    return Spectra(frequency_hz, noisy.astype(np.complex64))


def planar(matrices):
    return np.ascontiguousarray(matrices.reshape(len(matrices), -1, 4).swapaxes(1, 2), np.complex64)


@pytest.mark.parametrize("steps", [9, 64, 201])
@pytest.mark.parametrize(("window", "padding"), [("hann", 1), ("rectangular", 1), ("kaiser 9", 3)])
def test_the_fast_point_is_point_quality(steps, window, padding):
    profiles = range_profiles(scene(np.random.default_rng(steps), steps), window, padding)
    cells, cell_m = len(profiles.range_m), profiles.range_m[1]
    recipe = peaks.make_recipe(np.ones(cells), padding, ALL)
    found = peaks.measure(planar(profiles.matrices).view(np.float32), recipe, 0, cells)
    for frame, (place, width, highest, energy, *power) in enumerate(found):
        truth = point_quality(profiles, frame=frame)
        np.testing.assert_allclose(power, np.abs(truth.matrix.ravel()) ** 2, atol=1e-5 * max(power))
        lengths = truth.range_m / cell_m, truth.resolution_m / cell_m
        np.testing.assert_allclose([place, width], lengths, atol=1e-3)
        lobes = 10 ** (np.array([truth.peak_sidelobe_db, truth.integrated_sidelobe_db]) / 10)
        np.testing.assert_allclose([highest, energy], lobes, rtol=2e-3, atol=1e-7)


@pytest.mark.parametrize(("steps", "stop_m"), [(20, 2.0), (201, 1.2), (201, 9.0), (300, 40.0)])
def test_gated_power_is_that_of_the_gate(steps, stop_m):
    rng = np.random.default_rng(steps)
    spectra = scene(rng, steps)
    gated, ones = GatedPower(spectra, 1.0, stop_m), np.ones((6, 4))
    truth = np.abs(gate(spectra, 1.0, stop_m).matrices.reshape(6, -1, 4)) ** 2
    found = gated(planar(spectra.matrices), 2 * ones, 0 * ones)
    np.testing.assert_allclose(
        found, 2 * truth, atol=2e-5 * np.abs(spectra.matrices).max() ** 2, rtol=1e-4
    )
    white = Spectra(spectra.frequency_hz, gaussian(rng, 300, steps, 2, 2))
    noise = np.mean(np.abs(gate(white, 1.0, stop_m).matrices) ** 2, axis=(0, 2, 3)) / 2
    np.testing.assert_allclose(gated.noise_gain, noise, rtol=0.15)
