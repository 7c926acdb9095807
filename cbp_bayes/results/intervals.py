"""Summaries of draws."""

import numpy as np

from cbp_bayes.core.arrays import Array


def summarise(draws: Array, centre: Array, level: float) -> dict[str, Array]:
    """`rmse` about the centre, and an equal-tailed interval, for each row of draws.

    The i-th of n sorted draws stands at probability i / (n + 1), so that a further draw falls
    inside with exactly the stated probability. NumPy's default would give a little less.
    """
    ordered = np.array(draws, dtype=float, order="C")
    ordered.sort(axis=1)
    count = ordered.shape[1]
    place = np.clip((count + 1) * np.array([1 - level, 1 + level]) / 2 - 1, 0, count - 1)
    below = np.minimum(place.astype(int), count - 2)
    bounds = ordered[:, below] + (place - below) * (ordered[:, below + 1] - ordered[:, below])
    ordered -= centre[:, None]
    rmse = np.sqrt(np.vecdot(ordered, ordered) / count)
    return {"rmse": rmse, "lower": bounds[:, 0], "upper": bounds[:, 1]}
