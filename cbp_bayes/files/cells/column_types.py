"""Turn a column of text into numbers or codes. Arrow reads the plain cells."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cbp_bayes.errors import InputError
from cbp_bayes.files.cells.numerals import INTEGER_DIGITS, is_number, to_number, without_flag
from cbp_bayes.files.cells.suppression_marks import (
    BLANKS,
    IN_BRACKETS,
    in_brackets,
    meaning,
    split_flag,
)
from cbp_bayes.files.columns import key
from cbp_bayes.files.grid import Mask, Places, TextColumn, as_mask
from cbp_bayes.messages import counted

_CODE_NAME = re.compile(r"(?i)^(area|neighbou?r|geo.?id\d?)$|(^|[\W_])(id\d?|codes?|fips)($|[\W_])")
_DECIMAL = re.compile(r"[-+]?(0|[1-9]\d*)([.,]\d*)?")
_INTEGER = rf"^-?\d{{1,{INTEGER_DIGITS}}}$"
#: Marks of suppression that may also be categories: S may be a zone, and F a sex.
_LETTER_MARKS = set("csuDSF")
#: A column's type is judged on about this many cells, so that a long one is judged quickly.
_SAMPLED_CELLS = 2000
#: This many cells are tried first, as they mostly settle a question without a pass over the rest.
_FIRST_CELLS = 200
#: Text is converted once for each distinct value, unless a probe of this many cells has this many
#: values, when that would save nothing.
_PROBED_CELLS = 1000
_MOSTLY_DISTINCT = 900


def _plain(marks: str) -> str:
    """The pattern of a number as a program writes it, with one of these decimal marks."""
    return rf"^-?(\d+[{marks}]?\d*|[{marks}]\d+)([eE][-+]?\d{{1,2}})?$"


def _not_plain(text: pa.Array) -> pa.Array:
    return text.filter(pc.invert(pc.match_substring_regex(text, _plain(".,"))))


def named_as_code(name: Any) -> bool:
    """Whether a column has a name such as `area`, `GEO_ID` or `County code`."""
    return bool(_CODE_NAME.search(str(name)))


def holds_codes(name: str, column: TextColumn) -> bool:
    """Whether the name or any leading zero says that the column holds codes."""
    if named_as_code(name):
        return True
    zeros = column.text.filter(pc.starts_with(column.text, "0"))
    return bool(pc.any(pc.utf8_is_digit(zeros.filter(pc.not_equal(zeros, "0")))).as_py())


def _spellings(text: str) -> set[str]:
    if _DECIMAL.fullmatch(text) and not text.lstrip("+-").isdigit():
        return {text, re.sub(r"[.,](0|00|0{4,})?$|(?<=[.,]\d)0$", "", text)}
    return {key(text)}


def is_missing(text: str, missing: Collection[str]) -> bool:
    """Whether the user named this cell as missing. -99.0 is -99."""
    return bool(missing) and any(form in missing for form in _spellings(text))


def missing_for(name: Any, missing: Collection[str], area: Collection[Any]) -> Collection[str]:
    """The missing values that hold for a column. A code such as 99 is no missing number."""
    if name in area:
        return ()
    if not area and named_as_code(name):
        return [text for text in missing if not is_number(text)]
    return missing


def is_blank_or_mark(text: str) -> bool:
    """Whether a cell only stands in for a number."""
    return text.casefold() in BLANKS or meaning(text) is not None


def holds_numbers(column: TextColumn, missing: Collection[str]) -> bool:
    """Whether the column has at least as many numbers as words."""
    sample = column.sample(_SAMPLED_CELLS)
    cells, counts = (part.to_pylist() for part in pc.value_counts(_not_plain(sample)).flatten())
    numbers = len(sample)
    words = 0
    for cell, count in zip(cells, counts, strict=True):
        if not is_number(cell) and not is_number(without_flag(cell)):
            numbers -= count
            if not is_blank_or_mark(cell) and not is_missing(cell, missing):
                words += count
    return numbers >= words and (numbers > 0 or _LETTER_MARKS.isdisjoint(cells))


def _floats(text: pa.Array) -> np.ndarray | None:
    """The numbers, if every cell is empty or written as a program writes it."""
    with suppress(pa.ArrowInvalid):
        first = text[:_FIRST_CELLS]
        first.filter(pc.not_equal(first, "")).cast(pa.float64())  # Most text fails here.
        numbers = pc.if_else(pc.equal(text, ""), None, text).cast(pa.float64())
        if not pc.any(pc.is_inf(numbers)).as_py():
            return numbers.to_numpy(zero_copy_only=False, writable=True)
    return None


def _first_match(text: pa.Array, pattern: str) -> list[str]:
    """A list of the first cell that matches, which is empty if none does."""
    for part in (text[:_FIRST_CELLS], text[_FIRST_CELLS:]):
        if len(matches := part.filter(pc.match_substring_regex(part, pattern))):
            return matches[:1].to_pylist()
    return []


def decimal_evidence(column: TextColumn) -> Iterator[str]:
    """Enough cells to show all that the column says of the decimal mark."""
    text = column.text if column.stored is None else column.text.filter(pa.array(~column.stored))
    buffer = text.buffers()[2]
    characters = b"" if buffer is None else buffer.to_pybytes()
    marks = [mark for mark in ".," if mark.encode() in characters]
    for mark in marks:
        # These numbers cannot be read with the mark as a thousands separator.
        certain = rf"^-?(\d*[{mark}](\d?\d?|\d{{4,}})|(0\d*|\d{{4,}})?[{mark}]\d+)([eE][-+]?\d+)?$"
        proof = _first_match(text, certain)
        yield from proof or _first_match(text, rf"^-?\d+[{mark}]\d")
        if proof and marks == ["."]:
            return
    if marks:
        others = _not_plain(text).unique().to_pylist()
        yield from (cell for cell in others if "." in cell or "," in cell)


def check_percent(
    name: str, column: TextColumn, row_numbers: Places, missing: Collection[str]
) -> None:
    """Refuse 12% beside 0.12, which could mean the same or a hundredth of it."""
    unsigned = ~as_mask(pc.ends_with(column.text, "%"))
    if unsigned.all():
        return
    cells = column.text.filter(pa.array(unsigned)).to_pylist()
    rows = [
        row
        for row, cell in zip(row_numbers[unsigned], cells, strict=True)
        if is_number(cell) and cell.strip("0.,") and "%" not in cell and cell not in missing
    ]
    if rows:
        raise InputError(
            f"column {name!r} has percent signs, but not in {counted(rows, 'row')}. Write all "
            "of its values the same way."
        )


def _cell_value(cell: str, decimal: str, missing: Collection[str], brackets: str | None) -> Any:
    """A number, or text that `AreaData` can judge without knowing the file's decimal mark."""
    if cell.casefold() in BLANKS or is_missing(cell, missing):
        return np.nan
    if (number := to_number(cell, decimal)) is not None:
        return number
    inside = in_brackets(cell)
    text, flag = (inside, IN_BRACKETS) if inside else split_flag(cell)
    number = to_number(text, decimal)
    if number is None:
        # Text such as 1.5 beside decimal commas must not pass for a number later on.
        return f"{cell} (sic)" if is_number(text) else cell
    if inside and brackets != "flag":
        return -number if brackets else cell
    if not flag:
        return number
    return cell if cell.startswith(text) and text == str(number) else f"{number} {flag}"


