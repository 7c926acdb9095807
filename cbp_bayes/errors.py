"""The package's error and warning, the collector of warnings, and checks of single options."""

import contextlib
import functools
import warnings
from collections.abc import Collection, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from numbers import Integral, Real
from pathlib import Path
from sys import _getframe
from typing import Any

from cbp_bayes.messages import Message, Text, subject, suggestion


class InputError(ValueError):
    """The data or an option cannot be used. The message says where, and what to do."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*(str(arg) if isinstance(arg, Message) else arg for arg in args))
        self.message = args[0] if args and isinstance(args[0], Message) else Message.of(str(self))


class CbpWarning(UserWarning):
    """The run went on, but something in it needs a look."""


#: The kinds of warning, from the most important, with the heading that a report gives each.
KINDS = {
    "failed": "Not fitted",
    "coverage": "Intervals that may not hold",
    "sampler": "The sampler",
    "totals": "Rows that look like totals",
    "reading": "How the files were read",
    "data": "The data",
    "design": "The survey's design",
    "model": "The model",
    "areas": "Areas that were treated differently",
    "display": "Maps and plots",
}


@dataclass(frozen=True)
class Notice:
    """A warning, as a result records it."""

    message: Message
    kind: str = ""  # one of `KINDS`
    parts: tuple[str, ...] = ()  # the indicator, group, period or file, outermost first

    def about(self, part: str) -> "Notice":
        """The warning as it reads in a result that holds other parts too."""
        return replace(self, parts=(part, *self.parts)) if part else self

    @property
    def body(self) -> Message:
        """The message, after the names of its parts."""
        return "".join(f"{part}: " for part in self.parts) + self.message

    def render(self, command: bool = False) -> str:
        """One line that opens with its kind, for Python or for the command."""
        text = self.body.render(command)
        return f"{self.kind}: {text}" if self.kind else text

    def __str__(self) -> str:
        return self.render()


#: The lists that gather warnings, innermost first, each with whether a warning stops there.
_collectors: ContextVar[tuple[tuple[list[Notice], bool], ...]] = ContextVar("lists", default=())


@contextmanager
def collecting_warnings(hold: bool = False) -> Iterator[list[Notice]]:
    """Gather the package's warnings in a list as they are raised. Safe in threads."""
    notices: list[Notice] = []
    token = _collectors.set(((notices, hold), *_collectors.get()))
    try:
        yield notices
    finally:
        _collectors.reset(token)


def holding_warnings() -> AbstractContextManager[list[Notice]]:
    """Gather the package's warnings, and let them go no further."""
    return collecting_warnings(hold=True)


def warn(message: Text, kind: str = "", about: str = "") -> None:
    """Raise a warning of one of the `KINDS`, which may be `about` one file or part."""
    pass_on(Notice(Message.of(message), kind).about(about))


def pass_on(*notices: Notice) -> None:
    """Give each warning to the collectors and, unless one holds it, raise a `CbpWarning`."""
    for notice in notices:
        for gathered, hold in _collectors.get():
            gathered.append(notice)
            if hold:
                break
        else:
            warning = CbpWarning(str(notice))
            warning.notice = notice  # type: ignore[attr-defined]
            warnings.warn(warning, stacklevel=_callers_level())


def _callers_level() -> int:
    """The stack level of the user's own line, counted from the function that asks."""
    inside = (str(Path(__file__).parent), functools.__file__, contextlib.__file__)
    level = 1
    frame = _getframe(1)
    while frame.f_back and frame.f_code.co_filename.startswith(inside):
        level += 1
        frame = frame.f_back
    return level


def _refusal(option: Text, wanted: str, shown: str) -> Message:
    return subject(option) + f" must be {wanted}; got {shown}."


def check_choice(option: Text, value: Any, choices: Collection[str]) -> None:
    """Refuse a value that is not one of the choices."""
    if not isinstance(value, str) or value not in choices:
        shown = repr(value) if isinstance(value, str | None) else f"a {type(value).__name__}"
        hint = suggestion(value, choices) if isinstance(value, str) else ""
        raise InputError(_refusal(option, f"one of {', '.join(choices)}", shown) + hint)


def check_probability(option: str, value: Any) -> None:
    """Refuse a level that is not strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(_refusal(option, "between 0 and 1, such as 0.95", repr(value)))


def check_count(option: str, value: Any, least: int) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(_refusal(option, f"a whole number, {least} or more", repr(value)))


def check_switch(option: str, value: Any) -> None:
    """Refuse anything but true or false. Text such as "no" would count as true."""
    if not isinstance(value, Hashable) or value not in (True, False):
        raise InputError(_refusal(option, "True or False", repr(value)))
