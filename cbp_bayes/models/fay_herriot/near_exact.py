"""Areas so precise that they would pin the regression and pull tau to 0."""

import numpy as np

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.data.areas import AreaData


def pins_of(areas: AreaData, variance: Array) -> Mask:
    """Areas with next to no sampling error, if they are too few to show the effects' spread.

    As tau nears 0 the regression passes through them, and their terms swamp the likelihood.
    """
    noisy = variance[areas.sampled & ~areas.exact]
    pins = areas.exact | (variance < np.median(noisy) / 400) if len(noisy) else areas.exact
    return pins & (pins.sum() <= len(areas.coef) + 2 < len(noisy) + pins.sum())


def lifted_variances(variance: Array, pins: Mask) -> Array:
    """The variances, with the pins' raised to the least of the others."""
    return np.where(pins, np.nanmin(variance[~pins]), variance) if pins.any() else variance
