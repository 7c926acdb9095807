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
    areas, shrunk = model.areas, model.variances
    design = make_design(areas.X[areas.sampled], shrunk.value[areas.sampled])
    rows = np.flatnonzero(areas.sampled)[design.order]
    guess = design.variance if shrunk.guess is None else shrunk.guess[rows]
    mean, spread = leave_one_out_priors(areas.y[rows], design.basis, design.variance, guess)
    own = own_variances(areas, shrunk)
    se, df = np.sqrt(own.value[rows]), np.broadcast_to(own.df, len(areas))[rows]
    ends = with_added(areas, -0.1, 0.5)[rows], with_added(areas, 0.6, 0.5)[rows]
    found = fab_interval(*ends, se, df, mean, spread, guess, level)
    bounds = {name: summaries[name].copy() for name in ("lower", "upper")}
    for values, bound in zip(bounds.values(), found, strict=True):
        values[rows] = areas.scale.back(bound)
    return summaries | bounds


#: The intervals whose bounds do not come from the draws.
BOUNDS = {"direct": direct_bounds, "fab": fab_bounds}
