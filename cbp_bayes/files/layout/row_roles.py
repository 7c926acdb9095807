"""Tell what a row of a grid is: names, labels, data or a footnote."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from functools import lru_cache

import numpy as np

from cbp_bayes.errors import InputError
from cbp_bayes.files.cells.column_types import is_blank_or_mark, is_missing
from cbp_bayes.files.cells.numerals import is_number, without_flag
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
_UNIT_WORDS = re.compile(
    r"(?i)[(\[]|.*(%|[$€£¥]|\b(number|count|per|percent\w*|estimate|rate|value)s?\b)"
)
#: The columns' types are judged on about this many rows, so that it is done quickly.
_SAMPLED_ROWS = 150
#: The names are looked for in this many rows at the top.
_TOP_ROWS = 200
#: Of the rows that name the area column, only this many compete, as later ones may be data.
_CANDIDATE_HEADERS = 3
#: This many rows above the names, and as many below, may add to them.
FURTHER_HEADER_ROWS = 3
#: If this many rows all fill the first column, a row above them that does not is no area.
_ROWS_BELOW = 20
#: A lone cell of more words than this is a sentence, and no area's name.
_MOST_NAME_WORDS = 6
#: A cell that says "suppressed" or the like is shorter than this. A longer one is a note.
_NOTE_LENGTH = 25


def filled_places(row: Row) -> list[int]:
    """Where the row has anything."""
    return [place for place, cell in enumerate(row) if cell]


@lru_cache(2**14)
def _is_words(cell: str) -> bool:
    return not (is_number(cell) or is_blank_or_mark(cell) or is_number(without_flag(cell)))


def cells_at(row: Row, places: Sequence[int]) -> Row:
    """The cells at these places, which are empty past the row's end."""
    return [row[place] if place < len(row) else "" for place in places]


