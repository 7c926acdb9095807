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
    check_rank,
    covariates,
    design_matrix,
    split_formula,
    variables,
)
from cbp_bayes.data.rows import Given, Rows, read_rows
from cbp_bayes.data.tables.area_codes import area_labels, as_frame, parts_of, table_codes
from cbp_bayes.data.tables.join import positions
from cbp_bayes.data.tables.join_keys import rekeyed
from cbp_bayes.data.tables.numbers import read_numbers
from cbp_bayes.data.time.periods import period_names
from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.cells.suppression_marks import CENSORED
from cbp_bayes.files.columns import column, find_column, tidy
from cbp_bayes.messages import counted, joined, named_areas

UNITS, POPULATION = "the table of respondents", "the population table"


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
    complete: bool = True  # whether no respondent had to be left out

    @property
    def area(self) -> np.ndarray:
        return self.areas.spoken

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


def respondent_values(values: pd.Series, codes: np.ndarray, positive: bool = False) -> Array:
    """A numeric column of the respondents' table, with no gaps."""
    numbers = read_numbers(values, codes)[0]
    bad = ~(numbers > 0) if positive else np.isnan(numbers)
    fault = "missing, zero or negative" if positive else "missing"
    refuse_respondents(bad, codes, values.name, fault, "Fill these in, or remove those rows first.")
    return numbers


def _domain(domain: Any, count: int) -> Mask:
    mask = np.ones(count, dtype=bool) if domain is None else np.asarray(domain)
    if mask.dtype != bool or mask.shape != (count,):
        raise InputError(f"domain= must hold True or False for each of the {count:,} respondents.")
    if not mask.any():
        raise InputError(f"{UNITS} has no rows. Check the file or the filter that made it.")
    return mask


def _periods(values: pd.Series) -> tuple[Index, np.ndarray, pd.Index]:
    """Each row's period, and the periods as values and as the text by which they match."""
    member, found = pd.factorize(values)
    if (member < 0).any():
        rows = counted(np.flatnonzero(member < 0) + 1, "data row")
        raise InputError(f"column {values.name!r} has no period in {rows}. Fill them in.")
    return member, found, pd.Index(period_names(np.asarray(found)))


def _read_areas(rows: pd.DataFrame, given: Given) -> Rows:
    """The population table. With periods that it does not have, it is repeated for each."""
    table = rekeyed(rows, as_frame(given["population"], POPULATION), given["area"], POPULATION)
    time, label = given.get("time"), given.get("label")
    if time is not None and tidy(time) not in map(tidy, table.columns):
        periods = column(rows, time, UNITS)
        _, found, names = _periods(periods)
        found, count = found[~names.duplicated()], len(table)
        table = table.iloc[np.repeat(np.arange(count), len(found))].reset_index(drop=True)
        table[periods.name] = found[np.tile(np.arange(len(found)), count)]
    if isinstance(label, str) and tidy(label) not in map(tidy, table.columns):
        find_column(rows.columns, label, f"{UNITS}, like {POPULATION},")
        given = {**given, "label": False}
    return read_rows(table, given, [], POPULATION)


def _members(rows: pd.DataFrame, codes: np.ndarray, areas: Rows, time: Any) -> Index:
    """Each respondent's row of the population table."""
    which, distinct = pd.factorize(codes)
    listed = areas.area if areas.panel is None else areas.panel.codes
    member = positions(distinct, listed, POPULATION, "Correct the codes or add the areas.")[which]
    if areas.panel is None:
        return member
    which, _, names = _periods(column(rows, time, UNITS))
    period = pd.Index(period_names(areas.panel.periods)).get_indexer(names)[which]
    member = np.where(period < 0, -1, areas.panel.rows[period, member])
    if (member < 0).any():
        cells = {
            f"{c} in {names[p]}": 0
            for c, p in zip(codes[member < 0], which[member < 0], strict=True)
        }
        raise InputError(f"{POPULATION} has no row for {counted(cells, 'cell')}. Add them.")
    return member


