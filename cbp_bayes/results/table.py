"""The table of estimates, with release flags."""

import numpy as np
import pandas as pd

from cbp_bayes.errors import InputError
from cbp_bayes.results.container import Result, estimates_of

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


def check_thresholds(caution: float, suppress: float) -> None:
    """Refuse thresholds that are out of order or look like percentages."""
    if not 0 < caution <= suppress or 2 < caution < np.inf:
        raise InputError(
            "the thresholds are fractions with 0 < caution <= suppress, such as 0.165 and 0.333; "
            f"got caution={caution} and suppress={suppress}."
        )


def summary(
    result: Result, *, caution: float = CAUTION, suppress: float = SUPPRESS
) -> pd.DataFrame:
    """The estimates as a table, indexed by area in input order.

    Where the result has an `rmse`, `cv` is rmse / |theta| and `flag` is publish, caution or
    suppress. An area with no estimate is flagged suppress. The default thresholds are common
    practice and carry no agency's approval.

    Args:
        result: Any result with estimates by area. A stacked one gets a two-level index.
        caution: A coefficient of variation above this is flagged caution.
        suppress: One above this is flagged suppress.
    """
    check_thresholds(caution, suppress)
    estimates = estimates_of(result, stacked=True)
    dims = estimates["theta"].dims
    names = [name for name in (*_COLUMNS, "note", "row") if name in estimates]
    table = estimates[names].reset_coords(drop=True).to_dataframe(dim_order=dims)
    if "row" in table:
        table = table[table["row"] >= 0].sort_values("row", kind="stable").drop(columns="row")
    if "rmse" in table:
        cv = (table["rmse"] / table["theta"].abs()).mask(table["rmse"] == 0, 0.0)
        flag = np.select([cv <= caution, cv <= suppress], ["publish", "caution"], "suppress")
        table = table.assign(cv=cv, flag=flag)
    if "note" in table:
        table["note"] = table.pop("note")
    return table
