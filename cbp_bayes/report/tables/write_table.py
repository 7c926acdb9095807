"""`write_table`: the estimates as CSV, Excel or Parquet."""

import csv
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
_FURTHER = ("regions", "changes")


def guarded(table: pd.DataFrame) -> pd.DataFrame:
    """With an apostrophe before any text that a spreadsheet would take for a formula."""

    def guard(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if risky else cell

    texts = [name for name, kind in table.dtypes.items() if kind.kind not in "fiub"]
    return table.assign(**{name: table[name].map(guard) for name in texts}).rename(columns=guard)


def _quoting(table: pd.DataFrame) -> int:
    """Before Python 3.13, a lone carriage return is left unquoted, and splits its row."""
    texts = [table.columns, *(v for _, v in table.items() if v.dtype.kind not in "fiub")]
    split = any("\r" in cell for cells in texts for cell in cells.tolist() if isinstance(cell, str))
    return csv.QUOTE_NONNUMERIC if split else csv.QUOTE_MINIMAL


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
            layout = {"sep": "," if suffix == ".csv" else "\t", "quoting": _quoting(table)}
            guarded(table).to_csv(scratch, index=False, **layout)


def _beside(path: StrPath, name: str) -> Path:
    return Path(path).with_stem(f"{Path(path).stem}-{name}")


def companions(result: Any, path: StrPath) -> list[Path]:
    """The further files that `write_table` puts beside this one."""
    if Path(path).suffix.lower() not in set(FORMATS) - {".xlsx"}:
        return []
    results = result.values() if is_collection(result) else [result]
    held = {name for one in results for name in unpack(one)}
    return [_beside(path, name) for name in _FURTHER if name in held]


def _notes(indicator: Indicator, caution: float, suppress: float) -> pd.DataFrame:
    record, table, groups = indicator.record, indicator.table, unpack(indicator.result)
    found = notices(record.warnings or (), record, indicator.names)
    rows = [("warning", f"{kind.heading}: {text}") for kind in found for text in kind.texts]
    columns = {*table, *(column for name in _FURTHER for column in groups.get(name, ()))}
    rows += [(name, text) for name, text in glossary(record).items() if name in columns]
    if "flag" in table:
        rows.append(
            ("thresholds", f"Caution above a cv of {caution:g}, suppress above {suppress:g}.")
        )
    if (changes := groups.get("changes")) is not None:
        periods = record_of(changes)
        ends = f"{periods.start} to {periods.end}"
        rows.append(("changes", f"In that sheet, theta is the change from {ends}."))
    note = method_note(indicator, caution, suppress)
    rows += [*note.paragraphs.items(), *(("Reference", text) for text in note.references)]
    rows += [("recipe", record.recipe)] if record.recipe else []
    return pd.DataFrame(rows, columns=["item", "note"])


def _joined(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Several indicators' tables as one, with each column near where its own table has it."""
    order: list[Any] = []
    for table in tables.values():
        for before, name in zip([None, *table], table, strict=False):
            if name not in order:
                order.insert(0 if before is None else order.index(before) + 1, name)
    first = "indicator" if "indicator" not in order else "indicator_name"
    joined = pd.concat([table.assign(**{first: name}) for name, table in tables.items()])
    for name in order:
        kinds = {table[name].dtype.kind for table in tables.values() if name in table}
        if len(kinds) > 1 and not kinds <= set("fiu") and name != "value":
            joined[name] = joined[name].astype(object).map(str, na_action="ignore")
        elif kinds == {"i"}:
            joined[name] = joined[name].astype("Int64")
    return joined[[first, *order]].reset_index(drop=True)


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
    excel, parts = Path(path).suffix.lower() == ".xlsx", {}
    for one in indicators(result, caution, suppress):
        own = {"estimates": one.table.reset_index(), **further_tables(one.result)}
        if excel:
            own["model"] = pd.DataFrame(
                option_rows(one.estimates) + parameter_rows(one.estimates),
                columns=["item", "value"],
            )
            own["notes"] = _notes(one, caution, suppress)
        parts[one.name] = own
    sheets = {}
    for name in ("estimates", *_FURTHER, "model", "notes"):
        if tables := {indicator: own[name] for indicator, own in parts.items() if name in own}:
            sheets[name] = _joined(tables) if is_collection(result) else tables[""]
    with together():
        write_frame(sheets["estimates"], path, sheets)
        for name in () if excel else sheets.keys() & set(_FURTHER):
            write_frame(sheets[name], _beside(path, name), {})
