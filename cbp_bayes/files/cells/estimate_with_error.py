"""Split cells that hold an estimate with its error, such as `64.2 (60.1 to 68.3)`."""

import re

import pyarrow as pa

from cbp_bayes.errors import warn
from cbp_bayes.files.cells.column_types import is_blank_or_mark
from cbp_bayes.files.grid import Column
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


def _split(name: str, column: Column) -> dict[str, Column]:
    if (
        not column.take(column.filled().nonzero()[0][:200])
        .matches(r"\d[^\d.,]+.*\d|\d\.\d+,\d+\.")
        .any()
    ):
        return {}
    sample = [cell for cell in column.sample(200) if len(cell) < 200 and not is_blank_or_mark(cell)]
    for endings, form in _FORMS.items():
        if sum(bool(form.fullmatch(cell)) for cell in sample) <= len(sample) / 2:
            continue
        if "" not in endings and not _LIMITS.search(name):  # 18-24 is an age
            continue
        places, cells = column.distinct()
        parts = []
        for cell in cells:
            if found := form.fullmatch(cell):
                parts.append([part for part in found.groups() if part is not None])
            else:
                shared = is_blank_or_mark(cell) or "" not in endings
                parts.append([cell, *[cell if shared else ""] * (len(endings) - 1)])
        texts = (pa.array(part, pa.string()).take(places) for part in zip(*parts, strict=True))
        return {
            f"{name}{ending}": Column(text) for ending, text in zip(endings, texts, strict=True)
        }
    return {}


def split_pairs(columns: dict[str, Column], kept: set[str]) -> dict[str, Column]:
    """The columns, with each number of such cells in a column of its own. `kept` stay whole."""
    result, added = {}, list[str]()
    for name, column in columns.items():
        parts = {} if name in kept else _split(name, column)
        result[name] = column
        new = [part for part in parts if part != name]
        if not any(part in columns for part in new):
            result |= parts
            added += map(repr, new)
    if added:
        warn(f"cells with several numbers were split, giving {listing(added)}.", "reading")
    return result
