"""Respondent rows: their checks, and the direct estimates that follow from them."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Array, Index, Mask
from cbp_bayes.data.direct.error_columns import marked, refuse
from cbp_bayes.data.formula.design_matrix import (
    cautions,
    covariates,
    design_matrix,
    split_formula,
    variables,
)
from cbp_bayes.data.formula.rank import check_rank
from cbp_bayes.data.rows import RowOptions, Rows, read_rows
from cbp_bayes.data.tables.area_codes import area_labels, as_frame, parts_of, table_codes
from cbp_bayes.data.tables.join import positions
from cbp_bayes.data.tables.join_keys import rekeyed
from cbp_bayes.data.tables.numbers import read_numbers
from cbp_bayes.data.time.periods import period_names
from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.cells.suppression_marks import CENSORED
from cbp_bayes.files.columns import column, find_column, tidy
from cbp_bayes.messages import counted, joined, named_areas

UNITS = "the table of respondents"
POPULATION = "the population table"
#: Terms that only shift and stretch a column, by amounts that depend on the rows.
_RESCALED = re.compile(r"(?:center|scale|standardize)\(\s*(`[^`]+`|[\w.]+)\s*(?:,[^()]*)?\)")


@dataclass(frozen=True, eq=False)
class Units:
    """Respondents with an answer and a weight, matched to a table with one row for each area."""

    table: pd.DataFrame  # every respondent
    used: Mask  # which of them count
    areas: Rows
    member: Index  # each one's area
    y: Array
    weight: Array
    n: Array
    size: Array  # infinite if not given
    outcome: str
    terms: str
    complete: bool  # whether no respondent had to be left out

    @property
    def area(self) -> np.ndarray:
        return self.areas.row_names

    @property
    def population(self) -> pd.DataFrame:
        return self.areas.table

    def total(self, values: Array) -> Array:
        """Sum over each area's respondents."""
        return np.bincount(self.member, values, minlength=len(self.n)).astype(float)


def refuse_respondents(bad: Mask, codes: np.ndarray, name: Any, fault: str, remedy: str) -> None:
    """Refuse a column that is at fault for any respondent."""
    if bad.any():
        raise InputError(
            f"column {name!r} is {fault} for {bad.sum():,} of the respondents in "
            f"{counted(pd.unique(codes[bad]))}. {remedy}"
        )


def respondent_values(values: pd.Series, codes: np.ndarray) -> Array:
    """A numeric column of the respondents' table, with no gaps."""
    numbers = read_numbers(values, codes)[0]
    remedy = "Fill these in, or remove those rows first."
    refuse_respondents(np.isnan(numbers), codes, values.name, "missing", remedy)
    return numbers


def _has_column(table: pd.DataFrame, name: Any) -> bool:
    return tidy(name) in map(tidy, table.columns)


def _in_domain(domain: Any, count: int) -> Mask:
    """A new mask of the respondents to estimate from."""
    mask = np.ones(count, dtype=bool) if domain is None else np.array(domain)
    if mask.dtype != bool or mask.shape != (count,):
        raise InputError(f"domain= must hold True or False for each of the {count:,} respondents.")
    if not mask.any():
        raise InputError(f"{UNITS} has no rows. Check the file or the filter that made it.")
    return mask


def _periods(values: pd.Series) -> tuple[Index, np.ndarray, pd.Index]:
    """Each row's period, and the periods as values and as the text by which they match."""
    period, distinct = pd.factorize(values)
    if (period < 0).any():
        rows = counted(np.flatnonzero(period < 0) + 1, "data row")
        raise InputError(f"column {values.name!r} has no period in {rows}. Fill them in.")
    return period, distinct, pd.Index(period_names(np.asarray(distinct)))


def _read_population(population: Any, rows: pd.DataFrame, options: RowOptions) -> Rows:
    """The population table. With periods that it does not have, it is repeated for each."""
    table = rekeyed(rows, as_frame(population, POPULATION), options.area, POPULATION)
    if options.time is not None and not _has_column(table, options.time):
        time = column(rows, options.time, UNITS)
        _, periods, names = _periods(time)
        periods = periods[~names.duplicated()]
        area, period = np.indices((len(table), len(periods))).reshape(2, -1)
        table = table.iloc[area].reset_index(drop=True)
        table[time.name] = periods[period]
    if isinstance(options.label, str) and not _has_column(table, options.label):
        # The names must then be among the respondents' columns.
        find_column(rows.columns, options.label, f"{UNITS}, like {POPULATION},")
        options = replace(options, label=False)
    return read_rows(table, options, [], POPULATION)