def numeric_columns(rows: list[Row]) -> list[int]:
    """The places of the columns in which numbers are common."""
    numbers = Counter[int]()
    words = Counter[int]()
    for row in rows[:: max(1, len(rows) // _SAMPLED_ROWS)]:
        for place, cell in enumerate(row):
            if is_number(cell):
                numbers[place] += 1
            elif cell and _is_words(cell):
                words[place] += 1
    return [place for place, count in numbers.items() if count > words[place] / 2]


def _has_figures(cells: Row) -> bool:
    """Whether there are numbers other than years, which may be names."""
    return any(is_number(cell) and not _YEAR.fullmatch(cell) for cell in cells)


def _is_remark(row: Row, width: int) -> bool:
    """Whether a row above a table of this width is a title or a comment."""
    short = len(filled_places(row)) < min(width, 2)
    return short or row[0].endswith(":") or bool(re.match("#.*:", " ".join(row)))


def _first_data_row(rows: list[Row], sizes: list[int], numeric: list[int], width: int) -> int:
    """The first full row of numbers that has another full row above it."""
    for i in range(1, len(rows)):
        cells = cells_at(rows[i], numeric)
        mostly_numbers = sum(map(is_number, cells)) > sum(map(_is_words, cells))
        if mostly_numbers and sizes[i] >= width and max(sizes[:i]) >= width:
            return i
    return len(rows)


def find_header(rows: list[Row], area: Sequence[str], source: str) -> int:
    """The first row that names the area column, or else the first of the fullest rows of words."""
    top = rows[:_TOP_ROWS]
    sizes = [len(filled_places(row)) for row in top]
    if wanted := {tidy(name) for name in area}:
        naming = [i for i, row in enumerate(top) if sizes[i] > 1 and wanted & {*map(tidy, row)}]
        if naming:
            return max(naming[:_CANDIDATE_HEADERS], key=lambda i: sizes[i])
    width = int(np.median([len(filled_places(row)) for row in rows]))
    numeric = numeric_columns(rows)
    if numeric:
        above_data = _first_data_row(top, sizes, numeric, width)
    elif first := next((i for i, row in enumerate(top) if not _is_remark(row, width)), 0):
        return first
    else:
        above_data = 1
    worded = [i for i in range(above_data) if any(map(_is_words, top[i]))]
    if not worded:
        raise InputError(
            f"{source} has no row of column names. " + phrase("Add one, or name it with {header=}.")
        )
    best = max(worded, key=lambda i: sizes[i])
    if _has_figures(cells_at(top[best], numeric)):  # Data are fuller than names that have a gap.
        for i in sorted(worded[: worded.index(best)], key=lambda i: -sizes[i]):
            cells = cells_at(top[i], numeric)
            named = sum(bool(cell) and not is_number(cell) for cell in cells)
            titled = top[i][0].endswith(":")
            if sizes[i] >= max(2, width / 2) and named >= len(cells) / 2 and not titled:
                return i
    return best


def _shape(cell: str) -> str:
    """The cell with 9 for every digit, so that codes of one kind look alike."""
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
    if not row[0] and all(later[0] for later in below[:_ROWS_BELOW]) and not _has_figures(row):
        years = sum(bool(_YEAR.fullmatch(cell)) for cell in cells)
        return years > len(numeric) / 2 or not any(map(is_number, row))
    words = {place: cell for place, cell in zip(numeric, cells, strict=True) if _is_words(cell)}
    if any(map(is_number, row)) or len(words) <= len(numeric) / 2:
        return False
    if any(is_missing(word, missing) for word in words.values()):
        return False
    if all(_WITHHELD.search(word) for word in words.values()):
        return False
    code = filled_places(row)[0]
    shape = _shape(row[code])
    if "9" in shape and any(_shape(*cells_at(later, [code])) == shape for later in below):
        return False
    if code in numeric or all(map(_UNIT_WORDS.match, words.values())):
        return True
    # Words that stand in another area's row too, or in every column, take the place of values.
    texts = list(words.values())
    if any(later[:1] != row[:1] and cells_at(later, list(words)) == texts for later in below):
        return False
    return len(texts) == 1 or len(set(texts)) > 1


def is_footnote(row: Row, numeric: list[int], width: int, apart: bool, codes: list[int]) -> bool:
    """Whether the row is a note, and not an area whose cells are empty.

    The table has this `width`, with area codes in the columns `codes`. A row is `apart` if a gap
    or a heading lies between it and the data.
    """
    filled = filled_places(row)
    text = " ".join(row[place] for place in filled)
    if any(is_number(row[place]) for place in filled):  # A note's only number is its own.
        numbered = len(filled) == 2 and re.fullmatch(r"\(?\d\d?[.)]?( \D\S*)( \S+){2,}", text)
        return bool(numbered) and (apart or len(row) < width)
    lacks_code = codes and not any(cells_at(row, codes))
    if lacks_code and all(_is_words(cell) or is_blank_or_mark(cell) for cell in row):
        return True
    prose = len(text.split()) > _MOST_NAME_WORDS or (len(row) < width and " " in text)
    if len(filled) == 1 and (apart or prose or text == "```"):
        return True
    words = [row[p] for p in filled if p >= width or (p in numeric and _is_words(row[p]))]
    only_marks = len(filled) > 2 and not words  # So 'county: Kent' can open a row of marks.
    if _NOTE.match(row[filled[0]]) and not only_marks:
        return True
    withheld = all(_WITHHELD.search(word) and len(word) < _NOTE_LENGTH for word in words)
    return bool(words) and (len(row) != width or (apart and not withheld))


def headings_above(rows: list[Row], numbers: list[int], top: int) -> range:
    """The rows just above the names that head groups of columns, and are no title."""
    first = top
    while first > max(0, top - FURTHER_HEADER_ROWS) and numbers[first - 1] == numbers[first] - 1:
        row = rows[first - 1]
        filled = filled_places(row)
        title = filled in ([0], filled_places(rows[-1])[:1]) or row[filled[0]].endswith(":")
        if title or _has_figures(row) or len(row) < len(rows[top]) / 2:
            break
        first -= 1
    return range(first, top)


def is_data(row: Row, numeric: list[int]) -> bool:
    """Whether the row has a number wherever the table has."""
    return len(numeric) > 1 and all(map(is_number, cells_at(row, numeric)))
