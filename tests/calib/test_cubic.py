import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import PchipInterpolator

from sinclair.calib.cubic import monotone_cubic


@given(st.integers(2, 9), st.sampled_from([(), (4,), (2, 3)]), st.integers(0, 1000))
def test_it_is_scipys_curve(points, shape, seed):
    rng = np.random.default_rng(seed)
    x = 35e9 + 1e6 * np.cumsum(rng.uniform(0.1, 3, points))
    values = np.round(2 * rng.normal(size=(points, *shape)))  # with flat stretches
    wanted = np.concatenate([x, rng.uniform(x[0], x[-1], 50)])
    expected = PchipInterpolator(x, values)(wanted)
    np.testing.assert_allclose(monotone_cubic(x, values, wanted), expected, atol=1e-12)
