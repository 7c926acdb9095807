"""Estimated variances, made to follow the sampling error less: shrunk, pooled or blended."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.core.fay_herriot.variance_smoothing import (
    VariancePrior,
    fit_prior,
    likelihood_prior,
    own_variance_share,
    quick_regression,
    rank_correlation,
    variance_function,
)
from cbp_bayes.data.areas import AreaData
from cbp_bayes.errors import InputError, warn
from cbp_bayes.messages import arg, number_of, phrase
from cbp_bayes.models.variances.base import Variances, common_factor, floored, informative

#: Samples count as large from this median of their degrees of freedom. A mean is then near normal,
#: so that sampling can link it with its variance only as far as it adds to the residuals.
_LARGE_SAMPLE_DF = 30
#: A smaller weight on the areas' own variances is taken as 0, which is how the note would round it.
_LEAST_SHARE = 0.005
#: The note speaks of a link if it lies this many standard errors from 0, as in a 5% test.
_NOTED_LINK_Z = 2
#: A large sample's own variance is seldom too small by this factor, which doubles its error.
_INFLATED = 4


def _samples(areas: AreaData, label: str) -> tuple[Array, Array, Mask]:
    """Each area's effective sample size and df, and whether it has a variance of its own."""
    if areas.effective_n is None or areas.df is None:
        raise InputError(
            arg("variances", label)
            + phrase(
                " needs estimated standard errors with their sample sizes. Give {n=} or {df=}, or "
                'use {variances="known"}. The variance of a proportion that follows from the '
                "sample size is known already."
            )
        )
    usable = informative(areas)
    least = 1 if label == "pool" else 2
    if usable.sum() < least:
        raise InputError(
            f"modelling the variances needs at least {number_of(least, 'area')} with a positive "
            f"standard error from two or more respondents; there are {usable.sum()}. "
            + phrase('Use {variances="known"}.')
        )
    return np.where(areas.sampled, areas.effective_n, np.nan), areas.df, usable


def variance_prior(
    areas: AreaData, fit: Callable[..., VariancePrior] = fit_prior
) -> tuple[VariancePrior, Array, Array]:
    """The fitted prior, with each area's effective sample size and usable degrees of freedom."""
    size, df, usable = _samples(areas, "shrink")
    prior = fit((size * areas.variance)[usable], df[usable])
    return prior, size, np.where(usable, df, 0)


def shrunk(areas: AreaData, fit: Callable[..., VariancePrior] = fit_prior) -> Variances:
    """Each area's unit variance shrunk towards the others', over its sample size."""
    prior, size, df = variance_prior(areas, fit)
    value = prior.update(size * areas.variance, df) / size
    total_df = prior.df + df
    borrowed = (1 - df / total_df) * prior.scale / size

    def sampler(rng: np.random.Generator, draws: int) -> Callable[[slice], Array]:
        # The prior's scale is itself an estimate, and its error is common to all areas.
        error = np.expm1(prior.log_scale_se * rng.standard_normal(draws))

        def draw(rows: slice) -> Array:
            scale = value[rows, None] + borrowed[rows, None] * error
            if np.isinf(prior.df):
                return scale
            shape = total_df[rows, None] / 2
            return scale * shape / np.maximum(rng.standard_gamma(shape, scale.shape), 1e-100)

        return draw

    scalars = {"prior_df": prior.df, "prior_variance": prior.scale}
    predicted = prior.scale / size
    return Variances("shrink", floored(areas, value), total_df, sampler, predicted, scalars)


def _unit_variances(areas: AreaData, label: str) -> tuple[Array, Array, Array]:
    """Sizes, one respondent's variance in each area, and its df. Tied answers count, as 0."""
    size, df, usable = _samples(areas, label)
    tied = areas.sampled & ~areas.exact & np.isnan(areas.variance) & (areas.direct_se >= 0)
    return size, np.where(usable, size * areas.variance, 0), np.where(usable | tied, df, 0)


def _smooth(areas: AreaData, value: Array, log_se: float) -> Variances:
    """Variances from a variance function, given the standard error of its log level."""
    df = 2 / log_se**2
    return Variances("pool", floored(areas, value), df, common_factor(value, df), value)


def pooled(areas: AreaData) -> Variances:
    """One unit variance for all areas, over each one's sample size."""
    size, unit, df = _unit_variances(areas, "pool")
    level, log_se = variance_function(unit, df, np.empty((len(unit), 0)))
    note = "All areas were given the same variance for one respondent, pooled from their samples."
    variances = _smooth(areas, level / size, log_se)
    return replace(variances, scalars={"prior_variance": float(level[0])}, note=note)


