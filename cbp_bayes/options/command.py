"""The options that only the command has."""

from math import isfinite
from pathlib import Path

from cbp_bayes.errors import InputError
from cbp_bayes.options.data import one_or_many
from cbp_bayes.options.declaration import Option
from cbp_bayes.options.fitting import CRITERIA

COVARIATES = Option("covariates", "FILE", "Covariates to join by code.", Path)
POPULATION = Option(
    "population", "FILE", "All areas' covariates, when the rows are respondents.", Path
)
ENGINE = Option(
    "engine",
    "NAME",
    "bootstrap (default), quadrature or pymc.",
    choices=("bootstrap", "quadrature", "pymc"),
)
SEED = Option("seed", "N", "Seed. Without one, a fresh seed is recorded.", int)
WORKERS = (
    Option("workers", "N", "Number of local processes (1).", int, recorded=False),
    Option("scheduler", "ADDRESS", "A Dask scheduler to run on.", recorded=False),
)
BY = Option(
    "by",
    "COL",
    "Fit each group of a long table apart. May be repeated.",
    parse=one_or_many,
    repeated=True,
)
THRESHOLDS = (
    Option("caution", "CV", "Flag a CV above this for caution (0.165).", float),
    Option("suppress", "CV", "Flag a CV above this to suppress (0.333).", float),
)
REPORT = (
    Option("title", "TEXT", "The report's heading."),
    Option("map", "FILE", "Shapes for the report's map.", Path),
    Option("map_key", "NAME", "The map's field of area codes."),
)
NO_DRAWS = Option("no_draws", None, "Save no draws by area in .nc.")


def out(help: str) -> Option:
    """The `--out` option."""
    return Option("out", "PATH", f"{help} May be repeated.", Path, repeated=True, recorded=False)


def _check_finite(option: str, value: float) -> None:
    if not isfinite(value):
        raise InputError(f"{option} must be a number; got {value!r}.")


def _two_periods(text: str) -> list[str]:
    """The start and the end, or nothing for the last two periods."""
    if text == LAST_TWO:
        return []
    mark = next((mark for mark in ";,:" if mark in text), ",")
    if len(periods := [part.strip() for part in text.split(mark)]) != 2:
        raise InputError(f"--change needs two periods, as in --change 2019 2023; got {text!r}.")
    return periods


SELECT = Option(
    "select", "[NAME]", "Choose among the formula's terms, by this criterion.", choices=CRITERIA
)
LAST_TWO = "last"
#: What a flag stands for when it is given no value, and how many values it may take.
BARE = {"select": ("auto", 1), "change": (LAST_TWO, 2)}
DERIVED = (
    Option("ranks", None, "Add each area's rank, with an interval. 1 is the lowest."),
    Option("descending", None, "With --ranks: 1 is the highest."),
    Option("exceeds", "X", "Add the chance that each area is above X.", float, check=_check_finite),
    Option(
        "change", "[START END]", "With --time: each area's change, by default over the last step.",
        parse=_two_periods,
    ),
    Option("regions", "COL", "Add a table of these larger regions."),
    Option("region_weights", "COL", "Each area's weight, such as its population (equal)."),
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
WRITE_RECIPE = Option(
    "write_recipe", "PATH", "Write a recipe that repeats this run.", Path, recorded=False
)
