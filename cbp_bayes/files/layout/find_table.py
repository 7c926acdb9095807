"""Find the table in a grid of cells: its header, its rows, and what lies around them."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.cells.numerals import is_number
from cbp_bayes.files.columns import tidy
from cbp_bayes.files.grid import Column, Grid, Places, as_mask
from cbp_bayes.files.layout.headers import column_names
from cbp_bayes.files.layout.row_roles import (
    Row,
    cells_at,
    filled_places,
    find_header,
    headings_above,
    is_data,
    is_footnote,
    is_label,
    numeric_columns,
)
from cbp_bayes.messages import counted, listing, phrase

_NOTES = re.compile(r"(?i)(foot)?notes?:?|sources?:?|(symbol )?legend:?|key:?")
#: Titles and footnotes are looked for in this many rows at each end.
_EDGE = 300


@dataclass(frozen=True)
class Table:
    """Columns by name, with each row's number in the file."""

    columns: dict[str, Column]
    rows: Places
    header: list[int]  # the rows that the names come from
    labels: dict[str, str]  # what a row under the names says of each column
    titles: list[str]  # the text above the names


def _check_widths(grid: Grid, body: Places, header: Row, numeric: list[int], source: str) -> None:
    """Cells that do not line up with the header would be read under the wrong names."""
    long = np.zeros(len(body), bool)
    for column in grid.columns[len(header) :]:
        long |= column.filled()[body]
    if long.any():
        raise InputError(
            f"{source} has more cells than its {len(header)} column names in "
            f"{counted(grid.numbers[body[long]], 'row')}. Put quotes around cells that hold the "
            + phrase("separator, or set {sep=} or {header=}.")
        )
    # A cell lost from the middle of a row cannot be told from one lost at its end. So a short row
    # is safe only if it has no number to slip, or if all rows stop there, or if it lacks only text.
    named, widths = filled_places(header)[-1] + 1, grid.widths[body]
    short = (widths < named) & (widths > min(numeric, default=1)) & (widths > 1)
    if not short.any():
        return
    lacking = listing([repr(name) for name in header[widths[short].min() : named]])
    usual = np.bincount(widths[short]).argmax()
    if widths[widths > 1].max() == usual or usual > max(numeric, default=named):
        ends = grid.columns[usual - 1].filled()[body]
        short &= (widths != usual) | ~(ends | (np.mean(widths == usual) > 0.5))
    if short.any():
        raise InputError(
            f"{source} has fewer cells than its {named} column names in "
            f"{counted(grid.numbers[body[short]], 'row')}. If the file is whole, add the missing "
            "separators, so that no value can slip a column."
        )
    warn(f"{source}: rows stop short of the last names, so are empty under {lacking}.", "reading")


def _repeats(grid: Grid, body: Places, row: Row) -> Places:
    """The rows that repeat a header row, as a new page does."""
    for place in [*filled_places(row), *range(len(grid.columns))]:
        if len(body):
            cells = grid.columns[place].take(body).text
            body = body[as_mask(pc.equal(cells, cells_at(row, [place])[0]))]
    return body


def _merged_down(grid: Grid, place: int, body: Places) -> Column:
    """A column in which text that is merged over several rows stands in each of them."""
    column, origin = grid.columns[place], np.arange(len(grid) if grid.merges else 0)
    for first, last, left, right in grid.merges:
        if left == right == place and first >= grid.numbers[body[0]]:
            top, end = np.searchsorted(grid.numbers, [first, last + 1])
            if top < end and column.stored is not None and not column.stored[top]:
                origin[top:end] = top
    if not grid.merges:
        return column.take(body)
    text = pc.if_else(pa.array(column.filled()), column.text, column.text.take(origin))
    return Column(text, column.stored).take(body)


@dataclass(frozen=True)
class _Sample:
    """The rows near a grid's ends, and some of the others, which stand for all."""

    at: Places
    rows: list[Row]
    numbers: list[int]


@dataclass(frozen=True)
class _Head:
    """The header, by its rows' places in the sample."""

    top: int  # the main row of names
    stack: list[int]  # it and the rows around it that may add to the names
    start: int  # the first row of data
    numeric: list[int]  # the columns that hold numbers


