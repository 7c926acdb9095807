"""Areas so precise that they would pin the regression and pull tau to 0."""

import numpy as np

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.core.fay_herriot.mse import HAS_MSE
from cbp_bayes.data.areas import AreaData

#: An area is near exact if its variance is this many times below the median: a twentieth of the se.
_NEAR_EXACT = 400
#: Near-exact areas show the effects' spread if they outnumber the coefficients by more than this.
_SPARE_AREAS = 2
#: A tau^2 this many times below the median variance, a fifth of the se, was pulled towards 0.
_COLLAPSED = 25


def near_exact_areas(areas: AreaData, variance: Array, method: str) -> Mask:
    """Areas with next to no sampling error, if they are too few to show the effects' spread.

    As tau nears 0 the regression passes through them, and their terms swamp the likelihood. Only
    the likelihood's and the moments' tau can be pulled to 0 so, and other methods get none.
    """
    noisy = variance[areas.sampled & ~areas.exact]
    near_exact = areas.exact
    if len(noisy):
        near_exact = near_exact | (variance < np.median(noisy) / _NEAR_EXACT)
    count = near_exact.sum()
    too_few = count <= len(areas.coef) + _SPARE_AREAS < len(noisy) + count
    return near_exact & (too_few and method in HAS_MSE)


def lifted_variances(variance: Array, near_exact: Mask) -> Array:
    """The variances, with those of the near-exact areas raised to the least of the others."""
    if not near_exact.any():
        return variance
    return np.where(near_exact, np.nanmin(variance[~near_exact]), variance)


def needs_lifting(tau2: float, variance: Array, near_exact: Mask) -> bool:
    """Whether near-exact areas may have pulled tau^2 down, so that a refit must lift them."""
    lifted = lifted_variances(variance, near_exact)
    return bool(near_exact.any() and tau2 < np.nanmedian(lifted) / _COLLAPSED)