def _with_names(areas: Rows, rows: pd.DataFrame, member: Index, given: Given) -> Rows:
    """Names from the respondents' table, if the population table has none."""
    label, area = given.get("label"), given["area"]
    if label is None:
        # A column called "name" would be the respondent's own.
        wanted = tidy(f"{parts_of(area)[-1]}_label")
        label = next((name for name in rows.columns if tidy(name) == wanted), False)
    if "label" in areas.names or label is False:
        return areas
    seen, first = np.unique(member, return_index=True)
    names = np.full(len(areas.area), None)
    names[seen] = column(rows, label, UNITS).to_numpy()[first]
    found = area_labels(pd.DataFrame({"label": names}), area, areas.area, "label")
    return replace(areas, names=areas.names | found)


def _left_out(codes: np.ndarray, reasons: dict[str, Mask]) -> None:
    parts = [
        f"{rows.sum():,} with {reason}, in " + named_areas(pd.unique(codes[rows]))
        for reason, rows in reasons.items()
        if rows.any()
    ]
    text = "respondents were left out of the means: " + joined("; ", parts) + "."
    if parts:
        warn(text, "data")


def _sizes(areas: Rows, name: str | None, n: Array) -> Array:
    if name is None:
        return np.full(len(n), np.inf)
    sizes = read_numbers(column(areas.table, name, POPULATION), areas.spoken)[0]
    if (bad := ~(sizes >= np.maximum(n, 1))).any():
        raise InputError(
            f"column {name!r} is missing or below the sample size for "
            f"{counted(areas.spoken[bad])}. It must hold each area's number of units."
        )
    return sizes


def match_units(
    formula: str,
    units: Any,
    area: Any,
    population: Any,
    size: str | None,
    weights: str | None,
    options: Given | None = None,
) -> Units:
    """Check both tables and match them by code. `options` has `from_units`'s other arguments."""
    table, given = (
        as_frame(units, UNITS),
        {**(options or {}), "area": area, "population": population},
    )
    (name, terms), used = split_formula(formula), _domain(given.get("domain"), len(table))
    rows = table if used.all() else table[used]
    codes = table_codes(rows, area, UNITS)[0]
    areas = _read_areas(rows, given)
    member = _members(rows, codes, areas, given.get("time"))
    areas = _with_names(areas, rows, member, given)

    y, marks = read_numbers(column(rows, name, UNITS), codes)
    remedy = "Leaving these out would bias the means: give them values."
    refuse_respondents(
        marked(marks, CENSORED, len(y)), codes, name, "a bound, not a value,", remedy
    )
    weight: Array = np.ones(len(y))
    silent = np.isnan(y)
    if weights is not None:
        weight = read_numbers(column(rows, weights, UNITS), codes)[0]
        bad = (weight < 0) | (np.isnan(weight) & ~silent)
        remedy = "Correct these weights, or make them 0 to leave those respondents out."
        refuse_respondents(bad, codes, weights, "missing or negative", remedy)
    reasons = {f"no answer in {name!r}": silent, "a weight of zero": (weight == 0) & ~silent}
    kept, used = ~silent & (weight > 0), used.copy()
    if not kept.any():
        raise InputError(f"no respondent has both an answer in {name!r} and a weight above zero.")
    used[used] = kept
    n = np.bincount(member[kept], minlength=len(areas.area)).astype(float)
    _left_out(codes, reasons)
    return Units(
        table=table,
        used=used,
        areas=areas,
        member=member[kept],
        y=y[kept],
        weight=weight[kept],
        n=n,
        size=_sizes(areas, size, n),
        outcome=name,
        terms=terms,
        complete=not any(rows.any() for rows in reasons.values()),
    )


def in_percent(units: Units) -> Units:
    """With a 0/1 outcome as 0 or 100. Any other is a percentage already."""
    return replace(units, y=100 * units.y) if np.isin(units.y, (0, 1)).all() else units


def deviations(units: Units) -> tuple[Array, Array, Array]:
    """Each area's weighted mean, and each respondent's share of its weight and gap from it."""
    # An area that was sampled in full has nobody for its weights to stand for.
    weight = np.where((units.n == units.size)[units.member], 1, units.weight)
    mass = units.total(weight)
    mean = units.total(weight * units.y) / np.where(mass > 0, mass, np.nan)
    mean = np.clip(mean, units.y.min(), units.y.max())  # against rounding
    gap = units.y - mean[units.member]
    gap[np.abs(gap) <= 1e-13 * np.abs(units.y)] = 0
    return mean, weight / mass[units.member], gap


