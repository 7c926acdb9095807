"""The sampling errors of covariates that are themselves estimates."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.direct.error_columns import marked, refuse
from cbp_bayes.data.tables.numbers import read_numbers
from cbp_bayes.errors import InputError
from cbp_bayes.files.cells.suppression_marks import EXACT
from cbp_bayes.files.columns import column, tidy
from cbp_bayes.messages import arg, listing, phrase


def _place(option: str, name: str, coef: tuple[str, ...]) -> int:
    """The column of X that is this covariate, which must enter the model nowhere else."""
    plain = [j for j, term in enumerate(coef) if tidy(term.strip("`")) == tidy(name)]
    word = re.compile(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", re.IGNORECASE)
    derived = [
        term
        for j, term in enumerate(coef)
        if j not in plain
        and re.search(r"[(\[:*]", term)
        and word.search(re.sub(r"\[T?.*?]", "", term))
    ]
    if derived:
        raise InputError(
            phrase(
                "{option} gives errors for {name!r}, which the formula uses in {listing}."
                " A covariate with errors must be a plain numeric column: make the term a"
                " column, with errors of its own.",
                option=arg(option),
                name=name,
                listing=listing(derived, 3),
            )
        )
    if not plain:
        raise InputError(
            phrase(
                "{option} gives errors for {name!r}, which is not a term of the formula. "
                "Its terms are {listing}.",
                option=arg(option),
                name=name,
                listing=listing(coef),
            )
        )
    return plain[0]


def covariate_errors(
    table: pd.DataFrame,
    area: Any,
    coef: tuple[str, ...],
    se: Mapping[str, str] | None,
    moe: Mapping[str, str] | None = None,
    moe_level: float = 0.9,
    what: str = "the table",
) -> Array | None:
    """Standard errors in the shape of X, or None if all are zero."""
    if not se and not moe:
        return None
    errors, seen = np.zeros((len(area), len(coef))), set()
    kinds = ("covariate_se", se, 1), ("covariate_moe", moe, ndtri((1 + moe_level) / 2))
    for option, named, factor in kinds:
        for name, source in (named or {}).items():
            if (place := _place(option, name, coef)) in seen:
                raise InputError(f"covariate {name!r} is given errors twice. Keep one of them.")
            if tidy(source) == tidy(name):
                raise InputError(
                    phrase(
                        "{option} gives column {name!r} as its own error. Name its column of "
                        "errors.",
                        option=arg(option),
                        name=name,
                    )
                )
            values, marks = read_numbers(column(table, source, what), area)
            values[marked(marks, EXACT, len(area))] = 0
            remedy = "Every area needs its covariate's error: fill it in, with 0 if it is exact."
            refuse(~(values >= 0), area, source, "missing or negative", remedy)
            errors[:, place] = values / factor
            seen.add(place)
    return errors if errors.any() else None
