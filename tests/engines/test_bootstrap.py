import numpy as np
import pytest
from scipy import stats

import cbp_bayes as cb
from cbp_bayes import limits
from cbp_bayes.engines.table import methods
from cbp_bayes.results.container import import_arviz
from tests import literal


def widths(result):
    return (result["estimates"]["upper"] - result["estimates"]["lower"]).to_numpy()


@pytest.mark.parametrize("interval", ["adjusted", "laird-louis", "naive", "fab"])
@pytest.mark.parametrize("method", methods())
def test_every_method_and_interval(milk, method, interval):
    found = cb.bootstrap(milk, method=method, interval=interval, draws=100, rng=1)["estimates"]
    np.testing.assert_array_equal(found["theta"], cb.fit(milk, method=method)["theta"])
    assert ((found["lower"] < found["theta"]) & (found["theta"] < found["upper"])).all()


def test_draws_match_a_literal_laird_louis_loop():
    y, X, variance = literal.survey(1, K=12)
    areas, rng = cb.AreaData.from_arrays(y, X, var=variance), np.random.default_rng(0)
    point, expected = cb.fit(areas), []
    for _ in range(300):
        star = rng.normal(point["synthetic"], np.sqrt(variance + float(point["tau"]) ** 2))
        refit = cb.fit(cb.AreaData.from_arrays(star, X, var=variance))
        B, tau = refit["shrinkage"].to_numpy(), float(refit["tau"])
        theta = rng.normal(B * refit["synthetic"] + (1 - B) * y, np.sqrt(B) * tau)
        expected.append([theta[variance.argmax()], tau, refit["beta"][1], refit["alpha"]])
    drawn = cb.bootstrap(areas, interval="laird-louis", rng=1)["posterior"].isel(chain=0)
    ours = drawn["theta"][:, variance.argmax()], drawn["tau"], drawn["beta"][:, 1], drawn["alpha"]
    for values, looped in zip(ours, np.array(expected).T, strict=True):
        assert stats.ks_2samp(values, looped).pvalue > 1e-3


def test_seeds(milk):
    first = cb.bootstrap(milk, draws=100)
    again = cb.bootstrap(milk, draws=100, rng=first["estimates"].attrs["seed"], keep_draws=False)
    assert again["estimates"].identical(first["estimates"])
    assert "theta" not in again["posterior"]
    assert not np.allclose(
        widths(cb.bootstrap(milk, draws=100, rng=np.random.default_rng(5))), widths(first)
    )


def test_arviz_accepts_the_result(boot):
    az = import_arviz()
    assert len(az.summary(boot, var_names=["theta"])) == 57
    assert az.plot_forest(boot, var_names=["beta"]) is not None
    assert (
        boot["posterior"]["theta"].dims
        == boot["posterior"]["sigma2"].dims
        == ("chain", "draw", "area")
    )


def test_unsampled_areas_are_wider(boot):
    sampled = boot["estimates"]["sampled"].to_numpy()
    assert widths(boot)[~sampled].min() > np.median(widths(boot)[sampled])


def test_intervals_keep_a_width_at_tau_zero():
    table = literal.six(y=[10.1, 9.9, 10, 10.2, 9.8, 10])
    areas = cb.AreaData.from_frame("y ~ x", table, se="se")
    assert widths(cb.bootstrap(areas, rng=1)).min() > 1
    with pytest.warns(cb.CbpWarning, match="no width"):
        cb.bootstrap(areas, interval="naive", rng=1)


def test_direct_intervals_are_t_intervals():
    areas = cb.AreaData.from_frame("y ~ 1", literal.six(n=5), se="se", n="n")
    expected = 2 * stats.t.ppf(0.95, 4) * areas.direct_se
    np.testing.assert_allclose(widths(cb.bootstrap(areas, method="direct", ci_prob=0.9)), expected)


@pytest.mark.parametrize("interval", ["adjusted", "fab"])
def test_proportions_stay_in_range(interval):
    areas = cb.AreaData.from_arrays(
        [0, 0.25, 1, 0.4, 0.1, 0.5], n=[8, 12, 3, 40, 20, 6], transform="arcsine"
    )
    result = cb.bootstrap(areas, interval=interval, rng=1)
    found = result["estimates"]
    assert (
        np.diff([np.zeros(6), found["lower"], found["theta"], found["upper"], np.ones(6)], axis=0)
        >= 0
    ).all()
    assert widths(result).min() > 0.15


def test_draws_that_cannot_fit_are_refused_first(monkeypatch):
    monkeypatch.setattr(limits, "free_bytes", lambda: 10**9)
    with pytest.raises(cb.InputError, match="keep_draws=False"):
        cb.bootstrap(cb.AreaData.from_arrays(np.arange(100_000.0), se=1))
