"""`population_mean`: the average of all areas, as in section 3 of the paper."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from cbp_bayes.core.arrays import Array, blocks
from cbp_bayes.core.cbp.population_mean import METHODS, estimate_average
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.tables.align import numbers_by_area
from cbp_bayes.engines.table import choose
from cbp_bayes.errors import InputError, check_choice
from cbp_bayes.files.columns import column
from cbp_bayes.messages import counted
from cbp_bayes.models.protocol import spec_of
from cbp_bayes.models.variances import Variances, informative, resolve
from cbp_bayes.randomness import Seed, generator, streams
from cbp_bayes.record import STAMP, Record, merged, to_attrs
from cbp_bayes.results.draws import check_draws, warn_of_few_draws


def _shares(areas: AreaData, weights: Any) -> Array:
    """Each area's part in the average. The parts sum to 1."""
    if areas.transform != "none" or areas.X.shape[1] > 1 or np.ptp(areas.X) > 0:
        raise InputError(
            "population_mean needs the formula 'y ~ 1' and no transform. To average a model with "
            "covariates or a transform, use cb.aggregate on a result of cb.bootstrap."
        )
    if isinstance(weights, str):
        weights = column(areas.frame, weights).to_numpy()
    elif weights is None:
        weights = np.ones(len(areas)) if areas.size is None else areas.size
    share = numbers_by_area(weights, areas.area, "weights", least=0)
    missing = (share > 0) & ~areas.sampled
    if missing.any():
        raise InputError(
            f"there is no direct estimate for {counted(areas.area[missing])}. Give them a weight "
            "of 0, or use cb.aggregate on a result of cb.bootstrap, which predicts them."
        )
    if not share.any():
        raise InputError("weights are all zero. At least one area must count.")
    return share / share.sum()


def _plausible_means(
    variances: Variances, areas: AreaData, share: Array, draws: int, rng: np.random.Generator
) -> Array:
    """Draws of the average under no model for the areas: the direct one less a resampled error."""
    normals, scales = streams(rng, 2)
    variance: Array | float = np.nansum(share**2 * variances.value)
    if variances.sampler:
        draw = variances.sampler(scales, draws)
        squared = np.where(areas.exact, 0, share**2)
        parts = blocks(len(areas), draws)
        variance = sum(squared[rows] @ np.nan_to_num(draw(rows)) for rows in parts)
    return np.nansum(share * areas.y) + np.sqrt(variance) * normals.standard_normal(draws)


def population_mean(
    areas: AreaData,
    *,
    method: str = "cbp",
    weights: Any = None,
    variances: Any = None,
    draws: int = 0,
    ci_prob: float = 0.95,
    rng: Seed = None,
) -> xr.Dataset:
    """Estimate the average of the areas' true values, allowing for informative sample sizes.

    Args:
        areas: Data with the formula `y ~ 1`.
        method: `cbp`, `cbp-plugin`, `obp`, `eblup-reml`, `direct`, `min-variance`,
            `direct-compromise` or `spline`. The spline regresses on `n`, or without it on the
            table's `size`, or else on the precision.
        weights: Each area's part in the average: a column's name, a Series or dict keyed by area
            code, or an array. The default is the table's `size`, or else equal parts.
        variances: As in `fit`, for the estimate and its interval. By default the estimate takes
            them as known, and the interval allows for their error if `n` or `df` is given. With a
            `size`, or errors of 0, the default is `auto`.
        draws: Number of bootstrap draws for an interval, such as 2000. The interval is centred on
            the estimate and allows for its bias, so it is never narrower than the direct one.
        ci_prob: Level of the interval.
        rng: A seed or a NumPy Generator.

    Returns:
        A Dataset with `mean`, and except for the spline `alpha`, `tau` and `sure`. With draws it
        also has `rmse`, `lower` and `upper`.
    """
    choose("population_mean", spec_of(areas))
    check_choice("method", method, METHODS)
    share = _shares(areas, weights)
    sampled = areas.sampled
    if variances is None and (areas.size is not None or np.isnan(areas.variance[sampled]).any()):
        variances = "auto"
    resolved = resolve(areas, "known" if variances is None else variances)
    variance = resolved.value[sampled]
    given = areas.size if areas.n is None else areas.n
    size = 1 / variance if given is None else given[sampled]
    average = estimate_average(areas.y[None, sampled], variance, share[sampled], size, method)
    scalars = {name: values[0] for name, values in vars(average).items() if values is not None}
    record = Record(method=method, variances=resolved.label)
    if draws:
        check_draws(draws, ci_prob)
        warn_of_few_draws(draws, ci_prob)
        random, seed = generator(rng)
        mean = scalars["mean"]
        if variances is None and informative(areas).sum() > 1:
            resolved = resolve(areas, "auto")
        errors = mean - _plausible_means(resolved, areas, share, draws, random)
        half = np.quantile(np.abs(errors), ci_prob, method="weibull")
        scalars |= {"rmse": np.sqrt(np.mean(errors**2)), "lower": mean - half, "upper": mean + half}
        record = replace(record, draws=int(draws), ci_prob=float(ci_prob), seed=seed)
    return xr.Dataset(scalars, attrs=to_attrs(merged(record, STAMP)))
