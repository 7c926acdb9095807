"""How often `diagnose` flags a correct model, and whether its advice helps a wrong one."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.neighbours.graph import spatial_weights
from cbp_bayes.diagnostics.diagnose import diagnose
from cbp_bayes.engines.by_name import run_engine
from cbp_bayes.engines.nested import fit_nested
from cbp_bayes.errors import check_choice, check_count, holding_warnings
from cbp_bayes.files.columns import as_list
from cbp_bayes.randomness import Seed, whole_seed
from cbp_bayes.results.container import Result
from cbp_bayes.studies.scenarios.simulated import SIDE, grid_neighbours
from cbp_bayes.studies.study import Study, grid

Random = np.random.Generator
#: Each engine's options. Draws are few, as thousands of models are fitted.
_QUICK: dict[str, dict[str, Any]] = {
    "point": {},
    "bootstrap": {"draws": 100, "keep_draws": False},
    "quadrature": {"draws": 100, "keep_draws": False},
    "pymc": {"draws": 250, "tune": 250, "chains": 1, "progressbar": False},
}
_ENGINE_OPTIONS = ("method", "neighbours", "likelihood")


def _table(rng: Random, K: int = SIDE**2, tau: float = 0.5, least: int = 2) -> pd.DataFrame:
    """Areas with a covariate, true means, and samples of 2 to 60 with a unit variance of 4."""
    n = rng.permutation(np.round(np.geomspace(least, 30 * least, K)))
    x = rng.standard_normal(K)
    truth = x + tau * rng.standard_normal(K)
    return pd.DataFrame({"area": np.arange(K), "x": x, "n": n, "se": 2 / n**0.5, "truth": truth})


def _observed(rng: Random, table: pd.DataFrame, estimated: bool = False) -> pd.DataFrame:
    """The table with direct estimates, whose standard errors may be `estimated`."""
    df = table["n"] - 1
    noise = np.sqrt(rng.chisquare(df) / df) if estimated else 1
    return table.assign(y=rng.normal(table["truth"], table["se"]), se=table["se"] * noise)


def _fit(rng: Random, table: pd.DataFrame, engine: str = "point", **options: Any) -> Result:
    fitting = {name: options.pop(name) for name in _ENGINE_OPTIONS if name in options}
    areas = AreaData.from_frame("y ~ x", table, area="area", **options)
    return run_engine(areas, engine, _QUICK[engine] | fitting, int(rng.integers(2**31)))


def _autoregressive(rho: float, innovations: pd.Series) -> Array:
    """Spatially correlated effects on the grid."""
    weights = spatial_weights(grid_neighbours(), np.arange(SIDE**2)).toarray()
    return np.linalg.solve(np.eye(SIDE**2) - rho * weights, innovations)


def _known(rng: Random, **design: Any) -> Result:
    return _fit(rng, _observed(rng, _table(rng, **design)), se="se")


def _estimated(rng: Random, unequal: float = 0.0, **options: Any) -> Result:
    table = _table(rng)
    table["se"] *= np.exp(unequal * rng.standard_normal(len(table)))
    return _fit(rng, _observed(rng, table, estimated=True), se="se", n="n", **options)


def _transformed(rng: Random, transform: str, estimated: bool = False) -> Result:
    table = _observed(rng, _table(rng), estimated)
    y = np.exp(table["y"] / 2) if transform == "log" else expit(table["y"] / 2 - 1)
    se = table["se"] / 2 * y * (1 if transform == "log" else 1 - y)
    n = "n" if estimated else None
    return _fit(rng, table.assign(y=y, se=se), se="se", n=n, transform=transform)


def _binomial(rng: Random, rate: float, **options: Any) -> Result:
    table = _table(rng, least=5)
    events = rng.binomial(table["n"].astype(int), expit(logit(rate) + table["truth"] / 2))
    return _fit(rng, table.assign(events=events), events="events", n="n", **options)


def _poisson(rng: Random, **options: Any) -> Result:
    table = _table(rng)
    events = rng.poisson(table["n"] * np.exp(table["truth"] / 2) / 2)
    return _fit(rng, table.assign(events=events), events="events", exposure="n", **options)


def _nested(rng: Random, method: str) -> Result:
    table = _table(rng)
    units = table.loc[table.index.repeat(table["n"])]
    within, noise = rng.standard_normal((2, len(units)))
    y = units["truth"] + within + 2 * noise
    units = units[["area"]].assign(x=units["x"] + within, y=y)
    population = table[["area", "x"]]
    return fit_nested("y ~ x", units, area="area", population=population, method=method, draws=0)


def _spatial(rng: Random, clustered: bool = False) -> Result:
    table = _table(rng)
    if clustered:  # The large samples lie at one end of the map.
        table[["n", "se"]] = table[["n", "se"]].sort_values("n").to_numpy()
    table["truth"] = table["x"] + _autoregressive(0.7, table["truth"] - table["x"])
    return _fit(rng, _observed(rng, table), se="se", neighbours=grid_neighbours())


def _panel(rng: Random) -> Result:
    """Four years, with area effects and a stationary AR(1) effect."""
    table = _table(rng, tau=0.4)
    ar1 = rng.normal(0, 0.3, len(table))
    parts = []
    for year in range(2001, 2005):
        ar1 = 0.6 * ar1 + rng.normal(0, 0.24, len(table))
        parts.append(table.assign(year=year, truth=table["truth"] + ar1))
    return _fit(rng, _observed(rng, pd.concat(parts, ignore_index=True)), se="se", time="year")


def _noisy_covariate(rng: Random) -> Result:
    table = _observed(rng, _table(rng))
    table["x_se"] = table["se"] / 2
    table["x"] += rng.normal(0, table["x_se"])
    return _fit(rng, table, se="se", covariate_se={"x": "x_se"})


#: Each simulates a survey of 64 areas, unless it says otherwise, and fits the right model.
KINDS: dict[str, Callable[[Random], Result]] = {
    "known variances": _known,
    "12 areas": partial(_known, K=12),
    "1,000 areas": partial(_known, K=1000),
    "no area effects": partial(_known, tau=0),
    "large area effects": partial(_known, tau=3),
    "estimated variances": _estimated,
    "unequal estimated variances": partial(_estimated, unequal=0.3),
    "REML": partial(_estimated, method="eblup-reml"),
    "OBP": partial(_estimated, method="obp"),
    "bootstrap": partial(_estimated, engine="bootstrap"),
    "quadrature": partial(_estimated, engine="quadrature"),
    "log": partial(_transformed, transform="log"),
    "log, estimated variances": partial(_transformed, transform="log", estimated=True),
    "logit": partial(_transformed, transform="logit"),
    "proportions near 0.3": partial(_binomial, rate=0.3),
    "proportions near 0.04": partial(_binomial, rate=0.04),
    "rates": _poisson,
    "nested": partial(_nested, method="cbp"),
    "nested, REML": partial(_nested, method="eblup-reml"),
    "spatial": _spatial,
    "spatial, clustered sizes": partial(_spatial, clustered=True),
    "panel": _panel,
    "noisy covariate": _noisy_covariate,
}
#: These take seconds for each data set, and so are run only when named.
SLOW_KINDS: dict[str, Callable[[Random], Result]] = {
    "pymc": partial(_estimated, engine="pymc"),
    "pymc, binomial": partial(_binomial, rate=0.1, engine="pymc", likelihood="binomial"),
    "pymc, Poisson": partial(_poisson, engine="pymc", likelihood="poisson"),
}


def false_alarms(
    kinds: Iterable[str] | None = None, *, replications: int = 400, rng: Seed = None
) -> pd.DataFrame:
    """The share of correct models that each check of `diagnose` flags, by kind of model.

    Args:
        kinds: Names from the result's index, or `pymc`, `pymc, binomial` and `pymc, Poisson`,
            which are slow and left out by default.
        replications: Simulated data sets of each kind.
        rng: A seed or a NumPy Generator.
    """
    check_count("replications", replications, 1)
    simulators = KINDS | SLOW_KINDS
    seed = whole_seed(rng)
    pairs = grid_neighbours()
    kinds = list(KINDS) if kinds is None else as_list(kinds)
    for kind in kinds:
        check_choice("kind", kind, simulators)

    def flags(kind: str, replication: int) -> pd.Series:
        stream = np.random.default_rng([seed, list(simulators).index(kind), replication])
        on_grid = kind not in ("12 areas", "1,000 areas") and not kind.startswith("spatial")
        with holding_warnings():
            checks = diagnose(simulators[kind](stream), neighbours=pairs if on_grid else None)
        return checks.findings["flagged"].groupby("check", sort=False).any().drop("gain")

    rates = {
        kind: pd.DataFrame(flags(kind, replication) for replication in range(replications)).mean()
        for kind in kinds
    }
    return pd.DataFrame(rates).T.rename_axis("kind")


def wrong_model(rng: Random, fault: str = "size") -> tuple[AreaData, Array]:
    """A survey with estimated variances whose formula, `y ~ x`, misses something."""
    table = _table(rng, least=4)
    effect = table["truth"] - table["x"]
    size = np.log(table["n"] / table["n"].median())
    table["truth"] = table["x"] + {
        "size": effect / 2 + size / 2,
        "curve": effect / 2 + table["x"] ** 2 / 2,
        "spread": effect * np.exp(-0.7 * size),
        "outlier": effect + 6 * (table["n"].rank(method="first") == 8),
        "pattern": _autoregressive(0.85, effect / 1.5),
    }[fault]  # fmt: skip
    areas = AreaData.from_frame(
        "y ~ x", _observed(rng, table, estimated=True), area="area", se="se", n="n"
    )
    return areas, table["truth"].to_numpy()


def _as_fitted(areas: AreaData, rng: Any, **options: Any) -> Result:
    return run_engine(areas, "bootstrap", {"draws": 400, "keep_draws": False} | options, rng)


def _as_advised(areas: AreaData, rng: Any) -> Result:
    """Fit again with whatever the flagged checks advise."""
    pairs = grid_neighbours()
    flagged = diagnose(_as_fitted(areas, rng), neighbours=pairs).findings["flagged"]
    formula = "y ~ x"
    if flagged["mean_trend"]:
        formula += " + log(n)"
    if flagged["agreement"]:
        formula += " + I(x**2)"
    options: dict[str, Any] = {}
    if flagged["spatial"]:
        options["neighbours"] = pairs
    elif flagged["spread_trend"] or flagged["outliers"]:
        options |= {"interval": "fab", "method": "cbp-sized"}
    again = AreaData.from_frame(formula, areas.frame, area="area", se="se", n="n")
    return _as_fitted(again, rng, **options)


STUDIES = {
    "advice": Study(
        "Wrong models, before and after following the advice of diagnose",
        wrong_model,
        grid(fault=["size", "curve", "spread", "outlier", "pattern"]),
        {"as fitted": _as_fitted, "as advised": _as_advised},
        replications=200,
        intervals=True,
    )
}
