"""Find the columns in which a second table has the first one's codes, and spell them alike."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.columns import LABEL, as_list, find_column, keys, tidy, with_names
from cbp_bayes.messages import (
    listing,
    phrase,
)

#: The US Census Bureau's summary level and variant, as in 1400000US06001400100.
_PREFIX = re.compile(r"\d{3}[0-9A-Z]{2,4}US(?=.)")
_CODES = re.compile(r"(?i)cod|fips|fp\d*$|geo|area|district|county|region|state|key")


def texts(values: pd.Series) -> pd.Index:
    """Each cell's `key`, and '' for an empty one."""
    places, distinct = pd.factorize(values)
    return pd.Index([*keys(distinct), ""], dtype=object)[places]


def _glued(frame: pd.DataFrame, names: list[Any]) -> pd.Index:
    """The parts of a code end to end, as state, county and tract make a GEOID."""
    code = texts(frame[names[0]])
    for name in names[1:]:
        code = code + texts(frame[name])
    return code


def _split(code: str) -> tuple[str, str]:
    end = found.end() if (found := _PREFIX.match(code)) else 0
    return code[:end], code[end:]


def _by_prefix(ours: pd.Index, theirs: pd.Index) -> tuple[pd.Index, str]:
    """Their codes with our prefixes. Two prefixes must stand for the same kind of area."""
    known: dict[str, list[str]] = {}
    prefixes: dict[int, set[str]] = {}
    for prefix, short in map(_split, ours):
        known.setdefault(short, []).append(prefix)
        prefixes.setdefault(len(short), set()).add(prefix)
    spelled, seen, whole = [], set(), set(ours)
    for code in theirs:
        prefix, short = _split(code)
        offered = known.get(short, []) or list(prefixes.get(len(short), ()))
        fits = [p for p in offered if not p or not prefix or p[:3] == prefix[:3]]
        spelled.append(fits[0] + short if len(fits) == 1 and code not in whole else code)
        seen |= {prefix, *fits} if spelled[-1] != code else set()
    return pd.Index(
        spelled, dtype=object
    ), f"leaving aside the prefix {listing(sorted(seen - {''}))}"


@dataclass(frozen=True)
class _Reading:
    """Some columns of the second table, read as codes of the first."""

    names: list[Any]
    codes: pd.Index  # in the first table's spelling
    how: str
    matched: int  # of the first table's distinct codes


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
    known = dict(zip(pairs["label"], pairs["code"], strict=True))
    return pd.Index([known.get(code, code) for code in theirs], dtype=object)


