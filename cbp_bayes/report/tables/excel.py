"""Tables as the sheets of an Excel workbook, in which text is never a formula."""

import io
from datetime import date
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.errors import InputError
from cbp_bayes.plots.numbers import COLUMN_FORMATS, decimal_places

#: The rows that a sheet holds under its header.
_ROWS = 1_048_575
#: Excel keeps 15 digits, so whole numbers from this size on are written as text.
_TOO_LONG = 10**15
_WIDEST = 100


def _row_formats(table: pd.DataFrame) -> list[str]:
    """Each row's number format, if the table is of estimates. Cells keep their full value."""
    if "theta" not in table or "method" in table:
        return []
    places = decimal_places(table).tolist()
    return ["#,##0." + "0" * place if place > 0 else "#,##0" for place in places]


def _must_be_text(cell: Any) -> bool:
    too_long = isinstance(cell, int) and abs(cell) >= _TOO_LONG
    return isinstance(cell, str) or too_long or cell in (np.inf, -np.inf)


def _fill(sheet: Any, table: pd.DataFrame, style: Any) -> None:
    """Write a table to a sheet. `style` gives the workbook's format with the given properties."""
    sheet.freeze_panes(1, 0)
    sheet.repeat_rows(0)
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)
    row_formats = _row_formats(table)
    if row_formats:
        sheet.autofilter(0, 0, len(table), table.shape[1] - 1)
    text_style = style(text_wrap=True, valign="top", align="left") if "item" in table else None
    for column, (label, values) in enumerate(table.items()):
        name = str(label)
        cells = values.tolist()
        sheet.write_string(0, column, name, style(bold=True, bottom=1))
        width = max((len(cell) if isinstance(cell, str) else 10 for cell in cells), default=0)
        sheet.set_column(column, column, min(max(len(name) + 2, width) + 2, _WIDEST))
        formats = row_formats if values.dtype.kind == "f" else []
        if formats and name in COLUMN_FORMATS:
            formats = [COLUMN_FORMATS[name][1]] * len(cells)
        for row, cell in enumerate(cells, 1):
            if _must_be_text(cell):
                sheet.write_string(row, column, str(cell), text_style)
            elif pd.isna(cell):
                continue
            elif isinstance(cell, date):
                sheet.write_datetime(row, column, cell, style(num_format="yyyy-mm-dd"))
            else:
                cell_style = style(num_format=formats[row - 1]) if formats else text_style
                sheet.write(row, column, cell, cell_style)


def workbook(sheets: dict[str, pd.DataFrame]) -> bytes:
    """The bytes of an .xlsx file."""
    from xlsxwriter import Workbook

    if max(map(len, sheets.values())) > _ROWS:
        raise InputError(f"an Excel sheet holds {_ROWS:,} rows. Write .csv or .parquet.")
    data = io.BytesIO()
    literal = {"strings_to_formulas": False, "strings_to_urls": False}
    with Workbook(data, {"in_memory": True, "remove_timezone": True, **literal}) as book:
        style = cache(lambda **look: book.add_format(look))
        for name, table in sheets.items():
            _fill(book.add_worksheet(name), table, style)
    return data.getvalue()
