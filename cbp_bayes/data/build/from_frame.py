"""From a table to the fields of `AreaData`: the steps that every constructor shares."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtr

from cbp_bayes.core.arrays import Array, triangular_factor
from cbp_bayes.data.checks.shared_sample import warn_of_shared_sample
from cbp_bayes.data.checks.total_rows import warn_of_totals
from cbp_bayes.data.direct.error_columns import ROLES
from cbp_bayes.data.direct.estimates import Direct, check_direct
from cbp_bayes.data.formula.covariate_errors import covariate_errors
from cbp_bayes.data.formula.design_matrix import (
    cautions,
    covariates,
    design_matrix,
    outcome,
    split_formula,
)
from cbp_bayes.data.formula.rank import rank_fault
from cbp_bayes.data.rows import Given, Rows, needs, read_rows
from cbp_bayes.data.tables.area_codes import (
    parts_of,
)
from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.columns import column, tidy

#: The roles that a table's columns can have, besides the estimate's.
COLUMNS = (*ROLES, "upper", "n", "df", "events", "exposure")


def warn_of_little_scatter(direct: Direct, X: Array) -> None:
    """Warn if the estimates lie far closer to the regression than their errors allow."""
    noisy = direct.variance > 0
    spare = int(noisy.sum()) - X.shape[1]
    if spare < 2 or direct.from_counts:
        return
    scaled = np.column_stack([X, direct.y])[noisy] / np.sqrt(direct.variance[noisy])[:, None]
    squares = float(triangular_factor(scaled)[-1, -1] ** 2)
    if squares > spare / 2 or chdtr(spare, squares) > 1e-3:
        return
    text = (
        f"the estimates scatter about the regression only {np.sqrt(squares / spare):.2g} times as "
        "much as their errors alone would make them. Check that the errors are not limits, "
        "variances, margins or percentages, and that no covariate is made from the outcome."
    )
    warn(text, "data")


def regression_fields(direct: Direct, rows: Rows, given: Given) -> dict[str, Any]:
    """The fields of `AreaData`, but for `call`."""
    (name, terms), spoken = split_formula(given["formula"]), rows.spoken
    used = covariates(terms, rows.table, spoken, rows.what)
    X, coef = design_matrix(terms, used, spoken)
    try:
        unfit = rank_fault(
            X,
            coef,
            direct.sampled,
            spoken,
            used,
            terms=terms,
            candidates=given["candidates"],
        )
    except InputError as error:
        if rows.panel is None or f"of {rows.panel.name!r}" not in str(error):
            raise
        raise InputError(error.message + " To forecast, use the period as a number.") from None
    se, moe, level = given["covariate_se"], given["covariate_moe"], given["moe_level"]
    errors = covariate_errors(rows.table, spoken, coef, se, moe, level, rows.what)

    own = [] if given["area"] is None else [tidy(part) for part in parts_of(given["area"])]
    codes = [column for column in rows.table.columns if tidy(column) in own]
    warn_of_totals(rows.table, codes, rows.area, direct.direct, direct.direct_se)
    cautions(terms, used, spoken, direct.sampled)
    if not unfit:
        warn_of_little_scatter(direct, X)
    if errors is not None:
        warn_of_shared_sample(direct, X, errors, coef, name)
    direct = replace(direct, area=rows.area, names=rows.names)
    return vars(direct) | {
        "X": X,
        "coef": coef,
        "formula": given["formula"],
        "frame": rows.table.copy(),
        "panel": rows.panel,
        "covariate_se": errors,
        "unfit": unfit,
    }


def check_columns(area: np.ndarray, columns: dict[str, pd.Series], given: Given) -> Direct:
    """The direct estimates from these columns, under a constructor's options."""
    needs(given, ("moe_level",), "moe", "covariate_moe", default=0.9)
    needs(given, ("limits_level",), "lower", default=0.95)
    options = ("transform", "percent", "bounds", "zero_variance", "missing_error")
    return check_direct(
        area,
        columns,
        level=given.get("limits_level" if "lower" in columns else "moe_level", 0.9),
        **{name: given[name] for name in options},
    )


def outcome_label(table: pd.DataFrame, name: Any) -> str | None:
    """The file's own description of the outcome's column."""
    labels = table.attrs.get("labels")
    text = labels.get(name) if isinstance(labels, Mapping) else None
    return str(text) if text else None


def table_fields(table: pd.DataFrame, given: Given) -> dict[str, Any]:
    """The fields of `AreaData` from the arguments of `from_frame`."""
    columns = {role: column(table, given[role]) for role in COLUMNS if given[role] is not None}
    if "events" in columns:
        split_formula(given["formula"])
    else:
        columns["y"] = outcome(given["formula"], table, "the table")[0]
    rows = read_rows(table, given, [values.name for values in columns.values()])
    direct = check_columns(rows.spoken, columns, given)
    if "y" in columns:
        label = outcome_label(table, columns["y"].name)
        direct = replace(direct, record=replace(direct.record, outcome_label=label))
    return regression_fields(direct, rows, given)
