"""CSV, TSV and JSON as a grid of cells."""

import codecs
import csv
import io
import json
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from cbp_bayes.errors import InputError, warn
from cbp_bayes.files import limits
from cbp_bayes.files.formats.archives import TYPED, WORKBOOKS, damage
from cbp_bayes.files.grid import Block, Grid, block_of, grid_of, stack
from cbp_bayes.messages import arg, listing, phrase

_MARKED = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BINARY = (b"PK\x03\x04", b"\x1f\x8b", b"%PDF", b"\x89HDF", b"7z\xbc\xaf", b"Rar!\x1a")
#: Text is parsed in pieces of this many bytes, so that only one is ever held as Python objects.
PIECE = 2**20


def _recoded(raw: bytes, encoding: str) -> bytes:
    if codecs.lookup(encoding).name != "utf-8":
        return raw.decode(encoding).encode()
    if not raw.isascii():
        try:
            pa.array([raw], pa.large_binary()).cast(pa.large_string())
        except pa.ArrowInvalid:
            raw.decode()  # raises, and says where
    return raw


def as_utf8(raw: bytes, source: str, encoding: str | None) -> bytes:
    """The text in UTF-8, with no byte-order mark."""
    chosen = encoding or next((name for bom, name in _MARKED.items() if raw.startswith(bom)), None)
    if chosen is None and raw[:4000].count(0) > len(raw[:4000]) / 4:
        chosen = "utf-16-le" if raw[1:4000:2].count(0) > raw[:4000:2].count(0) else "utf-16-be"
    if chosen is None and b"\0" in raw:  # fixed-width exports pad their cells with it
        raw = re.sub(rb"(?<!\0)\0{1,64}(?=[\",;\t|\r\n])", b"", raw.rstrip(b"\0"))
    if raw.startswith(_BINARY) or (chosen is None and b"\0" in raw):
        raise InputError(
            f"{source} is not a text table. Unpack it if it is an archive, or give it the ending "
            f"of its format: {listing(WORKBOOKS + TYPED, 20)}."
        )
    try:
        data = _recoded(raw, chosen or "utf-8")
    except LookupError:
        raise InputError(f"there is no encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
    else:
        while data.startswith(codecs.BOM_UTF8):
            data = data[3:]
        return data
    remedy = phrase("name its code page with {encoding=}, such as cp1250, cp1251 or shift_jis.")
    text = raw.decode("cp1252", errors="replace")
    if not chosen and re.search(rb"\xc3[\xa0-\xbc]", raw):
        raise InputError(
            f"{source} is UTF-8 except on line {line}, so no one encoding reads it. "
            "Retype that line."
        )
    # Western names have lone accented letters. Runs of them mean another alphabet.
    if chosen or "\ufffd" in text or re.search(r"[\x80-\u2122]{4}", text):
        raise InputError(f"line {line} of {source} is not {chosen or 'UTF-8'}: " + remedy)
    first = next(re.finditer(r"[^\x00-\x7f]", text)).start()
    example = re.findall(r"\w*[^\x00-\x7f]\w*", text[max(0, first - 30) : first + 30])[0]
    warn(
        f"{source} is not UTF-8, so it was read as Windows-1252. If {example!r} is wrong, "
        + remedy,
        "reading",
    )
    return text.encode()


def _separator(text: str) -> str:
    """The separator that cuts most of the first rows into the same number of cells."""

    def score(separator: str) -> tuple[int, bool]:
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator)
        try:
            widths = Counter(len(row) for row in islice(reader, 300) if len(row) > 1)
        except csv.Error:
            return 0, False
        # Decimal commas can be as regular as the true separator, so a tie goes against the comma.
        return max(widths.values(), default=0), separator != ","

    best = max("\t;|,", key=score)
    return best if score(best)[0] else ","


def _regular_block(piece: bytes, separator: str) -> Block | None:
    """Arrow's reading, if the rows are equally wide and every quote is where it should be."""
    if not separator.isascii() or separator == " " or piece.startswith(codecs.BOM_UTF8):
        return None
    if b'"' in piece:
        mark = rf"\x{ord(separator):02x}"
        pattern = rf'^(?:(?:"(?:[^"]|"")*"|[^"{mark}\n]*)[{mark}\n])*$'
        if not pc.match_substring_regex(pa.scalar(piece, pa.binary()), pattern).as_py():
            return None
    try:
        first = csv.reader((line.decode() for line in io.BytesIO(piece)), delimiter=separator)
        names = [str(place) for place in range(len(next(first)))]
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
    return Block(columns, np.full(len(table), len(names), np.int32))


