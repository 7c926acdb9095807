"""What labels such as 2015-2019 say of the sample that two periods share."""

import re
from itertools import pairwise

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.time.periods import LONGEST_SPAN, YEAR

#: A year, or a first and a last year, among any other words. A date such as 2015-06-30 is no span.
_YEARS = re.compile(
    rf"(?<!\d){YEAR}(?:\s*(?:[-\u2013\u2014/_]|to)?\s*(?P<end>\d{{4}}|\d\d(?![-/.]\d)))?(?!\d)"
)
#: A label such as 2019-20 is usually one year's, so only longer spans are taken to overlap.
_SPLIT_YEAR = 2


def years_covered(names: list[str]) -> tuple[Array, Array] | None:
    """Each label's first and last year, if all name their years and some name a long span."""
    found = [list(_YEARS.finditer(name.casefold())) for name in names]
    if any(len(matches) != 1 for matches in found):
        return None
    first = np.array([int(match["year"]) for (match,) in found])
    end = np.array([int(match["end"] or match["year"]) for (match,) in found])
    last = np.where(end < 100, first + (end - first) % 100, end)
    length = last - first + 1
    may_be_months = end.min() < 100 and np.ptp(length) > 0
    spans = length.min() > 0 and _SPLIT_YEAR < length.max() <= LONGEST_SPAN + 1
    distinct = len(set(zip(first, last, strict=True))) == len(names)
    return (first, last) if spans and distinct and not may_be_months else None


def seem_to_overlap(names: list[str]) -> bool:
    """Whether labels such as Jul 2015-Jun 2018, which are in order, reach into the next one."""
    years = [[int(year) for year in re.findall(rf"(?<!\d){YEAR}(?!\d)", name)] for name in names]
    spans = (pair for pair in pairwise(years) if min(map(len, pair)) > 1)
    return any(min(later) < max(earlier) and min(earlier) < max(later) for earlier, later in spans)


def shared_years(first: Array, last: Array) -> Array:
    """The correlations of averages over these spans, if the years' errors are independent."""
    shared = np.minimum.outer(last, last) - np.maximum.outer(first, first) + 1
    length = last - first + 1
    return np.maximum(shared, 0) / np.sqrt(np.outer(length, length))
