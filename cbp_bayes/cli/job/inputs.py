"""From the command's flags to tables, and to a plan for fitting them."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from cbp_bayes.batch.plan import Plan
from cbp_bayes.data.direct.error_columns import ERROR_COLUMNS
from cbp_bayes.data.formula.design_matrix import split_formula
from cbp_bayes.data.tables.join import ERRORS, join_errors
from cbp_bayes.data.tables.join_keys import rekeyed
from cbp_bayes.engines.by_name import options_of
from cbp_bayes.engines.table import methods
from cbp_bayes.errors import InputError, check_choice, holding_warnings, pass_on
from cbp_bayes.files.columns import as_list
from cbp_bayes.files.formats.archives import table_members
from cbp_bayes.files.formats.table import TYPED
from cbp_bayes.files.read_table import UnusedOption, read_table
from cbp_bayes.messages import Message, Term, flag, printable
from cbp_bayes.options.command import ENGINE, SELECT
from cbp_bayes.options.fitting import SELECTION
from cbp_bayes.options.panels import (
    DATA,
    FITS,
    Flags,
    Panels,
    arguments,
    by_name,
    check_flags,
    only,
    without,
)
from cbp_bayes.options.reading import READING

_FURTHER_FILES = ("errors", "covariates", "population", "neighbours")
#: The options that pick from a file. A further table has its own, under a prefix.
_PICKING = ("member", "sheet", "where")

_VARIANCES = ("auto", "known", "pool", "shrink")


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
        for role, name in only(options, *ERROR_COLUMNS).items():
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


def outcome_name(flags: Flags) -> str:
    """The left side of a formula that may not have been checked yet."""
    return flags["formula"].partition("~")[0].strip(" `")


def layer_columns(flags: Flags) -> list[str]:
    """The columns that name groups and periods."""
    return [*flags.get("by", ()), *as_list(flags.get("time"))]


def check_values(flags: Flags, panels: Panels) -> None:
    """Refuse a value that is ruled out, and a file that is not there."""
    check_flags(flags, *by_name(panels).values())
    # The declarations of these two list no choices, since those differ between functions.
    for name, choices in (("method", methods()), ("variances", _VARIANCES)):
        if name in flags:
            check_choice(name, flags[name], choices)
    split_formula(flags["formula"])
    for file in input_files(flags):
        if not file.exists():
            raise InputError(f"there is no file {file}. Check the path.")


def check_engines(flags: Flags, engines: set[str]) -> None:
    """Refuse an option that none of these engines would use."""
    for name in arguments(flags, *FITS):
        able = [engine for engine in ENGINE.choices if name in options_of(engine)]
        if engines.isdisjoint(able):
            raise InputError(
                f"{flag(name)} needs --engine {' or '.join(able)}. Change one or the other."
            )


def engine_options(flags: Flags, engine: str) -> dict[str, Any]:
    """The engine's arguments that the user set."""
    options = arguments(only(flags, *options_of(engine)), *FITS)
    if "neighbours" in options:
        file = str(options["neighbours"])
        reading = {"encoding": flags.get("encoding"), "key": flags.get("map_key")}
        reading = {name: value for name, value in reading.items() if value}
        options["neighbours"] = {"file": file, **reading} if reading else file
    return options


def fit_options(flags: Flags, engine: str) -> dict[str, Any]:
    """The arguments of `estimate_by` that say how to fit, with paths for its further tables."""
    options = data_options(flags) | arguments(flags, SELECT, *SELECTION)
    options |= engine_options(flags, engine) | only(flags, "covariates", "population")
    return options | {"engine": engine}


def weights_column(flags: Flags) -> str | None:
    """The column that weights regions and benchmarks. A table's populations do so in means."""
    means = ("regions" in flags or "benchmark" in flags) and "region_totals" not in flags
    by_size = means and "population" not in flags
    return flags.get("region_weights", flags.get("size") if by_size else None)


def plan_of(flags: Flags, engine: str, keep_draws: bool = True) -> Plan:
    """The checked plan, with paths where `with_tables` puts the tables."""
    plan = Plan.of(**fit_options(flags, engine), keep_draws=keep_draws)
    carried = {"region": flags.get("regions"), "region_weight": weights_column(flags)}
    return replace(plan, carried={name: column for name, column in carried.items() if column})


def with_tables(plan: Plan, flags: Flags) -> tuple[Plan, pd.DataFrame]:
    """The plan with its further tables, and the table to fit."""
    frame = read_main(flags, *layer_columns(flags))
    if "covariates" in flags:
        plan = replace(plan, covariates=read_covariates(flags, frame, "covariates"))
    if "population" in flags:
        population = read_covariates(flags, frame, "population")
        plan = replace(plan, data=plan.data | {"population": population})
    return plan, frame


def input_files(flags: Flags) -> list[Path]:
    """Every file that the command reads, as the readers will find it."""
    values = without(flags, "write_recipe").values()
    return [value.expanduser() for value in values if isinstance(value, Path)]


def checksums(flags: Flags) -> str:
    """The SHA-256 of each input file."""
    sums = []
    for file in dict.fromkeys(filter(Path.is_file, input_files(flags))):
        with file.open("rb") as opened:
            sums.append(f"{file.name}: {hashlib.file_digest(opened, 'sha256').hexdigest()}")
    return printable("; ".join(sums))
