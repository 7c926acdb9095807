"""The table of estimates, with release flags."""

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.errors import InputError
from cbp_bayes.messages import arg
from cbp_bayes.results.container import Result, estimates_of, names_by_area, unpack
from cbp_bayes.results.parts.rows import RowIndex
from cbp_bayes.results.parts.split import columns_of
from cbp_bayes.results.quantiles import HEADLINE

#: The coefficients of variation above which an estimate is flagged, by common practice.
CAUTION = 0.165
SUPPRESS = 0.333
#: A threshold above this is taken for a percentage.
_LARGEST_CV = 2
_FIRST = (*HEADLINE, "direct", "direct_se", "synthetic", "shrinkage", "sampled")
_LAST = ("unbenchmarked", "rank", "rank_lower", "rank_upper", "exceedance", "note")
#: Variables by area that serve the checks and plots, and stay out of the table.
_WORKINGS = (
    *("row", "model_se", "residual", "weight", "leverage", "influence"),
    *("population_size", "linked_y"),
)


def check_thresholds(caution: float, suppress: float) -> None:
    """Refuse thresholds that are out of order or look like percentages."""
    if not 0 < caution <= suppress or _LARGEST_CV < caution < np.inf:
        first = arg("caution", caution, str(caution))
        second = arg("suppress", suppress, str(suppress))
        raise InputError(
            "the thresholds are fractions with 0 < caution <= suppress, such as 0.165 and 0.333; "
            "got " + first + " and " + second + "."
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
    code_parts = [name for name in names_by_area(estimates) if name not in ("area", "label")]
    first = (*code_parts, "label", "region", *_FIRST)
    by_area = [str(n) for n, v in estimates.items() if v.dims == estimates["theta"].dims]
    further = [name for name in by_area if name not in (*first, *_LAST, *_WORKINGS)]
    table = _by_row(estimates, [*first, *further, *_LAST])
    if "rmse" in table:
        cv = (table["rmse"] / table["theta"].abs()).mask(table["rmse"] == 0, 0.0)
        flag = np.select([cv <= caution, cv <= suppress], ["publish", "caution"], "suppress")
        after = list(table).index("sampled") + 1 if "sampled" in table else table.shape[1]
        table.insert(after, "cv", cv)
        table.insert(after + 1, "flag", flag)
    return table


def _by_row(estimates: xr.Dataset, names: list[str]) -> pd.DataFrame:
    """Those of these variables that there are, with one row for each row of the input."""
    rows = RowIndex.of(estimates)
    levels = []
    for dim in estimates["theta"].dims:
        for name in columns_of(estimates, str(dim)):
            labels = rows.take(estimates[name].variable)
            levels.append(pd.Index(labels, dtype=labels.dtype, name=name))
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    names = [name for name in names if name in estimates and "area" in estimates[name].dims]
    return pd.DataFrame({name: rows.take(estimates.variables[name]) for name in names}, index)


def flat(dataset: xr.Dataset, present: str) -> pd.DataFrame:
    """A Dataset as plain columns, names first, where the variable `present` has a value."""
    dims = dataset[present].dims
    names = [name for name, values in dataset.items() if values.dims == dims]
    labels = []
    for dim in dims:
        parts = [n for n, values in dataset.coords.items() if values.dims == (dim,) and n != dim]
        # A group that several columns name is shown by those alone.
        labels += parts if parts and dim != "area" else [dim, *parts]
    rows = dataset[names].to_dataframe(dims).reset_index().dropna(subset=present)
    return rows[[*labels, *names]].reset_index(drop=True)


def further_tables(result: Result) -> dict[str, pd.DataFrame]:
    """The tables `regions` and `changes`, of those that the result has."""
    groups = unpack(result)
    return {name: flat(groups[name], "theta") for name in ("regions", "changes") if name in groups}
