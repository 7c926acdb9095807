"""Tables as they are published: errors with no sample sizes, zeros, and unsampled small areas."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Array, Index
from cbp_bayes.data.areas import AreaData
from cbp_bayes.engines.bootstrap import bootstrap
from cbp_bayes.errors import check_choice, holding_warnings
from cbp_bayes.studies.catalogue import clusters
from cbp_bayes.studies.scenarios import populations
from cbp_bayes.studies.study import Study, grid

_DRAWS = 999
_ALLOCATIONS = ("proportional", "root", "unrelated")
#: The sd of the log of the factor by which a `root` allocation misses its rule.
_ALLOCATION_SD = 0.3
_SHARES = (*populations.BINARY, "renters", "searches")
#: The populations in whose samples some area's mean is often 0.
_WITH_ZEROS = (*_SHARES, "pharmacy", "murders", "homeruns")
_FORMS: dict[str, dict[str, Any]] = {
    "sizes": {"size": "size"},
    "shares": {"bounds": (0, 1)},
    "shares and sizes": {"bounds": (0, 1), "size": "size"},
    "log": {"n": "n", "transform": "log"},
    "logit": {"n": "n", "transform": "logit"},
}


def _areas(formula: str, table: pd.DataFrame, **options: Any) -> AreaData:
    with holding_warnings():
        return AreaData.from_frame(formula, table, se="se", **options)


def _given(areas: AreaData, rng: np.random.Generator, **options: Any) -> Any:
    """The default fit of the same table, with these arguments of `AreaData` instead."""
    other = _areas(areas.formula, areas.frame, **options)
    return bootstrap(other, draws=_DRAWS, keep_draws=False, rng=rng)


def _sample_sizes(units: populations.Population, allocation: str, rng: Any) -> Index:
    check_choice("allocation", allocation, _ALLOCATIONS)
    if allocation == "proportional":
        return units.n
    if allocation == "unrelated":
        return rng.permutation(units.n)
    n = np.median(units.n) * np.sqrt(units.size / np.median(units.size))
    n *= rng.lognormal(0, _ALLOCATION_SD, len(n))
    return np.maximum(n.round(), populations.LEAST_N).astype(int)


def published(
    rng: np.random.Generator,
    population: str = "maths",
    form: str = "sizes",
    allocation: str = "proportional",
    unsampled: float = 0.0,
) -> tuple[AreaData, Array]:
    """One sample of a real population, less this share of its areas, the smallest."""
    check_choice("form", form, _FORMS)
    units = populations.population(population)
    units = replace(units, n=_sample_sizes(units, allocation, rng))
    table = units.sample(rng).assign(size=units.size)
    smallest = np.argsort(units.size, kind="stable")[: int(unsampled * len(table))]
    table.loc[smallest, ["y", "se", "n"]] = np.nan
    return _areas(units.formula, table, **_FORMS[form]), units.truth


def from_clusters(
    rng: np.random.Generator, population: str = "chemistry", form: str = "sizes"
) -> tuple[AreaData, Array]:
    """The table of a two-stage sample, without the estimates that one cluster gave alone."""
    check_choice("form", form, _FORMS)
    surveyed, truth = clusters.two_stage(rng, population, "strata")
    published_rows = surveyed.extras["n_psu"] > 1
    table = surveyed.frame.assign(
        y=np.where(published_rows, surveyed.direct, np.nan),
        se=surveyed.direct_se,
        n=surveyed.effective_n,
        df=surveyed.df,
        size=clusters.clustered(population).population.size,
    )
    return _areas(surveyed.formula, table, **_FORMS[form]), truth


def tracking(
    rng: np.random.Generator, errors: str = "binomial", spread: float = 0.05, K: int = 60
) -> tuple[AreaData, Array]:
    """Simulated: each error is a function of its estimate. `spread` is the sd of log n."""
    check_choice("errors", errors, ("binomial", "poisson", "cv"))
    x = rng.standard_normal(K)
    truth = 0.1 * rng.lognormal(0.1 * x, 0.15)
    n = np.maximum(400 * rng.lognormal(0, spread, K), 100).round()
    if errors == "binomial":
        y = rng.binomial(n.astype(int), truth) / n
        se = np.sqrt(y * (1 - y) / n)
    elif errors == "poisson":
        y = rng.poisson(n * truth) / n
        se = np.sqrt(y / n)
    else:
        cv = 3 / np.sqrt(n)
        y = rng.gamma(cv**-2, truth * cv**2)
        se = cv * y
    # With neither sizes nor bounds, nothing tells what a rare error of 0 means.
    table = pd.DataFrame({"y": np.where(se > 0, y, np.nan), "se": se, "x": x})
    return _areas("y ~ x", table), truth


def exact_errors(
    rng: np.random.Generator, tau: float = 1.0, sizes: str = "none"
) -> tuple[AreaData, Array]:
    """Simulated: 80 right errors that differ a hundredfold, and sizes that may explain them."""
    check_choice("sizes", sizes, ("none", "related", "unrelated"))
    se = rng.permutation(np.geomspace(0.1, 10, 80))
    x = rng.standard_normal(len(se))
    truth = rng.normal(x, tau)
    size = rng.lognormal(0, 1, len(se)) / (se**2 if sizes == "related" else 1)
    table = pd.DataFrame({"y": rng.normal(truth, se), "se": se, "x": x, "size": size})
    return _areas("y ~ x", table, size=None if sizes == "none" else "size"), truth


_DEFAULT = {"bootstrap": {"draws": _DRAWS}}
_SIZES = Study(
    "The league with errors and populations, and no sample sizes",
    published,
    grid(allocation=_ALLOCATIONS, population=list(populations.LEAGUE)),
    _DEFAULT,
    replications=40,
    intervals=True,
    baseline=("given n", partial(_given, n="n")),
)
STUDIES = {
    "league-sizes": replace(
        _SIZES, methods=_DEFAULT | {"given n and sizes": partial(_given, n="n", size="size")}
    ),
    "league-shares": replace(
        _SIZES,
        title="Real shares with their errors alone, zeros included",
        settings=grid(allocation=_ALLOCATIONS, population=_SHARES, form="shares"),
    ),
    "league-clustered-errors": replace(
        _SIZES,
        title="Two-stage samples, given as errors with populations or as shares",
        scenario=from_clusters,
        settings=grid(population=list(clusters.SOURCES), form="sizes")
        + grid(population="top grades", form=["shares", "shares and sizes"]),
        baseline=("given the design", partial(_given, n="n", df="df")),
    ),
    "league-unsampled": replace(
        _SIZES,
        title="The league with its smallest quarter of areas unsampled",
        settings=grid(population=list(populations.LEAGUE), unsampled=0.25),
    ),
    "league-zeros": replace(
        _SIZES,
        title="Real populations whose samples have zeros, on the log and logit scales",
        settings=grid(form="log", population=_WITH_ZEROS) + grid(form="logit", population=_SHARES),
        baseline=("no transform", partial(_given, n="n")),
    ),
    "errors-tracking": Study(
        "Errors that are a function of the estimate, with nothing else given",
        tracking,
        grid(errors=["binomial", "poisson", "cv"], spread=[0.05, 1], K=[40, 200]),
        _DEFAULT,
        replications=100,
        intervals=True,
    ),
    "errors-exact": Study(
        "Errors that are right and very unequal",
        exact_errors,
        grid(sizes=["none", "related", "unrelated"], tau=[0.3, 1, 3]),
        _DEFAULT | {"cbp-sized, known": {"method": "cbp-sized", "variances": "known"}},
        replications=100,
        intervals=True,
        baseline=("known", {"variances": "known", "draws": _DRAWS}),
    ),
}
