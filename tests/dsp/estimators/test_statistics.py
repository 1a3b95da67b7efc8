"""The compiled statistics against plain float64."""

import itertools

import numpy as np
import pytest

from sinclair.calib import polarimetry
from sinclair.dsp import Spectra, gate, point_quality, range_profiles
from sinclair.dsp.estimators import eigen, moments, noise_kernels, point_target_kernels
from sinclair.dsp.estimators.gated_power import GatedPower
from sinclair.dsp.kernels.zone_power import zone_powers, zone_weights
from tests.models.physics import LIGHT_M_S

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
    change, lag = (np.abs(later - earlier) ** 2).sum(axis=0) / 2, (later * earlier.conj())
    np.testing.assert_allclose(sums[16:20], change, rtol=1e-6)
    np.testing.assert_allclose(sums[20] + 1j * sums[21], lag.sum(axis=(0, 1)), atol=1e-5)

    looks[:, 1] = np.nan
    partial = moments.sum_looks(looks.view(np.float32), used, np.arange(4) != 1)
    truth[:, 1] = truth[:, :, 1] = change[1] = 0
    np.testing.assert_allclose(moments.to_covariance(partial[:16]), truth, atol=1e-12)
    np.testing.assert_allclose(partial[16:20], change, rtol=1e-6)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_weights_on_the_planes_for_any_size_touch_nothing_else(dtype):
    rng = np.random.default_rng(3)
    for bins, outputs in itertools.product((1, 3, 31, 32, 33, 100), (1, 2, 3, 4, 9, 18)):
        planes = rng.standard_normal((16, bins))
        weights = rng.standard_normal((outputs, 16)) * (rng.random((outputs, 16)) < 0.2)
        fenced = np.full((bins + 80, outputs), 7, dtype)
        moments.combine_planes(*moments.sparse_weights(weights), planes, fenced[40:-40])
        np.testing.assert_allclose(fenced[40:-40], (weights @ planes).T, atol=1e-6)
        assert (fenced[:40] == 7).all() and (fenced[-40:] == 7).all()


@pytest.mark.parametrize("elements", [2, 4, 6, 12])
def test_power_in_uneven_zones(elements):
    rng = np.random.default_rng(elements)
    for cells in (2, 9, 100, 1021):
        looks, weight = gaussian(rng, 3, elements, cells).astype("c8"), rng.random(cells)
        edges = np.unique([1, cells, *rng.integers(1, cells, 6)])
        found = zone_powers(looks.view("f4"), zone_weights(weight, edges), edges)
        truth = np.add.reduceat(np.abs(looks.astype(complex)) ** 2 * weight, edges[:-1], axis=2)
        np.testing.assert_allclose(found, truth, rtol=1e-5)


@pytest.mark.parametrize("bins, reach", [(1, 16), (5, 0), (37, 3), (200, 16)])
def test_a_weak_bin_passes_only_inside_a_scene(bins, reach):
    rng = np.random.default_rng(bins)
    noise, level, margin = rng.uniform(1, 2, 4), rng.uniform(1, 2, bins), np.full(bins, 6.0)
    under = np.outer(noise, level)
    power = under * rng.exponential(2.5, (4, bins))
    truth, excess = power > margin * under, power - 2.5 * under
    for e, b in itertools.product(np.flatnonzero(truth.any(axis=1)), range(bins)):
        sides = excess[e, max(b - reach, 0) : b].sum(), excess[e, b + 1 : b + 1 + reach].sum()
        truth[e, b] |= power[e, b] > under[e, b] and min(sides) > 0
    passes = moments.above_noise(power, noise, level, margin, reach)
    np.testing.assert_array_equal(passes, truth)
    found = moments.snr_and_noise(power, noise, level, passes).reshape(2, bins, 4)
    np.testing.assert_allclose(found, [np.where(truth, power / under, np.nan).T, under.T], 1e-6)


@pytest.mark.parametrize("zones", [6, 15, 21, 22, 40])
@pytest.mark.parametrize("leftover", [0.0, 1e9])
def test_rising_noise_is_found_whatever_the_memory_held_before(zones, leftover, monkeypatch):
    truth = np.append(np.ones(zones - 3), [2.0, 5.0, 12.0])
    means = np.zeros((moments.PLANES, zones))
    means[:4] = means[moments.CHANGE : moments.LAG] = truth
    # Run as plain Python, so that the test chooses what new memory holds.
    monkeypatch.setattr(np, "empty", lambda shape: np.full(shape, leftover))
    _, level, _ = noise_kernels.estimate.py_func(means, np.ones(4), True, True, 200.0, True)
    monkeypatch.undo()
    np.testing.assert_allclose(level, truth)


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
    range_m = rng.uniform(0, LIGHT_M_S * (steps - 1) / 2e9, (frames, 3))
    range_m[0, 0] = 0.02
    delay = np.exp(-4j * np.pi * range_m[..., None] * frequency_hz / LIGHT_M_S)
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
    tables = point_target_kernels.make_tables(np.ones(cells), padding, ALL)
    found = point_target_kernels.measure(
        planar(profiles.matrices).view(np.float32), tables, 0, cells
    )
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
