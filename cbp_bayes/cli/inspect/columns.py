"""What each column of a table holds, and the part that it may play in a fit."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from difflib import SequenceMatcher
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.tables.numbers import parse
from cbp_bayes.files.cells.column_types import named_as_code
from cbp_bayes.files.cells.suppression_marks import FLAGGED, split_flag


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?i)(?<![^\W\d_])(?:{pattern})(?![^\W\d_])")


#: The words by which publishers name each kind of error. The first kind that fits is taken.
ERROR_WORDS = {
    "lower": _words(
        "lower(ci|cl|limit|bound)?|low|lo|lci|lcl|ll|lb|lwr|inf|inf[eé]rieure?|inferiore?|untere?|untergrenze|ci.?l"
    ),
    "upper": _words(
        "upper(ci|cl|limit|bound)?|high|hi|uci|ucl|ul|ub|upr|sup|sup[eé]rieure?|superiore?|obere?|obergrenze|ci.?u"
    ),
    "rse": _words(r"rse|relative standard errors?|error relativo"),
    "cv": _words(r"cvs?|c\.v|co?eff?\w* (of|de) varia\w+|variationskoeffizient"),
    "moe": re.compile(
        r"(?i:(?<![a-z])(moes?|margins?|marge|margen|conf|ci|confidence)(?![a-z]))|±|\+/-|\dP?M$|_M\d{3}$"
    ),
    "se": _words(
        r"se|s\.e|sd|sem|std.?err(or)?|standard.?errors?|standardfehler|"
        r"error est[aá]ndar|erreur.type|erro padr[aã]o|ee|in brackets"
    ),
    "var": _words("var|vardir|variance|varianza|varianz"),
}
PERCENT = re.compile(r"(?i)%(?! ?(CI|conf))|per ?cent|pct|porcent|pourcent|prozent|\dPE$")
TIME = _words("years?|yr|period[eo]?|date|time|quarter|month|wave|a[nñ]o|ann[eé]e|jahr")
_RATE = _words("rates?|median|mean|average|prevalence|proportion|share|tasa|taux")
_ESTIMATE = _words("y|est|estimate|value|direct|valor|valeur|wert")
_RANK = _words("ranks?|ranking")
_SIZE = re.compile(r"(?i)n|sample.?size|sample|respondents|unweighted.*")
_CODE = _words(r"codes?|c[oó]digo|cod|cd|fips|geo.?id|id|gisjoin|dguid|ags|nuts|insee|ubigeo")
_PLACE = _words(
    "area|geo|geography|state|county|tract|block group|place|district|regi[oó]n|province|"
    "municip\\w+|comuna|commune|ward|zone|domain|location|country"
)
_NAME = re.compile(r"(?i)name|nombre|label|description|geography|nm$")


@dataclass(frozen=True, eq=False)
class Profile:
    """One column."""

    name: str
    about: str  # its name, and any description that the file gives
    kind: str  # numbers, codes, text or empty
    distinct: int
    numbers: Array
    marks: Counter[str]  # marks and flags among its numbers
    words: Counter[str]  # other text among them
    error: str | None  # the kind of error that its name suggests


@dataclass(frozen=True, eq=False)
class Pair:
    """A column of estimates, and its errors by the options that would name them."""

    estimate: Profile
    errors: dict[str, Profile]

    @property
    def spread(self) -> Array:
        """The errors, or the limits' distance, where there is an estimate."""
        columns = [column.numbers for column in self.errors.values()]
        return (
            columns[-1] - columns[0] if len(columns) > 1 else columns[0]
        ) + 0 * self.estimate.numbers


