"""Tell what a row of a grid is: names, labels, data or a footnote."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from functools import lru_cache

import numpy as np

from cbp_bayes.errors import InputError
from cbp_bayes.files.cells.column_types import is_blank_or_mark, is_missing
from cbp_bayes.files.cells.numerals import is_number, undressed
from cbp_bayes.files.columns import tidy
from cbp_bayes.messages import phrase

Row = list[str]

_NOTE = re.compile(
    r"(?i)(sources?|notes?|footnotes?|quelle|fuente|fonte|nota)\b|[#*†‡©]|[!~^-] "
    r"|[(\[]\w[)\]]|.*:(\s|$)"
)
_YEAR = re.compile(r"(19|20)\d\d")
_WITHHELD = re.compile(
    r"(?i)suppress|withh|confidential|unreliable|missing|insufficient|too (few|small)|^#\w"
)
_UNIT = re.compile(
    r"(?i)[(\[]|.*(%|[$€£¥]|\b(number|count|per|percent\w*|estimate|rate|value)s?\b)"
)


def filled_places(row: Row) -> list[int]:
    """Where the row has anything."""
    return [place for place, cell in enumerate(row) if cell]


@lru_cache(2**14)
def _is_words(cell: str) -> bool:
    return not (is_number(cell) or is_blank_or_mark(cell) or is_number(undressed(cell)))


def cells_at(row: Row, places: Sequence[int]) -> Row:
    """The cells at these places, which are empty past the row's end."""
    return [row[place] if place < len(row) else "" for place in places]


