"""Studies of the spatial model: on real populations with real maps, and on simulated maps."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import Delaunay

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.spatial.sar import Autoregression, Lattice
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.neighbours.graph import spatial_weights
from cbp_bayes.engines.bootstrap import bootstrap
from cbp_bayes.errors import InputError, check_choice, holding_warnings
from cbp_bayes.files.geo.adjacency import read_gis
from cbp_bayes.studies.scenarios import populations
from cbp_bayes.studies.study import Study, grid

STATES = ("logincome", "income", "poor", "earnings", "vote")
#: Census percentages for Georgia's 159 counties in 1990.
COUNTIES = {"georgia-poverty": "PctPov", "georgia-degrees": "PctBach"}


@cache
def _example_map(name: str) -> Any:
    try:
        from libpysal import examples
    except ImportError:
        raise InputError(
            "the studies on real maps need libpysal. Install the maps extra."
        ) from None
    return read_gis(examples.get_path(name))


def _counties(rng: np.random.Generator, outcome: str) -> tuple[pd.DataFrame, Array]:
    """Simulated samples of each county's people, whose true share is the census's."""
    shapes = _example_map("G_utm.shp")
    truth = shapes[outcome].to_numpy() / 100
    people = shapes["TotPop90"].to_numpy()
    n = np.clip(np.round(50 * people / np.median(people)), 10, 1000)
    y = rng.binomial(n.astype(int), truth) / n
    table = {"area": shapes["AreaKey"], "rural": shapes["PctRural"], "y": y, "n": n}
    return pd.DataFrame(table).assign(se=np.sqrt(y * (1 - y) / (n - 1))), truth


def real_map(
    rng: np.random.Generator, population: str = "vote", unsampled: int = 3, exact: int = 1
) -> tuple[AreaData, Array]:
    """One sample, with some areas left out of it at random, and some counted in full."""
    check_choice("population", population, (*STATES, *COUNTIES))
    if population in COUNTIES:
        table, truth = _counties(rng, COUNTIES[population])
        formula = "y ~ rural"
    else:
        units = populations.population(population)
        table = units.sample(rng)
        truth = units.truth
        formula = units.formula
    left_out, counted = np.split(rng.permutation(len(table))[: unsampled + exact], [unsampled])
    table = table.astype({"n": float})
    table.loc[left_out, ["y", "se", "n"]] = np.nan
    table.loc[counted, "y"] = truth[counted]
    table.loc[counted, "se"] = np.nan
    areas = AreaData.from_frame(formula, table, area="area", se="se", n="n", missing_error="exact")
    return areas, truth


@cache
def planar_pairs(count: int) -> pd.DataFrame:
    """The neighbours of a simulated map: the Delaunay triangulation of random points."""
    corners = Delaunay(np.random.default_rng(count).random((count, 2))).simplices
    return pd.DataFrame({"area": corners.ravel(), "neighbour": np.roll(corners, 1, 1).ravel()})


def simulated_map(
    rng: np.random.Generator, K: int = 3000, rho: float = 0.6, tau: float = 0.5
) -> tuple[AreaData, Array]:
    """Autoregressive effects on `planar_pairs`, with variances that span a factor of 20."""
    X = np.c_[np.ones(K), rng.standard_normal((K, 2))]
    variance = np.exp(-3 * rng.random(K))
    lattice = Lattice(spatial_weights(planar_pairs(K), np.arange(K)), variance > 0, X, variance)
    truth = X.sum(axis=1) + lattice.spread(rho, tau * rng.standard_normal(K))
    y = truth + np.sqrt(variance) * rng.standard_normal(K)
    return AreaData.from_arrays(y, X, var=variance), truth


#: The rows of each kind of area in `archipelago`.
ARCHIPELAGO = {
    "mainland": slice(0, 70),
    "islands": slice(70, 76),
    "pairs": slice(76, 82),
    "chain of three": slice(82, 85),
    "unsampled islands": slice(85, 87),
    "unsampled pair": slice(87, 89),
}


def archipelago_pairs() -> pd.DataFrame:
    """The neighbours of `archipelago`."""
    first = np.array([76, 78, 80, 82, 83, 87])
    offshore = pd.DataFrame({"area": first, "neighbour": first + 1})
    return pd.concat([planar_pairs(ARCHIPELAGO["mainland"].stop), offshore])


def archipelago(
    rng: np.random.Generator, rho: float = 0.9, power: float = 0.0, slope: float = 0.0
) -> tuple[AreaData, Array]:
    """An autoregression on the mainland, and independent effects of the same spread offshore.

    The shocks' variances go with this power of the sampling variances, and the areas' means with
    this slope on their logs.
    """
    K = ARCHIPELAGO["unsampled pair"].stop
    mainland = ARCHIPELAGO["mainland"]
    offshore = slice(mainland.stop, K)
    X = np.c_[np.ones(K), rng.standard_normal(K)]
    z = rng.uniform(-1.5, 1.5, K)
    shocks = 0.5 * np.exp(power * z / 2) * rng.standard_normal(K)
    effects = Autoregression(spatial_weights(archipelago_pairs(), np.arange(K))).spread(rho, shocks)
    gain = effects[mainland].std() / shocks[mainland].std()
    effects[offshore] = effects[mainland].mean() + gain * shocks[offshore]
    truth = X.sum(axis=1) + slope * z + effects
    variance = np.exp(z) / 2
    variance[ARCHIPELAGO["unsampled islands"].start :] = np.nan
    y = truth + np.sqrt(variance) * rng.standard_normal(K)
    return AreaData.from_arrays(y, X, var=variance), truth


def spatial_bootstrap(areas: AreaData, rng: np.random.Generator) -> xr.Dataset:
    """On Georgia's map, or on the 48 contiguous states', which leaves the others as islands."""
    with holding_warnings():
        shapes = _example_map("G_utm.shp" if len(areas) > 100 else "us48.shp")
        result = bootstrap(areas, neighbours=shapes, draws=300, keep_draws=False, rng=rng)
    return result["estimates"]


STUDIES = {
    "league-maps": Study(
        "Real populations on real maps, with unsampled and exact areas",
        real_map,
        grid(population=[*STATES, *COUNTIES]),
        {"spatial": spatial_bootstrap},
        replications=20,
        intervals=True,
        baseline=("independent", {"method": "cbp"}),
    ),
}
