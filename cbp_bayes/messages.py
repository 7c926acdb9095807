"""Messages as data, which are worded late: for Python, or for the command.

A message that names no option is a plain string. One that does is a `phrase`:

    f"column {name!r} has zeros. " + phrase('Pass {n=}, or {zero_variance="exact"}.')

Only a phrase's own template is ever read, so a user's text cannot be taken for an option.
"""

import ast
import json
import shlex
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice
from string import Formatter
from typing import Any, NamedTuple, NoReturn

#: A message lists this many items, and counts the rest.
_LISTED = 8
#: Arguments whose flag has another name.
_FLAG_NAMES = {"rng": "seed", "key": "map_key", "shapes": "map", "threshold": "exceeds"}
#: Functions, and whole arguments, with what stands for them in the command.
_IN_COMMAND = {
    "cb.estimate_by": "--by",
    "cb.AreaData.from_units": "--population",
    "AreaData.from_units": "--population",
    "cb.sample with": "--engine pymc",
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
}


class Term(NamedTuple):
    """Words that differ between the two interfaces."""

    python: str
    command: str


class Areas(NamedTuple):
    """The first few of some areas, which a report shows by name."""

    codes: tuple[str, ...]
    more: int

    def listed(self, names: Mapping[str, str]) -> str:
        shown = [names.get(code, code) for code in self.codes]
        separator = "; " if names and "," in "".join(shown) else ", "
        return separator.join(shown) + (f" and {self.more:,} more" if self.more else "")


@dataclass(frozen=True)
class Message:
    """Text in parts. It joins with strings by `+`, and `str` gives its wording for Python."""

    parts: tuple[str | Term | Areas, ...] = ()

    @staticmethod
    def of(text: "Text") -> "Message":
        return text if isinstance(text, Message) else Message((text,))

    def render(self, command: bool = False, names: Mapping[str, str] | None = None) -> str:
        """The text for Python or for the command, with areas under these `names` of their codes."""
        words = []
        for part in self.parts:
            if isinstance(part, Term):
                words.append(part.command if command else part.python)
            elif isinstance(part, Areas):
                words.append(part.listed(names or {}))
            else:
                words.append(part)
        return "".join(words)

    def for_command(self) -> str:
        return self.render(command=True)

    def __str__(self) -> str:
        return self.render()

    def __format__(self, spec: str) -> NoReturn:
        raise TypeError("an f-string would lose the command's wording. Use + or phrase().")

    def __bool__(self) -> bool:
        return any(self.parts)

    def __add__(self, other: "Text") -> "Message":
        return Message(self.parts + Message.of(other).parts)

    def __radd__(self, other: str) -> "Message":
        return Message((other, *self.parts))


Text = str | Message


def flag(name: str) -> str:
    """An option's name as it is typed."""
    return "--" + name.replace("_", "-")


def term(python: str, command: str) -> Message:
    """Words for each interface. Either may be empty."""
    return Message((Term(python, command),))


def _typed(name: str, value: Any) -> str:
    """An argument as flags. A list or a dict repeats the flag, and a tuple takes commas."""
    name = _FLAG_NAMES.get(name, name)
    if value is ... or value is True:
        return flag(name)
    if value is False:
        return flag(f"no_{name}")
    if isinstance(value, tuple):
        value = ",".join("" if item is None else str(item) for item in value)
    if isinstance(value, dict):
        value = [f"{key}={item}" for key, item in value.items()]
    items = value if isinstance(value, list) else [value]
    return " ".join(f"{flag(name)} {shlex.quote(str(item))}" for item in items)


def arg(name: str, value: Any = ..., written: str | None = None) -> Message:
    """`n=` or `--n`; with a value, `method="obp"` or `--method obp`.

    `written` is the value as Python is to show it, where that is not the usual form.
    """
    if written is None and value is not ...:
        written = json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)
    return term(f"{name}={written or ''}", _typed(name, value))


def verb(name: str) -> Message:
    """A function, such as `cb.sample`, or the flag that does its work."""
    return term(name, _IN_COMMAND.get(name, name))


def subject(name: Text) -> Message:
    """An option as the subject of a sentence: `ci_prob` or `--ci-prob`. Other words stay."""
    if isinstance(name, str) and name.isidentifier():
        return term(name, _typed(name, ...))
    return Message.of(name)


def phrase(template: str, /, **fields: Any) -> Message:
    """A message from a literal template.

    Its braces hold the name of one of the `fields`, as in `str.format`; an argument, such as
    `{n=}` or `{bounds=(0, 1)}`; or a function, such as `{cb.sample}`.
    """
    formatter = Formatter()
    message = Message()
    for literal, field, spec, conversion in formatter.parse(template):
        message += literal
        if field is None:
            continue
        name, equals, written = field.partition("=")
        if field in _IN_COMMAND:
            message += verb(field)
        elif equals:
            message += arg(name, ast.literal_eval(written) if written else ..., written)
        elif isinstance(fields[name], Message):
            message += fields[name]
        else:
            message += format(formatter.convert_field(fields[name], conversion), spec or "")
    return message


def joined(separator: str, texts: Iterable[Text]) -> Message:
    """As `separator.join(texts)`."""
    parts = [part for text in texts for part in (separator, *Message.of(text).parts)]
    return Message(tuple(parts[1:]))


def number_of(count: int, noun: str) -> str:
    """For example, '1 PSU' or '12 strata'."""
    plural = "strata" if noun == "stratum" else f"{noun}s"
    return f"{count:,} {noun if count == 1 else plural}"


def named_areas(codes: Collection[Any]) -> Message:
    """As `counted`, for a warning: a report can put the areas' names for their codes."""
    shown = tuple(map(str, islice(codes, _LISTED)))
    opening = number_of(len(codes), "area") + " ("
    return Message((opening, Areas(shown, len(codes) - len(shown)), ")"))


def listing(items: Collection[Any], most: int = _LISTED) -> str:
    """The first few items, and how many more there are."""
    shown = ", ".join(str(item) for item in islice(items, most))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(items: Collection[Any], noun: str = "area") -> str:
    """For example, '2 areas (01003, 01017)'."""
    return f"{number_of(len(items), noun)} ({listing(items)})"


def suggestion(name: str, options: Iterable[str]) -> str:
    """A sentence that offers the nearest option, or nothing."""
    near = get_close_matches(name, list(options), n=1)
    return f" Did you mean {near[0]!r}?" if near else ""


def printable(path: Any) -> str:
    """A file's name as text that can be saved, even if the name is in Latin-1."""
    text = str(path)
    try:
        raw = text.encode(errors="surrogateescape")
    except UnicodeError:
        return text.encode(errors="replace").decode()
    try:
        return raw.decode()
    except UnicodeError:
        return raw.decode("latin-1")
