"""Find the columns in which a second table has the first one's codes, and spell them alike."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import pandas as pd

from cbp_bayes.data.tables.area_codes import is_measurement
from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.columns import LABEL, as_list, find_column, keys, tidy, with_names
from cbp_bayes.messages import listing, phrase

#: The US Census Bureau's summary level and variant, as in 1400000US06001400100.
_PREFIX = re.compile(r"\d{3}[0-9A-Z]{2,4}US(?=.)")
#: A column whose name says that it holds codes.
_CODES = re.compile(r"(?i)cod|fips|fp\d*$|geo|area|district|county|region|state|key")
#: For speed, prefixes are looked for in about this many codes, and parts of codes in so many rows.
_CODES_SAMPLED = 100
_ROWS_SAMPLED = 50
#: A code may be made of this many columns, as of state, county, tract, block group and block.
_MOST_PARTS = 5


def texts(values: pd.Series) -> pd.Index:
    """Each cell's `key`, and '' for an empty one."""
    places, distinct = pd.factorize(values)
    return pd.Index([*keys(distinct), ""], dtype=object)[places]


def row_keys(frame: pd.DataFrame, names: list[Any], separator: str = " / ") -> pd.Index:
    """One text for each row. With no separator, state, county and tract make a GEOID."""
    parts = [texts(frame[name]) for name in names]
    if len(parts) == 1:
        return parts[0]
    return pd.Index(map(separator.join, zip(*parts, strict=True)), dtype=object)


def _split_prefix(code: str) -> tuple[str, str]:
    match = _PREFIX.match(code)
    end = match.end() if match else 0
    return code[:end], code[end:]


