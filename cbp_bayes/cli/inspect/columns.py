"""What each column of a table holds, and the part that it may play in a fit."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from difflib import SequenceMatcher
from itertools import combinations

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.tables.numbers import parse
from cbp_bayes.files.cells.column_types import named_as_code
from cbp_bayes.files.cells.suppression_marks import FLAGGED, split_flag


def _words(pattern: str) -> re.Pattern[str]:
    """The pattern in any case, with no letter next to it."""
    return re.compile(rf"(?i)(?<![^\W\d_])(?:{pattern})(?![^\W\d_])")


#: The words by which publishers name each kind of error. The first kind that fits is taken.
_ERROR_WORDS = {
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
_PERCENT = re.compile(r"(?i)%(?! ?(CI|conf))|per ?cent|pct|porcent|pourcent|prozent|\dPE$")
TIME = _words("years?|yr|period[eo]?|date|time|quarter|month|wave|a[nñ]o|ann[eé]e|jahr")
_RATE = _words("rates?|median|mean|average|prevalence|proportion|share|tasa|taux")
_ESTIMATE = _words("y|est|estimate|value|direct|valor|valeur|wert")
_RANK = _words("ranks?|ranking")
_SIZE = re.compile(r"(?i)n|sample.?size|sample|respondents|unweighted.*")
_POPULATION = re.compile(
    r"(?i)((total|tot|resident)[ _.]?)?(pop|popn|population|poblaci[oó]n|einwohner)"
    r"([ _.]?(size|total|tot|count|\d{4}))?"
)
_CODE = _words(r"codes?|c[oó]digo|cod|cd|fips|geo.?id|id|gisjoin|dguid|ags|nuts|insee|ubigeo")
_PLACE = _words(
    "area|geo|geography|state|county|tract|block group|place|district|regi[oó]n|province|"
    "municip\\w+|comuna|commune|ward|zone|domain|location|country"
)
_NAME = re.compile(r"(?i)name|nombre|label|description|geography|nm$")

#: A column's kind is judged by this many of its distinct cells, to be quick on a long one.
_CELLS_JUDGED = 100
#: Estimates lie between their limits in more than this share of rows, which allows for misprints.
_SHARE_INSIDE = 0.9
#: Publishers put related columns close together. A lower limit's estimate or upper limit is sought
#: this many numeric columns before and after it, and an error's namesake among this many.
_BEFORE_LIMIT = 8
_AFTER_LIMIT = 3
_NEAR_ERROR = 6
#: An error's name, less its word for the error, must be this like an estimate's name to pair them.
_LIKENESS = 0.7
#: Fewer letters than this occur in other names by chance.
_SHORTEST_STEM = 3
#: Only so many columns of codes are tried together, since their combinations multiply.
_CODES_TRIED = 6
#: A column with fewer values than this is taken for a category, and not for the areas.
_FEWEST_AREAS = 5
#: Codes are preferred to a column that tells more rows apart, if they tell this share as many.
_CODES_SUFFICE = 0.9
#: Names may repeat, as those of counties do, but there are at least this share as many as codes.
_NAMES_SUFFICE = 0.5


@dataclass(frozen=True, eq=False)
class Profile:
    """What one column holds."""

    name: str
    about: str  # its name, and any description that the file gives
    kind: str  # numbers, marks, codes, text or empty
    distinct: int
    numbers: Array
    marks: Counter[str]  # marks and flags among its numbers
    words: Counter[str]  # other text among them
    error: str | None  # the kind of error that its name suggests

    def lies_within(self, low: float, high: float) -> bool:
        return not ((self.numbers < low) | (self.numbers > high)).any()


@dataclass(frozen=True, eq=False)
class Pair:
    """A column of estimates, and its errors by the options that would name them."""

    estimate: Profile
    errors: dict[str, Profile]

    @property
    def spread(self) -> Array:
        """The errors, or the limits' distance, where there is an estimate."""
        first, *upper = (column.numbers for column in self.errors.values())
        spread = upper[0] - first if upper else first
        return np.where(np.isfinite(self.estimate.numbers), spread, np.nan)


def error_kind(text: str, kinds: Iterable[str] = _ERROR_WORDS) -> str | None:
    """The first of these kinds of error that the text names."""
    return next((kind for kind in kinds if _ERROR_WORDS[kind].search(text)), None)


