"""Summarise posterior draws, by their mean where they have one and by their median elsewhere."""

import numpy as np
from scipy.special import ndtr, stdtrit

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.data.areas import AreaData


def smallest(draws: Array, wanted: int) -> Array:
    """The `wanted` lowest values of each row, in order, without sorting whole rows.

    A row is dealt into groups. `wanted` of the groups' minima lie at or below the `wanted`-th
    lowest of them, and few other values do, so only those are sorted.
    """
    rows, count = draws.shape
    groups = 2 * wanted + 16
    if count < 4 * groups:
        return np.sort(draws, axis=1)[:, :wanted]
    minima = draws[:, : count - count % groups].reshape(rows, -1, groups).min(axis=1)
    minima.sort(axis=1)
    at = np.flatnonzero(draws <= minima[:, wanted - 1, None])
    found = np.diff(np.searchsorted(at, count * np.arange(rows + 1)))
    tails = np.full((rows, found.max(initial=wanted)), np.inf)
    tails[np.arange(tails.shape[1]) < found[:, None]] = draws.take(at)
    tails.sort(axis=1)
    tails[found < wanted] = np.nan  # an area with no estimate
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
        below, above = smallest(values, int(place) + 2)[:, -2:].T
        return below + place % 1 * (above - below)

    errors = draws - centre[:, None]
    rmse = np.sqrt(np.vecdot(errors, errors) / count)
    return {"rmse": rmse, "lower": lower(draws), "upper": -lower(np.negative(draws, out=errors))}


#: A mean is given up if one draw in 100,000 would exceed the median 50 times over.
_RARE, _RATIO = 1e-5, 50.0

MEDIAN_NOTE = "the posterior is too skewed to have a stable mean, so this is its median"


def tail_df(areas: AreaData, variance_df: Array | float = np.inf) -> Array:
    """Degrees of freedom of the Student-t tail of each area's log theta; inf if it has none.

    An unsampled area's tail comes from the doubt about tau. A sampled area's own estimate cuts
    that tail short, unless its sampling variance, on `variance_df`, is in doubt too.
    """
    spare = max(int(areas.sampled.sum()) - len(areas.coef) - 1, 1)
    return spare + np.where(areas.sampled, variance_df, 0.0)


def too_skewed(log_sd: Array, df: Array) -> Mask:
    """Whether exp(theta) has no stable mean, given theta's scale and the df of its tail."""
    return log_sd * stdtrit(df, 1 - _RARE) > np.log(_RATIO)


def without_mean(theta: Array, df: Array) -> Mask:
    """Rows of positive draws whose mean would hang on a few of them.

    The exponential of a Student-t variable has no mean. That is harmless while the tail that
    causes it is out of any run's reach. The test uses quantiles, which vary little with the seed.
    """
    found, rows = np.zeros(len(theta), dtype=bool), np.isfinite(df)
    if rows.any():
        middle, high = np.quantile(theta[rows], [0.5, ndtr(1)], axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            found[rows] = too_skewed(np.log(high / middle), df[rows])
    return found


def summarise_posterior(
    theta: Array, level: float, df: Array | None = None, median: bool = False
) -> dict[str, Array]:
    """`theta`, `rmse` and the bounds of draws as (areas, draws), and the mask `no_mean`.

    Give `df`, from `tail_df`, if the model is on the log scale. A row with no mean gets its median,
    and as `rmse` half the width of its central 68%, which is the sd of a normal variable.
    `median` asks for the median in every row.
    """
    wild = np.zeros(len(theta), dtype=bool) if df is None else without_mean(theta, df)
    with np.errstate(over="ignore", invalid="ignore"):
        centre = np.median(theta, axis=1) if median else theta.mean(axis=1)
        # Nor is a mean of any use if it lies beyond nearly all the draws.
        above, below = ((side * (theta - centre[:, None]) > 0).mean(axis=1) for side in (1, -1))
        wild |= (np.minimum(above, below) < 0.025) & (np.minimum(above, below) > 0)
        low, centre[wild], high = np.quantile(theta[wild], ndtr([-1, 0, 1]), axis=1)
        found = {"theta": centre, **summarise(theta, centre, level)}
    found["rmse"][wild] = (high - low) / 2
    return found | {"no_mean": wild}
