"""What the readers share: a file's bytes, the error for a damaged file, and a choice by name."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from cbp_bayes.errors import InputError
from cbp_bayes.files.columns import tidy
from cbp_bayes.messages import arg, listing, printable, suggestion

#: The names of members and sheets that only describe the data.
_DESCRIPTIVE = re.compile(
    r"(?i)meta.?data|read.?me|(?<![a-z])notes?(?![a-z])|code.?book|dictionary"
    r"|^(licen[cs]e|(table.of.)?contents|cover(.?sheet)?|definitions)(\.\w+)?$"
)


@dataclass(frozen=True)
class Opened:
    """The bytes of one table or workbook."""

    data: bytes
    suffix: str  # in lower case
    source: str  # what messages call it
    member: str | None = None  # its name in a zip archive


@contextmanager
def refusing_damage(source: str, kind: str) -> Iterator[None]:
    """Turn whatever a library raises for a damaged file into one `InputError`."""
    try:
        yield
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # A panic in a Rust library is no Exception.
        reason = printable(" ".join(str(error).split()))[:200] or type(error).__name__
        raise InputError(
            f"cannot read {source} as {kind} ({reason}). Download it again, or save it as CSV."
        ) from error


def choose(names: Sequence[str], wanted: str | int, noun: str, source: str) -> str:
    """A sheet or member by its name or its number from 1, or a member by words of its name."""
    text = str(wanted)
    words = re.compile(rf"(?<![^\W_]){re.escape(tidy(text))}(?![^\W_])")  # Male is not in Female.
    matches = (
        [name for name in names if name == text]
        or [name for name in names if tidy(text) in (tidy(name), tidy(name.rpartition("/")[2]))]
        or [name for number, name in enumerate(names, 1) if str(number) == text]
        or [name for name in names if noun == "member" and words.search(tidy(name))]
    )
    if not matches:
        raise InputError(
            f"{source} has no {noun} {wanted!r}.{suggestion(text, names)} "
            f"It has {listing(names, 20)}."
        )
    if len(matches) > 1:
        raise InputError(
            arg(noun, text, repr(text))
            + f" fits {listing([repr(name) for name in matches], 20)} in {source}. "
            "Give more of the name."
        )
    return matches[0]


def without_notes(names: list[str]) -> list[str]:
    """The members or sheets whose names do not say that they only describe the data."""
    return [name for name in names if not _DESCRIPTIVE.search(name.rpartition("/")[2])] or names
