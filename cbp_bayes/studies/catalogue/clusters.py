"""The league under two-stage samples of real populations with natural clusters."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Array, Index
from cbp_bayes.data.areas import AreaData
from cbp_bayes.errors import check_choice, holding_warnings
from cbp_bayes.studies.scenarios.populations import Population, RData
from cbp_bayes.studies.study import Study, grid

_CHEMISTRY = RData("mlmRev", "Chem97", "lea", "score", ("gcsescore",), 8)
_INCOME = RData("wooldridge", "census2000", "state", "lweekinc", ("educ",), 8)
#: Each source with its column of clusters. Here `n` is the number drawn from a cluster.
SOURCES = {
    "chemistry": (_CHEMISTRY, "school"),
    "top grades": (replace(_CHEMISTRY, derive=lambda y: y >= 8), "school"),
    "classes": (RData("mlmRev", "star", "sch", "math", (), 10), "tch"),
    "lecturers": (RData("lme4", "InstEval", "dept", "y", (), 15), "d"),
    "income": (replace(_INCOME, derive=np.exp), "puma"),
    "murders": (RData("wooldridge", "countymurders", "statefips", "murdrate", (), 6), "countyid"),
}
DESIGNS = ("domains", "strata", "few")
#: The clusters that are drawn in an average area. Every area of a population has at least so many.
_PSUS = 3


@dataclass(frozen=True, eq=False)
class Clustered:
    """Units sorted by cluster."""

    population: Population
    size: Index  # by cluster
    area: Index  # by cluster
    n: int  # units drawn from a cluster

    def _first_stage(self, rng: np.random.Generator, design: str) -> pd.DataFrame:
        count = len(self.population.truth)
        if design == "domains":
            drawn = rng.choice(len(self.size), _PSUS * count, replace=False)
            share = len(drawn) / len(self.size)
            return pd.DataFrame({"cluster": drawn, "weight": 1 / share, "clusters": len(self.size)})
        people = np.bincount(self.area, self.size)
        if design == "few":
            wanted = rng.integers(1, 3, count)
        else:
            wanted = np.clip(np.round(_PSUS * people / people.mean()), 1, 4 * _PSUS).astype(int)
        parts = []
        for area, psus in enumerate(wanted):
            clusters = np.flatnonzero(self.area == area)
            chance = self.size[clusters] / people[area]
            drawn = rng.choice(len(clusters), psus, p=chance)
            weight = 1 / (psus * chance[drawn])
            parts.append(pd.DataFrame({"cluster": clusters[drawn], "weight": weight}))
        return pd.concat(parts, ignore_index=True)

    def sample(self, rng: np.random.Generator, design: str) -> pd.DataFrame:
        """One row for each respondent."""
        psus = self._first_stage(rng, design)
        size = self.size[psus["cluster"]]
        start = (np.cumsum(self.size) - self.size)[psus["cluster"]]
        taken = np.minimum(size, self.n)
        rows = [
            first + rng.choice(N, n, replace=False)
            for first, N, n in zip(start, size, taken, strict=True)
        ]
        psus = psus.assign(
            psu=psus.index,
            area=self.area[psus["cluster"]],
            weight=psus["weight"] * size / taken,
            units=size,
        )
        return psus.loc[psus.index.repeat(taken)].assign(y=self.population.y[np.concatenate(rows)])


@cache
def clustered(name: str) -> Clustered:
    """Complete rows of the areas that have three clusters or more."""
    check_choice("population", name, SOURCES)
    source, cluster = SOURCES[name]
    units = source.units(cluster)
    units = units[units.groupby(source.area)[cluster].transform("nunique") >= _PSUS]
    units = units.sort_values([source.area, cluster], kind="stable")
    units[source.area] = pd.factorize(units[source.area])[0]
    size = units.groupby([source.area, cluster]).size()
    area = size.index.get_level_values(0).to_numpy()
    return Clustered(source.grouped(units), size.to_numpy(), area, source.n)


def two_stage(
    rng: np.random.Generator, population: str = "chemistry", design: str = "domains"
) -> tuple[AreaData, Array]:
    """One sample of clusters, and of units within them.

    With `domains`, clusters are a simple random sample of the whole population. With `strata`, each
    area has 1 to 12 by its size, drawn in proportion to theirs, and with `few`, one or two.
    """
    check_choice("design", design, DESIGNS)
    units = clustered(population)
    options = {"fpc": ["clusters", "units"]} if design == "domains" else {"strata": "area"}
    with holding_warnings():
        areas = AreaData.from_units(
            units.population.formula,
            units.sample(rng, design),
            area="area",
            population=units.population.table,
            weights="weight",
            psu="psu",
            **options,  # type: ignore[arg-type]
        )
    return areas, units.population.truth


STUDIES = {
    "league-clusters": Study(
        "Two-stage samples of six real populations with natural clusters",
        two_stage,
        grid(population=list(SOURCES), design=list(DESIGNS)),
        {"bootstrap": {}, "integrate": {"engine": "quadrature"}},
        replications=40,
        intervals=True,
    )
}
