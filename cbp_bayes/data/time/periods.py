"""Place periods on a line: years, dates, and labels such as 2019-20 and 2020Q1."""

import re
from calendar import isleap
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Array
from cbp_bayes.errors import InputError
from cbp_bayes.files.columns import key
from cbp_bayes.messages import arg, counted, phrase

MONTH_NAMES = ["january", "february", "march", "april", "may", "june"]
MONTH_NAMES += ["july", "august", "september", "october", "november", "december"]
MONTHS = tuple(name[:3] for name in MONTH_NAMES)
#: A number from 1700 to 2199 is taken for a year.
YEAR = r"(?P<year>(?:1[7-9]|2[01])\d\d)"
_GAP = r"[-_/:., ]*"
_MONTH = rf"(?P<part>{'|'.join(MONTHS)})[a-z]*"
_PART = r"(?P<part>\d\d?)"
#: Parts of a year: their name, their number, and the ways of writing them.
_PARTS = (
    ("half-year", 2, (rf"{YEAR}{_GAP}[hs]{_PART}", rf"[hs]{_PART}{_GAP}{YEAR}")),
    (
        "quarter",
        4,
        (
            rf"{YEAR}{_GAP}(?:q|quarter |qtr ?|t|k){_PART}",
            rf"(?:q|quarter |qtr ?|t|k){_PART}{_GAP}{YEAR}",
            rf"{_PART}[qt]{_GAP}{YEAR}",
            rf"{YEAR}\.?(?P<part>\d)",
        ),
    ),
    (
        "month",
        12,
        (
            rf"{YEAR}(?:{_GAP}m|[-_/: ]){_PART}",
            rf"{YEAR}\.?(?P<part>\d\d)",
            rf"{_PART}[-_/. ]{YEAR}",
            rf"{_MONTH}{_GAP}{YEAR}",
            rf"{YEAR}{_GAP}{_MONTH}",
        ),
    ),
)
_SPAN = re.compile(rf"\D*{YEAR}\s*(?:[-\u2013\u2014/_]|to)?\s*(?P<end>\d\d|\d{{4}})\D*")
_WEEK = re.compile(rf"{YEAR}{_GAP}w?{_PART}")
_DATES = ["%Y/%m/%d", "%Y.%m.%d", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%d-%b-%Y"]
_DATES += [
    f"%{first}{mark}%{second}{mark}%{year}"
    for mark in "/.-"
    for first, second in ("dm", "md")
    for year in "Yy"
]
#: The last year of a span, such as 2015-2019, is at most this far from its first.
LONGEST_SPAN = 10
#: Dates count in months if their days of the month lie within a week of each other.
_DAYS_ADRIFT = 7
#: Dates on one weekday count in weeks if some two of them are at most four weeks apart.
_WEEKLY_GAP = 28
#: Numbers of two digits with a wider gap than this may run over a century, as 98, 99 and 00 do.
_HALF_CENTURY = 50


@dataclass(frozen=True)
class Timeline:
    """Where each label stands."""

    positions: Array
    unit: str


def period_names(periods: Any) -> list[str]:
    """Periods as text, with no time of day on a date."""
    values = np.asarray(periods).ravel()
    items = pd.DatetimeIndex(values) if values.dtype.kind == "M" else values.tolist()
    return [
        str(item).removesuffix(" 00:00:00") if isinstance(item, date) else key(item)
        for item in items
    ]


def _matches(pattern: str | re.Pattern, texts: list[str]) -> list[re.Match]:
    """Every text's match, or none at all."""
    matches = [match for text in texts if (match := re.fullmatch(pattern, text))]
    return matches if len(matches) == len(texts) else []


def _gaps(values: Array) -> Array:
    return np.diff(np.sort(values))


def _spans(texts: list[str]) -> Timeline | None:
    """2019-20 and 2015-2019. Short ends must keep one length, or they may be months."""
    if not (matches := _matches(_SPAN, texts)):
        return None
    start, end = (np.array([int(m[name]) for m in matches]) for name in ("year", "end"))
    length = np.where(end < 100, (end - start) % 100, end - start)
    even = not np.ptp(length)
    if length.min() < 0 or length.max() > LONGEST_SPAN or (end.min() < 100 and not even):
        return None
    return Timeline(start + length / 2, "year")


def _parts(texts: list[str]) -> Timeline | None:
    """2020H1, 2020Q1 and Mar 2020."""
    for unit, count, patterns in _PARTS:
        for matches in filter(None, (_matches(pattern, texts) for pattern in patterns)):
            words = [m["part"] for m in matches]
            part = np.array([int(w) if w.isdigit() else MONTHS.index(w) + 1 for w in words])
            if part.min() >= 1 and part.max() <= count:
                return Timeline(np.array([float(m["year"]) for m in matches]) * count + part, unit)
    return None


def _weeks(texts: list[str]) -> Timeline | None:
    """2020-W07 and 202007."""
    matches = [
        m for m in _matches(_WEEK, texts) if "w" in m[0] or (m[0].isdigit() and m.end() == 6)
    ]
    if len(matches) < len(texts):
        return None
    with suppress(ValueError):
        days = [date.fromisocalendar(int(m["year"]), int(m["part"]), 1) for m in matches]
        return Timeline(np.array([day.toordinal() // 7 for day in days], dtype=float), "week")
    return None


def _calendar(moments: Sequence[datetime]) -> Timeline:
    """Dates in the largest unit that separates them, so that short months are no shorter."""
    days = np.array([m.toordinal() + (m.hour + m.minute / 60) / 24 for m in moments])
    days -= days.min()
    months = np.array([12.0 * m.year + m.month for m in moments])
    months -= months.min()
    weekly = not (days % 7).any() and (_gaps(days) <= _WEEKLY_GAP).any()
    if len(set(months)) == len(months) and np.ptp([m.day for m in moments]) <= _DAYS_ADRIFT:
        for unit, length in (("year", 12), ("quarter", 3), ("month", 1)):
            if not (months % length).any() and not (weekly and len(moments) > 3):
                return Timeline(months / length, unit)
    if len({m.year for m in moments}) == len(moments) and not weekly:
        years = [m.year + m.timetuple().tm_yday / (365 + isleap(m.year)) for m in moments]
        return Timeline(np.array(years), "year")
    return Timeline(days, "day") if (days % 7).any() else Timeline(days / 7, "week")


def _dates(texts: list[str]) -> Timeline | None:
    """Where the day and the month can be swapped, both readings must give one order."""
    with suppress(ValueError):
        return _calendar([datetime.fromisoformat(text.upper()) for text in texts])
    lines = []
    for form in _DATES:
        with suppress(ValueError):
            lines.append(_calendar([datetime.strptime(text, form) for text in texts]))
    if len({tuple(np.argsort(line.positions)) for line in lines}) != 1:
        return None
    # The reading with the most even steps is taken.
    gaps = [_gaps(line.positions) for line in lines]
    return lines[int(np.argmin([gap.max(initial=1) / gap.mean() for gap in gaps]))]


def _numbers(texts: list[str]) -> Timeline | None:
    """Numbers, alone or in the same words: 2019, FY2019, wave 3."""
    matches = _matches(r"()(-?\d+(?:\.\d+)?)()", texts) or _matches(r"(\D*)(\d+)(\D*)", texts)
    if len({(m[1], m[3]) for m in matches}) != 1:
        return None
    values = np.array([float(m[2]) for m in matches])
    if all(len(m[2]) == 2 for m in matches) and (_gaps(values) > _HALF_CENTURY).any():
        return None
    return Timeline(values, "year" if 1700 <= values.min() <= values.max() < 2200 else "period")


def _months(texts: list[str]) -> Timeline | None:
    """Months with no year, unless they may run over a new year."""
    if not (matches := _matches(_MONTH + r"\.?", texts)):
        return None
    month = np.array([MONTHS.index(m["part"]) for m in matches], dtype=float)
    widest = _gaps(month).max(initial=0)
    clear = 12 - np.ptp(month) > widest or (widest == 1 and (np.diff(month) > 0).all())
    return Timeline(month, "month") if clear else None


def read_timeline(names: list[str]) -> Timeline | None:
    """The first reading that suits every label, if there is one."""
    if len(names) == 1:
        return Timeline(np.zeros(1), "period")
    texts = [" ".join(name.casefold().split()) for name in names]
    readers = (_spans, _parts, _weeks, _dates, _numbers, _months)
    return next(filter(None, (reader(texts) for reader in readers)), None)


def given_timeline(names: list[str], order: Any) -> Timeline:
    """The user's own: labels in order at equal steps, or a mapping from labels to positions."""
    if isinstance(order, str) or not np.iterable(order) or isinstance(order, set | frozenset):
        raise InputError(
            arg("time_order") + f" must list the periods from first to last; got {order!r}."
        )
    listed = period_names(np.array(list(order), dtype=object))
    try:
        places = np.array([*order.values()] if isinstance(order, Mapping) else range(len(listed)))
        places = np.asarray_chkfinite(places, dtype=float)
    except (TypeError, ValueError):
        raise InputError(phrase("the positions in {time_order=} must be finite numbers.")) from None
    if repeated := [name for name in dict.fromkeys(listed) if listed.count(name) > 1]:
        raise InputError(
            arg("time_order") + f" repeats {counted(repeated, 'period')}. List each once."
        )
    if missing := [name for name in names if name not in listed]:
        raise InputError(
            arg("time_order") + f" lacks {counted(missing, 'period')}. List every period."
        )
    return Timeline(places[[listed.index(name) for name in names]], "period")
