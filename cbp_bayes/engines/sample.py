"""`sample`."""

import json
from dataclasses import replace
from typing import Any

import xarray as xr

from cbp_bayes.bayes import fit
from cbp_bayes.bayes.conditionals import conditionals
from cbp_bayes.bayes.sampler import check_convergence, run, settle
from cbp_bayes.bayes.setup import Choices, set_up
from cbp_bayes.data.areas import AreaData
from cbp_bayes.errors import InputError
from cbp_bayes.limits import check_room
from cbp_bayes.options.declaration import checked
from cbp_bayes.options.fitting import MODEL, SAMPLER
from cbp_bayes.randomness import Seed, generator
from cbp_bayes.results import build as shape
from cbp_bayes.results.container import Result, pack


def sample(
    areas: AreaData,
    *,
    variances: str = "auto",
    likelihood: str = "normal",
    neighbours: Any = None,
    effects: str = "normal",
    sized: bool | None = None,
    spread: str | None = None,
    priors: dict[str, Any] | None = None,
    ci_prob: float = 0.95,
    rng: Seed = None,
    **sampler_options: Any,
) -> Result:
    """Fit the hierarchical model with PyMC. Estimates are posterior means, where those exist.

    Data with `time=` get the Rao-Yu model. Divergences, an R-hat above 1.01 or an effective sample
    size below 400 give one warning, and all three are recorded in the attributes.

    Args:
        areas: The data.
        variances: `auto` or `pool`, which centre the sampling variances on those of `fit`;
            `shrink`, the joint model in which each area's own estimate is data, for symmetric
            outcomes only; or `known`, which is what `auto` means without `n` or `df`.
        likelihood: `normal`; or, for counts, `binomial` with a logit link or `poisson` with a log
            link, which then replaces the data's transform.
        neighbours: As in `fit`. The area effects then follow the BYM2 model.
        effects: `normal`, or `student-t` for outlying areas.
        sized: Whether the effects' mean and spread may depend on the sample size, as in
            `integrate`. By default they do after `select`, and if the data have sizes and
            `variances` is `auto` or `pool`, unless `spread` is given.
        spread: A formula for log tau, such as `"~ log(se)"`. It may use the table's columns. `se`
            is the standard error on the model's scale, as modelled if it is an estimate.
        priors: Replacements by name, such as `beta` or `tau`: an unnamed distribution such as
            `pm.HalfNormal.dist(1)`, or a function `(name, dims)` that makes the variable.
        ci_prob: Level of the equal-tailed intervals.
        rng: A seed or a NumPy Generator.
        **sampler_options: Passed to `pm.sample`, or refused if they would have no effect. The
            defaults are 4 chains, `target_accept=0.9`, and nutpie where it is installed.

    Returns:
        The groups of `bootstrap`, with `sample_stats`, `log_likelihood` and
        `posterior_predictive`.
    """
    call = checked(sample, locals(), MODEL, SAMPLER)
    settled = settle(sampler_options)
    given_seed = sampler_options.pop("random_seed", None)
    if rng is not None and given_seed is not None:
        raise InputError("rng= and random_seed= both set the seed. Give only rng=.")
    random, seed = generator(given_seed if rng is None else rng)
    setup = set_up(
        areas, Choices(variances, likelihood, neighbours, effects, sized, spread, priors)
    )
    chains, count, sampler = settled["chains"], settled["draws"], settled["nuts_sampler"]
    needed = 160 * len(areas) * chains * count
    check_room(len(areas), chains * count, needed, "Lower draws=, or use cb.bootstrap.")
    from cbp_bayes.bayes.build import build

    raw = run(build(setup, theta=False), settled, random)
    draws = fit.flat_draws(setup, raw["posterior"])
    given = conditionals(setup, draws, random)
    theta = fit.theta_draws(areas, setup, given, random)
    # The result shows the user's own covariates, with no calibration and no added levels.
    draws["beta"] = draws["beta"][:, : len(areas.coef)]
    shown = replace(setup.areas, X=areas.X, coef=areas.coef)
    found = fit.estimates(setup, draws, given, theta, ci_prob)
    groups = {"posterior": fit.posterior_group(shown, setup.effects.spread, draws, theta, chains)}
    if "sample_stats" in raw:
        groups["sample_stats"] = _storable(raw["sample_stats"])

    aloud = settled.get("compute_convergence_checks", True)
    checks, warnings = check_convergence(groups["posterior"], groups.get("sample_stats"), aloud)
    options = {k: v for k, v in sampler_options.items() if isinstance(v, str | int | float)}
    attrs = {"likelihood": likelihood, "effects": effects, "spread": spread or ""}
    attrs |= {"priors": ", ".join(setup.priors), "interval": "posterior"}
    record = {"ci_prob": float(ci_prob), "draws": count, "chains": chains, "seed": seed}
    record |= {"sampler": sampler, "sampler_options": json.dumps(options)}
    found = replace(
        found,
        attrs=found.attrs | attrs | record | checks,
        warnings=found.warnings + warnings,
        call=call.using(**sampler_options | {"nuts_sampler": sampler}).seeded(seed),
    )
    groups |= fit.predictive_groups(setup, given, chains) | shape.data_groups(shown)
    return pack({"estimates": shape.estimates_group(shown, found)} | groups)


def _storable(stats: xr.Dataset) -> xr.Dataset:
    """The sampler's statistics without what netCDF cannot hold."""
    stats = stats[[name for name, values in stats.items() if values.dtype.kind in "fiub"]]
    stats.attrs = {k: v for k, v in stats.attrs.items() if type(v) in (str, int, float)}
    return stats


def pymc_model(
    areas: AreaData,
    *,
    variances: str = "auto",
    likelihood: str = "normal",
    neighbours: Any = None,
    effects: str = "normal",
    sized: bool | None = None,
    spread: str | None = None,
    priors: dict[str, Any] | None = None,
    theta: bool = False,
) -> Any:
    """The `pm.Model` that `sample` uses, to inspect, extend or sample yourself.

    It is on the model's scale. With a normal likelihood the areas' effects are integrated out, and
    `theta=True` adds `theta`, drawn from its exact distribution given the parameters and the
    observed y. A model of counts always holds `theta`. The other arguments are as in `sample`.
    """
    checked(pymc_model, locals(), SAMPLER)
    setup = set_up(
        areas, Choices(variances, likelihood, neighbours, effects, sized, spread, priors)
    )
    if theta and setup.series and not setup.family:
        raise InputError("theta=True does not go with time=. cb.sample gives the draws of theta.")
    from cbp_bayes.bayes.build import build

    return build(setup, theta)
