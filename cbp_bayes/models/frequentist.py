"""Intervals that hold in each area on its own: direct and FAB."""

import numpy as np
from scipy.special import stdtrit

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.cbp.compression import make_design
from cbp_bayes.core.fay_herriot.fab import fab_interval, leave_one_out_priors
from cbp_bayes.data.areas import AreaData
from cbp_bayes.models.counts import with_added
from cbp_bayes.models.protocol import AreaModel
from cbp_bayes.models.variances import Variances, own_variances

#: For counts, FAB's continuity correction goes this many successes beyond the direct interval's at
#: each end. FAB may spend its whole error rate in one tail.
_FAB_MARGIN = 0.1


def direct_interval(areas: AreaData, variances: Variances, level: float) -> tuple[Array, Array]:
    """Bounds on the user's scale. For counts they are close to the mid-p interval."""
    half = np.sqrt(variances.value) * stdtrit(variances.df, (1 + level) / 2)
    back = areas.scale.back
    return back(with_added(areas, 0, 0.5) - half), back(with_added(areas, 0.5, 0.5) + half)


def direct_bounds(model: AreaModel, summaries: dict[str, Array], level: float) -> dict[str, Array]:
    """The usual z or t intervals, which need no draws."""
    lower, upper = direct_interval(model.areas, model.variances, level)
    return {"lower": lower, "upper": upper}


def fab_bounds(model: AreaModel, summaries: dict[str, Array], level: float) -> dict[str, Array]:
    """The summaries with FAB bounds for every area that has a noisy direct estimate."""
    areas = model.areas
    variances = model.variances
    design = make_design(areas.X[areas.sampled], variances.value[areas.sampled])
    rows = np.flatnonzero(areas.sampled)[design.order]
    predicted = design.variance if variances.predicted is None else variances.predicted[rows]
    prior = leave_one_out_priors(areas.y[rows], design.basis, design.variance, predicted)
    estimated = own_variances(areas, variances)
    se = np.sqrt(estimated.value[rows])
    df = np.broadcast_to(estimated.df, len(areas))[rows]
    low = with_added(areas, -_FAB_MARGIN, 0.5)[rows]
    high = with_added(areas, 0.5 + _FAB_MARGIN, 0.5)[rows]
    ends = fab_interval(low, high, se, df, *prior, predicted, level)
    bounds = dict(summaries)
    for name, end in zip(("lower", "upper"), ends, strict=True):
        bounds[name] = summaries[name].copy()
        bounds[name][rows] = areas.scale.back(end)
    return bounds


#: The intervals whose bounds do not come from the draws.
BOUNDS = {"direct": direct_bounds, "fab": fab_bounds}
