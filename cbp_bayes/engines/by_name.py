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


def _passes_on(engine: str) -> bool:
    """Whether the engine hands further options to a sampler."""
    return any(p.kind is p.VAR_KEYWORD for p in signature(ENGINES[engine]).parameters.values())


def options_of(engine: str) -> set[str]:
    """The names of an engine's options."""
    passed_on = {"draws", *(option.name for option in SAMPLER)} if _passes_on(engine) else set()
    return set(signature(ENGINES[engine]).parameters) | passed_on


def check_options(engine: str, options: dict[str, Any]) -> None:
    """Refuse an engine or an option that does not exist."""
    check_choice("engine", engine, ENGINES)
    known = options_of(engine)
    for name in () if _passes_on(engine) else options:
        if name not in known:
            raise InputError(f"engine {engine!r} has no option {name!r}.{suggestion(name, known)}")


def run_engine(areas: AreaData, engine: str, options: dict[str, Any], rng: Seed) -> Result:
    """The engine's result."""
    check_options(engine, options)
    seeded = {"rng": rng} if "rng" in options_of(engine) else {}
    return ENGINES[engine](areas, **options, **seeded)
