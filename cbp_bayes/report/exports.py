"""`write_table`: the estimates as CSV, Excel or Parquet."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.errors import InputError, check_choice
from cbp_bayes.report.wording import GLOSSARY, model_rows, warnings_of
from cbp_bayes.results.container import Result, estimates_of
from cbp_bayes.results.storage import StrPath, replacing
from cbp_bayes.results.table import CAUTION, SUPPRESS, summary

FORMATS = (".csv", ".tsv", ".xlsx", ".parquet")
_EXCEL_ROWS = 1_048_575


def guarded(table: pd.DataFrame) -> pd.DataFrame:
    """With an apostrophe before any text that a spreadsheet would take for a formula."""

    def guard(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if risky else cell

    texts = [name for name, kind in table.dtypes.items() if kind.kind not in "fiub"]
    return table.assign(**{name: table[name].map(guard) for name in texts}).rename(columns=guard)


def _write_excel(sheets: dict[str, pd.DataFrame], path: Path) -> None:
    from xlsxwriter import Workbook

    if len(next(iter(sheets.values()))) > _EXCEL_ROWS:
        raise InputError(f"an Excel sheet holds {_EXCEL_ROWS:,} rows. Write .csv or .parquet.")
    options = {"strings_to_formulas": False, "strings_to_urls": False, "in_memory": True}
    with path.open("wb") as file, Workbook(file, options) as book:
        bold = book.add_format({"bold": True, "bottom": 1})
        for name, table in sheets.items():
            sheet = book.add_worksheet(name)
            sheet.freeze_panes(1, 0)
            for place, (label, values) in enumerate(table.items()):
                sheet.write_string(0, place, str(label), bold)
                width = values.map(lambda cell: len(cell) if isinstance(cell, str) else 10).max()
                sheet.set_column(place, place, min(max(len(str(label)), width) + 2, 110))
                for row, cell in enumerate(values.tolist(), 1):
                    if isinstance(cell, str) or cell in (np.inf, -np.inf):
                        sheet.write_string(row, place, str(cell))
                    elif not pd.isna(cell):
                        sheet.write(row, place, cell)


def write_frame(table: pd.DataFrame, path: StrPath, sheets: dict[str, pd.DataFrame]) -> None:
    """Write a table in the format that the path's ending names. Excel gets the `sheets`."""
    suffix = Path(path).suffix.lower()
    check_choice("the file's ending", suffix, FORMATS)
    with replacing(path) as scratch:
        if suffix == ".xlsx":
            _write_excel(sheets, scratch)
        elif suffix == ".parquet":
            table.to_parquet(scratch, index=False)
        else:
            guarded(table).to_csv(scratch, index=False, sep="," if suffix == ".csv" else "\t")


def write_table(
    result: Result, path: StrPath, *, caution: float = CAUTION, suppress: float = SUPPRESS
) -> None:
    """Write `summary(result)` to a .csv, .tsv, .xlsx or .parquet file, whole or not at all.

    A workbook has the sheets `estimates`, `model` and `notes`. In CSV, text that starts with `=`,
    `+`, `-` or `@` gets an apostrophe before it, which `read_table` removes.
    """
    table = summary(result, caution=caution, suppress=suppress).reset_index()
    estimates = estimates_of(result, stacked=True)
    notes = [("warning", text) for text in warnings_of(estimates)]
    notes += [(name, text) for name, text in GLOSSARY.items() if name in table]
    if "flag" in table:
        notes.append(
            ("thresholds", f"Caution above a cv of {caution:g}, suppress above {suppress:g}.")
        )
    sheets = {
        "estimates": table,
        "model": pd.DataFrame(model_rows(estimates), columns=["item", "value"]),
        "notes": pd.DataFrame(notes, columns=["item", "note"]),
    }
    write_frame(table, path, sheets)
