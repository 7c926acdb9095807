"""The table of estimates, with release flags."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.errors import InputError
from cbp_bayes.messages import arg, phrase
from cbp_bayes.results.container import Result, estimates_of, unpack
from cbp_bayes.results.parts.ragged import held_cells, held_values, padded_along
from cbp_bayes.results.parts.split import columns_of, names_by_area

CAUTION, SUPPRESS = 0.165, 0.333
_COLUMNS = [
    "theta",
    "rmse",
    "lower",
    "upper",
    "direct",
    "direct_se",
    "synthetic",
    "shrinkage",
    "sampled",
]
_LAST = ("unbenchmarked", "rank", "rank_lower", "rank_upper", "exceedance", "note")
#: Variables by area that serve the checks and plots, and stay out of the table.
_WORKINGS = ("row", "model_se", "residual", "weight", "leverage", "influence")


def check_thresholds(caution: float, suppress: float) -> None:
    """Refuse thresholds that are out of order or look like percentages."""
    if not 0 < caution <= suppress or 2 < caution < np.inf:
        raise InputError(
            "the thresholds are fractions with 0 < caution <= suppress, such as 0.165 and 0.333; "
            + phrase(
                "got {low} and {high}.",
                low=arg("caution", caution, str(caution)),
                high=arg("suppress", suppress, str(suppress)),
            )
        )


def summary(
    result: Result, *, caution: float = CAUTION, suppress: float = SUPPRESS
) -> pd.DataFrame:
    """The estimates as a table, indexed by area in input order.

    Labels and the parts of a compound code come first, and a survey design's variables after the
    estimates. Where the result has an `rmse`, `cv` is rmse / |theta| and `flag` is publish,
    caution or suppress. An area with no estimate is flagged suppress. The default thresholds are
    common practice and carry no agency's approval.

    Args:
        result: Any result with estimates by area. Groups and periods become levels of the index.
        caution: A coefficient of variation above this is flagged caution.
        suppress: One above this is flagged suppress.
    """
    check_thresholds(caution, suppress)
    estimates = estimates_of(result, stacked=True)
    named = sorted(set(names_by_area(estimates)) - {"area"}, key=list(estimates.coords).index)
    front = [*(name for name in named if name != "label"), "label", "region"]
    by_area = [str(n) for n, v in estimates.items() if v.dims == estimates["theta"].dims]
    further = [name for name in by_area if name not in (*front, *_COLUMNS, *_LAST, *_WORKINGS)]
    table = _rows(estimates, [*front, *_COLUMNS, *further, *_LAST])
    if "rmse" in table:
        cv = (table["rmse"] / table["theta"].abs()).mask(table["rmse"] == 0, 0.0)
        flag = np.select([cv <= caution, cv <= suppress], ["publish", "caution"], "suppress")
        after = list(table).index("sampled") + 1 if "sampled" in table else table.shape[1]
        table.insert(after, "cv", cv)
        table.insert(after + 1, "flag", flag)
    return table


def _cells(estimates: xr.Dataset) -> tuple[dict[str, Any], Callable[[xr.Variable], np.ndarray]]:
    """Where each row stands along each dimension, and a reader of a variable's values there."""
    theta = estimates["theta"].variable
    sizes = {str(dim): size for dim, size in theta.sizes.items()}
    dim = padded_along(estimates["row"].variable) if "row" in estimates else None
    at: dict[str, Any]
    if dim is None:
        at = dict(zip(sizes, np.indices(theta.shape).reshape(theta.ndim, -1), strict=True))
    else:
        cells = held_cells(estimates["row"].variable, dim)
        cell, time = np.indices((len(cells), sizes.get("time", 1))).reshape(2, -1)
        at = {dim: cells[cell] // sizes["area"], "time": time, "area": cells[cell] % sizes["area"]}

    def read(variable: xr.Variable) -> np.ndarray:
        if dim is not None and padded_along(variable):
            return held_values(variable, dim, cells).ravel()
        return variable.to_numpy()[tuple(at[str(name)] for name in variable.dims)]

    return at, read


def _rows(estimates: xr.Dataset, names: list[str]) -> pd.DataFrame:
    """Those of these variables that there are, with one row for each row of the input."""
    at, read = _cells(estimates)
    order: Any = slice(None)
    if "row" in estimates:
        row = read(estimates["row"].variable)
        order = np.flatnonzero(row >= 0)[np.argsort(row[row >= 0], kind="stable")]
    levels = [
        pd.Index(values[at[str(dim)][order]], dtype=values.dtype, name=name)
        for dim in estimates["theta"].dims
        for name in columns_of(estimates, str(dim))
        for values in [estimates[name].to_numpy()]
    ]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    wanted = [name for name in names if name in estimates and "area" in estimates[name].dims]
    return pd.DataFrame({name: read(estimates[name].variable)[order] for name in wanted}, index)


def flat(dataset: xr.Dataset, present: str) -> pd.DataFrame:
    """A Dataset as plain columns, names first, where the variable `present` has a value."""
    dims = dataset[present].dims
    names = [name for name, values in dataset.items() if values.dims == dims]
    table = dataset[names].drop_vars([n for n in dataset.coords if not dataset[n].dims])
    rows = table.to_dataframe(dims).reset_index().dropna(subset=present)
    labels = []
    for dim in dims:
        parts = [n for n, values in table.coords.items() if values.dims == (dim,) and n != dim]
        labels += [dim, *parts] if dim == "area" else parts or [dim]
    return rows[[*labels, *names]].reset_index(drop=True)


def further_tables(result: Result) -> dict[str, pd.DataFrame]:
    """The tables `regions` and `changes`, of those that the result has."""
    groups = unpack(result)
    return {name: flat(groups[name], "theta") for name in ("regions", "changes") if name in groups}
