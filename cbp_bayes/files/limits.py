"""The largest tables that are read. A file's size says little, as most formats compress."""

from cbp_bayes import limits
from cbp_bayes.errors import InputError

#: These bound the memory that reading takes.
ROWS = 20_000_000
COLUMNS = 50_000
CELLS = 150_000_000
#: Workbooks and JSON pass through one Python object for each cell.
LOOSE_CELLS = 20_000_000

_REMEDY = "Keep only the rows and columns that you need, or split it."


def check_bytes(size: int, source: str, verb: str = "has") -> None:
    """Refuse a file, or what it expands to, above the limit."""
    if size > limits.FILE_BYTES:
        raise InputError(
            f"{source} {verb} more than the limit of {limits.FILE_BYTES / 2**30:g} GiB. {_REMEDY}"
        )


def check_count(count: int, most: int, noun: str, source: str) -> None:
    """Refuse too many rows, columns or cells."""
    if count > most:
        raise InputError(f"{source} has {count:,} {noun} or more; the limit is {most:,}. {_REMEDY}")


def check_shape(rows: int, columns: int, source: str, loose: bool = False) -> None:
    """Refuse a table that is too long, too wide or too large."""
    check_count(rows, ROWS, "rows", source)
    check_count(columns, COLUMNS, "columns", source)
    check_count(rows * columns, LOOSE_CELLS if loose else CELLS, "cells", source)
