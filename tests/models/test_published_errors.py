"""Tables with errors and no sample sizes: populations, shares and zeros."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import expit

import cbp_bayes as cb
from cbp_bayes.data.direct.stand_ins import relative_sizes

K = 60
CHAIN = pd.DataFrame({"a": range(K - 1), "b": range(1, K)})


def shares(seed=1, level=-2.8, K=K):
    """Simulated: binomial shares, from samples that follow the populations."""
    rng = np.random.default_rng(seed)
    size = np.round(rng.lognormal(8, 0.8, K))
    n = np.maximum(size // 100, 3).astype(int)
    x = rng.standard_normal(K)
    truth = expit(level + 0.3 * x + 0.4 * rng.standard_normal(K))
    events = rng.binomial(n, truth)
    y = events / n
    se = np.sqrt(y * (1 - y) / (n - 1))
    columns = {"y": y, "se": se, "n": n, "events": events, "pop": size, "x": x, "truth": truth}
    return pd.DataFrame(columns)


def areas_of(table, **options):
    errors = {} if "events" in options else {"se": "se"}
    return cb.AreaData.from_frame("y ~ x", table, **errors | options)


def covered(result, truth):
    table = cb.summary(result)
    return ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()


@pytest.mark.parametrize("b", [0.2, 0.7])
def test_the_power_of_size_is_the_gamma_regressions(b):
    rng = np.random.default_rng(1)
    size = rng.lognormal(8, 1, 300)
    variance = size**-b * rng.chisquare(3, 300) * (rng.random(300) > 0.1)
    found = relative_sizes(variance, size)
    # The variance that lies furthest above the curve counts as the next one does.
    variance = np.minimum(variance, np.sort(variance * found)[-2] / found)
    x = np.log(size) - 8

    def deviance(pair):
        log_mean = pair[0] - pair[1] * x
        return np.sum(variance * np.exp(-log_mean) + log_mean)

    fitted = minimize(deviance, [np.log(variance.mean()), 0.5], method="Nelder-Mead", tol=1e-10).x
    expected = (size / np.median(size)) ** fitted[1]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_populations_stand_in_for_sample_sizes():
    table = shares()
    assert (table["se"] == 0).sum() > 5
    by_size = cb.fit(areas_of(table, size="pop"))
    by_n = cb.fit(areas_of(table, n="n"))
    assert by_size.attrs["method"] == "cbp-sized"
    assert "each area's population" in by_size.attrs["variances_note"]
    np.testing.assert_allclose(by_size["model_se"], by_n["model_se"], rtol=0.25)
    assert np.abs(by_size["theta"] - by_n["theta"]).max() < 0.01


def test_a_share_gives_its_own_sample_size():
    table = shares(level=-1, K=200)
    inside = table["se"] > 0
    stand_in = areas_of(table, bounds=(0, 1)).stand_in
    np.testing.assert_allclose((stand_in.n * stand_in.factor)[inside], table["n"][inside])
    assert np.median(np.abs(np.log(stand_in.factor))) < 0.1
    # A sample whose answers all tied was probably a small one.
    assert np.all(stand_in.n[~inside] < np.median(table["n"]))


def test_a_share_is_no_predictor_of_its_own_level():
    areas = areas_of(shares(), bounds=(0, 1))
    assert cb.fit(areas)["size_slope"] == 0
    for variances in ("auto", "shrink", "pool"):
        draws = cb.bootstrap(areas, variances=variances, draws=50, rng=1)["posterior"]
        assert not draws["size_slope"].any()


def test_the_papers_methods_keep_the_published_errors_of_shares():
    table = shares(level=0).query("se > 0")
    areas = areas_of(table, bounds=(0, 1))
    for method in ("cbp", "eblup-reml"):
        known = cb.fit(areas, method=method, variances="known")
        np.testing.assert_array_equal(cb.fit(areas, method=method)["theta"], known["theta"])
    default, named = (cb.bootstrap(areas, method=m, draws=50, rng=1) for m in ("auto", "cbp"))
    np.testing.assert_allclose(default["posterior"]["theta"], named["posterior"]["theta"])


def test_direct_intervals_keep_the_published_errors():
    table = shares(level=0).query("se > 0")
    found = cb.summary(cb.bootstrap(areas_of(table, size="pop"), method="direct", rng=1))
    np.testing.assert_allclose(found["upper"], table["y"] + 1.959964 * table["se"], rtol=1e-6)


def test_errors_from_two_clusters_are_not_believed():
    rng = np.random.default_rng(1)
    truth = rng.normal(10, 0.5, 300)
    clusters = rng.normal(truth, 1.5, (2, 300))
    se = clusters.std(axis=0, ddof=1) / np.sqrt(2)
    size = rng.uniform(900, 1100, 300)
    areas = cb.AreaData.from_arrays(clusters.mean(axis=0), se=se, size=size)
    assert np.median(areas.stand_in.df) < 2
    assert covered(cb.bootstrap(areas, draws=400, rng=1), truth).mean() > 0.9

    exact = cb.AreaData.from_arrays(rng.normal(truth, se), se=se, size=size)
    assert np.median(exact.stand_in.df) > 10


def test_one_df_for_all_leaves_the_sizes_to_the_populations():
    table = shares().assign(df=79)
    pooled = cb.fit(areas_of(table, df="df", size="pop"), variances="pool")["model_se"]
    assert np.polyfit(np.log(table["pop"]), np.log(pooled**2), 1)[0] < -0.7


def with_small_areas_unsampled():
    """Simulated: small areas lie higher and vary more, and the smallest quarter has no sample."""
    rng = np.random.default_rng(1)
    size = np.geomspace(100, 10_000, K)
    truth = 10 - np.log(size) + rng.normal(0, 10 / np.sqrt(size))
    se = 10 / np.sqrt(size)
    y = np.where(np.arange(K) < K // 4, np.nan, rng.normal(truth, se))
    return pd.DataFrame({"y": y, "se": se, "pop": size, "x": rng.normal(size=K), "truth": truth})


@pytest.mark.parametrize(
    "engine",
    [
        cb.bootstrap,
        cb.integrate,
        lambda areas, **options: cb.bootstrap(areas, neighbours=CHAIN, **options),
        pytest.param(cb.sample, marks=pytest.mark.slow),
    ],
    ids=["bootstrap", "integrate", "neighbours", "sample"],
)
def test_a_population_tells_how_small_an_unsampled_area_is(engine):
    table = with_small_areas_unsampled()
    draws = engine(areas_of(table, size="pop"), draws=400, rng=1)["posterior"]["theta"]
    lower, centre, upper = np.quantile(draws, [0.025, 0.5, 0.975], axis=(0, 1))[:, : K // 4]
    truth = table["truth"][: K // 4]
    assert abs(np.mean(centre - truth)) < 0.6  # The sampled areas' mean is 2.3 below theirs.
    assert np.mean((lower < truth) & (truth < upper)) > 0.85


@pytest.mark.parametrize("options", [{"size": "pop"}, {"bounds": (0, 1)}, {"transform": "logit"}])
def test_panels_take_zeros(options):
    table = shares()
    years = []
    for year in range(2020, 2024):
        y = np.random.default_rng(year).binomial(table["n"], table["truth"]) / table["n"]
        se = np.sqrt(y * (1 - y) / (table["n"] - 1))
        years.append(table.assign(y=y, se=se, year=year, area=range(K)))
    panel = pd.concat(years)
    result = cb.bootstrap(areas_of(panel, area="area", time="year", **options), draws=400, rng=1)
    assert covered(result, panel["truth"].to_numpy()).mean() > 0.9


FORMS = {
    "log": {"n": "n", "transform": "log"},
    "logit": {"n": "n", "transform": "logit"},
    "log, populations": {"size": "pop", "transform": "log"},
    "logit alone": {"transform": "logit"},
    "arcsine alone": {"transform": "arcsine"},
    "root, populations": {"size": "pop", "transform": "sqrt"},
    "events": {"events": "events", "n": "n", "transform": "logit"},
    "exposure": {"events": "events", "exposure": "n", "transform": "log"},
}


@pytest.mark.parametrize("options", FORMS.values(), ids=FORMS)
def test_zeros_keep_the_total_on_any_scale(options):
    table = shares(K=400)
    result = cb.bootstrap(areas_of(table, **options), draws=400, rng=1)
    estimates = cb.summary(result)
    assert estimates["sampled"].all()
    assert table["n"] @ estimates["theta"] == pytest.approx(table["events"].sum(), rel=0.05)
    assert covered(result, table["truth"]).mean() > 0.92


def test_a_link_has_the_likelihoods_weights_and_reaches_zero():
    table = shares()
    areas = areas_of(table, n="n", transform="logit")
    result = cb.bootstrap(areas, draws=100, rng=1)
    assert (result["posterior"]["alpha"] == 1).all()
    np.testing.assert_array_equal(result["estimates"]["lower"] == 0, table["y"] == 0)
    assert cb.fit(areas, neighbours=CHAIN).attrs["method"] == "eblup-reml"
    assert not cb.diagnose(result).findings["flagged"]["total"]


@pytest.mark.parametrize(
    "option", [{"method": "cbp"}, {"method": "direct"}, {"interval": "fab"}, {"variances": "known"}]
)
def test_a_link_refuses_what_needs_each_estimates_log(option):
    with pytest.raises(cb.InputError, match=r"infinite.*transform=") as caught:
        cb.bootstrap(areas_of(shares(), n="n", transform="log"), **option)
    assert f"{next(iter(option))}=" in str(caught.value)


def test_ones_mirror_zeros():
    table = shares()
    low = cb.fit(areas_of(table, transform="logit"))["theta"]
    high = cb.fit(areas_of(table.assign(y=1 - table["y"]), transform="logit"))["theta"]
    np.testing.assert_allclose(low, 1 - high, atol=1e-5)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.sampled_from([1e-9, 100, 1e12]), st.sampled_from([None, "log"]))
def test_units_and_row_order_do_not_matter(seed, unit, transform):
    table = shares(seed)
    other = table.assign(y=unit * table["y"], se=unit * table["se"], pop=table["pop"] / 1000)
    first, second = (
        cb.fit(areas_of(rows, size="pop", transform=transform))["theta"].sortby("area")
        for rows in (table, other.sample(frac=1, random_state=seed))
    )
    np.testing.assert_allclose(unit * first, second, rtol=1e-4)


@pytest.mark.parametrize(
    ("mark", "options"),
    [(np.nan, {"bounds": (0, 1)}), (np.nan, {"size": "pop"}), ("**", {"size": "pop"})],
)
def test_a_zero_whose_error_is_withheld_is_still_fitted(mark, options):
    table = shares()
    withheld = table.assign(se=table["se"].astype(object).mask(table["y"] == 0, mark))
    found, expected = (cb.fit(areas_of(rows, **options))["theta"] for rows in (withheld, table))
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("mark", "options"), [("**", {}), (np.nan, {"missing_error": "unsampled"})]
)
def test_zeros_that_are_set_aside_get_a_warning(mark, options):
    table = shares()
    withheld = table.assign(se=table["se"].astype(object).mask(table["y"] == 0, mark))
    with pytest.warns(cb.CbpWarning, match="set aside for want of an error.*biases"):
        areas = areas_of(withheld, bounds=(0, 1), **options)
    np.testing.assert_array_equal(cb.fit(areas, variances="known")["sampled"], table["y"] > 0)


@pytest.mark.parametrize(
    "options", [{"bounds": (0, 1)}, {"size": "pop", "transform": "log"}, {"size": "pop"}]
)
def test_a_missing_error_is_modelled_with_a_warning(options):
    table = shares()
    whole = cb.fit(areas_of(table, **options))["theta"]
    table.loc[(table["y"] - table["y"].mean()).abs().idxmin(), "se"] = np.nan
    with pytest.warns(cb.CbpWarning, match="'se' is missing for.*modelled"):
        areas = areas_of(table, **options)
    np.testing.assert_allclose(cb.fit(areas)["theta"], whole, atol=0.02)


def test_one_event_in_a_tiny_sample_gives_no_wild_estimate():
    table = shares(level=-5.5, K=80)
    table.loc[0, ["y", "se", "n", "pop"]] = 1 / 3, 1 / 3, 3, 100
    for transform in ("log", "logit"):
        assert cb.fit(areas_of(table, n="n", transform=transform))["theta"][0] < 0.1


@pytest.mark.parametrize("transform", ["log", "sqrt", None])
def test_terms_that_select_drops_leave_no_trace(transform):
    table = shares(2)
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(K, 8))).add_prefix("z")
    options = {"se": "se", "size": "pop", "transform": transform}
    formula = "y ~ x + " + " + ".join(noise)
    chosen = cb.select(
        cb.AreaData.from_frame(formula, table.join(noise), **options), keep="x"
    ).areas
    assert len(chosen.coef) < 5
    afresh = cb.AreaData.from_frame(chosen.formula, table.join(noise), **options)
    np.testing.assert_allclose(cb.fit(chosen)["theta"], cb.fit(afresh)["theta"], rtol=1e-6)


@pytest.mark.parametrize("transform", [None, "log", "sqrt"])
def test_a_rare_rate_keeps_the_fall_of_its_variances(transform):
    """No small area has an event, so their errors are the least."""
    table = shares(level=-5, K=150)
    table.loc[table["pop"] < table["pop"].median(), ["y", "se"]] = 0
    stand_in = areas_of(table, size="pop", transform=transform).stand_in
    assert np.polyfit(np.log(table["pop"]), np.log(stand_in.n), 1)[0] > 0.9


def test_one_wild_error_among_populations_is_named():
    table = shares(level=-1)
    table.loc[table["pop"].idxmax(), "se"] *= 100
    areas = areas_of(table, size="pop")
    assert np.polyfit(np.log(table["pop"]), np.log(areas.stand_in.n), 1)[0] > 0.7
    with pytest.warns(cb.CbpWarning, match=f"more than doubled.*area {table['pop'].idxmax()},"):
        cb.fit(areas)


def test_a_category_with_no_events_gets_a_warning_under_a_link():
    table = shares()
    table["zone"] = np.arange(K) % 3
    table.loc[table["zone"] == 1, ["y", "se"]] = 0
    with pytest.warns(cb.CbpWarning, match=r"inform the regression in 20 areas \(1, 4, 7"):
        cb.AreaData.from_frame("y ~ C(zone)", table, se="se", n="n", transform="logit")
    assert not areas_of(table, n="n", transform="logit").warnings
    collinear = "y ~ C(zone) + x + I(2 * x)"
    areas = cb.AreaData.from_frame(
        collinear, table, se="se", n="n", transform="logit", candidates=True
    )
    with pytest.warns(cb.CbpWarning, match="inform the regression in 20 areas"):
        cb.select(areas, keep="C(zone)")


def test_two_areas_with_events_give_one_answer_in_any_unit():
    y, se = [0, 4.1, 1.9, 0, 0, 0], [0, 2.9, 1.1, 0, 0, 0]
    size = np.array([900, 21_000, 60_000, 1500, 3200, 26_000])
    for unit in (1, 1000):
        n = cb.AreaData.from_arrays(y, se=se, size=size / unit).stand_in.n
        # Their se^2 / y fall 3.2-fold, which is a little faster than their sizes rise.
        np.testing.assert_allclose(n / n[0], size / size[0])


def test_totals_as_the_outcome_get_a_warning():
    table = shares(level=-1)
    assert not areas_of(table, size="pop").warnings
    totals = table.assign(y=table["y"] * table["pop"], se=table["se"] * table["pop"])
    with pytest.warns(cb.CbpWarning, match="as totals do.*divide"):
        areas_of(totals, size="pop")


def test_three_areas_with_tied_errors_give_one_answer_in_any_unit():
    y, se = [0, 4, 1, 1, 0, 0], [0, 1.9, 0.3, 0.3, 0, 0]
    size = np.array([900, 7400, 18_200, 42_200, 1500, 3200])
    fits = [cb.fit(cb.AreaData.from_arrays(y, se=se, size=size / unit)) for unit in (1, 1000)]
    np.testing.assert_allclose(fits[0]["theta"], fits[1]["theta"], rtol=1e-6)


@pytest.mark.parametrize("mirrored", [0, 1])
def test_one_df_keeps_the_fall_of_a_rare_rates_variances(mirrored):
    table = shares(level=-5, K=150).assign(df=20)
    table["y"] = np.abs(mirrored - table["y"])
    n = areas_of(table, df="df", size="pop", bounds=(0, 1)).effective_n
    assert np.polyfit(np.log(table["pop"]), np.log(n), 1)[0] > 0.9


@pytest.mark.parametrize(
    ("given", "scale", "link"),
    [("n", "sqrt", "log"), ("df", "sqrt", "log"), ("df", "arcsine", "logit")],
)
def test_the_plain_root_of_a_zero_gets_a_warning_whose_advice_works(given, scale, link):
    table = shares(level=-4, K=200)
    options = {given: "n", "size": "pop"}
    with pytest.warns(cb.CbpWarning, match=f'lies too far out.*transform="{link}"'):
        areas_of(table, transform=scale, **options)
    advised = cb.bootstrap(areas_of(table, transform=link, **options), draws=400, rng=1)
    assert covered(advised, table["truth"]).mean() > 0.92


@pytest.mark.parametrize("options", [{"size": "pop"}, {"bounds": (0, 1)}])
@pytest.mark.parametrize("most", [30, 39])
def test_a_link_never_takes_df_for_the_sample_size(options, most):
    table = shares(level=-4.5, K=200)
    table["df"] = np.random.default_rng(1).integers(30, most + 1, 200)
    result = cb.bootstrap(areas_of(table, df="df", transform="log", **options), draws=400, rng=1)
    assert covered(result, table["truth"]).mean() > 0.92
    with pytest.raises(cb.InputError, match=r"'y' is at an end.*size="):
        areas_of(table, df="df", transform="log")


def test_a_log_link_on_populations_that_miss_the_sample_sizes():
    coverage = []
    for seed in range(5):
        table = shares(seed, level=-4, K=200)
        table["pop"] = np.random.default_rng(seed).permutation(table["pop"])
        with pytest.warns(cb.CbpWarning, match="zeros with populations and no sample sizes"):
            areas = areas_of(table, size="pop", transform="log")
        coverage.append(covered(cb.bootstrap(areas, draws=400, rng=1), table["truth"]).mean())
    assert np.mean(coverage) > 0.92


def test_populations_weight_means_over_areas():
    table = shares()
    result = cb.fit(areas_of(table, size="pop"))
    theta = result["theta"].to_numpy()
    assert cb.aggregate(result)["theta"] == pytest.approx(np.average(theta, weights=table["pop"]))
    assert cb.aggregate(result, total=True)["theta"] == pytest.approx(theta.sum())
    flat = cb.AreaData.from_frame("y ~ 1", table, se="se", size="pop")
    mean = cb.population_mean(flat, method="direct")["mean"]
    assert mean == pytest.approx(np.average(table["y"], weights=table["pop"]))


def test_an_error_of_zero_off_the_ends_gets_a_warning():
    table = shares()
    table.loc[table["y"].idxmax(), "se"] = 0
    with pytest.warns(cb.CbpWarning, match="'se' is zero for.*zero_variance="):
        areas = areas_of(table, size="pop")
    assert (cb.fit(areas)["model_se"] > 0).all()


def test_zeros_with_nothing_to_explain_them_are_refused_with_ways_out():
    table = shares()
    with pytest.raises(cb.InputError, match=r"'y' is at an end.*size=.*percent=True") as caught:
        areas_of(table)
    assert "unsampled" not in str(caught.value)


@pytest.mark.parametrize("bad", [0, -5, np.nan])
def test_a_sampled_area_needs_a_population(bad):
    table = shares()
    table.loc[7, "pop"] = bad
    with pytest.raises(cb.InputError, match=r"'pop' is missing, zero or negative for 1 area \(7\)"):
        areas_of(table, size="pop")


@pytest.mark.parametrize("size", [0, np.nan])
def test_an_unsampled_area_needs_none(size):
    table = shares()
    table.loc[7, ["y", "pop"]] = np.nan, size
    estimates = cb.summary(cb.bootstrap(areas_of(table, size="pop"), draws=100, rng=1))
    assert np.isfinite(estimates[["theta", "lower", "upper"]]).all(axis=None)


def test_known_errors_that_track_the_estimates_get_a_warning():
    table = shares(level=-1.5, K=400).assign(pop=1000)
    table["se"] = 0.2 * (table["y"] + 0.01)
    with pytest.warns(cb.CbpWarning, match='move with the estimates, and under variances="known"'):
        cb.bootstrap(areas_of(table, size="pop"), variances="known", draws=100, rng=1)


def test_the_total_is_checked_and_a_benchmark_mends_it():
    """REML trusts the low errors of low estimates, and so loses part of the total."""
    table = shares(K=400).query("se > 0")
    with warnings.catch_warnings(action="ignore"):
        result = cb.fit(areas_of(table, size="pop"), method="eblup-reml", variances="known")
    weight = table["pop"] / table["pop"].sum()
    gap = weight @ (result["theta"].to_numpy() - table["y"])
    found = cb.diagnose(result).findings.loc["total"]
    assert found["statistic"] == pytest.approx(gap / np.sqrt(weight**2 @ table["se"] ** 2))
    assert found["flagged"]
    assert "by population" in found["finding"]
    assert "cb.benchmark" in found["advice"]

    mended = cb.benchmark(result, weight @ table["y"])
    assert cb.diagnose(mended).findings.loc["total", "statistic"] == pytest.approx(0, abs=1e-9)
    assert not cb.diagnose(cb.fit(areas_of(shares(K=400), size="pop"))).findings["flagged"]["total"]
