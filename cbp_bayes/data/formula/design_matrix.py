"""Turn a formula and a table into a checked design matrix."""

import re
from collections.abc import Callable
from functools import cache, wraps
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from cbp_bayes import limits
from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.data.checks.factor_levels import doubtful_levels, one_form
from cbp_bayes.data.formula.terms import (
    FUNCTIONS,
    SHOWN_LENGTH,
    factor_columns,
    misread_arithmetic,
    parse_terms,
    respelled,
)
from cbp_bayes.data.tables.numbers import parse, read_numbers
from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.cells.suppression_marks import FLAGGED, in_brackets
from cbp_bayes.files.columns import LABEL, column, find_column
from cbp_bayes.messages import Text, counted, listing, named_areas, phrase

#: Formulaic's functions that make many columns.
_WIDE = ("C", "poly", "bs", "cc", "cr", "cs", "hashed")


def split_formula(formula: Any) -> tuple[str, str]:
    """The outcome's column and the right-hand side."""
    sides = re.fullmatch(r"\s*(`[^`]+`|[^~`]+?)\s*~(.*\S.*)", str(formula), flags=re.DOTALL)
    if not isinstance(formula, str) or not sides:
        raise InputError(f"the formula must look like 'y ~ x1 + x2' or 'y ~ 1'; got {formula!r}.")
    if re.fullmatch(r"[\w.]+\(.*\)", sides[1]):
        raise InputError(
            f"the left side of the formula must be a column, not {sides[1]}: the standard errors "
            "would stay on the old scale. "
            + phrase("Use {transform=}, or put a column name that has brackets in backticks.")
        )
    return sides[1].strip("`"), sides[2].strip()


def variables(terms: str, frame: pd.DataFrame) -> list[str]:
    """Names of the columns that the terms use, as the terms spell them."""
    parsed = parse_terms(respelled(terms, frame.columns))
    factors = {factor for term in parsed for factor in term.factors}
    return sorted({name for factor in factors for name in factor_columns(factor, frame.columns)})


def _from_text(values: pd.Series, area: Any, as_category: bool, flags: list[Text]) -> pd.Series:
    """A column of text as categories or, if it holds mostly numbers, as numbers."""
    name = values.name
    numbers, marks, not_numbers = parse(values)
    # A letter that touches a covariate's number is as likely a unit or a slip as a flag.
    slips = [row for row in marks if re.search(r"\d[a-z]+$", str(values.iloc[row]).strip())]
    not_numbers = sorted(not_numbers + slips)
    if as_category or np.isfinite(numbers).sum() - len(slips) <= len(not_numbers):
        text = values.astype(str).str.strip()
        return one_form(text.where(values.notna() & (text != "")).astype("category"), True)
    if not_numbers:
        cells = values.iloc[not_numbers]
        if all(in_brackets(str(cell).strip()) for cell in cells):
            read_numbers(values, area)  # This refuses them, and says how to read brackets.
        raise InputError(
            f"column {name!r} is mostly numbers but has text for {counted(area[not_numbers])}: "
            f"{listing(cells.unique(), 4)}. Correct these cells, or write C({name}) if it holds "
            "categories."
        )
    if not marks and values.astype(str).str.match(r"0\d").any():
        raise InputError(
            f"column {name!r} holds numbers with leading zeros, which look like codes. "
            f"Write C({name}) if they are categories, or remove the zeros."
        )
    if flagged := [row for row, (kind, _) in marks.items() if kind == FLAGGED]:
        use = f", and its numbers are used as they stand (for example, {marks[flagged[0]][1]})."
        flags.append(f"covariate {name!r} is flagged for " + named_areas(area[flagged]) + use)
    return pd.Series(numbers, name=name)


def _covariate(values: pd.Series, area: Any, as_category: bool, flags: list[Text]) -> pd.Series:
    """One covariate with no gaps, as numbers or as categories. A warning is added to `flags`."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = one_form(values.cat.remove_unused_categories())
    elif values.dtype.kind in "iuf" and not as_category:
        values = pd.Series(read_numbers(values, area)[0], name=values.name)
    elif values.dtype.kind not in "iufb":
        values = _from_text(values, area, as_category, flags)
    gaps = values.isna().to_numpy()
    if gaps.any():
        raise InputError(
            f"covariate {values.name!r} is missing for {counted(area[gaps])}. Every area needs "
            "its covariates, sampled or not: fill them in, or remove the areas or the covariate."
        )
    return values.reset_index(drop=True)


def _check_size(rows: int, width: int, terms: str) -> None:
    if width > limits.COEFFICIENTS or rows * width > limits.CELLS:
        raise InputError(
            f"{terms} gives about {width:,} coefficients for {rows:,} rows. The limits are "
            f"{limits.COEFFICIENTS} coefficients and {limits.CELLS:,} rows times coefficients. "
            "Merge categories or remove terms."
        )


def _labelled(frame: pd.DataFrame, name: str, what: str) -> pd.Series:
    """A column. Its categories go by their value labels, if each has one of its own."""
    values = column(frame, name, what)
    if isinstance(values.dtype, pd.CategoricalDtype) and f"{values.name}{LABEL}" in frame:
        pairs = pd.concat([values, frame[f"{values.name}{LABEL}"]], axis=1).drop_duplicates()
        stored = pairs.iloc[:, 0]
        labels = pairs.iloc[:, 1]
        if stored.is_unique and labels.is_unique and pairs.notna().all(axis=None):
            renamed = dict(zip(stored, labels, strict=True))
            return values.cat.remove_unused_categories().cat.rename_categories(renamed)
    return values


def _in_c(terms: str, name: str) -> bool:
    """Whether the terms wrap this column in C()."""
    return bool(re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", terms))


def _is_factor(terms: str, values: pd.Series, name: str) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype) or _in_c(terms, name)


def covariates(terms: str, frame: pd.DataFrame, area: Any, what: str) -> pd.DataFrame:
    """The checked columns that the terms use."""
    terms = respelled(terms, frame.columns)
    columns = {}
    flags: list[Text] = []
    for name in variables(terms, frame):
        columns[name] = _covariate(_labelled(frame, name, what), area, _in_c(terms, name), flags)
        if _is_factor(terms, columns[name], name):
            _check_size(len(frame), columns[name].nunique(), f"column {name!r}, as categories,")
    used = pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))
    used.attrs = {"flags": flags}  # `cautions` warns of them once the design has passed its checks
    return used


def _size_checked(name: str, rows: int) -> Callable[..., Any]:
    """One of Formulaic's functions, which first counts the columns that it is asked for."""

    @wraps(TRANSFORMS[name])
    def function(data: Any, *args: Any, **options: Any) -> Any:
        asked = [*args[:1], *(options.get(key) for key in ("degree", "df", "levels"))]
        sizes = [size for size in asked if isinstance(size, int | np.integer)]
        if name == "C":
            sizes = [pd.Series(data).nunique()]
        _check_size(rows, int(max(sizes, default=1)), f"{name}() in the formula")
        return TRANSFORMS[name](data, *args, **options)

    return function


