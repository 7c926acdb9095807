"""CSV, TSV and JSON as a grid of cells."""

import codecs
import csv
import io
import json
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from cbp_bayes.errors import InputError
from cbp_bayes.files import limits
from cbp_bayes.files.formats.opened import Opened, refusing_damage
from cbp_bayes.files.grid import CellGrid, RowBlock, block_of, grid_of, stack
from cbp_bayes.messages import arg, phrase

#: How a table in JSON begins: with an array of rows, or with a record.
JSON = rb'\s*(\[\s*\[\s*"|(\[\s*)?\{\s*"[^"\n]*"\s*:)'
#: Text is parsed in pieces of this many bytes, so that only one is ever held as Python objects.
PIECE = 2**20
#: Each piece has a cost for every column, so a table wider than this gets longer pieces.
_WIDE_COLUMNS = 256
#: A piece grows by at most this many lines to end outside quotes, as a quote may be a stray one.
_QUOTED_LINES = 20
#: The separator is guessed from this many rows, within this many bytes, whatever the file's size.
_SNIFFED_ROWS = 300
_SNIFFED_BYTES = 500_000


def _guess_separator(data: bytes) -> str:
    """The separator that cuts most of the first rows into the same number of cells."""
    text = data[:_SNIFFED_BYTES].decode(errors="ignore")

    def regular_rows(separator: str) -> int:
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator)
        try:
            widths = Counter(len(row) for row in islice(reader, _SNIFFED_ROWS) if len(row) > 1)
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    # Decimal commas can be as regular as the true separator, so the comma comes last in a tie.
    best = max("\t;|,", key=regular_rows)
    return best if regular_rows(best) else ","


