"""Pick the sheet of a workbook that holds the table."""

from typing import Protocol

import numpy as np

from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.formats.opened import Opened, choose, refusing_damage, without_notes
from cbp_bayes.files.formats.table import format_of
from cbp_bayes.files.grid import CellGrid, grid_of
from cbp_bayes.messages import listing, phrase

#: A sheet holds a table if this many rows look like data, which a title or a note seldom does.
_LEAST_DATA_ROWS = 3
#: Only this many rows are looked at, so that a long sheet is judged quickly.
_SAMPLED_ROWS = 1000


class Workbook(Protocol):
    """Sheets by name. An error such as #DIV/0! is text."""

    names: list[str]

    def grid(self, name: str) -> CellGrid: ...


def _has_table(grid: CellGrid) -> bool:
    """Whether enough rows have several cells, one of them starting like a number."""
    top = [column.take(np.arange(min(len(grid), _SAMPLED_ROWS))) for column in grid.columns]
    cells = sum(column.filled().astype(int) for column in top)
    numbers = sum(column.matches(r"^\W?\d").astype(int) for column in top)
    return bool(np.sum((cells > 1) & (numbers > 0)) >= _LEAST_DATA_ROWS)


def _table_sheets(book: Workbook) -> tuple[list[str], CellGrid | None]:
    """The sheets that hold a table, and the first of them or else the longest sheet."""
    if book.names[:1] == ["estimates"] and {"model", "notes"} <= set(book.names):  # We wrote it.
        return ["estimates"], book.grid("estimates")
    tables: list[str] = []
    best = None
    for name in book.names:
        grid = book.grid(name)
        has_table = _has_table(grid)
        if not tables and (has_table or best is None or len(grid) > len(best)):
            best = grid
        if has_table:
            tables.append(name)
    return tables, best


def sheet_names(opened: Opened) -> tuple[list[str], list[str]]:
    """All sheets, and those that hold a table."""
    with refusing_damage(opened.source, "a workbook"):
        book = format_of(opened).read(opened)
        tables, _ = _table_sheets(book)
        return book.names, without_notes(tables)


def workbook_grid(opened: Opened, sheet: str | int | None) -> CellGrid:
    """The cells of the named sheet, or of the only one that holds a table."""
    source = opened.source
    with refusing_damage(source, "a workbook"):
        book = format_of(opened).read(opened)
        if sheet is not None:
            return book.grid(choose(book.names, sheet, "sheet", source))
        tables, best = _table_sheets(book)
        if len(tables) < 2:
            return grid_of([], [], source) if best is None else best
        tables = without_notes(tables)
        if len(tables) > 1:
            raise InputError(
                f"{source} has tables on the sheets {listing(tables, 20)}. "
                + phrase("Pick one with {sheet=}.")
            )
        remedy = phrase("{sheet=} picks another.")
        warn(f"read sheet {tables[0]!r} of {source}; " + remedy, "reading")
        return book.grid(tables[0])
