"""Densities and conditional draws of each structure against dense algebra. Nothing is sampled."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, sparse, special, stats
from scipy.sparse.csgraph import connected_components

import cbp_bayes as cb
from cbp_bayes.bayes.conditionals import conditionals
from cbp_bayes.bayes.count_likelihoods import Family
from cbp_bayes.bayes.series import Series
from cbp_bayes.bayes.setup import Choices, set_up
from cbp_bayes.core.spatial.icar import Icar
from tests.bayes import dense

pm = pytest.importorskip("pymc")
pytestmark = pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")


def areas_of(frame, **columns):
    time = {"time": "year"} if frame["year"].nunique() > 1 else {}
    return cb.AreaData.from_frame("y ~ x", frame, area="area", **time, **columns)


def at_a_point(areas, **options):
    model = cb.pymc_model(areas, **options)
    return dense.evaluator(model)(dense.any_point(model))


def drawn(areas, values, count, **options):
    setup, rng = set_up(areas, Choices(**options)), np.random.default_rng(1)
    return conditionals(setup, dense.repeated(values, count), rng)


def assert_drawn_from(draws, mean, covariance):
    sd, error = np.sqrt(covariance.diagonal()), 5 / np.sqrt(len(draws))
    np.testing.assert_allclose(draws.mean(axis=0) / sd, mean / sd, atol=error)
    np.testing.assert_allclose(
        np.cov((draws / sd).T), covariance / np.outer(sd, sd), atol=1.5 * error
    )


@given(
    st.sets(
        st.tuples(st.integers(0, 11), st.integers(0, 11)).filter(lambda p: p[0] < p[1]), min_size=1
    )
)
def test_any_graph_is_scaled_as_its_dense_inverse_is(pairs):
    pairs = pd.DataFrame(sorted(pairs), columns=["a", "b"])
    links = sparse.csr_array((np.ones(len(pairs)), (pairs["a"], pairs["b"])), shape=(12, 12))
    count, component = connected_components(links, directed=False)
    icar = Icar.of(links + links.T, component)
    expected = dense.icar_covariance(pairs, [np.flatnonzero(component == c) for c in range(count)])
    precision = np.diag(icar.precision) - icar.links.toarray()
    np.testing.assert_allclose(np.linalg.pinv(precision, rtol=1e-10), expected, atol=1e-9)


def test_the_spatial_prior_is_bym2_in_density_and_in_draws():
    areas = areas_of(dense.table(), se="se")
    model = cb.pymc_model(areas, neighbours=dense.PAIRS)
    raw = dense.icar_covariance()
    for part in dense.PARTS[:2]:
        raw[np.ix_(part, part)] += 1 / len(part)
    evaluate = dense.evaluator(model, prior=model.logp([model["spatial_raw"]], jacobian=False))
    found = [evaluate(dense.any_point(model, seed)) for seed in (1, 2, 3)]
    gaps = [v["prior"] - stats.multivariate_normal(cov=raw).logpdf(v["spatial_raw"]) for v in found]
    assert np.ptp(gaps) < 1e-9
    sums = [found[0]["spatial"][part].sum() for part in dense.PARTS]
    np.testing.assert_allclose(sums, [0, 0, found[0]["spatial_raw"][7]], atol=1e-12)
    icar = set_up(areas, Choices(neighbours=dense.PAIRS)).icar
    assert_drawn_from(icar.simulate(20_000, np.random.default_rng(1)), np.zeros(8), raw)


def test_neighbours_sizes_and_noisy_covariates_add_up():
    frame = dense.table()
    areas = areas_of(frame, se="se", n="n", covariate_se={"x": "x_se"})
    options = {"neighbours": dense.PAIRS, "variances": "pool"}
    v, seen = at_a_point(areas, **options), areas.sampled
    model = set_up(areas, Choices(**options)).effects.calibration
    kept = model.spread[0, 0] / (model.spread[0, 0] + frame["x_se"].to_numpy() ** 2)
    x = model.regression[:, 0] + kept * (frame["x"].to_numpy() - model.regression[:, 0])
    z = np.where(seen, np.log(frame["n"][seen]).mean() - np.log(frame["n"]), 0)
    log_ratio = np.where(seen, v["size_power"] * z, abs(v["size_power"]) * z[seen].std())
    effect, share = v["tau"] ** 2 * np.exp(log_ratio), v["spatial_share"]
    mean = v["beta"][0] + v["beta"][1] * x + v["size_slope"] * z / z[seen].std()
    mean += np.sqrt(effect * share) * v["spatial"]
    own = effect * (1 - share) + v["beta"][1] ** 2 * kept * frame["x_se"].to_numpy() ** 2
    own += v["size_slope"] ** 2 * ~seen
    expected = stats.norm.logpdf(areas.y[seen], mean[seen], np.sqrt(own[seen] + v["sigma2"]))
    assert v["observed"] == pytest.approx(expected.sum())
    assert np.ptp(v["sigma2"] * frame["n"][seen]) < 1e-9
    errors = np.diag(np.insert(v["sigma2"], 2, 0))
    theta = drawn(areas, v, 20_000, **options).theta
    assert_drawn_from(theta, *dense.kriged(areas.y, mean, np.diag(own), errors))


def test_covariate_errors_of_zero_change_nothing():
    frame = dense.table().assign(x_se=0.0)
    plain, zero = (
        areas_of(frame, se="se", **more) for more in ({}, {"covariate_se": {"x": "x_se"}})
    )
    assert at_a_point(zero)["observed"] == at_a_point(plain)["observed"]


@pytest.mark.parametrize("neighbours", [None, dense.PAIRS])
def test_rao_yu_with_gaps_and_correlated_errors(neighbours):
    frame = dense.table(dense.YEARS)
    areas = areas_of(frame, se="se", window=3)
    v, seen, area = (
        at_a_point(areas, neighbours=neighbours),
        areas.sampled,
        frame["area"].to_numpy(),
    )
    same, lag = area[:, None] == area, np.abs(np.subtract.outer(*[frame["year"].to_numpy()] * 2))
    rho, share, se = v["rho_time"], v.get("spatial_share", 0), frame["se"].to_numpy()
    passing = v["tau_time"] ** 2 / (1 - rho**2) * rho**lag
    effects = same * (v["tau_area"] ** 2 * (1 - share) + passing)
    errors = same * np.maximum(1 - lag / 3, 0) * np.outer(se, se)
    mean = areas.X @ v["beta"] + v["tau_area"] * share**0.5 * v.get("spatial", np.zeros(8))[area]

    def density(rows):
        total = (effects + errors)[np.ix_(rows, rows)]
        return stats.multivariate_normal(mean[rows], total).logpdf(areas.y[rows])

    rows, found = np.flatnonzero(seen), drawn(areas, v, 3000, neighbours=neighbours)
    assert v["observed"] == pytest.approx(density(rows))
    left_out = [density(rows) - density(rows[rows != row]) for row in rows]
    np.testing.assert_allclose(found.log_likelihood[0], left_out)
    assert_drawn_from(found.theta, *dense.kriged(areas.y, mean, effects, errors))
    assert_drawn_from(found.replicates, mean[seen], (effects + errors)[np.ix_(seen, seen)])


@pytest.mark.parametrize("rho", [-0.6, 0.0, 0.9])
def test_the_panels_derivatives_match_differences(rho):
    areas = areas_of(dense.table(dense.YEARS), se="se", error_correlation=0.4)
    series, rng = Series(areas.panel, areas.sampled), np.random.default_rng(1)
    seen = areas.sampled
    given = [areas.y[seen], areas.direct_se[seen], *rng.uniform(0.2, 1, (2, 8)), np.array(rho)]
    for at, derivative in enumerate(series.density(*given)[1:]):
        step = 1e-6 * rng.normal(size=given[at].shape)
        up, down = (
            series.density(*given[:at], given[at] + s, *given[at + 1 :]) for s in (step, -step)
        )
        assert np.sum(derivative * step) == pytest.approx((up[0] - down[0]) / 2, rel=1e-5)


def test_counts_over_time_and_space_have_their_joint_density():
    frame = dense.table(dense.YEARS)
    areas = areas_of(frame, events="events", exposure="n")
    options = {"likelihood": "poisson", "neighbours": dense.PAIRS, "sized": False}
    model = cb.pymc_model(areas, **options)
    evaluate = dense.evaluator(model, prior=model.logp([model["passing"]], jacobian=False))
    v, seen, area = evaluate(dense.any_point(model)), areas.sampled, frame["area"].to_numpy()
    series = v["rho_time"] ** np.abs(np.subtract.outer(dense.YEARS, dense.YEARS))
    assert v["prior"] == pytest.approx(
        stats.multivariate_normal(cov=series).logpdf(v["passing"]).sum()
    )
    share, period = v["spatial_share"], np.searchsorted(dense.YEARS, frame["year"])
    lasting = v["tau_area"] * (share**0.5 * v["spatial"] + (1 - share) ** 0.5 * v["lasting_raw"])
    sd = v["tau_time"] / np.sqrt(1 - v["rho_time"] ** 2)
    eta = areas.X @ v["beta"] + lasting[area] + sd * v["passing"][area, period]
    np.testing.assert_allclose(v["theta"], eta)
    expected = stats.poisson.logpmf(frame["events"], frame["n"] * np.exp(eta))[seen]
    assert v["observed"] == pytest.approx(expected.sum())
    # The first row's likelihood, with its own passing effect given the later ones.
    mean, variance = dense.kriged(np.append(np.nan, v["passing"][0, 1:]), np.zeros(4), series, 0)
    prior = stats.norm(eta[0] + sd * (mean[0] - v["passing"][0, 0]), sd * variance[0, 0] ** 0.5)
    rates = np.exp(prior.ppf((np.arange(20_000) + 0.5) / 20_000))
    chance = stats.poisson.pmf(frame["events"][0], frame["n"][0] * rates).mean()
    found = drawn(areas, v, 2, **options).log_likelihood
    assert found[0, 0] == pytest.approx(np.log(chance), abs=1e-4)


@pytest.mark.parametrize("binomial", [True, False])
def test_a_counts_marginal_likelihood_and_score_match_quadrature(binomial):
    events, size = np.array([0, 3, 12, 2500, 0]), np.array([12, 12, 12, 10_000, 5000])
    mean, sd = np.array([-1, 0.5, -1, -2, -7.0]), np.array([1.5, 0.2, 1, 0.5, 1])
    family, eta = Family(binomial, events, size), mean + sd * np.linspace(-9, 9, 20_001)[:, None]
    law = stats.binom(size, special.expit(eta)) if binomial else stats.poisson(size * np.exp(eta))

    def average(values):
        return integrate.trapezoid(values * stats.norm.pdf(eta, mean, sd), eta, axis=0)

    found = family.marginal(mean[None], sd[None] ** 2)[0]
    np.testing.assert_allclose(found, np.log(average(law.pmf(events))), atol=1e-3)
    scores = stats.norm.ppf(average(law.cdf(events) - law.pmf(events) / 2))
    np.testing.assert_allclose(family.normal_scores(mean, sd**2), scores, atol=0.02)


def test_effective_counts_need_not_be_whole():
    family = Family(True, np.array([1.3]), np.array([7.6]))
    found = family.log_probability(special.logit(0.2), family.events)
    assert found == pytest.approx(stats.beta.logpdf(0.2, 2.3, 7.3) - np.log(8.6))


@given(
    st.lists(st.tuples(st.floats(0, 1), st.integers(1, 10**7)), min_size=4, max_size=12),
    st.booleans(),
)
def test_any_counts_give_finite_scales(rows, binomial):
    share, size = np.array(rows).T
    frame = pd.DataFrame({"events": np.round(share * size), "n": size, "x": np.arange(len(rows))})
    base = {"n" if binomial else "exposure": "n"}
    areas = cb.AreaData.from_frame("y ~ x", frame, events="events", **base)
    scales = set_up(areas, Choices(likelihood="binomial" if binomial else "poisson")).scales
    assert np.abs(areas.X @ scales.beta_centre).max() < 60
    assert 0 < scales.scatter <= 10
    assert np.isfinite(scales.beta_sd * scales.beta_axes).all()


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"se": "se"}, {"effects": "student-t"}, 'time= with effects="student-t"'),
        ({"se": "se"}, {"spread": "~ x"}, "time= with spread="),
        ({"se": "se"}, {"theta": True}, "theta=True does not go with time="),
        ({"se": "se", "covariate_se": {"x": "x_se"}}, {}, "covariate_se="),
        ({"se": "se"}, {"likelihood": "binomial"}, "needs events= with n="),
        ({"events": "events", "n": "n"}, {"likelihood": "poisson"}, 'use likelihood="binomial"'),
        ({"events": "events", "n": "n", "window": 2}, {"likelihood": "binomial"}, "window="),
        ({"events": "events", "n": "n"}, {"likelihood": "binomial", "variances": "pool"}, "pool"),
        ({"se": "se"}, {"priors": {"spatial_share": 1}}, "one of beta, tau, lasting_share"),
    ],
)
def test_what_does_not_combine_is_refused_by_name(columns, options, message):
    with pytest.raises(cb.InputError, match=message):
        cb.pymc_model(areas_of(dense.table(dense.YEARS), **columns), **options)


@pytest.mark.parametrize(
    ("columns", "options", "name"),
    [
        ({"se": "se", "n": "n", "window": 2}, {}, "y"),
        ({"events": "events", "n": "n"}, {"likelihood": "binomial"}, "events"),
    ],
)
def test_prior_predictive_sampling_over_time_and_space(columns, options, name):
    areas = areas_of(dense.table(dense.YEARS), **columns)
    model = cb.pymc_model(areas, neighbours=dense.PAIRS, **options)
    new = pm.draw(model[name], 5, random_seed=1, mode="FAST_COMPILE")
    assert new.shape == (5, areas.sampled.sum())
    assert np.isfinite(new).all()
    assert new.std(axis=0).max() > 0


def test_periods_that_move_together_get_levels():
    frame = dense.table(dense.YEARS)
    frame["y"] += 6 * (frame["year"] == 2011)
    with pytest.warns(cb.CbpWarning, match="its own level"):
        setup = set_up(areas_of(frame, se="se"), Choices())
    fitted = pd.Series(setup.areas.X @ setup.scales.beta_centre).groupby(frame["year"]).mean()
    assert fitted[2011] - fitted[2010] == pytest.approx(6, abs=1)
