"""Read numbers as people write them, with one decimal mark for a whole file."""

import re
from collections.abc import Iterable, Mapping

from cbp_bayes.errors import InputError
from cbp_bayes.files.cells.suppression_marks import in_brackets, split_flag
from cbp_bayes.messages import phrase

_SIGNS = re.compile(r"[$€£¥]\s?|\s?[$€£¥%]")
_INTEGER = re.compile(r"[-+]?\d+")
_NUMERIC = re.compile(r"[-+−(]?\s?[$€£¥]?\s?[-+−]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?[%$€£¥]?\)?")
_TO_ASCII = str.maketrans("．，－−", ".,--")
#: A whole number of up to this many digits fits in 64 bits.
INTEGER_DIGITS = 18


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    spaced = r"[1-9]\d{0,2}(?:['’\s]\d{3})+"
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}]\d{{3}})+"
    lakhs = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    whole = rf"(?:\d+|{grouped}|{lakhs}|{spaced})"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_number(cell: str) -> bool:
    """Whether a cell is a number in any country's spelling."""
    return bool(_NUMERIC.fullmatch(cell))


def without_flag(cell: str) -> str:
    """The cell without a flag, brackets or ±."""
    return in_brackets(cell) or split_flag(cell)[0]


def _bare(text: str) -> str:
    """The text without currency and percent signs."""
    return _SIGNS.sub("", text).translate(_TO_ASCII)


def to_number(text: str, decimal: str) -> float | int | None:
    """The number that the text spells, or None. 12% is 12."""
    if _INTEGER.fullmatch(text):
        return int(text) if len(text) <= INTEGER_DIGITS else float(text)
    text = _bare(text)
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    thousands = "," if decimal == "." else "."
    return float(re.sub(rf"[{thousands}'’\s]", "", text).replace(",", "."))


def decimal_mark(columns: Mapping[str, Iterable[str]], separator: str, source: str) -> str:
    """The decimal mark that the cells show. Refuse a file that shows both, or leaves it open.

    A comma-separated file that leaves it open has the point, as every program writes it so.
    """
    # Each of these holds an example for each mark.
    shown: dict[str, str] = {}
    flagged: dict[str, str] = {}  # 1.2a may be a category, so it counts only if no other does.
    ambiguous: dict[str, str] = {}
    for name, cells in columns.items():
        for text in cells:
            number = _bare(without_flag(text))
            fits = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(number)]
            example = f"{text!r} in column {name!r}"
            if len(fits) == 1:
                examples = flagged if text[-1].isalpha() else shown
                examples[fits[0]] = min(examples.get(fits[0], example), example)
            elif fits and ("." in number or "," in number):
                mark = "." if "." in number else ","
                ambiguous[mark] = min(ambiguous.get(mark, example), example)
    remedy = phrase('Say which is the decimal mark with {decimal="."} or {decimal=","}.')
    shown = shown or flagged
    if len(shown) == 2:
        raise InputError(
            f"{source} writes numbers in two ways: {shown['.']} and {shown[',']}. " + remedy
        )
    if shown:
        return next(iter(shown))
    if ambiguous and separator != ",":
        raise InputError(
            f"{source} is ambiguous: {next(iter(ambiguous.values()))} could have a decimal mark "
            "or a thousands separator. " + remedy
        )
    return "."
