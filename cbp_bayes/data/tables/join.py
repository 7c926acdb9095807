"""Match tables to one another by area code, never by position."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Index, Mask
from cbp_bayes.data.tables.area_codes import area_codes, as_frame, check_unique, table_codes
from cbp_bayes.data.tables.join_keys import rekeyed, row_keys, texts
from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.columns import aliased, as_list, find_column, keys, tidy, with_names
from cbp_bayes.files.where import LEFT_OUT
from cbp_bayes.messages import Text, counted, listing, named_areas, phrase

#: Ends the name of a column that comes from a table of errors.
ERRORS = " (errors)"
#: A column of the areas' names, which two tables may spell in two ways.
_NAME = re.compile(r"(?i)(name|label|nm|nombre|description)$")
#: Near matches are sought for this many codes among so many others, as the search is slow.
_CODES_TRIED = 8
_CODES_SEARCHED = 5000
#: The least `difflib` ratio of a near match: one wrong character in four.
_LEAST_SIMILARITY = 0.75


def loosely(code: str) -> str:
    """A code without the case and the leading zeros that other programs often change."""
    return code.casefold().lstrip("0")


def _near_matches(missing: pd.Index, spare: pd.Index) -> str:
    by_loose = {loosely(code): code for code in spare}
    searched = list(by_loose)[:_CODES_SEARCHED]
    pairs = []
    for code in missing[:_CODES_TRIED]:
        near = [loosely(code)]
        if near[0] not in by_loose:
            near = get_close_matches(near[0], searched, 1, _LEAST_SIMILARITY)
        pairs += [f"{code!r} and {by_loose[match]!r}" for match in near]
    return f" Near matches: {'; '.join(pairs)}." if pairs else ""


def positions(wanted: Any, available: Any, what: Text, remedy: Text) -> Index:
    """Where each wanted code stands among the unique available ones."""
    wanted = keys(wanted)
    available = keys(available)
    places = available.get_indexer(wanted)
    if (places < 0).any():
        missing = wanted[places < 0].unique()
        spare = available[~available.isin(wanted)]
        unused = f" It has {counted(spare, 'code')} that matched nothing." if len(spare) else ""
        fault = f" has no entry for {counted(missing)}.{unused}{_near_matches(missing, spare)} "
        raise InputError(what + fault + remedy)
    return places


def _further_keys(
    left: pd.DataFrame, right: pd.DataFrame, area: list[Any], time: Any
) -> dict[Any, Any]:
    """Columns of both tables, such as a year, that tell apart the right one's rows of one area.

    The right table's name for each is given by the left one's.
    """
    distinct = row_keys(right, area).nunique()
    if distinct == len(right):
        return {}
    theirs = {tidy(name): name for name in right.columns}
    shared = {n: theirs[tidy(n)] for n in left.columns if tidy(n) in theirs and n not in area}
    sizes = {name: right[other].nunique() for name, other in shared.items()}
    further: dict[Any, Any] = {}
    for name in sorted(shared, key=lambda name: (name != time, sizes[name])):
        repeats = 1 < sizes[name] <= (len(right) + 1) / 2
        fits = repeats and texts(left[name]).isin(texts(right[shared[name]])).all()
        if distinct < len(right) and (fits or name == time):
            finer = row_keys(right, [*area, *further.values(), shared[name]]).nunique()
            if finer > distinct:
                further[name] = shared[name]
                distinct = finer
    return further


@dataclass(frozen=True)
class _Join:
    """Two tables, and the row of the right one that belongs to each row of the left."""

    left: pd.DataFrame
    right: pd.DataFrame  # with the left's names for the columns that they are joined by
    area: list[Any]
    further: list[Any]
    rows: Index

    @property
    def on(self) -> list[Any]:
        return [*self.area, *self.further]


def _join(frame: Any, other: Any, area: Any, key: Any, time: Any, what: str, remedy: Text) -> _Join:
    left = as_frame(frame).reset_index(drop=True)
    right = rekeyed(left, as_frame(other, what), area, what, key).reset_index(drop=True)
    area = [find_column(left.columns, name) for name in as_list(area)]
    for name in area:
        area_codes(left[name], f"column {name!r}", unique=False)
        area_codes(right[name], f"column {name!r} of {what}", unique=False)
    further = _further_keys(left, right, area, time)
    right = with_names(right.rename(columns={v: k for k, v in further.items()}), right.columns)
    on = [*area, *further]
    theirs = row_keys(right, on)
    if len(twice := theirs[theirs.duplicated()].unique()):
        copies = right[theirs == twice[0]]
        differing = [repr(name) for name, cells in copies.items() if texts(cells).nunique() > 1]
        raise InputError(
            f"{what} repeats {counted(twice, 'code')}, and needs one row for each. The rows of "
            f"{twice[0]} differ in {listing(differing, 4) or 'nothing'}. Pick its rows as you read "
            "it, or give both tables the column that tells them apart."
        )
    rows = positions(row_keys(left, on), theirs, what, remedy)
    if further:
        warn(f"{what} has several rows for an area, so it was joined by {listing(on)}.", "reading")
    return _Join(left, right, area, list(further), rows)


def _unsampled(join: _Join, time: Any, left_out: Any) -> tuple[pd.DataFrame, Index]:
    """The keys of the rows that only the right table has, and their places in it."""
    spare = np.ones(len(join.right), bool)
    spare[join.rows] = False
    if join.further:
        spare &= row_keys(join.right, join.further).isin(row_keys(join.left, join.further))
    if left_out:
        spare &= ~row_keys(join.right, join.area).isin([" / ".join(c) for c in left_out["codes"]])
    rows = np.flatnonzero(spare)
    new_keys = join.right[join.on].iloc[rows]
    if time is None or time in join.further:
        return new_keys, rows
    periods = join.left[[time]].dropna().drop_duplicates()
    return new_keys.merge(periods, how="cross"), np.repeat(rows, len(periods))


def _differ(ours: pd.Series, theirs: pd.Series) -> Mask:
    return np.asarray(texts(ours) != texts(theirs))


def join_covariates(
    frame: Any,
    covariates: Any,
    *,
    area: str | Sequence[str],
    covariates_area: str | Sequence[str] | None = None,
    time: str | None = None,
) -> pd.DataFrame:
    """Add a table of area covariates to a table of direct estimates, matching by code.

    Every area of `frame` must have covariates. Areas that only `covariates` lists are added at
    the end as unsampled, with a warning that names them, unless `read_table` left them out of
    `frame` by `where=`. Codes match with or without a Census prefix such as `1400000US`.

    Args:
        frame: The direct estimates.
        covariates: One row for each area. If it has several, it is also joined by the columns,
            such as a year, that both tables have and that tell those rows apart.
        area: Column of area codes in `frame`, or a list of them.
        covariates_area: The same in `covariates`. The default is the column of that name or,
            failing that, the one that holds those codes.
        time: Column of periods, if `frame` has a row for each area and period.
    """
    time = None if time is None else find_column(as_frame(frame).columns, time)
    remedy = "Correct the codes, add the covariates, or remove those areas."
    join = _join(frame, covariates, area, covariates_area, time, "the covariate table", remedy)
    left = join.left
    attrs = getattr(frame, "attrs", {})
    if time is None:
        check_unique(left, table_codes(left, join.on)[0], join.on, join.on)
    new_keys, new_rows = _unsampled(join, time, attrs.get(LEFT_OUT))
    columns = dict(left.reindex(range(len(left) + len(new_rows))).items())
    if len(new_rows):
        for name, values in new_keys.items():
            both = pd.concat([left[name], values], ignore_index=True)
            alike = (left[name].dtype.kind in "iuf") == (values.dtype.kind in "iuf")
            columns[name] = both if alike else pd.Series(keys(both), dtype=object)
    added = join.right.drop(columns=join.on).iloc[np.append(join.rows, new_rows)]
    left_names = {tidy(name): name for name in left.columns}
    for name, values in added.reset_index(drop=True).items():
        ours = left_names.get(tidy(name))
        if ours is None:
            columns[name] = values
        elif not (differ := _differ(left[ours], values[: len(left)])).any():
            columns[ours] = values
        elif _NAME.search(str(name)) and values.dtype.kind == "O":
            columns[ours] = pd.concat([left[ours], values[len(left) :]])
            warn(f"both tables have names in {name!r}; those of the estimates are kept.", "reading")
        else:
            codes = row_keys(left, join.on)[differ].unique()
            raise InputError(
                f"both tables have a column {name!r}, and they differ for {counted(codes)}. "
                "Rename or remove it in one of them."
            )
    if len(new_rows):
        codes = row_keys(new_keys, join.on).unique()
        warn("the covariate table adds " + named_areas(codes) + " with no sample.", "areas")
    table = with_names(pd.DataFrame(columns), [*join.right.columns, *left.columns])
    table.attrs = dict(attrs)
    return table


def join_errors(frame: Any, errors: Any, *, area: str | Sequence[str]) -> pd.DataFrame:
    """Add the errors that are published as a second table of the same shape, matching by code.

    A column of `errors` whose name `frame` has too is added as `NAME (errors)`. Every row of
    `frame` needs one in `errors`, whose other rows are left out. Where an area has several rows,
    the columns that tell them apart, such as a year, are matched too.
    """
    remedy = phrase(
        "Check that both tables cover the same areas, or leave those out with {where=}."
    )
    join = _join(frame, errors, area, None, None, "the table of errors", remedy)
    left = join.left
    right = join.right.iloc[join.rows].reset_index(drop=True)
    taken = {tidy(n): c for c in left.columns for n in (c, *getattr(c, "aliases", ()))}
    added = {}
    for name in (name for name in right.columns if name not in join.on):
        ours = taken.get(tidy(name))
        if ours is None or _differ(left[ours], right[name]).any():
            names = [str(name), *getattr(name, "aliases", ())]
            free = [text for text in names if tidy(text) not in taken]
            marked = [f"{text}{ERRORS}" for text in names]
            added[aliased(marked[0] if ours else names[0], [*marked, *free])] = right[name]
    if not added:
        raise InputError(
            "the table of errors holds the same values as the estimates. Name the file, member or "
            "sheet that holds the errors."
        )
    warn(
        f"matched all {len(left):,} rows by {listing(join.on)} to the table of errors, which has "
        f"{len(join.right):,}.",
        "reading",
    )
    table = with_names(pd.DataFrame(dict(left.items()) | added), [*left.columns, *added])
    table.attrs = dict(getattr(frame, "attrs", {}))
    return table
