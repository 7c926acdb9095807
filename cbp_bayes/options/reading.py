"""The options of `read_table`."""

import re
from numbers import Integral
from pathlib import Path
from typing import Any

from cbp_bayes.errors import InputError
from cbp_bayes.options.declaration import Option


def _check_header(name: str, value: Any) -> None:
    rows = value if isinstance(value, list | tuple | range) else [value]
    whole = all(isinstance(row, Integral) and not isinstance(row, bool) for row in rows)
    if not (whole and 0 < len(rows) <= 9 and min(rows) > 0 and max(rows) - min(rows) < 9):
        raise InputError(
            f"{name}= must be a row's number, counted from 1, or a few that stand together; "
            f"got {value!r}."
        )


def _header_rows(value: Any) -> Any:
    """From '4' or '4,5'."""
    if not isinstance(value, str) or not re.fullmatch(r"\d{1,9}(, ?\d{1,9})*", value):
        return value
    return [int(row) for row in value.split(",")] if "," in value else int(value)


READING = (
    Option("where", "COL=VALUE", "Keep these rows; also != and ~ (a pattern).", repeated=True),
    Option("member", "NAME", "File in a zip archive, or words of its name."),
    Option("sheet", "NAME", "Sheet of a workbook."),
    Option(
        "header",
        "ROW",
        "Row of the column names, from 1; 4,5 joins two.",
        check=_check_header,
        parse=_header_rows,
    ),
    Option("sep", "CHAR", "Separator, or 'tab'."),
    Option("decimal", "CHAR", "Decimal mark.", choices=(".", ",")),
    Option("encoding", "NAME", "Encoding, such as cp1250."),
    Option("missing", "TEXT", "A value that means missing.", repeated=True),
    Option("brackets", "KIND", "(64.2) is negative, or has a flag.", choices=("negative", "flag")),
)


JOINING = (
    Option("errors", "FILE", "A second table of the same shape, with the errors.", Path),
    Option("errors_member", "NAME", "The errors' file in a zip archive."),
    Option("errors_sheet", "NAME", "The errors' sheet."),
    Option("covariates_area", "COL", "Area codes in the covariates or population.", repeated=True),
    Option("covariates_member", "NAME", "Their file in a zip archive."),
    Option("covariates_sheet", "NAME", "Their sheet."),
    Option("covariates_where", "COL=VALUE", "Keep these rows of them.", repeated=True),
)
