"""Read the tables that a command's flags name, and join the errors to the estimates."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from cbp_bayes.data.tables.join import ERRORS, join_errors
from cbp_bayes.data.tables.join_keys import rekeyed
from cbp_bayes.errors import InputError, holding_warnings, pass_on
from cbp_bayes.files.columns import as_list
from cbp_bayes.files.formats.archives import TYPED, table_members
from cbp_bayes.files.read_table import UnusedOption, read_table
from cbp_bayes.messages import flag
from cbp_bayes.options.panels import Flags, arguments
from cbp_bayes.options.reading import READING

_ERROR_ROLES = ("se", "var", "moe", "lower", "upper", "cv", "rse")
_FURTHER = ("errors", "covariates", "population", "neighbours")


def _read(path: Path, options: dict[str, Any], optional: dict[str, Any]) -> pd.DataFrame:
    """A table, with those of the `optional` options that its format has a use for."""
    while True:
        try:
            with holding_warnings() as held:
                frame = read_table(path, **(optional | options))
        except UnusedOption as error:
            if error.option in options:
                raise
            optional = {name: value for name, value in optional.items() if name != error.option}
        else:
            pass_on(*held)
            return frame


def _given(flags: Flags, *names: str, prefix: str = "") -> dict[str, Any]:
    return {name: flags[prefix + name] for name in names if prefix + name in flags}


def _for_table(error: InputError, prefix: str) -> InputError:
    """The message with the options that pick from a further table."""
    return InputError(re.sub(r"(?<![\w'\"])(sheet|member|where)=", rf"{prefix}\1=", str(error)))


def _has_errors(flags: Flags) -> bool:
    return any(name in flags for name in ("errors", "errors_member", "errors_sheet"))


def _read_errors(flags: Flags, options: dict[str, Any]) -> pd.DataFrame:
    """The table of errors, which is laid out like the first and by default lies beside it."""
    own = _given(flags, "member", "sheet", prefix="errors_")
    like = {name: value for name, value in options.items() if name not in ("where", "text")}
    path = flags["errors" if "errors" in flags else "file"]
    if "errors" in flags and not table_members(path):
        like.pop("member", None)
    try:
        try:
            return _read(path, own, like)
        except InputError:
            if "errors" not in flags:
                raise
            return _read(path, own, _given(like, "missing", "decimal", "encoding", "brackets"))
    except InputError as error:
        raise _for_table(error, "errors_") from None


def read_main(flags: Flags, *text: str) -> pd.DataFrame:
    """The table that the command was given, with any errors that a second table holds."""
    if not flags.keys() & {"covariates", "population"}:
        for name in (name for name in flags if name.startswith("covariates_")):
            raise InputError(f"{flag(name)} describes the file of --covariates or --population.")
    if _has_errors(flags) and "population" in flags:
        raise InputError("respondent rows have no table of errors. Leave out --errors.")
    options = {"area": as_list(flags["area"]), "text": text} | arguments(flags, *READING)
    # How numbers and letters are spelled may be said for the sake of a further file alone.
    others = [Path(flags[name]).suffix.lower() for name in _FURTHER if name in flags]
    shared = ("decimal", "encoding", "brackets") if set(others) - set(TYPED) else ()
    own = {name: value for name, value in options.items() if name not in shared}
    frame = _read(flags["file"], own, _given(options, *shared))
    if _has_errors(flags):
        frame = join_errors(frame, _read_errors(flags, options), area=options["area"])
    return frame


def error_columns(flags: Flags, options: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `AreaData.from_frame`, with the errors taken from their own table."""
    roles = [role for role in _ERROR_ROLES if role in options and _has_errors(flags)]
    return options | {role: options[role].removesuffix(ERRORS) + ERRORS for role in roles}


def read_beside(flags: Flags, name: str, **options: Any) -> pd.DataFrame:
    """A further table. The options for spelling apply to it only if it cannot be read without."""
    always = _given(flags, "missing", "brackets")
    try:
        return _read(flags[name], options, always)
    except InputError:
        if not (spelling := _given(flags, "decimal", "encoding")):
            raise
        return _read(flags[name], options, always | spelling)


def read_covariates(flags: Flags, frame: pd.DataFrame, name: str = "covariates") -> pd.DataFrame:
    """The covariates or the population, with area codes named and spelled as in `frame`."""
    area, key = as_list(flags["area"]), as_list(flags.get("covariates_area"))
    options = _given(flags, "member", "sheet", "where", prefix="covariates_")
    try:
        try:
            table = read_beside(flags, name, area=key or area, **options)
        except InputError:
            if key:
                raise
            table = read_beside(flags, name, **options)
    except InputError as error:
        raise _for_table(error, "covariates_") from None
    what = f"the {'covariate' if name == 'covariates' else name} table"
    return rekeyed(frame, table, area, what, key)
