"""Sheets of OpenDocument workbooks."""

import io
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element, iterparse

from cbp_bayes.files.formats.opened import Opened
from cbp_bayes.files.grid import CellGrid, Filled, Merge, sparse_grid
from cbp_bayes.files.limits import LOOSE_CELLS, check_bytes, check_count, check_shape

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_TEXT = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}"
#: One element can stand for any number of spaces. No more than this are kept, to bound memory.
_MOST_SPACES = 100


def _paragraph(element: Element) -> Iterator[str]:
    yield element.text or ""
    for child in element:
        if child.tag == f"{_TEXT}s":
            yield " " * min(int(child.get(f"{_TEXT}c", 1)), _MOST_SPACES)
        elif child.tag in (f"{_TEXT}tab", f"{_TEXT}line-break"):
            yield " "
        else:
            yield from _paragraph(child)
        yield child.tail or ""


def _cell_value(cell: Element) -> Any:
    text = "\n".join("".join(_paragraph(part)) for part in cell.iterfind(f"{_TEXT}p"))
    if text.startswith(("#", "Err:")) and text.strip("#"):
        return text
    if (number := cell.get(f"{_OFFICE}value")) is not None:
        return float(number)
    if (truth := cell.get(f"{_OFFICE}boolean-value")) is not None:
        return truth.lower() == "true"
    date = cell.get(f"{_OFFICE}date-value", "").removesuffix("T00:00:00")
    return date or cell.get(f"{_OFFICE}string-value") or text


class OpenDocument:
    """An .ods workbook, in which one element can stand for a million equal rows."""

    def __init__(self, opened: Opened) -> None:
        self.source = opened.source
        self.cells = 0
        self.characters = 0
        self.sheets: dict[str, tuple[Filled, list[Merge]]] = {}
        filled: Filled = {}
        merges: list[Merge] = []
        number = 1
        archive = zipfile.ZipFile(io.BytesIO(opened.data))
        with archive, archive.open("content.xml") as stream:
            check_bytes(archive.getinfo("content.xml").file_size, self.source, "expands to")
            for _, element in iterparse(stream):
                if element.tag == f"{_TABLE}table-row":
                    rows = int(element.get(f"{_TABLE}number-rows-repeated", 1))
                    if row := self._row(element, number, rows, merges):
                        filled |= dict.fromkeys(range(number, number + rows), row)
                    number += rows
                    element.clear()
                elif element.tag == f"{_TABLE}table":
                    self.sheets[element.get(f"{_TABLE}name", "")] = filled, merges
                    filled = {}
                    merges = []
                    number = 1
        self.names = list(self.sheets)

    def _row(self, element: Element, number: int, rows: int, merges: list[Merge]) -> dict[int, Any]:
        """The filled cells of a row that stands for so many `rows`. It adds to the `merges`."""
        row: dict[int, Any] = {}
        place = 0
        for cell in element:
            columns = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
            if (value := _cell_value(cell)) != "":
                self.cells += abs(columns * rows)
                self.characters += abs(columns * rows) * len(str(value))
                check_count(self.cells, LOOSE_CELLS, "cells", self.source)
                check_bytes(self.characters, self.source, "expands to")
                check_shape(rows, columns, self.source)
                row |= dict.fromkeys(range(place, place + columns), value)
                down = int(cell.get(f"{_TABLE}number-rows-spanned", 1))
                across = int(cell.get(f"{_TABLE}number-columns-spanned", 1))
                if down * across > 1:
                    merges.append(Merge(number, number + down - 1, place, place + across - 1))
            place += columns
        return row

    def grid(self, name: str) -> CellGrid:
        """One sheet's cells."""
        return sparse_grid(*self.sheets[name], self.source)
