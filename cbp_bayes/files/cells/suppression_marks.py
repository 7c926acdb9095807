"""What statistics offices write in place of a number."""

import re

#: Text that only says that a cell is empty.
BLANKS = frozenset({"", ".", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "<na>"})

#: The kinds of mark.
EXACT = "exact"
CENSORED = "censored"
ABSENT = "absent"
#: A number that is used, and whose flag is only noted.
FLAGGED = "flagged"
_TOO_FEW = (ABSENT, "too few sample cases")
_WITHHELD = (ABSENT, "not published")
_OPEN = (CENSORED, "the value lies beyond the published range")
_CONTROLLED = (EXACT, "a controlled total with no sampling error")
_MARKS = {
    **dict.fromkeys(["**", "N"], _TOO_FEW),
    **dict.fromkeys(["-", "\N{EN DASH}", "\N{EM DASH}", "--"], (ABSENT, "no estimate")),
    **dict.fromkeys(["(X)", "[z]"], (ABSENT, "not applicable")),
    **dict.fromkeys(["..", "...", ":", "x", "X", "[x]", "[c]", "[u]", "(D)", "(S)"], _WITHHELD),
    **dict.fromkeys(["\N{HORIZONTAL ELLIPSIS}", "c", "s", "u", "D", "S", "F", "DSU"], _WITHHELD),
    **dict.fromkeys(["*", "!", "#", "~", "^", "†", "‡", "[w]", "[s]", "(B)", "(NA)"], _WITHHELD),
    "***": _OPEN,
    "*****": _CONTROLLED,
}
#: The US Census Bureau's API sends these numbers in place of the marks.
SENTINELS = {
    -222222222: _TOO_FEW,
    -333333333: _OPEN,
    -555555555: _CONTROLLED,
    -666666666: _TOO_FEW,
    -888888888: _MARKS["(X)"],
    -999999999: _TOO_FEW,
}
_BOUND = re.compile(r"[$€£]?\d[\d,. ]*[+-]|[<>≤≥]=? ?[$€£]?\d[\d,. ]*%?")
_NO_DATA = re.compile(
    r"(?i)no data( available)?|(data )?not (available|applicable|published)|unavailable"
    r"|n\.?[pd]\.?|n\.a|: ?[a-z]{1,3}|: ?[(\[][a-z]{1,3}[)\]]"
)
# The letters are Eurostat's and Statistics Canada's. None is a multiplier, such as k, M or bn.
_SYMBOLS = r"[*†‡§#!^~]{1,3}"
_FLAG = (
    rf"{_SYMBOLS}|(?!cr)[a-fiprsuz]{{1,3}}|[A-FPRSU]|[⁰¹²³⁴-⁹ᵃ-ᵛᴬ-ᵁʳˢ]{{1,3}}"
    r"|\([A-Za-z*†]{1,2}\)|\[(?:[A-Za-z]{1,3}|\d{1,2}|[Nn]ote ?\d+)\]"
)
#: How a number in brackets is written once it is known to be positive.
IN_BRACKETS = "(in brackets)"
_FLAGGED = re.compile(
    rf"(?:({_SYMBOLS})\s?)?([-+−$€£¥]{{0,2}}[.,]?\d(?:[\d.,'’\s]*\d)?(?:\s?%)?)"
    rf"(?:\s*({_FLAG}|{re.escape(IN_BRACKETS)}))?"
)
_PLUS_MINUS = re.compile(r"(?:±|\+/?[-−])\s*(?=[$€£¥]?[.,]?\d)(.*)|\((?:±|\+/?[-−])\s*(\d.*)\)")
_BRACKETS = re.compile(r"([$€£¥]?)\s?\(\s?([$€£¥]?[.,]?\d[\d.,'’\s]*%?)\)(%?)")


def split_flag(text: str) -> tuple[str, str]:
    """The number in a cell without any ± before it, and its flag. Other text has no flag."""
    if margin := _PLUS_MINUS.fullmatch(text):
        text = margin[1] or margin[2]
    flagged = _FLAGGED.fullmatch(text)
    if not flagged:
        return text, ""
    before, number, after = flagged.groups("")
    return (text, "") if before and after else (number, before or after)


def in_brackets(text: str) -> str | None:
    """The number inside `(64.2)`, which may be negative or rest on few cases."""
    match = _BRACKETS.fullmatch(text)
    return match and "".join(match.groups()).strip()


def meaning(text: str) -> tuple[str, str] | None:
    """The kind of a mark and its reason, or None if the text is not a mark."""
    if _NO_DATA.fullmatch(text):
        return _WITHHELD
    return _OPEN if _BOUND.fullmatch(text) else _MARKS.get(text)
