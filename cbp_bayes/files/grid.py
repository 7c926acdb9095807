"""A file's cells as columns of text, which Arrow holds in a few bytes a cell."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cbp_bayes.files.columns import key
from cbp_bayes.files.limits import check_bytes, check_shape

Mask = NDArray[np.bool_]
#: Positions of rows or cells, counted from 0. A row's *number* is the file's, counted from 1.
Places = NDArray[np.integer]
#: A column as each row's place among its distinct values, and the ways to spell those values.
Distinct = tuple[Places, list[list[str]]]
#: The filled cells of a sheet, by the row's number and the column's place.
Filled = dict[int, dict[int, Any]]

#: A float from this size on keeps its exponent, and is not written out as if it were a code.
_HUGE = 1e21


class Merge(NamedTuple):
    """Merged cells: the first and last row's number, and the first and last column's place."""

    top: int
    bottom: int
    left: int
    right: int

    def among(self, columns: list[int]) -> "Merge":
        """The same cells in a sheet that keeps only these columns."""
        left = bisect_left(columns, self.left)
        return self._replace(left=left, right=bisect_right(columns, self.right) - 1)


def as_mask(truths: pa.Array) -> Mask:
    """An Arrow array of truth values, in NumPy."""
    return truths.to_numpy(zero_copy_only=False)


@dataclass(frozen=True)
class TextColumn:
    """Cells as text with no spaces around it. An empty cell is ''."""

    text: pa.Array
    stored: Mask | None = None  # cells that the file holds as numbers, so have no local spelling

    def __len__(self) -> int:
        return len(self.text)

    def take(self, places: Places) -> "TextColumn":
        """The cells at these rising places."""
        stored = None if self.stored is None else self.stored[places]
        if len(places) and places[-1] - places[0] == len(places) - 1:
            return TextColumn(self.text.slice(int(places[0]), len(places)), stored)
        return TextColumn(self.text.take(places), stored)

    def sample(self, size: int) -> pa.Array:
        """About so many cells, evenly spread."""
        return self.text[:: max(1, len(self) // size)]

    def filled(self) -> Mask:
        """Which cells are not empty."""
        return as_mask(pc.not_equal(self.text, ""))

    def matches(self, pattern: str) -> Mask:
        """Which cells hold the regular expression."""
        return as_mask(pc.match_substring_regex(self.text, pattern))

    def distinct(self) -> tuple[Places, list[str]]:
        """Each cell's place among the distinct texts, and those texts."""
        coded = self.text.dictionary_encode()
        return coded.indices.to_numpy(), coded.dictionary.to_pylist()


@dataclass(frozen=True)
class RowBlock:
    """Rows that follow one another in a file."""

    columns: list[pa.Array]
    widths: Places  # how many cells each row was written with, empty ones included


@dataclass(frozen=True)
class CellGrid:
    """The rows of a file or sheet that hold anything."""

    columns: list[TextColumn]
    row_numbers: Places
    widths: Places
    merges: Sequence[Merge] = ()
    separator: str = ""  # between the cells of a text file

    def __len__(self) -> int:
        return len(self.row_numbers)

    def rows(self, places: Places) -> list[list[str]]:
        """These rows as lists, each as wide as it was written."""
        cells = zip(*(column.take(places).text.to_pylist() for column in self.columns), strict=True)
        padded = zip(cells, self.widths[places].tolist(), strict=True)
        return [list(row[:width]) for row, width in padded]


def block_of(rows: list[list[str]], source: str) -> RowBlock:
    """Rows of text, of any widths."""
    widths = np.fromiter(map(len, rows), np.int32, len(rows))
    check_shape(len(rows), int(widths.max(initial=0)), source)
    columns = [pa.array(cells, pa.string()) for cells in zip_longest(*rows, fillvalue="")]
    return RowBlock(columns, widths)


class _GrowingColumn:
    """A column that grows in place, so that it is never held both in pieces and whole.

    It keeps Arrow's two buffers: the text of all cells, and their offsets in four bytes each.
    """

    def __init__(self, empty_cells: int) -> None:
        self.offsets = bytearray(4 * (empty_cells + 1))
        self.text = bytearray()

    def extend(self, cells: pa.Array) -> None:
        _, offset_bytes, text = pc.utf8_trim_whitespace(cells).buffers()
        offsets = np.frombuffer(offset_bytes, np.int32, len(cells) + 1)
        self.offsets += (offsets[1:] + (len(self.text) - offsets[0])).tobytes()
        self.text += text[int(offsets[0]) : int(offsets[-1])]

    def finish(self) -> TextColumn:
        buffers = map(pa.py_buffer, (self.offsets, self.text))
        return TextColumn(pa.StringArray.from_buffers(len(self.offsets) // 4 - 1, *buffers))


def stack(blocks: Iterable[RowBlock], source: str) -> CellGrid:
    """One grid from blocks of rows. It is refused as soon as it grows past the limits."""
    growing: list[_GrowingColumn] = []
    widths: list[Places] = [np.zeros(0, np.int32)]
    count = 0
    for block in blocks:
        size = len(block.widths)
        check_shape(count + size, max(len(growing), len(block.columns)), source)
        growing += [_GrowingColumn(count) for _ in block.columns[len(growing) :]]
        for grown, cells in zip_longest(growing, block.columns):
            grown.extend(pa.repeat("", size) if cells is None else cells)
            check_bytes(len(grown.text), source, "expands to")
        widths.append(block.widths)
        count += size
    # Each column is replaced in its turn, so that no second copy of the whole table is held.
    columns = []
    filled = np.zeros(count, bool)
    while growing:
        columns.append(growing.pop(0).finish())
        filled |= columns[-1].filled()
    kept = np.flatnonzero(filled)
    for place, column in enumerate(columns):
        columns[place] = column.take(kept)
    return CellGrid(columns, kept + 1, np.concatenate(widths)[kept])


def cell_text(cell: Any) -> str:
    """A stored value as text. 7.0 is '7', and a date at midnight has no time."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, float) and not abs(cell) < _HUGE:
        return repr(float(cell))
    return "" if cell is None else key(cell).removesuffix(" 00:00:00")


def grid_of(
    rows: Sequence[Sequence[Any]], row_numbers: Any, source: str, merges: Sequence[Merge] = ()
) -> CellGrid:
    """Rows of stored values, as a workbook or JSON has them, with their numbers in the file."""
    width = max(map(len, rows), default=0)
    check_shape(len(rows), width, source, loose=True)
    filled = [place for place, row in enumerate(rows) if row.count("") < len(row)]
    texts = []
    stored = []
    for cells in zip_longest(*(rows[place] for place in filled), fillvalue=""):
        texts.append(pa.array([cell_text(cell) for cell in cells], pa.string()))
        stored.append(np.array([isinstance(cell, int | float) for cell in cells]))
    grid = stack([RowBlock(texts, np.full(len(filled), width, np.int32))], source)
    kept = grid.row_numbers - 1
    columns = [
        TextColumn(column.text, mask[kept])
        for column, mask in zip(grid.columns, stored, strict=True)
    ]
    return CellGrid(columns, np.asarray(row_numbers, int)[filled][kept], grid.widths, merges)


def sparse_grid(filled: Filled, merges: list[Merge], source: str) -> CellGrid:
    """A grid with only the rows and columns that are used."""
    used = sorted({place for row in filled.values() for place in row})
    check_shape(len(filled), len(used), source, loose=True)
    rows = [[row.get(place, "") for place in used] for row in filled.values()]
    return grid_of(rows, list(filled), source, [merge.among(used) for merge in merges])
