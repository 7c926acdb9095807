"""Allow for the fact that a proportion or a rate comes from a count.

The arcsine or square root of x / n is biased towards the nearer end, and most of all at x = 0.
Point fits of proportions use it as it is, as other tools do, and draws allow for the bias.
Counts of events are corrected in `data.direct.counts`, and draws allow for the error in that.
"""

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.areas import AreaData
from cbp_bayes.results.build import Estimates
from cbp_bayes.results.draws import Replicates

#: Where the counts were corrected already, draws move either way by up to the effect of multiplying
#: the correction by this. With no events, that is about the effect of taking it away.
_LARGER_CORRECTION = 3


def with_added(areas: AreaData, successes: Array | float, trials: Array | float) -> Array:
    """The model's y after adding to each count, or y itself if the data are not counts."""
    if areas.counts is None or not areas.from_counts:
        return areas.y
    return np.where(areas.exact, areas.y, areas.counts.root(successes, trials))


def _shift(areas: AreaData, point: Estimates, change: Array) -> Array:
    """How far each estimate would move with this change in y, at the same weights and shrinkage."""
    sampled = areas.sampled
    change = np.where(sampled, change, 0)
    B = point.by_area["shrinkage"]
    weights = point.by_area.get("weight", B / point.by_area["model_se"] ** 2)
    root = np.sqrt(weights[sampled])
    X = areas.X if point.X is None else point.X
    fitted = X @ np.linalg.lstsq(X[sampled] * root[:, None], change[sampled] * root)[0]
    return change + B * (fitted - change)


def allowing_for_counts(
    areas: AreaData, point: Estimates, replicates: Replicates, rng: np.random.Generator
) -> Replicates:
    """Draws of proportions with an uncertain continuity correction; other draws as they are."""
    if not areas.from_counts:
        return replicates
    part = rng.random(replicates.count)
    added = None if areas.counts is None else areas.counts.added
    if added is None:
        # A quarter of a success and of a failure removes the bias to first order. So draws take a
        # uniform part of the effect of half of each.
        change = with_added(areas, 0.5, 1.0) - with_added(areas, 0.0, 0.0)
    else:
        larger = _LARGER_CORRECTION * added
        change = with_added(areas, larger, 2 * larger) - with_added(areas, added, 2 * added)
        part = 2 * part - 1
    shift = _shift(areas, point, change)
    return replicates.changing_theta(lambda theta, rows: theta + shift[rows, None] * part)
