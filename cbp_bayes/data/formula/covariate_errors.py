"""The sampling errors of covariates that are themselves estimates."""

import re
from collections.abc import Mapping

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.direct.error_columns import marked, normal_quantile, refuse
from cbp_bayes.data.rows import Rows
from cbp_bayes.data.tables.numbers import read_numbers
from cbp_bayes.errors import InputError
from cbp_bayes.files.cells.suppression_marks import EXACT
from cbp_bayes.files.columns import column, tidy
from cbp_bayes.messages import arg, listing


def _position(option: str, name: str, coef: tuple[str, ...]) -> int:
    """The column of X that is this covariate, which must enter the model nowhere else."""
    plain = [j for j, term in enumerate(coef) if tidy(term.strip("`")) == tidy(name)]
    word = re.compile(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", re.IGNORECASE)
    derived = [
        term
        for j, term in enumerate(coef)
        if j not in plain
        and re.search(r"[(\[:*]", term)  # a call, a level or a product
        and word.search(re.sub(r"\[T?.*?]", "", term))  # but not in the name of a level
    ]
    if derived:
        raise InputError(
            arg(option) + f" gives errors for {name!r}, which the formula uses in "
            f"{listing(derived, 3)}. A covariate with errors must be a plain numeric column: make "
            "the term a column, with errors of its own."
        )
    if not plain:
        raise InputError(
            arg(option) + f" gives errors for {name!r}, which is not a term of the formula. "
            f"Its terms are {listing(coef)}."
        )
    return plain[0]


def covariate_errors(
    rows: Rows,
    coef: tuple[str, ...],
    se: Mapping[str, str] | None,
    moe: Mapping[str, str] | None,
    moe_level: float,
) -> Array | None:
    """Standard errors in the shape of X, or None if all are zero."""
    if not se and not moe:
        return None
    area = rows.row_names
    errors = np.zeros((len(area), len(coef)))
    filled = set()
    kinds = ("covariate_se", se, 1), ("covariate_moe", moe, normal_quantile(moe_level))
    for option, sources, divisor in kinds:
        for name, source in (sources or {}).items():
            j = _position(option, name, coef)
            if j in filled:
                raise InputError(f"covariate {name!r} is given errors twice. Keep one of them.")
            if tidy(source) == tidy(name):
                fault = f" gives column {name!r} as its own error. Name its column of errors."
                raise InputError(arg(option) + fault)
            values, marks = read_numbers(column(rows.table, source, rows.what), area)
            values[marked(EXACT, len(area), marks)] = 0
            remedy = "Every area needs its covariate's error: fill it in, with 0 if it is exact."
            refuse(~(values >= 0), area, source, "missing or negative", remedy)
            errors[:, j] = values / divisor
            filled.add(j)
    return errors if errors.any() else None
