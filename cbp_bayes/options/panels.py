"""The flags of each command, under the headings that `--help` gives them."""

from dataclasses import replace
from typing import Any

from cbp_bayes.options import command, data, fitting, reading
from cbp_bayes.options.declaration import Option

#: The flags that were given, by name, as the command line or a recipe spelled their values.
Flags = dict[str, Any]
#: Options under the headings of `--help`.
Panels = dict[str, tuple[Option, ...]]


# In the command, `--area` is repeated for a code in several columns.
_AREA = replace(data.AREA, repeated=True, parse=data.one_or_many)
_TABLE = (*(_AREA if option is data.AREA else option for option in data.OUTCOME), *data.ERRORS)
_MODEL = tuple(option for option in fitting.MODEL if option.help)
#: The flags that become arguments of `AreaData`, and of an engine.
DATA = (*_TABLE, *data.DESIGN, *data.PANEL)
FITS = (fitting.METHOD, *_MODEL, *fitting.SAMPLER)

#: The flags that `estimate` and `compare` share.
FITTING: Panels = {
    "Describe the table": _TABLE,
    "Read the file": reading.READING,
    "Join a second table": (command.COVARIATES, *reading.JOINING),
    "Start from respondents": (command.POPULATION, *data.DESIGN),
    "Use several periods": data.PANEL,
    "Choose covariates": (command.SELECT, *fitting.SELECTION),
    "Choose the model": (*_MODEL, command.SEED),
    "Sample with PyMC": fitting.SAMPLER,
}
ESTIMATE: Panels = FITTING | {
    "Choose the model": (fitting.METHOD, command.ENGINE, *FITTING["Choose the model"]),
    "Fit many groups": (command.BY, *command.WORKERS),
    "Add ranks, changes, regions and benchmarks": command.DERIVED,
    "Write the results": command.OUTPUT,
}


def by_name(panels: Panels) -> dict[str, Option]:
    """The options of all the panels, by name."""
    return {option.name: option for panel in panels.values() for option in panel}


def only(flags: Flags, *names: str, prefix: str = "") -> Flags:
    """Those of these flags that were given, under their names less any prefix."""
    return {name: flags[prefix + name] for name in names if prefix + name in flags}


def without(flags: Flags, *names: str) -> Flags:
    """All the flags but these."""
    return {name: value for name, value in flags.items() if name not in names}


def arguments(flags: Flags, *options: Option) -> dict[str, Any]:
    """The library's arguments for those of these options that were given."""
    return {
        option.name: option.parse(flags[option.name]) if option.parse else flags[option.name]
        for option in options
        if option.name in flags
    }


def check_flags(flags: Flags, *options: Option) -> None:
    """Refuse a value that its declaration rules out."""
    for option in options:
        for name, value in arguments(flags, option).items():
            option.refuse_bad(name, value)