def _unpadded(text: str, separator: str) -> str:
    """Without the spaces after a quoted cell, which a strict reader refuses."""
    if '" ' not in text or separator == " ":
        return text
    return re.sub(rf'(?<![^{re.escape(separator)}\n])( *+"(?:[^"]++|"")*+") *', r"\1", text)


def _piece_end(data: bytes, start: int, size: int) -> int:
    """A line's end about `size` bytes on, outside quotes if that takes only a few more lines."""
    end = data.find(b"\n", start + size) + 1 or len(data)
    quotes = data.count(b'"', start, end) if data.find(b'"', start, end) >= 0 else 0
    for _ in range(20):
        if quotes % 2:
            last, end = end, data.find(b"\n", end) + 1 or len(data)
            quotes += data.count(b'"', last, end)
    return end


def _blocks(data: bytes, separator: str, source: str) -> Iterator[Block]:
    start, size = 0, PIECE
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
            rows, done = [], 0
            try:
                for row in reader:
                    rows.append(row)
                    done = reader.line_num
            except csv.Error as error:
                if end < len(data) and "end of data" in str(error):  # cut inside a quoted cell
                    size = 2 * (end - start)
                    continue
                line = data.count(b"\n", 0, start) + done + 1
                raise InputError(
                    f"cannot read {source} from line {line} ({error}). Look there for "
                    + phrase(
                        "a quotation mark that is not closed, or name the separator with {sep=}."
                    )
                ) from None
            block = block_of(rows, source)
        yield block
        start, size = end, max(PIECE, PIECE * len(block.columns) // 256)


def text_grid(data: bytes, separator: str | None, source: str) -> Grid:
    """The cells of CSV or TSV text in UTF-8."""
    if re.match(rb"(?i)\s*<(!doctype|html|\?xml|table)\b", data):
        raise InputError(
            f"{source} is a web page or XML, not a table. Download the data file itself, or open "
            "this one in a spreadsheet and save it as .xlsx."
        )
    data = data.rstrip(b"\0\x1a")
    if b"\r" in data and data.count(b"\r") > 2 * data.count(b"\n"):
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if declared := re.match(rb'(?i)"?sep=([ -~\t])"?[,;\t]*(?=[\r\n])', data):
        separator, data = separator or declared[1].decode(), data[declared.end() :]
    separator = {"\\t": "\t", "tab": "\t"}.get(separator or "", separator)
    separator = separator or _separator(data[:500_000].decode(errors="ignore"))
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(arg("sep") + f" must be one character, or 'tab'; got {separator!r}.")
    limits.check_count(data.count(b"\n"), limits.ROWS, "rows", source)
    if len(data) > limits.CELLS:
        limits.check_count(data.count(separator.encode()), limits.CELLS, "cells", source)
    return stack(_blocks(data, separator, source), source, separator)


def is_json(data: bytes, suffix: str) -> bool:
    """Whether the text is JSON, which an API's answer may be under any name."""
    opening = rb'\s*(\[\s*\[\s*"|(\[\s*)?\{\s*"[^"\n]*"\s*:)'
    return suffix in (".json", ".jsonl", ".ndjson") or bool(re.match(opening, data))


def _records(found: Any) -> list[Any] | None:
    """The list of rows, which may be the only such list in an object."""
    if isinstance(found, dict):
        inner = [rows for value in found.values() if (rows := _records(value))]
        return inner[0] if len(inner) == 1 else None
    if isinstance(found, list) and {type(row) for row in found} in ({list}, {dict}):
        return found
    return None


def json_grid(data: bytes, source: str) -> Grid:
    """An array of rows whose first holds the names, as the Census API sends, or of records."""
    limits.check_count(data.count(b","), limits.LOOSE_CELLS, "cells", source)
    with damage(source, "JSON"):
        lines = re.match(rb"\s*\{[^\n]*\}\s*\n\s*\{", data)
        rows = _records(
            [*map(json.loads, data.strip().splitlines())] if lines else json.loads(data)
        )
        if rows and isinstance(rows[0], dict):
            names = list(dict.fromkeys(name for row in rows for name in row))
            limits.check_shape(len(rows), len(names), source, loose=True)
            rows = [names, *([row.get(name) for name in names] for row in rows)]
        if not rows or len(set(map(len, rows))) > 1:
            raise InputError(
                f"{source} is JSON, but not a table. It must be an array of equally long rows, "
                "the first of them names, or an array of records."
            )
        return grid_of(rows, range(1, len(rows) + 1), source)
