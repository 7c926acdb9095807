"""Find a column by its name, and match codes by their text."""

import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.errors import InputError
from cbp_bayes.messages import counted, listing, suggestion

#: Ends the name of the column that holds another's value labels.
LABEL = "_label"


class Name(str):
    """A column's name, with the other names by which `find_column` knows it."""

    aliases: tuple[str, ...] = ()


class Shared(dict[Any, Any]):
    """An attribute of a frame that never changes, so pandas need not copy it at every step."""

    def __deepcopy__(self, memo: Any) -> "Shared":
        return self


def aliased(name: str, aliases: Iterable[str]) -> str:
    """The name, which stays a plain string if it has no aliases."""
    named = Name(name)
    named.aliases = tuple(alias for alias in dict.fromkeys(aliases) if alias != name)
    return named if named.aliases else str(name)


def with_names(frame: pd.DataFrame, names: Iterable[Any]) -> pd.DataFrame:
    """The frame with these columns' aliases, which pandas drops whenever it builds an index."""
    named = {name: name for name in names if isinstance(name, Name)}
    if named:
        frame.columns = pd.Index([named.get(name, name) for name in frame.columns], dtype=object)
    return frame


def _composed(text: str) -> str:
    """An accented letter as one character, whether it was typed as one or as two."""
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def tidy(name: Any) -> str:
    """A column name without its case and stray spaces."""
    return " ".join(_composed(str(name)).split()).casefold()


def find_column(columns: Iterable[Any], name: Any, what: str = "the table") -> Any:
    """The one column with this name or, failing that, with this name in another case or spacing."""
    columns = list(columns)
    if not isinstance(name, str | int):
        raise InputError(
            f"expected the name of a column of {what}; got a {type(name).__name__}. "
            "Add the values to the table as a column, or use AreaData.from_arrays."
        )
    matches = (
        [c for c in columns if c == name]
        or [c for c in columns if tidy(c) == tidy(name)]
        or [c for c in columns if tidy(name) in map(tidy, getattr(c, "aliases", ()))]
    )
    if len(matches) > 1:
        raise InputError(
            f"{name!r} fits {counted([repr(c) for c in matches], 'column')} of {what}. "
            "Spell it as one of them is spelled, or rename all but one."
        )
    if not matches:
        raise InputError(
            f"{what} has no column {name!r}.{suggestion(str(name), map(str, columns))} "
            f"Its columns are {listing(columns, 20)}."
        )
    return str(matches[0]) if isinstance(matches[0], Name) else matches[0]


def as_list(given: Any) -> list[Any]:
    """An argument that may be nothing, one value or several."""
    if given is None:
        return []
    return list(given) if np.iterable(given) and not isinstance(given, str) else [given]


def column(frame: pd.DataFrame, name: Any, what: str = "the table") -> pd.Series:
    """The column that `find_column` picks."""
    return frame[find_column(frame.columns, name, what)]


def key(code: Any) -> str:
    """The text by which a code is matched: 7, 7.0 and '7 ' agree, while '007' is another area."""
    if isinstance(code, float | np.floating) and float(code).is_integer():
        return str(int(code))
    return _composed(str(code).strip())


def keys(codes: Iterable[Any]) -> pd.Index:
    """The `key` of each code."""
    return pd.Index([key(code) for code in codes], dtype=object)


def are_row_numbers(codes: pd.Index) -> bool:
    """Whether these `keys` only count the rows, from 0 or from 1."""
    return any(codes.equals(keys(range(first, first + len(codes)))) for first in (0, 1))
