"""Write a `Setup` as a PyMC model.

With a normal likelihood the effects are integrated out, except for the spatial one. An effect that
is sampled is standardised by a normal approximation to its posterior, given the variables before
it, which is called its guide. It is then non-centred where the data are weak, and centred where
they are strong.

Seeded draws depend on the order in which variables are made, here and in `priors`.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from cbp_bayes.bayes.count_likelihoods import Family
from cbp_bayes.bayes.distributions import ar1_effect, guided_normal, observed_series, spatial_effect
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
    sampled = setup.areas.sampled
    return np.where(sampled, setup.areas.y, 0), np.where(sampled, 1 / setup.variances.value, 0)


def _area_guide(setup: Setup, sd: Any, mean: Any, other: Any, prior: Any = 1.0) -> tuple[Any, Any]:
    """The guide for an effect that all rows of an area share. `other` effects add to the noise."""
    y, weight = _evidence(setup)
    residual = y - mean
    if setup.series:
        area = setup.area_of
        total: Any = np.bincount(area, weight)
        share = weight / np.where(total > 0, total, 1)[area]
        residual = pt.inc_subtensor(pt.zeros(len(total))[area], share * residual)
        weight = total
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


def _one_period(setup: Setup, variables: dict[str, Any], dim: str, theta: bool) -> None:
    sampled = np.flatnonzero(setup.areas.sampled)
    rows = slice(None) if setup.areas.sampled.all() else sampled
    mean, effect, added = setup.effects.moments(variables, pt)
    share = variables.get("spatial_share", 0.0)
    independent = effect * (1 - share) / variables.get("precision", 1.0) + added
    if setup.icar:
        sd = pt.sqrt(effect * share)
        guide = _area_guide(setup, sd, mean, independent, setup.icar.precision)
        mean = mean + sd * spatial_effect("spatial", setup.icar, *guide)
    if setup.family:
        sd = pt.sqrt(independent)
        y, weight = _evidence(setup)
        y = pm.Data("working_y", y, dims="area")
        weight = pm.Data("working_weight", weight, dims="area")
        raw = guided_normal("theta_raw", 1.0, *_guide(sd, y - mean, weight), "area")
        eta = pm.Deterministic("theta", mean + sd * raw, dims="area")
        _observe_counts(setup.family, eta[rows], dim)
        return
    variance = sampling_variances(setup, dim)
    y = pm.Data("y_data", setup.areas.y[sampled], dims=dim)
    total = variance + independent[rows]
    pm.Normal("y", mean[rows], pt.sqrt(total), observed=y, dims=dim)
    if theta:
        prior_variance = independent[sampled]
        mean = pt.inc_subtensor(mean[sampled], prior_variance / total * (y - mean[sampled]))
        posterior_variance = pt.set_subtensor(prior_variance, prior_variance * variance / total)
        raw = pm.Normal("theta_raw", dims="area")
        pm.Deterministic("theta", mean + pt.sqrt(posterior_variance) * raw, dims="area")


def _sampled_series(
    setup: Setup, series: Series, mean: Any, area_variance: Any, ar1_variance: Any, rho: Any
) -> Any:
    """Every row's theta, from sampled effects."""
    panel = series.panel
    sd = pt.sqrt(area_variance)
    raw = guided_normal("lasting_raw", 1.0, *_area_guide(setup, sd, mean, ar1_variance / 2), "area")
    mean = mean + (sd * raw)[panel.area_index]

    # Each neighbouring period adds to the precision of an AR(1) variable, given the others.
    pm.modelcontext(None).add_coord("period", range(len(panel.periods)))
    explained = rho ** (2 * np.diff(panel.positions))
    extra = explained / (1 - explained)
    prior = 1 + pt.concatenate([extra, [0.0]]) + pt.concatenate([[0.0], extra])
    sd = pt.sqrt(ar1_variance)[:, None]
    y, weight = _evidence(setup)
    residual = (y - mean)[np.maximum(panel.rows.T, 0)]
    guide = _guide(sd, residual, series.grid(weight[series.sampled]), prior)
    effects = sd * ar1_effect("passing", series, rho, *guide)
    eta = mean + effects[panel.area_index, panel.period_index]
    return pm.Deterministic("theta", eta, dims=rows_dim(setup, "", np.ones(len(y), dtype=bool)))


def _over_time(setup: Setup, series: Series, variables: dict[str, Any], dim: str) -> None:
    sampled = np.flatnonzero(series.sampled)
    mean, effect, added = setup.effects.moments(variables, pt)
    effect = effect[series.first]
    share = variables.get("spatial_share", 0.0)
    area_variance = effect * variables["lasting_share"]
    ar1_variance = effect * (1 - variables["lasting_share"])
    independent = area_variance * (1 - share) + added[series.first]
    if setup.icar:
        sd = pt.sqrt(area_variance * share)
        # As a rough guide, half of the AR(1) variance is left in an area's mean over the periods.
        guide = _area_guide(setup, sd, mean, independent + ar1_variance / 2, setup.icar.precision)
        mean = mean + (sd * spatial_effect("spatial", setup.icar, *guide))[setup.area_of]
    of_effects = independent, ar1_variance, variables["rho_time"]
    if setup.family:
        eta = _sampled_series(setup, series, mean, *of_effects)
        _observe_counts(setup.family, eta[sampled], dim)
        return
    se = pt.sqrt(sampling_variances(setup, dim))
    y = pm.Data("y_data", setup.areas.y[sampled], dims=dim)
    observed_series("y", series, mean[sampled], se, *of_effects, observed=y, dims=dim)


def build(setup: Setup, theta: bool) -> pm.Model:
    """The model. `theta` asks for that variable even where it is integrated out."""
    areas = setup.areas
    codes = areas.panel.codes if areas.panel else areas.area
    with pm.Model(coords={"area": codes.tolist(), "coef": list(areas.coef)}) as model:
        dim = rows_dim(setup, "sampled", areas.sampled)
        variables = parameters(setup)
        if setup.series:
            _over_time(setup, setup.series, variables, dim)
        else:
            _one_period(setup, variables, dim, theta)
    return model
