"""Read numbers from columns that also hold a statistics office's marks."""

import re
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Array
from cbp_bayes.errors import InputError
from cbp_bayes.files.cells.suppression_marks import (
    BLANKS,
    FLAGGED,
    IN_BRACKETS,
    SENTINELS,
    in_brackets,
    meaning,
    split_flag,
)
from cbp_bayes.messages import counted, listing, phrase

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_TRUTHS = {"true": 1, "false": 0, "yes": 1, "no": 0}
#: Lettered cells that prevail are classes if fewer than this share of them are distinct.
_DISTINCT_SHARE = 0.8

#: What the marks of a column say: row -> (kind, the words for the area's note).
Marks = dict[int, tuple[str, str]]


def _sentinels(single: bool) -> dict[float, int]:
    """Each sentinel by the values that it takes, as single precision rounds it."""
    by_value = {float(sentinel): sentinel for sentinel in SENTINELS}
    for sentinel in SENTINELS:
        rounded = np.float32(sentinel)
        # In double precision, minus one billion is more likely a true figure.
        if single or rounded != -1e9:
            by_value |= dict.fromkeys([float(rounded), float(str(rounded))], sentinel)
    return by_value


def _class_names(flagged: dict[int, str], numbers: Array) -> list[int]:
    """The rows whose letter may name a class: 3a, or 1A and 2B if such cells are common."""
    lettered = {row: text for row, text in flagged.items() if text[-1].isalpha()}
    prevail = 2 * len(lettered) > np.isfinite(numbers).sum()
    if prevail and len(set(lettered.values())) < _DISTINCT_SHARE * len(lettered):
        return list(lettered)
    return [row for row, text in lettered.items() if re.fullmatch(r"\d+[a-z]+", text)]


def parse(values: pd.Series, numeric: bool = False) -> tuple[Array, Marks, list[int]]:
    """A column's numbers, its marks and flags, and the rows that hold any other text.

    `numeric` says that the column cannot hold categories.
    """
    marks: Marks = {}
    flagged: dict[int, str] = {}
    strange = []

    def note(row: int, text: str, kind: str, reason: str) -> None:
        marks[row] = kind, f"{values.name} is '{text}': {reason}"

    if values.dtype.kind in "iufb":
        numbers = values.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        numbers = np.full(len(values), np.nan)
        for row, (cell, empty) in enumerate(zip(values.tolist(), values.isna(), strict=True)):
            if type(cell) in (int, float):
                numbers[row] = cell
            elif empty or (text := str(cell).strip()).casefold() in BLANKS:
                continue
            elif _NUMBER.fullmatch(text):
                numbers[row] = float(text)
            elif mark := meaning(text):
                note(row, text, *mark)
            else:
                number, flag = split_flag(text)
                if not _NUMBER.fullmatch(number):
                    strange.append(row)
                    continue
                numbers[row] = float(number)
                if flag:
                    flagged[row] = text
    if not numeric:
        for row in _class_names(flagged, numbers):
            numbers[row] = np.nan
            strange.append(row)
            del flagged[row]
    for row, text in flagged.items():
        flag = split_flag(text)[1]
        how = "put in brackets" if flag == IN_BRACKETS else f"flagged {flag}"
        note(row, text, FLAGGED, f"{how} by the publisher")
    sentinels = _sentinels(str(values.dtype).lower().startswith(("float32", "float[")))
    for row in np.flatnonzero(numbers <= max(sentinels)).tolist():
        if sentinel := sentinels.get(numbers[row]):
            note(row, str(sentinel), *SENTINELS[sentinel])
            numbers[row] = np.nan
    return numbers, marks, sorted(strange)


def _refuse(values: pd.Series, strange: list[int], area: Any) -> NoReturn:
    cells = [str(cell).strip() for cell in values.iloc[strange].tolist()]
    if rows := [row for row, cell in zip(strange, cells, strict=True) if in_brackets(cell)]:
        raise InputError(
            f"column {values.name!r} has a number in brackets, such as {values.iloc[rows[0]]!r}, "
            f"for {counted(area[rows])}. Accountants mean a negative number, and statistics "
            "offices one that rests on few cases. "
            + phrase('Read the file with {brackets="negative"} or {brackets="flag"}.')
        )
    raise InputError(
        f"column {values.name!r} is not a number for {counted(area[strange])}: "
        f"{listing([repr(cell) for cell in dict.fromkeys(cells)], 4)}. Correct these cells. If "
        + phrase("they mean 'missing', empty them or read the file with that text in {missing=}.")
    )


def read_numbers(values: pd.Series, area: Any) -> tuple[Array, Marks]:
    """A column that must be numeric. Blanks and marks give NaN; other text is refused.

    A column of nothing but true and false, or yes and no, is 1 and 0.
    """
    numbers, marks, strange = parse(values, numeric=True)
    if strange:
        truths = [_TRUTHS.get(str(cell).strip().lower()) for cell in values.iloc[strange].tolist()]
        if None in truths or not np.isin(numbers[~np.isnan(numbers)], (0, 1)).all():
            _refuse(values, strange, area)
        numbers[strange] = truths
    if np.isinf(numbers).any():
        raise InputError(
            f"column {values.name!r} is infinite for {counted(area[np.isinf(numbers)])}. "
            "Correct these cells, or empty the estimate to treat the area as unsampled."
        )
    return numbers, marks
