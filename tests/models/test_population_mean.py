import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.interpolate import make_smoothing_spline

import cbp_bayes as cb
from cbp_bayes.core.cbp import population_mean
from tests import literal

Y, ONES, VARIANCE = literal.survey(1, K=15, p=1)
SHARE = np.arange(1, 16) / 120
AREAS = cb.AreaData.from_arrays(Y, var=VARIANCE)


def literal_fit(y, variance, alpha, tau2):
    U = literal.u_matrix(ONES, variance, literal.weights(variance, alpha, tau2), tau2)
    L = SHARE @ U
    return SHARE @ y + L @ y, (L @ y) ** 2 + (2 * L + SHARE) @ (variance * SHARE)


@given(st.integers(0, 10**6))
def test_the_cbp_minimises_the_risk_of_the_mean(seed):
    y, _, variance = literal.survey(seed, K=15, p=1)
    found = cb.population_mean(cb.AreaData.from_arrays(y, var=variance), weights=120 * SHARE)
    mean, risk = literal_fit(y, variance, float(found["alpha"]), float(found["tau"]) ** 2)
    assert (found["mean"], found["sure"]) == (pytest.approx(mean), pytest.approx(risk))
    grid = [
        literal_fit(y, variance, a, t**2)[1]
        for a in np.linspace(0, 1, 11)
        for t in np.linspace(0, 4, 17)
    ]
    assert risk <= min(grid) + 1e-12


def test_the_risk_estimate_is_unbiased_with_informative_sizes():
    y = Y + np.sqrt(VARIANCE) * np.random.default_rng(1).standard_normal((40000, 15))
    shift, risk = population_mean.shift_and_risk(
        y, VARIANCE, SHARE, literal.weights(VARIANCE, 0.6, 0.3), 0.3
    )
    gap = risk - (y @ SHARE + shift - Y @ SHARE) ** 2
    assert abs(gap.mean()) < 4 * gap.std() / 200


def test_the_simple_methods():
    found = {m: float(cb.population_mean(AREAS, method=m)["mean"]) for m in population_mean.METHODS}
    direct, precise, n = Y.mean(), np.average(Y, weights=1 / VARIANCE), 1 / VARIANCE
    harmonic = 1 / VARIANCE.mean()
    alpha = min((n.mean() - harmonic) / (15 * n.mean() * harmonic * (precise - direct) ** 2), 1)
    assert found["direct"] == pytest.approx(direct)
    assert found["min-variance"] == pytest.approx(precise)
    assert found["direct-compromise"] == pytest.approx(alpha * precise + (1 - alpha) * direct)
    for method in ("obp", "eblup-reml"):
        assert found[method] == pytest.approx(float(cb.fit(AREAS, method=method)["theta"].mean()))


@pytest.mark.parametrize("method", population_mean.METHODS)
def test_units_do_not_matter(method):
    scaled = cb.AreaData.from_arrays(1e6 * (Y + 3), var=1e12 * VARIANCE)
    expected = 1e6 * (float(cb.population_mean(AREAS, method=method)["mean"]) + 3)
    assert cb.population_mean(scaled, method=method)["mean"] == pytest.approx(expected, rel=1e-6)


def test_the_spline_is_scipys_with_ties_pooled():
    x = np.repeat(np.linspace(0, 1, 12), 3)
    y = np.sin(6 * x) + np.random.default_rng(1).normal(0, 0.2, 36)
    fitted, penalty = population_mean.smooth(x, y[None], np.ones(36))
    expected = make_smoothing_spline(
        x[::3], y.reshape(12, 3).mean(axis=1), np.full(12, 3), penalty[0]
    )
    np.testing.assert_allclose(fitted[0], expected(x), atol=1e-8)
    assert np.abs(fitted - np.sin(6 * x)).max() < 0.3


def test_the_spline_takes_two_sample_sizes():
    areas = cb.AreaData.from_arrays(Y, se=1, n=[2] * 7 + [10] * 8)
    assert cb.population_mean(areas, method="spline")["mean"] == pytest.approx(Y.mean())


@pytest.mark.parametrize("method", ["cbp", "min-variance"])
def test_the_interval_covers_despite_bias(method):
    rng, inside = np.random.default_rng(2), 0
    for _ in range(150):
        areas = cb.AreaData.from_arrays(
            rng.normal(np.log(VARIANCE), np.sqrt(VARIANCE)), var=VARIANCE
        )
        found = cb.population_mean(areas, method=method, draws=500, rng=rng)
        inside += bool(found["lower"] < np.log(VARIANCE).mean() < found["upper"])
    assert stats.binomtest(inside, 150, 0.95, "less").pvalue > 0.005
