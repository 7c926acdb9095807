"""`read_table`."""

import os
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cbp_bayes.errors import InputError
from cbp_bayes.files.cells import column_types
from cbp_bayes.files.cells.estimate_with_error import split_pairs
from cbp_bayes.files.cells.numerals import decimal_mark
from cbp_bayes.files.columns import Shared, as_list, find_column, key, with_names
from cbp_bayes.files.formats import typed
from cbp_bayes.files.formats.archives import TYPED, WORKBOOKS, Opened, open_file
from cbp_bayes.files.formats.csv_json import as_utf8, is_json, json_grid, text_grid
from cbp_bayes.files.formats.workbooks import workbook_grid
from cbp_bayes.files.grid import Grid, Rows
from cbp_bayes.files.layout.find_table import Table, find_table
from cbp_bayes.files.where import LEFT_OUT, Distinct, left_out, pick_rows
from cbp_bayes.messages import arg, printable
from cbp_bayes.options.declaration import UNBOUND, Call, declared
from cbp_bayes.options.reading import READING

#: The options that only some kinds of file can use.
_USES = {
    "a text file": {"header", "sep", "decimal", "encoding", "brackets"},
    "JSON": {"header", "decimal", "encoding", "brackets"},
    "a workbook": {"sheet", "header", "decimal", "brackets"},
    "an SPSS or SAS file": {"encoding"},
    "a Stata file": set(),
    "a Parquet file": set(),
}


class UnusedOption(InputError):
    """The file's format has no use for an option."""

    option = ""


@dataclass(frozen=True)
class Reading:
    """A table, with what `inspect` tells of where it stood."""

    frame: pd.DataFrame
    kind: str
    header: list[int] = field(default_factory=list)
    titles: list[str] = field(default_factory=list)


def file_kind(opened: Opened) -> str:
    """What messages call the format."""
    if opened.suffix in TYPED:
        kinds = {".dta": "a Stata file", ".parquet": "a Parquet file", ".pq": "a Parquet file"}
        return kinds.get(opened.suffix, "an SPSS or SAS file")
    # Many sites give a text table the ending .xls, so that Excel opens it.
    if opened.suffix in WORKBOOKS and (opened.suffix != ".xls" or opened.data[:1] in b"\xd0\x09"):
        return "a workbook"
    return "a text file"


def _check_options(options: dict[str, Any], kind: str, source: str) -> None:
    for name in sorted(set().union(*_USES.values()) - _USES[kind]):
        if options.get(name) is not None:
            error = UnusedOption(
                arg(name) + f" has no use with {source}, which is {kind}. Leave it out."
            )
            error.option = name
            raise error


def _grid(opened: Opened, options: dict[str, Any]) -> tuple[Grid, str]:
    kind, source, data = file_kind(opened), opened.source, opened.data
    if kind == "a text file":
        data = as_utf8(data, source, options.get("encoding"))
        kind = "JSON" if is_json(data, opened.suffix) else kind
    _check_options(options, kind, source)
    if kind == "a workbook":
        return workbook_grid(opened, options.get("sheet")), kind
    if kind == "JSON":
        return json_grid(data, source), kind
    return text_grid(data, options.get("sep"), source), kind


@dataclass(frozen=True)
class _Wanted:
    """The columns and rows that the user named, as the table has them."""

    area: list[Any]
    listed: list[Any]
    rows: Rows | None
    attrs: dict[str, Any]


def _wanted(
    names: list[Any], distinct: Callable[[Any], Distinct], options: dict[str, Any], source: str
) -> _Wanted:
    text, where = options.get("text", ()), as_list(options.get("where"))
    area = [find_column(names, name, source) for name in as_list(options.get("area"))]
    listed = (
        [] if isinstance(text, bool) else [find_column(names, n, source) for n in as_list(text)]
    )
    if not where:
        return _Wanted(area, listed, None, {})
    kept = pick_rows(where, names, distinct, source)
    attrs = {LEFT_OUT: left_out(kept, [distinct(name) for name in area])} if area else {}
    return _Wanted(area, listed, np.all(list(kept.values()), axis=0), attrs)


def _from_typed(opened: Opened, options: dict[str, Any], missing: Collection[str]) -> pd.DataFrame:
    frame, labels = typed.typed_frame(opened, options.get("encoding"), missing)
    names = list(frame.columns)

    def distinct(name: Any) -> Distinct:
        return typed.spellings(frame[name], labels.get(name, {}))

    wanted = _wanted(names, distinct, options, opened.source)
    text = {*wanted.area, *wanted.listed, *filter(column_types.named_as_code, names)}
    kept = frame if wanted.rows is None else frame[wanted.rows].reset_index(drop=True)
    named = set(wanted.listed) - set(wanted.area)
    everything = options.get("text") is True
    kept = typed.tidy_frame(
        kept, labels, wanted.area, names if everything else text, named, missing
    )
    kept.attrs = frame.attrs | wanted.attrs
    return kept


