"""Split cells that hold an estimate with its error, such as `64.2 (60.1 to 68.3)`."""

import re

import pyarrow as pa

from cbp_bayes.errors import warn
from cbp_bayes.files.cells.column_types import is_blank_or_mark
from cbp_bayes.files.grid import TextColumn
from cbp_bayes.messages import listing

_NUMBER = r"([-−]?[$€£]?\d+(?:[.,]\d+)*%?)"
_FIRST = r"([-−]?[$€£]?\d+(?:[.,]\d+)*%?[*†‡§]{0,3})\s*"
_RANGE = rf"(?:{_NUMBER}\s*(?:[-–—;]|to|,\s)\s*{_NUMBER}|(-?\d+\.\d+),(-?\d+\.\d+))"
_LIMITS = re.compile(r"(?i)\b(C\.?I|IC|KI)(\d|\b)|confian|confiden|konfiden|limits|interval")
#: The endings of the new columns' names, and the cells that they come from.
_FORMS = {
    ("", " lower", " upper"): re.compile(rf"{_FIRST}[(\[](?:\d\d ?% CI:? )?{_RANGE}[)\]]"),
    ("", " margin"): re.compile(rf"{_FIRST}\(?(?:±|\+/?-)\s*{_NUMBER}\)?"),
    ("", " in brackets"): re.compile(rf"{_FIRST}\((\d+[.,]\d+%?)\)"),
    (" lower", " upper"): re.compile(rf"[(\[]?{_RANGE}[)\]]?"),
}
#: A column's form is judged on about this many cells, so that a long one is judged quickly.
_SAMPLED_CELLS = 200
#: A longer cell is prose, and is kept from the patterns.
_LONGEST_CELL = 200


def _split(name: str, column: TextColumn) -> dict[str, TextColumn]:
    """The columns that one splits into, if most of its cells have one of the `_FORMS`."""
    first_filled = column.take(column.filled().nonzero()[0][:_SAMPLED_CELLS])
    if not first_filled.matches(r"\d[^\d.,]+.*\d|\d\.\d+,\d+\.").any():  # None has two numbers.
        return {}
    sample = column.sample(_SAMPLED_CELLS).to_pylist()
    sample = [cell for cell in sample if len(cell) < _LONGEST_CELL and not is_blank_or_mark(cell)]
    for endings, form in _FORMS.items():
        if sum(bool(form.fullmatch(cell)) for cell in sample) <= len(sample) / 2:
            continue
        if "" not in endings and not _LIMITS.search(name):  # 18-24 is an age.
            continue
        places, cells = column.distinct()
        parts = []
        for cell in cells:
            if match := form.fullmatch(cell):
                parts.append([part for part in match.groups() if part is not None])
            else:
                filler = cell if is_blank_or_mark(cell) or "" not in endings else ""
                parts.append([cell] + [filler] * (len(endings) - 1))
        texts = (pa.array(part, pa.string()).take(places) for part in zip(*parts, strict=True))
        return {
            f"{name}{ending}": TextColumn(text) for ending, text in zip(endings, texts, strict=True)
        }
    return {}


def split_pairs(columns: dict[str, TextColumn], as_text: set[str]) -> dict[str, TextColumn]:
    """The columns, with each number of such cells in a column of its own. Text stays whole."""
    result = {}
    added: list[str] = []
    for name, column in columns.items():
        parts = {} if name in as_text else _split(name, column)
        result[name] = column
        new = [part for part in parts if part != name]
        if not any(part in columns for part in new):
            result |= parts
            added += map(repr, new)
    if added:
        warn(f"cells with several numbers were split, giving {listing(added)}.", "reading")
    return result
