"""`where=`: keep the rows that meet conditions. A condition is compared, never evaluated."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import chain, product
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.columns import Shared, find_column, key, tidy
from cbp_bayes.files.grid import Distinct, Mask
from cbp_bayes.messages import arg, listing

#: The attribute of a frame that lists the areas which `where=` left out.
LEFT_OUT = "left_out"
#: A value that matches nothing is compared with this many others, so that the error comes quickly.
_MOST_COMPARED = 20_000
#: Up to this many values are offered for being similar to it, and as many for containing it.
_MOST_OFFERED = 5
#: The least ratio of `difflib` at which a value counts as similar.
_LEAST_SIMILARITY = 0.5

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


def _parse(text: Any, names: Sequence[Any], source: str) -> Condition:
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


def _without_trailing_zeros(text: str) -> str:
    """2.50 and 2.5 are one value, while 007 and 7 are two codes."""
    return text.rstrip("0").rstrip(".") if "." in text and _DECIMAL.fullmatch(text) else text


def _equal(value: str, spellings: list[list[str]]) -> Mask:
    """The values that are spelled so or, if none is, that differ only in case or spacing."""
    quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    readings = [value, value[1:-1]] if quoted else [value]
    forms: list[Callable[[str], str]] = [key, lambda text: _without_trailing_zeros(tidy(text))]
    for wanted, form, texts in product(readings, forms, spellings):
        equal = np.array([form(text) for text in texts], object) == form(wanted)
        if equal.any():
            break
    return equal


def _matching(condition: Condition, spellings: list[list[str]]) -> Mask:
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
    matches = [[bool(pattern.search(key(text))) for text in texts] for texts in spellings]
    return np.any(matches, axis=0)


def _nearest(value: str, texts: list[str]) -> str:
    """A sentence that offers the column's values which are most like this one."""
    by_tidy = {tidy(text): text for text in texts[:_MOST_COMPARED]}
    similar = get_close_matches(tidy(value), by_tidy, _MOST_OFFERED, _LEAST_SIMILARITY)
    containing = [text for text in by_tidy if value and tidy(value) in text]
    near = dict.fromkeys(similar + containing[:_MOST_OFFERED])
    shown = [repr(by_tidy[text]) for text in near or by_tidy]
    return f"Its {'nearest ' if near else ''}values are {listing(shown, 10)}."


def _kept_values(conditions: list[Condition], spellings: list[list[str]]) -> Mask:
    """The distinct values of one column that meet its conditions. Several `=` are alternatives."""
    required = []
    alternatives = []
    for condition in conditions:
        matches = _matching(condition, spellings)
        if not matches.any() and (condition.value or condition.operator != "!="):
            raise InputError(
                arg("where")
                + f" has {str(condition)!r}, but no cell of column {condition.column!r} matches "
                f"{condition.value!r}. {_nearest(condition.value, [*chain(*spellings)])}"
            )
        if condition.operator == "=":
            alternatives.append(matches)
        else:
            required.append(matches if condition.operator == "~" else ~matches)
    if alternatives:
        required.append(np.any(alternatives, axis=0))
    return np.all(required, axis=0)


def pick_rows(
    where: Sequence[str], names: Sequence[Any], distinct: Callable[[Any], Distinct], source: str
) -> list[Mask]:
    """For each column that has conditions, the rows that meet them."""
    conditions = [_parse(text, names, source) for text in where]
    masks = {}
    for name in dict.fromkeys(condition.column for condition in conditions):
        places, spellings = distinct(name)
        of_column = [condition for condition in conditions if condition.column == name]
        masks[name] = _kept_values(of_column, spellings)[places]
    kept = np.all(list(masks.values()), axis=0)
    stated = " and ".join(map(str, conditions))
    if not kept.any():
        counts = listing([f"{mask.sum():,} by {name!r}" for name, mask in masks.items()])
        raise InputError(
            f"no row of {source} has {stated}. Taken alone, "
            + arg("where")
            + f" keeps {counts}. Change or leave out one condition."
        )
    warn(f"kept {kept.sum():,} of {len(kept):,} rows of {source}, with {stated}.", "reading")
    return list(masks.values())


def left_out(masks: list[Mask], area: list[Distinct]) -> Shared:
    """The codes of areas that were left out as such, so that a join does not bring them back.

    A condition that keeps some of an area's rows picks a year or the like, and an area that
    lacks that year is only unsampled.
    """
    area_index = np.zeros(len(masks[0]), np.int64)
    for places, spellings in area:
        area_index = pd.factorize(area_index * len(spellings[0]) + places)[0]
    size = np.bincount(area_index)
    dropped = np.zeros(len(size), bool)
    for mask in masks:
        kept = np.bincount(area_index, mask)
        if ((kept == 0) | (kept == size)).all():
            dropped |= kept == 0
    rows = np.unique(area_index, return_index=True)[1][dropped]
    parts = ([key(texts[0][place]) for place in places[rows].tolist()] for places, texts in area)
    return Shared(codes=list(zip(*parts, strict=True)))
