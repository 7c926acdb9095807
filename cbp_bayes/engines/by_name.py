"""Run one of the verbs by name, as the command, groups and studies all do."""

from inspect import signature
from typing import Any

from cbp_bayes.data.areas import AreaData
from cbp_bayes.engines.bootstrap import bootstrap
from cbp_bayes.engines.fit import fit
from cbp_bayes.engines.integrate import integrate
from cbp_bayes.engines.sample import sample
from cbp_bayes.errors import InputError, check_choice
from cbp_bayes.messages import suggestion
from cbp_bayes.options.fitting import SAMPLER
from cbp_bayes.randomness import Seed
from cbp_bayes.results.container import Result

ENGINES: dict[str, Any] = {
    "bootstrap": bootstrap,
    "quadrature": integrate,
    "pymc": sample,
    "point": fit,
}
#: This engine hands further options to its sampler, which has the last word on their names.
_OPEN_ENDED = "pymc"


def options_of(engine: str) -> set[str]:
    """The names of an engine's options."""
    names = set(signature(ENGINES[engine]).parameters)
    if engine == _OPEN_ENDED:
        names |= {"draws", *(option.name for option in SAMPLER)}
    return names


def check_options(engine: str, options: dict[str, Any]) -> None:
    """Refuse an engine or an option that does not exist."""
    check_choice("engine", engine, ENGINES)
    if engine == _OPEN_ENDED:
        return
    known = options_of(engine)
    for name in options:
        if name not in known:
            raise InputError(f"engine {engine!r} has no option {name!r}.{suggestion(name, known)}")


def run_engine(areas: AreaData, engine: str, options: dict[str, Any], rng: Seed) -> Result:
    """The engine's result. An engine that draws nothing is given no seed."""
    check_options(engine, options)
    seeded = {"rng": rng} if "rng" in options_of(engine) else {}
    return ENGINES[engine](areas, **options, **seeded)
