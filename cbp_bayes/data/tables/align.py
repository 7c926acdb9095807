"""Line up a user's values with the areas: by code where they have labels, else by position."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.tables.area_codes import area_codes
from cbp_bayes.data.tables.join import positions
from cbp_bayes.data.tables.numbers import read_numbers
from cbp_bayes.errors import InputError
from cbp_bayes.files.columns import keys
from cbp_bayes.messages import counted


def by_area(values: Any, area: np.ndarray, what: str, indexed: bool = False) -> pd.Series:
    """One value for each area, in the areas' order. `indexed` codes came from a frame's index."""
    if hasattr(values, "dims") and len(values.dims) == 1:  # a DataArray
        values = values.to_series()
    if isinstance(values, Mapping):
        values = pd.Series(dict(values)).rename_axis("area")
    if isinstance(values, pd.Series) and _has_codes(values, area, what, indexed):
        codes = area_codes(values.index, f"the index of {what}")
        remedy = "Index it by area code, or pass a plain array in the areas' order."
        return pd.Series(values.to_numpy()[positions(area, codes, what, remedy)], name=what)
    if np.shape(values) != area.shape:
        raise InputError(
            f"{what} must be a Series or dict keyed by area code, or hold one value for each of "
            f"the {len(area):,} areas in order; got a {type(values).__name__} of shape "
            f"{np.shape(values)}."
        )
    return pd.Series(np.asarray(values), name=what)


def counts_rows(index: pd.Index) -> bool:
    """Whether this is the index that a frame has by default: 0, 1, 2 and so on, with no name."""
    default = index.name is None and index.dtype.kind in "iu"
    return default and index.equals(pd.RangeIndex(len(index)))


def _has_codes(values: pd.Series, area: np.ndarray, what: str, indexed: bool) -> bool:
    """Whether to match by the index. Row numbers that could pass for the codes are refused."""
    index = values.index
    if index.name is not None or index.dtype.kind not in "iu":
        return True
    codes = keys(area)
    labels = keys(index)
    if not codes.isin(labels).all():
        return not (counts_rows(index) and len(index) == len(area))
    if indexed or codes.equals(labels):
        return True
    # A frame's column keeps its row numbers through filters and sorts, and has a name.
    if values.name is not None or counts_rows(index):
        raise InputError(
            f"the index of {what} could be row numbers or area codes. Use set_index to match by "
            "code, or pass a plain array in the areas' order."
        )
    return True


def numbers_by_area(
    values: Any, area: np.ndarray, what: str, least: float = -np.inf, indexed: bool = False
) -> Array:
    """As `by_area`, for numbers with no gaps."""
    numbers = read_numbers(by_area(values, area, what, indexed), area)[0]
    if (bad := ~(numbers >= least)).any():
        fault = "missing" if np.isinf(least) else f"missing or below {least:g}"
        raise InputError(f"{what} is {fault} for {counted(area[bad])}. Correct these values.")
    return numbers
