"""From a table to the fields of `AreaData`, with the steps that respondent rows share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtr

from cbp_bayes.core.arrays import Array, triangular_factor
from cbp_bayes.data.checks.shared_sample import warn_of_shared_sample
from cbp_bayes.data.checks.total_rows import warn_of_totals
from cbp_bayes.data.direct.error_columns import ERROR_COLUMNS, OutcomeOptions
from cbp_bayes.data.direct.estimates import Direct, read_direct
from cbp_bayes.data.formula.covariate_errors import covariate_errors
from cbp_bayes.data.formula.design_matrix import (
    cautions,
    covariates,
    design_matrix,
    outcome,
    split_formula,
)
from cbp_bayes.data.formula.rank import rank_fault
from cbp_bayes.data.rows import Given, RowOptions, Rows, needs, options_of, read_rows
from cbp_bayes.data.tables.area_codes import parts_of
from cbp_bayes.errors import warn
from cbp_bayes.files.columns import column, tidy

#: The roles that a table's columns can have, besides the estimate's.
_COLUMNS = (*ERROR_COLUMNS, "n", "df", "events", "exposure")
#: Residuals are too small if their chi-square is below this share of its degrees of freedom, and
#: also has less than this chance. Areas that truly lie on the regression then seldom get a warning.
_LITTLE_SCATTER = 0.5
_SCATTER_CHANCE = 1e-3


def _warn_of_little_scatter(direct: Direct, X: Array) -> None:
    """Warn if the estimates lie far closer to the regression than their errors allow."""
    noisy = direct.variance > 0
    df = int(noisy.sum()) - X.shape[1]
    if df < 2 or direct.from_counts:
        return
    scaled = np.column_stack([X, direct.y])[noisy] / np.sqrt(direct.variance[noisy])[:, None]
    chi_square = float(triangular_factor(scaled)[-1, -1] ** 2)
    if chi_square > _LITTLE_SCATTER * df or chdtr(df, chi_square) > _SCATTER_CHANCE:
        return
    text = (
        f"the estimates scatter about the regression only {np.sqrt(chi_square / df):.2g} times as "
        "much as their errors alone would make them. Check that the errors are not limits, "
        "variances, margins or percentages, and that no covariate is made from the outcome."
    )
    warn(text, "data")


def regression_fields(direct: Direct, rows: Rows, given: Given) -> dict[str, Any]:
    """The fields of `AreaData`, but for `call` and `notices`."""
    name, terms = split_formula(given["formula"])
    area = rows.row_names
    used = covariates(terms, rows.table, area, rows.what)
    X, coef = design_matrix(terms, used, area)
    time = None if rows.panel is None else rows.panel.name
    unfit = rank_fault(X, coef, direct.sampled, area, given["candidates"], used, terms, time)
    errors = covariate_errors(
        rows, coef, given["covariate_se"], given["covariate_moe"], given["moe_level"]
    )

    parts = [] if given["area"] is None else [tidy(part) for part in parts_of(given["area"])]
    code_columns = [column for column in rows.table.columns if tidy(column) in parts]
    warn_of_totals(rows.table, code_columns, rows.area, direct.direct, direct.direct_se)
    cautions(terms, used, area, direct.sampled)
    if not unfit:
        _warn_of_little_scatter(direct, X)
    if errors is not None:
        warn_of_shared_sample(direct, X, errors, coef, name)
    return vars(direct) | {
        "area": rows.area,
        "names": rows.names,
        "X": X,
        "coef": coef,
        "formula": given["formula"],
        "frame": rows.table.copy(),
        "panel": rows.panel,
        "covariate_se": errors,
        "unfit": unfit,
    }


def with_outcome_label(direct: Direct, table: pd.DataFrame, name: Any) -> Direct:
    """With the file's own description of the outcome's column, if it has one."""
    labels = table.attrs.get("labels")
    if isinstance(labels, Mapping) and labels.get(name):
        return replace(direct, record=replace(direct.record, outcome_label=str(labels[name])))
    return direct


def table_fields(table: pd.DataFrame, given: Given) -> dict[str, Any]:
    """The fields of `AreaData` from the arguments of `from_frame`."""
    columns = {role: column(table, given[role]) for role in _COLUMNS if given[role] is not None}
    if "events" in columns:
        split_formula(given["formula"])  # Its left side only names the rate.
    else:
        columns["y"] = outcome(given["formula"], table, "the table")[0]
    figures = [values.name for values in columns.values()]
    rows = read_rows(table, options_of(RowOptions, given), figures, "the table")
    needs(given, ("moe_level",), "moe", "covariate_moe", default=OutcomeOptions.moe_level)
    needs(given, ("limits_level",), "lower", default=OutcomeOptions.limits_level)
    direct = read_direct(rows.row_names, columns, options_of(OutcomeOptions, given))
    if "y" in columns:
        direct = with_outcome_label(direct, table, columns["y"].name)
    return regression_fields(direct, rows, given)
