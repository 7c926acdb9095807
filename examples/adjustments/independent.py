"""What each adjustment earns when the effects are independent. Name groups to run only those.

Each group turns its adjustments off in turn, on the studies in which they can act.
"""

import sys
import warnings
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
from switching import compare

import cbp_bayes as cb
from cbp_bayes.core.fay_herriot.size_cbp import DataSets, SizeDesign
from cbp_bayes.models.fay_herriot.size_cbp import SizeCBP
from cbp_bayes.models.fay_herriot.size_model import SizeModel
from cbp_bayes.models.variances.smoothing import blended
from cbp_bayes.studies.catalogue import STUDIES
from cbp_bayes.studies.catalogue.real_populations import textbook_reml
from cbp_bayes.studies.scenarios import populations


def off(name, value):
    return partial(patch, f"cbp_bayes.{name}", value)


def on(name, replications, scenario=None):
    """The default bootstrap in a built-in study's settings."""
    study = STUDIES[name]
    return {
        "scenario": scenario or partial(study.scenario),
        "methods": {"default": {"draws": 399}},
        "settings": study.settings,
        "replications": replications,
    }


def smallest_unsampled(rng, population):
    """A sample of a real population, less the quarter of its areas that are smallest."""
    units = populations.population(population)
    table = units.sample(rng)
    table.loc[units.size <= np.quantile(units.size, 0.25), ["y", "se", "n"]] = np.nan
    return cb.AreaData.from_frame(units.formula, table, area="area", se="se", n="n"), units.truth


def published(rng, kind):
    """Simulated: true errors with no sample sizes, from samples that differ a thousandfold."""
    n = np.geomspace(10, 10_000, 100)
    level = np.exp(rng.normal(0, 0.5 if kind == "skewed, far apart" else 0.15, len(n)))
    se = 1.5 * (level if kind.startswith("skewed") else 1) / np.sqrt(n)
    if kind == "three designs":
        se = np.repeat([2, 1, 0.5], [34, 33, 33])
        level = rng.normal(0, np.repeat([1, 1.5, 2], [34, 33, 33]))
    return cb.AreaData.from_arrays(rng.normal(level, se), se=se), level


def wrong_formula(rng, fault):
    """Simulated: the slope on x changes sign in the largest third, or x is size and bends."""
    n = np.ceil(np.geomspace(4, 100, 100))
    x = rng.standard_normal(len(n))
    mean = 0.8 * x * np.where(n > np.quantile(n, 2 / 3), 1, -1)
    if fault == "bend":
        x = np.log(n) - 3 + 0.3 * x
        mean = x**2
    truth = rng.normal(mean, 0.3)
    se = 5 / np.sqrt(n)
    X = np.column_stack([np.ones(len(n)), x])
    return cb.AreaData.from_arrays(rng.normal(truth, se), X, se=se, n=n), truth


def one_huge_area(rng, sizes):
    """Simulated: size is the covariate, and its trend does not reach the first, huge area."""
    n = np.r_[10_000, np.linspace(20, 120, 59)]
    se = 20 / np.sqrt(n)
    truth = 61 + 0.08 * np.minimum(n, 120) + 3 * rng.standard_normal(60)
    X = np.column_stack([np.ones(60), n])
    return cb.AreaData.from_arrays(rng.normal(truth, se), X, se=se, n=n if sizes else None), truth


