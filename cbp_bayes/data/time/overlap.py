"""What labels such as 2015-2019 say of the sample that two periods share."""

import re
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.time.periods import LONGEST_SPAN, MONTH_NAMES, MONTHS, YEAR

#: A year, or a first and a last year, among any other words. A date such as 2015-06-30 is no span.
_YEARS = re.compile(
    rf"(?<!\d){YEAR}(?:\s*(?:[-\u2013\u2014/_]|to)?\s*(?P<end>\d{{4}}|\d\d(?![-/.]\d)))?(?!\d)"
)
#: Two split years, as in 2015/16-17/18.
_SPLIT_YEARS = re.compile(r"(\d+)[-/](\d+)\s*(?:[-\u2013\u2014]|to)\s*(\d+)[-/](\d+)")
_QUARTER = re.compile(r"(?<![a-z])(?:q|quarter)\s?([1-4])(?!\d)|(?<!\d)([1-4])q")
_MONTH_NAME = re.compile(rf"\b({'|'.join([*MONTH_NAMES, *MONTHS, 'sept'])})(?![a-z])")
_MONTH_AFTER_YEAR = re.compile(r"(?<!\d)\d{4}-(0[1-9]|1[0-2])(?!\d)")
#: The day of a date such as 14 Feb 2020, Feb 14, 2020 or 2020-02-14.
_DAY = re.compile(r"(?<!\d)(\d\d?)(?: [a-z]{3,}|,) \d{4}|\d{4}-\d\d-(\d\d)(?!\d)")
_SHORTEST_MONTH = 28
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


def _months_named(text: str) -> list[int]:
    """A label's first and last month from 0, by name or by number, or those of its quarters."""
    if len(quarters := _QUARTER.findall(text)) == 2:
        first, last = (int("".join(groups)) for groups in quarters)
        return [3 * first - 3, 3 * last - 1]
    names = _MONTH_NAME.findall(text)
    months = [MONTHS.index(name[:3]) for name in names]
    months = months or [int(month) - 1 for month in _MONTH_AFTER_YEAR.findall(text)]
    return [months[0], months[-1]] if len(months) > 1 else []


class _Span(NamedTuple):
    """A label's first and last month. A span that is not `exact` errs on the short side."""

    first: int
    last: int
    exact: bool


def _months_covered(name: str) -> _Span | None:
    """The months of a label such as Jul 2015-Jun 2018 or 2015/16-17/18."""
    text = name.casefold()
    if split := _SPLIT_YEARS.search(text):
        first, following, last, end = map(int, split.groups())
        if (following - first) % 100 == (end - last) % 100 == 1:
            return _Span(12 * first, 12 * (first + (last - first) % 100) + 11, True)
    digits = re.findall(rf"(?<!\d){YEAR}(?!\d)", text) or re.findall(r"(?<!\d)\d\d(?!\d)", text)
    years = [int(year) for year in digits]
    if (months := _months_named(text)) and years:
        first = 12 * years[0] + months[0]
        last = 12 * years[-1] + months[1]
        if months[0] == months[1]:  # It ends on the eve of its anniversary, or within the month.
            return _Span(first, last - 1, False)
        days = [int("".join(groups)) for groups in _DAY.findall(text)]
        ends_early = bool(days) and days[-1] < _SHORTEST_MONTH
        numbers = re.findall(r"\d+", _MONTH_AFTER_YEAR.sub("0", _QUARTER.sub(" ", text)))
        # Two digits beside a month may be its day.
        plain = len(numbers) == len(years) <= 2 and min(years) > 100
        exact = plain and len(_MONTH_NAME.findall(text)) <= 2
        return _Span(first if first < last else first - 12, last - ends_early, exact)
    if len(years) > 1 and min(years) > 100:  # Spans that only meet in one year may not overlap.
        return _Span(12 * min(years), 12 * max(years) - 1, False)
    return None


def _overlap(spans: Iterable[_Span | None]) -> bool:
    return any(a and b and a.first < b.first <= a.last < b.last for a, b in pairwise(spans))


def seem_to_overlap(names: list[str]) -> bool:
    """Whether any of these labels, which are in order, reaches into the next one."""
    return _overlap(map(_months_covered, names))


def window_of_labels(names: list[str], times: Array) -> float | None:
    """The length of overlapping spans in the units of `times`, if the labels give just one."""
    spans = [span for span in map(_months_covered, names) if span and span.exact]
    if len(spans) < len(names) or not _overlap(spans):
        return None
    first, last, _ = np.array(spans).T
    months_in_unit = np.diff(first) / np.diff(times)
    if np.ptp(last - first) or not np.allclose(months_in_unit, months_in_unit[0], rtol=1e-3):
        return None
    return float((last[0] - first[0] + 1) / months_in_unit[0])


def shared_years(first: Array, last: Array) -> Array:
    """The correlations of averages over these spans, if the years' errors are independent."""
    shared = np.minimum.outer(last, last) - np.maximum.outer(first, first) + 1
    length = last - first + 1
    return np.maximum(shared, 0) / np.sqrt(np.outer(length, length))
