"""`fit_nested`, and the Laird-Louis bootstrap for the nested-error model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cbp_bayes.core import nested_error
from cbp_bayes.core.arrays import Array
from cbp_bayes.core.optimise import Effort
from cbp_bayes.data.areas import Bounds
from cbp_bayes.data.surveys.svy_adapter import is_sample
from cbp_bayes.data.surveys.units import POPULATION, Units, in_percent, match_units
from cbp_bayes.data.tables.align import numbers_by_area
from cbp_bayes.data.transforms import make_scale
from cbp_bayes.errors import InputError, check_choice, counted, listing, warn
from cbp_bayes.files.columns import column
from cbp_bayes.models.estimates import describe
from cbp_bayes.models.guard import guarded
from cbp_bayes.models.nested_error.model import UnitFit, eblup_estimates, fit_means, fit_units
from cbp_bayes.models.protocol import Fitted
from cbp_bayes.options.data import DESIGN, OUTCOME
from cbp_bayes.options.declaration import Call, checked
from cbp_bayes.options.fitting import MODEL
from cbp_bayes.randomness import Seed, Streams, generator
from cbp_bayes.results.build import estimates_group
from cbp_bayes.results.container import Result, estimates_of
from cbp_bayes.results.draws import Replicates, assemble, check_draws, check_memory, collect

METHODS = ("cbp", "cbp-plugin", "cbp-multitau", "obp", "eblup-reml")
_EFFORT = Effort(step=0.3, cells=16, tolerance=0.04)


def _refits(fit: UnitFit, draws: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """REML's tau^2, unit variance and change in beta, simulated at the adjusted tau."""
    tau2 = max(fit.tau2, nested_error.reml(fit.stats, _EFFORT, adjusted=True)[0][0])
    tau2s, sigma2, change = nested_error.reml(
        nested_error.simulate(fit.stats, tau2, fit.sigma2, draws, rng), _EFFORT
    )
    # A variance is a scale, so its error is reflected as a ratio. That gives t-like tails.
    stretch = (fit.sigma2 / sigma2) ** 2
    return tau2s, sigma2 * stretch, change


def _eblup_replicates(fit: UnitFit, draws: int, rng: np.random.Generator) -> Replicates:
    tau2, sigma2, change = _refits(fit, draws, rng)
    beta = fit.beta[:, None] + change
    mean, variance, _ = fit.predict(beta, tau2, sigma2)
    theta = mean + np.sqrt(variance) * rng.standard_normal(mean.shape)
    parameters = {"beta": (fit.to_beta @ beta).T, "tau": np.sqrt(tau2), "sigma": np.sqrt(sigma2)}
    return Replicates(draws, lambda rows: {"theta": theta[rows]}, parameters)


def _with_slope_error(
    fit: UnitFit, model: Fitted, replicates: Replicates, rng: np.random.Generator
) -> Replicates:
    """The means were adjusted with estimated slopes, so add those slopes' error."""
    change = _refits(fit, replicates.count, rng)[2]
    kept = 1 - model.prediction.shrinkage
    lever = kept[:, None] * (fit.areas.X @ fit.to_beta - fit.x_mean)

    def draw(rows: slice) -> dict[str, Array]:
        drawn = replicates.areas(rows)
        return drawn | {"theta": drawn["theta"] + lever[rows] @ change}

    return replace(replicates, areas=draw)


def _expected_sizes(units: Units, expected: str | None) -> tuple[Array, tuple[str, ...]]:
    if np.isinf(units.size).any():
        raise InputError('design="bernoulli" needs size=, the column of population sizes.')
    if expected is None:
        return units.n, (
            warn(
                "the realised sample sizes stand in for the expected ones, which overstates the "
                'noise. Pass expected=, or use design="fixed".',
                "design",
            ),
        )
    values = column(units.population, expected, POPULATION).to_numpy()
    sizes = numbers_by_area(values, units.area, f"column {expected!r}", least=0)
    if (bad := (sizes > units.size) | ((sizes == 0) & (units.n > 0))).any():
        raise InputError(
            f"column {expected!r} is above the population size, or zero despite respondents, for "
            f"{counted(units.area[bad])}. It must hold each area's expected sample size."
        )
    return sizes, ()


def _refuse_design(units: Any, survey: dict[str, Any]) -> None:
    if unknown := survey.keys() - {option.name for option in DESIGN}:
        raise TypeError(f"fit_nested() got an unexpected keyword argument {min(unknown)!r}")
    named = [f"{name}=" for name, value in survey.items() if value is not None]
    if named or is_sample(units):
        raise InputError(
            f"the nested-error model takes respondents as a simple random sample of each area, so "
            f"it cannot use {listing(named) or 'the design of a svy.Sample'}. Give the design to "
            "AreaData.from_units, and fit that."
        )


