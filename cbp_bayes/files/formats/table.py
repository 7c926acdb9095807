"""The table of file formats. A new format needs a module with its reader, and a row of `FORMATS`.

A format's family says what its reader takes and gives:

- text: `read(opened, options)` gives a `CellGrid` of cells. The bytes are already in UTF-8.
- workbook: `read(opened)` gives a `workbooks.Workbook`, from which one sheet is then picked.
- typed: `read(opened, options)` gives a DataFrame of stored values, and their `Labels`.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from cbp_bayes.files.formats import csv_json, ods, typed, xls, xlsx
from cbp_bayes.files.formats.opened import Opened


@dataclass(frozen=True)
class Format:
    """A file format: how it is recognised, and how it is read."""

    kind: str  # what messages call a file of this format
    family: Literal["text", "workbook", "typed"]
    read: Callable[..., Any]
    suffixes: tuple[str, ...]
    options: tuple[str, ...] = ()  # those it can use, of the options that not every format can
    signature: bytes = b""  # a pattern for the first bytes, which overrules the file's ending
    zip_part: str = ""  # the part by which a zip archive is known to be of this format

    def has_signature(self, data: bytes) -> bool:
        """Whether the first bytes are those of this format."""
        return bool(self.signature and re.match(self.signature, data))


_CELLS = ("header", "decimal", "brackets")
_TEXT = (*_CELLS, "encoding")
_workbook = partial(Format, "a workbook", "workbook", options=(*_CELLS, "sheet"))
_spss_or_sas = partial(Format, "an SPSS or SAS file", "typed", options=("encoding",))

#: A file that no other row of `FORMATS` claims is taken for delimited text.
DELIMITED = Format(
    "a text file",
    "text",
    csv_json.read_delimited,
    (".csv", ".tsv", ".tab", ".txt", ".dat"),
    (*_TEXT, "sep"),
)
FORMATS = (
    Format(
        "JSON", "text", csv_json.read_json, (".json", ".jsonl", ".ndjson"), _TEXT, csv_json.JSON
    ),
    _workbook(xlsx.ExcelPackage, (".xlsx", ".xlsm"), zip_part="xl/workbook.xml"),
    _workbook(xlsx.ExcelPackage, (".xlsb",), zip_part="xl/workbook.bin"),
    _workbook(xls.OldExcel, (".xls",), signature=b"\xd0\xcf\x11\xe0"),
    _workbook(ods.OpenDocument, (".ods",), zip_part="content.xml"),
    Format(
        "a Parquet file", "typed", typed.read_parquet, (".parquet", ".pq"), signature=b"PAR1\x15"
    ),
    Format("a Stata file", "typed", typed.read_stata, (".dta",)),
    _spss_or_sas(partial(typed.with_pyreadstat, "read_sav"), (".sav", ".zsav")),
    _spss_or_sas(partial(typed.with_pyreadstat, "read_sas7bdat"), (".sas7bdat",)),
    _spss_or_sas(partial(typed.with_pyreadstat, "read_xport"), (".xpt",)),
    DELIMITED,
)


def suffixes(*families: str) -> tuple[str, ...]:
    """The file endings of the formats in these families."""
    return tuple(suffix for row in FORMATS if row.family in families for suffix in row.suffixes)


TYPED = suffixes("typed")


def format_of(opened: Opened) -> Format:
    """The format that a file's ending names. `text_format` has the last word on text."""
    # Many sites give a text table the ending .xls, so that Excel opens it.
    if opened.suffix == ".xls" and opened.data[:1] not in b"\xd0\x09":
        return DELIMITED
    return next((row for row in FORMATS if opened.suffix in row.suffixes), DELIMITED)


def text_format(opened: Opened) -> Format:
    """The format of text in UTF-8. An API's answer may be saved under any name."""
    for row in FORMATS:
        named = opened.suffix in row.suffixes and row is not DELIMITED
        if row.family == "text" and (named or row.has_signature(opened.data)):
            return row
    return DELIMITED
