"""Summaries of draws."""

import numpy as np

from cbp_bayes.core.arrays import Array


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
