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
from cbp_bayes.messages import flag, printable
from cbp_bayes.options.command import ENGINE, SELECT
from cbp_bayes.options.declaration import picked
from cbp_bayes.options.panels import CHOOSING, DATA, FITS, Flags, Panels, arguments, by_name

_VARIANCES = ("auto", "known", "pool", "shrink")


def check_values(flags: Flags, panels: Panels) -> None:
    """Refuse a value that its declaration rules out, and a file that is not there."""
    for option in by_name(panels).values():
        for value in arguments(flags, option).values():
            option.refuse_bad(option.flag, value)
    for name, choices in (("method", methods()), ("variances", _VARIANCES)):
        if name in flags:
            check_choice(flag(name), flags[name], choices)
    split_formula(flags["formula"])
    for file in input_files(flags):
        if not file.exists():
            raise InputError(f"there is no file {file}. Check the path.")


def check_engines(flags: Flags, engines: set[str]) -> None:
    """Refuse an option that none of these engines would use."""
    for name in picked(flags, FITS):
        able = [engine for engine in ENGINE.choices if name in options_of(engine)]
        if not engines.intersection(able):
            raise InputError(
                f"{flag(name)} needs --engine {' or '.join(able)}. Change one or the other."
            )


def engine_options(flags: Flags, engine: str) -> dict[str, Any]:
    """The engine's arguments that the user set."""
    options = arguments(flags, *(option for option in FITS if option.name in options_of(engine)))
    if "neighbours" in options:
        named = {"encoding": flags.get("encoding"), "key": flags.get("map_key")}
        named = {name: value for name, value in named.items() if value}
        file = str(options["neighbours"])
        options["neighbours"] = {"file": file} | named if named else file
    return options


def fit_options(flags: Flags, engine: str) -> dict[str, Any]:
    """The arguments of `estimate_by`, but for the tables and the groups."""
    data = tables.error_columns(flags, arguments(flags, *DATA))
    return data | arguments(flags, SELECT, *CHOOSING) | engine_options(flags, engine)


def plan_of(flags: Flags, engine: str, **options: Any) -> Plan:
    """The checked plan, with paths where `with_tables` puts the tables."""
    files = {name: flags[name] for name in ("covariates", "population") if name in flags}
    plan = Plan.of(engine=engine, **fit_options(flags, engine), **files, **options)
    carried = {"region": flags.get("regions"), "region_weight": flags.get("region_weights")}
    return replace(plan, carried={name: column for name, column in carried.items() if column})


def with_tables(plan: Plan, flags: Flags) -> tuple[Plan, pd.DataFrame]:
    """The plan with its further tables, and the table to fit."""
    text = [*flags.get("by", ()), *([flags["time"]] if "time" in flags else [])]
    frame = tables.read_main(flags, *text)
    if "covariates" in flags:
        plan = replace(plan, covariates=tables.read_covariates(flags, frame))
    if "population" in flags:
        population = tables.read_covariates(flags, frame, "population")
        plan = replace(plan, data=plan.data | {"population": population})
    return plan, frame


def input_files(flags: Flags) -> list[Path]:
    """Every file that the command reads, as the readers will find it."""
    paths = [v for name, v in flags.items() if isinstance(v, Path) and name != "write_recipe"]
    return [path.expanduser() for path in paths]


def checksums(flags: Flags) -> str:
    """The SHA-256 of each of those files."""
    sums = []
    for file in dict.fromkeys(filter(Path.is_file, input_files(flags))):
        with file.open("rb") as opened:
            sums.append(f"{file.name}: {hashlib.file_digest(opened, 'sha256').hexdigest()}")
    return printable("; ".join(sums))