def _has_prefixes(codes: pd.Index) -> bool:
    return any(map(_PREFIX.match, codes[:: len(codes) // _CODES_SAMPLED + 1]))


def _by_prefix(ours: pd.Index, theirs: pd.Index) -> tuple[pd.Index, str]:
    """Their codes with our prefixes. Two prefixes must stand for the same kind of area."""
    by_code: dict[str, list[str]] = {}
    by_length: dict[int, set[str]] = {}
    for prefix, short in map(_split_prefix, ours):
        by_code.setdefault(short, []).append(prefix)
        by_length.setdefault(len(short), set()).add(prefix)
    known = set(ours)
    respelled = []
    prefixes = set()
    for code in theirs:
        prefix, short = _split_prefix(code)
        offered = by_code.get(short) or list(by_length.get(len(short), ()))
        # The first three digits are the summary level.
        fits = [p for p in offered if not p or not prefix or p[:3] == prefix[:3]]
        respelled.append(fits[0] + short if len(fits) == 1 and code not in known else code)
        if respelled[-1] != code:
            prefixes |= {prefix, *fits}
    how = f"leaving aside the prefix {listing(sorted(prefixes - {''}))}"
    return pd.Index(respelled, dtype=object), how


def _by_label(left: pd.DataFrame, name: Any, theirs: pd.Index, what: str) -> pd.Index:
    """Our codes for the rows that the second table names by our value labels."""
    pairs = pd.DataFrame({"code": texts(left[name]), "label": texts(left[f"{name}{LABEL}"])})
    pairs = pairs.drop_duplicates()
    twice = pairs[pairs["label"].duplicated(keep=False) & pairs["label"].isin(theirs)]
    if len(twice):
        label = twice["label"].iloc[0]
        raise InputError(
            f"{what} names areas by their labels, but {label!r} is the label of the codes "
            f"{listing(twice['code'][twice['label'] == label])} in column {name!r}. Give it the "
            "codes, with one row for each."
        )
    code_of = dict(zip(pairs["label"], pairs["code"], strict=True))
    return pd.Index([code_of.get(code, code) for code in theirs], dtype=object)


def _candidates(right: pd.DataFrame) -> Iterator[list[Any]]:
    """Each column that could hold codes, then each run of them that could make one."""
    top = right.head(_ROWS_SAMPLED)
    yield from ([name] for name, values in top.items() if not is_measurement(values))
    run: list[Any] = []
    for name, cells in {name: texts(values) for name, values in top.items()}.items():
        fixed_digits = cells.str.isdigit().all() and cells.str.len().nunique() == 1
        run = [*run, name][-_MOST_PARTS:] if fixed_digits else []
        yield from (run[start:] for start in range(len(run) - 1))


@dataclass(frozen=True)
class _KeyColumns:
    """Some columns of the second table, read as codes of the first."""

    names: list[Any]
    codes: pd.Index  # in the first table's spelling
    how: str = ""  # they were respelled, if they were
    matched: int = -1  # of the first table's distinct codes, once they are counted


@dataclass(frozen=True)
class _KeySearch:
    """The search for the first table's codes in the second, which messages call `what`."""

    left: pd.DataFrame
    right: pd.DataFrame
    area: list[Any]  # the first table's columns of codes
    what: str

    @cached_property
    def codes(self) -> pd.Index:
        """The first table's codes, each once."""
        return row_keys(self.left, self.area, "").unique()

    def _spellings(self, names: list[Any]) -> Iterator[tuple[pd.Index, str]]:
        theirs = row_keys(self.right, names, "")
        yield theirs, ""
        if _has_prefixes(self.codes) or _has_prefixes(theirs):
            yield _by_prefix(self.codes, theirs)
        if len(self.area) == len(names) == 1 and not self.codes.isin(theirs).any():
            if f"{self.area[0]}{LABEL}" in self.left:
                yield _by_label(self.left, self.area[0], theirs, self.what), "by the value labels"
            if f"{names[0]}{LABEL}" in self.right:
                yield texts(self.right[f"{names[0]}{LABEL}"]), "by the value labels"

    def read(self, names: list[Any]) -> _KeyColumns:
        """These columns, in the first spelling that matches most of our codes."""
        readings = []
        for codes, how in self._spellings(names):
            readings.append(_KeyColumns(names, codes, how, int(self.codes.isin(codes).sum())))
            if readings[-1].matched == len(self.codes):
                break
        return max(readings, key=lambda reading: reading.matched)

    def find(self) -> _KeyColumns:
        """The one column, or run of columns, that holds most of our codes."""
        readings = [self.read(names) for names in _candidates(self.right)]
        most = max((reading.matched for reading in readings), default=0)
        best = [r for r in readings if r.matched == most and 2 * most >= len(self.codes)]
        # Any row number or rank holds 1, 2, 3 and so on, and a join by that would be by position.
        whole = all(re.fullmatch(r"0|[1-9]\d{0,5}", code) for code in self.codes)
        counting = whole and max(map(int, self.codes), default=0) <= 2 * len(self.right)
        safe = [r for r in best if not counting or r.how or _CODES.search(str(r.names[0]))]
        if safe and all(reading.codes.equals(safe[0].codes) for reading in safe):
            return safe[0]
        if best:
            hint = f"{listing([_summed(reading.names) for reading in best])} could hold them"
        else:
            hint = f"Its columns are {listing(self.right.columns, 20)}"
        raise InputError(
            f"{self.what} has no column {' or '.join(map(repr, self.area))}, so it is not clear "
            f"where its area codes are. {hint}. "
            + phrase("Name the column with {covariates_area=}, or rename it.")
        )


def _summed(names: list[Any]) -> str:
    return " + ".join(map(repr, names))


def _cut(left: pd.DataFrame, area: list[Any], codes: pd.Index, what: str) -> list[pd.Index]:
    """Whole codes cut into our columns."""
    if len(area) == 1:
        return [codes]
    widths = [set(texts(left[name]).str.len()) for name in area[:-1]]
    if any(len(width) > 1 for width in widths):
        raise InputError(
            f"the codes in {listing([repr(name) for name in area])} vary in length, so they cannot "
            f"be told apart in one column of {what}. Give it the same columns."
        )
    cuts = [0, *accumulate(map(min, widths)), None]
    return [codes.str[start:stop] for start, stop in pairwise(cuts)]


def rekeyed(
    left: pd.DataFrame, right: pd.DataFrame, area: Any, what: str, key: Any = None
) -> pd.DataFrame:
    """`right`, with its area codes under the names, and in the spelling, that `left` has.

    A warning says what was matched, unless names and codes already agree.
    """
    ours = [find_column(left.columns, name) for name in as_list(area)]
    theirs = [find_column(right.columns, name, what) for name in as_list(key)]
    if not theirs:
        with suppress(InputError):
            theirs = [find_column(right.columns, name) for name in ours]
    if not len(left) or not len(right):
        raise InputError(f"{what if len(left) else 'the table'} has no rows.")
    search = _KeySearch(left, right, ours, what)
    if len(theirs) == len(ours) > 1:
        reading = _KeyColumns(theirs, row_keys(right, theirs, ""))
    else:
        reading = search.read(theirs) if theirs else search.find()
    theirs = reading.names
    if len(theirs) == len(ours) and not reading.how:
        parts = [right[name] for name in theirs]
    else:
        parts = [pd.Series(v, right.index, object) for v in _cut(left, ours, reading.codes, what)]
    if reading.how or [*map(tidy, ours)] != [*map(tidy, theirs)]:
        how = f", {reading.how}" if reading.how else ""
        warn(
            f"matched {search.codes.isin(reading.codes).sum():,} of {len(search.codes):,} codes in "
            f"{_summed(ours)} to {_summed(theirs)} of {what}{how}.",
            "reading",
        )
    elif ours == theirs:
        return right
    # A part of a code, such as the state, may still be wanted as a covariate.
    replaced = {*ours, *theirs} if len(theirs) == len(ours) else set(ours)
    rest = {name: values for name, values in right.items() if name not in replaced}
    return with_names(pd.DataFrame(dict(zip(ours, parts, strict=True)) | rest), right.columns)
