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
from cbp_bayes.files.grid import CellGrid, Places, TextColumn, as_mask
from cbp_bayes.files.layout.headers import column_names
from cbp_bayes.files.layout.row_roles import (
    FURTHER_HEADER_ROWS,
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
#: The rows that `header=` may join lie within this many of the last.
_HEADER_SPAN = 9


@dataclass(frozen=True)
class Table:
    """Columns by name, with each row's number in the file."""

    columns: dict[str, TextColumn]
    row_numbers: Places
    header: list[int]  # the rows that the names come from
    labels: dict[str, str]  # what a row under the names says of each column
    titles: list[str]  # the text above the names


def _check_widths(
    grid: CellGrid, body: Places, header: Row, numeric: list[int], source: str
) -> None:
    """Cells that do not line up with the header would be read under the wrong names."""
    long = np.zeros(len(body), bool)
    for column in grid.columns[len(header) :]:
        long |= column.filled()[body]
    if long.any():
        raise InputError(
            f"{source} has more cells than its {len(header)} column names in "
            f"{counted(grid.row_numbers[body[long]], 'row')}. Put quotes around cells that hold "
            + phrase("the separator, or set {sep=} or {header=}.")
        )
    # A cell lost from the middle of a row cannot be told from one lost at its end. So a short row
    # is safe only if it has no number to slip, or if all rows stop there, or if it lacks only text.
    named = filled_places(header)[-1] + 1
    widths = grid.widths[body]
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
            f"{counted(grid.row_numbers[body[short]], 'row')}. If the file is whole, add the "
            "missing separators, so that no value can slip a column."
        )
    warn(f"rows stop short of the last names, so are empty under {lacking}.", "reading", source)


def _repeats(grid: CellGrid, body: Places, row: Row) -> Places:
    """The rows that repeat a header row, as a new page does."""
    for place in [*filled_places(row), *range(len(grid.columns))]:
        if len(body):
            cells = grid.columns[place].take(body).text
            body = body[as_mask(pc.equal(cells, cells_at(row, [place])[0]))]
    return body


def _merged_down(grid: CellGrid, place: int, body: Places) -> TextColumn:
    """A column in which text that is merged over several rows stands in each of them."""
    column = grid.columns[place]
    if not grid.merges:
        return column.take(body)
    origin = np.arange(len(grid))
    for merge in grid.merges:
        if merge.left == merge.right == place and merge.top >= grid.row_numbers[body[0]]:
            start, stop = np.searchsorted(grid.row_numbers, [merge.top, merge.bottom + 1])
            if start < stop and column.stored is not None and not column.stored[start]:
                origin[start:stop] = start
    text = pc.if_else(pa.array(column.filled()), column.text, column.text.take(origin))
    return TextColumn(text, column.stored).take(body)


def _sampled_places(grid: CellGrid, header: list[int]) -> Places:
    """The rows near a grid's ends and its stated header, and some others, which stand for all."""
    count = len(grid)
    stated = np.searchsorted(grid.row_numbers, max(header, default=0))
    places = np.r_[
        :_EDGE,
        stated - _HEADER_SPAN : stated + _HEADER_SPAN,
        : count : count // _EDGE + 1,
        count - _EDGE : count,
    ]
    return np.unique(places[(places >= 0) & (places < count)])


@dataclass(frozen=True)
class _Header:
    """The header, by its rows' places in the sample."""

    main: int  # the main row of names
    stack: list[int]  # it and the rows around it that may add to the names
    start: int  # the first row of data
    numeric: list[int]  # the columns that hold numbers


def _locate_header(
    rows: list[Row],
    numbers: list[int],
    area: Sequence[str],
    header: list[int],
    missing: Collection[str],
    source: str,
) -> _Header:
    if empty := set(header) - set(numbers):
        raise InputError(
            f"row {empty.pop()} of {source} is empty. " + phrase("Count {header=} from 1.")
        )
    given = [numbers.index(number) for number in header]
    main = given[-1] if given else find_header(rows, area, source)
    start = main + 1
    numeric = numeric_columns(rows[start:])
    has_decimals = any(re.search(r"[.,]\d", name) for name in cells_at(rows[main], numeric))
    if not given and has_decimals and is_data(rows[main], numeric):
        warn(
            f"row {numbers[main]} is taken for the column names, though it holds "
            + phrase("numbers. If it is data, add a row of names or point to one with {header=}."),
            "reading",
            source,
        )
    last = min(len(rows) - 1, start + FURTHER_HEADER_ROWS)
    while start < last and is_label(rows[start], rows[start + 1 :], numeric, missing):
        start += 1
    stack = given if len(given) > 1 else [*headings_above(rows, numbers, main), *range(main, start)]
    # pandas writes the name of its index in a row of its own, under stacked names.
    first_unnamed = len(stack) > 1 and not any(rows[i][0] for i in stack)
    if first_unnamed and start < last and filled_places(rows[start]) == [0]:
        return _Header(main, [*stack, start], start + 1, numeric)
    return _Header(main, stack, start, numeric)


