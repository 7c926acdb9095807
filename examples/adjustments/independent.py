"""What each adjustment earns when the effects are independent. Name groups to run only those.

Each group turns its adjustments off in turn, on the studies in which they can act.
"""

import sys
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
from switching import compare

import cbp_bayes as cb
from cbp_bayes.core.fay_herriot.size_cbp import DataSets
from cbp_bayes.models.fay_herriot.size_model import SizeModel
from cbp_bayes.models.variances.smoothing import blended
from cbp_bayes.studies.catalogue import STUDIES
from cbp_bayes.studies.scenarios import populations


def off(name, value):
    return partial(patch, f"cbp_bayes.{name}", value)


def on(name, replications, settings=slice(None), scenario=None, **options):
    """The default bootstrap in a built-in study's settings."""
    study = STUDIES[name]
    return {
        "scenario": scenario or partial(study.scenario),
        "methods": {"default": {"draws": 399, **options}},
        "settings": study.settings[settings],
        "replications": replications,
    }


def smallest_unsampled(rng, population):
    """A sample of a real population, less the quarter of its areas that are smallest."""
    units = populations.population(population)
    table = units.sample(rng)
    table.loc[units.size <= np.quantile(units.size, 0.25), ["y", "se", "n"]] = np.nan
    return cb.AreaData.from_frame(units.formula, table, area="area", se="se", n="n"), units.truth


def one_huge_area(rng, sizes=True, precision=1):
    """Simulated: size is the covariate, and its trend does not reach the one huge area."""
    n = np.r_[10_000, np.linspace(20, 120, 59)]
    se = 20 / np.sqrt(n * np.r_[precision, np.ones(59)])
    truth = 61 + 0.08 * np.minimum(n, 120) + 3 * rng.standard_normal(60)
    X = np.column_stack([np.ones(60), n])
    return cb.AreaData.from_arrays(rng.normal(truth, se), X, se=se, n=n if sizes else None), truth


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
GROUPS = {
    "size": (
        {
            "Simulated priors": partial(patch.object, DataSets, "simulated", with_fixed_priors),
            "Least alpha": off("core.fay_herriot.size_cbp.LEAST_ALPHA", 1e-9),
            "Reach of z": off("models.fay_herriot.size_model._FURTHEST_SD", 1e9),
        },
        LEAGUE | SIMULATED,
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
        LEAGUE,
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
            "Most raised": off(f"{ALONE}._MOST_RAISED", np.inf),
            "Least kept": off(f"{ALONE}._LEAST_KEPT", 0),
            "Holding the estimate": off("results.build.limits_around", lambda _, ends: ends),
        },
        {"League, errors alone": on("league-errors", 30), "Simulated": on("coverage", 60)},
    ),
}


def main(groups=GROUPS, replications=None):
    return [compare(*GROUPS[group], replications) for group in groups]


if __name__ == "__main__":
    main(sys.argv[1:] or GROUPS)
