"""Notice limits that leave a range which the outcome evidently has."""

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.direct.estimates import Direct
from cbp_bayes.errors import warn
from cbp_bayes.messages import (
    joined,
    named_areas,
    phrase,
)


def warn_of_crossing(areas: Direct, lower: Array, upper: Array) -> None:
    """Warn of limits, or estimates, beyond 0, 1 or 100 where no direct estimate is."""
    seen, (low, high) = areas.direct[areas.sampled], areas.scale.bounds
    if not len(seen) or seen.min() < 0:
        return
    top = 1 if seen.max() <= 1 else 100
    below = (lower < 0) & np.isinf(low)
    # Values that stay far from the top say nothing of whether there is one.
    above = (upper > top) & np.isinf(high) & (top == 1 or 50 < seen.max() <= 100)
    faults = [
        f"{side} for " + named_areas(dict.fromkeys(areas.area[rows].tolist()))
        for side, rows in (("below 0", below), (f"above {top}", above))
        if rows.any()
    ]
    if not faults:
        return
    ways = []
    if top == 1:
        ways.append(phrase("{bounds=(0, 1)} for a proportion"))
    elif seen.max() <= 100:
        ways.append(phrase("{percent=True} for a percentage"))
    if above.any():
        ways.append(phrase("{bounds=} for any other range"))
    else:
        ways.append(phrase("{bounds=(0, None)} if it is never negative"))
    message = phrase(
        "results for the outcome go {faults}, unlike its data. Pass {ways}.",
        faults=joined(" and ", faults),
        ways=joined(", or ", ways),
    )
    warn(message, "data")