def _matrix(parsed: SimpleFormula, used: pd.DataFrame, output: str) -> Any:
    wide = {name: _size_checked(name, len(used)) for name in _WIDE}
    return parsed.get_model_matrix(
        used, context=FUNCTIONS | wide, na_action="ignore", output=output
    )


def _least_width(parsed: SimpleFormula, used: pd.DataFrame) -> int:
    """At least how many columns the terms make, found without crossing any factors."""
    crossed = {factor for term in parsed if term.degree > 1 for factor in term.factors}

    @cache
    def width(factor: Factor) -> int:
        plain = re.fullmatch(r"C\(`?(.*?)`?\)", factor.expr)
        name = plain[1] if plain else factor.expr
        if name in used:
            is_factor = plain or isinstance(used[name].dtype, pd.CategoricalDtype)
            return max(1, used[name].nunique() - 1) if is_factor else 1
        if factor not in crossed:
            return 1
        alone = SimpleFormula([Term([Factor("1", eval_method="literal")]), Term([factor])])
        return max(1, _matrix(alone, used, "sparse").shape[1] - 1)

    return sum(prod(map(width, term.factors)) for term in parsed)


def design_matrix(terms: str, used: pd.DataFrame, area: Any) -> tuple[Array, tuple[str, ...]]:
    """X and its column names, from the result of `covariates`."""
    parsed = parse_terms(respelled(terms, used.columns))
    what = f"the formula {terms[:SHOWN_LENGTH]!r}"
    _check_size(len(used), len(parsed), what)
    # Crossed categories can be vast, so their exact size is learned from a sparse matrix.
    sparse = any(term.degree > 1 for term in parsed)
    try:
        with np.errstate(all="ignore"):
            _check_size(len(used), _least_width(parsed, used), what)
            matrix = _matrix(parsed, used, "sparse" if sparse else "numpy")
    except (FormulaicError, ValueError, TypeError) as error:
        # Our own refusals pass as they are, even if Formulaic has wrapped them.
        for cause in (error, error.__cause__):
            if isinstance(cause, InputError):
                raise cause from None
        raise InputError(f"cannot evaluate the formula {terms!r}: {error}") from None
    names = tuple(matrix.model_spec.column_names)
    _check_size(len(used), len(names), what)
    X = np.array(matrix.toarray() if sparse else matrix, dtype=float)
    check_finite(X, names, area)
    return X, names


def cautions(terms: str, used: pd.DataFrame, area: Any, sampled: Mask | None) -> None:
    """Warn of terms and levels that may not mean what they seem to.

    `sampled` is None if the rows are respondents.
    """
    terms = respelled(terms, used.columns)
    factors = [name for name in used if _is_factor(terms, used[name], name)]
    for text in misread_arithmetic(terms, {*used} - {*factors}):
        warn(text, "model")
    for text in used.attrs.get("flags", ()):
        warn(text, "data")
    for name in factors:
        for text in doubtful_levels(name, used[name], area, sampled):
            warn(text, "data")


def check_finite(X: Array, names: tuple[str, ...], area: Any) -> None:
    """Refuse a design that is empty, too large, or has gaps."""
    if not names:
        raise InputError("the model has no terms. Use 'y ~ 1' for an intercept alone.")
    _check_size(len(X), len(names), "X")
    bad = ~np.isfinite(X)
    if bad.any():
        first = int(bad.any(axis=0).argmax())
        raise InputError(
            f"term {names[first]!r} is missing or infinite for {counted(area[bad[:, first]])}. "
            "Correct the covariate, or use a term that is defined for every area."
        )


def outcome(formula: str, frame: pd.DataFrame, what: str) -> tuple[pd.Series, str]:
    """The outcome's column and the right-hand side, which must not use the outcome."""
    name, terms = split_formula(formula)
    spelling = find_column(frame.columns, name, what)
    if {name, spelling} & set(variables(terms, frame)):
        raise InputError(
            f"column {spelling!r} is on both sides of the formula. Remove it from the right."
        )
    return frame[spelling], terms
