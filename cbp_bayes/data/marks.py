"""Read numbers from columns that also hold a statistics office's marks."""

import re
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Array
from cbp_bayes.errors import InputError, counted, listing

#: Text that only says that a cell is empty.
BLANKS = frozenset({"", ".", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "<na>"})

EXACT, CENSORED, ABSENT = "exact", "censored", "absent"
_TOO_FEW = (ABSENT, "too few sample cases")
_WITHHELD = (ABSENT, "not published")
_OPEN = (CENSORED, "the value lies beyond the published range")
_CONTROLLED = (EXACT, "a controlled total with no sampling error")
_MARKS = {
    **dict.fromkeys(["**", "N"], _TOO_FEW),
    **dict.fromkeys(["-", "\N{EN DASH}", "\N{EM DASH}", "--"], (ABSENT, "no estimate")),
    **dict.fromkeys(["(X)", "[z]"], (ABSENT, "not applicable")),
    **dict.fromkeys(["..", "...", ":", "x", "X", "[x]", "[c]", "[u]", "(D)", "(S)"], _WITHHELD),
    "***": _OPEN,
    "*****": _CONTROLLED,
}
# The US Census Bureau's API sends these numbers in place of the marks.
_SENTINELS = {
    -222222222: _TOO_FEW,
    -333333333: _OPEN,
    -555555555: _CONTROLLED,
    -666666666: _TOO_FEW,
    -888888888: _MARKS["(X)"],
    -999999999: _TOO_FEW,
}
_BOUND = re.compile(r"[$€£]?\d[\d,. ]*[+-]|[<>≤≥]=? ?[$€£]?\d[\d,. ]*%?")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")

#: What the marks of a column say: row -> (kind, the words for the area's note).
Marks = dict[int, tuple[str, str]]


def meaning(text: str) -> tuple[str, str] | None:
    """The kind of a mark and its reason, or None if the text is not a mark."""
    return _MARKS.get(text) or (_OPEN if _BOUND.fullmatch(text) else None)


def parse(values: pd.Series) -> tuple[Array, Marks, list[int]]:
    """A column's numbers, its marks, and the rows that hold any other text."""
    found: dict[int, tuple[str, tuple[str, str]]] = {}
    strange = []
    if values.dtype.kind in "iufb":
        numbers = values.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        numbers = np.full(len(values), np.nan)
        for row, (cell, empty) in enumerate(zip(values.tolist(), values.isna(), strict=True)):
            text = str(cell).strip()
            if empty or text.casefold() in BLANKS:
                continue
            if _NUMBER.fullmatch(text):
                numbers[row] = float(text)
            elif mark := meaning(text):
                found[row] = text, mark
            else:
                strange.append(row)
    for row in np.flatnonzero(numbers <= max(_SENTINELS)).tolist():
        if mark := _SENTINELS.get(numbers[row]):
            found[row], numbers[row] = (f"{numbers[row]:.0f}", mark), np.nan
    marks = {
        row: (kind, f"{values.name} is '{text}': {reason}")
        for row, (text, (kind, reason)) in found.items()
    }
    return numbers, marks, strange


def read_numbers(values: pd.Series, area: Any) -> tuple[Array, Marks]:
    """A column that must be numeric. Blanks and marks give NaN; other text is refused."""
    numbers, marks, strange = parse(values)
    if strange:
        raise InputError(
            f"column {values.name!r} is not a number for {counted(area[strange])}: "
            f"{listing([repr(str(cell)) for cell in values.iloc[strange].unique()], 4)}. "
            "Correct these cells. If they mean 'missing', empty them or name the text with "
            "missing= in cb.read_table (--missing)."
        )
    if np.isinf(numbers).any():
        raise InputError(
            f"column {values.name!r} is infinite for {counted(area[np.isinf(numbers)])}. "
            "Correct these cells, or empty the estimate to treat the area as unsampled."
        )
    return numbers, marks
