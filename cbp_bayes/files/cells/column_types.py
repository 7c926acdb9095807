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
from cbp_bayes.files.cells.numerals import is_number, to_number, undressed
from cbp_bayes.files.cells.suppression_marks import (
    BLANKS,
    IN_BRACKETS,
    in_brackets,
    meaning,
    split_flag,
)
from cbp_bayes.files.columns import key
from cbp_bayes.files.grid import Column, Places, Rows, as_mask
from cbp_bayes.messages import counted

_CODE_NAME = re.compile(r"(?i)^(area|neighbou?r|geo.?id\d?)$|(^|[\W_])(id\d?|codes?|fips)($|[\W_])")
_DECIMAL = re.compile(r"[-+]?(0|[1-9]\d*)([.,]\d*)?")
_WHOLE = r"^-?\d{1,18}$"


def _plain(marks: str) -> str:
    return rf"^-?(\d+[{marks}]?\d*|[{marks}]\d+)([eE][-+]?\d{{1,2}})?$"


def named_as_code(name: Any) -> bool:
    """Whether a column has a name such as `area`, `GEO_ID` or `County code`."""
    return bool(_CODE_NAME.search(str(name)))


def holds_codes(name: str, column: Column) -> bool:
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


def spared(name: Any, missing: Collection[str], area: Collection[Any]) -> Collection[str]:
    """The missing values that hold for a column. A code such as 99 is no missing number."""
    if name in area:
        return ()
    return [m for m in missing if not is_number(m)] if not area and named_as_code(name) else missing


def is_blank_or_mark(text: str) -> bool:
    """Whether a cell only stands in for a number."""
    return text.casefold() in BLANKS or meaning(text) is not None


