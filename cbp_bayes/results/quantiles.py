"""Summarise posterior draws, by their mean where they have one and by their median elsewhere."""

import numpy as np
from scipy.special import ndtr, stdtrit

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.data.areas import AreaData

#: An estimate, its error and the limits of its interval, in the order that results have them.
HEADLINE = ("theta", "rmse", "lower", "upper")
MEDIAN_NOTE = "the posterior is too skewed to have a stable mean, so this is its median"
#: A mean is given up if draws with this probability would exceed the median by this factor.
_TAIL_PROBABILITY = 1e-5
_TAIL_RATIO = 50.0
#: It is also given up if less than this share of the draws lie on one side of it.
_LEAST_SHARE = 0.025


def _smallest(draws: Array, wanted: int) -> Array:
    """The `wanted` lowest values of each row, in order, without sorting whole rows.

    A row is dealt into groups. `wanted` of the groups' minima lie at or below the `wanted`-th
    lowest of them, and few other values do, so only those are sorted. The number of groups
    affects only the speed.
    """
    rows, count = draws.shape
    groups = 2 * wanted + 16
    if count < 4 * groups:
        return np.sort(draws, axis=1)[:, :wanted]
    minima = draws[:, : count - count % groups].reshape(rows, -1, groups).min(axis=1)
    minima.sort(axis=1)
    candidates = np.flatnonzero(draws <= minima[:, wanted - 1, None])
    per_row = np.diff(np.searchsorted(candidates, count * np.arange(rows + 1)))
    tails = np.full((rows, per_row.max(initial=wanted)), np.inf)
    tails[np.arange(tails.shape[1]) < per_row[:, None]] = draws.take(candidates)
    tails.sort(axis=1)
    tails[per_row < wanted] = np.nan  # an area with no estimate
    return tails[:, :wanted]


def summarise(draws: Array, centre: Array, level: float) -> dict[str, Array]:
    """`rmse` about the centre, and an equal-tailed interval, for each row of draws.

    The i-th of n sorted draws stands at probability i / (n + 1), so that a further draw falls
    inside with exactly the stated probability. NumPy's default would give a little less.
    """
    draws = np.ascontiguousarray(draws, dtype=float)
    count = draws.shape[1]
    place = max((count + 1) * (1 - level) / 2 - 1, 0)

    def lower(values: Array) -> Array:
        below, above = _smallest(values, int(place) + 2)[:, -2:].T
        return below + place % 1 * (above - below)

    errors = draws - centre[:, None]
    rmse = np.sqrt(np.vecdot(errors, errors) / count)
    return {"rmse": rmse, "lower": lower(draws), "upper": -lower(np.negative(draws, out=errors))}


def limits_around(theta: Array, summaries: dict[str, Array]) -> dict[str, Array]:
    """The summaries, with `lower` and `upper` moved out to the estimate where they miss it."""
    lower = np.minimum(summaries["lower"], theta)
    upper = np.maximum(summaries["upper"], theta)
    return summaries | {"lower": lower, "upper": upper}


def tail_df(areas: AreaData, variance_df: Array | float = np.inf) -> Array:
    """Degrees of freedom of the Student-t tail of each area's log theta; inf if it has none.

    An unsampled area's tail comes from the uncertainty of tau. A sampled area's own estimate cuts
    that tail short, unless its sampling variance, on `variance_df`, is uncertain too.
    """
    residual_df = max(int(areas.sampled.sum()) - len(areas.coef) - 1, 1)
    return residual_df + np.where(areas.sampled, variance_df, 0.0)


def too_skewed(log_sd: Array, df: Array) -> Mask:
    """Whether exp(theta) has no stable mean, given theta's scale and the df of its tail."""
    return log_sd * stdtrit(df, 1 - _TAIL_PROBABILITY) > np.log(_TAIL_RATIO)


def _without_mean(theta: Array, df: Array) -> Mask:
    """Rows of positive draws whose mean would hang on a few of them.

    The exponential of a Student-t variable has no mean. That is harmless while the tail that
    causes it is out of any run's reach. The test uses quantiles, which vary little with the seed.
    """
    skewed = np.zeros(len(theta), dtype=bool)
    rows = np.isfinite(df)
    if rows.any():
        middle, high = np.quantile(theta[rows], [0.5, ndtr(1)], axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            skewed[rows] = too_skewed(np.log(high / middle), df[rows])
    return skewed


def summarise_posterior(
    theta: Array, level: float, df: Array | None = None, median: bool = False
) -> dict[str, Array]:
    """`theta`, `rmse` and the bounds of draws as (areas, draws), and the mask `no_mean`.

    Give `df`, from `tail_df`, if the model is on the log scale. A row with no mean gets its median,
    and as `rmse` half the width of its central 68%, which is the sd of a normal variable.
    `median` asks for the median in every row.
    """
    no_mean = np.zeros(len(theta), dtype=bool) if df is None else _without_mean(theta, df)
    with np.errstate(over="ignore", invalid="ignore"):
        centre = np.median(theta, axis=1) if median else theta.mean(axis=1)
        above = (theta > centre[:, None]).mean(axis=1)
        below = (theta < centre[:, None]).mean(axis=1)
        share = np.minimum(above, below)
        no_mean |= (share < _LEAST_SHARE) & (share > 0)
        low, centre[no_mean], high = np.quantile(theta[no_mean], ndtr([-1, 0, 1]), axis=1)
        summaries = summarise(theta, centre, level)
    summaries["rmse"][no_mean] = (high - low) / 2
    return {"theta": centre, **summaries, "no_mean": no_mean}
