"""Find a table's columns and area codes."""

from collections.abc import Iterable
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from cbp_bayes.data import limits
from cbp_bayes.errors import InputError, counted, listing, suggestion


def as_frame(frame: Any, what: str = "the table") -> pd.DataFrame:
    """Any eager data frame, or a dict of columns, as a pandas frame."""
    if isinstance(frame, pd.DataFrame | dict):
        return pd.DataFrame(frame)
    try:
        return nw.from_native(frame, eager_only=True).to_pandas()
    except TypeError:
        raise InputError(
            f"{what} must be a pandas or Polars DataFrame; got {type(frame).__name__}. "
            "Read a file with cb.read_table, and collect a lazy frame first."
        ) from None


def tidy(name: Any) -> str:
    """A column name without its case and stray spaces."""
    return " ".join(str(name).split()).casefold()


def find_column(columns: Iterable[Any], name: Any, what: str = "the table") -> Any:
    """The one column with this name or, failing that, with this name in another case or spacing."""
    columns = list(columns)
    if not isinstance(name, str | int):
        raise InputError(
            f"expected the name of a column of {what}; got a {type(name).__name__}. "
            "Add the values to the table as a column, or use AreaData.from_arrays."
        )
    found = [c for c in columns if c == name] or [c for c in columns if tidy(c) == tidy(name)]
    if len(found) > 1:
        raise InputError(
            f"{name!r} fits {counted([repr(c) for c in found], 'column')} of {what}. "
            "Rename all but one."
        )
    if not found:
        raise InputError(
            f"{what} has no column {name!r}.{suggestion(str(name), map(str, columns))} "
            f"Its columns are {listing(columns, 20)}."
        )
    return found[0]


def column(frame: pd.DataFrame, name: Any, what: str = "the table") -> pd.Series:
    """The column that `find_column` picks."""
    return frame[find_column(frame.columns, name, what)]


def key(code: Any) -> str:
    """The text by which a code is matched: 7, 7.0 and '7 ' agree, while '007' is another area."""
    if isinstance(code, float | np.floating) and float(code).is_integer():
        return str(int(code))
    return str(code).strip()


def keys(codes: Iterable[Any]) -> pd.Index:
    """The `key` of each code."""
    return pd.Index([key(code) for code in codes], dtype=object)


def area_codes(values: Any, where: str, unique: bool = True) -> np.ndarray:
    """Checked codes: numbers stay numbers, and all else is text."""
    codes = np.asarray(values)
    if len(codes) > limits.AREAS and unique:
        raise InputError(
            f"there are {len(codes):,} areas and the limit is {limits.AREAS:,}. "
            "Fit each region or indicator apart."
        )
    missing = pd.isna(codes)
    if codes.dtype.kind in "iuf":
        matched = pd.Index(codes)
    else:
        codes = np.array([c if isinstance(c, str) else key(c) for c in codes.tolist()], object)
        matched = keys(codes)
        missing |= matched == ""
    if missing.any():
        raise InputError(
            f"{where} has no code in {counted(np.flatnonzero(missing) + 1, 'data row')}. "
            "Fill them in or remove those rows. If pandas read a code such as NA as missing, "
            "read the file with cb.read_table."
        )
    if unique and not matched.is_unique:
        raise InputError(
            f"{where} repeats {counted(matched[matched.duplicated()].unique(), 'code')}. Each area "
            "needs one row. For several indicators or years in one table, use cb.estimate_by "
            "(--by); for one row per respondent, use AreaData.from_units (--population)."
        )
    return codes.copy()
