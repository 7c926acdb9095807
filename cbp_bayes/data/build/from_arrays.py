"""Check plain arrays that stand in for a table's columns."""

from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.direct.error_columns import OutcomeOptions
from cbp_bayes.data.direct.estimates import read_direct
from cbp_bayes.data.formula.design_matrix import check_finite
from cbp_bayes.data.formula.rank import rank_fault
from cbp_bayes.data.rows import Given, options_of
from cbp_bayes.data.tables.area_codes import area_codes
from cbp_bayes.errors import InputError

#: The arguments that stand for columns.
_VECTORS = ("y", "se", "var", "n", "df")


def _check_indexes(given: Given) -> None:
    """Pandas objects look aligned by label, so refuse those that are not aligned by position."""
    roles = [role for role in (*_VECTORS, "X") if isinstance(given[role], pd.Series | pd.DataFrame)]
    for role in roles[1:]:
        first = given[roles[0]].index
        index = given[role].index
        if not index.equals(first) and index.isin(first).all():
            raise InputError(
                f"{role} and {roles[0]} have their index in different orders, and "
                "arrays are matched by position. Sort them alike, or use AreaData.from_frame."
            )


def _vector(values: Any, role: str, count: int) -> pd.Series:
    if np.ndim(values) == 0:
        values = np.full(count, values)
    if np.shape(values) != (count,):
        raise InputError(
            f"{role} must have one value for each of the {count:,} areas; "
            f"got shape {np.shape(values)}."
        )
    return pd.Series(values if np.ma.isMaskedArray(values) else np.asarray(values), name=role)


def _matrix(X: Any, count: int) -> tuple[Array, tuple[str, ...]]:
    """X as numbers, and the names of its columns."""
    if X is None:
        return np.ones((count, 1)), ("Intercept",)
    try:
        matrix = np.array(X, dtype=float, order="C")
    except (TypeError, ValueError):
        raise InputError("X must be numeric. For categories, use AreaData.from_frame.") from None
    if matrix.ndim not in (1, 2) or len(matrix) != count:
        raise InputError(
            f"X must have one row for each of the {count:,} areas; got shape {matrix.shape}."
        )
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    names = getattr(X, "columns", (f"x{j}" for j in range(matrix.shape[1])))
    return matrix, tuple(map(str, names))


def array_fields(given: Given) -> dict[str, Any]:
    """The fields of `AreaData` from the arguments of `from_arrays`."""
    shape = np.shape(given["y"])
    if len(shape) != 1:
        raise InputError(f"y must have one dimension; got shape {shape}.")
    count = shape[0]
    _check_indexes(given)
    columns = {
        role: _vector(given[role], role, count) for role in _VECTORS if given[role] is not None
    }
    area = np.arange(count) if given["area"] is None else _vector(given["area"], "area", count)
    codes = area_codes(area, "area")
    direct = read_direct(codes, columns, options_of(OutcomeOptions, given))
    X, names = _matrix(given["X"], count)
    check_finite(X, names, codes)
    return vars(direct) | {
        "X": X,
        "coef": names,
        "formula": "y ~ 1" if given["X"] is None else f"y ~ 0 + {' + '.join(names)}",
        "frame": pd.DataFrame(X, columns=list(names), copy=False),
        "unfit": rank_fault(X, names, direct.sampled, codes, given["candidates"]),
    }
