"""Notice limits that leave a range which the outcome evidently has."""

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.direct.estimates import Direct
from cbp_bayes.errors import warn
from cbp_bayes.messages import counted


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
        f"{side} for {counted(list(dict.fromkeys(areas.area[rows].tolist())))}"
        for side, rows in (("below 0", below), (f"above {top}", above))
        if rows.any()
    ]
    if not faults:
        return
    ways = {1: ["bounds=(0, 1) for a proportion"], 100: ["percent=True for a percentage"]}
    other = (
        "bounds= for any other range" if above.any() else "bounds=(0, None) if it is never negative"
    )
    advice = f"Pass {', or '.join([*(ways[top] if seen.max() <= 100 else []), other])}"
    text = f"results for the outcome go {' and '.join(faults)}, unlike its data. {advice}."
    warn(text, "data")
