"""The command's options. This module imports nothing heavy, so that `--help` is quick."""

import inspect
from collections.abc import Callable
from dataclasses import MISSING, dataclass, fields, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer


def _option(panel: str, help: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel=panel)


_DATA, _FILE, _MODEL, _RUN, _OUT = "Data", "Reading", "Model", "Running", "Output"
Seed = Annotated[int | None, _option(_RUN, "Seed. Without one, a fresh seed is recorded.", "N")]
Workers = Annotated[int, _option(_RUN, "Number of local processes.", "N")]
Scheduler = Annotated[str | None, _option(_RUN, "A Dask scheduler to run on.", "ADDRESS")]


def outputs(help: str) -> Any:
    """The `--out` option."""
    return _option(_OUT, f"{help} May be repeated.", "PATH", "--out")


@dataclass(frozen=True)
class Data:
    """Which table to read, and what its columns are."""

    file: Annotated[Path, typer.Argument(help="CSV, TSV, Excel, Parquet, Stata, SPSS or SAS.")]
    formula: Annotated[str, _option(_DATA, "Estimates and covariates: 'y ~ x + C(zone)'.", "F")]
    area: Annotated[str, _option(_DATA, "Area codes.", "COL")]
    se: Annotated[str | None, _option(_DATA, "Standard errors.", "COL")] = None
    var: Annotated[str | None, _option(_DATA, "Sampling variances.", "COL")] = None
    moe: Annotated[str | None, _option(_DATA, "Margins of error.", "COL")] = None
    moe_level: Annotated[float, _option(_DATA, "Level of the margins.", "P")] = 0.9
    n: Annotated[str | None, _option(_DATA, "Sample sizes, to shrink the variances.", "COL")] = None
    df: Annotated[str | None, _option(_DATA, "The variances' degrees of freedom.", "COL")] = None
    transform: Annotated[str | None, _option(_DATA, "log, logit or arcsine.", "NAME")] = None
    zero_variance: Annotated[
        str | None, _option(_DATA, "Zero errors are census counts.", "exact")
    ] = None
    covariates: Annotated[Path | None, _option(_DATA, "Covariates to join by code.", "FILE")] = None
    population: Annotated[
        Path | None, _option(_DATA, "All areas' covariates, when the rows are respondents.", "FILE")
    ] = None
    size: Annotated[str | None, _option(_DATA, "With --population: population sizes.", "COL")] = (
        None
    )
    weights: Annotated[str | None, _option(_DATA, "With --population: survey weights.", "COL")] = (
        None
    )
    sheet: Annotated[str | None, _option(_FILE, "Sheet of a workbook.", "NAME")] = None
    header: Annotated[int | None, _option(_FILE, "Row of the column names, from 1.", "ROW")] = None
    sep: Annotated[str | None, _option(_FILE, "Separator, or 'tab'.", "CHAR")] = None
    decimal: Annotated[str | None, _option(_FILE, "Decimal mark.", "CHAR")] = None
    encoding: Annotated[str | None, _option(_FILE, "Encoding, such as cp1250.", "NAME")] = None
    missing: Annotated[list[str] | None, _option(_FILE, "A value that means missing.", "TEXT")] = (
        None
    )


@dataclass(frozen=True)
class Model:
    """Options of the engines. Those left as None take the library's defaults."""

    variances: Annotated[
        str | None, _option(_MODEL, "auto (default), known or shrink.", "NAME")
    ] = None
    interval: Annotated[
        str | None, _option(_MODEL, "adjusted (default), fab, laird-louis or naive.", "NAME")
    ] = None
    ci_prob: Annotated[float, _option(_MODEL, "Level of the intervals.", "P")] = 0.95
    neighbours: Annotated[
        Path | None, _option(_MODEL, "Pairs of codes, for spatial effects.", "FILE")
    ] = None
    effects: Annotated[
        str | None, _option(_MODEL, "PyMC: normal (default) or student-t.", "NAME")
    ] = None
    spread: Annotated[
        str | None, _option(_MODEL, "PyMC: formula for log tau: '~ log(se)'.", "F")
    ] = None
    draws: Annotated[
        int | None, _option(_RUN, "Bootstrap draws (2000), or per chain (1000).", "N")
    ] = None
    tune: Annotated[int | None, _option(_RUN, "PyMC: tuning steps (1000).", "N")] = None
    chains: Annotated[int | None, _option(_RUN, "PyMC: chains (4).", "N")] = None
    target_accept: Annotated[float | None, _option(_RUN, "PyMC: acceptance rate (0.9).", "P")] = (
        None
    )
    seed: Seed = None


@dataclass(frozen=True)
class Estimate:
    """What only `estimate` takes."""

    method: Annotated[
        str | None,
        _option(
            _MODEL,
            "cbp (default), cbp-plugin, cbp-multitau, obp, eblup-reml, eblup-ml, eblup-ure, "
            "eblup-fh, eblup-adjusted or direct.",
            "NAME",
        ),
    ] = None
    engine: Annotated[str, _option(_MODEL, "bootstrap or pymc.", "NAME")] = "bootstrap"
    by: Annotated[str | None, _option(_RUN, "Fit each group of a long table apart.", "COL")] = None
    workers: Workers = 1
    scheduler: Scheduler = None
    out: Annotated[list[Path] | None, outputs(".csv, .tsv, .xlsx, .parquet, .nc or .html.")] = None
    no_draws: Annotated[
        bool, _option(_OUT, "Save no draws by area in .nc.", None, "--no-draws")
    ] = False
    caution: Annotated[float, _option(_OUT, "Flag a CV above this for caution.", "CV")] = 0.165
    suppress: Annotated[float, _option(_OUT, "Flag a CV above this to suppress.", "CV")] = 0.333
    title: Annotated[str, _option(_OUT, "The report's heading.", "TEXT")] = "Small-area estimates"
    map: Annotated[Path | None, _option(_OUT, "GeoJSON for the report's map.", "FILE")] = None
    map_key: Annotated[str | None, _option(_OUT, "The map's field of area codes.", "NAME")] = None


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of a command's dataclass arguments, so that commands can share them."""
    parameters, groups = [], {}
    for name, parameter in inspect.signature(command).parameters.items():
        if not is_dataclass(parameter.annotation):
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))
            continue
        groups[name] = parameter.annotation
        for field in fields(parameter.annotation):
            default = parameter.empty if field.default is MISSING else field.default
            parameters.append(
                inspect.Parameter(
                    field.name, parameter.KEYWORD_ONLY, default=default, annotation=field.type
                )
            )

    @wraps(command)
    def call(**values: Any) -> None:
        for name, kind in groups.items():
            values[name] = kind(**{field.name: values.pop(field.name) for field in fields(kind)})  # type: ignore[operator]
        command(**values)

    call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    call.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return call
