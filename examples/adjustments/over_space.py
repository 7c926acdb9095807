"""The spatial model's adjustments, turned off one at a time, on settings where each can act."""

import runpy
import warnings
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import cbp_bayes as cb
from cbp_bayes.core.spatial import islands
from cbp_bayes.models import spatial
from cbp_bayes.models.fay_herriot.size_model import SizeModel
from cbp_bayes.models.spatial import SizeDependence, Spatial
from cbp_bayes.studies.catalogue.spatial import (
    ARCHIPELAGO,
    archipelago,
    archipelago_pairs,
    planar_pairs,
    real_map,
    simulated_map,
    spatial_bootstrap,
)

compare = runpy.run_path(str(Path(__file__).with_name("switching.py")))["compare"]
size_dependence = SizeDependence.of
size_model = SizeModel.of


def without(field):
    """A switch that zeroes a field of the size model, once that is fitted."""

    def of(model, *others):
        return size_dependence(replace(model, **{field: 0 * getattr(model, field)}), *others)

    return partial(patch.object, SizeDependence, "of", of)


def equal_shares(*arguments):
    sizes = size_dependence(*arguments)
    count = len(sizes.information_share)
    return replace(sizes, information_share=np.full(count, 1 / count))


def mean_power(sizes, chosen):
    return sizes.lattice.shock_variance[:, None]


def unsmoothed(areas, variances):
    return size_model(areas, replace(variances, smoothed=None))


def none_cut_off(model):
    return np.zeros(len(model.areas), bool)


SWITCHES = {
    "scaled islands": partial(patch.object, spatial, "with_islands", lambda lattice, _: lattice),
    "small components": partial(patch.object, islands, "SMALLEST_COMPONENT", 2),
    "cut-off areas": partial(patch.object, Spatial, "cut_off", property(none_cut_off)),
    "confounded intercept": partial(patch.object, Spatial, "intercept_confounded", False),
    "spread by size": without("z"),
    "trend with size": without("trend"),
    "draws of the power": partial(patch.object, SizeDependence, "shock_variance", mean_power),
    "information share": partial(patch.object, SizeDependence, "of", equal_shares),
    "smoothed errors": partial(patch.object, SizeModel, "of", unsmoothed),
    "lifted areas": partial(patch.object, spatial, "needs_lifting", lambda *_: False),
    "adjusted shocks": partial(patch.object, spatial, "SHOCK_ADJUSTED", "eblup-adjusted"),
    "shared refits": partial(patch.object, spatial, "REFIT_CELLS", 10**9),
}


def without_sizes(rng, population):
    """A sample as most tables publish it, with standard errors and no sample sizes."""
    areas, truth = real_map(rng, population, exact=0)
    se = np.sqrt(areas.variance)
    options = {"se": se, "area": areas.area, "missing_error": "unsampled"}
    return cb.AreaData.from_arrays(areas.y, areas.X, **options), truth


def one_exact(rng, tau):
    """A small map with one area counted in full."""
    areas, truth = simulated_map(rng, K=30, tau=tau)
    y = np.append(truth[0], areas.y[1:])
    variance = np.append(0, areas.variance[1:])
    return cb.AreaData.from_arrays(y, areas.X, var=variance, zero_variance="exact"), truth


def method(neighbours, **options):
    return {"spatial": {"neighbours": neighbours, "draws": 300, "method": "eblup-reml"} | options}


STUDIES = {
    "Real maps": {"scenario": "league-maps", "replications": 20},
    "Dependence on size": {
        "scenario": archipelago,
        "methods": method(archipelago_pairs()),
        "settings": [{"rho": 0.5, "power": 1}, {"rho": 0.5, "slope": 0.5}, {"rho": 0.5}],
        "replications": 50,
    },
    "No sample sizes": {
        "scenario": without_sizes,
        "methods": {"spatial": spatial_bootstrap},
        "settings": {"population": ["logincome", "income", "earnings"]},
        "replications": 20,
    },
    "One exact area": {
        "scenario": one_exact,
        "methods": method(planar_pairs(30), method="eblup-ml"),
        "settings": {"tau": [0.3, 0.6]},
        "replications": 20,
    },
    "Adjusted intervals with islands": {
        "scenario": archipelago,
        "methods": method(archipelago_pairs(), interval="adjusted"),
        "settings": {"rho": [0.3]},
        "replications": 30,
    },
    "Adjusted intervals on a large map": {
        "scenario": simulated_map,
        "methods": method(planar_pairs(2000), interval="adjusted"),
        "settings": {"K": [2000]},
        "replications": 2,
    },
}
#: The switches that can act in each study.
ACTING = {
    "Real maps": ("spread by size", "trend with size", "draws of the power", "information share"),
    "Dependence on size": ("spread by size", "draws of the power", "information share"),
    "No sample sizes": ("smoothed errors",),
    "One exact area": ("lifted areas",),
    "Adjusted intervals with islands": ("adjusted shocks",),
    "Adjusted intervals on a large map": ("shared refits",),
}
OFFSHORE = ("scaled islands", "small components", "cut-off areas", "confounded intercept")


def by_kind_of_area(rho, replications):
    """Coverage, width and root mean squared error in each kind of area of the archipelago."""
    scores = []
    for seed in range(replications):
        rng = np.random.default_rng(seed)
        areas, truth = archipelago(rng, rho)
        result = cb.bootstrap(areas, rng=rng, **method(archipelago_pairs())["spatial"])
        found = cb.summary(result)
        covered = (found["lower"] <= truth) & (truth <= found["upper"])
        scores.append([covered, found["upper"] - found["lower"], (found["theta"] - truth) ** 2])
    means = {kind: np.array(scores)[..., rows].mean((0, 2)) for kind, rows in ARCHIPELAGO.items()}
    table = pd.DataFrame(means, ["coverage", "width", "rmse"])
    table.loc["rmse"] **= 0.5
    return table


def offshore(replications):
    """The harness scores all areas together, so islands and pairs have a table of their own."""
    tables = {}
    for name in ("nothing", *OFFSHORE):
        with SWITCHES.get(name, nullcontext)(), warnings.catch_warnings(action="ignore"):
            tables[name] = by_kind_of_area(0.98, replications)
    table = pd.concat(tables, names=["turned off", "score"])
    print(f"## Offshore\n\n{table.round(3).to_string()}\n", flush=True)
    return table


def main(replications=None):
    tables = {"Offshore": offshore(replications or 150)}
    for title, names in ACTING.items():
        switches = {name: SWITCHES[name] for name in names}
        tables |= compare(switches, {title: STUDIES[title]}, replications)
    return tables


if __name__ == "__main__":
    main()