def holds_numbers(column: Column, missing: Collection[str]) -> bool:
    """Whether the column has at least as many numbers as words."""
    step = max(1, len(column) // 2000)
    sample = column.text[::step]
    odd = pc.value_counts(sample.filter(pc.invert(pc.match_substring_regex(sample, _plain(".,")))))
    numbers, words = len(sample), 0
    for cell, count in zip(*(part.to_pylist() for part in odd.flatten()), strict=True):
        if not is_number(cell) and not is_number(undressed(cell)):
            numbers -= count
            words += count * (not is_blank_or_mark(cell) and not is_missing(cell, missing))
    letters = set(odd.field(0).to_pylist()) & set("csuDSF")
    return numbers >= words and (numbers > 0 or not letters)  # S may be a zone, and F a sex


def _floats(text: pa.Array) -> np.ndarray | None:
    """The numbers, if every cell is empty or written as a program writes it."""
    with suppress(pa.ArrowInvalid):
        text[:200].filter(pc.not_equal(text[:200], "")).cast(pa.float64())  # fails early
        numbers = pc.if_else(pc.equal(text, ""), None, text).cast(pa.float64())
        if not pc.any(pc.is_inf(numbers)).as_py():
            return numbers.to_numpy(zero_copy_only=False, writable=True)
    return None


def _first(text: pa.Array, pattern: str) -> Iterator[str]:
    for part in (text[:200], text[200:]):
        if len(found := part.filter(pc.match_substring_regex(part, pattern))):
            yield found[0].as_py()
            return


def telling_cells(column: Column) -> Iterator[str]:
    """Enough cells to show all that the column says of the decimal mark."""
    text = column.text if column.stored is None else column.text.filter(pa.array(~column.stored))
    written = text.buffers()[2]
    present = b"" if written is None else written.to_pybytes()
    marks = [mark for mark in ".," if mark.encode() in present]
    shown = []
    for mark in marks:
        certain = rf"^-?(\d*[{mark}](\d?\d?|\d{{4,}})|(0\d*|\d{{4,}})?[{mark}]\d+)([eE][-+]?\d+)?$"
        shown = list(_first(text, certain))
        yield from shown or _first(text, rf"^-?\d+[{mark}]\d")
    if marks and not (marks == ["."] and shown):
        odd = text.filter(pc.invert(pc.match_substring_regex(text, _plain(".,"))))
        yield from (cell for cell in odd.unique().to_pylist() if "." in cell or "," in cell)


def check_percent(name: str, column: Column, rows: Places, missing: Collection[str]) -> None:
    """12% beside 0.12 could mean the same or a hundredth of it."""
    signed = as_mask(pc.ends_with(column.text, "%"))
    if signed.any():
        bare = zip(rows[~signed], column.text.filter(pa.array(~signed)).to_pylist(), strict=True)
        odd = [
            r
            for r, c in bare
            if is_number(c) and c.strip("0.,") and "%" not in c and c not in missing
        ]
        if odd:
            raise InputError(
                f"column {name!r} has percent signs, but not in {counted(odd, 'row')}. Write all "
                "of its values the same way."
            )


def _odd_cell(cell: str, decimal: str, missing: Collection[str], brackets: str | None) -> Any:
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


def number_values(
    column: Column, decimal: str, missing: Collection[str], brackets: str | None
) -> pd.Series:
    """Numbers where cells spell them. Marks, flags and other text stay, for `AreaData` to judge."""
    text, count = column.text, len(column)
    stored = np.zeros(count, bool) if column.stored is None else column.stored
    numbers = _floats(text) if decimal == "." else None
    plain: Rows = np.ones(count, bool)
    if numbers is None:
        plain = column.matches(_plain(decimal)) | (stored & column.matches(r"^-?\d"))
        numbers = np.full(count, np.nan)
        simple = pc.replace_substring(text.filter(pa.array(plain)), ",", ".")
        numbers[plain] = simple.cast(pa.float64()).to_numpy()
    absent = [n for value in missing if (n := to_number(value, decimal)) is not None]
    absent += [float(value) for value in missing if re.fullmatch(_plain("."), value)]
    if absent:
        numbers[np.isin(numbers, absent)] = np.nan
    if plain.all():
        if not np.isnan(numbers).any() and (numbers[:200] % 1 == 0).all():
            with suppress(pa.ArrowInvalid):
                return pd.Series(pc.utf8_ltrim(text, "+").cast(pa.int64()).to_numpy().copy())
        return pd.Series(numbers)
    places, cells = Column(text.filter(pa.array(~plain))).distinct()
    read = [_odd_cell(cell, decimal, missing, brackets) for cell in cells]
    read = [np.nan if not isinstance(cell, str) and cell in absent else cell for cell in read]
    if not any(isinstance(cell, str) for cell in read):
        numbers[~plain] = np.array(read, float)[places]
        if any(isinstance(cell, float) for cell in read):
            return pd.Series(numbers)
    mixed = numbers.astype(object)
    whole = column.matches(_WHOLE) & ~np.isnan(numbers)
    mixed[whole] = text.filter(pa.array(whole)).cast(pa.int64()).to_pylist()
    mixed[~plain] = np.array(read, object)[places]
    return pd.Series(mixed, dtype=object).infer_objects()


def truth_values(column: Column) -> pd.Series | None:
    """A workbook's or JSON's column of true and false, if it is one."""
    if column.stored is None or not column.stored.any():
        return None
    if not column.matches("^(True|False|)$").all():
        return None
    values = [np.nan if cell == "" else cell == "True" for cell in column.text.to_pylist()]
    return pd.Series(values, dtype=object).infer_objects()


def text_values(cells: list[str], missing: Collection[str] = ()) -> np.ndarray:
    """Cells as text, without the guards that keep a spreadsheet from evaluating them."""

    def read(cell: str) -> str | None:
        if guarded := re.fullmatch(r"""'([=+\-@].*)|="([^"]*)\"""", cell, flags=re.DOTALL):
            cell = guarded[1] or guarded[2]
        return cell or None

    values = [read(cell) if cell[:1] in "'=" else cell for cell in cells]
    if missing:
        values = [None if cell and is_missing(cell, missing) else cell for cell in values]
    return np.array(values, object)


def text_column(column: Column, missing: Collection[str]) -> pd.Series:
    """A column that stays text, with None for an empty cell."""
    if missing or len(column.text[:1000].unique()) < 900:
        places, cells = column.distinct()
        return pd.Series(text_values(cells, missing)[places], dtype=object)
    values = column.text.to_numpy(zero_copy_only=False, writable=True)
    odd = column.matches("^(['=]|$)")
    values[odd] = text_values(values[odd].tolist())
    return pd.Series(values, dtype=object)
