"""Tables as the sheets of an Excel workbook, in which text is never a formula."""

import io
from datetime import date
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.errors import InputError
from cbp_bayes.plots.numbers import FORMS, places

_ROWS = 1_048_575
_WIDEST = 100


def _number_forms(table: pd.DataFrame) -> list[str] | None:
    """For estimates, each row's format. Cells keep their full value."""
    if "theta" not in table or "method" in table:
        return None
    return ["#,##0" + "." * (place > 0) + "0" * place for place in places(table).tolist()]


def _fill(sheet: Any, table: pd.DataFrame, style: Any) -> None:
    forms, prose = _number_forms(table), "item" in table
    sheet.freeze_panes(1, 0)
    sheet.repeat_rows(0)
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)
    if forms:
        sheet.autofilter(0, 0, len(table), table.shape[1] - 1)
    text = style(text_wrap=True, valign="top", align="left") if prose else None
    for place, (label, values) in enumerate(table.items()):
        cells = values.tolist()
        sheet.write_string(0, place, str(label), style(bold=True, bottom=1))
        width = max((len(cell) if isinstance(cell, str) else 10 for cell in cells), default=0)
        sheet.set_column(place, place, min(max(len(str(label)) + 2, width) + 2, _WIDEST))
        own = forms if values.dtype.kind == "f" else None
        own = [FORMS[str(label)][1]] * len(cells) if own and label in FORMS else own
        for row, cell in enumerate(cells, 1):
            if isinstance(cell, str) or cell in (np.inf, -np.inf):
                sheet.write_string(row, place, str(cell), text)
            elif pd.isna(cell):
                continue
            elif isinstance(cell, date):
                sheet.write_datetime(row, place, cell, style(num_format="yyyy-mm-dd"))
            elif isinstance(cell, int) and abs(cell) >= 10**15:  # Excel keeps 15 digits
                sheet.write_string(row, place, str(cell), text)
            else:
                sheet.write(row, place, cell, style(num_format=own[row - 1]) if own else text)


def workbook(sheets: dict[str, pd.DataFrame]) -> bytes:
    """The bytes of an .xlsx file."""
    from xlsxwriter import Workbook

    if max(map(len, sheets.values())) > _ROWS:
        raise InputError(f"an Excel sheet holds {_ROWS:,} rows. Write .csv or .parquet.")
    data = io.BytesIO()
    options = {"strings_to_formulas": False, "strings_to_urls": False, "in_memory": True}
    with Workbook(data, options | {"remove_timezone": True}) as book:
        style = cache(lambda **look: book.add_format(look))
        for name, table in sheets.items():
            _fill(book.add_worksheet(name), table, style)
    return data.getvalue()
