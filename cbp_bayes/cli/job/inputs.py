"""From the command's flags to tables, and to a plan for fitting them."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from cbp_bayes.batch.plan import Plan
from cbp_bayes.cli.job import tables
from cbp_bayes.data.formula.design_matrix import split_formula
from cbp_bayes.engines.by_name import options_of
from cbp_bayes.engines.table import methods
from cbp_bayes.errors import InputError, check_choice
from cbp_bayes.files.columns import as_list
from cbp_bayes.messages import flag, printable
from cbp_bayes.options.command import ENGINE, SELECT
from cbp_bayes.options.fitting import SELECTION
from cbp_bayes.options.panels import (
    FITS,
    Flags,
    Panels,
    arguments,
    by_name,
    check_flags,
    only,
    without,
)

_VARIANCES = ("auto", "known", "pool", "shrink")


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
    options = tables.data_options(flags) | arguments(flags, SELECT, *SELECTION)
    options |= engine_options(flags, engine) | only(flags, "covariates", "population")
    return options | {"engine": engine}


def plan_of(flags: Flags, engine: str, keep_draws: bool = True) -> Plan:
    """The checked plan, with paths where `with_tables` puts the tables."""
    plan = Plan.of(**fit_options(flags, engine), keep_draws=keep_draws)
    carried = {"region": flags.get("regions"), "region_weight": flags.get("region_weights")}
    return replace(plan, carried={name: column for name, column in carried.items() if column})


def with_tables(plan: Plan, flags: Flags) -> tuple[Plan, pd.DataFrame]:
    """The plan with its further tables, and the table to fit."""
    frame = tables.read_main(flags, *layer_columns(flags))
    if "covariates" in flags:
        plan = replace(plan, covariates=tables.read_covariates(flags, frame, "covariates"))
    if "population" in flags:
        population = tables.read_covariates(flags, frame, "population")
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
