"""From a table, from arrays or from respondent rows to the fields of `AreaData`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtr

from cbp_bayes.core.arrays import Array, Mask, triangular_factor
from cbp_bayes.data.checks.outcome_form import warn_of_separation, warn_of_totals
from cbp_bayes.data.checks.total_rows import find_totals
from cbp_bayes.data.direct.completion import completed
from cbp_bayes.data.direct.counts import Counts, effective_counts, with_offset
from cbp_bayes.data.direct.error_columns import (
    ERROR_COLUMNS,
    OutcomeOptions,
    RawEstimates,
    check_range,
    on_model_scale,
)
from cbp_bayes.data.direct.estimates import Direct, SampleSizes, read_direct, settle
from cbp_bayes.data.formula.covariate_errors import covariate_errors, warn_of_shared_sample
from cbp_bayes.data.formula.design_matrix import (
    cautions,
    check_finite,
    covariates,
    design_matrix,
    outcome,
    split_formula,
)
from cbp_bayes.data.formula.rank import rank_fault
from cbp_bayes.data.rows import Given, RowOptions, Rows, needs, options_of, read_rows
from cbp_bayes.data.surveys import svy_adapter
from cbp_bayes.data.surveys.design import SurveyDesign, implied_weights, read_stages
from cbp_bayes.data.surveys.precision import design_precision
from cbp_bayes.data.surveys.units import (
    Units,
    deviations,
    in_percent,
    match_respondents,
    weighted_means,
)
from cbp_bayes.data.tables.area_codes import area_codes, parts_of
from cbp_bayes.data.transforms import Transform, make_scale
from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.columns import column, find_column, tidy
from cbp_bayes.messages import Text, arg, phrase

#: The roles that a table's columns can have, besides the estimate's.
_COLUMNS = (*ERROR_COLUMNS, "n", "df", "size", "events", "exposure")
#: Residuals are too small if their chi-square is below this share of its degrees of freedom, and
#: also has less than this chance. Areas that truly lie on the regression then seldom get a warning.
_LITTLE_SCATTER = 0.5
_SCATTER_CHANCE = 1e-3

#: The arguments of `from_arrays` that stand for columns.
_VECTORS = ("y", "se", "var", "n", "df", "size")

#: Any of these options makes a design of more than weights.
_DESIGN = ("strata", "psu", "fpc", "replicates")
_REPLICATION = (
    "replicate_method",
    "fay",
    "replicate_scale",
    "replicate_centre",
    "replicate_factors",
)


def _warn_of_little_scatter(direct: Direct, X: Array) -> None:
    """Warn if the estimates lie far closer to the regression than their errors allow."""
    noisy = direct.variance > 0
    df = int(noisy.sum()) - X.shape[1]
    if df < 2 or direct.from_counts or direct.linked:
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


def _completed(direct: Direct, X: Array, unfit: Text) -> Direct:
    """Terms that only `select` can use are no regression yet."""
    warn_of_totals(direct)
    if unfit:
        return completed(direct, X[:, :0])
    warn_of_separation(direct, X)
    return completed(direct, X)


def _regression_fields(direct: Direct, rows: Rows, given: Given) -> dict[str, Any]:
    """The fields of `AreaData`, but for `call` and `notices`."""
    name, terms = split_formula(given["formula"])
    area = rows.row_names
    used = covariates(terms, rows.table, area, rows.what)
    X, coef = design_matrix(terms, used, area)
    time = None if rows.panel is None else rows.panel.name
    unfit = rank_fault(X, coef, direct.sampled, area, given["candidates"], used, terms, time)
    errors = covariate_errors(rows, coef, given)

    parts = [] if given["area"] is None else [tidy(part) for part in parts_of(given["area"])]
    code_columns = [column for column in rows.table.columns if tidy(column) in parts]
    for totals in find_totals(rows.table, code_columns, rows.area, direct.direct, direct.direct_se):
        warn(totals.message, "totals")
    cautions(terms, used, area, direct.sampled)
    direct = _completed(direct, X, unfit)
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


def _with_outcome_label(direct: Direct, table: pd.DataFrame, name: Any) -> Direct:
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
        direct = _with_outcome_label(direct, table, columns["y"].name)
    return _regression_fields(direct, rows, given)


def _check_indexes(given: Given) -> None:
    """Pandas objects look aligned by label, so refuse those that are not aligned by position."""
    roles = [role for role in (*_VECTORS, "X") if isinstance(given[role], pd.Series | pd.DataFrame)]
    for role in roles[1:]:
        first = given[roles[0]].index
        index = given[role].index
        if not index.equals(first) and index.isin(first).all():
            raise InputError(
                f"{role} and {roles[0]} have their index in different orders, and "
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
    """X as numbers, and the names of its columns."""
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
    return matrix, tuple(map(str, names))


def array_fields(given: Given) -> dict[str, Any]:
    """The fields of `AreaData` from the arguments of `from_arrays`."""
    shape = np.shape(given["y"])
    if len(shape) != 1:
        raise InputError(f"y must have one dimension; got shape {shape}.")
    count = shape[0]
    _check_indexes(given)
    columns = {
        role: _vector(given[role], role, count) for role in _VECTORS if given[role] is not None
    }
    area = np.arange(count) if given["area"] is None else _vector(given["area"], "area", count)
    codes = area_codes(area, "area")
    direct = read_direct(codes, columns, options_of(OutcomeOptions, given))
    X, names = _matrix(given["X"], count)
    check_finite(X, names, codes)
    unfit = rank_fault(X, names, direct.sampled, codes, given["candidates"])
    return vars(_completed(direct, X, unfit)) | {
        "X": X,
        "coef": names,
        "formula": "y ~ 1" if given["X"] is None else f"y ~ 0 + {' + '.join(names)}",
        "frame": pd.DataFrame(X, columns=list(names), copy=False),
        "unfit": unfit,
    }


def _means(units: Units, scale: Transform, se: Array, variance: Array, exact: Mask) -> RawEstimates:
    """The areas' weighted means. `se` is the one to report, and `variance` the one to model."""
    mean = deviations(units)[0]
    check_range(mean, units.area, units.outcome, scale)
    return RawEstimates(
        direct=mean,
        se=se,
        model_se=on_model_scale(np.sqrt(variance), mean, scale),
        outcome=units.outcome,
        error=f"variance of {units.outcome}",
        sampled=units.n > 0,
        censored=np.zeros(len(mean), dtype=bool),
        exact=exact,
    )