def _from_cells(
    table: Table, separator: str, options: dict[str, Any], missing: Collection[str], source: str
) -> pd.DataFrame:
    def distinct(name: Any) -> Distinct:
        places, texts = table.columns[name].distinct()
        return places, [[text or "" for text in column_types.text_values(texts)]]

    wanted = _wanted(list(table.columns), distinct, options, source)
    text = {*wanted.area, *wanted.listed}
    text |= {
        n
        for n, c in table.columns.items()
        if options.get("text") is True or column_types.holds_codes(n, c)
    }
    whole = split_pairs(table.columns, text)
    kept = np.arange(len(table.rows)) if wanted.rows is None else np.flatnonzero(wanted.rows)
    columns = {name: column.take(kept) for name, column in whole.items()}
    numeric = [
        n for n, c in columns.items() if n not in text and column_types.holds_numbers(c, missing)
    ]
    for name in numeric:
        column_types.check_percent(name, columns[name], table.rows[kept], missing)
    decimal = options.get("decimal") or decimal_mark(
        {name: column_types.telling_cells(whole[name]) for name in numeric}, separator, source
    )
    series = {}
    for name, column in columns.items():
        if name in numeric:
            series[name] = column_types.number_values(
                column, decimal, missing, options.get("brackets")
            )
        elif name not in text and (truths := column_types.truth_values(column)) is not None:
            series[name] = truths
        else:
            series[name] = column_types.text_column(
                column, column_types.spared(name, missing, wanted.area)
            )
    frame = with_names(pd.DataFrame(series, copy=False), columns)
    frame.attrs = wanted.attrs | ({"labels": Shared(table.labels)} if table.labels else {})
    return frame


def read_rows(path: str | os.PathLike[str], encoding: str | None = None) -> list[list[str]]:
    """Every filled row of a text file or workbook, for a caller that finds the header itself."""
    opened = open_file(path)
    grid = _grid(opened, {"encoding": encoding})[0]
    return grid.rows(np.arange(len(grid)))


@contextmanager
def _returning_memory() -> Iterator[None]:
    """Arrow's own allocator keeps the address space that it took, which the fit would then lack."""
    usual = pa.default_memory_pool()
    pa.set_memory_pool(pa.system_memory_pool())
    try:
        yield
    finally:
        pa.set_memory_pool(usual)


@_returning_memory()
def read(path: str | os.PathLike[str], options: dict[str, Any]) -> Reading:
    """What `read_table` does, with its checked options in a dict."""
    opened = open_file(path, options.get("member"))
    source, missing = opened.source, {key(value) for value in as_list(options.get("missing"))}
    if opened.suffix in TYPED:
        _check_options(options, file_kind(opened), source)
        return Reading(_from_typed(opened, options, missing), file_kind(opened))
    grid, kind = _grid(opened, options)
    del opened  # each form of a large table is let go as soon as the next is made
    area, separator = as_list(options.get("area")), grid.separator
    table = find_table(grid, area, as_list(options.get("header")), missing, source)
    del grid
    frame = _from_cells(table, "," if kind == "JSON" else separator, options, missing, source)
    about = table.header, table.titles
    del table
    # A copy joins the columns into one block, which pandas is quicker with, at twice the memory.
    joined = frame.copy() if frame.shape[1] > 99 and frame.size < 10**7 else frame
    return Reading(with_names(joined, frame.columns), kind, *about)


@declared(*READING)
def read_table(
    path: str | os.PathLike[str],
    *,
    area: str | Sequence[str] | None = None,
    where: str | Sequence[str] = (),
    text: Sequence[str] | bool = (),
    member: str | int | None = None,
    sheet: str | int | None = None,
    header: int | Sequence[int] | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Sequence[str] = (),
    brackets: str | None = None,
    call: Call = UNBOUND,
) -> pd.DataFrame:
    """Read a table as a statistics office or a spreadsheet saved it.

    Reads CSV, TSV, JSON, Excel, OpenDocument, Parquet, Stata, SPSS and SAS, also in a zip or gzip.
    Titles, label rows and footnotes are set aside, and stacked header rows are joined. Marks and
    flags, such as `**`, `250,000+` or `64.2E`, stay in their cells for `AreaData` to interpret.
    A column with value labels holds the stored values, and `NAME_label` holds the labels.
    Most options are needed only where a file is ambiguous, and the error then names the option.

    Args:
        path: The file.
        area: Column of area codes, or a list of them, which stay text. So does any column with
            leading zeros, or with a name such as `area`, `GEO_ID`, `code` or `fips`.
        where: Conditions that the rows must meet: `COL=VALUE`, `COL!=VALUE`, or `COL~PATTERN` and
            `COL!~PATTERN` with a regular expression. Several `=` on one column are alternatives.
        text: Further columns to keep as text, or `True` for all.
        member: A zip archive's file, by its name or some words of it.
        sheet: A workbook's sheet, by name or counted from 1.
        header: The row that holds the column names, counted from 1, or a list of rows to join.
        sep: The separator of a text file.
        decimal: The decimal mark, `.` or `,`.
        encoding: The encoding of a text file, such as `cp1250`.
        missing: Further cell values that mean "missing", such as `-99`.
        brackets: Whether `(64.2)` is `"negative"`, or is 64.2 with a `"flag"` for its note.
    """
    try:
        return read(path, call.given).frame
    except MemoryError:
        raise InputError(
            f"there is not enough memory to read {printable(path)}. Keep only the rows and "
            "columns that you need, or save it as Parquet."
        ) from None