def one_noisy_area(rng, others):
    """Simulated: one area has two respondents, and 59 have about `others` each."""
    n = np.r_[2, rng.integers(others // 4, 2 * others, 59)]
    se = np.sqrt(others / n)
    truth = rng.standard_normal(60)
    return cb.AreaData.from_arrays(rng.normal(truth, se), se=se, n=n), truth


def mostly_census(rng):
    """Simulated: a survey of 12 areas, and a census of 48 far larger ones."""
    n = np.r_[rng.integers(50, 200, 12), [50_000] * 48]
    se = np.where(n < 200, 10 / np.sqrt(n), 0)
    truth = rng.standard_normal(60)
    return cb.AreaData.from_arrays(rng.normal(truth, se), se=se, n=n, zero_variance="exact"), truth


def skewed_with_huge_area(rng):
    """Simulated: means and errors of lognormal samples, 59 of 10 respondents and one of 10,000."""
    truth = np.exp(rng.normal(0, 0.2, 60))
    sizes = [10_000] + [10] * 59
    samples = [t * rng.lognormal(-0.5, 1, n) for t, n in zip(truth, sizes, strict=True)]
    se = [sample.std(ddof=1) / np.sqrt(len(sample)) for sample in samples]
    return cb.AreaData.from_arrays([sample.mean() for sample in samples], se=se), truth


def few_respondents(rng, K):
    """Simulated: three normal respondents in each of a few areas."""
    truth = rng.standard_normal(K)
    sample = rng.normal(truth, 1, (3, K))
    se = sample.std(axis=0, ddof=1) / np.sqrt(3)
    return cb.AreaData.from_arrays(sample.mean(axis=0), se=se, n=3), truth


def one_exact_area(rng):
    """Simulated: 20 areas, of which the first has next to no sampling error."""
    se = np.r_[1e-4, np.linspace(0.5, 1.5, 19)]
    truth = 0.5 * rng.standard_normal(20)
    return cb.AreaData.from_arrays(rng.normal(truth, se), se=se), truth


def huge_area(replications=None):
    """The huge area's coverage, and its width and squared error over the direct estimate's."""
    sized, unsized = (partial(one_huge_area, sizes=sizes) for sizes in (True, False))
    cases = {
        "cbp-sized": (sized, {}, nullcontext),
        "cbp-sized, without the least alpha": (sized, {}, SIZE["Least alpha"]),
        "cbp-sized, without the reach of z": (sized, {}, SIZE["Reach of z"]),
        "cbp": (unsized, {}, nullcontext),
        "cbp, without the least alpha": (unsized, {}, SIZE["Least alpha"]),
        "cbp, without the guard": (unsized, {"guard": False}, nullcontext),
        "skewed, errors alone": (skewed_with_huge_area, {}, nullcontext),
        "skewed, without the most raised": (skewed_with_huge_area, {}, MOST_RAISED),
    }
    print("## One huge area: coverage, width, squared error")
    for name, (scenario, options, switch) in cases.items():
        scores = []
        for rng in np.random.default_rng(1).spawn(replications or 200):
            areas, truth = scenario(rng)
            with switch(), warnings.catch_warnings(action="ignore"):
                area = cb.summary(cb.bootstrap(areas, draws=399, rng=rng, **options)).iloc[0]
            width = (area["upper"] - area["lower"]) / 3.92 / area["direct_se"]
            error = (area["theta"] - truth[0]) / area["direct_se"]
            scores.append([area["lower"] < truth[0] < area["upper"], width, error**2])
        print(name, np.mean(scores, axis=0).round(2), flush=True)


def with_fixed_priors(*arguments, simulated=DataSets.simulated):
    data = simulated(*arguments)
    return data._replace(slope_mean=0 * data.slope_mean, power_mean=0 * data.power_mean + 0.5)


def without_slope(model, rows, spread, slope, effects=SizeModel.effects):
    return effects(model, rows, spread, 0 * slope)


def both_ways(effect, predicted, slope):
    change = np.sign(slope) * predicted * np.minimum(abs(slope), effect**-0.5)
    return effect * np.maximum(1 + change, 0.1)


def uncapped(effect, predicted, slope):
    return effect * (1 + np.maximum(slope * predicted, 0))


SMOOTHING = "core.fay_herriot.variance_smoothing"
ALONE = "models.variances.without_sizes"
LEAGUE = {"League": on("league", 40)}
SIMULATED = {"Simulated, with sizes": on("coverage-sizes", 100)}
SIZE = {
    "Simulated priors": partial(patch.object, DataSets, "simulated", with_fixed_priors),
    "Least alpha": off("core.fay_herriot.size_cbp.LEAST_ALPHA", 1e-9),
    "Reach of z": off("models.fay_herriot.size_model._FURTHEST_SD", 1e9),
}
MOST_RAISED = off(f"{ALONE}._MOST_RAISED", np.inf)
KINDS = ("flat", "three designs", "skewed", "skewed, far apart")
PUBLISHED = {
    "scenario": published,
    "methods": {"default": {"draws": 399}},
    "settings": {"kind": KINDS},
    "replications": 60,
}
FEW = PUBLISHED | {"scenario": few_respondents, "settings": {"K": [6, 12]}, "replications": 300}
WRONG = PUBLISHED | {"scenario": wrong_formula, "settings": {"fault": ["sign", "bend"]}}
NOISY = PUBLISHED | {"scenario": one_noisy_area, "settings": {"others": [200, 1000, 5000]}}
EQUAL_IMPORTANCE = property(lambda design: np.ones(len(design.z)))
LIKELIHOODS_SPREAD = property(lambda fit: fit.model.posterior)
GROUPS = {
    "size": (SIZE, LEAGUE | SIMULATED),
    "misfit": (
        {"Spread about b": partial(patch.object, SizeCBP, "_to_simulate", LIKELIHOODS_SPREAD)},
        {"Wrong formulas": WRONG},
    ),
    "noisy": (
        {"Importance": partial(patch.object, SizeDesign, "importance", EQUAL_IMPORTANCE)},
        {"One very noisy area": NOISY} | LEAGUE,
    ),
    "census": (
        {"Shrunk areas": off("models.fay_herriot.size_model.shrunk_rows", lambda a, _: a.sampled)},
        {"Mostly census": FEW | {"scenario": mostly_census, "settings": None}},
    ),
    "widening": (
        {
            "Widening with the level": off("models.variances.smoothing._ratio_slope", lambda *_: 0),
            "Widening only": off("models.fay_herriot.draws.widened", both_ways),
            "Cap on widening": off("models.fay_herriot.draws.widened", uncapped),
        },
        LEAGUE,
    ),
    "blend": (
        {
            "Drawn variances": off(
                "models.variances.choice.blended", lambda a: replace(blended(a), sampler=None)
            ),
            "Variance function": off(f"{SMOOTHING}._SLOPE_SD", 1e-6),
            "Its reach": off(f"{SMOOTHING}._COVARIATE_REACH", 1e9),
            "Distrust of own variances": off(
                "models.variances.smoothing.own_variance_share", lambda *_: 1.0
            ),
            "Own variances": off("models.variances.smoothing.own_variance_share", lambda *_: 0.0),
            "Slight links pass": off(f"{SMOOTHING}._SLIGHT_LINK", 1e-9),
        },
        LEAGUE | {"Three respondents in 6 or 12 areas": FEW},
    ),
    "unsampled": (
        {
            "Unknown size: spread": partial(patch.object, SizeModel, "_z_sd", 0.0),
            "Unknown size: trend": partial(patch.object, SizeModel, "effects", without_slope),
        },
        {"League, smallest quarter unsampled": on("league", 20, scenario=smallest_unsampled)},
    ),
    "counts": (
        {"Counts": off("engines.pipeline.allowing_for_counts", lambda a, e, draws, rng: draws)},
        {"League of counts": on("league-counts", 40), "Shares": on("coverage-proportions", 60)},
    ),
    "errors": (
        {
            "Removing the link": off(f"{ALONE}._without_link", lambda *_: None),
            "Towards the mean": off(f"{ALONE}._towards_mean", lambda *_: None),
            "Strength": off(f"{ALONE}._STRENGTH_OFFSET", -1),
            "Most raised": MOST_RAISED,
            "Test of the link": off(f"{ALONE}._least_link", lambda count: -1),
            "Test of the scatter": partial(
                patch.multiple, f"cbp_bayes.{ALONE}", _DILUTION_Z=0, _LEAST_DILUTION=0
            ),
            "Repeated values": off(f"{ALONE}._MOST_STRATA", 1),
            "Reach of residuals": off(f"{ALONE}._RESIDUAL_REACH", 1e9),
            "Holding the estimate": off("results.build.limits_around", lambda _, ends: ends),
        },
        {"Simulated errors": PUBLISHED, "League, errors alone": on("league-errors", 30)},
    ),
    "exact": (
        {"Lifting": off("models.fay_herriot.model.needs_lifting", lambda *_: False)},
        {"REML, one exact area": {"scenario": one_exact_area, "methods": {"reml": textbook_reml}}},
    ),
}


def main(groups=(*GROUPS, "huge"), replications=None):
    for group in groups:
        if group == "huge":
            huge_area(replications)
        else:
            compare(*GROUPS[group], replications)


if __name__ == "__main__":
    main(sys.argv[1:] or (*GROUPS, "huge"))
