import numpy as np
import pytest
from scipy import stats

import cbp_bayes as cb
from cbp_bayes.results.quantiles import summarise_posterior, tail_df


def test_a_mean_that_does_not_exist_gives_way_to_the_median():
    areas = cb.AreaData.from_arrays([80, 150, 230, 400, 900, np.nan], se=10, transform="log")
    df, law = tail_df(areas), stats.t(3, np.log(232), 1.0)
    np.testing.assert_array_equal(df, [np.inf] * 5 + [3])
    theta = np.exp(law.rvs((20, 4000), random_state=1))  # a row for each of 20 runs
    found = summarise_posterior(theta, 0.95, np.full(20, df[-1]))
    assert found["no_mean"].all()
    np.testing.assert_allclose(found["theta"], 232, rtol=0.08)
    spread = np.ptp(np.exp(law.ppf(stats.norm.cdf([-1, 1])))) / 2
    np.testing.assert_allclose(found["rmse"], spread, rtol=0.15)
    assert np.ptp(np.log(theta.mean(axis=1))) > np.log(100)


def test_a_stable_mean_is_kept():
    theta = np.random.default_rng(1).lognormal(0, [[0.5], [1.2]], (2, 4000))
    found = summarise_posterior(theta, 0.95, np.array([40, np.inf]))
    assert not found["no_mean"].any()
    np.testing.assert_array_equal(found["theta"], theta.mean(axis=1))


def test_a_mean_beyond_the_interval_is_not_hidden():
    theta = np.vstack([np.append(np.linspace(0, 1e-4, 990), np.ones(10)), np.full(1000, 0.1)])
    found = summarise_posterior(theta, 0.95)
    assert found["no_mean"].tolist() == [True, False]
    assert found["theta"][0] == pytest.approx(5e-5, rel=0.02)
