"""Notice limits that leave a range which the outcome evidently has."""

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.direct.estimates import Direct
from cbp_bayes.errors import warn
from cbp_bayes.messages import joined, named_areas, phrase

#: Estimates that all stay below this say nothing of whether 100 is their ceiling.
_NEAR_HUNDRED = 50


def warn_of_crossing(areas: Direct, lower: Array, upper: Array) -> None:
    """Warn of limits, or estimates, beyond 0, 1 or 100 where no direct estimate is."""
    direct = areas.direct[areas.sampled]
    if not len(direct) or direct.min() < 0:
        return
    low, high = areas.scale.bounds
    top = 1 if direct.max() <= 1 else 100
    below = (lower < 0) & np.isinf(low)
    above = (upper > top) & np.isinf(high) & (top == 1 or _NEAR_HUNDRED < direct.max() <= 100)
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
    elif direct.max() <= 100:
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
