"""The league: any method against repeated samples of real populations."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.areas import AreaData
from cbp_bayes.engines.fit import fit
from cbp_bayes.errors import check_choice
from cbp_bayes.studies.scenarios import populations
from cbp_bayes.studies.scoring import with_raw_variances
from cbp_bayes.studies.study import Study, grid

_FORMS: dict[str, dict[str, Any]] = {
    "means": {"se": "se", "n": "n"},
    "counts": {"events": "total", "n": "n"},
    "errors": {"se": "se"},
}


def league(
    rng: np.random.Generator, population: str = "maths", form: str = "means"
) -> tuple[AreaData, Array]:
    """One sample, given as `means` with se and n, as `counts` of events, or with `errors` alone."""
    check_choice("form", form, _FORMS)
    units = populations.population(population)
    table = units.sample(rng)
    if form == "errors":  # An office would publish no estimate whose answers all tie.
        table.loc[table["se"] < 1e-6 * table["se"].max(), ["y", "se"]] = np.nan
    return AreaData.from_frame(units.formula, table, area="area", **_FORMS[form]), units.truth


def textbook_reml(areas: AreaData, rng: np.random.Generator) -> xr.Dataset:
    """As in R's sae: REML on the raw variances, with a normal interval from its analytic MSE."""
    result = fit(with_raw_variances(areas), method="eblup-reml", variances="known")
    margin = ndtri(0.975) * result["rmse"]
    return result.assign(lower=result["theta"] - margin, upper=result["theta"] + margin)


_DEFAULTS = {"bootstrap": {}, "integrate": {"engine": "quadrature"}}
#: With the default's variances, so that these compare the estimators alone.
_LIKE_FOR_LIKE = {
    "cbp": {"engine": "point", "method": "cbp", "guard": False},
    "reml": {"engine": "point", "method": "eblup-reml"},
}
_FAB = {"method": "cbp-sized", "interval": "fab"}
_MEANS = Study(
    "Twelve real populations with known means",
    league,
    grid(population=list(populations.LEAGUE)),
    _DEFAULTS | _LIKE_FOR_LIKE | {"fab": _FAB, "reml, raw": textbook_reml},
    replications=60,
    intervals=True,
    baseline=("shrink, adjusted", {"variances": "shrink", "interval": "adjusted"}),
)
STUDIES = {
    "league": _MEANS,
    "league-further": replace(
        _MEANS,
        title="Twelve more, which played no part in choosing the methods",
        settings=grid(population=list(populations.FURTHER)),
    ),
    "league-counts": replace(
        _MEANS,
        title="The league's 0/1 outcomes, given as counts",
        settings=grid(population=list(populations.BINARY), form="counts"),
        methods=_DEFAULTS,
        replications=40,
        baseline=("adjusted", {"interval": "adjusted"}),
    ),
    "league-errors": replace(
        _MEANS,
        title="The league with standard errors alone, and no sample sizes",
        settings=grid(population=list(populations.LEAGUE), form="errors"),
        methods=_DEFAULTS,
        replications=40,
        baseline=("adjusted", {"variances": "known", "interval": "adjusted"}),
    ),
}
