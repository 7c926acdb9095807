"""The fast kernel against the paper's matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cbp_bayes as cb
from cbp_bayes.core import arrays, risk
from cbp_bayes.core.cbp.compression import make_design
from cbp_bayes.core.cbp.fit import METHODS, Problem
from cbp_bayes.core.optimise import replicate_effort
from tests import literal

seeds = st.integers(0, 10**6)
HARD = [{"K": 6}, {"K": 12, "decades": 8}, {"K": 25, "p": 3, "tails": 1}, {"K": 60, "p": 4}]


@given(seeds, st.sampled_from(HARD), st.floats(0, 1), st.floats(0, 5))
def test_risk_estimate_is_the_matrix_formula(seed, shape, alpha, tau):
    y, X, variance = literal.survey(seed, **shape)
    expected = literal.sure(y, X, variance, alpha, tau**2)
    close = pytest.approx(expected, rel=1e-7, abs=1e-7 * variance.sum())
    assert cb.sure(cb.AreaData.from_arrays(y, X, var=variance), alpha, tau) == close
    B = risk.shrinkage(variance, tau**2)
    assert risk.sure(y, X, variance, literal.weights(variance, alpha, tau**2), B) == close


def test_risk_estimate_is_unbiased_when_the_regression_is_wrong():
    theta, X, variance = literal.survey(1)
    rng = np.random.default_rng(2)
    w = rng.random(len(theta))
    y = theta + np.sqrt(variance) * rng.standard_normal((4000, len(theta)))
    loss = ((y + y @ literal.u_matrix(X, variance, w, 0.7).T - theta) ** 2).sum(axis=1)
    B = risk.shrinkage(variance, 0.7)
    gap = np.array([risk.sure(row, X, variance, w, B) for row in y]) - loss
    assert abs(gap.mean()) < 4 * gap.std() / np.sqrt(len(gap))


@given(seeds, st.sampled_from(HARD))
def test_no_point_of_a_fine_grid_beats_the_cbp(seed, shape):
    y, X, variance = literal.survey(seed, **shape)
    areas = cb.AreaData.from_arrays(y, X, var=variance)
    found, ends = cb.fit(areas, guard=False), np.geomspace(1e-9, 0.01, 20)
    alphas = np.concatenate([np.linspace(0, 1, 61), ends, 1 - ends])
    taus = np.append(0, np.geomspace(1e-4, 10 * y.std(), 200))
    assert found["sure"] <= cb.sure(areas, alphas[:, None], taus).min() + 1e-8 * variance.sum()
    expected = literal.predict(y, X, variance, float(found["alpha"]), float(found["tau"]) ** 2)
    assert np.abs((found["theta"] - expected) / np.sqrt(variance)).max() < 1e-5


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", HARD)
def test_units_origin_and_order_do_not_matter(method, shape):
    y, X, variance = literal.survey(5, **shape)
    se, order = np.sqrt(variance), np.random.default_rng(0).permutation(len(y))

    def theta(y, X, se):
        return cb.fit(cb.AreaData.from_arrays(y, X, se=se), method=method)["theta"].to_numpy()

    others = [theta(y * scale, X, se * scale) / scale for scale in (1e-6, 1e7)]
    others += [theta(y + 1e6, X, se) - 1e6, theta(y[order], X[order], se[order])[order.argsort()]]
    assert np.abs((others - theta(y, X, se)) / se).max() < 1e-3


@pytest.mark.parametrize(
    "method", ["cbp", "cbp-plugin", "cbp-multitau", "obp", "eblup-reml", "eblup-ure"]
)
@pytest.mark.parametrize("shape", [*HARD, {"K": 50, "p": 3, "decades": 1.2}, {"K": 800, "p": 3}])
def test_a_replicate_reaches_the_risk_of_a_full_fit(method, shape):
    _, X, variance = literal.survey(3, **shape)
    y = np.sqrt(variance + 0.5)[:, None] * np.random.default_rng(4).standard_normal((len(X), 12))
    problem = Problem.of(make_design(X, variance), y)
    quick = problem.sure(problem.fit(method, replicate_effort(variance, X.shape[1])))
    assert (quick - problem.sure(problem.fit(method))).max() < 1e-4 * variance.sum()


@pytest.mark.parametrize("method", ["cbp", "cbp-plugin"])
def test_results_do_not_depend_on_the_block_size(monkeypatch, method):
    y, X, variance = literal.survey(6, K=400, p=3)
    areas = cb.AreaData.from_arrays(y, X, var=variance, n=np.arange(400) % 9 + 2)
    usual = cb.bootstrap(areas, method=method, draws=600, rng=1)
    monkeypatch.setattr(arrays, "BLOCK", 3000)
    small = cb.bootstrap(areas, method=method, draws=600, rng=1)
    np.testing.assert_allclose(small["posterior"]["theta"], usual["posterior"]["theta"], atol=1e-5)
