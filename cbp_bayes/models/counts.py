"""Allow for the fact that a proportion or a rate comes from a count.

The arcsine or square root of x / n is biased towards the nearer end, and most of all at x = 0.
Point fits of proportions use it as it is, as other tools do, and draws make room for the bias.
Counts of events are corrected in `data.direct.counts`, and draws make room for the error in that.
"""

from dataclasses import replace

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.areas import AreaData
from cbp_bayes.results.build import Estimates
from cbp_bayes.results.draws import Replicates


def is_count(areas: AreaData) -> bool:
    """Whether y is the arcsine of a proportion or the root of a rate, with a count's variance."""
    return areas.from_counts


def with_added(areas: AreaData, successes: Array | float, trials: Array | float) -> Array:
    """The model's y after adding to each count, or y itself if the data are not counts."""
    if areas.counts is None or not is_count(areas):
        return areas.y
    return np.where(areas.exact, areas.y, areas.counts.root(successes, trials))


def _added(areas: AreaData) -> Array | None:
    return None if areas.counts is None else areas.counts.added


def continuity_parts(areas: AreaData, count: int, rng: np.random.Generator) -> Array:
    """The part of `continuity_shift` that each draw takes."""
    part = rng.random(count)
    return part if _added(areas) is None else 2 * part - 1


def continuity_shift(areas: AreaData, X: Array, shrinkage: Array, weights: Array) -> Array:
    """How far each estimate would move if half a success and half a failure were added.

    A quarter of each removes the bias to first order, so draws take a uniform part of this shift.
    Where the counts had something added already, draws move either way, by up to the effect of
    tripling it, which for no events is about that of taking it away.
    """
    seen, added = areas.sampled, _added(areas)
    least, most = (0.0, 0.5) if added is None else (added, 3 * added)
    change = with_added(areas, most, 2 * most) - with_added(areas, least, 2 * least)
    change, root = np.where(seen, change, 0), np.sqrt(weights[seen])
    fitted = X @ np.linalg.lstsq(X[seen] * root[:, None], change[seen] * root)[0]
    return change + shrinkage * (fitted - change)


def allowing_for_counts(
    areas: AreaData, point: Estimates, replicates: Replicates, rng: np.random.Generator
) -> Replicates:
    """Draws of proportions with an uncertain continuity correction; other draws as they are."""
    if not is_count(areas):
        return replicates
    B = point.by_area["shrinkage"]
    weights = point.by_area.get("weight", B / point.by_area["model_se"] ** 2)
    shift = continuity_shift(areas, areas.X if point.X is None else point.X, B, weights)
    part = continuity_parts(areas, replicates.count, rng)

    def draw(rows: slice) -> dict[str, Array]:
        drawn = replicates.areas(rows)
        return drawn | {"theta": drawn["theta"] + shift[rows, None] * part}

    return replace(replicates, areas=draw)
