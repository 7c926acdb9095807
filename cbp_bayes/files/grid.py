"""A file's cells as columns of text, which Arrow holds in a few bytes a cell."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cbp_bayes.files.columns import key
from cbp_bayes.files.limits import check_bytes, check_shape

Rows = NDArray[np.bool_]
Places = NDArray[np.integer]
#: Merged cells: the first and last row's number in the file, and the first and last column's place.
Merge = tuple[int, int, int, int]


def as_mask(found: pa.Array) -> Rows:
    """An Arrow array of truth values, in NumPy."""
    return found.to_numpy(zero_copy_only=False)


@dataclass(frozen=True)
class Column:
    """Cells as text with no spaces around it. An empty cell is ''."""

    text: pa.Array
    stored: Rows | None = None  # cells that the file holds as numbers, so have no local spelling

    def __len__(self) -> int:
        return len(self.text)

    def take(self, places: Places) -> "Column":
        """The cells at these rising places."""
        stored = None if self.stored is None else self.stored[places]
        if len(places) and places[-1] - places[0] == len(places) - 1:
            return Column(self.text.slice(int(places[0]), len(places)), stored)
        return Column(self.text.take(places), stored)

    def sample(self, most: int) -> list[str]:
        """About so many cells, evenly spread."""
        return self.text[:: max(1, len(self) // most)].to_pylist()

    def filled(self) -> Rows:
        """Which cells are not empty."""
        return as_mask(pc.not_equal(self.text, ""))

    def matches(self, pattern: str) -> Rows:
        """Which cells hold the regular expression."""
        return as_mask(pc.match_substring_regex(self.text, pattern))

    def distinct(self) -> tuple[Places, list[str]]:
        """Each cell's place among the distinct texts, and those texts."""
        coded = self.text.dictionary_encode()
        return coded.indices.to_numpy(), coded.dictionary.to_pylist()


@dataclass(frozen=True)
class Block:
    """Rows that follow one another in a file."""

    columns: list[pa.Array]
    widths: Places  # how many cells each row was written with, empty ones included


@dataclass(frozen=True)
class Grid:
    """The rows of a file or sheet that hold anything."""

    columns: list[Column]
    numbers: Places  # of each row in the file, from 1
    widths: Places
    merges: Sequence[Merge] = ()
    separator: str = ""

    def __len__(self) -> int:
        return len(self.numbers)

    def rows(self, places: Places) -> list[list[str]]:
        """These rows as lists, each as wide as it was written."""
        cells = zip(*(column.take(places).text.to_pylist() for column in self.columns), strict=True)
        padded = zip(cells, self.widths[places].tolist(), strict=True)
        return [list(row[:width]) for row, width in padded]


def block_of(rows: list[list[str]], source: str) -> Block:
    """Rows of text, of any widths."""
    widths = np.fromiter(map(len, rows), np.int32, len(rows))
    check_shape(len(rows), int(widths.max(initial=0)), source)
    return Block(
        [pa.array(cells, pa.string()) for cells in zip_longest(*rows, fillvalue="")], widths
    )


class _Growing:
    """A column that grows in place, so that it is never held both in pieces and whole."""

    def __init__(self, empty: int) -> None:
        self.ends, self.text = bytearray(4 * (empty + 1)), bytearray()

    def extend(self, cells: pa.Array) -> None:
        _, offsets, text = pc.utf8_trim_whitespace(cells).buffers()
        ends = np.frombuffer(offsets, np.int32, len(cells) + 1)
        self.ends += (ends[1:] + (len(self.text) - ends[0])).tobytes()
        self.text += text[int(ends[0]) : int(ends[-1])]

    def whole(self) -> Column:
        buffers = pa.py_buffer(self.ends), pa.py_buffer(self.text)
        return Column(pa.StringArray.from_buffers(len(self.ends) // 4 - 1, *buffers))


def stack(blocks: Iterable[Block], source: str, separator: str = "") -> Grid:
    """One grid from blocks of rows. It is refused as soon as it grows past the limits."""
    growing: list[_Growing] = []
    widths: list[Places] = [np.zeros(0, np.int32)]
    count = 0
    for block in blocks:
        size = len(block.widths)
        check_shape(count + size, max(len(growing), len(block.columns)), source)
        growing += [_Growing(count) for _ in block.columns[len(growing) :]]
        for grown, cells in zip_longest(growing, block.columns):
            grown.extend(pa.repeat("", size) if cells is None else cells)
            check_bytes(len(grown.text), source, "expands to")
        widths.append(block.widths)
        count += size
    columns, used = [], np.zeros(count, bool)
    while growing:
        columns.append(growing.pop(0).whole())
        used |= columns[-1].filled()
    kept = np.flatnonzero(used)
    for place, column in enumerate(columns):
        columns[place] = column.take(kept)
    return Grid(columns, kept + 1, np.concatenate(widths)[kept], separator=separator)


def cell_text(cell: Any) -> str:
    """A stored value as text. 7.0 is '7', and a date at midnight has no time."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, float) and not abs(cell) < 1e21:
        return repr(float(cell))
    return "" if cell is None else key(cell).removesuffix(" 00:00:00")


def grid_of(
    rows: Sequence[Sequence[Any]], numbers: Any, source: str, merges: Sequence[Merge] = ()
) -> Grid:
    """Rows of stored values, as a workbook or JSON has them, with their numbers in the file."""
    width = max(map(len, rows), default=0)
    check_shape(len(rows), width, source, loose=True)
    filled = [at for at, row in enumerate(rows) if row.count("") < len(row)]
    rows, numbers = [rows[at] for at in filled], [numbers[at] for at in filled]
    texts, stored = [], []
    for cells in zip_longest(*rows, fillvalue=""):
        texts.append(pa.array([cell_text(cell) for cell in cells], pa.string()))
        stored.append(np.array([isinstance(cell, int | float) for cell in cells]))
    grid = stack([Block(texts, np.full(len(rows), width, np.int32))], source)
    kept = grid.numbers - 1
    columns = [Column(c.text, mask[kept]) for c, mask in zip(grid.columns, stored, strict=True)]
    return Grid(columns, np.asarray(numbers, int)[kept], grid.widths, merges)
