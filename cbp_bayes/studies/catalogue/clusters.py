"""The league under two-stage samples of real populations with natural clusters."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Array, Index
from cbp_bayes.data.areas import AreaData
from cbp_bayes.errors import check_choice, holding_warnings
from cbp_bayes.studies.scenarios.populations import Source, real_table
from cbp_bayes.studies.study import Study, grid

_CHEMISTRY = Source("mlmRev", "Chem97", "lea", "score", ("gcsescore",), 8)
_INCOME = Source("wooldridge", "census2000", "state", "lweekinc", ("educ",), 8)
#: Each source with its column of clusters. Here `n` is the number drawn from a cluster.
SOURCES = {
    "chemistry": (_CHEMISTRY, "school"),
    "top grades": (replace(_CHEMISTRY, derive=lambda y: y >= 8), "school"),
    "classes": (Source("mlmRev", "star", "sch", "math", (), 10), "tch"),
    "lecturers": (Source("lme4", "InstEval", "dept", "y", (), 15), "d"),
    "income": (replace(_INCOME, derive=np.exp), "puma"),
    "murders": (Source("wooldridge", "countymurders", "statefips", "murdrate", (), 6), "countyid"),
}
DESIGNS = ("domains", "strata", "few")
_PSUS = 3  # in an average area


@dataclass(frozen=True, eq=False)
class Clustered:
    """Units sorted by cluster."""

    y: Array
    size: Index  # by cluster
    area: Index  # by cluster
    table: pd.DataFrame  # `area` and the covariates' means
    truth: Array
    formula: str
    take: int

    def _first_stage(self, rng: np.random.Generator, design: str) -> pd.DataFrame:
        count = len(self.truth)
        if design == "domains":
            drawn = rng.choice(len(self.size), _PSUS * count, replace=False)
            share = len(drawn) / len(self.size)
            return pd.DataFrame({"cluster": drawn, "weight": 1 / share, "clusters": len(self.size)})
        people, parts = np.bincount(self.area, self.size), []
        wanted = np.clip(np.round(_PSUS * people / people.mean()), 1, 4 * _PSUS).astype(int)
        for area, psus in enumerate(rng.integers(1, 3, count) if design == "few" else wanted):
            own = np.flatnonzero(self.area == area)
            chance = self.size[own] / people[area]
            at = rng.choice(len(own), psus, p=chance)
            parts.append(pd.DataFrame({"cluster": own[at], "weight": 1 / (psus * chance[at])}))
        return pd.concat(parts, ignore_index=True)

    def sample(self, rng: np.random.Generator, design: str) -> pd.DataFrame:
        """One row for each respondent."""
        psus = self._first_stage(rng, design)
        size, start = (
            self.size[psus["cluster"]],
            (np.cumsum(self.size) - self.size)[psus["cluster"]],
        )
        taken = np.minimum(size, self.take)
        rows = [
            a + rng.choice(N, n, replace=False) for a, N, n in zip(start, size, taken, strict=True)
        ]
        psus = psus.assign(
            psu=psus.index,
            area=self.area[psus["cluster"]],
            weight=psus["weight"] * size / taken,
            units=size,
        )
        return psus.loc[psus.index.repeat(taken)].assign(y=self.y[np.concatenate(rows)])


@cache
def clustered(name: str) -> Clustered:
    """Complete rows of the areas that have three clusters or more."""
    check_choice("population", name, SOURCES)
    source, cluster = SOURCES[name]
    columns = [source.area, cluster, source.outcome, *source.covariates]
    units = real_table(source.package, source.item)[columns].dropna()
    units = units[units.groupby(source.area)[cluster].transform("nunique") >= 3]
    units = units.sort_values([source.area, cluster], kind="stable")
    area, y = pd.factorize(units[source.area])[0], units[source.outcome]
    y = (source.derive(y) if source.derive else y).astype(float)
    size = units.groupby([area, cluster]).size()
    means = units[list(source.covariates)].astype(float).groupby(area).mean()
    return Clustered(
        y=y.to_numpy(),
        size=size.to_numpy(),
        area=size.index.get_level_values(0).to_numpy(),
        table=means.rename_axis("area").reset_index(),
        truth=y.groupby(area).mean().to_numpy(),
        formula=f"y ~ {' + '.join(source.covariates) or 1}",
        take=source.n,
    )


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
            units.formula,
            units.sample(rng, design),
            area="area",
            population=units.table,
            weights="weight",
            psu="psu",
            **options,  # type: ignore[arg-type]
        )
    return areas, units.truth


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
