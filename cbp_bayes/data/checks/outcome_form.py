"""Notice outcomes that the model suits badly: totals, and categories with no events."""

import numpy as np
from scipy.linalg import null_space

from cbp_bayes.core.arrays import Array, triangular_factor
from cbp_bayes.core.fay_herriot.variance_smoothing import rank_correlation
from cbp_bayes.data.direct.estimates import Direct
from cbp_bayes.errors import warn
from cbp_bayes.messages import named_areas, phrase

#: Errors rise with the population if their rank correlation is above this, over so many areas.
#: Those of a mean or a rate fall with it.
_RISING = 0.5
_FEWEST_AREAS = 10


def warn_of_totals(direct: Direct) -> None:
    """Warn if the estimates and their errors both rise with the population, as totals' do."""
    measured = direct.sampled & (direct.direct_se > 0)
    if direct.size is None or measured.sum() < _FEWEST_AREAS:
        return
    if direct.scale.is_share or direct.transform == "log":
        return
    size = direct.size[measured]
    links = [rank_correlation(v[measured], size) for v in (direct.direct, direct.direct_se)]
    if min(links) > _RISING:
        message = phrase(
            "the estimates and their errors rise with {size=}, as totals do. The model is for "
            "means and rates, and the largest areas' intervals may cover far too little. If they "
            "are totals, divide both by the population, and fit that."
        )
        warn(message, "coverage")


def warn_of_separation(direct: Direct, X: Array) -> None:
    """Warn if, under a link, only estimates of 0 or 100% inform some part of the regression."""
    if not direct.linked:
        return
    inside = direct.sampled & ~np.isin(direct.direct, direct.scale.domain)
    X = X / np.linalg.norm(X[direct.sampled], axis=0)
    unknown = null_space(triangular_factor(X[inside]), rcond=1e-9)
    rows = np.abs(X @ unknown).sum(axis=1) > 1e-7
    if rows.any():
        message = phrase(
            "only estimates of 0 or 100% inform the regression in {areas}, as when a category has "
            "no events. On this scale their estimates are too extreme, and their limits too wide. "
            "Merge the category with another, or leave {transform=} out.",
            areas=named_areas(dict.fromkeys(direct.area[rows].tolist())),
        )
        warn(message, "model")
