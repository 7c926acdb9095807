"""What defines a study."""

from dataclasses import dataclass
from itertools import product
from typing import Any

from cbp_bayes.studies.scenarios.simulated import Scenario


@dataclass(frozen=True)
class Study:
    """A scenario with its default settings and methods."""

    title: str
    scenario: Scenario
    settings: list[dict[str, Any]]
    methods: Any
    replications: int = 5000
    intervals: bool = False
    target: str = "areas"  # or "mean"
    axes: tuple[str, ...] = ()  # the settings that a plot can put along its x axis
    paper: bool = False  # whether it reproduces the paper, and so fits named methods unguarded
    baseline: tuple[str, Any] | None = None  # a method, always run, that the others are set against


def grid(**options: Any) -> list[dict[str, Any]]:
    """Every combination of the options' values."""
    lists = [v if isinstance(v, list | tuple | range) else [v] for v in options.values()]
    return [dict(zip(options, values, strict=True)) for values in product(*lists)]
