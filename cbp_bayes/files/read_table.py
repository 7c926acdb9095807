"""`read_table`: unpack a file, find the table in it, pick its rows and type its columns."""

import os
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cbp_bayes.errors import InputError
from cbp_bayes.files.cells import column_types, typed_columns
from cbp_bayes.files.cells.estimate_with_error import split_pairs
from cbp_bayes.files.cells.numerals import decimal_mark
from cbp_bayes.files.columns import Shared, as_list, find_column, key, with_names
from cbp_bayes.files.formats.archives import open_file
from cbp_bayes.files.formats.encodings import as_utf8
from cbp_bayes.files.formats.opened import Opened, refusing_damage
from cbp_bayes.files.formats.table import FORMATS, Format, format_of, text_format
from cbp_bayes.files.formats.workbooks import workbook_grid
from cbp_bayes.files.grid import CellGrid, Distinct, Mask
from cbp_bayes.files.layout.find_table import Table, find_table
from cbp_bayes.files.where import LEFT_OUT, left_out, pick_rows
from cbp_bayes.files.write import StrPath
from cbp_bayes.messages import arg, printable
from cbp_bayes.options.declaration import UNBOUND, Call, declared
from cbp_bayes.options.reading import READING

#: The options that only some formats can use.
_FORMAT_OPTIONS = sorted({name for row in FORMATS for name in row.options})
#: A copy joins a frame's columns into one block, which pandas is quicker with, at twice the memory.
#: So a frame is copied if it has at least this many columns, and fewer than this many cells.
_MANY_COLUMNS = 100
_MANY_CELLS = 10**7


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


def _check_options(options: dict[str, Any], file_format: Format, source: str) -> None:
    for name in _FORMAT_OPTIONS:
        if name not in file_format.options and options.get(name) is not None:
            error = UnusedOption(
                arg(name) + f" has no use with {source}, which is {file_format.kind}. Leave it out."
            )
            error.option = name
            raise error


def _grid(opened: Opened, options: dict[str, Any]) -> tuple[CellGrid, Format]:
    """The cells of a workbook or of text, and the format that they were read as."""
    file_format = format_of(opened)
    if file_format.family == "workbook":
        _check_options(options, file_format, opened.source)
        return workbook_grid(opened, options.get("sheet")), file_format
    opened = replace(opened, data=as_utf8(opened.data, opened.source, options.get("encoding")))
    file_format = text_format(opened)
    _check_options(options, file_format, opened.source)
    return file_format.read(opened, options), file_format


@dataclass(frozen=True)
class _Wanted:
    """The columns and rows that the user named, as the table has them."""

    area: list[Any]
    text: list[Any]  # the columns that were listed to stay text
    rows: Mask | None  # None for all
    attrs: dict[str, Any]


def _wanted(
    names: list[Any], distinct: Callable[[Any], Distinct], options: dict[str, Any], source: str
) -> _Wanted:
    area = [find_column(names, name, source) for name in as_list(options.get("area"))]
    listed = [] if isinstance(options.get("text"), bool) else as_list(options.get("text"))
    text = [find_column(names, name, source) for name in listed]
    where = as_list(options.get("where"))
    if not where:
        return _Wanted(area, text, None, {})
    masks = pick_rows(where, names, distinct, source)
    attrs = {LEFT_OUT: left_out(masks, [distinct(name) for name in area])} if area else {}
    return _Wanted(area, text, np.all(masks, axis=0), attrs)


