"""Variances that do not follow the sampling error: pooled, or blended with a function."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.fay_herriot.variance_smoothing import (
    VariancePrior,
    fit_prior,
    likelihood_prior,
    rank_correlation,
    residuals,
    trust,
    variance_function,
)
from cbp_bayes.data.areas import AreaData
from cbp_bayes.errors import InputError
from cbp_bayes.models.variances.base import Variances, floored, informative, sample_sizes


def variance_prior(
    areas: AreaData, fit: Callable[..., VariancePrior] = fit_prior
) -> tuple[VariancePrior, Array, Array]:
    """The fitted prior, with each area's effective sample size and usable degrees of freedom."""
    size, df = sample_sizes(areas, "shrink")
    usable = informative(areas)
    if usable.sum() < 2:
        raise InputError(
            "modelling the variances needs at least 2 areas with a positive standard error from "
            f'two or more respondents; there are {usable.sum()}. Use variances="known".'
        )
    prior = fit((size * areas.variance)[usable], df[usable])
    return prior, size, np.where(usable, df, 0)


def shrunk(areas: AreaData, fit: Callable[..., VariancePrior] = fit_prior) -> Variances:
    prior, size, df = variance_prior(areas, fit)
    value, total = prior.update(size * areas.variance, df) / size, prior.df + df
    borrowed = (1 - df / total) * prior.scale / size

    def sampler(rng: np.random.Generator, draws: int) -> Callable[[slice], Array]:
        # The prior's scale is itself an estimate, and its error is common to all areas.
        error = np.expm1(prior.log_scale_se * rng.standard_normal(draws))

        def draw(rows: slice) -> Array:
            scale = value[rows, None] + borrowed[rows, None] * error
            if np.isinf(prior.df):
                return scale
            half = total[rows, None] / 2
            return scale * half / np.maximum(rng.standard_gamma(half, size=scale.shape), 1e-100)

        return draw

    scalars = {"prior_df": prior.df, "prior_variance": prior.scale}
    return Variances("shrink", floored(areas, value), total, sampler, prior.scale / size, scalars)


def _unit_variances(areas: AreaData, label: str) -> tuple[Array, Array, Array]:
    """Sizes, one respondent's variance in each area, and its df. Tied answers count, as 0."""
    size, df = sample_sizes(areas, label)
    usable = informative(areas)
    if usable.sum() < (least := 1 if label == "pool" else 2):
        raise InputError(
            f"modelling the variances needs at least {least} areas with a positive standard error "
            f'from two or more respondents; there are {usable.sum()}. Use variances="known".'
        )
    tied = areas.sampled & ~areas.exact & np.isnan(areas.variance) & (areas.direct_se >= 0)
    return size, np.where(usable, size * areas.variance, 0), np.where(usable | tied, df, 0)


def _common(areas: AreaData, value: Array, log_se: float) -> Variances:
    """Variances whose only error is that of their common level."""
    df = 2 / log_se**2

    def sampler(rng: np.random.Generator, draws: int) -> Callable[[slice], Array]:
        factor = df / np.maximum(rng.chisquare(df, draws), 1e-100)
        return lambda rows: value[rows, None] * factor

    return Variances("pool", floored(areas, value), df, sampler, value)


def pooled(areas: AreaData) -> Variances:
    size, unit, df = _unit_variances(areas, "pool")
    level, log_se = variance_function(unit, df, np.empty((len(unit), 0)))
    note = "All areas were given the same variance for one respondent, pooled from their samples."
    found = _common(areas, level / size, log_se)
    return replace(found, scalars={"prior_variance": float(level[0])}, note=note)


def blended(areas: AreaData) -> Variances:
    """A variance function, and each area's own departure from it as far as that can be trusted.

    With a skewed outcome, a sample that missed the large values has a low mean and a low variance
    together. So the function is evaluated at the regression's prediction, never at the estimate.
    """
    size, unit, df = _unit_variances(areas, "auto")
    noisy, smooth = areas.sampled & ~areas.exact, np.full(len(areas), np.nan)
    n, own, spare = size[noisy], unit[noisy], df[noisy]
    X = np.column_stack([areas.X[noisy], np.log(n) - np.log(n).mean()])
    fitted, residual = residuals(areas.y[noisy], X, spare @ own / spare.sum() / n)
    level, log_se = variance_function(own, spare, np.column_stack([fitted, np.log(n)]))
    smooth[noisy], measured = level / n, spare > 0
    link = rank_correlation((own / level)[measured], residual[measured])
    # Where large samples make up little of the residuals' variance, the link is real.
    noise = np.sqrt(np.mean(level / n) / (np.var(areas.y[noisy] - fitted) + np.mean(level / n)))
    share = trust(link, int(measured.sum()), noise if np.median(spare) >= 30 else 1.0)
    common = _common(areas, smooth, log_se)
    smooth = np.where(areas.exact, 1, smooth)
    own_part = shrunk(replace(areas, effective_n=1 / smooth), likelihood_prior)
    if share < 0.005:
        share, found = 0.0, common
    else:
        found = _mixed(own_part, common, share)
    if abs(link) * np.sqrt(measured.sum() - 1) > 2:
        why = (
            f"the errors move with the estimates (rank correlation {link:.2f}), as they do when an "
            "outcome is skewed"
        )
    else:
        why = "the errors show little or no link with the estimates"
    note = (
        "Sampling variances were smoothed by sample size and predicted value. Each area's own, "
        f"shrunk towards the others', has {share:.0%} of the weight, because {why}."
    )
    scalars = own_part.scalars | {"prior_variance": float(spare @ own / spare.sum())}
    scalars |= {"own_variance_share": share, "variance_link": link}
    gap = (areas.y[noisy] - fitted)[measured]
    w = residual[measured] ** 2 / np.maximum(gap**2, 1e-300)
    slope = (1 - share) * float((w * gap) @ (own / level - 1)[measured] / ((w * gap) @ gap or 1))
    return replace(found, label="blend", scalars=scalars, note=note, slope=slope)


def _mixed(first: Variances, second: Variances, share: float) -> Variances:
    def sampler(rng: np.random.Generator, draws: int) -> Callable[[slice], Array]:
        own, other = (part.sampler(rng, draws) for part in (first, second) if part.sampler)
        return own if share == 1 else lambda rows: share * own(rows) + (1 - share) * other(rows)

    value = share * first.value + (1 - share) * second.value
    df = np.minimum(first.df / share**2, second.df)
    return Variances("blend", value, df, sampler, second.guess)