def profile(name: Any, values: pd.Series, label: str = "") -> Profile:
    """Look a column over."""
    try:
        places, cells = pd.factorize(values)
    except (TypeError, NotImplementedError):  # lists
        places, cells = pd.factorize(values.map(str))
    distinct, counts = pd.Series(cells), np.bincount(places + 1, minlength=len(cells) + 1)[1:]
    numbers, found, strange = parse(distinct)
    marks, words = Counter[str](), Counter({str(distinct[at]): int(counts[at]) for at in strange})
    for at, (kind, _) in found.items():
        text = str(distinct[at]).removesuffix(".0")
        marks[f"flag {split_flag(text)[1]}" if kind == FLAGGED else text] += int(counts[at])
    count = counts[np.isfinite(numbers)].sum()
    written = all(isinstance(cell, str) for cell in distinct[:100]) and not found
    if count and count >= words.total() and not written:
        kind = "numbers"
    else:
        digits = all(re.search(r"\d", str(c)) and " " not in str(c) for c in distinct[:100])
        kind = "empty" if not len(cells) else "codes" if digits else "text"
        marks, words = marks if not (count or strange) else Counter(), Counter()
        kind = "marks" if marks.total() > 0 and len(cells) == 1 else kind
    # The words after a label's first part describe what is estimated, such as 'High school'.
    said = f"{re.split(r'!!|;', label)[0]} {name}"
    own = (
        re.sub(r" \(.*\)$", "", said)
        if re.search(r"(?i)lower|upper", said.partition(" (")[0])
        else said
    )
    error = next((k for k, words_of in ERROR_WORDS.items() if words_of.search(own)), None)
    return Profile(
        str(name),
        f"{'!!'.join(label.split('!!')[:2])} {name}".strip(),
        kind,
        len(cells),
        np.append(numbers, np.nan)[places],
        marks if kind in ("numbers", "marks") else Counter(),
        words,
        error if kind == "numbers" else None,
    )


def _between(lower: Profile, estimate: Profile, upper: Profile) -> bool:
    low, value, high = lower.numbers, estimate.numbers, upper.numbers
    seen = np.isfinite(low + value + high)
    return bool(seen.any() and np.mean(((low <= value) & (value <= high))[seen]) > 0.9)


def _estimate_for(error: Profile, before: list[Profile], others: list[Profile]) -> Profile | None:
    """The column whose name the error's name repeats, or else the likeliest one before it."""
    stem = ERROR_WORDS[error.error or "se"].sub("", error.name).strip(" _.-()").casefold()
    census = re.sub(r"M(?=(\d{3})?$)", "E", error.name)
    named = [c for c in others if c.name == census or (stem and c.name.casefold() == stem)]
    if not named and len(stem) > 2:
        near = [*before[::-1][:6], *others[:6]]
        named = [c for c in near if SequenceMatcher(None, stem, c.name.casefold()).ratio() > 0.7]
        named = [c for c in named if stem in c.name.casefold()]
    named = named or [c for c in others if _ESTIMATE.fullmatch(c.name)]
    return next(iter(named or before[::-1] or others), None)


def _limits(numeric: list[Profile]) -> Iterator[Pair]:
    """Limits that stand together, with a column near them that lies between them."""
    for at, lower in enumerate(numeric):
        if lower.error != "lower":
            continue
        after, before = numeric[at + 1 : at + 4], numeric[max(0, at - 8) : at][::-1]
        if upper := next((c for c in (*after, *before[:1]) if c.error == "upper"), None):
            inside = (
                c
                for c in (*before, *after)
                if c.error in (None, "moe") and _between(lower, c, upper)
            )
            if estimate := next(inside, None):
                yield Pair(estimate, {"lower": lower, "upper": upper})


def pairs(columns: list[Profile]) -> Iterator[Pair]:
    """Each error column, or pair of limits, with the estimates that it seems to belong to."""
    numeric = [c for c in columns if c.kind == "numbers" and not _RANK.search(c.name)]
    limits = list(_limits(numeric))
    yield from limits
    used = {column for pair in limits for column in pair.errors.values()}
    used |= {pair.estimate for pair in limits if pair.estimate.error}
    before: list[Profile] = []
    others = [
        c
        for c in numeric
        if c.error in (None, "lower", "upper")  # such as 'Low income'
        and not (c in used or _SIZE.fullmatch(c.name) or TIME.fullmatch(c.name))
    ]
    for column in numeric:
        if column in others:
            before.append(column)
        elif column.error and column not in used and not (column.numbers < 0).any():
            found = _estimate_for(column, before, others)
            yield from [Pair(found, {relative(column.error, column): column})] if found else ()