def blended(areas: AreaData) -> Variances:
    """A variance function, and each area's own departure from it as far as that can be trusted.

    With a skewed outcome, a sample that missed the large values has a low mean and a low variance
    together. So the function is evaluated at the regression's prediction, never at the estimate.
    """
    noisy = areas.sampled & ~areas.exact
    n, unit, df = (values[noisy] for values in _unit_variances(areas, "auto"))
    y = areas.y[noisy]
    pooled_unit = df @ unit / df.sum()

    # Smooth the unit variances by predicted value and sample size.
    log_n = np.log(n if areas.stand_in is None or areas.size is None else areas.size[noisy])
    X = np.column_stack([areas.X[noisy], log_n - log_n.mean()])
    fitted, residual = quick_regression(y, X, pooled_unit / n)
    level, log_se = variance_function(unit, df, np.column_stack([fitted, log_n]))
    smooth = np.full(len(areas), np.nan)
    smooth[noisy] = level / n

    # Trust each area's ratio to that level less, the more the ratios follow the residuals.
    measured = df > 0
    count = int(measured.sum())
    ratio = (unit / level)[measured]
    link = rank_correlation(ratio, residual[measured])
    sampling_link = 1.0
    if np.median(df) >= _LARGE_SAMPLE_DF:
        typical = np.mean(level / n)
        sampling_link = np.sqrt(typical / (np.var(y - fitted) + typical))
    share = own_variance_share(link, count, sampling_link)

    # With 1 / smooth for a sample size, the unit variances that get shrunk are those ratios.
    as_ratios = replace(areas, effective_n=1 / np.where(areas.exact, 1, smooth))
    individual = shrunk(as_ratios, likelihood_prior)
    variances = _smooth(areas, smooth, log_se)
    if share < _LEAST_SHARE:
        share = 0.0
    else:
        variances = _mixed(individual, variances, share)

    _warn_if_inflated(areas, noisy, unit, df, variances.value[noisy] * n)

    scalars = individual.scalars | {
        "prior_variance": float(pooled_unit),
        "own_variance_share": share,
        "variance_link": link,
    }
    slope = (1 - share) * _ratio_slope(ratio, (y - fitted)[measured], residual[measured])
    note = _blend_note(share, link, count)
    return replace(variances, label="blend", scalars=scalars, note=note, slope=slope)


def _warn_if_inflated(
    areas: AreaData, noisy: Mask, unit: Array, df: Array, modelled: Array
) -> None:
    """Warn if most large samples' variances were raised far, as one wild error can cause."""
    # Inferred degrees of freedom tell only which samples are the larger ones.
    least_df = _LARGE_SAMPLE_DF if areas.stand_in is None else np.median(df)
    large = (df >= least_df) & (unit > 0)
    if np.sum(large & (modelled > _INFLATED * unit)) <= max(large.sum() / 2, 2):
        return
    rows = areas.area if areas.panel is None else areas.panel.row_names
    message = phrase(
        "smoothing more than doubled the standard errors of most large samples. Check that of "
        "area {area}, whose respondents seem to vary the most: if it is a mistake, the other "
        "estimates are shrunk too far. If the outcome is very skewed, the smoothing is needed.",
        area=str(rows[noisy][unit.argmax()]),
    )
    if (unit > 0).all() and not areas.scale.is_share:
        message += phrase(
            ' If neither holds, pass {variances="known"}. Where the method is cbp-sized, name it '
            "too, or it changes."
        )
    warn(message, "data")


def _ratio_slope(ratio: Array, residual: Array, standardised: Array) -> float:
    """The slope of the variances' ratios on the residuals, weighted by the residuals' precision."""
    weighted = standardised**2 / np.maximum(residual**2, 1e-300) * residual
    return float(weighted @ (ratio - 1) / (weighted @ residual or 1))


def _blend_note(share: float, link: float, count: int) -> str:
    reason = "the errors show little or no link with the estimates"
    if abs(link) * np.sqrt(count - 1) > _NOTED_LINK_Z:
        reason = (
            f"the errors move with the estimates (rank correlation {link:.2f}), as they do when an "
            "outcome is skewed"
        )
    return (
        "Sampling variances were smoothed by sample size and predicted value. Each area's own, "
        f"shrunk towards the others', has {share:.0%} of the weight, because {reason}."
    )


def _mixed(individual: Variances, smooth: Variances, share: float) -> Variances:
    """The weighted mean of two sets of variances, and of their draws."""

    def sampler(rng: np.random.Generator, draws: int) -> Callable[[slice], Array]:
        assert individual.sampler
        assert smooth.sampler
        first = individual.sampler(rng, draws)
        second = smooth.sampler(rng, draws)
        if share == 1:
            return first
        return lambda rows: share * first(rows) + (1 - share) * second(rows)

    value = share * individual.value + (1 - share) * smooth.value
    df = np.minimum(individual.df / share**2, smooth.df)
    return replace(smooth, value=value, df=df, sampler=sampler)
