"""The noise estimators on noise of a known power, and the thresholds against SciPy's statistics."""

import numpy as np
import pytest
from scipy import stats

from sinclair.calib import polarimetry
from sinclair.dsp.estimators.coherent_average import interleaved_average
from sinclair.dsp.estimators.moments import MomentSums
from sinclair.dsp.estimators.noise_floor import CfarNoise, ZoneNoise, floor_from_quantile
from sinclair.dsp.estimators.noise_kernels import NoisePrior
from sinclair.dsp.estimators.power_statistics import exact_threshold, threshold
from sinclair.dsp.estimators.zones import RangeZones

POWER = 3.0


def noise(*shape):
    return np.random.default_rng(0).standard_normal((*shape, 2)) @ [1, 1j] * (POWER / 2) ** 0.5


@pytest.mark.parametrize("looks", [1, 4, 64])
@pytest.mark.parametrize("share", [0.25, 0.5])
def test_a_quantile_gives_the_mean_without_bias_whatever_a_few_echoes_hold(looks, share):
    power = (np.abs(noise(looks, 20_000)) ** 2).mean(axis=0)
    power[:100] *= 1e6
    assert floor_from_quantile(power, share, looks) == pytest.approx(POWER, rel=0.03)


def test_every_estimator_finds_the_same_noise_beside_point_targets():
    matrices, window = noise(32, 512, 2, 2), np.full(512, 1 / 512)
    matrices[:, [40, 300]] += 500 * np.eye(2)
    sums = MomentSums()
    sums.add_matrices(matrices)
    zones = RangeZones(np.arange(512.0), "off", window)
    by_zones = ZoneNoise(zones, NoisePrior(np.ones(4), separate=True, coloured=False)).of_sums(sums)
    cfar = CfarNoise.of(matrices.reshape(32, 512, 4).swapaxes(1, 2), np.ones(1), window)
    scatter = np.abs(interleaved_average([matrices]).deviations()) ** 2
    found = [
        by_zones.planes[:4].mean(),
        floor_from_quantile(np.abs(matrices) ** 2),
        cfar.level.mean() * cfar.total_per_level / 4,
        32 * scatter.sum(axis=0).mean(),
    ]
    np.testing.assert_allclose(found, POWER, rtol=0.03)


@pytest.mark.parametrize(("terms", "floor_looks"), [(1, 12), (3, 27.5), (16, 4000)])
def test_the_exact_threshold_is_that_of_the_f_distribution(terms, floor_looks):
    truth = terms * stats.f.isf(1e-6, 2 * terms, 2 * floor_looks)
    assert exact_threshold(1e-6, terms, floor_looks) == pytest.approx(truth)


@pytest.mark.parametrize("looks", [1, 16, 300])
def test_the_approximate_threshold_is_close_to_it(looks):
    exact = exact_threshold(stats.norm.sf(4.3), looks, 10_000) / looks
    assert 0.995 < threshold(looks, error=0.01, sigmas=4.3) / exact < 1.1


def test_moment_sums_are_the_plain_covariance_with_nan_only_where_an_element_is():
    matrices = noise(700, 3, 2, 2).astype(np.complex64)
    matrices[..., 1, 0] = np.nan
    sums = MomentSums()
    sums.add_matrices(matrices[:5])
    sums.add_matrices(matrices[5:])
    np.testing.assert_allclose(sums.covariance(), polarimetry.covariance(matrices, 0), atol=1e-12)
    assert np.isnan(sums.covariance()).sum() == 3 * 7
