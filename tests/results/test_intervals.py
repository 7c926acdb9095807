import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from cbp_bayes.results.quantiles import summarise


@given(st.integers(2, 3000), st.floats(0.01, 0.999), st.integers(0, 99))
@example(2000, 0.95, 0)
@example(2, 0.01, 0)
def test_bounds_are_numpys_quantiles(count, level, seed):
    draws = np.random.default_rng(seed).standard_t(2, (7, count))
    draws[1], draws[2], draws[3] = np.sort(draws[1]), draws[2].round(), np.maximum(draws[3], 0)
    draws[4], draws[5] = 3, np.nan
    before = draws.copy()
    found = summarise(draws, np.zeros(7), level)
    expected = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=1, method="weibull")
    np.testing.assert_allclose([found["lower"], found["upper"]], expected, atol=1e-9)
    np.testing.assert_allclose(found["rmse"], np.sqrt(np.mean(draws**2, axis=1)))
    np.testing.assert_array_equal(draws, before)