def _first_footnote(
    grid: CellGrid, places: Places, rows: list[Row], head: _Header, width: int, codes: list[int]
) -> int:
    """Where the footnotes begin among the sampled `rows`, which lie at these `places`."""
    start = head.start
    stop = len(rows)
    gaps = np.flatnonzero(np.diff(grid.row_numbers) > 1) + 1
    gaps = gaps[gaps > max(places[start - 1] + 1, len(grid) - _EDGE)]
    lone = (i for i in range(start + 1, stop) if filled_places(rows[i]) == [0])
    notes_heading = next((i for i in lone if _NOTES.fullmatch(rows[i][0])), stop)
    # A first column that the rows of data leave empty, such as one for notes, holds no area's name.
    data = [row for row in rows[start:] if any(map(is_number, row))]
    first_unused = sum(bool(row[0]) for row in data) < len(data) / 2
    while stop > start and len(grid) - places[stop - 1] <= _EDGE:
        row = rows[stop - 1]
        place = places[stop - 1]
        # Gaps set notes apart, unless the rows of data have them too.
        after_gap = 0 < np.sum(gaps <= place) < (place - places[start] + 1) / 2
        apart = after_gap or notes_heading < stop or (first_unused and filled_places(row) == [0])
        if not is_footnote(row, head.numeric, width, bool(apart), codes):
            break
        stop -= 1
    return stop


def find_table(
    grid: CellGrid, area: Sequence[str], header: list[int], missing: Collection[str], source: str
) -> Table:
    """Cut the table out. Text that is set aside among or below its rows is reported."""
    if len(grid) < 2:
        raise InputError(f"{source} has no table: it needs a row of column names and rows of data.")
    places = _sampled_places(grid, header)
    rows = grid.rows(places)
    numbers = grid.row_numbers[places].tolist()
    head = _locate_header(rows, numbers, area, sorted(set(header)), missing, source)
    join_stated = len(header) > 1
    width = max(len(rows[i]) for i in head.stack if join_stated or i >= head.main)
    stack = {numbers[i]: cells_at(rows[i], range(width)) for i in head.stack}

    wanted = {tidy(name) for name in area}
    codes = [p for row in stack.values() for p, cell in enumerate(row) if tidy(cell) in wanted]
    stop = _first_footnote(grid, places, rows, head, width, codes)
    body = np.arange(places[head.start - 1] + 1, places[stop - 1] + 1)
    name_rows = [rows[i] for i in head.stack if i == head.main or len(filled_places(rows[i])) > 1]
    repeats = np.concatenate([_repeats(grid, body, row) for row in name_rows])
    if len(repeats):
        body = np.setdiff1d(body, repeats)
    if not len(body):
        raise InputError(f"{source} has column names but no rows of data.")

    main = numbers[head.main]
    _check_widths(grid, body, stack[main], head.numeric, source)
    used = [p for p in range(width) if stack[main][p] or grid.columns[p].filled()[body].any()]
    names, heading = column_names(stack, None if join_stated else main, used, grid.merges)
    label_rows = [i for i in range(head.main + 1, head.start) if numbers[i] not in heading]

    data_above = [numbers[i] for i in range(head.main) if is_data(rows[i], head.numeric)]
    if lost := [number for number in data_above if number not in heading]:
        warn(
            f"{counted(lost, 'row')} above the column names held numbers and went unused.",
            "reading",
            source,
        )
    if len(heading) > 1 and not join_stated:
        warn(f"the column names join rows {listing(heading)}.", "reading", source)
    aside = np.unique(np.r_[places[label_rows], repeats, places[stop:]])
    if len(aside):
        first = next(filter(None, grid.rows(aside[:1])[0]))
        warn(
            f"{counted(grid.row_numbers[aside], 'row')} held labels or notes and no "
            f"data, starting with {first[:40]!r}.",
            "reading",
            source,
        )

    columns = {name: _merged_down(grid, p, body) for name, p in zip(names, used, strict=True)}
    labels = {}
    if label_rows:
        labels = dict(zip(map(str, names), cells_at(rows[label_rows[0]], used), strict=True))
    titles = [" ".join(filter(None, row)) for row in rows[: numbers.index(heading[0])]]
    return Table(columns, grid.row_numbers[body], heading, labels, titles)