def _sample(grid: Grid, header: list[int]) -> _Sample:
    count, asked = len(grid), int(np.searchsorted(grid.numbers, max(header, default=0)))
    at = np.unique(
        np.r_[:_EDGE, asked - 9 : asked + 9, : count : count // _EDGE + 1, count - _EDGE : count]
    )
    at = at[(at >= 0) & (at < count)]
    return _Sample(at, grid.rows(at), grid.numbers[at].tolist())


def _head(
    sample: _Sample, area: Sequence[str], header: list[int], missing: Collection[str], source: str
) -> _Head:
    rows, numbers = sample.rows, sample.numbers
    for number in set(header) - set(numbers):
        raise InputError(f"row {number} of {source} is empty. " + phrase("Count {header=} from 1."))
    given = [numbers.index(number) for number in header]
    top = given[-1] if given else find_header(rows, numeric_columns(rows), area, source)
    numeric, start = numeric_columns(rows[top + 1 :]), top + 1
    names = cells_at(rows[top], numeric)
    if not given and is_data(rows[top], numeric) and any(re.search(r"[.,]\d", n) for n in names):
        warn(
            f"{source}: row {numbers[top]} is taken for the column names, though it holds numbers. "
            + phrase("If it is data, add a row of names or point to one with {header=}."),
            "reading",
        )
    last = min(len(rows) - 1, top + 4)
    while start < last and is_label(rows[start], rows[start + 1 :], numeric, missing):
        start += 1
    stack = given if len(given) > 1 else [*headings_above(rows, numbers, top), *range(top, start)]
    unnamed = len(stack) > 1 and not any(rows[i][0] for i in stack)
    if unnamed and start < last and filled_places(rows[start]) == [0]:  # as pandas writes its index
        stack, start = [*stack, start], start + 1
    return _Head(top, stack, start, numeric)


def _stop(grid: Grid, sample: _Sample, head: _Head, width: int, codes: list[int]) -> int:
    """The place in the sample of the first footnote."""
    rows, at, start, stop = sample.rows, sample.at, head.start, len(sample.rows)
    gaps = np.flatnonzero(np.diff(grid.numbers) > 1) + 1
    gaps = gaps[gaps > max(at[start - 1] + 1, len(grid) - _EDGE)]
    lone = (i for i in range(start + 1, stop) if filled_places(rows[i]) == [0])
    heading = min((i for i in lone if _NOTES.fullmatch(rows[i][0])), default=stop)
    # A column that the rows of data leave empty, such as one for notes, holds no area's name.
    data = [row for row in rows[start:] if any(map(is_number, row))]
    unused = {0} if sum(bool(row[0]) for row in data) < len(data) / 2 else set()
    while stop > start and len(grid) - at[stop - 1] <= _EDGE:
        # Gaps set notes apart, unless the rows of data have them too.
        apart = 0 < np.sum(gaps <= at[stop - 1]) < (at[stop - 1] - at[start] + 1) / 2
        apart = apart or heading < stop or set(filled_places(rows[stop - 1])) == unused
        if not is_footnote(rows[stop - 1], head.numeric, width, bool(apart), codes):
            break
        stop -= 1
    return stop


def _report(grid: Grid, lost: list[int], joined: list[int], aside: Places, source: str) -> None:
    said = []
    if lost:
        said.append(f"{counted(lost, 'row')} above the column names held numbers and went unused.")
    if len(joined) > 1:
        said.append(f"the column names join rows {listing(joined)}.")
    if len(aside):
        first = next(filter(None, grid.rows(aside[:1])[0]))
        said.append(
            f"{counted(grid.numbers[aside], 'row')} held labels or notes and no data, starting "
            f"with {first[:40]!r}."
        )
    for words in said:
        warn(f"{source}: {words}", "reading")


def find_table(
    grid: Grid, area: Sequence[str], header: list[int], missing: Collection[str], source: str
) -> Table:
    """Cut the table out. Text that is set aside among or below its rows is reported."""
    if len(grid) < 2:
        raise InputError(f"{source} has no table: it needs a row of column names and rows of data.")
    sample = _sample(grid, header)
    head = _head(sample, area, sorted(set(header)), missing, source)
    rows, at, numbers, top = sample.rows, sample.at, sample.numbers, head.top
    width = max(len(rows[i]) for i in head.stack if i == top or len(header) > 1 or i > top)
    stack = {numbers[i]: cells_at(rows[i], range(width)) for i in head.stack}
    wanted = {tidy(name) for name in area}
    codes = [p for row in stack.values() for p, cell in enumerate(row) if tidy(cell) in wanted]
    stop = _stop(grid, sample, head, width, codes)
    body = np.arange(at[head.start - 1] + 1, at[stop - 1] + 1)
    repeated = [rows[i] for i in head.stack if i == top or len(filled_places(rows[i])) > 1]
    again = np.concatenate([_repeats(grid, body, row) for row in repeated])
    body = np.setdiff1d(body, again) if len(again) else body
    if not len(body):
        raise InputError(f"{source} has column names but no rows of data.")
    main = stack[numbers[top]]
    _check_widths(grid, body, main, head.numeric, source)
    used = [p for p in range(width) if main[p] or grid.columns[p].filled()[body].any()]
    names, heading = column_names(
        stack, None if len(header) > 1 else numbers[top], used, grid.merges
    )
    labels = [i for i in range(top + 1, head.start) if numbers[i] not in heading]
    lost = [
        numbers[i]
        for i in range(top)
        if is_data(rows[i], head.numeric) and numbers[i] not in heading
    ]
    aside = np.unique(np.r_[at[labels], again, at[stop:]])
    _report(grid, lost, heading * (len(header) < 2), aside, source)
    return Table(
        {name: _merged_down(grid, place, body) for name, place in zip(names, used, strict=True)},
        grid.numbers[body],
        heading,
        dict(zip(map(str, names), cells_at(rows[labels[0]], used), strict=True)) if labels else {},
        [" ".join(filter(None, row)) for row in rows[: numbers.index(heading[0])]],
    )
