"""Messages are written in Python's words. This spells them as the command's flags."""

import re
import shlex

from cbp_bayes.messages import flag
from cbp_bayes.options.panels import ESTIMATE, by_name

_OPTIONS = by_name(ESTIMATE)
#: Arguments whose flag has another name.
_RENAMED = {"rng": "seed", "key": "map_key", "shapes": "map", "threshold": "exceeds"}
_PHRASES = {
    "cb.estimate_by": "--by",
    "cb.AreaData.from_units": "--population",
    "AreaData.from_units": "--population",
    "cb.sample with ": "--engine pymc ",
    "cb.sample": "--engine pymc",
    "cb.integrate": "--engine quadrature",
    "cb.bootstrap": "--engine bootstrap",
    "cb.select": "--select",
    "cb.change": "--change",
    "cb.ranks": "--ranks",
    "cb.exceedance": "--exceeds",
    "cb.aggregate": "--regions",
    "cb.benchmark": "--benchmark",
    "cb.compare": "cbp-bayes compare",
    "cb.join_covariates": "--covariates",
    "candidates=True": "--select",
    "keep_draws=False": "--no-draws",
    ", or a NumPy Generator": "",
    " in cb.read_table": "",
    " in cb.estimate_by": "",
    " If pandas read a code such as NA as missing, read the file with cb.read_table.": "",
}
_NAMES = "|".join(sorted([*_OPTIONS, *_RENAMED], key=len, reverse=True))
_MARKS = "'\"`"
_QUOTED = r"""'[^\n]*?'(?!\w)|"[^\n]*?"(?!\w)|`[^`\n]*`"""
_VALUE = rf"{_QUOTED}|\[[^\]\n]*\]|\([^)\n]*\)|\{{[^}}\n]*\}}|True|False|-?\d+(?:\.\d+)?(?:e-?\d+)?"
_WORDS = re.compile(
    # A user's own text is quoted, or in a list as `counted` and `find_column` write it.
    rf"(?P<kept>(?<!\w)(?:{_QUOTED})|\d \w+(?: \w+)? \((?:[^()\n]|\([^()\n]*\))*\)|columns are .*)"
    rf"|(?P<phrase>{'|'.join(map(re.escape, _PHRASES))})(?!(?<=\w)\w)"
    rf"|(?<![\w.-])(?P<name>{_NAMES})=(?:(?P<value>{_VALUE})|(?![\w=~]))"
    rf"|(?:^|(?<=: ))(?P<subject>{_NAMES})(?= must be\b)",
    re.MULTILINE,
)


def _spelled(name: str, value: str | None) -> str:
    name = _RENAMED.get(name, name)
    if value is None or value == "True":
        return flag(name)
    if value == "False":
        return flag(f"no_{name}")
    if value[0] not in "[({":
        return f"{flag(name)} {shlex.quote(value[1:-1]) if value[0] in _MARKS else value}"
    items = [item.strip("'\" ") for item in re.findall(rf"{_QUOTED}|[^\s,:]+", value[1:-1])]
    if value[0] == "{":
        items = [f"{key}={item}" for key, item in zip(items[::2], items[1::2], strict=False)]
    if not (name in _OPTIONS and _OPTIONS[name].repeated):
        items = [",".join("" if item == "None" else item for item in items)]
    return " ".join(f"{flag(name)} {shlex.quote(item)}" for item in items)


def as_flags(text: str) -> str:
    """The message with `n=` as `--n`, `cb.estimate_by` as `--by`, and the user's text as it was."""

    def rewritten(match: re.Match[str]) -> str:
        if match["phrase"]:
            return _PHRASES[match["phrase"]]
        if name := match["name"] or match["subject"]:
            return _spelled(name, match["value"])
        return match["kept"]

    return _WORDS.sub(rewritten, text)
