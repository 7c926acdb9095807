import numpy as np
import pytest
from scipy import sparse, stats

from cbp_bayes.core.spatial.moran import moran_test


def grid(side):
    path = sparse.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    return sparse.csr_array(sparse.kronsum(path, path))


def test_the_statistic_and_its_moments_are_cliff_and_ords():
    rng, links = np.random.default_rng(1), grid(5)
    X, y = np.c_[np.ones(25), np.arange(25)], rng.standard_normal(25)
    W, M = links.toarray() / links.sum(axis=1)[:, None], np.eye(25) - X @ np.linalg.pinv(X)
    mean = np.trace(M @ W) / 23
    square = (np.trace(M @ W @ M @ (W + W.T)) + np.trace(M @ W) ** 2) / 23 / 25
    statistic = y @ M @ W @ M @ y / (y @ M @ y)
    found = moran_test(y, X, np.ones(25), links)
    assert found.statistic == pytest.approx(statistic)
    assert found.z == pytest.approx((statistic - mean) / np.sqrt(square - mean**2))


def test_false_alarms_are_five_per_cent_beside_smooth_covariates():
    rng, links = np.random.default_rng(2), grid(5)
    X, sd = np.c_[np.ones(25), np.arange(25) // 5, np.arange(25) % 5], np.geomspace(1, 9, 25)
    sd[3] = np.nan
    tests = [moran_test(X[:, 1] + sd * rng.standard_normal(25), X, sd, links) for _ in range(600)]
    assert stats.kstest([test.p for test in tests], "uniform").pvalue > 0.01
    assert stats.binomtest(sum(test.p < 0.05 for test in tests), 600, 0.05).pvalue > 0.01


def test_a_pattern_is_found_and_a_graph_with_no_information_is_not_tested():
    ones, wave = np.ones(64), np.sin(np.arange(64) // 8)
    assert moran_test(wave, ones[:, None], ones, grid(8)).p < 1e-6
    assert np.isnan(moran_test(wave, ones[:, None], ones, sparse.csr_array(1 - np.eye(64))).p)
    assert np.isnan(moran_test(ones, ones[:, None], ones, grid(8)).p)
