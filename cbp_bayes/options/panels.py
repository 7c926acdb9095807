"""The flags of each command, under the headings that `--help` gives them."""

from dataclasses import replace
from typing import Any

from cbp_bayes.options import command, data, fitting, reading
from cbp_bayes.options.declaration import Option

#: The flags that were given, by name, as the command line or a recipe spelled their values.
Flags = dict[str, Any]
#: Options under the headings of `--help`.
Panels = dict[str, tuple[Option, ...]]


_AREA = replace(data.AREA, repeated=True, parse=data.one_or_many)
_TABLE = (*(_AREA if option is data.AREA else option for option in data.OUTCOME), *data.ERRORS)
_MODEL = tuple(option for option in fitting.MODEL if option.help)
DATA = (*_TABLE, *data.DESIGN, *data.PANEL)
CHOOSING = fitting.SELECTION
FITS = (fitting.METHOD, *_MODEL, *fitting.SAMPLER)

FITTING: Panels = {
    "Describe the table": _TABLE,
    "Read the file": reading.READING,
    "Join a second table": (command.COVARIATES, *reading.JOINING),
    "Start from respondents": (command.POPULATION, *data.DESIGN),
    "Use several periods": data.PANEL,
    "Choose covariates": (command.SELECT, *CHOOSING),
    "Choose the model": (*_MODEL, command.SEED),
    "Sample with PyMC": fitting.SAMPLER,
}
ESTIMATE: Panels = FITTING | {
    "Choose the model": (fitting.METHOD, command.ENGINE, *FITTING["Choose the model"]),
    "Fit many groups": (command.BY, *command.WORKERS),
    "Add ranks, changes, regions and benchmarks": command.DERIVED,
    "Write the results": (
        command.out(".csv, .tsv, .xlsx, .parquet, .nc or .html."),
        command.WRITE_RECIPE,
        command.NO_DRAWS,
        *command.THRESHOLDS,
        *command.REPORT,
    ),
}


def by_name(panels: Panels) -> dict[str, Option]:
    """The options that have a flag, by name."""
    return {option.name: option for group in panels.values() for option in group if option.help}


def arguments(flags: Flags, *options: Option) -> dict[str, Any]:
    """The library's arguments for those of these options that were given."""
    given = [(option, flags[option.name]) for option in options if option.name in flags]
    return {o.name: o.parse(value) if o.parse else value for o, value in given}
