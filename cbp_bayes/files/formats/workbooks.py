"""Open a workbook of any kind, and pick the sheet that holds the table."""

import io
import zipfile
from collections.abc import Iterator
from typing import Any, Protocol
from xml.etree import ElementTree

import numpy as np

from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.formats.archives import Opened, choose, damage, without_notes
from cbp_bayes.files.formats.xlsx_repair import Package
from cbp_bayes.files.grid import Grid, Merge, grid_of
from cbp_bayes.files.limits import LOOSE_CELLS, check_bytes, check_count, check_shape
from cbp_bayes.messages import listing, phrase

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_TEXT = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}"
#: The filled cells of a sheet, by the row's number and the column's place.
Filled = dict[int, dict[int, Any]]


class Workbook(Protocol):
    """Sheets by name. An error such as #DIV/0! is text."""

    names: list[str]

    def grid(self, name: str) -> Grid: ...


def _sparse_grid(filled: Filled, merges: list[Merge], source: str) -> Grid:
    """A grid with only the rows and columns that are used."""
    used = sorted({place for row in filled.values() for place in row})
    check_shape(len(filled), len(used), source, loose=True)
    rows = [[row.get(place, "") for place in used] for row in filled.values()]
    spans = np.searchsorted(used, [(left, right + 1) for _, _, left, right in merges]).tolist()
    merges = [(m[0], m[1], left, end - 1) for m, (left, end) in zip(merges, spans, strict=True)]
    return grid_of(rows, list(filled), source, merges)


class _OldExcel:
    """An .xls workbook."""

    def __init__(self, data: bytes, source: str) -> None:
        import xlrd

        self.source = source
        self.book = xlrd.open_workbook(
            file_contents=data,
            logfile=io.StringIO(),
            formatting_info=True,
            on_demand=True,
            ragged_rows=True,
            ignore_workbook_corruption=True,
        )
        self.names = list(self.book.sheet_names())

    def grid(self, name: str) -> Grid:
        import xlrd

        def value(kind: int, cell: Any) -> Any:
            if kind == xlrd.XL_CELL_ERROR:
                return xlrd.error_text_from_code.get(cell, "#NUM!")
            if kind == xlrd.XL_CELL_DATE and 0 <= cell < 2_900_000:
                return xlrd.xldate_as_datetime(cell, self.book.datemode)
            return bool(cell) if kind == xlrd.XL_CELL_BOOLEAN else cell

        sheet, filled = self.book.sheet_by_name(name), {}
        for at in range(sheet.nrows):
            cells = enumerate(zip(sheet.row_types(at), sheet.row_values(at), strict=True))
            if row := {place: value(kind, cell) for place, (kind, cell) in cells if cell != ""}:
                filled[at + 1] = row
        merges = [(top + 1, end, left, right - 1) for top, end, left, right in sheet.merged_cells]
        self.book.unload_sheet(name)
        return _sparse_grid(filled, merges, self.source)


def _paragraph(element: ElementTree.Element) -> Iterator[str]:
    yield element.text or ""
    for child in element:
        if child.tag == f"{_TEXT}s":
            yield " " * min(int(child.get(f"{_TEXT}c", 1)), 100)
        elif child.tag in (f"{_TEXT}tab", f"{_TEXT}line-break"):
            yield " "
        else:
            yield from _paragraph(child)
        yield child.tail or ""


def _open_cell(cell: ElementTree.Element) -> Any:
    text = "\n".join("".join(_paragraph(part)) for part in cell.iterfind(f"{_TEXT}p"))
    if text.startswith(("#", "Err:")) and text.strip("#"):
        return text
    if (number := cell.get(f"{_OFFICE}value")) is not None:
        return float(number)
    if (truth := cell.get(f"{_OFFICE}boolean-value")) is not None:
        return truth.lower() == "true"
    stated = cell.get(f"{_OFFICE}date-value", "").removesuffix("T00:00:00")
    return stated or cell.get(f"{_OFFICE}string-value") or text


