"""`write_table`: the estimates as CSV, Excel or Parquet, in which text is never a formula."""

import csv
import io
from datetime import date
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.errors import InputError, check_choice
from cbp_bayes.files.write import StrPath, replacing, together
from cbp_bayes.plots.numbers import COLUMN_FORMATS, decimal_places
from cbp_bayes.record import record_of
from cbp_bayes.report.indicators import Indicator, indicators
from cbp_bayes.report.text.glossary import glossary, option_rows, parameter_rows
from cbp_bayes.report.text.method_note import method_note
from cbp_bayes.report.text.warnings import notices
from cbp_bayes.results.container import Result, is_collection, unpack
from cbp_bayes.results.table import CAUTION, SUPPRESS, further_tables

#: The rows that a sheet holds under its header.
_SHEET_ROWS = 1_048_575
#: Excel keeps 15 digits, so whole numbers from this size on are written as text.
_TOO_LONG = 10**15
_WIDEST = 100

FORMATS = (".csv", ".tsv", ".xlsx", ".parquet")
#: A result's groups that get a sheet or a file of their own.
_FURTHER = ("regions", "changes")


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


def _workbook(sheets: dict[str, pd.DataFrame]) -> bytes:
    """The bytes of an .xlsx file."""
    from xlsxwriter import Workbook

    if max(map(len, sheets.values())) > _SHEET_ROWS:
        raise InputError(f"an Excel sheet holds {_SHEET_ROWS:,} rows. Write .csv or .parquet.")
    data = io.BytesIO()
    literal = {"strings_to_formulas": False, "strings_to_urls": False}
    with Workbook(data, {"in_memory": True, "remove_timezone": True, **literal}) as book:
        style = cache(lambda **look: book.add_format(look))
        for name, table in sheets.items():
            _fill(book.add_worksheet(name), table, style)
    return data.getvalue()


def _defused(cell: Any) -> Any:
    """With an apostrophe before text that a spreadsheet would take for a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


def _write_csv(table: pd.DataFrame, path: Path, separator: str) -> None:
    names = [name for name, dtype in table.dtypes.items() if dtype.kind not in "fiub"]
    texts = {name: table[name].map(_defused) for name in names}
    # Before Python 3.13, a lone carriage return is left unquoted, and splits its row.
    cells = chain(table.columns, *(values.tolist() for values in texts.values()))
    has_return = any(isinstance(cell, str) and "\r" in cell for cell in cells)
    quoting = csv.QUOTE_NONNUMERIC if has_return else csv.QUOTE_MINIMAL
    table = table.assign(**texts).rename(columns=_defused)
    table.to_csv(path, index=False, sep=separator, quoting=quoting)


def write_frame(table: pd.DataFrame, path: StrPath, sheets: dict[str, pd.DataFrame]) -> None:
    """Write a table in the format that the path's ending names. Excel gets the `sheets`."""
    suffix = Path(path).suffix.lower()
    check_choice("the file's ending", suffix, FORMATS)
    with replacing(path) as scratch:
        if suffix == ".xlsx":
            scratch.write_bytes(_workbook(sheets))
        elif suffix == ".parquet":
            scratch.write_bytes(table.to_parquet(index=False))
        else:
            _write_csv(table, scratch, "," if suffix == ".csv" else "\t")


def _notes(indicator: Indicator, caution: float, suppress: float) -> pd.DataFrame:
    """The workbook's sheet of warnings, meanings of columns and the method note."""
    record = indicator.record
    groups = unpack(indicator.result)
    warnings = notices(record.warnings or (), record, indicator.names)
    rows = [("warning", f"{kind.heading}: {text}") for kind in warnings for text in kind.texts]
    columns = set(indicator.table).union(*(groups.get(name, ()) for name in _FURTHER))
    rows += [(name, text) for name, text in glossary(record).items() if name in columns]
    if "flag" in indicator.table:
        thresholds = f"Caution above a cv of {caution:g}, suppress above {suppress:g}."
        rows.append(("thresholds", thresholds))
    if "changes" in groups:
        change = record_of(groups["changes"])
        span = f"from {change.start} to {change.end}"
        rows.append(("changes", f"In that sheet, theta is the change {span}."))
    note = method_note(indicator, caution, suppress)
    rows += note.paragraphs.items()
    rows += [("Reference", text) for text in note.references]
    if record.recipe:
        rows.append(("recipe", record.recipe))
    return pd.DataFrame(rows, columns=["item", "note"])


def _concatenated(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Several indicators' tables as one, with each column near where its own table has it."""
    order: list[Any] = []
    for table in tables.values():
        place = 0
        for name in table:
            if name not in order:
                order.insert(place, name)
            place = order.index(name) + 1
    first = "indicator_name" if "indicator" in order else "indicator"
    whole = pd.concat([table.assign(**{first: name}) for name, table in tables.items()])
    for name in order:
        kinds = {table[name].dtype.kind for table in tables.values() if name in table}
        # Parquet needs one type for a column. The values of the sheet `model` stay mixed.
        if len(kinds) > 1 and not kinds <= set("fiu") and name != "value":
            whole[name] = whole[name].astype(object).map(str, na_action="ignore")
        elif kinds == {"i"}:
            whole[name] = whole[name].astype("Int64")
    return whole[[first, *order]].reset_index(drop=True)


def write_table(
    result: Result, path: StrPath, *, caution: float = CAUTION, suppress: float = SUPPRESS
) -> None:
    """Write `summary(result)` to a .csv, .tsv, .xlsx or .parquet file, whole or not at all.

    A workbook has the sheets `estimates`, `model` and `notes`. A result's `regions` and `changes`
    get sheets of their own or, in the other formats, the files NAME-regions and NAME-changes.
    A dict of results by name gives one table, whose first column is `indicator`.

    In CSV, text that starts with `=`, `+`, `-` or `@` gets an apostrophe before it, which
    `read_table` removes.
    """
    path = Path(path)
    excel = path.suffix.lower() == ".xlsx"
    by_sheet: dict[str, dict] = {name: {} for name in ("estimates", *_FURTHER, "model", "notes")}
    for indicator in indicators(result, caution, suppress):
        tables = {"estimates": indicator.table.reset_index(), **further_tables(indicator.result)}
        if excel:
            rows = option_rows(indicator.estimates) + parameter_rows(indicator.estimates)
            tables["model"] = pd.DataFrame(rows, columns=["item", "value"])
            tables["notes"] = _notes(indicator, caution, suppress)
        for name, table in tables.items():
            by_sheet[name][indicator.name] = table
    sheets = {
        name: _concatenated(tables) if is_collection(result) else tables[""]
        for name, tables in by_sheet.items()
        if tables
    }
    with together():
        write_frame(sheets["estimates"], path, sheets)
        for name in _FURTHER:
            if name in sheets and not excel:
                write_frame(sheets[name], path.with_stem(f"{path.stem}-{name}"), {})
