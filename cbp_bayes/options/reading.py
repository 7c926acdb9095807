"""The options of `read_table`."""

import re
from numbers import Integral
from pathlib import Path
from typing import Any

from cbp_bayes.options.data import must_be, one_or_many
from cbp_bayes.options.declaration import Option

#: The rows that are joined into column names lie within a block of this many.
_HEADER_ROWS = 9


def _check_header(name: str, value: Any) -> None:
    rows = value if isinstance(value, list | tuple | range) else [value]
    whole = all(isinstance(row, Integral) and not isinstance(row, bool) for row in rows)
    few = whole and 0 < len(rows) <= _HEADER_ROWS
    if not (few and min(rows) > 0 and max(rows) - min(rows) < _HEADER_ROWS):
        wanted = "a row's number, counted from 1, or a few that stand together"
        raise must_be(name, wanted, repr(value))


def _parse_header(text: str) -> Any:
    """The rows in '4' or '4,5'. Other text is left for the check to refuse."""
    if not re.fullmatch(r"\d{1,9}(, ?\d{1,9})*", text):
        return text
    return one_or_many([int(row) for row in text.split(",")])


READING = (
    Option("where", "COL=VALUE", "Keep these rows; also != and ~ (a pattern).", repeated=True),
    Option("member", "NAME", "File in a zip archive, or words of its name."),
    Option("sheet", "NAME", "Sheet of a workbook."),
    Option(
        "header", "ROW", "Row of the column names, from 1; 4,5 joins two.",
        check=_check_header, parse=_parse_header,
    ),
    Option("sep", "CHAR", "Separator, or 'tab'."),
    Option("decimal", "CHAR", "Decimal mark.", choices=(".", ",")),
    Option("encoding", "NAME", "Encoding, such as cp1250."),
    Option("missing", "TEXT", "A value that means missing.", repeated=True),
    Option("brackets", "KIND", "(64.2) is negative, or has a flag.", choices=("negative", "flag")),
)  # fmt: skip

#: For the tables of errors and of covariates, which only the command reads.
JOINING = (
    Option("errors", "FILE", "A second table of the same shape, with the errors.", Path),
    Option("errors_member", "NAME", "The errors' file in a zip archive."),
    Option("errors_sheet", "NAME", "The errors' sheet."),
    Option("covariates_area", "COL", "Area codes in the covariates or population.", repeated=True),
    Option("covariates_member", "NAME", "Their file in a zip archive."),
    Option("covariates_sheet", "NAME", "Their sheet."),
    Option("covariates_where", "COL=VALUE", "Keep these rows of them.", repeated=True),
)
