"""Scenarios that make one survey at a time: real populations, proportions and a spatial grid."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from cbp_bayes import datasets
from cbp_bayes.core.arrays import Array, Index
from cbp_bayes.core.spatial.sar import Lattice
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.formula.design_matrix import outcome, variables
from cbp_bayes.data.neighbours.graph import spatial_weights
from cbp_bayes.data.surveys.units import respondent_values
from cbp_bayes.data.tables.area_codes import area_codes, as_frame
from cbp_bayes.files.columns import column

Scenario = Callable[..., tuple[AreaData, Any]]


@dataclass(frozen=True, eq=False)
class _Sampling:
    """A scenario that takes a simple random sample of each area's units."""

    formula: str
    units: pd.DataFrame
    table: pd.DataFrame
    member: Index  # each unit's area
    truth: Array
    transform: str | None

    def __call__(
        self, rng: np.random.Generator, fraction: float = 0.03, least: int = 3
    ) -> tuple[AreaData, Array]:
        size = np.bincount(self.member)
        n = np.maximum(np.round(fraction * size), least)
        order = np.lexsort((rng.random(len(self.member)), self.member))
        place = np.arange(len(order)) - np.repeat(np.cumsum(size) - size, size)
        chosen = self.units.iloc[order[place < np.repeat(n, size)]]
        areas = AreaData.from_units(
            self.formula, chosen, area="_area", population=self.table, size="_size",
            transform=self.transform,
        )  # fmt: skip
        return areas, self.truth


def sampling_from(
    formula: str, population: Any, *, area: str, transform: str | None = None
) -> Scenario:
    """A scenario that samples again and again from a real population, whose means are the truth.

    Its settings are the `fraction` of each area to sample (0.03) and the `least` number of units
    (3). The formula's covariates must be numeric, and enter as their area means.

    Args:
        formula: The outcome and covariates, as columns of `population`.
        population: One row for each unit.
        area: Column of area codes.
        transform: As in `AreaData.from_frame`.
    """
    frame = as_frame(population, "the population")
    y, terms = outcome(formula, frame, "the population")
    codes = area_codes(column(frame, area), f"column {area!r}", unique=False)
    member, names = pd.factorize(codes)
    size = np.bincount(member)

    def means(values: pd.Series) -> Array:
        return np.bincount(member, respondent_values(values, codes)) / size

    table: dict[str, Any] = {name: means(column(frame, name)) for name in variables(terms, frame)}
    table |= {"_area": names, "_size": size}
    units = pd.DataFrame({y.name: y.to_numpy(), "_area": codes})
    return _Sampling(formula, units, pd.DataFrame(table), member, means(y), transform)


@cache
def _schools(formula: str) -> Scenario:
    transform = "arcsine" if formula.startswith("award") else None
    return sampling_from(formula, datasets.school_population(), area="area", transform=transform)


def schools(rng: np.random.Generator, formula: str = "y ~ meals") -> tuple[AreaData, Array]:
    """3% of each county's schools, and at least three."""
    return _schools(formula)(rng)


def proportions(
    rng: np.random.Generator, K: int = 50, rate: float = 0.2, tau: float = 0.5
) -> tuple[AreaData, Array]:
    """Binomial counts with n from 5 to 100. The truth is logistic and the model is arcsine."""
    n = np.round(np.geomspace(5, 100, K))
    x = rng.standard_normal(K)
    truth = expit(logit(rate) + 0.4 * x + tau * rng.standard_normal(K))
    y = rng.binomial(n.astype(int), truth) / n
    X = np.column_stack([np.ones(K), x])
    return AreaData.from_arrays(y, X, n=n, transform="arcsine"), truth


#: The cells along each side of the spatial scenario's square grid.
SIDE = 8


def grid_neighbours() -> pd.DataFrame:
    """The pairs of touching cells in the spatial scenario's square grid."""
    cells = np.arange(SIDE**2).reshape(SIDE, SIDE)
    first = np.append(cells[:-1], cells[:, :-1])
    second = np.append(cells[1:], cells[:, 1:])
    return pd.DataFrame({"area": first, "neighbour": second})


def spatial_grid(
    rng: np.random.Generator, rho: float = 0.6, tau: float = 0.5
) -> tuple[AreaData, Array]:
    """Autoregressive effects on a grid, with section 5.2's sample sizes and 4 unsampled cells."""
    K = SIDE**2
    X = np.column_stack([np.ones(K), rng.standard_normal(K)])
    variance = rng.permutation(np.append(np.exp(-np.linspace(0, 3, K - 4)), [np.nan] * 4))
    weights = spatial_weights(grid_neighbours(), np.arange(K))
    truth = Lattice(weights, variance > 0, X, variance).spread(rho, tau * rng.standard_normal(K))
    y = truth + np.sqrt(variance) * rng.standard_normal(K)
    return AreaData.from_arrays(y, X, var=variance), truth