def _members(rows: pd.DataFrame, codes: np.ndarray, areas: Rows, time: Any) -> Index:
    """Each respondent's row of the population table."""
    code, distinct = pd.factorize(codes)
    known = areas.area if areas.panel is None else areas.panel.codes
    member = positions(distinct, known, POPULATION, "Correct the codes or add the areas.")[code]
    if areas.panel is None:
        return member
    period, _, names = _periods(column(rows, time, UNITS))
    in_panel = pd.Index(period_names(areas.panel.periods)).get_indexer(names)[period]
    member = np.where(in_panel < 0, -1, areas.panel.rows[in_panel, member])
    if (member < 0).any():
        absent = np.flatnonzero(member < 0)
        cells = dict.fromkeys(f"{codes[row]} in {names[period[row]]}" for row in absent)
        raise InputError(f"{POPULATION} has no row for {counted(cells, 'cell')}. Add them.")
    return member


def _with_names(areas: Rows, rows: pd.DataFrame, member: Index, options: RowOptions) -> Rows:
    """With names from the respondents' table, if the population table has none."""
    label = options.label
    if label is None:
        # A column called "name" would be the respondent's own.
        wanted = tidy(f"{parts_of(options.area)[-1]}_label")
        label = next((name for name in rows.columns if tidy(name) == wanted), False)
    if "label" in areas.names or label is False:
        return areas
    sampled, first_row = np.unique(member, return_index=True)
    names = np.full(len(areas.area), None)
    names[sampled] = column(rows, label, UNITS).to_numpy()[first_row]
    labels = area_labels(pd.DataFrame({"label": names}), options.area, areas.area, "label")
    return replace(areas, names=areas.names | labels)


def _warn_of_left_out(codes: np.ndarray, reasons: dict[str, Mask]) -> None:
    parts = [
        f"{rows.sum():,} with {reason}, in " + named_areas(pd.unique(codes[rows]))
        for reason, rows in reasons.items()
        if rows.any()
    ]
    if parts:
        warn("respondents were left out of the means: " + joined("; ", parts) + ".", "data")


def _population_sizes(areas: Rows, name: str | None, n: Array) -> Array:
    if name is None:
        return np.full(len(n), np.inf)
    sizes = read_numbers(column(areas.table, name, POPULATION), areas.row_names)[0]
    bad = ~(sizes >= np.maximum(n, 1))
    remedy = "It must hold each area's number of units."
    refuse(bad, areas.row_names, name, "missing or below the sample size", remedy)
    return sizes


def match_respondents(
    formula: str,
    units: Any,
    population: Any,
    options: RowOptions,
    size: str | None = None,
    weights: str | None = None,
    domain: Any = None,
) -> Units:
    """Check the respondents' table and the population's, and match them by code."""
    table = as_frame(units, UNITS)
    name, terms = split_formula(formula)
    used = _in_domain(domain, len(table))
    rows = table if used.all() else table[used]
    codes = table_codes(rows, options.area, UNITS)[0]
    areas = _read_population(population, rows, options)
    member = _members(rows, codes, areas, options.time)
    areas = _with_names(areas, rows, member, options)

    y, marks = read_numbers(column(rows, name, UNITS), codes)
    censored = marked(CENSORED, len(y), marks)
    remedy = "Leaving these out would bias the means: give them values."
    refuse_respondents(censored, codes, name, "a bound, not a value,", remedy)
    answered = ~np.isnan(y)
    weight: Array = np.ones(len(y))
    if weights is not None:
        weight = read_numbers(column(rows, weights, UNITS), codes)[0]
        bad = (weight < 0) | (np.isnan(weight) & answered)
        remedy = "Correct these weights, or make them 0 to leave those respondents out."
        refuse_respondents(bad, codes, weights, "missing or negative", remedy)
    kept = answered & (weight > 0)
    if not kept.any():
        raise InputError(f"no respondent has both an answer in {name!r} and a weight above zero.")
    reasons = {f"no answer in {name!r}": ~answered, "a weight of zero": answered & ~kept}
    _warn_of_left_out(codes, reasons)
    used[used] = kept
    n = np.bincount(member[kept], minlength=len(areas.area)).astype(float)
    return Units(
        table=table,
        used=used,
        areas=areas,
        member=member[kept],
        y=y[kept],
        weight=weight[kept],
        n=n,
        size=_population_sizes(areas, size, n),
        outcome=name,
        terms=terms,
        complete=bool(kept.all()),
    )