def fit_nested(
    formula: str,
    units: Any,
    *,
    area: str | Sequence[str],
    population: Any,
    label: str | bool | None = None,
    size: str | None = None,
    percent: bool = False,
    bounds: Bounds | None = None,
    method: str = "cbp",
    guard: bool = True,
    design: str = "fixed",
    expected: str | None = None,
    draws: int = 2000,
    ci_prob: float = 0.95,
    keep_draws: bool = False,
    rng: Seed = None,
    **survey: Any,
) -> Result:
    """Estimate area means from respondent rows with the nested-error model.

    Args:
        formula: The outcome and the covariates, as columns of `units`. A covariate of whole areas
            may be in `population` alone.
        units: One row for each respondent.
        area: Column of area codes, in both tables.
        population: One row for each area, with its covariates' population means. A term that is
            not a plain column needs a column of its own name, such as `C(sex)[T.m]`.
        label: As in `AreaData.from_units`.
        size: Column of `population` with each area's number of units. With it the target is the
            finite population's mean.
        percent: As in `AreaData.from_units`.
        bounds: As in `AreaData.from_frame`.
        method: `cbp`, `cbp-plugin`, `cbp-multitau`, `obp`, or `eblup-reml`, which is the
            Battese-Harter-Fuller predictor.
        guard: As in `fit`.
        design: `fixed` sample sizes, or the paper's `bernoulli` sampling, whose direct estimate
            divides by the expected sample size and so depends on the origin of y.
        expected: Column of `population` with the expected sample sizes under `bernoulli`.
        draws: Number of bootstrap replicates. With 0 there are no intervals.
        ci_prob: Level of the intervals.
        keep_draws: Return all that `bootstrap` returns, and not the estimates alone.
        rng: A seed or a NumPy Generator.
        **survey: Weights, strata, clusters and replicates are refused: use `AreaData.from_units`.

    Returns:
        The `estimates` Dataset, with the respondents' residual standard deviation as `sigma`.
    """
    call = checked(fit_nested, locals(), OUTCOME, [o for o in MODEL if o.name == "guard"])
    _refuse_design(units, survey)
    if design != "fixed" and method == "eblup-reml":
        raise InputError(
            f'design="{design}" sets the risk estimate of a compromise, and method="eblup-reml" '
            "has none. Change one or the other."
        )
    if not draws and ci_prob != 0.95:
        raise InputError("ci_prob= has no use with draws=0, which gives no intervals. Drop either.")
    check_choice("method", method, METHODS)
    check_choice("design", design, ("fixed", "bernoulli"))
    if expected is not None and design == "fixed":
        raise InputError('expected= belongs to design="bernoulli". Pass both, or neither.')
    warnings = check_draws(draws, ci_prob) if draws or keep_draws else ()
    matched = match_units(formula, units, area, population, size, None, {"label": label})
    matched, scale = in_percent(matched) if percent else matched, make_scale(None, percent, bounds)
    record = {"area": area, "size": size, "expected": expected}
    fit = fit_units(
        matched, Call(call.function, {k: v for k, v in record.items() if v is not None}), scale
    )
    if draws:
        check_memory(fit.areas, draws, 6)
    random, seed = generator(rng)
    if method == "eblup-reml":
        areas, point = fit.areas, eblup_estimates(fit)
        replicates = _eblup_replicates(fit, draws, random) if draws else None
    else:
        sizes, notes = _expected_sizes(matched, expected) if design == "bernoulli" else (None, ())
        model: Fitted = fit_means(fit, method, sizes)
        if guard:
            model = guarded(model, lambda: fit_means(fit, "eblup-reml", sizes))
        areas, point = model.areas, describe(model)
        point = replace(point, warnings=notes + point.warnings)
        streams = Streams(random)
        replicates = model.draw(model.refit("adjusted", draws, streams), streams) if draws else None
        if replicates and design == "fixed":
            replicates = _with_slope_error(fit, model, replicates, random)
    point = replace(
        point, attrs=point.attrs | {"design": design}, call=call.seeded(seed) if draws else call
    )
    if replicates is None:
        return estimates_group(areas, point)
    summaries, posterior = collect(
        areas, point.by_area["theta"], replicates, ci_prob, keep_draws, lambda _: None
    )
    attrs = {"interval": "adjusted", "ci_prob": float(ci_prob), "draws": int(draws), "seed": seed}
    result = assemble(areas, point, summaries, posterior, warnings, **attrs)
    return result if keep_draws else estimates_of(result)