def number_column(
    column: TextColumn, decimal: str, missing: Collection[str], brackets: str | None
) -> pd.Series:
    """Numbers where cells spell them. Marks, flags and other text stay, for `AreaData` to judge."""
    text = column.text
    numbers = _floats(text) if decimal == "." else None
    plain: Mask = np.ones(len(text), bool)
    if numbers is None:
        plain = column.matches(_plain(decimal))
        if column.stored is not None:
            plain = plain | (column.stored & column.matches(r"^-?\d"))
        numbers = np.full(len(text), np.nan)
        with_points = pc.replace_substring(text.filter(pa.array(plain)), ",", ".")
        numbers[plain] = with_points.cast(pa.float64()).to_numpy()
    absent = [number for value in missing if (number := to_number(value, decimal)) is not None]
    absent += [float(value) for value in missing if re.fullmatch(_plain("."), value)]
    if absent:
        numbers[np.isin(numbers, absent)] = np.nan
    if plain.all():
        if not np.isnan(numbers).any() and (numbers[:_FIRST_CELLS] % 1 == 0).all():
            with suppress(pa.ArrowInvalid):
                return pd.Series(pc.utf8_ltrim(text, "+").cast(pa.int64()).to_numpy().copy())
        return pd.Series(numbers)
    places, cells = TextColumn(text.filter(pa.array(~plain))).distinct()
    values = [_cell_value(cell, decimal, missing, brackets) for cell in cells]
    values = [np.nan if value in absent else value for value in values]
    if not any(isinstance(value, str) for value in values):
        numbers[~plain] = np.array(values, float)[places]
        if any(isinstance(value, float) for value in values):
            return pd.Series(numbers)
    mixed = numbers.astype(object)
    whole = column.matches(_INTEGER) & ~np.isnan(numbers)
    mixed[whole] = text.filter(pa.array(whole)).cast(pa.int64()).to_pylist()
    mixed[~plain] = np.array(values, object)[places]
    return pd.Series(mixed, dtype=object).infer_objects()


def holds_truths(column: TextColumn) -> bool:
    """Whether it is a workbook's or JSON's column of true and false."""
    stored = column.stored is not None and column.stored.any()
    return bool(stored and column.matches("^(True|False|)$").all())


def truth_column(column: TextColumn) -> pd.Series:
    """True and false, with NaN for an empty cell."""
    values = [np.nan if cell == "" else cell == "True" for cell in column.text.to_pylist()]
    return pd.Series(values, dtype=object).infer_objects()


def text_values(cells: list[str], missing: Collection[str] = ()) -> np.ndarray:
    """Cells as text, without the guards that keep a spreadsheet from evaluating them."""

    def unguarded(cell: str) -> str | None:
        if guarded := re.fullmatch(r"""'([=+\-@].*)|="([^"]*)\"""", cell, flags=re.DOTALL):
            cell = guarded[1] or guarded[2]
        return cell or None

    values = [unguarded(cell) if cell[:1] in "'=" else cell for cell in cells]
    if missing:
        values = [None if cell and is_missing(cell, missing) else cell for cell in values]
    return np.array(values, object)


def text_column(column: TextColumn, missing: Collection[str]) -> pd.Series:
    """A column that stays text, with None for an empty cell."""
    if missing or len(column.text[:_PROBED_CELLS].unique()) < _MOSTLY_DISTINCT:
        places, cells = column.distinct()
        return pd.Series(text_values(cells, missing)[places], dtype=object)
    values = column.text.to_numpy(zero_copy_only=False, writable=True)
    guarded_or_empty = column.matches("^(['=]|$)")
    values[guarded_or_empty] = text_values(values[guarded_or_empty].tolist())
    return pd.Series(values, dtype=object)