def _named_error(name: str, label: str) -> str | None:
    # The words after a label's first part describe what is estimated, such as 'High school'.
    text = f"{re.split(r'!!|;', label)[0]} {name}"
    # So may the brackets after a limit's name.
    if re.search(r"(?i)lower|upper", text.partition(" (")[0]):
        text = re.sub(r" \(.*\)$", "", text)
    return error_kind(text)


def profile(name: str, values: pd.Series, label: str) -> Profile:
    """What a column holds. Each distinct cell is parsed once."""
    try:
        cell_of_row, distinct = pd.factorize(values)
    except (TypeError, NotImplementedError):  # The cells are lists.
        cell_of_row, distinct = pd.factorize(values.map(str))
    cells = pd.Series(distinct)
    counts = np.bincount(cell_of_row[cell_of_row >= 0], minlength=len(cells))
    numbers, marked, other_text = parse(cells)
    words = Counter({str(cells[i]): int(counts[i]) for i in other_text})
    marks = Counter[str]()
    for i, (meaning, _) in marked.items():
        text = str(cells[i]).removesuffix(".0")
        marks[f"flag {split_flag(text)[1]}" if meaning == FLAGGED else text] += int(counts[i])
    number_count = counts[np.isfinite(numbers)].sum()
    judged = cells[:_CELLS_JUDGED]
    kept_as_text = not marks and all(isinstance(cell, str) for cell in judged)
    if number_count and number_count >= words.total() and not kept_as_text:
        kind = "numbers"
    elif marks and len(cells) == 1:
        kind = "marks"
    elif cells.empty:
        kind = "empty"
    elif all(re.search(r"\d", text) and " " not in text for text in map(str, judged)):
        kind = "codes"
    else:
        kind = "text"
    return Profile(
        name=str(name),
        about=f"{'!!'.join(label.split('!!')[:2])} {name}".strip(),
        kind=kind,
        distinct=len(cells),
        numbers=np.append(numbers, np.nan)[cell_of_row],  # An empty cell has the place -1.
        marks=marks if kind in ("numbers", "marks") else Counter(),
        words=words if kind == "numbers" else Counter(),
        error=_named_error(name, label) if kind == "numbers" else None,
    )


def _lies_between(lower: Array, estimate: Array, upper: Array) -> bool:
    complete = np.isfinite(lower + estimate + upper)
    inside = (lower <= estimate) & (estimate <= upper)
    return bool(complete.any() and inside[complete].mean() > _SHARE_INSIDE)


def _estimate_for(error: Profile, before: list[Profile], others: list[Profile]) -> Profile | None:
    """The column whose name the error's name repeats, or else the likeliest one before it.

    `others` are all the columns that could be estimates, and `before` those to the error's left,
    from the nearest.
    """
    stem = _ERROR_WORDS[error.error or "se"].sub("", error.name).strip(" _.-()").casefold()
    census_name = re.sub(r"M(?=(\d{3})?$)", "E", error.name)
    named = [c for c in others if c.name == census_name or (stem and c.name.casefold() == stem)]
    if not named and len(stem) >= _SHORTEST_STEM:
        for column in before[:_NEAR_ERROR] + others[:_NEAR_ERROR]:
            name = column.name.casefold()
            if stem in name and SequenceMatcher(None, stem, name).ratio() > _LIKENESS:
                return column
    named = named or [c for c in others if _ESTIMATE.fullmatch(c.name)]
    return next(iter(named or before or others), None)


def _limits(numeric: list[Profile]) -> Iterator[Pair]:
    """Limits that stand together, with a column near them that lies between them."""
    for place, lower in enumerate(numeric):
        if lower.error != "lower":
            continue
        before = numeric[:place][::-1][:_BEFORE_LIMIT]
        after = numeric[place + 1 :][:_AFTER_LIMIT]
        upper = next((c for c in after + before[:1] if c.error == "upper"), None)
        if upper is None:
            continue
        for c in before + after:
            if c.error in (None, "moe") and _lies_between(lower.numbers, c.numbers, upper.numbers):
                yield Pair(c, {"lower": lower, "upper": upper})
                break


def pairs(columns: list[Profile]) -> Iterator[Pair]:
    """Each error column, or pair of limits, with the estimates that it seems to belong to."""
    numeric = [c for c in columns if c.kind == "numbers" and not _RANK.search(c.name)]
    limits = list(_limits(numeric))
    yield from limits
    used = {column for pair in limits for column in pair.errors.values()}
    used |= {pair.estimate for pair in limits if pair.estimate.error}
    others = [
        c
        for c in numeric
        if c.error in (None, "lower", "upper")  # such as 'Low income'
        and not (c in used or _SIZE.fullmatch(c.name) or TIME.fullmatch(c.name))
    ]
    before: list[Profile] = []
    for column in numeric:
        if column in others:
            before.insert(0, column)
        elif column.error and column not in used and column.lies_within(0, np.inf):
            estimate = _estimate_for(column, before, others)
            if estimate is not None:
                yield Pair(estimate, {error_role(column.error, column): column})