def _read(
    left: pd.DataFrame,
    here: list[Any],
    ours: pd.Index,
    right: pd.DataFrame,
    there: list[Any],
    what: str,
) -> _Reading:
    """The spelling of these columns that matches most of our distinct codes."""
    theirs = _glued(right, there)

    def spellings() -> Iterator[tuple[pd.Index, str]]:
        yield theirs, ""
        if any(
            _PREFIX.match(code)
            for codes in (ours, theirs)
            for code in codes[:: len(codes) // 100 + 1]
        ):
            yield _by_prefix(ours, theirs)
        if len(here) == len(there) == 1 and not ours.isin(theirs).any():
            if f"{here[0]}{LABEL}" in left:
                yield _by_label(left, here[0], theirs, what), "by the value labels"
            if f"{there[0]}{LABEL}" in right:
                yield texts(right[f"{there[0]}{LABEL}"]), "by the value labels"

    best = _Reading(there, theirs, "", -1)
    for codes, how in spellings():
        if (matched := int(ours.isin(codes).sum())) > best.matched:
            best = _Reading(there, codes, how, matched)
        if matched == len(ours):
            break
    return best


def _candidates(right: pd.DataFrame) -> Iterator[list[Any]]:
    """Each column that could hold codes, then each run of them that could make one."""
    top, run = right.head(50), list[Any]()
    cells = {name: texts(values) for name, values in top.items()}
    for name, values in top.items():
        if values.dtype.kind != "f" or (values.dropna() % 1 == 0).all():
            yield [name]
    for name, text in cells.items():
        part = text.str.isdigit().all() and text.str.len().nunique() == 1
        run = [*run[-4:], name] if part else []
        yield from (run[start:] for start in range(len(run) - 1))


def _search(left: pd.DataFrame, here: list[Any], right: pd.DataFrame, what: str) -> _Reading:
    """The one column, or run of columns, that holds most of our codes."""
    ours = _glued(left, here).unique()
    found = [_read(left, here, ours, right, names, what) for names in _candidates(right)]
    most = max((reading.matched for reading in found), default=0)
    found = [r for r in found if r.matched == most and 2 * most >= len(ours)]
    # Any row number or rank holds 1, 2, 3 and so on, and a join by that would be one by position.
    counting = all(re.fullmatch(r"0|[1-9]\d{0,5}", code) for code in ours)
    counting = counting and max(map(int, ours), default=0) <= 2 * len(right)
    sure = [r for r in found if not counting or r.how or _CODES.search(str(r.names[0]))]
    if sure and all(reading.codes.equals(sure[0].codes) for reading in sure):
        return sure[0]
    offered = listing([" + ".join(map(repr, r.names)) for r in found])
    seen = (
        f"{offered} could hold them" if found else f"Its columns are {listing(right.columns, 20)}"
    )
    raise InputError(
        f"{what} has no column {' or '.join(map(repr, here))}, so it is not clear where its area "
        f"codes are. {seen}. " + phrase("Name the column with {covariates_area=}, or rename it.")
    )


def _parts(left: pd.DataFrame, here: list[Any], codes: pd.Index, what: str) -> dict[Any, Any]:
    """Whole codes cut into our columns."""
    if len(here) == 1:
        return {here[0]: codes}
    widths = [set(texts(left[name]).str.len()) for name in here]
    if any(len(width) > 1 for width in widths[:-1]):
        raise InputError(
            f"the codes in {listing([repr(name) for name in here])} vary in length, so they cannot "
            f"be told apart in one column of {what}. Give it the same columns."
        )
    cuts = [0, *pd.Series([min(width) for width in widths[:-1]]).cumsum(), None]
    return {name: codes.str[a:b] for name, a, b in zip(here, cuts, cuts[1:], strict=False)}


def rekeyed(
    left: pd.DataFrame, right: pd.DataFrame, area: Any, what: str, key: Any = None
) -> pd.DataFrame:
    """`right`, with its area codes under the names, and in the spelling, that `left` has.

    A warning says what was matched, unless names and codes already agree.
    """
    here = [find_column(left.columns, name) for name in as_list(area)]
    there = [find_column(right.columns, name, what) for name in as_list(key)]
    if not there:
        with suppress(InputError):
            there = [find_column(right.columns, name) for name in here]
    if not len(left) or not len(right):
        raise InputError(f"{what if len(left) else 'the table'} has no rows.")
    if len(there) == len(here) > 1:
        reading = _Reading(there, _glued(right, there), "", 0)
    elif there:
        reading = _read(left, here, _glued(left, here).unique(), right, there, what)
    else:
        reading = _search(left, here, right, what)
    there = reading.names
    if len(there) == len(here) and not reading.how:
        columns = {ours: right[theirs] for ours, theirs in zip(here, there, strict=True)}
    else:
        columns = {
            name: pd.Series(codes, right.index, dtype=object)
            for name, codes in _parts(left, here, reading.codes, what).items()
        }
    if reading.how or [*map(tidy, here)] != [*map(tidy, there)]:
        ours = _glued(left, here).unique()
        warn(
            f"matched {int(ours.isin(reading.codes).sum()):,} of {len(ours):,} codes in "
            f"{' + '.join(map(repr, here))} to {' + '.join(map(repr, there))} of {what}"
            f"{reading.how and ', '}{reading.how}.",
            "reading",
        )
    elif here == there:
        return right
    # A part of a code, such as the state, may still be wanted as a covariate.
    gone = {*here, *(there if len(there) == len(here) else ())}
    rest = {name: values for name, values in right.items() if name not in gone}
    return with_names(pd.DataFrame(columns | rest), right.columns)