def numeric_columns(rows: list[Row]) -> list[int]:
    """The places of the columns in which numbers are common."""
    numbers, words = Counter[int](), Counter[int]()
    for row in rows[:: max(1, len(rows) // 150)]:
        for place, cell in enumerate(row):
            if is_number(cell):
                numbers[place] += 1
            elif cell and _is_words(cell):
                words[place] += 1
    return [place for place, count in numbers.items() if count > words[place] / 2]


def _has_figures(cells: Row) -> bool:
    """Whether there are numbers other than years, which may be names."""
    return any(is_number(cell) and not _YEAR.fullmatch(cell) for cell in cells)


def find_header(rows: list[Row], numeric: list[int], area: Sequence[str], source: str) -> int:
    """The first row that names the area column, or else the first of the fullest rows of words."""
    top, wanted = rows[:200], {tidy(name) for name in area}
    sizes = [len(filled_places(row)) for row in top]
    if wanted and (
        found := [i for i, row in enumerate(top) if sizes[i] > 1 and wanted & {*map(tidy, row)}]
    ):
        return max(found[:3], key=sizes.__getitem__)
    width = int(np.median([len(filled_places(row)) for row in rows]))
    first = len(top)
    if not numeric:
        remarks = (
            size < min(width, 2) or row[0].endswith(":") or bool(re.match("#.*:", " ".join(row)))
            for row, size in zip(top, sizes, strict=True)
        )
        first = next((i for i, remark in enumerate(remarks) if not remark), 0)
        if any(map(_is_words, top[first])) or first:
            return first
        first = 1
    for i, row in enumerate(top[:first]):
        cells = cells_at(row, numeric)
        data = sum(map(is_number, cells)) > sum(map(_is_words, cells))
        if i and data and sizes[i] >= width and max(sizes[:i]) >= width:
            first = i
            break
    worded = [i for i in range(first) if any(map(_is_words, top[i]))]
    if not worded:
        raise InputError(
            f"{source} has no row of column names. " + phrase("Add one, or name it with {header=}.")
        )
    best = max(worded, key=sizes.__getitem__)
    if _has_figures(cells_at(top[best], numeric)):  # fuller than names that have a gap
        for i in sorted(worded[: worded.index(best)], key=lambda i: -sizes[i]):
            cells = cells_at(top[i], numeric)
            named = sum(bool(cell) and not is_number(cell) for cell in cells)
            titled = top[i][0].endswith(":")
            if sizes[i] >= max(2, width / 2) and named >= len(cells) / 2 and not titled:
                return i
    return best


def _shape(cell: str) -> str:
    return re.sub(r"\d", "9", cell)


def _counts_columns(row: Row, numeric: list[int]) -> bool:
    """Whether the row numbers the columns, as in (1), (2), (3), where an area would have a name."""
    cells = list(filter(None, row))
    count = [str(number + 1) for number in range(len(cells))]
    if cells == [f"({number})" for number in count]:
        return len(cells) > 1
    return cells == count and len(cells) > 2 and filled_places(row)[0] not in numeric


def is_label(row: Row, below: list[Row], numeric: list[int], missing: Collection[str]) -> bool:
    """Whether a row under the names describes the columns, or is an area with words for values."""
    cells = cells_at(row, numeric)
    if _counts_columns(row, numeric):
        return True
    if not row[0] and all(later[0] for later in below[:20]) and not _has_figures(row):
        years = sum(bool(_YEAR.fullmatch(cell)) for cell in cells)
        return years > len(numeric) / 2 or not any(map(is_number, row))
    words = {p: c for p, c in zip(numeric, cells, strict=True) if _is_words(c)}
    if any(map(is_number, row)) or len(words) <= len(numeric) / 2:
        return False
    if any(is_missing(word, missing) for word in words.values()):
        return False
    if all(_WITHHELD.search(word) for word in words.values()):
        return False
    code = filled_places(row)[0]
    if "9" in _shape(row[code]) and _shape(row[code]) in {
        _shape(*cells_at(r, [code])) for r in below
    }:
        return False
    if code in numeric or all(map(_UNIT.match, words.values())):
        return True
    again = (
        r for r in below if r[:1] != row[:1] and cells_at(r, list(words)) == list(words.values())
    )
    return not any(again) and (len(words) == 1 or len(set(words.values())) > 1)


def is_footnote(row: Row, numeric: list[int], width: int, apart: bool, codes: list[int]) -> bool:
    """A row with no number in it, that is a note and not an area whose cells are empty."""
    filled = filled_places(row)
    text = " ".join(row[place] for place in filled)
    words = [p for p in filled if p >= width or (p in numeric and _is_words(row[p]))]
    if any(is_number(row[place]) for place in filled):  # unless it only numbers the note
        numbered = len(filled) == 2 and re.fullmatch(r"\(?\d\d?[.)]?( \D\S*)( \S+){2,}", text)
        return bool(numbered) and (apart or len(row) < width)
    if (
        codes
        and not any(cells_at(row, codes))
        and all(_is_words(c) or is_blank_or_mark(c) for c in row)
    ):
        return True
    lone = len(filled) == 1 and (
        apart or len(text.split()) > 6 or (len(row) < width and " " in text) or text == "```"
    )
    withheld = len(row) == width and all(
        _WITHHELD.search(row[p]) and len(row[p]) < 25 for p in words
    )
    spills = bool(words) and not withheld and (apart or len(row) != width)
    coded = len(filled) > 2 and not words  # such as 'county: Kent', with a mark in every cell
    return lone or (bool(_NOTE.match(row[filled[0]])) and not coded) or spills


def headings_above(rows: list[Row], numbers: list[int], top: int) -> range:
    """The rows just above the names that head groups of columns, and are no title."""
    first = top
    while first > max(0, top - 3) and numbers[first - 1] == numbers[first] - 1:
        row = rows[first - 1]
        filled = filled_places(row)
        title = (
            filled == filled_places(rows[-1])[:1] or filled == [0] or row[filled[0]].endswith(":")
        )
        if title or _has_figures(row) or len(row) < len(rows[top]) / 2:
            break
        first -= 1
    return range(first, top)


def is_data(row: Row, numeric: list[int]) -> bool:
    """Whether the row has a number wherever the table has."""
    return len(numeric) > 1 and all(map(is_number, cells_at(row, numeric)))