def error_role(kind: str, column: Profile) -> str:
    """The option for errors of this kind. A CV is in per cent if it says so or is mostly over 1."""
    if kind == "cv" and (np.nanmedian(column.numbers) > 1 or re.search(r"(?i)cv\W*%", column.name)):
        return "rse"
    return kind


def is_share(column: Profile) -> bool:
    """Whether the name speaks of a percentage, and the values could be one."""
    return bool(_PERCENT.search(column.about)) and column.lies_within(0, 100)


def priority(pair: Pair) -> tuple[bool, bool]:
    """Higher for a pair that most rows have, and then for a rate rather than a count."""
    estimate = pair.estimate
    is_rate = (is_share(estimate) or bool(_RATE.search(estimate.about))) and estimate.distinct > 2
    return bool(np.mean(pair.spread > 0) > 0.5), is_rate


def sample_size(columns: list[Profile]) -> Profile | None:
    """The column that is named as a sample size."""
    return next((c for c in columns if c.kind == "numbers" and _SIZE.fullmatch(c.name)), None)


def population(columns: list[Profile]) -> Profile | None:
    """The column that is named as the areas' population."""
    return next((c for c in columns if c.kind == "numbers" and _POPULATION.fullmatch(c.name)), None)


def distinct_rows(frame: pd.DataFrame, names: Iterable[str]) -> int:
    """How many different rows these columns have."""
    return len(frame[list(names)].astype(str).drop_duplicates())


def _most_distinct(columns: list[Profile]) -> Profile:
    return max(columns, key=lambda c: c.distinct)


def _joint_code(frame: pd.DataFrame, codes: list[Profile], to_beat: int) -> list[str]:
    """The fewest codes of places that tell more than so many rows apart, if any do.

    State, county and tract go together, but an area and an indicator's code do not.
    """
    parts = [c.name for c in codes if _PLACE.search(c.name)]
    for size in (2, 3, 4):
        for chosen in combinations(parts, size):
            count = distinct_rows(frame, chosen)
            if count > to_beat and count == distinct_rows(frame, parts):
                return sorted(chosen, key=list(frame).index)
    return []


def area_columns(frame: pd.DataFrame, columns: list[Profile], taken: set[str]) -> list[str]:
    """The fewest columns of codes that tell most areas apart, or else a column of names."""

    def is_code(c: Profile) -> bool:
        named = bool(_CODE.search(c.name) or named_as_code(c.name))
        if c.kind != "numbers":
            return c.kind == "codes" or (named and c.kind == "text")
        whole = not (c.numbers % 1 > 0).any() and not c.marks
        numbers_the_rows = c is columns[0] and c.distinct == len(frame)
        return whole and bool(named or numbers_the_rows or _PLACE.search(c.name))

    free = [c for c in columns if c.name not in taken and c.distinct > 1]
    free = [c for c in free if not TIME.search(c.name) or _PLACE.search(c.name)]
    codes = sorted(filter(is_code, free), key=lambda c: -c.distinct)[:_CODES_TRIED]
    candidates = codes + [c for c in free if c.kind == "text" and c not in codes]
    if not candidates:
        return []
    best = _most_distinct(candidates)
    if best.distinct < len(frame) and (joint := _joint_code(frame, codes, best.distinct)):
        return joint
    places = [c for c in candidates if _PLACE.search(c.name) or _CODE.search(c.name)]
    places = [c for c in places if c.distinct >= _FEWEST_AREAS]
    if places and best not in places and best is not columns[0] and not _NAME.search(best.name):
        best = _most_distinct(places)
        codes = [c for c in codes if c in places]
    if codes and codes[0].distinct >= _CODES_SUFFICE * best.distinct:
        best = codes[0]
    return [best.name]


def name_column(columns: list[Profile], area: list[str]) -> str | None:
    """The text that is likeliest to name the areas."""
    least = _NAMES_SUFFICE * max(c.distinct for c in columns if c.name in area)
    texts = [c for c in columns if c.kind == "text" and c.name not in area and c.distinct >= least]
    names = [c for c in texts if _NAME.search(c.name) or _PLACE.search(c.name)]
    return _most_distinct(names).name if names else None
