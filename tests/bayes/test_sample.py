"""Each model is sampled for real, once."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import cbp_bayes as cb
from cbp_bayes.results.container import import_arviz, unpack
from tests.literal import six

pytestmark = pytest.mark.slow

QUICK = {"chains": 2, "draws": 600, "tune": 500, "cores": 1, "rng": 1}
MILK = cb.datasets.milk()


def quadrature(areas):
    """Posterior means and sds of theta under flat priors on beta and tau."""
    y, X, variance, terms = areas.y, areas.X, areas.variance, []
    for tau in np.linspace(0, 3 * y.std(), 600):
        w, B = 1 / (variance + tau**2), variance / (variance + tau**2)
        covariance = np.linalg.inv((X.T * w) @ X)
        residual = y - X @ covariance @ (X.T * w) @ y
        log_weight = (np.log(w).sum() + np.linalg.slogdet(covariance)[1] - w @ residual**2) / 2
        terms.append(
            (log_weight, y - B * residual, B * tau**2 + B**2 * np.diag(X @ covariance @ X.T))
        )
    log_weights, means, variances = map(np.array, zip(*terms, strict=True))
    weights = np.exp(log_weights - log_weights.max())
    mean = np.average(means, axis=0, weights=weights)
    return mean, np.sqrt(np.average(variances + (means - mean) ** 2, axis=0, weights=weights))


def importance_sampled(areas, typical, count=40_000):
    """Posterior means of sigma^2 and theta in the joint model, with a flat prior on beta."""
    rng, seen = np.random.default_rng(1), areas.sampled
    y, X, n, df = areas.y[seen], areas.X[seen], areas.n[seen], areas.df[seen]
    se2 = np.nan_to_num(areas.variance[seen])
    shape = 1 + rng.lognormal(np.log(4), 1.5, (count, 1))
    scale = typical * rng.lognormal(0, 2, (count, 1))
    own = stats.f.logpdf(se2[df > 0], df[df > 0], 2 * shape, scale=scale / n[df > 0]).sum(axis=1)
    kept = rng.choice(count, count, p=special.softmax(own))
    rate = (shape * scale)[kept] / n + df * se2 / 2
    sigma2 = rate / rng.gamma(shape[kept] + df / 2)
    tau = rng.uniform(0, 1.5 * y.std(), (count, 1))
    w = 1 / (sigma2 + tau**2)
    gram = np.einsum("dk,ki,kj->dij", w, X, X)
    residual = y - np.linalg.solve(gram, ((w * y) @ X)[..., None])[..., 0] @ X.T
    fit = ((np.log(w) - w * residual**2).sum(axis=1) - np.linalg.slogdet(gram)[1]) / 2
    weights = special.softmax(fit + stats.t.logpdf(tau[:, 0], 3, scale=2.5 * y.std()))
    return weights @ sigma2, weights @ (y - sigma2 * w * residual)


@pytest.fixture(scope="module")
def known(milk):
    return cb.sample(milk, rng=1, cores=1)


@pytest.fixture(scope="module")
def joint(schools):
    return cb.sample(schools, variances="shrink", rng=1, cores=1)


def assert_converged(result):
    attrs = result["estimates"].attrs
    assert attrs["divergences"] == 0
    assert "sampler" not in attrs["warnings"]
    assert attrs["max_rhat"] < 1.01


def test_milk_matches_quadrature_in_any_units(milk, known):
    large = cb.AreaData.from_arrays(1e5 * milk.y, milk.X, se=1e5 * milk.direct_se)
    for areas, result in ((milk, known), (large, cb.sample(large, rng=2, cores=1))):
        mean, sd = quadrature(areas)
        assert np.abs((result["estimates"]["theta"] - mean) / sd).max() < 0.15
        np.testing.assert_allclose(result["estimates"]["rmse"], sd, rtol=0.1)
        assert_converged(result)


def test_no_spread_has_no_divergences():
    with pytest.warns(cb.CbpWarning, match="scatter"):
        areas = cb.AreaData.from_frame("y ~ x", six(y=[10.1, 9.9, 10, 10.2, 9.8, 10]), se="se")
    assert_converged(cb.sample(areas, rng=1, cores=1))


def test_exact_areas_leave_no_funnel_at_small_tau():
    rng, se = np.random.default_rng(1), np.append([0, 0], np.ones(28))
    X = np.column_stack([np.ones(30), rng.standard_normal((30, 2))])
    y = rng.normal(X.sum(axis=1), np.hypot(se, 0.1))
    result = cb.sample(cb.AreaData.from_arrays(y, X, se=se, zero_variance="exact"), rng=1, cores=1)
    assert_converged(result)
    mean, sd = quadrature(cb.AreaData.from_arrays(y, X, se=np.maximum(se, 1e-4)))
    found = result["estimates"].isel(area=slice(2, None))
    assert np.abs((found["theta"] - mean[2:]) / sd[2:]).max() < 0.15
    np.testing.assert_allclose(found["rmse"], sd[2:], rtol=0.1)


def test_the_joint_model(schools, joint):
    boot = cb.bootstrap(schools, variances="shrink", interval="adjusted", draws=100, rng=1)
    assert_converged(joint)
    assert set(boot["estimates"].data_vars) - set(joint["estimates"].data_vars) == {
        "alpha", "sure", "prior_df", "prior_variance"
    }  # fmt: skip
    sigma2 = joint["posterior"]["sigma2"].mean(("chain", "draw"))
    np.testing.assert_array_equal(sigma2 > 0, schools.sampled)
    variances, means = importance_sampled(schools, float(boot["estimates"]["prior_variance"]))
    seen = joint["estimates"].isel(area=schools.sampled)
    np.testing.assert_allclose(sigma2[schools.sampled], variances, rtol=0.1)
    assert np.abs((seen["theta"] - means) / seen["rmse"]).max() < 0.15
    assert cb.compare({"joint": joint}, cb.datasets.schools()["truth"])["coverage"] > 0.85


def test_two_stages_match_variances_by_code(joint):
    back = cb.AreaData.from_frame(
        "y ~ meals", cb.datasets.schools()[::-1], area="area", se="se", n="n"
    )
    found = cb.bootstrap(back, variances=joint, rng=1)["estimates"]
    np.testing.assert_allclose(found["model_se"][::-1], joint["estimates"]["model_se"])
    np.testing.assert_array_equal(found["theta"], cb.fit(back, variances=joint)["theta"])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_student_t_shrinks_an_outlier_less():
    areas = cb.AreaData.from_arrays(MILK["y"] + 3 * (MILK["area"] == 1), se=MILK["se"])
    result = cb.sample(areas, effects="student-t", **QUICK)
    shrinkage = result["estimates"]["shrinkage"]
    assert shrinkage[0] < 0.05 < 0.2 < shrinkage[1:].max()
    draw = result["posterior"].isel(chain=0, draw=0)
    effect = stats.t(float(draw["nu"]), float(draw["beta"][0]), float(draw["tau"]))
    for k in (0, 1):
        noise = stats.norm(areas.y[k], areas.direct_se[k])
        density = integrate.quad(
            lambda t, n=noise: effect.pdf(t) * n.pdf(t), *noise.interval(1 - 1e-12)
        )[0]
        assert result["log_likelihood"]["y"][0, 0, k] == pytest.approx(np.log(density), abs=1e-3)


@pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
def test_everything_combines_and_spread_is_recovered(tmp_path):
    rng, n = np.random.default_rng(1), np.geomspace(4, 200, 150).round()
    y = np.exp(rng.normal(0, 1.5 * n**-0.5))
    se = y * 0.5 * np.sqrt(rng.chisquare(n - 1) / (n - 1) / n)
    y[0], se[-1] = np.nan, 0
    areas = cb.AreaData.from_arrays(y, se=se, n=n, transform="log", zero_variance="exact")
    result = cb.sample(areas, effects="student-t", spread="~ log(se)", **QUICK)
    gamma, found = result["posterior"]["gamma"].sel(gamma_coef="log(se)"), result["estimates"]
    assert abs(gamma.mean() - 1) < 3 * gamma.std() < 0.6
    assert (found["lower"] > 0).all()
    assert found["theta"][-1] == found["upper"][-1] == y[-1]
    cb.save(result, tmp_path / "post.nc")
    assert unpack(cb.load(tmp_path / "post.nc")).keys() == unpack(result).keys()


@pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
def test_a_rare_proportion_is_covered_despite_its_zeros():
    y = np.random.default_rng(1).binomial(8, 0.04, 200) / 8
    found = cb.sample(cb.AreaData.from_arrays(y, n=8, transform="arcsine"), **QUICK)["estimates"]
    assert ((found["lower"] < 0.04) & (found["upper"] > 0.04)).mean() > 0.95


def test_a_poor_run_gets_one_warning(milk):
    with pytest.warns(cb.CbpWarning, match="raise draws") as caught:
        result = cb.sample(milk, draws=20, tune=20, chains=2, cores=1, rng=1)
    assert [w.category for w in caught].count(cb.CbpWarning) == 1
    assert "raise draws" in result["estimates"].attrs["warnings"]


def test_the_likelihood_is_marginal(milk, known):
    draw = known["posterior"].isel(chain=1, draw=5)
    sd = np.hypot(milk.direct_se, float(draw["tau"]))
    expected = stats.norm.logpdf(milk.y, milk.X @ draw["beta"].to_numpy(), sd)
    np.testing.assert_allclose(known["log_likelihood"]["y"][1, 5], expected)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_arviz_and_comparisons(known, joint, tmp_path):
    az = import_arviz()
    old = az.__version__.startswith("0.")
    plots = [az.plot_forest, az.plot_trace, az.plot_posterior if old else az.plot_dist]
    assert all(plot(joint, var_names=["tau"]) is not None for plot in plots)
    assert (az.plot_ppc(joint, num_pp_samples=5) if old else az.plot_ppc_dist(joint)) is not None
    assert len(az.summary(joint, var_names=["theta"])) == 57
    flat = cb.sample(
        cb.AreaData.from_frame("y ~ 1", MILK, area="area", se="se", transform="log"), **QUICK
    )
    ranking = az.compare({"flat": flat, "regions": known})
    found = cb.compare({"flat": flat, "regions": known})["elpd_loo"].to_series()
    assert ranking.index[0] == found.idxmax() == "regions"
    with pytest.warns(cb.CbpWarning, match="other data"):
        assert "elpd_loo" not in cb.compare({"a": known, "b": other_data(known)})
    assert isinstance(cb.diagnose(joint).findings, pd.DataFrame)
    assert cb.aggregate(cb.benchmark(joint, 660))["theta"] == pytest.approx(660)
    cb.write_report(joint, tmp_path / "report.html")
    assert "cb.sample(" in (tmp_path / "report.html").read_text(encoding="utf-8")


def other_data(result):
    from cbp_bayes.results.container import pack

    groups = unpack(result)
    return pack(groups | {"observed_data": groups["observed_data"] + 1})