def weighted_means(units: Units) -> tuple[Array, Array, Array]:
    """Each area's mean, its linearised variance, and its effective sample size.

    Areas are strata and respondents are sampled independently within them.
    """
    n, (mean, share, gap) = units.n, deviations(units)
    with np.errstate(divide="ignore", invalid="ignore"):
        unsampled = 1 - n / units.size
        variance = unsampled * n / (n - 1) * units.total((share * gap) ** 2)
        effective = 1 / units.total(share**2) / np.where(unsampled > 0, unsampled, 1)
    variance = np.where(n == units.size, 0, np.where(n > 1, variance, np.nan))
    return mean, variance, np.where(n > 0, effective, np.nan)


#: Terms that only shift and stretch a column, by amounts that depend on the rows.
_RESCALED = re.compile(r"(?:center|scale|standardize)\(\s*(`[^`]+`|[\w.]+)\s*(?:,[^()]*)?\)")


def _stacked(units: Units, rows: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The covariates of the respondents and then of the areas, and those that vary within areas."""
    table, member = units.population, units.member
    in_rows, in_table = ({tidy(name) for name in frame.columns} for frame in (rows, table))
    stacked, varying = {}, []
    for name in sorted({*variables(units.terms, rows), *variables(units.terms, table)}):
        if tidy(name) in in_table and tidy(name) not in in_rows:
            overall = column(table, name, POPULATION)
            own = overall.iloc[member]
        else:
            own = column(rows, name, UNITS)
            overall = own.iloc[np.zeros(len(table), dtype=int)]  # a filler that is never used
            if tidy(name) not in in_table or own.groupby(member).nunique().max() > 1:
                varying.append(name)
            else:
                overall = column(table, name, POPULATION)
        stacked[name] = pd.concat([own, overall], ignore_index=True)
    return pd.DataFrame(stacked, index=pd.RangeIndex(len(member) + len(table))), varying


def _population_means(units: Units, term: str, values: Array, used: pd.DataFrame) -> Array:
    """Each area's population mean of a term that has these values for the respondents."""
    in_table, source, line = {tidy(name) for name in units.population.columns}, term, (1.0, 0.0)
    if (found := _RESCALED.fullmatch(term)) and tidy(plain := found[1].strip("`")) in in_table:
        x = used[plain].to_numpy(dtype=float)
        slope = np.ptp(values) / np.ptp(x)
        source, line = plain, (slope, values.mean() - slope * x.mean())
    if tidy(source) not in in_table:
        raise InputError(
            f"{POPULATION} needs a column {found[1].strip('`') if found else term!r} with each "
            "area's population mean of that term. Add it, or remove the term from the formula."
        )
    means = read_numbers(column(units.population, source, POPULATION), units.area)[0]
    refuse(np.isnan(means), units.area, source, f"missing in {POPULATION}", "Fill it in.")
    return line[0] * means + line[1]


def unit_design(units: Units) -> tuple[Array, Array, tuple[str, ...]]:
    """X for the respondents, its mean in each area's population, and its column names.

    The population's mean of a term follows from that table's covariates only if the term is a
    plain or rescaled column, or is the same for a whole area. Any other term needs a column of its
    own name, with centres and knots as the respondents' rows give them.
    """
    count = len(units.member)
    frame, varying = _stacked(units, units.table[units.used])
    codes = np.concatenate([units.area[units.member], units.area])
    used, seen = covariates(units.terms, frame, codes, UNITS), np.arange(len(codes)) < count
    both, names = design_matrix(units.terms, used, codes)
    if varying:
        own, own_names = design_matrix(units.terms, used[:count], codes[:count])
        if own_names != names:  # a level that only unsampled areas have
            check_rank(both, names, seen, codes, used)
        for j, term in enumerate(names):
            if any(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", term) for name in varying):
                both[:count, j] = values = own[:, own_names.index(term)]
                both[count:, j] = _population_means(units, term, values, used[:count])
    check_rank(both, names, seen, codes)
    cautions(units.terms, used[:count], codes[:count], None)
    return both[:count], both[count:], names
