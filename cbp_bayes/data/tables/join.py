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
from cbp_bayes.data.tables.join_keys import rekeyed, texts
from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.columns import aliased, as_list, find_column, keys, tidy, with_names
from cbp_bayes.files.where import LEFT_OUT
from cbp_bayes.messages import (
    Text,
    counted,
    listing,
    named_areas,
    phrase,
)

#: Ends the name of a column that comes from a table of errors.
ERRORS = " (errors)"
_NAME = re.compile(r"(?i)(name|label|nm|nombre|description)$")


def _near_matches(missing: pd.Index, spare: pd.Index) -> str:
    loose = {code.casefold().lstrip("0"): code for code in spare}
    pairs = []
    for code in missing[:8]:
        plain = code.casefold().lstrip("0")
        near = [plain] if plain in loose else get_close_matches(plain, list(loose)[:5000], 1, 0.75)
        pairs += [f"{code!r} and {loose[match]!r}" for match in near]
    return f" Near matches: {'; '.join(pairs)}." if pairs else ""


def positions(wanted: Any, available: Any, what: Text, remedy: Text) -> Index:
    """Where each wanted code stands among the unique available ones."""
    wanted, available = keys(wanted), keys(available)
    at = available.get_indexer(wanted)
    if (at < 0).any():
        missing, spare = wanted[at < 0].unique(), available[~available.isin(wanted)]
        unused = f" It has {counted(spare, 'code')} that matched nothing." if len(spare) else ""
        raise InputError(
            what + f" has no entry for {counted(missing)}.{unused}"
            f"{_near_matches(missing, spare)} " + remedy
        )
    return at


def _row_keys(frame: pd.DataFrame, names: list[Any]) -> pd.Index:
    """One text for each row, from these columns."""
    parts = [texts(frame[name]) for name in names]
    return (
        parts[0]
        if len(parts) == 1
        else pd.Index(map(" / ".join, zip(*parts, strict=True)), dtype=object)
    )


def _further_keys(
    left: pd.DataFrame, right: pd.DataFrame, area: list[Any], time: Any
) -> dict[Any, Any]:
    """Columns of both tables, such as a year, that tell apart the right one's rows of one area."""
    if (distinct := _row_keys(right, area).nunique()) == len(right):
        return {}
    theirs, found = {tidy(name): name for name in right.columns}, dict[Any, Any]()
    shared = {n: theirs[tidy(n)] for n in left.columns if tidy(n) in theirs and n not in area}
    sizes = {name: right[other].nunique() for name, other in shared.items()}
    for name in sorted(shared, key=lambda name: (name != time, sizes[name])):
        fits = (
            1 < sizes[name] <= (len(right) + 1) / 2
            and texts(left[name]).isin(texts(right[shared[name]])).all()
        )
        if distinct < len(right) and (fits or name == time):
            finer = _row_keys(right, [*area, *found.values(), shared[name]]).nunique()
            if finer > distinct:
                found[name], distinct = shared[name], finer
    return found


@dataclass(frozen=True)
class _Match:
    """Two tables, and the row of the right one that belongs to each row of the left."""

    left: pd.DataFrame
    right: pd.DataFrame  # with the left's names for the columns that they are joined by
    area: list[Any]
    further: list[Any]
    at: Index


def _match(
    frame: Any, other: Any, area: Any, key: Any, time: Any, what: str, remedy: Text
) -> _Match:
    left = as_frame(frame).reset_index(drop=True)
    right = rekeyed(left, as_frame(other, what), area, what, key).reset_index(drop=True)
    here = [find_column(left.columns, name) for name in as_list(area)]
    for name in here:
        area_codes(left[name], f"column {name!r}", unique=False)
        area_codes(right[name], f"column {name!r} of {what}", unique=False)
    further = _further_keys(left, right, here, time)
    right = with_names(right.rename(columns={v: k for k, v in further.items()}), right.columns)
    on = [*here, *further]
    ours, theirs = _row_keys(left, on), _row_keys(right, on)
    if len(twice := theirs[theirs.duplicated()].unique()):
        rows = right[theirs == twice[0]]
        apart = [repr(name) for name, cells in rows.items() if texts(cells).nunique() > 1]
        raise InputError(
            f"{what} repeats {counted(twice, 'code')}, and needs one row for each. The rows of "
            f"{twice[0]} differ in {listing(apart, 4) or 'nothing'}. Pick its rows as you read "
            "it, or give both tables the column that tells them apart."
        )
    at = positions(ours, theirs, what, remedy)
    if further:
        warn(f"{what} has several rows for an area, so it was joined by {listing(on)}.", "reading")
    return _Match(left, right, here, list(further), at)


