"""Sheets of .xls workbooks."""

import io
from typing import Any

from cbp_bayes.files.formats.opened import Opened
from cbp_bayes.files.grid import CellGrid, Merge, sparse_grid

#: A date is a count of days. Python's dates end with the year 9999, a little beyond this count.
_LAST_DAY = 2_900_000


class OldExcel:
    """An .xls workbook."""

    def __init__(self, opened: Opened) -> None:
        import xlrd

        self.source = opened.source
        self.book = xlrd.open_workbook(
            file_contents=opened.data,
            logfile=io.StringIO(),
            formatting_info=True,
            on_demand=True,
            ragged_rows=True,
            ignore_workbook_corruption=True,
        )
        self.names = self.book.sheet_names()

    def grid(self, name: str) -> CellGrid:
        """One sheet's cells."""
        import xlrd

        def value(kind: int, cell: Any) -> Any:
            if kind == xlrd.XL_CELL_ERROR:
                return xlrd.error_text_from_code.get(cell, "#NUM!")
            if kind == xlrd.XL_CELL_DATE and 0 <= cell < _LAST_DAY:
                return xlrd.xldate_as_datetime(cell, self.book.datemode)
            return bool(cell) if kind == xlrd.XL_CELL_BOOLEAN else cell

        sheet = self.book.sheet_by_name(name)
        filled = {}
        for index in range(sheet.nrows):
            cells = enumerate(zip(sheet.row_types(index), sheet.row_values(index), strict=True))
            if row := {place: value(kind, cell) for place, (kind, cell) in cells if cell != ""}:
                filled[index + 1] = row
        merges = [
            Merge(top + 1, bottom, left, right - 1)
            for top, bottom, left, right in sheet.merged_cells
        ]
        self.book.unload_sheet(name)
        return sparse_grid(filled, merges, self.source)
