from functools import partial

import numpy as np
import pytest

import cbp_bayes as cb
from cbp_bayes.core.fay_herriot.variance_smoothing import fit_prior, likelihood_prior
from tests.literal import six

K = 120
N = np.round(np.geomspace(5, 60, K))


def survey(draw, seed=1, **options):
    """Means and errors of samples from `draw(rng, area, n)`."""
    rng = np.random.default_rng(seed)
    samples = [draw(rng, k, int(n)) for k, n in enumerate(N)]
    se = [values.std(ddof=1) / len(values) ** 0.5 for values in samples]
    return cb.AreaData.from_arrays([values.mean() for values in samples], se=se, **options)


def skewed(rng, k, n):
    return rng.lognormal(0, 1.2, n)


def test_pooling_weights_by_df_and_counts_tied_answers():
    n, se = np.array([5, 9, 1, 3, 2, 12]), np.array([1, 2, np.nan, 0, 1, 0.5])
    areas = cb.AreaData.from_frame("y ~ x", six(se=se, n=n), se="se", n="n")
    unit = np.nansum((n - 1) * n * se**2) / (n - 1).sum()
    found = cb.fit(areas, variances="pool")
    np.testing.assert_allclose(found["model_se"] ** 2, unit / n)
    same = cb.AreaData.from_arrays(areas.y, areas.X, var=unit / n)
    np.testing.assert_allclose(found["theta"], cb.fit(same)["theta"], rtol=1e-6)


def test_a_skewed_outcome_is_pooled():
    areas = survey(skewed, n=N)
    found, truth = cb.fit(areas, method="eblup-reml"), np.exp(1.2**2 / 2)
    assert found["own_variance_share"] < 0.01
    assert "skewed" in found.attrs["variances_note"]
    shrunk = cb.fit(areas, method="eblup-reml", variances="shrink")
    assert abs(found["theta"].mean() - truth) < 0.1 < truth - shrunk["theta"].mean()


def test_real_differences_are_kept():
    sd = np.random.default_rng(2).lognormal(0, 0.6, K)
    areas = survey(lambda rng, k, n: rng.normal(0, sd[k], n), n=N)

    def miss(variances):
        return np.std(np.log(cb.fit(areas, variances=variances)["model_se"] * N**0.5 / sd))

    assert miss("auto") < 1.1 * miss("shrink") < miss("pool") / 2


@pytest.mark.parametrize("verb", [cb.bootstrap, cb.integrate])
def test_skewed_errors_with_no_sizes_get_a_warning(verb, recwarn):
    with pytest.warns(cb.CbpWarning, match="move with the estimates.*n= or df="):
        found = verb(survey(skewed), draws=400, rng=1)["estimates"]
    truth = np.exp(1.2**2 / 2)
    assert ((found["lower"] < truth) & (truth < found["upper"])).mean() > 0.9
    with pytest.warns(cb.CbpWarning, match='under variances="known" they help') as caught:
        verb(survey(skewed), variances="known", draws=100, rng=1)
    assert not any("n= or df=" in str(w.message) for w in caught)
    verb(survey(lambda rng, k, n: rng.normal(5, 1, n)), draws=100, rng=1)
    assert not [w for w in recwarn if w.category is cb.CbpWarning]


@pytest.mark.parametrize("sharp", [0, 1e-3])
@pytest.mark.parametrize("method", ["eblup-reml", "eblup-ml", "eblup-fh"])
def test_one_exact_area_does_not_collapse_the_errors(method, sharp):
    rng, se = np.random.default_rng(1), np.r_[sharp, np.ones(29)]
    for _ in range(12):
        y = rng.normal(0, np.sqrt(0.25 + se**2))
        found = cb.fit(cb.AreaData.from_arrays(y, se=se, zero_variance="exact"), method=method)
        assert 0.3 < found["rmse"][1:].min() < 0.9
        assert found["theta"][0] == pytest.approx(y[0], abs=1e-4)


def test_a_direct_zero_has_an_rmse_that_fits_its_interval():
    areas = cb.AreaData.from_arrays([0, 0.4, 1], n=5, transform="arcsine")
    found = cb.summary(cb.bootstrap(areas, method="direct", rng=1))
    assert ((found["upper"] - found["lower"]) / found["rmse"]).between(2, 9).all()
    assert found["flag"][0] == "suppress"