def in_percent(units: Units) -> Units:
    """With a 0/1 outcome as 0 or 100. Any other is a percentage already."""
    return replace(units, y=100 * units.y) if np.isin(units.y, (0, 1)).all() else units


def deviations(units: Units) -> tuple[Array, Array, Array]:
    """Each area's weighted mean, and each respondent's share of its weight and residual from it."""
    # An area that was sampled in full has nobody for its weights to stand for.
    weight = np.where((units.n == units.size)[units.member], 1, units.weight)
    area_weight = units.total(weight)
    mean = units.total(weight * units.y) / np.where(area_weight > 0, area_weight, np.nan)
    mean = np.clip(mean, units.y.min(), units.y.max())  # against rounding
    residual = units.y - mean[units.member]
    residual[np.abs(residual) <= 1e-13 * np.abs(units.y)] = 0  # only rounding
    return mean, weight / area_weight[units.member], residual


def weighted_means(units: Units) -> tuple[Array, Array, Array]:
    """Each area's mean, its linearised variance, and its effective sample size.

    Areas are strata and respondents are sampled independently within them.
    """
    n = units.n
    mean, share, residual = deviations(units)
    with np.errstate(divide="ignore", invalid="ignore"):
        fpc = 1 - n / units.size
        variance = fpc * n / (n - 1) * units.total((share * residual) ** 2)
        effective_n = 1 / units.total(share**2) / np.where(fpc > 0, fpc, 1)
    variance[n <= 1] = np.nan
    variance[n == units.size] = 0
    return mean, variance, np.where(n > 0, effective_n, np.nan)


def _stacked(units: Units) -> tuple[pd.DataFrame, list[str]]:
    """The covariates of the respondents and then of the areas, and those that vary within areas."""
    rows = units.table[units.used]
    table = units.population
    stacked = {}
    varying = []
    for name in sorted({*variables(units.terms, rows), *variables(units.terms, table)}):
        if _has_column(table, name) and not _has_column(rows, name):
            by_area = column(table, name, POPULATION)
            by_unit = by_area.iloc[units.member]
        else:
            by_unit = column(rows, name, UNITS)
            if _has_column(table, name) and by_unit.groupby(units.member).nunique().max() <= 1:
                by_area = column(table, name, POPULATION)
            else:
                by_area = by_unit.iloc[[0] * len(table)]  # a filler that is never used
                varying.append(name)
        stacked[name] = pd.concat([by_unit, by_area], ignore_index=True)
    return pd.DataFrame(stacked, index=pd.RangeIndex(len(rows) + len(table))), varying


def _population_means(units: Units, term: str, values: Array, used: pd.DataFrame) -> Array:
    """Each area's population mean of a term that has these values for the respondents."""
    rescaled = _RESCALED.fullmatch(term)
    plain = rescaled[1].strip("`") if rescaled else term
    source = plain if _has_column(units.population, plain) else term
    if not _has_column(units.population, source):
        raise InputError(
            f"{POPULATION} needs a column {plain!r} with each area's population mean of that "
            "term. Add it, or remove the term from the formula."
        )
    means = read_numbers(column(units.population, source, POPULATION), units.area)[0]
    refuse(np.isnan(means), units.area, source, f"missing in {POPULATION}", "Fill it in.")
    if source == term:
        return means
    x = used[plain].to_numpy(dtype=float)
    slope = np.ptp(values) / np.ptp(x)
    return slope * means + (values.mean() - slope * x.mean())


def unit_design(units: Units) -> tuple[Array, Array, tuple[str, ...]]:
    """X for the respondents, its mean in each area's population, and its column names.

    The population's mean of a term follows from that table's covariates only if the term is a
    plain or rescaled column, or is the same for a whole area. Any other term needs a column of its
    own name, with centres and knots as the respondents' rows give them.
    """
    count = len(units.member)
    frame, varying = _stacked(units)
    codes = np.concatenate([units.area[units.member], units.area])
    is_respondent = np.arange(len(codes)) < count
    used = covariates(units.terms, frame, codes, UNITS)
    X, names = design_matrix(units.terms, used, codes)
    if varying:
        unit_X, unit_names = design_matrix(units.terms, used[:count], codes[:count])
        if unit_names != names:  # Only unsampled areas have some level.
            check_rank(X, names, is_respondent, codes, used)
        for j, term in enumerate(names):
            if any(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", term) for name in varying):
                values = unit_X[:, unit_names.index(term)]
                X[:count, j] = values
                X[count:, j] = _population_means(units, term, values, used[:count])
    check_rank(X, names, is_respondent, codes)
    cautions(units.terms, used[:count], codes[:count], None)
    return X[:count], X[count:], names
