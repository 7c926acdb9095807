"""Read the tables that a command's flags name, and join the errors to the estimates."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from cbp_bayes.data.tables.join import ERRORS, join_errors
from cbp_bayes.data.tables.join_keys import rekeyed
from cbp_bayes.errors import InputError, holding_warnings, pass_on
from cbp_bayes.files.formats.archives import table_members
from cbp_bayes.files.formats.table import TYPED
from cbp_bayes.files.read_table import UnusedOption, read_table
from cbp_bayes.messages import Message, Term, flag
from cbp_bayes.options.panels import DATA, Flags, arguments, only, without
from cbp_bayes.options.reading import READING

_ERROR_ROLES = ("se", "var", "moe", "lower", "upper", "cv", "rse")
_FURTHER_FILES = ("errors", "covariates", "population", "neighbours")
#: The options that pick from a file. A further table has its own, under a prefix.
_PICKING = ("member", "sheet", "where")


def _read(path: Path, options: dict[str, Any], optional: dict[str, Any]) -> pd.DataFrame:
    """A table, with those of the `optional` options that its format has a use for."""
    try:
        with holding_warnings() as notices:
            frame = read_table(path, **(optional | options))
    except UnusedOption as error:
        if error.option in options:
            raise
        return _read(path, options, without(optional, error.option))
    pass_on(*notices)
    return frame


@contextmanager
def _naming_options(prefix: str) -> Iterator[None]:
    """Make errors name the options that pick from a further table, such as `--errors-sheet`."""

    def renamed(part: Any) -> Any:
        name = part.python.partition("=")[0] if isinstance(part, Term) else None
        if name not in _PICKING:
            return part
        return Term(prefix + part.python, part.command.replace(flag(name), flag(prefix + name)))

    try:
        yield
    except InputError as error:
        raise InputError(Message(tuple(map(renamed, error.message.parts)))) from None


def _has_errors(flags: Flags) -> bool:
    return any(name in flags for name in ("errors", "errors_member", "errors_sheet"))


@_naming_options("errors_")
def _read_errors(flags: Flags, options: dict[str, Any]) -> pd.DataFrame:
    """The table of errors, which is laid out like the first and by default lies beside it."""
    picking = only(flags, *_PICKING, prefix="errors_")
    layout = without(options, "where", "text")
    if "errors" not in flags:
        return _read(flags["file"], picking, layout)
    if not table_members(flags["errors"]):
        layout.pop("member", None)
    try:
        return _read(flags["errors"], picking, layout)
    except InputError:
        spelling = only(layout, "missing", "decimal", "encoding", "brackets")
        return _read(flags["errors"], picking, spelling)


def read_main(flags: Flags, *text: str) -> pd.DataFrame:
    """The table that the command was given, with any errors that a second table holds."""
    stray = [name for name in flags if name.startswith("covariates_")]
    if stray and "covariates" not in flags and "population" not in flags:
        raise InputError(f"{flag(stray[0])} describes the file of --covariates or --population.")
    if _has_errors(flags) and "population" in flags:
        raise InputError("respondent rows have no table of errors. Leave out --errors.")
    options = {"area": flags["area"], "text": text} | arguments(flags, *READING)
    # How numbers and letters are spelled may be said for the sake of a further file alone.
    endings = {path.suffix.lower() for path in only(flags, *_FURTHER_FILES).values()}
    shared = ("decimal", "encoding", "brackets") if endings.difference(TYPED) else ()
    frame = _read(flags["file"], without(options, *shared), only(options, *shared))
    if _has_errors(flags):
        frame = join_errors(frame, _read_errors(flags, options), area=flags["area"])
    return frame


def data_options(flags: Flags) -> dict[str, Any]:
    """The arguments of `AreaData`, with the errors taken from their own table if they have one."""
    options = arguments(flags, *DATA)
    if _has_errors(flags):
        for role, name in only(options, *_ERROR_ROLES).items():
            options[role] = name.removesuffix(ERRORS) + ERRORS
    return options


def read_beside(flags: Flags, name: str, **options: Any) -> pd.DataFrame:
    """A further table. The options for spelling apply to it only if it cannot be read without."""
    always = only(flags, "missing", "brackets")
    try:
        return _read(flags[name], options, always)
    except InputError:
        if not (spelling := only(flags, "decimal", "encoding")):
            raise
        return _read(flags[name], options, always | spelling)


def read_covariates(flags: Flags, frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """The covariates or the population, with area codes named and spelled as in `frame`."""
    key = flags.get("covariates_area", [])
    picking = only(flags, *_PICKING, prefix="covariates_")
    with _naming_options("covariates_"):
        try:
            table = read_beside(flags, name, area=key or flags["area"], **picking)
        except InputError:
            if key:
                raise
            # Its codes may stand under another name, which `rekeyed` looks for.
            table = read_beside(flags, name, **picking)
    what = "the covariate table" if name == "covariates" else "the population table"
    return rekeyed(frame, table, flags["area"], what, key)