def test_population_mean_uses_its_variances_in_the_interval():
    areas = cb.AreaData.from_frame("y ~ 1", six(n=3), se="se", n="n")
    known, shrunk = (
        cb.population_mean(areas, method="direct", variances=name, draws=20_000, rng=1)
        for name in ("known", "shrink")
    )
    assert known["rmse"] == pytest.approx(np.linalg.norm(areas.direct_se) / 6, rel=0.02)
    assert shrunk["rmse"] > 1.05 * known["rmse"]


@pytest.mark.parametrize("true_df", [3, 12])
def test_the_likelihood_finds_the_prior_despite_tiny_variances(true_df):
    rng = np.random.default_rng(1)
    df = rng.integers(1, 20, 4000).astype(float)
    unit = 7 * rng.f(df, true_df)
    unit[df == 1] *= np.where(rng.random((df == 1).sum()) < 0.1, 1e-8, 1)
    prior = likelihood_prior(unit, df)
    assert (prior.df, prior.scale) == pytest.approx((true_df, 7), rel=0.25)
    assert fit_prior(unit, df).df < 0.75 * true_df


def rounded_errors(rng, skewed):
    """Errors from a few respondents, published to one decimal, so that they take few values."""
    truth = np.exp(0.16 * rng.standard_normal(150))
    if skewed:
        samples = [t * rng.gamma(1.2, 1 / 1.2, rng.integers(20, 40)) for t in truth]
    else:
        samples = [rng.normal(t, 0.6, rng.integers(4, 10)) for t in truth]
    se = np.array([s.std(ddof=1) / np.sqrt(len(s)) for s in samples]).round(1).clip(0.1, 0.5)
    return cb.AreaData.from_arrays([s.mean() for s in samples], se=se), truth


def three_strata(rng):
    """Right errors. The precise stratum's effects vary the most, which passes for noisy errors."""
    se = np.repeat([2, 1, 0.5], 50)
    truth = rng.normal(0, np.repeat([1, 1.5, 2], 50))
    return cb.AreaData.from_arrays(rng.normal(truth, se), se=se), truth


@pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
@pytest.mark.parametrize(
    "scenario",
    [partial(rounded_errors, skewed=True), partial(rounded_errors, skewed=False), three_strata],
)
def test_errors_with_few_distinct_values_are_covered(scenario):
    study = cb.studies.run(scenario, {"default": {"draws": 199}}, replications=30, rng=1)
    assert study["coverage"].item() > 0.925
    assert study["coverage_worst"].item() > 0.89


def test_a_designs_errors_are_not_evened_out():
    rng = np.random.default_rng(1)
    se = np.repeat([1.0, 2.0], [70, 20])
    higher_where_noisy = cb.AreaData.from_arrays(rng.normal(3 * (se > 1), se), se=se)
    for areas in (three_strata(rng)[0], higher_where_noisy):
        assert "variances_note" not in cb.integrate(areas).estimates.attrs


@pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
def test_one_vast_error_hardly_raises_the_other_evened_out_errors():
    rng = np.random.default_rng(1)
    sample = rng.lognormal(0, 1, (8, 400))
    y = sample.mean(axis=0)
    se = sample.std(axis=0, ddof=1) / np.sqrt(8)
    typical = []
    for first in (se[0], 40 * np.median(se)):
        found = cb.integrate(cb.AreaData.from_arrays(y, se=np.r_[first, se[1:]]), draws=40, rng=1)
        assert "evened out" in found.estimates.attrs["variances_note"]
        typical.append(float(found.estimates["model_se"].median()))
    assert typical[1] < 1.15 * typical[0]


@pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
@pytest.mark.parametrize("form", ["{:.1f}", "{:.2g}"])
def test_rounded_errors_are_not_taken_for_a_designs(form):
    sample = np.random.default_rng(1).lognormal(0, 1, (8, 400))
    se = [float(form.format(max(value, 0.1))) for value in sample.std(axis=0, ddof=1) / np.sqrt(8)]
    with pytest.warns(cb.CbpWarning, match="move with the estimates"):
        found = cb.integrate(cb.AreaData.from_arrays(sample.mean(axis=0), se=se), draws=40, rng=1)
    assert "evened out" in found.estimates.attrs["variances_note"]


def test_one_wild_error_that_inflates_the_others_is_named():
    rng = np.random.default_rng(2)
    se = rng.uniform(0.7, 1.4, 15)
    n = (2000 / se**2).round()
    se[0] *= 30
    areas = cb.AreaData.from_arrays(rng.normal(rng.normal(size=15), se), se=se, n=n)
    with pytest.warns(cb.CbpWarning, match="Check that of area 0,"):
        found = cb.fit(areas)
    assert np.median(found["model_se"] / se) > 2
