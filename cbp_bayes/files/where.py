"""`where=`: keep the rows that meet conditions. A condition is compared, never evaluated."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.columns import Shared, find_column, key, tidy
from cbp_bayes.files.grid import Rows
from cbp_bayes.messages import arg, listing, phrase

#: A column as each row's place among its distinct values, and the ways to spell those values.
Distinct = tuple[NDArray[Any], list[list[str]]]

_OPERATOR = re.compile(r"!=|!~|==|=|~")
_DECIMAL = re.compile(r"-?(0|[1-9]\d*)(\.\d*)?")


@dataclass(frozen=True)
class Condition:
    """One of `COL=VALUE`, `COL!=VALUE`, `COL~PATTERN` and `COL!~PATTERN`."""

    column: Any
    operator: str
    value: str

    def __str__(self) -> str:
        return f"{self.column}{self.operator}{self.value}"


def read_condition(text: Any, names: Sequence[Any], source: str) -> Condition:
    """Split at the first operator that follows a column's name, as names may hold one too."""
    splits = list(_OPERATOR.finditer(text)) if isinstance(text, str) else []
    if not splits or (re.search("[<>]$", text[: splits[0].start()]) and len(splits) == 1):
        raise InputError(
            arg("where")
            + " takes 'COL=VALUE', 'COL!=VALUE' or 'COL~PATTERN', with a regular expression "
            f"as the pattern; got {text!r}."
        )
    refusals = []
    for split in splits:
        try:
            name = find_column(names, text[: split.start()].strip().strip("`"), source)
        except InputError as error:
            refusals.append(error)
        else:
            return Condition(name, split[0].replace("==", "="), text[split.end() :].strip())
    raise InputError(arg("where") + f" has {text!r}, but " + refusals[0].message)


def _number(text: str) -> str:
    """2.50 and 2.5 are one value, while 007 and 7 are two codes."""
    return text.rstrip("0").rstrip(".") if "." in text and _DECIMAL.fullmatch(text) else text


def _equal(value: str, spellings: list[list[str]]) -> Rows:
    """The values that are spelled so or, if none is, that differ only in case or spacing."""
    unquoted = value[1:-1] if len(value) > 1 and value[0] == value[-1] in "'\"" else value
    forms: tuple[Callable[[str], str], ...] = (key, lambda text: _number(tidy(text)))
    for wanted in dict.fromkeys((value, unquoted)):
        for form in forms:
            for texts in spellings:
                found = np.array([form(text) for text in texts], object) == form(wanted)
                if found.any():
                    return found
    return found


def _matching(condition: Condition, spellings: list[list[str]]) -> Rows:
    if "~" not in condition.operator:
        return _equal(condition.value, spellings)
    try:
        pattern = re.compile(key(condition.value))
    except (re.error, OverflowError, RecursionError) as error:
        raise InputError(
            arg("where")
            + f" has {str(condition)!r}, whose pattern is no regular expression ({error}). "
            "Put a backslash before a bracket that stands for itself."
        ) from None
    found = [[bool(pattern.search(key(text))) for text in texts] for texts in spellings]
    return np.any(found, axis=0)


def _nearest(value: str, texts: list[str]) -> str:
    known = {tidy(text): text for text in texts[:20_000]}
    within = [name for name in known if value and tidy(value) in name]
    near = dict.fromkeys([*get_close_matches(tidy(value), known, 5, 0.5), *within[:5]])
    shown = [repr(known[name]) for name in near or known]
    return f"Its {'nearest ' if near else ''}values are {listing(shown, 10)}."


def pick_rows(
    where: Sequence[str], names: Sequence[Any], distinct: Callable[[Any], Distinct], source: str
) -> dict[Any, Rows]:
    """The rows that each column's conditions keep. Several `=` on one column are alternatives."""
    conditions = [read_condition(text, names, source) for text in where]
    kept = {}
    for name in dict.fromkeys(condition.column for condition in conditions):
        places, spellings = distinct(name)
        needed, wanted = [], []
        for condition in (c for c in conditions if c.column == name):
            found = _matching(condition, spellings)
            if not found.any() and (condition.value or condition.operator != "!="):
                raise InputError(
                    arg("where")
                    + f" has {str(condition)!r}, but no cell of column {name!r} matches "
                    f"{condition.value!r}. {_nearest(condition.value, [*chain(*spellings)])}"
                )
            if condition.operator == "=":
                wanted.append(found)
            else:
                needed.append(found if condition.operator == "~" else ~found)
        needed += [np.any(wanted, axis=0)] if wanted else []
        kept[name] = np.all(needed, axis=0)[places]
    rows, told = np.all(list(kept.values()), axis=0), " and ".join(map(str, conditions))
    if not rows.any():
        alone = [f"{int(mask.sum()):,} by {name!r}" for name, mask in kept.items()]
        raise InputError(
            f"no row of {source} has {told}. "
            + phrase("Taken alone, {where=} keeps {counts}. ", counts=listing(alone))
            + "Change or leave out one condition."
        )
    warn(f"kept {int(rows.sum()):,} of {len(rows):,} rows of {source}, with {told}.", "reading")
    return kept


#: The attribute of a frame that lists the areas which `where=` left out.
LEFT_OUT = "left_out"


def left_out(kept: dict[Any, Rows], area: list[Distinct]) -> Shared:
    """The codes of areas that were left out as such, so that a join does not bring them back.

    A condition that keeps some of an area's rows picks a year or the like, and an area that
    lacks that year is only unsampled.
    """
    member = np.zeros(len(area[0][0]), np.int64)
    for places, spellings in area:
        member = pd.factorize(member * len(spellings[0]) + places)[0]
    size, gone = np.bincount(member), np.zeros(member.max() + 1, bool)
    for mask in kept.values():
        count = np.bincount(member, mask)
        if ((count == 0) | (count == size)).all():
            gone |= count == 0
    first = np.unique(member, return_index=True)[1][gone]
    parts = ([key(texts[0][place]) for place in places[first].tolist()] for places, texts in area)
    return Shared(codes=list(zip(*parts, strict=True)))