def _from_typed(opened: Opened, options: dict[str, Any], missing: Collection[str]) -> pd.DataFrame:
    """The frame of a file whose columns have types."""
    file_format = format_of(opened)
    _check_options(options, file_format, opened.source)
    with refusing_damage(opened.source, f"a {opened.suffix} file"):
        stored, labels = file_format.read(opened, options)
        if not stored.columns.is_unique:
            raise ValueError("two columns have one name")
        for name, values in stored.items():
            if str(values.dtype).lower() in ("float32", "float16"):
                stored[name] = typed_columns.as_double(values, missing)
    stored = stored.reset_index(drop=True)
    names = list(stored.columns)

    def distinct(name: Any) -> Distinct:
        return typed_columns.distinct_values(stored[name], labels.get(name, {}))

    wanted = _wanted(names, distinct, options, opened.source)
    as_text = {*wanted.area, *wanted.text, *filter(column_types.named_as_code, names)}
    if options.get("text") is True:
        as_text = set(names)
    by_label = set(wanted.text) - set(wanted.area)
    frame = stored if wanted.rows is None else stored[wanted.rows].reset_index(drop=True)
    frame = typed_columns.tidy_frame(frame, labels, wanted.area, as_text, by_label, missing)
    frame.attrs = stored.attrs | wanted.attrs
    return frame


def _from_cells(
    table: Table, separator: str, options: dict[str, Any], missing: Collection[str], source: str
) -> pd.DataFrame:
    """The frame of a table of text, in which each column's type has to be worked out."""

    def distinct(name: Any) -> Distinct:
        places, texts = table.columns[name].distinct()
        return places, [[text or "" for text in column_types.text_values(texts)]]

    wanted = _wanted(list(table.columns), distinct, options, source)
    as_text = {*wanted.area, *wanted.text}
    for name, column in table.columns.items():
        if options.get("text") is True or column_types.holds_codes(name, column):
            as_text.add(name)
    all_rows = split_pairs(table.columns, as_text)
    kept = np.arange(len(table.row_numbers)) if wanted.rows is None else np.flatnonzero(wanted.rows)
    columns = {name: column.take(kept) for name, column in all_rows.items()}
    evidence = {}  # For each column of numbers, the cells that show the decimal mark.
    for name, column in columns.items():
        if name not in as_text and column_types.holds_numbers(column, missing):
            column_types.check_percent(name, column, table.row_numbers[kept], missing)
            evidence[name] = column_types.decimal_evidence(all_rows[name])
    decimal = options.get("decimal") or decimal_mark(evidence, separator, source)
    brackets = options.get("brackets")
    series = {}
    for name, column in columns.items():
        if name in evidence:
            series[name] = column_types.number_column(column, decimal, missing, brackets)
        elif name not in as_text and column_types.holds_truths(column):
            series[name] = column_types.truth_column(column)
        else:
            absent = column_types.missing_for(name, missing, wanted.area)
            series[name] = column_types.text_column(column, absent)
    frame = with_names(pd.DataFrame(series, copy=False), columns)
    frame.attrs = wanted.attrs
    if table.labels:
        frame.attrs["labels"] = Shared(table.labels)
    return frame


def read_rows(path: StrPath, encoding: str | None = None) -> list[list[str]]:
    """Every filled row of a text file or workbook, for a caller that finds the header itself."""
    grid, _ = _grid(open_file(path), {"encoding": encoding})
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
def read(path: StrPath, options: dict[str, Any]) -> Reading:
    """What `read_table` does, with its checked options in a dict."""
    opened = open_file(path, options.get("member"))
    source = opened.source
    missing = {key(value) for value in as_list(options.get("missing"))}
    if format_of(opened).family == "typed":
        return Reading(_from_typed(opened, options, missing), format_of(opened).kind)
    grid, file_format = _grid(opened, options)
    del opened  # Each form of a large table is let go as soon as the next is made.
    area = as_list(options.get("area"))
    table = find_table(grid, area, as_list(options.get("header")), missing, source)
    separator = grid.separator
    del grid
    frame = _from_cells(table, separator, options, missing, source)
    header = table.header
    titles = table.titles
    del table
    if frame.shape[1] >= _MANY_COLUMNS and frame.size < _MANY_CELLS:
        frame = with_names(frame.copy(), frame.columns)
    return Reading(frame, file_format.kind, header, titles)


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
