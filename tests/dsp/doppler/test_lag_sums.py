import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from sinclair.dsp.doppler.lag_sums import LagSums

PAIRS = [(0, 0, 0), (0, 1, 0), (1, 0, 1), (1, 1, 2)]


@settings(deadline=None, max_examples=30)
@given(st.lists(st.tuples(st.integers(1, 40), st.booleans()), min_size=1, max_size=5))
def test_the_means_are_those_of_the_unbroken_runs(pieces):
    random, sums, runs = np.random.default_rng(0), LagSums(PAIRS, 2, 131), [[]]
    for frames, broken in pieces:
        values = (random.standard_normal((frames, 2, 131, 2)) @ [1, 1j]).astype(np.complex64)
        sums.add(values)
        runs[-1] += list(values)
        if broken:
            sums.interrupt()
            runs.append([])
    found = sums.means()
    for (a, b, back), product, power in zip(PAIRS, found.products, found.powers, strict=True):
        both = [(run[k][a], run[k - back][b]) for run in runs for k in range(back, len(run))]
        if not both:
            assert np.isnan(product).all()
            continue
        now, then = np.array(both, complex).swapaxes(0, 1)
        np.testing.assert_allclose(product, (now * then.conj()).mean(axis=0), atol=1e-5)
        np.testing.assert_allclose(power, (abs(now) ** 2 + abs(then) ** 2).mean(0) / 2, atol=1e-5)
