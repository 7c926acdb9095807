"""Write a `Setup` as a PyMC model.

With a normal likelihood the effects are integrated out, except for the spatial one. An effect that
is sampled is standardised by a normal approximation to its posterior, given the variables before
it. It is then non-centred where the data are weak, and centred where they are strong.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from cbp_bayes.bayes.count_likelihoods import Family
from cbp_bayes.bayes.distributions import (
    guided_normal,
    observed_series,
    passing_effect,
    spatial_effect,
)
from cbp_bayes.bayes.priors import parameters, rows_dim, sampling_variances
from cbp_bayes.bayes.series import Series
from cbp_bayes.bayes.setup import Setup
from cbp_bayes.core.arrays import Array


def _guide(sd: Any, residual: Any, weight: Any, prior: Any = 1.0) -> tuple[Any, Any]:
    """The posterior mean and sd of u ~ N(0, 1 / prior), if residual ~ N(sd u, 1 / weight)."""
    precision = prior + sd**2 * weight
    return sd * weight * residual / precision, precision**-0.5


def _evidence(setup: Setup) -> tuple[Array, Array]:
    """Each row's y and its precision, which is 0 if it is unsampled."""
    seen = setup.areas.sampled
    return np.where(seen, setup.areas.y, 0), np.where(seen, 1 / setup.variances.value, 0)


def _area_guide(setup: Setup, sd: Any, mean: Any, other: Any, prior: Any = 1.0) -> tuple[Any, Any]:
    """The guide for an effect that all rows of an area share. `other` effects add to the noise."""
    y, weight = _evidence(setup)
    residual = y - mean
    if setup.series:
        area = setup.area_of
        total: Any = np.bincount(area, weight)
        share = weight / np.where(total > 0, total, 1)[area]
        residual, weight = pt.inc_subtensor(pt.zeros(len(total))[area], share * residual), total
    return _guide(sd, residual, weight / (1 + weight * other), prior)


def _observe_counts(family: Family, eta: Any, dim: str) -> None:
    pm.CustomDist(
        "events",
        eta,
        logp=lambda value, eta: family.log_probability(eta, value, pt),
        random=lambda eta, rng=None, size=None: family.simulate(eta, rng),
        observed=pm.Data("events_data", family.events, dims=dim),
        dims=dim,
    )


def _one_period(setup: Setup, given: dict[str, Any], dim: str, theta: bool) -> None:
    areas, seen = setup.areas, np.flatnonzero(setup.areas.sampled)
    at = slice(None) if areas.sampled.all() else seen
    mean, effect, added = setup.effects.moments(given, pt)
    share = given.get("spatial_share", 0.0)
    own = effect * (1 - share) / given.get("precision", 1.0) + added
    if setup.icar:
        sd = pt.sqrt(effect * share)
        guide = _area_guide(setup, sd, mean, own, setup.icar.precision)
        mean = mean + sd * spatial_effect("spatial", setup.icar, *guide)
    if setup.family:
        sd, working = pt.sqrt(own), _evidence(setup)
        y = pm.Data("working_y", working[0], dims="area")
        weight = pm.Data("working_weight", working[1], dims="area")
        steps = guided_normal("theta_raw", 1.0, *_guide(sd, y - mean, weight), "area")
        eta = pm.Deterministic("theta", mean + sd * steps, dims="area")
        _observe_counts(setup.family, eta[at], dim)
        return
    variance = sampling_variances(setup, dim)
    y, total = pm.Data("y_data", areas.y[seen], dims=dim), variance + own[at]
    pm.Normal("y", mean[at], pt.sqrt(total), observed=y, dims=dim)
    if theta:
        mean = pt.inc_subtensor(mean[seen], own[seen] / total * (y - mean[seen]))
        left = pt.set_subtensor(own[seen], own[seen] * variance / total)
        noise = pm.Normal("theta_raw", dims="area")
        pm.Deterministic("theta", mean + pt.sqrt(left) * noise, dims="area")


def _sampled_series(
    setup: Setup, series: Series, mean: Any, lasting: Any, passing: Any, rho: Any
) -> Any:
    """Every row's theta, from sampled effects."""
    panel, sd = series.panel, pt.sqrt(lasting)
    steps = guided_normal("lasting_raw", 1.0, *_area_guide(setup, sd, mean, passing / 2), "area")
    mean, (y, weight) = mean + (sd * steps)[panel.area_index], _evidence(setup)
    pm.modelcontext(None).add_coord("period", range(len(panel.periods)))
    kept = rho ** (2 * np.diff(panel.positions))
    extra = kept / (1 - kept)
    prior = 1 + pt.concatenate([extra, [0.0]]) + pt.concatenate([[0.0], extra])
    sd, residual = pt.sqrt(passing)[:, None], (y - mean)[np.maximum(panel.rows.T, 0)]
    guide = _guide(sd, residual, series.grid(weight[series.sampled]), prior)
    effects = sd * passing_effect("passing", series, rho, *guide)
    eta = mean + effects[panel.area_index, panel.period_index]
    return pm.Deterministic("theta", eta, dims=rows_dim(setup, "", np.ones(len(y), dtype=bool)))


def _over_time(setup: Setup, series: Series, given: dict[str, Any], dim: str) -> None:
    seen, rho = np.flatnonzero(series.sampled), given["rho_time"]
    mean, effect, added = setup.effects.moments(given, pt)
    effect, share = effect[series.first], given.get("spatial_share", 0.0)
    level, passing = effect * given["lasting_share"], effect * (1 - given["lasting_share"])
    lasting = level * (1 - share) + added[series.first]
    if setup.icar:
        sd = pt.sqrt(level * share)
        guide = _area_guide(setup, sd, mean, lasting + passing / 2, setup.icar.precision)
        mean = mean + (sd * spatial_effect("spatial", setup.icar, *guide))[setup.area_of]
    if setup.family:
        eta = _sampled_series(setup, series, mean, lasting, passing, rho)
        _observe_counts(setup.family, eta[seen], dim)
        return
    se, y = (
        pt.sqrt(sampling_variances(setup, dim)),
        pm.Data("y_data", setup.areas.y[seen], dims=dim),
    )
    observed_series("y", series, mean[seen], se, lasting, passing, rho, observed=y, dims=dim)


def build(setup: Setup, theta: bool) -> pm.Model:
    """The model. `theta` asks for that variable even where it is integrated out."""
    areas, series = setup.areas, setup.series
    codes = series.panel.codes if series else areas.area
    with pm.Model(coords={"area": codes.tolist(), "coef": list(areas.coef)}) as model:
        dim, given = rows_dim(setup, "sampled", areas.sampled), parameters(setup)
        if series:
            _over_time(setup, series, given, dim)
        else:
            _one_period(setup, given, dim, theta)
    return model
