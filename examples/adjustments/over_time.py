"""Turn off each adjustment of the model over time, in the studies where it can have an effect.

Run it from this folder. A number after the file's name sets the replications of every study.
"""

import sys
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from switching import compare

import cbp_bayes as cb
from cbp_bayes.core.spatial import islands
from cbp_bayes.core.temporal import posterior
from cbp_bayes.models.temporal import design, draws, model, variances
from cbp_bayes.studies.catalogue.temporal import PANELS, panel_league

AREAS, PERIODS, ISLANDS = 40, 6, 8
JOINED = AREAS - ISLANDS
RING = pd.DataFrame({"area": range(JOINED), "neighbour": np.roll(range(JOINED), 1)})
#: Each sampled island is linked to an unsampled one.
PAIRS = [*RING.to_numpy().tolist(), *([k, k + 4] for k in range(JOINED, AREAS - 4))]


def simulated(rng, shock=0.0, forecast=False, offshore=False, df=None, cv=None):
    """Rao and Yu's model, with one departure from it at a time."""
    shape = AREAS, PERIODS
    lags = np.abs(np.arange(PERIODS)[:, None] - np.arange(PERIODS))
    x = rng.standard_normal(shape)
    se = np.exp(0.4 * rng.standard_normal((AREAS, 1))) * np.ones(shape)
    lasting = 0.7 * rng.standard_normal(AREAS)
    if offshore:  # The map is smooth, and the islands lie anywhere on it.
        place = np.append(np.arange(JOINED) / JOINED, rng.random(ISLANDS))
        lasting = 3 * np.sin(2 * np.pi * place) + lasting / 3
    truth = x + lasting[:, None] + 0.4 * rng.multivariate_normal(0 * lags[0], 0.6**lags, AREAS)
    truth += shock * rng.standard_normal(PERIODS)
    if cv:  # About five cells have this CV, where the others' is near 0.2.
        truth, se = truth / 4, np.where(rng.random(shape) < 0.02, cv, se / 5)
    y = truth + se * rng.standard_normal(shape)
    if df:  # The standard errors are estimates, and the table does not say so.
        se *= np.sqrt(rng.chisquare(df, shape) / df)
    if cv:
        truth, y, se = np.exp(truth), np.exp(y), np.exp(y) * se
    if forecast:
        y[:, -1] = se[:, -1] = np.nan
    if offshore:
        y[-ISLANDS // 2 :] = se[-ISLANDS // 2 :] = np.nan
    index = pd.MultiIndex.from_product([range(AREAS), range(PERIODS)], names=["area", "time"])
    table = pd.DataFrame({"y": y.ravel(), "se": se.ravel(), "x": x.ravel()}, index).reset_index()
    options = {"area": "area", "time": "time", "se": "se", "transform": "log" if cv else None}
    return cb.AreaData.from_frame("y ~ x", table, **options), truth.ravel()


def drifting(rng, periods, reporting):
    """All areas rise together, and only the first `reporting` have the last period's estimates."""
    shape = AREAS, periods
    level = np.cumsum(rng.normal(0.5, 0.4, periods))
    truth = level + 0.7 * rng.standard_normal((AREAS, 1)) + 0.4 * rng.standard_normal(shape)
    se = np.exp(0.4 * rng.standard_normal((AREAS, 1))) * np.ones(shape)
    y = rng.normal(truth, se)
    y[reporting:, -1] = se[reporting:, -1] = np.nan
    index = pd.MultiIndex.from_product([range(AREAS), range(periods)], names=["area", "time"])
    table = pd.DataFrame({"y": y.ravel(), "se": se.ravel()}, index).reset_index()
    return cb.AreaData.from_frame("y ~ 1", table, area="area", time="time", se="se"), truth.ravel()


def altered(owner, name, change):
    """A switch that passes what a function returns through `change`."""
    original = getattr(owner, name)
    return partial(patch.object, owner, name, lambda *a, **k: change(original(*a, **k)))


def replaced(owner, name, value):
    return partial(patch.object, owner, name, value)


Design = design.PanelDesign
SWITCHES = {
    "period levels": replaced(Design, "with_levels", lambda *_: None),
    "variances by period": replaced(model, "at_period_levels", lambda areas, panel, given: given),
    "REML for empty cells": replaced(
        model.Temporal, "_by_row", lambda fit, quantity: fit.design.by_row(quantity(fit.predictor))
    ),
    "REML for noisy cells": replaced(model, "_misled", lambda *_: False),
    "shared shock": altered(Design, "shared_effects", lambda s: replace(s, shocked=False)),
    "slope on size": altered(Design, "shared_effects", lambda s: replace(s, trend=0 * s.trend)),
    "power of size": altered(
        posterior.PanelPosterior, "parameters", lambda p: replace(p, area_power=0)
    ),
    "power of noise": altered(design, "_area_noise", np.zeros_like),
    "area's own noise": replaced(design, "_area_noise", design._area_sizes),
    "power of the period": altered(design, "period_spreads", np.zeros_like),
    "widening": replaced(draws, "_widening", lambda *_: 1),
    "drawn variances": altered(
        model.Temporal, "_from_posterior", lambda refits: replace(refits, sampler=None)
    ),
    "evened errors": replaced(model, "_smoothed_for_intervals", lambda _, given, __: given),
    "islands": altered(posterior, "_log_island_ratios", np.zeros_like),
    "small components": replaced(islands, "SMALLEST_COMPONENT", 2),
    "least factor": replaced(variances, "_LEAST_FACTOR", 1e-6),
    "least areas": replaced(design, "_LEAST_AREAS", 1),
    "highest autocorrelation": replaced(design, "_HIGHEST_LEVEL_RHO", 0.999),
    "least df": replaced(design, "_LEAST_DF", 1),
}


def study(scenario, settings, replications, **options):
    methods = {"bootstrap": {"draws": 500} | options}
    sizes = {"settings": settings, "replications": replications}
    return {"scenario": scenario, "methods": methods} | sizes


#: The period levels act on the estimates, and on the intervals other than the default.
ADJUSTED = {"interval": "adjusted", "draws": 199}
STUDIES = {
    # The draws are the same for every method, and REML's fit is the quickest.
    "real panels": study(panel_league, {"panel": list(PANELS)}, 10, method="eblup-reml"),
    "shocks": study(simulated, {"shock": [0.15, 0.3, 1.0], "forecast": [True]}, 20),
    "islands": study(simulated, {"offshore": [True]}, 20, neighbours=RING),
    "pairs": study(simulated, {"offshore": [True]}, 20, neighbours=PAIRS),
    "early reports": study(drifting, {"periods": [6], "reporting": [1, 4]}, 40, **ADJUSTED),
    "long drift": study(drifting, {"periods": [12], "reporting": [0]}, 40, **ADJUSTED),
    "short drift": study(drifting, {"periods": [3, 4], "reporting": [0]}, 40, **ADJUSTED),
    "estimated errors": study(simulated, {"df": [3, 10]}, 15),
    "large CVs": study(simulated, {"cv": [4]}, 30),
}
#: The switches that only these studies can show. The others are tried on the real panels.
TRIED = {
    "shocks": ["period levels", "shared shock"],
    "islands": ["islands"],
    "pairs": ["small components"],
    "early reports": ["least areas"],
    "long drift": ["highest autocorrelation"],
    "short drift": ["least df"],
    "estimated errors": ["evened errors"],
    "large CVs": ["REML for noisy cells"],
}
ELSEWHERE = {"REML for empty cells"}.union(*TRIED.values())
TRIED["real panels"] = [name for name in SWITCHES if name not in ELSEWHERE]


def forecast_error(replications):
    """The real panels' forecasts: the CBP's squared error over REML's, which the default takes."""
    arguments = {"methods": {"cbp": {"engine": "point"}}, "replications": replications, "rng": 1}
    default = cb.studies.run("league-forecasts", **arguments)
    with SWITCHES["REML for empty cells"]():
        own = cb.studies.run("league-forecasts", **arguments)
    return float(np.exp(np.log(own["mse_unsampled"] / default["mse_unsampled"]).mean()))


def main(replications=None):
    for title, arguments in STUDIES.items():
        compare({name: SWITCHES[name] for name in TRIED[title]}, {title: arguments}, replications)
    print(f"Forecasts' squared error without REML: {forecast_error(replications or 3):.2f} times")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
