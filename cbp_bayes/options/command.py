"""The options that only the command has."""

from math import isfinite
from pathlib import Path

from cbp_bayes.errors import InputError
from cbp_bayes.options.data import must_be, one_or_many
from cbp_bayes.options.declaration import Option
from cbp_bayes.options.fitting import CRITERIA

LAST_TWO = "last"
#: What a flag stands for when it is given no value, and how many values it may take.
BARE = {"select": ("auto", 1), "change": (LAST_TWO, 2)}


def _check_finite(name: str, value: float) -> None:
    if not isfinite(value):
        raise must_be(name, "a number", repr(value))


def _parse_change(text: str) -> list[str]:
    """The start and the end, or nothing for the last two periods."""
    if text == LAST_TWO:
        return []
    separator = next((mark for mark in ";,:" if mark in text), ",")
    periods = [period.strip() for period in text.split(separator)]
    if len(periods) != 2:
        raise InputError(f"--change needs two periods, as in --change 2019 2023; got {text!r}.")
    return periods


def as_one_value(items: list[str]) -> str:
    """Several items as a flag takes them: between commas, or semicolons if they hold commas."""
    separator = ";" if any("," in item for item in items) else ","
    return separator.join(items)


def out(help: str) -> Option:
    """The `--out` option, whose formats differ between commands."""
    return Option("out", "PATH", f"{help} May be repeated.", Path, repeated=True, recorded=False)


COVARIATES = Option("covariates", "FILE", "Covariates to join by code.", Path)
POPULATION = Option(
    "population", "FILE", "All areas' covariates, when the rows are respondents.", Path
)
SELECT = Option(
    "select", "[NAME]", "Choose among the formula's terms, by this criterion.", choices=CRITERIA
)
ENGINE = Option(
    "engine", "NAME", "bootstrap (default), quadrature or pymc.",
    choices=("bootstrap", "quadrature", "pymc"),
)  # fmt: skip
SEED = Option("seed", "N", "Seed. Without one, a fresh seed is recorded.", int)
BY = Option(
    "by", "COL", "Fit each group of a long table apart. May be repeated.",
    parse=one_or_many, repeated=True,
)  # fmt: skip
WORKERS = (
    Option("workers", "N", "Number of local processes (1).", int, recorded=False),
    Option("scheduler", "ADDRESS", "A Dask scheduler to run on.", recorded=False),
)
DERIVED = (
    Option("ranks", None, "Add each area's rank, with an interval. 1 is the lowest."),
    Option("descending", None, "With --ranks: 1 is the highest."),
    Option("exceeds", "X", "Add the chance that each area is above X.", float, check=_check_finite),
    Option(
        "change", "[START END]", "With --time: each area's change, by default over the last step.",
        parse=_parse_change,
    ),
    Option("regions", "COL", "Add a table of these larger regions."),
    Option("region_weights", "COL", "Each area's weight, as in a mean (--size, or else equal)."),
    Option("region_totals", None, "Regions and benchmarks are weighted sums, not means."),
    Option(
        "benchmark", "VALUE_OR_FILE",
        "Agree with a figure for all areas, or with a table of them by region, group or period.",
    ),
    Option(
        "benchmark_method", "NAME", "additive (default), ratio or mse.",
        choices=("additive", "ratio", "mse"),
    ),
    Option("benchmark_exact", None, "The figures have no error of their own."),
)  # fmt: skip
OUTPUT = (
    out(".csv, .tsv, .xlsx, .parquet, .nc or .html."),
    Option("write_recipe", "PATH", "Write a recipe that repeats this run.", Path, recorded=False),
    Option("no_draws", None, "Save no draws by area in .nc."),
    Option("caution", "CV", "Flag a CV above this for caution (0.165).", float),
    Option("suppress", "CV", "Flag a CV above this to suppress (0.333).", float),
    Option("title", "TEXT", "The report's heading."),
    Option("map", "FILE", "Shapes for the report's map.", Path),
    Option("map_key", "NAME", "The map's field of area codes."),
)