def _with_weights_alone(units: Units, scale: Transform) -> Direct:
    """The direct estimates where areas are strata, with no clusters inside them."""
    _, variance, effective_n = weighted_means(units)
    raw = _means(units, scale, np.sqrt(variance), variance, units.n == units.size)
    fpc = np.where(raw.exact, 1, 1 - units.n / units.size)
    counts = effective_counts(raw, raw.se / np.sqrt(fpc), scale, units.n)
    if counts is not None:
        # The hypergeometric variance is the binomial's times (N - n) / (N - 1).
        gain = np.where(raw.exact, 1, 1 - 1 / np.maximum(units.size, 2)) / fpc
        counts = Counts(counts.kind, counts.events * gain, counts.size * gain)
    return settle(units.area, raw, scale, SampleSizes(units.n, units.n - 1, effective_n, counts))


def _with_design(units: Units, scale: Transform, design: SurveyDesign) -> Direct:
    """The direct estimates under strata, clusters or replicate weights."""
    stages = read_stages(units.table, design)
    if design.weights is None and design.fpc is not None:
        units = replace(units, weight=implied_weights(stages)[units.used])
    precision = design_precision(units, stages, design)
    raw = _means(units, scale, precision.se, precision.variance, precision.exact)
    size = precision.effective_n
    counts = Counts.of_shares(scale.share(raw.direct), size)
    if counts is not None and np.isin(units.y, scale.span).all():
        counts = with_offset(counts)
    direct = settle(units.area, raw, scale, SampleSizes(units.n, precision.df, size, counts))
    extras = {
        "n": units.n,
        "n_psu": precision.n_psu,
        "df": precision.df,
        "deff": units.n / size,
        "effective_n": size,
    }
    extras |= direct.extras
    return replace(direct, extras=extras, notes=precision.notes, record=precision.record)


def _with_samples_design(given: Given) -> Given:
    """The arguments, with the design of the `svy.Sample` that they hold written into them."""
    options = svy_adapter.sample_options(given["units"])
    stated = {name: value for name, value in options.items() if value is not None}
    for name in ("weights", "lonely_psu", *_DESIGN, *_REPLICATION):
        free = name in ("lonely_psu", "replicate_centre") and name not in stated
        if given[name] is not None and given[name] is not False and not free:
            clash = "a svy.Sample has its own design, so " + arg(name)
            raise InputError(clash + " has no use. Leave it out.")
    return {**given, **stated}


def respondent_fields(given: Given) -> dict[str, Any]:
    """The fields of `AreaData` from the arguments of `from_units`."""
    if svy_adapter.is_sample(given["units"]):
        given = _with_samples_design(given)
    needs(given, _REPLICATION, "replicates", default=False)
    needs(given, ("lonely_psu",), "strata", "psu")
    needs(given, ("moe_level",), "covariate_moe", default=OutcomeOptions.moe_level)
    design = options_of(SurveyDesign, given)
    designed = design.sample is not None or any(given[name] is not None for name in _DESIGN)
    if designed:
        svy_adapter.load()
        if given["size"] is not None:
            text = phrase(
                "{size=} corrects for sampling within areas that are strata, and has no meaning "
                "with a design. Give the population's numbers of sampling units as {fpc=}."
            )
            raise InputError(text)
    names = ("formula", "units", "population", "size", "weights", "domain")
    arguments = {name: given[name] for name in names}
    units = match_respondents(options=options_of(RowOptions, given), **arguments)
    scale = make_scale(given["transform"], given["percent"], given["bounds"])
    units = in_percent(units) if scale.percent else units
    direct = _with_design(units, scale, design) if designed else _with_weights_alone(units, scale)
    direct = replace(direct, record=replace(direct.record, respondents=1))
    name = find_column(units.table.columns, units.outcome)
    return _regression_fields(_with_outcome_label(direct, units.table, name), units.areas, given)