def _unsampled(match: _Match, time: Any, left_out: Any) -> tuple[pd.DataFrame, Index]:
    """The keys of the rows that only the right table has, and their places in it."""
    left, right = match.left, match.right
    spare = np.ones(len(right), bool)
    spare[match.at] = False
    if match.further:
        spare &= _row_keys(right, match.further).isin(_row_keys(left, match.further))
    if left_out:
        spare &= ~_row_keys(right, match.area).isin([" / ".join(c) for c in left_out["codes"]])
    at = np.flatnonzero(spare)
    rows = right[[*match.area, *match.further]].iloc[at]
    if time is not None and time not in match.further:
        periods = left[[time]].dropna().drop_duplicates()
        rows, at = rows.merge(periods, how="cross"), np.repeat(at, len(periods))
    return rows, at


def _same(ours: pd.Series, theirs: pd.Series) -> Mask:
    return np.asarray(texts(ours) == texts(theirs))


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
    match = _match(frame, covariates, area, covariates_area, time, "the covariate table", remedy)
    left, on, attrs = match.left, [*match.area, *match.further], getattr(frame, "attrs", {})
    codes = _row_keys(left, on)
    if time is None:
        check_unique(left, table_codes(left, on)[0], on, on)
    rows, extra = _unsampled(match, time, attrs.get(LEFT_OUT))
    joined = dict(left.reindex(range(len(left) + len(rows))).items())
    for name, values in rows.items() if len(rows) else ():
        both = pd.concat([left[name], values], ignore_index=True)
        alike = (left[name].dtype.kind in "iuf") == (values.dtype.kind in "iuf")
        joined[name] = both if alike else pd.Series(keys(both), dtype=object)
    added = match.right.drop(columns=on).iloc[np.append(match.at, extra)].reset_index(drop=True)
    shared = {tidy(name): name for name in left.columns}
    for name, values in added.items():
        ours = shared.get(tidy(name))
        differ = np.zeros(0, bool) if ours is None else ~_same(left[ours], values[: len(left)])
        if not differ.any():
            joined[name if ours is None else ours] = values
        elif _NAME.search(str(name)) and values.dtype.kind == "O":
            joined[ours] = pd.concat([left[ours], values[len(left) :]])
            warn(f"both tables have names in {name!r}; those of the estimates are kept.", "reading")
        else:
            raise InputError(
                f"both tables have a column {name!r}, and they differ for "
                f"{counted(codes[differ].unique())}. Rename or remove it in one of them."
            )
    if len(rows):
        new = _row_keys(rows, [*match.area, *match.further]).unique()
        warn("the covariate table adds " + named_areas(new) + " with no sample.", "areas")
    table = with_names(pd.DataFrame(joined), [*match.right.columns, *left.columns])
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
    match = _match(frame, errors, area, None, None, "the table of errors", remedy)
    left, on = match.left, [*match.area, *match.further]
    right = match.right.iloc[match.at].reset_index(drop=True)
    taken = {tidy(n): c for c in left.columns for n in (c, *getattr(c, "aliases", ()))}
    added = {}
    for name in (name for name in right.columns if name not in on):
        ours = taken.get(tidy(name))
        if ours is None or not _same(left[ours], right[name]).all():
            names = [str(name), *getattr(name, "aliases", ())]
            own = [text for text in names if tidy(text) not in taken]
            marked = [f"{text}{ERRORS}" for text in names]
            added[aliased(marked[0] if ours else names[0], [*marked, *own])] = right[name]
    if not added:
        raise InputError(
            "the table of errors holds the same values as the estimates. Name the file, member or "
            "sheet that holds the errors."
        )
    warn(
        f"matched all {len(left):,} rows by {listing(on)} to the table of errors, which has "
        f"{len(match.right):,}.",
        "reading",
    )
    table = with_names(pd.DataFrame(dict(left.items()) | added), [*left.columns, *added])
    table.attrs = dict(getattr(frame, "attrs", {}))
    return table
