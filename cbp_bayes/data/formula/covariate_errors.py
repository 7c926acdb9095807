"""Errors of covariates that are estimates, and signs that they share the outcome's sample."""

import re

import numpy as np
from scipy.special import stdtrit

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.direct.error_columns import marked, normal_quantile, refuse
from cbp_bayes.data.direct.estimates import Direct
from cbp_bayes.data.rows import Given, Rows
from cbp_bayes.data.tables.numbers import read_numbers
from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.cells.suppression_marks import EXACT
from cbp_bayes.files.columns import column, tidy
from cbp_bayes.messages import arg, listing

#: The American Community Survey's names, as in B19013_001E, S1701_C03_001E and DP05_0039PE.
_ACS = re.compile(r"\b([BC]\d{5}[A-Z]*|S\d{4}_C\d\d|DP\d\d)_\d{3,4}P?E?\b")
#: Two surveys of the same areas both sample the large ones more, which correlates their errors'
#: sizes by about 0.5.
_IN_STEP = 0.65
#: The correlation must also pass this quantile of its null distribution, over this many areas.
_QUANTILE = 0.995
_FEWEST_AREAS = 8
#: Log standard errors count as constant with a smaller sd than this.
_CONSTANT_SD = 1e-6
#: With a smaller residual sd they follow from the values alone, such as 10% of each, and so say
#: nothing of the sample.
_EXPLAINED_SD = 1e-3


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


def covariate_errors(rows: Rows, coef: tuple[str, ...], given: Given) -> Array | None:
    """Standard errors in the shape of X, or None if all are zero."""
    if not given["covariate_se"] and not given["covariate_moe"]:
        return None
    area = rows.row_names
    errors = np.zeros((len(area), len(coef)))
    filled = set()
    divisors = {"covariate_se": 1, "covariate_moe": normal_quantile(given["moe_level"])}
    for option, divisor in divisors.items():
        for name, source in (given[option] or {}).items():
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


def _in_step(y: Array, y_se: Array, x: Array, x_se: Array) -> bool:
    """Whether the two standard errors rise and fall together, beyond what the values explain."""
    usable = np.isfinite(y) & (y_se > 0) & (x_se > 0)
    count = int(usable.sum())
    log_se = np.log(np.column_stack([y_se, x_se])[usable])
    if count < _FEWEST_AREAS or (log_se.std(axis=0) < _CONSTANT_SD).any():
        return False
    log_values = [np.log(v[usable]) for v in (y, x) if (v[usable] > 0).all()]
    X = np.column_stack([np.ones(count), *log_values])
    residuals = log_se - X @ np.linalg.lstsq(X, log_se)[0]
    if (residuals.std(axis=0) < _EXPLAINED_SD).any():
        return False
    df = count - X.shape[1] - 1
    t = stdtrit(df, _QUANTILE)
    return bool(np.corrcoef(residuals.T)[0, 1] > max(_IN_STEP, t / np.sqrt(df + t**2)))


def warn_of_shared_sample(
    direct: Direct, X: Array, covariate_se: Array, names: tuple[str, ...], outcome: str
) -> None:
    """Warn of covariates whose errors may be correlated with the outcome's."""
    signs = {}
    for j in np.flatnonzero(covariate_se.any(axis=0)):
        if _ACS.search(str(outcome)) and _ACS.search(names[j]):
            signs[repr(names[j])] = "both are named like American Community Survey estimates"
        elif _in_step(direct.direct, direct.direct_se, X[:, j], covariate_se[:, j]):
            signs[repr(names[j])] = "their standard errors rise and fall together"
    if not signs:
        return
    message = (
        f"{listing(signs)} may come from the same sample as {outcome!r}: "
        f"{' or '.join(dict.fromkeys(signs.values()))}. The model takes their errors as "
        "independent, and if they are not, the intervals can be too narrow. Prefer a covariate "
        "from another survey, or from years that do not overlap."
    )
    warn(message, "coverage")
