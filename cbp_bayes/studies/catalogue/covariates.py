"""Studies of choosing covariates, and of covariates with errors of their own."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.areas import AreaData
from cbp_bayes.engines.by_name import run_engine
from cbp_bayes.engines.select import select, with_columns
from cbp_bayes.results.container import Result
from cbp_bayes.studies.scenarios import populations
from cbp_bayes.studies.study import Study, grid

#: Candidates that have no bearing on the truth are named with this prefix.
_IDLE = "idle"


def _survey(rng: np.random.Generator, mean: Array, tau: float) -> tuple[pd.DataFrame, Array]:
    """Simulated direct estimates, with sampling variances from 0.25 to 2."""
    truth = mean + tau * rng.standard_normal(len(mean))
    se = np.geomspace(0.25, 2, len(mean)) ** 0.5
    return pd.DataFrame({"y": truth + se * rng.standard_normal(len(se)), "se": se}), truth


def many_candidates(
    rng: np.random.Generator,
    K: int = 60,
    useful: int = 3,
    idle: int = 17,
    slope: float = 1.0,
    correlation: float = 0.0,
    tau: float = 0.4,
) -> tuple[AreaData, Array]:
    """Standard normal candidates with a common correlation, of which a few have this `slope`."""
    names = [f"x{j}" for j in range(useful)] + [f"{_IDLE}{j}" for j in range(idle)]
    shared = rng.standard_normal((K, 1))
    separate = rng.standard_normal((K, len(names)))
    X = correlation**0.5 * shared + (1 - correlation) ** 0.5 * separate
    table, truth = _survey(rng, slope * X[:, :useful].sum(axis=1), tau)
    table = table.join(pd.DataFrame(X, columns=names))
    return AreaData.from_frame(f"y ~ {' + '.join(names)}", table, se="se"), truth


def league_with_idle(
    rng: np.random.Generator, population: str = "maths", idle: int = 15
) -> tuple[AreaData, Array]:
    """A sample of a real population, with columns of noise beside its covariates."""
    units = populations.population(population)
    noise = {f"{_IDLE}{j}": rng.standard_normal(len(units.n)) for j in range(idle)}
    formula = " + ".join([units.formula, *noise])
    table = units.sample(rng).assign(**noise)
    return AreaData.from_frame(formula, table, area="area", se="se", n="n"), units.truth


def _published(rng: np.random.Generator, x: Array, noise: float, spread: float) -> dict[str, Array]:
    """A covariate with errors whose variances span a factor of `spread`, and average `noise`."""
    variance = rng.permutation(np.geomspace(1, spread, len(x)))
    se = np.sqrt(noise * variance / variance.mean())
    return {"x": x + se * rng.standard_normal(len(x)), "x_se": se}


def noisy_covariate(
    rng: np.random.Generator,
    K: int = 60,
    noise: float = 1.0,
    spread: float = 30.0,
    slope: float = 1.0,
    tau: float = 0.4,
    skewed: bool = False,
) -> tuple[AreaData, Array]:
    """A normal or exponential covariate of variance 1, whose errors have the variance `noise`."""
    x = rng.standard_exponential(K) if skewed else rng.standard_normal(K)
    table, truth = _survey(rng, slope * x, tau)
    table = table.assign(**_published(rng, x, noise, spread))
    return AreaData.from_frame("y ~ x", table, se="se", covariate_se={"x": "x_se"}), truth


def league_with_noise(
    rng: np.random.Generator, population: str = "maths", noise: float = 1.0
) -> tuple[AreaData, Array]:
    """A sample of a real population, with simulated errors in its first covariate."""
    units = populations.population(population)
    x = units.table.iloc[:, 1].to_numpy()
    table = units.sample(rng).assign(**_published(rng, x, noise * x.var(), 30))
    areas = AreaData.from_frame(
        "y ~ x", table, area="area", se="se", n="n", covariate_se={"x": "x_se"}
    )
    return areas, units.truth


@lru_cache(maxsize=2)
def _chosen(areas: AreaData, criterion: str) -> AreaData:
    """The criterion's choice, which is cached as several methods start from it."""
    return select(areas, criterion=criterion).areas


@dataclass(frozen=True)
class Using:
    """A method: an engine run on `all` covariates, the `useful` ones, or a criterion's choice.

    With `plain`, the intervals take no account of the choice, or of the covariates' errors.
    """

    covariates: str
    engine: str = "bootstrap"
    plain: bool = False

    def __call__(self, areas: AreaData, rng: Any) -> Result:
        if self.covariates == "useful":
            areas = with_columns(areas, np.array([_IDLE not in name for name in areas.coef]))
        elif self.covariates != "all":
            areas = _chosen(areas, self.covariates)
        if self.plain:
            areas = replace(areas, selection=None, covariate_se=None)
        options = {} if self.engine == "point" else {"keep_draws": False}
        return run_engine(areas, self.engine, options, rng)


_CHOICES = ("all", "useful", "aic", "kic", "bic", "ebic", "sure")
_AFTER_SELECTION = {
    "useful": Using("useful"),
    "selected": Using("auto"),
    "selected, integrate": Using("auto", "quadrature"),
    "selected, choice ignored": Using("auto", plain=True),
}
_NOISY = {
    "cbp": {},
    "ybarra-lohr": {"method": "eblup-fh"},
    "errors ignored": Using("all", plain=True),
}
_CANDIDATES = [
    {"useful": 2, "idle": 18, "correlation": 0.5, "slope": 1.0},
    {"useful": 3, "idle": 17, "correlation": 0.0, "slope": 1.0},
    {"useful": 3, "idle": 17, "correlation": 0.5, "slope": 0.5},
]
STUDIES = {
    "criteria": Study(
        "Criteria for choosing among about 20 candidates",
        many_candidates,
        _CANDIDATES,
        {name: Using(name, "point") for name in _CHOICES},
        replications=60,
    ),
    "after-selection": Study(
        "Intervals after selection",
        many_candidates,
        _CANDIDATES,
        _AFTER_SELECTION | {"aic": Using("aic"), "aic, choice ignored": Using("aic", plain=True)},
        replications=60,
        intervals=True,
    ),
    "league-selection": Study(
        "The league, with 15 idle covariates to choose among",
        league_with_idle,
        grid(population=list(populations.LEAGUE)),
        _AFTER_SELECTION,
        replications=25,
        intervals=True,
    ),
    "noisy-covariate": Study(
        "A covariate whose errors vary as much as its true values",
        noisy_covariate,
        [{}, {"slope": 2.0}, {"K": 25}, {"skewed": True}, {"spread": 1.0}],
        _NOISY,
        replications=60,
        intervals=True,
    ),
    "league-noisy": Study(
        "The league, with errors as large as the covariate's spread",
        league_with_noise,
        grid(population=[name for name, source in populations.LEAGUE.items() if source.covariates]),
        _NOISY,
        replications=15,
        intervals=True,
    ),
}
