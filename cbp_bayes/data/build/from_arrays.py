"""Check plain arrays that stand in for a table's columns."""

from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.build.from_frame import check_columns
from cbp_bayes.data.formula.design_matrix import check_finite
from cbp_bayes.data.formula.rank import rank_fault
from cbp_bayes.data.rows import Given
from cbp_bayes.data.tables.area_codes import area_codes
from cbp_bayes.errors import InputError


def _check_indexes(arrays: dict[str, Any]) -> None:
    """Pandas objects look aligned by label, so refuse those that are not aligned by position."""
    labelled = {k: v.index for k, v in arrays.items() if isinstance(v, pd.Series | pd.DataFrame)}
    first = next(iter(labelled.values()), None)
    for role, index in labelled.items():
        if not index.equals(first) and index.isin(first).all():
            raise InputError(
                f"{role} and {next(iter(labelled))} have their index in different orders, and "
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
    return matrix, tuple(str(name) for name in names)


def array_fields(given: Given) -> dict[str, Any]:
    """The fields of `AreaData` from the arguments of `from_arrays`."""
    y, X, area = given["y"], given["X"], given["area"]
    if np.ndim(y) != 1:
        raise InputError(f"y must have one dimension; got shape {np.shape(y)}.")
    count = np.shape(y)[0]
    arrays = {
        role: given[role] for role in ("y", "se", "var", "n", "df") if given[role] is not None
    }
    _check_indexes(arrays | {"X": X})
    columns = {role: _vector(values, role, count) for role, values in arrays.items()}
    codes = area_codes(np.arange(count) if area is None else _vector(area, "area", count), "area")
    direct = check_columns(codes, columns, given)
    matrix, names = _matrix(X, count)
    check_finite(matrix, names, codes)
    unfit = rank_fault(matrix, names, direct.sampled, codes, candidates=given["candidates"])
    return vars(direct) | {
        "X": matrix,
        "coef": names,
        "formula": "y ~ 1" if X is None else f"y ~ 0 + {' + '.join(names)}",
        "frame": pd.DataFrame(matrix, columns=list(names), copy=False),
        "unfit": unfit,
    }
