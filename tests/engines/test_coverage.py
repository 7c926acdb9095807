"""Small seeded versions of the coverage studies.

Areas of one survey are not independent, so the binomial test takes one area from each.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cbp_bayes as cb
from cbp_bayes.errors import holding_warnings
from cbp_bayes.models.variances import resolve
from cbp_bayes.models.variances.without_sizes import warn_if_tracking
from cbp_bayes.studies.scenarios import paper, simulated

CASES = {
    "few areas": (paper.Batched(paper.ignored_size), {"K": 10}, {}),
    "wrong mean": (paper.Batched(paper.latent_groups), {"beta1": 5, "unsampled": 8}, {}),
    "80%": (paper.Batched(paper.ignored_size), {"K": 30}, {"ci_prob": 0.8}),
    "fab": (paper.Batched(paper.ignored_size), {"K": 30, "spread": 1}, {"interval": "fab"}),
    "schools": (simulated.schools, {}, {}),
    "proportions": (simulated.proportions, {"rate": 0.1}, {}),
}


def hits(scenario, setting, options, count=150):
    rng, found = np.random.default_rng(1), []
    for _ in range(count):
        areas, truth = scenario(rng, **setting)
        result = cb.bootstrap(areas, draws=400, keep_draws=False, rng=rng, **options)["estimates"]
        found.append((result["lower"].to_numpy() <= truth) & (truth <= result["upper"].to_numpy()))
    return np.array(found)


def falls_short(inside, level):
    one_each = inside[np.arange(len(inside)), np.arange(len(inside)) % inside.shape[1]]
    return stats.binomtest(int(one_each.sum()), len(inside), level, "less").pvalue < 0.005


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_intervals_cover(case):
    inside, level = hits(*CASES[case]), CASES[case][2].get("ci_prob", 0.95)
    assert not falls_short(inside, level)
    assert inside.mean() > level - 0.02
    if case == "fab":
        assert inside[:, :10].mean() > 0.93  # the noisiest third
    if case == "wrong mean":
        assert inside[:, -8:].mean() > 0.93  # the unsampled areas


@pytest.mark.filterwarnings("ignore:coverage. tau is 0")
@pytest.mark.slow
def test_the_check_catches_naive_intervals():
    assert falls_short(hits(*CASES["few areas"][:2], {"interval": "naive"}), 0.95)


@pytest.mark.slow
def test_spatial_intervals_cover_and_are_narrower_than_direct_ones():
    rng, inside, pairs = np.random.default_rng(1), [], simulated.grid_neighbours()
    for _ in range(8):
        areas, truth = simulated.spatial_grid(rng, rho=0.85)
        found = cb.bootstrap(areas, neighbours=pairs, draws=200, rng=rng)["estimates"]
        lower, upper = found["lower"].to_numpy(), found["upper"].to_numpy()
        assert np.mean((upper - lower)[areas.sampled]) < 3.92 * np.nanmean(areas.direct_se)
        inside.append((lower <= truth) & (truth <= upper))
    assert np.mean(inside) > 0.91


def tracking_errors(rng, kind, K=100):
    """Percentages near 8 from samples of similar size. Each error follows from its estimate."""
    truth = rng.normal(8, 0.6, K)
    n = rng.integers(1900, 2100, K)
    y = 100 * rng.binomial(n, truth / 100) / n
    se = np.sqrt(y * (100 - y) / n) if kind == "binomial" else 0.076 * y
    return cb.AreaData.from_arrays(y, se=se), truth


@pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
@pytest.mark.parametrize("verb", [cb.bootstrap, cb.integrate])
@pytest.mark.parametrize("kind", ["binomial", "constant cv"])
def test_errors_that_are_a_function_of_the_estimate_cover(kind, verb):
    rng, inside = np.random.default_rng(1), []
    for _ in range(30):
        areas, truth = tracking_errors(rng, kind)
        table = cb.summary(verb(areas, draws=400, keep_draws=False, rng=rng))
        inside.append((table["lower"] <= truth) & (truth <= table["upper"]))
    assert np.mean(inside) > 0.935


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
@pytest.mark.parametrize("feature", ["spatial", "noisy covariate"])
def test_errors_that_are_evened_out_are_so_in_every_models_draws(feature):
    """A percentage of 50 people has its smallest error where chance has made it smallest."""
    rng, inside, K = np.random.default_rng(1), [], 100
    chain = pd.DataFrame({"a": range(K - 1), "b": range(1, K)})
    data = {"covariate_se": {"x": "x_se"}} if feature == "noisy covariate" else {}
    options = {"neighbours": chain} if feature == "spatial" else {}
    for _ in range(20):
        x, n = rng.standard_normal(K), rng.integers(40, 60, K)
        truth = 1 / (1 + np.exp(1.8 - 0.3 * x - 0.25 * rng.standard_normal(K)))
        p = np.maximum(rng.binomial(n, truth), 0.5) / n
        x += 0.2 * rng.standard_normal(K)
        table = pd.DataFrame({"y": p, "se": np.sqrt(p * (1 - p) / n), "x": x, "x_se": 0.2})
        areas = cb.AreaData.from_frame("y ~ x", table, se="se", **data)
        found = cb.bootstrap(areas, draws=400, keep_draws=False, rng=rng, **options)["estimates"]
        inside.append((found["lower"] <= truth) & (truth <= found["upper"]))
    assert np.mean(inside) > 0.935


@pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
def test_an_error_predicts_its_areas_level_only_if_it_is_said_to_be_known():
    areas, _ = tracking_errors(np.random.default_rng(1), "binomial")
    assert cb.integrate(areas, rng=1)["estimates"]["size_slope"] == 0
    assert cb.integrate(areas, variances="known", rng=1)["estimates"]["size_slope"] > 0


@pytest.mark.parametrize("verb", [cb.bootstrap, cb.integrate, cb.pymc_model])
def test_known_errors_that_track_the_estimates_get_a_warning(verb):
    areas, _ = tracking_errors(np.random.default_rng(1), "binomial")
    options = {"sized": True} if verb is cb.pymc_model else {"draws": 200}
    with pytest.warns(cb.CbpWarning, match="coverage: .* Then leave variances= out"):
        verb(areas, variances="known", **options)


def test_known_errors_that_are_unrelated_to_the_estimates_get_none():
    rng = np.random.default_rng(1)
    se = rng.uniform(0.5, 2, 100)
    areas = cb.AreaData.from_arrays(rng.normal(0, np.hypot(1, se)), se=se)
    assert not cb.bootstrap(areas, variances="known", rng=1)["estimates"].attrs["warnings"]


def test_that_warning_comes_once_with_noisy_covariates():
    areas, _ = tracking_errors(np.random.default_rng(1), "binomial")
    x = np.random.default_rng(2).standard_normal(len(areas))
    table = pd.DataFrame({"y": areas.direct, "se": areas.direct_se, "x": x, "x_se": 0.1})
    noisy = cb.AreaData.from_frame("y ~ x", table, se="se", covariate_se={"x": "x_se"})
    with pytest.warns(cb.CbpWarning) as caught:
        cb.bootstrap(noisy, variances="known", draws=200, rng=1)
    assert sum("leave variances= out" in str(w.message) for w in caught) == 1


def test_a_panels_periods_are_no_further_evidence_of_tracking():
    rng = np.random.default_rng(1)
    with holding_warnings() as notices:
        for _ in range(30):
            first = pd.DataFrame({"area": range(40), "se": rng.uniform(0.2, 0.6, 40)})
            first["y"] = rng.normal(0, 2, 40)
            table = pd.concat([first.assign(year=year) for year in range(6)], ignore_index=True)
            table["y"] += rng.normal(0, table["se"])
            areas = cb.AreaData.from_frame("y ~ 1", table, area="area", se="se", time="year")
            warn_if_tracking(areas, resolve(areas, "known"))
    assert len(notices) <= 1