def relative(kind: str, column: Profile) -> str:
    """A CV above 1 in most rows, or with a per cent sign in its name, is in per cent."""
    large = kind == "cv" and np.nanmedian(column.numbers) > 1
    return "rse" if large or (kind == "cv" and re.search(r"(?i)cv\W*%", column.name)) else kind


def is_share(column: Profile) -> bool:
    """Whether the name speaks of a percentage, and the values could be one."""
    outside = (column.numbers < 0) | (column.numbers > 100)
    return bool(PERCENT.search(column.about)) and not outside.any()


def promise(pair: Pair) -> tuple[bool, bool]:
    """Higher for a pair that most rows have, and then for a rate rather than a count."""
    estimate = pair.estimate
    rate = (is_share(estimate) or bool(_RATE.search(estimate.about))) and estimate.distinct > 2
    return bool(np.mean(pair.spread > 0) > 0.5), rate


def sample_size(columns: list[Profile]) -> Profile | None:
    """The column that is named as a sample size."""
    return next((c for c in columns if c.kind == "numbers" and _SIZE.fullmatch(c.name)), None)


def groups(frame: pd.DataFrame, names: list[str]) -> int:
    """How many different rows these columns have."""
    return len(frame[names].astype(str).drop_duplicates())


def area_columns(frame: pd.DataFrame, columns: list[Profile], taken: set[str]) -> list[str]:
    """The fewest columns of codes that tell most areas apart, or else a column of names."""

    def is_code(c: Profile) -> bool:
        whole = c.kind == "numbers" and not (c.numbers % 1 > 0).any() and not c.marks
        named = _CODE.search(c.name) or named_as_code(c.name)
        first = c is columns[0] and c.distinct == len(frame)
        return (
            c.kind == "codes"
            or bool(named and c.kind == "text")
            or (whole and bool(named or first or _PLACE.search(c.name)))
        )

    free = [c for c in columns if c.name not in taken and c.distinct > 1]
    free = [c for c in free if not TIME.search(c.name) or _PLACE.search(c.name)]
    codes = sorted(filter(is_code, free), key=lambda c: -c.distinct)[:6]
    names = [c for c in free if c.kind == "text" and c not in codes]
    best = max([*codes, *names], key=lambda c: c.distinct, default=None)
    if best is None:
        return []
    order = [column.name for column in columns]
    if best.distinct < len(frame):
        # State, county and tract together, but not an area and an indicator's code.
        parts = [c.name for c in codes if _PLACE.search(c.name)]
        for size in (2, 3, 4):
            for chosen in combinations(parts, size):
                count = groups(frame, list(chosen))
                if count > best.distinct and count == groups(frame, parts):
                    return sorted(chosen, key=order.index)
    places = [c for c in [*codes, *names] if _PLACE.search(c.name) or _CODE.search(c.name)]
    places = [c for c in places if c.distinct >= 5]
    if places and best not in places and best is not columns[0] and not _NAME.search(best.name):
        best, codes = max(places, key=lambda c: c.distinct), [c for c in codes if c in places]
    return [codes[0].name if codes and codes[0].distinct >= 0.9 * best.distinct else best.name]


def name_column(columns: list[Profile], area: list[str]) -> str | None:
    """The text that is likeliest to name the areas."""
    most = max(c.distinct for c in columns if c.name in area)
    found = [
        c for c in columns if c.kind == "text" and c.name not in area and c.distinct >= 0.5 * most
    ]
    found = [c for c in found if _NAME.search(c.name) or _PLACE.search(c.name)]
    return max(found, key=lambda c: c.distinct).name if found else None