class _OpenDocument:
    """An .ods workbook, in which one element can stand for a million equal rows."""

    def __init__(self, data: bytes, source: str) -> None:
        self.source, self.cells, self.characters = source, 0, 0
        self.sheets: dict[str, tuple[Filled, list[Merge]]] = {}
        filled: Filled = {}
        merges: list[Merge] = []
        number = 1
        with zipfile.ZipFile(io.BytesIO(data)) as archive, archive.open("content.xml") as stream:
            check_bytes(archive.getinfo("content.xml").file_size, source, "expands to")
            for _, element in ElementTree.iterparse(stream):
                if element.tag == f"{_TABLE}table-row":
                    times = int(element.get(f"{_TABLE}number-rows-repeated", 1))
                    if row := self._row(element, number, times, merges):
                        filled |= dict.fromkeys(range(number, number + times), row)
                    number += times
                    element.clear()
                elif element.tag == f"{_TABLE}table":
                    self.sheets[element.get(f"{_TABLE}name", "")] = filled, merges
                    filled, merges, number = {}, [], 1
        self.names = list(self.sheets)

    def _row(
        self, element: ElementTree.Element, number: int, rows: int, merges: list[Merge]
    ) -> dict[int, Any]:
        row: dict[int, Any] = {}
        place = 0
        for cell in element:
            times = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
            if (value := _open_cell(cell)) != "":
                self.cells += abs(times * rows)
                self.characters += abs(times * rows) * len(str(value))
                check_count(self.cells, LOOSE_CELLS, "cells", self.source)
                check_bytes(self.characters, self.source, "expands to")
                check_shape(rows, times, self.source)
                row |= dict.fromkeys(range(place, place + times), value)
                down = int(cell.get(f"{_TABLE}number-rows-spanned", 1))
                across = int(cell.get(f"{_TABLE}number-columns-spanned", 1))
                if down * across > 1:
                    merges.append((number, number + down - 1, place, place + across - 1))
            place += times
        return row

    def grid(self, name: str) -> Grid:
        return _sparse_grid(*self.sheets[name], self.source)


def _open(opened: Opened) -> Workbook:
    kind: Any = {".xls": _OldExcel, ".ods": _OpenDocument}.get(opened.suffix, Package)
    return kind(opened.data, opened.source)


def _has_table(grid: Grid) -> bool:
    """Whether three rows have several cells, one of them starting like a number."""
    top = [column.take(np.arange(min(len(grid), 1000))) for column in grid.columns]
    cells = sum(column.filled().astype(int) for column in top)
    numbers = sum(column.matches(r"^\W?\d").astype(int) for column in top)
    return bool(np.sum((cells > 1) & (numbers > 0)) > 2)


def _survey(book: Workbook) -> tuple[list[str], Grid | None]:
    """The sheets that hold a table, and the first of them or else the longest sheet."""
    if book.names[:1] == ["estimates"] and {"model", "notes"} <= set(book.names):  # our own
        return book.names[:1], book.grid(book.names[0])
    tables: list[str] = []
    best = None
    for name in book.names:
        grid = book.grid(name)
        holds = _has_table(grid)
        if not tables and (holds or best is None or len(grid) > len(best)):
            best = grid
        tables += [name] * holds
    return tables, best


def sheet_names(opened: Opened) -> tuple[list[str], list[str]]:
    """All sheets, and those that hold a table."""
    with damage(opened.source, "a workbook"):
        book = _open(opened)
        return book.names, without_notes(_survey(book)[0])


def workbook_grid(opened: Opened, sheet: str | int | None) -> Grid:
    """The cells of the named sheet, or of the only one that holds a table."""
    with damage(opened.source, "a workbook"):
        book = _open(opened)
        if sheet is not None:
            return book.grid(choose(book.names, sheet, "sheet", opened.source))
        tables, best = _survey(book)
        if len(tables) > 1 and len(tables := without_notes(tables)) == 1:
            warn(
                f"read sheet {tables[0]!r} of {opened.source}; "
                + phrase("{sheet=} picks another."),
                "reading",
            )
            return book.grid(tables[0])
    if len(tables) > 1:
        raise InputError(
            f"{opened.source} has tables on the sheets {listing(tables, 20)}. "
            + phrase("Pick one with {sheet=}.")
        )
    return grid_of([], [], opened.source) if best is None else best