def _regular_block(piece: bytes, separator: str) -> RowBlock | None:
    """Arrow's reading, if the rows are equally wide and every quote is where it should be."""
    if not separator.isascii() or separator == " " or piece.startswith(codecs.BOM_UTF8):
        return None
    if b'"' in piece:
        mark = rf"\x{ord(separator):02x}"
        pattern = rf'^(?:(?:"(?:[^"]|"")*"|[^"{mark}\n]*)[{mark}\n])*$'
        if not pc.match_substring_regex(pa.scalar(piece, pa.binary()), pattern).as_py():
            return None
    try:
        rows = csv.reader((line.decode() for line in io.BytesIO(piece)), delimiter=separator)
        names = [str(place) for place in range(len(next(rows)))]
        if not 1 < len(names) <= limits.COLUMNS:
            return None
        table = arrow_csv.read_csv(
            pa.BufferReader(piece),
            arrow_csv.ReadOptions(use_threads=False, block_size=len(piece) + 1, column_names=names),
            arrow_csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except (pa.ArrowInvalid, csv.Error):
        return None
    columns = [column.combine_chunks() for column in table.columns]
    return RowBlock(columns, np.full(len(table), len(names), np.int32))


def _unpadded(text: str, separator: str) -> str:
    """The text without the spaces after a quoted cell, which a strict reader refuses."""
    if '" ' not in text or separator == " ":
        return text
    return re.sub(rf'(?<![^{re.escape(separator)}\n])( *+"(?:[^"]++|"")*+") *', r"\1", text)


def _piece_end(data: bytes, start: int, size: int) -> int:
    """A line's end about `size` bytes on, outside quotes if that takes only a few more lines."""
    end = data.find(b"\n", start + size) + 1 or len(data)
    if data.find(b'"', start, end) < 0:  # Finding is much quicker than counting.
        return end
    quotes = data.count(b'"', start, end)
    for _ in range(_QUOTED_LINES):
        if quotes % 2 == 0:
            break
        next_end = data.find(b"\n", end) + 1 or len(data)
        quotes += data.count(b'"', end, next_end)
        end = next_end
    return end


def _blocks(data: bytes, separator: str, source: str) -> Iterator[RowBlock]:
    start = 0
    size = PIECE
    while start < len(data):
        end = _piece_end(data, start, size)
        piece = data[start:end]
        if b"\r" in piece:
            piece = piece.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        block = _regular_block(piece, separator) if len(data) > PIECE else None
        if block is None:
            text = _unpadded(piece.decode(), separator)
            reader = csv.reader(
                io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True
            )
            rows = []
            lines_read = 0
            try:
                for row in reader:
                    rows.append(row)
                    lines_read = reader.line_num
            except csv.Error as error:
                if end < len(data) and "end of data" in str(error):  # It ends in a quoted cell.
                    size = 2 * (end - start)
                    continue
                line = data.count(b"\n", 0, start) + lines_read + 1
                raise InputError(
                    f"cannot read {source} from line {line} ({error}). Look there for "
                    + phrase(
                        "a quotation mark that is not closed, or name the separator with {sep=}."
                    )
                ) from None
            block = block_of(rows, source)
        yield block
        start = end
        size = max(PIECE, PIECE * len(block.columns) // _WIDE_COLUMNS)


def read_delimited(opened: Opened, options: dict[str, Any]) -> CellGrid:
    """The cells of CSV or TSV text."""
    source = opened.source
    if re.match(rb"(?i)\s*<(!doctype|html|\?xml|table)\b", opened.data):
        raise InputError(
            f"{source} is a web page or XML, not a table. Download the data file itself, or open "
            "this one in a spreadsheet and save it as .xlsx."
        )
    data = opened.data.rstrip(b"\0\x1a")
    if b"\r" in data and data.count(b"\r") > 2 * data.count(b"\n"):  # Lines end in CR alone.
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    separator = options.get("sep")
    if declared := re.match(rb'(?i)"?sep=([ -~\t])"?[,;\t]*(?=[\r\n])', data):
        separator = separator or declared[1].decode()
        data = data[declared.end() :]
    if separator in ("\\t", "tab"):
        separator = "\t"
    separator = separator or _guess_separator(data)
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(arg("sep") + f" must be one character, or 'tab'; got {separator!r}.")
    limits.check_count(data.count(b"\n"), limits.ROWS, "rows", source)
    if len(data) > limits.CELLS:
        limits.check_count(data.count(separator.encode()), limits.CELLS, "cells", source)
    return replace(stack(_blocks(data, separator, source), source), separator=separator)


def _json_rows(value: Any) -> list[Any] | None:
    """The list of rows, which may be the only such list in an object."""
    if isinstance(value, dict):
        inner = [rows for item in value.values() if (rows := _json_rows(item))]
        return inner[0] if len(inner) == 1 else None
    if isinstance(value, list) and {type(row) for row in value} in ({list}, {dict}):
        return value
    return None


def read_json(opened: Opened, options: dict[str, Any]) -> CellGrid:
    """An array of rows whose first holds the names, as the Census API sends, or of records."""
    data = opened.data
    source = opened.source
    limits.check_count(data.count(b","), limits.LOOSE_CELLS, "cells", source)
    with refusing_damage(source, "JSON"):
        if re.match(rb"\s*\{[^\n]*\}\s*\n\s*\{", data):  # Each line holds one record.
            rows = _json_rows([json.loads(line) for line in data.strip().splitlines()])
        else:
            rows = _json_rows(json.loads(data))
        if rows and isinstance(rows[0], dict):
            names = list(dict.fromkeys(name for row in rows for name in row))
            limits.check_shape(len(rows), len(names), source, loose=True)
            rows = [names, *([row.get(name) for name in names] for row in rows)]
        if not rows or len(set(map(len, rows))) > 1:
            raise InputError(
                f"{source} is JSON, but not a table. It must be an array of equally long rows, "
                "the first of them names, or an array of records."
            )
        # As in a comma-separated file, a number that leaves its decimal mark open has the point.
        return replace(grid_of(rows, range(1, len(rows) + 1), source), separator=",")
