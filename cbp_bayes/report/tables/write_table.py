"""`write_table`: the estimates as CSV, Excel or Parquet."""

import csv
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from cbp_bayes.errors import check_choice
from cbp_bayes.files.write import StrPath, replacing, together
from cbp_bayes.record import record_of
from cbp_bayes.report.indicators import Indicator, indicators
from cbp_bayes.report.tables.excel import workbook
from cbp_bayes.report.text.glossary import glossary, option_rows, parameter_rows
from cbp_bayes.report.text.method_note import method_note
from cbp_bayes.report.text.warnings import notices
from cbp_bayes.results.container import Result, is_collection, unpack
from cbp_bayes.results.table import CAUTION, SUPPRESS, further_tables

FORMATS = (".csv", ".tsv", ".xlsx", ".parquet")
#: A result's groups that get a sheet or a file of their own.
_FURTHER = ("regions", "changes")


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
            scratch.write_bytes(workbook(sheets))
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
