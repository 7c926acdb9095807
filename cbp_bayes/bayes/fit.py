"""From the sampler's draws to the groups of a result."""

import numpy as np
import xarray as xr

from cbp_bayes.bayes.conditionals import Conditionals
from cbp_bayes.bayes.effects import Spread
from cbp_bayes.bayes.setup import Setup
from cbp_bayes.core.arrays import Array
from cbp_bayes.data.areas import AreaData
from cbp_bayes.models.counts import continuity_parts, continuity_shift, is_count
from cbp_bayes.models.estimates import influence
from cbp_bayes.models.selection.averaging import averaged
from cbp_bayes.results import build
from cbp_bayes.results.quantiles import MEDIAN_NOTE, summarise_posterior, tail_df

#: Variables that the result does not keep, or keeps in another form.
_LATENT = ("precision", "spatial", "passing", "theta", "sigma2")


def flat_draws(setup: Setup, posterior: xr.Dataset) -> dict[str, Array]:
    """The variables that the result needs, with the chains end to end."""
    names = (*setup.parameters, "tau_area", "tau_time", *_LATENT)
    trace = posterior.transpose("chain", "draw", ...)
    return {name: np.concatenate(trace[name].to_numpy()) for name in names if name in trace}


def _widened(given: Conditionals, slope: float) -> Array:
    """Theta, with more variance where its level implies noisier data, as in `integrate`."""
    if not slope:
        return given.theta.copy()
    mean = given.theta.mean(axis=0)
    rise = np.maximum((mean - given.regression) * np.sign(slope), 0)
    factor = 1 + rise * np.minimum(abs(slope), given.effect**-0.5)
    return mean + (given.theta - mean) * np.sqrt(factor)


def theta_draws(
    areas: AreaData, setup: Setup, given: Conditionals, rng: np.random.Generator
) -> Array:
    """Draws as (areas, draws) on the user's scale, allowing for counts as the bootstrap does."""
    theta = _widened(given, setup.variances.slope).T
    if setup.pilot and setup.pilot.added:
        theta += setup.pilot.unforeseen(theta.shape[1], rng)
    if is_count(areas) and setup.family is None:
        shift = continuity_shift(areas, given.shrinkage, 1 / (given.variance + given.effect))
        theta += np.outer(shift, continuity_parts(areas, theta.shape[1], rng))
    return build.to_user_scale(setup.areas, averaged(areas, theta, rng))


def _by_area(setup: Setup, given: Conditionals) -> dict[str, Array]:
    """What the checks need."""
    areas, seen = setup.areas, setup.areas.sampled
    found = {"synthetic": areas.scale.back(given.regression), "shrinkage": given.shrinkage}
    found["model_se"] = np.where(seen, np.sqrt(given.variance), np.nan)
    total, basis = (given.variance + given.effect)[seen], areas.X[seen] @ setup.scales.beta_axes
    found |= influence(
        areas, basis, 1 / total / np.sum(1 / total), np.sqrt(total), given.regression
    )
    if setup.family:
        scores = setup.family.normal_scores(given.regression[seen], given.effect[seen])
        found["residual"][seen] = np.where(np.isnan(found["residual"][seen]), np.nan, scores)
    return found


def estimates(
    setup: Setup, draws: dict[str, Array], given: Conditionals, theta: Array, level: float
) -> build.Estimates:
    areas, graph = setup.areas, setup.graph
    df = tail_df(areas, setup.variances.df) if areas.scale.name == "log" else None
    # The exponential of a Student-t variable has no mean.
    by_area, wild = summarise_posterior(theta, level, df, setup.student and df is not None)
    notes = dict.fromkeys(np.flatnonzero(wild & ~areas.exact).tolist(), MEDIAN_NOTE)
    for row in np.flatnonzero(graph.islands[setup.area_of]).tolist() if graph else ():
        notes[row] = "; ".join(filter(None, ("no neighbours", notes.get(row))))
    scalars = {name: float(values.mean()) for name, values in draws.items() if values.ndim == 1}
    if setup.variance_data is None:
        scalars |= setup.variances.scalars
    attrs = {"method": "hierarchical", "engine": "pymc", "variances": setup.variances.label}
    attrs |= {"variances_note": setup.variances.note} if setup.variances.note else {}
    attrs |= {"period_levels": "added"} if setup.pilot and setup.pilot.added else {}
    if noisy := setup.effects.calibration:
        attrs["covariate_se"] = ", ".join(areas.coef[at] for at in noisy.noisy)
    return build.Estimates(
        by_area | _by_area(setup, given),
        draws["beta"].mean(axis=0),
        scalars,
        attrs | (graph.attrs if graph else {}),
        setup.warnings,
        notes=notes,
    )


def posterior_group(
    areas: AreaData, spread: Spread | None, draws: dict[str, Array], theta: Array, chains: int
) -> xr.Dataset:
    kept = {"theta": theta.T} | {n: v for n, v in draws.items() if n not in _LATENT}
    if "sigma2" in draws:
        kept["sigma2"] = np.full(theta.T.shape, np.nan)
        kept["sigma2"][:, areas.sampled] = draws["sigma2"] * ~areas.exact[areas.sampled]
    kept = {name: values.reshape(chains, -1, *values.shape[1:]) for name, values in kept.items()}
    return build.posterior_group(areas, kept, **({"gamma": spread.names} if spread else {}))


def predictive_groups(setup: Setup, given: Conditionals, chains: int) -> dict[str, xr.Dataset]:
    """On the user's scale, so that models with different transforms can be compared."""
    areas, family, scale = setup.areas, setup.family, setup.areas.scale
    if family:
        rates = given.replicates / family.size
        low, high = scale.span if family.binomial else (0, 1)
        new: Array = low + (high - low) * rates
        log_likelihood, label = given.log_likelihood, "counts"
    else:
        with np.errstate(divide="ignore"):
            jacobian = np.log(scale.slope(areas.direct[areas.sampled]))
        finite = np.isfinite(jacobian).all()
        log_likelihood = given.log_likelihood + (jacobian if finite else 0)
        new, label = scale.back(given.replicates), "data" if finite else areas.transform
    dim, coords = build.observed_coordinates(areas)
    coords |= {"chain": np.arange(chains), "draw": np.arange(len(new) // chains)}

    def group(values: Array, **attrs: str) -> xr.Dataset:
        y = ("chain", "draw", dim), values.reshape(chains, -1, values.shape[1])
        return xr.Dataset({"y": y}, coords, attrs)

    return {
        "log_likelihood": group(log_likelihood, scale=label),
        "posterior_predictive": group(new),
    }
